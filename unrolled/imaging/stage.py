"""The two steps that the learned image filters and the learned motion repeat: a stage, and a refinement of the flow."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_sparse_kf._tensors import cast_like
from torch_sparse_kf.dynamics.flow import flow_step, local_mean, resized, shrunk, warp
from unrolled.imaging.proximal_step import BASIC_MAPS, StageInputs, proximal_step
from unrolled.layers.conv import Conv

SMALLEST_ERROR = 0.01  # of the contrast; below this a stage's inputs are not amplified further
_UNMIXED_STEP = 0.5  # the share of a step taken where the operator does not mix pixels


class Stage(nn.Module):
    """A gradient step, then a learned proximal step at `1 / block` of the resolution."""

    def __init__(
        self, channels: int, hidden: int, block: int, random: torch.Generator, first: bool = False, last: bool = False
    ) -> None:
        super().__init__()
        self.block, pixels = block, BASIC_MAPS * block**2
        self.conv_in = Conv(pixels + (0 if first else hidden), channels, random, size=3 if block < 4 else 1, gain=0.7)
        self.conv_mid = Conv(channels, channels, random)
        self.conv_out = Conv(channels, pixels + (0 if last else hidden), random, size=3 if block < 4 else 1, gain=0.1)
        self.by_error, self.by_rate = nn.Parameter(torch.zeros(channels)), nn.Parameter(torch.zeros(channels))
        self.step = nn.Parameter(torch.tensor([0.3, -0.4]))  # the logarithm at rate 1/4, and its slope in log rate

    def forward(
        self,
        x: Tensor,
        correction: Tensor,
        prediction: Tensor,
        hidden: Tensor | None,
        rate: Tensor,
        mixes: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """`rate` is the share of an error that the `correction` shows. `mixes` is as in `Backprojection`."""
        log_rate, (step, slope) = (4 * rate).log(), cast_like(self.step, x).unbind()
        # The correction holds a random share `rate` of the error's energy.
        error = (correction.square().mean((2, 3), keepdim=True) / rate + SMALLEST_ERROR**2).sqrt()
        length = torch.addcmul(step, slope, log_rate).exp()
        if mixes is not None:
            # The learned step assumes that the correction shows a random share of the error; otherwise it overshoots.
            length = torch.where(mixes, length, _UNMIXED_STEP * step.exp())
        change = correction * length
        x = x + change
        context = cast_like(self.by_error, x) * (10 * error).log() + cast_like(self.by_rate, x) * log_rate

        def network(features: Tensor) -> Tensor:
            return self.conv_out(self.conv_mid(self.conv_in(features, context[:, 0, 0], rectify=True), rectify=True))

        inputs = StageInputs(x, change, prediction, error, [] if hidden is None else [hidden])
        return proximal_step(self, network, inputs, self.block)


class Alignment(nn.Module):
    """Improves a flow by one Lucas-Kanade step at each of `levels`.

    From the last stage's `hidden` features, if there are any, a convolution decides for each position how far to trust
    the step, how much to take over the flow of trusted neighbours, and what to add.
    """

    def __init__(self, levels: Sequence[int], hidden: int, random: torch.Generator) -> None:
        super().__init__()
        self.levels = tuple(levels)
        self.head = Conv(hidden, 5, random, gain=0.0) if hidden else None
        # The damping of flat and of noisy regions, the length of a step, and the innovation's weight in the target.
        constants = [0.04, 0.25, 0.8, 2.0] if hidden else [0.1, 0.3, 0.4, 1.0]
        self.log_constants = nn.Parameter(torch.tensor(constants).log())

    def forward(
        self, previous: Tensor, warped: Tensor, flow: Tensor, x: Tensor, innovation: Tensor, hidden: Tensor | None
    ) -> Tensor:
        """`warped` is `previous` under `flow`; it should come to look like `x` plus some of `innovation`."""
        flat, noisy, length, innovation_gain = cast_like(self.log_constants, x).exp().view(4, 1, 1, 1, 1).unbind()
        maps = None if self.head is None else self.head(hidden).to(x.dtype).contiguous().tanh()
        if maps is not None:
            damping = (2 * maps[:, :1]).exp()
            flat, noisy = flat * damping, noisy * damping
        target = torch.addcmul(x, innovation_gain, innovation)
        for index, level in enumerate(self.levels):
            warped = warp(previous, flow, "bilinear") if index else warped
            flow = flow.addcmul(length, resized(flow_step(warped, target, level, flat, noisy), flow))
        if maps is None:
            return flow
        _, shift, blend, weight = maps.split([1, 2, 1, 1], 1)
        weight = (2 * weight).exp()
        around = resized(local_mean(local_mean(shrunk(torch.cat([flow * weight, weight], 1), 2))), flow)
        return flow.lerp(around[:, :2] / around[:, 2:], (3 * blend - 0.5).sigmoid()).add(shift, alpha=0.4)


def alignments_by_stage(flow: Sequence[Sequence[int]], hidden: int, random: torch.Generator) -> nn.ModuleDict:
    """One for each stage that has levels, by its index. The first comes before there are hidden features."""
    return nn.ModuleDict({str(i): Alignment(each, hidden if i else 0, random) for i, each in enumerate(flow) if each})
