"""The forms in which frames pass between a file format and the rest of the library."""

import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS


class Frame(NamedTuple):
    """Pixels `(H, W)` or `(H, W, 3)` as stored, and the depth of those that run from black at 0 to white.

    `inverted` pixels run from white to black.
    """

    pixels: np.ndarray
    bits: int | None
    inverted: bool = False

    @classmethod
    def of(cls, pixels: np.ndarray) -> "Frame":
        """Take the depth from the type, and drop any alpha channel."""
        if pixels.ndim == 3:
            pixels = pixels[..., :3] if pixels.shape[-1] >= 3 else pixels[..., 0]
        return cls(pixels, {"b1": 1, "u1": 8, "u2": 16}.get(pixels.dtype.str[1:]))


@dataclass(frozen=True)
class Source:
    """A file's frames. Each call of `frames` opens it afresh, and raises `EOFError` where it breaks off early.

    With `channels`, three planes of a frame are measurements in their own right, and are kept unless luma is asked for.
    """

    frames: Callable[[], Generator[Frame, None, None]]
    length: int | None = None
    fps: float = DEFAULT_FPS
    channels: bool = False
    geometry: Geometry | None = None


@dataclass(frozen=True)
class ClipOptions:
    """What a reader may need to be told; `Clip` describes it."""

    colour: bool | None = None
    key: str | None = None
    time_axis: str | None = None
    series: int | None = None
    size: tuple[int, int] | None = None
    pixel_format: str | None = None


class Output(NamedTuple):
    """What a writer is told beside the frames; `write_clip` describes it."""

    levels: tuple[float, float] | None
    fps: float
    slices: bool
    geometry: Geometry | None
    patient: Mapping[str, str]


def upright(pixels: np.ndarray, orientation: int | None) -> np.ndarray:
    """As the orientation tag of TIFF and EXIF says that they are shown."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    return pixels[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def levels_of(frames: Iterable[np.ndarray]) -> tuple[float, float]:
    """The darkest and the brightest value of some frames, kept apart even if the frames are flat."""
    black, white = math.inf, -math.inf
    for frame in frames:
        frame = np.nan_to_num(frame, posinf=0)  # error bars are infinite before the first measurement
        low, high = (0, np.abs(frame).max()) if np.iscomplexobj(frame) else (frame.min(), frame.max())
        black, white = min(black, float(low)), max(white, float(high))
    return (black, white) if white > black else (black, black + (abs(black) or 1))


def chosen_series(path: object, count: int, series: int | None, what: str) -> int:
    """Which of a file's `count` series to read. One among several is never guessed."""
    if series is None and count > 1:
        raise ValueError(f"{path} holds {count} series ({what}); choose one with --series 0 to {count - 1}")
    if series is not None and series >= count:
        raise ValueError(f"{path} holds {count} series, counted from 0, so it has no --series {series}")
    return series or 0


def series_index(series: int, shape: Sequence[int], axes: Sequence[int]) -> dict[int, int]:
    """Its entry on each of the `axes` that are neither picture nor time. The last runs fastest."""
    return dict(zip(axes, map(int, np.unravel_index(series, [shape[axis] for axis in axes])), strict=True))
