"""Random coded exposures."""

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf.extend.flow import local_mean
from torch_sparse_kf.operators import CodedExposure, Operator

FRAMES_A_SNAPSHOT = (4, 6, 8, 8, 8, 8, 8, 10, 12, 16)


def any_snapshot(x: Tensor, rate: float, random: np.random.Generator) -> tuple[Tensor, Operator]:
    """Masks for windows `(B, T, K, H, W)`: drawn for each frame, or one that slides; binary, or grey as optics blur."""
    count, height, width = x.shape[2:]
    open_share = 0.5 if random.random() < 0.8 else random.uniform(0.25, 0.6)
    if random.random() < 0.5:
        masks = random.random((count, height, width)) < open_share
    else:
        sheet, axis, step = random.random((height, width)) < open_share, random.integers(2), random.choice([-1, 1])
        masks = np.stack([np.roll(sheet, step * k, axis) for k in range(count)])
    coded = torch.from_numpy(masks).float()
    if random.random() < 0.15:
        coded = coded.lerp(local_mean(coded[None])[0], random.uniform(0.1, 0.7))
    return x, CodedExposure(coded)
