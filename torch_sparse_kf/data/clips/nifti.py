"""NIfTI images, through nibabel. A frame's rows and columns are the file's first two axes, in that order."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured

from torch_sparse_kf.data.arrays.stored import Frames, spooled
from torch_sparse_kf.data.clips.frames import Frame, Output, Source, series_index
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_frame_size, frame_time, package, parsing

_TIME, _VECTOR = 3, 4
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6}
_MILLIMETRES = {"mm": 1.0, "meter": 1e3, "micron": 1e-3}
_MIRROR = np.diag([-1.0, -1, 1, 1])  # between DICOM's coordinates and NIfTI's, which run to the right and the front
_LONGEST_AXIS = 2**15 - 1  # in NIfTI-1


def nifti_source(path: Path, given: Options) -> Source:
    nibabel = package("nibabel")
    with parsing(path, "NIfTI"):
        header = (image := nibabel.load(path)).header
        shape, step = header.get_data_shape(), float(header["pixdim"][_TIME + 1])
        seconds = step * _SECONDS.get(header.get_xyzt_units()[1], 0)
    if len(shape) < 2 or min(shape) < 1:
        raise ValueError(f"{path} holds no pictures: its shape is {shape}")
    long = [axis for axis, size in enumerate(shape) if size > 1]
    space = [axis for axis in long if axis < _TIME]
    timed = _TIME in long
    picture = space if timed and len(space) == 2 else [0, 1]  # one slice may lie in any plane
    time = _TIME if timed else 2 if 2 in long else None
    real = header.get_data_dtype().kind != "c"
    colour = [_VECTOR] if real and shape[_VECTOR:] == (3,) and header.get_intent()[0] == "rgb vector" else []
    others = [axis for axis in long if axis not in (*picture, time, *colour)]
    fixed = series_index(path, shape, others, given.series, f"slices or components of {shape}")
    check_frame_size(path, [shape[axis] for axis in picture])
    length = 1 if time is None else shape[time]

    def frames() -> Iterator[Frame]:
        # Kept open, or each frame of a .gz would be unpacked from the file's start.
        with nibabel.openers.ImageOpener(str(path)) as file:
            values = image.from_file_map(image.make_file_map({"image": file.fobj}), mmap=False).dataobj
            for t in range(length):
                at = fixed | {time: t} | dict.fromkeys((*picture, *colour), slice(None))
                with parsing("the next one", "NIfTI", raises=EOFError):
                    pixels = values[tuple(at.get(axis, 0) for axis in range(len(shape)))]  # slope and intercept apply
                yield Frame.of(structured_to_unstructured(pixels)) if pixels.dtype.names else Frame(pixels)

    fps = 1 / seconds if timed and 0 < seconds < np.inf else DEFAULT_FPS
    has_affine, unit = header["sform_code"] or header["qform_code"], header.get_xyzt_units()[0]
    axes, scale = [*picture, 3 - sum(picture)], _MILLIMETRES.get(unit, 1)
    if has_affine and time != 2:  # slices that are read as frames share no place
        affine = scale * (_MIRROR @ header.get_best_affine())[:3]
        geometry = Geometry.of_steps(affine @ [*(fixed.get(axis, 0) for axis in range(3)), 1], affine.T[axes])
    else:
        geometry = Geometry.of(scale * header["pixdim"][1:4][axes]) if has_affine or unit in _MILLIMETRES else None
    return Source(frames, length, fps, channels=True, geometry=geometry)


def write_nifti(path: Path, frames: Frames, output: Output) -> None:
    """As `(H, W, S, T)`, or `(H, W, 1, T, 3)` in colour. What is not known is left unset."""
    nibabel, geometry, seconds = package("nibabel"), output.geometry, frame_time(output.fps)
    # The file's first axis runs fastest, so a frame is parked as (C, S, W, H).
    volumes = (frame.mT[None] if output.slices else np.atleast_3d(frame).T[:, None] for frame in frames)
    with spooled(path, (each.astype(np.result_type(each, np.float32)) for each in volumes)) as (_, stored):
        length, channels, *space = stored.shape
        header = nibabel.Nifti1Header() if max(stored.shape) <= _LONGEST_AXIS else nibabel.Nifti2Header()
        header.set_data_dtype(next(stored.slices(0)).dtype)
        header.set_data_shape((*space[::-1], length, channels)[: 4 + (channels > 1)])
        header.set_intent("rgb vector" if channels > 1 else "none")
        header["pixdim"][1:5] = *((size or 1 for size in geometry.size) if geometry else (1, 1, 1)), seconds or 0
        header.set_xyzt_units("mm" if geometry else None, "sec" if seconds else None)
        if geometry and (affine := geometry.affine()) is not None:
            header.set_qform(_MIRROR @ affine, "scanner")
            header.set_sform(_MIRROR @ affine, "scanner")
        elif geometry and geometry.corners:
            warnings.warn("NIfTI cannot place slices that are uneven or not parallel; DICOM and MRD can", stacklevel=1)
        with nibabel.openers.ImageOpener(str(path), "wb") as file:
            header.write_to(file)
            file.write(bytes(header.get_data_offset() - file.tell()))
            for channel in range(channels):
                for volume in stored.slices(0):
                    file.write(volume[channel].tobytes())
