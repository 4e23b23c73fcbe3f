"""The proximal gradient iteration."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_sparse_kf._kernels import descent as kernels
from torch_sparse_kf._kernels.dispatch import use_kernels, wants_gradient
from torch_sparse_kf._kernels.linear import ArrayMap
from torch_sparse_kf._tensors import energy, inner
from torch_sparse_kf.operators.base import array_maps
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.solvers.penalties import L1
from torch_sparse_kf.solvers.problem import Problem

_LARGEST_CACHED_MATRIX = 2**18  # entries; a megabyte in single precision, the size of a core's own cache


class Descent:
    """`z <- prox(point - step * gradient(point))`, then `point <- z + momentum * (z - z_old)`.

    The momentum of a sample restarts when its step points uphill. A denoiser's steps can also spiral outward under
    momentum, so unless the problem is convex it restarts too when a step is longer than the last.
    """

    def __init__(self, problem: Problem, start: Tensor, accelerate: bool) -> None:
        self.problem, self.accelerate = problem, accelerate
        self.step = problem.step_size()
        self.z = self.point = start
        self.clock, self.stride = torch.ones_like(self.step), None if problem.is_convex else 0 * self.step[:, 0]
        self._kernel = _kernel_for(problem, start, self.step, accelerate) if _can_compile(problem, start) else None

    def advance(self, iterations: int, active: Tensor | None = None) -> None:
        """Iterate. Samples that are not `active` may or may not move."""
        if self._kernel is not None:
            self.z, self.point, self.clock = self._kernel((self.z, self.point, self.clock), iterations, active)
            return
        prox, one, half = self.problem._prox_at(self.step), torch.ones_like(self.step), torch.full_like(self.step, 0.5)
        for _ in range(iterations):
            z = prox(torch.addcmul(self.point, self.step, self.problem.gradient(self.point), value=-1))
            if self.accelerate:
                change, back = z - self.z, self.point - z
                restarts = inner(back, change) > 0
                if self.stride is not None:
                    last, self.stride = self.stride, energy(back)
                    restarts = restarts | (self.stride > last)
                age = torch.where(restarts[:, None], one, self.clock)
                self.clock = half + age.hypot(half)
                self.point = torch.addcmul(z, (age - 1) / self.clock, change)
            else:
                self.point = z
            self.z = z


def scheduled_descent(
    problem: Problem,
    start: Tensor,
    steps: Tensor,
    thresholds: Tensor,
    momenta: Tensor,
    before_shrinking: Callable[[Tensor, int], Tensor] | None = None,
) -> Tensor:
    """`L` proximal gradient iterations whose constants are given, as an unrolled solver's are. It returns `z` `(B, K)`.

        z <- prox(point - s gradient(point), t s weights),    point <- z + m (z - z_old)

    Args:
        problem: What to solve.
        start: The first `z`.
        steps: Factors on the problem's step size, which give each `s`; `(L,)`.
        thresholds: Each `t`, `(L, 1)`, or `(L, S)` with a column for each of the basis's `subbands`.
        momenta: Each `m`, `(L,)`. The last has no effect.
        before_shrinking: A further map of the coefficients in each iteration, given its number.

    Examples:
        >>> problem, one = Problem.of(torch.eye(1), torch.tensor([[3.0]]), lam=1.0), torch.ones(1)
        >>> scheduled_descent(problem, problem.start(None), one, 2 * one[None], 0 * one)
        tensor([[1.]])
    """
    steps, by_band = steps[:, None, None] * problem.step_size(), thresholds.shape[1] > 1
    if before_shrinking is None and not wants_gradient(steps, thresholds, momenta) and _can_compile(problem, start):
        bands, edges = _runs(problem.W, start) if by_band else (torch.tensor([0]), torch.tensor([0, start.shape[1]]))
        weights = problem.weights.expand(problem.shape)
        return kernels.layers(_array_gradient(problem), start, weights, steps, edges, thresholds[:, bands], momenta)
    z = point = start
    for layer, (step, threshold, momentum) in enumerate(zip(steps, thresholds, momenta, strict=True)):
        threshold = threshold.index_select(0, problem.W.subbands(z)) if by_band else threshold
        moved = torch.addcmul(point, step, problem.gradient(point), value=-1)
        moved = moved if before_shrinking is None else before_shrinking(moved, layer)
        previous, z = z, problem.prox(moved, step * threshold)
        point = z + momentum * (z - previous) if layer < len(steps) - 1 else z
    return z


def _runs(W: Transform, like: Tensor) -> tuple[Tensor, Tensor]:
    """The subband of each run of coefficients that share one, and the edges of the runs."""

    def find() -> tuple[Tensor, Tensor]:
        bands, lengths = W.subbands(like).unique_consecutive(return_counts=True)
        return bands, torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])

    return W._cache.get("runs", like, find)


def _can_compile(problem: Problem, start: Tensor) -> bool:
    is_lasso = type(problem) is Problem and type(problem.penalty) is L1 and problem.pull is None
    return is_lasso and use_kernels(start) and not _needs_graph(problem, start)


def _kernel_for(problem: Problem, start: Tensor, step: Tensor, accelerate: bool) -> kernels.Advance:
    A, W, y = problem.A, problem.W, problem.y
    data, settings = (y, problem.kappa, problem.prediction), (step, (step * problem.weights).expand(problem.shape))
    if A.properties.explicit and A.in_size * A.out_size <= _LARGEST_CACHED_MATRIX and W.properties.identity:
        return kernels.dense(A.matrix(start), *data, *settings, accelerate)
    return kernels.fused(_array_gradient(problem), *settings, accelerate)


def _array_gradient(problem: Problem) -> ArrayMap:
    """For one small image, the calls through torch take longer than the arithmetic."""
    A, W, y = problem.A, problem.W, problem.y
    sensing, basis = array_maps(A, y), array_maps(W, y)
    if sensing and basis and A.in_shape == W.out_shape and y.shape[1:] == A.out_shape:  # kernels check no sizes
        return kernels.quadratic_gradient(sensing, basis, y, problem.kappa, problem.prediction)
    return kernels.through_torch(problem.gradient)


def _needs_graph(problem: Problem, start: Tensor) -> bool:
    # An operator can hide its parameters in a closure; only its result tells.
    return torch.is_grad_enabled() and (problem.weights.requires_grad or problem.gradient(start).requires_grad)
