"""Autograd for a pair of compiled kernels that are each other's adjoint."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array

ArrayMap = Callable[[np.ndarray], np.ndarray]


def apply_linear(x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
    if x.requires_grad and torch.is_grad_enabled():
        return _Linear.apply(x, forward, adjoint)
    return torch.from_numpy(forward(as_array(x)))


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
        ctx.maps = adjoint, forward
        return torch.from_numpy(forward(as_array(x)))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradient, *ctx.maps), None, None
