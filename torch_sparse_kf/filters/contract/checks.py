"""What every step checks: its control, that the estimate explains its measurements, and that a picture got a basis."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import MisfitWarning, check_finite, check_tensor, free_to_inspect
from torch_sparse_kf._tensors import cast_like, energy, inner, magnitude, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.gradient import Gradient

# A misfit is far above the noise at 10 dB over it. The spare covers the long tail of a few measurements.
_NOISE_FACTOR, _SPARE = 10, 30
# Shares of the energy of y that a prior may leave unexplained, with and without a noise level to go by.
_SHARE_BESIDE_NOISE, _SHARE_WITH_NOISE = 0.25, 0.4
_FEWEST_TO_JUDGE = 8  # measurements; the size of fewer says nothing of their noise
_ROUNDING = 1.001
_Lazy = Callable[[Tensor], Any]  # of `y`, and called only when the answer is not plain

_SPARSE_ENERGY = 0.95  # a recovered sparse signal has more than this in as many entries as a quarter of the rows
_SMOOTH = 5.0  # standard deviations of the correlation between neighbours in white noise


def fits(readings: Tensor, y: Tensor, observed: _Lazy, noise_var: _Lazy, share: float | None) -> Tensor:
    """Whether `|y - readings|^2` is within reach of the noise and a `share` of `|y|^2`; `(B,)` or `(T, B)`."""
    misfit, size = magnitude(readings - y), magnitude(y)
    least = _SHARE_BESIDE_NOISE if share is None else _ROUNDING * share
    if free_to_inspect(y) and (close := misfit <= math.sqrt(least) * size).all():
        return close
    present, noise = observed(y), noise_var(y)
    count = torch.full_like(size, y.shape[-1]) if present is None else present.sum(-1).to(size.dtype)
    if noise is None:
        close = misfit <= math.sqrt(_SHARE_WITH_NOISE if share is None else least) * size
        return close | (misfit.isfinite() & ((size == 0) | (count < _FEWEST_TO_JUDGE)))
    return misfit.square() <= least * size.square() + _largest(noise, y) * (_NOISE_FACTOR * count + _SPARE)


def warn_of_misfit(fitting: Tensor) -> None:
    """It reads the flags, and so waits for the device."""
    if not all(fitting.flatten().tolist()):
        causes = "a wrong shape, pixel order, sign or offset, too low a noise_var, or a filter that does not suit A"
        message = f"an estimate does not fit its measurements; `fits` says which. Likely causes are {causes}"
        warnings.warn(message, MisfitWarning, stacklevel=2)


def needs_basis(x: Tensor, y: Tensor, A: Operator) -> Tensor:
    """Whether a picture was taken to be sparse as it stands, `(B,)`: the data is smooth, and the estimate dense."""
    back = A.adjoint(y)
    smoothness = 1 - energy(Gradient(A.in_shape, (-2, -1))(back)) / (energy(back) * _white_gradient(A.in_shape))
    observed = A.observed(y)
    rows = y.new_full((1, 1), A.out_size, dtype=torch.long) if observed is None else observed.sum(1, keepdim=True)
    power = squared(x).flatten(1).sort(1, descending=True).values
    leading = inner(power, (4 * torch.arange(A.in_size, device=x.device) < rows).to(power.dtype))
    dense = (leading < _SPARSE_ENERGY * power.sum(1)) & (rows.squeeze(1) < A.in_size)
    lacking = dense & (smoothness > _SMOOTH / math.sqrt(2 * A.in_size))
    if free_to_inspect(y) and lacking.any():
        advice = 'pass basis="dual-tree" or "wavelet", or use make_filter; basis="identity" says that it is meant'
        warnings.warn(f"the signal looks like a picture, which is not sparse without a basis; {advice}", stacklevel=2)
    return lacking


def checked_control(control: Tensor, lead: Sequence[int], shape: Sequence[int], like: Tensor) -> Tensor:
    """`control` as `(*lead, *shape)`. One input may serve the whole batch, and its frames may be flat."""
    fitting = [(batch, *lead[1:], *axes) for batch in (1, lead[0]) for axes in (shape, (math.prod(shape),))]
    if tuple(check_tensor("control", control).shape) not in fitting:
        raise ValueError(f"control must have shape {(*lead, *shape)}, as the signal does; got {tuple(control.shape)}")
    if control.is_complex() and not like.is_complex():
        raise ValueError("control is complex but y and A are real; pass a complex y")
    if free_to_inspect(control):
        check_finite("control", control)
    return control.to(like).reshape(-1, *lead[1:], *shape).expand(*lead, *shape)


def _white_gradient(shape: tuple[int, ...]) -> float:
    """The energy of the gradient of white noise, for each unit of its own."""
    return sum(2 * (1 - 1 / side) for side in shape[-2:])


def _largest(variance: Tensor | float, like: Tensor) -> Tensor | float:
    """The largest entry of a variance of any form; for each sample, if it has a matrix for each."""
    if not isinstance(variance, Tensor):
        return variance
    sizes = cast_like(variance, like).abs()
    return sizes.amax((1, 2)) if sizes.ndim == 3 else sizes.max()
