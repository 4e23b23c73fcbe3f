"""Writing frames as MRD images: a stream of messages, or a group of an HDF5 file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf.data.arrays.streamed import Frames
from torch_sparse_kf.data.clips.frames import Output
from torch_sparse_kf.data.parsing import frame_time
from torch_sparse_kf.data.scans.mrd.messages import CLOSE, TICK, Image, encoded, library
from torch_sparse_kf.data.scans.mrd.writing import COUNTER_RANGE, image_of


def write_mrd_stream(path: Path, frames: Frames, output: Output) -> None:
    with path.open("wb") as file:
        file.writelines(map(encoded, _images(frames, output)))
        file.write(CLOSE)


def write_mrd_hdf5(path: Path, frames: Frames, output: Output) -> None:
    """As `dataset/image_0`."""
    path.unlink(missing_ok=True)
    dataset = library().Dataset(str(path))
    try:
        for image in _images(frames, output):
            dataset.append_image("image_0", library().Image.from_bytes(encoded(image)[2:]))
    finally:
        dataset.close()


def _images(frames: Frames, output: Output) -> Iterator[Image]:
    geometry, index = output.geometry, 0
    for t, frame in enumerate(frames):
        if frame.ndim == 3 and not output.slices:
            raise ValueError("MRD images take grey frames; for colour choose .tif or .nii")
        for place, pixels in enumerate(frame if output.slices else [frame]):
            head, index = np.zeros(1, library().hdf5.acquisition_header_dtype)[0], index + 1
            head["idx"]["slice"], head["idx"]["repetition"] = place, t % COUNTER_RANGE
            head["acquisition_time_stamp"] = round(t * (frame_time(output.fps) or 0) / TICK)
            height, width, thickness = np.multiply(geometry.size, (*pixels.shape, 1)) if geometry else (0, 0, 0)
            if geometry and geometry.corners:
                down, across = directions = np.reshape(geometry.directions[place], (2, 3))
                head["phase_dir"], head["read_dir"], head["slice_dir"] = down, across, np.cross(across, down)
                centre = np.array(pixels.shape) // 2 * geometry.size[:2]
                head["position"] = geometry.corners[place] + centre @ directions
            yield image_of(pixels, head, (width, height, thickness), index)
