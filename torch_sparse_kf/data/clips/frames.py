"""The forms in which frames pass between a file format and the rest of the library."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS

ORIENTATION = 274  # the tag of TIFF and EXIF


class Frame(NamedTuple):
    """Pixels `(H, W)` or `(H, W, 3)` as stored, and the depth of those that run from black at 0 to white."""

    pixels: np.ndarray
    bits: int | None = None
    inverted: bool = False  # whether they run from white to black

    @classmethod
    def of(cls, pixels: np.ndarray, orientation: int | None = None) -> "Frame":
        """Take the depth from the type, drop any alpha channel, and turn them as the `ORIENTATION` tag says."""
        if pixels.ndim == 3:
            pixels = pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., 0]
        pixels = pixels.swapaxes(0, 1) if orientation in (5, 6, 7, 8) else pixels
        pixels = pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]
        return cls(pixels, {"b1": 1, "u1": 8, "u2": 16}.get(pixels.dtype.str[1:]))


class Source(NamedTuple):
    """A file's frames. Each call of `frames` opens it afresh, and raises `EOFError` where it breaks off early."""

    frames: Callable[[], Iterator[Frame]]
    length: int | None = None
    fps: float = DEFAULT_FPS
    channels: bool = False  # whether three planes are measurements in their own right, and are kept by default
    geometry: Geometry | None = None


class Output(NamedTuple):
    """What a writer is told beside the frames; `write_clip` describes it."""

    levels: tuple[float, float] | None
    fps: float
    slices: bool
    geometry: Geometry | None
    patient: Mapping[str, str]

    def planes(self, frames: Iterable[np.ndarray]) -> Iterator[tuple[int, int, np.ndarray]]:
        """Each grey picture, after the numbers of its frame and its slice."""
        for t, frame in enumerate(frames):
            if frame.ndim == 3 and not self.slices:
                raise ValueError("DICOM and MRD take grey frames; for colour choose .tif or .nii")
            yield from ((t, place, pixels) for place, pixels in enumerate(frame if self.slices else [frame]))


def inverse(pixels: np.ndarray) -> np.ndarray:
    return ~pixels if pixels.dtype.kind in "biu" else 1 - pixels


def levels_of(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    """The darkest and the brightest value of some frames, kept apart even if the frames are flat."""
    black, white = math.inf, -math.inf
    for frame in frames:
        frame = np.nan_to_num(frame, posinf=0)  # error bars are infinite before the first measurement
        low, high = (0, np.abs(frame).max()) if np.iscomplexobj(frame) else (frame.min(), frame.max())
        black, white = min(black, float(low)), max(white, float(high))
    return (black, white) if white > black else (black, black + (abs(black) or 1))


def chosen_series(path: object, count: int, series: int | None, what: str = "") -> int:
    """Which of a file's `count` series to read. One among several is never guessed."""
    if series is None and count > 1:
        raise ValueError(f"{path} holds {count} series ({what}); choose one with --series 0 to {count - 1}")
    if series is not None and not 0 <= series < count:
        raise ValueError(f"{path} holds {count} series, counted from 0, so it has no --series {series}")
    return series or 0


def series_index(path: object, shape: Sequence[int], axes: list[int], series: int | None, what: str) -> dict[int, int]:
    """The chosen series' entry on each of the `axes` that are neither picture nor time. The last runs fastest."""
    sizes = [shape[axis] for axis in axes]
    index = np.unravel_index(chosen_series(path, math.prod(sizes), series, what), sizes)
    return dict(zip(axes, map(int, index), strict=True))
