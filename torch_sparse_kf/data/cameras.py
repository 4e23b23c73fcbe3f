"""Reading a camera's recording: readings of named patterns or coded snapshots, and its detector.

The detector adds to `A x` pairs of readings, a dark offset, photon noise, and zeros for gaps.
"""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_positive
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import divide, squared, working_dtype
from torch_sparse_kf.data.acquisition import Acquisition, Step, unit_of
from torch_sparse_kf.data.arrays.stored import (
    StoredArray,
    array_in,
    as_tensor,
    frame_source,
    usual_names,
)
from torch_sparse_kf.data.parsing import check_frame_size
from torch_sparse_kf.data.photons import PHOTON_NOISE_VAR, for_photon_counts
from torch_sparse_kf.data.simulators.instruments import SHARED_OPTIONS, check_options, find_instrument
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.cameras.optics import Blocks, CodedExposure
from torch_sparse_kf.operators.cameras.orthonormal_rows import WaveletPatterns
from torch_sparse_kf.operators.dense import Dense

Shape = tuple[int, ...]
_FLAT_SHARE = 0.05  # the share of the blocks that are taken to hold noise alone
_MIN_BLOCKS, _MIN_READINGS = 16, 16
_MIN_MEASURED_SHARE = 0.9
_NORMAL_MEDIAN = 0.6745  # of the modulus of a standard normal number
MEAS_NAMES = ("meas", "measurement", "measurements", "meas_real", "snapshot", "snapshots", "y")
MASK_NAMES = ("mask", "masks", "codes", "phi", "c")
_SIGNIFICANCE = 6.0  # standard errors by which an offset must differ from zero
_MIN_ROWS = 16
_ROUNDING = 1e-5
_MEDIAN_ERROR = 1.86  # the standard error of the median of n normal values is this times MAD / sqrt(n)
_MANY_ZEROS = 0.05


def from_instrument(
    y: StoredArray, name: str, options: Mapping[str, Any], time_axis: str | None, shape: Shape | None, readings: int
) -> Acquisition:
    """`y` `(T, M)` has the `readings` of each of the instrument's first `M` patterns."""
    check_options(name, {key: value for key, value in options.items() if key not in SHARED_OPTIONS})
    if name == "wavelet" and shape in (None, y.shape[:2], y.shape[-2:]) and len(y.shape) > 1:
        return _from_coefficients(y, options, time_axis)
    if shape is None:
        raise ValueError(f"--operator {name} needs the image's --shape")
    check_frame_size(y.label, shape)
    if len(y.shape) not in (1, 2):
        raise ValueError(f"{y.label} must have shape (T, M) or (M, T), got {y.shape}")
    length, frames = frame_source(y, 1, _time_axis(y, time_axis))
    count, size = math.prod(y.shape) // length, math.prod(shape)
    if not 0 < count // readings <= size:
        raise ValueError(f"{y.label} has {count} readings a frame, which does not fit images {shape}")
    A = find_instrument(name).operator(shape, {"rate": count // readings / size, "seed": 0, "redraw": False, **options})
    if A.out_size * readings != count:
        raise ValueError(f"{y.label} has {count} readings a frame, but {name} gives {A.out_size * readings}")
    notes = [f"Read {length} frames of {count} readings; --time-axis says otherwise."] * (not time_axis and length > 1)

    def steps() -> Iterator[Step]:
        return ((frame[None], A.at(t).flattened()) for t, frame in enumerate(frames()))

    return Acquisition(steps=steps, length=length, shape=A.in_shape, notes=tuple(notes))


def from_blocks(y: StoredArray, A: StoredArray, order: str | None, shape: Shape | None) -> Acquisition:
    """`y` `(T, rows, columns, m)` has the `m` readings that `A` takes of each square block."""
    side = math.isqrt(math.prod(A.shape[1:]))
    if A.shape[1:] not in ((side * side,), (side, side)) or len(y.shape) not in (3, 4) or y.shape[-1] != A.shape[0]:
        raise ValueError(
            f"{y.label} {y.shape} and {A.label} {A.shape} do not fit as blocks: expected y (T, rows, columns, m) or"
            " (rows, columns, m), with A (m, side * side) or (m, side, side)"
        )
    if order is None and len(A.shape) == 2:
        raise ValueError(f"how does {A.label} unroll a block? Pass --order column for MATLAB's x(:), or --order row")
    patterns = A.read().reshape(-1, side, side)
    patterns = patterns.swapaxes(1, 2) if order == "column" and len(A.shape) == 2 else patterns
    check_frame_size(y.label, shape := shape or (y.shape[-3] * side, y.shape[-2] * side))
    operator = Blocks(as_tensor(patterns).flatten(1), shape)
    if operator.out_shape != y.shape[-3:]:
        raise ValueError(f"--shape {shape} has {operator.out_shape[:2]} blocks, but {y.label} has {y.shape[-3:-1]}")
    length, frames = frame_source(y, 3, time_axis=0)
    raw = Acquisition(steps=lambda: ((frame[None], operator) for frame in frames()), length=length, shape=shape)
    return _with_noise(raw, _noise_of_blocks(raw.first()[0], operator), "The flattest blocks give")


def _from_coefficients(y: StoredArray, options: Mapping[str, Any], time_axis: str | None) -> Acquisition:
    """Arrays of wavelet coefficients in PyWavelets' layout, which are zero or NaN where they were not measured."""
    if len(y.shape) > 3 or "levels" not in options:
        raise ValueError(f"{y.label} {y.shape} needs --option levels=N as arrays (T, H, W), or --shape as readings")
    axis = _time_axis(y, time_axis)
    length, frames = frame_source(y, 2, axis)
    shape = y.shape[:2] if axis else y.shape[-2:]
    check_frame_size(y.label, shape)
    A = WaveletPatterns(shape, mask=torch.ones(shape), **options)

    def steps() -> Iterator[Step]:
        return ((torch.where(frame == 0, math.nan, frame).reshape(1, -1), A) for frame in frames())

    raw = Acquisition(steps=steps, length=length, shape=shape)
    return _with_noise(raw, _noise_of_details(raw.first()[0].reshape(shape), A.levels), "The finest details give")


def _with_noise(raw: Acquisition, noise_var: float | None, source: str) -> Acquisition:
    if not noise_var:
        return raw
    return dataclasses.replace(raw, noise_var=noise_var, notes=(f"{source} a noise variance of {noise_var:.3g}.",))


def _noise_of_blocks(y: Tensor, A: Blocks) -> float | None:
    """What is left of the flattest blocks' readings once their brightness is fitted."""
    blocks, flat = y.reshape(-1, y.shape[-1]), A.weight.sum(1)
    blocks = blocks[blocks.isfinite().all(1) & blocks.any(1)]
    if len(blocks) < _MIN_BLOCKS or len(flat) < _MIN_READINGS:
        return None
    residual = blocks - divide((blocks * flat.conj()).sum(1, keepdim=True), squared(flat).sum()) * flat
    return float(squared(residual).sum(1).quantile(_FLAT_SHARE)) / (len(flat) - 1)


def _noise_of_details(coefficients: Tensor, levels: int) -> float | None:
    """By the median of the finest diagonal band that was measured whole. A part of one may hold only its largest."""
    for level in range(1, levels + 1):
        height, width = (side >> level for side in coefficients.shape)
        band = coefficients[height : 2 * height, width : 2 * width]
        if band.isfinite().sum() >= max(_MIN_MEASURED_SHARE * band.numel(), _MIN_BLOCKS * _MIN_READINGS):
            return float(band.abs().nanmedian() / _NORMAL_MEDIAN) ** 2
    return None


def _time_axis(y: StoredArray, given: str | None) -> int:
    """0 or -1. Unless it is given, time is the shorter end."""
    is_last = given == "last" if given else y.shape[0] > y.shape[-1]
    return -1 if is_last else 0


def holds_snapshots(arrays: dict[str, StoredArray]) -> bool:
    """Under other names the shapes must fit too, since `y` and `Phi` may be readings and their patterns."""
    pictures, masks = (
        [arrays[name].shape for name in usual_names(arrays, usual)] for usual in (MEAS_NAMES, MASK_NAMES)
    )
    fit = any(
        len(mask) == 3 and (meas[:2] == mask[:2] or meas[-2:] == mask[-2:]) for meas in pictures for mask in masks
    )
    return fit or all(usual_names(arrays, [name]) for name in ("meas", "mask"))


def read_snapshots(
    path: Path,
    *,
    time_axis: str | None = None,
    dark: float = 0.0,
    mask: PathLike | None = None,
    subframes: int | None = None,
) -> Acquisition:
    meas, stored = array_in(path, MEAS_NAMES), array_in(path if mask is None else mask, MASK_NAMES)
    check_count("subframes", subframes, optional=True)
    axis = _snapshot_time_axis(meas, stored, time_axis)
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
    return dataclasses.replace(from_pictures(meas, axis, CodedExposure(as_single(masks)), dark), notes=tuple(notes))


def _snapshot_time_axis(meas: StoredArray, mask: StoredArray, given: str | None) -> int:
    """0 or -1, the end that leaves snapshots and masks with pictures of one size."""
    images = {-1: slice(2), 0: slice(-2, None)}
    fitting = [axis for axis, image in images.items() if meas.shape[image] == mask.shape[image]]
    fitting = [axis for axis in fitting if given in (None, "last" if axis else "first")]
    if len(mask.shape) != 3 or len(meas.shape) not in (2, 3) or not fitting:
        both = f"{meas.label} {meas.shape} and {mask.label} {mask.shape}"
        raise ValueError(f"{both} do not fit: expected snapshots (H, W, S) or (H, W), and masks (H, W, K)")
    # Both ends fit only when there are as many snapshots as masks. Then time is the shorter.
    return min(fitting, key=lambda axis: mask.shape[axis])


def from_pictures(y: StoredArray, time_axis: int, A: Operator, dark: float, *, colour: bool = False) -> Acquisition:
    """Pictures `(H, W)` or `(H, W, 3)`, or one, less the `dark` offset and in a unit that suits single precision."""
    length, frames = frame_source(y, 2 + colour, time_axis)

    def steps(unit: float = 1.0) -> Iterator[Step]:
        batches = (picture.movedim(-1, 0) if colour else picture[None] for picture in frames())
        return ((as_single((batch.numpy() - dark) / unit), A) for batch in batches)

    unit = unit_of(next(steps())[0])
    return Acquisition(steps=lambda: steps(unit), length=length, shape=A.in_shape, colour=colour, unit=unit)


def undo_detector(
    raw: Acquisition, label: str, *, pairs: str | None, dark: float | None, photons: bool | None, zeros: str | None
) -> Acquisition:
    """Undo the detector that the keywords of `load_measurements` describe, and warn of effects that they omit."""
    if dark is not None:
        check_positive("the size of dark", abs(dark), allow_zero=True)
    y, A = raw.first()
    if zeros is None and not photons:
        _warn_of_zeros(label, y, A)
    if pairs is None and dark is None and not (y.is_complex() or A.is_complex) and y.shape[1:] == (A.out_size,):
        pairs = _warn_of_offset(label, y[0].double(), A)
    signed = functools.lru_cache(1)(_pair_differences)

    def steps() -> Iterator[Step]:
        for y, A in raw:
            y, negative = torch.where(y == 0, math.nan, y) if zeros == "missing" else y, None
            if pairs:
                A = signed(A, pairs) if A.out_size == y.shape[-1] else A
                y, negative = _split_pairs(y, pairs)
            if photons:
                yield for_photon_counts(y, A, negative=negative, dark=dark or 0.0)
            else:
                yield y - ((dark or 0.0) if negative is None else negative), A

    noise_var = raw.noise_var and raw.noise_var * (2 if pairs else 1)  # a difference has the noise of both readings
    return dataclasses.replace(raw, steps=steps, noise_var=PHOTON_NOISE_VAR if photons else noise_var)


def _split_pairs(readings: Tensor, pairs: str) -> tuple[Tensor, Tensor]:
    if readings.shape[-1] % 2:
        raise ValueError(f"--pairs needs an even number of readings a frame, got {readings.shape[-1]}")
    positive, negative = (readings[..., ::2], readings[..., 1::2]) if pairs == "alternate" else readings.chunk(2, -1)
    return positive, negative


def _pair_differences(A: Operator, pairs: str) -> Operator:
    """The differences of an operator that has a row for each reading."""
    positive, negative = _split_pairs(_matrix_of(A).mT, pairs)
    return Dense((positive - negative).mT.contiguous(), A.in_shape)


def _matrix_of(A: Operator) -> Tensor:
    return A.matrix(torch.zeros((), dtype=working_dtype(*A.buffers())))[0]


def _warn_of_zeros(label: str, y: Tensor, A: Operator) -> None:
    """Dense rows and non-integer readings hardly ever give exactly zero, so many zeros probably mark gaps."""
    zero, known = y.flatten() == 0, y.nan_to_num().real
    if not A.properties.explicit or not _MANY_ZEROS < zero.float().mean() < 1 or torch.equal(known, known.round()):
        return
    if len(zero) == A.out_size and (_matrix_of(A)[zero] != 0).float().mean() > 1 / 4:
        warnings.warn(
            f"{zero.float().mean():.0%} of the first frame of {label} is exactly zero, and counts as measured;"
            " pass --zeros missing if zero marks what was not sampled, or --zeros measured",
            stacklevel=2,
        )


def _warn_of_offset(label: str, y: Tensor, A: Operator) -> str | None:
    """Warn of an offset that the first frame shows. Return how the readings pair up, if their differences cancel it."""
    if y.isfinite().sum() < _MIN_ROWS or not (A.properties.explicit or A.properties.instrument == "hadamard"):
        return None
    rows = _matrix_of(A) if A.properties.explicit else None
    for pairs in ("alternate", "halves") if rows is not None and len(y) % 2 == 0 else ():
        if offset := _offset_of_pairs(_split_pairs(y, pairs), _split_pairs(_matrix_of(A).mT, pairs)):
            warnings.warn(
                f"{label} holds pairs of opposite patterns with a dark offset of about {offset:.3g}, so their"
                f" differences are tracked; pass --pairs {pairs} to say so, or --dark 0 to take them as they are",
                stacklevel=2,
            )
            return pairs
    size = None if rows is None else rows.abs()
    if (size is None or size.min() > (1 - _ROUNDING) * size.max()) and (offset := _offset_of_signed(y, A)):
        warnings.warn(
            f"{label} lies around {offset:.3g}, but its patterns are as often negative as positive: is that a dark"
            f" offset? Pass --dark {offset:.4g} to take it off, or --dark 0",
            stacklevel=2,
        )
    return None


def _offset_of_pairs(readings: tuple[Tensor, Tensor], columns: tuple[Tensor, Tensor]) -> float | None:
    """A pair's sum is all the light and twice the offset, while the differences show the light alone."""
    level = float(columns[0][0, 0] + columns[1][0, 0])
    if (columns[0] + columns[1] - level).abs().max() > _ROUNDING * columns[0].abs().max():
        return None
    known = (readings[0] + readings[1]).isfinite()
    sums, differences = (readings[0] + readings[1])[known], (readings[0] - readings[1])[known]
    patterns = (columns[0] - columns[1])[:, known]
    flat, uniform = patterns.sum(0).double(), patterns.amax(0) == patterns.amin(0)
    if len(sums) < _MIN_ROWS // 2:
        return None
    mean, error = 0.0, 0.0
    if level:
        flat = flat * uniform if (exact := (flat * uniform).any()) else flat
        if not flat.any():
            return None
        mean = float(flat @ differences / flat.square().sum())
        error = float((sums if exact else differences - mean * flat).std() / flat.norm())
    offset = (float(sums.mean()) - level * len(patterns) * mean) / 2
    error = math.hypot(level * len(patterns) * error, float(sums.std()) / math.sqrt(len(sums))) / 2
    return offset if abs(offset) > _SIGNIFICANCE * error + _ROUNDING * readings[0].nan_to_num().abs().max() else None


def _offset_of_signed(y: Tensor, A: Operator) -> float | None:
    """Once the mean brightness is fitted, the readings of signed patterns lie around zero."""
    flat = A(y.new_ones(1, *A.in_shape))[0][y.isfinite()]
    y = y[y.isfinite()]
    if flat.mean().abs() > flat.square().mean().sqrt() / 2:
        return None
    rest = y - flat * (flat @ (y - y.median())) / (flat.square().sum() or 1)
    offset = rest.median()
    error = _MEDIAN_ERROR * (rest - offset).abs().median() / math.sqrt(len(y))
    return float(offset) if offset.abs() > _SIGNIFICANCE * error + _ROUNDING * y.abs().max() else None


def as_single(values: np.ndarray) -> Tensor:
    """Single precision is finer than any detector, and halves a filter's time."""
    return torch.from_numpy(np.array(values, np.complex64 if np.iscomplexobj(values) else np.float32, order="C"))
