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
from torch_sparse_kf._tensors import inner, per_sample, root, squared
from torch_sparse_kf.operators.transforms.gradient import difference, difference_adjoint

_DUAL_RATE = 1 / 12  # one over the squared norm of the differences along three axes
_DUAL_STEPS = 2  # for each proximal step of FISTA, from the last one's dual
_RELAXATION = 1.5  # the method converges for any factor below the golden ratio


class Iterate(NamedTuple):
    """`x`; the `dual` of its differences down, across and in time, `(B, T, 3, C, H, W)`; and the data's `pull`."""

    x: Tensor
    dual: Tensor
    pull: Tensor


def minimise(
    start: Iterate, data_step: Callable[[Tensor, Tensor], Tensor], weights: Tensor, offset: Tensor, iterations: int
) -> Iterate:
    """Take a fixed number of steps. `weights` `(B, T, 2, C, H, W)` holds the spatial and the temporal ones."""
    x, dual, pull = start
    ahead, dual, dual_step = x, _own(dual), _dual_stepper(weights, offset, x)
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
    start: Accelerated,
    gradient: Callable[[Tensor], Tensor],
    weights: Tensor,
    offset: Tensor,
    iterations: int,
    *,
    nonnegative: bool,
) -> Accelerated:
    """The same problem by FISTA with adaptive restarts, given the data term's `gradient`, whose slope is at most one.

    It needs no inverse of `A A^H`, so it is safe however ill-conditioned that is, and every iterate can be feasible.
    """
    x, dual, ahead, steps = start
    dual, dual_step = _own(dual), _dual_stepper(weights, offset, x)
    for _ in range(iterations):
        pull, last = gradient(ahead), x
        x = ahead - pull - _adjoint_differences(dual)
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


def _dual_stepper(weights: Tensor, offset: Tensor, like: Tensor) -> Callable[..., tuple[Tensor, Tensor]]:
    """A function that moves the dual along the differences of `ahead`, and returns `x - pull - D^H dual` with it."""
    compiled = use_kernels(weights)
    radii = kernels.paired(weights) if compiled and like.is_complex() else weights

    def step(x: Tensor, ahead: Tensor, pull: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        if compiled and not wants_gradient(x, ahead, dual, pull, weights, offset):
            return kernels.dual_step(x, ahead, pull, dual, radii, offset, _DUAL_RATE), dual
        dual = _ascended(dual, ahead, weights, offset)
        return x - pull - _adjoint_differences(dual), dual

    return step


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
