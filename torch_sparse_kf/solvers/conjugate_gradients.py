"""The conjugate gradient method."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, inner, per_sample


def conjugate_gradients(
    product: Callable[[Tensor], Tensor],
    target: Tensor,
    steps: int,
    *,
    preconditioner: Tensor | None = None,
    solved: float = 1e-10,
) -> Tensor:
    """Approach the shortest solution of `product(x) = target` from zero, for each sample. It never waits for a device.

    Args:
        product: A positive semidefinite map of tensors `(B, ...)`.
        target: The right side, `(B, ...)`.
        steps: How often to apply the map.
        preconditioner: A positive factor for each entry, near the inverse of the map's diagonal.
        solved: The share of the target's energy below which a residual is rounding error, and a sample stops.

    Examples:
        >>> conjugate_gradients(lambda x: x * torch.tensor([1.0, 4.0]), torch.tensor([[1.0, 2.0]]), 2)
        tensor([[1.0000, 0.5000]])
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
