"""The homotopy, one sample at a time. `solvers/_path.py` explains the method, and takes the same steps in torch.

A step's cost is reading the matrix from the cache. So events are looked for in a single-precision copy for as long as
it shows any clearly. That can only reorder events that all but tie: targets, and the last steps, are always in double.
"""

from typing import NamedTuple

import numpy as np

from torch_sparse_kf._kernels.dispatch import kernel
from torch_sparse_kf._kernels.homotopy_limits import (
    ATTEMPTS,
    GOLDEN,
    LARGEST_SIZE,
    NOISE,
    OPTIMAL,
    PIVOT,
    SPARE_STEPS,
    STEPS_PER_RANK,
)
from torch_sparse_kf._kernels.homotopy_products import Blocks, clear, copy, correlate, dot, inner, survey
from torch_sparse_kf._kernels.homotopy_support import (
    Support,
    add_solution,
    insert,
    overlap,
    project,
    remove,
    subtract_columns,
)

_FREE, _ACTIVE, _BARRED = 0, 1, 2
_REFINEMENTS = 2
_SINGLE_NOISE = 1e-5  # times |a_j| |residual|
_NEVER = 2.0  # a time past the target


class Path(NamedTuple):
    """One problem, with each column's correlation at the current point (`now`) and at the target (`ahead`)."""

    blocks: Blocks
    rounded: Blocks
    y: np.ndarray
    y_norm: float
    weights: np.ndarray
    norms: np.ndarray
    residual: np.ndarray
    now: np.ndarray
    ahead: np.ndarray
    status: np.ndarray
    times: np.ndarray


@inner
def _size(path: Path, support: Support, count: int) -> float:
    size = path.y_norm
    for i in range(count):
        size += path.norms[support.members[i]] * abs(support.target[i])
    return size


@inner
def _refine(path: Path, support: Support, count: int) -> None:
    """Newton steps on the support's equations, which mend what the rank-one updates have lost to rounding."""
    for _ in range(_REFINEMENTS):
        subtract_columns(support, count, path.y, support.target, support.leftover)
        overlap(support, count, support.leftover, 0)
        for i in range(count):
            support.overlaps[i] -= path.weights[support.members[i]] * support.sign[i]
        add_solution(support, count, support.target)


@inner
def _begin(path: Path, support: Support, z: np.ndarray, known_rows: int, attempt: int) -> int:
    """Factor the independent part of the support of `z`, and choose correlations under which it is optimal."""
    weights, now, status = path.weights, path.now, path.status
    count = 0
    for j in range(len(z)):
        status[j] = _FREE
        if z[j] != 0 and path.y_norm > 0 and count + 1 < len(support.members):
            distance = project(support, count, path.blocks, j)
            if distance > 0:
                insert(support, count, distance, np.sign(z[j]) * (weights[j] > 0), z[j])
                status[j] = _ACTIVE
                count += 1
    subtract_columns(support, count, path.y, support.z, support.leftover)
    clear(support.leftover[known_rows:], len(path.y) - known_rows)
    correlate(path.blocks, support.leftover, now)
    excess = 1.0
    for j in range(len(z)):
        if abs(now[j]) > excess * weights[j] and status[j] == _FREE and weights[j] > 0:
            excess = abs(now[j]) / weights[j]
    for j in range(len(z)):
        spread = (j + 1) * attempt * GOLDEN
        now[j] *= (weights[j] > 0) * (1 - (spread - np.floor(spread)) / 2) / excess
    for i in range(count):
        now[support.members[i]] = weights[support.members[i]] * support.sign[i]
    copy(support.z, count, support.target)
    _refine(path, support, count)
    return count


@inner
def _earliest(times: np.ndarray, count: int) -> tuple[int, float]:
    """The first least time. Non-negative doubles order as their bits do, and integer minima vectorise."""
    bits, least, first = times.view(np.int64), np.iinfo(np.int64).max, count
    for j in range(count):
        least = min(least, bits[j])
    for j in range(count):
        first = min(first, j if bits[j] == least else count)
    return first, times[first] if count else _NEVER


@inner
def _first_to_enter(path: Path, noise: float) -> tuple[int, float]:
    """The column whose correlation first meets its bound, and the share of the way to the target at which it does."""
    weights, norms, now, ahead, status, times = path.weights, path.norms, path.now, path.ahead, path.status, path.times
    for j in range(len(times)):
        excess = abs(ahead[j]) - weights[j]
        slack = weights[j] - np.copysign(1.0, ahead[j]) * now[j]
        time = abs(slack / (slack + excess)) if slack > 0 else 0.0
        times[j] = time if (status[j] == _FREE) & (excess > noise * norms[j]) else _NEVER
    return _earliest(times, len(times))


@inner
def _first_to_leave(path: Path, support: Support, count: int, noise: float) -> tuple[int, float]:
    first, earliest = 0, _NEVER
    for i in range(count):
        overshoot = -support.sign[i] * support.target[i]
        if overshoot * path.norms[support.members[i]] > noise:
            room = max(support.sign[i] * support.z[i], 0.0)
            if room / (room + overshoot) < earliest:
                first, earliest = i, room / (room + overshoot)
    return first, earliest


@inner
def _leave(path: Path, support: Support, count: int, slot: int) -> int:
    """Remove a column. The span shrinks, so those that were barred may try again."""
    status = path.status
    status[support.members[slot]] = _FREE
    for j in range(len(status)):
        status[j] = _ACTIVE if status[j] == _ACTIVE else _FREE
    remove(support, count, slot)
    return count - 1


@inner
def _first_to_trade(path: Path, support: Support, count: int, j: int, sign: float) -> tuple[int, float]:
    """The coefficient that first reaches zero as dependent column `j` takes over from its fit, and how far that is."""
    slot, amount = -1, np.inf
    for i in range(count):
        rate = sign * support.sign[i] * support.fit[i]
        if rate * path.norms[support.members[i]] > PIVOT * path.norms[j]:
            room = max(support.sign[i] * support.z[i], 0.0)
            if room / rate < amount:
                slot, amount = i, room / rate
    return slot, amount


@inner
def _enter(path: Path, support: Support, count: int, j: int) -> int:
    """Add column `j`, in exchange for another if it lies in the span."""
    sign, value, z, target, fit = np.sign(path.ahead[j]), 0.0, support.z, support.target, support.fit
    distance = project(support, count, path.blocks, j)
    slot, amount = _first_to_trade(path, support, count, j, sign) if distance == 0 else (-1, 0.0)
    if slot >= 0:
        value = amount * sign
        for i in range(count):
            z[i] -= value * fit[i]
        count = _leave(path, support, count, slot)
        subtract_columns(support, count, path.y, target, path.residual)
        distance = project(support, count, path.blocks, j)
    if distance == 0:
        path.status[j] = _BARRED
        return count
    insert(support, count, distance, sign * (path.weights[j] > 0), value)
    change = (dot(support.columns[count], path.residual, len(path.y)) - sign * path.weights[j]) / distance**2
    for i in range(count):
        target[i] -= change * fit[i]
    target[count], path.status[j] = change, _ACTIVE
    return count + 1


@inner
def _follow(path: Path, support: Support, count: int, budget: int, single: bool) -> tuple[int, int]:
    """Walk until the target is reached or the budget is spent; return the support's size and the steps taken."""
    now, ahead, residual, z, target = path.now, path.ahead, path.residual, support.z, support.target
    steps = 0
    while steps < budget:
        if not single:
            _refine(path, support, count)
        subtract_columns(support, count, path.y, target, residual)
        noise = NOISE * _size(path, support, count)
        if single:
            correlate(path.rounded, residual, ahead)
            noise += _SINGLE_NOISE * np.sqrt(dot(residual, residual, len(residual)))
        else:
            correlate(path.blocks, residual, ahead)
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


@inner
def _finish(path: Path, support: Support, count: int, z: np.ndarray) -> bool:
    """Write the current point to `z`, and check the optimality conditions there, from the data alone."""
    clear(z, len(z))
    for i in range(count):
        z[support.members[i]] = support.target[i] = support.z[i]
    subtract_columns(support, count, path.y, support.z, path.residual)
    correlate(path.blocks, path.residual, path.ahead)
    allowed, optimal = OPTIMAL * min(_size(path, support, count), LARGEST_SIZE * path.y_norm), True
    for j in range(len(z)):
        correlation, weight = path.ahead[j], path.weights[j]
        violation = abs(correlation) - weight if z[j] == 0 else abs(correlation - np.copysign(weight, z[j]))
        optimal &= violation <= allowed * path.norms[j]
    return optimal


@kernel
def solve_samples(
    first: int, last: int, given: tuple, end: tuple, rounded: Blocks, support: Support, work: tuple
) -> None:
    """`homotopy_workspace.solve`, with its memory."""
    rows, transitions, synthesis, y, weights, known_rows = given
    z, steps, optimal, residual, correlation, norms = end
    scratch, ones, now, status, times = work
    for b in range(first, last):
        blocks = Blocks(rows[b % len(rows)], transitions[b % len(rows)], synthesis, scratch)
        if b == first or len(rows) > 1:
            survey(blocks, ones, rounded, norms[b])
        else:
            copy(norms[first], len(now), norms[b])
        y_norm = np.sqrt(dot(y[b], y[b], len(ones)))
        path = Path(
            blocks, rounded, y[b], y_norm, weights[b], norms[b], residual[b], now, correlation[b], status, times
        )
        steps[b] = 0
        for attempt in range(ATTEMPTS):
            count = _begin(path, support, z[b], len(ones) if attempt else known_rows, attempt)
            budget = (STEPS_PER_RANK * (len(support.members) - 1) + SPARE_STEPS) << attempt
            count, taken = _follow(path, support, count, budget, attempt == 0)
            steps[b] += taken
            optimal[b] = _finish(path, support, count, z[b])
            if optimal[b]:
                break
