"""Every filter on every scenario, at every point of a sweep."""

import dataclasses
import functools
import itertools
import os
import platform
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sparse_kf._checks import check_choice, check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.catalog import AUTO, choose_filter
from torch_sparse_kf.data import Sensing
from torch_sparse_kf.data.clips.video import as_picture
from torch_sparse_kf.evaluation import sweeps
from torch_sparse_kf.evaluation._labels import distinct, encodable, error_line, printable
from torch_sparse_kf.evaluation.choice import choose
from torch_sparse_kf.evaluation.scenario import HOLDOUT, Data, Scenario, listed, opened
from torch_sparse_kf.evaluation.scoring import BY_FRAME, Arrays, check_burn_in, check_scored, run_once, truth_preview
from torch_sparse_kf.evaluation.store import Entry, is_resumable, scenario_digest
from torch_sparse_kf.evaluation.summary import Row, Run, cells, rows_of
from torch_sparse_kf.filters.baselines import OracleLeastSquares
from torch_sparse_kf.spec import Candidate, FilterLike, informed, label_of
from torch_sparse_kf.tracker import Tracker

_LONGEST_TITLE = 60  # of a progress bar, which needs the rest of the line
_LEVEL_PERCENTILES = 0.5, 99.5  # a recording's few brightest pixels would leave the rest dark


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as its table, and `write_report` turns it into files.

    The pictures are those of the first sequence, at the first point.

    Attributes:
        rows: The table: a `Row` for each filter and point, by rising rate.
        runs: A `Run` for each filter, sequence, point and seed, with the figures of every frame.
        settings: What was compared and where, as results.json has it.
        reused: How many runs came from the store.
        truth: Up to 60 frames in 8 bits, `(T, H, W)` or `(T, 3, H, W)`. Vectors are `(T, N)`, in their own units.
            Complex frames show their modulus. A recording has none.
        previews: By filter, its estimates of those frames.
        error_maps: By filter that has error bars, the last frame's `|error|` and standard deviation, each `(H, W)`.
        fps: That clip's frames a second.
    """

    rows: list[Row]
    runs: list[Run]
    settings: dict[str, Any]
    reused: int
    truth: np.ndarray
    previews: dict[str, np.ndarray]
    error_maps: dict[str, tuple[np.ndarray, np.ndarray]]
    fps: float

    def __repr__(self) -> str:
        table = cells(self.rows, self.settings)
        first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
        lines = ([name.ljust(first), *map(str.rjust, figures, widths), note] for name, *figures, note in table)
        return "\n".join("  ".join(line).rstrip() for line in lines)


def compare(
    filters: FilterLike | Candidate | Iterable[FilterLike | Candidate] | Mapping[str, Any],
    clips: Data | Iterable[Data] | Mapping[str, Data],
    sensings: Sensing | Iterable[Sensing] | None = None,
    *,
    sweep: Mapping[str, Iterable[Any]] | None = None,
    references: Collection[str] = (),
    seeds: Sequence[int] | None = None,
    burn_in: int = 0,
    baseline: str | None = None,
    lag: int = 0,
    holdout: float = HOLDOUT,
    device: torch.device | str | None = None,
    store: PathLike | None = None,
    progress: bool = False,
) -> Comparison:
    """Score and time every filter on the same measurements. One that cannot run gets a row that says why.

    Each filter is told the data's noise variance and known dynamics, unless it has its own. Its row says which.

    Recordings have no ground truth. Some of their readings are hidden, and `nmse` is `|y - A x|^2 / |y|^2` on those.
    That figure also rewards fitting an instrument's own errors, so look at the pictures too.

    Args:
        filters: One, a list, or a dictionary by label. Each is a name that `make_filter` knows, "oracle", a `Filter`,
            a `Tracker`, a checkpoint's `Path`, a factory, or a `Candidate`, which describes them all. In a dictionary,
            a list of these is one model trained with several seeds, and gets one row; and a dictionary of these
            holds the filter for each value of the `sweep`.
        clips: What `Scenario.of` takes: one, a list, or a dictionary by label. Clips share their rows, and so do
            arrays. Each scene and each recording has its own.
        sensings: One or several, for data that is not yet measured; by default `Sensing()`. Those that differ only in
            their seed share a row.
        sweep: The values of a quantity, by its name. It goes to the scene, function or sensing that has such an
            argument, or else to each filter's class that has. A factory may take it too. "iterations" also cuts a
            named filter's solver short, and adds its exact form. On sparse data the oracle is added.
        references: The labels of filters to draw as dashed lines. Those that ignore the sweep are drawn so anyway.
        seeds: Each draws the scene, the sensing or the hidden readings anew.
        burn_in: First frames to leave out of the means.
        baseline: The label of a filter, from which every row then gives its paired difference.
        lag: The frames that an estimate may wait for. A filter with a shorter window lags as far as it can, and its
            row says so. A `Tracker` keeps its own lag.
        holdout: The share of a recording's readings to hide; by default 0.05.
        device: Where to track; by default where the first data is.
        store: A folder that keeps each finished run, so that the same call resumes. Recordings use none.
        progress: Show a progress bar if stderr is a terminal.

    Examples:
        >>> from torch_sparse_kf.data import moving_targets
        >>> baseline, sparse = compare(["zero-filling", "rwl1-df"], moving_targets(4)).rows
        >>> sparse.told, sparse.nmse < baseline.nmse
        (('noise', 'dynamics'), True)
    """
    check_count("lag", lag, minimum=0)
    check_count("burn_in", burn_in, minimum=0)
    swept = {name: list(dict.fromkeys(map(_number, values))) for name, values in (sweep or {}).items()}
    given = [] if sensings is None else listed(sensings)
    if sensings is not None and not (given and all(isinstance(each, Sensing) for each in given)):
        raise TypeError(f"sensings must be a Sensing or a list of them, got {sensings!r}")
    inputs = {label: opened(each) for label, each in _by_label("clips", clips, _data_name).items()}
    cases = list(sweeps.cases_of(inputs, list(dict.fromkeys(given)), swept, seeds, holdout))
    if not (cases and all(swept.values())):
        raise ValueError(f"a sweep needs at least one value, got {sweep}")
    settings, first = _settings(cases, holdout), cases[0].draw()
    check_burn_in(burn_in, first.length)
    of_filters = {name: values for name, values in swept.items() if any(name not in case.point for case in cases)}
    contenders = sweeps.contenders_of(_by_label("filters", filters, _filter_name), swept, of_filters, references, first)
    for label in (baseline, *references):
        check_choice("baseline" if label is baseline else "each of references", label, (None, *contenders))

    runner = _Runner(first, lag, burn_in, torch.device(device or first.device), store, progress)
    settings |= {"sweep": swept, "lag": lag, "burn_in": burn_in, "baseline": baseline, "filters": {}}
    settings |= {"device": str(runner.device), "threads": torch.get_num_threads()}
    points = sweeps.points_of(of_filters)
    for label, contender in contenders.items():
        *others, candidate = contender.replicas(points[0] | cases[0].point)
        if (candidate.arguments or candidate.gains) and candidate.filter != AUTO:
            runner.tracker(candidate, first)  # a mistyped argument fails now, and not hours in
        settings["filters"][label] = {"arguments": dict(candidate.arguments), "gains": dict(candidate.gains)}
        settings["filters"][label] |= {"replicas": len(others) + 1} if others else {}

    runs: list[Run] = []
    for number, case in enumerate(cases):
        scenario = case.draw() if number else first
        done = dict[object, list[Run]]()  # a filter that ignores a quantity runs once for all its values
        for values, (label, contender) in itertools.product(points, contenders.items()):
            point = case.point | values
            if (key := (label, *(point[name] for name in contender.quantities))) not in done:
                done[key] = []
                for replica, candidate in enumerate(contender.replicas(point)):
                    run = Run(filter=label, clip=case.label, rate=scenario.rate, seed=scenario.seed, replica=replica)
                    done[key] += runner.runs(run, candidate, scenario, f"{number + 1}/{len(cases)}")
            runs += [dataclasses.replace(run, point=point, reference=contender.is_reference) for run in done[key]]

    previews = {name: arrays["preview"] for name, arrays in runner.pictures.items()}
    if previews and first.recording and len(first.shape) > 1:  # no truth sets black and white, so the first filter does
        black, white = np.percentile(next(iter(previews.values())), _LEVEL_PERCENTILES)
        previews = {name: as_picture(x, (black, white if white > black else black + 1)) for name, x in previews.items()}
    return Comparison(
        rows=rows_of(runs, baseline),
        runs=runs,
        settings=settings,
        reused=runner.reused,
        truth=truth_preview(first),
        previews=previews,
        error_maps={name: (each["error"], each["std"]) for name, each in runner.pictures.items() if "std" in each},
        fps=first.fps,
    )


@dataclasses.dataclass
class _Runner:
    """Runs filters, or finds their runs in the store. It keeps each one's pictures of the `first` scenario."""

    first: Scenario
    lag: int
    burn_in: int
    device: torch.device
    store: PathLike | None
    progress: bool

    def __post_init__(self) -> None:
        self.machine = [platform.node(), str(self.device), torch.get_num_threads(), torch.__version__]
        self.digest, self.pictures, self.reused = functools.lru_cache(1)(scenario_digest), dict[str, Arrays](), 0

    def tracker(self, candidate: Candidate, scenario: Scenario) -> tuple[Tracker, dict[str, Any]]:
        """With what a `Run` says of it."""
        picked = None
        if candidate.filter == AUTO:
            _, y, A = next(scenario.steps())
            usual = Candidate(choose_filter(A, complex_data=y.is_complex(), lag=self.lag))
            chosen = choose(scenario.recording, self.lag, causal=False) if scenario.recording else usual
            picked, arguments = chosen.filter, {**chosen.arguments, **candidate.arguments}
            candidate = dataclasses.replace(candidate, filter=picked, arguments=arguments)
        elif candidate.filter is OracleLeastSquares and "support" not in candidate.arguments:
            if scenario.support is None:
                raise ValueError("the oracle needs a truth that is sparse as it is")
            candidate = candidate.with_arguments(support=scenario.support)
        tracker, told = informed(candidate, scenario.shape, self.lag, scenario.noise_var, scenario.dynamics)
        count = tracker.filter.budget(scenario.shape)
        iterations = f"{count[0]} x {count[1]}" if count else None
        return tracker, {"lag": tracker.lag, "iterations": iterations, "picked": picked, "told": told}

    def runs(self, run: Run, candidate: Candidate, scenario: Scenario, stage: str) -> list[Run]:
        """One for each sequence of the batch."""
        is_pictured, entry = scenario is self.first and run.filter not in self.pictures, None
        try:
            tracker, facts = self.tracker(candidate, scenario)
            run = dataclasses.replace(run, burn_in=self.burn_in, **facts)
            if self.store is not None and scenario.recording is None and is_resumable(candidate):
                entry = Entry(Path(self.store), candidate, tracker, run.told, self.machine, self.digest(scenario))
            arrays = stored = entry.load() if entry else None
            if arrays is None or (is_pictured and "preview" not in arrays):
                title = printable(f"{stage} {run.filter} on {run.clip}", _LONGEST_TITLE)
                with progress_bar(title, scenario.length, self.progress) as advance:
                    arrays = run_once(tracker, scenario, self.device, advance, pictures=is_pictured)
            check_scored(scenario, arrays["nmse"], self.burn_in)
        except Exception as error:  # whatever stops one filter must not cost the others their rows
            return [dataclasses.replace(run, failure=error_line(error))]
        if arrays is stored:
            self.reused += scenario.sequences
        elif entry:
            entry.save(arrays)
        if is_pictured:
            self.pictures[run.filter] = arrays
        return [
            dataclasses.replace(run, sequence=index, frames={name: arrays[name][index] for name in BY_FRAME})
            for index, errors in enumerate(arrays["nmse"][:, self.burn_in :])
            if not np.isnan(errors).all()
        ]


def _number(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic | torch.Tensor) else value


def _settings(cases: list[sweeps.Case], holdout: float) -> dict[str, Any]:
    """What results.json says of the data. Each case is drawn, so one that cannot work fails now, and not hours in."""
    inputs, kinds = dict[str, dict[str, Any]](), []
    for case in cases:
        scenario = case.draw()
        kinds.append((scenario.rate, scenario.seed, scenario.recording is not None))
        about: dict[str, Any] = {"name": case.label, "about": str(scenario)}
        about |= {name: getattr(scenario, name) for name in ("shape", "levels", "noise_var", "notes")}
        if scenario.sensing:
            about |= {name: getattr(scenario.sensing, name) for name in ("operator", "redraw", "noise_var")}
            about["colour"] = len(next(scenario.steps())[0]) > scenario.sequences
        inputs.setdefault(case.label, about)
    rates, seeds, are_recorded = (list(dict.fromkeys(column)) for column in zip(*kinds, strict=True))
    if len(are_recorded) > 1:
        raise ValueError("recordings are already measured and have no truth, so they go with no other data")
    sensings = [vars(each) for each in dict.fromkeys(case.sensing for case in cases) if each]
    settings = {"clips": list(inputs.values()), "rates": rates, "seeds": seeds}
    return settings | ({"holdout": holdout} if any(are_recorded) else {"sensings": sensings})


def _filter_name(filter: Any) -> str:
    return filter if isinstance(filter, str) else label_of(sweeps.as_candidate(filter))


def _data_name(data: Any) -> str:
    path = getattr(data, "path", data)
    if isinstance(path, str | os.PathLike):
        return Path(path).absolute().name
    return "clip" if isinstance(data, torch.Tensor) else getattr(data, "name", getattr(data, "__name__", "data"))


def _by_label(what: str, given: Any, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """One item, a list or a dictionary, as a dictionary with distinct labels."""
    if not (entries := list(given.values()) if isinstance(given, Mapping) else listed(given)):
        raise ValueError(f"{what} must hold at least one to compare")
    names = given if isinstance(given, Mapping) else map(name_of, entries)
    return dict(zip(distinct(encodable(str(name)) for name in names), entries, strict=True))
