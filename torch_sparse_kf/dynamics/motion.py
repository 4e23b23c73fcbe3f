"""Dynamics that follow the optical flow."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._networks import in_colour
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import Dynamics
from torch_sparse_kf.dynamics.flow import flow_step, resized, warp, warp_signal


class MotionCompensation(Dynamics):
    """Predicts by optical flow, with no training: `prediction(r) = x_{t-1}(r + flow(r))`, for images `(B, H, W)`.

    The flow from the last two estimates is assumed to go on. `RWL1DF` then corrects it between reweightings, against
    its provisional estimate of the new frame. Complex images follow the flow of their modulus.

    Args:
        levels: Pyramid levels; motion of up to about `2^levels` pixels a frame is found.
        network: A flow network in their place, such as torchvision's RAFT. It gets two colour images in [-1, 1], and
            returns the flow from the first to the second, or a list that ends with it.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", dynamics=MotionCompensation())
    """

    reversible = True

    def __init__(self, levels: int = 3, network: Callable[[Tensor, Tensor], Any] | None = None) -> None:
        super().__init__()
        check_count("levels", levels)
        self.levels, self.network = levels, network

    def initial_memory(self, x: Tensor) -> Tensor:
        if x.ndim != 3:
            raise ValueError(f"motion compensation needs images (B, H, W), got {tuple(x.shape)}; give A a shape")
        return x

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor]:
        assert memory is not None
        return self._moved(x, memory, x), x

    def refine(self, prediction: Tensor, memory: Tensor | None, estimate: Tensor) -> Tensor:
        assert memory is not None
        return self._moved(memory, memory, estimate)

    def _moved(self, image: Tensor, source: Tensor, target: Tensor) -> Tensor:
        """`image`, moved as `source` must be to become `target`."""
        source, target = (part.abs()[:, None] if part.is_complex() else part[:, None] for part in (source, target))
        if self.network is not None:
            peak = torch.maximum(source.abs(), target.abs()).amax((2, 3), keepdim=True)
            flows = self.network(in_colour(divide(target, peak)), in_colour(divide(source, peak)))
            return warp_signal(image, flows if isinstance(flows, Tensor) else flows[-1])
        flow = flow_step(source, target, self.levels - 1)
        for level in (*reversed(range(self.levels - 1)), 0):
            step = flow_step(warp(source, flow, "bilinear"), target, level)
            flow = resized(flow, step) + step
        return warp_signal(image, flow)
