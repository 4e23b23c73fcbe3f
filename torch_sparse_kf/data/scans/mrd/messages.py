"""MRD's messages, read and written. Its own library allocates whatever a message promises, so we parse them."""

import contextlib
import enum
import functools
import io
import itertools
import math
import struct
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_sparse_kf.data.arrays.stored import Frames
from torch_sparse_kf.data.clips.frames import Output
from torch_sparse_kf.data.parsing import frame_time, package, parsing
from torch_sparse_kf.data.scans.raw_data import Frame

_NOT_IMAGING = (
    "IS_NOISE_MEASUREMENT",
    "IS_NAVIGATION_DATA",
    "IS_PHASECORR_DATA",
    "IS_HPFEEDBACK_DATA",
    "IS_DUMMYSCAN_DATA",
    "IS_RTFEEDBACK_DATA",
    "IS_SURFACECOILCORRECTIONSCAN_DATA",
    "IS_PHASE_STABILIZATION_REFERENCE",
    "IS_PHASE_STABILIZATION",
)
MOST_TEXT_BYTES, MOST_DATA_BYTES = 2**22, 2**26
TICK = 2.5e-3  # seconds, of the time stamps. The format leaves that open, and its tools follow Siemens
WINDOW = 2**12  # the 16-bit values that a viewer shows from black to white, as for a scanner's own images
_NAME_BYTES, _MAX_AXES = 1024, 7
COUNTER_RANGE, _NOISE_SAMPLES = 2**16, 2**14
_HEADER = """<?xml version="1.0"?>
<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD">
<experimentalConditions><H1resonanceFrequency_Hz>0</H1resonanceFrequency_Hz></experimentalConditions>
<encoding><encodedSpace>{}</encodedSpace><reconSpace>{}</reconSpace><encodingLimits/><trajectory>{}</trajectory></encoding>
</ismrmrdHeader>"""
_SPACE = (
    "<matrixSize><x>{1}</x><y>{0}</y><z>1</z></matrixSize><fieldOfView_mm><x>{3}</x><y>{2}</y><z>1</z></fieldOfView_mm>"
)


class Kind(enum.IntEnum):
    CONFIG_FILE = 1
    CONFIG_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6  # this and the next are Gadgetron's
    RESPONSE = 7
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026
    NDARRAY = 1030


class Text(NamedTuple):
    """A configuration, the XML header, a line for the log, or a query or its response, which share a `number`."""

    kind: Kind
    content: bytes
    number: int = 0


class Readout(NamedTuple):
    """An acquisition's `head` record, its samples `(C, n)` and their places `(n, dimensions)`."""

    head: Any
    data: np.ndarray
    trajectory: np.ndarray


class Image(NamedTuple):
    """An image's `head` record, its XML attributes, and its pixels `(channels, z, y, x)`."""

    head: Any
    attributes: bytes
    data: np.ndarray


Message = Text | Readout | Image
CLOSE = struct.pack("<H", Kind.CLOSE)
library = functools.partial(package, "ismrmrd")
_TEXT_KINDS = (Kind.CONFIG_FILE, Kind.CONFIG_TEXT, Kind.HEADER, Kind.TEXT)


class CutShort(ValueError):
    """The stream ended before its close message."""


def begins_a_stream(first_bytes: bytes) -> bool:
    """No text, and no HDF5 file, begins with these control characters."""
    return bool(first_bytes) and first_bytes[0] in (*_TEXT_KINDS, Kind.QUERY)


def read_messages(read: Callable[[int], bytes], label: object) -> Iterator[Message]:
    """Up to the close message. `read(n)` gives under `n` bytes only at the end. Waveforms and arrays are skipped."""
    hdf5 = library().hdf5

    def take(count: int, what: str, most: int = MOST_DATA_BYTES) -> bytes:
        if count > most:
            raise ValueError(f"{label} promises {what} of {count:,} bytes, and the limit is {most:,}")
        if len(found := read(count)) < count:
            between_messages = what == "a message" and not found
            raise CutShort(f"{label} was not closed" if between_messages else f"{label} ended within {what}")
        return found

    def array(dtype: Any, shape: tuple[int, ...], what: str) -> np.ndarray:
        return np.frombuffer(take(np.dtype(dtype).itemsize * math.prod(map(int, shape)), what), dtype).reshape(shape)

    def element_type(code: int) -> np.dtype:
        with parsing(label, "an MRD stream"):
            return library().image.get_dtype_from_data_type(code)

    while (kind := int.from_bytes(take(2, "a message"), "little")) != Kind.CLOSE:
        if kind in _TEXT_KINDS:
            size = _NAME_BYTES if kind == Kind.CONFIG_FILE else int.from_bytes(take(4, "a text"), "little")
            yield Text(Kind(kind), take(size, "a text", MOST_TEXT_BYTES).partition(b"\0")[0])
        elif kind == Kind.QUERY:
            _, correlation, size = array("<u8", (3,), "a query").tolist()
            yield Text(Kind.QUERY, take(size, "a query", MOST_TEXT_BYTES), correlation)
        elif kind == Kind.ACQUISITION:
            head = array(hdf5.acquisition_header_dtype, (1,), "a readout")[0]
            trajectory = array("<f4", (head["number_of_samples"], head["trajectory_dimensions"]), "a trajectory")
            samples = array("<c8", (head["active_channels"], head["number_of_samples"]), "a readout")
            yield Readout(head, samples, trajectory)
        elif kind == Kind.IMAGE:
            head = array(hdf5.image_header_dtype, (1,), "an image")[0]
            attributes = take(int.from_bytes(take(8, "an image"), "little"), "attributes", MOST_TEXT_BYTES)
            shape = head["channels"], *head["matrix_size"][::-1]
            yield Image(head, attributes, array(element_type(head["data_type"]), shape, "an image"))
        elif kind == Kind.WAVEFORM:
            head = array(hdf5.waveform_header_dtype, (1,), "a waveform")[0]
            array("<u4", (head["channels"], head["number_of_samples"]), "a waveform")
        elif kind == Kind.NDARRAY:
            code, _, axes = array("<u2", (3,), "an array").tolist()
            sizes = struct.unpack(f"<{axes}Q", take(8 * axes, "an array's sizes", 8 * _MAX_AXES))
            take(element_type(code).itemsize * math.prod(sizes), "an array")
        else:
            raise ValueError(f"{label} holds a message of the unknown kind {kind}, so it is no MRD stream")


def encoded(message: Message) -> bytes:
    if isinstance(message, Readout):
        parts = message.head, message.trajectory.astype("<f4"), message.data.astype("<c8")
        return struct.pack("<H", Kind.ACQUISITION) + b"".join(part.tobytes() for part in parts)
    if isinstance(message, Image):
        head = struct.pack("<H", Kind.IMAGE) + message.head.tobytes() + struct.pack("<Q", len(message.attributes))
        return head + message.attributes + message.data.tobytes()
    if message.kind == Kind.CONFIG_FILE:
        return struct.pack(f"<H{_NAME_BYTES}s", message.kind, message.content)
    if message.kind == Kind.RESPONSE:
        return struct.pack("<HQQ", message.kind, message.number, len(message.content)) + message.content
    content = message.content + b"\0" * (message.kind == Kind.TEXT)  # a scanner's client logs it as a C string
    return struct.pack("<HI", message.kind, len(content)) + content


@functools.cache
def bits(*names: str) -> np.uint64:
    """The flags `ACQ_NAME`."""
    return np.uint64(sum(1 << getattr(library(), f"ACQ_{name}") - 1 for name in names))


def flagged(flags: Any, *names: str) -> Any:
    return flags & bits(*names) != 0


def roles(flags: Any) -> tuple[Any, Any]:
    """Whether readouts with these flags are for the image, and whether they are for the coil maps alone."""
    measured = ~flagged(flags, *_NOT_IMAGING)
    reference = flagged(flags, "IS_PARALLEL_CALIBRATION") & ~flagged(flags, "IS_PARALLEL_CALIBRATION_AND_IMAGING")
    return measured & ~reference, measured & reference


def write_mrd_stream(path: Path, frames: Frames, output: Output) -> None:
    with path.open("wb") as file:
        file.writelines(map(encoded, _images(frames, output)))
        file.write(CLOSE)


def write_mrd_hdf5(path: Path, frames: Frames, output: Output) -> None:
    """As `dataset/image_0`."""
    with _DeferredErrors(path, "w+") as file, contextlib.closing(library().Dataset(file)) as dataset:
        for image in itertools.takewhile(lambda _: not file.error, _images(frames, output)):
            dataset.append_image("image_0", library().Image.from_bytes(encoded(image)[2:]))
    if file.error:
        raise file.error


class _DeferredErrors(io.FileIO):
    """A file that keeps the `error` of a failed write to itself. HDF5 cannot close a file after seeing one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.error = self.error or error
        return len(data)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.error = self.error or error
        return size or 0


def _images(frames: Frames, output: Output) -> Iterator[Image]:
    for index, (t, place, pixels) in enumerate(output.planes(frames), 1):
        stamp, geometry = round(t * (frame_time(output.fps) or 0) / TICK), output.geometry
        head = _head("acquisition", slice=place, repetition=t % COUNTER_RANGE, acquisition_time_stamp=stamp)
        height, width, thickness = np.multiply(geometry.size, (*pixels.shape, 1)) if geometry else (0, 0, 0)
        if geometry and geometry.corners:
            down, across = directions = np.reshape(geometry.directions[place], (2, 3))
            head["phase_dir"], head["read_dir"], head["slice_dir"] = down, across, np.cross(across, down)
            head["position"] = geometry.corners[place] + (np.array(pixels.shape) // 2 * geometry.size[:2]) @ directions
        yield image_of(pixels, head, (width, height, thickness), index)


def image_of(pixels: np.ndarray, readout: Any, field_of_view: tuple[float, float, float], index: int) -> Image:
    """`pixels` `(H, W)` in the place and at the time of the `readout`'s head. Those of 16 bits get a window."""
    ismrmrd, is_complex, is_16_bit = library(), np.iscomplexobj(pixels), pixels.dtype == np.uint16
    attributes = _attributes(*(tuple(map(str, readout[name])) for name in ("read_dir", "phase_dir")), is_16_bit)
    pixels = pixels.astype("<c8" if is_complex else "<u2" if is_16_bit else "<f4")
    kind = "COMPLEX" if is_complex else "REAL" if (pixels < 0).any() else "MAGNITUDE"
    shared = set(ismrmrd.hdf5.image_header_dtype.names) - {"version", "flags"}
    head = _head(
        "image",
        **{name: part[name] for part in (readout["idx"], readout) for name in shared.intersection(part.dtype.names)},
        data_type=ismrmrd.image.get_data_type_from_dtype(pixels.dtype),
        image_type=getattr(ismrmrd, f"IMTYPE_{kind}"),
        matrix_size=(*pixels.shape[::-1], 1),
        field_of_view=field_of_view,
        channels=1,
        image_index=index % COUNTER_RANGE,
        attribute_string_len=len(attributes),
    )
    return Image(head, attributes, pixels[None, None])


@functools.lru_cache(128)
def _attributes(row_direction: tuple[str, ...], column_direction: tuple[str, ...], has_window: bool) -> bytes:
    meta = {"ImageRowDir": list(row_direction), "ImageColumnDir": list(column_direction), "DataRole": ["Image"]}
    meta |= {"WindowCenter": [str(WINDOW // 2)], "WindowWidth": [str(WINDOW)]} if has_window else {}
    return library().Meta(meta).serialize().encode()


def as_messages(
    frames: Iterable[Frame], shape: tuple[int, ...], noise: np.ndarray | None = None, oversampling: float = 1.0
) -> Iterator[Message]:
    """The header, any noise `(C, n)`, and each frame's readouts. Arrays have no geometry, so a pixel is 1 mm."""
    for t, (data, trajectory) in enumerate(frames):
        if t == 0:
            spaces = (_SPACE.format(*shape, *(factor * side for side in shape)) for factor in (oversampling, 1))
            yield Text(Kind.HEADER, _HEADER.format(*spaces, "cartesian" if trajectory is None else "other").encode())
            for part in () if noise is None else np.array_split(noise, -(-noise.shape[1] // _NOISE_SAMPLES), 1):
                yield _readout(part, None, flags=bits("IS_NOISE_MEASUREMENT"))
        for place, samples in enumerate(data.nan_to_num().numpy()):
            rows = np.flatnonzero(samples.any((0, 2))) if trajectory is None else range(len(trajectory))
            for row in rows:
                path = None if trajectory is None else trajectory[row].numpy()[:, ::-1]
                counters = {"kspace_encode_step_1": row, "slice": place, "repetition": t % COUNTER_RANGE}
                yield _readout(samples[:, row], path, flags=bits("LAST_IN_SLICE") * (row == rows[-1]), **counters)


def _readout(data: np.ndarray, trajectory: np.ndarray | None, **fields: Any) -> Readout:
    if (count := data.shape[1]) >= COUNTER_RANGE:
        raise ValueError(f"a readout may hold {COUNTER_RANGE - 1:,} samples, not {count:,}; name its axes with --axes")
    trajectory = np.empty((count, 0), np.float32) if trajectory is None else trajectory
    fields |= {"number_of_samples": count, "center_sample": count // 2, "trajectory_dimensions": trajectory.shape[1]}
    head = _head("acquisition", active_channels=len(data), available_channels=len(data), **fields)
    return Readout(head, data, trajectory)


def _head(kind: str, **fields: Any) -> Any:
    head = np.zeros(1, getattr(library().hdf5, f"{kind}_header_dtype"))[0]
    for name, value in (fields | {"version": 1}).items():
        (head if name in head.dtype.fields else head["idx"])[name] = value
    return head
