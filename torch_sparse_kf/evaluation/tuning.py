"""Searching a filter's constants on data whose truth is known, or on a recording's hidden readings."""

import collections
import contextlib
import copy
import dataclasses
import json
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf import migrations
from torch_sparse_kf._checks import check_count, check_positive, without_status_warnings
from torch_sparse_kf._files import PathLike, write_file
from torch_sparse_kf.catalog import AUTO
from torch_sparse_kf.data import Clip, Sensing
from torch_sparse_kf.data.parsing import existing, parsing
from torch_sparse_kf.evaluation.runner import run_tracker
from torch_sparse_kf.evaluation.scenario import HOLDOUT, Data, Scenario, listed, opened
from torch_sparse_kf.evaluation.scoring import check_scored, relative_error, scored
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.operators.measured import on_device
from torch_sparse_kf.spec import Candidate, apply_settings, informed, with_gains
from torch_sparse_kf.tracker import Tracker

_FORMAT = "torch-sparse-kf tuning"
_VERSION = 2
_AROUND_THE_PROBLEM = {"robust", "image_steps", "balance"}
_STARTUP_TRIALS = 7  # before the Gaussian process takes over
_STARTUP_REACH = 0.7  # defaults are seldom off by the whole span
_WORST_SCORE = math.log(10)  # an NMSE beyond this says nothing more, and would flatten the model of the rest
_BEST_ERROR = 1e-14
_VALIDATED = 3  # trials
_EDGE = 0.9  # of the span, in its logarithm
_TRAINING_SEED, _VALIDATION_SEED = 1000, 2000  # of scenes, so that those that `compare` draws are unseen


@dataclasses.dataclass(frozen=True, kw_only=True)
class Tuning:
    """The outcome of a search.

    Attributes:
        gains: The best factor on each constant, as `make_filter` and `Constant.gain` take it.
        error: Their NMSE: the mean over frames, and the geometric mean over sequences.
        default_error: The same for the first trial, which changes nothing.
        trials: The number of trials run.
        arguments: Those of a named filter, to which the gains belong.
        validation: If there was validation data, the NMSE there of these gains and of the defaults.
    """

    gains: dict[str, float]
    error: float
    default_error: float
    trials: int
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    validation: Sequence[float] | None = dataclasses.field(default=None, compare=False)

    def apply(self, filter: Filter) -> Filter:
        """A copy of `filter` with these gains, and with the guard and the steps around its problem that they suit."""
        tuned = with_gains(copy.deepcopy(filter), self.gains)
        apply_settings(tuned, {"": {key: self.arguments[key] for key in self.arguments.keys() & _AROUND_THE_PROBLEM}})
        return tuned


def tune(
    filter: Filter | str | Candidate,
    data: Data | Sequence[Data],
    *,
    trials: int = 40,
    seconds: float | None = None,
    seed: int = 0,
    span: float = 30.0,
    burn_in: int = 0,
    lag: int = 0,
    sensing: Sensing | None = None,
    arguments: Mapping[str, Any] | None = None,
    device: torch.device | str | None = None,
    watch: Callable[[], object] | None = None,
    holdout: float = HOLDOUT,
    val: Data | Sequence[Data] | None = None,
) -> Tuning:
    """Search the gains on a filter's `constants()` for the lowest NMSE, by Bayesian optimisation of their logarithms.

    The first trial is the filter as it stands, so the result is never worse on this data. A constant that is exactly
    0 is left alone. Gains multiply defaults that follow the data, so they carry over to other units.

    Args:
        filter: An instance, which is not changed; a name that `make_filter` knows; or a `Candidate`. It is told the
            noise variance and the dynamics as in `compare`, so the gains suit a filter that is told them.
        data: What `Scenario.of` takes, or a list of that. Clips of equal size run as one batch. A scene that has no
            seed of its own gets `1000 + seed`, and as `val` `2000 + seed`, so `compare` draws other sequences.
        trials: The budget. Each trial tracks all the data once.
        seconds: Start no further trial after so long.
        seed: Of the search.
        span: Each gain stays within this factor of where it starts.
        burn_in: First frames to leave out of the score.
        lag: That of the tracker. A filter with a shorter window lags as far as it can, with a warning.
        sensing: How clips are measured: by any instrument. Snapshots are scored by the frame.
        arguments: For the class of a named filter.
        device: Where to track; by default where the data is.
        watch: Called after each trial.
        holdout: The share of an `Acquisition`'s readings to hide. It has no truth, so it is scored on those.
        val: Other data, as near to the filter's later use as you have. The best three trials are tried on it, and the
            filter stays as it stands unless one of them is better there.

    Examples:
        >>> from torch_sparse_kf import BPDN
        >>> x = torch.tensor([[[3.0, 0.0, -2.0]]])
        >>> found = tune(BPDN(lam=1.0), (x, x, torch.eye(3)), trials=5)
        >>> found.gains["lam"] < 1, found.error < found.default_error
        (True, True)
    """
    check_count("trials", trials)
    for name, count in {"seed": seed, "burn_in": burn_in, "lag": lag}.items():
        check_count(name, count, minimum=0)
    check_positive("span - 1", span - 1)
    check_positive("seconds", seconds, optional=True)
    if not isinstance(filter, Filter | str | Candidate) or (arguments and not isinstance(filter, str)):
        raise TypeError(f"filter must be a Filter instance, or a name with any arguments; got {type(filter).__name__}")
    candidate = filter if isinstance(filter, Candidate) else Candidate(filter, arguments or {})
    if candidate.filter == AUTO:
        raise ValueError("gains belong to one filter, so name it; choose_filter says which one auto picks")
    training, validation = (
        [(_tracker_for(candidate, each, lag), each) for each in _batches(given, sensing, holdout, first + seed)]
        for given, first in ((data, _TRAINING_SEED), ([] if val is None else val, _VALIDATION_SEED))
    )
    if not training:
        raise ValueError("data must hold at least one clip, simulation or recording")
    constants = training[0][0].filter.constants()
    start = {name: constant.gain for name, constant in constants.items() if torch.as_tensor(constant.value != 0).any()}

    def score(cases: list[tuple[Tracker, Scenario]], factors: Mapping[str, float], *, is_first: bool) -> float:
        """The mean log NMSE, which is infinite where the filter breaks down."""
        try:
            for tracker, _ in cases:
                with_gains(tracker.filter, {name: start[name] * factor for name, factor in factors.items()})
            errors = torch.cat([_errors(*case, burn_in, device) for case in cases])
        except (ValueError, torch.linalg.LinAlgError):
            if is_first:  # the fault lies with the data, not with the constants
                raise
            return math.inf
        return float(errors.clamp(min=_BEST_ERROR).log().mean().nan_to_num(math.inf, math.inf))

    def objective(trial: Any) -> float:
        factors = {name: trial.suggest_float(name, 1 / span, span, log=True) for name in start}
        scores.append(score(training, factors, is_first=trial.number == 0))
        if watch is not None:
            watch()
        return min(scores[-1], max(_WORST_SCORE, scores[0]) if scores[0] < math.inf else _WORST_SCORE)

    scores: list[float] = []
    with _study(seed) as study:
        for exponents in _initial_design(len(start), min(trials, _STARTUP_TRIALS), seed):
            study.enqueue_trial(dict(zip(start, (span**exponents).tolist(), strict=True)))
        study.optimize(objective, n_trials=trials if start else 1, timeout=seconds)
        ranked = sorted(range(len(scores)), key=scores.__getitem__)
        finalists = dict.fromkeys([0, *ranked[:_VALIDATED]] if validation else [])
        checked = {index: score(validation, study.trials[index].params, is_first=index == 0) for index in finalists}
    if min(scores) == math.inf:
        raise ValueError("no trial gave a finite error: the filter diverges on this data")
    best = study.trials[winner := min(checked, key=checked.__getitem__, default=ranked[0])].params
    if at_edge := [name for name, factor in best.items() if abs(math.log(factor)) > _EDGE * math.log(span)]:
        names = " and ".join(at_edge)
        warnings.warn(f"the best gain on {names} lies at the edge of the search; raise span", stacklevel=2)
    return Tuning(
        gains={name: gain * best[name] for name, gain in start.items()},
        validation=[math.exp(checked[index]) for index in (winner, 0)] if checked else None,
        error=math.exp(scores[winner]),
        default_error=math.exp(scores[0]),
        trials=len(scores),
        arguments=dict(candidate.arguments),
    )


def save_tunings(path: PathLike, tunings: Mapping[str, Tuning], *, about: Mapping[str, Any] | None = None) -> None:
    """Write tunings by filter name as versioned JSON, which `sparse-kf track` and `compare` accept.

    Args:
        path: The file.
        tunings: By the name that `make_filter` knows.
        about: How they were found. It is not read back.
    """
    filters = {name: dataclasses.asdict(tuning) for name, tuning in tunings.items()}
    for entry in filters.values():  # JSON has no infinity
        entry["default_error"] = entry["default_error"] if entry["default_error"] < math.inf else None
        if entry["validation"] is None or math.inf in entry["validation"]:
            del entry["validation"]
    content = {"format": _FORMAT, "version": _VERSION, "filters": filters, "about": dict(about or {})}
    write_file(path, json.dumps(content, indent=2, allow_nan=False) + "\n")


def load_tunings(path: PathLike) -> dict[str, Tuning]:
    """Read a file of `save_tunings` or `sparse-kf tune`.

    Args:
        path: The file.
    """
    file = existing(path)
    with parsing(file, "a file of `sparse-kf tune`"):
        content = json.loads(file.read_bytes())
        if not isinstance(content, dict) or content.get("format") != _FORMAT:
            raise ValueError(f'its "format" is not "{_FORMAT}"')
        if (version := content["version"]) > _VERSION:
            raise ValueError(f"it has format version {version}; upgrade torch-sparse-kf to read it")
        entries: Any = {name: migrations.tuning(version, name, each) for name, each in content["filters"].items()}
        for entry in entries.values():
            entry["default_error"] = entry["default_error"] or math.inf
        return {name: Tuning(**entry) for name, entry in entries.items()}


def _initial_design(constants: int, trials: int, seed: int) -> np.ndarray:
    """Log gains as shares of the span: no change, and then a Latin hypercube, which tries each constant both ways."""
    random, strata = np.random.default_rng(seed), 2 * (trials // 2)
    cells = random.permuted(np.tile(np.arange(strata), (constants, 1)), axis=1).T
    positions = (cells + random.uniform(0.25, 0.75, cells.shape)) / max(strata, 1)
    return np.vstack([np.zeros(constants), _STARTUP_REACH * (2 * positions - 1)])


def _batches(data: Any, sensing: Sensing | None, holdout: float, seed: int) -> Iterator[Scenario]:
    """Clips of one size become one batch. Each trial measures it again, as its operators may not fit in memory."""
    groups = collections.defaultdict(list)
    for each in map(opened, listed(data)):
        is_drawn = callable(each) and "seed" not in getattr(each, "keywords", {})
        own = sensing if isinstance(each, Clip | Tensor) or callable(each) else None
        scenario = Scenario.of(each, own, holdout=holdout, seed=seed if is_drawn else None)
        if isinstance(each, Clip | Tensor) and scenario.sensing and isinstance(scenario.sensing.operator, str):
            x: Any = scenario.clip
            x = x.read().reshape(-1, 3 if x.colour else 1, *x.shape) if isinstance(x, Clip) else x
            groups[len(x), x.shape[2:], x.dtype, scenario.sensing, scenario.device].append(x.transpose(0, 1))
        else:
            yield scenario
    for (_, shape, _, settled, device), clips in groups.items():
        yield dataclasses.replace(Scenario.of(torch.cat(clips), settled, shape=shape), device=device)


def _tracker_for(candidate: Candidate, scenario: Scenario, lag: int) -> Tracker:
    tracker, _ = informed(candidate, scenario.shape, lag, scenario.noise_var, scenario.dynamics)
    if tracker.lag < lag:
        warnings.warn(f"{type(tracker.filter).__name__} can lag by {tracker.lag} frames, and is tuned so", stacklevel=2)
    return tracker


@torch.no_grad()
def _errors(tracker: Tracker, scenario: Scenario, burn_in: int, device: torch.device | str | None) -> Tensor:
    """Each sequence's mean NMSE. A frame of zeros has no relative error, and is left out."""
    device = torch.device(device or scenario.device)
    if arrays := scenario.arrays:  # one call lets a filter scan
        errors = relative_error(tracker.to(device)(*on_device(arrays.y, arrays.A, device)).x.cpu(), arrays.x.cpu())
    else:
        steps = run_tracker(tracker, scenario.steps(), device, check_finite=False)
        errors = torch.cat([relative_error(*scored(scenario, truth, estimate.x)) for truth, estimate, _ in steps], 1)
    check_scored(scenario, errors.numpy(), burn_in)
    means = errors[:, burn_in:].double().nanmean(1)
    return means[~means.isnan()]


@contextlib.contextmanager
def _study(seed: int) -> Iterator[Any]:
    """A quiet one: poor constants are expected to miss their tolerance, and their score already says so."""
    import optuna  # slow to import

    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    try:
        with without_status_warnings(), torch.enable_grad():  # the sampler fits its model by autograd
            warnings.simplefilter("ignore", optuna.exceptions.ExperimentalWarning)
            # Trials are dear, and the score is smooth in a few log gains: the case for a Gaussian process.
            yield optuna.create_study(sampler=optuna.samplers.GPSampler(seed=seed, n_startup_trials=_STARTUP_TRIALS))
    finally:
        optuna.logging.set_verbosity(verbosity)
