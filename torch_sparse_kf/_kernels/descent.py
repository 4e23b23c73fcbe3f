"""Runs of proximal gradient iterations, from tensors to tensors.

`z`, `point` and `thresholds` are `(B, K)`; `clock`, `step` and `kappa` are `(B, 1)`.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels import proximal
from torch_sparse_kf._kernels.dispatch import as_array, run_split
from torch_sparse_kf._kernels.linear import ArrayMap

Iterate = tuple[Tensor, Tensor, Tensor]
"""`z`, `point` and `clock`."""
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
        run_split(proximal.iterate_dense, len(samples), work, samples, *arrays, *given, accelerate, iterations)
        return _as_iterate(*arrays)

    return advance


def fused(gradient: ArrayMap, step: Tensor, thresholds: Tensor, accelerate: bool) -> Advance:
    """For any operator: all that follows the `gradient` is one compiled pass."""
    settings, (batch, size) = (as_array(step[:, 0]), as_array(thresholds), accelerate), thresholds.shape

    def advance(iterate: Iterate, iterations: int, active: Tensor | None) -> Iterate:
        z, point, clock = _copied(iterate)
        for _ in range(iterations):
            run_split(
                proximal.descend, batch, _WORK_PER_COEFFICIENT * size, z, point, clock, gradient(point), *settings
            )
        return _as_iterate(z, point, clock)

    return advance


def layers(
    gradient: ArrayMap, start: Tensor, weights: Tensor, steps: Tensor, edges: Tensor, factors: Tensor, momenta: Tensor
) -> Tensor:
    """`steps` is `(L, B, 1)` and `momenta` `(L,)`. `factors` `(L, R)` belong to the runs between the `edges`."""
    z, point, given, bounds = as_array(start).copy(), as_array(start).copy(), as_array(weights), as_array(edges)
    for step, factor, momentum in zip(*map(as_array, (steps[..., 0], factors, momenta[:, None])), strict=True):
        arrays = z, point, gradient(point), step, given, bounds, factor, momentum
        run_split(proximal.layer, len(z), _WORK_PER_COEFFICIENT * z.shape[1], *arrays)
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
    z, point, clock = (part.numpy(force=True) for part in iterate)
    return z.copy(), point.copy(), clock[:, 0].astype(z.dtype)


def _as_iterate(z: np.ndarray, point: np.ndarray, clock: np.ndarray) -> Iterate:
    return torch.from_numpy(z), torch.from_numpy(point), torch.from_numpy(clock[:, None])
