"""What an MRI reader finds in a file."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from torch_sparse_kf._checks import check_count, counted
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, frame_time

_NORMALISED_REACH = 3.2  # a trajectory that stays within +-pi is in radians or cycles a pixel
_ROUND = 0.85


class RawFrame(NamedTuple):
    """`data` `(S, C, H, W)`, perhaps with a `mask`; or `(S, C, R, M)` along `R` readouts' `trajectory` `(R, M, 2)`."""

    data: np.ndarray
    mask: np.ndarray | None = None
    trajectory: np.ndarray | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scan:
    """What a reader found in a file.

    Attributes:
        label: What to call it in messages.
        frames: Starts a pass over the frames.
        length: Their number, or `None` for a stream.
        shape: Of an image.
        maps: `(S or 1, C, H, W)`, if the file has them.
        noise: `(C, n)` samples of noise alone, at the variance of the data's.
        calibration: Starts a pass over frames that were recorded for the maps; in a stream, over the new ones.
        oversampling: The encoded field of view of a trajectory over the image's, if the file says.
        notes: What the reader assumed.
        fps: Frames a second.
        geometry: Where the slices lie.
        patient: As in `Acquisition`.
    """

    label: str
    frames: Callable[[], Iterable[RawFrame]]
    length: int | None
    shape: tuple[int, ...]
    maps: np.ndarray | None = None
    noise: np.ndarray | None = None
    calibration: Callable[[], Iterable[RawFrame]] | None = None
    oversampling: float = 1.0
    notes: tuple[str, ...] = ()
    fps: float = DEFAULT_FPS
    geometry: Geometry | None = None
    patient: Mapping[str, str] = dataclasses.field(default_factory=dict)


def shape_for(label: str, trajectories: Iterable[np.ndarray], shape: tuple[int, ...] | None) -> tuple[int, ...]:
    """The image's shape, if it is not given: the smallest that holds every frequency of the trajectories `(..., 2)`."""
    reach = np.zeros(2)
    for trajectory in trajectories:
        if not np.isfinite(trajectory).all():
            raise ValueError(f"{label} must be finite, but holds NaN or an infinity")
        reach = np.maximum(reach, np.abs(trajectory.reshape(-1, 2)).max(0))
    if shape is not None and len(shape) != 2:
        raise ValueError(f"--shape must be HEIGHTxWIDTH for a scan, got {shape}")
    if reach.max() <= _NORMALISED_REACH and (shape is None or max(shape) > 4 * _NORMALISED_REACH):
        raise ValueError(
            f"{label} reaches only {reach.max():.3g}, but must be in cycles per field of view, from -H/2 to H/2;"
            " multiply one that spans +-0.5 by the image's size"
        )
    reach = np.full(2, reach.max()) if reach.min() > _ROUND * reach.max() else reach
    return shape or tuple(2 * max(1, math.ceil(side - 1e-3)) for side in reach)


def cut_into_frames(scan: Scan, readouts: int, spokes: int | None) -> Scan:
    """Take the `readouts` of all frames as one stream, and give each new frame `spokes` of them."""
    if spokes is None:
        return scan
    check_count("spokes", spokes)
    if spokes > readouts:
        raise ValueError(f"--spokes {spokes} is more than the {readouts} that {scan.label} holds")

    def frames() -> Iterator[RawFrame]:
        single = (pair for data, _, path in scan.frames() for pair in zip(np.moveaxis(data, 2, 0), path, strict=True))  # type: ignore[arg-type]
        while len(group := list(itertools.islice(single, spokes))) == spokes:
            data, paths = zip(*group, strict=True)
            yield RawFrame(np.stack(data, 2), trajectory=np.stack(paths))

    rest = readouts % spokes
    left = [f"Left out the last {counted(rest, 'spoke')}, too few to fill a frame."] if rest else []
    fps = scan.fps * readouts / (scan.length or 1) / spokes if frame_time(scan.fps) else scan.fps
    return dataclasses.replace(scan, frames=frames, length=readouts // spokes, notes=(*scan.notes, *left), fps=fps)


def one_slice(label: str, count: int, index: int) -> slice:
    if not 0 <= index < count:
        raise ValueError(f"{label} has no slice {index}: it holds {count}, counted from 0")
    return slice(index, index + 1)
