"""The family for readings of the sites themselves: a field, whose options are chosen on validation data."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_sparse_kf import FieldKalman, Tracker
from torch_sparse_kf._checks import check_choice, check_counts, counted
from torch_sparse_kf.operators import Identity
from unrolled.learning.field_model import MOST_MODES, Options, Training, is_seasonal, likely_periods
from unrolled.learning.recordings import Fitted, Recording

_MOST_SITES, _MOST_FRAMES, _MOST_STATES = 512, 300, 192  # of a trial, which bounds its time
_HORIZON = 8  # frames that a trial forecasts
_LEAST_GAIN = 0.005  # in the logarithm of the error, which is about 0.02 dB
_ROUNDING = 1e-6  # the share of the variance below which errors are all alike
_MOST_REFILLS = 6
_GRIDS: dict[str, Sequence[Any]] = {
    "power": (0.25, 0.5, 1.0),
    "kinds": (1, 2, 3, 4),
    "modes": (1, 2, 4, 8, 16, 32, 64, MOST_MODES),
    "denoising": (0.0, 0.9, 0.99),
    "shrinkage": (0.0, 0.01, 0.1, 0.3, 0.6, 0.9, 1.0),
    "order": (1, 2, 3, 4, 6),
    "standardise": (False, True),
    "dof": (4.0, math.inf),
    "tempering": (0.3, 1.0),
    "recency": (0.0, 4.0, 12.0),
}


@torch.no_grad()
def fit_field(
    given: Mapping[str, Any],
    train: list[Recording],
    validation: list[Recording],
    *,
    noise_var: float | None,
    seconds: float,
    seed: int,
) -> Fitted:
    """A `FieldKalman` with the `given` options. The search for the others ends early to keep to the `seconds`.

    Each is chosen by how well the model fills in and forecasts the validation data, from a few fixed sensors, from
    roving ones and from most. The error bars are calibrated there. Then both parts are fitted.
    """
    start, series = time.monotonic(), [each.y.cpu() for each in train + validation]
    seen, held_out = series[: len(train)], series[len(train) :]
    allows_power = not (noise_var or any((each < 0).any() for each in series))
    best = _checked(given, seen, allows_power)
    given = given if allows_power else {**given, "power": 1.0}
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        varies = torch.stack([each.isfinite().any(0) for each in seen]).any(0)
        sites = (varies + torch.rand(len(varies))).argsort(descending=True)[:_MOST_SITES].sort().values
        training = Training([each[:, sites] for each in seen], noise_var)
        has_all = len(sites) == len(varies)
        deadline = start + seconds * (0.85 if has_all and all(each.isfinite().all() for each in series) else 0.55)
        trials = list(_trials([each[:, sites] for each in held_out]))
        for _ in range(1 if training.read.all() else 2):
            training.fill(best, (time.monotonic() + deadline) / 2, _MOST_REFILLS)
            best, calibration = _searched(training, trials, best, given, deadline)
        field, training = training.fitted(best), Training(series, noise_var)
        if has_all:
            training.refill(field, start + 0.7 * seconds)
        training.fill(best, start + 0.8 * seconds, 1 if has_all else _MOST_REFILLS)
        field = training.fitted(best)
        # The last fit may be tighter than the one that was validated. What it needs on frames it has seen is a floor.
        field.calibration = max(calibration, _score(field, trials)[1] if has_all else 0)
    parts = [f"{counted(len(field.F), 'mode')} with an autoregression of order {best.order}"]
    kinds = len(field.season)
    parts += [f"a season of {best.period} frames" + f" in {kinds} kinds" * (kinds > 1)] * (best.period > 1)
    parts += ["heavy tails"] * bool(field.dof) + [f"on the readings to the power {best.power:g}"] * (best.power != 1)
    slope = field.mean.abs() ** (1 / best.power - 1) / best.power  # of a reading, against its power
    found_noise = float((slope.square() * field.noise_var).mean())
    return Fitted(field.to(train[0].y.device), ", ".join(parts), found_noise)


def _checked(given: Mapping[str, Any], train: list[Tensor], allows_power: bool) -> Options:
    for name in given:
        check_choice("an option of the field", name, Options._fields)
    options, y = Options(**given), torch.cat(train)
    check_counts(modes=options.modes, order=options.order, period=options.period, kinds=options.kinds)
    if not (0 <= options.shrinkage <= 1 and 0 < options.power <= 1 and options.dof > 0):
        raise ValueError("shrinkage must lie in [0, 1] and power in (0, 1], and dof must be positive")
    if options.power != 1 and not allows_power:
        raise ValueError("a power is for readings that are never negative, and whose noise_var is not given")
    if max(map(len, train)) <= max(2 * options.order + 2, options.period):
        raise ValueError("there are too few frames to fit this model")
    if not (y.nan_to_num(-math.inf).amax(0) > y.nan_to_num(math.inf).amin(0)).any():
        raise ValueError("no site's readings ever change, so there are no dynamics to fit")
    return options


def _trials(series: list[Tensor]) -> Iterator[tuple[Tensor, list[Tensor]]]:
    """Batches of validation frames `(B, T, N)`, and for each trial in one, the readings that it hides and scores."""
    pieces = [piece for each in series for piece in each.tensor_split(-(-len(each) // _MOST_FRAMES))]
    pieces = [pieces[index] for index in torch.randperm(len(pieces))]
    y = pad_sequence([pieces[draw % len(pieces)] for draw in range(8)], True, math.nan)
    _, T, N = y.shape
    few = round(N**0.5)
    fixed = torch.rand(6, 1, N).argsort(2).expand(-1, T, -1) >= few
    roving = torch.rand(2, T, N).argsort(2) >= (few + 1) // 2
    yield y, [torch.cat([fixed, torch.zeros_like(roving)]), torch.cat([torch.zeros_like(fixed), roving])]
    block = torch.arange(T) // min(_HORIZON, max(1, T // 4))
    ahead = ((block + torch.arange(3)[:, None]) % 3 == 0)[..., None] & (block > 0)[:, None]
    gaps = (torch.rand(3, T, N) < 0.2)[:, block // 3] & ~ahead
    yield y[:3], [gaps, ahead.expand_as(gaps)]


def _score(field: FieldKalman, trials: list[tuple[Tensor, list[Tensor]]]) -> tuple[float, float]:
    """The trials' mean logarithm of an error, and the factor on `std` with which 90 % intervals would have held."""
    errors, factors = [], []
    for y, masks in trials:
        shown = y.masked_fill(masks[0] | masks[1], math.nan)
        track = Tracker(field)(shown, Identity(y.shape[2]), record=["std"])
        for scored in filter(torch.any, (mask & y.isfinite() for mask in masks)):
            error = (track.x - y)[scored].double()
            # Large errors are rare, so the squared error alone would choose by a few events.
            size = error.square().mean().sqrt() * error.abs().mean() + _ROUNDING * y[scored].double().var(correction=0)
            errors.append(float(size.log().nan_to_num(math.inf)))
            factors.append(float((error / track.std[scored]).abs().nanquantile(0.9).nan_to_num()) / 1.645)
    factors = [factor for factor in factors if factor > 0] or [1.0]
    return statistics.fmean(errors or [0]), statistics.geometric_mean(factors)


def _searched(
    training: Training, trials: list[Any], best: Options, given: Mapping[str, Any], deadline: float
) -> tuple[Options, float]:
    """Walk along each option's values while the error falls, and there is time. It returns the calibration too."""
    scores, longest, z = dict[Options, tuple[float, float]](), 0.0, training.components(best)[1]

    def improves(margin: float = _LEAST_GAIN, **changes: Any) -> bool:
        nonlocal best, longest
        options, begun = best._replace(**changes), time.monotonic()
        options = options._replace(modes=min(options.modes, z.shape[1]))._replace(**given)
        options = options if options.period > 1 else options._replace(kinds=1, tempering=best.tempering)
        # With fewer modes, the noise is told from what they leave over.
        options = options if options.modes >= z.shape[1] else options._replace(denoising=0.0)
        is_large = options.modes * options.order > max(min(_MOST_STATES, len(z) // 2), best.modes * best.order)
        is_large |= options.kinds > max(best.kinds, len(z) // (2 * options.period))
        if options not in scores and not (scores and (is_large or begun + 2 * longest > deadline)):
            scores[options] = _score(training.fitted(options), trials)
            longest = max(longest, time.monotonic() - begun)
        if options not in scores or (best in scores and scores[options][0] > scores[best][0] - margin):
            return False
        best = options
        return True

    improves()
    if best.modes >= z.shape[1]:  # a few sites may need no shrinkage, and no season to average their noise
        improves(shrinkage=0.0, denoising=_GRIDS["denoising"][1])
    # A season that the training data do not prove must win by more than the standard error of a short validation.
    series, chance = list(z.split(training.lengths)), math.sqrt(2 / trials[0][0].shape[1])
    improves(period=1)
    for period in likely_periods(series):
        improves(_LEAST_GAIN if is_seasonal(series, period) else chance, period=period)
    for name in (*_GRIDS, "denoising", "modes"):
        grid, value = _GRIDS[name], getattr(best, name)
        for values in ([each for each in grid if each > value], [each for each in grid[::-1] if each < value]):
            if [*itertools.takewhile(lambda change: improves(**change), ({name: each} for each in values))]:
                break
    return best, scores[best][1]
