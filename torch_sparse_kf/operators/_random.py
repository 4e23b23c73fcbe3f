"""Counter-based random numbers (SplitMix64).

Measurement files rebuild their operator from a seed, so these streams must never change; numpy's and torch's may.
"""

import numpy as np
from torch import Tensor

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)


def _mix(values: np.ndarray) -> np.ndarray:
    values = (values ^ (values >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    values = (values ^ (values >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return values ^ (values >> np.uint64(31))


def bits(count: int, *key: int) -> np.ndarray:
    """`count` distinct 64-bit words, fixed by the key."""
    origin = np.zeros(1, np.uint64)
    for part in key:
        origin = _mix(origin + _INCREMENT + np.uint64(part % 2**64))
    return _mix(origin + _INCREMENT * np.arange(1, count + 1, dtype=np.uint64))


def uniform(count: int, *key: int) -> np.ndarray:
    """Uniform on the open interval (0, 1)."""
    return ((bits(count, *key) >> np.uint64(12)) + 0.5) / 2.0**52


def normal(count: int, *key: int) -> np.ndarray:
    radius, angle = uniform(2 * count, *key).reshape(2, count)
    return np.sqrt(-2 * np.log(radius)) * np.cos(2 * np.pi * angle)


def signs(count: int, *key: int) -> np.ndarray:
    return 1.0 - 2.0 * (bits(count, *key) >> np.uint64(63))


def smallest(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the `count` smallest scores, in increasing order of position."""
    return np.flatnonzero(scores <= np.partition(scores, count - 1)[count - 1])[:count]


def hashed_signs(position: Tensor, key: int) -> Tensor:
    """Signs computed on the device of the integer `position`, in code that compiles. Not stored in any file."""
    word = position + 7919 * (key + 1) * 104729
    for _ in range(3):
        word = word & 0xFFFFFFFF
        word = (word ^ (word >> 16)) * 0x45D9F3B
    return 1 - 2 * ((word >> 24) & 1)
