"""Deconvolving recorded traces."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite, check_positive
from torch_sparse_kf._kernels.dispatch import use_kernels, wants_gradient
from torch_sparse_kf._tensors import working_dtype
from torch_sparse_kf.deconvolution import estimation, pooling
from torch_sparse_kf.deconvolution.online import OnlineDeconvolution, check_constants, level_and_spike, per_trace


@dataclass(frozen=True)
class Deconvolved:
    """What `deconvolve` found. The last four are `(B,)`, or numbers for a single trace.

    Attributes:
        spikes: The rises, shaped like `y`. The first reading's is zero, since what came before it is unknown.
        x: The levels, which are the trace without its noise and its baseline.
        decay: Given or estimated, as the others are.
        baseline: What a trace reads at level zero.
        lam: The price of a spike of size one.
        noise_var: Of a reading.

    Examples:
        >>> deconvolve([0.0, 4.0, 2.0], decay=0.5, baseline=0.0, lam=0.0).x
        tensor([0., 4., 2.], dtype=torch.float64)
    """

    spikes: Tensor
    x: Tensor
    decay: Tensor
    baseline: Tensor
    lam: Tensor
    noise_var: Tensor


def deconvolve(
    y: Any,
    *,
    decay: float | Tensor | None = None,
    baseline: float | Tensor | None = None,
    lam: float | Tensor | None = None,
    noise_var: float | Tensor | None = None,
    lag: int | None = None,
) -> Deconvolved:
    """Find sparse rises under a decay, exactly and in `O(T)` for each trace:

        minimise  1/2 |y - baseline - x|^2 + lam sum_t s_t,     s_t = x_t - decay x_{t-1} >= 0

    What is not given is estimated from each whole trace, even with a `lag`. Gradients reach `y` and what is given.

    Source: Friedrich, Zhou and Paninski, "Fast online deconvolution of calcium imaging data", 2017.

    Args:
        y: Traces `(T,)` or `(B, T)`, a tensor or an array. NaN marks a missing reading, and may pad a short trace.
        decay: What is left of the level after one frame; a number or `(B,)`, as the next three are.
        baseline: By default the one that leaves a residual with mean zero.
        lam: By default the one that leaves a residual as large as the noise.
        noise_var: It only sets that default.
        lag: Take each frame from the solution for the readings up to so many after it, as `OnlineDeconvolution` does.
            A spike is then charged only for as much of its decay as has been seen.

    Examples:
        >>> deconvolve(torch.tensor([0.0, 4.0, 2.0, 1.0, 2.5]), decay=0.5, baseline=0.0, lam=0.0).spikes
        tensor([0., 4., 0., 0., 2.])
    """
    given = y if isinstance(y, Tensor) else torch.from_numpy(np.array(y, order="C"))
    if given.ndim not in (1, 2) or given.numel() == 0 or given.is_complex():
        raise ValueError(f"y must hold real traces (T,) or (B, T), got {given.dtype} {tuple(given.shape)}")
    check_finite("y", y := given.reshape(-1, given.shape[-1]).to(working_dtype(given)), allow_nan=True)
    check_constants(decay, lam, baseline)
    check_count("lag", lag or 0, minimum=0)
    check_positive("noise_var", 0 if noise_var is None else noise_var, allow_zero=True)
    known = {"decay": decay, "baseline": baseline, "lam": lam, "noise_var": noise_var}
    tensors = {
        name: per_trace(name, torch.as_tensor(value, dtype=y.dtype).to(y.device), y)
        for name, value in known.items()
        if value is not None
    }
    constants = _completed(y.detach(), tensors)
    x, spikes = _solved(y, constants["decay"], constants["lam"], constants["baseline"], lag)
    shaped = {name: value.reshape(given.shape[:-1]) for name, value in constants.items()}
    return Deconvolved(spikes.reshape(given.shape), x.reshape(given.shape), **shaped)


@torch.no_grad()
def _completed(y: Tensor, given: dict[str, Tensor]) -> dict[str, Tensor]:
    if missing := {"decay", "baseline", "lam"} - given.keys():
        short = y.isfinite().sum(1) < estimation.FEWEST_READINGS
        if short.all():
            raise ValueError(f"estimating {min(missing)} takes at least {estimation.FEWEST_READINGS} readings; give it")
        if short.any():
            warnings.warn(
                f"traces {short.nonzero()[:, 0].tolist()} have too few readings to estimate from", stacklevel=4
            )
    # Sums of squares lose their digits beside a large offset.
    y = y - (offset := y.nanmean(1).nan_to_num())[:, None]
    found = {"decay": given["decay"] if "decay" in given else estimation.decay_of(y)}
    found["noise_var"] = given["noise_var"] if "noise_var" in given else estimation.noise_var_of(y)
    if missing - {"decay"}:
        baseline = given["baseline"] - offset if "baseline" in given else None
        baseline, lam = estimation.baseline_and_lam(y, found["decay"], found["noise_var"], baseline, given.get("lam"))
        found |= {"baseline": baseline + offset, "lam": lam}
    return found | given


def _solved(y: Tensor, decay: Tensor, lam: Tensor, baseline: Tensor, lag: int | None) -> tuple[Tensor, Tensor]:
    present = y.isfinite()
    shifted = (y - baseline[:, None]).nan_to_num() - (lam * (1 - decay))[:, None]
    if lag is None:
        shifted[:, -1] -= lam * decay
        return pooling.solved(shifted, present, decay)
    if use_kernels(y) and not wants_gradient(shifted, decay):
        return pooling.compiled(shifted, present, decay, lag)
    lag, state, frames = min(lag, y.shape[1] - 1), None, []
    step = OnlineDeconvolution(decay, lam, baseline, lag=lag, depth=max(2, y.shape[1]))
    for readings in y.unbind(1):
        state = step(state, readings)
        frames.append((state.x, state.spikes))
    assert state is not None
    frames += [level_and_spike(state.pools, state.count, decay, late) for late in reversed(range(lag))]
    x, spikes = zip(*frames[lag:], strict=True)
    return torch.stack(x, 1), torch.stack(spikes, 1)
