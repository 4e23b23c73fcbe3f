"""Products with one sample's `Window`, for the homotopy kernel."""

from typing import NamedTuple

import numpy as np

from torch_sparse_kf._kernels.dispatch import kernel


class Blocks(NamedTuple):
    """`rows` `(P, M, N)`, `transitions` `(P, N, N)` and `synthesis` `(N, K)`; an empty array is the identity."""

    rows: np.ndarray
    transitions: np.ndarray
    synthesis: np.ndarray


@kernel
def aligned(size: int) -> np.ndarray:
    """An uninitialised vector that starts on a cache line."""
    spare = np.empty(size + 8)
    offset = -np.int64(spare.ctypes.data // 8) % 8
    return spare[offset : offset + size]


@kernel
def dot(a: np.ndarray, b: np.ndarray, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@kernel
def multiply(matrix: np.ndarray, count: int, start: int, stop: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = matrix[:count, start:stop] @ vector[start:stop]`."""
    span = range(np.uint64(start), np.uint64(stop))
    whole = count - count % 4
    for i in range(0, whole, 4):
        a = b = c = d = 0.0
        for j in span:
            a += matrix[i, j] * vector[j]
            b += matrix[i + 1, j] * vector[j]
            c += matrix[i + 2, j] * vector[j]
            d += matrix[i + 3, j] * vector[j]
        out[i], out[i + 1], out[i + 2], out[i + 3] = a, b, c, d
    for i in range(whole, count):
        a = 0.0
        for j in span:
            a += matrix[i, j] * vector[j]
        out[i] = a


@kernel
def accumulate(matrix: np.ndarray, count: int, stop: int, scale: float, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[:stop] += scale * vector[:count] @ matrix[:count, :stop]`."""
    whole = count - count % 4
    for i in range(0, whole, 4):
        a, b, c, d = scale * vector[i], scale * vector[i + 1], scale * vector[i + 2], scale * vector[i + 3]
        for j in range(stop):
            out[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(whole, count):
        a = scale * vector[i]
        for j in range(stop):
            out[j] += a * matrix[i, j]


@kernel
def copy(source: np.ndarray, size: int, out: np.ndarray) -> None:
    for i in range(size):
        out[i] = source[i]


@kernel
def fill_column(blocks: Blocks, index: int, scratch: np.ndarray, out: np.ndarray) -> int:
    """Write one column to `out`, and return the number of zeros that lead it."""
    rows, transitions, synthesis = blocks
    length, count, size = rows.shape
    frame, entry = divmod(index, synthesis.shape[1] if synthesis.size else size)
    out[: frame * count] = 0.0
    signal, moved = scratch[0], scratch[1]
    if transitions.size or synthesis.size:
        for n in range(size):
            signal[n] = synthesis[n, entry] if synthesis.size else 1.0 * (n == entry)
    for p in range(frame, length):
        if transitions.size and p > frame:
            multiply(transitions[p], size, 0, size, signal, moved)
            signal, moved = moved, signal
        if transitions.size or synthesis.size:
            multiply(rows[p], count, 0, size, signal, out[p * count :])
        else:
            for m in range(count):
                out[p * count + m] = rows[p, m, entry]
    return frame * count


@kernel
def correlate(blocks: Blocks, residual: np.ndarray, scratch: np.ndarray, out: np.ndarray) -> None:
    """The adjoint, by one backward recursion."""
    rows, transitions, synthesis = blocks
    length, count, size = rows.shape
    width = len(out) // length
    total, moved = scratch[0], scratch[1]
    total[:] = 0.0
    for p in range(length - 1, -1, -1):
        accumulate(rows[p], count, size, 1.0, residual[p * count :], total)
        block = out[p * width : (p + 1) * width]
        if synthesis.size:
            block[:] = 0.0
            accumulate(synthesis, size, width, 1.0, total, block)
        else:
            copy(total, size, block)
        if transitions.size and p > 0:
            moved[:] = 0.0
            accumulate(transitions[p], size, size, 1.0, total, moved)
            total, moved = moved, total


@kernel
def _accumulate_squares(matrix: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(matrix)):
        weight = weights[i]
        for j in range(len(out)):
            out[j] += weight * matrix[i, j] * matrix[i, j]


@kernel
def column_norms(blocks: Blocks, out: np.ndarray) -> None:
    """Each column's norm as if no terms cancelled, which is what its rounding follows; exact for a plain matrix."""
    rows, transitions, synthesis = blocks
    length, count, size = rows.shape
    width = len(out) // length
    total, ones = np.zeros(size), np.ones(count)
    out[:] = 0.0
    for p in range(length - 1, -1, -1):
        _accumulate_squares(rows[p], ones, total)
        block = out[p * width : (p + 1) * width]
        if synthesis.size:
            _accumulate_squares(synthesis, total, block)
        else:
            copy(total, size, block)
        if transitions.size:
            later, total = total, np.zeros(size)
            _accumulate_squares(transitions[p], later, total)
    for j in range(len(out)):
        out[j] = np.sqrt(out[j])
