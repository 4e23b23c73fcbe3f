"""From flags to clips, recordings and sensings."""

import dataclasses
import inspect
import itertools
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.clips.clip import Clip, find_clips
from torch_sparse_kf.data.readers import is_recording, load_measurements
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.running.paths import check_outputs, instrument_files, with_headers

_CLIP_FLAGS = ("frames", "crop", "shrink", "colour", "key", "time_axis", "bit_depth", "size", "pixel_format", "series")
_FILE_FLAGS = tuple(inspect.signature(load_measurements).parameters)[1:]
_SENSING_FLAGS = ("operator", "noise_var", "redraw", "pairs", "dark", "photons")


def keywords(options: Namespace, names: Iterable[str]) -> dict[str, Any]:
    """Those of these flags that have a value."""
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def clip_options(options: Namespace) -> dict:
    return keywords(options, _CLIP_FLAGS)


def file_options(options: Namespace) -> dict:
    """The keywords of `load_measurements`."""
    flags = vars(options) | {"options": dict(options.option) or None}
    return {name: flags[name] for name in _FILE_FLAGS if flags[name] is not None}


def open_inputs(options: Namespace, outputs: Iterable[Path], others: Iterable[Path] = ()) -> dict[Path, Any]:
    """The recordings or the clips of `compare` and `tune`, once it is sure that no output would replace an input."""
    inputs: dict[Path, Any] = _recordings(options) or {clip.path: clip for clip in _clips(options)}
    check_outputs(outputs, [*with_headers(inputs), *instrument_files(vars(options)), *others])
    return inputs


def are_recordings(inputs: dict[Path, Any]) -> bool:
    return isinstance(next(iter(inputs.values())), Acquisition)


def _clips(options: Namespace) -> list[Clip]:
    """Every clip named, or found in a named folder, once."""
    paths = [path for given in options.clips for path in (find_clips(given) if given.is_dir() else [given])]
    return [Clip(path, **clip_options(options)) for path in {path.resolve(): path for path in paths}.values()]


def _recordings(options: Namespace) -> dict[Path, Acquisition]:
    """The inputs of `compare` or `tune`, if they or the flags say that they are recordings; or else none."""
    flags = vars(options) | {"causal": None, "pairs": "alternate" if options.pairs else None}
    flags |= {"dark": options.dark or None, "photons": True if options.photons else None}
    own = [name for name in _FILE_FLAGS if name not in (*_CLIP_FLAGS, *_SENSING_FLAGS, "options")]
    asked = options.holdout is not None or any(flags[name] is not None for name in own)
    if not asked and (options.key or not any(map(is_recording, options.clips))):
        return {}
    unused = [name for name in _CLIP_FLAGS if name not in (*_FILE_FLAGS, "frames") and flags[name] is not None]
    unused = [name for name in unused if (name, flags[name]) != ("shrink", 1)]
    if unused:
        raise ValueError(f"--{unused[0].replace('_', '-')} is for clips, and {options.clips[0]} is read as a recording")
    reading = file_options(Namespace(**flags))
    return {path: _shortened(load_measurements(path, **reading), options.frames) for path in options.clips}


def _shortened(recording: Acquisition, frames: int | None) -> Acquisition:
    length = min(recording.counted(), frames or recording.counted())
    return dataclasses.replace(recording, steps=lambda: itertools.islice(recording, length), length=length)


def sensing_from(options: Namespace, rate: float, seed: int) -> Sensing:
    return Sensing(rate=rate, seed=seed, options=dict(options.option), **keywords(options, _SENSING_FLAGS))
