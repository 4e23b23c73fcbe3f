"""Counter-based random numbers (SplitMix64).

Measurement files rebuild their operator from a seed, so these streams must never change; numpy's and torch's may.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import free_to_inspect
from torch_sparse_kf._tensors import has_double

_INCREMENT = 0x9E3779B97F4A7C15
_ROUNDS, _LAST_SHIFT = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)), 31
_HOST = torch.device("cpu")


def bits(count: int, *key: int, device: torch.device = _HOST) -> Tensor:
    """`count` distinct 64-bit words, fixed by the key. Each is less by `2^63`, so they sort as unsigned words do."""
    return _words(count, key, device) ^ -(2**63)


def uniform(count: int, *key: int, device: torch.device = _HOST) -> Tensor:
    """Uniform on the open interval (0, 1), in double precision: on the host, if the device has none."""
    words = _words(count, key, device if has_double(device) else _HOST)
    return _shifted(words, 12).double().add_(0.5).div_(2.0**52)


def normal(count: int, *key: int, device: torch.device = _HOST) -> Tensor:
    radius, angle = uniform(2 * count, *key, device=device).view(2, count)
    return radius.log().mul_(-2).sqrt_().mul_((2 * math.pi * angle).cos_())


def signs(count: int, *key: int, device: torch.device = _HOST) -> Tensor:
    return (_words(count, key, device) >> 63).bitwise_or_(1).float()


def smallest(scores: Tensor, count: int) -> Tensor:
    """The positions of the `count` smallest scores, in increasing order of position."""
    if free_to_inspect(scores):  # several times faster, but the size of its result depends on the values
        values = scores.numpy()
        return torch.from_numpy(np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])[:count])
    return scores.topk(count, largest=False, sorted=False).indices.sort().values


def _words(count: int, key: tuple[int, ...], device: torch.device) -> Tensor:
    """Torch has no unsigned arithmetic, but signed words wrap around to the same bits."""
    origin = 0
    for part in key:
        origin = (origin + _INCREMENT + int(part)) % 2**64
        for shift, multiplier in _ROUNDS:
            origin = (origin ^ (origin >> shift)) * multiplier % 2**64
        origin ^= origin >> _LAST_SHIFT
    words = torch.arange(1, count + 1, device=device).mul_(_signed(_INCREMENT)).add_(_signed(origin))
    for shift, multiplier in _ROUNDS:
        words.bitwise_xor_(_shifted(words, shift)).mul_(_signed(multiplier))
    return words.bitwise_xor_(_shifted(words, _LAST_SHIFT))


def _shifted(words: Tensor, places: int) -> Tensor:
    return (words >> places).bitwise_and_(2 ** (64 - places) - 1)


def _signed(word: int) -> int:
    return word - 2**64 * (word >> 63)


def hashed_signs(position: Tensor, key: int) -> Tensor:
    """Signs computed on the device of the integer `position`, in code that compiles. Not stored in any file."""
    word = position + 7919 * (key + 1) * 104729
    for _ in range(3):
        word = word & 0xFFFFFFFF
        word = (word ^ (word >> 16)) * 0x45D9F3B
    return 1 - 2 * ((word >> 24) & 1)
