"""The learned filter for every imaging instrument."""

import contextlib
import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torch_sparse_kf import Filter
from torch_sparse_kf._checks import check_choice, check_count, check_counts, check_positive
from torch_sparse_kf._tensors import cast_like, divide, energy, free_to_inspect, per_sample, root, squared, to_device
from torch_sparse_kf.dynamics.base import DynamicsLike, is_static
from torch_sparse_kf.dynamics.flow import warp_signal
from torch_sparse_kf.guards import Revision
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.base import destination, packing
from torch_sparse_kf.operators.behaviour import ill_conditioned_samples, largest_projection
from unrolled.imaging.imager_stage import CONTEXT, ImagerStage, KalmanGain, Layout, SmootherGain, UncertaintyHead
from unrolled.imaging.learned_filter import LearnedFilter
from unrolled.imaging.passes import FRAME_FEATURES, ImagerState, Update
from unrolled.imaging.stage import alignments_by_stage
from unrolled.layers.conv import BLOCK, Conv, fitting_weights, initial_weights

# For each kind of signal: its real parts, the neighbours of each frame, and its description for error messages.
_PLANES = {
    "real": (1, 1, "real images (H, W), such as learned-camera"),
    "complex": (2, 1, "complex images (H, W), such as learned-mri"),
    "frames": (1, 2, "the real frames (K, H, W) of a snapshot, such as learned-snapshot"),
}
_SIDE_WEIGHT = 0.2  # the error bars and the noise estimate must not dominate the training of shared features
_COVERAGE = 0.9  # the share of errors for which the deviation is calibrated
_HALF_WIDTH = {False: 1.6449, True: math.sqrt(math.log(10))}  # in deviations, for real and complex errors
_NOISE_WEIGHT = 0.05  # one number a frame, beside an error bar for each pixel
_STABLE_GAIN = 2.0  # of `project`; above it, a step along the correction makes some error grow
_BLANK = 1e-10  # of the image's energy; error bars below this are rounding error


class LearnedImager(Filter[ImagerState]):
    """An unrolled Kalman filter for images, whose prior, variances and optical flow are learned. Each stage computes

        x <- net(x + P A^H (A P A^H + noise_var)^-1 (y - A x),  p)

    where the last stage gave the variance `P` of each pixel, and `p` is the frame before, warped onto `x`. The network
    is told the noise level and what the operator sees, and keeps a memory from frame to frame. `state.std` holds error
    bars. `x` is `(B, H, W)` or `(B, K, H, W)`, of any size and in any units.

    In the code, `Update` warps the last frame to `p` and loops over the stages. In each `ImagerStage`, `KalmanGain`
    learns `P`, `DataConsistency.kalman_step` solves for the step, and `proximal_step` applies `net`.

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
        error_features: Let the error bars see where the image has detail and where it changed, which calibrates them.
        first_variance: Give the first stage a variance for each pixel too. It helps a model with few stages.
        window: The frames that the state holds, for a `Tracker` with a lag. Snapshots take none.
        noise_var: Of an entry of `y`; a number, or `(B,)` with NaN where it is unknown. By default it is estimated.
        dynamics: Applied before the flow; see `Dynamics`.
        seed: Of the initial weights.
        network: Given `channels`, it builds one stage's network, from features `(B, channels, H / 2, W / 2)` to
            that shape again. The stage's own two convolutions encode its inputs and decode the result.

    Examples:
        >>> from torch_sparse_kf.operators import CartesianMRI, random_lines
        >>> A = CartesianMRI(random_lines((16, 16), acceleration=2))
        >>> LearnedImager(planes="complex", stages=2, channels=8)(None, A(torch.ones(1, 16, 16)), A).std.shape
        torch.Size([1, 16, 16])
    """

    allows_autocast = True
    calibrated = False  # the error bars were learned on some instruments and scenes, and this may be another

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
        error_features: bool = False,
        first_variance: bool = False,
        window: int = 1,
        noise_var: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
        seed: int = 0,
        network: Callable[[int], nn.Module] | None = None,
    ) -> None:
        super().__init__(dynamics)
        sizes = dict(stages=stages, channels=channels, hidden=hidden, memory=memory, flow=flow, revisit=revisit)
        self.arguments = sizes | dict(error_features=error_features, first_variance=first_variance, network=network)
        check_choice("planes", planes, _PLANES)
        check_counts(stages=stages, channels=channels, steps=steps, passes=passes, window=window)
        check_count("hidden", hidden, minimum=2)
        check_count("memory", memory, minimum=2)
        if not set(revisit) <= set(range(1, stages)) or (revisit and planes == "frames"):
            raise ValueError(f"revisit takes stages 1 to {stages - 1} of a tracker of single images, got {revisit}")
        if noise_var is not None:
            check_positive("noise_var", torch.as_tensor(noise_var).nan_to_num(0.0, math.inf), allow_zero=True)
        random, layout = torch.Generator().manual_seed(seed), Layout(*_PLANES[planes][:2], channels, hidden, memory)
        self.planes, self.layout, self.steps, self.passes, self.noise_var = planes, layout, steps, passes, noise_var
        self.alignments = alignments_by_stage(flow[:stages], hidden, random)
        self.flow_memory = nn.Parameter(torch.tensor(0.5))  # the logit of the share of the last flow to start from
        self.encode = initial_weights(CONTEXT - 1, FRAME_FEATURES, random)
        self.stages = nn.ModuleList(
            ImagerStage(layout, index, random, network, index in revisit, first_variance) for index in range(stages)
        )
        self.last_gain = KalmanGain(hidden, random, roughness=0.03)
        self.remember = Conv(hidden, memory - 1, random, size=1, gain=0.3)
        self.uncertainty, self.window = UncertaintyHead(hidden, random, error_features=error_features), window
        self.revisits = bool(revisit)
        self.smoother_gain = None if planes == "frames" else SmootherGain(hidden, random)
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
        if self.smoother_gain is None:
            raise ValueError("a snapshot's frames already see each other, and its tracker takes no lag; drop it")
        earlier, motions, gains = (torch.stack([part] * (self.window - 1), 1) for part in (x, flow, zeros))
        return state.replace(earlier=earlier, motions=motions, gains=gains)

    def predict(self, state: ImagerState) -> ImagerState:
        """With a lag, the last estimate joins the window. Its smoother gain is zero until an update sets it."""
        if (held := 1 if state.earlier is None else 1 + state.earlier.shape[1]) != self.window:
            raise ValueError(f"the state holds a window of {held} frames, but the filter {self.window}; keep the lag")
        newest = {"earlier": state.x, "motions": state.flow, "gains": torch.zeros_like(state.std)} if held > 1 else {}
        window = {name: torch.cat([getattr(state, name)[:, 1:], new[:, None]], 1) for name, new in newest.items()}
        return super().predict(state).replace(**window)

    def revised(self, state: ImagerState, revision: Revision) -> ImagerState:
        x, std = revision.of_picture(state.x), revision.of_deviation(state.std)
        return state.replace(x=x, std=std, noise_var=revision.of_noise(state.noise_var))

    def for_smoothing(self, state: ImagerState | Tensor | None) -> Self:
        """A copy that shares the weights and has a window of two, unless the filter or `state` fixes the window."""
        if self.smoother_gain is None or self.window > 1 or (isinstance(state, ImagerState) and state.earlier is None):
            return self
        twin = copy.copy(self)
        twin.window = 2
        return twin

    def time_reversed(self, state: ImagerState, A: Operator) -> tuple[ImagerState, tuple[int, ...]]:
        """The image is mirrored too, so that the network's errors differ more between the passes."""
        axes = tuple(range(1 - state.x.ndim, 0))
        x, std, flow = state.x.flip(axes), state.std.flip(axes), state.flow.flip(-2, -1)  # the two signs cancel
        forgotten = {"features": torch.zeros_like(state.features), "operator": None, "layouts": None, "entries": None}
        return state.replace(x=x, std=std, flow=flow, memory=self.dynamics.initial_memory(x), **forgotten), axes

    def forward(
        self,
        state: ImagerState | Tensor | None,
        y: Tensor,
        A: Operator | Tensor,
        control: Tensor | None = None,
        dt: Tensor | float | None = None,
    ) -> ImagerState:
        """One step, as for any `Filter`, with fallback error bars for a blank frame."""
        if self._needs_no_autograd(y, A):  # inference mode spares each small operation its bookkeeping
            with torch.inference_mode():
                new = super().forward(state, y, A, control, dt)
            new = new._map(Tensor.clone)
        else:
            new = super().forward(state, y, A, control, dt)
        # Error bars scale with the contrast, so a flat frame would claim none. Take the noise and the frame's change.
        is_blank = energy(new.std) <= _BLANK * energy(new.x)
        if free_to_inspect(new.std) and not is_blank.any():
            return new
        is_blank = is_blank & (energy(new.seen) > 0)
        spread = per_sample(self.given_noise_var(new.std), new.std).nan_to_num()
        if isinstance(state, ImagerState):
            spread = spread + cast_like(state.std, new.std).square() + squared(cast_like(state.x, new.x) - new.x)
        return new.replace(std=torch.where(per_sample(is_blank, new.std), root(spread.detach()), new.std))

    def _needs_no_autograd(self, y: Tensor, A: Operator | Tensor) -> bool:
        """Whether no gradient is wanted, and the step calls no code of a user's, which might take one of its own."""
        is_ours = self.arguments["network"] is None and is_static(self.dynamics) and not self.revisits
        return (
            is_ours
            and not torch.is_grad_enabled()
            and isinstance(A, Operator)
            and isinstance(y, Tensor)
            and bool(packing(A, y))
        )

    def update(self, state: ImagerState, y: Tensor, A: Operator) -> ImagerState:
        update = Update(self, state, y, A)
        return update.snapshot() if self.planes == "frames" else update.image(y, A)

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """Where an ill-conditioned operator's steps overshoot, an estimate can fit its readings and be far off."""
        fits, sound = super().verdict(x, y, A)
        suspect = ill_conditioned_samples(A.unmasked(), y.detach())
        if suspect is False or (isinstance(suspect, Tensor) and free_to_inspect(y) and not suspect.any()):
            return fits, sound
        return fits, sound & ~((largest_projection(A.unmasked(), y.detach()) >= _STABLE_GAIN) & suspect)

    def given_noise_var(self, like: Tensor) -> Tensor:
        """`noise_var` for each sample of `like`, `(B,)`, with NaN where it is unknown."""
        if not isinstance(self.noise_var, Tensor):
            return like.new_full(like.shape[:1], math.nan if self.noise_var is None else self.noise_var)
        if self.noise_var.shape not in ((), (1,), like.shape[:1]):
            raise ValueError(
                f"noise_var must be a number or have shape ({len(like)},), got {tuple(self.noise_var.shape)}"
            )
        return cast_like(self.noise_var, like).expand(like.shape[:1])

    def known_noise_var(self, y: Tensor) -> Tensor | float | None:
        return self.noise_var.reshape(-1, 1, 1) if isinstance(self.noise_var, Tensor) else self.noise_var

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(device)` moves `noise_var` too, since a replayed step cannot upload it."""
        if isinstance(self.noise_var, Tensor) and (device := destination(convert, self.noise_var.device)):
            self.noise_var = to_device(self.noise_var, device)
        return super()._apply(convert, recurse)

    def smoothed(self, state: ImagerState, lag: int) -> Tensor:
        """Rauch-Tung-Striebel steps: `x <- e + unwarp(gain * (x - warp(e)))` for each earlier estimate `e`."""
        x = state.x
        if state.earlier is not None and state.motions is not None and state.gains is not None:
            for back in range(1, lag + 1):
                e, flow = state.earlier[:, -back], state.motions[:, -back]
                x = e + warp_signal(state.gains[:, -back] * (x - warp_signal(e, flow)), -flow)
        return x

    def budget(self, shape: Sequence[int]) -> tuple[int, int]:
        return self.passes if self.planes == "frames" else 1, len(self.stages)

    @contextlib.contextmanager
    def with_noise_var(self, noise_var: Tensor) -> Iterator[None]:
        """Within this block, take `noise_var` `(B,)` for the batch's noise. Training gives each batch's."""
        before, self.noise_var = self.noise_var, noise_var
        try:
            yield
        finally:
            self.noise_var = before

    def side_loss(self, state: ImagerState, truths: Tensor, noise_var: Tensor | None) -> Tensor:
        """What trains the error bars, the noise estimate and the smoother, given the `truths` so far; `(B,)`."""
        loss = _SIDE_WEIGHT * uncertainty_loss(state.x.detach() - truths[:, -1], state.std, state.noise_var, noise_var)
        if lag := min(self.window, truths.shape[1]) - 1:
            truth, estimate = truths[:, -1 - lag], self.smoothed(state.detach().replace(gains=state.gains), lag)
            error = energy((estimate - truth.nan_to_num(0.0)) * ~truth.isnan())
            loss = loss + _SIDE_WEIGHT * divide(error, error.detach())  # the gradient of its logarithm
        return loss

    @torch.no_grad()
    def adopt(self, other: Filter) -> None:
        """Start from a trained imager or `LearnedFilter` of the same width: its first stages, and its last."""
        if isinstance(other, LearnedImager) and other.layout == self.layout:
            pruned = copy.deepcopy(other)
            del pruned.stages[len(self.stages) - 1 : -1]
            self.load_state_dict(fitting_weights(self, pruned), strict=False)
            return
        sizes = self.layout.channels, BLOCK
        if not isinstance(other, LearnedFilter) or (len(other.get_parameter("stages.0.by_rate")), other.block) != sizes:
            raise ValueError(f"only weights of the model learned with {sizes[0]} channels and block {BLOCK} fit")
        for ours, theirs in zip(self.stages, [*other.stages[: len(self.stages) - 1], other.stages[-1]], strict=True):
            ours.adopt(theirs)  # type: ignore[operator]
        for name in self.alignments.keys() & other.alignments.keys():
            self.alignments[name].load_state_dict(other.alignments[name].state_dict())
        self.flow_memory.copy_(other.flow_memory)


def uncertainty_loss(error: Tensor, std: Tensor, estimated: Tensor, noise_var: Tensor | None) -> Tensor:
    """The pinball loss `(B,)` of the log error, which is least when the interval has its `_COVERAGE`."""
    tiny = torch.finfo(std.dtype).tiny
    excess = (squared(error).sqrt() / _HALF_WIDTH[error.is_complex()] + tiny).log() - (std + tiny).log()
    loss = 2 * torch.maximum(_COVERAGE * excess, (_COVERAGE - 1) * excess).nan_to_num(0.0).flatten(1).mean(1)
    if noise_var is None:
        return loss
    return loss + _NOISE_WEIGHT * ((estimated + tiny).log() - (noise_var + tiny).log()).abs() * (noise_var > 0)
