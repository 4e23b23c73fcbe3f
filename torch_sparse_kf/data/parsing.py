"""What all readers share: their options, size limits, and one wording for broken files."""

import contextlib
import importlib
import math
import re
import types
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sparse_kf._checks import check_memory
from torch_sparse_kf._files import PathLike

Shape = tuple[int, ...]
MAX_PIXELS = 8192 * 8192
_VENDORS = {"Bruker": r"fid|ser|acqp|method|rawdata\.job\d+", "GE": r".*\.7|p\d+\.7\.\w+|scanarchive.*\.h5"}
_VENDORS |= {"Philips": r".*\.(lab|sin)", "Siemens": r"meas.*\.dat"}
_PHILIPS_PAIRS = {".raw": (".lab", ".sin"), ".data": (".list",), ".list": (".data",)}


class Options(types.SimpleNamespace):
    """The keywords of `load_measurements` or of `Clip`, which describe them. One that was not given is `None`."""

    def __getattr__(self, name: str) -> Any:
        return None


class _AssumedRate(float):
    """A rate at which to play frames whose own is not known. No file records it as their time."""


DEFAULT_FPS: float = _AssumedRate(25)


def frame_time(fps: float) -> float | None:
    """In seconds, unless the rate was only assumed."""
    return None if isinstance(fps, _AssumedRate) else 1 / fps


def package(name: str) -> Any:
    """One that only some formats need, and that is imported when one of them is used."""
    try:
        return importlib.import_module(name)
    except ImportError:
        what = "'torch-sparse-kf[mri]'" if name in ("ismrmrd", "nibabel", "pydicom") else name
        raise ValueError(f"this format needs the package {name}: pip install {what}") from None


def existing(path: PathLike) -> Path:
    if not (found := Path(path)).exists():
        raise FileNotFoundError(f"{found}: no such file or folder")
    if found.is_file() and found.stat().st_size == 0:
        raise ValueError(f"{found} is empty")
    return found


@contextlib.contextmanager
def parsing(path: object, kind: str, *, raises: type[Exception] = ValueError) -> Iterator[None]:
    """Turn whatever a parser raises on a broken file into one error that names the file."""
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:
        raise raises(f"cannot read {path} as {kind}: {getattr(error, 'strerror', None) or error}") from error


@contextlib.contextmanager
def hdf5_file(path: Path, kind: str) -> Iterator[Any]:
    with parsing(path, kind), package("h5py").File(path, "r") as file:
        yield file


def check_frame_size(path: object, shape: Sequence[int]) -> None:
    if not 0 < math.prod(shape) <= MAX_PIXELS:
        raise ValueError(f"{path} has frames of shape {tuple(shape)}; a frame may hold 1 to {MAX_PIXELS:,} pixels")


def check_fits(what: str, shape: Sequence[int], itemsize: int, advice: str) -> None:
    """Refuse an array that, with its one converted copy, would fill over half of the memory."""
    check_memory(f"{what} {tuple(shape)}", 2 * itemsize * math.prod(shape), torch.empty(0, dtype=torch.uint8), advice)


def refuse_vendors_file(path: Path) -> None:
    """Raise if it, or what a folder holds, is raw data in a vendor's format."""
    for file in filter(Path.is_file, sorted(path.iterdir()) if path.is_dir() else [path]):
        name, suffix = file.name.lower(), file.suffix.lower()
        vendor = next((vendor for vendor, pattern in _VENDORS.items() if re.fullmatch(pattern, name)), None)
        if any(file.with_suffix(other).exists() for other in _PHILIPS_PAIRS.get(suffix, ())):
            vendor = "Philips"
        elif suffix == ".dat" and 0 in np.fromfile(file, np.uint8, 64):  # which no text holds
            vendor = "Siemens"
        if vendor:
            advice = f"convert it with {vendor.lower()}_to_ismrmrd, from the ISMRMRD project, and track that file"
            raise ValueError(f"{file} looks like raw data of a {vendor} scanner; {advice}")
