"""Video files, through PyAV, which is imported only when one is used."""

import contextlib
import functools
import itertools
import math
import re
import struct
from collections.abc import Generator
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from PIL import Image

from torch_sparse_kf.data.arrays.stored import Frames, spooled
from torch_sparse_kf.data.clips.frames import ClipOptions, Frame, Output, Source, chosen_series, levels_of
from torch_sparse_kf.data.parsing import DEFAULT_FPS, check_frame_size, parsing

_CODECS = {".avi": "ffv1", ".gif": "gif", ".mkv": "ffv1", ".mov": "libx264", ".mp4": "libx264", ".png": "apng"}
_FASTEST_GIF = 50  # frames a second; the format counts in hundredths, and browsers slow a delay of one
_SLOWEST = 1 / 60  # frames a second; a time lapse may be slower than the formats can count
_LIMITED_RANGE, _FULL_RANGE, _BT601 = 1, 2, 6  # FFmpeg's numbers for them
VIDEO_SUFFIXES = frozenset(
    {".264", ".265", ".avi", ".h264", ".h265", ".hevc", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".ts"}
    | {".webm", ".wmv", ".y4m", ".yuv"}
)
_NAMED_SIZES = {"qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576), "720p": (1280, 720), "1080p": (1920, 1080)}
_LUMA_IN_FIRST_PLANE = re.compile(r"(yuv[aj]?\d{3}p|gray)(\d+[lb]e)?|nv12|nv21")
_MATROSKA, _SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"
_MP4_STARTS = (b"ftyp", b"moov", b"mdat", b"wide", b"free", b"styp")
_MP4_MEDIA = (b"mdat", b"moof", b"moov")
_UNKNOWN_RIFF_SIZE = 2**32 - 1
_TAIL = 256  # bytes


def write_8_bit(path: Path, frames: Frames, output: Output) -> None:
    with contextlib.ExitStack() as stack:
        if (levels := output.levels) is None:
            _, stored = stack.enter_context(spooled(path, frames))
            frames, levels = stored.slices(0), levels_of(stored.slices(0))
        pictures = (as_picture(frame, levels) for frame in frames)
        write_pictures(path, map(_side_by_side, pictures) if output.slices else pictures, output.fps)


def as_picture(array: np.ndarray, levels: tuple[float, float]) -> np.ndarray:
    black, white = levels
    brightness = ((np.abs(array) if np.iscomplexobj(array) else array) - black) / (white - black)
    return np.rint(255 * np.nan_to_num(brightness).clip(0, 1)).astype(np.uint8)


def write_pictures(path: Path, pictures: Frames, fps: float) -> None:
    """Encode 8-bit pictures `(H, W)` or `(H, W, 3)`."""
    import av

    first, codec = next(pictures), _CODECS[path.suffix.lower()]
    (height, width), grey = first.shape[:2], first.ndim == 2
    # Players want 4:2:0, which exists only for even sizes; an odd frame must not come back padded.
    lossy = "yuv444p" if height % 2 or width % 2 else "yuv420p"
    layout = {"gif": "pal8", "ffv1": "gray" if grey else "bgr0", "apng": "gray" if grey else "rgb24"}.get(codec, lossy)
    fastest = _FASTEST_GIF if codec == "gif" else math.inf
    rate = Fraction(min(max(fps, _SLOWEST), fastest)).limit_denominator(1001)
    with av.open(str(path.absolute()), "w", format="apng" if codec == "apng" else None) as container:
        options = {"crf": "12"} if codec == "libx264" else {}
        stream: Any = container.add_stream(codec, rate, options)
        stream.width, stream.height, stream.pix_fmt = width, height, layout
        # Without tags, players take 16 for black and 235 for white, and guess the colours from the size.
        if grey and codec != "gif":
            stream.codec_context.color_range = _FULL_RANGE
        elif codec == "libx264":
            stream.codec_context.color_range, stream.codec_context.colorspace = _LIMITED_RANGE, _BT601
        for picture in itertools.chain([first], pictures):
            container.mux(stream.encode(_video_frame(picture, layout)))
        container.mux(stream.encode())


def _side_by_side(slices: np.ndarray) -> np.ndarray:
    """Slices `(S, H, W)` in rows, as one picture that is about square."""
    columns = math.ceil(math.sqrt(len(slices)))
    tiles = np.pad(slices, ((0, -len(slices) % columns), (0, 0), (0, 0)))
    return np.vstack([np.hstack(row) for row in tiles.reshape(-1, columns, *slices.shape[1:])])


def _video_frame(picture: np.ndarray, layout: str) -> Any:
    import av

    if layout == "pal8":
        palette = np.full((256, 4), 255, np.uint8)
        if picture.ndim == 2:
            palette[:, 1:] = np.arange(256)[:, None]
        else:
            image = Image.fromarray(picture).quantize(256, Image.Quantize.FASTOCTREE)
            colours = np.reshape(image.getpalette() or [], (-1, 3))
            picture, palette[: len(colours), 1:] = np.asarray(image), colours
        return av.VideoFrame.from_ndarray((np.ascontiguousarray(picture), palette), "pal8")  # type: ignore[arg-type]
    if picture.ndim == 3 or layout == "gray":
        return av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), "rgb24" if picture.ndim == 3 else "gray")
    # Grey goes into the luma plane as it is, which is where the reader takes it from.
    if layout == "yuv420p":
        frame = av.VideoFrame.from_ndarray(np.vstack([picture, np.full_like(picture[::2], 128)]), layout)
    else:
        frame = av.VideoFrame.from_ndarray(np.stack([picture, *[np.full_like(picture, 128)] * 2]), layout)
    frame.color_range = _FULL_RANGE
    return frame


def video_source(path: Path, options: ClipOptions) -> Source:
    layout = _raw_layout(path, options.size, options.pixel_format) if path.suffix.lower() == ".yuv" else {}
    with _open(path, layout) as container:
        if not container.streams.video:
            raise ValueError(f"{path} holds no video stream")
        # A file's first stream is the one that players show, so the others need not be asked about.
        track = chosen_series(path, len(container.streams.video), options.series or 0, "")
        stream = container.streams.video[track]
        check_frame_size(path, (stream.height or 1, stream.width or 1))
        length, fps = stream.frames or None, float(stream.average_rate or 0) or DEFAULT_FPS
    return Source(functools.partial(_frames, path, layout, track, bool(options.colour)), length, fps)


def _open(path: Path, layout: dict[str, str]) -> Any:
    import av

    # An absolute path is never taken for a protocol, and a playlist in disguise cannot reach the network.
    options = {"protocol_whitelist": "file", **layout}
    with parsing(path, "video (0 frames were read)"):
        kind = "rawvideo" if layout else None
        return av.open(str(path.absolute()), "r", format=kind, container_options=options, metadata_errors="replace")


def _frames(path: Path, layout: dict[str, str], track: int, colour: bool) -> Generator[Frame, None, None]:
    import av

    with _open(path, layout) as container:
        stream = container.streams.video[track]
        # Decoder threads do not survive a fork, and can deadlock when a reader is dropped half-way.
        stream.thread_count = 1
        packets, last, end, truncated = 0, None, 0, None if layout else _is_truncated(path)
        try:
            for packet in container.demux(stream):
                if truncated and packet.is_corrupt:  # some decoders make up the rest, and do not say so
                    raise EOFError("it ends inside a frame")
                if packet.size:
                    packets, last = packets + 1, packet
                    end = max(end, (packet.pts or 0) + (packet.duration or 0))  # the last need not be shown last
                for frame in packet.decode():
                    if frame.is_corrupt:
                        raise EOFError("the next one is damaged")
                    pixels, bits = _pixels(frame, colour)
                    yield Frame(_as_displayed(pixels, frame), bits)
        except av.FFmpegError as error:
            hint = "; or else --size or --pixel-format is wrong" if layout else ""
            raise EOFError(f"{error.strerror}{hint}") from error
        if last is None:
            return
        # Most formats end quietly when truncated.
        if container.format.name == "yuv4mpegpipe" and (last.pos or 0) + last.size < (container.size or 0):
            raise EOFError("it ends inside a frame")
        declared = _shortfall(stream, packets, float(end * (stream.time_base or 0)))
        if truncated or (declared and (truncated is None or _ends_in_zeros(path))):
            raise EOFError(f"its header promises {declared or 'more bytes'}")


def _shortfall(stream: Any, packets: int, seconds: float) -> str | None:
    """The frames or seconds that the header declares, if fewer were read."""
    if packets < stream.frames:
        return str(stream.frames)
    clock = re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", ""))
    promised = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else 0
    return f"{promised:.2f} s" if seconds + 0.5 / (stream.average_rate or DEFAULT_FPS) < promised else None


def _as_displayed(pixels: np.ndarray, frame: Any) -> np.ndarray:
    """The display matrix sends `(x, y)` to `(a x + c y, b x + d y)`; it is taken to the nearest quarter turn."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return pixels
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    pixels, across, down = (pixels, a, d) if abs(a) >= abs(b) else (pixels.swapaxes(0, 1), c, b)
    return pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


def _pixels(frame: Any, colour: bool) -> tuple[np.ndarray, int]:
    layout = frame.format
    bits = layout.components[0].bits
    if layout.is_rgb or layout.has_palette or (colour and len(layout.components) >= 3):
        return (frame.to_ndarray(format="rgb48le"), 16) if bits > 8 else (frame.to_ndarray(format="rgb24"), 8)
    if not _LUMA_IN_FIRST_PLANE.fullmatch(layout.name):
        planar = "yuv444p" if len(layout.components) >= 3 else "gray"
        return _pixels(frame.reformat(format=planar + "16le" * (bits > 8)), False)
    # The plane itself: converting to "gray" would stretch 16-235 to 0-255.
    plane = frame.planes[0]
    stored = np.frombuffer(bytes(plane), "u1" if bits <= 8 else ">u2" if layout.is_big_endian else "<u2")
    return stored.reshape(plane.height, -1)[:, : plane.width], bits


def _raw_layout(path: Path, size: tuple[int, int] | None, pixel_format: str | None) -> dict[str, str]:
    """A raw file has no header, so its layout comes from the arguments or else from its name."""
    import av

    name = path.stem.lower()
    if size is None:
        sizes = {(int(width), int(height)) for width, height in re.findall(r"(\d+)x(\d+)", name)}
        sizes = sizes or {_NAMED_SIZES[word] for word in re.split(r"[^a-z0-9]+", name) if word in _NAMED_SIZES}
        if len(sizes) != 1:
            raise ValueError(f"{path} is raw video, and its name gives no single frame size; pass --size WIDTHxHEIGHT")
        (size,) = sizes
    check_frame_size(path, size)
    if pixel_format is None:
        chroma = re.search(r"(?:yuv|[_.-][ip]?)(420|422|444|400)(?![\dx])", name)
        depth = re.search(r"(?<!\d)(10|12|16)_?bit|4\d\dp(10|12|16)", name)
        pixel_format = f"yuv{chroma[1] if chroma else 420}p".replace("yuv400p", "gray")
        pixel_format += f"{depth[1] or depth[2]}le" if depth else ""
    try:
        av.VideoFormat(pixel_format)
    except ValueError:
        raise ValueError(f"--pixel-format must be an FFmpeg name such as yuv420p10le, got {pixel_format!r}") from None
    return {"video_size": f"{size[0]}x{size[1]}", "pixel_format": pixel_format}


def _is_truncated(path: Path) -> bool | None:
    """Whether a Matroska, MP4 or AVI file ends before its last part does; `None` for other containers.

    Frame counts and durations cannot say: whole files with uneven frame times or an edit list fall short of them too.
    """
    size = path.stat().st_size
    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(_MATROSKA):
            return _matroska_end(file) > size
        if start.startswith(b"RIFF"):
            return _riff_end(file) > size
        return _mp4_end(file, size) > size if start[4:] in _MP4_STARTS else None


def _ends_in_zeros(path: Path) -> bool:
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
