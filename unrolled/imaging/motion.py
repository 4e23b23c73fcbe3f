"""Learned motion: dynamics that follow the optical flow, and correct what it leaves unexplained.

The networks see planes `(B P, 1, H, W)`: each frame of a snapshot, and each part of a complex image, is a plane.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_sparse_kf import Dynamics
from torch_sparse_kf._checks import check_counts
from torch_sparse_kf._tensors import cast_like, divide, energy, inner, per_sample, root, without_autocast
from torch_sparse_kf.dynamics.base import Belief, Inputs
from torch_sparse_kf.dynamics.flow import resized, warp
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import balanced
from unrolled.imaging.data_consistency import OperatorStatistics
from unrolled.imaging.stage import Alignment, Stage
from unrolled.layers.conv import BLOCK, Conv, pixel_shuffle, pixel_unshuffle

_FIRST_UNCERTAINTY = 0.02  # of the contrast
_RESIDUAL_CARRY = 0.1  # the share of the last frame's unexplained change that is expected again


class _Memory(NamedTuple):
    """For each plane: the frame that it is predicted from, the flow from there, its error's size, and features."""

    source: Tensor
    flow: Tensor
    uncertainty: Tensor
    features: Tensor

    @classmethod
    def unpacked(cls, memory: Tensor, planes: Tensor) -> "_Memory":
        parts = cast_like(memory, planes).flatten(0, 1)
        source, *others = parts.split([BLOCK**2, 2, 1, parts.shape[1] - BLOCK**2 - 3], 1)
        return cls(pixel_shuffle(source, BLOCK, planes), *others)

    def packed(self, batch: int) -> Tensor:
        parts = pixel_unshuffle(self.source, BLOCK), self.flow, self.uncertainty, self.features.to(self.flow.dtype)
        return torch.cat(parts, 1).unflatten(0, (batch, -1))


class _Units:
    """The mean of each plane and the contrast of its sample, `(B P, 1, 1, 1)`."""

    def __init__(self, planes: Tensor, batch: int) -> None:
        self.mean = planes.mean((2, 3), keepdim=True)
        self.contrast = _per_plane(root((planes - self.mean).square().reshape(batch, -1).mean(1)), planes)

    def normalised(self, planes: Tensor) -> Tensor:
        return divide(planes - self.mean, self.contrast)

    def restored(self, planes: Tensor) -> Tensor:
        return torch.addcmul(self.mean, planes, self.contrast)


class LearnedMotion(Dynamics):
    """Predicts from the past alone: `prediction = net(x(r + flow(r)))`, where the last frames' flow is taken to go on.

    It takes images `(B, H, W)` or `(B, K, H, W)`, real or complex, of any size and in any units. The `K` planes each
    move on their own, unless the operator declares them to be time. It also gives an `uncertainty` for each pixel.

    Args:
        stages: Small networks, one after the other.
        channels: Their width.
        memory: Channels that pass from stage to stage, and from frame to frame.
        flow: For each improvement of the flow, the pyramid levels at which it is made.
        seed: Of the first weights.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", dynamics=LearnedMotion())
    """

    memory_is_state = False
    allows_autocast = True

    def __init__(
        self,
        *,
        stages: int = 2,
        channels: int = 32,
        memory: int = 16,
        flow: Sequence[Sequence[int]] = ((2, 1), (1, 0)),
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.arguments = dict(stages=stages, channels=channels, memory=memory, flow=flow)
        check_counts(stages=stages, channels=channels, memory=memory)
        random, self.memory_channels = torch.Generator().manual_seed(seed), memory
        self.alignments = nn.ModuleList(Alignment(levels, memory, random) for levels in flow)
        self.stages = nn.ModuleList(Stage(channels, memory, BLOCK, random) for _ in range(stages))
        self.uncertainty_head = Conv(memory, 1, random, size=1, gain=0.0)
        self.persistence = nn.Parameter(torch.tensor(1.0))  # the logit of the share of the flow that goes on

    def initial_memory(self, x: Tensor) -> Tensor:
        if x.ndim not in (3, 4):
            raise ValueError(f"learned motion needs images or snapshots, got {tuple(x.shape[1:])}; give A a shape")
        planes, grid = _planes(x), [-(-size // BLOCK) for size in x.shape[-2:]]
        blank = (planes.new_zeros(len(planes), count, *grid) for count in (2, 1, self.memory_channels))
        return _Memory(planes, *blank).packed(len(x))

    def predict(self, last: Belief, memory: Tensor, inputs: Inputs) -> tuple[Belief, Tensor]:
        mean, memory = self(last.mean, memory, inputs.frame, inputs.subframes)
        return Belief(mean), memory

    def forward(self, x: Tensor, memory: Tensor, frame: int, subframes: bool = False) -> tuple[Tensor, Tensor]:
        planes = _planes(x)
        units, (before, flow, _, features) = _Units(planes, len(x)), _Memory.unpacked(memory, planes)
        now, before = units.normalised(planes), units.normalised(before)
        for alignment in self.alignments:
            images = before.detach(), warp(before.detach(), flow, "bilinear")
            flow = alignment(*images, flow, now.detach(), torch.zeros_like(now), features)
        unexplained = _RESIDUAL_CARRY * _newest(now - warp(before, flow), x, subframes)
        source, flow, _, features = self._extrapolated(x, flow, features, subframes)
        still = units.normalised(source)
        moved, unexplained = warp(still, flow), warp(unexplained, flow, "bilinear")
        for stage in self.stages:
            moved, features = stage(moved, unexplained, still, features, torch.ones_like(units.mean))
        return _signal(units.restored(moved), x), self._new_memory(source, flow, features, units).packed(len(x))

    def uncertainty(self, prediction: Tensor, memory: Tensor) -> Tensor:
        sizes = memory[:, :, BLOCK**2 + 2].unflatten(1, (-1, 1 + prediction.is_complex())).mean(2)
        return resized(cast_like(sizes, prediction), prediction).reshape(prediction.shape)

    def _extrapolated(self, x: Tensor, flow: Tensor, features: Tensor, subframes: bool) -> _Memory:
        """The newest frame as the source of the next ones, under the flow that led to it."""
        frames = x.shape[1] if subframes else 1
        ahead = torch.arange(1, frames + 1, dtype=flow.dtype, device=flow.device) / frames
        ahead = ahead.repeat_interleave(1 + x.is_complex()).repeat(x.shape[:-2].numel() // frames)[:, None, None, None]
        flow = cast_like(self.persistence, flow).sigmoid() * ahead * _newest(flow, x, subframes)
        features = warp(_newest(features, x, subframes).contiguous(), flow.detach() / BLOCK, "bilinear")
        return _Memory(_newest(_planes(x), x, subframes), flow, torch.zeros_like(flow[:, :1]), features)

    def _new_memory(self, source: Tensor, flow: Tensor, features: Tensor, units: _Units) -> _Memory:
        factor = (4 * (self.uncertainty_head(features).to(flow.dtype) / 4).tanh()).exp()
        return _Memory(source, flow, _FIRST_UNCERTAINTY * units.contrast * factor, features.tanh())


class CorrectedMotion(LearnedMotion):
    """`LearnedMotion` whose flow and image are corrected by the new frame's innovation `A^H (y - A prediction)`.

    The past says little more than plain optical flow does, so this kind gains far more. It is no prediction in the
    strict sense: a filter's error bars and likelihood do not know that its prior has seen `y`.

    Args:
        stages: Small networks, each of which sees the innovation that the last has left.
        channels: Their width.
        memory: Channels that pass from stage to stage, and from frame to frame.
        flow: For the first stages, the pyramid levels at which the flow is improved before that stage.
        seed: Of the first weights.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", dynamics=CorrectedMotion())
    """

    def __init__(
        self,
        *,
        stages: int = 3,
        channels: int = 32,
        memory: int = 16,
        flow: Sequence[Sequence[int]] = ((2, 1), (1, 0), (0,)),
        seed: int = 0,
    ) -> None:
        super().__init__(stages=stages, channels=channels, memory=memory, flow=flow[:stages], seed=seed)

    def forward(self, x: Tensor, memory: Tensor, frame: int, subframes: bool = False) -> tuple[Tensor, Tensor]:
        _, flow, _, features = _Memory.unpacked(memory, _planes(x))
        carried = self._extrapolated(x, flow, features, subframes)
        return _signal(warp(carried.source, carried.flow, "bilinear"), x), carried.packed(len(x))

    def correct(self, prediction: Tensor, memory: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        (y, A), planes = balanced(y, A), _planes(prediction)
        units, (source, flow, _, features) = _Units(planes, len(y)), _Memory.unpacked(memory, planes)
        share = _per_plane(_share_seen(y, A), planes)

        def innovation(x: Tensor) -> Tensor:
            with without_autocast(y):
                residual = y - A(_signal(units.restored(x), prediction))
                return divide(_planes(A.adjoint(A.precondition(residual))), units.contrast)

        # The filter may have rescaled the prediction, or added a control. Both stay as the flow changes.
        x, moved = units.normalised(planes), warp(source, flow, "bilinear")
        mean = moved.mean((2, 3), keepdim=True)
        gain = per_sample(divide(inner(x, moved - mean), energy(moved - mean)), x).detach()
        past, warped = gain * (source - mean), gain * (moved - mean)
        for index, stage in enumerate(self.stages):
            correction = innovation(x)
            if index < len(self.alignments):
                # At first only the unbiased, noisy estimate shows the motion; later the iterate itself does.
                unbiased = correction.detach() / share ** (0.5 if index else 1)
                flow = self.alignments[index](past.detach(), warped.detach(), flow, x.detach(), unbiased, features)
                before, warped = warped, warp(past, flow)
                if index == 0:
                    correction = innovation(x := x + warped - before)
            x, features = stage(x, correction, warped, features, share)
        return _signal(units.restored(x), prediction), self._new_memory(source, flow, features, units).packed(len(y))


def _share_seen(y: Tensor, A: Operator) -> Tensor:
    """The largest share that the operator sees of any kind of error, `(B,)`."""
    if not A.properties.mixes:
        return OperatorStatistics(A, y).peak
    return ((A.row_energy(y) > 0).sum(1).clamp(1, A.in_size).to(y.real.dtype) / A.in_size).expand(len(y))


def _planes(x: Tensor) -> Tensor:
    parts = torch.stack([x.real, x.imag], -3) if x.is_complex() else x
    return parts.reshape(-1, 1, *x.shape[-2:])


def _signal(planes: Tensor, like: Tensor) -> Tensor:
    if not like.is_complex():
        return planes.reshape(like.shape)
    return torch.complex(*planes.reshape(*like.shape[:-2], 2, *like.shape[-2:]).unbind(-3))


def _per_plane(values: Tensor, planes: Tensor) -> Tensor:
    return values.repeat_interleave(len(planes) // len(values))[:, None, None, None]


def _newest(planes: Tensor, x: Tensor, subframes: bool) -> Tensor:
    """The planes of a snapshot's last frame, repeated for each of its frames."""
    if not subframes:
        return planes
    frames = planes.unflatten(0, (*x.shape[:2], -1))
    return frames[:, -1:].expand_as(frames).flatten(0, 2)
