"""Sparse rises under a decay, such as spikes in a calcium trace. A pool is a run of frames without a spike."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import broadcast, check_count, check_finite, check_positive
from torch_sparse_kf._kernels import pools
from torch_sparse_kf._kernels.dispatch import as_array, run_split, use_kernels, wants_gradient
from torch_sparse_kf._tensors import cast_like, check_tensor, divide, in_double, root, working_dtype
from torch_sparse_kf.frames import as_leaf
from torch_sparse_kf.state import State, next_frame

_FEWEST_READINGS = 20
_LAGS = 10  # of the autocovariance
_DECAYS = 0.05, 0.999
_BURST_FACTOR = 0.98  # spikes come in bursts, which makes the autocovariance fall more slowly than the level does
_FOURTH_DIFFERENCE = 70  # its variance, for white noise of variance one
_HALVINGS = 9
_LONGEST_GAP = 20  # frames; a longer one is a pause, and says nothing of the rate of the readings
_BLOCK = 8  # readings that are averaged, and such means in a stretch whose lowest one stands for the baseline
_DEGREE, _REWEIGHTINGS, _RIDGE = 5, 3, 1e-6  # of the polynomial through those
_SIGNIFICANT, _USEFUL = 16.0, 2.0  # a term's square over its error's variance, to show a drift and to be part of one
_WORK_A_FRAME = 40
_CONSTANTS = "decay", "lam", "baseline"


@dataclass(frozen=True)
class Deconvolved:
    """What `deconvolve` found. The four constants are `(B,)`, or numbers for a single trace.

    Attributes:
        spikes: The rises, shaped like `y`. The first reading's is zero, since what came before it is unknown.
        x: The levels, which are the trace without its noise and its baseline.
        decay: Given or estimated, as the others are.
        baseline: What a trace reads at level zero, at its end.
        lam: The price of a spike of size one.
        noise_var: Of a reading.
        drift: How far the baseline is from that at each frame, as when the dye bleaches; shaped like `y`.
    """

    spikes: Tensor
    x: Tensor
    decay: Tensor
    baseline: Tensor
    lam: Tensor
    noise_var: Tensor
    drift: Tensor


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

        minimise  1/2 |y - baseline - drift - x|^2 + lam sum_t s_t,     s_t = x_t - decay x_{t-1} >= 0

    What is not given is estimated from each whole trace, even with a `lag`. Gradients reach `y` and what is given.

    Source: Friedrich, Zhou and Paninski, "Fast online deconvolution of calcium imaging data", 2017.

    Args:
        y: Traces `(T,)` or `(B, T)`, a tensor or an array. NaN or a mask marks a missing reading, or pads a trace.
        decay: What is left of the level after one frame; a number or `(B,)`, as the next three are.
        baseline: By default the one that leaves a residual with mean zero. If it is given, there is no `drift`.
        lam: By default the one that leaves a residual as large as the noise.
        noise_var: It only sets that default.
        lag: Take each frame from the solution for the readings up to so many after it, as `OnlineDeconvolution` does.
            A spike is then charged only for as much of its decay as has been seen.

    Examples:
        >>> deconvolve(torch.tensor([0.0, 4.0, 2.0, 1.0, 2.5]), decay=0.5, baseline=0.0, lam=0.0).spikes
        tensor([0., 4., 0., 0., 2.])
    """
    if not isinstance(given := y, Tensor):
        array: Any = np.ma.array(y, None if np.asarray(y).dtype.kind in "fc" else np.float32)
        given = torch.from_numpy(np.array(array.filled(np.nan), order="C"))
    if given.ndim not in (1, 2) or given.numel() == 0 or given.is_complex():
        raise ValueError(f"y must hold real traces (T,) or (B, T), got {given.dtype} {tuple(given.shape)}")
    check_finite("y", y := given.reshape(-1, given.shape[-1]).to(working_dtype(given)), allow_nan=True)
    check_constants(decay, lam, baseline)
    check_count("lag", lag or 0, minimum=0)
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    known = {"decay": decay, "baseline": baseline, "lam": lam, "noise_var": noise_var}
    tensors = {
        name: broadcast(name, torch.as_tensor(value, dtype=y.dtype).to(y.device), (len(y),))
        for name, value in known.items()
        if value is not None
    }
    constants, drift = _with_estimates(y.detach(), tensors)
    x, spikes = _solved(y - drift, constants["decay"], constants["lam"], constants["baseline"], lag)
    shaped = {name: value.reshape(given.shape[:-1]) for name, value in constants.items()}
    return Deconvolved(spikes.reshape(given.shape), x.reshape(given.shape), drift=drift.reshape(given.shape), **shaped)


@torch.no_grad()
def _with_estimates(y: Tensor, given: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
    """The four constants, and the drift."""
    count = (~y.isnan()).sum(1)
    if missing := {"decay", "baseline", "lam"} - given.keys():
        short = count < _FEWEST_READINGS
        if short.all():
            raise ValueError(f"estimating {min(missing)} takes at least {_FEWEST_READINGS} readings; give it")
        if short.any():
            traces = short.nonzero()[:, 0].tolist()
            warnings.warn(f"traces {traces} have too few readings to estimate from", stacklevel=4)
    # Sums of squares lose their digits beside a large offset.
    y = y - (offset := divide(y.nansum(1), count))[:, None]
    frames = y.isnan().argsort(dim=1, stable=True)  # those with a reading come first
    readings, found, drift = y.gather(1, frames), dict(given), torch.zeros_like(y)
    if "noise_var" not in given:  # from the highest frequencies, where a decaying signal has the least power
        found["noise_var"] = (readings.diff(4, 1).square().nanmean(1) / _FOURTH_DIFFERENCE).nan_to_num()
    if "baseline" not in given:
        drift = _drift_of(readings, frames, found["noise_var"])
        y, readings = y - drift, readings - drift.gather(1, frames)
    gaps = frames.to(y).diff().clamp_(max=_LONGEST_GAP).masked_fill_(readings[:, 1:].isnan(), 0)
    gap = divide(gaps.sum(1), count - 1).clamp(min=1)
    if "decay" not in given:
        found["decay"] = (_BURST_FACTOR * _decay_of(readings) ** (1 / gap)).clamp(*_DECAYS)
    if missing - {"decay"}:
        baseline, decay = given["baseline"] - offset if "baseline" in given else None, found["decay"]
        baseline, lam = _baseline_and_lam(y, decay, gap, found["noise_var"], baseline, given.get("lam"))
        found |= {"baseline": baseline + offset, "lam": lam}
    return found | given, drift


def _drift_of(readings: Tensor, frames: Tensor, noise_var: Tensor) -> Tensor:
    """A polynomial through the lowest level of each short stretch, or zero if chance can explain that."""
    length, whole = readings.shape[1], readings.shape[1] // _BLOCK**2 * _BLOCK**2
    if whole == 0:
        return torch.zeros_like(readings)
    levels = readings[:, :whole].unflatten(1, (-1, _BLOCK, _BLOCK)).mean(3)
    lowest, where = levels.min(2)
    times = frames[:, _BLOCK // 2 : whole : _BLOCK].view_as(levels).gather(2, where[..., None])[..., 0]
    first, last = frames[:, :1], frames.gather(1, ((~readings.isnan()).sum(1, keepdim=True) - 1).relu())

    def scaled(frame: Tensor) -> Tensor:
        return (frame.to(readings) - (first + last) / 2).mul_(2 / (last - first).clamp(min=1)).clamp_(-1, 1)

    # The lowest level says little of the baseline where the cell is active, or where it is well above the curve.
    deviation = root(noise_var / _BLOCK)[:, None]
    activity = (levels.mean(2) - lowest - 2 * deviation).relu()
    is_whole, variance = lowest.isfinite(), ((deviation / 2).square() + activity.square()).nan_to_num()
    powers, lowest = in_double(torch.linalg.vander(scaled(times), N=_DEGREE + 1)), in_double(lowest.nan_to_num())
    residual, identity = torch.zeros_like(lowest), torch.eye(_DEGREE + 1).to(powers)
    for _ in range(_REWEIGHTINGS):
        weights = divide(is_whole, variance + residual.relu().square())
        gram = powers.mT @ (weights[..., None] * powers)
        ridge = _RIDGE * gram[:, :1, :1] + (gram[:, :1, :1] == 0)
        lower = _linalg.cholesky(gram + ridge * identity).L
        terms = _linalg.solve_triangular(lower, powers.mT @ (weights * lowest)[..., None], upper=False)  # orthonormal
        misfit = (weights * lowest.square()).sum(1) - terms.square().sum((1, 2))
        scores = terms[:, 1:].square() / divide(misfit, is_whole.sum(1)).clamp(min=1)[:, None, None]
        terms[:, 1:] *= (scores > _USEFUL) & (scores.amax(1, keepdim=True) > _SIGNIFICANT)
        coefficients = _linalg.solve_triangular(lower.mT, terms, upper=True)
        residual = lowest - (powers @ coefficients)[..., 0]
    drift, time = torch.zeros_like(readings), scaled(torch.arange(length, device=frames.device))
    for coefficient in coefficients[:, 1:].to(readings).flip(1).unbind(1):
        drift.add_(coefficient).mul_(time)
    return drift - drift.gather(1, last)


def _solved(y: Tensor, decay: Tensor, lam: Tensor, baseline: Tensor, lag: int | None) -> tuple[Tensor, Tensor]:
    present = ~y.isnan()
    shifted = (y - baseline[:, None]).nan_to_num() - (lam * (1 - decay))[:, None]
    if lag is None:
        shifted[:, -1] -= lam * decay
    if use_kernels(y) and not wants_gradient(shifted, decay):
        x, spikes, reach = y.new_empty(y.shape), y.new_empty(y.shape), min(y.shape[1], math.inf if lag is None else lag)
        _run(pools.solve, shifted, as_array(present), as_array(decay.double()), reach, x.numpy(), spikes.numpy())
        return x, spikes
    if lag is None:
        return _pooled(shifted, present, decay)
    lag, state, frames = min(lag, y.shape[1] - 1), None, []
    step = OnlineDeconvolution(decay, lam, baseline, lag=lag, depth=max(2, y.shape[1]))
    for readings in y.unbind(1):
        state = step(state, readings)
        frames.append((state.x, state.spikes))
    assert state is not None
    frames += [level_and_spike(state.pools, state.count, decay, late) for late in reversed(range(lag))]
    levels, rises = zip(*frames[lag:], strict=True)
    return torch.stack(levels, 1), torch.stack(rises, 1)


def _decay_of(y: Tensor) -> Tensor:
    """From one reading to the next. The autocovariance falls by it with each lag. The noise is only in lag zero."""
    centred = (y - y.nanmean(1, keepdim=True)).nan_to_num()
    lagged = torch.stack([torch.linalg.vecdot(centred[:, lag:], centred[:, :-lag]) for lag in range(1, _LAGS + 1)], 1)
    lagged = divide(lagged, lagged.abs().amax(1, keepdim=True))
    ratio = divide((lagged[:, 1:] * lagged[:, :-1]).sum(1), lagged[:, :-1].square().sum(1))
    return ratio.relu()


def _baseline_and_lam(
    y: Tensor, decay: Tensor, gap: Tensor, noise_var: Tensor, baseline: Tensor | None, lam: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Those of the two that are not given: the residual has mean zero, and is as large as the noise.

    Both only shift readings that are `gap` frames apart, by `baseline + lam (1 - decay^gap)`, so one search finds them.
    """
    low, high = y.nan_to_num(torch.inf).amin(1), y.nan_to_num(-torch.inf).amax(1)
    slope, deviation = 1 - decay**gap, root(noise_var)
    low, high = (low - deviation if baseline is None else baseline).nan_to_num(0, 0, 0), high.nan_to_num(0, 0, 0)
    # The search is even in the logarithm of the distance from a start, since spikes may be far above the noise.
    unit = torch.where(deviation > 0, deviation, 1e-6 * (high - low).abs())
    above, below = divide((high - low).relu(), unit).log1p(), torch.zeros_like(low)
    for _ in range(_HALVINGS):
        middle = (above + below) / 2
        shift = low + unit * middle.expm1()
        mean, square = _residual(y, decay, shift)
        level = mean if baseline is None else baseline
        is_high = square - 2 * level * mean + level.square() > noise_var if lam is None else shift > mean + lam * slope
        above, below = torch.where(is_high, middle, above), torch.where(is_high, below, middle)
    return (level, (shift - level).relu() / slope) if lam is None else (shift - lam * slope, lam)


def _residual(y: Tensor, decay: Tensor, shift: Tensor) -> tuple[Tensor, ...]:
    """The mean and the mean square of `y` less the levels that fit `y - shift`."""
    if use_kernels(y):
        _run(pools.misfits, y, as_array(decay.double()), as_array(shift), (moments := y.new_empty(len(y), 2)).numpy())
        return moments.unbind(1)
    residual = y - _pooled((y - shift[:, None]).nan_to_num(), y.isfinite(), decay)[0]
    return residual.nanmean(1).nan_to_num(), residual.square().nanmean(1).nan_to_num()


def _run(kernel: Any, y: Tensor, *arguments: Any) -> None:
    run_split(kernel, len(y), _WORK_A_FRAME * y.shape[1], as_array(y), *arguments)


def _pooled(y: Tensor, present: Tensor, decay: Tensor) -> tuple[Tensor, Tensor]:
    """The levels and the spikes, for `y` less the baseline and the penalty. Within pools they are linear in `y`."""
    starts = _starts(y.detach(), present, decay.detach())
    total, weight, fade = _sums(y, present, decay, starts)
    levels = divide(total, weight).relu() * fade
    rises = levels - decay[:, None] * levels.roll(1, 1)
    return levels, rises.relu() * (starts & functional.pad(weight > 0, (1, -1)))


def _starts(y: Tensor, present: Tensor, decay: Tensor) -> Tensor:
    if use_kernels(y):
        starts = torch.zeros(y.shape, dtype=torch.bool)
        _run(pools.find_starts, y, as_array(present), as_array(decay.double()), starts.numpy())
        return starts
    # Violators may be merged in any order, and so all at once.
    starts = present.clone()
    while True:
        total, weight, fade = _sums(y, present, decay, starts)
        before = (decay[:, None] * fade * total).roll(1, 1)
        falls = starts & (total * weight.roll(1, 1) < before * weight)
        falls[:, 0] = False
        if not falls.any():
            return starts
        starts = starts & ~falls


def _sums(y: Tensor, present: Tensor, decay: Tensor, starts: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each frame, its pool's `total` and `weight`, and how far the level has faded since the pool began."""
    frames = torch.arange(y.shape[1], device=y.device)
    first = (frames * starts).cummax(1).values
    fade = decay[:, None] ** (frames - first)
    total, weight = (torch.zeros_like(y).scatter_add(1, first, part) for part in (fade * y, fade.square() * present))
    return total.gather(1, first), weight.gather(1, first), fade


class DeconvolutionState(State):
    """The level `x` `(B,)` of the frame `lag` before the newest.

    A pool holds its length, the discounted sums of its readings and of their weights, and the decay across it.
    `converged` is false once a pool that was forgotten could have mattered.
    """

    spikes: Tensor  # of that frame, (B,)
    pools: Tensor  # the latest runs of frames without a spike, oldest first, (B, depth, 4)
    count: Tensor  # how many of them are in use, (B,)


class OnlineDeconvolution(nn.Module):
    """`deconvolve` with a `lag`, for traces that are still being recorded: `state = step(state, y)`, with `y` `(B,)`.

    The work for a frame does not grow with time. Take the three numbers from `deconvolve` on the first minutes.

    Args:
        decay: A number or `(B,)`, as are the next two.
        lam: The price of a spike of size one.
        baseline: What a trace reads at level zero.
        lag: The state holds the frame so many before the newest, and zeros until there is one.
        depth: The runs between spikes that it remembers, beyond `lag`. A new reading seldom changes more than a few.

    Examples:
        >>> step, state = OnlineDeconvolution(decay=0.5, lam=0.0, lag=1), None
        >>> for reading in (0.0, 4.0, 2.0):
        ...     state = step(state, torch.tensor([reading]))
        >>> state.spikes
        tensor([4.])
    """

    def __init__(
        self,
        decay: float | Tensor,
        lam: float | Tensor,
        baseline: float | Tensor = 0.0,
        *,
        lag: int = 0,
        depth: int = 64,
    ) -> None:
        super().__init__()
        check_count("lag", lag, minimum=0)
        check_count("depth", depth, minimum=2)
        check_constants(decay, lam, baseline)
        for name, value in zip(_CONSTANTS, (decay, lam, baseline), strict=True):
            self.register_buffer(name, value if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64))
        self.lag, self.depth = lag, depth + lag

    def forward(self, state: DeconvolutionState | None, y: Tensor) -> DeconvolutionState:
        """Take one reading of each trace, `(B,)`; NaN marks a missing one. The first `state` is `None`."""
        if check_tensor("y", y).ndim != 1 or not y.is_floating_point() or (state and len(y) != len(state.x)):
            raise ValueError(f"y must hold one real reading of each trace, (B,); got {y.dtype} {tuple(y.shape)}")
        check_finite("y", y, allow_nan=True)
        decay, lam, baseline = (broadcast(name, cast_like(getattr(self, name), y), (len(y),)) for name in _CONSTANTS)
        pools = y.new_zeros(len(y), self.depth, 4) if state is None else state.pools
        count = y.new_zeros(len(y), dtype=torch.long) if state is None else state.count
        frame, traces, present = next_frame(state) + 1, torch.arange(len(y), device=y.device), y.isfinite()
        frames = torch.as_tensor(as_leaf(frame), device=y.device)  # of each trace
        shifted = (y.nan_to_num() - baseline) * present - lam * (1 - decay)
        new = torch.stack([torch.ones_like(y), shifted, present, decay], 1)
        while True:
            (length, total, weight, fade), (_, added, added_weight, _) = pools[traces, count - 1].T, new.T
            merges = (count > 0) & ((added_weight == 0) | (added * weight < fade * total * added_weight))
            if not merges.any():
                break
            merged = [length + new[:, 0], total + fade * added, weight + fade.square() * added_weight, fade * new[:, 3]]
            new, count = torch.where(merges[:, None], torch.stack(merged, 1), new), count - merges.long()
        is_exact = (count > 0) | (new[:, 0] == frames) | (new[:, 1] <= 0)
        is_full = count == pools.shape[1]
        pools, count = torch.where(is_full[:, None, None], pools.roll(-1, 1), pools), count - is_full.long()
        pools, count = pools.index_put((traces, count), new), count + 1
        x, spikes = level_and_spike(pools, count, decay, self.lag)
        converged = is_exact if state is None or state.converged is None else is_exact & state.converged
        started = frames > self.lag
        return DeconvolutionState(
            x=x * started, spikes=spikes * started, pools=pools, count=count, frame=frame, converged=converged
        )


def level_and_spike(pools: Tensor, count: Tensor, decay: Tensor, lag: int) -> tuple[Tensor, Tensor]:
    """The level and the spike of the frame `lag` before the newest."""
    lengths = pools[..., 0].detach() * (torch.arange(pools.shape[1], device=pools.device) < count[:, None])
    since_start, traces = lengths.flip(1).cumsum(1).flip(1), torch.arange(len(pools), device=pools.device)
    index = ((since_start > lag).sum(1) - 1).clamp(min=0)  # of the pool that holds the frame
    own, before = pools[traces, index], pools[traces, index - 1]
    age = (since_start[traces, index] - 1 - lag).clamp(min=0)  # frames since that pool's spike
    level, earlier = (divide(pool[:, 1], pool[:, 2]).relu() for pool in (own, before))
    has_spike = (age == 0) & (index > 0) & (before[:, 2] > 0)
    return level * decay**age, (level - earlier * before[:, 3]).relu() * has_spike


def check_constants(decay: float | Tensor | None, lam: float | Tensor | None, baseline: float | Tensor | None) -> None:
    if decay is not None and not ((torch.as_tensor(decay) > 0) & (torch.as_tensor(decay) < 1)).all():
        raise ValueError(f"decay is what is left of the level after one frame, between 0 and 1; got {decay}")
    check_positive("lam", lam, allow_zero=True, optional=True)
    if baseline is not None:
        check_finite("baseline", torch.as_tensor(baseline))
