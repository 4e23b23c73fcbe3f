"""A trace's decay, noise and baseline, from the trace alone. Traces are `(B, T)`, with NaN where missing."""

import torch
from torch import Tensor

from torch_sparse_kf._kernels import pools
from torch_sparse_kf._kernels.dispatch import as_array, run_split, use_kernels
from torch_sparse_kf._tensors import divide, root
from torch_sparse_kf.deconvolution import pooling

FEWEST_READINGS = 20
_LAGS = 10
_DECAYS = 0.05, 0.999
_CAUTION = 0.98  # spikes come in bursts, which makes the autocovariance fall more slowly than the level does
_FOURTH_DIFFERENCE = 70  # its variance, for white noise of variance one
_HALVINGS = 9


def decay_of(y: Tensor) -> Tensor:
    """From the autocovariance, which falls by the decay with each lag. The noise is only in lag zero."""
    centred = (y - y.nanmean(1, keepdim=True)).nan_to_num()
    lagged = torch.stack([torch.linalg.vecdot(centred[:, lag:], centred[:, :-lag]) for lag in range(1, _LAGS + 1)], 1)
    lagged = divide(lagged, lagged.abs().amax(1, keepdim=True))
    ratio = divide((lagged[:, 1:] * lagged[:, :-1]).sum(1), lagged[:, :-1].square().sum(1))
    return (_CAUTION * ratio).clamp(*_DECAYS)


def noise_var_of(y: Tensor) -> Tensor:
    """From the highest frequencies, where a decaying signal has the least power."""
    return (y.diff(4, 1).square().nanmean(1) / _FOURTH_DIFFERENCE).nan_to_num()


def baseline_and_lam(
    y: Tensor, decay: Tensor, noise_var: Tensor, baseline: Tensor | None, lam: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Those of the two that are not given: the residual has mean zero, and is as large as the noise.

    Both only shift the readings, by `baseline + lam (1 - decay)`, so one search finds them.
    """
    low, high = y.nan_to_num(torch.inf).amin(1), y.nan_to_num(-torch.inf).amax(1)
    slope, deviation = 1 - decay, root(noise_var)
    low, high = (low - deviation if baseline is None else baseline).nan_to_num(0, 0, 0), high.nan_to_num(0, 0, 0)
    # The search is even in the logarithm of the distance from a start, since spikes may be far above the noise.
    unit = torch.where(deviation > 0, deviation, 1e-6 * (high - low).abs())
    above, below = divide((high - low).relu(), unit).log1p(), torch.zeros_like(low)
    for _ in range(_HALVINGS):
        mean, square = _residual(y, decay, shift := low + unit * (middle := (above + below) / 2).expm1())
        level = mean if baseline is None else baseline
        is_high = square - 2 * level * mean + level.square() > noise_var if lam is None else shift > mean + lam * slope
        above, below = torch.where(is_high, middle, above), torch.where(is_high, below, middle)
    return (level, (shift - level).relu() / slope) if lam is None else (shift - lam * slope, lam)


def _residual(y: Tensor, decay: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    """The mean and the mean square of `y` less the levels that fit `y - shift`."""
    if use_kernels(y):
        moments, arrays = y.new_empty(len(y), 2), (as_array(y), as_array(decay.double()), as_array(shift))
        run_split(pools.misfits, len(y), pooling.WORK_A_FRAME * y.shape[1], *arrays, moments.numpy())
        return moments.unbind(1)
    residual = y - pooling.solved((y - shift[:, None]).nan_to_num(), y.isfinite(), decay)[0]
    return residual.nanmean(1).nan_to_num(), residual.square().nanmean(1).nan_to_num()
