"""Linear systems on every device: factorisations, conjugate gradients, and products that keep their precision."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torch_sparse_kf._tensors import divide, inner, per_sample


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
    cudnn, matmul = backends.cudnn, backends.cuda.matmul
    switches = matmul, cudnn.conv, cudnn.rnn, backends.mkldnn.matmul, backends.mkldnn.conv
    lowered = [switch for switch in switches if switch.fp32_precision not in ("none", "ieee")]
    with contextlib.ExitStack() as restore:
        for switch in switches:
            restore.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
        # torch refuses to read its two older flags while they disagree with the switches, so they go along.
        if cudnn.conv in lowered and cudnn.rnn in lowered:
            restore.callback(setattr, cudnn, "allow_tf32", True)
            cudnn.allow_tf32 = False
        if matmul in lowered:
            with contextlib.suppress(RuntimeError):  # the caller set only the switch
                restore.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
                torch.set_float32_matmul_precision("highest")
        for switch in lowered:
            switch.fp32_precision = "ieee"
        yield


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    target: Tensor,
    steps: int,
    *,
    preconditioner: Tensor | None = None,
    solved: float = 1e-10,
) -> Tensor:
    """Approach the shortest solution of `product(x) = target` `(B, ...)` from zero. It never waits for a device.

    `product` is positive semidefinite, and is applied `steps` times. `preconditioner` is a positive factor for each
    entry, near the inverse of its diagonal. A sample stops once its residual has the share `solved` of the target's
    energy, since the rest is rounding error.
    """
    residual = target
    direction = residual if preconditioner is None else preconditioner * residual
    size = inner(residual, direction)
    x, negligible = torch.zeros_like(target), solved * size
    for remaining in reversed(range(steps)):
        image = product(direction)
        length = per_sample(divide(size, inner(direction, image) * (size > negligible)), x)
        x = torch.addcmul(x, length, direction)
        if remaining:
            residual = torch.addcmul(residual, length, image, value=-1)
            weighted = residual if preconditioner is None else preconditioner * residual
            previous, size = size, inner(residual, weighted)
            direction = torch.addcmul(weighted, per_sample(divide(size, previous), x), direction)
    return x
