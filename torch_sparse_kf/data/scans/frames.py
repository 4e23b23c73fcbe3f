"""A reader's raw frames as checked tensors, in which NaN marks what was not sampled."""

import contextlib
import math
from collections.abc import Callable, Generator, Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._tensors import largest_part
from torch_sparse_kf.data.scans.centring import recentred
from torch_sparse_kf.data.scans.scan import RawFrame, Scan, one_slice

_ROUNDING = 10 * float(np.finfo(np.float32).eps)  # of the samples' root mean square; a transform leaves that of zeros
_STRAY_ZEROS, _MOSTLY_ZEROS = 0.1, 0.5
_EVEN = 0.02  # of the distance between two samples


class Frame(NamedTuple):
    """`data` `(S, C, H, W)`; or `(S, C, R, M)` along the `trajectory` `(R, M, 2)` of `R` readouts."""

    data: Tensor
    trajectory: Tensor | None = None

    def spacing(self) -> Tensor | None:
        """Each readout's step through k-space, `(R, 2)`, if all are straight lines of evenly spaced samples."""
        if self.trajectory is None or self.trajectory.shape[1] < 2:
            return None
        steps = self.trajectory.diff(dim=1)
        mean = steps.mean(1, keepdim=True)
        return mean[:, 0] if ((steps - mean).norm(dim=2) < _EVEN * mean.norm(dim=2)).all() else None


def checked_frames(
    scan: Scan, centred: str | None, slice_index: int | None, source: Callable[[], Iterable[RawFrame]]
) -> Generator[Frame, None, None]:
    for t, (stored, mask, trajectory) in enumerate(source()):
        where = f"frame {t} of {scan.label}"
        if slice_index is not None:
            chosen = one_slice(scan.label, len(stored), slice_index)
            stored, mask = (
                stored[chosen],
                mask[chosen] if mask is not None and mask.ndim == 4 and len(mask) > 1 else mask,
            )
        with np.errstate(over="ignore"):
            data = torch.from_numpy(np.array(stored, np.complex64, order="C"))
        check_finite(f"{where}, in single precision,", data, allow_nan=True)
        if trajectory is None:
            yield Frame(recentred(torch.where(_sampled(where, data, mask), data, math.nan), centred or "both"))
        else:
            path = torch.from_numpy(np.array(trajectory, np.float32))
            if not within(path, scan.shape).any():
                raise ValueError(f"the trajectory of {where} lies outside the k-space of images {scan.shape}")
            yield Frame(torch.where((data != 0).any(1, keepdim=True), data, math.nan), path)


def within(trajectory: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Which samples an image of this shape can explain. Detail finer than a pixel would fold back into it."""
    down, across = trajectory.abs().unbind(-1)
    return (down <= shape[0] / 2 + 1e-3) & (across <= shape[1] / 2 + 1e-3)


def mixed(matrix: Tensor | None, data: Tensor) -> Tensor:
    """`data` `(S, C, ...)` with its coils mixed by a `matrix` `(V, C)` or `(S, V, C)`."""
    return data if matrix is None else (matrix @ data.flatten(2)).unflatten(2, data.shape[2:])


def first_with_samples(label: str, frames: Generator[Frame, None, None]) -> Frame:
    with contextlib.closing(frames):
        for frame in frames:
            if frame.data.nan_to_num().any():
                return frame
    raise ValueError(f"{label} holds no samples: all of it is zero or NaN")


def given_maps(scan: Scan, data: Tensor, slice_index: int | None) -> Tensor | None:
    if (maps := scan.maps) is None:
        return None
    if slice_index is not None and len(maps) > 1:
        maps = maps[slice_index : slice_index + 1]
    needed = (*data.shape[:2], *scan.shape)
    if maps.shape != needed:
        found, wanted = (shape[1:] if len(maps) == len(data) == 1 else shape for shape in (maps.shape, needed))
        raise ValueError(f"maps {found} do not fit {scan.label}, whose coils and images are {wanted}")
    check_finite("maps", tensor := torch.from_numpy(np.array(maps, np.complex64, order="C")))
    if not tensor.any():
        raise ValueError(f"the maps of {scan.label} are all zero")
    return tensor


def _sampled(where: str, data: Tensor, mask: np.ndarray | None) -> Tensor:
    """`(S, 1, H, W)`. Without a mask, what is zero in every coil was not taken. With one, only empty lines are."""
    size = largest_part(data.nan_to_num(), 1)[:, None].double()
    present = size > _ROUNDING * size.square().mean((2, 3), keepdim=True).sqrt()
    if mask is None:
        return present
    claimed = torch.from_numpy(np.array(mask, bool)).expand(present.shape)
    empty = (claimed & ~present & data[:, :1].isfinite()).sum() / claimed.sum().clamp(min=1)
    if empty > _STRAY_ZEROS and (present & ~claimed).sum() > _STRAY_ZEROS * present.sum():
        raise ValueError(
            f"the mask does not fit {where}: {empty:.0%} of what it marks is zero, and there are samples outside it."
            " Is it transposed, inverted or shifted? Without a mask, zeros mark what was not sampled"
        )
    if empty > _MOSTLY_ZEROS and present.any():  # a made-up image, such as a flat one
        return claimed
    return claimed & present.any(2, keepdim=True) & present.any(3, keepdim=True)  # scanners pad with zeros
