"""One frame's readings of a field `u = x^power - mean`, whose sites have independent leftovers of some variance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._tensors import divide, in_double
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows


def raised(x: Tensor, power: float) -> Tensor:
    """`x^power`. Unless the power is one, it is zero below zero, with a finite gradient."""
    return x if power == 1 else torch.where(x > 0, x, 1).pow(power) * (x > 0)


class Sites(NamedTuple):
    """Readings `u` `(B, N)` of the sites that are `read`, each with its own `noise` variance."""

    u: Tensor
    read: Tensor
    noise: Tensor

    def whitened(self, modes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The modes `(B, M, L)` and the readings `(B, M)`, scaled so that leftover and noise have unit variance."""
        taken = self.read.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(self.read.sum(1).max()))]
        weight = (self.read * (variance + self.noise).rsqrt()).gather(1, taken)
        return weight[..., None] * modes[taken], weight * self.u.gather(1, taken)

    def explained(self, expected: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """How far the readings move the leftovers from the `expected` field, and the share of variance they remove."""
        gain = self.read * divide(variance, variance + self.noise)
        return gain * (self.u - expected), gain


class Mixtures(NamedTuple):
    """Readings `y = matrix u + noise`, `(B, M)`, in double precision."""

    y: Tensor
    matrix: Tensor
    noise: Tensor

    def whitened(self, modes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rows, y = self._decorrelated(variance)
        return rows.to(modes) @ modes, y.to(modes)

    def explained(self, expected: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rows, y = (part.to(expected) for part in self._decorrelated(variance))
        residual = gaussian.innovation(y, rows, expected)
        return variance * (residual[:, None] @ rows)[:, 0], variance * rows.square().sum(1)

    def _decorrelated(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        covariance = (self.matrix * variance[..., None, :]) @ self.matrix.mT + torch.diag_embed(self.noise)
        both = _linalg.solve_triangular(_lower_root(covariance), torch.dstack([self.matrix, self.y]), upper=False)
        return both[..., :-1], both[..., -1]


def readings_of(y: Tensor, A: Operator, x: Tensor, mean: Tensor, noise: Tensor, power: float) -> Sites | Mixtures:
    """Rows that mix sites are linear in `x` and not in its power, so they are linearised at the prediction `x`."""
    if y.is_complex() or not A.properties.linear:
        raise ValueError("a field is real, and must be read through a real, linear operator")
    if A.properties.identity:
        return Sites(raised(y, power) - mean, observed_rows(y, A), noise)
    matrix = A.matrix(y).expand(len(y), -1, -1)
    if (matrix != 0).sum(2).max() <= 1:
        energy = matrix.square().sum(1)
        return Sites(raised(divide((y[:, None] @ matrix)[:, 0], energy), power) - mean, energy > 0, noise)
    u = raised(x, power)
    slope = raised(torch.maximum(u, mean / 2), 1 / power - 1) / power if power != 1 else torch.ones_like(u)
    tangent = matrix * slope[:, None]
    y = gaussian.innovation(y, matrix, x) + (tangent @ (u - mean)[..., None])[..., 0]
    return Mixtures(*map(in_double, (y, tangent, divide(tangent.square() @ noise, matrix.square().sum(2)))))


def compressed(rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """No more rows `(B, ., L)` than columns, and their readings, which say as much under unit noise as all do."""
    if rows.shape[1] <= rows.shape[2]:
        return rows, y
    products = in_double(rows).mT @ in_double(torch.dstack([rows, y]))
    lower = _lower_root(products[..., :-1])
    return lower.mT.to(y), _linalg.solve_triangular(lower, products[..., -1:], upper=False)[..., 0].to(y)


def _lower_root(matrix: Tensor) -> Tensor:
    """Of a matrix that may be singular. A row of zeros gets a pivot that is too small to count."""
    precision = torch.finfo(matrix.dtype)
    floor = precision.tiny**0.5 * torch.eye(matrix.shape[1]).to(matrix)
    return _linalg.cholesky(gaussian.lifted(matrix, 16 * precision.eps) + floor).L
