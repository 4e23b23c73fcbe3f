"""Gradients through a converged solve, by the implicit function theorem.

Off the kinks of the penalty, the optimality condition `F(z, theta) = 0` is smooth, so `dz = -H^-1 dF` there, with `H`
the Hessian on those coordinates. Nothing of the forward iterations is kept.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import warn_unconverged
from torch_sparse_kf._linalg import exact_products
from torch_sparse_kf._tensors import divide, energy, inner
from torch_sparse_kf.solvers.problem import Problem

_CHECK_EVERY = 10
_MAX_ITERATIONS = 5000


def with_gradient(problem: Problem, z: Tensor) -> Tensor:
    """The solution `z`, connected to whatever in `problem` requires a gradient."""
    if not torch.is_grad_enabled():
        return z
    free = (z != 0) | (problem.weights == 0)
    slope = problem.weights * z.sgn()
    if problem.pull is not None and problem.anchor is not None:
        pinned = (z == problem.anchor) & (problem.pull > 0) & free
        slope = slope + problem.pull * (z - problem.anchor).detach().sgn()
        free, z = free & ~pinned, torch.where(pinned, problem.anchor, z)
    optimality = problem.gradient(z) + slope
    if not optimality.requires_grad:
        return z
    solution, weights = z.detach(), problem.weights.detach()

    def hessian(direction: Tensor) -> Tensor:
        product = problem.curvature(direction)
        if solution.is_complex():  # the modulus is curved along the phase
            phase = solution.sgn()
            product = product + divide(weights, solution.abs()) * 1j * phase * (phase.conj() * direction).imag
        return free * product

    return z + _NewtonStep.apply(optimality * free, hessian, free)


class _NewtonStep(torch.autograd.Function):
    """`-H^-1 F`, which is zero at the solution and has the solution's derivative."""

    @staticmethod
    def forward(ctx: Any, optimality: Tensor, hessian: Callable[[Tensor], Tensor], free: Tensor) -> Tensor:
        ctx.hessian, ctx.free = hessian, free
        return torch.zeros_like(optimality)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        with torch.autocast(gradient.device.type, enabled=False), exact_products():
            return -_conjugate_residuals(ctx.hessian, gradient * ctx.free), None, None


def _conjugate_residuals(hessian: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Solve `H x = target` for each sample.

    A redundant frame can make `H` singular. Unlike conjugate gradients, this never lets the residual grow.
    """
    size = target.abs().amax(1, keepdim=True)
    residual = divide(target, size)
    tolerance = torch.finfo(size.dtype).eps ** 1.25 * energy(residual)
    x, direction = torch.zeros_like(residual), residual
    image = pushed = hessian(residual)
    alignment = first_alignment = inner(residual, image)
    active = energy(residual) > tolerance
    for iteration in range(_MAX_ITERATIONS):
        if iteration % _CHECK_EVERY == 0 and not active.any():
            break
        length = (active * divide(alignment, energy(pushed)))[:, None]
        x, residual = x + length * direction, residual - length * pushed
        image = hessian(residual)
        previous, alignment = alignment, inner(residual, image)
        active = active & (energy(residual) > tolerance) & (alignment > tolerance * first_alignment * 1e-4)
        ratio = (active * divide(alignment, previous))[:, None]
        direction, pushed = residual + ratio * direction, image + ratio * pushed
    warn_unconverged("implicit differentiation", ~active, "the problem is badly conditioned; raise lam or kappa")
    return x * size
