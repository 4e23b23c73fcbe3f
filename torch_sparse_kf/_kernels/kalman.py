"""The Kalman update of many small covariances, each held in cache from start to end.

The algorithm and its names are those of `filters.kalman.gaussian.condition`.
"""

from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, inlined, kernel, part, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.pointers import Pointer, aligned_empty, at, clear, dot

TILE = 8
SMALL = 10  # measurements and unknowns together, up to which a scan takes plain loops, not tiles
LARGEST = 384  # measurements and unknowns together; beyond this the work leaves the cache


def condition(
    root: Tensor, process: Tensor, matrix: Tensor, noise: Tensor, transition: Tensor | None, slack: float, floor: float
) -> tuple[Tensor, Tensor, Tensor] | None:
    """The gain, the new root and the innovation's root; `None` where the kernel does not apply."""
    _, M, N = matrix.shape
    if M + N > LARGEST or wants_gradient(root, process, matrix, noise, transition) or not use_kernels(root):
        return None
    roots, moves = as_array(root), np.empty((0, N, N)) if transition is None else as_array(transition)
    others = (array.astype(roots.dtype, copy=False) for array in (moves, *map(as_array, (process, matrix, noise))))
    batch = max(map(len, inputs := (roots, *others)))
    results = [np.empty((batch, *shape), inputs[0].dtype) for shape in ((M, N), (N, N), (M, M))]
    run_split(_condition, batch, (M + N) ** 3, inputs, slack, floor, tuple(results))
    gain, new_root, innovation_root = map(torch.from_numpy, results)
    return gain, new_root, innovation_root


def _tile_product(height: int) -> Any:
    """Build `out[i:i+height, j:j+TILE] = scale * (that + sign * left[a:b, i:i+height].T @ right[a:b, j:j+TILE])`.

    LLVM will not keep a tile in vector registers across a loop written in Python, so this one is written in its IR.
    All arrays are float64, and the rows of `out` and `right` are contiguous.
    """
    vector = ir.VectorType(ir.DoubleType(), TILE)
    fused = ("contract",)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        i, j, first, last, sign, scale = arguments[3:]

        def address(argument: int, row: Any, column: Any) -> Any:
            kind = signature.args[argument]
            array = context.make_array(kind)(context, builder, arguments[argument])
            return cgutils.get_item_pointer(context, builder, kind, array, [row, column])

        def lanes(argument: int, row: Any) -> Any:
            return builder.bitcast(address(argument, row, j), vector.as_pointer())

        def spread(value: Any) -> Any:
            one = builder.insert_element(vector(None), value, ir.IntType(32)(0))
            return builder.shuffle_vector(one, one, ir.VectorType(ir.IntType(32), TILE)(None))

        # Sixteen narrow registers cannot hold a whole tile's sums, so there it is done in two halves.
        together = height if "+avx512f" in context.codegen().magic_tuple()[2] else min(height, TILE // 2)
        for top in range(0, height, together):
            rows = [builder.add(i, i.type(top + offset)) for offset in range(together)]
            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in rows]
            with cgutils.for_range(builder, last, start=first) as loop:
                right = builder.load(lanes(2, loop.index), align=8)
                for row, total in zip(rows, sums, strict=True):
                    term = builder.fmul(spread(builder.load(address(1, loop.index, row))), right, flags=fused)
                    builder.store(builder.fadd(builder.load(total), term, flags=fused), total)
            for row, total in zip(rows, sums, strict=True):
                change = builder.fmul(spread(sign), builder.load(total), flags=fused)
                value = builder.fadd(builder.load(lanes(0, row), align=8), change, flags=fused)
                builder.store(builder.fmul(spread(scale), value), lanes(0, row), align=8)

    def product(
        typing: Any, out: Any, left: Any, right: Any, i: Any, j: Any, a: Any, b: Any, sign: Any, scale: Any
    ) -> Any:
        return numba.void(out, left, right, *[numba.intp] * 4, numba.float64, numba.float64), generate

    return intrinsic(product)


_block_product, _row_product = _tile_product(TILE), _tile_product(1)


@kernel
def _aligned_zeros(rows: int, columns: int) -> np.ndarray:
    flat = aligned_empty(rows * columns, np.float64)
    flat[:] = 0
    return flat.reshape(rows, columns)


@part
def _padded(size: int) -> int:
    return -(-size // TILE) * TILE


@part
def _copy(target: Pointer, target_width: int, source: Pointer, source_width: int, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            target[i * target_width + j] = source[i * source_width + j]


@inlined
def _copy_transposed(target: Pointer, target_width: int, source: Pointer, source_width: int, size: int) -> None:
    for i in range(size):
        for j in range(size):
            target[i * target_width + j] = source[j * source_width + i]


@part
def _is_zero(source: Pointer, width: int, rows: int, columns: int) -> bool:
    total = 0.0
    for i in range(rows):
        for j in range(columns):
            total += abs(source[i * width + j])
    return total == 0


@part
def _transpose(target: np.ndarray, source: np.ndarray, i: int, j: int) -> None:
    """Fill the tile at `(i, j)` from the one at `(j, i)`."""
    width, source_width = target.shape[1], source.shape[1]
    _copy_transposed(at(target, i * width + j), width, at(source, j * source_width + i), source_width, TILE)


@inlined
def _add_variance(corner: Pointer, width: int, size: int, entries: Pointer, shape: tuple[int, int]) -> None:
    rows, columns = shape
    for i in range(size):
        if rows == 1:
            corner[i * width + i] += entries[min(i, columns - 1)]
        else:
            for j in range(size):
                corner[i * width + j] += entries[i * size + j]


@inlined
def _of_sample(matrices: np.ndarray, sample: int) -> Pointer:
    return at(matrices, min(sample, len(matrices) - 1) * matrices.shape[1] * matrices.shape[2])


@part
def _move(moved: np.ndarray, root: np.ndarray, transition: np.ndarray, split: int) -> None:
    """`moved = root @ transition` from index `split` on, skipping the zeros of a triangular root."""
    size, flipped = root.shape[1], root.T
    for i in range(0, len(root), TILE):
        for row in range(i, i + TILE):
            clear(at(moved, row * size + split), size - split)
        zeros = min(i, size - split)
        first = split + zeros if _is_zero(at(root, i * size + split), size, TILE, zeros) else split
        for j in range(split, size, TILE):
            _block_product(moved, flipped, transition, i, j, first, size, 1.0, 1.0)


@part
def _cholesky(joint: np.ndarray) -> None:
    """Overwrite the upper triangle with `U`, where `U.T @ U = joint`; the lower one is left undefined."""
    size = len(joint)
    for top in range(0, size, TILE):
        for j in range(top, size, TILE):
            _block_product(joint, joint, joint, top, j, 0, top, -1.0, 1.0)
        for i in range(top, top + TILE):
            pivot = joint[i, i]
            for k in range(top, i):
                pivot -= joint[k, i] * joint[k, i]
            scale = 1 / np.sqrt(pivot)
            for j in range(top, size, TILE):
                _row_product(joint, joint, joint, i, j, top, i, -1.0, scale)


@inlined
def _copy_root(target: Pointer, corner: Pointer, width: int, size: int, alive: Pointer) -> None:
    """Take out an upper triangle, with zeros in the rows that are not alive."""
    for i in range(size):
        first, row, source = i if alive[i] else size, at(target, i * size), at(corner, i * width)
        for j in range(size):
            value = source[j]
            row[j] = value if j >= first else 0.0


@kernel
def work_space(M: int, N: int, depth: int) -> tuple:
    """Measurements take the first indices and the state those after them, in all of these."""
    split, size = _padded(M), _padded(M) + _padded(N)
    squares = _aligned_zeros(size, size), _aligned_zeros(size, size)
    roots = _aligned_zeros(_padded(depth), size), _aligned_zeros(_padded(depth), size)
    return (*squares, *roots, _aligned_zeros(split, size), _aligned_zeros(size, split), np.zeros(size), np.zeros(size))


@kernel
def _condition(start: int, stop: int, inputs: tuple, slack: float, floor: float, results: tuple) -> None:
    roots, matrices = inputs[0], inputs[3]
    space = work_space(matrices.shape[1], matrices.shape[2], roots.shape[1])
    condition_samples(start, stop, space, False, inputs, slack, floor, results)


@kernel
def condition_samples(
    start: int, stop: int, space: tuple, has_transition: bool, inputs: tuple, slack: float, floor: float, results: tuple
) -> None:
    """Fill the `results` for samples `start` to `stop`.

    An input with a batch of one is shared. A batch of no `transitions` is the identity. The `space` may hold the
    shared transition already, from the call before.
    """
    roots, transitions, process, matrices, noise = inputs
    gains, new_roots, innovation_roots = results
    depth, (M, N) = roots.shape[1], matrices.shape[1:]
    split, size = _padded(M), _padded(M) + _padded(N)
    joint, transition, old_root, moved_root, matrix, transposed, reach, alive = space
    root = moved_root if len(transitions) else old_root
    entries, state_block, flipped = at(joint, 0), at(joint, split * size + split), joint.T
    for sample in range(start, stop):
        _copy(at(old_root, split), size, _of_sample(roots, sample), N, depth, N)
        if len(transitions):
            if (sample == start and not has_transition) or len(transitions) > 1:
                source = _of_sample(transitions, sample)
                _copy_transposed(at(transition, split * size + split), size, source, N, N)
            _move(root, old_root, transition, split)
        _copy(at(matrix, split), size, _of_sample(matrices, sample), N, M, N)
        clear(entries, size * size)
        _add_variance(entries, size, M, _of_sample(noise, sample), noise.shape[1:])
        _add_variance(state_block, size, N, _of_sample(process, sample), process.shape[1:])
        for i in range(split, size, TILE):
            for j in range(0, split, TILE):
                _transpose(transposed, matrix, i, j)
            for j in range(i, size, TILE):
                _block_product(joint, root, root, i, j, 0, depth, 1.0, 1.0)
                _transpose(joint, joint, j, i)
        for i in range(size):
            reach[i] = joint[i, i]
        for m in range(M):
            row, variances, total = at(matrix, m * size + split), at(reach, split), 0.0
            for n in range(N):
                total += row[n] * row[n] * variances[n]
            reach[m] += total
        for i in range(0, split, TILE):
            for j in range(split, size, TILE):
                _block_product(joint, transposed, joint, i, j, split, size, 1.0, 1.0)
            for j in range(i, split, TILE):
                _block_product(joint, flipped, transposed, i, j, split, size, 1.0, 1.0)
        for i in range(size):
            alive[i] = abs(reach[i]) > floor
            joint[i, i] += slack * reach[i] if alive[i] else 1.0

        _cholesky(joint)
        for top in range(split - TILE, -1, -TILE):
            for j in range(split, size, TILE):
                _block_product(joint, flipped, joint, top, j, top + TILE, split, -1.0, 1.0)
            for m in range(top + TILE - 1, top - 1, -1):
                scale = 1 / joint[m, m]
                for j in range(split, size, TILE):
                    _row_product(joint, flipped, joint, m, j, m + 1, top + TILE, -1.0, scale)
        _copy(at(gains, sample * M * N), N, at(joint, split), size, M, N)
        _copy_root(at(new_roots, sample * N * N), state_block, size, N, at(alive, split))
        _copy_root(at(innovation_roots, sample * M * M), entries, size, M, at(alive, 0))


@part
def condition_small(
    M: int, N: int, inputs: tuple, slack: float, floor: float, outputs: tuple, scratch: Pointer
) -> None:
    """One sample of `condition_samples`, in plain loops. For the smallest states they are unrolled."""
    if N == 2:
        _condition_small(M, 2, inputs, slack, floor, outputs, scratch)
    elif N == 3:
        _condition_small(M, 3, inputs, slack, floor, outputs, scratch)
    elif N == 4:
        _condition_small(M, 4, inputs, slack, floor, outputs, scratch)
    else:
        _condition_small(M, N, inputs, slack, floor, outputs, scratch)


@inlined
def _condition_small(
    M: int, N: int, inputs: tuple, slack: float, floor: float, outputs: tuple, scratch: Pointer
) -> None:
    root, F, moves, Q, Q_shape, A, R, R_shape = inputs
    gain, new_root, innovation_root = outputs
    size = M + N
    joint, moved, alive = scratch, at(scratch, size * size), at(scratch, 2 * SMALL**2)
    P, lift = at(joint, M * size + M), at(alive, size)
    for n in range(N):
        for k in range(N):
            moved[n * N + k] = dot(at(root, k * N), at(F, n * N), N) if moves else root[k * N + n]
        for j in range(n + 1):
            P[n * size + j] = P[j * size + n] = dot(at(moved, n * N), at(moved, j * N), N)
    _add_variance(P, size, N, Q, Q_shape)
    clear(joint, M * size)
    _add_variance(joint, size, M, R, R_shape)
    for i in range(size):
        reach = joint[i * size + i]
        if i < M:
            for n in range(N):
                joint[i * size + M + n] = dot(at(A, i * N), at(P, n * size), N)
                reach += A[i * N + n] * A[i * N + n] * P[n * size + n]
            for j in range(i, M):
                joint[i * size + j] += dot(at(joint, i * size + M), at(A, j * N), N)
        alive[i] = abs(reach) > floor
        lift[i] = slack * reach if alive[i] else 1.0
    for i in range(size):
        row = at(joint, i * size)
        row[i] += lift[i]
        for k in range(i):
            above = at(joint, k * size)
            for j in range(i, size):
                row[j] -= above[i] * above[j]
        scale = 1 / np.sqrt(row[i])
        for j in range(i, size):
            row[j] *= scale
    for m in range(M - 1, -1, -1):
        for n in range(M, size):
            rest = joint[m * size + n]
            for k in range(m + 1, M):
                rest -= joint[m * size + k] * joint[k * size + n]
            gain[m * N + n - M] = joint[m * size + n] = rest / joint[m * size + m]
    _copy_root(new_root, P, size, N, at(alive, M))
    _copy_root(innovation_root, joint, size, M, alive)
