"""One run of a tracker through a scenario: its figures frame by frame, and its pictures."""

import itertools
import math
from collections.abc import Callable, Iterable

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.clips.video import as_picture
from torch_sparse_kf.evaluation.metrics import coverage, nmse, psnr, ssim, support_recovery
from torch_sparse_kf.evaluation.runner import run_tracker
from torch_sparse_kf.evaluation.scenario import Hidden, Scenario
from torch_sparse_kf.tracker import Tracker

Arrays = dict[str, np.ndarray]
BY_FRAME = ("nmse", "psnr", "ssim", "support", "coverage", "ms", "converged", "fits")
_WARM_UP_STEPS = 2  # the first step and the later ones may compile different kernels
_PREVIEW_FRAMES, _PREVIEW_PIXELS = 60, 2**24


@torch.no_grad()
def run_once(
    tracker: Tracker, scenario: Scenario, device: torch.device, advance: Callable[[], None], *, pictures: bool
) -> Arrays:
    """The figures `BY_FRAME`, each `(sequences, T)`. With `pictures` also the first frames as "preview", and maps."""
    steps: list[dict[str, Tensor]] = []
    preview: list[np.ndarray] = []
    with without_status_warnings():
        *_, (_, warm, _) = run_tracker(tracker, itertools.islice(scenario.steps(), _WARM_UP_STEPS), device)
        has_std = hasattr(warm.state, "std") and scenario.recording is None and not tracker.lag
        for reference, estimate, seconds in run_tracker(tracker, scenario.steps(), device, std=has_std):
            x = estimate.x.cpu()
            std = estimate.std.cpu() if estimate.std is not None and estimate.std.shape == x.shape else None
            figures = _figures(scenario, reference, estimate.x, std)
            fits, converged = (
                each.cpu().reshape(scenario.sequences, -1).all(1, keepdim=True)
                for each in (estimate.fits, estimate.converged)
            )
            figures["ms"] = torch.tensor(1000 * seconds / (scenario.sequences * scenario.subframes))
            figures |= {"fits": fits, "converged": converged | ~fits}  # a misfit lowers both flags, and counts once
            like = figures["nmse"]
            steps.append({name: figures.get(name, like * math.nan).expand_as(like) for name in BY_FRAME})
            for _ in range(like.shape[1]):
                advance()
            if pictures and len(preview) < _preview_length(scenario):
                preview.extend(_pictures(scenario, x))
    arrays = {name: torch.cat([step[name] for step in steps], 1).double().numpy() for name in BY_FRAME}
    arrays |= {name: arrays[name] > 0 for name in ("fits", "converged")}
    if pictures:
        arrays["preview"] = np.array(preview[: _preview_length(scenario)])
    if pictures and std is not None and scenario.levels:
        for name, each in {"error": x - reference.cpu(), "std": std}.items():  # of the last frame, over its channels
            arrays[name] = squared(_first_frames(scenario, each)[-1]).mean(0).sqrt().numpy()
    return arrays


def scored(scenario: Scenario, reference: Tensor | Hidden, x: Tensor) -> tuple[Tensor, Tensor]:
    """A step's estimate and what it should equal, as `(sequences, frames, ...)`: the truth, or the hidden readings."""
    if isinstance(reference, Hidden):
        y, mask, A = reference
        return (A(x) * mask.to(x.device)).cpu()[None, None], torch.where(mask, y, 0).cpu()[None, None]
    return _by_frame(scenario, x.cpu()), _by_frame(scenario, reference.cpu())


def relative_error(estimate: Tensor, truth: Tensor) -> Tensor:
    """The NMSE, which is infinite where the filter diverged, and NaN where the truth is all zero."""
    return nmse(estimate, truth).nan_to_num(math.inf, math.inf).where(truth.flatten(2).ne(0).any(2), math.nan)


def check_burn_in(burn_in: int, frames: int | None) -> None:
    if frames is not None and burn_in >= frames:
        raise ValueError(f"burn_in must be below the {frames} frames of the shortest sequence, got {burn_in}")


def check_scored(scenario: Scenario, errors: np.ndarray, burn_in: int) -> None:
    check_burn_in(burn_in, errors.shape[1])
    if np.isnan(errors[:, burn_in:]).all():
        hidden = "no reading that is not zero was hidden; raise holdout"
        raise ValueError(hidden if scenario.recording else "x is zero throughout, so it has no relative error")


def _figures(scenario: Scenario, reference: Tensor | Hidden, x: Tensor, std: Tensor | None) -> dict[str, Tensor]:
    pair = scored(scenario, reference, x)
    figures = {"nmse": relative_error(*pair)}
    if scenario.levels:
        black, white = scenario.levels
        figures["psnr"] = psnr(*pair, data_range=white - black)
        figures["ssim"] = ssim(*pair, data_range=white - black, black=black)
    if scenario.support is not None:
        figures["support"] = support_recovery(*pair)
    if std is not None and scenario.recording is None:
        figures["coverage"] = coverage(*pair, _by_frame(scenario, std))
    return figures


def _by_frame(scenario: Scenario, x: Tensor) -> Tensor:
    """From `(B, *shape)` to `(sequences, frames, channels, ...)`."""
    frames = x if scenario.subframes > 1 else x[:, None]
    return frames.unflatten(0, (scenario.sequences, -1)).transpose(1, 2)


def _first_frames(scenario: Scenario, x: Tensor) -> Tensor:
    """The first sequence's pictures in one step, `(K, channels, H, W)`."""
    first = x[: len(x) // scenario.sequences]
    return first.reshape(len(first), -1, *x.shape[-2:]).transpose(0, 1)


def _pictures(scenario: Scenario, x: Tensor) -> Iterable[np.ndarray]:
    """In 8 bits if black and white are known. Of a scan's slices it is the middle one."""
    if levels := scenario.levels:
        if x.is_complex() and levels[0] < 0:  # a modulus is never negative
            levels = 0.0, max(map(abs, levels))
        return [as_picture(frame.squeeze(0).numpy(), levels) for frame in _first_frames(scenario, x)]
    frames = x[:1] if scenario.recording is None else scenario.recording.frames(x)
    if frames.ndim > min(len(scenario.shape), 2) + 1 and not getattr(scenario.recording, "colour", False):
        frames = frames[:, frames.shape[1] // 2]
    return (frames.abs() if frames.is_complex() else frames).numpy()


def truth_preview(scenario: Scenario) -> np.ndarray:
    steps = scenario.steps() if scenario.recording is None else ()
    pictures = (picture for truth, _, _ in steps for picture in _pictures(scenario, truth.cpu()))
    return np.array(list(itertools.islice(pictures, _preview_length(scenario))))


def _preview_length(scenario: Scenario) -> int:
    return max(1, min(_PREVIEW_FRAMES, _PREVIEW_PIXELS // math.prod(scenario.shape[-2:])))
