"""The learned filter for every imaging instrument."""

import contextlib
import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torch_sparse_kf import Filter
from torch_sparse_kf.extend import (
    DynamicsLike,
    Revision,
    cast_like,
    check_choice,
    check_count,
    check_positive,
    divide,
    energy,
    per_sample,
)
from torch_sparse_kf.extend.flow import shrunk, warp
from torch_sparse_kf.operators import Operator
from unrolled.imaging import smoother as hindsight
from unrolled.imaging import snapshots
from unrolled.imaging.alignment import Alignment
from unrolled.imaging.data_consistency import DataStep
from unrolled.imaging.imager_stage import Gain, ImagerStage, Layout
from unrolled.imaging.imager_state import ImagerState
from unrolled.imaging.learned_filter import LearnedFilter
from unrolled.imaging.pixel_shuffle import BLOCK
from unrolled.imaging.previous_frame import looking_back
from unrolled.imaging.stage_context import CONTEXT, FACTS, Scene, described
from unrolled.imaging.uncertainty import Doubt, doubt_loss
from unrolled.layers.conv import Conv, initial_weights

# For each kind of signal: its parts, the frames beside each frame, and what to say of any other.
_PLANES = {
    "real": (1, 1, "real images (H, W), such as learned-camera"),
    "complex": (2, 1, "complex images (H, W), such as learned-mri"),
    "frames": (1, 2, "the real frames (K, H, W) of a snapshot, such as learned-snapshot"),
}
_LONGEST_UNCHECKED = 32  # frames; a few training windows, within which no drift shows
_MEMORY_WARPS = 2  # later alignments change the flow too little to matter at half of the resolution
_SIDE_WEIGHT = 0.2  # the error bars and the noise estimate must not bend the features away from the estimate


class _Iterate(NamedTuple):
    """Planes, with their flows stacked by side, and their memory, whose first channel is the log deviation."""

    x: Tensor
    flow: Tensor
    memory: Tensor


class LearnedImager(Filter[ImagerState]):
    """An unrolled Kalman filter for images, whose prior, variances and optical flow are learned. Each stage computes

        x <- net(x + P A^H (A P A^H + noise_var)^-1 (y - A x),  p)

    where the last stage gave the variance `P` of each pixel, and `p` is the frame before, warped onto `x`. The network
    is told the noise level and what the operator sees, and keeps a memory from frame to frame. `state.std` holds error
    bars. `x` is `(B, H, W)` or `(B, K, H, W)`, of any size and in any units.

    Args:
        planes: "real" or "complex" images, or the "frames" of a snapshot, each of which also sees the next.
        stages: Unrolled iterations, each with its own weights.
        channels: The width of the convolutions.
        hidden: Channels passed from stage to stage.
        memory: Channels passed from frame to frame.
        flow: For the first stages, the pyramid levels at which the flow is improved before that stage.
        revisit: The stages, after the first, that also check the update against the last frame's operator.
        steps: Conjugate gradient steps for each gain. Operators with disjoint rows need none.
        passes: How often the stages run on a first frame, and on every snapshot.
        clues: Also show the error bars where the image has detail and where it changed, which calibrates them better.
        window: The frames that the state holds, for a `Tracker` with a lag. Snapshots take none.
        noise_var: Of an entry of `y`; a number, or `(B,)` with NaN where it is unknown. By default it is estimated.
        dynamics: Applied before the flow; see `Dynamics`.
        seed: Of the initial weights.

    Examples:
        >>> from torch_sparse_kf.operators import CartesianMRI, random_lines
        >>> A = CartesianMRI(random_lines((16, 16), acceleration=2))
        >>> LearnedImager(planes="complex", stages=2, channels=8)(None, A(torch.ones(1, 16, 16)), A).std.shape
        torch.Size([1, 16, 16])
    """

    allows_autocast = True
    robust = True

    def __init__(
        self,
        *,
        planes: str = "real",
        stages: int = 8,
        channels: int = 48,
        hidden: int = 16,
        memory: int = 8,
        flow: Sequence[Sequence[int]] = ((2, 1), (1, 0), (0,), (), (0,)),
        revisit: Sequence[int] = (),
        steps: int = 2,
        passes: int = 2,
        clues: bool = False,
        window: int = 1,
        noise_var: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
        seed: int = 0,
    ) -> None:
        super().__init__(dynamics)
        check_choice("planes", planes, _PLANES)
        for name, count in {
            "stages": stages,
            "channels": channels,
            "steps": steps,
            "passes": passes,
            "window": window,
        }.items():
            check_count(name, count)
        for name, count in {"hidden": hidden, "memory": memory}.items():
            check_count(name, count, minimum=2)
        if not set(revisit) <= set(range(1, stages)) or (revisit and planes == "frames"):
            raise ValueError(f"revisit takes stages 1 to {stages - 1} of a tracker of single images, got {revisit}")
        if noise_var is not None:
            check_positive("noise_var", torch.as_tensor(noise_var).nan_to_num(0.0, math.inf), allow_zero=True)
        random, layout = torch.Generator().manual_seed(seed), Layout(*_PLANES[planes][:2], channels, hidden, memory)
        self.planes, self.layout, self.steps, self.passes, self.noise_var = planes, layout, steps, passes, noise_var
        self.alignments = nn.ModuleDict(
            {str(i): Alignment(levels, hidden if i else 0, random) for i, levels in enumerate(flow[:stages]) if levels}
        )
        self.flow_memory = nn.Parameter(torch.tensor(0.5))  # the logit of the share of the last flow to start from
        self.encode = initial_weights(CONTEXT - 1, FACTS, random)
        self.stages = nn.ModuleList(
            ImagerStage(layout, index, random, revisits=index in revisit) for index in range(stages)
        )
        self.last_gain = Gain(hidden, random, roughness=0.03)
        self.remember = Conv(hidden, memory - 1, random, size=1, gain=0.3)
        self.doubt, self.window = Doubt(hidden, random, clues=clues), window
        self.revisits = bool(revisit)
        self.hindsight = None if planes == "frames" else hindsight.Hindsight(hidden, random)
        with torch.no_grad():
            self.last_gain.step.zero_()

    def start(self, x: Tensor, A: Operator) -> ImagerState:
        kind = "complex" if x.is_complex() else "frames" if x.ndim == 4 else "real"
        if x.ndim not in (3, 4) or (x.ndim == 4 and (x.is_complex() or not A.properties.disjoint_rows)):
            what = f"{'complex ' * x.is_complex()}signals of shape {tuple(x.shape[1:])}"
            raise ValueError(f"the learned trackers take images or snapshots, not {what}; give A an image shape")
        if kind != self.planes:
            raise ValueError(f"these weights take {self.planes} planes; use weights for {_PLANES[kind][2]}, or auto")
        zeros, grid = torch.zeros_like(x.real), [-(-size // BLOCK) for size in x.shape[-2:]]
        flow, features = (zeros.new_zeros(len(x), count, *grid) for count in (2, self.layout.memory - 1))
        state = ImagerState(x=x, std=zeros, flow=flow, features=features, seen=zeros, noise_var=zeros.new_zeros(len(x)))
        if self.window == 1:
            return state
        if self.hindsight is None:
            raise ValueError("a snapshot's frames already see each other, and its tracker takes no lag; drop it")
        earlier, motions, gains = (torch.stack([part] * (self.window - 1), 1) for part in (x, flow, zeros))
        return state.replace(earlier=earlier, motions=motions, gains=gains)

    def predict(self, state: ImagerState) -> ImagerState:
        """Also files the last estimate, with no gain: that of a dropped frame stays so."""
        if (held := 1 if state.earlier is None else 1 + state.earlier.shape[1]) != self.window:
            raise ValueError(f"the state holds a window of {held} frames, but the filter {self.window}; keep the lag")
        if state.earlier is None or state.motions is None or state.gains is None:
            return super().predict(state)
        return (
            super()
            .predict(state)
            .replace(
                earlier=hindsight.pushed(state.earlier, state.x),
                motions=hindsight.pushed(state.motions, state.flow),
                gains=hindsight.pushed(state.gains, torch.zeros_like(state.std)),
            )
        )

    def revised(self, state: ImagerState, revision: Revision) -> ImagerState:
        x, std = revision.of_picture(state.x), revision.of_deviation(state.std)
        return state.replace(x=x, std=std, noise_var=revision.of_noise(state.noise_var))

    def for_smoothing(self, state: ImagerState | Tensor | None) -> Self:
        """A twin with the same weights and a window of two, if this has none and no state binds it."""
        if self.hindsight is None or self.window > 1 or (isinstance(state, ImagerState) and state.earlier is None):
            return self
        twin = copy.copy(self)
        twin.window = 2
        return twin

    def turned(self, state: ImagerState, A: Operator) -> tuple[ImagerState, tuple[int, ...]]:
        """The picture is mirrored too, so that the network's errors differ more between the passes."""
        axes = tuple(range(1 - state.x.ndim, 0))
        x, std, flow = state.x.flip(axes), state.std.flip(axes), state.flow.flip(-2, -1)  # negated by both turns
        forgotten = {"features": torch.zeros_like(state.features), "operator": None, "layouts": None, "entries": None}
        return state.replace(x=x, std=std, flow=flow, memory=self.dynamics.initial_memory(x), **forgotten), axes

    def update(self, state: ImagerState, y: Tensor, A: Operator) -> ImagerState:
        with torch.autocast(y.device.type, enabled=False):
            data = DataStep(y, A, state.x, self.steps)
            past, useful, iterate = self._recalled(state, data)
            last = state.last_operator(A) if self.revisits else None
            before = None if last is None else looking_back(last, y, data, useful)
        blurred = iterate.x if self.planes == "frames" else None
        passes, estimated = self._passes(state.frame, data.frames), state.noise_var.detach()
        for index in range(passes):
            # A snapshot's passes learn one at a time, which lets them go deeper than memory and time would.
            with torch.no_grad() if blurred is not None and index < passes - 1 else contextlib.nullcontext():
                last_seen = data.survey.seen if index else state.seen
                told = described(data, self.encode, last_seen, self.noise_var, estimated.detach(), useful, index > 0)
                scene = Scene(data, *told, blurred, before)
                iterate, std, estimated, gain = self._pass(iterate, past, useful, scene)
            if blurred is None and index < passes - 1:  # the same frame comes again, as if time stood still
                past, iterate = iterate.x, iterate._replace(flow=torch.zeros_like(iterate.flow))
        std = std.reshape(state.std.shape) * per_sample(data.contrast.detach(), state.std)
        if gain is not None and state.motions is not None and state.gains is not None:
            motions = torch.cat([state.motions[:, :-1], iterate.flow[:, None]], 1)
            alike = useful if state.prediction_gain is None else useful & (state.prediction_gain == 1)
            gains = torch.cat([state.gains[:, :-1], gain * data.per_plane(alike)], 1)
            state = state.replace(motions=motions, gains=gains)
        return state.replace(
            x=data.restore(iterate.x),
            std=std,
            flow=iterate.flow[: len(iterate.x)].unflatten(0, (len(y), -1)).mean(1),
            features=iterate.memory[data.frames - 1 :: data.frames, 1:],
            seen=data.survey.seen,
            noise_var=estimated,
            operator=A if self.revisits else None,
            layouts=None,
            entries=None,
        )

    def smoothed(self, state: ImagerState, lag: int) -> Tensor:
        if state.earlier is None or state.motions is None or state.gains is None:
            return state.x
        return hindsight.smoothed(state.x, state.earlier, state.motions, state.gains, lag)

    @contextlib.contextmanager
    def told(self, noise_var: Tensor) -> Iterator[None]:
        """Within this block, take `noise_var` `(B,)` for the batch's noise. Training tells each batch its own."""
        before, self.noise_var = self.noise_var, noise_var
        try:
            yield
        finally:
            self.noise_var = before

    def side_loss(self, state: ImagerState, truths: Tensor, noise_var: Tensor | None) -> Tensor:
        """What trains the error bars, the noise estimate and the smoother, given the `truths` so far; `(B,)`."""
        loss = _SIDE_WEIGHT * doubt_loss(state.x.detach() - truths[:, -1], state.std, state.noise_var, noise_var)
        if lag := min(self.window, truths.shape[1]) - 1:
            truth, estimate = truths[:, -1 - lag], self.smoothed(state.detach().replace(gains=state.gains), lag)
            error = energy((estimate - truth.nan_to_num(0.0)) * ~truth.isnan())
            loss = loss + _SIDE_WEIGHT * divide(error, error.detach())  # the gradient of its logarithm
        return loss

    @torch.no_grad()
    def adopt(self, other: Filter) -> None:
        """Start from a trained `LearnedFilter` of the same width: its first stages, and its last."""
        sizes = self.layout.channels, BLOCK
        if not isinstance(other, LearnedFilter) or (len(other.get_parameter("stages.0.by_rate")), other.block) != sizes:
            raise ValueError(f"only weights of the model learned with {sizes[0]} channels and block {BLOCK} fit")
        for ours, theirs in zip(self.stages, [*other.stages[: len(self.stages) - 1], other.stages[-1]], strict=True):
            ours.adopt(theirs)  # type: ignore[operator]
        for name in self.alignments.keys() & other.alignments.keys():
            self.alignments[name].load_state_dict(other.alignments[name].state_dict())
        self.flow_memory.copy_(other.flow_memory)

    def _passes(self, frame: int, frames: int) -> int:
        if self.planes == "frames":  # in training each pass is the last in turn, for first snapshots too
            return 1 + (frame + frames // 2) % self.passes if self.training else self.passes
        return 1 if frame else self.passes

    def _recalled(self, state: ImagerState, data: DataStep) -> tuple[Tensor, Tensor, _Iterate]:
        """The last frame, whether it helps `(B,)`, and where to start."""
        newest = slice(data.frames - 1, None, data.frames)
        past, flow = data.normalise(state.x)[newest], cast_like(self.flow_memory, state.flow).sigmoid() * state.flow
        variance = shrunk(data.maps(state.std.detach()).square()[newest], BLOCK)
        variance = divide(variance, data.contrast.square()[:, None, None, None])
        memory = torch.cat([torch.where(variance > 0, variance, 1).log() / 2, state.features], 1)
        x = warp(past, flow, "bilinear").repeat_interleave(data.frames, 0)
        # After a cut, a flat image fits the measurements better than the last frame does.
        useful = data.mean_square(data.correction(x.detach())) < data.mean_square(data.from_flat)
        if self.planes != "frames":
            # What repeated patterns never see, nothing corrects, and the network's errors would add up there.
            due = torch.full_like(data.contrast, state.frame % _LONGEST_UNCHECKED) == 0  # a branch would recompile
            useful = useful & ~(due & data.survey.never_completes(state.seen))
        past, flow, memory = (torch.where(useful[:, None, None, None], part, 0) for part in (past, flow, memory))
        if self.planes != "frames":
            return past, useful, _Iterate(torch.where(data.per_plane(useful), x, 0), flow, memory)
        memory = memory.repeat_interleave(data.frames, 0)
        return past, useful, _Iterate(snapshots.still_picture(data), snapshots.steady_flows(flow, data.frames), memory)

    def _pass(
        self, iterate: _Iterate, past: Tensor, useful: Tensor, scene: Scene
    ) -> tuple[_Iterate, Tensor, Tensor, Tensor | None]:
        """Run the stages once. Return the new iterate, its deviation, the noise variance and the smoother's gain."""
        (x, flow, memory), data, alone = iterate, scene.data, self.layout.sides == 1
        beside, warped, remembered = past, x, memory
        hidden: list[Tensor] = []
        for index, stage in enumerate(self.stages):
            correction, aligns = self._correction(data, x), str(index) in self.alignments
            if not alone:
                beside = snapshots.frames_beside(x, past, useful)
                warped = warp(beside, flow, "bilinear" if aligns else "bicubic")
            if aligns:
                flow = self._aligned(index, beside, warped, flow, x, correction, hidden, data)
                warped = warp(beside, flow)
                if alone and index < _MEMORY_WARPS:
                    remembered = warp(memory, flow.detach() / BLOCK, "bilinear")
                if alone and index == 0:
                    x, correction = warped, self._correction(data, warped)
            if hidden and not alone:
                hidden += snapshots.features_beside(hidden[0], flow, data.frames)
            before, neighbours = x, list(warped.chunk(self.layout.sides))
            x, kept = stage(x, correction, neighbours, hidden, remembered, flow, scene)
            hidden = [kept]
        correction = self._correction(data, x)
        change, error, context = self.last_gain(x, correction, kept, scene)
        changes = [correction, x - before, x - neighbours[0]]
        std, noise_var = self.doubt(x, changes, kept, error, context, remembered[:, :1], data)
        log_std, features = shrunk(std.detach().square(), BLOCK).log() / 2, self.remember(kept).to(x.dtype).tanh()
        x, gain = x + change, None
        if self.hindsight is not None and self.window > 1:
            gain = self.hindsight(x - warped, std, remembered[:, :1], kept)
        return _Iterate(x, flow, torch.cat([log_std, features], 1)), std, noise_var, gain

    def _aligned(
        self,
        index: int,
        beside: Tensor,
        warped: Tensor,
        flow: Tensor,
        x: Tensor,
        correction: Tensor,
        hidden: list[Tensor],
        data: DataStep,
    ) -> Tensor:
        """A better flow, from the first part of each image. No gradient goes back into the images."""
        # At first only the unbiased, noisy estimate shows the motion; later the iterate itself does.
        innovation = correction / data.per_plane(data.survey.peak ** (0.5 if index else 1))
        x, innovation, *features = (_each_side(part, self.layout.sides) for part in (x, innovation, *hidden))
        beside, warped, x, innovation = (image[:, :1].detach() for image in (beside, warped, x, innovation))
        return self.alignments[str(index)](beside, warped, flow, x, innovation, features[0] if features else None)

    @staticmethod
    def _correction(data: DataStep, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            return data.correction(x)


def _each_side(planes: Tensor, sides: int) -> Tensor:
    return planes if sides == 1 else torch.cat([planes, planes])
