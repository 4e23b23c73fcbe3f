"""Video files, through PyAV, which is imported only when one is used."""

import functools
import itertools
import math
import re
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf.data.arrays.stored import Frames, spooled
from torch_sparse_kf.data.clips.frames import Frame, Output, Source, chosen_series, levels_of
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_frame_size, package, parsing

_CODECS = {".avi": "ffv1", ".gif": "gif", ".mkv": "ffv1", ".mov": "libx264", ".mp4": "libx264", ".png": "apng"}
_FASTEST_GIF = 50  # frames a second; the format counts in hundredths, and browsers slow a delay of one
_SLOWEST = 1 / 60  # frames a second; a time lapse may be slower than the formats can count
_LIMITED_RANGE, _FULL_RANGE, _BT601 = 1, 2, 6  # FFmpeg's numbers for them
VIDEO_SUFFIXES = {".264", ".265", ".h264", ".h265", ".hevc", ".y4m", ".yuv"}  # bare streams, and then containers
VIDEO_SUFFIXES |= {".avi", ".m4v", ".mkv", ".mov", ".mp4", ".mpeg", ".mpg", ".ts", ".webm", ".wmv"}
_NAMED_SIZES = {"qcif": (176, 144), "cif": (352, 288), "4cif": (704, 576), "720p": (1280, 720), "1080p": (1920, 1080)}
_LUMA_IN_FIRST_PLANE = re.compile(r"(yuv[aj]?\d{3}p|gray)(\d+[lb]e)?|nv12|nv21")
_MATROSKA_PARTS = (b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67")  # its header and its segment
_MP4_MEDIA = (b"mdat", b"moof", b"moov")
_TAIL = 256  # bytes


def write_8_bit(path: Path, frames: Frames, output: Output) -> None:
    if output.levels is None:
        with spooled(path, frames) as (_, stored):
            return write_8_bit(path, stored.slices(0), output._replace(levels=levels_of(stored.slices(0))))
    pictures = (as_picture(frame, output.levels) for frame in frames)
    write_pictures(path, map(_side_by_side, pictures) if output.slices else pictures, output.fps)


def as_picture(array: np.ndarray, levels: tuple[float, float]) -> np.ndarray:
    black, white = levels
    brightness = ((np.abs(array) if np.iscomplexobj(array) else array) - black) / (white - black)
    return np.rint(255 * np.nan_to_num(brightness).clip(0, 1)).astype(np.uint8)


def write_pictures(path: Path, pictures: Frames, fps: float) -> None:
    """Encode 8-bit pictures `(H, W)` or `(H, W, 3)`."""
    first, codec = next(pictures), _CODECS[path.suffix.lower()]
    (height, width), grey = first.shape[:2], first.ndim == 2
    # Players want 4:2:0, which exists only for even sizes; an odd frame must not come back padded.
    lossy = "yuv444p" if height % 2 or width % 2 else "yuv420p"
    layout = {"gif": "pal8", "ffv1": "gray" if grey else "bgr0", "apng": "gray" if grey else "rgb24"}.get(codec, lossy)
    rate = Fraction(min(max(fps, _SLOWEST), _FASTEST_GIF if codec == "gif" else math.inf)).limit_denominator(1001)
    with package("av").open(str(path.absolute()), "w", format="apng" if codec == "apng" else None) as container:
        stream = container.add_stream(codec, rate, {"crf": "12"} if codec == "libx264" else {})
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
    from PIL import Image

    from_array = package("av").VideoFrame.from_ndarray
    if layout == "pal8":
        palette = np.full((256, 4), 255, np.uint8)
        if picture.ndim == 2:
            palette[:, 1:] = np.arange(256)[:, None]
        else:
            image = Image.fromarray(picture).quantize(256, Image.Quantize.FASTOCTREE)
            colours = np.reshape(image.getpalette() or [], (-1, 3))
            picture, palette[: len(colours), 1:] = np.asarray(image), colours
        return from_array((np.ascontiguousarray(picture), palette), "pal8")
    if picture.ndim == 3 or layout == "gray":
        return from_array(np.ascontiguousarray(picture), "rgb24" if picture.ndim == 3 else "gray")
    # Grey goes into the luma plane as it is, which is where the reader takes it from.
    chroma = np.full_like(picture, 128)
    planes = np.vstack([picture, chroma[::2]]) if layout == "yuv420p" else np.stack([picture, chroma, chroma])
    frame = from_array(planes, layout)
    frame.color_range = _FULL_RANGE
    return frame


def video_source(path: Path, given: Options) -> Source:
    layout = _raw_layout(path, given.size, given.pixel_format) if path.suffix.lower() == ".yuv" else {}
    with _open(path, layout) as container:
        if not container.streams.video:
            raise ValueError(f"{path} holds no video stream")
        # A file's first stream is the one that players show, so the others need not be asked about.
        track = chosen_series(path, len(container.streams.video), given.series or 0)
        stream = container.streams.video[track]
        check_frame_size(path, (stream.height or 1, stream.width or 1))
        frames = functools.partial(_frames, path, layout, track, bool(given.colour))
        return Source(frames, stream.frames or None, float(stream.average_rate or 0) or DEFAULT_FPS)


def _open(path: Path, layout: dict[str, str]) -> Any:
    # An absolute path is never taken for a protocol, and a playlist in disguise cannot reach the network.
    av, options, kind = package("av"), {"protocol_whitelist": "file", **layout}, "rawvideo" if layout else None
    with parsing(path, "video (0 frames were read)"):
        return av.open(str(path.absolute()), "r", format=kind, container_options=options, metadata_errors="replace")


def _frames(path: Path, layout: dict[str, str], track: int, colour: bool) -> Iterator[Frame]:
    with _open(path, layout) as container:
        stream = container.streams.video[track]
        # Decoder threads do not survive a fork, and can deadlock when a reader is dropped half-way.
        stream.thread_count = 1
        packets, last, end, truncated = 0, None, 0, not layout and _is_truncated(path)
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
        except package("av").FFmpegError as error:
            hint = "; or else --size or --pixel-format is wrong" if layout else ""
            raise EOFError(f"{error.strerror}{hint}") from error
        if last is None:
            return
        # Most formats end quietly when truncated.
        if container.format.name == "yuv4mpegpipe" and (last.pos or 0) + last.size < (container.size or 0):
            raise EOFError("it ends inside a frame")
        clock = re.fullmatch(r"(\d+):(\d+):([\d.]+)", stream.metadata.get("DURATION", ""))
        seconds = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]) if clock else 0
        is_short = end * (stream.time_base or 0) + 0.5 / (stream.average_rate or DEFAULT_FPS) < seconds
        promised = stream.frames if packets < stream.frames else f"{seconds:.2f} s" if is_short else None
    # An interrupted download ends in zeros, if its whole size was set aside first.
    if truncated or (promised and not np.fromfile(path, np.uint8, offset=max(0, path.stat().st_size - _TAIL)).any()):
        raise EOFError(f"its header promises {promised or 'more bytes'}")


def _as_displayed(pixels: np.ndarray, frame: Any) -> np.ndarray:
    """The display matrix sends `(x, y)` to `(a x + c y, b x + d y)`; it is taken to the nearest quarter turn."""
    if (matrix := frame.side_data.get("DISPLAYMATRIX")) is None:
        return pixels
    a, b, _, c, d = np.frombuffer(bytes(matrix), np.int32)[:5].tolist()
    pixels, across, down = (pixels, a, d) if abs(a) >= abs(b) else (pixels.swapaxes(0, 1), c, b)
    return pixels[:: -1 if down < 0 else 1, :: -1 if across < 0 else 1]


def _pixels(frame: Any, colour: bool) -> tuple[np.ndarray, int]:
    layout, bits = frame.format, frame.format.components[0].bits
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
    with parsing(f"--pixel-format {pixel_format}", "an FFmpeg name such as yuv420p10le"):
        package("av").VideoFormat(pixel_format)
    return {"video_size": f"{size[0]}x{size[1]}", "pixel_format": pixel_format}


def _is_truncated(path: Path) -> bool:
    """Whether a Matroska, AVI or MP4 file ends before its last part does. Each part begins with its kind and length.

    Frame counts and durations cannot say: whole files with uneven frame times or an edit list fall short of them too.
    """
    end, size = 0, path.stat().st_size
    with path.open("rb") as file:
        while file.seek(min(end, size)) < size and len(head := file.read(16)) >= 8:
            if head[:4] in _MATROSKA_PARTS:
                width = 9 - head[4].bit_length()  # the leading zeros count the length's further bytes
                start, unknown = 4 + width, 2 ** (7 * width) - 1
                length = int.from_bytes(head[4:start]) & unknown
            elif head[:4] == b"RIFF":
                start, unknown, length = 8, 2**32 - 1, int.from_bytes(head[4:8], "little")
            else:
                start, unknown, length = 0, 0, int.from_bytes(head[8:] if head[:4] == b"\0\0\0\1" else head[:4])
                if length < 8 or (end + length > size and head[4:8] not in _MP4_MEDIA):  # such as a phone's notes
                    break
            if length == unknown:  # a live recording
                break
            end += start + length
    return end > size
