"""Random operators that are rebuilt from a seed, so that no frame's operator is ever stored.

The draws come from SplitMix64, a counter-based generator, keyed by the seed and the frame. Stored measurements rebuild
their operators from it, so its values must never change.
"""

import math
import operator
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_memory, check_positive, check_shape
from torch_sparse_kf._tensors import free_to_inspect, has_double
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import MatrixOperator
from torch_sparse_kf.operators.properties import Properties

_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS, _LAST_SHIFT = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)), 31
_HOST = torch.device("cpu")
Seed = int | tuple[int, ...]
"""A part of a key. With a tuple of seeds in front, a draw has a row for each."""


class Seeded(Operator):
    """`M` random measurements of signals of `shape`. Called directly, it is the map of frame 0."""

    properties = Properties(centred=True)
    seed: Seed
    _allows_extra_rows = False

    def __init__(
        self,
        shape: int | Sequence[int],
        rate: float = 0.25,
        *,
        rows: int | None = None,
        seed: int = 0,
        redraw: bool = True,
    ) -> None:
        size = math.prod(check_shape("shape", shape))
        check_positive("rate", rate)
        check_count("seed", seed, minimum=0)
        count = max(1, round(rate * size)) if rows is None else rows
        check_count("rows", count)
        if count > size and not self._allows_extra_rows:
            raise ValueError(f"rate must be at most 1, and rows at most {size}; got {count} rows")
        super().__init__(shape, count)
        self.seed, self.redraw = int(seed), redraw
        self._prepare()
        self._draw(0)

    def at(self, frame: int) -> Operator:
        if not self.redraw:
            return self
        if (frame := operator.index(frame)) < 0:
            raise ValueError(f"frame must be an integer >= 0, got {frame}")
        fixed = self._replaced(redraw=False)
        fixed._draw(frame)
        return fixed

    def _prepare(self) -> None:
        """Set what all frames share."""

    def _draw(self, frame: int) -> None:
        """Set the constants of one frame, on the device of `_cache`."""
        raise NotImplementedError


def bits(count: int, *key: Seed, device: torch.device = _HOST) -> Tensor:
    """`count` distinct 64-bit words, fixed by the key. Each is less by `2^63`, so they sort as unsigned words do."""
    return _words(count, key, device) ^ -(2**63)


def uniform(count: int, *key: Seed, device: torch.device = _HOST) -> Tensor:
    """Uniform on the open interval (0, 1), in double precision: on the host, if the device has none."""
    words = _words(count, key, device if has_double(device) else _HOST)
    return _shifted(words, 12).double().add_(0.5).div_(2.0**52)


def normal(count: int, *key: Seed, device: torch.device = _HOST) -> Tensor:
    radius, angle = uniform(2 * count, *key, device=device).unflatten(-1, (2, count)).unbind(-2)
    return radius.log().mul_(-2).sqrt_().mul_((2 * math.pi * angle).cos_())


def signs(count: int, *key: Seed, device: torch.device = _HOST) -> Tensor:
    return (_words(count, key, device) >> 63).bitwise_or_(1).float()


def smallest(scores: Tensor, count: int) -> Tensor:
    """The positions of the `count` smallest scores along the last axis, in increasing order of position."""
    if free_to_inspect(scores):  # several times faster, but the size of its result depends on the values
        rows = scores.numpy().reshape(-1, scores.shape[-1])
        places = [np.flatnonzero(row <= np.partition(row, count - 1)[count - 1])[:count] for row in rows]
        return torch.from_numpy(np.reshape(places, (*scores.shape[:-1], count)))
    return scores.topk(count, largest=False, sorted=False).indices.sort().values


def _words(count: int, key: tuple[Any, ...], device: torch.device) -> Tensor:
    """Torch has no unsigned arithmetic, but signed words wrap around to the same bits."""
    words = torch.arange(1, count + 1, device=device).mul_(_signed(_INCREMENT))
    if key and isinstance(key[0], tuple):
        origins = torch.tensor([[_origin(seed, *key[1:])] for seed in key[0]], device=_HOST)
        words = words + origins.to(device, non_blocking=True)
    else:
        words.add_(_origin(*key))
    for shift, multiplier in _ROUNDS:
        words.bitwise_xor_(_shifted(words, shift)).mul_(_signed(multiplier))
    return words.bitwise_xor_(_shifted(words, _LAST_SHIFT))


def _origin(*key: int) -> int:
    origin = 0
    for part in key:
        origin = (origin + _INCREMENT + int(part)) % 2**64
        for shift, multiplier in _ROUNDS:
            origin = (origin ^ (origin >> shift)) * multiplier % 2**64
        origin ^= origin >> _LAST_SHIFT
    return _signed(origin)


def _shifted(words: Tensor, places: int) -> Tensor:
    return (words >> places).bitwise_and_(2 ** (64 - places) - 1)


def _signed(word: int) -> int:
    return word - 2**64 * (word >> 63)


class Gaussian(Seeded, MatrixOperator):
    """`y = G x`, with independent normal entries and each column scaled to unit norm. It stores `M x N` numbers.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.

    Examples:
        >>> Gaussian((4, 4), rows=6).at(3)(torch.ones(2, 4, 4)).shape
        torch.Size([2, 6])
    """

    properties = Properties("gaussian", mixes=True, centred=True, explicit=True)
    _allows_extra_rows = True
    _per_sample: ClassVar = {"seed": tuple, "_entries": 2}

    def matrix(self, like: Tensor) -> Tensor:
        return self._constant("_entries", like)

    def _prepare(self) -> None:
        what = f"drawing a Gaussian {self.out_size} x {self.in_size} matrix"
        check_memory(what, 8 * self.out_size * self.in_size, torch.empty(0).double(), "use Scrambled (scrambled)")

    def _draw(self, frame: int) -> None:
        def drawn(seed: Seed) -> Tensor:
            entries = normal(self.out_size * self.in_size, seed, frame, device=self._cache.device)
            entries = entries.view(-1, self.out_size, self.in_size)
            return entries / entries.square().sum(1, keepdim=True).sqrt()

        seed = self.seed  # on a CPU, one matrix at a time stays in the cache
        self._entries = (
            torch.cat([*map(drawn, seed)]) if type(seed) is tuple and self._cache.device == _HOST else drawn(seed)
        )
