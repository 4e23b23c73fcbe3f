"""Products of matrices so small that a call to BLAS would cost more than they do. Rows are contiguous."""

from torch_sparse_kf._kernels.compiling import inlined
from torch_sparse_kf._kernels.pointers import Pointer, at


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
