"""The update of `LearnedImager`: passes through its stages, for a single image and for the frames of a snapshot.

Images are planes `(B K, C, H, W)`, as in `DataConsistency`. In a snapshot each frame has two neighbours; the `B K`
predecessors are then stacked on the `B K` successors.
"""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import torch
from torch import Tensor

from torch_sparse_kf._files import PathLike
from torch_sparse_kf._kernels.dispatch import use_kernels
from torch_sparse_kf._tensors import cast_like, divide, energy, free_to_inspect, per_sample, positive, without_autocast
from torch_sparse_kf.dynamics.flow import local_mean, shrunk, warp
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.batching import joined, samples_of
from torch_sparse_kf.operators.measured import balanced
from torch_sparse_kf.operators.saving import check_rebuilt, packed_operator, unpacked_operator
from torch_sparse_kf.state import State, picked
from unrolled.imaging.data_consistency import OPERATOR_FEATURES, DataConsistency
from unrolled.imaging.imager_stage import StageContext, pointwise_tanh
from unrolled.layers.conv import BLOCK

if TYPE_CHECKING:
    from unrolled.imaging.imager import LearnedImager

FRAME_FEATURES = OPERATOR_FEATURES + 6
_FIRST_NOISE = 0.03  # of the contrast: the deviation assumed until there is an estimate
_LEAST_NOISE = 1e-3  # of the contrast, under the logarithm
_FORGETTING = 0.07  # of the finest detail in each frame, under patterns that repeat
_MEMORY_WARPS = 2  # later alignments change the flow too little to matter at half of the resolution
_INPAINTING = 1e-3  # the weight of neighbouring pixels, which counts only where no mask was open


class ImagerState(State):
    """The state of `LearnedImager`.

    Attributes:
        std: The deviation of each entry's error, `(B, *shape)`.
        flow: The last optical flow, `(B, 2, H / 2, W / 2)`, in pixels and with columns first.
        features: The network's memory, `(B, channels, H / 2, W / 2)`.
        seen: The last operator's response to a fixed probe, which reveals repeated patterns.
        noise_var: The network's own estimate of the measurements' noise, `(B,)`; 0 before the first frame.
        earlier: For a lag, the estimates before `x`, oldest first, `(B, window - 1, H, W)`.
        motions: The flow from each of those to the next.
        gains: The smoother's gain for each.
        operator: The last frame's, if stages revisit it; `None` in a state that was read from a file.
        layouts: In such a state, that operator's sizes.
        entries: In such a state, that operator's tensors.
    """

    std: Tensor
    flow: Tensor
    features: Tensor
    seen: Tensor
    noise_var: Tensor
    earlier: Tensor | None = None
    motions: Tensor | None = None
    gains: Tensor | None = None
    operator: Operator | None = None
    layouts: list[dict[str, Any]] | None = None
    entries: dict[str, Tensor] | None = None

    def save(self, path: PathLike) -> None:
        stored = (self.layouts, self.entries) if self.operator is None else packed_operator(self.operator, self.x)
        State.save(self.replace(operator=None, layouts=stored[0], entries=stored[1]), path)

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        state, samples = super().__getitem__(index), picked(index, len(self.x))
        checks = {name: self.entries[name][samples] for name in ("y", "backprojection")} if self.entries else {}
        return state.replace(
            operator=self.operator and samples_of(self.operator, samples),
            entries=self.entries and self.entries | checks,
        )

    def _followed_by(self, others: Sequence[Self]) -> Self:
        states = self, *others
        check_rebuilt([state.layouts for state in states])
        first, *rest = (state.replace(operator=None) for state in states)
        operators, batches = [state.operator for state in states if state.operator], [len(state.x) for state in states]
        return State._followed_by(first, rest).replace(
            operator=joined(operators, batches) if len(operators) == len(states) else None
        )


class _Iterate(NamedTuple):
    """What one pass hands to the next. The first channel of `memory` is the log of the error's deviation."""

    x: Tensor
    flow: Tensor
    memory: Tensor
    std: Tensor
    noise_var: Tensor


class Update:
    """One frame's update. The constructor predicts, by warping the last frame; `image` or `snapshot` then corrects.

    Attributes:
        past: The last frame.
        continues: Whether the scene goes on from it, `(B,)`. If not, the update starts from a flat image.
        novelty: Of the patterns; see `OperatorStatistics.compared`.
        prior: The prediction, with its flow and the network's memory.
        correction: `A^+ (y - A x)` of the prediction.
    """

    def __init__(self, imager: "LearnedImager", state: ImagerState, y: Tensor, A: Operator) -> None:
        self.imager, self.state = imager, state
        has_kernels = (
            state.std.dtype == torch.float32 and use_kernels(state.std) and not torch.is_autocast_enabled("cpu")
        )
        with without_autocast(y):
            self.data = data = DataConsistency(y, A, state.x, imager.steps, has_kernels)
            newest = slice(data.frames - 1, None, data.frames)
            past, (self.novelty, repeats) = data.prediction[newest], data.statistics.compared(state.seen)
            if imager.planes != "frames" and (not free_to_inspect(y) or repeats.any()):
                # False detail adds up where fixed patterns never measure it. The update restores what they do measure.
                past = torch.where(data.per_plane(repeats), past.lerp(local_mean(past), _FORGETTING), past)
            flow = cast_like(imager.flow_memory, state.flow).sigmoid() * state.flow
            variance = shrunk(data.maps(state.std.detach()).square()[newest], BLOCK)
            variance = divide(variance, per_sample(data.contrast.square(), variance))
            memory = torch.cat([positive(variance).log() / 2, state.features], 1)
            x = warp(past, flow, "bilinear")
            x = x if data.frames == 1 else x.repeat_interleave(data.frames, 0)
            self.correction = data.correction(x)
            # After a cut, a flat image fits the measurements better than the last frame does.
            self.continues = energy(self.correction.reshape(len(y), -1)) < energy(data.from_flat.reshape(len(y), -1))
            if not (free_to_inspect(y) and self.continues.all()):
                x = torch.where(data.per_plane(self.continues), x, 0)
                self.correction = torch.where(data.per_plane(self.continues), self.correction, data.from_flat)
                past, flow, memory = (
                    torch.where(per_sample(self.continues, x), each, 0) for each in (past, flow, memory)
                )
            self.past, self.prior = past, _Iterate(x, flow, memory, state.std, state.noise_var)

    def image(self, y: Tensor, A: Operator) -> ImagerState:
        """One pass, or several on a first frame."""
        imager, state, data, previous = self.imager, self.state, self.data, self._previous_operator(y, A)
        iterate, past, correction = self.prior, self.past, self.correction
        for index in range(1 if state.frame else imager.passes):
            if index:  # the last pass's result stands in for the previous frame
                past, iterate = iterate.x, iterate._replace(flow=torch.zeros_like(iterate.flow))
                correction = data.correction(past)
            frame = self._context(iterate, repeated=index > 0)._replace(previous=previous)
            iterate, gain = self._image_pass(iterate, correction, past, frame)
        state = self._posterior(iterate).replace(operator=A if imager.revisits else None)
        if gain is None or state.motions is None or state.gains is None:
            return state
        # The smoother must not reach back across a cut or a change of level.
        unbroken = self.continues if state.prediction_gain is None else self.continues & (state.prediction_gain == 1)
        motions = torch.cat([state.motions[:, :-1], iterate.flow[:, None]], 1)
        gains = torch.cat([state.gains[:, :-1], gain * data.per_plane(unbroken)], 1)
        return state.replace(motions=motions, gains=gains)

    def snapshot(self) -> ImagerState:
        """Several passes, from the image of a still scene."""
        imager, prior, frames, still = self.imager, self.prior, self.data.frames, _still_image(self.data)
        flows, memory = _steady_flows(prior.flow, frames), prior.memory.repeat_interleave(frames, 0)
        iterate = prior._replace(x=still, flow=flows, memory=memory)
        # To save memory, only the last pass has gradients. Training varies their number, so that each one learns.
        count = 1 + (self.state.frame + frames // 2) % imager.passes if imager.training else imager.passes
        for index in range(count):
            with torch.set_grad_enabled(torch.is_grad_enabled() and index == count - 1):
                iterate = self._snapshot_pass(iterate, self._context(iterate, repeated=index > 0)._replace(still=still))
        return self._posterior(iterate)

    def _image_pass(
        self, start: _Iterate, correction: Tensor, past: Tensor, frame: StageContext
    ) -> tuple[_Iterate, Tensor | None]:
        """Run the stages once, from `start` and its `correction`. Return the new iterate, and any smoother's gain."""
        imager, data, x, flow, memory = self.imager, self.data, start.x, start.flow, start.memory
        p, hidden = x, None
        for index, stage in enumerate(imager.stages):
            correction = data.correction(x) if index else correction
            if str(index) in imager.alignments:
                flow = self._refined_flow(index, past, p, flow, x, correction, hidden)
                p = warp(past, flow)
                if index < _MEMORY_WARPS:
                    memory = warp(start.memory, flow.detach() / BLOCK, "bilinear")
                if index == 0:
                    x, correction = p, data.correction(p)
            last_x = x
            x, hidden = stage(x, correction, [p], [] if hidden is None else [hidden], memory, flow, frame)
        end = self._last_step(start._replace(x=x, flow=flow, memory=memory), last_x, p, hidden, frame)
        if imager.smoother_gain is None or imager.window == 1:
            return end, None
        return end, imager.smoother_gain(end.x - p, end.std, memory[:, :1], hidden)

    def _snapshot_pass(self, start: _Iterate, frame: StageContext) -> _Iterate:
        x, flow = start.x, start.flow
        hidden: Tensor | None = None
        for index, stage in enumerate(self.imager.stages):
            correction, neighbours = self.data.correction(x), _adjacent_frames(x, self.past, self.continues)
            if str(index) in self.imager.alignments:
                p = warp(neighbours, flow, "bilinear")
                flow = self._refined_flow(index, neighbours, p, flow, x, correction, hidden)
            last_x, p = x, warp(neighbours, flow)
            features = [] if hidden is None else [hidden, *_adjacent_features(hidden, flow, self.data.frames)]
            x, hidden = stage(x, correction, list(p.chunk(2)), features, start.memory, flow, frame)
        return self._last_step(start._replace(x=x, flow=flow), last_x, p[: len(x)], hidden, frame)

    def _refined_flow(
        self, index: int, past: Tensor, p: Tensor, flow: Tensor, x: Tensor, correction: Tensor, hidden: Tensor | None
    ) -> Tensor:
        """The flow follows the real parts, and sends no gradient back into the images."""
        # At first only the unbiased, noisy estimate shows the motion; later the iterate itself does.
        past, p, x, correction = (planes.detach()[:, :1] for planes in (past, p, x, correction))
        peak = self.data.per_plane(self.data.statistics.peak)
        innovation = correction / (peak.sqrt() if index else peak)
        if past.shape[0] > x.shape[0]:  # both neighbours of a snapshot's frame are aligned to it
            x, innovation = torch.cat([x, x]), torch.cat([innovation, innovation])
            hidden = None if hidden is None else torch.cat([hidden, hidden])
        return self.imager.alignments[str(index)](past, p, flow, x, innovation, hidden)

    def _context(self, start: _Iterate, *, repeated: bool) -> StageContext:
        """Encode the operator and the noise: the imager's `noise_var`, or where it has none the last estimate."""
        data, statistics, estimated = self.data, self.data.statistics, start.noise_var.detach()
        ones, given = torch.ones_like(estimated), self.imager.given_noise_var(estimated)
        known = ~given.isnan()
        noise_var = divide(torch.where(known, given, estimated) * statistics.noise_gain, data.contrast.square())
        noise_var = torch.where(known | (estimated > 0), noise_var, _FIRST_NOISE**2).detach()
        log_noise = ((noise_var + _LEAST_NOISE**2) / _FIRST_NOISE**2).log() / 4
        log_rate, novelty = (4 * statistics.rate).log() / 2, (0 * self.novelty if repeated else self.novelty).unbind(1)
        of_frame = log_noise, known, self.continues, repeated * ones, math.log(data.frames) * ones, ones
        features = torch.cat(
            [statistics.shares, torch.stack([log_rate, statistics.diagonal, *novelty, *of_frame], 1)], 1
        )
        with without_autocast(ones):
            encoded = (features @ cast_like(self.imager.encode, ones).mT).tanh()
        return StageContext(data, torch.cat([log_rate[:, None], encoded / 2], 1), noise_var)

    def _previous_operator(self, y: Tensor, A: Operator) -> tuple[Operator, Tensor] | None:
        """See `StageContext.previous`. One from a file is rebuilt from this frame's, if that is of its kind."""
        state, statistics, last = self.state, self.data.statistics, self.state.operator
        if state.layouts is not None and state.entries is not None:
            last = unpacked_operator(A, state.layouts, state.entries, state.x)
        if last is None or not self.imager.revisits:
            return None
        with without_autocast(y):
            _, last = balanced(y.new_zeros(len(y), last.out_size), last)
            # Patterns that see more than their share of some error would overshoot there.
            return last, self.continues * self.novelty[:, 0] * (1.25 - statistics.peak / 2).clamp(min=0.5)

    def _last_step(self, iterate: _Iterate, last_x: Tensor, p: Tensor, hidden: Any, frame: StageContext) -> _Iterate:
        """A last Kalman step, the error bars and the new memory. `last_x` is the iterate before the last stage."""
        imager, x, correction = self.imager, iterate.x, self.data.correction(iterate.x)
        powers, mean_powers = self.data.powers(x, correction, x - last_x, x - p)
        change, error, context = imager.last_gain(correction, mean_powers, hidden, frame)
        std, noise_var = imager.uncertainty(powers, hidden, error, context, iterate.memory[:, :1], self.data)
        log_std = shrunk(std.detach().square(), BLOCK).log() / 2
        features = pointwise_tanh(imager.remember, hidden, 1, log_std, self.data)
        return _Iterate(x + change, iterate.flow, torch.cat([log_std, features], 1), std, noise_var)

    def _posterior(self, iterate: _Iterate) -> ImagerState:
        state, data, flow = self.state, self.data, iterate.flow
        if self.imager.planes == "frames":  # the mean of the flows from each frame's predecessor
            flow = flow.chunk(2)[0].unflatten(0, (-1, data.frames)).mean(1)
        return state.replace(
            x=data.restore(iterate.x),
            std=iterate.std.reshape(state.std.shape) * per_sample(data.contrast.detach(), state.std),
            flow=flow,
            features=iterate.memory[data.frames - 1 :: data.frames, 1:],
            seen=data.statistics.seen,
            noise_var=iterate.noise_var,
            layouts=None,
            entries=None,
        )


def _still_image(data: DataConsistency) -> Tensor:
    """The one image that would give the snapshot if nothing moved, for each frame."""
    total, weight = (part.unflatten(0, (-1, data.frames)).sum(1) for part in (data.from_flat, data.coverage))
    still = divide(total + _INPAINTING * local_mean(total), weight + _INPAINTING * local_mean(weight))
    return still.repeat_interleave(data.frames, 0)


def _steady_flows(flow: Tensor, frames: int) -> Tensor:
    """The flows to `_adjacent_frames`, if the motion `flow` `(B, 2, h, w)` goes on."""
    flow = flow.repeat_interleave(frames, 0)
    is_last = torch.arange(len(flow), device=flow.device).reshape(-1, 1, 1, 1) % frames == frames - 1
    return torch.cat([flow, torch.where(is_last, flow, -flow)])


def _adjacent_frames(x: Tensor, past: Tensor, continues: Tensor) -> Tensor:
    """Each frame's predecessor, then each one's successor. Where there is none, the frame on the other side."""
    frames = x.unflatten(0, (len(past), -1))
    inner = min(1, frames.shape[1] - 1)
    first = torch.where(continues[:, None, None, None], past, frames[:, inner])
    before = torch.cat([first[:, None], frames[:, :-1]], 1)
    return torch.cat([before, torch.cat([frames[:, 1:], frames[:, -1 - inner, None]], 1)]).flatten(0, 1)


def _adjacent_features(hidden: Tensor, flow: Tensor, frames: int) -> list[Tensor]:
    """Half of the predecessor's features and half of the successor's, warped onto each frame."""
    early, late = hidden.to(flow.dtype).unflatten(0, (-1, frames)).tensor_split(2, 2)
    before = torch.cat([torch.zeros_like(early[:, :1]), early[:, :-1]], 1)
    after = torch.cat([late[:, 1:], torch.zeros_like(late[:, :1])], 1)
    moves = (flow.detach() / BLOCK).chunk(2)
    return [warp(side.flatten(0, 1), move, "bilinear") for side, move in zip((before, after), moves, strict=True)]
