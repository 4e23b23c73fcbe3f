"""The checks that keep outputs off inputs, before any work is done."""

import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import torch

from torch_sparse_kf.data.arrays.cfl import pair_of
from torch_sparse_kf.data.clips.dicom_series import is_own_series
from torch_sparse_kf.data.clips.images import IMAGE_SUFFIXES
from torch_sparse_kf.data.clips.saving import write_clip

_FILE_OPTIONS = ("matrix", "psf", "mask", "noise_scan", "trajectory", "maps")


def instrument_files(reading: Mapping[str, Any]) -> list[Path]:
    """The files that these options of `load_measurements` name."""
    given = {name: Path(reading[name]) for name in _FILE_OPTIONS if reading.get(name)}
    of_bart = [given.pop(name) for name in ("trajectory", "maps") if name in given]
    return with_headers(given.values()) + with_headers(of_bart, always=True)


def with_headers(paths: Iterable[Path | None], *, always: bool = False) -> list[Path]:
    """BART's arrays are two files each, and some flags `always` take their name without a suffix."""
    given = [path for path in paths if path is not None]
    pairs = [path.suffix.lower() in (".cfl", ".hdr") or (always and not path.exists()) for path in given]
    return [part for path, is_pair in zip(given, pairs, strict=True) for part in (pair_of(path) if is_pair else [path])]


def check_outputs(outputs: Iterable[Path | None], inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, to write over an input under any of its names, or among a clip's images."""
    targets = [path for path in outputs if path is not None]
    sources = [path for path in inputs if path is not None and path.exists()]
    if len({target.resolve() for target in targets}) < len(targets):
        raise ValueError(f"each output needs a file of its own, got {' and '.join(map(str, targets))}")
    for target in targets:
        if target.is_dir() and not is_own_series(target):
            raise IsADirectoryError(f"cannot write {target}: it is a folder")
        nearest = next(folder for folder in target.absolute().parents if folder.exists())
        if not nearest.is_dir():
            raise NotADirectoryError(f"cannot write {target}: {nearest} is not a folder")
        for source in sources:
            if target.exists() and target.samefile(source):
                raise ValueError(f"the output {target} would replace the input {source}; choose another name")
            if target.suffix.lower() in IMAGE_SUFFIXES and target.parent.resolve() == source.resolve():
                raise ValueError(f"the output {target} would join the frames in {source}; choose another folder")


def check_format(path: Path) -> None:
    """Try the format now, for a file that is written only after all the work."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write_clip(Path(folder, path.name), torch.zeros(1, 2, 2))
        except ValueError as error:
            raise ValueError(str(error).replace(str(Path(folder, path.name)), str(path))) from error


def is_format(path: Path) -> bool:
    try:
        check_format(path)
    except ValueError:
        return False
    return True
