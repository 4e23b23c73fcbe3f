"""Whether a video file was cut short, from the sizes that its container declares.

Frame counts and durations cannot say: whole files with uneven frame times or an edit list fall short of them too.
"""

import struct
from pathlib import Path
from typing import BinaryIO

_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_MP4_STARTS = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"styp")
_MP4_MEDIA = (b"mdat", b"moof", b"moov")
_UNKNOWN_RIFF_SIZE = 2**32 - 1
_TAIL = 256  # bytes


def is_cut(path: Path) -> bool | None:
    """Whether a Matroska, MP4 or AVI file ends before its last part does; `None` for other containers."""
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(_MATROSKA):
            return _matroska_end(file) > size
        if start.startswith(b"RIFF"):
            return _riff_end(file) > size
        return _mp4_end(file, size) > size if start[4:] in _MP4_STARTS else None


def ends_in_zeros(path: Path) -> bool:
    """As an interrupted download does, whose whole size was set aside first."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _TAIL))
        return not any(file.read())


def _matroska_end(file: BinaryIO) -> int:
    end = file.seek(0)
    for element in (_MATROSKA, _SEGMENT):
        if file.read(4) != element or not (first := file.read(1)).strip(b"\0"):
            return 0
        width = 9 - first[0].bit_length()  # the leading zeros count the size's further bytes
        unknown = 2 ** (7 * width) - 1
        if (length := int.from_bytes(first + file.read(width - 1)) & unknown) == unknown:  # a live recording
            return 0
        end = file.tell() + length
        if element == _MATROSKA:
            file.seek(min(end, 2**31))
    return end


def _riff_end(file: BinaryIO) -> int:
    end = file.seek(0)
    while len(header := file.read(8)) == 8 and header.startswith(b"RIFF"):
        if (length := int.from_bytes(header[4:], "little")) == _UNKNOWN_RIFF_SIZE:
            break
        end = file.tell() + length
        file.seek(end + length % 2)
    return end


def _mp4_end(file: BinaryIO, size: int) -> int:
    end = file.seek(0)
    while len(header := file.read(16)) >= 8:
        length, kind = struct.unpack(">I4s", header[:8])
        length = int.from_bytes(header[8:]) if length == 1 else length
        if length < 8:  # zero says that it runs to the end
            break
        if end + length > size:
            return end + length if kind in _MP4_MEDIA else end  # phones append notes in formats of their own
        end = file.seek(end + length)
    return end
