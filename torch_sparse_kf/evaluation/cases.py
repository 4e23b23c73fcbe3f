"""Scoring a filter on a simulated clip or on a recording's hidden readings."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import energy, squared, to_device
from torch_sparse_kf.catalog import choose_filter
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.clips.clip import VIDEO_LEVELS, Clip
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.clips.video import as_picture
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.evaluation.choice import choose
from torch_sparse_kf.evaluation.metrics import coverage, nmse, psnr, ssim
from torch_sparse_kf.evaluation.runner import run_tracker
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import checked_frame, held_out, observed_rows, without_missing
from torch_sparse_kf.spec import Candidate
from torch_sparse_kf.tracker import Tracker

ClipLike = Clip | PathLike | Tensor
Arrays = dict[str, np.ndarray]
_BY_FRAME = ("nmse", "psnr", "ssim", "ms", "coverage", "converged", "fits")
_WARM_UP_STEPS = 2  # the first step and the later ones may compile different kernels
_PREVIEW_FRAMES, _PREVIEW_PIXELS = 60, 2**24
HOLDOUT = 0.05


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


class Simulated:
    """A clip under a sensing, with the very measurements that `sparse-kf measure` would write."""

    def __init__(self, clip: Clip | TensorClip, sensing: Sensing) -> None:
        self.clip, self.sensing = clip, sensing.settled(clip.shape, clip.levels)
        self.length, self.rate, self.seed, self.fps = clip.length, sensing.rate, sensing.seed, clip.fps
        self.noise_var = self.sensing.entry_noise_var(real=not clip.is_complex)
        self.levels = self.sensing.truth_levels(clip.levels)
        _, self.first_y, A = next(self.steps())  # a sensing that cannot work fails now, and not hours in
        self.shape = A.in_shape

    def steps(self) -> Iterator[tuple[Tensor, Tensor, Operator]]:
        return self.sensing.simulate(self.clip)

    def auto_choice(self, lag: int) -> Candidate:
        _, y, A = next(self.steps())
        return Candidate(choose_filter(A, complex_data=y.is_complex(), lag=lag))

    def scores(self, reference: Tensor, x: Tensor, std: Tensor | None) -> Iterator[dict[str, float]]:
        def frame(signal: Tensor, k: int) -> Tensor:
            """As a sequence of one frame, whose channels are the batch."""
            return by_frame(signal.cpu())[None, None, :, k]

        black, white = self.levels
        for k in range(by_frame(reference).shape[1]):
            pair = frame(x, k), frame(reference, k)
            yield {
                "nmse": float(nmse(*pair)),
                "psnr": float(psnr(*pair, data_range=white - black)),
                "ssim": float(ssim(*pair, data_range=white - black, black=black)),
                "coverage": math.nan if std is None else float(coverage(*pair, frame(std, k))),
            }

    def pictures(self, x: Tensor) -> list[np.ndarray]:
        levels = self.levels
        if x.is_complex() and levels[0] < 0:  # a modulus is never negative
            levels = 0.0, max(map(abs, levels))
        return [as_picture(frame.squeeze(0).numpy(force=True), levels) for frame in by_frame(x).unbind(1)]

    def error_maps(self, reference: Tensor, x: Tensor, std: Tensor) -> Arrays:
        """Of a step's last frame, each `(H, W)`: the root mean square over channels."""
        maps = {"error": x.cpu() - reference, "std": std}
        return {name: squared(by_frame(each)[:, -1]).mean(0).sqrt().numpy(force=True) for name, each in maps.items()}

    def truth_preview(self) -> np.ndarray:
        pictures = (picture for truth, _, _ in self.steps() for picture in self.pictures(truth))
        return np.array(list(itertools.islice(pictures, _preview_length(self.shape))))


class Hidden(NamedTuple):
    """One step's readings `y`, and the `mask` of those that the filter does not see, both `(B, M)`."""

    y: Tensor
    mask: Tensor
    A: Operator

    def predicted_and_measured(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`A x` and `y` on the hidden readings, and zero elsewhere."""
        return self.A(x) * self.mask.to(x.device), to_device(torch.where(self.mask, self.y, 0), x.device)


class HeldOut:
    """A recording, which has no truth, so a `share` of its readings is hidden. The `seed` chooses which."""

    def __init__(self, recording: Acquisition, share: float, seed: int = 0) -> None:
        if not 0 < share < 1:
            raise ValueError(f"holdout must lie between 0 and 1, got {share}")
        self.recording, self.share, self.seed, self.fps = recording, share, seed, recording.fps
        self.shape, self.noise_var, self.length = recording.shape, recording.noise_var, recording.length

    @functools.cached_property
    def rate(self) -> float:
        """Readings for each unknown, in the first frame."""
        y, A = without_missing(*checked_frame(*self.recording.first()))
        return float(f"{observed_rows(y, A).sum(1).max() / A.in_size:.3g}")

    def steps(self) -> Iterator[tuple[Hidden, Tensor, Operator]]:
        random = torch.Generator().manual_seed(self.seed)
        for y, A in itertools.starmap(checked_frame, self.recording):
            mask = held_out(y, A, self.share, random)
            yield Hidden(y, mask, A), y.masked_fill(mask, math.nan), A

    def auto_choice(self, lag: int) -> Candidate:
        return choose(self.recording, lag, causal=False)

    def scores(self, reference: Hidden, x: Tensor, std: Tensor | None) -> list[dict[str, float]]:
        """Once for all the frames of a step."""
        predicted, measured = reference.predicted_and_measured(x)
        error, size = energy(predicted - measured).sum(), energy(measured).sum()
        return [{"nmse": float(error / size) if size else math.nan}]

    def pictures(self, x: Tensor) -> list[np.ndarray]:
        """In the recording's units, since its black and white are unknown. Of several slices it is the middle one."""
        if len(self.shape) == 1:
            return []
        frames = self.recording.frames(x)
        frames = frames[:, frames.shape[1] // 2] if frames.ndim == 4 and not self.recording.colour else frames
        return list((frames.abs() if frames.is_complex() else frames).numpy())


Case = Simulated | HeldOut
"""Its `steps` are the same in every pass: a reference, `y` and `A`. It `scores` an estimate against that reference."""


@torch.no_grad()
def run_once(
    tracker: Tracker, case: Case, device: torch.device, advance: Callable[[], None], *, pictures: bool
) -> Arrays:
    """The figures of `_BY_FRAME`, each `(T,)`. With `pictures` also the first frames as "preview", and error maps."""
    rows: list[dict[str, float]] = []
    preview: list[np.ndarray] = []
    reference: Any
    frames_a_step = case.shape[0] if len(case.shape) == 3 else 1
    with without_status_warnings():
        *_, (_, warm, _) = run_tracker(tracker, itertools.islice(case.steps(), _WARM_UP_STEPS), device)
        has_std = hasattr(warm.state, "std") and isinstance(case, Simulated) and not tracker.lag
        for reference, estimate, seconds in run_tracker(tracker, case.steps(), device, std=has_std):
            std = estimate.std if estimate.std is not None and estimate.std.shape == estimate.x.shape else None
            fits = bool(estimate.fits.all())
            converged = bool(estimate.converged.all()) or not fits  # a misfit lowers both flags, and is counted once
            shared = {"ms": 1000 * seconds / frames_a_step, "converged": converged, "fits": fits}
            for scores in case.scores(reference, estimate.x, std):
                rows.append(scores | shared)
                advance()
            if pictures and len(preview) < _preview_length(case.shape):
                preview += case.pictures(estimate.x.cpu())
    arrays = {name: np.array([row.get(name, math.nan) for row in rows]) for name in _BY_FRAME}
    if np.isnan(arrays["nmse"]).all():
        raise ValueError("no reading that is not zero was hidden; raise holdout")
    if preview:
        arrays["preview"] = np.array(preview[: _preview_length(case.shape)])
    if pictures and std is not None and isinstance(case, Simulated):
        arrays |= case.error_maps(reference, estimate.x, std)
    return arrays


def _preview_length(shape: tuple[int, ...]) -> int:
    return max(1, min(_PREVIEW_FRAMES, _PREVIEW_PIXELS // math.prod(shape[-2:])))
