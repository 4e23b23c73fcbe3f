"""Coded-exposure video as the arrays `meas` `(H, W, S)` and `mask` `(H, W, K)`, in one file of arrays or in two."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition, Step, unit_of
from torch_sparse_kf.data.arrays.stored import StoredArray, arrays_in, pick
from torch_sparse_kf.data.arrays.variables import checked_frames, in_single, named
from torch_sparse_kf.data.parsing import check_frame_size, existing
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
    meas, stored = _one_of(path, MEAS_NAMES), _one_of(path if mask is None else existing(mask), MASK_NAMES)
    if subframes is not None:
        check_count("subframes", subframes)
    return _snapshots(path, meas, stored, time_axis, dark, subframes, is_apart=mask is not None)


def _one_of(path: Path, usual: tuple[str, ...]) -> StoredArray:
    arrays = arrays_in(path)
    return pick(
        path, arrays, list(arrays) if len(arrays) == 1 else named(arrays, usual), usual[0], f"the key `{usual[0]}`"
    )


def _snapshots(
    path: Path,
    meas: StoredArray,
    mask: StoredArray,
    time_axis: str | None,
    dark: float,
    subframes: int | None,
    *,
    is_apart: bool,
) -> Acquisition:
    both = f"{meas.label} {meas.shape} and {mask.label} {mask.shape}"
    images = {-1: slice(2), 0: slice(-2, None)}
    fitting = [axis for axis, image in images.items() if meas.shape[image] == mask.shape[image]]
    fitting = [axis for axis in fitting if time_axis in (None, "last" if axis else "first")]
    if len(mask.shape) != 3 or len(meas.shape) not in (2, 3) or not fitting:
        raise ValueError(f"{both} do not fit: expected snapshots (H, W, S) or (H, W), and masks (H, W, K)")
    # Both ends fit only when there are as many snapshots as masks. Then time is the shorter.
    axis = min(fitting, key=lambda axis: mask.shape[axis])
    check_frame_size(path, mask.shape)
    if (subframes or 0) > mask.shape[axis]:
        raise ValueError(f"--subframes {subframes} is more than the {mask.shape[axis]} masks of {mask.label}")
    masks = np.moveaxis(mask.read(), axis, 0)[:subframes]
    if np.iscomplexobj(masks) or not masks.any():
        raise ValueError(f"{mask.label} must be real, and not all zero")
    notes: tuple[str, ...] = ()
    if is_apart and subframes is None:
        notes = (
            f"Each snapshot is taken to hold all {len(masks)} masks; if it holds only the first K, pass --subframes K.",
        )
    if set(np.unique(masks)) == {0, 255}:
        masks, notes = (
            masks / 255,
            (
                *notes,
                "The masks hold 0 and 255, which are taken as shut and open.",
            ),
        )
    A = CodedExposure(in_single(masks))

    def steps(unit: float = 1.0) -> Iterator[Step]:
        whole = (frame for frame in [meas.read()]) if len(meas.shape) == 2 else meas.slices(axis)
        with contextlib.closing(whole) as snapshots:
            yield from ((in_single((y.numpy()[None] - dark) / unit), A) for y in checked_frames(meas.label, snapshots))

    length = 1 if len(meas.shape) == 2 else meas.shape[axis]
    unit = unit_of(next(steps())[0])
    return Acquisition(steps=lambda: steps(unit), length=length, shape=A.in_shape, unit=unit, notes=notes)
