"""Reading clips."""

import itertools
from pathlib import Path

import av
import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._files import PathLike


def read_clip(path: PathLike, *, frames: int | None = None, crop: int | None = None, shrink: int = 1) -> Tensor:
    """A clip's luma as float32 `(T, H, W)` in [-1, 1], reduced `shrink` times and then cut to the top-left square."""
    if Path(path).suffix == ".npy":
        clip = torch.from_numpy(np.load(path)[:frames])
    else:
        with av.open(str(path)) as container:
            decoded = itertools.islice(container.decode(video=0), frames)
            clip = torch.from_numpy(np.stack([f.to_ndarray(format="yuv420p")[: f.height] for f in decoded]))
    clip = clip.float() if clip.is_floating_point() else clip / 127.5 - 1
    return torch.nn.functional.avg_pool2d(clip, shrink)[:, :crop, :crop].contiguous()


def find_clips(folder: PathLike) -> list[Path]:
    """The clips in a folder."""
    return sorted(path for path in Path(folder).iterdir() if path.suffix in (".mp4", ".264", ".avi", ".mkv", ".npy"))
