"""The homotopy, one sample at a time. `solvers/homotopy_path/active_set.py` explains it, and is its torch form.

A path that cycles on ties, or ends at a point that fails the conditions, starts again from where it is, with a fresh
factor and with its correlations spread apart.

A step's cost is reading the matrix from the cache. So events are looked for in a single-precision copy for as long as
it shows any clearly. That can only reorder events that all but tie: the last steps are always in double.
"""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels import homotopy_limits as limits
from torch_sparse_kf._kernels import homotopy_support as linalg
from torch_sparse_kf._kernels.dispatch import as_array, kernel, part, run_split
from torch_sparse_kf._kernels.homotopy_support import Blocks, Support
from torch_sparse_kf._kernels.pointers import clear, copy, dot

_FREE, _ACTIVE, _BARRED = 0, 1, 2
_REFINEMENTS = 2
# A pass admits so many columns at most, whose excess is within this factor of the largest. Others would soon leave.
_LEAP_COLUMNS, _LEAP_SPAN = 8, 2.0
_SINGLE_NOISE = 1e-5  # times |a_j| |residual|
_FRAMES_NOISE = 1e-7  # times the size of the terms, where the residual is in single precision too
_NEVER = 2.0  # a time past the target
_LINE = 64  # bytes
_LARGEST_KEPT = 2**21  # entries of the dense problem
Shape = tuple[int, ...]
Workspace = tuple[Blocks, Support, tuple[np.ndarray, ...]]


class Path(NamedTuple):
    """One problem, with each column's correlation at the current point (`now`) and at the target (`ahead`)."""

    blocks: Blocks
    rounded: Blocks
    y: np.ndarray
    y_norm: float
    weights: np.ndarray
    nonnegative: bool
    norms: np.ndarray
    residual: np.ndarray
    now: np.ndarray
    ahead: np.ndarray
    status: np.ndarray
    times: np.ndarray
    signals: np.ndarray


@part
def _dual_size(nonnegative: bool, correlation: float) -> float:
    """A column enters when this passes its weight."""
    return correlation if nonnegative else abs(correlation)


@part
def _size(path: Path, support: Support, count: int) -> float:
    size = path.y_norm
    for i in range(count):
        size += path.norms[support.members[i]] * abs(support.target[i])
    return size


@part
def _refine(path: Path, support: Support, count: int) -> None:
    """Newton steps on the support's equations, which mend what the rank-one updates have lost to rounding."""
    for _ in range(_REFINEMENTS):
        linalg.subtract_columns(support, count, path.y, support.target, support.leftover)
        linalg.overlap(support, count, support.leftover, 0)
        for i in range(count):
            support.overlaps[i] -= path.weights[support.members[i]] * support.sign[i]
        linalg.add_solution(support, count, support.target)


@part
def _factor(path: Path, support: Support, z: np.ndarray) -> int:
    """Take the independent part of the support of `z`, and return its size."""
    weights, status = path.weights, path.status
    count = 0
    for j in range(len(z)):  # the oldest frames come first, whose coefficients seldom leave
        status[j] = _FREE
        if z[j] != 0 and path.y_norm > 0 and count + 1 < len(support.members):
            distance = linalg.project(support, count, path.blocks, j)
            if distance > 0:
                linalg.insert(support, count, distance, np.sign(z[j]) * (path.nonnegative or weights[j] > 0), z[j])
                status[j] = _ACTIVE
                count += 1
    copy(support.target, support.z, count)
    _refine(path, support, count)
    return count


@part
def _begin(path: Path, support: Support, count: int, known_rows: int, attempt: int) -> None:
    """Choose correlations under which the current point is optimal."""
    weights, now, status = path.weights, path.now, path.status
    linalg.subtract_columns(support, count, path.y, support.z, support.leftover)
    clear(support.leftover[known_rows:], len(path.y) - known_rows)
    linalg.correlate(path.blocks, support.leftover, now)
    excess = 1.0
    for j in range(len(now)):
        if _dual_size(path.nonnegative, now[j]) > excess * weights[j] and status[j] == _FREE and weights[j] > 0:
            excess = abs(now[j]) / weights[j]
    for j in range(len(now)):
        spread = (j + 1) * attempt * limits.GOLDEN
        allowed = now[j] if weights[j] > 0 else -abs(now[j]) * path.nonnegative
        now[j] = allowed * ((1 - (spread - np.floor(spread)) / 2) / excess)
    for i in range(count):
        now[support.members[i]] = weights[support.members[i]] * support.sign[i]


@part
def _earliest(times: np.ndarray, count: int) -> tuple[int, float]:
    """The first least time. Non-negative doubles order as their bits do, and integer minima vectorise."""
    bits, least, first = times.view(np.int64), np.iinfo(np.int64).max, count
    for j in range(count):
        least = min(least, bits[j])
    for j in range(count):
        first = min(first, j if bits[j] == least else count)
    return first, times[first] if count else _NEVER


@part
def _first_to_enter(path: Path, noise: float) -> tuple[int, float]:
    """The column whose correlation first meets its bound, and the share of the way to the target at which it does."""
    weights, norms, now, ahead, status, times = path.weights, path.norms, path.now, path.ahead, path.status, path.times
    for j in range(len(times)):
        excess = _dual_size(path.nonnegative, ahead[j]) - weights[j]
        slack = weights[j] - np.copysign(1.0, ahead[j]) * now[j]
        time = abs(slack / (slack + excess)) if slack > 0 else 0.0
        times[j] = time if (status[j] == _FREE) & (excess > noise * norms[j]) else _NEVER
    return _earliest(times, len(times))


@part
def _first_to_leave(path: Path, support: Support, count: int, noise: float) -> tuple[int, float]:
    first, earliest = 0, _NEVER
    for i in range(count):
        overshoot = -support.sign[i] * support.target[i]
        if overshoot * path.norms[support.members[i]] > noise:
            room = max(support.sign[i] * support.z[i], 0.0)
            if room / (room + overshoot) < earliest:
                first, earliest = i, room / (room + overshoot)
    return first, earliest


@part
def _leave(path: Path, support: Support, count: int, slot: int) -> int:
    """Remove a column. The span shrinks, so those that were barred may try again."""
    status = path.status
    status[support.members[slot]] = _FREE
    for j in range(len(status)):
        status[j] = _ACTIVE if status[j] == _ACTIVE else _FREE
    linalg.remove(support, count, slot)
    return count - 1


@part
def _first_to_trade(path: Path, support: Support, count: int, j: int, sign: float) -> tuple[int, float]:
    """The coefficient that first reaches zero as dependent column `j` takes over from its fit, and how far that is."""
    slot, amount = -1, np.inf
    for i in range(count):
        rate = sign * support.sign[i] * support.fit[i]
        if rate * path.norms[support.members[i]] > limits.PIVOT * path.norms[j]:
            room = max(support.sign[i] * support.z[i], 0.0)
            if room / rate < amount:
                slot, amount = i, room / rate
    return slot, amount


@part
def _enter(path: Path, support: Support, count: int, j: int) -> int:
    """Add column `j`, in exchange for another if it lies in the span."""
    sign, value, z, target, fit = np.sign(path.ahead[j]), 0.0, support.z, support.target, support.fit
    distance = linalg.project(support, count, path.blocks, j)
    slot, amount = _first_to_trade(path, support, count, j, sign) if distance == 0 else (-1, 0.0)
    if slot >= 0:
        value = amount * sign
        for i in range(count):
            z[i] -= value * fit[i]
        count = _leave(path, support, count, slot)
        linalg.subtract_columns(support, count, path.y, target, path.residual)
        distance = linalg.project(support, count, path.blocks, j)
    if distance == 0:
        path.status[j] = _BARRED
        return count
    _admit(path, support, count, distance, sign, value, dot(support.columns[count], path.residual, len(path.y)))
    return count + 1


@part
def _admit(
    path: Path, support: Support, count: int, distance: float, sign: float, value: float, correlation: float
) -> None:
    """Make the projected candidate active, given its `correlation` at the target, and move the target."""
    j, target, fit = support.members[count], support.target, support.fit
    linalg.insert(support, count, distance, sign * (path.nonnegative or path.weights[j] > 0), value)
    change = (correlation - sign * path.weights[j]) / distance**2
    for i in range(count):
        target[i] -= change * fit[i]
    target[count], path.status[j] = change, _ACTIVE


@part
def _look_ahead(path: Path, support: Support, count: int, single: bool) -> float:
    """Find the residual and the correlations at the target, and return their rounding error."""
    residual, signals, size = path.residual, path.signals, _size(path, support, count)
    if single and len(signals):  # the frames cost less than the support's columns, which are as long as the window
        entries = signals.shape[1]
        for p in range(len(signals)):
            clear(signals[p], entries)
        for i in range(count):
            signals[support.members[i] // entries, support.members[i] % entries] = support.target[i]
        for p in range(1, len(signals)):
            frame, before = signals[p], signals[p - 1]
            for n in range(entries):
                frame[n] += before[n]
        linalg.residual_of(path.rounded, signals, path.y, residual, path.ahead)
        return _FRAMES_NOISE * size + _SINGLE_NOISE * np.sqrt(dot(residual, residual, len(residual)))
    linalg.subtract_columns(support, count, path.y, support.target, residual)
    if single:
        linalg.correlate(path.rounded, residual, path.ahead)
        return limits.NOISE * size + _SINGLE_NOISE * np.sqrt(dot(residual, residual, len(residual)))
    linalg.correlate(path.blocks, residual, path.ahead)
    return limits.NOISE * size


@part
def _follow(path: Path, support: Support, count: int, budget: int, single: bool) -> tuple[int, int]:
    """Walk until the target is reached or the budget is spent; return the support's size and the steps taken."""
    now, ahead, z, target = path.now, path.ahead, support.z, support.target
    steps = 0
    while steps < budget:
        if not single:
            _refine(path, support, count)
        noise = _look_ahead(path, support, count, single)
        column, enters = _first_to_enter(path, noise)
        slot, leaves = _first_to_leave(path, support, count, noise)
        time = min(enters, leaves)
        if time <= 1:
            for j in range(len(now)):
                now[j] += time * (ahead[j] - now[j])
            for i in range(count):
                z[i] += time * (target[i] - z[i])
            count = _leave(path, support, count, slot) if leaves <= enters else _enter(path, support, count, column)
            steps += 1
        elif single:
            single = False
        else:
            for i in range(count):
                z[i] = target[i] if abs(target[i]) * path.norms[support.members[i]] > noise else 0.0
            return count, steps + 1
    return count, steps


@part
def _arrive(path: Path, support: Support, count: int) -> int:
    """Move to the target, heeding no correlation, and drop the coefficients that reach zero on the way."""
    z, target = support.z, support.target
    while True:
        slot, time = _first_to_leave(path, support, count, 0.0)
        if time > 1:
            copy(z, target, count)
            return count
        for i in range(count):
            z[i] += time * (target[i] - z[i])
        count = _leave(path, support, count, slot)


@part
def _leap(path: Path, support: Support, count: int) -> tuple[int, int]:
    """An active-set descent, which admits several columns for each pass over the matrix, and ends near the solution.

    It returns the support's size and the number of its changes.
    """
    weights, norms, ahead, status, priority = path.weights, path.norms, path.ahead, path.status, path.times
    first, admitted, rows, width = count, 0, len(path.y), len(priority) // len(path.blocks.rows)
    count = _arrive(path, support, count)
    for _ in range(len(support.members)):
        noise, before = _look_ahead(path, support, count, True), admitted
        for j in range(len(priority)):
            excess = _dual_size(path.nonnegative, ahead[j]) - weights[j]
            priority[j] = norms[j] / excess if (status[j] == _FREE) & (excess > noise * norms[j]) else np.inf
        limit = _LEAP_SPAN * _earliest(priority, len(priority))[1]
        for _ in range(_LEAP_COLUMNS):
            j, least = _earliest(priority, len(priority))
            if not least < limit:
                break
            for twin in range(j % width, len(priority), width):  # the same entry of another frame is nearly parallel
                priority[twin] = np.inf
            distance, column = linalg.project(support, count, path.blocks, j), support.columns[count]
            correlation = dot(column, path.y, rows) - dot(support.overlaps, support.target, count)
            is_independent = distance**2 > 2 * linalg.CANCELLED * dot(column, column, rows)
            if is_independent and _dual_size(path.nonnegative, correlation) > weights[j]:
                _admit(path, support, count, distance, np.sign(correlation), 0.0, correlation)
                count, admitted = _arrive(path, support, count + 1), admitted + 1
        if admitted == before:
            break
    return count, 2 * admitted + first - count


@part
def _finish(path: Path, support: Support, count: int, z: np.ndarray) -> bool:
    """Write the current point to `z`, and check the optimality conditions there, from the data alone."""
    clear(z, len(z))
    for i in range(count):
        z[support.members[i]] = support.target[i] = support.z[i]
    linalg.subtract_columns(support, count, path.y, support.z, path.residual)
    linalg.correlate(path.blocks, path.residual, path.ahead)
    allowed, optimal = limits.OPTIMAL * min(_size(path, support, count), limits.LARGEST_SIZE * path.y_norm), True
    for j in range(len(z)):
        correlation, weight = path.ahead[j], path.weights[j]
        bound = _dual_size(path.nonnegative, correlation) - weight
        violation = bound if z[j] == 0 else abs(correlation - np.copysign(weight, z[j]))
        optimal &= violation <= allowed * path.norms[j] and not (path.nonnegative and z[j] < 0)
    return optimal


@kernel
def solve_samples(
    first: int, last: int, given: tuple, end: tuple, rounded: Blocks, support: Support, work: tuple
) -> None:
    """The compiled part of `solve`, which is handed its memory."""
    rows, transitions, synthesis, y, weights, known_rows, nonnegative, leap = given
    z, steps, optimal, residual, correlation, norms = end
    scratch, ones, now, status, times, signals = work
    for b in range(first, last):
        blocks = Blocks(rows[b % len(rows)], transitions[b % len(rows)], synthesis, scratch)
        if b == first or len(rows) > 1:
            linalg.copy_with_norms(blocks, ones, rounded, norms[b])
        else:
            copy(norms[b], norms[first], len(now))
        y_norm = np.sqrt(dot(y[b], y[b], len(ones)))
        work_on = residual[b], now, correlation[b], status, times, signals
        path = Path(blocks, rounded, y[b], y_norm, weights[b], nonnegative, norms[b], *work_on)
        steps[b] = 0
        for attempt in range(limits.ATTEMPTS):
            count = _factor(path, support, z[b])
            if leap and attempt == 0:
                count, steps[b] = _leap(path, support, count)
            _begin(path, support, count, len(ones) if attempt or leap else known_rows, attempt)
            budget = (limits.STEPS_PER_RANK * (len(support.members) - 1) + limits.SPARE_STEPS) << attempt
            count, taken = _follow(path, support, count, budget, attempt == 0)
            steps[b] += taken
            optimal[b] = _finish(path, support, count, z[b])
            if optimal[b]:
                break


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
    return tuple(torch.from_numpy(field).to(y.device) for field in end)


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
