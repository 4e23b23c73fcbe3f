"""Blurred photographs and lensless captures with their point spread function, as arrays or as picture files."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition, unit_of
from torch_sparse_kf.data.arrays.csv_tables import PIPE, piped_rows
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, StoredArray, array_in, arrays_in, variable
from torch_sparse_kf.data.cameras import as_single, from_pictures
from torch_sparse_kf.data.clips.arrays import find_time_axis
from torch_sparse_kf.data.clips.clip import open_source
from torch_sparse_kf.data.clips.frames import ClipOptions
from torch_sparse_kf.data.parsing import check_frame_size, existing, parsing
from torch_sparse_kf.operators.cameras.optics import Convolution

# Of the picture's sides: the standard deviation of light that is spread evenly over a third of each.
_LENSLESS_SPREAD = 1 / 3 / 12**0.5


def read_blurred_images(
    path: Path,
    *,
    psf: PathLike,
    boundary: str | None = None,
    y_key: str | None = None,
    time_axis: str | None = None,
    dark: float = 0.0,
    shape: tuple[int, ...] | None = None,
) -> Acquisition:
    if (path == PIPE) == (shape is None):
        raise ValueError("with --psf, rows from a pipe need --shape, and a file has its own; add or drop --shape")
    taps = _point_spread_function(existing(psf))
    if path != PIPE and path.suffix.lower() in ARRAY_SUFFIXES:
        y = variable(path, arrays_in(path), y_key, "y", "--y-key")
        axis, colour = _layout(y, taps.shape[-2:], time_axis)
    else:
        y = piped_rows(shape=shape) if path == PIPE else _picture_file(path, time_axis)
        axis, colour = 0, len(y.shape) == 4
    frame = y.shape if len(y.shape) == 2 + colour else y.shape[:-1] if axis else y.shape[1:]
    check_frame_size(y.label, shape := frame[:2])
    response = as_single(taps if colour or taps.ndim == 2 else taps.mean(0))
    # The estimate is in the units of y over those of the psf, and either may be too large for single precision.
    gain = unit_of(response.double().abs().sum())
    notes: tuple[str, ...] = ()
    if boundary is None and _is_lensless(taps, shape):
        boundary, notes = "cropped", ("The scene is taken to be dark beyond the picture; or pass --boundary open.",)
    A = Convolution(response / gain, shape, boundary=boundary or "open")
    raw = from_pictures(y, axis, A, dark, colour=colour)
    return dataclasses.replace(raw, gain=gain, notes=notes, crop=None if A.in_shape == shape else shape)


def _point_spread_function(path: Path) -> np.ndarray:
    """`(h, w)` or `(3, h, w)`. A picture's brightness is only that of its exposure, so each colour sums to one."""
    is_array = path.suffix.lower() in ARRAY_SUFFIXES
    stored = array_in(path, ["psf"]) if is_array else _picture_file(path, None)
    sizes = stored.shape if is_array or stored.shape[0] > 1 else stored.shape[1:]
    if len(sizes) < 2 or sizes[2:] not in ((), (3,)):
        raise ValueError(f"{stored.label} {sizes} must be one point spread function, (h, w) or (h, w, 3)")
    taps = stored.read().reshape(sizes)
    taps = np.moveaxis(taps, -1, 0) if len(sizes) == 3 else taps
    if np.iscomplexobj(taps) or not taps.any((-2, -1)).all():
        raise ValueError(f"{stored.label} must be real, and not all zero in any colour")
    check_finite(stored.label, as_single(taps))
    return taps if is_array else taps / np.abs(taps).sum((-2, -1), float, keepdims=True)


def _layout(y: StoredArray, psf: tuple[int, ...], time_axis: str | None) -> tuple[int, bool]:
    """The time axis, 0 or -1, and whether the pictures are in colour."""
    if len(y.shape) == 4:
        axis = -1 if time_axis == "last" or (time_axis is None and y.shape[-1] != 3) else 0
        if y.shape[-1 + axis] == 3:
            return axis, True
    if len(y.shape) not in (2, 3):
        raise ValueError(f"{y.label} must be pictures (H, W) or (H, W, 3), or a stack of either; got {y.shape}")
    if len(y.shape) == 2 or time_axis:
        return -1 if time_axis == "last" else 0, False
    if y.shape[-1] == 3:
        return 0, True
    if psf in (y.shape[1:], y.shape[:2]) or y.shape[-1] >= min(y.shape[:2]):
        return -1 if y.shape[:2] == psf != y.shape[1:] else 0, False
    return find_time_axis(y, usual=0), False


def _picture_file(path: Path, time_axis: str | None) -> StoredArray:
    """Any file of pictures as `(T, H, W)` or `(T, H, W, 3)`, in the counts that it holds, since a blur is linear."""
    source = open_source(path, ClipOptions(time_axis=time_axis))

    def pictures() -> Iterator[np.ndarray]:
        for pixels, _, inverted in source.frames():
            yield (1 - pixels if pixels.dtype.kind == "f" else ~pixels) if inverted else pixels

    with parsing(path, "pictures"):
        shapes = [each.shape for each in pictures()]
    if len(set(shapes)) != 1:
        raise ValueError(f"{path} must hold pictures of one size, got {sorted(set(shapes))}")
    return StoredArray(str(path), (len(shapes), *shapes[0]), 4, lambda: np.stack(list(pictures())), pictures)


def _is_lensless(taps: np.ndarray, shape: tuple[int, ...]) -> bool:
    """Whether a point lights much of the sensor. A margin as wide would hold more unknowns than the picture itself."""
    energy = np.square(taps / np.abs(taps).max(), dtype=float).reshape(-1, *taps.shape[-2:]).sum(0)
    places = np.indices(energy.shape).reshape(2, -1)
    spread = np.sqrt(np.cov(places, aweights=energy.ravel(), bias=True).diagonal())
    return bool((spread > _LENSLESS_SPREAD * np.array(shape)).all())
