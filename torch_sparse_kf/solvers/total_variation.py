"""Total variation in space and time, by the alternating direction method on the dual problem, or by FISTA.

    minimise  sum_t |y_t - A_t x_t|^2 / (2 mu) + sum spatial |grad x_t| + sum temporal |x_t - x_{t-1} - offset_t|

Signals are `(B, T, C, H, W)`: `C` planes at each of `T` times, with zeros before the first. The objective is scaled so
that the step is one, which puts the weights and the dual variables in the units of the image.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels import total_variation as kernels
from torch_sparse_kf._kernels.dispatch import use_kernels, wants_gradient
from torch_sparse_kf._tensors import divide, energy, inner, per_sample, root, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.behaviour import largest_projection
from torch_sparse_kf.operators.measured import balanced
from torch_sparse_kf.operators.transforms.base import across_planes, difference, difference_adjoint, volume_dct

_DUAL_RATE = 1 / 12  # one over the squared norm of the differences along three axes
_SPECTRAL_RATE = 0.2  # the step on the dual of a volume's DCT
_DUAL_STEPS = 2  # for each proximal step of FISTA, from the last one's dual
_RELAXATION = 1.5  # the method converges for any factor below the golden ratio
_LEAST_CURVATURE = 0.4  # of the largest; a first step that is longer than this allows can start a divergence


class Iterate(NamedTuple):
    """`x`; the `dual` of its differences down, across and in time, `(B, T, 3, C, H, W)`; and the data's `pull`."""

    x: Tensor
    dual: Tensor
    pull: Tensor


class Variation(NamedTuple):
    """The penalty: spatial and temporal `weights` `(B, T, 2, C, H, W)`, and the `offset`.

    With a `rotation` `(C, C)` all are those of the rotated planes. `spectral` weights `(B, 1, C, H, W)` add the
    l1 norm of each volume's DCT.
    """

    weights: Tensor
    offset: Tensor
    rotation: Tensor | None = None
    spectral: Tensor | None = None

    def times(self, factor: Tensor) -> "Variation":
        """With all weights multiplied by `factor` `(B,)`."""
        spectral = None if self.spectral is None else per_sample(factor, self.spectral) * self.spectral
        return self._replace(weights=per_sample(factor, self.weights) * self.weights, spectral=spectral)


def minimise(
    start: Iterate, data_step: Callable[[Tensor, Tensor], Tensor], variation: Variation, iterations: int
) -> Iterate:
    """Take a fixed number of steps."""
    x, dual, pull = start
    ahead, dual, dual_step = x, _own(dual), _dual_stepper(variation, x)
    for _ in range(iterations):
        moved, dual = dual_step(x, ahead, pull, dual)
        change = data_step(moved, pull)
        pull, moved = pull + change, moved - change
        x, ahead = x.lerp(moved, _RELAXATION), x.lerp(moved, 1 + _RELAXATION)
    return Iterate(x, dual, pull)


class Accelerated(NamedTuple):
    """`x` and its `dual`, as in `Iterate`; the point `ahead` of it; and the `steps` `(B,)` since the last restart."""

    x: Tensor
    dual: Tensor
    ahead: Tensor
    steps: Tensor


def descend(
    start: Accelerated, gradient: Callable[[Tensor], Tensor], variation: Variation, iterations: int, nonnegative: bool
) -> Accelerated:
    """The same problem by FISTA with adaptive restarts, given the data term's `gradient`, whose slope is at most one.

    It needs no inverse of `A A^H`, so it is safe however ill-conditioned that is, and every iterate can be feasible.
    """
    x, dual, ahead, steps = start
    dual, dual_step = _own(dual), _dual_stepper(variation, x)
    for _ in range(iterations):
        pull, last = gradient(ahead), x
        x = ahead - pull - across_planes(variation.rotation, _adjoint_differences(dual), inverse=True)
        for _ in range(_DUAL_STEPS):
            x, dual = dual_step(ahead, x.clamp(min=0) if nonnegative else x, pull, dual)
        x = x.clamp(min=0) if nonnegative else x
        move = x - last
        steps = (steps + 1) * (inner(x - ahead, move) >= 0)
        ahead = x + per_sample(steps / (steps + 3), x) * move
    return Accelerated(x, dual, ahead, steps)


def edges(x: Tensor) -> Tensor:
    """`|grad x|` at each pixel."""
    return root(squared(difference(x, -2)) + squared(difference(x, -1)))


def changes(x: Tensor, offset: Tensor) -> Tensor:
    """`x_t - x_{t-1} - offset_t`."""
    return x - functional.pad(x, (0, 0, 0, 0, 0, 0, 1, -1)) - offset


def _own(dual: Tensor) -> Tensor:
    return dual.clone(memory_format=torch.contiguous_format)  # the kernel overwrites it


def _dual_stepper(variation: Variation, like: Tensor) -> Callable[..., tuple[Tensor, Tensor]]:
    """A function that moves the dual along the differences of `ahead`, and returns `x - pull - D^H dual` with it."""
    weights, offset, rotation, spectral = variation
    compiled = use_kernels(weights)
    radii = kernels.paired(weights) if compiled and like.is_complex() else weights

    def step(x: Tensor, ahead: Tensor, pull: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        if compiled and not wants_gradient(x, ahead, dual, pull, weights, offset):
            return kernels.dual_step(x, ahead, pull, dual, radii, offset, _DUAL_RATE), dual
        dual = _ascended(dual, ahead, weights, offset)
        return x - pull - _adjoint_differences(dual), dual

    def rotated_step(x: Tensor, ahead: Tensor, pull: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        change, dual = step(zeros := torch.zeros_like(x), across_planes(rotation, ahead), zeros, dual)
        return x - pull + across_planes(rotation, change, inverse=True), dual

    if spectral is None:
        return step if rotation is None else rotated_step
    spectral_dual = torch.zeros_like(like)  # it settles in a few steps, so no state keeps it

    def spectral_step(x: Tensor, ahead: Tensor, pull: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        nonlocal spectral_dual
        ascended = spectral_dual + _SPECTRAL_RATE * volume_dct(ahead)
        spectral_dual = ascended.sgn() * ascended.abs().minimum(spectral)
        return step(x, ahead, pull + volume_dct(spectral_dual, inverse=True), dual)

    return spectral_step


def _ascended(dual: Tensor, x: Tensor, weights: Tensor, offset: Tensor) -> Tensor:
    dual = dual + _DUAL_RATE * torch.stack([difference(x, -2), difference(x, -1), changes(x, offset)], 2)
    down, across, onward = squared(dual).unbind(2)
    power = torch.stack([down + across, onward], 2)
    outside = power > weights.square()
    spatial, temporal = torch.where(outside, weights * torch.where(outside, power, 1).rsqrt(), 1).unbind(2)
    return dual * torch.stack([spatial, spatial, temporal], 2)


def _adjoint_differences(dual: Tensor) -> Tensor:
    down, across, onward = dual.unbind(2)
    later = functional.pad(onward, (0, 0, 0, 0, 0, 0, -1, 1))
    return difference_adjoint(down, -2) + difference_adjoint(across, -1) + onward - later


class DataProx:
    """One frame's term `|y - A x|^2 / (2 mu)`, whose `multiplier` `(B, M)` tends to `p = (A x - y) / mu`.

    Given `w = v - A^H p`, a step moves `p` towards the solution of `(mu + A A^H) p = A v - y` by `A.precondition`, and
    returns the change in `A^H p`. That is exact where `A A^H` is diagonal. With `mu = 0` the data are constraints.
    """

    def __init__(self, y: Tensor, A: Operator, multiplier: Tensor) -> None:
        (self.y, self.A), self.multiplier = balanced(y, A), multiplier
        self.exact = self.A.properties.orthonormal_rows or self.A.properties.disjoint_rows
        self.peak = None if self.exact else largest_projection(A.unmasked(), y)

    def prepare(self, mu: Tensor, factor: Tensor) -> None:
        """Take a new `mu` `(B,)`, and rescale the multiplier by `factor` `(B,)`."""
        rows = self.A.row_energy(self.y)
        self.mu, self.multiplier = mu[:, None], factor[:, None] * self.multiplier
        # A row that sees little must not be amplified beyond what the noise allows.
        self.weights = (
            divide(torch.ones_like(rows), self.mu + rows) if self.exact else root(divide(rows, self.mu + rows))
        )
        if self.peak is not None:
            size = rows.mean(1)
            self.curvature = _LEAST_CURVATURE * divide(mu + size * self.peak, mu + size)

    def __call__(self, w: Tensor, pull: Tensor) -> Tensor:
        residual = self.A(w) - self.y - self.mu * self.multiplier
        change = self.weights * residual
        if self.exact:
            self.multiplier = self.multiplier + change
            return self.A.adjoint(change)
        change = self.weights * self.A.precondition(change)
        back = self.A.adjoint(change)
        # The step is one over the largest curvature met so far, which is longer than the worst case would allow.
        met = divide(energy(root(self.mu) * change) + energy(back), inner(change, residual))
        self.curvature = torch.maximum(self.curvature, met)
        length = divide(torch.ones_like(met), self.curvature)
        self.multiplier = self.multiplier + length[:, None] * change
        return per_sample(length, back) * back


class GramProx:
    """A step by `A.normal` alone. It needs only `pull = A^H p`, so its `multiplier` is empty."""

    def __init__(self, y: Tensor, A: Operator, backprojection: Tensor) -> None:
        self.A, self.backprojection, self.multiplier = A, backprojection, y.narrow(1, 0, 0)

    def prepare(self, mu: Tensor, factor: Tensor) -> None:
        like = self.backprojection
        self.mu = per_sample(mu, like).to(like.dtype)
        self.length = per_sample(divide(torch.ones_like(mu), mu + self.A.norm(like).square()), like).to(like.dtype)

    def __call__(self, w: Tensor, pull: Tensor) -> Tensor:
        return self.length * (self.A.normal(w) - torch.addcmul(self.backprojection, self.mu, pull))
