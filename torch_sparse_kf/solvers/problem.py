"""The regularised least-squares problem, its solution, and the solver interface."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_finite, check_positive
from torch_sparse_kf._kernels import proximal
from torch_sparse_kf._kernels.dispatch import ArrayMap, use_kernels
from torch_sparse_kf._tensors import (
    cast_like,
    check_tensor,
    divide,
    energy,
    free_to_inspect,
    inner,
    per_sample,
    positive,
    real_dtype,
    root,
    squared,
)
from torch_sparse_kf.operators.base import Operator, array_maps
from torch_sparse_kf.operators.measured import checked_frame, kept_for_matrix, without_missing
from torch_sparse_kf.operators.transforms.base import Identity, Transform
from torch_sparse_kf.solvers.penalties import L1, GroupL1, Norm, Penalty, as_penalty, is_lasso, soft_thresholding

_L1 = L1()
_LARGEST_CACHED_MATRIX = 2**18  # entries; a megabyte in single precision, the size of a core's own cache


@dataclass(frozen=True)
class Problem:
    """A batch of problems in the coefficients `z` `(B, K)`:

        minimise  1/2 |y - A W z|^2 + sum_i weights_i |z_i| + kappa/2 |W z - prediction|^2 + sum_i pull |z_i - anchor_i|

    The last two terms are optional, and another `penalty` may take the place of the second.

    Args:
        A: The measurement operator.
        y: Finite measurements, `(B, M)`.
        weights: Of the penalty; they broadcast to `(B, K)`.
        W: The basis, from coefficients to the signal.
        kappa: The weight of the squared distance from the prediction, `(B, 1)`, or `(B, N)` with one for each entry.
        prediction: Of the signal, `(B, *shape)`.
        pull: The weight of the l1 distance from the anchor, `(B, 1)` or `(B, K)`.
        anchor: Predicted coefficients, `(B, K)`.
        penalty: What is believed of the coefficients; see `Penalty`.

    Examples:
        >>> problem = Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)
        >>> problem.objective(torch.tensor([[2.0, 0.0]]))
        tensor([2.6250])
    """

    A: Operator
    y: Tensor
    weights: Tensor
    W: Transform
    kappa: Tensor | None = None
    prediction: Tensor | None = None
    pull: Tensor | None = None
    anchor: Tensor | None = None
    penalty: Penalty = _L1

    @classmethod
    def of(cls, A: Operator | Tensor, y: Tensor, lam: float | Tensor, penalty: Penalty | None = None) -> Self:
        """Check a user's arguments and pose `1/2 |y - A z|^2 + sum_i lam_i |z_i|`.

        Args:
            A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
            y: Measurements `(B, M)`; NaN marks a missing one.
            lam: A number, or weights `(B, N)`; zeros are valid.
            penalty: In place of the l1 term.
        """
        y, A = checked_frame(y, A)
        if not free_to_inspect(y):  # `without_missing` checks only where that costs no wait
            check_finite("y", y, allow_nan=True)
        check_positive("lam", lam, allow_zero=True)
        weights = cast_like(lam, y) if isinstance(lam, Tensor) else y.new_full((), lam, dtype=real_dtype(y.dtype))
        y, A = without_missing(y, A)
        weights = broadcast_weights("lam", weights, len(y), A.in_size)
        return cls(A, y, weights, Identity(A.in_shape), penalty=_L1 if penalty is None else as_penalty(penalty))

    @property
    def shape(self) -> tuple[int, int]:
        """`(B, K)`."""
        return self.y.shape[0], self.W.in_size

    @property
    def is_convex(self) -> bool:
        """Whether the penalty says so. A subclass with a `prox` of its own may be anything."""
        return self.penalty.convex and type(self).prox is Problem.prox

    @property
    def has_gap(self) -> bool:
        """Whether `gap` applies, as it does for `L1`, `NonNegative` and `GroupL1`."""
        return self.is_convex and (is_lasso(self.penalty) or type(self.penalty) is GroupL1)

    @property
    def is_small_matrix(self) -> bool:
        """Whether `A W` is a matrix that a core can keep in its cache."""
        A = self.A
        return A.properties.explicit and A.in_size * A.out_size <= _LARGEST_CACHED_MATRIX and self.W.properties.identity

    def start(self, z: Tensor | None) -> Tensor:
        """The checked warm start, or zeros."""
        if z is None:
            return self.y.new_zeros(self.shape)
        if tuple(check_tensor("start", z).shape) != self.shape:
            raise ValueError(f"start must have shape {self.shape}, got {tuple(z.shape)}")
        return z if z.dtype == self.y.dtype and z.device == self.y.device else z.to(self.y)

    def signal(self, z: Tensor) -> Tensor:
        """`W z`, `(B, *shape)`."""
        return z if self.W.properties.identity and len(self.W.out_shape) == 1 else self.W(z)

    def gradient(self, z: Tensor) -> Tensor:
        """The gradient of the quadratic terms, `(B, K)`."""
        x = self.signal(z)
        gradient = self.A.adjoint(self.A(x) - self.y)
        if self.kappa is not None and self.prediction is not None:
            gradient = torch.addcmul(gradient, _shaped(self.kappa, x), x - self.prediction)
        return gradient if x is z else self.W.adjoint(gradient)

    def curvature(self, direction: Tensor) -> Tensor:
        """The Hessian of the quadratic terms times `direction`."""
        x = self.W(direction)
        product = self.A.adjoint(self.A(x))
        return self.W.adjoint(product if self.kappa is None else product + _shaped(self.kappa, x) * x)

    def step_size(self) -> Tensor:
        """One over a Lipschitz constant of the gradient, `(B, 1)`."""
        lipschitz = kept_for_matrix(self.A, "squared norm", self.y, lambda: self.A.norm(self.y)[:, None].square())
        if self.kappa is not None:
            lipschitz = lipschitz + (self.kappa.amax(1, keepdim=True) if self._weighs_entries() else self.kappa)
        lipschitz = lipschitz if self.W.is_parseval else lipschitz * self.W.norm(self.y)[:, None].square()
        return positive(lipschitz).reciprocal().expand(self.y.shape[0], 1)

    def prox(self, z: Tensor, step: Tensor) -> Tensor:
        """The proximal map of `step` times the terms that are not quadratic."""
        return self._penalty_prox(step)(z)

    def objective(self, z: Tensor) -> Tensor:
        """The value being minimised, `(B,)`."""
        return self._quadratic(z) + self._penalty(z)

    def gap(self, z: Tensor, gradient: Tensor | None = None) -> Tensor:
        """The duality gap divided by the objective, `(B,)`: a bound on how far `z` is from optimal.

        No scaled residual is dual feasible where a weight is zero. There the bound assumes that the optimal
        coefficient is no larger than the largest one in `z`, or than one gradient step.
        Pass the `gradient` at `z` if you have it.
        """
        if not (self.has_gap and isinstance(norm := self.penalty, Norm)):
            raise ValueError("only L1, NonNegative and GroupL1 have a duality gap, and only with their own prox")
        correlation = -(self.gradient(z) if gradient is None else gradient)
        quadratic, penalty = self._quadratic(z), self._penalty(z)
        size, limit = norm._dual_size(correlation, self.W), norm._size(self.weights, self.W)
        limit = limit if self.pull is None else limit + self.pull
        shrink = 1 / divide(size, limit).amax(1).clamp(min=1)
        gap = quadratic * (1 - shrink).square() + penalty - shrink * inner(correlation, z)
        if self.pull is not None and self.anchor is not None:
            kink = norm.prox(self.anchor, torch.zeros_like(self.pull), self.W)  # the nearest point that is allowed
            at_kink = shrink[:, None] * correlation * kink - self.weights * kink.abs()
            at_kink = at_kink - self.pull * (kink - self.anchor).abs()
            gap = gap + torch.maximum(at_kink, -self.pull * self.anchor.abs()).sum(1)
        free = size * (limit == 0)
        largest_z = torch.maximum(z.abs().amax(1), free.amax(1) / self._typical_curvature(correlation))
        return divide((gap + shrink * largest_z * free.sum(1)).clamp(min=0), quadratic + penalty)

    def as_matrix(self) -> tuple[Tensor, Tensor]:
        """`(D, b)` such that the quadratic terms are `1/2 |b - D z|^2`; `D` is `(B, rows, K)` or `(1, rows, K)`."""
        matrix = (self.A if self.W.properties.identity else self.A @ self.W).matrix(self.y).to(self.y.dtype)
        if self.kappa is None or self.prediction is None:
            return matrix, self.y
        weight = root(self.kappa).expand(len(self.y), -1)
        rows = weight[..., None] * self.W.matrix(self.y)
        stacked = torch.cat([matrix.expand(len(rows), -1, -1), rows.to(matrix.dtype)], 1)
        return stacked, torch.cat([self.y, weight * self.prediction.flatten(1)], 1)

    def compiles(self, start: Tensor) -> bool:
        """Whether the compiled iterations can solve it from `start`: a real lasso on the CPU, with no gradient."""
        if not (type(self) is Problem and type(self.penalty) is L1 and self.pull is None and use_kernels(start)):
            return False
        if self._weighs_entries():
            return False
        # An operator can hide its parameters in a closure; only its result tells.
        return not (torch.is_grad_enabled() and (self.weights.requires_grad or self.gradient(start).requires_grad))

    def array_gradient(self) -> ArrayMap:
        """`gradient` on arrays. For one small image, the calls through torch take longer than the arithmetic."""
        A, W, y = self.A, self.W, self.y
        sensing, basis = array_maps(A, y), array_maps(W, y)
        fits = A.in_shape == W.out_shape and y.shape[1:] == A.out_shape  # kernels check no sizes
        if sensing and basis and fits and not self._weighs_entries():
            return proximal.quadratic_gradient(sensing, basis, y, self.kappa, self.prediction)
        return proximal.through_torch(self.gradient)

    def _weighs_entries(self) -> bool:
        return self.kappa is not None and self.kappa.shape[1] > 1

    def _prox_at(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        """`prox` as a function of `z`, for many iterations with one `step`."""
        return self._penalty_prox(step) if type(self).prox is Problem.prox else lambda z: self.prox(z, step)

    def _penalty_prox(self, step: Tensor) -> Callable[[Tensor], Tensor]:
        thresholds, anchor, penalty = step * self.weights, self.anchor, self.penalty
        shrink = soft_thresholding(thresholds) if type(penalty) is L1 else lambda z: penalty.prox(z, thresholds, self.W)
        if self.pull is None or anchor is None:
            return shrink
        if not (penalty.convex and penalty.separable):
            raise ValueError(f"an l1 pull cannot go with {type(penalty).__name__}; use the l2 form")
        pull = step * self.pull

        def with_pull(z: Tensor) -> Tensor:
            """The anchor, held between the solutions for the pull's two signs. A tie passes no gradient to it."""
            low, high = shrink(z - pull), shrink(z + pull)
            return torch.where(anchor <= low, low, torch.where(anchor >= high, high, anchor))

        return with_pull

    def _typical_curvature(self, like: Tensor) -> Tensor:
        return positive(self.A.row_energy(like).sum(1))

    def _quadratic(self, z: Tensor) -> Tensor:
        x = self.W(z)
        total = energy(self.A(x) - self.y)
        if self.kappa is not None and self.prediction is not None:
            total = total + (self.kappa * squared(x - self.prediction).flatten(1)).sum(1)
        return total / 2

    def _penalty(self, z: Tensor) -> Tensor:
        value = self.penalty.value(z, self.weights, self.W)
        if self.pull is None or self.anchor is None:
            return value
        return value + (self.pull * (z - self.anchor).abs()).sum(1)


def _shaped(kappa: Tensor, x: Tensor) -> Tensor:
    return kappa if x.ndim == 2 else per_sample(kappa, x) if kappa.shape[1] == 1 else kappa.reshape(-1, *x.shape[1:])


def broadcast_weights(name: str, weights: Tensor, batch: int, size: int) -> Tensor:
    """Check that `weights` fits `(batch, size)`, and give it two axes."""
    fitted = weights if weights.ndim >= 2 else weights[(None,) * (2 - weights.ndim)]
    if fitted.ndim != 2 or fitted.shape[0] not in (1, batch) or fitted.shape[1] not in (1, size):
        raise ValueError(f"{name} must be a number or broadcast to ({batch}, {size}), got {tuple(weights.shape)}")
    return fitted


@dataclass(frozen=True)
class Solution:
    """A solver's answer, with a status for each sample.

    Attributes:
        z: The coefficients, `(B, K)`.
        converged: Whether the tolerance was met, `(B,)`; `None` from a fixed-length solver, which has none.
        iterations: Iterations, layers or path steps taken, `(B,)`.
        gap: The relative duality gap, `(B,)`; `None` from a fixed-length solver, or for a penalty that has none.
    """

    z: Tensor
    converged: Tensor | None
    iterations: Tensor
    gap: Tensor | None


class Solver(nn.Module):
    """Solves a `Problem` from a warm start. Every l1 filter takes any solver."""

    @property
    def length(self) -> int | None:
        """Its iterations or layers, if their number is fixed."""
        return None

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        """Solve from the warm `start` `(B, K)`, or from zero."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")


def checked_solver(solver: Solver | None) -> Solver | None:
    if not (solver is None or isinstance(solver, Solver)):
        raise TypeError(f"solver must be a Solver instance such as FISTA(), got {solver!r}")
    return solver
