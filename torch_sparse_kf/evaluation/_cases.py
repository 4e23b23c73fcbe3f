"""A clip under a sensing: what every filter is given, and what it is scored against."""

import os
from collections.abc import Iterator

import torch
from torch import Tensor

from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.clips.clip import VIDEO_LEVELS, Clip
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.operators.base import Operator

ClipLike = Clip | PathLike | Tensor
Step = tuple[Tensor, Tensor, Operator]
"""Truth, `y` and `A`."""


class TensorClip:
    """A tensor with the attributes that `Clip` would give the same array in a file."""

    def __init__(self, x: Tensor) -> None:
        if not (x.ndim == 3 or (x.ndim == 4 and x.shape[1] == 3)) or not x.numel():
            raise ValueError(f"a clip must have shape (T, H, W) or (T, 3, H, W), got {tuple(x.shape)}")
        is_video = x.dtype == torch.uint8
        x = x.detach().cpu().resolve_conj().to(torch.promote_types(x.dtype, torch.float32))
        if not x.isfinite().all():
            raise ValueError("a clip must be finite, but holds NaN or an infinity")
        self._frames = x / 127.5 - 1 if is_video else x
        self.levels = VIDEO_LEVELS if is_video else levels_of([x.numpy()])
        self.shape, self.length, self.fps = tuple(x.shape[-2:]), len(x), DEFAULT_FPS
        self.colour, self.is_complex = x.ndim == 4, x.is_complex()

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self._frames)

    def read(self) -> Tensor:
        return self._frames


def as_clip(clip: ClipLike) -> Clip | TensorClip:
    if isinstance(clip, Tensor):
        return TensorClip(clip)
    if not isinstance(clip, Clip | str | os.PathLike):
        raise TypeError(f"a clip must be a Clip, a path or a tensor, got {type(clip).__name__}")
    return clip if isinstance(clip, Clip) else Clip(clip)


def by_frame(x: Tensor) -> Tensor:
    """One step's signal as the frames that it holds: `(B, 1, H, W)`, or `(B, K, H, W)` for a snapshot."""
    return x if x.ndim > 3 else x[:, None]


class Case:
    """Iterating yields each step: the truth, and the very measurements that `sparse-kf measure` would write.

    Attributes:
        sensing: Settled for this clip.
        noise_var: As a filter sees it.
        levels: Black and white of the truth.
    """

    def __init__(self, clip: Clip | TensorClip, sensing: Sensing) -> None:
        self.clip, self.sensing = clip, sensing.settled(clip.shape, clip.levels)
        self.noise_var = self.sensing.entry_noise_var(real=not clip.is_complex)
        self.levels = self.sensing.truth_levels(clip.levels)

    def __iter__(self) -> Iterator[Step]:
        return self.sensing.simulate(self.clip)

    def first(self) -> Step:
        return next(iter(self))
