"""TIFF stacks. Their metadata says which series they hold, and which axes are time, depth and channels."""

import contextlib
import dataclasses
import functools
import itertools
import logging
import math
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf.data.arrays.stored import Frames, StoredArray, spooled
from torch_sparse_kf.data.clips.arrays import find_time_axis, stored_source
from torch_sparse_kf.data.clips.frames import ORIENTATION, Frame, Output, Source, chosen_series, series_index
from torch_sparse_kf.data.parsing import Options, Shape, check_fits, check_frame_size, package, parsing

TIFF_SUFFIXES = frozenset({".tif", ".tiff"})
_FRAME_AXES = "TIQZEHPA"  # tifffile's letters, the likeliest to be the frames first: time, unnamed, depth, others
_AXIS_NAMES = {"C": "channels", "S": "channels", "Z": "depths", "R": "positions", "M": "tiles", "E": "wavelengths"}
_MAX_CHANNELS = 4  # more "channels" than these are frames that kept their writer's default label
_CLASSIC_BYTES = 2**32 - 2**25  # beyond this, offsets need BigTIFF
_MAX_LUT_VARIATION = 4  # total variation over the peak; the colour maps "jet" and "fire" have 2, a palette dozens
_AS_STORED = ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "CFA", "LINEAR_RAW")
_PILLOW_MODES = {"SEPARATED": "CMYK", "YCBCR": "YCbCr", "CIELAB": "LAB"}

# Damage is reported once, with a frame count. Without a handler, tifffile would also print it at every opening.
logging.getLogger("tifffile").addHandler(logging.NullHandler())


def _open(path: Path, *, alone: bool = False) -> Any:
    """If it is to be read `alone` and has one page, the other files of its OME set are left out."""
    opened = package("tifffile").TiffFile
    with parsing(path, "TIFF"):
        tiff = opened(path, is_ome=False) if alone else opened(path)
        if not (alone and len(tiff.pages) > 1 and tiff.pages.first.is_ome):
            return tiff
        tiff.close()
        return opened(path)


def is_stack(path: Path) -> bool:
    with _open(path) as tiff, parsing(path, "TIFF"):
        if sum(not page.aspage().is_reduced for page in itertools.islice(tiff.pages, 3)) < 2:
            return tiff.is_imagej and tiff.series[0].is_truncated
        return tiff.series[0].axes != "CYX" or tiff.series[0].shape[0] != 3


def tiff_source(path: Path, given: Options, *, alone: bool = False) -> Source:
    with _open(path, alone=alone) as tiff:
        with parsing(path, "TIFF"):
            positions = [index for index, each in enumerate(tiff.series) if not each.keyframe.is_reduced] or [0]
            found, metadata = [tiff.series[index] for index in positions], tiff.imagej_metadata or {}
        # tifffile takes the pages of a damaged hyperstack for a plain sequence, which would mix its channels.
        first, stacked = found[0], [name for name in ("frames", "slices", "channels") if metadata.get(name, 1) != 1]
        if len(stacked) > 1 and first.kind in ("generic", "uniform"):
            raise ValueError(f"{path} is truncated or damaged: its pages do not fill its {' and '.join(stacked)}")
        if first.axes.count("Y") != 1 or first.axes.count("X") != 1:
            raise ValueError(f"{path} holds no pictures: its axes are {first.axes}")
        if len(found) == 1 and (source := _as_saved_array(path, tiff, first, given)):
            return source
        if _is_run_of_pages(found, given):
            axes = _Axes(first.keyframe.axes, first.keyframe, first.keyframe.shape)
            series = chosen_series(path, axes.count, given.series, axes.what)
            return Source(functools.partial(_pages_in_order, path, alone, series), channels=axes.channels)
        layouts = [_Axes(_labels(path, metadata, each, given), each.keyframe, each.shape) for each in found]
        what = layouts[0].what if len(found) == 1 else "positions or stacks, with any depths and channels of each"
        what += "; --time-axis first reads them all as frames" * (len(found) > 1 and _could_be_frames(found))
    starts = np.cumsum([0, *(axes.count for axes in layouts)])
    number = chosen_series(path, starts[-1], given.series, what)
    axes = layouts[index := np.searchsorted(starts, number, "right") - 1]

    def frames() -> Iterator[Frame]:
        with _open(path, alone=alone) as tiff:
            read = _plane_reader(path, series := tiff.series[positions[index]])
            yield from (axes.frame(read, series.keyframe, number - starts[index], t) for t in range(axes.length))

    return Source(frames, axes.length, channels=axes.channels)


def write_tiff(path: Path, frames: Frames, output: Output) -> None:
    with spooled(path, frames) as (spool, stored):
        axes, is_big = "TZYX" if output.slices else "TYXS"[: len(stored.shape)], spool.stat().st_size > _CLASSIC_BYTES
        pages = (page for frame in stored.slices(0) for page in (frame if output.slices else [frame]))
        tags = {"photometric": "rgb" if "S" in axes else "minisblack", "metadata": {"axes": axes}, "bigtiff": is_big}
        package("tifffile").imwrite(path, pages, shape=stored.shape, dtype=next(stored.slices(0)).dtype, **tags)


class _Axes:
    """The part that each axis of a series plays: the picture, its channels, the frames, or a choice of series."""

    def __init__(self, labels: str, tags: Any, shape: Shape) -> None:
        self.labels, self.shape = labels, shape
        free = [axis for axis, label in enumerate(labels) if label not in "YX" and shape[axis] > 1]
        is_colour = tags.photometric > 1 or any(tags.extrasamples)  # not grey, or with alpha
        colours = [axis for axis in free if labels[axis] == "S" and is_colour and shape[axis] <= _MAX_CHANNELS]
        triples = [axis for axis in free if labels[axis] in "CS" and shape[axis] == 3]
        self.colour = None if np.dtype(tags.dtype).kind == "c" else next(iter(colours + triples), None)
        self.channels = self.colour is not None and labels[self.colour] == "C"
        self.time = next((axis for label in _FRAME_AXES for axis in free if labels[axis] == label), None)
        self.others = [axis for axis in free if axis not in (self.colour, self.time)]
        self.length = 1 if self.time is None else shape[self.time]
        self.count = math.prod(shape[axis] for axis in self.others)
        sizes = " by ".join(f"{shape[axis]} {_AXIS_NAMES.get(labels[axis], 'stacks')}" for axis in self.others)
        self.what = f"{sizes}, in a hyperstack {shape} with axes {labels}"
        if self.time is None and self.others:
            self.what += f"; if they are frames, pass --time-axis {'last' if labels[-1] == 'S' else 'first'}"

    def frame(self, read: Callable[[tuple], np.ndarray], tags: Any, series: int, t: int) -> Frame:
        """`read` gives the plane at an index that has a number for every axis but the picture's two."""
        fixed = series_index(tags.parent.filename, self.shape, self.others, series, "") | {self.time: t}

        def plane(colour: int) -> np.ndarray:
            at = fixed | {self.colour: colour}
            return read(tuple(slice(None) if x in "YX" else at.get(axis, 0) for axis, x in enumerate(self.labels)))

        pixels = plane(0) if self.colour is None else np.stack([*map(plane, range(self.shape[self.colour]))], -1)
        return _as_shown(pixels.swapaxes(0, 1) if self.labels.find("X") < self.labels.find("Y") else pixels, tags)


def _as_saved_array(path: Path, tiff: Any, series: Any, given: Options) -> Source | None:
    """A NumPy array that was saved as it is has pages, but they need not be its frames."""
    unlabelled = series.kind == "shaped" and series.ndim == 3 and "axes" not in (tiff.shaped_metadata or [{}])[0]
    load = functools.partial(package("tifffile").imread, path, maxworkers=1)
    array = StoredArray(str(path), series.shape, series.dtype.itemsize, load)
    if (given.time_axis == "last" and "T" not in series.axes) or (unlabelled and series.axes == "SYX"):
        return stored_source(array, given, usual=0)  # tifffile writes three or four frames as colours
    if given.time_axis is None and unlabelled and series.axes == "QYX" and not series.is_truncated:
        find_time_axis(dataclasses.replace(array, stream=lambda: map(_values, series)), usual=0)  # asks if in doubt
    return None


def _could_be_frames(found: list[Any]) -> bool:
    """Whether the series may be only the pieces in which one clip was written."""
    same_pages = len({(each.keyframe.shape, each.dtype) for each in found}) == 1
    return same_pages and all(each.shape == each.keyframe.shape or each.axes[0] in "IQ" for each in found)


def _is_run_of_pages(found: list[Any], given: Options) -> bool:
    """Whether no metadata groups the pages."""
    first, page = found[0], found[0].keyframe
    if not _could_be_frames(found) or any(each.is_truncated or each.keyframe.imagedepth > 1 for each in found):
        return False
    if first.kind in ("generic", "uniform"):
        return True
    if len(found) == 1:
        return first.kind == "shaped" and (first.axes, first.shape[1:]) == (f"Q{page.axes}", page.shape)
    one_by_one = first.kind == "shaped" and all(each.shape == each.keyframe.shape for each in found)
    return given.series is None and (one_by_one or given.time_axis == "first")


def _labels(path: Path, imagej: dict[str, Any], series: Any, given: Options) -> str:
    """The series' axes. Where it has only channels, they may be frames: tifffile labels a stack so by default."""
    shown_singly = series.kind == "imagej" and imagej.get("mode") not in ("composite", "color")
    are_frames = given.time_axis or (shown_singly and series.shape[0] > _MAX_CHANNELS)
    if series.axes not in ("CYX", "CYXS") or given.series is not None or not are_frames:
        return series.axes
    if given.time_axis is None:
        advice = "--time-axis first confirms that, and --series chooses one"
        warnings.warn(f"{path}: its {series.shape[0]} channels were read as frames; {advice}", stacklevel=1)
    return series.axes.replace("C", "T")


def _pages_in_order(path: Path, alone: bool, series: int) -> Iterator[Frame]:
    with _open(path, alone=alone) as tiff:
        for index in range(count := len(tiff.pages)):
            with parsing("the next one", "TIFF", raises=EOFError):
                page = tiff.pages[index].aspage()
            if not page.is_reduced:  # a preview
                yield _Axes(page.axes, page, page.shape).frame(_values(page).__getitem__, page, series, 0)
        tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
        if tiff.filehandle.read(tiff.tiff.offsetsize).strip(b"\0"):  # each page points to the next, and the last to 0
            raise EOFError("the next page lies past its end")
        if (promised := (tiff.imagej_metadata or {}).get("images", 0)) > count:
            raise EOFError(f"its header promises {promised}")


def _plane_reader(path: Path, series: Any) -> Callable[[tuple], np.ndarray]:
    shape, tags = series.shape, series.keyframe
    leading = next((axis for axis in range(len(shape)) if math.prod(shape[axis:]) == tags.size), len(shape))
    if not series.is_truncated and not set("YX") <= set(series.axes[leading:]):  # its pictures lie across its pages
        check_fits(str(path), shape, series.dtype.itemsize, "save it with time first")
        with parsing(path, "TIFF"):
            return series.asarray(maxworkers=1).__getitem__

    def mapped(index: tuple) -> np.ndarray:  # one page stands for all, as ImageJ writes stacks over 4 GiB
        with parsing("its pixels", "TIFF", raises=EOFError):
            stored = series.dtype.newbyteorder(tags.parent.byteorder)
            return np.array(np.memmap(path, stored, "r", series.dataoffset or 0, shape)[index])

    @functools.lru_cache(1)
    def page(*index: int) -> np.ndarray:
        with parsing("the next one", "TIFF", raises=EOFError):
            if (found := series[int(np.ravel_multi_index(index, shape[:leading])) if index else 0]) is None:
                raise EOFError("its page is missing")
        return _values(found).reshape(shape[leading:])

    return mapped if series.is_truncated else lambda index: page(*index[:leading])[index[leading:]]


def _values(page: Any) -> np.ndarray:
    """The page's values in its stored shape. Raises `EOFError` if it is damaged."""
    tags, file = page.keyframe, page.parent.filehandle
    check_frame_size(file.path, (tags.imagelength, tags.imagewidth))
    check_fits(f"a page of {file.path}", tags.shape, -(-tags.bitspersample // 8), "save smaller pages")
    with parsing("the next one", "TIFF", raises=EOFError), contextlib.ExitStack() as stack:
        if file.closed:  # another file of an OME set
            file.open()
            stack.callback(file.close)
        return page.asarray(maxworkers=1)


def _as_shown(pixels: np.ndarray, tags: Any) -> Frame:
    """`pixels` are `(H, W)` or `(H, W, channels)`."""
    kind, orientation = getattr(tags.photometric, "name", None), tags.tags.valueof(ORIENTATION)
    if kind not in _AS_STORED and not (kind == "YCBCR" and tags.compression.name == "JPEG"):  # which tifffile converts
        from PIL import Image

        with parsing(tags.parent.filename, f"TIFF in the colour space {tags.photometric!r}"):
            samples = (pixels >> tags.bitspersample - 8).astype(np.uint8).tobytes()
            image = Image.frombytes(_PILLOW_MODES[str(kind)], pixels.shape[1::-1], samples)
            return Frame.of(np.asarray(image.convert("RGB")), orientation)
    if kind == "PALETTE" and pixels.ndim == 2 and (palette := _palette(tags)) is not None:
        return Frame.of(palette.take(pixels.astype(np.intp), 0, mode="clip"), orientation)
    frame = Frame.of(pixels, orientation)
    return Frame(frame.pixels, frame.bits and tags.bitspersample, inverted=kind == "MINISWHITE")


def _palette(tags: Any) -> np.ndarray | None:
    """The colours that samples stand for, or `None` where the table only tints measured values for display."""
    if tags.colormap is None or tags.parent.is_imagej or tags.parent.is_ome:
        return None
    table = tags.colormap.T.astype(np.int64)
    smooth = np.abs(np.diff(table, axis=0)).sum(0).max() <= _MAX_LUT_VARIATION * table.max()
    grey = (table == table[:, :1]).all()
    if smooth and len(np.unique(table, axis=0)) > min(len(table), 256) / 2 > 2 and (not grey or len(table) > 256):
        return None
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)
