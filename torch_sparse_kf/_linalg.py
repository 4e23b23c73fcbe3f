"""Factorisations that run on every device, and products that keep their full precision."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only


def _on_host_for_mps(function: Callable[..., Any], *, real_too: bool = False) -> Callable[..., Any]:
    """Apple's GPUs have no complex factorisations, and not every real one."""

    def portable(matrix: Tensor, *others: Tensor, **options: Any) -> Any:
        if matrix.device.type != "mps" or not (real_too or matrix.is_complex()):
            return function(matrix, *others, **options)
        result = function(*(tensor.cpu() for tensor in (matrix, *others)), **options)
        return tree_map_only(Tensor, lambda tensor: tensor.to(matrix.device), result)

    return portable


cholesky = _on_host_for_mps(torch.linalg.cholesky_ex)
solve_triangular = _on_host_for_mps(torch.linalg.solve_triangular)
qr = _on_host_for_mps(torch.linalg.qr, real_too=True)
pinv = _on_host_for_mps(torch.linalg.pinv, real_too=True)


def solve_factored(factor: Tensor, columns: Tensor) -> Tensor:
    """`(factor factor^H)^-1 columns` for a lower triangular `factor`. Unlike `torch.cholesky_solve`, it never waits."""
    return solve_triangular(factor.mH, solve_triangular(factor, columns, upper=False), upper=True)


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Suspend TF32 and bfloat16 inside float32 products. Their three digits are too few for any stopping rule."""
    backends: Any = torch.backends
    switches = backends.cuda.matmul, backends.cudnn.conv, backends.mkldnn.matmul, backends.mkldnn.conv
    before = [switch.fp32_precision for switch in switches]
    lowered = [(switch, was) for switch, was in zip(switches, before, strict=True) if was not in ("none", "ieee")]
    for switch, _ in lowered:
        switch.fp32_precision = "ieee"
    try:
        yield
    finally:
        for switch, was in lowered:
            switch.fp32_precision = was
