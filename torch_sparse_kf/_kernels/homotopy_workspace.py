"""The homotopy kernel's memory, and its entry point."""

import functools
import math
import threading

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, run_split
from torch_sparse_kf._kernels.homotopy_path import solve_samples
from torch_sparse_kf._kernels.homotopy_products import Blocks
from torch_sparse_kf._kernels.homotopy_support import Support

_LINE = 64  # bytes
_LARGEST_KEPT = 2**21  # entries of the dense problem

Shape = tuple[int, ...]
Workspace = tuple[Blocks, Support, tuple[np.ndarray, ...]]


def follow_paths(
    rows: Tensor,
    transitions: Tensor | None,
    synthesis: Tensor | None,
    y: Tensor,
    weights: Tensor,
    start: Tensor,
    known_rows: int,
    nonnegative: bool,
    leap: bool,
) -> tuple[Tensor, ...]:
    """As the torch form's `follow_paths`, for a window with these blocks. It returns the fields of `End`."""
    z, blocks = as_array(start).copy(), as_array(rows)
    moves = np.empty((len(blocks), 0, 0, 0)) if transitions is None else as_array(transitions)
    basis = np.empty((0, 0)) if synthesis is None else as_array(synthesis)
    given = blocks, moves, basis, as_array(y), as_array(weights), known_rows, nonnegative, leap
    end = z, np.empty(len(z), np.int64), np.empty(len(z), bool), np.empty(y.shape), np.empty_like(z), np.empty_like(z)
    run_split(solve, len(z), blocks[0].size * min(z.shape[1], y.shape[1]), given, end)
    return tuple(map(torch.from_numpy, end))


def solve(first: int, last: int, given: tuple, end: tuple) -> None:
    """Solve samples `first` to `last`.

    `given` is `(rows, transitions, synthesis, y, weights, known_rows, nonnegative, leap)`, the first three as in
    `Blocks` but with a batch axis on two. `end` has the fields of `End`, to be overwritten; its `z` holds the start.
    """
    rows, transitions, synthesis, y, weights, *_ = given
    height, width = y.shape[1], weights.shape[1]
    shapes = rows.shape[1:], transitions.shape[1:], synthesis.shape, height, width
    small = height * width + math.prod(transitions.shape[1:]) + synthesis.size <= _LARGEST_KEPT
    solve_samples(first, last, given, end, *(_kept(threading.get_ident(), *shapes) if small else _allocate(*shapes)))


@functools.lru_cache(maxsize=8)
def _kept(thread: int, rows: Shape, transitions: Shape, synthesis: Shape, height: int, width: int) -> Workspace:
    """Each thread reuses its memory, since faulting in fresh pages would be a good part of a small solve."""
    return _allocate(rows, transitions, synthesis, height, width)


def _allocate(rows: Shape, transitions: Shape, synthesis: Shape, height: int, width: int) -> Workspace:
    slots, signals = min(height, width) + 1, (2, max(rows[2], synthesis[1]))
    rounded = Blocks(*(_aligned(shape, np.float32) for shape in (rows, transitions, synthesis, signals)))
    # Lengths are rounded up so that every row starts on a cache line too.
    columns, factor = (_aligned((slots, length + -length % 8)) for length in (height, slots))
    indices = np.empty((3, slots), np.int64)
    support = Support._make([*indices, columns, factor, *_aligned((6, slots + -slots % 8)), _aligned((height,))])
    work = _aligned(signals), np.ones(height), _aligned((width,)), np.empty(width, np.uint8), _aligned((width,))
    is_sum = rows[0] > 1 and not math.prod(transitions) + math.prod(synthesis)
    return rounded, support, (*work, _aligned((rows[0] * is_sum, rows[2]), np.float32))


def _aligned(shape: Shape, dtype: type = np.float64) -> np.ndarray:
    """An uninitialised array that starts on a cache line."""
    spare = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE, np.uint8)
    return np.ndarray(shape, dtype, spare, -spare.ctypes.data % _LINE)
