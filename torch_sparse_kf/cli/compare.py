"""`sparse-kf compare`."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from torch_sparse_kf._checks import checked_device
from torch_sparse_kf.cli._inputs import arguments_by_filter, open_inputs, tuned_candidates
from torch_sparse_kf.cli.arguments import given
from torch_sparse_kf.data import Acquisition, Clip, Sensing
from torch_sparse_kf.evaluation import Candidate, Comparison, compare, write_report
from torch_sparse_kf.evaluation.report import REPORT_FILES
from torch_sparse_kf.evaluation.sweeps import ORACLE, as_candidate
from torch_sparse_kf.spec import make_filter

STORE = ".runs"
_DEFAULT_FILTERS = ("bpdn", "rwl1-df")
_FOR_RECORDINGS = ("auto", "tv-window", "zero-filling")


def run(flags: Namespace) -> None:
    folder = flags.output
    read = [*flags.checkpoint, *flags.tuned, *(path for paths in _replicas(flags).values() for path in paths)]
    inputs = open_inputs(flags, [folder / name for name in REPORT_FILES], read)
    named = dict(zip(_short_names(list(inputs)), inputs.values(), strict=True))
    how = given(flags, ("lag", "baseline", "holdout", "seeds", "burn_in"))
    how["sweep"], how["device"] = dict(flags.sweep), checked_device(flags.device)
    first, rates = next(iter(inputs.values())), flags.rates or []
    if isinstance(first, Clip):
        how["sensings"] = [Sensing(rate=rate, **given(flags, Sensing)) for rate in rates or [Sensing.rate]]
    elif rates:
        how["sweep"]["rate"] = rates
    candidates = _candidates(flags, _FOR_RECORDINGS if isinstance(first, Acquisition) else _DEFAULT_FILTERS)
    report(compare(candidates, named, store=folder / STORE, progress=True, **how), folder)


def report(comparison: Comparison, folder: Path) -> None:
    """Print the table and write the report. It is an error if no filter could run."""
    print(comparison)
    page, runs = write_report(comparison, folder), comparison.runs
    resumed = f" {comparison.reused} of {len(runs)} runs were already there." if comparison.reused else ""
    print(f"\nWrote {page}, with its table, plots and pictures beside it.{resumed}")
    if all(run.failure is not None for run in runs):
        raise ValueError(f"no filter could run: {runs[0].failure}")


def _candidates(flags: Namespace, default: Sequence[str]) -> dict[str, list[Candidate]]:
    names = flags.filters or (() if flags.checkpoint or flags.tuned or flags.replicas else default)
    arguments = arguments_by_filter(flags.set, [name for name in names if name != ORACLE])
    found = {name: [as_candidate(name).with_arguments(**arguments.get(name, {}))] for name in names}
    for label, path in zip(_short_names(flags.tuned), flags.tuned, strict=True):
        suffix = label if len(flags.tuned) > 1 else "tuned"
        found |= {f"{name} ({suffix})": [candidate] for name, candidate in tuned_candidates(path).items()}
    trained = {name: [path] for name, path in zip(_short_names(flags.checkpoint), flags.checkpoint, strict=True)}
    for label, paths in (*trained.items(), *_replicas(flags).items()):
        found[f"{label} (checkpoint)" if label in (*found, "truth") else label] = list(map(Candidate, paths))
        for path in paths:
            make_filter(path, ())  # a broken file fails now, not hours in
    for label in found.keys() - {ORACLE}:
        found[label] = [each.with_arguments(**given(flags, ["nonnegative"])) for each in found[label]]
    return found


def _replicas(flags: Namespace) -> dict[str, list[Path]]:
    return {name: list(map(Path, str(files).split(","))) for name, files in flags.replicas}


def _short_names(paths: Sequence[Path]) -> list[str]:
    """The files' names, or their whole paths where names repeat."""
    names = [path.absolute().name for path in paths]
    return [name if names.count(name) == 1 else str(path) for name, path in zip(names, paths, strict=True)]
