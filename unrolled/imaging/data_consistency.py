"""Data consistency: one frame's measurements as a network sees them, whatever the instrument."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels import data_step as kernels
from torch_sparse_kf._kernels.dispatch import as_array, use_kernels, wants_gradient
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import divide, energy, hashed_signs, inner, per_sample, real_dtype, root, without_autocast
from torch_sparse_kf.dynamics.flow import local_mean, resized, shrunk
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import balanced, fitted_mean, packed

_ROUNDING = 1e-6  # of the first conjugate gradient step; what is left below it is rounding error
_BLOCKS = ((2, 1), (1, 2), (2, 2), (4, 4), (8, 8))
_LEAST_RATE = 1e-4
_FAINTEST = 1e-18  # of the contrast; it gives a pixel of zero the phase zero
_SAME_PATTERNS, _FULL_RATE = 0.01, 0.9
OPERATOR_FEATURES = len(_BLOCKS) + 4


class DataConsistency:
    """Works on planes `(B K, C, H, W)`: `K` frames of `C` real parts, in units of the image's own contrast.

    A real signal has its mean taken out. A complex one has its smooth phase taken out, which leaves nearly all of it in
    the first of its two parts. Autocast must be off. `has_kernels` allows those of `_kernels.data_step`.

    Attributes:
        statistics: What the operator sees.
        contrast: The unit, `(B,)`.
        prediction: The one given, as planes.
        from_flat: The `correction` of a flat image.
        coverage: How much of each pixel is measured, if the rows are disjoint; otherwise zero.
    """

    def __init__(self, y: Tensor, A: Operator, prediction: Tensor, steps: int, has_kernels: bool = False) -> None:
        y, sampled, rows = packed(y, A)
        y, self.A = balanced(y, sampled)
        self.steps, self.frames = steps, A.in_shape[0] if len(A.in_shape) == 3 else 1
        self.statistics = OperatorStatistics(self.A, y, even=rows is not None)
        self._mean, self._has_kernels = None, has_kernels
        if not y.is_complex():
            mean, background = fitted_mean(y, self.A)
            y, self._mean = y - background, per_sample(mean, prediction)
        weighted = self.A.precondition(y)
        # k-space has the image's energy at its centre, which is always measured; a camera sees a share of it.
        self.contrast = root(inner(y, weighted) / (A.in_size * (1 if y.is_complex() else self.statistics.rate)))
        self._y, self._unit = y, per_sample(self.contrast, prediction)
        per_unit = divide(torch.ones_like(self._unit), self._unit)
        self._backprojection = self.A.adjoint(weighted) * per_unit
        prediction = (prediction if self._mean is None else prediction - self._mean) * per_unit
        self._phase = self._smooth_phase(prediction) if y.is_complex() else None
        self.prediction, self.from_flat = self._planes(prediction), self._planes(self._backprojection)
        self.coverage = torch.zeros_like(self.from_flat[:, :1])
        if A.properties.disjoint_rows:
            self._entries = self.A.adjoint(torch.ones_like(y))
            self.coverage = self.maps(self.A.project(torch.ones_like(self._entries)).real)

    def restore(self, planes: Tensor) -> Tensor:
        x = self._signal(planes) * self._unit
        return x if self._mean is None else x + self._mean

    def maps(self, values: Tensor) -> Tensor:
        """A real value for each entry of the signal, as planes."""
        return values.reshape(-1, 1, *values.shape[-2:])

    def per_plane(self, values: Tensor) -> Tensor:
        """`(B,)` or `(B, n)` as `(B K, n, 1, 1)`."""
        planes = values.reshape(values.shape[0], -1, 1, 1)
        return planes if self.frames == 1 else planes.repeat_interleave(self.frames, 0)

    def powers(self, x: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
        """Each pixel's power in the detail of `x` and in the `others`, `(B K, n, H, W)`; and the means `(B, n)`."""
        x = x.detach()
        if self.is_compiled(*others):
            return tuple(map(torch.from_numpy, kernels.powers(tuple(map(as_array, (x, *others))), self.frames)))
        powers = torch.stack([local_mean(x) - x, *others], 1).square().sum(2)
        return powers.detach(), powers.unflatten(0, (-1, self.frames)).mean((1, 3, 4))

    def correction(self, planes: Tensor) -> Tensor:
        """Nearly `A^+ (y - A x)`, the smallest change that would fit the measurements."""
        if self._phase is not None and self.is_compiled(planes, self._backprojection):
            seen = self._project(kernels.to_signal(as_array(planes), phase := self._phase.numpy()))
            return torch.from_numpy(kernels.to_planes(as_array(self._backprojection) - seen, phase))
        with without_autocast(planes):
            return self._planes(self._backprojection - self.A.project(self._signal(planes)))

    def measured(self, planes: Tensor, A: Operator) -> Tensor:
        """The part of `planes` that another frame's operator sees."""
        return self._planes(A.project(self._signal(planes)))

    def kalman_step(self, correction: Tensor, variance: Tensor, noise_var: Tensor) -> Tensor:
        """`P A^H (A P A^H + noise_var)^-1 (y - A x)`, for the `variance` `P` of each pixel and `noise_var` `(B,)`."""
        gradient, variance = self._signal(correction), variance.reshape(-1, *self.A.in_shape)
        if self.A.properties.disjoint_rows:
            total = self.A(variance * self._entries).real + noise_var[:, None] * self.A.row_energy(self._y)
            return self._planes(variance * self.A.adjoint(divide(self.A(gradient), total)))
        if self.is_compiled(gradient, variance, noise_var):
            system = as_array(gradient), as_array(variance), as_array(noise_var)
            solution = kernels.damped_solution(self._project, *system, self.steps, _ROUNDING)
            return self._planes(torch.from_numpy(solution))
        damping = per_sample(noise_var, variance) / variance

        def damped(change: Tensor) -> Tensor:
            return torch.addcmul(self.A.project(change), damping, change)

        change = conjugate_gradients(damped, gradient, self.steps, preconditioner=variance, solved=_ROUNDING)
        return self._planes(change)

    def is_compiled(self, *inputs: Tensor | None) -> bool:
        """Whether kernels may work on these."""
        return self._has_kernels and not wants_gradient(*inputs)

    def _project(self, x: np.ndarray) -> np.ndarray:
        compiled = getattr(self.A, "_projection", None)  # a packed scan has one
        return compiled(x) if compiled else as_array(self.A.project(torch.from_numpy(x)))

    def _smooth_phase(self, guess: Tensor) -> Tensor:
        guess = torch.view_as_real((guess + self._backprojection - self.A.project(guess)).detach()).movedim(3, 1)
        real, imaginary = resized(local_mean(local_mean(shrunk(guess, 2))), guess).unbind(1)
        real = real + _FAINTEST
        scale = torch.addcmul(real * real, imaginary, imaginary).rsqrt()
        return torch.complex(real * scale, imaginary * scale).contiguous()

    def _planes(self, x: Tensor) -> Tensor:
        if self._phase is None:
            return self.maps(x)
        if self.is_compiled(x):
            return torch.from_numpy(kernels.to_planes(as_array(x), self._phase.numpy()))
        return torch.view_as_real(x * self._phase.conj()).movedim(3, 1).contiguous()

    def _signal(self, planes: Tensor) -> Tensor:
        if self._phase is None:
            return planes.reshape(-1, *self.A.in_shape)
        if self.is_compiled(planes):
            return torch.from_numpy(kernels.to_signal(as_array(planes), self._phase.numpy()))
        return torch.complex(*planes.unbind(1)) * self._phase


class OperatorStatistics:
    """What an operator measures, found by projecting one image of noise. Shapes are `(B,)` unless given.

    Attributes:
        seen: What is left of the noise once it is measured and projected back, `(B, *shape)`.
        rate: The share of the noise that is left: in effect the measurements per pixel.
        shares: The same for the noise's means over blocks of several sizes, `(B, 5)`. A random mixture sees the same
            share of each; k-space and Hadamard patterns see all of the coarse ones.
        diagonal: 1 for a mask of pixels, and less the more pixels are mixed.
        noise_gain: The variance, in the image, that measurement noise of variance 1 gives a measured direction.
        peak: The largest share that it sees of any kind of error. A step longer than its inverse would overshoot.
    """

    def __init__(self, A: Operator, y: Tensor, *, even: bool = False) -> None:
        """`even` promises that `precondition` weighs all rows alike, as it does for points of a Cartesian grid."""
        probe, templates = (_cached_probe if use_kernels(y.real) else _probe)(A.in_shape, y.device, real_dtype(y.dtype))
        probe = probe.expand(A.batch or 1, *A.in_shape)
        with torch.no_grad():
            weighted = A.precondition(torch.ones_like(y) if even else A(probe))
            seen = (A.project(probe) if even else A.adjoint(weighted)).real.contiguous()
        flat = seen.reshape(seen.shape[0], 1, -1)
        overlaps = (flat * templates).sum(2).expand(len(y), -1)
        trace, self.shares = overlaps[:, 0], overlaps[:, 1:].clamp(0, 1.5)
        self.seen, self.rate = seen.expand(len(y), *A.in_shape), (trace / A.in_size).clamp(min=_LEAST_RATE)
        self.diagonal = divide(trace, flat.abs().sum((1, 2)))
        self.noise_gain = weighted[:, 0].real if even else divide(energy(weighted), trace)
        self.peak = self.shares[:, 2:].amax(1).maximum(self.diagonal**4).maximum(self.rate)

    def compared(self, last_seen: Tensor) -> tuple[Tensor, Tensor]:
        """The novelty `(B, 2)` of the patterns, and whether they repeat those of `last_seen` and leave a part unseen.

        It is 0 for the same patterns and 1 for none of them, at full resolution and at a quarter of it.
        """
        fine = torch.stack([self.seen - last_seen, self.seen, last_seen], 1)
        coarse = shrunk(fine.reshape(-1, 1, *fine.shape[-2:]), 4)
        energies = [part.square().reshape(len(fine), 3, -1).sum(2) for part in (fine, coarse)]
        change, new, old = torch.stack(energies, 2).unbind(1)
        return divide(change, new + old), (change < _SAME_PATTERNS * new)[:, 0] & (self.rate < _FULL_RATE)


def _probe(shape: tuple[int, ...], device: torch.device, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Fixed random signs `(1, *shape)`, and the rows `(6, N)` that take what is `seen` to its trace and shares."""
    # The trained weights depend on these signs.
    signs = (
        hashed_signs(torch.arange(1, math.prod(shape) + 1, device=device), key=-1).to(dtype).view(1, -1, *shape[-2:])
    )
    templates = [signs]
    for block in _BLOCKS:
        means = functional.avg_pool2d(signs, block, ceil_mode=True)
        counts = functional.avg_pool2d(torch.ones_like(signs), block, ceil_mode=True, divisor_override=1)
        spread = divide(means, counts * energy(means)).repeat_interleave(block[0], 2).repeat_interleave(block[1], 3)
        templates.append(spread[..., : shape[-2], : shape[-1]])
    return signs.view(1, *shape), torch.cat(templates).flatten(1)


_cached_probe = functools.lru_cache(4)(_probe)
