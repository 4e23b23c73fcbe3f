"""From parsed flags to the library's objects: filters, settings, clips, recordings and sensings."""

import warnings
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from torch_sparse_kf.catalog import AUTO, trained_names
from torch_sparse_kf.cli.arguments import given
from torch_sparse_kf.data import Clip, Scene, Sensing, find_clips
from torch_sparse_kf.data.readers import KEYWORDS
from torch_sparse_kf.data.simulators.simulation import SCENES
from torch_sparse_kf.evaluation.scenario import is_measured, open_clip, read_recording
from torch_sparse_kf.evaluation.tuning import load_tunings
from torch_sparse_kf.running.settings import Settings, check_outputs, instrument_files
from torch_sparse_kf.spec import SWITCHES, Candidate


def settings_from(flags: Namespace) -> Settings:
    plain = {name: value for name, value in given(flags, Settings).items() if name != "filter"}
    return Settings(filter=_filter(flags), reading=given(flags, KEYWORDS), **plain)


def _filter(flags: Namespace) -> Candidate:
    switches = given(flags, sorted(SWITCHES))
    if flags.checkpoint:
        if flags.tuned or flags.filter not in (None, *trained_names()):
            warnings.warn(f"{flags.checkpoint} is a whole tracker, so --filter and --tuned are unused", stacklevel=1)
        return Candidate(flags.checkpoint, switches | dict(flags.set))
    name, tuned = flags.filter, tuned_candidates(flags.tuned) if flags.tuned else {}
    if flags.tuned and name not in tuned and (name or len(tuned) != 1):
        raise ValueError(f"{flags.tuned} holds tunings of {', '.join(tuned)}; choose one with --filter")
    name = name or next(iter(tuned), None) or next((key.rpartition(":")[0] for key, _ in flags.set if ":" in key), None)
    if name is None:
        return Candidate(AUTO, switches | dict(flags.set))
    base, arguments = tuned.get(name) or Candidate(name), arguments_by_filter(flags.set, [name])[name]
    gains = {key: gain for key, gain in base.gains.items() if key not in arguments}  # a given value is meant as is
    return Candidate(name, {**base.arguments, **switches, **arguments}, gains)


def tuned_candidates(path: Path) -> dict[str, Candidate]:
    return {name: Candidate(name, each.arguments, each.gains) for name, each in load_tunings(path).items()}


def arguments_by_filter(settings: Sequence[tuple[str, Any]], names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Share out `--set`: `lam=1` goes to every filter, and `bpdn:lam=1` to one."""
    arguments: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in settings:
        owner, _, argument = key.rpartition(":")
        owners = [owner] if owner else [name for name in names if name not in trained_names()]
        if not owners or not set(owners) <= set(names):
            raise ValueError(f"--set {key} fits none of the classical filters that were named")
        for name in owners:
            arguments[name][argument] = value
    return arguments


def open_inputs(flags: Namespace, outputs: Iterable[Path], others: Iterable[Path] = ()) -> dict[Path, Any]:
    """The data of `compare` and `tune`, once it is sure that no output would replace an input."""
    reading, clip_options = given(flags, KEYWORDS), given(flags, Clip)
    is_for_recordings = flags.holdout or reading.keys() - clip_options.keys() - given(flags, Sensing).keys()
    inputs: dict[Path, Any]
    if any(str(path) in SCENES for path in flags.clips):
        keywords = given(flags, vars(Sensing()).keys() - {"options", "seed"}) | reading | clip_options
        keywords.pop("options", None)
        inputs = {path: Scene(str(path), **keywords | dict(flags.options)) for path in flags.clips}
    elif is_for_recordings or (not flags.key and any(map(is_measured, flags.clips))):
        for name in clip_options.keys() - {*reading, "frames"}:
            raise ValueError(f"--{name.replace('_', '-')} is for clips, and {flags.clips[0]} is read as a recording")
        # These three flags are those of `measure` here, and mean the like for a recording.
        reading |= {"pairs": "alternate" if flags.pairs else None, "dark": flags.dark or None}
        reading |= {"photons": True if flags.photons else None}
        reading |= {"frames": flags.frames, "with_truth": not flags.holdout}
        inputs = {path: read_recording(path, **reading) for path in flags.clips}
    else:
        paths = [path for named in flags.clips for path in (find_clips(named) if named.is_dir() else [named])]
        inputs = {path: open_clip(path, **clip_options) for path in {path.resolve(): path for path in paths}.values()}
    check_outputs(outputs, [*inputs, *instrument_files(reading), *others])
    return inputs
