"""Dynamics that learn how the contents of a sparse scene move."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import silu, softplus

from torch_sparse_kf._checks import check_count, check_positive, check_shape
from torch_sparse_kf._tensors import cast_like, root
from torch_sparse_kf.dynamics.base import Belief, Dynamics, Inputs
from torch_sparse_kf.filters.bayesian.spike_slab import slab_of
from unrolled.layers.conv import Conv

_HIDDEN = 4  # features that travel with the contents
_TINY = 1e-6  # keeps probabilities inside (0, 1), and the gradients of roots finite
_LARGEST_FEATURE = 16.0  # bounded features give bounded corrections, so no run can grow exponentially
_FAINT = 0.2  # of the scale: without an activity, an entry this large is taken to be probably active
_PACE = 3.0  # on parameters that are few, and have far to go


class LearnedTransport(Dynamics):
    """Predicts where the few active entries of a real vector or image go, as a distribution.

    Each entry `j` is active with probability `p_j`, and then has the mean `m_j` and the variance `v_j`. It sends all
    that along the `K` moves `d`, with chances `pi_jd` that add up to less than one. With `j = i - d`, entry `i` gets

        f_id = p_j pi_jd,    activity_i = 1 - prod_d (1 - f_id),    mean_i = sum_d f_id m_j,
        variance_i = sum_d f_id (v_j + (1 - f_id) m_j^2)

    A small network finds `pi` from the neighbourhood, and from the move by which the content came, which Bayes' rule
    infers from the last `f`. A second one corrects the result, and adds births. `learn_dynamics` trains both.

    Any filter can take these dynamics. `UnrolledSpikeSlab` and `SpikeSlab` use all three moments.

    Args:
        shape: The signal's, `(N,)` or `(H, W)`. Signals may also come flat.
        moves: The displacements in a frame, each with a number for every axis; by default up to one entry each way.
            Whether they wrap round the edges is learned.
        scale: The root mean square of an active entry.
        width: The channels of the networks.
        seed: Of the first weights.

    Examples:
        >>> transport, x = LearnedTransport((8,), moves=[(2,)]), torch.eye(8)[3:4]
        >>> transport(x, transport.initial_memory(x), 1)[0].argmax()
        tensor(5)
    """

    propagates = reversible = True
    memory_is_state = False
    sources: Tensor
    crosses_edge: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        *,
        moves: Sequence[Sequence[int]] | None = None,
        scale: float = 1.0,
        width: int = 32,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.shape, self.scale, self.width = check_grid(shape), scale, width
        check_positive("scale", scale)
        check_count("width", width)
        nearest = itertools.product((-1, 0, 1), repeat=len(self.shape))
        self.moves = tuple(map(tuple, nearest if moves is None else moves))
        if {len(move) for move in self.moves} != {len(self.shape)}:
            raise ValueError(f"moves must each have a number for every axis of {self.shape}, got {moves}")
        K, sides, random = len(self.moves), torch.tensor(self.shape), torch.Generator().manual_seed(seed)
        entries = torch.arange(math.prod(self.shape)).view(self.shape)
        origins = torch.stack(torch.unravel_index(entries.flatten(), self.shape), 1) - torch.tensor(self.moves)[:, None]
        self.register_buffer("sources", entries[(origins % sides).unbind(2)], persistent=False)
        self.register_buffer("crosses_edge", (origins % sides != origins).any(2), persistent=False)

        self.first, self.second = Conv(6 + K + _HIDDEN, width, random), Conv(width, width, random, gain=0.5)
        self.steering = Conv(width, K + 1 + _HIDDEN, random, size=1, gain=0.1)
        self.third, self.fourth = Conv(4, width, random), Conv(width, width, random)
        self.correction = Conv(width, 5, random, size=1, gain=0.01)
        self.turns = nn.Parameter(torch.eye(K + 1, K))  # from the last move to the next, or to death
        self.constants = nn.Parameter(torch.zeros(4))
        with torch.no_grad():  # at first little dies, and the correction changes little
            self.steering.bias[K] = -2.0
            self.correction.bias.copy_(torch.tensor([0.0, 3.0, 0.0, 1.0, -2.5]))

    def initial_memory(self, x: Tensor) -> Tensor:
        """The last flows `f`, their sources' `m`, `v` and features, and the last estimate and prediction."""
        check_signal(self, x)
        return x.new_zeros(len(x), len(self.moves) + 2 + _HIDDEN + 2, x[0].numel())

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        predicted, memory = self.predict(Belief(x), memory, Inputs(frame))
        return predicted.mean, memory

    def predict(self, last: Belief, memory: Tensor | None, inputs: Inputs) -> tuple[Belief, Tensor]:
        K, (mean, variance, p) = len(self.moves), self._normalised(last)
        memory = self.initial_memory(last.mean) if memory is None else memory
        flows, sent, past = memory.split([K, 2 + _HIDDEN, 2], 1)
        m, v = slab_of(mean, variance, p)
        tolerance, unexplained, birth, wrap = _PACE * cast_like(self.constants, mean)

        # The chance that the content came by each move: its flow, times how well the amplitudes match.
        arrived = self._moved(sent)
        spread = arrived[:, 1] + v[:, None] + (tolerance - 4).exp()
        match = flows * spread.rsqrt() * (-0.5 * (m[:, None] - arrived[:, 0]).square() / spread).clamp(min=-30).exp()
        came_by = match / (match.sum(1, keepdim=True) + (unexplained - 7).exp())
        carried = p[:, None] * torch.cat([came_by, (arrived[:, 2:] * came_by[:, None]).sum(2)], 1)

        now = torch.stack([mean, p, 3 * (variance + _TINY).sqrt(), 2 * (mean - past[:, 1])], 1)
        features = silu(self.first(as_planes(torch.cat([now, past, carried], 1), self.shape)))
        features = features + silu(self.second(features))
        steering, hidden = self.steering(features).flatten(2).contiguous().split([K + 1, _HIDDEN], 1)
        chances = (steering + _PACE * cast_like(self.turns, mean) @ came_by).softmax(1)[:, :K]

        flows = (p[:, None] * chances).gather(2, self.sources.to(p.device).expand(len(p), -1, -1))
        flows = flows * torch.where(self.crosses_edge.to(p.device), wrap.sigmoid(), 1)
        m_from, v_from = self._moved(torch.stack([m, v], 1)).unbind(1)
        amounts = flows * m_from
        empty = (-flows).log1p().sum(1).exp()
        newborn = birth.sub(7).sigmoid() * empty
        moved_mean, moved_var = amounts.sum(1), (flows * v_from + amounts * (m_from - amounts)).sum(1) + newborn
        activity = (1 - empty + newborn).clamp(_TINY, 1 - _TINY)

        moved = torch.stack([moved_mean, activity, (moved_var + _TINY).sqrt(), mean], 1)
        features = silu(self.fourth(silu(features + self.third(as_planes(moved, self.shape)))))
        odds, mean_kept, offset, var_kept, added = self.correction(features).flatten(2).contiguous().unbind(1)
        slab_mean, slab_var = slab_of(moved_mean, moved_var, activity)
        slab_mean = mean_kept.sigmoid() * slab_mean + 0.3 * offset
        slab_var = (2 * var_kept).sigmoid() * slab_var + softplus(2 * added)
        activity = (activity.logit() + 2 * odds).sigmoid()

        next_mean, next_var = activity * slab_mean, activity * (slab_var + (1 - activity) * slab_mean.square())
        memory = torch.cat([flows, torch.stack([m, v], 1), hidden.tanh(), torch.stack([mean, next_mean], 1)], 1)
        moments = self.scale * next_mean, self.scale**2 * next_var, activity
        return Belief(*(moment.reshape(last.mean.shape) for moment in moments)), memory

    def _normalised(self, last: Belief) -> tuple[Tensor, Tensor, Tensor]:
        """The three moments, flat and in units of `scale`. Those that the filter lacks are guessed from the others."""
        mean = last.mean.flatten(1) / self.scale
        variance = torch.zeros_like(mean) if last.variance is None else last.variance.flatten(1) / self.scale**2
        activity = (root(mean.square() + variance) / _FAINT).tanh() if last.activity is None else last.activity
        return mean, variance, activity.flatten(1).clamp(_TINY, 1 - _TINY)

    def _moved(self, values: Tensor) -> Tensor:
        """`(B, C, N)` as each move brings it, `(B, C, K, N)`."""
        index = self.sources.to(values.device).flatten().expand(*values.shape[:2], -1)
        return values.gather(2, index).unflatten(2, self.sources.shape)


def check_grid(shape: Sequence[int]) -> tuple[int, ...]:
    if len(sides := check_shape("shape", shape)) > 2:
        raise ValueError(f"shape must be (N,) or (H, W), got {sides}")
    return sides


def check_signal(part: nn.Module, x: Tensor) -> None:
    """That `x` `(B, ...)` is real, and has the part's `shape` or is flat."""
    shape: tuple[int, ...] = part.shape  # type: ignore[assignment]
    if x.is_complex() or x.shape[1:] not in (shape, (math.prod(shape),)):
        raise ValueError(
            f"this {type(part).__name__} is for real signals of shape {shape}, got {x.dtype} {tuple(x.shape[1:])}"
        )


def as_planes(features: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`(B, C, N)`, of order one, as a network's input `(B, C, H, W)`. A vector is one row."""
    bounded = (2 * features).clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)
    return bounded.mT.contiguous().unflatten(1, (-1, shape[-1])).movedim(3, 1)
