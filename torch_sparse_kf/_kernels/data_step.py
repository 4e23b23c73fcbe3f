"""The pixelwise work of an imager's data step, whose torch form is `unrolled.imaging.data_consistency`."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, kernel


def to_signal(planes: Tensor, phase: np.ndarray) -> Tensor:
    """`phase` `(B, H, W)` times the complex image whose parts are the `planes` `(B, 2, H, W)`."""
    _rotate(as_array(planes), phase, signal := np.empty_like(phase), True)
    return torch.from_numpy(signal)


def to_planes(signal: Tensor, phase: np.ndarray) -> Tensor:
    """The inverse of `to_signal`."""
    _rotate(planes := np.empty((len(phase), 2, *phase.shape[1:]), phase.real.dtype), phase, as_array(signal), False)
    return torch.from_numpy(planes)


def damped_solution(
    project: Callable[[Tensor], Tensor], target: Tensor, variance: Tensor, noise_var: Tensor, steps: int, solved: float
) -> Tensor:
    """`conjugate_gradients` on `project(x) + noise_var / variance * x = target`, preconditioned by the `variance`."""
    residual = as_array(target).reshape(len(target), -1).copy()
    x, direction, sizes = np.zeros_like(residual), np.zeros_like(residual), np.zeros((len(residual), 2))
    given = as_array(variance).reshape(x.shape), as_array(noise_var), solved, sizes
    _advance(np.zeros_like(x), x, residual, direction, given)  # with no direction yet, it only finds the first
    for _ in range(steps):
        image = project(torch.from_numpy(direction.reshape(target.shape)))
        _advance(as_array(image).reshape(x.shape), x, residual, direction, given)
    return torch.from_numpy(x.reshape(target.shape))


@kernel
def _rotate(planes: np.ndarray, phase: np.ndarray, signal: np.ndarray, to_signal: bool) -> None:
    for b in range(len(phase)):
        real, imaginary, turn, z = planes[b, 0].ravel(), planes[b, 1].ravel(), phase[b].ravel(), signal[b].ravel()
        for i in range(len(z)):
            if to_signal:
                z[i] = complex(real[i], imaginary[i]) * turn[i]
            else:
                value = z[i] * turn[i].conjugate()
                real[i], imaginary[i] = value.real, value.imag


@kernel
def _advance(
    images: np.ndarray, solutions: np.ndarray, residuals: np.ndarray, directions: np.ndarray, given: tuple
) -> None:
    """One step, from the projection of each direction. `sizes` holds each residual's, and a negligible one."""
    variances, noise_var, solved, sizes = given
    real = variances.dtype.type
    for b in range(len(images)):
        image, x, r, d, variance, noise = (
            images[b],
            solutions[b],
            residuals[b],
            directions[b],
            variances[b],
            noise_var[b],
        )
        (before, negligible), curvature, size = sizes[b], real(0), real(0)
        for i in range(len(x)):
            curvature += (d[i].conjugate() * (image[i] + noise / variance[i] * d[i])).real
        length = real(before / curvature if curvature > 0 and before > negligible else 0)
        for i in range(len(x)):
            x[i], r[i] = x[i] + length * d[i], r[i] - length * (image[i] + noise / variance[i] * d[i])
            size += variance[i] * (r[i].conjugate() * r[i]).real
        kept = real(size / before if before > 0 else 0)
        for i in range(len(x)):
            d[i] = variance[i] * r[i] + kept * d[i]
        sizes[b, 0], sizes[b, 1] = size, negligible or solved * size
