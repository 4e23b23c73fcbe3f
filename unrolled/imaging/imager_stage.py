"""One unrolled iteration of `LearnedImager`."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf.extend import cast_like
from torch_sparse_kf.extend.flow import local_mean, shrunk
from unrolled.imaging.pixel_shuffle import BLOCK, fold, unfold
from unrolled.imaging.previous_frame import Revisit
from unrolled.imaging.stage import Stage
from unrolled.imaging.stage_context import CONTEXT, Scene
from unrolled.layers.conv import Conv

_SMALLEST_ERROR = 0.01  # of the contrast; below this a stage's inputs are not amplified further
_VARIANCE_RANGE = 3.0  # a pixel's variance stays within e to this power of the frame's
_LIMIT = 8.0  # of the network's inputs
_SHARED = 4  # the pictures read and the maps written, at the front of each layout, that `Stage` has too


@dataclass(frozen=True)
class Layout:
    """A model's sizes. `parts` is 2 for complex images, and `sides` is 2 where a frame has the next one beside it."""

    parts: int
    sides: int
    channels: int
    hidden: int
    memory: int

    @property
    def pictures(self) -> int:
        return 5 * self.parts + 1 + 2 * (self.sides - 1)

    @property
    def maps(self) -> int:
        return 2 + self.parts + self.sides


class Gain(nn.Module):
    """The data step `length * P A^H (A P A^H + noise_var)^-1 (y - A x)`, with `P` and the length learned."""

    def __init__(self, hidden: int, random: torch.Generator, *, roughness: float) -> None:
        super().__init__()
        self.variance = Conv(hidden, BLOCK**2, random, size=1, gain=0.0) if hidden else None
        self.step = nn.Parameter(torch.tensor([0.3, -0.4]))  # the logarithm at a share of 1/4, and its slope
        self.log_roughness = nn.Parameter(torch.tensor(roughness).log())
        self.settings = nn.Parameter(torch.zeros(CONTEXT + 3, 2))

    def forward(self, x: Tensor, correction: Tensor, hidden: Tensor | None, scene: Scene) -> tuple[Tensor, ...]:
        """The change, the size of the error `(B,)`, and the context with that size in it."""
        data, (step, slope) = scene.data, cast_like(self.step, x).unbind()
        # The correction holds a share of the error. Where the rest never shows, the image's detail hints at it.
        hinted = (2 * cast_like(self.log_roughness, x)).exp() * data.mean_square((local_mean(x) - x).detach())
        error = (data.mean_square(correction) / data.survey.rate + hinted + _SMALLEST_ERROR**2).sqrt()
        noisiness = scene.noise_var / error.square()
        sizes = [(10 * error).log(), noisiness / (1 + noisiness), (noisiness + 0.01).log() / 4]
        context = torch.cat([scene.context, torch.stack(sizes, 1)], 1)
        variance = torch.ones_like(x[:, :1])
        if self.variance is not None:
            variance = (_VARIANCE_RANGE * unfold(self.variance(hidden), BLOCK, x).tanh()).exp()
        with torch.autocast(x.device.type, enabled=False):
            longer, damped = (context @ cast_like(self.settings, x)).unbind(1)
            length = (step + slope * (4 * data.survey.peak).log() + longer.tanh()).exp()
            change = data.kalman_step(correction, variance, noisiness * (4 * (damped / 4).tanh() - 2).exp())
        return data.per_plane(length) * change, error, context


class ImagerStage(nn.Module):
    """A Kalman-gain data step, then a learned proximal step at half of the resolution, and perhaps a quarter too."""

    def __init__(self, layout: Layout, index: int, random: torch.Generator, *, revisits: bool) -> None:
        super().__init__()
        self.layout, width, hidden = layout, layout.channels, layout.hidden if index else 0
        self.gain = Gain(hidden, random, roughness=0.03 if layout.sides == 1 else 0.7)
        self.read = Conv(layout.pictures * BLOCK**2 + layout.sides * hidden + layout.memory, width, random, gain=0.7)
        self.widen = (
            nn.ModuleList([Conv(width, width, random), Conv(width, width, random, gain=0.0)]) if index % 2 else None
        )
        self.think = Conv(width, width, random)
        self.write = Conv(width, layout.maps * BLOCK**2 + layout.hidden, random, gain=0.1)
        self.bias = nn.Parameter(torch.zeros(CONTEXT + 3, width))
        self.revisit = Revisit(hidden, layout.parts, width, random) if revisits else None

    def forward(
        self,
        x: Tensor,
        correction: Tensor,
        neighbours: list[Tensor],
        hidden: list[Tensor],
        memory: Tensor,
        flow: Tensor,
        scene: Scene,
    ) -> tuple[Tensor, Tensor]:
        """`neighbours` are the frames beside `x`, warped onto it. `hidden` starts with the last stage's features."""
        data, parts = scene.data, self.layout.parts
        change, error, context = self.gain(x, correction, hidden[0] if hidden else None, scene)
        error, bias = data.per_plane(error), data.per_plane(context @ cast_like(self.bias, x))
        log_std = memory[:, :1] - error.log()
        if self.revisit is not None and scene.before is not None:
            back, shown = self.revisit(x - neighbours[0], flow.detach(), hidden[0], log_std, error, context, scene)
            x, bias = x + back, bias + shown
        x = x + change
        to_smooth, (to_before, *to_after) = local_mean(x) - x, (neighbour - x for neighbour in neighbours)
        # Bounded or relative inputs keep the output proportional to the error, so that a bad frame cannot blow up.
        each = [(x / 2).tanh(), to_smooth / (error + 0.1), to_before / error, change / error, correction / error]
        pictures = [torch.stack(each, 2).flatten(1, 2), data.coverage]
        if scene.blurred is not None:
            pictures += [to_after[0] / error, (scene.blurred - x) / error]
        remembered = torch.cat([log_std / 2, memory[:, 1:]], 1)
        inputs = [fold(_LIMIT * (torch.cat(pictures, 1) / _LIMIT).tanh(), BLOCK), *hidden, remembered]
        dtype = hidden[0].dtype if hidden else x.dtype
        features = self.read(torch.cat([_for_convolution(part, dtype) for part in inputs], 1))

        features = (features + bias.to(features.dtype)).relu_()
        if self.widen is not None:
            coarse = self.widen[1](self.widen[0](shrunk(features, 2)).relu_())
            height, width = features.shape[2:]
            features = features + functional.interpolate(coarse, scale_factor=2.0)[..., :height, :width]
        written, kept = self.write(self.think(features).relu_()).split(
            [self.layout.maps * BLOCK**2, self.layout.hidden], 1
        )

        residual, trust, smooth, undo, *extra = unfold(written, BLOCK, x).split(1, 1)
        residual = torch.cat([residual, *extra], 1) if parts == 2 else residual
        x = x + error * residual + (trust - 1).sigmoid() * to_before + (smooth - 1).sigmoid() * to_smooth
        if to_after:
            x = x + (extra[0] - 2).sigmoid() * to_after[0]
        return x - undo.tanh() * change, kept

    @torch.no_grad()
    def adopt(self, stage: Stage) -> None:
        """Take over the weights of a `LearnedFilter`'s stage. What that did not read starts at zero."""
        shared, width = _SHARED * BLOCK**2, self.layout.channels
        read, known = self.read.weight.view(width, 9, -1), stage.read.weight.view(width, 9, -1)
        first_hidden, first_kept = self.layout.pictures * BLOCK**2, self.layout.maps * BLOCK**2
        read.zero_()
        read[..., :shared] = known[..., :shared]
        read[..., first_hidden : first_hidden + known.shape[2] - shared] = known[..., shared:]
        self.read.bias.copy_(stage.read.bias)
        self.think.load_state_dict(stage.think.state_dict())
        for ours, theirs in ((self.write.weight, stage.write.weight), (self.write.bias, stage.write.bias)):
            ours[:shared], ours[shared:first_kept] = theirs[:shared], 0
            ours[first_kept : first_kept + len(theirs) - shared] = theirs[shared:]
        self.bias[CONTEXT], self.bias[0] = stage.by_error, 2 * stage.by_rate
        self.gain.step.copy_(stage.step)


def _for_convolution(features: Tensor, dtype: torch.dtype) -> Tensor:
    return features.to(dtype, memory_format=torch.channels_last)
