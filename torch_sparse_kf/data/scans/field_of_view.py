"""How far an object reaches beyond the image, which oversampled spokes show in their projections."""

import math

import torch

from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.scans.frames import Frame

_FACTORS = (1.0, 1.25, 1.5, 1.75, 2.0)
_OUTSIDE = 0.003  # of a projection's energy; less causes no visible streaks
_QUIET_SHARE, _ABOVE_NOISE = 0.15, 8.0
_RESOLUTION = 24  # cycles per field of view; a blurred projection has less noise


def needed_field(frame: Frame, encoded: float) -> float:
    """The width to solve on, in fields of view. Where the readouts cannot tell, it is the `encoded` one."""
    if frame.trajectory is None or (steps := frame.spacing()) is None:
        return 1.0 if frame.trajectory is None else encoded
    taper = (-2 * (frame.trajectory.norm(dim=2) / _RESOLUTION) ** 2).exp()
    projections = squared(torch.fft.fft(frame.data.nan_to_num().to(torch.complex128) * taper)).sum((0, 1))
    floor = _ABOVE_NOISE ** (frame.data.shape[1] ** -0.5) * projections.quantile(_QUIET_SHARE, 1, keepdim=True)
    signal = (projections - floor).clamp(min=0)
    # The width of the smallest field whose shadow covers each point of each projection, less that blur.
    width = 2 * torch.fft.fftfreq(projections.shape[1]).abs() / steps.abs().sum(1, keepdim=True) - 2 / _RESOLUTION
    widest = float(1 / steps.abs().max())
    for factor in _FACTORS:
        outside = (signal * (width > factor)).sum(1) / projections.sum(1)
        if factor >= widest - 0.01 or outside.nan_to_num().max() <= _OUTSIDE:
            break
    return factor


def widened(shape: tuple[int, ...], factor: float) -> tuple[int, ...]:
    """The shape of a wider field with the same pixels and the same centre."""
    return tuple(side + 2 * math.ceil((factor - 1) * side / 2 - 1e-6) for side in shape)
