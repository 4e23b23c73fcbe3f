"""Error bars that are checked against the data.

A filter's own variance is only as right as its model. So each frame gets one more update, a trial whose error can be
seen, and the variance is corrected where the recent trials contradict it. The estimate is never changed.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import cast_like, divide, energy, inner, median, per_sample, root, squared
from torch_sparse_kf.dynamics.base import is_static
from torch_sparse_kf.filters.base import Constant, Filter, Step
from torch_sparse_kf.frames import latest
from torch_sparse_kf.operators.base import Operator, is_snapshot
from torch_sparse_kf.operators.measured import Masked, Scale, checked_frame, observed_rows, without_missing
from torch_sparse_kf.state import Calibration, State, select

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
_FOLDS = 10  # one reading in so many is hidden
_MANY = 8  # readings; fewer speak only for the directions that they measure
_LEAST_NEW = 0.25  # of the readings; with fewer, the patterns count as the last frame's
_UNEVEN = 8.0  # the mean power of a smooth picture's readings over their median, which is 2.2 for random patterns
_LEAST_KEPT = 1 / 3  # of a picture's variance; so much is left where patterns see only one of its axes
_PROJECTION_STEPS, _ROUNDING = 6, 1e-6  # of conjugate gradients; orthonormal rows need one
_MOST_NOISE_OF_VECTOR, _MOST_NOISE_OF_PICTURE = 0.05, 0.005  # of the readings' power, where the noise is unknown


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


class _Trials:
    """Second updates of a frame, whose error can be seen: on readings that it was not given, or on a known picture."""

    def __init__(self, filter: Filter, step: Step, state: State, past: Calibration) -> None:
        y, A = without_missing(*checked_frame(step.y, step.A))
        self.filter, self.step, self.state, self.y, self.A = filter, step, state, y, A
        self.present = observed_rows(y, A) if state.outliers is None else observed_rows(y, A) & ~state.outliers
        self.coils, self.is_picture = 1 if (parts := A.coils(y)) is None else parts[0].shape[1], len(A.in_shape) > 1
        self.count = self.present.sum(1).to(y.real.dtype)  # of the readings that the step used
        self.rate = (self.count / (self.coils * A.in_size)).clamp(max=1)  # the share of directions that they measure

        # Only rows that were not in the last frame can test what the filter remembers. A fixed probe tells them.
        response = A(_probe(A, y)) * self.present
        known = response if past.response is None else past.response if past.response.shape == y.shape else 0 * response
        self.response = torch.where(self.count[:, None] > 0, response, known)
        new = self.present & (past.age.isinf()[:, None] | ~response.isclose(known, rtol=1e-3, atol=0))
        self.is_new = new.sum(1) > _LEAST_NEW * self.count
        self._candidates = torch.where(self.is_new[:, None], new, self.present)

        # Where some rows see far more of a picture than others, as in k-space, hidden ones say little of the rest.
        power = torch.where(self.present, squared(response), math.nan)
        is_uneven = power.nanmean(1) > _UNEVEN * median(power, 1)
        self.is_uneven = (is_uneven | is_snapshot(A) | A.properties.ill_conditioned) & self.is_picture

    def hidden_readings(self, last: State | Tensor | None, samples: Tensor) -> tuple[Tensor, Tensor]:
        """Update the `samples` again without some readings. A picture whose patterns repeat is estimated afresh.

        Returns the number of those readings, and four variances in the signal's units, `(B, 4)`: of their residual, of
        what stays of it once they are seen, of the most that may be noise, and of the error that the filter claims.
        """
        y, A, (turn, fold) = self.y, self.A, divmod(latest(self.state.frame), _FOLDS)
        places = torch.randperm(y.shape[1] // self.coils, generator=torch.Generator().manual_seed(turn))
        hidden = self._candidates & samples[:, None] & (places % _FOLDS == fold).repeat(self.coils).to(y.device)
        # Successive instants give each other away, and a nonlinear reading has no one scale.
        hidden &= A.properties.linear and not (A.properties.sequential or getattr(self.filter, "response", None))
        variances, afresh = y.real.new_zeros(len(y), 4), ~self.is_new & self.is_picture
        for is_afresh in afresh[hidden.any(1)].unique().tolist():
            blind = self._update(None if is_afresh else last, y, self.present & ~hidden)
            residual, unfitted = ((y - A(each.x)) * hidden for each in (blind, self.state))
            most_noise = self._most_noise(unlimited=energy(residual)) * hidden.sum(1)
            sums = energy(residual), inner(residual, unfitted), most_noise
            found = [*(self._per_entry(each, hidden) for each in sums), _claimed_by(blind if is_afresh else self.state)]
            variances = torch.where((afresh == is_afresh)[:, None], torch.stack(found, 1), variances)
        return hidden.sum(1).to(variances.dtype) / self.coils, variances

    def rehearsal(self) -> tuple[Tensor, Tensor]:
        """Estimate two known pictures afresh: the estimate moved, and transposed. This is an equivariant bootstrap.

        Returns the larger error, `(B, *shape)`, and the squared errors over the variances that the filter claims.
        """
        scenes = [_moved(x, self.A.in_shape) for x in (self.state.x, self.state.x.mT)]
        states = [self._update(None, self.A(scene), self.present) for scene in scenes]
        first, second = (state.x - scene for state, scene in zip(states, scenes, strict=True))
        larger = torch.where(per_sample(energy(first) > energy(second), first), first, second)
        # The estimate has lost as much of the true picture as its own estimate has of it.
        x = self.state.x.flatten(1)
        kept = (1 - divide(energy(larger), energy(x - x.mean(1, keepdim=True)))).clamp(min=_LEAST_KEPT)
        larger = larger / per_sample(kept.sqrt(), larger)
        return larger, (_mean_square(first) + _mean_square(second)) / (_claimed_by(states[0]) + _claimed_by(states[1]))

    def misfit(self, x: Tensor) -> Tensor:
        """The variance of the residual of all readings, in the signal's units."""
        return self._per_entry(energy((self.y - self.A(x)) * self.present), self.present)

    def unmeasured(self, x: Tensor) -> Tensor:
        """`x` less the part that this frame measures."""
        project = Masked(self.A, self.present).project
        return x - conjugate_gradients(project, project(x), _PROJECTION_STEPS, solved=_ROUNDING)

    def _per_entry(self, total: Tensor, rows: Tensor) -> Tensor:
        return divide(total, (self.A.row_energy(self.y) * rows).sum(1))

    def _update(self, last: State | Tensor | None, y: Tensor, shown: Tensor) -> State:
        devices = [] if y.is_cpu else [y.device]
        with without_status_warnings(), torch.random.fork_rng(devices, device_type=y.device.type):
            return self.filter(last, *self.step._replace(y=torch.where(shown, y, math.nan)).arguments())

    def _most_noise(self, unlimited: Tensor) -> Tensor:
        """The given noise variance, or a limit: in too few readings, detail that a filter omits passes for noise."""
        y, A, given = self.y, self.A, self.filter.known_noise_var(self.y)
        if given is not None:
            sizes = cast_like(torch.as_tensor(given), y).abs()
            return sizes.flatten(1).amax(1) if sizes.ndim > 2 or sizes.shape[1:] == (1,) else sizes.max()
        power = (Scale.of_image if self.is_picture else Scale.of)(y, A).measurement[:, 0]
        limit = power * (_MOST_NOISE_OF_PICTURE if self.is_picture else _MOST_NOISE_OF_VECTOR)
        return torch.where((self.count >= _MANY) & (self.rate < 1), limit, unlimited)


def _mean_square(x: Tensor) -> Tensor:
    return energy(x) / x[0].numel()


def _claimed_by(state: State) -> Tensor:
    """The mean of the filter's own variances, `(B,)`; zero if it has none."""
    std = getattr(state, "std", None)
    return state.x.real.new_zeros(len(state.x)) if std is None else _mean_square(std)


def _probe(A: Operator, like: Tensor) -> Tensor:
    """Fixed noise, `(1, *shape)`, which for a picture is smooth."""
    probe = torch.randn(1, *A.in_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32).to(like)
    return probe if probe.ndim == 2 else (smooth := probe.cumsum(-1).cumsum(-2)) - smooth.mean()


def _moved(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Pictures of this `shape`: those of `x`, moved by about a tenth and mirrored beyond their edges."""
    for axis in (-2, -1):
        length, period = shape[axis], 2 * x.shape[axis]
        position = (torch.arange(length, device=x.device) + (length // 10 | 1)) % period  # odd, to straddle blocks
        x = x.index_select(axis, position.minimum(period - 1 - position))
    return x


def _advanced(filter: Filter, last: State | Tensor | None, step: Step, state: State) -> Calibration:
    """What is known of the error once this frame has been tried, or has gone by without readings."""
    past = (last.calibration if isinstance(last, State) else None) or _first(last, state.x)
    now, trials = past.replace(age=past.age + (1 if state.dt is None else state.dt)), _Trials(filter, step, state, past)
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


def _with_trials(past: Calibration, trials: _Trials, last: State | Tensor | None, prediction: Tensor) -> Calibration:
    """Find a measured frame's `scale` and `variance`. Only a trial that can see all of the error narrows freely."""
    repeats = trials.is_uneven & ~trials.is_new
    is_due = latest(trials.state.frame) % _REHEARSAL_PERIOD == 0
    rehearses = (trials.is_uneven & past.age.isinf()) | (repeats & is_due)
    past = _with_hidden_readings(past, trials, *trials.hidden_readings(last, ~(rehearses | repeats)), prediction)
    error, expected, claimed = _error(past, trials), past.trial[:, 3], _claimed_by(trials.state)
    sees_all = (trials.is_new | trials.is_picture) & ~trials.is_uneven
    scale = torch.where(sees_all & (error < expected), error / expected, torch.where(repeats, past.scale, 1))

    unseen = past.unseen
    if (renews := trials.is_uneven & trials.is_new).any():
        unseen = torch.where(per_sample(renews, unseen), _FADING * trials.unmeasured(unseen), unseen)
    if rehearses.any():
        missed, ratio = trials.rehearsal()
        unseen = torch.where(per_sample(rehearses, unseen), missed * per_sample(ratio > 1, missed), unseen)
        scale = torch.where(rehearses, ratio.nan_to_num(1.0).clamp(_LEAST_SCALE, 1), scale)
    variance = (scale * claimed + (error - expected).clamp(min=0) * ~repeats).maximum(_mean_square(unseen))
    is_untried = (variance == 0) & (past.readings == 0)
    return past.replace(unseen=unseen, scale=scale, variance=torch.where(is_untried, _mean(past.change), variance))


def _with_hidden_readings(
    past: Calibration, trials: _Trials, count: Tensor, variances: Tensor, prediction: Tensor
) -> Calibration:
    """Add a trial to the running mean. That starts anew after the first frame, and where the error has changed."""
    count = torch.where(trials.is_uneven, count.clamp(max=_UNEVEN_READINGS), count)
    count = count * (variances[:, 0] > _BLANK * variances[:, 3])
    # A mean lags behind a falling error. But an update does better than its prediction, which all readings can test.
    most = trials.misfit(prediction) / (1 - (_MANY / trials.count).sqrt()).clamp(min=0)
    fallen = torch.where(trials.is_new, most / past.trial[:, 0], 1).nan_to_num(1.0).clamp(max=1)
    before = torch.cat([fallen[:, None] * past.trial[:, :2], past.trial[:, 2:]], 1)
    ratio = divide(variances[:, 0], before[:, 0])
    starts_anew = (count * (ratio - 1 - ratio.log()) > _CHANGE_POINT) | (past.updates == 1)
    readings = count + past.readings.clamp(max=_READINGS_KEPT) * ~starts_anew
    return past.replace(trial=torch.lerp(before, variances, divide(count, readings)[:, None]), readings=readings)


def _error(past: Calibration, trials: _Trials) -> Tensor:
    """The mean variance of an estimate that has seen all readings. The claim stands if the trials allow it."""
    residual, unfitted, most_noise, claimed = past.trial.unbind(1)
    noise = unfitted.clamp(min=0).minimum(most_noise).minimum(residual)  # as in Desroziers' diagnostic
    leverage = 1 - divide(unfitted, residual).clamp(0, 1)  # the share of a reading's error that seeing it removes
    speaks_for_all = trials.is_new | (trials.count >= _MANY)
    share = torch.where(speaks_for_all, 1 - trials.rate**2 * leverage, trials.rate * (1 - leverage))
    resolution = noise * (2 / past.readings.clamp(min=1)).sqrt()  # a smaller error cannot be told from the noise
    found = (residual - noise).maximum(resolution / 2) * share * (1 - 1 / _FOLDS)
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
