"""Clips as the arrays of NumPy, MATLAB and BART. In reading them, the work is to learn which axis is time."""

import itertools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf._files import atomic_output
from torch_sparse_kf.data.arrays import stored
from torch_sparse_kf.data.arrays.stored import SLICE_DIM, TIME_DIM, Frames, StoredArray, spooled
from torch_sparse_kf.data.clips.frames import Frame, Output, Source, chosen_series, series_index
from torch_sparse_kf.data.parsing import Options, Shape, check_frame_size

_CHANNEL_COUNTS = (1, 3, 4)
_MATLAB_BYTES = 2**31


def array_source(path: Path, given: Options) -> Source:
    arrays = stored.arrays_in(path)
    clips = [name for name, array in arrays.items() if len(array.shape) in (3, 4) or len(arrays) == 1]
    array = stored.pick(path, arrays, clips if given.key is None else [given.key], "the clip", "--key")
    return stored_source(array, given, usual=-1 if path.suffix.lower() == ".mat" else 0)._replace(channels=True)


def stored_source(array: StoredArray, given: Options, *, usual: int) -> Source:
    """A fourth axis holds colour if it can, and otherwise series: coils, slices or channels."""
    if len(array.shape) not in (3, 4):
        raise ValueError(f"{array} must be a clip (T, H, W) or (T, H, W, 3)")
    axis = find_time_axis(array, usual) if given.time_axis is None else {"first": 0, "last": -1}[given.time_axis]
    picture, planes, planes_axis = _parts(array.frame_shape(axis))
    check_frame_size(array.label, picture)

    def frames(chosen: int | slice) -> Iterator[np.ndarray]:
        return (np.moveaxis(np.atleast_3d(frame), planes_axis, -1)[..., chosen] for frame in array.slices(axis))

    if planes in (3, 4) and given.series is None and not np.iscomplexobj(last := next(frames(-1))):
        if planes == 4 and (last != last[0, 0]).any():
            advice = "if they are coils or slices, choose one with --series"
            warnings.warn(f"{array.label}: the last of 4 channels was dropped as alpha; {advice}", stacklevel=1)
        return Source(lambda: map(Frame.of, frames(slice(3))), array.shape[axis])
    what = f"coils, slices or channels of {array.shape}, with time {'last' if axis else 'first'}"
    series = chosen_series(array.label, planes, given.series, what)
    return Source(lambda: map(Frame.of, frames(series)), array.shape[axis])


def _parts(frame: Shape) -> tuple[Shape, int, int]:
    """A frame's picture, its count of planes, and their end: one with as many entries as colour has, or the shorter."""
    first, last = frame[0], frame[-1]
    if len(frame) == 2 or last in _CHANNEL_COUNTS or (first not in _CHANNEL_COUNTS and last < first):
        return frame[:2], math.prod(frame[2:]), -1
    return frame[1:], first, 0


def find_time_axis(array: StoredArray, usual: int) -> int:
    """The format's usual axis (first for NumPy, last for MATLAB), unless the array gives cause for doubt."""
    other = -1 - usual
    (expected, planes, _), (rival, rival_planes, _) = (_parts(array.frame_shape(axis)) for axis in (usual, other))
    if planes not in _CHANNEL_COUNTS or rival_planes not in _CHANNEL_COUNTS:
        # Three or four frames also look like colour. Take them so only if that leaves no narrower picture.
        return other if rival_planes in _CHANNEL_COUNTS and min(rival) >= min(expected) else usual
    gain = abs(math.log(expected[0] / expected[1])) - abs(math.log(rival[0] / rival[1]))  # in squareness
    is_likelier = gain > 0 and (rival[0] == rival[1] or gain > math.log(2) or _is_steadiest(array, other))
    if is_likelier or (gain == 0 and usual == -1):
        raise ValueError(f"which axis of {array} is time? Pass --time-axis first or last")
    return usual


def _is_steadiest(array: StoredArray, axis: int) -> bool:
    """Whether values change far less along this end axis than along the opposite one, as they do over time."""
    block = np.stack([*itertools.islice(array.slices(array.stream_axis), 16)], array.stream_axis).astype(np.complex64)
    if 1 in (block.shape[0], block.shape[-1]):
        return False
    along, across = (np.abs(np.diff(block, axis=end)).mean() for end in (axis, -1 - axis))
    return bool(along < across / 2)


def write_matlab(path: Path, frames: Frames, output: Output) -> None:
    import scipy.io

    pictures_first = (np.moveaxis(frame, 0, -1) if output.slices else frame for frame in frames)
    with spooled(path, pictures_first) as (spool, array), path.open("wb") as file:
        if spool.stat().st_size > _MATLAB_BYTES:
            raise ValueError("the estimate is larger than 2 GiB, the limit for .mat; write .npy")
        scipy.io.savemat(file, {"x": np.moveaxis(array.read(), 0, -1)})


def write_csv(path: Path, frames: Frames, output: Output) -> None:
    with path.open("w") as file:
        file.writelines(",".join(str(value).strip("()") for value in frame.ravel()) + "\n" for frame in frames)


def cfl_source(path: Path, given: Options) -> Source:
    cfl = stored.Cfl(path)
    if len(space := [dim for dim in cfl.long if dim < 3]) < 2:
        raise ValueError(f"{cfl} holds no pictures: two of its first three sizes must exceed 1")
    picture, time = space[:2], 2 if len(space) == 3 and TIME_DIM not in cfl.long else TIME_DIM
    others = [dim for dim in cfl.long if dim not in (*picture, time)]
    fixed = series_index(path, cfl.dims, others, given.series, f"coils, slices or others, on the dimensions {others}")
    check_frame_size(path, [cfl.dims[dim] for dim in picture])
    return Source(lambda: (Frame(cfl.read(picture, fixed | {time: t})) for t in range(cfl.dims[time])), cfl.dims[time])


def write_cfl(path: Path, frames: Frames, output: Output) -> None:
    """With the .hdr beside it. The pair of files appears only when it is whole."""
    (data, header), dims = stored.pair_of(path), [1] * stored.DIMENSIONS
    with atomic_output(header) as header_part, atomic_output(data) as data_part, data_part.open("wb") as file:
        if output.slices:  # BART keeps slices outside time, so a slice's place depends on the number of frames
            with spooled(data, frames) as (_, array):
                dims[TIME_DIM], dims[SLICE_DIM], dims[0], dims[1] = array.shape
                for t, place, pixels in output.planes(array.slices(0)):
                    file.seek((place * dims[TIME_DIM] + t) * pixels.size * 8)
                    file.write(pixels.astype("<c8").tobytes(order="F"))
        else:
            for count, frame in enumerate(frames, 1):
                dims[: frame.ndim], dims[TIME_DIM] = frame.shape, count
                file.write(frame.astype("<c8").tobytes(order="F"))
        header_part.write_text(f"# Dimensions\n{' '.join(map(str, dims))}\n")
