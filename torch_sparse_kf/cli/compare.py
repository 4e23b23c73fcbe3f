"""`sparse-kf compare`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_sparse_kf.cli._inputs import (
    check_outputs,
    device_named,
    instrument_files,
    open_clips,
    open_recordings,
    sensing_from,
    with_headers,
)
from torch_sparse_kf.cli._trackers import TrackerSpec, arguments_by_filter, tuned_specs
from torch_sparse_kf.data.parsing import existing
from torch_sparse_kf.evaluation import Candidate, Comparison, compare, write_report
from torch_sparse_kf.evaluation._store import file_digest
from torch_sparse_kf.evaluation.held_out import HOLDOUT
from torch_sparse_kf.evaluation.report import REPORT_FILES
from torch_sparse_kf.tracker import Tracker

STORE = ".runs"
_DEFAULT_FILTERS = ("bpdn", "rwl1-df")
_FOR_RECORDINGS = ("auto", "tv-window", "zero-filling")


def run(options: Namespace) -> None:
    recordings, folder = open_recordings(options), options.output
    inputs: dict[Path, Any] = recordings or {clip.path: clip for clip in open_clips(options)}
    read = [*with_headers(inputs), *instrument_files(options), *options.checkpoint, *options.tuned]
    check_outputs([folder / name for name in REPORT_FILES], read)
    named = dict(zip(_short_names(list(inputs)), inputs.values(), strict=True))
    how: dict[str, Any] = {"lag": options.lag, "device": device_named(options.device), "progress": True}
    if recordings:
        how |= {"holdout": options.holdout or HOLDOUT, "seeds": options.seeds}
    else:
        how["sensings"] = [sensing_from(options, rate, seed) for rate in options.rates for seed in options.seeds]
    candidates = _candidates(options, _FOR_RECORDINGS if recordings else _DEFAULT_FILTERS)
    report(compare(candidates, named, store=folder / STORE, **how), folder)


def report(comparison: Comparison, folder: Path) -> None:
    """Print the table and write the report. It is an error if no filter could run."""
    print(comparison)
    page, runs = write_report(comparison, folder), comparison.runs
    resumed = f" {comparison.reused} of {len(runs)} runs were already there." if comparison.reused else ""
    print(f"\nWrote {page}, with its table, plots and animation beside it.{resumed}")
    if all(run.failure is not None for run in runs):
        raise ValueError(f"no filter could run: {runs[0].failure}")


def _candidates(options: Namespace, default: Sequence[str]) -> dict[str, Candidate]:
    names = options.filters or (() if options.checkpoint or options.tuned else default)
    specs = {name: TrackerSpec(name, arguments) for name, arguments in arguments_by_filter(options.set, names).items()}
    for label, path in zip(_short_names(options.tuned), options.tuned, strict=True):
        suffix = label if len(options.tuned) > 1 else "tuned"
        specs |= {f"{name} ({suffix})": spec for name, spec in tuned_specs(path).items()}
    bound = {"nonnegative": True} if options.nonnegative else {}
    candidates = {label: Candidate(spec.name, spec.arguments | bound, spec.gains) for label, spec in specs.items()}
    for label, path in zip(_short_names(options.checkpoint), options.checkpoint, strict=True):
        candidates[f"{label} (checkpoint)" if label in (*candidates, "truth") else label] = _trained(
            existing(path), options.nonnegative
        )
    return candidates


def _trained(checkpoint: Path, nonnegative: bool) -> Candidate:
    def load(noise_var: float | None = None, lag: int = 0) -> Tracker:
        return TrackerSpec(checkpoint=checkpoint, nonnegative=nonnegative).build((), noise_var, lag=lag)

    load()  # a broken file fails now, not hours in
    return Candidate(load, digest=file_digest(checkpoint) + " nonnegative" * nonnegative)


def _short_names(paths: Sequence[Path]) -> list[str]:
    """The files' names, or their whole paths where names repeat."""
    names = [path.absolute().name for path in paths]
    return [name if names.count(name) == 1 else str(path) for name, path in zip(names, paths, strict=True)]
