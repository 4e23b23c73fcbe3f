"""A bank of `K` Kalman filters with one variance for each entry, and its two updates."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.sparse_kalman import (
    BEHIND,
    FIRST_SHARE,
    FLOOR,
    NOISE_MEMORY,
    QUICK,
    RESTART,
    SHARPNESS,
    SLOW,
    take_rows,
)
from torch_sparse_kf._tensors import divide, energy, per_sample, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.solvers.conjugate_gradients import conjugate_gradients

_FRAME_MEMORY = 0.7  # about three frames
_GRADIENT_STEPS, _VARIANCE_STEPS = 16, 8


class Bank(NamedTuple):
    """The fields of a `SparseKalmanState` of these names, with flat signals."""

    means: Tensor
    variances: Tensor
    errors: Tensor
    energies: Tensor
    previous: Tensor

    @property
    def weights(self) -> Tensor:
        """Of each member in the estimate, `(B, K)`."""
        recent = self.errors[..., 1]
        ratios = torch.where(recent > 0, divide(recent.amin(1, keepdim=True), recent), 1) ** SHARPNESS
        return ratios / ratios.sum(1, keepdim=True)


def by_rows(bank: Bank, members: Tensor, rows: Tensor, y: Tensor, present: Tensor) -> tuple[Bank, Tensor]:
    """Take the `rows` `(B, M, N)` in turn, and return each one's innovation from before it was taken.

    A member is its process share, and how much of what the row before explains it takes out of each row and reading.
    """
    if use_kernels(y) and not wants_gradient(*bank, members, rows, y):
        fields = [part.clone(memory_format=torch.contiguous_format) for part in (*bank, torch.zeros_like(y))]
        arrays = *map(as_array, (rows, y, present, members)), tuple(part.numpy(force=True) for part in fields)
        run_split(take_rows, len(y), 10 * y.shape[1] * bank.means[0].numel(), *arrays)
        return Bank(*fields[:-1]), fields[-1]
    innovations = []
    for row, reading, seen in zip(rows.expand(len(y), -1, -1).unbind(1), y.unbind(1), present.unbind(1), strict=True):
        taken, innovation = _one_row(bank, members, row, reading)
        kept = (torch.where(per_sample(seen, new), new, old) for new, old in zip(taken, bank, strict=True))
        bank = Bank(*kept)._replace(previous=taken.previous)
        innovations.append(innovation * seen)
    return bank, torch.stack(innovations, 1)


def at_once(bank: Bank, members: Tensor, A: Operator, y: Tensor, present: Tensor) -> tuple[Bank, Tensor]:
    """Take a whole frame, by products alone. A member is its process share, and the noise's share of its miss."""
    (batch, count, size), (shares, noise_shares) = bank.means.shape, members.unbind(1)
    readings, rows = present.sum(1, keepdim=True).clamp(min=1), A.row_energy(y).sum(1, keepdim=True).expand(batch, 1)

    def measured(x: Tensor) -> Tensor:
        return torch.stack([A(each.reshape(batch, *A.in_shape)) for each in x.unbind(1)], 1)

    def back(residuals: Tensor) -> Tensor:
        return torch.stack([A.adjoint(each).flatten(1) for each in residuals.unbind(1)], 1)

    misses = y[:, None] - measured(bank.means)
    power = squared(misses).sum(2) / readings
    errors = torch.where(bank.errors > 0, power[..., None].lerp(bank.errors, _FRAME_MEMORY), power[..., None])
    sizes = squared(bank.means)
    # What the variances do not account for of a member's miss is spread over all its entries.
    p = bank.variances + shares[:, None] * (sizes + FLOOR * sizes.mean(2, keepdim=True))
    p = p + (shares.clamp(max=1) * (divide(power * readings, rows) - p.mean(2)).relu())[..., None]
    p = p + (bank.errors[..., :1] == 0) * divide(power * readings, rows)[..., None]
    noise = noise_shares * errors[..., 0]

    def covariance_times(v: Tensor) -> Tensor:
        v = v.unflatten(0, (batch, count))
        return (measured(p * back(v)) + noise[..., None] * v).flatten(0, 1)

    pulls = conjugate_gradients(covariance_times, misses.flatten(0, 1), _GRADIENT_STEPS).unflatten(0, (batch, count))
    # Each entry is seen against the noise and what is left unknown of all the others (Tse and Hanly, 1999).
    columns, left = _column_energies(A, y, rows / size)[:, None], p
    for _ in range(_VARIANCE_STEPS):
        clutter = (noise + (columns * left).sum(2) / readings)[..., None]
        left = p * divide(clutter, clutter + columns * p)
    innovation = (bank.weights[..., None] * misses).sum(1)
    return bank._replace(means=bank.means + p * back(pulls), variances=left, errors=errors), innovation


def _column_energies(A: Operator, like: Tensor, mean: Tensor) -> Tensor:
    if A.properties.explicit:
        return squared(A.matrix(like)).sum(1)
    return squared(A.adjoint(torch.ones_like(like))).flatten(1) if A.properties.disjoint_rows else mean


def _one_row(bank: Bank, members: Tensor, row: Tensor, reading: Tensor) -> tuple[Bank, Tensor]:
    x, p, errors, energies, previous = bank
    (shares, whitening), (row_energy, reading_energy, peak, recent, shared) = members.unbind(1), energies.unbind(1)
    before, own = previous[:, :-1], energy(row)
    row_energy, reading_energy = row_energy + own, reading_energy + squared(reading)
    recent, shared = SLOW * recent + own, SLOW * shared + (row * before.conj()).real.sum(1)
    power, lean = divide(reading_energy, row_energy), whitening * divide(shared, recent)[:, None]
    white, misses = row[:, None] - lean[..., None] * before[:, None], reading[:, None] - (row[:, None] * x).sum(2)
    miss = reading[:, None] - lean * previous[:, -1:] - (white * x).sum(2)
    memories = errors.new_tensor([NOISE_MEMORY, QUICK, SLOW])
    errors = torch.stack([squared(miss), squared(misses), squared(misses)], 2).lerp(errors, memories)

    spreads = squared(white) * p
    trusted = divide(p, (spreads.sum(2) + errors[..., 0])[..., None])
    floor = shares * FLOOR * squared(x).mean(2) + (FIRST_SHARE * power * divide(own, row_energy))[:, None]
    x = x + trusted * white.conj() * miss[..., None]
    p = (p - trusted * spreads).relu() + shares[:, None] * squared(x) + floor[..., None]

    afresh = RESTART * power < peak
    x, p = x * ~afresh[:, None, None], torch.where(afresh[:, None, None], FIRST_SHARE * power[:, None, None], p)
    least, best = errors[..., 2].min(1, keepdim=True)
    takes_over = (errors[..., 2] > BEHIND * least) & (shares < shares[best])
    source = torch.where(takes_over, best, torch.arange(len(members), device=best.device))[..., None]
    energies = torch.stack(
        [row_energy, reading_energy, torch.where(afresh, power, peak.maximum(power)), recent, shared], 1
    )
    x, p, errors = (part.take_along_dim(source, 1) for part in (x, p, errors))
    previous = torch.cat([row.to(x.dtype), reading[:, None]], 1)
    return Bank(x, p, errors, energies, previous), (bank.weights * misses).sum(1)
