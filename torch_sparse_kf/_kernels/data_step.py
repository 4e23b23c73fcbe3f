"""An imager's Kalman step, on arrays. `DataConsistency` and `KalmanGain` in `unrolled.imaging` are its torch form."""

import numpy as np

from torch_sparse_kf._kernels.dispatch import ArrayMap, kernel
from torch_sparse_kf._kernels.flow import neighbourhood_means
from torch_sparse_kf._kernels.pointers import at

_ONE = np.float32(1)
_SATURATED = np.float32(9)  # beyond this, tanh rounds to one


def to_signal(planes: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """`phase` `(B, H, W)` times the complex image whose parts are the `planes` `(B, 2, H, W)`."""
    _rotate(planes, phase, signal := np.empty_like(phase), True)
    return signal


def to_planes(signal: np.ndarray, phase: np.ndarray) -> np.ndarray:
    _rotate(planes := np.empty((len(phase), 2, *phase.shape[1:]), np.float32), phase, signal, False)
    return planes


def damped_solution(
    project: ArrayMap, target: np.ndarray, variance: np.ndarray, noise_var: np.ndarray, steps: int, solved: float
) -> np.ndarray:
    """`conjugate_gradients` on `project(x) + noise_var / variance * x = target`, preconditioned by the `variance`."""
    residual = target.reshape(len(target), -1).copy()
    x, direction = np.zeros((2, *residual.shape), residual.dtype)
    given = variance.reshape(x.shape), noise_var, solved, np.zeros((len(x), 2))
    _advance(np.zeros_like(x), x, residual, direction, given)  # with no direction yet, it only finds the first
    for _ in range(steps):
        _advance(project(direction.reshape(target.shape)).reshape(x.shape), x, residual, direction, given)
    return x.reshape(target.shape)


@kernel
def tanh(x: np.float32) -> np.floating:
    """A Pade approximant at an eighth of `x`, doubled three times. Unlike the library's, it vectorises."""
    u = min(max(x, -_SATURATED), _SATURATED) * np.float32(1 / 8)
    v = u * u
    p = u * (_ONE + v * (np.float32(1 / 9) + v * np.float32(1 / 945)))
    q = _ONE + v * (np.float32(4 / 9) + v * np.float32(1 / 63))
    for _ in range(3):
        p, q = (p + p) * q, p * p + q * q
    return p / q


@kernel
def shuffled_tanh(features: np.ndarray, weight: np.ndarray, bias: np.ndarray, block: int) -> np.ndarray:
    """`pixel_shuffle(tanh(weight @ features + bias))`, for features `(B, h, w, channels)`."""
    batch, rows, columns, channels = features.shape
    maps = np.empty((batch, len(bias) // block**2, rows * block, columns * block), np.float32)
    for b, i, k in np.ndindex(batch, rows, len(bias)):
        line, weights = maps[b, k // block**2, i * block + k // block % block, k % block :], at(weight, k * channels)
        for j in range(columns):
            total, here = bias[k], at(features, ((b * rows + i) * columns + j) * channels)
            for channel in range(channels):
                total += weights[channel] * here[channel]
            line[j * block] = total
    every = at(maps, 0)
    for j in range(maps.size):
        every[j] = tanh(every[j])
    return maps


@kernel
def powers(images: tuple, frames: int) -> tuple[np.ndarray, np.ndarray]:
    """`DataConsistency.powers`."""
    count, parts, height, width = images[0].shape
    maps = np.zeros((count, len(images), height, width), np.float32)
    means = np.zeros((count // frames, len(images)), np.float32)
    for n, k in np.ndindex(maps.shape[:2]):
        image = images[k][n] if k else neighbourhood_means(images[0][n]) - images[0][n]
        power, total = at(maps[n, k], 0), np.float32(0)
        for part in range(parts):
            values = image[part].ravel()
            for i in range(height * width):
                power[i] += values[i] * values[i]
                total += values[i] * values[i]
        means[n // frames, k] += total / (frames * height * width)
    return maps, means


@kernel
def gain_settings(powers: np.ndarray, frame: tuple, learned: tuple, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The error, the step's length and its relative noise variance, `(3, B)`; and the context."""
    (encoded, noise_var, rate, peak), (step, log_roughness, settings) = frame, learned
    found, context = np.empty((3, len(rate)), np.float32), np.empty((len(rate), len(settings)), np.float32)
    for b in range(len(rate)):
        error = np.sqrt(powers[b, 1] / rate[b] + np.exp(2 * log_roughness.item()) * powers[b, 0] + least**2)
        ratio, length_bias, noise_bias = noise_var[b] / error**2, 0.0, 0.0
        sizes = np.log(10 * error), ratio / (1 + ratio), np.log(ratio + 0.01) / 4
        for i in range(len(settings)):
            context[b, i] = value = encoded[b, i] if i < encoded.shape[1] else sizes[i - encoded.shape[1]]
            length_bias, noise_bias = length_bias + value * settings[i, 0], noise_bias + value * settings[i, 1]
        found[0, b], found[2, b] = error, ratio * np.exp(4 * np.tanh(noise_bias / 4) - 2)
        found[1, b] = np.exp(step[0] + step[1] * np.log(4 * peak[b]) + np.tanh(length_bias))
    return found, context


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
