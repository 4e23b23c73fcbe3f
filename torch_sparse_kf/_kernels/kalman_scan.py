"""The Kalman filter over a whole sequence. Samples that share a covariance share its updates too."""

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split
from torch_sparse_kf._kernels.kalman import condition_samples


def filtered(
    x: Tensor, y: Tensor, control: Tensor | None, model: tuple[Tensor, ...], limits: tuple[float, float], kept: int
) -> tuple[Tensor, ...]:
    """The means `(B, T, N)` and innovations `(B, T, M)`, and the roots of both covariances in the last `kept` frames.

    `model` is the first root, `F`, `Q`, `A`, `R` and which readings are present. Each has a batch of `B` or one, and
    `F`, `A` and the last then have time, of length `T` or one. An `F` with no samples is the identity.
    """
    (batch, frames, M), N, groups = y.shape, x.shape[1], max(map(len, model))
    inputs = y.new_empty(0, 0, 0) if control is None else control
    arrays = [as_array(part.to(y.dtype)) for part in (x, y, inputs, *model)]
    shapes = (batch, frames, N), (batch, frames, M), (groups, kept, N, N), (groups, kept, M, M)
    results = [np.empty(shape, arrays[0].dtype) for shape in shapes]
    run_split(_scan, groups, frames * (M + N) ** 3, tuple(arrays), limits, tuple(results))
    return tuple(map(torch.from_numpy, results))


@kernel
def _scan(start: int, stop: int, arrays: tuple, limits: tuple, results: tuple) -> None:
    first, y, control, first_roots, transitions, process, matrices, noise, present = arrays
    means, innovations, roots, innovation_roots = results
    (M, N), size = matrices.shape[2:], len(y) // len(roots)
    x, moved, innovation = np.empty((size, N), y.dtype), np.empty((size, N), y.dtype), np.empty((size, M), y.dtype)
    gain, A, R = np.empty((1, M, N), y.dtype), np.empty((1, M, N), y.dtype), noise[:1].copy()
    for group in range(start, stop):
        root, Q, F = first_roots[group % len(first_roots)][None], process[group % len(process)][None], gain[:0]
        for sample, n in np.ndindex(size, N):
            x[sample, n] = first[group * size + sample, n]
        for t in range(y.shape[1]):
            seen, matrix = _entry(present, group, t), _entry(matrices, group, t)
            for m, n in np.ndindex(M, N):
                A[0, m, n] = matrix[m, n] * seen[m]
            # A missing reading must not pass for a known value of its correlated noise.
            for i, j in np.ndindex(R.shape[1:]):
                R[0, i, j] = noise[group % len(noise), i, j] * (seen[i] * seen[j] if R.shape[1] > 1 else 1)
            if len(transitions):
                F = _entry(transitions, group, t)[None]
                x, moved = np.dot(x, F[0].T, moved), x
            slot = t % roots.shape[1]
            new_root = roots[group, slot][None]
            condition_samples(0, 1, root, F, Q, A, R, *limits, gain, new_root, innovation_roots[group, slot][None])
            root = new_root
            _correct(x, moved, innovation, A[0], gain[0], seen, group * size, t, y, control, means, innovations)


@kernel
def _entry(sequences: np.ndarray, sample: int, frame: int) -> np.ndarray:
    return sequences[sample % len(sequences), frame % sequences.shape[1]]


@kernel
def _correct(
    x: np.ndarray,
    change: np.ndarray,
    innovation: np.ndarray,
    A: np.ndarray,
    gain: np.ndarray,
    seen: np.ndarray,
    first: int,
    t: int,
    y: np.ndarray,
    control: np.ndarray,
    means: np.ndarray,
    innovations: np.ndarray,
) -> None:
    """Add the control to the predictions `x` of the samples from `first` on, and then correct them by frame `t`."""
    for sample in range(len(x) if len(control) else 0):
        for n in range(x.shape[1]):
            x[sample, n] += control[first + sample, t, n]
    np.dot(x, A.T, innovation)
    for sample in range(len(x)):
        row, readings, kept = innovation[sample], y[first + sample, t], innovations[first + sample, t]
        for m in range(len(row)):
            row[m] = kept[m] = readings[m] - row[m] if seen[m] else 0
    np.dot(innovation, gain, change)
    for sample in range(len(x)):
        row, step, kept = x[sample], change[sample], means[first + sample, t]
        for n in range(len(row)):
            row[n] = kept[n] = row[n] + step[n]
