"""Rows of a sign-flipped Hadamard transform."""

import numpy as np

from torch_sparse_kf._kernels.compiling import part
from torch_sparse_kf._kernels.dispatch import kernel, run_split
from torch_sparse_kf._kernels.pointers import Pointer, at


def sample(x: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`(H (signs * x))[rows]` for `x` `(B, N)`."""
    y = np.empty((len(x), len(rows)), x.dtype)
    run_split(_sample, len(x), 16 * len(signs), x, signs, rows, y, np.bool_(False))
    return y


def spread(y: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The adjoint of `sample`."""
    x = np.empty((len(y), len(signs)), y.dtype)
    run_split(_sample, len(y), 16 * len(signs), x, signs, rows, y, np.bool_(True))
    return x


@kernel
def _sample(
    start: int, stop: int, x: np.ndarray, signs: np.ndarray, rows: np.ndarray, y: np.ndarray, adjoint: bool
) -> None:
    size, count = len(signs), len(rows)
    scratch = np.empty(2 * size, x.dtype)
    first, second, sign = at(scratch, 0), at(scratch, size), at(signs, 0)
    for b in range(start, stop):
        signal, measured = at(x, b * size), at(y, b * count)
        if adjoint:
            for j in range(size):
                first[j] = 0
            for j in range(count):
                first[rows[j]] = measured[j]
        else:
            for j in range(size):
                first[j] = sign[j] * signal[j]
        result = _transform(first, second, size)
        if adjoint:
            for j in range(size):
                signal[j] = sign[j] * result[j]
        else:
            for j in range(count):
                measured[j] = result[rows[j]]
    scratch[0] = 0  # pointers do not keep their array alive; this use does


@part
def _transform(source: Pointer, target: Pointer, size: int) -> Pointer:
    """Constant-geometry butterflies: every pass is one long loop, which vectorises."""
    remaining, quarter, half = size, size // 4, size // 2
    while remaining >= 4:
        for j in range(quarter):
            a, b, c, d = source[4 * j], source[4 * j + 1], source[4 * j + 2], source[4 * j + 3]
            target[j], target[quarter + j] = (a + b) + (c + d), (a - b) + (c - d)
            target[2 * quarter + j], target[3 * quarter + j] = (a + b) - (c + d), (a - b) - (c - d)
        source, target, remaining = target, source, remaining // 4
    if remaining == 2:
        for j in range(half):
            target[j], target[half + j] = source[2 * j] + source[2 * j + 1], source[2 * j] - source[2 * j + 1]
        return target
    return source
