"""Raw pointers for inner loops, and products of matrices so small that a call to BLAS would cost more than they do.

Unlike slices, pointers carry no reference count or negative-index test. The rows of a matrix are contiguous.
"""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic

from torch_sparse_kf._kernels.dispatch import inlined, kernel

Pointer = Any
_LINE = 64  # bytes


def _offset(typing_context: Any, source: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        is_array = isinstance(source, types.Array)
        base = context.make_array(source)(context, builder, arguments[0]).data if is_array else arguments[0]
        return builder.gep(base, [arguments[1]])

    return types.CPointer(source.dtype)(source, types.intp), generate


at: Any = intrinsic(_offset)
"""`at(source, offset)` points `offset` elements into a contiguous array, or past another pointer."""


@kernel
def aligned_empty(size: int, dtype: type) -> np.ndarray:
    """It starts on a cache line. A vector that straddled two would take twice as long to load."""
    flat: np.ndarray = np.empty(size + _LINE, dtype)
    skip = -np.intp(flat.ctypes.data) % _LINE // flat.itemsize
    return flat[skip : skip + size]


@inlined
def clear(target: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = 0


@inlined
def copy(target: Pointer, source: Pointer, count: int) -> None:
    for i in range(count):
        target[i] = source[i]


@inlined
def dot(a: Pointer, b: Pointer, count: int) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inlined
def add_multiple(target: Pointer, factor: float, source: Pointer, count: int) -> None:
    if factor != 0:  # transitions are mostly zeros
        for i in range(count):
            target[i] += factor * source[i]


@inlined
def add_product(target: Pointer, left: Pointer, right: Pointer, rows: int, depth: int, columns: int) -> None:
    """`target += left @ right`."""
    for i in range(rows):
        for k in range(depth):
            add_multiple(at(target, i * columns), left[i * depth + k], at(right, k * columns), columns)


@inlined
def add_transposed_product(target: Pointer, left: Pointer, right: Pointer, rows: int, depth: int, columns: int) -> None:
    """`target += left.T @ right`."""
    for k in range(depth):
        for i in range(rows):
            add_multiple(at(target, i * columns), left[k * rows + i], at(right, k * columns), columns)


@inlined
def add_congruent(target: Pointer, outer: Pointer, middle: Pointer, size: int, scratch: Pointer) -> None:
    """`target += outer.T @ middle @ outer` for a symmetric `middle`, with `outer` on the left of both products."""
    clear(scratch, size * size)
    add_transposed_product(scratch, outer, middle, size, size, size)
    for i in range(size):
        for j in range(i):
            scratch[i * size + j], scratch[j * size + i] = scratch[j * size + i], scratch[i * size + j]
    add_transposed_product(target, outer, scratch, size, size, size)


@inlined
def entry_of(sequences: Pointer, sample: int, frame: int) -> Pointer:
    """Of an array whose first two axes are the batch and time, either of which may have one entry for all."""
    batch, frames = sequences.shape[:2]
    index = (sample if batch > 1 else 0) * frames + (frame if frames > 1 else 0)
    size = 1
    for length in sequences.shape[2:]:
        size *= length
    return at(sequences, index * size)
