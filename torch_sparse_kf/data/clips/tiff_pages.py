"""One page of a TIFF file: its samples, and what its tags say they mean."""

from collections.abc import Iterator

import numpy as np
import tifffile
from PIL import Image

from torch_sparse_kf.data.clips.frames import Frame, upright
from torch_sparse_kf.data.parsing import check_fits, check_frame_size, parsing

_KIND = tifffile.PHOTOMETRIC
_AS_STORED = (_KIND.MINISBLACK, _KIND.MINISWHITE, _KIND.RGB, _KIND.PALETTE, _KIND.CFA, _KIND.LINEAR_RAW)
_JPEG = tifffile.COMPRESSION.JPEG  # which tifffile decodes to RGB
_ORIENTATION = 274
_ROUGHEST_TABLE = 4  # sweeps of a channel from dark to bright; "jet" and "fire" make two, and a palette dozens

Page = tifffile.TiffPage | tifffile.TiffFrame


def is_as_stored(tags: tifffile.TiffPage) -> bool:
    """Whether `samples` keeps the page's axes; otherwise it gives upright RGB `(H, W, 3)`."""
    return tags.photometric in _AS_STORED or (tags.photometric == _KIND.YCBCR and tags.compression == _JPEG)


def samples(page: Page, label: object) -> np.ndarray:
    """The page's values in its stored shape. Raises `EOFError` if it is damaged."""
    tags, file = page.keyframe, page.parent.filehandle
    assert tags is not None
    check_frame_size(label, (tags.imagelength, tags.imagewidth))
    check_fits(f"a page of {label}", tags.shape, -(-tags.bitspersample // 8), "save smaller pages")
    with parsing("the next one", "TIFF", raises=EOFError):
        if not is_as_stored(tags):  # Pillow brings CMYK, Lab and YCbCr to RGB
            return _converted(page)
        if not file.closed:
            return page.asarray(maxworkers=1)
        file.open()  # another file of an OME set
        try:
            return page.asarray(maxworkers=1)
        finally:
            file.close()


def as_frame(pixels: np.ndarray, tags: tifffile.TiffPage) -> Frame:
    """`pixels` are `(H, W)` or `(H, W, channels)`."""
    if not is_as_stored(tags):
        return Frame.of(pixels)
    pixels = upright(pixels, tags.tags.valueof(_ORIENTATION))
    if tags.photometric == _KIND.PALETTE and (palette := _palette(tags)) is not None and pixels.ndim == 2:
        return Frame.of(palette.take(pixels.astype(np.intp), 0, mode="clip"))
    frame = Frame.of(pixels)
    return Frame(frame.pixels, frame.bits and tags.bitspersample, inverted=tags.photometric == _KIND.MINISWHITE)


def full_pages(tiff: tifffile.TiffFile) -> Iterator[tifffile.TiffPage]:
    """Every page but the previews, in the file's order."""
    with parsing("the next one", "TIFF", raises=EOFError):
        for index in range(len(tiff.pages)):
            if not (page := tiff.pages[index].aspage()).is_reduced:
                yield page


def check_complete(tiff: tifffile.TiffFile) -> None:
    """Each page points to the next, and the last to 0."""
    tiff.filehandle.seek(tiff.pages.next_page_offset or 0)
    if tiff.filehandle.read(tiff.tiff.offsetsize).strip(b"\0"):
        raise EOFError("the next page lies past its end")
    promised = (tiff.imagej_metadata or {}).get("images", 0)
    if promised > len(tiff.pages):
        raise EOFError(f"its header promises {promised}")


def _palette(tags: tifffile.TiffPage) -> np.ndarray | None:
    """The colours that samples stand for, or `None` where the table only tints measured values for display."""
    if tags.colormap is None or tags.parent.is_imagej or tags.parent.is_ome:
        return None
    table = tags.colormap.T.astype(np.int64)
    smooth = np.abs(np.diff(table, axis=0)).sum(0).max() <= _ROUGHEST_TABLE * table.max()
    grey = (table == table[:, :1]).all()
    if smooth and len(np.unique(table, axis=0)) > min(len(table), 256) / 2 > 2 and (not grey or len(table) > 256):
        return None
    return (table >> 8 if table.max() > 255 else table).astype(np.uint8)


def _converted(page: Page) -> np.ndarray:
    with Image.open(page.parent.filehandle.path, formats=["TIFF"]) as image:
        image.seek(page.index)
        return np.asarray(image.convert("RGB"))
