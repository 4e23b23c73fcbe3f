"""Pictures and animations, through Pillow."""

from collections.abc import Generator
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageSequence

from torch_sparse_kf.data.clips.frames import ClipOptions, Frame, Source, upright
from torch_sparse_kf.data.clips.tiff import TIFF_SUFFIXES
from torch_sparse_kf.data.parsing import DEFAULT_FPS, check_frame_size, chosen_series, parsing

IMAGE_SUFFIXES = TIFF_SUFFIXES | {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".webp"}
# Pillow goes by content, not by suffix, and would hand PostScript to an interpreter.
_PILLOW_FORMATS = ("BMP", "GIF", "JPEG", "PNG", "PPM", "TIFF", "WEBP")


def animation_source(path: Path, options: ClipOptions) -> Source:
    chosen_series(path, 1, options.series, "")
    with _open(path) as image:
        duration = image.info.get("duration")

    def frames() -> Generator[Frame, None, None]:
        with _open(path) as image, parsing("the next one", "an image", raises=EOFError):
            for _ in ImageSequence.Iterator(image):  # it seeks `image` itself
                yield _frame(path, image)

    return Source(frames, fps=1000 / duration if duration else DEFAULT_FPS)


def still(path: Path) -> Frame:
    with _open(path) as image, parsing(path, "an image"):
        return _frame(path, image)


def _open(path: Path) -> ImageFile.ImageFile:
    with parsing(path, "an image"):
        image = Image.open(path, formats=_PILLOW_FORMATS)
    try:
        check_frame_size(path, image.size[::-1])
    except ValueError:
        image.close()
        raise
    return image


def _frame(path: Path, image: ImageFile.ImageFile) -> Frame:
    deep = image.format == "PNG" and image.mode[0] != "I" and any(";16" in str(tile[3]) for tile in image.tile)
    if deep and not getattr(image, "is_animated", False):  # Pillow would round 16-bit colour to 8 bits
        import imagecodecs

        pixels = imagecodecs.png_decode(path.read_bytes())
    elif image.mode == "I" and image.format != "TIFF":  # how 16-bit grey arrives
        pixels = np.asarray(image).astype(np.uint16)
    else:
        plain = image.mode in ("1", "L", "LA", "F", "RGB", "RGBA") or image.mode.startswith("I")
        pixels = np.asarray(image if plain else image.convert("RGBA"))
    return Frame.of(upright(pixels, image.getexif().get(ExifTags.Base.Orientation)))
