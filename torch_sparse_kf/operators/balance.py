"""Preconditioning for measurements that all contain the signal's mean, as 0/1 mirror patterns do."""

import torch
from torch import Tensor

from torch_sparse_kf._checks import free_to_inspect
from torch_sparse_kf._tensors import divide, energy, normalised, real_dtype, root
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense

_DOMINANCE = 4.0  # a random matrix's energy in any one direction stays far below this many times the average
_LEAST_OTHERS = 1e-4  # of a row's energy; below that the other directions are rounding, as for rows that are all alike
_UNSEEN = 1e-8  # of the rows' energy; a flat signal that gives less is lost in rounding


class _Damped(Operator):
    """`P A` with `P = I - shrink * u u^H`, for a unit vector `u` `(B, M)`."""

    def __init__(self, inner: Operator, direction: Tensor, shrink: Tensor) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        self.inner, self.direction, self.shrink = inner, direction, shrink
        self.is_complex = inner.is_complex
        self.batch = len(direction) if len(direction) > 1 else None

    def damp(self, y: Tensor) -> Tensor:
        return y - self.shrink * self.direction * (self.direction.conj() * y).sum(-1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.damp(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.damp(y))

    def norm(self, like: Tensor) -> Tensor:
        return torch.where(self.shrink[:, 0] > 0, super().norm(like), self.inner.norm(like))

    def row_energy(self, like: Tensor) -> Tensor:
        return torch.where(self.shrink > 0, super().row_energy(like), self.inner.row_energy(like))

    def matrix(self, like: Tensor) -> Tensor:
        return self.damp(self.inner.matrix(like).permute(2, 0, 1)).permute(1, 2, 0)


def flat_response(A: Operator, like: Tensor) -> Tensor:
    """`A 1`, `(B, M)` or `(1, M)`."""
    return A(like.new_ones(1, *A.in_shape, dtype=real_dtype(like.dtype)))


def seen_flat_response(A: Operator, like: Tensor) -> Tensor:
    """`A 1`, and exactly zero where that is only rounding."""
    flat = flat_response(A, like)
    return flat * _sees_mean(energy(flat), A, like)[:, None]


def fitted_mean(y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
    """The flat signal that fits `y` `(B, M)` best: its level `(B,)`, and its measurements `(B, M)`.

    Both are zero where the operator does not see the mean.
    """
    flat = flat_response(A, y)
    seen = energy(flat)
    level = divide((flat.conj() * y).sum(1), seen * _sees_mean(seen, A, y))
    return level, level[:, None] * flat


def balanced(y: Tensor, A: Operator) -> tuple[Tensor, Operator]:
    """Shrink the one direction of `y` and `A` that the mean dominates to the size of the others.

    That direction's singular value is about `sqrt(M)` times the rest, and gradient steps would be `M` times too short.
    The equations `y = A x` stay true. Samples without such a direction are unchanged.
    """
    if A.properties.centred or A.properties.ill_conditioned:
        return y, A
    direction = normalised(flat_response(A, y))
    rows = A.row_energy(y)
    along = energy(A.adjoint(direction))
    others = divide(rows.sum(1) - along, (rows > 0).sum(1) - 1.0)
    dominant = (along > _DOMINANCE * others) & (others > _LEAST_OTHERS * rows.mean(1))
    if free_to_inspect(y) and not dominant.any():
        return y, A
    damped = _Damped(A, direction, torch.where(dominant, 1 - root(divide(others, along)), 0)[:, None])
    return damped.damp(y), Dense(damped.matrix(y)[:, None], A.in_shape) if A.properties.explicit else damped


def _sees_mean(flat_energy: Tensor, A: Operator, like: Tensor) -> Tensor:
    return flat_energy > _UNSEEN * A.row_energy(like).sum(1)
