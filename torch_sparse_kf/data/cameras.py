"""Reading a camera's recording: readings of named patterns, coded snapshots or blurred pictures, and its detector.

The detector adds to `A x` pairs of readings, a dark offset, photon noise, and zeros for gaps.
"""

import dataclasses
import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite, check_positive
from torch_sparse_kf._tensors import divide, squared, working_dtype
from torch_sparse_kf.data.acquisition import Acquisition, Step, unit_of
from torch_sparse_kf.data.arrays import stored
from torch_sparse_kf.data.arrays.csv_tables import PIPE, piped_rows
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, Arrays, Frames, StoredArray, array_in, as_single, named
from torch_sparse_kf.data.clips.arrays import find_time_axis
from torch_sparse_kf.data.clips.clip import open_source
from torch_sparse_kf.data.clips.frames import inverse
from torch_sparse_kf.data.parsing import Options, Shape, check_frame_size, existing, parsing
from torch_sparse_kf.data.photons import PHOTON_NOISE_VAR, for_photon_counts
from torch_sparse_kf.data.simulators.instruments import SHARED_OPTIONS, check_options, find_instrument
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.cameras.optics import Blocks, CodedExposure, Convolution
from torch_sparse_kf.operators.cameras.orthonormal_rows import WaveletPatterns
from torch_sparse_kf.operators.dense import Dense

_FLAT_SHARE = 0.05  # the share of the blocks that are taken to hold noise alone
_FEWEST = 16  # blocks or readings that can show a noise level or an offset
_MIN_MEASURED_SHARE = 0.9
_NORMAL_MEDIAN = 0.6745  # of the modulus of a standard normal number
_MEAS_NAMES = ("meas", "measurement", "measurements", "meas_real", "snapshot", "snapshots", "y")
_MASK_NAMES = ("mask", "masks", "codes", "phi", "c")
_SIGNIFICANCE = 6.0  # standard errors by which an offset must differ from zero
_ROUNDING = 1e-5
_MEDIAN_ERROR = 1.86  # the standard error of the median of n normal values is this times MAD / sqrt(n)
_MANY_ZEROS = 0.05
_LENSLESS_SPREAD = 1 / 3 / 12**0.5  # of the picture's sides: the deviation of light that covers a third of each


def recording(y: StoredArray, ndim: int, axis: int, step: Callable[[int, Tensor], Step], **others: Any) -> Acquisition:
    """`step` turns each frame of `y`, which has `ndim` axes beside the time `axis`, into readings and an operator."""
    length, frames = stored.frame_source(y, ndim, axis)
    return Acquisition(steps=lambda: map(step, itertools.count(), frames()), length=length, **others)


def from_instrument(y: StoredArray, given: Options) -> Acquisition:
    """`y` `(T, M)` has one or two readings of each of the instrument's first patterns. Time is its shorter end."""
    name, shape, options, readings = given.operator, given.shape, given.options or {}, 2 if given.pairs else 1
    if given.matrix or given.a_key or given.order:
        raise ValueError(f"--operator {name} takes the place of A; drop --matrix, --a-key and --order")
    check_options(name, {key: value for key, value in options.items() if key not in SHARED_OPTIONS})
    axis = -1 if (given.time_axis == "last" if given.time_axis else y.shape[:1] > y.shape[-1:]) else 0
    if name == "wavelet" and shape in (None, y.shape[:2], y.shape[-2:]) and len(y.shape) > 1:
        return _from_coefficients(y, axis, given)
    if shape is None:
        raise ValueError(f"--operator {name} needs the image's --shape")
    check_frame_size(y.label, shape)
    if len(y.shape) not in (1, 2):
        raise ValueError(f"{y} must have shape (T, M) or (M, T)")
    if not 0 < (count := y.shape[-1 - axis]) // readings <= (size := math.prod(shape)):
        raise ValueError(f"{y.label} has {count} readings a frame, which does not fit images {shape}")
    A = find_instrument(name).operator(shape, {"rate": count // readings / size, "seed": 0, "redraw": False, **options})
    if A.out_size * readings != count:
        raise ValueError(f"{y.label} has {count} readings a frame, but {name} gives {A.out_size * readings}")
    note = f"Read {(length := math.prod(y.shape) // count)} frames of {count} readings; --time-axis says otherwise."
    notes = () if given.time_axis or length == 1 else (note,)
    return recording(y, 1, axis, lambda t, frame: (frame[None], A.at(t).flattened()), shape=A.in_shape, notes=notes)


def _from_coefficients(y: StoredArray, time_axis: int, given: Options) -> Acquisition:
    """Arrays of wavelet coefficients in PyWavelets' layout, which are zero or NaN where they were not measured."""
    if given.shape is None and (given.pairs or given.dark or given.photons):
        raise ValueError("--pairs, --dark and --photons are for readings, which need --shape; not for coefficients")
    if len(y.shape) > 3 or "levels" not in (given.options or {}):
        raise ValueError(f"{y} needs --option levels=N as arrays (T, H, W), or --shape as readings")
    check_frame_size(y.label, shape := y.shape[:2] if time_axis else y.shape[-2:])
    A = WaveletPatterns(shape, mask=torch.ones(shape), **given.options)
    raw = recording(y, 2, time_axis, lambda _, x: (torch.where(x == 0, math.nan, x).reshape(1, -1), A), shape=shape)
    first = raw.first()[0].reshape(shape)
    # The noise shows in the finest diagonal band that was measured whole. A part of one may hold only its largest.
    for height, width in ((shape[0] >> level, shape[1] >> level) for level in range(1, A.levels + 1)):
        band = first[height : 2 * height, width : 2 * width]
        if band.isfinite().sum() >= max(_MIN_MEASURED_SHARE * band.numel(), _FEWEST**2):
            return _with_noise(raw, float(band.abs().nanmedian() / _NORMAL_MEDIAN) ** 2, "The finest details")
    return raw


def from_blocks(y: StoredArray, A: StoredArray, given: Options) -> Acquisition:
    """`y` `(T, rows, columns, m)` has the `m` readings that `A` takes of each square block."""
    if given.pairs or given.time_axis == "last":
        raise ValueError("--operator blocks takes time first, and one reading a pattern")
    side = math.isqrt(math.prod(A.shape[1:]))
    if A.shape[1:] not in ((side * side,), (side, side)) or len(y.shape) not in (3, 4) or y.shape[-1] != A.shape[0]:
        expected = "y (T, rows, columns, m) or (rows, columns, m), with A (m, side * side) or (m, side, side)"
        raise ValueError(f"{y} and {A} do not fit as blocks: expected {expected}")
    patterns = A.read().reshape(-1, side, side)
    patterns = patterns.mT if len(A.shape) == 2 and is_by_column(A, given) else patterns
    check_frame_size(y.label, shape := given.shape or (y.shape[-3] * side, y.shape[-2] * side))
    if (operator := Blocks(stored.as_tensor(patterns).flatten(1), shape)).out_shape != y.shape[-3:]:
        raise ValueError(f"--shape {shape} has {operator.out_shape[:2]} blocks, but {y.label} has {y.shape[-3:-1]}")
    raw = recording(y, 3, 0, lambda _, frame: (frame[None], operator), shape=shape)
    # The noise is what is left of the flattest blocks' readings once their brightness is fitted.
    blocks, flat = raw.first()[0].flatten(0, 2), operator.weight.sum(1)
    blocks = blocks[blocks.isfinite().all(1) & blocks.any(1)]
    if min(blocks.shape) < _FEWEST:
        return raw
    misfit = squared(blocks - divide((blocks * flat.conj()).sum(1, keepdim=True), squared(flat).sum()) * flat).sum(1)
    return _with_noise(raw, float(misfit.quantile(_FLAT_SHARE)) / (len(flat) - 1), "The flattest blocks")


def is_by_column(A: StoredArray, given: Options) -> bool:
    if given.order is None:
        raise ValueError(f"how does {A.label} unroll an image? Pass --order column for MATLAB's x(:), or --order row")
    return given.order == "column"


def _with_noise(raw: Acquisition, noise_var: float, source: str) -> Acquisition:
    note = f"{source} give a noise variance of {noise_var:.3g}."
    return dataclasses.replace(raw, noise_var=noise_var, notes=(note,)) if noise_var else raw


def holds_snapshots(arrays: Arrays) -> bool:
    """Under other names the shapes must fit too, since `y` and `Phi` may be readings and their patterns."""
    pairs = ((meas, mask) for meas in named(arrays, *_MEAS_NAMES) for mask in named(arrays, *_MASK_NAMES))
    fit = any(_snapshot_time_axes(arrays[meas], arrays[mask]) for meas, mask in pairs)
    return fit or bool(named(arrays, "meas") and named(arrays, "mask"))


def _snapshot_time_axes(meas: StoredArray, mask: StoredArray) -> list[int]:
    """The ends, -1 or 0, that leave snapshots and masks with pictures of one size."""
    images = {-1: slice(2), 0: slice(-2, None)} if len(mask.shape) == 3 else {}
    return [axis for axis, image in images.items() if meas.shape[image] == mask.shape[image]]


def read_snapshots(path: Path, given: Options) -> Acquisition:
    meas, mask = array_in(path, _MEAS_NAMES), array_in(given.mask or path, _MASK_NAMES)
    check_count("subframes", given.subframes, optional=True)
    axes = [axis for axis in _snapshot_time_axes(meas, mask) if given.time_axis in (None, "last" if axis else "first")]
    if len(meas.shape) not in (2, 3) or not axes:
        raise ValueError(f"{meas} and {mask} do not fit: expected snapshots (H, W, S) or (H, W), and masks (H, W, K)")
    axis = min(axes, key=lambda axis: mask.shape[axis])  # where both ends fit, time is the shorter
    check_frame_size(path, mask.shape)
    if (given.subframes or 0) > (count := mask.shape[axis]):
        raise ValueError(f"--subframes {given.subframes} is more than the {count} masks of {mask.label}")
    masks, notes = np.moveaxis(mask.read(), axis, 0)[: given.subframes], []
    if np.iscomplexobj(masks) or not masks.any():
        raise ValueError(f"{mask.label} must be real, and not all zero")
    if given.mask and given.subframes is None:
        notes.append(f"Each snapshot is taken to hold all {count} masks; --subframes K takes only the first K.")
    if set(np.unique(masks)) == {0, 255}:
        masks = masks / 255
        notes.append("The masks hold 0 and 255, which are taken as shut and open.")
    return dataclasses.replace(_from_pictures(meas, axis, CodedExposure(as_single(masks)), given), notes=tuple(notes))


def read_blurred_images(path: Path, given: Options) -> Acquisition:
    if (path == PIPE) == (given.shape is None):
        raise ValueError("with --psf, rows from a pipe need --shape, and a file has its own; add or drop --shape")
    taps = _point_spread_function(existing(given.psf))
    if path.suffix.lower() in ARRAY_SUFFIXES:
        y = stored.variable(path, stored.arrays_in(path), ["y"], given.y_key, "--y-key")
        axis, colour = _picture_layout(y, taps.shape[-2:], given.time_axis)
    else:
        y = piped_rows(shape=given.shape) if path == PIPE else _picture_file(path, given.time_axis)
        axis, colour = 0, len(y.shape) == 4
    check_frame_size(y.label, shape := (y.shape if len(y.shape) == 2 + colour else y.frame_shape(axis))[:2])
    response = as_single(taps if colour or taps.ndim == 2 else taps.mean(0))
    # The estimate is in the units of y over those of the psf, and either may be too large for single precision.
    gain, is_cropped = unit_of(response.double().abs().sum()), given.boundary is None and _is_lensless(taps, shape)
    A = Convolution(response / gain, shape, boundary="cropped" if is_cropped else given.boundary or "open")
    notes = ("The scene is taken to be dark beyond the picture; or pass --boundary open.",) * is_cropped
    raw = _from_pictures(y, axis, A, given, colour=colour)
    return dataclasses.replace(raw, gain=gain, notes=notes, crop=None if A.in_shape == shape else shape)


def _point_spread_function(path: Path) -> np.ndarray:
    """`(h, w)` or `(3, h, w)`. A picture's brightness is only that of its exposure, so each colour sums to one."""
    is_array = path.suffix.lower() in ARRAY_SUFFIXES
    psf = array_in(path, ["psf"]) if is_array else _picture_file(path, None)
    sizes = psf.shape if is_array or psf.shape[0] > 1 else psf.shape[1:]
    if len(sizes) < 2 or sizes[2:] not in ((), (3,)):
        raise ValueError(f"{psf.label} {sizes} must be one point spread function, (h, w) or (h, w, 3)")
    taps = psf.read().reshape(sizes)
    taps = np.moveaxis(taps, -1, 0) if len(sizes) == 3 else taps
    if np.iscomplexobj(taps) or not taps.any((-2, -1)).all():
        raise ValueError(f"{psf.label} must be real, and not all zero in any colour")
    check_finite(psf.label, as_single(taps))
    return taps if is_array else taps / np.abs(taps).sum((-2, -1), float, keepdims=True)


def _picture_layout(y: StoredArray, psf: Shape, time_axis: str | None) -> tuple[int, bool]:
    """The time axis, 0 or -1, and whether the pictures are in colour."""
    if len(y.shape) == 4:
        axis = -1 if time_axis == "last" or (time_axis is None and y.shape[-1] != 3) else 0
        if y.shape[-1 + axis] == 3:
            return axis, True
    if len(y.shape) not in (2, 3):
        raise ValueError(f"{y} must be pictures (H, W) or (H, W, 3), or a stack of either")
    if len(y.shape) == 2 or time_axis:
        return -1 if time_axis == "last" else 0, False
    if y.shape[-1] == 3:
        return 0, True
    if psf in (y.shape[1:], y.shape[:2]) or y.shape[-1] >= min(y.shape[:2]):
        return -1 if y.shape[:2] == psf != y.shape[1:] else 0, False
    return find_time_axis(y, usual=0), False


def _picture_file(path: Path, time_axis: str | None) -> StoredArray:
    """Any file of pictures as `(T, H, W)` or `(T, H, W, 3)`, in the counts that it holds, since a blur is linear."""
    source = open_source(path, Options(time_axis=time_axis))

    def pictures() -> Frames:
        return (inverse(pixels) if inverted else pixels for pixels, _, inverted in source.frames())

    with parsing(path, "pictures"):
        shapes = [each.shape for each in pictures()]
    if len(set(shapes)) != 1:
        raise ValueError(f"{path} must hold pictures of one size, got {sorted(set(shapes))}")
    return StoredArray(str(path), (len(shapes), *shapes[0]), 4, lambda: np.stack(list(pictures())), pictures)


def _is_lensless(taps: np.ndarray, shape: Shape) -> bool:
    """Whether a point lights much of the sensor. A margin as wide would hold more unknowns than the picture itself."""
    energy = np.square(taps / np.abs(taps).max(), dtype=float).reshape(-1, *taps.shape[-2:]).sum(0)
    places = np.indices(energy.shape).reshape(2, -1)
    spread = np.sqrt(np.cov(places, aweights=energy.ravel(), bias=True).diagonal())
    return bool((spread > _LENSLESS_SPREAD * np.array(shape)).all())


def _from_pictures(y: StoredArray, time_axis: int, A: Operator, given: Options, *, colour: bool = False) -> Acquisition:
    """Pictures `(H, W)` or `(H, W, 3)`, or one, less the dark offset and in a unit that suits single precision."""
    length, frames = stored.frame_source(y, 2 + colour, time_axis)

    def steps(unit: float = 1.0) -> Iterator[Step]:
        batches = (picture.movedim(-1, 0) if colour else picture[None] for picture in frames())
        return ((as_single((batch.numpy() - (given.dark or 0.0)) / unit), A) for batch in batches)

    unit = unit_of(next(steps())[0])
    return Acquisition(steps=lambda: steps(unit), length=length, shape=A.in_shape, colour=colour, unit=unit)


def undo_detector(raw: Acquisition, label: str, given: Options) -> Acquisition:
    """Undo the detector that the options describe, and warn of effects that they omit."""
    check_positive("the size of dark", abs(dark := given.dark or 0.0), allow_zero=True)
    (y, A), pairs = raw.first(), given.pairs
    if given.zeros is None and not given.photons:
        _warn_of_zeros(label, y, A)
    if pairs is None and given.dark is None and not (y.is_complex() or A.is_complex) and y.shape[1:] == (A.out_size,):
        pairs = _warn_of_offset(label, y[0].double(), A)

    @functools.lru_cache(1)
    def differences(A: Operator) -> Operator:
        return Dense(torch.sub(*_split_pairs(_matrix_of(A).mT, pairs)).mT.contiguous(), A.in_shape)

    def steps() -> Iterator[Step]:
        for y, A in raw:
            y, negative = torch.where(y == 0, math.nan, y) if given.zeros == "missing" else y, None
            if pairs:
                A = differences(A) if A.out_size == y.shape[-1] else A
                y, negative = _split_pairs(y, pairs)
            if given.photons:
                yield for_photon_counts(y, A, negative=negative, dark=dark)
            else:
                yield y - (dark if negative is None else negative), A

    noise_var = raw.noise_var and raw.noise_var * (2 if pairs else 1)  # a difference has the noise of both readings
    return dataclasses.replace(raw, steps=steps, noise_var=PHOTON_NOISE_VAR if given.photons else noise_var)


def _split_pairs(readings: Tensor, pairs: str) -> tuple[Tensor, ...]:
    """The positive ones and the negative ones."""
    if readings.shape[-1] % 2:
        raise ValueError(f"--pairs needs an even number of readings a frame, got {readings.shape[-1]}")
    return (readings[..., ::2], readings[..., 1::2]) if pairs == "alternate" else readings.chunk(2, -1)


def _matrix_of(A: Operator) -> Tensor:
    return A.matrix(torch.zeros((), dtype=working_dtype(*A.buffers())))[0]


def _warn_of_zeros(label: str, y: Tensor, A: Operator) -> None:
    """Dense rows and non-integer readings hardly ever give exactly zero, so many zeros probably mark gaps."""
    zero, known = y.flatten() == 0, y.nan_to_num().real
    if not A.properties.explicit or not _MANY_ZEROS < zero.float().mean() < 1 or torch.equal(known, known.round()):
        return
    if len(zero) == A.out_size and (_matrix_of(A)[zero] != 0).float().mean() > 1 / 4:
        found = f"{zero.float().mean():.0%} of the first frame of {label} is exactly zero, and counts as measured"
        warnings.warn(f"{found}; pass --zeros missing if it was not sampled, or --zeros measured", stacklevel=2)


def _warn_of_offset(label: str, y: Tensor, A: Operator) -> str | None:
    """Warn of an offset that the first frame shows. Return how the readings pair up, if their differences cancel it."""
    if y.isfinite().sum() < _FEWEST or not (A.properties.explicit or A.properties.instrument == "hadamard"):
        return None
    rows = _matrix_of(A) if A.properties.explicit else None
    for pairs in ("alternate", "halves") if len(y) % 2 == 0 else ():
        if rows is not None and (offset := _offset_of_pairs(_split_pairs(y, pairs), _split_pairs(rows.mT, pairs))):
            found = f"{label} holds pairs of opposite patterns with a dark offset of about {offset:.3g}"
            advice = f"pass --pairs {pairs} to say so, or --dark 0 to take them as they are"
            warnings.warn(f"{found}, so their differences are tracked; {advice}", stacklevel=2)
            return pairs
    least, most = (1, 1) if rows is None else rows.abs().aminmax()
    if least > (1 - _ROUNDING) * most and (offset := _offset_of_signed(y, A)):
        found = f"{label} lies around {offset:.3g}, but its patterns are as often negative as positive"
        warnings.warn(f"{found}: is that a dark offset? Pass --dark {offset:.4g}, or --dark 0", stacklevel=2)
    return None


def _offset_of_pairs(readings: tuple[Tensor, ...], columns: tuple[Tensor, ...]) -> float | None:
    """A pair's sum is all the light and twice the offset, while the differences show the light alone."""
    level = float(columns[0][0, 0] + columns[1][0, 0])
    known = (readings[0] + readings[1]).isfinite()
    if known.sum() < _FEWEST // 2 or (columns[0] + columns[1] - level).abs().max() > _ROUNDING * columns[0].abs().max():
        return None
    sums, differences = (readings[0] + readings[1])[known], (readings[0] - readings[1])[known]
    patterns = (columns[0] - columns[1])[:, known]
    flat, uniform = patterns.sum(0).double(), patterns.amax(0) == patterns.amin(0)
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
