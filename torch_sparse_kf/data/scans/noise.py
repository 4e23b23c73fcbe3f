"""A scan's noise where there is no noise scan: which coils are far noisier than the rest, and its level over time."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf.data.scans.coils import estimate_noise_var, outer_samples

_NOISY = 4.0  # times the usual coil's variance; signal that is taken for noise stays below this
_RIDGE = 1e-9
_JUMP = math.log(2.5)  # one frame's estimate of the variance is closer than this to the truth
_WORTH_FOLLOWING = math.log(1.5)
_MEMORY = 4  # frames


class CoilNoise:
    """A running covariance of the coils in outer k-space."""

    def __init__(self) -> None:
        self._covariance, self._count = torch.zeros(()), 0

    def add(self, data: Tensor, trajectory: Tensor | None) -> None:
        """`data` is `(S, C, H, W)`, or `(S, C, M)` along a trajectory `(M, 2)`."""
        for part in data:
            outer = outer_samples(part, trajectory)
            self._covariance, self._count = self._covariance + outer @ outer.mH, self._count + outer.shape[1]

    def weights(self) -> Tensor | None:
        """Factors `(C,)` that bring noisy coils down to the usual noise, or `None` if there are none.

        The coils share the signal, so a coil's noise is what the other coils cannot predict of it.
        """
        if not self._covariance.ndim or self._count < 4 * len(self._covariance):
            return None
        power = self._covariance.diagonal().real
        alive = power > 0
        variance = 1 / (self._covariance + torch.diag(torch.where(alive, _RIDGE * power, 1))).inverse().diagonal().real
        excess = variance / variance[alive].median() * alive
        return torch.where(excess > _NOISY, excess.rsqrt(), 1).float() if (excess > _NOISY).any() else None


class NoiseLevel:
    """A running noise variance, as the weight on each frame that keeps its noise at the `reference` variance."""

    def __init__(self, reference: float) -> None:
        self._reference, self._mean, self._frames, self._applied = reference, 0.0, 0, 0.0

    def weight(self, data: Tensor, trajectory: Tensor | None) -> float:
        if variance := noise_var_of(data, trajectory):
            level = math.log(variance / self._reference)
            self._frames = 1 if abs(level - self._mean) > _JUMP else self._frames + 1
            self._mean += (level - self._mean) / min(self._frames, _MEMORY)
            if abs(self._mean - self._applied) > _WORTH_FOLLOWING:
                self._applied = self._mean
        return math.exp(-self._applied / 2)


def noise_var_of(data: Tensor, trajectory: Tensor | None) -> float | None:
    """The median over the slices; `None` if there are too few samples to tell."""
    with contextlib.suppress(ValueError):
        return float(np.median([estimate_noise_var(part, trajectory) for part in data]))
    return None
