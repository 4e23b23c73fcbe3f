"""What an MRI reader finds in a file, and its frames as checked, centred tensors with NaN for what was not sampled."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite, counted
from torch_sparse_kf._tensors import largest_part, squared
from torch_sparse_kf.data.arrays.stored import as_single
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, Shape, frame_time

_NORMALISED_REACH = 3.2  # a trajectory that stays within +-pi is in radians or cycles a pixel
DISC_RATIO = 0.85  # a trajectory whose extents agree this well covers a disc
_ROUNDING = 10 * float(np.finfo(np.float32).eps)  # of the samples' RMS: what an FFT's rounding leaves of a zero
_MASK_MISMATCH, _MOSTLY_ZEROS = 0.1, 0.5
_SPACING_TOLERANCE = 0.02  # of the mean step between two samples
_BAND = 1 / 8  # of a side: the half-width of the middle, and of the ends
_DOMINANCE = 4.0
_CORNER_CORRELATION = -0.2  # neighbouring samples correlate negatively if the image's energy is at its borders
_TOLERANCE = 1e-3  # cycles per field of view


class RawFrame(NamedTuple):
    """`data` `(S, C, H, W)`, perhaps with a `mask`; or `(S, C, R, M)` along `R` readouts' `trajectory` `(R, M, 2)`."""

    data: np.ndarray
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None


class Frame(NamedTuple):
    """`data` `(S, C, H, W)`; or `(S, C, R, M)` along the `trajectory` `(R, M, 2)` of `R` readouts."""

    data: Tensor
    trajectory: Tensor | None = None

    def spacing(self) -> Tensor | None:
        """Each readout's step through k-space, `(R, 2)`, if all are straight lines of evenly spaced samples."""
        if self.trajectory is None or self.trajectory.shape[1] < 2:
            return None
        steps = self.trajectory.diff(dim=1)
        mean = steps.mean(1, keepdim=True)
        return mean[:, 0] if ((steps - mean).norm(dim=2) < _SPACING_TOLERANCE * mean.norm(dim=2)).all() else None


@dataclasses.dataclass
class Scan:
    """What a reader found in a file."""

    label: str  # what to call it in messages
    frames: Callable[[], Iterable[RawFrame]]  # starts a pass over them
    length: int | None  # None for a stream
    shape: Shape = ()  # of an image
    maps: np.ndarray | None = None  # (S or 1, C, H, W)
    readouts: int = 0  # of one slice in all frames, if they lie along a trajectory
    noise: np.ndarray | None = None  # (C, n) samples of noise alone, at the variance of the data's
    calibration: Callable[[], Iterable[RawFrame]] | None = None  # frames for the maps; in a stream, the new ones
    oversampling: float = 1.0  # the encoded field of view of a trajectory, over the image's
    has_chosen_slice: bool = False  # whether the reader has already left out any other slices
    notes: tuple[str, ...] = ()  # what the reader assumed
    fps: float = DEFAULT_FPS
    geometry: Geometry | None = None
    patient: Mapping[str, str] = dataclasses.field(default_factory=dict)

    def mapped(self, change: Callable[[Any], RawFrame], **fields: Any) -> "Scan":
        """With this change to every frame, and other values for some fields."""
        references = self.calibration
        fields["calibration"] = None if references is None else lambda: map(change, references())
        return dataclasses.replace(self, frames=lambda: map(change, self.frames()), **fields)


def in_image_plane(scan: Scan, trajectories: Iterable[np.ndarray], shape: Shape | None) -> Scan:
    """Keep the image's two coordinates of the scan's `trajectories` `(R, M, 2 or 3)`. A stack becomes slices."""
    with np.errstate(invalid="ignore"):
        reach, travel = np.max([(np.abs(path).max((0, 1)), np.ptp(path, 1).max(0)) for path in trajectories], 0)
    check_finite(label := f"the trajectory of {scan.label}", torch.from_numpy(reach))
    is_stack = np.count_nonzero(reach) == 3
    still = np.flatnonzero(travel < _TOLERANCE if is_stack else reach == 0)  # during each readout
    if is_stack and not len(still):
        raise ValueError(f"{label} moves along three axes: 3-D scans are handled only as a stack of planes")
    plane = np.delete(range(3), still[-1] if len(reach) == 3 else 2)

    def by_partition(frame: Any) -> RawFrame:
        heights = np.round(frame.trajectory[:, 0, still[-1]] / _TOLERANCE)
        levels, counts = np.unique(heights, return_counts=True)
        if len(frame.data) > 1 or np.ptp(counts) or (len(levels) > 1 and np.ptp(np.diff(levels)) > 2):
            raise ValueError(f"{scan.label} is a 3-D scan whose partitions are not evenly spaced and equally full")
        order = np.argsort(heights, kind="stable").reshape(len(levels), -1)
        planes = frame.trajectory[order][..., plane]
        if np.abs(planes - planes[0]).max() > _TOLERANCE:
            raise ValueError(f"{scan.label} is a 3-D scan whose partitions have different trajectories")
        return RawFrame(frame.data[0][:, order].swapaxes(0, 1), trajectory=planes[0])

    shape = image_shape_for(label, reach[plane], shape or (None if scan.maps is None else scan.maps.shape[-2:]))
    if not is_stack:
        return scan.mapped(lambda frame: frame._replace(trajectory=frame.trajectory[..., plane]), shape=shape)
    depth = len(by_partition(next(iter(scan.frames()))).data)
    return as_slices(scan.mapped(by_partition, shape=shape, readouts=scan.readouts // depth))


def image_shape_for(label: str, reach: np.ndarray, shape: Shape | None) -> Shape:
    """The image's shape, if it is not given: the smallest that holds the frequencies up to `reach` `(2,)`."""
    if shape is not None and len(shape) != 2:
        raise ValueError(f"--shape must be HEIGHTxWIDTH for a scan, got {shape}")
    if reach.max() <= _NORMALISED_REACH and (shape is None or max(shape) > 4 * _NORMALISED_REACH):
        advice = "it must be in cycles per field of view, from -H/2 to H/2, so multiply one that spans +-0.5 by H"
        raise ValueError(f"{label} reaches only {reach.max():.3g}; {advice}")
    reach = np.full(2, reach.max()) if reach.min() > DISC_RATIO * reach.max() else reach
    return shape or tuple(2 * max(1, math.ceil(side - _TOLERANCE)) for side in reach.tolist())


def as_slices(scan: Scan, slice_index: int | None = None) -> Scan:
    """A 3-D scan as slices, by an inverse FFT along a fully sampled axis. Its frames hold partitions in place of `S`.

    Along a trajectory every partition must be there. On a grid, the first axis that was sampled whole is taken.
    """
    first = next(iter(scan.frames()))
    on_grid = first.trajectory is None
    if not (axes := _sampling(first, (0, 2, 3) if on_grid else (0,))[1]):
        raise ValueError(f"{scan.label} is a 3-D scan with no fully sampled axis, so it cannot be tracked as slices")
    depth = first.data.shape[axis := axes[0]]
    kept = chosen_slices(scan.label, depth, slice_index)

    def slices_first(volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(volume, (axis, 1), (0, 1))

    def sliced(frame: RawFrame) -> RawFrame:
        sampled, whole = _sampling(frame, [axis])
        if not whole:
            raise ValueError(f"a frame of {scan.label} is a 3-D scan with gaps along the axis of its slices")
        data = centred_fft(np.where(sampled, frame.data, 0), axis, fft.ifft)
        mask = np.broadcast_to(sampled.any(axis, keepdims=True), sampled.shape)
        return RawFrame(slices_first(data)[kept], slices_first(mask)[kept] if on_grid else None, frame.trajectory)

    return scan.mapped(
        sliced,
        shape=slices_first(first.data).shape[2:] if on_grid else scan.shape,
        maps=None if scan.maps is None else slices_first(scan.maps),
        notes=(*scan.notes, f"This 3-D scan is tracked as {depth} slices, across an axis that is fully sampled."),
        geometry=scan.geometry and scan.geometry.resliced({0: 2, 2: 0, 3: 1}[axis], range(depth)[kept]),
    )


def _sampling(frame: RawFrame, axes: Iterable[int]) -> tuple[np.ndarray, list[int]]:
    """What was sampled, and the axes along which each line was sampled as a whole or not at all."""
    data, mask, _ = frame
    sampled = (np.nan_to_num(data) != 0).any(1, keepdims=True) if mask is None else np.isfinite(data[:, :1]) & mask
    shares = {axis: sampled.mean(axis) for axis in axes}  # a few samples may be zero by chance
    return sampled, [axis for axis, share in shares.items() if share.sum() >= 0.99 * (share > 0).sum()]


def centred_fft(values: np.ndarray, axis: int, transform: Callable[..., Any] = fft.fft) -> np.ndarray:
    return fft.fftshift(transform(fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis)


def cut_into_frames(scan: Scan, spokes: int) -> Scan:
    """Take the readouts of all frames as one stream, and give each new frame `spokes` of them."""
    check_count("spokes", spokes)
    if not scan.readouts:
        raise ValueError(f"--spokes cuts a non-Cartesian scan, but {scan.label} has no `trajectory` or --trajectory")
    if spokes > scan.readouts:
        raise ValueError(f"--spokes {spokes} is more than the {scan.readouts} that {scan.label} holds")

    def frames() -> Iterator[RawFrame]:
        single = (pair for data, _, path in scan.frames() for pair in zip(np.moveaxis(data, 2, 0), path, strict=True))  # type: ignore[arg-type]
        while len(group := list(itertools.islice(single, spokes))) == spokes:
            data, paths = zip(*group, strict=True)
            yield RawFrame(np.stack(data, 2), trajectory=np.stack(paths))

    length, rest = divmod(scan.readouts, spokes)
    left = [f"Left out the last {counted(rest, 'spoke')}, too few to fill a frame."] if rest else []
    fps = scan.fps * scan.readouts / (scan.length or 1) / spokes if frame_time(scan.fps) else scan.fps
    return dataclasses.replace(scan, frames=frames, length=length, notes=(*scan.notes, *left), fps=fps)


def chosen_slices(label: str, count: int, index: int | None) -> slice:
    if index is not None and not 0 <= index < count:
        raise ValueError(f"{label} has no slice {index}: it holds {count}, counted from 0")
    return slice(None) if index is None else slice(index, index + 1)


def checked_frames(scan: Scan, given: Options, frames: Iterable[RawFrame]) -> Iterator[Frame]:
    for t, (stored, mask, trajectory) in enumerate(frames):
        where = f"frame {t} of {scan.label}"
        chosen = chosen_slices(scan.label, len(stored), None if scan.has_chosen_slice else given.slice_index)
        data = as_single(stored[chosen], is_complex=True)
        check_finite(f"{where}, in single precision,", data, allow_nan=True)
        if trajectory is None:
            mask = mask[chosen] if mask is not None and mask.ndim == 4 and len(mask) > 1 else mask
            yield Frame(_recentred(torch.where(_sampled(where, data, mask), data, math.nan), given.centred))
        elif in_band(path := as_single(trajectory), scan.shape).any():
            yield Frame(torch.where((data != 0).any(1, keepdim=True), data, math.nan), path)
        else:
            raise ValueError(f"the trajectory of {where} lies outside the k-space of images {scan.shape}")


def in_band(trajectory: Tensor, shape: Shape) -> Tensor:
    """Which samples an image of this shape can explain. Detail finer than a pixel would fold back into it."""
    down, across = trajectory.abs().unbind(-1)
    return (down <= shape[0] / 2 + _TOLERANCE) & (across <= shape[1] / 2 + _TOLERANCE)


def _sampled(where: str, data: Tensor, mask: np.ndarray | None) -> Tensor:
    """`(S, 1, H, W)`. Without a mask, what is zero in every coil was not taken. With one, only empty lines are."""
    size = largest_part(data.nan_to_num(), 1)[:, None].double()
    present = size > _ROUNDING * size.square().mean((2, 3), keepdim=True).sqrt()
    if mask is None:
        return present
    claimed = torch.from_numpy(np.array(mask, bool)).expand(present.shape)
    empty = (claimed & ~present & data[:, :1].isfinite()).sum() / claimed.sum().clamp(min=1)
    if empty > _MASK_MISMATCH and (present & ~claimed).sum() > _MASK_MISMATCH * present.sum():
        raise ValueError(
            f"the mask does not fit {where}: {empty:.0%} of what it marks is zero, and there are samples outside it."
            " Is it transposed, inverted or shifted? Without a mask, zeros mark what was not sampled"
        )
    if empty > _MOSTLY_ZEROS and present.any():  # a made-up image, such as a flat one
        return claimed
    return claimed & present.any(2, keepdim=True) & present.any(3, keepdim=True)  # scanners pad with zeros


def _recentred(kspace: Tensor, centred: str | None) -> Tensor:
    """K-space `(..., H, W)` as the centred FFT gives it, from one in which only `centred` has its origin mid-array."""
    if centred in ("image", "none"):
        kspace = torch.fft.fftshift(kspace, (-2, -1))
    if centred in ("kspace", "none"):
        down, across = ((torch.arange(side) - side // 2).double() * (side // 2) / side for side in kspace.shape[-2:])
        kspace = kspace * torch.exp(2j * math.pi * (down[:, None] + across)).to(kspace)
    return kspace


def check_centred(label: str, kspace: Tensor) -> None:
    """Refuse k-space `(S, C, H, W)` whose energy is in its corners, and warn if its image's is. NaN is unsampled."""
    values = kspace.nan_to_num() / kspace.nan_to_num().abs().max()
    power, off_centre, as_it_is = squared(values).sum((0, 1)), [], "--centred both takes it as it is"
    for name, profile in (("rows", power.sum(1)), ("columns", power.sum(0))):
        centre, reach = len(profile) // 2, max(1, round(_BAND * len(profile)))
        middle, ends = profile[max(centre - reach, 0) : centre + reach + 1], profile.roll(reach)[: 2 * reach + 1]
        off_centre += [name] * bool(ends.sum() > max(_DOMINANCE * middle.sum(), profile.sum() / 2))
    if len(off_centre) == 2:
        advice = "Pass --centred none if it is fft2(x), or --centred image if it is fft2(ifftshift(x))"
        raise ValueError(f"{label} is not centred: its energy lies in the corners. {advice}; {as_it_is}")
    if off_centre:
        raise ValueError(f"{label} is not centred along its {off_centre[0]}: apply fftshift to that axis; {as_it_is}")
    if all((values.conj() * values.roll(1, axis)).real.sum() < _CORNER_CORRELATION * power.sum() for axis in (2, 3)):
        advice = "if it is fftshift(fft2(x)), pass --centred kspace"
        warnings.warn(f"the image of {label} lies in the corners: {advice}; {as_it_is}", stacklevel=2)
