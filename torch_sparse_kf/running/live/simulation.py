"""A scanner that never stops, for the demo and for warming up."""

import itertools
import math
from collections.abc import Iterator

import torch

from torch_sparse_kf.data.scans.frames import Frame
from torch_sparse_kf.data.scans.mrd.messages import Message
from torch_sparse_kf.data.scans.mrd.writing import as_messages
from torch_sparse_kf.data.simulators.phantom import beating_heart
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.operators.mri.non_cartesian import NonCartesianMRI
from torch_sparse_kf.operators.mri.sampling import golden_angle_spokes, random_lines, ring_coils

_CYCLE = 120  # frames, after which the heart and the sampling repeat
_NOISE_DEVIATION, _NOISE_SAMPLES = 0.01, 4096


def simulated_scan(
    frames: int | None, side: int, *, coils: int = 8, acceleration: float = 4, spokes: int | None = None
) -> Iterator[Message]:
    """A beating heart, along random lines or so many golden-angle `spokes` a frame."""
    shape, cycle, random = (side, side), min(frames or _CYCLE, _CYCLE), torch.Generator().manual_seed(0)
    heart, maps = beating_heart(cycle, shape).to(torch.complex64), ring_coils(shape, coils)
    masks, paths = random_lines(shape, cycle, acceleration), spokes and golden_angle_spokes(shape, cycle, spokes)

    def noise(*sizes: int) -> torch.Tensor:
        return _NOISE_DEVIATION * torch.randn(sizes, dtype=torch.complex64, generator=random)

    def frame(t: int) -> Frame:
        if not isinstance(paths, torch.Tensor):
            kspace = CartesianMRI(masks[t], maps)(heart[None, t])
            return Frame(torch.where(masks[t], kspace + noise(*kspace.shape), math.nan))
        kspace = NonCartesianMRI(paths[t], shape, maps)(heart[None, t]).unflatten(2, (spokes, -1))
        return Frame(kspace + noise(*kspace.shape), paths[t].unflatten(0, (spokes, -1)))

    times = itertools.islice(itertools.cycle(range(cycle)), frames)
    return as_messages(map(frame, times), shape, noise(coils, _NOISE_SAMPLES).numpy())
