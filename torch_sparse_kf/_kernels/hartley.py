"""Rows of a sign-flipped Hartley transform. scipy keeps its FFT plans, which torch makes anew at each call."""

import numpy as np
import scipy.fft
import torch

from torch_sparse_kf._kernels.dispatch import kernel


def sample(x: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`(H (signs * x))[rows]` for `x` `(B, N)`."""
    y = np.empty((len(x), len(rows)), x.dtype)
    _gather(scipy.fft.rfft(signs * x, norm="ortho", workers=torch.get_num_threads()), rows, len(signs), y)
    return y


def spread(y: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The adjoint of `sample`."""
    spectrum = np.zeros((len(y), len(signs) // 2 + 1), np.result_type(y, np.complex64))
    _scatter(spectrum, rows, len(signs), y)
    x = scipy.fft.irfft(spectrum, len(signs), norm="ortho", workers=torch.get_num_threads())
    x *= signs
    return x


@kernel
def _gather(spectrum: np.ndarray, rows: np.ndarray, size: int, y: np.ndarray) -> None:
    for b in range(len(y)):
        for j, row in enumerate(rows):
            value = spectrum[b, min(row, size - row)]
            y[b, j] = value.real - value.imag if 2 * row <= size else value.real + value.imag


@kernel
def _scatter(spectrum: np.ndarray, rows: np.ndarray, size: int, y: np.ndarray) -> None:
    for b in range(len(y)):
        for j, row in enumerate(rows):
            # The inverse FFT counts every frequency twice, except the two that are their own mirror images.
            weight = 1 + 0j if row == 0 or 2 * row == size else 0.5 - 0.5j if 2 * row < size else 0.5 + 0.5j
            spectrum[b, min(row, size - row)] += weight * y[b, j]
