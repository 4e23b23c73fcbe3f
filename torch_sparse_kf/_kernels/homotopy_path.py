"""The homotopy, one sample at a time. `solvers/_path.py` explains the method, and takes the same steps in torch."""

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
    SETTLED,
    SPARE_STEPS,
    STEPS_PER_RANK,
)
from torch_sparse_kf._kernels.homotopy_products import Blocks, aligned, column_norms, copy, correlate, dot, fill_column
from torch_sparse_kf._kernels.homotopy_support import (
    Support,
    add_solution,
    allocate,
    insert,
    project,
    remove,
    subtract_columns,
)

_FREE, _ACTIVE, _BARRED = 0, 1, 2
_REFINEMENTS = 3


class Path(NamedTuple):
    """One problem, with each column's correlation at the current point (`now`) and at the target (`ahead`)."""

    blocks: Blocks
    y: np.ndarray
    y_norm: float
    weights: np.ndarray
    norms: np.ndarray
    now: np.ndarray
    ahead: np.ndarray
    status: np.ndarray
    times: np.ndarray
    scratch: np.ndarray


@kernel
def _evaluate(path: Path, support: Support, count: int) -> float:
    """Compute the residual and correlations at the target, and return the size that their rounding follows."""
    subtract_columns(support, count, path.y, support.target)
    correlate(path.blocks, support.leftover, path.scratch, path.ahead)
    size = path.y_norm
    for i in range(count):
        size += path.norms[support.members[i]] * abs(support.target[i])
    return size


@kernel
def _settle(path: Path, support: Support, count: int) -> float:
    """`_evaluate`, after Newton steps on the target if it misses the support's equations."""
    size = _evaluate(path, support, count)
    for _ in range(_REFINEMENTS):
        settled = True
        for i in range(count):
            j = support.members[i]
            support.overlaps[i] = path.ahead[j] - path.weights[j] * support.sign[i]
            settled &= abs(support.overlaps[i]) <= SETTLED * size * path.norms[j]
        if settled:
            break
        add_solution(support, count, support.target)
        size = _evaluate(path, support, count)
    return size


@kernel
def _begin(path: Path, support: Support, z: np.ndarray, known_rows: int, attempt: int) -> int:
    """Factor the independent part of the support of `z`, and choose correlations under which it is optimal."""
    weights, now = path.weights, path.now
    path.status[:] = _FREE
    count = 0
    for j in range(len(z)):
        if z[j] != 0 and path.y_norm > 0 and count + 1 < len(support.members):
            distance = project(support, count, fill_column(path.blocks, j, path.scratch, support.columns[count]))
            if distance > 0:
                insert(support, count, distance, 0.0)
                support.members[count], support.sign[count] = j, np.sign(z[j]) * (weights[j] > 0)
                support.z[count] = support.target[count] = z[j]
                path.status[j] = _ACTIVE
                count += 1
    subtract_columns(support, count, path.y, support.z)
    support.leftover[known_rows:] = 0.0
    correlate(path.blocks, support.leftover, path.scratch, now)
    excess = 1.0
    for j in range(len(z)):
        if path.status[j] == _FREE and weights[j] > 0:
            excess = max(excess, abs(now[j]) / weights[j])
    for j in range(len(z)):
        spread = (j + 1) * attempt * GOLDEN
        now[j] *= (weights[j] > 0) * (1 - (spread - np.floor(spread)) / 2) / excess
    for i in range(count):
        now[support.members[i]] = weights[support.members[i]] * support.sign[i]
    return count


@kernel
def _first_to_enter(path: Path, noise: float) -> tuple[int, float]:
    """The column whose correlation first meets its bound, and the share of the way to the target at which it does."""
    weights, norms, now, ahead, status, times = path.weights, path.norms, path.now, path.ahead, path.status, path.times
    for j in range(len(times)):
        excess = abs(ahead[j]) - weights[j]
        slack = max(weights[j] - (now[j] if ahead[j] > 0 else -now[j]), 0.0)
        time = slack / (slack + excess)
        times[j] = time if (status[j] == _FREE) & (excess > noise * norms[j]) else np.inf
    first, earliest = -1, np.inf
    for j in range(len(times)):
        if times[j] < earliest:
            first, earliest = j, times[j]
    return first, earliest


@kernel
def _first_to_leave(path: Path, support: Support, count: int, noise: float) -> tuple[int, float]:
    first, earliest = -1, np.inf
    for i in range(count):
        overshoot = -support.sign[i] * support.target[i]
        if overshoot * path.norms[support.members[i]] > noise:
            room = max(support.sign[i] * support.z[i], 0.0)
            if room / (room + overshoot) < earliest:
                first, earliest = i, room / (room + overshoot)
    return first, earliest


@kernel
def _leave(path: Path, support: Support, count: int, slot: int) -> int:
    status = path.status
    status[support.members[slot]] = _FREE
    for j in range(len(status)):
        status[j] = _ACTIVE if status[j] == _ACTIVE else _FREE
    remove(support, count, slot)
    return count - 1


@kernel
def _enter(path: Path, support: Support, count: int, j: int) -> int:
    """Add column `j`. One that lies in the span replaces the first coefficient that trading for it drives to zero."""
    direction, amount = np.sign(path.ahead[j]), 0.0
    excess = path.ahead[j] - direction * path.weights[j]
    distance = project(support, count, fill_column(path.blocks, j, path.scratch, support.columns[count]))
    if distance == 0:
        slot, amount, excess = -1, np.inf, 0.0
        for i in range(count):
            rate = direction * support.sign[i] * support.fit[i]
            if rate * path.norms[support.members[i]] > PIVOT * path.norms[j]:
                room = max(support.sign[i] * support.z[i], 0.0)
                if room / rate < amount:
                    slot, amount = i, room / rate
        if slot >= 0:
            for i in range(count):
                support.z[i] -= amount * direction * support.fit[i]
            count = _leave(path, support, count, slot)
            distance = project(support, count, fill_column(path.blocks, j, path.scratch, support.columns[count]))
    if distance == 0:
        path.status[j] = _BARRED
        return count
    insert(support, count, distance, excess)
    support.members[count], support.sign[count] = j, direction * (path.weights[j] > 0)
    support.z[count] = amount * direction
    path.status[j] = _ACTIVE
    return count + 1


@kernel
def _follow(path: Path, support: Support, count: int, budget: int) -> tuple[int, int]:
    """Walk until the target is reached or the budget is spent; return the support's size and the steps taken."""
    now, ahead, z, target = path.now, path.ahead, support.z, support.target
    for step in range(budget):
        noise = NOISE * _settle(path, support, count)
        column, enters = _first_to_enter(path, noise)
        slot, leaves = _first_to_leave(path, support, count, noise)
        if column < 0 and slot < 0:
            for i in range(count):
                z[i] = target[i] if abs(target[i]) * path.norms[support.members[i]] > noise else 0.0
            return count, step + 1
        time = min(enters, leaves)
        for j in range(len(now)):
            now[j] += time * (ahead[j] - now[j])
        for i in range(count):
            z[i] += time * (target[i] - z[i])
        count = _leave(path, support, count, slot) if leaves <= enters else _enter(path, support, count, column)
    return count, budget


@kernel
def _finish(path: Path, support: Support, count: int, z: np.ndarray) -> bool:
    """Write the current point to `z`, and check the optimality conditions there, from the data alone."""
    z[:] = 0.0
    for i in range(count):
        z[support.members[i]] = support.target[i] = support.z[i]
    allowed = OPTIMAL * min(_evaluate(path, support, count), LARGEST_SIZE * path.y_norm)
    optimal = True
    for j in range(len(z)):
        correlation, weight = path.ahead[j], path.weights[j]
        violation = abs(correlation) - weight if z[j] == 0 else abs(correlation - weight * np.sign(z[j]))
        optimal &= violation <= allowed * path.norms[j]
    return optimal


@kernel
def solve(
    first: int,
    last: int,
    rows: np.ndarray,
    transitions: np.ndarray,
    synthesis: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    known_rows: int,
    z: np.ndarray,
    steps: np.ndarray,
    optimal: np.ndarray,
    residual: np.ndarray,
    correlation: np.ndarray,
    norms: np.ndarray,
) -> None:
    """Move `z[first:last]` from the start to the solution, and fill in the arguments that follow it."""
    count_rows, size = y.shape[1], z.shape[1]
    rank = min(count_rows, size)
    support = allocate(rank, count_rows)
    now, times, status = aligned(size), aligned(size), np.empty(size, np.uint8)
    scratch = aligned(2 * rows.shape[3]).reshape(2, rows.shape[3])
    for b in range(first, last):
        blocks = Blocks(rows[b % len(rows)], transitions[b % len(rows)], synthesis)
        column_norms(blocks, norms[b])
        y_norm = np.sqrt(dot(y[b], y[b], count_rows))
        path = Path(blocks, y[b], y_norm, weights[b], norms[b], now, correlation[b], status, times, scratch)
        steps[b] = 0
        for attempt in range(ATTEMPTS):
            count = _begin(path, support, z[b], count_rows if attempt else known_rows, attempt)
            count, taken = _follow(path, support, count, (STEPS_PER_RANK * rank + SPARE_STEPS) << attempt)
            steps[b] += taken
            optimal[b] = _finish(path, support, count, z[b])
            if optimal[b]:
                break
        copy(support.leftover, count_rows, residual[b])
