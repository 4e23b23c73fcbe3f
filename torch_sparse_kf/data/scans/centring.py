"""Where k-space and its image have their origins."""

import math
import warnings

import torch
from torch import Tensor

from torch_sparse_kf._tensors import squared

CENTRED = ("both", "kspace", "image", "none")
_NEAR = 1 / 8  # of a side
_DOMINANCE = 4.0
_IN_THE_CORNERS = -0.2  # the correlation of neighbouring samples is the image's mean cosine of its position


def recentred(kspace: Tensor, centred: str) -> Tensor:
    """K-space `(..., H, W)` as the centred FFT gives it, from one in which only `centred` has its origin mid-array."""
    if centred in ("image", "none"):
        kspace = torch.fft.fftshift(kspace, (-2, -1))
    if centred in ("kspace", "none"):
        down, across = ((torch.arange(side) - side // 2).double() * (side // 2) / side for side in kspace.shape[-2:])
        kspace = kspace * torch.exp(2j * math.pi * (down[:, None] + across)).to(kspace)
    return kspace


def check_centred(label: str, kspace: Tensor) -> None:
    """Refuse k-space `(..., H, W)` whose energy is in its corners, and warn if its image's is. NaN is unsampled."""
    values = kspace.nan_to_num()
    if not (peak := values.abs().max()):
        return
    values = values / peak
    power = squared(values).flatten(0, -3).sum(0)
    off_centre = [_lies_at_the_ends(power.sum(1 - axis)) for axis in (0, 1)]
    if all(off_centre):
        raise ValueError(
            f"{label} is not centred: its energy lies in the corners. Pass --centred none if it is fft2(x), or"
            " --centred image if it is fft2(ifftshift(x)); --centred both takes it as it is"
        )
    if any(off_centre):
        raise ValueError(
            f"{label} is not centred along its {'columns' if off_centre[1] else 'rows'}: its energy lies at both ends."
            " Apply fftshift to that axis, or pass --centred both to take it as it is"
        )
    if all(_neighbour_correlation(values, axis) < _IN_THE_CORNERS for axis in (-2, -1)):
        advice = "if it is fftshift(fft2(x)), pass --centred kspace; --centred both takes it as it is"
        warnings.warn(f"the image of {label} lies in the corners: {advice}", stacklevel=2)


def _lies_at_the_ends(power: Tensor) -> bool:
    side, reach = len(power), max(1, round(_NEAR * len(power)))
    middle, ends = power[max(side // 2 - reach, 0) : side // 2 + reach + 1], power.roll(reach)[: 2 * reach + 1]
    return bool(ends.sum() > _DOMINANCE * middle.sum() and ends.sum() > power.sum() / 2)


def _neighbour_correlation(values: Tensor, axis: int) -> float:
    return float((values.conj() * values.roll(1, axis)).real.sum() / squared(values).sum())
