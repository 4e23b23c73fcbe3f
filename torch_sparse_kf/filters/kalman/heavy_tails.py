"""Student's t noise, as Gaussian noise whose variance each reading sets for itself."""

import torch
from torch import Tensor

from torch_sparse_kf._kernels.kalman_scan import OUTLYING, PATIENCE, STUDENT_STEPS
from torch_sparse_kf._tensors import divide, root, squared
from torch_sparse_kf.filters.kalman import gaussian


def noise_factors(
    innovation: Tensor, expected: Tensor, noise: Tensor, present: Tensor, refused: Tensor | None, dof: float
) -> tuple[Tensor, Tensor]:
    """The factor on each reading's noise variance, and the outliers that it has now had in a row; each `(B, M)`.

    `expected` is the variance of its prediction. The variational fixed point is approached from the side on which
    the noise has caused the whole innovation.
    """
    usual = gaussian.diagonal_of(noise)
    miss, expected = divide(squared(innovation), usual), divide(expected, usual)
    factor = (dof + miss) / (dof + 1)
    for _ in range(STUDENT_STEPS):
        share = factor / (factor + expected)
        factor = (dof + share.square() * miss + share * expected) / (dof + 1)
    refused = torch.zeros_like(factor) if refused is None else refused
    refused = torch.where(present, (refused + 1) * (factor > OUTLYING), refused)
    return torch.where(present & (usual > 0) & (refused <= PATIENCE), factor, 1), refused


def widened(noise: Tensor, factors: Tensor) -> Tensor:
    """A variance in the forms of `gaussian`, with each reading's multiplied by its entry of `factors` `(..., M)`."""
    factors = factors[..., None, :]
    return noise * (factors if noise.shape[-2] == 1 else root(factors) * root(factors).mT)


def are_outliers(factors: Tensor) -> Tensor:
    return factors > OUTLYING
