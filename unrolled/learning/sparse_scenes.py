"""What the recordings of a sparse scene show before anything is trained: how sparse it is, and how far things move."""

import math

import torch
from torch import Tensor

from torch_sparse_kf.solvers.bayesian.evidence import factorise, sparsity_and_quality
from unrolled.learning.recordings import Recording

_LEAST_KURTOSIS = 6.0  # twice a Gaussian's, as when half of the entries are active
_FARTHEST, _MOST_MOVES = 8, 48


def density_and_size(recordings: list[Recording], stride: int) -> tuple[float, float] | None:
    """The share of active entries and their root mean square, from every `stride`th frame; `None` if it is not sparse.

    A frame's whitened back-projection holds the share `s = M / N` of each entry, and crosstalk. Its kurtosis exceeds
    that of a random direction, `3 M / (M + 2)`, by about `s^2 (k - 3)`, where the signal's is `k = 3 / density`.
    """
    frames = []
    for recording in recordings:
        for t in range(0, len(recording.y), stride):
            read = recording.y[t].isfinite()
            if not (y := recording.y[t, read].double()).any():
                continue
            back, leverage = y, torch.ones_like(y)
            if recording.A is not None:
                A = recording.A[t, read].double()[None]
                leverage, back = sparsity_and_quality(A, y[None], factorise(A @ A.mT, 1e-6 * A.square().mean(2)))
                back, leverage = back[leverage > 0], leverage[leverage > 0]
            energies, rank = back.square() / leverage, leverage.sum()
            excess = energies.square().mean() / energies.mean().square() - 3 * rank / (rank + 2)
            frames.append(torch.stack([back.square().sum() / rank, excess, leverage.mean()]))
    if not frames:
        return None
    power, excess, share = torch.stack(frames).unbind(1)
    kurtosis = 3 + float((power * excess).sum() / (power * share.square()).sum())
    return (3 / kurtosis, math.sqrt(power.mean() * kurtosis / 3)) if kurtosis >= _LEAST_KURTOSIS else None


def symmetries(grid: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """A grid itself, and then its images under the mirrorings and turns that keep a signal's `shape`."""
    turned = [grid, grid.T] if len(shape) == 2 and shape[0] == shape[1] else [grid]
    flips = [(), (0,)] if len(shape) == 1 else [(), (0,), (1,), (0, 1)]
    return [each.flip(axes) for each in turned for axes in flips]


def moves_in(estimates: Tensor, shape: tuple[int, ...]) -> list[list[int]]:
    """The nearest moves, and those that stand out in the least-squares kernel from one estimate to the next.

    `estimates` are `(B, T, N)`. The moves are closed under the `symmetries`.
    """
    sizes, axes = estimates.abs().cpu(), tuple(range(-len(shape), 0))
    spectra = torch.fft.fftn((sizes - sizes.mean(2, keepdim=True)).unflatten(2, shape), dim=axes)
    cross, power = (spectra[:, 1:] * spectra[:, :-1].conj()).sum((0, 1)), spectra.abs().square().sum((0, 1))
    kernel = torch.fft.ifftn(cross / (power + 0.1 * power.mean())).real.nan_to_num()
    reaches = [min(_FARTHEST, (side - 1) // 2) for side in shape]
    moves = torch.stack(torch.meshgrid([torch.arange(-reach, reach + 1) for reach in reaches], indexing="ij"), -1)
    shares, distance = torch.stack(symmetries(kernel[moves.unbind(-1)], shape)).amax(0), moves.abs().amax(-1)
    ranked = (shares * (distance > 0)).flatten().sort(descending=True).values
    by_chance = 6 * kernel.abs().median()  # four deviations
    least = max(by_chance, 0.1 * ranked[0], *ranked[_MOST_MOVES : _MOST_MOVES + 1])
    return moves[(shares > least) | (distance <= 1)].tolist()
