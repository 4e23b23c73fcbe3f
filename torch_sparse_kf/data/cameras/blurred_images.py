"""Pictures `(H, W)` or `(T, H, W)` that a known point spread function has blurred, as a lensless camera's are."""

import dataclasses
from pathlib import Path

import numpy as np

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition, unit_of
from torch_sparse_kf.data.arrays.piped_rows import PIPE, piped_rows
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, arrays_in
from torch_sparse_kf.data.arrays.variables import in_single, variable
from torch_sparse_kf.data.cameras.detector import from_pictures
from torch_sparse_kf.data.parsing import check_frame_size, existing
from torch_sparse_kf.operators.cameras.convolution import Convolution


def read_blurred_images(
    path: Path,
    *,
    psf: PathLike,
    boundary: str = "cropped",
    y_key: str | None = None,
    time_axis: str | None = None,
    dark: float = 0.0,
    shape: tuple[int, ...] | None = None,
) -> Acquisition:
    for file in (path, psf_path := existing(psf)):
        if file != PIPE and file.suffix.lower() not in ARRAY_SUFFIXES:
            raise ValueError(f"--psf works on arrays, so {file} must end in one of {' '.join(sorted(ARRAY_SUFFIXES))}")
    if (path == PIPE) == (shape is None):
        raise ValueError("with --psf, rows from a pipe need --shape, and a file has its own; add or drop --shape")
    y = piped_rows(shape=shape) if path == PIPE else variable(path, arrays_in(path), y_key, "y", "--y-key")
    stored = variable(psf_path, arrays_in(psf_path), None, "psf", "the key `psf`")
    if len(y.shape) not in (2, 3) or len(stored.shape) != 2:
        raise ValueError(
            f"{y.label} {y.shape} and {stored.label} {stored.shape} do not fit: expected pictures (H, W) or (T, H, W),"
            " and one point spread function (h, w)"
        )
    if np.iscomplexobj(taps := stored.read()) or not taps.any():
        raise ValueError(f"{stored.label} must be real, and not all zero")
    check_finite(stored.label, response := in_single(taps))
    is_last = time_axis == "last" if time_axis else y.shape[:2] == taps.shape != y.shape[1:]
    check_frame_size(y.label, shape := y.shape[:2] if is_last else y.shape[-2:])
    # The estimate is in the units of y over those of the psf, and either may be too large for single precision.
    gain = unit_of(response.double().abs().sum())
    A = Convolution(response / gain, shape, boundary=boundary)
    return dataclasses.replace(from_pictures(y, -1 if is_last else 0, A, dark), gain=gain)
