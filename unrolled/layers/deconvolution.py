"""Deconvolution whose dynamics and response are learned from traces with recorded spikes."""

import math
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._tensors import cast_like, divide, root
from unrolled.layers.conv import initial_weights

_DECAYS = (0.0, 0.7, 0.9, 0.97, 0.99, 0.997)
_MEMORY = 600  # frames, over which a trace's baseline and its fading past are taken
_DILATIONS = (1, 2, 4, 8)
_KERNEL_SIZE = 5
_RECEPTIVE_FIELD = (_KERNEL_SIZE - 1) * sum(_DILATIONS)
_PAST = _MEMORY + _RECEPTIVE_FIELD  # the frames that an estimate depends on
_CROP, _BATCH = 512, 16


class LearnedDeconvolution(nn.Module):
    """The trainable counterpart of `deconvolve`, for an indicator that rises slowly and saturates:

        u = response(y / noise),    e_k = u - fading mean of u with the decay g_k,    spikes_t = net(e up to t + lag)

    The responses, the decays and the causal convolutions `net` are learned. The noise is a running estimate, and only
    differences of `y` are used, so its units and its baseline do not matter. Nothing looks further ahead than `lag`.
    It maps traces `(B, T)`, with NaN where missing, to expected spikes `(B, T)`.

    Args:
        lag: The later frames that an estimate waits for.
        channels: The width of the convolutions.
        seed: Of the initial weights, and of the order in which `fit` sees the data.

    Examples:
        >>> LearnedDeconvolution(lag=6)(torch.ones(2, 100)).shape
        torch.Size([2, 100])
    """

    def __init__(self, lag: int = 10, *, channels: int = 32, seed: int = 0) -> None:
        super().__init__()
        check_count("lag", lag, minimum=0)
        check_count("channels", channels)
        if lag > _RECEPTIVE_FIELD // 2:
            raise ValueError(f"lag must be at most {_RECEPTIVE_FIELD // 2}, got {lag}")
        self.lag, self.seed, random = lag, seed, torch.Generator().manual_seed(seed)
        self.decay_logits = nn.Parameter(torch.tensor(_DECAYS).logit(0.01))
        self.log_knees = nn.Parameter(torch.tensor([1.0, 8.0]).log())  # where the responses bend, in noise deviations
        widths = [len(self.log_knees) * len(_DECAYS), *[channels] * len(_DILATIONS)]
        self.weights = nn.ParameterList(
            initial_weights(channels, _KERNEL_SIZE * width, random, 0.7) for width in widths[:-1]
        )
        self.biases = nn.Parameter(torch.zeros(len(_DILATIONS), channels))
        self.out, self.rate = initial_weights(1, channels, random, 0.1), nn.Parameter(torch.tensor(-4.0))

    def forward(self, y: Tensor) -> Tensor:
        if y.ndim != 2 or y.numel() == 0 or not y.is_floating_point() or y.isinf().any():
            raise ValueError(f"y must hold finite, real traces (B, T), got {y.dtype} {tuple(y.shape)}")
        return self._spikes(functional.pad(_normalised_differences(y), (_PAST - self.lag, self.lag))) * y.isfinite()

    def fit(self, traces: Any, spikes: Any, *, steps: int = 1500, smoothing: float = 2.0, lr: float = 4e-3) -> Self:
        """Train it in place, on random pieces of `traces` `(B, T)` with their recorded `spikes`, and return it.

        Args:
            traces: A tensor or an array, with NaN where missing.
            spikes: Their counts in each frame, in the same shape.
            steps: Of Adam. The default takes about a minute on one core.
            smoothing: Estimates and spikes are compared after a Gaussian blur of so many frames.
            lr: The peak learning rate.
        """
        check_count("steps", steps)
        y, truth = (
            torch.as_tensor(part if isinstance(part, Tensor) else np.ma.array(part, float).filled(np.nan)).to(self.rate)
            for part in (traces, spikes)
        )
        known = y.isfinite() & truth.isfinite() if y.shape == truth.shape else None
        if known is None or y.ndim != 2 or not (truth[known] > 0).any():
            raise ValueError(
                f"traces and spikes must be (B, T), with some spikes; got {tuple(y.shape)} and {tuple(truth.shape)}"
            )
        taps = torch.arange(-math.ceil(3 * smoothing), math.ceil(3 * smoothing) + 1).to(y)
        blur = (-(taps / max(smoothing, 1e-3)).square() / 2).softmax(0)[None, None]
        changes = functional.pad(_normalised_differences(y), (_PAST - self.lag, self.lag + _CROP))
        changes = changes.unfold(1, _PAST + _CROP, 1)
        truth, weights = (
            functional.pad(part, (0, _CROP)).unfold(1, _CROP, 1) for part in (truth.nan_to_num() * known, known.to(y))
        )
        # Each trace counts alike, however long it is and however often its cell fires.
        power, usable = truth[:, ::_CROP].square().sum((1, 2)) / known.sum(1), known.any(1).nonzero()[:, 0].cpu()
        importance, chances = (power + 0.1 * power.nanmean()).rsqrt(), known.cpu().float()
        random = torch.Generator().manual_seed(self.seed)
        optimizer = torch.optim.AdamW(self.parameters(), lr, weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, lr, total_steps=steps + 1, pct_start=0.1)
        with torch.enable_grad():
            for _ in range(steps):
                rows = usable[torch.randint(len(usable), (_BATCH,), generator=random)]
                starts = torch.multinomial(chances[rows], 1, generator=random)[:, 0]
                estimate = self._spikes(_with_more_noise(changes[rows, starts], random))
                residual = functional.conv1d(((estimate - truth[rows, starts]) * weights[rows, starts])[:, None], blur)
                optimizer.zero_grad()
                (residual.square().mean((1, 2)) * importance[rows]).mean().backward()
                optimizer.step()
                schedule.step()
        return self

    def _spikes(self, steps: Tensor) -> Tensor:
        """Of all the frames but the first `_PAST`."""
        length, decays = steps.shape[1], cast_like(self.decay_logits, steps).sigmoid()
        fades = decays[:, None] ** torch.arange(_MEMORY, device=steps.device)
        excess = torch.fft.irfft(torch.fft.rfft(steps)[:, None] * torch.fft.rfft(fades, length), length)[..., _MEMORY:]
        features = (excess[:, None] / cast_like(self.log_knees, steps).exp()[:, None, None]).asinh().flatten(1, 2)
        for index, (weight, bias) in enumerate(zip(self.weights, cast_like(self.biases, steps), strict=True)):
            kernel = cast_like(weight, steps).unflatten(1, (-1, _KERNEL_SIZE))
            found = functional.conv1d(features, kernel, bias, dilation=_DILATIONS[index]).relu()
            features = found + features[..., -found.shape[2] :] if index else found
        return functional.softplus((cast_like(self.out, steps) @ features)[:, 0] + cast_like(self.rate, steps))


def _normalised_differences(y: Tensor) -> Tensor:
    """Each reading less the last one that is present, in deviations of the noise as it has been so far."""
    frames = torch.arange(y.shape[1], device=y.device)
    steps = y.gather(1, (frames * y.isfinite()).cummax(1).values).diff(prepend=y[:, :1]).nan_to_num()
    # The mean root of a step's size hardly notices the spikes. For white noise it is 0.978 roots of the deviation.
    noise = (divide(root(steps.abs()).cumsum(1), (steps != 0).cumsum(1).to(y.dtype)) / 0.978).square()
    return divide(steps, noise.detach())


def _with_more_noise(steps: Tensor, random: torch.Generator) -> Tensor:
    """As from a dimmer or a brighter cell."""
    added, gain = (torch.rand(len(steps), 1, generator=random).to(steps) for _ in range(2))
    noise = torch.randn(len(steps), steps.shape[1] + 1, generator=random).to(steps).diff()
    return (steps + added.square() * noise) / (1 + added**4).sqrt() * (0.5 * gain - 0.25).exp()
