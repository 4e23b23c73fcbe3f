"""ISTA and FISTA with adaptive restart, and the gradient of a converged solution by implicit differentiation."""

import collections
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite, check_positive, warn_unconverged
from torch_sparse_kf._kernels import proximal as kernels
from torch_sparse_kf._linalg import exact_products
from torch_sparse_kf._tensors import divide, energy, inner, without_autocast
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.solvers.penalties import Penalty
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver

_MAX_ITER = 20_000
_CHECK_INTERVALS = 20, 200  # a check costs a few iterations and a wait for the device, so they thin out
_ORTHOMIN_CHECK, _ORTHOMIN_MAX_ITER = 10, 5000
_ORTHOMIN_DIRECTIONS = 20  # kept where the system is not symmetric


class Descent:
    """`z <- prox(point - step * gradient(point))`, then `point <- z + momentum * (z - z_old)`.

    The momentum of a sample restarts when its step points uphill. A denoiser's steps can also spiral outward under
    momentum, so unless the problem is convex it restarts too when a step is longer than the last.
    """

    def __init__(self, problem: Problem, start: Tensor, accelerate: bool) -> None:
        self.problem, self.accelerate = problem, accelerate
        self.step = problem.step_size()
        self.z = self.point = start
        self.t, self.last_length = torch.ones_like(self.step), None if problem.is_convex else 0 * self.step[:, 0]
        self._kernel = _kernel_for(problem, start, self.step, accelerate) if problem.compiles(start) else None

    def advance(self, iterations: int, active: Tensor | None = None) -> None:
        """Iterate. Samples that are not `active` may or may not move."""
        if self._kernel is not None:
            self.z, self.point, self.t = self._kernel((self.z, self.point, self.t), iterations, active)
            return
        prox, one, half = self.problem._prox_at(self.step), torch.ones_like(self.step), torch.full_like(self.step, 0.5)
        for _ in range(iterations):
            z = prox(torch.addcmul(self.point, self.step, self.problem.gradient(self.point), value=-1))
            if self.accelerate:
                change, back = z - self.z, self.point - z
                restarts = inner(back, change) > 0
                if self.last_length is not None:
                    last, self.last_length = self.last_length, energy(back)
                    restarts = restarts | (self.last_length > last)
                t = torch.where(restarts[:, None], one, self.t)
                self.t = half + t.hypot(half)  # FISTA's (1 + sqrt(1 + 4 t^2)) / 2, in two launches
                self.point = torch.addcmul(z, (t - 1) / self.t, change)
            else:
                self.point = z
            self.z = z


def _kernel_for(problem: Problem, start: Tensor, step: Tensor, accelerate: bool) -> kernels.Advance:
    A, y = problem.A, problem.y
    data, settings = (y, problem.kappa, problem.prediction), (step, (step * problem.weights).expand(problem.shape))
    if problem.is_small_matrix:
        return kernels.dense(A.matrix(start), *data, *settings, accelerate)
    return kernels.fused(problem.array_gradient(), *settings, accelerate)


class ISTA(Solver):
    """Proximal gradient descent: `z <- prox(z - step * gradient(z), step * weights)`.

    By default each sample runs until it has converged, and gradients come from implicit differentiation, in memory
    that does not grow with the iterations. With `iterations` the solver has a fixed length: it compiles, never waits
    for the device, and is differentiated through its steps.

    Args:
        tol: The relative duality gap to reach. By default 1e-5 in single and 1e-10 in double precision, or the
            point where rounding stops all progress. For a penalty with no gap, it is the relative size of a step,
            by default 1e-6 and 1e-11.
        max_iter: Give up, with a `ConvergenceWarning`, after this many iterations.
        iterations: Take exactly this many steps instead.

    Examples:
        >>> ISTA()(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).z.round(decimals=2)
        tensor([[2., 0.]])
    """

    _accelerate: ClassVar[bool] = False

    def __init__(self, *, tol: float | None = None, max_iter: int = _MAX_ITER, iterations: int | None = None) -> None:
        super().__init__()
        check_count("max_iter", max_iter)
        check_positive("tol", tol, optional=True)
        if iterations is not None:
            check_count("iterations", iterations)
            if tol is not None:
                raise ValueError("give tol to converge or iterations for a fixed length, not both")
        self.tol, self.max_iter, self.iterations = tol, max_iter, iterations

    @property
    def length(self) -> int | None:
        return self.iterations

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        start = problem.start(start)
        with without_autocast(start):
            if self.iterations is not None:
                run = Descent(problem, start, self._accelerate)
                run.advance(self.iterations)
                return Solution(run.z, None, torch.full((len(start),), self.iterations, device=start.device), None)
            with torch.no_grad(), exact_products():
                z, converged, iterations, gap = self._converge(problem, start)
            warn_unconverged(type(self).__name__, converged, f"raise max_iter ({self.max_iter}), tol or lam")
            return Solution(with_gradient(problem, z), converged, iterations, gap)

    def extra_repr(self) -> str:
        return f"iterations={self.iterations}" if self.iterations else f"tol={self.tol}, max_iter={self.max_iter}"

    def _converge(self, problem: Problem, z: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        run = Descent(problem, z, self._accelerate)
        active = torch.ones(len(z), dtype=torch.bool, device=z.device)
        iterations, gap, done = torch.zeros_like(active, dtype=torch.long), None, 0
        while done < self.max_iter and active.any():
            count = min(max(done // 2, _CHECK_INTERVALS[0]), _CHECK_INTERVALS[1], self.max_iter - done)
            run.advance(count, active)
            done += count
            z, iterations = torch.where(active[:, None], run.z, z), iterations + count * active
            gap, finished = self._status(problem, z, run.step)
            active = active & ~finished
        return z, ~active, iterations, gap

    def _status(self, problem: Problem, z: Tensor, step: Tensor) -> tuple[Tensor | None, Tensor]:
        gradient, eps, is_double = problem.gradient(z), torch.finfo(step.dtype).eps, step.dtype == torch.float64

        def moves_less_than(share: float) -> Tensor:
            change = energy(problem.prox(z - step * gradient, step) - z)
            return (change <= share**2 * energy(z)) & change.isfinite()

        if not problem.has_gap:
            return None, moves_less_than(self.tol or (1e-11 if is_double else 1e-6))
        gap = problem.gap(z, gradient)
        if self.tol is not None:
            # A relative gap means nothing once the objective itself is rounding error.
            return gap, (gap <= self.tol) | (problem.objective(z) <= (16 * eps) ** 2 * energy(problem.y))
        return gap, (gap <= (1e-10 if is_double else 1e-5)) | moves_less_than(eps)


class FISTA(ISTA):
    """`ISTA` with Nesterov's momentum, restarted for each sample when a step points uphill.

    Args:
        tol: The relative duality gap to reach; see `ISTA`.
        max_iter: Give up, with a `ConvergenceWarning`, after this many iterations.
        iterations: Take exactly this many steps instead.

    Examples:
        >>> FISTA(iterations=10)(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).iterations
        tensor([10])
    """

    _accelerate = True


def fista(
    A: Operator | Tensor,
    y: Tensor,
    lam: float | Tensor,
    *,
    start: Tensor | None = None,
    tol: float | None = None,
    max_iter: int = _MAX_ITER,
    penalty: Penalty | None = None,
) -> Solution:
    """Minimise `1/2 |y - A z|^2 + sum_i lam_i |z_i|`, real or complex, differentiably.

    Args:
        A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
        y: Measurements `(B, M)`; NaN marks a missing one.
        lam: A number, or weights `(B, N)`; zeros are valid.
        start: A warm start `(B, N)`.
        tol: The relative duality gap to reach; see `ISTA`.
        max_iter: Give up, with a `ConvergenceWarning`, after this many iterations.
        penalty: In place of the l1 term; see `Penalty`.

    Examples:
        >>> solution = fista(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)
        >>> solution.z.round(decimals=2), solution.converged
        (tensor([[2., 0.]]), tensor([True]))
    """
    problem = Problem.of(A, y, lam, penalty)
    check_finite("start", problem.start(start))
    return FISTA(tol=tol, max_iter=max_iter)(problem, start)


def with_gradient(problem: Problem, z: Tensor) -> Tensor:
    """The solution `z`, connected to whatever in `problem` requires a gradient. Nothing of the iterations is kept.

    The solution is a fixed point of `z <- prox(z - s gradient(z))`. With `J` the derivative of the proximal step and
    `H` the Hessian of the quadratic terms, a gradient `g` passes back through one such step as the `v` that solves

        v - (I - s H) J^T v = g
    """
    if not torch.is_grad_enabled():
        return z
    with torch.set_grad_enabled(not problem.is_convex):  # only a denoiser's fixed point depends on the step
        step = problem.step_size()
    moved = z - step * problem.gradient(z)
    following = problem.prox(moved, step)
    return z + _FixedPoint.apply(following, problem, moved.detach(), step.detach()) if following.requires_grad else z


class _FixedPoint(torch.autograd.Function):
    """Zero, with the derivative of the fixed point of the step that gave `following`."""

    @staticmethod
    def forward(ctx: Any, following: Tensor, problem: Problem, moved: Tensor, step: Tensor) -> Tensor:
        ctx.parts = problem, moved, step
        return torch.zeros_like(following)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        problem, moved, step = ctx.parts
        with without_autocast(gradient), exact_products():
            with torch.enable_grad():
                image = problem.prox(point := moved.detach().requires_grad_(), step)

            def jacobian(v: Tensor) -> Tensor:
                return torch.autograd.grad(image, point, v, retain_graph=True)[0]

            def system(v: Tensor) -> Tensor:
                passed = jacobian(v)
                return (v - passed) + step * problem.curvature(passed)

            if not problem.is_convex:
                return _least_residual(system, gradient, _ORTHOMIN_DIRECTIONS), None, None, None
            # A further factor J makes the system symmetric. It leaves out the part of v that J ignores.
            passed = jacobian(_least_residual(lambda v: jacobian(system(v)), jacobian(gradient), 1))
            return gradient + passed - step * problem.curvature(passed), None, None, None


def _least_residual(product: Callable[[Tensor], Tensor], target: Tensor, directions: int) -> Tensor:
    """Solve `product(x) = target` by Orthomin, which keeps so many `directions`. A symmetric system needs only one.

    A redundant frame can make the system singular. Unlike conjugate gradients, this never lets the residual grow.
    """
    size = target.abs().amax(1, keepdim=True)
    residual = divide(target, size)
    tolerance = torch.finfo(size.dtype).eps ** 1.25 * energy(residual)
    x, active, least = torch.zeros_like(residual), energy(residual) > tolerance, None
    kept: collections.deque[tuple[Tensor, Tensor]] = collections.deque(maxlen=directions)
    for iteration in range(_ORTHOMIN_MAX_ITER):
        if iteration % _ORTHOMIN_CHECK == 0 and not active.any():
            break
        direction, image = residual, product(residual)
        alignment = inner(residual, image).abs()
        least = 1e-4 * tolerance * alignment if least is None else least
        active = active & (energy(residual) > tolerance) & (alignment > least)
        for earlier, earlier_image in kept:
            overlap = (active * divide(inner(earlier_image, image), energy(earlier_image)))[:, None]
            direction, image = direction - overlap * earlier, image - overlap * earlier_image
        kept.append((direction, image))
        length = (active * divide(inner(image, residual), energy(image)))[:, None]
        x, residual = x + length * direction, residual - length * image
    warn_unconverged("implicit differentiation", ~active, "the problem is badly conditioned; raise lam or kappa")
    return x * size
