"""The linear algebra of one homotopy path: products with its `Window`, and the factor of its active columns."""

from typing import NamedTuple

import numpy as np

from torch_sparse_kf._kernels.dispatch import inlined, part
from torch_sparse_kf._kernels.homotopy_limits import DEPENDENT
from torch_sparse_kf._kernels.pointers import clear, copy, dot

# Below this share of a column's energy, a difference of squares is too coarse for its distance from the span.
CANCELLED = 1e-3
Four = tuple[int, int, int, int]


class Blocks(NamedTuple):
    """`rows` `(P, M, N)`, `transitions` `(P, N, N)` and `synthesis` `(N, K)`; an empty array is the identity.

    `scratch` is two signals in the same precision.
    """

    rows: np.ndarray
    transitions: np.ndarray
    synthesis: np.ndarray
    scratch: np.ndarray


@inlined
def _four(first: int, count: int) -> Four:
    """Rows are taken four at a time, which reads a vector once for all of them. The last row fills the last four."""
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@inlined
def _multiply_four(matrix: np.ndarray, rows: Four, start: int, stop: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[rows] = matrix[rows, start:stop] @ vector[start:stop]`, in the matrix's precision."""
    p, q, r, s = rows
    a = b = c = d = matrix.dtype.type(0)
    for j in range(np.uint64(start), np.uint64(stop)):  # unsigned, or every index is tested for being negative
        a += matrix[p, j] * vector[j]
        b += matrix[q, j] * vector[j]
        c += matrix[r, j] * vector[j]
        d += matrix[s, j] * vector[j]
    out[p], out[q], out[r], out[s] = a, b, c, d


@inlined
def _add_four(
    matrix: np.ndarray, rows: Four, start: int, stop: int, amounts: np.ndarray, sign: int, out: np.ndarray
) -> None:
    """`out[start:stop] += sign * amounts[rows] @ matrix[rows, start:stop]`, where a repeated row counts once."""
    (p, q, r, s), real = rows, matrix.dtype.type
    a, b = real(sign * amounts[p]), real(sign * amounts[q] if q > p else 0)
    c, d = real(sign * amounts[r] if r > q else 0), real(sign * amounts[s] if s > r else 0)
    for j in range(np.uint64(start), np.uint64(stop)):
        out[j] += a * matrix[p, j] + b * matrix[q, j] + c * matrix[r, j] + d * matrix[s, j]


@part
def multiply(matrix: np.ndarray, count: int, width: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[:count] = matrix[:count, :width] @ vector[:width]`."""
    for i in range(0, count, 4):
        _multiply_four(matrix, _four(i, count), 0, width, vector, out)


@part
def accumulate(matrix: np.ndarray, count: int, width: int, vector: np.ndarray, out: np.ndarray) -> None:
    """`out[:width] += vector[:count] @ matrix[:count, :width]`."""
    for i in range(0, count, 4):
        _add_four(matrix, _four(i, count), 0, width, vector, 1, out)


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
            multiply(transitions[p], size, size, signal, moved)
            signal, moved = moved, signal
        multiply(rows[p], count, size, signal, out[p * count :])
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
        accumulate(rows[p], count, size, residual[p * count :], total)
        if synthesis.size:
            clear(moved, width)
            accumulate(synthesis, size, width, total, moved)
        copy(out[p * width :], moved if synthesis.size else total, width)
        if transitions.size and p > 0:
            clear(moved, size)
            accumulate(transitions[p], size, size, total, moved)
            total, moved = moved, total


@part
def residual_of(blocks: Blocks, signals: np.ndarray, y: np.ndarray, residual: np.ndarray, out: np.ndarray) -> None:
    """The `residual` of `signals` `(P, N)` and its correlations, for a window of plain sums. A block stays in cache."""
    (length, count, size), total = blocks.rows.shape, blocks.scratch[0]
    clear(total, size)
    for p in range(length - 1, -1, -1):
        matrix, measured, left = blocks.rows[p], y[p * count :], residual[p * count :]
        multiply(matrix, count, size, signals[p], left)
        for i in range(count):
            left[i] = measured[i] - left[i]
        accumulate(matrix, count, size, left, total)
        copy(out[p * size :], total, size)


@part
def _copy_with_squares(matrix: np.ndarray, weights: np.ndarray, squares: np.ndarray, rounded: np.ndarray) -> None:
    """`squares += weights @ matrix^2`, and copy the matrix while it is at hand."""
    for i in range(matrix.shape[0]):
        weight = weights[i]
        for j in range(matrix.shape[1]):
            squares[j] += weight * matrix[i, j] * matrix[i, j]
            rounded[i, j] = matrix[i, j]


@part
def copy_with_norms(blocks: Blocks, ones: np.ndarray, rounded: Blocks, norms: np.ndarray) -> None:
    """Fill the single-precision copy, and find each column's norm as if no terms cancelled, as its rounding does."""
    rows, transitions, synthesis, scratch = blocks
    length, _, size = rows.shape
    width = len(norms) // length
    total, moved = scratch[0], scratch[1]
    clear(total, size)
    clear(norms, len(norms))
    for p in range(length - 1, -1, -1):
        _copy_with_squares(rows[p], ones, total, rounded.rows[p])
        if synthesis.size:
            _copy_with_squares(synthesis, total, norms[p * width :], rounded.synthesis)
        else:
            copy(norms[p * width :], total, size)
        if transitions.size:
            clear(moved, size)
            _copy_with_squares(transitions[p], total, moved, rounded.transitions[p])
            total, moved = moved, total
    for j in range(len(norms)):
        norms[j] = np.sqrt(norms[j])


class Support(NamedTuple):
    """The first `count` slots are in use and the next holds a candidate. `factor.T @ factor` inverts their Gram matrix.

    `z` is the current point, and `target` is where the path would end if the support stayed as it is. `zeros` counts
    those that lead each column, and a row of the factor is zero from its `reach` on. The last four are scratch.
    """

    members: np.ndarray
    zeros: np.ndarray
    reach: np.ndarray
    columns: np.ndarray
    factor: np.ndarray
    sign: np.ndarray
    z: np.ndarray
    target: np.ndarray
    fit: np.ndarray
    overlaps: np.ndarray
    rotated: np.ndarray
    leftover: np.ndarray


@part
def add_solution(support: Support, count: int, out: np.ndarray) -> None:
    """`out += inverse(Gram) @ overlaps`."""
    factor, reach = support.factor, support.reach
    for i in range(0, count, 4):  # the rows are used twice, while they are in the first cache
        p, q, r, s = rows = _four(i, count)
        stop = min(count, max(reach[p], reach[q], reach[r], reach[s]))
        _multiply_four(factor, rows, 0, stop, support.overlaps, support.rotated)
        _add_four(factor, rows, 0, stop, support.rotated, 1, out)


@part
def subtract_columns(support: Support, count: int, vector: np.ndarray, amounts: np.ndarray, out: np.ndarray) -> None:
    """`out = vector - amounts @ columns`, reading none of the leading zeros."""
    zeros = support.zeros
    copy(out, vector, len(out))
    for i in range(0, count, 4):
        p, q, r, s = rows = _four(i, count)
        _add_four(support.columns, rows, min(zeros[p], zeros[q], zeros[r], zeros[s]), len(out), amounts, -1, out)


@part
def overlap(support: Support, count: int, vector: np.ndarray, skipped: int) -> None:
    """`overlaps = columns @ vector`, for a vector whose first `skipped` entries are zero."""
    zeros = support.zeros
    for i in range(0, count, 4):
        p, q, r, s = rows = _four(i, count)
        start = max(skipped, min(zeros[p], zeros[q], zeros[r], zeros[s]))
        _multiply_four(support.columns, rows, start, len(support.leftover), vector, support.overlaps)


@part
def project(support: Support, count: int, blocks: Blocks, index: int) -> float:
    """Fit column `index` by the active ones, and return its distance from their span: zero if it lies in it."""
    column, rows = support.columns[count], len(support.leftover)
    support.members[count], support.zeros[count] = index, fill_column(blocks, index, column)
    energy = dot(column, column, rows)
    clear(support.fit, count)
    overlap(support, count, column, support.zeros[count])
    add_solution(support, count, support.fit)
    outside = energy - dot(support.rotated, support.rotated, count)
    if outside < CANCELLED * energy:
        subtract_columns(support, count, column, support.fit, support.leftover)
        overlap(support, count, support.leftover, 0)
        add_solution(support, count, support.fit)
        subtract_columns(support, count, column, support.fit, support.leftover)
        outside = dot(support.leftover, support.leftover, rows)
    return np.sqrt(outside) if outside > DEPENDENT * energy and count + 1 < len(support.members) else 0.0


@part
def insert(support: Support, count: int, distance: float, sign: float, z: float) -> None:
    """Make the projected candidate active. The caller sets the target."""
    factor, fit = support.factor, support.fit
    for i in range(count):
        factor[i, count] = 0.0
    for i in range(count):
        factor[count, i] = -fit[i] / distance
    factor[count, count], support.reach[count] = 1 / distance, count + 1
    support.sign[count], support.z[count] = sign, z


@part
def remove(support: Support, count: int, slot: int) -> None:
    """Reflect the factor's rows so that only the last involves `slot`, drop that row, and close the gap."""
    factor, normal, mixed, target = support.factor, support.rotated, support.fit, support.target
    last = count - 1
    for i in range(count):
        normal[i] = factor[i, slot]
    energy = dot(normal, normal, count)
    clear(mixed, count)
    accumulate(factor, count, count, normal, mixed)
    amount, shift = target[slot] / energy, np.copysign(np.sqrt(energy), normal[last])
    scale = 1 / (energy + shift * normal[last])
    for j in range(count):
        target[j] -= amount * mixed[j]
        mixed[j] = scale * (mixed[j] + shift * factor[last, j])
    for i in range(last):
        part = normal[i]
        if part != 0:  # the rows from before `slot` was filled do not involve it
            support.reach[i] = count
            for j in range(count):
                factor[i, j] -= part * mixed[j]
    for i in range(last):
        factor[i, slot] = factor[i, last]
    support.members[slot], support.zeros[slot] = support.members[last], support.zeros[last]
    support.sign[slot], support.z[slot], target[slot] = support.sign[last], support.z[last], target[last]
    copy(support.columns[slot], support.columns[last], len(support.leftover))
