"""Error bars that are checked against the data.

A filter's own variance is only as right as its model. So each frame gets one more update, a trial whose error can be
seen, and the variance is corrected where the recent trials contradict it. The estimate is never changed.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, energy, inner, per_sample, root, squared
from torch_sparse_kf.dynamics.base import is_static
from torch_sparse_kf.filters.base import Constant, Filter, Step
from torch_sparse_kf.state import Calibration, State, select
from torch_sparse_kf.trials import FOLDS, MANY, Trials, claimed_by, mean_square

Check = Callable[[Filter, State | Tensor | None, Step, State], State]
_READINGS_KEPT = 40  # by the running mean of the trials, which then knows a deviation to about a tenth
_UNEVEN_READINGS = 12  # what a frame of uneven readings is worth, since a few of them hold most of the error
_BLANK = 1e-6  # of the claimed variance; a smaller residual is that of a black or saturated frame
_CHANGE_POINT = 7.0  # twice the log likelihood ratio at which the past trials are dropped; by chance once in a hundred
_REHEARSAL_PERIOD = 5  # frames, under uneven patterns that repeat
_LEAST_SCALE = 0.5  # after a rehearsal, whose picture is smoother than the true one
_FADING = 0.92  # of an unmeasured error in each frame, as motion carries it into view
_FRAMES_KEPT, _ENTRIES_KEPT = 3, 30  # by the running mean of the updates; both, so that a short vector keeps more
_LEAST_EXPONENT = 0.3  # so that the variance grows even where successive updates undo each other


def is_taken_at_its_word(filter: Filter) -> bool:
    """Whether the filter says that it is `calibrated`, or else has no constant that follows the data."""
    if (said := getattr(filter, "calibrated", None)) is not None:
        return said
    return all(part.value is not None for part in filter.modules() if isinstance(part, Constant))


def std_of(state: State) -> Tensor | None:
    """The checked error bars, or else the filter's own, if it has any."""
    return getattr(state, "std", None) if state.calibration is None else state.calibration.std


def unchecked(filter: Filter, last: State | Tensor | None, step: Step, state: State) -> State:
    return state


def calibrated(filter: Filter, last: State | Tensor | None, step: Step, state: State) -> State:
    """The `state` that the `step` has made of the `last`, with its `calibration`.

    Variances that are too large are scaled down. What they lack is added: half of it evenly, and half where the
    estimate has lately been corrected. Before the first measurement they are infinite, unless the filter has its own.
    """
    if (own := getattr(state, "std", None)) is not None and is_taken_at_its_word(filter):
        return state
    claimed = torch.zeros_like(state.x.real) if own is None else own.square()
    with torch.no_grad():
        last = last.to(state.x.device).to(state.x.dtype) if isinstance(last, State) else last
        now = _advanced(filter, last, step, state)
        target, mean_claimed = now.variance + _growth(now), _mean(claimed)
        may_narrow = is_static(filter.dynamics) & now.age.isfinite()  # dynamics may know better how an error grows
        scale = torch.where(may_narrow, now.scale.minimum(divide(target, mean_claimed)), now.scale)
        lacking = (target - scale * mean_claimed).clamp(min=0)
        spread = (1 + (now.change / per_sample(_mean(now.change), claimed)).nan_to_num(1.0)) / 2
    std = root(per_sample(scale, claimed) * claimed + per_sample(lacking, claimed) * spread)
    is_unknown = per_sample(now.age.isinf() & (mean_claimed == 0), claimed)
    return state.replace(calibration=now.replace(std=torch.where(is_unknown, math.inf, std)))


def time_reversed(last: Calibration | None, axes: tuple[int, ...]) -> Calibration | None:
    """For a pass back through time, which sees the signal flipped along some `axes`."""
    if last is None:
        return None
    flipped = {name: getattr(last, name).flip(axes) for name in ("change", "unseen")}
    return last.replace(**flipped, update=-last.update.flip(axes), response=None)


def _advanced(filter: Filter, last: State | Tensor | None, step: Step, state: State) -> Calibration:
    """What is known of the error once this frame has been tried, or has gone by without readings."""
    past = (last.calibration if isinstance(last, State) else None) or _first(last, state.x)
    now, trials = past.replace(age=past.age + (1 if state.dt is None else state.dt)), Trials(filter, step, state, past)
    if (measured := trials.count > 0).any():
        prediction = filter.predict(filter.given(last, *step[2:])).x if isinstance(last, State) else 0 * state.x
        tried = _with_trials(_with_update(now, state.x - prediction), trials, last, prediction)
        now = select(measured, tried.replace(age=torch.zeros_like(now.age)), now)
    return now.replace(response=trials.response)


def _first(last: State | Tensor | None, x: Tensor) -> Calibration:
    """Nothing is known yet, except that a state from a run without error bars has seen measurements."""
    zero = x.real.new_zeros(len(x))
    age = zero if isinstance(last, State) and last.frame else zero + math.inf
    fields = dict.fromkeys(("variance", "readings", "updates", "correlation", "interval"), zero)
    fields |= dict.fromkeys(("std", "change"), torch.zeros_like(x.real))
    fields |= dict.fromkeys(("update", "unseen"), torch.zeros_like(x))
    return Calibration(scale=zero + 1, age=age, trial=zero.new_zeros(len(x), 4), **fields)


def _with_trials(past: Calibration, trials: Trials, last: State | Tensor | None, prediction: Tensor) -> Calibration:
    """Find a measured frame's `scale` and `variance`. Only a trial that can see all of the error narrows freely."""
    repeats = trials.is_uneven & ~trials.is_new
    is_due = trials.state.frame % _REHEARSAL_PERIOD == 0
    rehearses = (trials.is_uneven & past.age.isinf()) | (repeats & is_due)
    past = _with_hidden_readings(past, trials, *trials.hidden_readings(last, ~(rehearses | repeats)), prediction)
    error, expected, claimed = _error(past, trials), past.trial[:, 3], claimed_by(trials.state)
    sees_all = (trials.is_new | trials.is_picture) & ~trials.is_uneven
    scale = torch.where(sees_all & (error < expected), error / expected, torch.where(repeats, past.scale, 1))

    unseen = past.unseen
    if (renews := trials.is_uneven & trials.is_new).any():
        unseen = torch.where(per_sample(renews, unseen), _FADING * trials.unmeasured(unseen), unseen)
    if rehearses.any():
        missed, ratio = trials.rehearsal()
        unseen = torch.where(per_sample(rehearses, unseen), missed * per_sample(ratio > 1, missed), unseen)
        scale = torch.where(rehearses, ratio.nan_to_num(1.0).clamp(_LEAST_SCALE, 1), scale)
    variance = (scale * claimed + (error - expected).clamp(min=0) * ~repeats).maximum(mean_square(unseen))
    is_untried = (variance == 0) & (past.readings == 0)
    return past.replace(unseen=unseen, scale=scale, variance=torch.where(is_untried, _mean(past.change), variance))


def _with_hidden_readings(
    past: Calibration, trials: Trials, count: Tensor, variances: Tensor, prediction: Tensor
) -> Calibration:
    """Add a trial to the running mean. That starts anew after the first frame, and where the error has changed."""
    count = torch.where(trials.is_uneven, count.clamp(max=_UNEVEN_READINGS), count)
    count = count * (variances[:, 0] > _BLANK * variances[:, 3])
    # A mean lags behind a falling error. But an update does better than its prediction, which all readings can test.
    most = trials.misfit(prediction) / (1 - (MANY / trials.count).sqrt()).clamp(min=0)
    fallen = torch.where(trials.is_new, most / past.trial[:, 0], 1).nan_to_num(1.0).clamp(max=1)
    before = torch.cat([fallen[:, None] * past.trial[:, :2], past.trial[:, 2:]], 1)
    ratio = divide(variances[:, 0], before[:, 0])
    starts_anew = (count * (ratio - 1 - ratio.log()) > _CHANGE_POINT) | (past.updates == 1)
    readings = count + past.readings.clamp(max=_READINGS_KEPT) * ~starts_anew
    return past.replace(trial=torch.lerp(before, variances, divide(count, readings)[:, None]), readings=readings)


def _error(past: Calibration, trials: Trials) -> Tensor:
    """The mean variance of an estimate that has seen all readings. The claim stands if the trials allow it."""
    residual, unfitted, most_noise, claimed = past.trial.unbind(1)
    noise = unfitted.clamp(min=0).minimum(most_noise).minimum(residual)  # as in Desroziers' diagnostic
    leverage = 1 - divide(unfitted, residual).clamp(0, 1)  # the share of a reading's error that seeing it removes
    speaks_for_all = trials.is_new | (trials.count >= MANY)
    share = torch.where(speaks_for_all, 1 - trials.rate**2 * leverage, trials.rate * (1 - leverage))
    resolution = noise * (2 / past.readings.clamp(min=1)).sqrt()  # a smaller error cannot be told from the noise
    found = (residual - noise).maximum(resolution / 2) * share * (1 - 1 / FOLDS)
    # A nonnegative garrote on the logarithm, at twice the sampling variance of a variance.
    gap, threshold = (found / claimed).log(), 4 / (past.readings - 4).clamp(min=0)
    shrunk = torch.where(gap.square() > threshold, found * (-threshold / gap).exp(), claimed)
    return torch.where(claimed > 0, shrunk, found)


def _with_update(past: Calibration, update: Tensor) -> Calibration:
    """Take in a frame's `update`, its estimate less its prediction. The first stands only until there is a second."""
    is_first = past.age.isinf()
    updates = past.updates.clamp(max=_FRAMES_KEPT + _ENTRIES_KEPT / update[0].numel()) + 1
    correlation = divide(2 * inner(update, past.update), energy(update) + energy(past.update))
    return past.replace(
        update=update * per_sample(~is_first, update),
        updates=updates * ~is_first,
        change=torch.lerp(past.change, squared(update), per_sample(1 / updates, update)),
        correlation=torch.lerp(past.correlation, correlation, 1 / updates),
        interval=torch.lerp(past.interval, past.age.nan_to_num(posinf=0), 1 / updates),
    )


def _growth(past: Calibration) -> Tensor:
    """The variance that the signal has drifted by since it was measured, as fractional Brownian motion would.

    That is the mean squared update times `age^e`, where two successive updates add up to `2^e` times the variance of
    one. So `e` is 1 for a random walk and 2 for steady motion.
    """
    exponent = (2 + 2 * past.correlation).log2().clamp(min=_LEAST_EXPONENT)
    intervals = past.age.nan_to_num(posinf=0) / torch.where(past.interval > 0, past.interval, 1)
    return _mean(past.change) * intervals**exponent


def _mean(field: Tensor) -> Tensor:
    return field.flatten(1).mean(1)
