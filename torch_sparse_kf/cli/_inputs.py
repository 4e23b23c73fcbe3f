"""From flags to clips, sensings and devices, and the check that keeps outputs off inputs."""

import dataclasses
import inspect
import itertools
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path

import torch

from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.cfl import pair_of
from torch_sparse_kf.data.clips.clip import Clip, find_clips
from torch_sparse_kf.data.clips.images import IMAGE_SUFFIXES
from torch_sparse_kf.data.readers import is_recording, load_measurements
from torch_sparse_kf.data.simulators.sensing import Sensing

_CLIP_FLAGS = ("frames", "crop", "shrink", "colour", "key", "time_axis", "bit_depth", "size", "pixel_format", "series")
_FILE_FLAGS = tuple(inspect.signature(load_measurements).parameters)[1:]
_SENSING_FLAGS = ("operator", "noise_var", "redraw", "pairs", "dark", "photons")


def clip_options(options: Namespace) -> dict:
    return {name: getattr(options, name) for name in _CLIP_FLAGS}


def file_options(options: Namespace) -> dict:
    """The keywords of `load_measurements`."""
    flags = vars(options) | {"options": dict(options.option) or None}
    return {name: flags[name] for name in _FILE_FLAGS}


def open_clips(options: Namespace) -> list[Clip]:
    """Every clip named, or found in a named folder, once."""
    paths = [path for given in options.clips for path in (find_clips(given) if given.is_dir() else [given])]
    return [Clip(path, **clip_options(options)) for path in {path.resolve(): path for path in paths}.values()]


def open_recordings(options: Namespace) -> dict[Path, Acquisition]:
    """The inputs of `compare` or `tune`, if they or the flags say that they are recordings; or else none."""
    flags = vars(options) | {"causal": None, "pairs": "alternate" if options.pairs else None}
    flags |= {"dark": options.dark or None, "photons": True if options.photons else None}
    own = [name for name in _FILE_FLAGS if name not in (*_CLIP_FLAGS, *_SENSING_FLAGS, "options")]
    asked = options.holdout is not None or any(flags[name] is not None for name in own)
    if not asked and (options.key or not any(map(is_recording, options.clips))):
        return {}
    unused = [name for name in _CLIP_FLAGS if name not in (*_FILE_FLAGS, "frames") and flags[name] not in (None, 1)]
    if unused:
        raise ValueError(f"--{unused[0].replace('_', '-')} is for clips, and {options.clips[0]} is read as a recording")
    reading = file_options(Namespace(**flags))
    return {path: _shortened(load_measurements(path, **reading), options.frames) for path in options.clips}


def _shortened(recording: Acquisition, frames: int | None) -> Acquisition:
    length = min(recording.length, frames or recording.length)
    return dataclasses.replace(recording, steps=lambda: itertools.islice(recording, length), length=length)


def sensing_from(options: Namespace, rate: float, seed: int) -> Sensing:
    given = {name: getattr(options, name) for name in _SENSING_FLAGS}
    return Sensing(rate=rate, seed=seed, options=dict(options.option), **given)


def side_inputs(options: Namespace) -> list[Path]:
    """The files that `track` reads beside the measurements."""
    return with_headers([options.checkpoint, options.tuned]) + instrument_files(options)


def instrument_files(options: Namespace) -> list[Path]:
    return with_headers([options.matrix, options.psf]) + with_headers([options.trajectory, options.maps], always=True)


def with_headers(paths: Iterable[Path | None], *, always: bool = False) -> list[Path]:
    """BART's arrays are two files each, and some flags `always` take their name without a suffix."""
    given = [path for path in paths if path is not None]
    pairs = [path.suffix.lower() in (".cfl", ".hdr") or (always and not path.exists()) for path in given]
    return [part for path, is_pair in zip(given, pairs, strict=True) for part in (pair_of(path) if is_pair else [path])]


def device_named(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:  # each backend fails in its own way
        raise ValueError(f"--device must be one that torch can use here, such as cpu; got {name!r}") from error
    return device


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, to write over an input under any of its names, or among a clip's images."""
    targets = [path for path in outputs if path is not None]
    sources = [path for path in inputs if path is not None and path.exists()]
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError(f"each output needs a file of its own, got {' and '.join(map(str, targets))}")
    for target in targets:
        if target.is_dir():
            raise IsADirectoryError(f"cannot write {target}: it is a folder")
        nearest = next(folder for folder in target.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"cannot write {target}: {nearest} is not a folder")
        for source in sources:
            if target.exists() and target.samefile(source):
                raise ValueError(f"the output {target} would replace the input {source}; choose another name")
            if target.suffix.lower() in IMAGE_SUFFIXES and target.parent.resolve() == source.resolve():
                raise ValueError(f"the output {target} would join the frames in {source}; choose another folder")
