"""Mixing a scan's coils, and estimating its noise: the level, its change over time, and which coils are noisy."""

import contextlib
import math

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite
from torch_sparse_kf._tensors import check_tensor, complex_dtype, in_double, largest_part, squared

_DEAD_COIL = 1e-6  # of the strongest noise: a direction with less carries nothing, and must not be amplified
_OUTER_SHARE = 0.15
_SAMPLES_A_COIL = 24
_QUIET_SHARE = 0.25
_QUIET_BIAS = 0.65  # the lowest quarter of n samples' eigenvalues averages (1 - this sqrt(C / n))^2 of the variance
_NOISY_RATIO = 4.0  # times the usual coil's variance; signal that is taken for noise stays below this
_RIDGE = 1e-9
_JUMP = math.log(2.5)  # a larger change is real, and not the error of one frame's estimate
_MIN_CHANGE = math.log(1.5)
_MEMORY = 4  # frames


def prewhitening(noise: Tensor) -> Tensor:
    """The matrix `P` `(C, C)` that makes the coils' noise independent and equal, and keeps its mean variance.

    `P = s Psi^(-1/2)`, with `Psi` the covariance and `s^2` the mean of its diagonal. Apply it to k-space and to any
    maps, as in `torch.einsum("dc,tchw->tdhw", P, kspace)`.

    Args:
        noise: A scan without excitation, `(C, ...)`, with more samples than coils.

    Examples:
        >>> noise = torch.tensor([[1, -1, 1, -1], [3, 3, -3, -3]]) + 0j
        >>> (prewhitening(noise) @ noise).abs().square().mean(1).round()
        tensor([5., 5.])
    """
    samples = in_double(_by_coil("noise", noise))
    check_finite("noise", noise)
    if samples.shape[1] <= len(samples) or not samples.any():
        raise ValueError(f"noise must have more samples than coils, and not be all zero; got {tuple(noise.shape)}")
    variances, axes = torch.linalg.eigh(samples @ samples.mH)
    gains = torch.where(variances > _DEAD_COIL * variances[-1], variances.mean() / variances, 0).sqrt()
    return ((axes * gains) @ axes.mH).to(complex_dtype(noise.dtype))


def coil_compression(kspace: Tensor, coils: int) -> Tensor:
    """The matrix `(V, C)` with orthonormal rows whose `V` virtual coils keep the most energy, the strongest first.

    Apply it as `prewhitening`'s, and after that one. White noise stays white.

    Args:
        kspace: `(C, ...)`: samples, of which the centre of k-space is enough, or the coil maps. NaN counts as zero.
        coils: `V`, at most `C`.

    Examples:
        >>> coil_compression(torch.tensor([[3, 6], [4, 8]]) + 0j, 1).abs()
        tensor([[0.6000, 0.8000]])
    """
    check_count("coils", coils)
    if coils > len(samples := in_double(_by_coil("kspace", kspace)).nan_to_num()):
        raise ValueError(f"{len(samples)} coils cannot be compressed to {coils}")
    return torch.linalg.eigh(samples @ samples.mH)[1].flip(1)[:, :coils].mH.to(complex_dtype(kspace.dtype))


def estimate_noise_var(kspace: Tensor, trajectory: Tensor | None = None) -> float:
    """The noise variance of a sample, from one frame's outermost samples, in the coil mixtures with the least energy.

    Smooth maps leave next to no signal in those mixtures. With few coils some remains, so on a grid the flattest
    quarter of its image is taken; what is still left makes the figure high. Where the coils' noise is correlated it
    is low; prewhiten first.

    Args:
        kspace: Centred, `(C, H, W)`, and zero or NaN where it was not sampled. Or `(C, M)` along a trajectory.
        trajectory: `(M, 2)`.

    Examples:
        >>> noise = torch.randn(4, 64, 64, dtype=torch.complex64, generator=torch.Generator().manual_seed(0))
        >>> round(estimate_noise_var(2 * noise))
        4
    """
    samples, radius, sampled = _by_radius(kspace, trajectory)
    if len(radius) <= len(samples):
        raise ValueError(f"{len(radius)} samples of {len(samples)} coils are too few to show the noise's variance")
    alive = samples.any(1)  # a dead coil has no noise either
    samples, outer = samples[alive], _outermost(samples, radius)[alive]
    energies, mixtures = torch.linalg.eigh(outer @ outer.mH / outer.shape[1])
    quiet = energies[: math.ceil(_QUIET_SHARE * len(outer))].clamp(min=0)
    if len(quiet) == 1 and trajectory is None:
        # Edges fill the outer k-space, but only a part of its image. A smooth taper keeps them from ringing.
        taper = (radius / radius.max()).square().to(energies)
        grid = outer.new_zeros(len(sampled)).masked_scatter(sampled, taper * (mixtures[:, 0].conj() @ samples))
        power = squared(torch.fft.ifft2(grid.reshape(kspace.shape[1:]), norm="forward")) / taper.square().sum()
        flattest = power.flatten().kthvalue(math.ceil(_QUIET_SHARE * power.numel())).values
        return float(flattest) / -math.log(1 - _QUIET_SHARE)
    return float(quiet.mean()) / (1 - _QUIET_BIAS * math.sqrt((len(outer) - 1) / outer.shape[1])) ** 2


def _outermost(samples: Tensor, radius: Tensor) -> Tensor:
    """The samples `(C, n)` furthest from the centre, which hold the least signal."""
    count = max(round(_OUTER_SHARE * len(radius)), _SAMPLES_A_COIL * len(samples))
    return samples[:, radius.argsort(descending=True, stable=True)[:count]]


def _by_radius(kspace: Tensor, trajectory: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The samples `(C, n)` that were taken, their squared distances from the centre, and which they are."""
    samples = _by_coil("kspace", kspace)
    if trajectory is None and kspace.ndim == 3:
        down, across = (((torch.arange(side) - side // 2) / side).square() for side in kspace.shape[1:])
        radius = (down[:, None] + across).flatten()
    elif trajectory is not None and trajectory.shape == (samples.shape[1], 2):
        radius = torch.add(*trajectory.square().unbind(1))
    else:
        raise ValueError(f"kspace must be (C, H, W), or (C, M) with a trajectory (M, 2); got {tuple(kspace.shape)}")
    size = largest_part(samples, 0)
    taken = (sampled := (size > 0) & (size < math.inf)).nonzero()[:, 0]
    return in_double(samples.gather(1, taken.expand(len(samples), -1))), radius.to(size.device)[taken], sampled


def _by_coil(name: str, samples: Tensor) -> Tensor:
    if check_tensor(name, samples).ndim < 2 or samples.numel() == 0:
        raise ValueError(f"{name} must have its coils first, (C, ...); got {tuple(samples.shape)}")
    return samples.flatten(1)


class CoilNoise:
    """A running covariance of the coils in outer k-space."""

    def __init__(self) -> None:
        self._covariance, self._count = torch.zeros(()), 0

    def add(self, data: Tensor, trajectory: Tensor | None) -> None:
        """`data` is `(S, C, H, W)`, or `(S, C, R, M)` along a trajectory `(R, M, 2)`."""
        for part in data:
            outer = _outermost(*_by_radius(part, None if trajectory is None else trajectory.flatten(0, 1))[:2])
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
        return torch.where(excess > _NOISY_RATIO, excess.rsqrt(), 1).float() if (excess > _NOISY_RATIO).any() else None


class NoiseLevel:
    """A running noise variance, as the weight on each frame that keeps its noise at the `reference` variance."""

    def __init__(self, reference: float) -> None:
        self._reference, self._mean, self._frames, self._applied = reference, 0.0, 0, 0.0

    def weight(self, data: Tensor, trajectory: Tensor | None) -> float:
        if variance := noise_var_of(data, trajectory):
            level = math.log(variance / self._reference)
            self._frames = 1 if abs(level - self._mean) > _JUMP else self._frames + 1
            self._mean += (level - self._mean) / min(self._frames, _MEMORY)
            if abs(self._mean - self._applied) > _MIN_CHANGE:
                self._applied = self._mean
        return math.exp(-self._applied / 2)


def noise_var_of(data: Tensor, trajectory: Tensor | None) -> float | None:
    """The median over the slices; `None` if there are too few samples to tell."""
    with contextlib.suppress(ValueError):
        return float(np.median([estimate_noise_var(part, trajectory) for part in data]))
    return None
