"""Snapshot video: each exposure is the sum of 8 masked frames, with no noise. Frames run from 0 to 1."""

from pathlib import Path

import numpy as np
import scipy.io
import torch

from protocols import Case
from torch_sparse_kf.data import read_clip
from torch_sparse_kf.metrics import psnr
from torch_sparse_kf.operators import CodedExposure

REPORTING = ("snapshot/traffic48_cacti.mat", "snapshot/runner8_cacti.mat", "snapshot/drop8_cacti.mat")
VALIDATION = ("val/silent.mp4",)
FRAMES_A_SNAPSHOT, PEAK = 8, 255


def cases(data, files=REPORTING, *, snapshots=3, side=256):
    """Yield a case for each file in `data`: a benchmark's snapshots that have a truth, or a clip's simulated ones."""
    for path in (Path(data) / name for name in files):
        yield benchmark(path) if path.suffix == ".mat" else simulate(path, snapshots, side)


def benchmark(path):
    stored = scipy.io.loadmat(path)
    meas, mask, orig = (
        torch.from_numpy(stored[key].astype(np.float32)).movedim(2, 0) for key in ("meas", "mask", "orig")
    )
    truth = orig.unflatten(0, (-1, len(mask)))[None] / PEAK
    y = meas[None, : truth.shape[1]] / PEAK
    return Case(
        path.stem.removesuffix("_cacti"), truth.contiguous(), y.contiguous(), CodedExposure(mask.contiguous()), 0.0
    )


def simulate(path, snapshots, side):
    """The middle of a clip, through masks that are open half the time."""
    clip = (read_clip(path, frames=snapshots * FRAMES_A_SNAPSHOT) + 1) / 2
    top, left = (max(size - side, 0) // 2 for size in clip.shape[1:])
    truth = clip[:, top : top + side, left : left + side].unflatten(0, (snapshots, -1))[None].contiguous()
    A = CodedExposure(torch.rand(truth.shape[2:], generator=torch.Generator().manual_seed(0)) < 0.5)
    return Case(path.stem, truth, A(truth), A, 0.0)


def score(x, truth):
    """Each frame's PSNR in dB, averaged."""
    return psnr(x.flatten(1, 2), truth.flatten(1, 2), data_range=1.0).mean().item()
