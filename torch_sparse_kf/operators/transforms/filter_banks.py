"""Periodic wavelet trees in torch: operators from each tree's coefficients `(B, trees, N)` to signals `(B, *shape)`.

`taps` is `(2, kinds, 2, length)`: for the first level and for later ones, each kind of tree's lowpass and highpass.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf.operators.base import Operator

_LONGEST_DENSE = 512  # beyond this side, the arithmetic of matrices outweighs the launches that they save
_KINDS = (0, 1, 0, 1), (0, 1, 1, 0)  # of each of the dual tree's four trees, down and across


def filter_banks(shape: tuple[int, ...], levels: int, taps: np.ndarray) -> Operator:
    return (_Matrices if max(shape) <= _LONGEST_DENSE else _Cascade)(shape, levels, taps)


def _kinds(taps: np.ndarray, axis: int) -> tuple[int, ...]:
    return (0,) if taps.shape[1] == 1 else _KINDS[axis]


def _lag(length: int, level: int, kind: int) -> int:
    """The second tree starts one sample late, which its later levels keep at half a sample."""
    return length // 2 - 1 + (kind if level == 0 else 0)


class _Matrices(Operator):
    """All levels in one product for each axis. Of the pairs of bands that this gives, those of one level are kept."""

    def __init__(self, shape: tuple[int, ...], levels: int, taps: np.ndarray) -> None:
        super().__init__((len(_kinds(taps, 0)), math.prod(shape)), shape)
        stacks = [
            np.stack([_all_bands(size, levels, taps, kind) for kind in _kinds(taps, axis)])
            for axis, size in enumerate(shape)
        ]
        self._down, self._across = torch.from_numpy(stacks[0]), torch.from_numpy(stacks[-1])
        self._pairs = tuple(stack.shape[1] for stack in stacks)
        self._wanted = torch.from_numpy(_wanted(shape, levels, self._pairs))

    def adjoint(self, x: Tensor) -> Tensor:
        bands = torch.einsum("...w,tvw->t...v", x, self._constant("_across", x))
        if len(self.out_shape) == 2:
            bands = torch.einsum("tuh,tbhv->tbuv", self._constant("_down", x), bands)
        return bands.flatten(2).transpose(0, 1).index_select(2, self._constant("_wanted", x))

    def forward(self, z: Tensor) -> Tensor:
        bands = z.new_zeros(*z.shape[:2], math.prod(self._pairs)).index_copy(2, self._constant("_wanted", z), z)
        bands = bands.unflatten(2, self._pairs)
        if len(self.out_shape) == 2:
            bands = torch.einsum("tuh,btuv->bthv", self._constant("_down", z), bands)
        return torch.einsum("bt...v,tvw->b...w", bands, self._constant("_across", z))


def _all_bands(size: int, levels: int, taps: np.ndarray, kind: int) -> np.ndarray:
    """The rows that give the lowpass and the highpass band of each level of one axis, the finest first."""
    coarse, rows = np.eye(size), []
    for level in range(levels):
        bank = taps[min(level, 1), kind]
        first = np.arange(0, len(coarse), 2) - _lag(bank.shape[1], level, kind)
        windows = coarse[(first + np.arange(bank.shape[1])[:, None]) % len(coarse)]
        coarse, detail = np.tensordot(bank, windows, 1)
        rows += [coarse, detail]
    return np.concatenate(rows)


def _wanted(shape: tuple[int, ...], levels: int, pairs: tuple[int, ...]) -> np.ndarray:
    """Where the coefficients lie among all pairs of bands: the approximation, then the details from coarse to fine."""
    positions, runs = np.arange(math.prod(pairs)).reshape(pairs), []
    for level in reversed(range(levels)):
        for band in list(np.ndindex(*[2] * len(shape)))[level < levels - 1 :]:
            sizes = [size >> (level + 1) for size in shape]
            starts = [2 * whole - (4 - high) * size for whole, size, high in zip(shape, sizes, band, strict=True)]
            runs.append(positions[tuple(slice(a, a + n) for a, n in zip(starts, sizes, strict=True))].ravel())
    return np.concatenate(runs)


class _Cascade(Operator):
    """Level by level and axis by axis, in time that is linear in the size."""

    def __init__(self, shape: tuple[int, ...], levels: int, taps: np.ndarray) -> None:
        super().__init__((len(_kinds(taps, 0)), math.prod(shape)), shape)
        self.levels, self._taps = levels, torch.from_numpy(taps)
        self._choices = [_kinds(taps, axis) for axis in range(len(shape))]

    def adjoint(self, x: Tensor) -> Tensor:
        coarse, details = x[:, None].expand(-1, self.in_shape[0], *self.out_shape), []
        for level in range(self.levels):
            bands = coarse[:, :, None]
            for axis in range(len(self.out_shape)):
                # Filter the first axis and rotate it to the back, putting its two bands with the others.
                bands = self._filter(bands.movedim(3, -1), level, axis, join=False).movedim(-1, 3).flatten(2, 3)
            coarse = bands[:, :, 0]
            details.append(bands[:, :, 1:].flatten(2))
        return torch.cat([coarse.flatten(2), *reversed(details)], 2)

    def forward(self, z: Tensor) -> Tensor:
        axes = len(self.out_shape)
        coarse = z[..., : z.shape[2] >> (axes * self.levels)]
        for level in reversed(range(self.levels)):
            details = z[..., coarse.shape[2] : coarse.shape[2] << axes]
            sizes = (n >> (level + 1) for n in self.out_shape)
            bands = torch.cat([coarse, details], 2).unflatten(2, (-1, *sizes))
            for axis in reversed(range(axes)):
                interleaved = bands.unflatten(2, (-1, 2)).movedim(3, -1).flatten(-2)
                bands = self._filter(interleaved, level, axis, join=True).movedim(-1, 3)
            coarse = bands.flatten(2)
        return coarse.sum(1).unflatten(1, self.out_shape)

    def _filter(self, x: Tensor, level: int, axis: int, *, join: bool) -> Tensor:
        """Split the last axis of `(B, trees, ..., n)` into two bands `(..., n / 2, 2)`, or join interleaved ones."""
        banks = self._constant("_taps", x)[min(level, 1)]
        length, results = banks.shape[-1], []
        for signal, kind in zip(x.unbind(1), self._choices[axis], strict=True):
            lag = _lag(length, level, kind)
            windows = signal.index_select(-1, self._wrapped(x, length - 2 if join else lag)).unfold(-1, length, 2)
            if join:
                phases = banks[kind].unflatten(1, (-1, 2)).flip(1).transpose(0, 1).flatten(0, 1)
                results.append((windows @ phases).flatten(-2).roll(-lag, -1))
            else:
                results.append(windows @ banks[kind].mT)
        return torch.stack(results, 1)

    def _wrapped(self, x: Tensor, lead: int) -> Tensor:
        size, extra = x.shape[-1], self._taps.shape[-1] - 2
        return self._cache.get(
            f"{size} from {lead}", x, lambda: torch.arange(-lead, size + extra - lead, device=x.device) % size
        )
