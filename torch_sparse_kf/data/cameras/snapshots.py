"""Coded-exposure video as the arrays `meas` `(H, W, S)` and `mask` `(H, W, K)`, in an .npz or .mat file."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf.data.acquisition import Acquisition, Step, unit_of
from torch_sparse_kf.data.arrays.stored import arrays_in
from torch_sparse_kf.data.arrays.variables import checked_frames, in_single, variable
from torch_sparse_kf.data.parsing import check_frame_size
from torch_sparse_kf.operators.cameras.coded_exposure import CodedExposure


def read_snapshots(path: Path, *, time_axis: str | None = None, dark: float = 0.0) -> Acquisition:
    arrays = arrays_in(path)
    meas, mask = (variable(path, arrays, None, name, f"the key `{name}`") for name in ("meas", "mask"))
    both = f"{meas.label} {meas.shape} and {mask.label} {mask.shape}"
    images = {-1: slice(2), 0: slice(-2, None)}
    fitting = [axis for axis, image in images.items() if meas.shape[image] == mask.shape[image]]
    fitting = [axis for axis in fitting if time_axis in (None, "last" if axis else "first")]
    if len(mask.shape) != 3 or len(meas.shape) not in (2, 3) or not fitting:
        raise ValueError(f"{both} do not fit: expected snapshots (H, W, S) or (H, W), and masks (H, W, K)")
    # Both ends fit only when there are as many snapshots as masks. Then time is the shorter.
    axis = min(fitting, key=lambda axis: mask.shape[axis])
    check_frame_size(path, mask.shape)
    masks = np.moveaxis(mask.read(), axis, 0)
    if np.iscomplexobj(masks) or not masks.any():
        raise ValueError(f"{mask.label} must be real, and not all zero")
    notes: tuple[str, ...] = ()
    if set(np.unique(masks)) == {0, 255}:
        masks, notes = masks / 255, ("The masks hold 0 and 255, which are taken as shut and open.",)
    A = CodedExposure(in_single(masks))

    def steps(unit: float = 1.0) -> Iterator[Step]:
        whole = (frame for frame in [meas.read()]) if len(meas.shape) == 2 else meas.slices(axis)
        with contextlib.closing(whole) as snapshots:
            yield from ((in_single((y.numpy()[None] - dark) / unit), A) for y in checked_frames(meas.label, snapshots))

    length = 1 if len(meas.shape) == 2 else meas.shape[axis]
    unit = unit_of(next(steps())[0])
    return Acquisition(steps=lambda: steps(unit), length=length, shape=A.in_shape, unit=unit, notes=notes)
