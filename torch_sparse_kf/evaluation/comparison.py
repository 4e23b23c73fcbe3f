"""Every filter on every clip under every sensing, or on every recording."""

import dataclasses
import functools
import itertools
import os
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_choice, check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.catalog import AUTO
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.clips.clip import Clip
from torch_sparse_kf.data.clips.video import as_picture
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.evaluation._labels import distinct, encodable, error_line, printable
from torch_sparse_kf.evaluation.cases import HOLDOUT, Arrays, Case, ClipLike, HeldOut, Simulated, as_clip, run_once
from torch_sparse_kf.evaluation.store import Entry, is_resumable, tensor_digest
from torch_sparse_kf.evaluation.summary import Row, Run, as_text, cells, rows_of
from torch_sparse_kf.spec import Candidate, FilterLike, built, label_of
from torch_sparse_kf.tracker import Tracker

_LONGEST_TITLE = 60  # of a progress bar, which needs the rest of the line
_LEVEL_PERCENTILES = 0.5, 99.5  # a recording's few brightest pixels would leave the rest dark
_Cases = list[tuple[str, str, Case]]
"""Each with the `clip` and the `sensing` that its runs are labelled by."""


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison:
    """What `compare` found. It prints as its table, and `write_report` turns it into files.

    The pictures are those of the first clip under the first sensing.

    Attributes:
        rows: The table: a `Row` for each filter and sensing, by rising rate.
        runs: A `Run` for each filter, clip, sensing and seed, with the figures of every frame.
        settings: What was compared and where, as results.json has it.
        reused: How many runs came from the store.
        truth: Up to 60 frames in 8 bits, `(T, H, W)` or `(T, 3, H, W)`. Complex frames show their modulus.
            A recording has none.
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
        return as_text(cells(self.rows, self.settings))


def compare(
    filters: FilterLike | Candidate | Iterable[FilterLike | Candidate] | Mapping[str, Any],
    clips: ClipLike | Acquisition | Iterable[ClipLike | Acquisition] | Mapping[str, ClipLike | Acquisition],
    sensings: Sensing | Iterable[Sensing] | None = None,
    *,
    lag: int = 0,
    device: torch.device | str | None = None,
    store: PathLike | None = None,
    progress: bool = False,
    holdout: float = HOLDOUT,
    seeds: Sequence[int] = (0,),
    baseline: str | None = None,
) -> Comparison:
    """Score and time every filter on every clip under every sensing. All filters get the same measurements.

    A filter that cannot run gets a row that says why, and costs the others nothing.

    Recordings have no ground truth. Some of their readings are hidden, and `nmse` is `|y - A x|^2 / |y|^2` on those.
    That figure also rewards fitting an instrument's own errors, so look at the pictures too.

    Args:
        filters: One, a list, or a dictionary by label. Each is a name that `make_filter` knows, a `Filter`, a
            `Tracker`, a checkpoint's `Path`, a factory, or a `Candidate`, which describes them all. In a dictionary,
            a list of these is one model trained with several seeds, and gets one row.
        clips: One, a list, or a dictionary by label. Each is a `Clip`, its path, or a tensor `(T, H, W)` or
            `(T, 3, H, W)`. As in a file, uint8 is scaled to [-1, 1], and other numbers span their own extremes.
            Or each is an `Acquisition`, as `load_measurements` returns it; those take no sensings, and use no store.
        sensings: One or several; by default `Sensing()`. Those that differ only in their seed share a row.
        lag: The frames that an estimate may wait for. A filter with a shorter window lags as far as it can, and its
            row says so. A `Tracker` keeps its own lag.
        device: Where to track; by default that of the first clip if it is a tensor, or else the CPU.
        store: A folder that keeps each finished run, so that the same call resumes.
        progress: Show a progress bar if stderr is a terminal.
        holdout: The share of a recording's readings to hide; by default 0.05.
        seeds: Each chooses those readings anew.
        baseline: The label of a filter, from which every row then gives its paired difference.

    Examples:
        >>> from torch_sparse_kf.data import generated_scene
        >>> baseline, sparse = compare(["zero-filling", "bpdn"], generated_scene(2, (16, 16)), Sensing(rate=0.5)).rows
        >>> sparse.filter, sparse.nmse < baseline.nmse
        ('bpdn', True)
    """
    check_count("lag", lag, minimum=0)
    candidates, inputs = _candidates(filters), _by_label("clips", clips, _clip_name)
    check_choice("baseline", baseline, (None, *(name for name, _ in candidates)))
    first_input = next(iter(inputs.values()))
    device = torch.device(device or (first_input.device if isinstance(first_input, Tensor) else "cpu"))
    if any(recorded := [isinstance(each, Acquisition) for each in inputs.values()]):
        if not all(recorded) or sensings is not None:
            raise ValueError("recordings are already measured, so they go with neither clips nor sensings")
        cases, settings = _held_out_cases(inputs, holdout, seeds)
    else:
        cases, settings = _simulated_cases(inputs, sensings)
    first_case = cases[0][2]
    for candidate in candidates.values():
        if isinstance(first_case, Simulated) and (candidate.arguments or candidate.gains):
            _tracker(candidate, first_case, lag)  # a mistyped argument fails now, and not hours in

    runs: list[Run] = []
    pictures: dict[str, Arrays] = {}
    reused, clip_digest = 0, functools.cache(tensor_digest)
    machine = [platform.node(), str(device), torch.get_num_threads(), torch.__version__]
    for (clip, sensing, case), ((name, replica), candidate) in itertools.product(cases, candidates.items()):
        run = Run(filter=name, clip=clip, rate=case.rate, seed=case.seed, sensing=sensing, replica=replica)
        title = printable(f"{len(runs) + 1}/{len(cases) * len(candidates)} {name} on {clip}", _LONGEST_TITLE)
        is_pictured, entry = case is first_case and replica == 0, None
        try:
            tracker, picked = _tracker(candidate, case, lag)
            count = tracker.filter.budget(case.shape)
            iterations = f"{count[0]} x {count[1]}" if count else None
            run = dataclasses.replace(run, lag=tracker.lag, iterations=iterations, picked=picked)
            if store is not None and isinstance(case, Simulated) and is_resumable(candidate):
                # The first measurements stand for the code of an instrument from another package.
                data = [clip_digest(case.clip), case.levels, dataclasses.asdict(case.sensing), case.first_y]
                entry = Entry(Path(store), candidate, tracker, machine, data)
            arrays = stored = entry.load() if entry else None
            if arrays is None or (is_pictured and "preview" not in arrays):
                with progress_bar(title, case.length, progress) as advance:
                    arrays = run_once(tracker, case, device, advance, pictures=is_pictured)
        except Exception as error:  # whatever stops one filter must not cost the others their rows
            runs.append(dataclasses.replace(run, failure=error_line(error)))
            continue
        if arrays is stored:
            reused += 1
        elif entry:
            entry.save(arrays)
        runs.append(
            dataclasses.replace(run, frames={figure: each for figure, each in arrays.items() if each.ndim == 1})
        )
        if is_pictured and "preview" in arrays:
            pictures[name] = arrays

    settings["filters"] = {
        name: {"arguments": dict(each.arguments), "gains": dict(each.gains)}
        | ({"replicas": replica + 1} if replica else {})
        for (name, replica), each in candidates.items()
    }
    settings |= {"device": str(device), "threads": torch.get_num_threads(), "lag": lag, "baseline": baseline}
    previews = {name: arrays["preview"] for name, arrays in pictures.items()}
    return Comparison(
        rows=rows_of(runs, baseline),
        runs=runs,
        settings=settings,
        reused=reused,
        truth=first_case.truth_preview() if isinstance(first_case, Simulated) else np.empty((0, 0, 0), np.uint8),
        previews=previews if isinstance(first_case, Simulated) else _in_8_bits(previews),
        error_maps={name: (arrays["error"], arrays["std"]) for name, arrays in pictures.items() if "std" in arrays},
        fps=first_case.fps,
    )


def _tracker(candidate: Candidate, case: Case, lag: int) -> tuple[Tracker, str | None]:
    """The tracker, and the name that "auto" picked."""
    picked = case.auto_choice(lag) if candidate.filter == AUTO else None
    if picked is not None:
        candidate = Candidate(picked.filter, {**picked.arguments, **candidate.arguments}, candidate.gains)
    return built(candidate, case.shape, noise_var=case.noise_var, lag=lag), None if picked is None else str(
        picked.filter
    )


def _in_8_bits(previews: Arrays) -> Arrays:
    """A recording's estimates, all between the black and the white of the first."""
    if not previews:
        return {}
    black, white = np.percentile(next(iter(previews.values())), _LEVEL_PERCENTILES)
    return {name: as_picture(x, (black, white if white > black else black + 1)) for name, x in previews.items()}


def _candidates(filters: Any) -> dict[tuple[str, int], Candidate]:
    """By label and replica."""

    def described(each: Any) -> Candidate:
        return each if isinstance(each, Candidate) else Candidate(each)

    return {
        (label, replica): described(each)
        for label, entry in _by_label("filters", filters, lambda each: label_of(described(each))).items()
        for replica, each in enumerate(entry if isinstance(entry, list) and entry else [entry])
    }


def _clip_name(clip: Any) -> str:
    path = clip.path if isinstance(clip, Clip) else clip
    return Path(path).absolute().name if isinstance(path, str | os.PathLike) else "clip"


def _by_label(what: str, given: Any, name_of: Callable[[Any], str]) -> dict[str, Any]:
    """One item, a list or a dictionary, as a dictionary with distinct labels."""
    several = isinstance(given, Iterable) and not isinstance(given, str | Clip | Tensor | np.ndarray | Acquisition)
    if not (entries := list(given.values() if isinstance(given, Mapping) else given if several else [given])):
        raise ValueError(f"{what} must hold at least one to compare")
    names = given if isinstance(given, Mapping) else map(name_of, entries)
    return dict(zip(distinct(encodable(str(name)) for name in names), entries, strict=True))


def _held_out_cases(
    recordings: Mapping[str, Acquisition], holdout: float, seeds: Sequence[int]
) -> tuple[_Cases, dict[str, Any]]:
    """The cases, and their part of `Comparison.settings`."""
    cases: _Cases = []
    for label, recording in recordings.items():
        recording.counted()  # refuses a live source
        # Recordings of several instruments must not be averaged, so each has its own rows.
        cases += [(label, label if len(recordings) > 1 else "", HeldOut(recording, holdout, seed)) for seed in seeds]
    return cases, {
        "clips": [{"name": label, "shape": each.shape, "notes": each.notes} for label, each in recordings.items()],
        "holdout": holdout,
        "rates": list(dict.fromkeys(case.rate for _, _, case in cases)),
        "seeds": list(seeds),
    }


def _simulated_cases(
    clips: Mapping[str, ClipLike], given: Sensing | Iterable[Sensing] | None
) -> tuple[_Cases, dict[str, Any]]:
    """The cases, and their part of `Comparison.settings`."""
    sensings = [Sensing()] if given is None else list(given) if isinstance(given, Iterable) else [given]
    if not sensings or not all(isinstance(each, Sensing) for each in sensings):
        raise TypeError(f"sensings must be a Sensing or a list of them, got {given!r}")
    sensings = list(dict.fromkeys(sensings))
    cases: _Cases = []
    described = []
    for label, source in clips.items():
        clip = as_clip(source)
        own = [Simulated(clip, sensing) for sensing in sensings]
        cases += zip(itertools.repeat(label), _sensing_labels(sensings), own)
        measured = {name: getattr(own[0].sensing, name) for name in ("operator", "redraw", "noise_var")}
        described.append({"name": label, "shape": clip.shape, "colour": clip.colour, "levels": clip.levels} | measured)
    return cases, {
        "clips": described,
        "rates": list(dict.fromkeys(sensing.rate for sensing in sensings)),
        "seeds": list(dict.fromkeys(sensing.seed for sensing in sensings)),
        "sensings": [dataclasses.asdict(sensing) for sensing in sensings],
    }


def _sensing_labels(sensings: Sequence[Sensing]) -> list[str]:
    """For each, the settings other than rate and seed in which they differ."""
    fields = [vars(dataclasses.replace(each, rate=1, seed=0)) for each in sensings]
    varied = [name for name, first in fields[0].items() if any(each[name] != first for each in fields)]

    def worded(name: str, value: Any) -> Iterable[str]:
        pairs = sorted(value.items()) if name == "options" else [(name, "default" if value is None else value)]
        return (f"{key}={each}" for key, each in pairs)

    return [" ".join(word for name in varied for word in worded(name, each[name])) for each in fields]
