"""Pictures and animations, through Pillow, and folders that hold a clip as one file a frame."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf.data.clips.dicom import dicom_source, is_dicom
from torch_sparse_kf.data.clips.frames import ORIENTATION, Frame, Source, chosen_series
from torch_sparse_kf.data.clips.tiff import TIFF_SUFFIXES, tiff_source
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_frame_size, package, parsing

IMAGE_SUFFIXES = TIFF_SUFFIXES | {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".webp"}
# Pillow goes by content, not by suffix, and would hand PostScript to an interpreter.
_PILLOW_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")
# Microscopes put the channel, the depth and the position in a file's name, beside its time.
_NUMBER = re.compile(r"(?P<not_time>(?<![a-z])(?:c|ch|channel|z|pos|position)_?\d+)|\d+")


def animation_source(path: Path, given: Options) -> Source:
    from PIL import ImageSequence

    def frames() -> Iterator[Frame]:
        with _open(path) as image, parsing("the next one", "an image", raises=EOFError):
            yield from (_frame(path, each) for each in ImageSequence.Iterator(image))

    chosen_series(path, 1, given.series)
    with _open(path) as image:
        return Source(frames, fps=1000 / duration if (duration := image.info.get("duration")) else DEFAULT_FPS)


def _open(path: Path) -> Any:
    from PIL import Image

    with parsing(path, "an image"):
        return Image.open(path, formats=_PILLOW_FORMATS)


def _frame(path: Path, image: Any) -> Frame:
    check_frame_size(path, image.size[::-1])
    deep = image.format == "PNG" and image.mode[0] != "I" and any(";16" in str(tile[3]) for tile in image.tile)
    if deep and not getattr(image, "is_animated", False):  # Pillow would round 16-bit colour to 8 bits
        pixels = package("imagecodecs").png_decode(path.read_bytes())
    elif image.mode == "I" and image.format != "TIFF":  # how 16-bit grey arrives
        pixels = np.asarray(image).astype(np.uint16)
    else:
        plain = image.mode in ("1", "L", "LA", "F", "RGB", "RGBA") or image.mode.startswith("I")
        pixels = np.asarray(image if plain else image.convert("RGBA"))
    return Frame.of(pixels, image.getexif().get(ORIENTATION))


def visible_entries(folder: Path) -> list[Path]:
    """What a folder holds, in natural order: frame2 comes before frame10."""

    def natural(path: Path) -> tuple[list[str | int], str]:
        parts = re.split(r"(\d+)", path.stem.casefold())
        return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name

    return sorted((path for path in folder.iterdir() if not path.name.startswith(".")), key=natural)


def images_in(folder: Path) -> list[Path]:
    """Its DICOM files, or else its pictures."""
    entries = visible_entries(folder)
    scans = [path for path in entries if is_dicom(path)]
    return scans or [path for path in entries if path.suffix.lower() in IMAGE_SUFFIXES and path.is_file()]


def folder_source(folder: Path, given: Options) -> Source:
    if not (files := images_in(folder)):
        raise ValueError(f"{folder} holds no images ({', '.join(sorted(IMAGE_SUFFIXES))}) and no DICOM files")
    if is_dicom(files[0]):
        return dicom_source(folder, given, files)
    in_each_file = Options(series=given.series)
    if len(series := _series(files)) > 1 or series[0][0].suffix.lower() not in TIFF_SUFFIXES:
        what = f"with names such as {' and '.join(group[-1].name for group in series[:2])}"
        files, in_each_file = series[chosen_series(folder, len(series), given.series, what)], Options()

    def frame(path: Path) -> Frame:
        if path.suffix.lower() not in TIFF_SUFFIXES:
            with _open(path) as image, parsing(path, "an image"):
                return _frame(path, image)
        with parsing(path, "one frame"):
            first, *others = itertools.islice(tiff_source(path, in_each_file, alone=True).frames(), 2)
        if others:
            raise ValueError(f"{path} is a stack of frames; name it instead of its folder")
        return first

    channels = files[0].suffix.lower() in TIFF_SUFFIXES and tiff_source(files[0], in_each_file, alone=True).channels
    return Source(lambda: map(frame, files), len(files), channels=channels)


def _series(files: list[Path]) -> list[list[Path]]:
    """The files, grouped by what their names are apart from the frame's number."""
    for number in (lambda found: found["not_time"] or "#", lambda found: "#"):
        groups: dict[str, list[Path]] = {}
        for path in files:
            groups.setdefault(_NUMBER.sub(number, path.name.casefold()), []).append(path)
        if len(groups) < len(files):
            break
    return list(groups.values()) if any("#" in pattern for pattern in groups) else [files]
