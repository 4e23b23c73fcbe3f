"""The networks of `LearnedImager`: its stages, each a Kalman step and a proximal step, and its error estimates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf._kernels import data_step as kernels
from torch_sparse_kf._kernels.dispatch import as_array
from torch_sparse_kf._tensors import cast_like, divide, root, without_autocast
from torch_sparse_kf.dynamics.flow import local_mean, shrunk, warp
from torch_sparse_kf.operators import Operator
from unrolled.imaging.data_consistency import DataConsistency
from unrolled.imaging.proximal_step import BASIC_MAPS, StageInputs, proximal_step, side_by_side
from unrolled.imaging.stage import SMALLEST_ERROR, Stage
from unrolled.layers.conv import BLOCK, Conv, pixel_shuffle, pixel_unshuffle

CONTEXT = 32  # the features that describe the operator and the noise; each stage appends three of its error

_VARIANCE_RANGE = 3.0  # a pixel's variance stays within e to this power of the frame's
_LEAST_POWER = 1e-5  # of the contrast's square
_PIXEL_FLOOR = 0.03  # of the correction's mean power, under the logarithm
_UPDATE_FLOOR = 1e-4  # of the error's power, under the logarithm
_ERROR_FEATURES = 4
_POWER_FLOOR = 1e-4  # of the error's power, under the logarithm


class StageContext(NamedTuple):
    """What stays the same through the stages of one pass.

    Attributes:
        encoded: The operator and the noise, encoded, `(B, CONTEXT)`.
        noise_var: In the planes' units, `(B,)`.
        still: The image that would give a snapshot if nothing moved.
        previous: The last frame's operator, and its weight `(B,)`, which is 0 for the same patterns or after a cut.
    """

    data: DataConsistency
    encoded: Tensor
    noise_var: Tensor
    still: Tensor | None = None
    previous: tuple[Operator, Tensor] | None = None


class Layout(NamedTuple):
    """A model's sizes. `parts` is 2 for complex images, and `sides` is 2 where a frame also sees the next one."""

    parts: int
    sides: int
    channels: int
    hidden: int
    memory: int


def pointwise_tanh(conv: Conv, features: Tensor, block: int, like: Tensor, data: DataConsistency) -> Tensor:
    """`tanh(conv(features))` for a 1 x 1 `conv`, as maps in the size of `like`, with `block` pixels to a position."""
    if not data.is_compiled(features, weight := conv.weight, bias := conv.bias):
        return pixel_shuffle(conv(features), block, like).tanh()
    arrays = (as_array(cast_like(part, like)) for part in (features.permute(0, 2, 3, 1), weight, bias))
    return torch.from_numpy(kernels.shuffled_tanh(*arrays, block)[..., : like.shape[2], : like.shape[3]])


class KalmanGain(nn.Module):
    """The data step `length * P A^H (A P A^H + noise_var)^-1 (y - A x)`, with `P` and the length learned."""

    def __init__(self, hidden: int, random: torch.Generator, *, roughness: float) -> None:
        super().__init__()
        self.variance = Conv(hidden, BLOCK**2, random, size=1, gain=0.0) if hidden else None
        self.step = nn.Parameter(torch.tensor([0.3, -0.4]))  # the log length at a peak of 1/4, and its slope
        self.log_roughness = nn.Parameter(torch.tensor(roughness).log())
        self.settings = nn.Parameter(torch.zeros(CONTEXT + 3, 2))

    def forward(
        self, correction: Tensor, powers: Tensor, hidden: Tensor | None, frame: StageContext
    ) -> tuple[Tensor, ...]:
        """The change to `x`, its root mean square error `(B,)`, and the context `(B, CONTEXT + 3)`.

        `powers` `(B, n)` begins with the mean squares of the detail of `x` and of its `correction`.
        """
        data, learned = frame.data, [cast_like(part, powers) for part in (self.step, self.log_roughness, self.settings)]
        if self.variance is None or hidden is None:
            variance = torch.ones_like(correction[:, :1])
        else:
            variance = (_VARIANCE_RANGE * pointwise_tanh(self.variance, hidden, BLOCK, correction, data)).exp_()
        known = frame.encoded, frame.noise_var, data.statistics.rate, data.statistics.peak
        if data.is_compiled(powers, *known, *learned):
            arrays = as_array(powers), tuple(map(as_array, known)), tuple(map(as_array, learned))
            found, context = kernels.gain_settings(*arrays, SMALLEST_ERROR)
            error, length, noise_var, context = map(torch.from_numpy, (*found, context))
            return data.per_plane(length) * data.kalman_step(correction, variance, noise_var), error, context

        (step, slope), (log_roughness, settings) = learned[0].unbind(), learned[1:]
        # The correction holds the share `rate` of the error. The error that is never measured grows with the detail.
        unmeasured = (2 * log_roughness).exp() * powers[:, 0]
        error = (powers[:, 1] / data.statistics.rate + unmeasured + SMALLEST_ERROR**2).sqrt()
        noise_to_error = frame.noise_var / error.square()
        sizes = [(10 * error).log(), noise_to_error / (1 + noise_to_error), (noise_to_error + 0.01).log() / 4]
        context = torch.cat([frame.encoded, torch.stack(sizes, 1)], 1)
        with without_autocast(correction):
            length_bias, noise_bias = (context @ settings).unbind(1)
            length = (step + slope * (4 * data.statistics.peak).log() + length_bias.tanh()).exp()
            change = data.kalman_step(correction, variance, noise_to_error * (4 * (noise_bias / 4).tanh() - 2).exp())
        return data.per_plane(length) * change, error, context


class StageNetwork(nn.Module):
    """The default between a stage's first and last convolution: one more, after a `coarse` branch at half the size."""

    def __init__(self, width: int, random: torch.Generator, *, coarse: bool) -> None:
        super().__init__()
        self.coarse = None
        if coarse:
            self.coarse = nn.ModuleList([Conv(width, width, random), Conv(width, width, random, gain=0.0)])
        self.conv_mid = Conv(width, width, random)

    def forward(self, features: Tensor) -> Tensor:
        if self.coarse is not None:
            small = self.coarse[1](self.coarse[0](shrunk(features, 2), rectify=True))
            height, width = features.shape[2:]
            features = features + functional.interpolate(small, scale_factor=2.0)[..., :height, :width]
        return self.conv_mid(features, rectify=True)


class ImagerStage(nn.Module):
    """A Kalman-gain data step, then a learned proximal step at half of the resolution."""

    def __init__(
        self,
        layout: Layout,
        index: int,
        random: torch.Generator,
        network: Callable[[int], nn.Module] | None,
        revisits: bool,
        first_variance: bool,
    ) -> None:
        super().__init__()
        width, hidden = layout.channels, layout.hidden if index else 0
        self.image_channels = (5 * layout.parts + 2 * layout.sides - 1) * BLOCK**2  # as `proximal_step` reads
        self.map_channels = (2 + layout.parts + layout.sides) * BLOCK**2  # and writes
        self.prediction_error = None
        if first_variance and not index:
            self.prediction_error = PredictionError(layout.memory, layout.hidden, random)
        roughness = 0.03 if layout.sides == 1 else 0.7
        self.gain = KalmanGain(layout.hidden if first_variance else hidden, random, roughness=roughness)
        self.conv_in = Conv(self.image_channels + layout.sides * hidden + layout.memory, width, random, gain=0.7)
        self.network = StageNetwork(width, random, coarse=index % 2 == 1) if network is None else network(width)
        self.conv_out = Conv(width, self.map_channels + layout.hidden, random, gain=0.1)
        self.bias = nn.Parameter(torch.zeros(CONTEXT + 3, width))
        self.previous_frame = PreviousFrameConsistency(hidden, layout.parts, width, random) if revisits else None

    def forward(
        self,
        x: Tensor,
        correction: Tensor,
        neighbours: list[Tensor],
        hidden: list[Tensor],
        memory: Tensor,
        flow: Tensor,
        frame: StageContext,
    ) -> tuple[Tensor, Tensor]:
        """`neighbours` are the adjacent frames, warped onto `x`. `hidden` starts with the last stage's features."""
        data, variance_features = frame.data, hidden[0] if hidden else None
        powers, mean_powers = data.powers(x, correction)
        if self.prediction_error is not None:
            variance_features = self.prediction_error(powers, data.per_plane(mean_powers[:, 1].detach()), memory)
        change, error, context = self.gain(correction, mean_powers, variance_features, frame)
        error, bias = data.per_plane(error), data.per_plane(context @ cast_like(self.bias, x)).flatten(1)
        log_std, conflict = memory[:, :1] - error.log(), None
        if self.previous_frame is not None and frame.previous is not None:
            update = x - neighbours[0]
            removed, conflict = self.previous_frame(update, flow.detach(), hidden[0], log_std, error, context, frame)
            x = x + removed

        def network(features: Tensor) -> Tensor:
            features = self.conv_in(features, bias, rectify=conflict is None)
            features = features if conflict is None else (features + conflict).relu_()
            if (processed := self.network(features)).shape != features.shape:
                raise ValueError(
                    f"a stage network must keep the shape {tuple(features.shape)}, got {tuple(processed.shape)}"
                )
            return self.conv_out(processed)

        after, features = neighbours[1] if neighbours[1:] else None, [*hidden, log_std / 2, memory[:, 1:]]
        x, before = x + change, neighbours[0]
        inputs = StageInputs(x, change, before, error, features, correction, data.coverage, after, frame.still)
        return proximal_step(self, network, inputs, BLOCK)

    @torch.no_grad()
    def adopt(self, stage: Stage) -> None:
        """Take over the weights of a `LearnedFilter`'s stage. Those of the other inputs start at zero."""
        shared, width = BASIC_MAPS * BLOCK**2, len(self.conv_in.bias)
        weight, trained = self.conv_in.weight.view(width, 9, -1), stage.conv_in.weight.view(width, 9, -1)
        weight.zero_()
        weight[..., :shared] = trained[..., :shared]
        weight[..., self.image_channels : self.image_channels + trained.shape[2] - shared] = trained[..., shared:]
        self.conv_in.bias.copy_(stage.conv_in.bias)
        if isinstance(self.network, StageNetwork):
            self.network.conv_mid.load_state_dict(stage.conv_mid.state_dict())
        for ours, theirs in ((self.conv_out.weight, stage.conv_out.weight), (self.conv_out.bias, stage.conv_out.bias)):
            ours[:shared], ours[shared : self.map_channels] = theirs[:shared], 0
            ours[self.map_channels : self.map_channels + len(theirs) - shared] = theirs[shared:]
        self.bias[CONTEXT], self.bias[0] = stage.by_error, 2 * stage.by_rate
        self.gain.step.copy_(stage.step)


class PredictionError(nn.Module):
    """Features for the first gain's variance. Without them, that gain smears a moving edge over the whole image.

    A prediction is wrong where the measurements ask for a change, where it has detail, and where it was wrong before.
    """

    def __init__(self, memory: int, hidden: int, random: torch.Generator) -> None:
        super().__init__()
        self.conv = Conv(2 * BLOCK**2 + memory, hidden, random)

    def forward(self, powers: Tensor, mean_power: Tensor, memory: Tensor) -> Tensor:
        """`powers` are those of the detail and of the correction, whose mean is `mean_power`."""
        mean_power = mean_power + _LEAST_POWER
        levels = pixel_unshuffle(powers.flip(1).div_(mean_power).add_(_PIXEL_FLOOR).log_().div_(2), BLOCK)
        return self.conv(side_by_side(levels, (memory[:, :1] - mean_power.log() / 2) / 2, memory[:, 1:]), rectify=True)


class PreviousFrameConsistency(nn.Module):
    """Keeps the update consistent with the last frame's measurements, which a diagonal variance cannot do.

    The last estimate fitted its operator `L`, so its error lies in the null space of `L`. A learned share `g` of the
    update is attributed to that error, and the part of it that `L` would have measured is removed:

        conflict = warp(L^+ L unwarp(g * update)),    x <- x - h * conflict
    """

    def __init__(self, hidden: int, parts: int, width: int, random: torch.Generator) -> None:
        super().__init__()
        self.gates = Conv(hidden + 2, 2 * BLOCK**2, random, gain=0.0)
        self.settings = nn.Parameter(torch.zeros(CONTEXT + 3, 2))
        self.conv_in = Conv(parts * BLOCK**2, width, random, gain=0.0)

    def forward(
        self,
        update: Tensor,
        flow: Tensor,
        hidden: Tensor,
        log_std: Tensor,
        error: Tensor,
        context: Tensor,
        frame: StageContext,
    ) -> tuple[Tensor, Tensor]:
        """The change to `x`, and the conflict as features. `log_std` is the last frame's, relative to `error`."""
        assert frame.previous is not None
        data, (last, weight) = frame.data, frame.previous
        power = local_mean(shrunk((update / error).detach().square().sum(1, keepdim=True), BLOCK))
        # An update far beyond the last frame's error bars is a change of the scene.
        surprise = ((power + _UPDATE_FLOOR).log() / 2 - log_std.detach()).clamp(-3, 3)
        evidence = torch.cat([surprise, surprise - surprise.mean((2, 3), keepdim=True)], 1) / 2
        gates = self.gates(side_by_side(hidden, evidence)).to(update.dtype)
        with without_autocast(update):
            g, h = gates.chunk(2, 1)
            g, h = pixel_shuffle(torch.cat([g + 1 - 2 * surprise, h], 1), BLOCK, update).split(1, 1)
            g_bias, h_bias = data.per_plane(context @ cast_like(self.settings, update)).split(1, 1)
            g = (g + g_bias).sigmoid()
            conflict = data.per_plane(weight) * warp(data.measured(warp(g * update, -flow), last), flow)
        shown = pixel_unshuffle((2 * conflict / error).tanh(), BLOCK).to(hidden.dtype)
        return -2.4 * g * (h + h_bias).sigmoid() * conflict, self.conv_in(shown)


class UncertaintyHead(nn.Module):
    """Each pixel's deviation and the noise variance of `y`, as bounded factors on the size of the last correction."""

    def __init__(self, hidden: int, random: torch.Generator, *, error_features: bool) -> None:
        super().__init__()
        self.error_features, width = error_features, 2 * hidden if error_features else hidden
        self.conv_in = Conv(hidden + 1 + 2 * _ERROR_FEATURES * error_features, width, random)
        self.conv_out = Conv(width, BLOCK**2 + 1, random, gain=0.0)
        self.bias = nn.Parameter(torch.zeros(CONTEXT + 3, width))

    def forward(
        self,
        powers: Tensor,
        hidden: Tensor,
        error: Tensor,
        context: Tensor,
        last_log_std: Tensor,
        data: DataConsistency,
    ) -> tuple[Tensor, Tensor]:
        """The deviation is in the units of the planes, and the variance `(B,)` in those of `y`.

        Errors are large where the `powers` are: of the detail, of what the measurements still ask for, of what the last
        stage did, and of the innovation.
        """
        size = data.per_plane(error.detach())
        maps = [(last_log_std - size.log()) / 2]
        if self.error_features:
            levels = (shrunk(powers, BLOCK) / (size * size)).add_(_POWER_FLOOR).log_().div_(4)
            maps += [levels, levels.mean((2, 3), keepdim=True).expand_as(levels)]
        bias = data.per_plane(context @ cast_like(self.bias, size)).flatten(1)
        features = self.conv_in(side_by_side(hidden, torch.cat(maps, 1)), bias, rectify=True)
        spread, noise = self.conv_out(features).to(size.dtype).contiguous().split([BLOCK**2, 1], 1)
        factor = (8 * (noise.reshape(len(error), -1).mean(1) / 4).tanh() - 1).exp()
        noise_var = divide((error * data.contrast).detach().square() * factor, data.statistics.noise_gain)
        return size * (5 * (pixel_shuffle(spread, BLOCK, powers) / 5).tanh()).exp(), noise_var


class SmootherGain(nn.Module):
    """A Rauch-Tung-Striebel gain: the share of each pixel's update that was the last frame's error, not motion."""

    def __init__(self, hidden: int, random: torch.Generator) -> None:
        super().__init__()
        self.conv_in = Conv(hidden + 2 * BLOCK**2 + 1, hidden, random)
        self.conv_out = Conv(hidden, BLOCK**2, random, gain=0.0)

    def forward(self, update: Tensor, std: Tensor, last_log_std: Tensor, hidden: Tensor) -> Tensor:
        """It reads the filter's results, and sends no gradient back into them."""
        update, std, last_log_std, hidden = (part.detach() for part in (update, std, last_log_std, hidden))
        typical = std.log().mean((2, 3), keepdim=True)
        surprise = (root(update.square().sum(1, keepdim=True)) / std).asinh()
        images = pixel_unshuffle(torch.cat([surprise, std.log() - typical], 1), BLOCK)
        features = side_by_side(hidden, images, last_log_std - typical)
        return (2 * pixel_shuffle(self.conv_out(self.conv_in(features, rectify=True)), BLOCK, update)).sigmoid()
