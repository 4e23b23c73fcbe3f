"""One run of a tracker through a scenario: its figures frame by frame, and its pictures."""

import itertools
import math
from collections.abc import Callable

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
    steps, preview, maps = [], list[np.ndarray](), {}
    frames_a_step = scenario.sequences * scenario.subframes
    with without_status_warnings():
        *_, (_, warm, _) = run_tracker(tracker, itertools.islice(scenario.steps(), _WARM_UP_STEPS), device)
        has_std = hasattr(warm.state, "std") and scenario.recording is None and not tracker.lag
        for reference, estimate, seconds in run_tracker(tracker, scenario.steps(), device, std=has_std):
            x, truth = scored(scenario, reference, estimate.x)
            figures = {"nmse": relative_error(x, truth), "ms": torch.tensor(1000 * seconds / frames_a_step)}
            if scenario.levels:
                black, white = scenario.levels
                figures["psnr"] = psnr(x, truth, data_range=white - black)
                figures["ssim"] = ssim(x, truth, data_range=white - black, black=black)
            if scenario.support is not None:
                figures["support"] = support_recovery(x, truth)
            if scenario.recording is None and estimate.std is not None and estimate.std.shape == estimate.x.shape:
                maps = {"error": x - truth, "std": _by_frame(scenario, estimate.std)}
                figures["coverage"] = coverage(x, truth, maps["std"])
            figures["fits"] = estimate.fits.cpu().reshape(len(x), -1).all(1, keepdim=True)
            converged = estimate.converged.cpu().reshape(len(x), -1).all(1, keepdim=True)
            figures["converged"] = converged | ~figures["fits"]  # a misfit lowers both flags, and counts once
            steps.append({name: figures.get(name, torch.tensor(math.nan)).expand(x.shape[:2]) for name in BY_FRAME})
            for _ in range(x.shape[1]):
                advance()
            if pictures and len(preview) < _preview_length(scenario):
                preview.extend(_pictures(scenario, estimate.x))
    arrays = {name: torch.cat([step[name] for step in steps], 1).double().numpy() for name in BY_FRAME}
    arrays |= {name: arrays[name] > 0 for name in ("fits", "converged")}
    if pictures:
        arrays["preview"] = np.array(preview[: _preview_length(scenario)])
    if pictures and scenario.levels:  # of the first sequence's last frame, over its channels
        arrays |= {name: squared(each[0, -1]).flatten(0, -3).mean(0).sqrt().numpy() for name, each in maps.items()}
    return arrays


def scored(scenario: Scenario, reference: Tensor | Hidden, x: Tensor) -> tuple[Tensor, Tensor]:
    """A step's estimate and what it should equal, as `(sequences, frames, ...)`: the truth, or the hidden readings."""
    if isinstance(reference, Hidden):
        y, mask, A = reference
        return (A(x) * mask.to(x.device)).cpu()[None, None], torch.where(mask, y, 0).cpu()[None, None]
    return _by_frame(scenario, x), _by_frame(scenario, reference)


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


def _by_frame(scenario: Scenario, x: Tensor) -> Tensor:
    """From `(B, *shape)` to `(sequences, frames, channels, ...)`."""
    frames = x if scenario.subframes > 1 else x[:, None]
    return frames.unflatten(0, (scenario.sequences, -1)).transpose(1, 2).cpu()


def _pictures(scenario: Scenario, x: Tensor) -> np.ndarray:
    """In 8 bits if black and white are known. Of a scan's slices it is the middle one."""
    if levels := scenario.levels:
        if x.is_complex() and levels[0] < 0:  # a modulus is never negative
            levels = 0.0, max(map(abs, levels))
        frames = _by_frame(scenario, x)[0].movedim(1, -3).flatten(0, -4)  # (K, channels, H, W)
        return as_picture(frames.squeeze(1).numpy(), levels)
    frames = x[:1] if scenario.recording is None else scenario.recording.frames(x)
    if frames.ndim > min(len(scenario.shape), 2) + 1 and not getattr(scenario.recording, "colour", False):
        frames = frames[:, frames.shape[1] // 2]
    return (frames.abs() if frames.is_complex() else frames).numpy(force=True)


def truth_preview(scenario: Scenario) -> np.ndarray:
    steps = scenario.steps() if scenario.recording is None else ()
    pictures = (picture for truth, _, _ in steps for picture in _pictures(scenario, truth))
    return np.array(list(itertools.islice(pictures, _preview_length(scenario))))


def _preview_length(scenario: Scenario) -> int:
    return max(1, min(_PREVIEW_FRAMES, _PREVIEW_PIXELS // math.prod(scenario.shape[-2:])))
