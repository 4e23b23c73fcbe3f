"""The active columns of one homotopy path and their factor; `solvers/_support.py` is the batched form."""

from typing import NamedTuple

import numpy as np

from torch_sparse_kf._kernels.dispatch import kernel
from torch_sparse_kf._kernels.homotopy_limits import DEPENDENT
from torch_sparse_kf._kernels.homotopy_products import accumulate, aligned, copy, dot, multiply

# Below this share of a column's energy, a difference of squares is too coarse for its distance from the span.
_CANCELLED = 1e-3


class Support(NamedTuple):
    """The first `count` slots are in use, and the next holds a candidate. `factor.T @ factor` inverts their Gram matrix.

    `z` is the current point and `target` is where the path would end if the support stayed as it is.
    """

    members: np.ndarray
    sign: np.ndarray
    z: np.ndarray
    target: np.ndarray
    columns: np.ndarray
    factor: np.ndarray
    fit: np.ndarray
    overlaps: np.ndarray
    rotated: np.ndarray
    leftover: np.ndarray


@kernel
def _matrix(rows: int, columns: int) -> np.ndarray:
    stride = (columns + 7) // 8 * 8
    return aligned(rows * stride).reshape(rows, stride)


@kernel
def allocate(rank: int, rows: int) -> Support:
    slots = rank + 1
    members, sign, z, target = np.empty(slots, np.int64), aligned(slots), aligned(slots), aligned(slots)
    columns, factor = _matrix(slots, rows), _matrix(slots, slots)
    return Support(
        members, sign, z, target, columns, factor, aligned(slots), aligned(slots), aligned(slots), aligned(rows)
    )


@kernel
def add_solution(support: Support, count: int, out: np.ndarray) -> None:
    """`out += inverse(Gram) @ overlaps`."""
    multiply(support.factor, count, 0, count, support.overlaps, support.rotated)
    accumulate(support.factor, count, count, 1.0, support.rotated, out)


@kernel
def subtract_columns(support: Support, count: int, vector: np.ndarray, amounts: np.ndarray) -> None:
    """`leftover = vector - amounts @ columns`."""
    rows = len(support.leftover)
    copy(vector, rows, support.leftover)
    accumulate(support.columns, count, rows, -1.0, amounts, support.leftover)


@kernel
def project(support: Support, count: int, zeros: int) -> float:
    """Fit the candidate by the active columns, and return its distance from their span: zero if it lies in it."""
    column, rows = support.columns[count], len(support.leftover)
    energy = dot(column, column, rows)
    support.fit[:count] = 0.0
    multiply(support.columns, count, zeros, rows, column, support.overlaps)
    add_solution(support, count, support.fit)
    outside = energy - dot(support.rotated, support.rotated, count)
    if outside < _CANCELLED * energy:
        subtract_columns(support, count, column, support.fit)
        multiply(support.columns, count, 0, rows, support.leftover, support.overlaps)
        add_solution(support, count, support.fit)
        subtract_columns(support, count, column, support.fit)
        outside = dot(support.leftover, support.leftover, rows)
    return np.sqrt(outside) if outside > DEPENDENT * energy and count + 1 < len(support.members) else 0.0


@kernel
def insert(support: Support, count: int, distance: float, excess: float) -> None:
    """Make the projected candidate active. `excess` is how far its correlation at the target is from its bound."""
    factor, fit, target = support.factor, support.fit, support.target
    amount = excess / distance**2
    for i in range(count):
        factor[i, count] = 0.0
    for i in range(count):
        factor[count, i] = -fit[i] / distance
        target[i] -= amount * fit[i]
    factor[count, count] = 1 / distance
    target[count] = amount


@kernel
def remove(support: Support, count: int, slot: int) -> None:
    """Reflect the factor's rows so that only the last involves `slot`, drop that row, and close the gap."""
    factor, normal, mixed, target = support.factor, support.rotated, support.fit, support.target
    last = count - 1
    for i in range(count):
        normal[i] = factor[i, slot]
    energy = dot(normal, normal, count)
    mixed[:count] = 0.0
    accumulate(factor, count, count, 1.0, normal, mixed)
    amount, shift = target[slot] / energy, np.copysign(np.sqrt(energy), normal[last])
    scale = 1 / (energy + shift * normal[last])
    for j in range(count):
        target[j] -= amount * mixed[j]
        mixed[j] = scale * (mixed[j] + shift * factor[last, j])
    for i in range(last):
        part = normal[i]
        for j in range(count):
            factor[i, j] -= part * mixed[j]
    for i in range(last):
        factor[i, slot] = factor[i, last]
    support.members[slot], support.sign[slot] = support.members[last], support.sign[last]
    support.z[slot], target[slot] = support.z[last], target[last]
    copy(support.columns[last], len(support.leftover), support.columns[slot])
