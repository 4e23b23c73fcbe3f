"""Coded-exposure video as the arrays `meas` `(H, W, S)` and `mask` `(H, W, K)`, in one file of arrays or in two."""

import dataclasses
from pathlib import Path

import numpy as np

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.stored import StoredArray
from torch_sparse_kf.data.arrays.variables import array_in, in_single, named
from torch_sparse_kf.data.cameras.detector import from_pictures
from torch_sparse_kf.data.parsing import check_frame_size
from torch_sparse_kf.operators.cameras.coded_exposure import CodedExposure

MEAS_NAMES = ("meas", "measurement", "measurements", "meas_real", "snapshot", "snapshots", "y")
MASK_NAMES = ("mask", "masks", "codes", "phi", "c")


def holds_snapshots(arrays: dict[str, StoredArray]) -> bool:
    """Under other names the shapes must fit too, since `y` and `Phi` may be readings and their patterns."""
    pictures, masks = ([arrays[name].shape for name in named(arrays, usual)] for usual in (MEAS_NAMES, MASK_NAMES))
    fit = any(
        len(mask) == 3 and (meas[:2] == mask[:2] or meas[-2:] == mask[-2:]) for meas in pictures for mask in masks
    )
    return fit or all(named(arrays, [name]) for name in ("meas", "mask"))


def read_snapshots(
    path: Path,
    *,
    time_axis: str | None = None,
    dark: float = 0.0,
    mask: PathLike | None = None,
    subframes: int | None = None,
) -> Acquisition:
    meas, stored = array_in(path, MEAS_NAMES), array_in(path if mask is None else mask, MASK_NAMES)
    if subframes is not None:
        check_count("subframes", subframes)
    axis = _time_axis(meas, stored, time_axis)
    check_frame_size(path, stored.shape)
    if (subframes or 0) > stored.shape[axis]:
        raise ValueError(f"--subframes {subframes} is more than the {stored.shape[axis]} masks of {stored.label}")
    masks = np.moveaxis(stored.read(), axis, 0)[:subframes]
    if np.iscomplexobj(masks) or not masks.any():
        raise ValueError(f"{stored.label} must be real, and not all zero")
    notes = []
    if mask is not None and subframes is None:
        notes.append(
            f"Each snapshot is taken to hold all {len(masks)} masks; if it holds only the first K, pass --subframes K."
        )
    if set(np.unique(masks)) == {0, 255}:
        masks = masks / 255
        notes.append("The masks hold 0 and 255, which are taken as shut and open.")
    return dataclasses.replace(from_pictures(meas, axis, CodedExposure(in_single(masks)), dark), notes=tuple(notes))


def _time_axis(meas: StoredArray, mask: StoredArray, given: str | None) -> int:
    """0 or -1, the end that leaves snapshots and masks with pictures of one size."""
    images = {-1: slice(2), 0: slice(-2, None)}
    fitting = [axis for axis, image in images.items() if meas.shape[image] == mask.shape[image]]
    fitting = [axis for axis in fitting if given in (None, "last" if axis else "first")]
    if len(mask.shape) != 3 or len(meas.shape) not in (2, 3) or not fitting:
        both = f"{meas.label} {meas.shape} and {mask.label} {mask.shape}"
        raise ValueError(f"{both} do not fit: expected snapshots (H, W, S) or (H, W), and masks (H, W, K)")
    # Both ends fit only when there are as many snapshots as masks. Then time is the shorter.
    return min(fitting, key=lambda axis: mask.shape[axis])
