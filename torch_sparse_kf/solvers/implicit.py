"""Gradients through a converged solve, by the implicit function theorem. Nothing of the forward iterations is kept.

The solution is a fixed point of `z <- prox(z - s gradient(z))`. With `J` the derivative of the proximal step and `H`
the Hessian of the quadratic terms, a gradient `g` passes back through one such step as the `v` that solves

    v - (I - s H) J^T v = g
"""

import collections
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import warn_unconverged
from torch_sparse_kf._linalg import exact_products
from torch_sparse_kf._tensors import divide, energy, inner, without_autocast
from torch_sparse_kf.solvers.problem import Problem

_CHECK_EVERY = 10
_MAX_ITERATIONS = 5000
_DIRECTIONS = 20  # kept where the system is not symmetric


def with_gradient(problem: Problem, z: Tensor) -> Tensor:
    """The solution `z`, connected to whatever in `problem` requires a gradient."""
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
                return _least_residual(system, gradient, _DIRECTIONS), None, None, None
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
    for iteration in range(_MAX_ITERATIONS):
        if iteration % _CHECK_EVERY == 0 and not active.any():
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
