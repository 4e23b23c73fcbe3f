"""Spikes in k-space: single samples that a discharge has made far larger than their neighbours."""

import torch
from torch import Tensor

from torch_sparse_kf.data.scans.frames import Frame
from torch_sparse_kf.operators.outliers import standing_out

_ISOLATED = 50.0  # in power; the peak of a grating is as wide as one over the object's size, and stays below this
_NEIGHBOURS = (-4, -3, -2, 2, 3, 4)  # the next sample may share in the spike
_CENTRE = 2.0  # samples around the centre, where the peak of a flat image stands alone


def spikes_in(frame: Frame) -> Tensor:
    """Boolean `(S, H, W)` or `(S, R, M)`. It needs no earlier frame, so it can protect the calibration.

    An image's power falls with the square of the frequency. Once that is undone, a spike stands out of the whole frame,
    and far out of its neighbours along each axis on which it has any.
    """
    power = torch.add(*torch.view_as_real(frame.data).nan_to_num().double().square_().sum(1).unbind(-1))
    if frame.trajectory is None:
        down, across = (torch.arange(side) - side // 2 for side in power.shape[1:])
        radius, axes = (down[:, None] ** 2 + across**2).sqrt(), [1, 2]
    else:
        radius, axes = frame.trajectory.norm(dim=2), [2]
    level = power * radius**2
    sampled = (power > 0).flatten(1).sum(1, keepdim=True)
    suspects = standing_out(level.flatten(1), sampled).view(power.shape) & (radius > _CENTRE)
    if not suspects.any():
        return suspects
    around = torch.stack([power.roll(shift, axis) for axis in axes for shift in _NEIGHBOURS]).amax(0)
    return suspects & (power > _ISOLATED * around) & (around > 0)
