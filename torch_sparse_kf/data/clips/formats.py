"""The one table that finds a clip's reader or writer."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from torch_sparse_kf._files import suffix_of
from torch_sparse_kf.data.arrays.streamed import Frames
from torch_sparse_kf.data.clips.arrays import array_source, write_csv, write_matlab, write_numpy
from torch_sparse_kf.data.clips.bart import cfl_source, write_cfl_clip
from torch_sparse_kf.data.clips.dicom import DICOM_SUFFIXES, dicom_source, is_dicom
from torch_sparse_kf.data.clips.dicom_series import write_dicom
from torch_sparse_kf.data.clips.folders import folder_source
from torch_sparse_kf.data.clips.frames import ClipOptions, Output, Source
from torch_sparse_kf.data.clips.images import IMAGE_SUFFIXES, animation_source
from torch_sparse_kf.data.clips.mrd_images import write_mrd_hdf5, write_mrd_stream
from torch_sparse_kf.data.clips.nifti import nifti_source, write_nifti
from torch_sparse_kf.data.clips.pictures import write_levelled
from torch_sparse_kf.data.clips.tiff import TIFF_SUFFIXES, tiff_source, write_tiff
from torch_sparse_kf.data.clips.video import VIDEO_SUFFIXES, video_source

Reader = Callable[[Path, ClipOptions], Source]
Writer = Callable[[Path, Frames, Output], None]


@dataclass(frozen=True)
class ClipFormat:
    """How files of one suffix are read and written.

    Attributes:
        vectors: Whether it can hold frames `(N,)` that are no pictures.
        paired: Whether it writes several files, and so itself sees to it that they appear only when whole.
    """

    read: Reader | None = None
    write: Writer | None = None
    vectors: bool = False
    paired: bool = False


FORMATS: dict[str, ClipFormat] = {
    **dict.fromkeys(VIDEO_SUFFIXES, ClipFormat(video_source)),
    **dict.fromkeys((".avi", ".mkv", ".mov", ".mp4"), ClipFormat(video_source, write_levelled)),
    **dict.fromkeys(IMAGE_SUFFIXES, ClipFormat(animation_source)),
    **dict.fromkeys((".gif", ".png"), ClipFormat(animation_source, write_levelled)),
    **dict.fromkeys(TIFF_SUFFIXES, ClipFormat(tiff_source, write_tiff)),
    **dict.fromkeys(DICOM_SUFFIXES, ClipFormat(dicom_source)),
    ".dcm": ClipFormat(dicom_source, write_dicom, paired=True),
    ".mrd": ClipFormat(None, write_mrd_stream),
    ".h5": ClipFormat(None, write_mrd_hdf5),
    **dict.fromkeys((".nii", ".nii.gz"), ClipFormat(nifti_source, write_nifti)),
    **dict.fromkeys((".npy", ".npz"), ClipFormat(array_source, write_numpy, vectors=True)),
    ".mat": ClipFormat(array_source, write_matlab, vectors=True),
    ".cfl": ClipFormat(cfl_source, write_cfl_clip, vectors=True, paired=True),
    ".csv": ClipFormat(None, write_csv, vectors=True),
}
CLIP_SUFFIXES = frozenset(suffix for suffix, kind in FORMATS.items() if kind.read) - (IMAGE_SUFFIXES - TIFF_SUFFIXES)


def reader_for(path: Path) -> Reader:
    if path.is_dir():
        return folder_source
    if (read := FORMATS.get(suffix_of(path), ClipFormat()).read) is not None:
        return read
    if is_dicom(path):
        return dicom_source
    raise ValueError(f"{path} must be a folder of images or end in one of {' '.join(sorted(CLIP_SUFFIXES))}")


def writer_for(path: Path) -> tuple[Writer, ClipFormat]:
    kind = FORMATS.get(suffix_of(path), ClipFormat())
    if kind.write is None:
        suffixes = sorted(suffix for suffix, each in FORMATS.items() if each.write)
        raise ValueError(f"{path} must end in one of {' '.join(suffixes)}")
    return kind.write, kind
