"""Clips in and out, frame by frame, and the tables that find a reader or a writer by the suffix."""

import contextlib
import functools
import itertools
import warnings
from collections.abc import Callable, Generator, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_choice, check_count, check_finite, check_positive, counted
from torch_sparse_kf._files import PathLike, atomic_output, suffix_of
from torch_sparse_kf._tensors import check_tensor
from torch_sparse_kf.data.arrays.stored import Frames, as_single, like_first, write_npy, write_npz
from torch_sparse_kf.data.clips import images
from torch_sparse_kf.data.clips.arrays import array_source, cfl_source, write_cfl, write_csv, write_matlab
from torch_sparse_kf.data.clips.dicom import DICOM_SUFFIXES, dicom_images, dicom_source, is_dicom, write_dicom
from torch_sparse_kf.data.clips.frames import Frame, Output, Source, inverse, levels_of
from torch_sparse_kf.data.clips.nifti import nifti_source, write_nifti
from torch_sparse_kf.data.clips.tiff import TIFF_SUFFIXES, is_stack, tiff_source, write_tiff
from torch_sparse_kf.data.clips.video import VIDEO_SUFFIXES, video_source, write_8_bit
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_fits, existing
from torch_sparse_kf.data.scans.mrd.messages import write_mrd_hdf5, write_mrd_stream

_READERS: dict[str, Callable[[Path, Options], Source]] = {
    **dict.fromkeys(VIDEO_SUFFIXES, video_source),
    **dict.fromkeys((*images.IMAGE_SUFFIXES, ".gif"), images.animation_source),
    **dict.fromkeys(TIFF_SUFFIXES, tiff_source),
    **dict.fromkeys(DICOM_SUFFIXES, dicom_source),
    **dict.fromkeys((".nii", ".nii.gz"), nifti_source),
    **dict.fromkeys((".npy", ".npz", ".mat"), array_source),
    ".cfl": cfl_source,
}
WRITERS: dict[str, Callable[[Path, Frames, Output], None]] = {
    **dict.fromkeys((".avi", ".mkv", ".mov", ".mp4", ".gif", ".png"), write_8_bit),
    **dict.fromkeys(TIFF_SUFFIXES, write_tiff),
    **dict.fromkeys((".nii", ".nii.gz"), write_nifti),
    ".dcm": write_dicom,
    ".mrd": write_mrd_stream,
    ".h5": write_mrd_hdf5,
    ".npy": lambda path, frames, _: write_npy(path, frames),
    ".npz": lambda path, frames, _: write_npz(path, "x", frames, {}),
    ".mat": write_matlab,
    ".cfl": write_cfl,
    ".csv": write_csv,
}
_FOR_VECTORS = (".npy", ".npz", ".mat", ".cfl", ".csv")
_MULTI_FILE = (".cfl", ".dcm")  # their writers make their own outputs atomic
CLIP_SUFFIXES = _READERS.keys() - (images.IMAGE_SUFFIXES - TIFF_SUFFIXES)
VIDEO_LEVELS = (-1.0, 1.0)
_LUMA_WEIGHTS = np.array([0.299, 0.587, 0.114])
_SPARE_BITS = 2  # a clip whose brightest sample leaves these unused is worth a warning
_FAINTEST_SPAN = 1 / 64  # of the range; the default noise has a third of that as its standard deviation


def open_source(path: Path, given: Options) -> Source:
    read = images.folder_source if path.is_dir() else _READERS.get(suffix_of(path))
    if read is None and not is_dicom(path):
        raise ValueError(f"{path} must be a folder of images or end in one of {' '.join(sorted(CLIP_SUFFIXES))}")
    return (read or dicom_source)(path, given)


def write_clip(
    path: PathLike,
    frames: Iterable[Tensor],
    *,
    levels: tuple[float, float] | None = None,
    fps: float = DEFAULT_FPS,
    slices: bool = False,
    geometry: Geometry | None = None,
    patient: Mapping[str, str] | None = None,
) -> None:
    """Write frames `(N,)`, `(H, W)` or `(3, H, W)` as they come. The file appears only when it is whole.

    Args:
        path: .npy, .npz, .mat, .csv, .tif, .nii, .nii.gz and .cfl keep the numbers, and .mrd and .h5 keep them as MRD
            images. .mp4, .mov, .mkv, .avi, .gif and .png hold 8-bit pictures. .dcm is a folder with a DICOM series.
        frames: A tensor with time first, or any iterable.
        levels: Black and white of the pictures; by default the extremes. Complex frames show their modulus.
        fps: Frames a second. If it is left out, video plays at 25 and other files record no time.
        slices: Whether frames are `(S, H, W)`, with slices and never colours. Pictures show them side by side.
        geometry: Where the pixels lie, for NIfTI, DICOM and MRD.
        patient: Tags by their DICOM keywords, such as `PatientName`, for DICOM alone.

    Examples:
        >>> import torch
        >>> write_clip(path := getfixture("tmp_path") / "x.npy", (torch.zeros(4, 6) for _ in range(3)))
        >>> np.load(path).shape
        (3, 4, 6)
    """
    check_positive("fps", fps)
    if (write := WRITERS.get(suffix := suffix_of(Path(path)))) is None:
        raise ValueError(f"{path} must end in one of {' '.join(sorted(WRITERS))}")
    output = Output(levels, fps, slices, geometry, patient or {})

    def arrays() -> Frames:
        rest = (as_array(frame, slices=slices) for frame in frames)
        if (first := next(rest, None)) is None:
            raise ValueError(f"there are no frames to write to {path}")
        if first.ndim == 1 and suffix not in _FOR_VECTORS:
            raise ValueError(f"{path} needs images, but frames have shape {first.shape}; pass --shape, or use .npy")
        if geometry and len(geometry.corners) not in (0, count := len(first) if slices else 1):
            raise ValueError(f"the geometry places {len(geometry.corners)} slices, but a frame has {count}")
        yield from like_first(itertools.chain([first], rest))

    if suffix in _MULTI_FILE:
        return write(Path(path), arrays(), output)
    with atomic_output(path) as temporary:
        temporary.touch()  # a folder that cannot be written to fails before the work, not after it
        write(temporary, arrays(), output)


def as_array(frame: Tensor, *, slices: bool = False) -> np.ndarray:
    """A frame as files hold it, with any colour last."""
    is_picture = check_tensor("a frame", frame).ndim in (1, 2) or frame.shape[:-2] == (3,)
    if not (frame.ndim == 3 if slices else is_picture):
        shapes = "(S, H, W)" if slices else "(N,), (H, W) or (3, H, W), or else (S, H, W) with slices=True"
        raise ValueError(f"a frame must have shape {shapes}; got {tuple(frame.shape)}")
    return (frame.movedim(0, -1) if frame.ndim == 3 and not slices else frame).numpy(force=True)


class Clip:
    """A clip on disk. Iterating yields its frames, `(H, W)` or in colour `(3, H, W)`, and holds one at a time.

    Unsigned samples of `b` bits become `v / ((2^b - 1) / 2) - 1` in float32, and other numbers keep their units.
    No file stays open between iterations, so a clip can be pickled, left half-way and read in DataLoader workers.
    Each option is also a flag of `sparse-kf`, by which error messages name it.

    Args:
        path: A video, a GIF, a TIFF stack, a NIfTI, DICOM, .cfl, .npy, .npz or .mat file, or a folder of images or of
            DICOM files.
        frames: Stop after so many.
        crop: Keep the top-left square of this side, after shrinking.
        shrink: Average blocks of this side.
        colour: Keep red, green and blue, or take the luma. With `None`, arrays and the channels of a microscope
            are kept.
        key: The variable of an .npz or .mat file.
        time_axis: `"first"` or `"last"`, for an array that leaves it in doubt.
        bit_depth: The bits in use, where integers do not fill their type.
        series: Which one to read, counted from 0, where a file or folder holds several positions, slices, coils or
            channels.
        size: Width and height of a raw .yuv file whose name does not give them.
        pixel_format: FFmpeg's name for the layout of a raw .yuv file.

    Attributes:
        shape: Of a frame, `(H, W)`.
        colour: Whether frames have three channels.
        bits: The depth of samples that were scaled to [-1, 1], or `None` if they keep their units.
        is_complex: Whether frames are complex.
        length: The number of frames to expect, if known.
        fps: Frames a second; 25 if the file does not say.
        geometry: Where the pixels lie, if the file says.

    Examples:
        >>> np.save(path := getfixture("tmp_path") / "white.npy", np.full((5, 8, 8), 255, np.uint8))
        >>> [float(frame.sum()) for frame in Clip(path, frames=2, crop=3)]
        [9.0, 9.0]
    """

    def __init__(
        self,
        path: PathLike,
        *,
        frames: int | None = None,
        crop: int | None = None,
        shrink: int = 1,
        colour: bool | None = None,
        key: str | None = None,
        time_axis: Literal["first", "last"] | None = None,
        bit_depth: int | None = None,
        series: int | None = None,
        size: tuple[int, int] | None = None,
        pixel_format: str | None = None,
    ) -> None:
        for name, count in {"frames": frames, "crop": crop, "shrink": shrink, "bit_depth": bit_depth}.items():
            check_count(name, count, optional=True)
        check_count("series", series, minimum=0, optional=True)
        check_choice("time_axis", time_axis, (None, "first", "last"))
        self.path = existing(path)
        self._frames, self._shrink, self._bit_depth = frames, shrink, bit_depth
        self._given: dict[str, Any] = dict(colour=colour, key=key, time_axis=time_axis, series=series)
        self._given |= dict(size=size, pixel_format=pixel_format)
        try:
            first = next((source := self._source).frames())
        except (StopIteration, EOFError) as error:
            raise ValueError(f"{self.path}: 0 frames were read ({str(error) or 'it holds none'})") from error
        height, width = (side // shrink for side in first.pixels.shape[:2])
        if min(height, width) < (crop or 1):
            cause = f"crop {crop}" if crop else f"shrink {shrink}"
            raise ValueError(f"{cause} is too large for {self.path}, which leaves {height} rows and {width} columns")
        self._stored_shape = first.pixels.shape[:2]
        self.shape = (crop or height, crop or width)
        self.colour = (source.channels if colour is None else colour) and first.pixels.ndim == 3
        self.bits = self._bits(first)
        self.is_complex = np.iscomplexobj(first.pixels)
        self.length = min(filter(None, (frames, source.length)), default=None)
        self.fps, self.geometry = source.fps, source.geometry and source.geometry.shrunk(shrink)
        if self.bits and bit_depth is None:
            self._warn_of_unused_range(self.bits)

    def __iter__(self) -> Generator[Tensor, None, None]:
        count = 0
        try:
            for count, frame in enumerate(itertools.islice(self._source.frames(), self._frames), 1):
                yield self._converted(frame, count - 1)
        except EOFError as error:
            read = counted(count, "frame was", "frames were")
            warnings.warn(f"{self.path} is truncated or damaged: {read} read ({error})", stacklevel=2)

    @functools.cached_property
    def levels(self) -> tuple[float, float]:
        """Black and white: -1 and 1 for scaled samples, or else the clip's extremes, of the modulus if complex."""
        return VIDEO_LEVELS if self.bits else levels_of(frame.numpy() for frame in self)

    def read(self) -> Tensor:
        """All frames, `(T, H, W)` or `(T, 3, H, W)`."""
        frames: list[Tensor] = []
        for frame in self:
            if len(frames) % 64 == 0:
                shape = (max(self.length or 0, len(frames) + 1), *frame.shape)
                check_fits(f"the clip {self.path}", shape, frame.element_size(), "iterate over a Clip, or pass frames")
            frames.append(frame)
        return torch.stack(frames)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}  # it holds closures

    @functools.cached_property
    def _source(self) -> Source:
        return open_source(self.path, Options(**self._given))

    def _warn_of_unused_range(self, bits: int) -> None:
        """Noise levels follow the range, so they drown a clip that fills little of it. Most clips pass at frame 0."""
        low, high = 2**bits, 0
        with contextlib.suppress(EOFError, ValueError):
            for frame in itertools.islice(self._source.frames(), self._frames):
                low, high = min(low, int(frame.pixels.min())), max(high, int(frame.pixels.max()))
                if high.bit_length() > bits - _SPARE_BITS and high - low >= _FAINTEST_SPAN * 2**bits:
                    return
        if high > low:
            advice = f"pass --bit-depth {high.bit_length()}, or the camera's depth, to set the range"
            if high - low < _FAINTEST_SPAN * 2 ** high.bit_length():
                advice = "--bit-depth cannot remove an offset, so save it as floats, which keep their units"
            used = f"{self.path} uses only {low} to {high} of its {bits} bits"
            warnings.warn(f"{used}, so the default noise may drown it; {advice}", stacklevel=3)

    def _bits(self, frame: Frame) -> int | None:
        return (self._bit_depth or frame.bits) if frame.pixels.dtype.kind in "biu" else None

    def _converted(self, frame: Frame, index: int) -> Tensor:
        where, bits = f"frame {index} of {self.path}", self._bits(frame)
        if frame.pixels.shape[:2] != self._stored_shape:
            raise ValueError(f"{where} has shape {frame.pixels.shape[:2]}, but the first has {self._stored_shape}")
        if (bits is None) != (self.bits is None):
            raise ValueError(f"{where} holds {frame.pixels.dtype}, in other units than the first frame")
        (height, width), block = self.shape, self._shrink
        pixels = frame.pixels[: height * block, : width * block]
        if bits and not 0 <= int(pixels.min()) <= int(pixels.max()) < 2**bits:
            raise ValueError(f"{where} does not fit in {bits} bits; check --bit-depth, or --pixel-format if it is raw")
        if frame.inverted:
            pixels = 2**bits - 1 - pixels.astype(np.int64) if bits else inverse(pixels)
        if pixels.ndim == 3:
            pixels = np.moveaxis(pixels, -1, 0) if self.colour else pixels @ _LUMA_WEIGHTS
        check_finite(f"{where}, in single precision,", x := as_single(pixels, is_complex=self.is_complex))
        if block > 1:
            x = x.unflatten(-1, (width, block)).unflatten(-3, (height, block)).mean((-3, -1))
        x = x / ((2**bits - 1) / 2) - 1 if bits else x
        return x.expand(3, -1, -1).contiguous() if self.colour else x


def read_clip(path: PathLike, *, colour: bool | None = False, **options: Any) -> Tensor:
    """A whole clip as float32 `(T, H, W)`, or `(T, 3, H, W)` with `colour=True`.

    Video gives its raw luma plane, scaled as `v / 127.5 - 1`. A complex clip is complex64.

    Args:
        path: Any file or folder that `Clip` reads.
        colour: Keep red, green and blue, or take the luma.
        **options: The further keywords of `Clip`, such as `frames` and `crop`.

    Examples:
        >>> np.save(path := getfixture("tmp_path") / "clip.npy", np.zeros((5, 16, 24)))
        >>> read_clip(path, frames=3, shrink=2).shape
        torch.Size([3, 8, 12])
    """
    return Clip(path, colour=colour, **options).read()


def find_clips(folder: PathLike) -> list[Path]:
    """The clips in a folder, in natural order: its clip files and folders of images, or itself if it holds frames.

    Args:
        folder: Only what lies directly in it counts.

    Examples:
        >>> folder = getfixture("tmp_path")
        >>> for name in ("take10.mp4", "take2.mp4", "notes.txt"):
        ...     (folder / name).touch()
        >>> [path.name for path in find_clips(folder)]
        ['take2.mp4', 'take10.mp4']
    """
    if not (root := existing(folder)).is_dir():
        raise NotADirectoryError(f"{root} must be a folder of clips")
    clips = [path for path in images.visible_entries(root) if _is_clip(path)]
    if len(set(images.images_in(root)) - set(clips)) > len(clips):  # a stray picture among clips is no sequence
        return [root]
    if not clips:
        raise ValueError(f"{root} holds no clips: no images, and no file ending in {' '.join(sorted(CLIP_SUFFIXES))}")
    return clips


def _is_clip(path: Path) -> bool:
    if path.is_dir():
        return bool(images.images_in(path))
    if is_dicom(path):
        return len(dicom_images(path)) > 1
    return is_stack(path) if suffix_of(path) in TIFF_SUFFIXES else suffix_of(path) in CLIP_SUFFIXES
