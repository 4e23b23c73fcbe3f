"""The Kalman update of many small covariances, each held in cache from start to end.

The algorithm and its names are those of `filters.gaussian.condition`.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from torch_sparse_kf._kernels.dispatch import kernel

TILE = 8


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

        rows = [builder.add(i, i.type(offset)) for offset in range(height)]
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
    """A tile that straddled cache lines would take twice as long to load."""
    flat = np.zeros(rows * columns + TILE)
    skip = (TILE - np.intp(flat.ctypes.data) // 8 % TILE) % TILE
    return flat[skip : skip + rows * columns].reshape(rows, columns)


@kernel
def _add_variance(joint: np.ndarray, corner: int, size: int, variance: np.ndarray) -> None:
    rows, columns = variance.shape
    for i in range(size):
        if rows == 1:
            joint[corner + i, corner + i] += variance[0, min(i, columns - 1)]
        else:
            target, source = joint[corner + i, corner:], variance[i]
            for j in range(size):
                target[j] += source[j]


@kernel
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


@kernel
def condition(
    start: int,
    stop: int,
    roots: np.ndarray,
    process: np.ndarray,
    matrices: np.ndarray,
    noise: np.ndarray,
    slack: float,
    floor: float,
    gains: np.ndarray,
    new_roots: np.ndarray,
) -> None:
    """Fill `gains` and `new_roots` for samples `start` to `stop`. An input with a batch of one is shared."""
    depth, (M, N) = roots.shape[1], matrices.shape[1:]
    split = -(-M // TILE) * TILE
    size = split + -(-N // TILE) * TILE
    # Measurements take the indices before `split` and the state those after it, in all three.
    joint, root, transposed = _aligned_zeros(size, size), _aligned_zeros(depth, size), _aligned_zeros(size, split)
    reach, alive = np.zeros(size), np.zeros(size)
    for sample in range(start, stop):
        factor, matrix = roots[min(sample, len(roots) - 1)], matrices[min(sample, len(matrices) - 1)]
        for k in range(depth):
            target, source = root[k, split:], factor[k]
            for n in range(N):
                target[n] = source[n]
        for n in range(N):
            target = transposed[split + n]
            for m in range(M):
                target[m] = matrix[m, n]

        joint.reshape(-1)[:] = 0
        _add_variance(joint, 0, M, noise[min(sample, len(noise) - 1)])
        _add_variance(joint, split, N, process[min(sample, len(process) - 1)])
        for i in range(split, size, TILE):
            for j in range(i, size, TILE):
                _block_product(joint, root, root, i, j, 0, depth, 1.0, 1.0)
        for i in range(size):
            reach[i] = joint[i, i]
        for i in range(split, size):
            target, source, variance = joint[i, split:], joint[split:, i], reach[i]
            for n in range((i - split) // TILE * TILE):
                target[n] = source[n]
            column = transposed[i]
            for m in range(split):
                reach[m] += column[m] * column[m] * variance
        for i in range(0, split, TILE):
            for j in range(split, size, TILE):
                _block_product(joint, transposed, joint, i, j, split, size, 1.0, 1.0)
            for j in range(i, split, TILE):
                _block_product(joint, joint.T, transposed, i, j, split, size, 1.0, 1.0)
        for i in range(size):
            alive[i] = reach[i] > floor
            joint[i, i] += slack * reach[i] if alive[i] else 1.0

        _cholesky(joint)
        for m in range(M - 1, -1, -1):
            scale = 1 / joint[m, m]
            for j in range(split, size, TILE):
                _row_product(joint, joint.T, joint, m, j, m + 1, M, -1.0, scale)
            out, source = gains[sample, m], joint[m, split:]
            for n in range(N):
                out[n] = source[n]
        for i in range(N):
            out, source, keep = new_roots[sample, i], joint[split + i, split:], alive[split + i]
            for n in range(N):
                out[n] = source[n] * keep if n >= i else 0.0
