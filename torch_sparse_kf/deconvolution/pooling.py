"""The exact solution for whole traces. The pools are those of `_kernels.pools`.

Readings `y` `(B, T)` come with the baseline and the penalty taken off, and with zero weight where they are missing.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels import pools
from torch_sparse_kf._kernels.dispatch import as_array, run_split, use_kernels, wants_gradient
from torch_sparse_kf._tensors import divide

WORK_A_FRAME = 40


def compiled(y: Tensor, present: Tensor, decay: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    levels, spikes = y.new_empty(y.shape), y.new_empty(y.shape)
    inputs = as_array(y), as_array(present), as_array(decay.double()), min(lag, y.shape[1])
    run_split(pools.solve, len(y), WORK_A_FRAME * y.shape[1], *inputs, levels.numpy(), spikes.numpy())
    return levels, spikes


def solved(y: Tensor, present: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """The levels and the spikes. Within its pools the solution is linear in `y`, which gives exact gradients."""
    if use_kernels(y) and not wants_gradient(y, decay):
        return compiled(y, present, decay, y.shape[1])
    starts = _starts(y.detach(), present, decay.detach())
    total, weight, fade = _sums(y, present, decay, starts)
    levels = divide(total, weight).relu() * fade
    rises = levels - decay[:, None] * levels.roll(1, 1)
    return levels, rises.relu() * (starts & functional.pad(weight > 0, (1, -1)))


def _starts(y: Tensor, present: Tensor, decay: Tensor) -> Tensor:
    if use_kernels(y):
        starts, arrays = torch.zeros(y.shape, dtype=torch.bool), map(as_array, (y, present, decay.double()))
        run_split(pools.find_starts, len(y), WORK_A_FRAME * y.shape[1], *arrays, starts.numpy())
        return starts
    # Violators may be merged in any order, and so all at once.
    starts = present.clone()
    while True:
        total, weight, fade = _sums(y, present, decay, starts)
        before = (decay[:, None] * fade * total).roll(1, 1)
        falls = starts & (total * weight.roll(1, 1) < before * weight)
        falls[:, 0] = False
        if not falls.any():
            return starts
        starts = starts & ~falls


def _sums(y: Tensor, present: Tensor, decay: Tensor, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each frame, its pool's `total` and `weight`, and how far the level has faded since the pool began."""
    frames = torch.arange(y.shape[1], device=y.device)
    first = (frames * starts).cummax(1).values
    fade = decay[:, None] ** (frames - first)
    total, weight = (
        torch.zeros_like(y).scatter_add(1, first, part).gather(1, first) for part in (fade * y, fade.square() * present)
    )
    return total, weight, fade
