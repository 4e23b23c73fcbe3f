"""Proximal gradient iterations on real data, in place."""

import numpy as np

from torch_sparse_kf._kernels.compiling import part
from torch_sparse_kf._kernels.dispatch import kernel
from torch_sparse_kf._kernels.pointers import Pointer, at


@kernel
def descend(
    start: int,
    stop: int,
    z: np.ndarray,
    point: np.ndarray,
    clock: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    thresholds: np.ndarray,
    accelerate: bool,
) -> None:
    """One iteration from the gradient at `point`, which is overwritten. Arrays are `(B, K)` or `(B,)`."""
    size = z.shape[1]
    for b in range(start, stop):
        row = b * size
        clock[b] = _descend(
            at(z, row), at(point, row), clock[b], at(gradient, row), step[b], at(thresholds, row), size, accelerate
        )


@kernel
def layer(
    start: int,
    stop: int,
    z: np.ndarray,
    point: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    weights: np.ndarray,
    edges: np.ndarray,
    factors: np.ndarray,
    momentum: np.ndarray,
) -> None:
    """One iteration with a given `momentum` `(1,)`. The threshold has a factor for each run between two `edges`."""
    size, push = z.shape[1], momentum[0]
    for b in range(start, stop):
        length = step[b]
        for run in range(len(factors)):
            first, scale = b * size + edges[run], length * factors[run]
            old, ahead, slope, weight = at(z, first), at(point, first), at(gradient, first), at(weights, first)
            for j in range(edges[run + 1] - edges[run]):
                moved, limit = ahead[j] - length * slope[j], scale * weight[j]
                new = moved - max(min(moved, limit), -limit)
                old[j], ahead[j] = new, new + push * (new - old[j])


@kernel
def iterate_dense(
    start: int,
    stop: int,
    samples: np.ndarray,
    z: np.ndarray,
    point: np.ndarray,
    clock: np.ndarray,
    columns: np.ndarray,
    y: np.ndarray,
    kappa: np.ndarray,
    prediction: np.ndarray,
    step: np.ndarray,
    thresholds: np.ndarray,
    accelerate: bool,
    iterations: int,
) -> None:
    """Many iterations a sample, while its transposed matrix `columns` `(B or 1, K, M)` sits in cache."""
    _, size, rows = columns.shape
    scratch = np.empty(rows + size, z.dtype)
    residual, gradient = at(scratch, 0), at(scratch, rows)
    for task in range(start, stop):
        b = samples[task]
        matrix, current, measured = at(columns, b % len(columns) * size * rows), at(point, b * size), at(y, b * rows)
        for _ in range(iterations):
            for i in range(rows):
                residual[i] = -measured[i]
            for j in range(size):
                value, column = current[j], at(matrix, j * rows)
                if value != 0:
                    for i in range(rows):
                        residual[i] += value * column[i]
            for j in range(size):
                total, column = kappa[b] * (current[j] - prediction[b, j]), at(matrix, j * rows)
                for i in range(rows):
                    total += column[i] * residual[i]
                gradient[j] = total
            limits = at(thresholds, b * size)
            clock[b] = _descend(at(z, b * size), current, clock[b], gradient, step[b], limits, size, accelerate)
    scratch[0] = 0  # pointers do not keep their array alive; this use does


@part
def _descend(
    z: Pointer,
    point: Pointer,
    clock: float,
    gradient: Pointer,
    step: float,
    thresholds: Pointer,
    size: int,
    accelerate: bool,
) -> float:
    uphill = step - step
    for j in range(size):
        moved = point[j] - step * gradient[j]
        new = moved - max(min(moved, thresholds[j]), -thresholds[j])
        change = new - z[j]
        uphill += (point[j] - new) * change
        z[j], gradient[j] = new, change
    age = 1.0 if uphill > 0 or not accelerate else clock
    later = (1 + np.sqrt(1 + 4 * age * age)) / 2
    point[0] = (age - 1) / later  # rounds the momentum to the data's precision, which keeps the next loop in it
    momentum = point[0]
    for j in range(size):
        point[j] = z[j] + momentum * gradient[j]
    return later
