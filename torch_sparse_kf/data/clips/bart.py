"""BART's images as clips, and estimates as BART's images."""

import math
from collections.abc import Generator
from pathlib import Path

import numpy as np

from torch_sparse_kf.data.arrays.cfl import SLICE_DIM, TIME_DIM, Cfl, cfl_output, write_cfl
from torch_sparse_kf.data.arrays.streamed import Frames, spooled
from torch_sparse_kf.data.clips.frames import ClipOptions, Frame, Output, Source
from torch_sparse_kf.data.parsing import check_frame_size, chosen_series, series_index

_SPACE = 3  # the first so many dimensions


def cfl_source(path: Path, options: ClipOptions) -> Source:
    cfl = Cfl.open(path)
    long = [dim for dim, size in enumerate(cfl.dims) if size > 1]
    space = [dim for dim in long if dim < _SPACE]
    if len(space) < 2:
        raise ValueError(f"{path} holds no pictures: of its sizes {cfl.sizes}, two of the first three must exceed 1")
    time = space[2] if len(space) == _SPACE and TIME_DIM not in long else TIME_DIM
    others = [dim for dim in long if dim not in (*space[:2], time)]
    sizes, shape = [cfl.dims[dim] for dim in others], [cfl.dims[dim] for dim in space[:2]]
    what = f"coils, slices or others, on BART's dimension {' and '.join(map(str, others))}"
    number = chosen_series(path, math.prod(sizes), options.series, what)
    fixed = dict(zip(others, series_index(number, sizes), strict=True))
    check_frame_size(path, shape)

    def frames() -> Generator[Frame, None, None]:
        for t in range(cfl.dims[time]):
            yield Frame(cfl.read({**fixed, time: t}).reshape(shape), None)

    return Source(frames, cfl.dims[time])


def write_cfl_clip(path: Path, frames: Frames, output: Output) -> None:
    if not output.slices:
        write_cfl(path, frames)
        return
    # BART keeps slices outside time, so a slice is written only when all frames are known.
    with cfl_output(path) as (file, dims), spooled(path, frames) as (_, stored):
        dims[TIME_DIM], dims[SLICE_DIM], dims[0], dims[1] = stored.shape
        for t, frame in enumerate(stored.slices(0)):
            for index, image in enumerate(frame.astype(np.dtype("<c8"))):
                file.seek((index * dims[TIME_DIM] + t) * image.nbytes)
                file.write(image.tobytes(order="F"))
