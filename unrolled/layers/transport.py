"""Dynamics that learn how the contents of a sparse scene move, and the unrolled update that goes with them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu, softplus

from torch_sparse_kf._checks import check_count, check_positive, check_shape
from torch_sparse_kf._tensors import cast_like, divide, root
from torch_sparse_kf.dynamics.base import Belief, Dynamics, DynamicsLike, Inputs
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.bayesian.spike_slab import Cavity, Mixture, SpikeSlab, SpikeSlabState, propagate, slab_of
from torch_sparse_kf.filters.kalman.gaussian import log_density, log_likelihood, observed_root
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.solvers.bayesian.evidence import factorise, times
from unrolled.layers.conv import Conv

_HIDDEN = 4  # features that travel with the contents
_TINY = 1e-6  # keeps probabilities inside (0, 1), and the gradients of roots finite
_LARGEST_FEATURE = 16.0  # bounded features give bounded corrections, so no run can grow exponentially
_FAINT = 0.2  # of the scale: without an activity, an entry this large is taken to be probably active
_PACE = 3.0  # on parameters that are few, and have far to go
_SIDE = 5  # of the neighbourhood
_READ, _PREDICTED = 4, 3  # features of an entry that depend on its reading, and those that do not
_ROUNDING = 100  # times the machine's precision: the least noise, as a share of the readings' power
_LEAST_VAR = 1e-8  # keeps the gradients of roots finite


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
        self.shape, self.scale, self.width = _check_grid(shape), scale, width
        check_positive("scale", scale)
        check_count("width", width)
        nearest = itertools.product((-1, 0, 1), repeat=len(self.shape))
        self.moves = tuple(map(tuple, nearest if moves is None else moves))
        if {len(move) for move in self.moves} != {len(self.shape)}:
            raise ValueError(f"moves must each have a number for every axis of {self.shape}, got {moves}")
        K, sides, random = len(self.moves), torch.tensor(self.shape), torch.Generator().manual_seed(seed)
        entries = torch.arange(math.prod(self.shape)).view(self.shape)
        origins = torch.stack(torch.unravel_index(entries.flatten(), self.shape), 1) - torch.tensor(self.moves)[:, None]
        self.sources = nn.Buffer(entries[(origins % sides).unbind(2)], persistent=False)
        self.crosses_edge = nn.Buffer((origins % sides != origins).any(2), persistent=False)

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
        _check_signal(self, x)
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
        features = silu(self.first(_as_planes(torch.cat([now, past, carried], 1), self.shape)))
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
        features = silu(self.fourth(silu(features + self.third(_as_planes(moved, self.shape)))))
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


class UnrolledSpikeSlabState(SpikeSlabState):
    """The posterior marginals, and what the last frame said."""

    log_likelihood: Tensor  # of y under a Gaussian with the prediction's moments, (B,); zero for a dropped frame
    precision: Tensor  # with `shift`, what y said of each entry, as a `Cavity`, (B, N)
    shift: Tensor
    mean_square: Tensor  # of an entry, as the last measured frame left it, (B, 1)


class UnrolledSpikeSlab(SpikeSlab):
    """`SpikeSlab` in a few sweeps, for a real vector or image whose neighbouring entries depend on each other.

    A sweep of expectation propagation turns `y` into a noisy reading `r_i` of each entry. Where `SpikeSlab` weighs
    that against the prediction alone, this filter uses

        p(x_i | r) ~ N(r_i; x_i, 1 / precision_i) p(x_i | prediction, r_j for the neighbours j of i)

    A small network finds the second factor. It cannot see `r_i`, so no reading counts twice. It learns, say, that an
    object covers four cells, or that a target which went left did not also go right. At first it changes next to
    nothing. Each sweep's damping is trainable too. The state has `std`, which grows over dropped frames, and
    `log_likelihood`. Entries that are read directly, by an `Identity`, need no sweeps and no matrices.

    Args:
        shape: The signal's, `(N,)` or `(H, W)`. Signals may also come flat.
        noise_var: The variance of the measurement noise; by default 30 dB below the measurements.
        density: The share of active entries when nothing else is known, as for `SpikeSlab`.
        slab_var: The mean square of an active entry, likewise.
        iterations: Sweeps a frame.
        width: The channels of the network.
        seed: Of its first weights.
        dynamics: The prediction, at best a `LearnedTransport`.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> from torch_sparse_kf.data import moving_targets
        >>> from unrolled import LearnedTransport
        >>> scene = moving_targets(3, size=8, targets=2, measurements=20)
        >>> tracker = Tracker(UnrolledSpikeSlab((8, 8), noise_var=1e-3, dynamics=LearnedTransport((8, 8))))
        >>> tracker(scene.y, scene.A, record=["log_likelihood"]).records["log_likelihood"].sum().backward()
    """

    updates_dropped_frames = True

    def __init__(
        self,
        shape: Sequence[int],
        *,
        noise_var: float | Tensor | None = None,
        density: float | Tensor | None = None,
        slab_var: float | Tensor | None = None,
        iterations: int = 6,
        width: int = 32,
        seed: int = 0,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(
            noise_var, density=density, slab_var=slab_var, iterations=iterations, dynamics=dynamics, basis="identity"
        )
        check_count("width", width)
        self.shape, self.width, random = _check_grid(shape), width, torch.Generator().manual_seed(seed)
        dampings = (Constant("damping", self.damping, probability=True) for _ in range(iterations - 1))
        self.dampings = nn.ModuleList(dampings).requires_grad_()
        self.neighbours = Conv(_READ + _PREDICTED, width, random, size=_SIDE)
        self.hidden, self.correction = Conv(width, width, random, size=1), Conv(width, 4, random, size=1, gain=0.01)

    def start(self, x: Tensor, A: Operator) -> UnrolledSpikeSlabState:
        _check_signal(self, x)
        if not A.properties.identity:
            super().start(x, A)  # refuses matrices that are too large
        z = x.flatten(1)
        zeros = dict.fromkeys(("variance", "precision", "shift"), torch.zeros_like(z))
        sizes = {"power": z.new_zeros(len(z), 2), "mean_square": z.square().mean(1, keepdim=True)}
        fields: dict[str, Any] = zeros | sizes | {"log_likelihood": z.new_zeros(len(z))}
        return UnrolledSpikeSlabState(x=x, z=z, probability=(z != 0).to(z), **fields)

    def in_context(self, prior: Mixture, cavity: Cavity, slab_var: Tensor) -> Mixture:
        """Each entry's prior, given the readings of its neighbours. `slab_var` sets the network's units."""
        weights, means, variances = prior
        scale, read = slab_var.sqrt(), prior.given(cavity)
        (mean, variance), (prior_mean, prior_var) = read.moments(), prior.moments()
        std, prior_std = ((each / slab_var + _LEAST_VAR).sqrt() for each in (variance, prior_var))
        own = [3 * (mean - prior_mean) / scale, mean / scale, 1 - read.weights[2], 3 * std]
        features = torch.stack([*own, prior_mean / scale, weights[0], 3 * prior_std], 1)

        kernel = cast_like(self.neighbours.weight, mean).view(self.width, _SIDE, _SIDE, -1).clone()
        kernel[:, _SIDE // 2, _SIDE // 2, :_READ] = 0
        bias = cast_like(self.neighbours.bias, mean)
        found = conv2d(_as_planes(features, self.shape), kernel.movedim(3, 1), bias, padding=_SIDE // 2)
        found = self.correction(silu(self.hidden(silu(found)))).flatten(2).contiguous()
        measured = cavity.precision.any(1)[:, None, None]
        odds, shift, offset, widening = (found * measured).unbind(1)

        weights = torch.cat([weights[:1] * _factor(odds, 6), weights[1:]])
        survivor_mean = means[0] + (variances[0] + _LEAST_VAR * slab_var).sqrt() * shift + 0.1 * scale * offset
        return Mixture(
            weights=weights / weights.sum(0),
            means=torch.cat([survivor_mean[None], means[1:]]),
            variances=torch.cat([variances[:1] * _factor(widening, 4), variances[1:]]),
        )

    def _posterior(
        self, state: SpikeSlabState, prior: Mixture, D: Operator, y: Tensor, noise_var: Tensor, slab_var: Tensor
    ) -> tuple[Mixture, SpikeSlabState]:
        def given(cavity: Cavity) -> Mixture:
            return self.in_context(prior, cavity, cast_like(slab_var, y)).given(cavity)

        # In the data's own precision, which makes it twice as fast as `SpikeSlab`.
        prior = Mixture(*(cast_like(part, y) for part in prior))
        measured = (observed := observed_rows(y, D)).any(1, keepdim=True)
        # Nothing finds again what a forecast loses sight of, but it is still somewhere: it counts as newcomers.
        last = cast(UnrolledSpikeSlabState, state).mean_square
        lost = (last - _mean_square(prior)).clamp(min=0) * ~measured
        newcomers = prior.weights[2] * (lost / prior.variances[1]).clamp(max=1)
        prior = prior._replace(weights=prior.weights + torch.stack([0 * newcomers, newcomers, -newcomers]))
        noise_var = _resolvable(noise_var, prior, D, y)
        if D.properties.identity:
            posterior = given(cavity := Cavity(divide(observed.to(y), noise_var), divide(y, noise_var)))
        else:
            dampings = [*(damping(y) for damping in self.dampings), 0.0]  # what the last sweep would keep is not used
            posterior, cavity = propagate(prior, given, D.matrix(y), y, noise_var, dampings, recover=self.recover)
        mean_square = torch.where(measured, _mean_square(posterior), last)
        return posterior, state.replace(mean_square=mean_square, **cavity._asdict())

    def _with_likelihood(
        self, state: SpikeSlabState, predicted: Callable[[], Mixture], D: Operator, y: Tensor, noise_var: Tensor
    ) -> SpikeSlabState:
        prior = Mixture(*(cast_like(part, y) for part in predicted()))
        (mean, variance), noise_var = prior.moments(), _resolvable(noise_var, prior, D, y)
        if D.properties.identity:
            observed, S = observed_rows(y, D), variance + noise_var
            misfit = (((y - mean).square() / S + S.log()) * observed).sum(1)
            return state.replace(log_likelihood=log_density(misfit, observed.sum(1), is_complex=False))
        matrix = D.matrix(y)
        U = observed_root(factorise((matrix * variance[:, None]) @ matrix.mT, noise_var).mT, y, D)
        return state.replace(log_likelihood=log_likelihood(y - times(matrix, mean), U))


def _resolvable(noise_var: Tensor, prior: Mixture, D: Operator, y: Tensor) -> Tensor:
    """Single precision resolves no noise below a share of the readings' power."""
    power = D.row_energy(y).mean(1, keepdim=True) * _mean_square(prior)
    least = torch.where(power > 0, _ROUNDING * torch.finfo(y.dtype).eps * power, 1)
    return torch.maximum(cast_like(noise_var, y), least)


def _mean_square(mixture: Mixture) -> Tensor:
    return (mixture.weights * (mixture.variances + mixture.means.square())).sum(0).mean(1, keepdim=True)


def _factor(change: Tensor, most: float) -> Tensor:
    """`exp(2 change)`, with the exponent kept below `most`."""
    return (most * (2 * change / most).tanh()).exp()


def _check_grid(shape: Sequence[int]) -> tuple[int, ...]:
    if len(sides := check_shape("shape", shape)) > 2:
        raise ValueError(f"shape must be (N,) or (H, W), got {sides}")
    return sides


def _check_signal(part: nn.Module, x: Tensor) -> None:
    """That `x` `(B, ...)` is real, and has the part's `shape` or is flat."""
    shape: tuple[int, ...] = part.shape  # type: ignore[assignment]
    if x.is_complex() or x.shape[1:] not in (shape, (math.prod(shape),)):
        found = f"{x.dtype} {tuple(x.shape[1:])}"
        raise ValueError(f"this {type(part).__name__} is for real signals of shape {shape}, got {found}")


def _as_planes(features: Tensor, shape: tuple[int, ...]) -> Tensor:
    """`(B, C, N)`, of order one, as a network's input `(B, C, H, W)`. A vector is one row."""
    bounded = (2 * features).clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)
    return bounded.mT.contiguous().unflatten(1, (-1, shape[-1])).movedim(3, 1)
