"""What is chosen for a field: the options of its model, on validation data, and the sites of its sensors."""

import itertools
import math
import statistics
import time
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from torch_sparse_kf._checks import check_count, check_counts, check_finite, check_positive
from torch_sparse_kf.operators import Identity
from torch_sparse_kf.state_space.fields.filter import FieldKalman
from torch_sparse_kf.state_space.fields.fitting import MOST_MODES, Options, Training, is_seasonal, likely_periods
from torch_sparse_kf.state_space.series import ArrayLike, as_tensor
from torch_sparse_kf.tracker import Tracker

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
_EXCHANGES = 3  # rounds


@torch.no_grad()
def fit_field(
    y: ArrayLike,
    validation: ArrayLike = None,
    *,
    modes: int | None = None,
    order: int | None = None,
    shrinkage: float | None = None,
    period: int | None = None,
    kinds: int | None = None,
    power: float | None = None,
    dof: float | None = None,
    standardise: bool | None = None,
    recency: float | None = None,
    noise_var: float | None = None,
    stable: bool = True,
    seconds: float = 300.0,
    seed: int = 0,
) -> FieldKalman:
    """Fit a `FieldKalman` to readings of the sites themselves.

    Each option that is `None` is chosen by how well the model fills in and forecasts the validation data, from a few
    fixed sensors, from roving ones and from most. The error bars are calibrated there. Then both parts are fitted.

    Args:
        y: `(T, N)` or `(T, H, W)`, with NaN where a site was not read; or a list of such series.
        validation: Likewise. By default it is the last eighth of each series.
        modes: How many have dynamics.
        order: Of their autoregression.
        shrinkage: From 0, where each mode may depend on all, to 1, where it depends on its own past alone.
        period: Of the season, in frames; 1 for none.
        kinds: Of cycles, such as 2 for workdays and holidays.
        power: To which the readings are raised.
        dof: Of the innovations; `math.inf` makes them Gaussian.
        standardise: Whether the modes weigh each site by how little it changes from frame to frame.
        recency: In each site's mean, the last frame counts `exp(recency)` times as much as the first.
        noise_var: Of every sensor. By default each one's is what has no memory, and `std` includes it.
        stable: Whether forecasts must stay bounded.
        seconds: The search ends early to keep to this time. One model is always fitted.
        seed: Of the trials, and of the draws in the gaps.

    Examples:
        >>> wave = (0.3 * torch.arange(200.0)[:, None] + torch.arange(12.0)).sin()
        >>> field = fit_field(wave[:-1], modes=2, order=1, period=1)
        >>> torch.allclose(Tracker(field).forecast(wave[None, :-1], Identity(12), 1).x, wave[-1], atol=0.02)
        True
    """
    start = time.monotonic()
    asked = modes, order, shrinkage, period, kinds, power, dof, standardise, recency
    given: dict[str, Any] = {key: v for key, v in zip(Options._fields, asked, strict=False) if v is not None}
    series, device = _series("y", y)
    if validation is None:
        train, held_out = zip(*(each.tensor_split([len(each) - len(each) // 8]) for each in series), strict=True)
    else:
        train, held_out = tuple(series), tuple(_series("validation", validation)[0])
        series = [*train, *held_out]
    best = Options(**given)
    check_positive("seconds", seconds)
    _check(train, held_out, best, noise_var)
    if any((each < 0).any() for each in series) or noise_var:
        given["power"] = 1.0
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        varies = torch.stack([each.isfinite().any(0) for each in train]).any(0)
        sites = (varies + torch.rand(len(varies))).argsort(descending=True)[:_MOST_SITES].sort().values
        training = Training([each[:, sites] for each in train], noise_var, stable)
        has_all = len(sites) == len(varies)
        deadline = start + seconds * (0.85 if has_all and all(each.isfinite().all() for each in series) else 0.55)
        trials = list(_trials([each[:, sites] for each in held_out]))
        for _ in range(1 if training.read.all() else 2):
            training.fill(best, (time.monotonic() + deadline) / 2, _MOST_REFILLS)
            best, calibration = _searched(training, trials, best, given, deadline)
        field, training = training.fitted(best), Training(series, noise_var, stable)
        if has_all:
            training.refill(field, start + 0.7 * seconds)
        training.fill(best, start + 0.8 * seconds, 1 if has_all else _MOST_REFILLS)
        field = training.fitted(best)
        # The last fit may be tighter than the one that was validated. What it needs on frames it has seen is a floor.
        field.calibration = max(calibration, _score(field, trials)[1] if has_all else 0)
    return field.to(device)


def _series(name: str, y: ArrayLike) -> tuple[list[Tensor], torch.device]:
    """Each as `(T, N)` on the CPU, and the device that they came from."""
    series = [as_tensor(name, each).detach() for each in (y if isinstance(y, list | tuple) else [y])]
    if not series or any(each.ndim < 2 or 0 in each.shape for each in series):
        raise ValueError(f"{name} must be (T, N) or (T, H, W), or a list of such series")
    for each in series:
        check_finite(name, each, allow_nan=True)
    dtype = torch.float64 if series[0].dtype == torch.float64 else torch.float32
    return [each.flatten(1).to("cpu", dtype) for each in series], series[0].device


def _check(train: Sequence[Tensor], held_out: Sequence[Tensor], options: Options, noise_var: float | None) -> None:
    check_counts(modes=options.modes, order=options.order, period=options.period, kinds=options.kinds)
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    if not (0 <= options.shrinkage <= 1 and 0 < options.power <= 1 and options.dof > 0):
        raise ValueError("shrinkage must lie in [0, 1] and power in (0, 1], and dof must be positive")
    if len(sizes := {each.shape[1] for each in (*train, *held_out)}) > 1:
        raise ValueError(f"all series must have the same sites, but their numbers are {sorted(sizes)}")
    if options.power != 1 and (noise_var or any((each < 0).any() for each in (*train, *held_out))):
        raise ValueError("a power is for readings that are never negative, and whose noise_var is not given")
    is_short = max(map(len, train)) <= max(2 * options.order + 2, options.period)
    if is_short or not any(each.isfinite().any() for each in held_out):
        raise ValueError("there are too few frames to fit this model and to validate it")
    y = torch.cat(tuple(train))
    if not (y.nan_to_num(-math.inf).amax(0) > y.nan_to_num(math.inf).amin(0)).any():
        raise ValueError("no site's readings ever change, so there are no dynamics to fit")


def _trials(series: list[Tensor]) -> Iterator[tuple[Tensor, list[Tensor]]]:
    """Batches of validation frames `(B, T, N)`, and for each trial in one, the readings that it hides and scores."""
    pieces = [piece for each in series if len(each) for piece in each.tensor_split(-(-len(each) // _MOST_FRAMES))]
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
    training: Training, trials: list[Any], best: Options, given: dict[str, Any], deadline: float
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


@torch.no_grad()
def choose_sensors(model: Tracker | FieldKalman, budget: int) -> list[int]:
    """The sites whose readings most reduce the squared error of a field, summed over all its sites.

    Each is added where it removes the most variance, and then exchanged if another removes more beside the rest.

    Args:
        model: A `FieldKalman` or its tracker, as `fit_field` and `learn_dynamics` return them.
        budget: How many sites to choose. They are numbered as in the flattened field.

    Examples:
        >>> one, ones, mode = torch.ones(1, 1), torch.ones(3), torch.tensor([[1.0], [3.0], [2.0]])
        >>> choose_sensors(FieldKalman(0 * ones, mode, 0.9 * one, one, one, ones, 0 * ones, 0 * ones), 1)
        [1]
    """
    field = model.filter if isinstance(model, Tracker) else model
    if not isinstance(field, FieldKalman):
        raise TypeError(f"sensors are chosen for a model of sites, such as fit_field's; got {type(field).__name__}")
    check_count("budget", budget)
    if budget > len(field.mean):
        raise ValueError(f"the budget is {budget} sensors, but there are only {len(field.mean)} sites")
    parts = field.mean, field.modes, field.season, field.initial_var, field.leftover_var + field.noise_var
    mean, modes, season, P, local = (part.cpu().double() for part in parts)
    K = len(field.F)
    # An error in a power of the value counts by the square of its slope.
    weight = (mean + season.flatten(0, 1) @ modes.T).abs().pow(2 / field.power - 2).mean(0)
    modes, P = modes[:, :K], P[:K, :K]
    cost, own = modes.T @ (weight[:, None] * modes), weight * local

    def best_beside(others: list[int]) -> int:
        rows = modes[others] / local[others, None].sqrt()
        covariance = modes @ torch.linalg.solve(torch.eye(K) + P @ rows.T @ rows, P)  # of each site with the modes
        modal = (covariance * modes).sum(1)
        variance = modal + local
        unread = cost - modes[others].T @ (weight[others, None] * modes[others])
        removed = ((covariance @ unread * covariance).sum(1) + own * (modal + variance)) / variance
        return int(removed.index_fill(0, torch.tensor(others, dtype=torch.long), -1).argmax())

    chosen: list[int] = []
    for _ in range(budget):
        chosen.append(best_beside(chosen))
    for _ in range(_EXCHANGES * budget):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return chosen
