"""Writing a sequence frame by frame, as numbers or as pictures."""

import itertools
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from torch import Tensor

from torch_sparse_kf._checks import check_positive, check_tensor
from torch_sparse_kf._files import PathLike, atomic_output
from torch_sparse_kf.data.arrays.streamed import Frames, like_first
from torch_sparse_kf.data.clips.formats import writer_for
from torch_sparse_kf.data.clips.frames import Output
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS


def write_clip(
    path: PathLike,
    frames: Iterable[Tensor],
    *,
    levels: tuple[float, float] | None = None,
    fps: float = DEFAULT_FPS,
    slices: bool = False,
    geometry: Geometry | None = None,
    patient: Mapping[str, str] | None = None,
) -> None:
    """Write frames `(N,)`, `(H, W)` or `(3, H, W)` as they come. The file appears only when it is whole.

    Args:
        path: .npy, .npz, .mat, .csv, .tif, .nii, .nii.gz and .cfl keep the numbers, and .mrd and .h5 keep them as MRD
            images. .mp4, .mov, .mkv, .avi, .gif and .png hold 8-bit pictures. .dcm is a folder with a DICOM series.
        frames: A tensor with time first, or any iterable.
        levels: Black and white of the pictures; by default the extremes. Complex frames show their modulus.
        fps: Frames a second. If it is left out, video plays at 25 and other files record no time.
        slices: Whether frames are `(S, H, W)`, with slices and never colours. Pictures show them side by side.
        geometry: Where the pixels lie, for NIfTI, DICOM and MRD.
        patient: Tags by their DICOM keywords, such as `PatientName`, for DICOM alone.

    Examples:
        >>> import torch
        >>> write_clip(path := getfixture("tmp_path") / "x.npy", (torch.zeros(4, 6) for _ in range(3)))
        >>> np.load(path).shape
        (3, 4, 6)
    """
    check_positive("fps", fps)
    write, kind = writer_for(Path(path))
    output = Output(levels, fps, slices, geometry, patient or {})

    def arrays() -> Frames:
        rest = map(_as_slices if slices else as_array, frames)
        first = next(rest, None)
        if first is None:
            raise ValueError(f"there are no frames to write to {path}")
        if first.ndim == 1 and not kind.vectors:
            raise ValueError(f"{path} needs images, but frames have shape {first.shape}; pass --shape, or use .npy")
        if geometry and len(geometry.corners) not in (0, count := len(first) if slices else 1):
            raise ValueError(f"the geometry places {len(geometry.corners)} slices, but a frame has {count}")
        yield from like_first(itertools.chain([first], rest))

    if kind.paired:
        write(Path(path), arrays(), output)
        return
    with atomic_output(path) as temporary:
        temporary.touch()  # a folder that cannot be written to fails before the work, not after it
        write(temporary, arrays(), output)


def as_array(frame: Tensor) -> np.ndarray:
    """A frame as files hold it, with any colour last."""
    if check_tensor("a frame", frame).ndim not in (1, 2) and frame.shape[:-2] != (3,):
        shapes = "(N,), (H, W) or (3, H, W), or else (S, H, W) with slices=True"
        raise ValueError(f"a frame must have shape {shapes}; got {tuple(frame.shape)}")
    return (frame.movedim(0, -1) if frame.ndim == 3 else frame).numpy(force=True)


def _as_slices(frame: Tensor) -> np.ndarray:
    if check_tensor("a frame", frame).ndim != 3:
        raise ValueError(f"a frame of slices must have shape (S, H, W), got {tuple(frame.shape)}")
    return frame.numpy(force=True)
