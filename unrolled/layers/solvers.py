"""K layers of proximal gradient descent, with learnable constants."""

import math
from collections.abc import Callable
from typing import ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf.extend import cast_like, check_choice, check_count, divide, scheduled_descent
from torch_sparse_kf.solvers import Problem, Solution, Solver
from unrolled.layers.conv import Conv, require_real_images, root_mean_square

SUBBANDS = 64  # enough for 21 levels of an image transform
_CHANGE_SHARE = 0.1  # a layer moves the image by little, and so should a step of the optimiser


class UnrolledISTA(Solver):
    """`z <- soft(z - s_k step gradient(z), t_k s_k step weights)` for layers `k = 1..K`, on `z` `(B, K)`.

    The factors `s` and `t` are learned and start at one, so untrained layers are classical ISTA. They multiply the
    problem's own step and weights, and so hold for any size and any units.

    Args:
        layers: K.
        thresholds: One `t` for all ("scalar"), one for each "layer", or one for each layer and "subband".

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(solver=UnrolledISTA(10), reweightings=1).learn("beta", "eta")
        >>> sum(parameter.numel() for parameter in step.parameters() if parameter.requires_grad)
        22
    """

    _accelerate: ClassVar[bool] = False

    def __init__(self, layers: int = 10, *, thresholds: Literal["scalar", "layer", "subband"] = "layer") -> None:
        super().__init__()
        check_count("layers", layers)
        shapes = {"scalar": (1, 1), "layer": (layers, 1), "subband": (layers, SUBBANDS)}
        check_choice("thresholds", thresholds, shapes)
        self.layers = layers
        self.log_step = nn.Parameter(torch.zeros(layers))
        self.log_threshold = nn.Parameter(torch.zeros(shapes[thresholds]))
        self.extra_momentum = nn.Parameter(torch.zeros(layers - 1)) if self._accelerate else None

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        start = problem.start(start)
        steps, thresholds = (cast_like(logarithm, start).exp() for logarithm in (self.log_step, self.log_threshold))
        momenta = torch.zeros_like(steps)
        if self.extra_momentum is not None:
            momenta = functional.pad(_nesterov(steps) + cast_like(self.extra_momentum, start), (0, 1))
        schedule = steps, thresholds.expand(self.layers, -1), momenta
        z = scheduled_descent(problem, start, *schedule, self._network(problem))
        return Solution(z, None, torch.full((len(z),), self.layers, device=z.device), None)

    def extra_repr(self) -> str:
        return f"layers={self.layers}"

    def _network(self, problem: Problem) -> Callable[[Tensor, int], Tensor] | None:
        return None


class UnrolledFISTA(UnrolledISTA):
    """`UnrolledISTA` with a learned momentum between layers, which starts at Nesterov's.

    Args:
        layers: K.
        thresholds: As for `UnrolledISTA`.

    Examples:
        >>> UnrolledFISTA(5)(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).z.detach().round()
        tensor([[2., 0.]])
    """

    _accelerate = True


class LearnedProximal(UnrolledFISTA):
    """`UnrolledFISTA` for real images, with a learned proximal step: `z <- soft(z + W^H net_k(W z))`.

    Each layer's two convolutions work in units of the image's root mean square, and start at zero.

    Args:
        layers: K.
        channels: The width of each layer's network.
        seed: Of their first weights.

    Examples:
        >>> from torch_sparse_kf import BPDNDF
        >>> step = BPDNDF(basis="wavelet", solver=LearnedProximal(4, channels=8))
    """

    def __init__(self, layers: int = 10, *, channels: int = 16, seed: int = 0) -> None:
        super().__init__(layers)
        check_count("channels", channels)
        random = torch.Generator().manual_seed(seed)
        self.networks = nn.ModuleList(
            nn.Sequential(Conv(1, channels, random), nn.ReLU(), Conv(channels, 1, random, gain=0.0))
            for _ in range(layers)
        )

    def _network(self, problem: Problem) -> Callable[[Tensor, int], Tensor]:
        def corrected(z: Tensor, layer: int) -> Tensor:
            x = problem.W(z)
            require_real_images("LearnedProximal", x)
            size = root_mean_square(x)
            return z + problem.W.adjoint(_CHANGE_SHARE * size * self.networks[layer](divide(x, size)[:, None])[:, 0])

        return corrected


def _nesterov(like: Tensor) -> Tensor:
    """FISTA's momenta between as many layers as `like` has entries. They are written on its device, not uploaded."""
    momenta, clock = like.new_zeros(len(like) - 1), 1.0
    for layer in range(len(momenta)):
        before, clock = clock, (1 + math.sqrt(1 + 4 * clock**2)) / 2
        momenta[layer].fill_((before - 1) / clock)
    return momenta
