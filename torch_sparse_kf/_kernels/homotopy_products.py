"""Products with one sample's `Window`, for the homotopy kernel."""

from typing import NamedTuple

import numpy as np

from torch_sparse_kf._kernels.compiling import part


class Blocks(NamedTuple):
    """`rows` `(P, M, N)`, `transitions` `(P, N, N)` and `synthesis` `(N, K)`; an empty array is the identity.

    `scratch` is two signals in the same precision.
    """

    rows: np.ndarray
    transitions: np.ndarray
    synthesis: np.ndarray
    scratch: np.ndarray


@part
def dot(a: np.ndarray, b: np.ndarray, size: int) -> float:
    total = 0.0
    for i in range(size):
        total += a[i] * b[i]
    return total


@part
def copy(source: np.ndarray, size: int, out: np.ndarray) -> None:
    for i in range(size):
        out[i] = source[i]


@part
def clear(out: np.ndarray, size: int) -> None:
    for i in range(size):
        out[i] = 0


@part
def multiply(matrix: np.ndarray, count: int, start: int, stop: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = matrix[:count, start:stop] @ vector[start:stop]`."""
    span = range(np.uint64(start), np.uint64(stop))  # unsigned, or every index is tested for being negative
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


@part
def accumulate(matrix: np.ndarray, count: int, start: int, stop: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[start:stop] += vector[:count] @ matrix[:count, start:stop]`, in the matrix's precision."""
    span, real = range(np.uint64(start), np.uint64(stop)), matrix.dtype.type
    whole = count - count % 4
    for i in range(0, whole, 4):
        a, b, c, d = real(vector[i]), real(vector[i + 1]), real(vector[i + 2]), real(vector[i + 3])
        for j in span:
            out[j] += a * matrix[i, j] + b * matrix[i + 1, j] + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for i in range(whole, count):
        a = real(vector[i])
        for j in span:
            out[j] += a * matrix[i, j]


@part
def fill_column(blocks: Blocks, index: int, out: np.ndarray) -> int:
    """Write one column to `out`, and return the number of zeros that lead it."""
    rows, transitions, synthesis, scratch = blocks
    length, count, size = rows.shape
    frame, entry = divmod(index, synthesis.shape[1] if synthesis.size else size)
    clear(out, frame * count)
    if not (transitions.size or synthesis.size):
        for p in range(frame, length):
            for m in range(count):
                out[p * count + m] = rows[p, m, entry]
        return frame * count
    signal, moved = scratch[0], scratch[1]
    for n in range(size):
        signal[n] = synthesis[n, entry] if synthesis.size else 1.0 * (n == entry)
    for p in range(frame, length):
        if transitions.size and p > frame:
            multiply(transitions[p], size, 0, size, signal, moved)
            signal, moved = moved, signal
        multiply(rows[p], count, 0, size, signal, out[p * count :])
    return frame * count


@part
def correlate(blocks: Blocks, residual: np.ndarray, out: np.ndarray) -> None:
    """The adjoint, by one backward recursion."""
    rows, transitions, synthesis, scratch = blocks
    length, count, size = rows.shape
    width = len(out) // length
    total, moved = scratch[0], scratch[1]
    clear(total, size)
    for p in range(length - 1, -1, -1):
        accumulate(rows[p], count, 0, size, residual[p * count :], total)
        if synthesis.size:
            clear(moved, width)
            accumulate(synthesis, size, 0, width, total, moved)
        copy(moved if synthesis.size else total, width, out[p * width :])
        if transitions.size and p > 0:
            clear(moved, size)
            accumulate(transitions[p], size, 0, size, total, moved)
            total, moved = moved, total


@part
def explain(blocks: Blocks, signals: np.ndarray, y: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    """The `residual` of `signals` `(P, N)` and its correlations, for a window of plain sums. A block stays in cache."""
    rows, real = blocks.rows, blocks.rows.dtype.type
    length, count, size = rows.shape
    total, span, whole = blocks.scratch[0], range(np.uint64(size)), count - count % 4
    clear(total, size)
    for p in range(length - 1, -1, -1):
        matrix, x, measured, left = rows[p], signals[p], y[p * count :], residual[p * count :]
        for i in range(0, whole, 4):
            a = b = c = d = real(0)
            for j in span:
                a += matrix[i, j] * x[j]
                b += matrix[i + 1, j] * x[j]
                c += matrix[i + 2, j] * x[j]
                d += matrix[i + 3, j] * x[j]
            left[i], left[i + 1] = measured[i] - a, measured[i + 1] - b
            left[i + 2], left[i + 3] = measured[i + 2] - c, measured[i + 3] - d
        for i in range(whole, count):
            left[i] = measured[i] - dot(matrix[i], x, size)
        accumulate(matrix, count, 0, size, left, total)
        copy(total, size, out[p * size :])


@part
def _survey(matrix: np.ndarray, weights: np.ndarray, squares: np.ndarray, rounded: np.ndarray) -> None:
    """`squares += weights @ matrix^2`, and copy the matrix while it is at hand."""
    for i in range(matrix.shape[0]):
        weight = weights[i]
        for j in range(matrix.shape[1]):
            squares[j] += weight * matrix[i, j] * matrix[i, j]
            rounded[i, j] = matrix[i, j]


@part
def survey(blocks: Blocks, ones: np.ndarray, rounded: Blocks, norms: np.ndarray) -> None:
    """Fill the single-precision copy, and find each column's norm as if no terms cancelled, as its rounding does."""
    rows, transitions, synthesis, scratch = blocks
    length, _, size = rows.shape
    width = len(norms) // length
    total, moved = scratch[0], scratch[1]
    clear(total, size)
    clear(norms, len(norms))
    for p in range(length - 1, -1, -1):
        _survey(rows[p], ones, total, rounded.rows[p])
        if synthesis.size:
            _survey(synthesis, total, norms[p * width :], rounded.synthesis)
        else:
            copy(total, size, norms[p * width :])
        if transitions.size:
            clear(moved, size)
            _survey(transitions[p], total, moved, rounded.transitions[p])
            total, moved = moved, total
    for j in range(len(norms)):
        norms[j] = np.sqrt(norms[j])
