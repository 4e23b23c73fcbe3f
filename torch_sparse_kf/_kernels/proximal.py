"""Proximal gradient iterations for the real lasso: ISTA and FISTA (`dense`, `fused`), and unrolled `layers`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import ArrayMap, as_array, kernel, part, run_split
from torch_sparse_kf._kernels.pointers import Pointer, at

Iterate = tuple[Tensor, Tensor, Tensor]
"""`z`, `point` and FISTA's `t`."""
Advance = Callable[[Iterate, int, Tensor | None], Iterate]
"""Takes so many iterations from an iterate. Samples that are not active may or may not move."""

_WORK_PER_COEFFICIENT = 12


def dense(
    matrix: Tensor,
    y: Tensor,
    kappa: Tensor | None,
    prediction: Tensor | None,
    step: Tensor,
    thresholds: Tensor,
    accelerate: bool,
) -> Advance:
    """For a small `matrix` `(B or 1, M, K)`: whole runs are compiled, and finished samples cost nothing."""
    if kappa is None or prediction is None:
        kappa, prediction = torch.zeros_like(step), thresholds  # any finite prediction will do
    parts = matrix.mT, y, kappa.expand_as(step)[:, 0], prediction.flatten(1).expand_as(thresholds), step[:, 0]
    given = [as_array(part) for part in (*parts, thresholds)]

    def advance(iterate: Iterate, iterations: int, active: Tensor | None) -> Iterate:
        arrays = _copied(iterate)
        samples = np.arange(len(y)) if active is None else np.flatnonzero(active.numpy())
        work = 2 * iterations * given[0][0].size
        run_split(_iterate_dense, len(samples), work, samples, *arrays, *given, accelerate, iterations)
        return _as_iterate(*arrays)

    return advance


def fused(gradient: ArrayMap, step: Tensor, thresholds: Tensor, accelerate: bool) -> Advance:
    """For any operator: all that follows the `gradient` is one compiled pass."""
    settings, (batch, size) = (as_array(step[:, 0]), as_array(thresholds), accelerate), thresholds.shape

    def advance(iterate: Iterate, iterations: int, active: Tensor | None) -> Iterate:
        z, point, t = _copied(iterate)
        for _ in range(iterations):
            run_split(_iterate, batch, _WORK_PER_COEFFICIENT * size, z, point, t, gradient(point), *settings)
        return _as_iterate(z, point, t)

    return advance


def layers(
    gradient: ArrayMap, start: Tensor, weights: Tensor, steps: Tensor, edges: Tensor, factors: Tensor, momenta: Tensor
) -> Tensor:
    """`steps` is `(L, B, 1)` and `momenta` `(L,)`. `factors` `(L, R)` belong to the runs between the `edges`."""
    z, point, given, bounds = as_array(start).copy(), as_array(start).copy(), as_array(weights), as_array(edges)
    for step, factor, momentum in zip(*map(as_array, (steps[..., 0], factors, momenta[:, None])), strict=True):
        arrays = z, point, gradient(point), step, given, bounds, factor, momentum
        run_split(_layer, len(z), _WORK_PER_COEFFICIENT * z.shape[1], *arrays)
    return torch.from_numpy(z)


def dense_layers(
    matrix: Tensor,
    y: Tensor,
    kappa: Tensor | None,
    prediction: Tensor | None,
    start: Tensor,
    weights: Tensor,
    step: Tensor,
    schedule: Tensor,
) -> Tensor:
    """All layers in one call, for a small `matrix` `(B or 1, M, K)`. `schedule` `(L, 3)` has their s, momenta and t."""
    z = as_array(start).copy()
    pull = (np.zeros((1, 1), z.dtype), z) if kappa is None or prediction is None else map(as_array, (kappa, prediction))
    by_sample = np.atleast_2d(*pull, as_array(weights))  # one row may serve all
    arrays = z, *by_sample, *map(as_array, (matrix, y, step, schedule))
    run_split(_layers_dense, len(z), 2 * len(schedule) * y.shape[1] * z.shape[1], *arrays)
    return torch.from_numpy(z)


def through_torch(gradient: Callable[[Tensor], Tensor]) -> ArrayMap:
    return lambda z: as_array(gradient(torch.from_numpy(z)))


def quadratic_gradient(
    A: tuple[ArrayMap, ArrayMap],
    W: tuple[ArrayMap, ArrayMap],
    y: Tensor,
    kappa: Tensor | None,
    prediction: Tensor | None,
) -> ArrayMap:
    """`W^T (A^T (A W z - y) + kappa (W z - prediction))`, from the kernels of each map and of its adjoint."""
    (measure, spread), (synthesise, analyse), measured = A, W, as_array(y)
    if kappa is None or prediction is None:
        return lambda z: analyse(spread(measure(synthesise(z)) - measured))
    weight, predicted = as_array(kappa), as_array(prediction.flatten(1))

    def gradient(z: np.ndarray) -> np.ndarray:
        x = synthesise(z)
        total = spread(measure(x) - measured)
        x -= predicted
        x *= weight
        total += x
        return analyse(total)

    return gradient


def _copied(iterate: Iterate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    z, point, t = (part.numpy(force=True) for part in iterate)
    return z.copy(), point.copy(), t[:, 0].astype(z.dtype)


def _as_iterate(z: np.ndarray, point: np.ndarray, t: np.ndarray) -> Iterate:
    return torch.from_numpy(z), torch.from_numpy(point), torch.from_numpy(t[:, None])


@kernel
def _iterate(
    start: int,
    stop: int,
    z: np.ndarray,
    point: np.ndarray,
    t: np.ndarray,
    gradient: np.ndarray,
    step: np.ndarray,
    thresholds: np.ndarray,
    accelerate: bool,
) -> None:
    """One iteration from the gradient at `point`, which is overwritten. Arrays are `(B, K)` or `(B,)`."""
    size = z.shape[1]
    for b in range(start, stop):
        row = b * size
        t[b] = _descend(
            at(z, row), at(point, row), t[b], at(gradient, row), step[b], at(thresholds, row), size, accelerate
        )


@kernel
def _layer(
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
    size, beta = z.shape[1], momentum[0]
    for b in range(start, stop):
        length = step[b]
        for run in range(len(factors)):
            first, scale = b * size + edges[run], length * factors[run]
            old, ahead, slope, weight = at(z, first), at(point, first), at(gradient, first), at(weights, first)
            for j in range(edges[run + 1] - edges[run]):
                moved, limit = ahead[j] - length * slope[j], scale * weight[j]
                new = moved - max(min(moved, limit), -limit)
                old[j], ahead[j] = new, new + beta * (new - old[j])


@kernel
def _layers_dense(
    start: int,
    stop: int,
    z: np.ndarray,
    kappa: np.ndarray,
    prediction: np.ndarray,
    weights: np.ndarray,
    matrix: np.ndarray,
    y: np.ndarray,
    step: np.ndarray,
    schedule: np.ndarray,
) -> None:
    """A row gives its residual and adds to the gradient while it is in cache. Samples may share all but `z` and `y`."""
    _, rows, size = matrix.shape
    point, gradient, limits, predicted = np.empty((4, size), z.dtype)
    for b in range(start, stop):
        point[:], predicted[:], limits[:] = z[b], prediction[b % len(prediction)], weights[b % len(weights)]
        for s, momentum, t in schedule:
            for j in range(size):
                gradient[j] = kappa[b % len(kappa), 0] * (point[j] - predicted[j])
            for i in range(rows):
                row, residual = at(matrix, (b % len(matrix) * rows + i) * size), -y[b, i]
                for j in range(size):
                    residual += row[j] * point[j]
                for j in range(size):
                    gradient[j] += residual * row[j]
            length, old = s * step[b % len(step), 0], at(z, b * size)
            for j in range(size):
                moved, limit = point[j] - length * gradient[j], length * t * limits[j]
                new = moved - max(min(moved, limit), -limit)
                old[j], point[j] = new, new + momentum * (new - old[j])


@kernel
def _iterate_dense(
    start: int,
    stop: int,
    samples: np.ndarray,
    z: np.ndarray,
    point: np.ndarray,
    t: np.ndarray,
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
            t[b] = _descend(at(z, b * size), current, t[b], gradient, step[b], limits, size, accelerate)
    scratch[0] = 0  # pointers do not keep their array alive; this use does


@part
def _descend(
    z: Pointer,
    point: Pointer,
    t: float,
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
    t = 1.0 if uphill > 0 or not accelerate else t
    t_next = (1 + np.sqrt(1 + 4 * t * t)) / 2
    point[0] = (t - 1) / t_next  # rounds the momentum to the data's precision, which keeps the next loop in it
    momentum = point[0]
    for j in range(size):
        point[j] = z[j] + momentum * gradient[j]
    return t_next
