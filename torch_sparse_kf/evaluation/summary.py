"""From runs to rows of figures with confidence intervals, and from rows to a table of text."""

import collections
import dataclasses
import math
import operator
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.special

from torch_sparse_kf._checks import counted
from torch_sparse_kf.data.simulators.instruments import for_display
from torch_sparse_kf.evaluation._labels import printable, printable_labels

_CONFIDENCE = 0.95
LONGEST_NAME = 80
_HEADINGS = {"nmse": "NMSE %", "psnr": "PSNR dB", "ssim": "SSIM", "support": "support %", "ms": "ms/frame"}
_HEADINGS |= {"coverage": "in 90 %"}
FIGURES = tuple(_HEADINGS)
_DECIMALS = {"psnr": 2, "ssim": 3, "support": 1, "coverage": 3}
_MOST_DECIMALS = 9


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class _Labelled:
    """What a `Run` and a `Row` both say of a filter.

    Attributes:
        filter: Its label.
        rate: Readings for each unknown.
        point: The values of what the comparison varies, such as `{"layers": 5}`; often empty.
        told: What it knew: the data's "noise" and "dynamics", or its "own noise" and "own dynamics".
        reference: Whether plots draw it as a line of reference.
        lag: The lag that it ran with.
        iterations: The solver's passes in a frame times the layers or iterations of each, as in "3 x 10", or `None`
            where that count is not fixed. A row whose runs differ has commas between the counts.
        failure: Why it could not run, or `None`.
    """

    filter: str
    rate: float
    point: dict[str, Any] = dataclasses.field(default_factory=dict)
    told: tuple[str, ...] = ()
    reference: bool = False
    lag: int = 0
    iterations: str | None = None
    failure: str | None = None

    @property
    def sensing(self) -> str:
        """The `point` in words, but for its rate, such as "operator=hadamard"."""
        return in_words({name: value for name, value in self.point.items() if name != "rate"})


def in_words(point: Mapping[str, Any]) -> str:
    return " ".join(f"{name}=" * (name not in ("data", "recording")) + _worded(value) for name, value in point.items())


def _worded(value: Any) -> str:
    return "default" if value is None else for_display(value)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Run(_Labelled):
    """One filter on one sequence, or the reason why it could not run.

    Attributes:
        clip: The label of the data.
        seed: With which that was drawn or measured.
        sequence: Its place in the batch.
        replica: Which of the filter's trainings it is, where several share a row.
        frames: Arrays `(T,)` by name: the figures of a `Row`, and the flags "converged" and "fits". It is empty after
            a failure.
        burn_in: The first frames, which `mean` leaves out.
        picked: The filter that "auto" picked, or `None`.
    """

    clip: str
    seed: int
    sequence: int = 0
    replica: int = 0
    frames: dict[str, np.ndarray] = dataclasses.field(default_factory=dict, repr=False)
    burn_in: int = 0
    picked: str | None = None

    def mean(self, figure: str) -> float:
        """A figure's mean over frames. A black frame has no NMSE and an exact one no PSNR; those are left out."""
        values = self.frames[figure][self.burn_in :] if self.frames else np.empty(0)
        finite = values[np.isfinite(values)]
        return float(finite.mean()) if len(finite) else math.nan


@dataclasses.dataclass(frozen=True, kw_only=True)
class Row(_Labelled):
    """A filter's means over frames, sequences, seeds and clips, at one point. A figure that it does not have is NaN.

    Attributes:
        nmse: `|x - estimate|^2 / |x|^2`, as a fraction.
        psnr: In dB.
        ssim: Structural similarity.
        support: The share of the true support that it found; see `support_recovery`.
        ms: Milliseconds a frame. The sequences of a batch share their time.
        coverage: The share of entries inside their 90 % intervals.
        margins: By figure, half the width of its 95 % confidence interval; `None` for a single run.
        unconverged_frames: Those whose solver missed its tolerance, in all runs together; misfits are not among them.
        misfit_frames: Those whose estimate misses its measurements by far more than noise would.
        picked: The filters that "auto" picked.
        difference: Its NMSE over the baseline's on the same measurements, in dB; negative where it is ahead.
        difference_margin: Half the width of that figure's 95 % interval; `None` for a single run.
    """

    nmse: float = math.nan
    psnr: float = math.nan
    ssim: float = math.nan
    support: float = math.nan
    ms: float = math.nan
    coverage: float = math.nan
    margins: dict[str, float | None] = dataclasses.field(default_factory=lambda: dict.fromkeys(FIGURES))
    unconverged_frames: int = 0
    misfit_frames: int = 0
    picked: tuple[str, ...] = ()
    difference: float = math.nan
    difference_margin: float | None = None


def rows_of(runs: Iterable[Run], baseline: str | None = None) -> list[Row]:
    groups = grouped(runs, "rate", "sensing", "filter")
    ordered = sorted(groups.items(), key=lambda item: item[0][0])
    return [_row(group, groups.get((rate, sensing, baseline), [])) for (rate, sensing, _), group in ordered]


def grouped(records: Iterable[Any], *fields: str) -> dict[Any, list[Any]]:
    groups = collections.defaultdict(list)
    for record in records:
        groups[operator.attrgetter(*fields)(record)].append(record)
    return groups


def _row(runs: list[Run], baseline: list[Run]) -> Row:
    first, clips = runs[0], list(dict.fromkeys(run.clip for run in runs))
    picked = tuple(dict.fromkeys(run.picked for run in runs if run.picked))
    counts = ", ".join(dict.fromkeys(run.iterations or "-" for run in runs))
    labels: dict[str, Any] = {name: getattr(first, name) for name in ("filter", "rate", "point", "reference", "lag")}
    told = tuple(dict.fromkeys(word for run in runs for word in run.told))
    row = Row(**labels, told=told, iterations=None if counts == "-" else counts, picked=picked)
    if failed := next((run for run in runs if run.failure is not None), None):
        # A mean over the other clips could not be compared with the rows around it.
        return dataclasses.replace(row, failure=(f"on {failed.clip}: " if len(clips) > 1 else "") + str(failed.failure))
    figures = {name: _mean_and_margin(runs, operator.methodcaller("mean", name)) for name in FIGURES}
    batches = [batch[0] for batch in grouped(runs, "clip", "seed", "replica").values()]  # a batch is timed as one
    figures["ms"] = _mean_and_margin(batches, operator.methodcaller("mean", "ms"))
    if baseline and all(run.failure is None for run in baseline):
        difference, margin = _paired_difference(runs, baseline)
        row = dataclasses.replace(row, difference=difference, difference_margin=margin)
    return dataclasses.replace(
        row,
        **{name: mean for name, (mean, _) in figures.items()},  # type: ignore[arg-type]
        margins={name: margin for name, (_, margin) in figures.items()},
        unconverged_frames=sum(int((~run.frames["converged"]).sum()) for run in runs),
        misfit_frames=sum(int((~run.frames["fits"]).sum()) for run in runs),
    )


def _paired_difference(runs: list[Run], baseline: list[Run]) -> tuple[float, float | None]:
    """In dB, with its margin. Pairing removes the spread among clips, but not that among the baseline's replicas."""
    if runs[0].filter == baseline[0].filter:
        return 0.0, None

    def decibels(run: Run) -> float:
        return 10 * math.log10(run.mean("nmse") or math.ulp(0))

    paired = _means(baseline, decibels, "clip", "seed", "sequence")
    mean, margin = _mean_and_margin(runs, lambda run: decibels(run) - paired[run.clip, run.seed, run.sequence])
    return mean, _in_quadrature(margin, _margin(_means(baseline, decibels, "replica")))


def _mean_and_margin(runs: list[Run], figure: Callable[[Run], float]) -> tuple[float, float | None]:
    """Seeds of one clip are not independent samples of footage, so with several clips each counts once."""
    samples = _means(runs, figure, *["clip"] if len({run.clip for run in runs}) > 1 else ["seed", "sequence"])
    margin = _in_quadrature(_margin(samples), _margin(_means(runs, figure, "replica")))
    return statistics.fmean(samples.values()), margin


def _means(runs: list[Run], figure: Callable[[Run], float], *fields: str) -> dict[Any, float]:
    return {key: statistics.fmean(map(figure, group)) for key, group in grouped(runs, *fields).items()}


def _in_quadrature(*margins: float | None) -> float | None:
    """The joint margin of independent causes."""
    known = [margin for margin in margins if margin is not None]
    return math.hypot(*known) if known else None


def _margin(means: Mapping[Any, float]) -> float | None:
    """Half the width of the mean's confidence interval, by Student's t."""
    values, count = list(means.values()), len(means)
    if count < 2:
        return None
    return float(scipy.special.stdtrit(count - 1, (1 + _CONFIDENCE) / 2) * np.std(values, ddof=1) / math.sqrt(count))


def cells(rows: Sequence[Row], settings: Mapping[str, Any]) -> list[list[str]]:
    """The headings, then a list for each row. The `settings` are those of the comparison."""
    labels = list(dict.fromkeys(row.filter for row in rows))
    names = dict(zip(labels, printable_labels(labels, LONGEST_NAME), strict=True))
    columns = {"filter": [names[row.filter] for row in rows], "rate": [f"{row.rate:g}" for row in rows]}
    for name in dict.fromkeys(name for row in rows for name in row.point if name != "rate"):
        columns[printable(name)] = [printable(_worded(row.point.get(name, "-"))) for row in rows]
    for name, heading in _HEADINGS.items():
        if name in ("nmse", "ms") or any(not math.isnan(getattr(row, name)) for row in rows):
            is_held_out = name == "nmse" and "holdout" in settings
            columns["held-out " * is_held_out + heading] = [_figure_cell(row, name) for row in rows]
    if any(row.iterations for row in rows):
        columns["in passes" if "iterations" in columns else "iterations"] = [row.iterations or "-" for row in rows]
    if any(not math.isnan(row.difference) for row in rows):
        columns["to baseline, dB"] = [_difference_cell(row) for row in rows]
    columns["told"] = [", ".join(row.told) or "-" for row in rows]
    columns[""] = [printable(_note_cell(row, settings["lag"])) for row in rows]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def as_text(table: list[list[str]]) -> str:
    first, *widths, _ = (max(map(len, column)) for column in zip(*table, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, figures, widths), note] for name, *figures, note in table)
    return "\n".join("  ".join(line).rstrip() for line in lines)


def _difference_cell(row: Row) -> str:
    margin = "" if row.difference_margin is None else f" +- {row.difference_margin:.2f}"
    return "-" if math.isnan(row.difference) else f"{row.difference:+.2f}{margin}"


def _figure_cell(row: Row, name: str) -> str:
    mean, margin = getattr(row, name), row.margins[name]
    if math.isnan(mean):
        return "-"
    factor = 100 if name in ("nmse", "support") else 1
    three_digits = max(0, 2 - math.floor(math.log10(factor * mean))) if mean > 0 else 0
    decimals = _DECIMALS.get(name, min(three_digits, _MOST_DECIMALS))
    return " +- ".join(f"{factor * value:.{decimals}f}" for value in (mean, margin) if value is not None)


def _note_cell(row: Row, lag: int) -> str:
    notes = [f"picked {', '.join(row.picked)}"] if row.picked else []
    if row.failure is not None:
        return "; ".join([*notes, f"could not run: {row.failure}"])
    if row.lag != lag:
        notes.append(f"lag {row.lag}" if row.lag else "no lag")
    if row.misfit_frames:
        notes.append(counted(row.misfit_frames, "frame does not fit its", "frames do not fit their") + " measurements")
    if row.unconverged_frames:
        notes.append(f"{counted(row.unconverged_frames, 'frame')} did not converge")
    return "; ".join(notes)
