"""From runs to rows of figures with confidence intervals, and from rows to a table of text."""

import collections
import dataclasses
import math
import operator
import statistics
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from torch_sparse_kf._checks import counted
from torch_sparse_kf.data.simulators.instruments import for_display
from torch_sparse_kf.evaluation._labels import printable, printable_labels
from torch_sparse_kf.evaluation.scenario import READ_AS_A_CLIP

LONGEST_NAME = 80
FIGURES = {"nmse": "NMSE %", "psnr": "PSNR dB", "ssim": "SSIM", "support": "support %", "ms": "ms/frame"}
FIGURES |= {"coverage": "in 90 %"}
_DECIMALS = {"psnr": 2, "ssim": 3, "support": 1, "coverage": 3}  # the others get three digits
_MOST_DECIMALS, _CONFIDENCE = 9, 0.95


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
    return " ".join(f"{name}=" * (name not in ("data", "recording")) + for_display(point[name]) for name in point)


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


def grouped(records: Iterable[Any], *fields: str) -> dict[Any, list[Any]]:
    groups = collections.defaultdict(list)
    for record in records:
        groups[operator.attrgetter(*fields)(record)].append(record)
    return groups


def rows_of(runs: Iterable[Run], baseline: str | None = None) -> list[Row]:
    groups = grouped(sorted(runs, key=lambda run: run.rate), "rate", "sensing", "filter")
    return [_row(group, groups.get((rate, sensing, baseline), [])) for (rate, sensing, _), group in groups.items()]


def _row(runs: list[Run], baseline: list[Run]) -> Row:
    row = {field.name: getattr(runs[0], field.name) for field in dataclasses.fields(_Labelled)}
    row["picked"] = tuple(filter(None, grouped(runs, "picked")))
    row["told"] = tuple(dict.fromkeys(word for run in runs for word in run.told))
    if any(counts := grouped(runs, "iterations")):
        row["iterations"] = ", ".join(count or "-" for count in counts)
    if failed := next((run for run in runs if run.failure), None):  # a mean over the other clips would mislead
        row["failure"] = f"on {failed.clip}: " * (len(grouped(runs, "clip")) > 1) + str(failed.failure)
        return Row(**row)
    batches = [batch[0] for batch in grouped(runs, "clip", "seed", "replica").values()]  # a batch is timed as one
    margins = {}
    for name in FIGURES:
        row[name], margins[name] = _interval(batches if name == "ms" else runs, operator.methodcaller("mean", name))
    if baseline is runs:
        row["difference"] = 0.0
    elif baseline and not any(run.failure for run in baseline):
        row["difference"], row["difference_margin"] = _paired_difference(runs, baseline)
    row["unconverged_frames"] = sum(int((~run.frames["converged"]).sum()) for run in runs)
    row["misfit_frames"] = sum(int((~run.frames["fits"]).sum()) for run in runs)
    return Row(**row, margins=margins)


def _paired_difference(runs: list[Run], baseline: list[Run]) -> tuple[float, float | None]:
    """In dB. Pairing removes the spread among clips, but not that among the baseline's replicas."""

    def decibels(run: Run) -> float:
        return 10 * math.log10(run.mean("nmse") or math.ulp(0))

    paired, replicas = _means(baseline, decibels, "clip", "seed", "sequence"), _means(baseline, decibels, "replica")
    return _interval(runs, lambda run: decibels(run) - paired[run.clip, run.seed, run.sequence], replicas)


def _interval(runs: list[Run], figure: Callable[[Run], float], *others: dict[Any, float]) -> tuple[float, float | None]:
    """The mean, and half the width of its interval by Student's t. Data, replicas and `others` add in quadrature."""
    # Seeds of one clip are not independent samples of footage, so with several clips each counts once.
    samples = _means(runs, figure, *["clip"] if len(grouped(runs, "clip")) > 1 else ["seed", "sequence"])
    causes = [list(means.values()) for means in (samples, _means(runs, figure, "replica"), *others) if len(means) > 1]
    margins = [stdtrit(len(x) - 1, (1 + _CONFIDENCE) / 2) * np.std(x, ddof=1) / math.sqrt(len(x)) for x in causes]
    return statistics.fmean(samples.values()), math.hypot(*margins) if margins else None


def _means(runs: list[Run], figure: Callable[[Run], float], *fields: str) -> dict[Any, float]:
    return {key: statistics.fmean(map(figure, group)) for key, group in grouped(runs, *fields).items()}


def cells(rows: Sequence[Row], settings: Mapping[str, Any]) -> list[list[str]]:
    """The headings, then a list for each row, which ends in its notes. The `settings` are those of the comparison."""
    labels = grouped(rows, "filter")
    names = dict(zip(labels, printable_labels(labels, LONGEST_NAME), strict=True))
    columns = {"filter": [names[row.filter] for row in rows], "rate": [f"{row.rate:g}" for row in rows]}
    for name in dict.fromkeys(name for row in rows for name in row.point if name != "rate"):
        columns[name] = [for_display(row.point.get(name, "-")) for row in rows]
    for name, heading in FIGURES.items():
        columns["held-out " * (name == "nmse" and "holdout" in settings) + heading] = [_cell(row, name) for row in rows]
    columns["in passes" if "iterations" in columns else "iterations"] = [row.iterations or "-" for row in rows]
    columns["to baseline, dB"] = [_with_margin(row.difference, row.difference_margin, 2, "+") for row in rows]
    columns = {heading: column for heading, column in columns.items() if set(column) != {"-"}}
    columns["told"] = [", ".join(row.told) or "-" for row in rows]
    is_guess = any(READ_AS_A_CLIP in each["notes"] for each in settings["clips"])
    columns[READ_AS_A_CLIP * is_guess] = [_notes(row, settings["lag"]) for row in rows]
    return [list(map(printable, line)) for line in (columns, *zip(*columns.values(), strict=True))]


def _cell(row: Row, figure: str) -> str:
    factor = 100 if figure in ("nmse", "support") else 1
    mean, margin = factor * getattr(row, figure), row.margins[figure]
    three_digits = max(0, 2 - math.floor(math.log10(mean))) if mean > 0 else 0
    return _with_margin(mean, margin and factor * margin, _DECIMALS.get(figure, min(three_digits, _MOST_DECIMALS)))


def _with_margin(mean: float, margin: float | None, decimals: int, sign: str = "") -> str:
    interval = "" if margin is None else f" +- {margin:.{decimals}f}"
    return "-" if math.isnan(mean) else f"{mean:{sign}.{decimals}f}{interval}"


def _notes(row: Row, lag: int) -> str:
    misfits = counted(row.misfit_frames, "frame does not fit its", "frames do not fit their")
    notes = {
        f"picked {', '.join(row.picked)}": row.picked,
        f"could not run: {row.failure}": row.failure,
        f"lag {row.lag}" if row.lag else "no lag": row.lag != lag and not row.failure,
        f"{misfits} measurements": row.misfit_frames,
        f"{counted(row.unconverged_frames, 'frame')} did not converge": row.unconverged_frames,
    }
    return "; ".join(note for note, applies in notes.items() if applies)
