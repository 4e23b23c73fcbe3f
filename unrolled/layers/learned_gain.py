"""A Kalman filter whose gain comes from a recurrent network."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from torch_sparse_kf._checks import check_count, check_positive, check_shape
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf._tensors import cast_like, root
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant, Filter
from torch_sparse_kf.filters.kalman.gaussian import InnovationState, Variance, check_size, observed_root, running_power
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.solvers.bayesian.evidence import factorise, times
from unrolled.layers.conv import Conv, Linear, gru_step

_PROCESS_SHARE = 0.1  # as for `KalmanFilter`
_FIRST_COUPLING = 0.1  # a product of two factors cannot start at zero, where it has no gradient
_LOG_SCALE = 3.0  # a logarithm moves this much for a unit of a network's input or output
_LOG_VARIANCES = -14.0, 7.0  # about the signal's mean square; single precision can factorise this range
_FIRST_THRESHOLD = -3.0  # before the softplus: a twentieth of the signal's root mean square
_SMALL = 0.03  # of the signal's root mean square; an entry below this looks like zero to the networks
_CHANNELS = 8  # of the networks that threshold, which run on every entry


class SensorNoise(Variance):
    """A noise variance for each of `M` sensors, each with a learned factor of its own beside the common gain."""

    def __init__(self, levels: Tensor) -> None:
        if levels.ndim != 1:
            raise ValueError(f"noise_var must be a number, or one for each sensor; got shape {tuple(levels.shape)}")
        super().__init__("noise_var", levels, allow_zero=True)
        self.log_factors = nn.Parameter(torch.zeros(len(levels)))

    def forward(self, like: Tensor, default: Tensor | float | None = None) -> Tensor:
        return super().forward(like, default) * cast_like(self.log_factors, like).exp()


def noise_levels(noise_var: float | Sequence[float] | Tensor | None) -> Variance:
    levels = torch.tensor(noise_var, dtype=torch.float64) if isinstance(noise_var, Sequence) else noise_var
    if isinstance(levels, Tensor) and levels.numel() > 1:
        return SensorNoise(levels)
    return Variance("noise_var", levels, allow_zero=True)


class LearnedGainState(InnovationState):
    """The estimate and the network's memory, with the `innovation` and `log_likelihood` of its frame."""

    hidden: Tensor  # the recurrent state, (B, hidden)
    change: Tensor  # the last estimate less its prediction, (B, N)
    variance: Tensor  # what the last gain left in each entry, (B, *shape)
    power: Tensor  # the sizes that defaults follow, (B, 2); zero until a frame has been measured

    @property
    def std(self) -> Tensor:
        """The root of `variance`. It is as good an error bar as training has made it."""
        return root(self.variance)


class LearnedGain(Filter[LearnedGainState]):
    """A filter in the manner of KalmanNet (Revach et al., 2022): the dynamics predict, and a GRU sets the gain.

        h = GRU(h, prediction, last update, last variances),      P = diag(d(h)) + L(h) L(h)^T
        K = P A^T (A P A^T + noise_var I)^-1,                     e = y - A prediction
        x = prediction + diag(g(h, K e)) K e

    KalmanNet's network emits the whole gain. This one emits `P`, from the past alone, and a factor `g` on each row
    that sees the newest frame too. So the gain suits any `A` and any missing entries, and the filter has a
    `log_likelihood` to train on without ground truth. It needs no Jacobians. Untrained, it is close to a Kalman
    filter with a diagonal covariance.

    With `sparse`, soft thresholds take the place of `g`, after each of `layers` updates. A small network sets, for
    every entry, a threshold for each sign and the variance for the next update; in an image it sees the neighbours.

    Signals are real. An update costs about `2 M^2 N`.

    Args:
        shape: Of one signal, with `N` entries.
        process_var: What an entry's variance gains in a frame, before the network's factor; by default a tenth of
            `scale^2`. It is trained.
        noise_var: The noise variance, by default 30 dB below the measurements; or one for each of the `M` sensors.
            Each is trained.
        scale: The typical size of an entry, in which the networks work. By default it follows the data, so that the
            filter serves any units. Give it if the dynamics are nonlinear.
        hidden: The width of the GRU.
        rank: The columns of `L`; 0 for a diagonal `P`.
        sparse: Whether most entries of the signal are zero.
        layers: Updates a frame, if `sparse`.
        dynamics: The prediction.
        seed: Of the first weights.

    Examples:
        >>> step = LearnedGain(2, sparse=True)
        >>> step(None, torch.tensor([[2.0, 0.01]]), torch.eye(2)).x.detach().round().abs()
        tensor([[2., 0.]])
    """

    updates_dropped_frames = True  # the variances must grow

    def __init__(
        self,
        shape: int | Sequence[int],
        process_var: float | None = None,
        noise_var: float | Sequence[float] | Tensor | None = None,
        *,
        scale: float | None = None,
        hidden: int = 32,
        rank: int = 2,
        sparse: bool = False,
        layers: int = 3,
        dynamics: DynamicsLike = None,
        seed: int = 0,
    ) -> None:
        super().__init__(dynamics)
        self.arguments = dict(rank=rank, sparse=sparse, layers=layers)
        check_count("hidden", hidden)
        check_count("rank", rank, minimum=0)
        check_count("layers", layers)
        check_positive("scale", scale, optional=True)
        self.shape, self.scale, self.hidden = check_shape("shape", shape), scale, hidden
        self.process_var, self.noise_var = Constant("process_var", process_var), noise_levels(noise_var)
        self.learn("process_var", "noise_var")
        size, random = math.prod(self.shape), torch.Generator().manual_seed(seed)
        self.encoder, gates = Linear(3 * size, hidden, random), Linear(2 * hidden, 2 * hidden, random)
        self.recurrence = nn.ModuleDict({"gates": gates, "candidate": Linear(2 * hidden, hidden, random)})
        self.diagonal = Linear(hidden, size, random, gain=0.0)
        self.coupling = Linear(hidden, size * rank, random, gain=_FIRST_COUPLING) if rank else None
        self.thresholds = nn.ModuleList(_Threshold(self.shape, random) for _ in range(layers if sparse else 0))
        self.rows = None if sparse else _RowFactors(size, hidden, random)

    def start(self, x: Tensor, A: Operator) -> LearnedGainState:
        if x.is_complex():
            raise ValueError("LearnedGain takes real signals, not complex data; use KalmanFilter or HBKalman")
        if A.in_size != math.prod(self.shape):
            raise ValueError(f"LearnedGain was built for signals {self.shape}, but A measures {A.in_shape}")
        batch, rows, size = len(x), A.out_size, A.in_size
        if isinstance(levels := self.noise_var, SensorNoise) and len(levels.log_factors) != rows:
            raise ValueError(f"LearnedGain has noise levels for {len(levels.log_factors)} sensors, but A has {rows}")
        check_size(f"LearnedGain on {rows} x {size} entries", batch * rows * (rows + size), 2 * rows**2 * size, x)
        zeros, hidden, power = torch.zeros_like(x), x.new_zeros(batch, self.hidden), x.new_zeros(batch, 2)
        return LearnedGainState(x=x, hidden=hidden, change=zeros.flatten(1), variance=zeros, power=power)

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        return (1, len(self.thresholds)) if self.thresholds else None

    def update(self, state: LearnedGainState, y: Tensor, A: Operator) -> LearnedGainState:
        power = self._power(state, y, A)
        # Until a frame has been measured the signal's scale is unknown. The update then uses 1, and is discarded.
        has_scale = power[:, :1] > 0
        unit, assumed_noise = torch.where(power > 0, power, 1).split(1, 1)
        size, matrix = unit.sqrt(), A.matrix(y)

        # From here on, everything is in units of the signal's size.
        prediction, target, noise_var = state.x.flatten(1) / size, y / size, self.noise_var(y, assumed_noise) / unit
        propagated = torch.where(state.power[:, :1] > 0, state.variance.flatten(1) / unit, 1)
        propagated = propagated + self.process_var(y, _PROCESS_SHARE * unit) / unit
        hidden, variances, coupling = self._prior(state.hidden, prediction, state.change / size, propagated)
        first = last = _Update(prediction, variances, coupling, target, matrix, noise_var)
        x = first.x if self.rows is None else prediction + self.rows(first.x - prediction, hidden, propagated)
        for layer, threshold in enumerate(self.thresholds):
            last = _Update(x, variances, None, target, matrix, noise_var) if layer else first
            x, variances = threshold(last.x, prediction, variances)

        measured = has_scale if (observed := A.observed(y)) is None else has_scale & observed.any(1, keepdim=True)
        x = torch.where(measured, size * x, state.x.flatten(1))
        variance = torch.where(measured, last.variance(), first.prior) if len(self.thresholds) > 1 else last.variance()
        return state.replace(
            x=x.view_as(state.x),
            hidden=hidden,
            change=x - state.x.flatten(1),
            variance=(variance * power[:, :1]).view_as(state.x),
            power=power,
            innovation=size * first.innovation,
            innovation_root=observed_root((size * has_scale)[..., None] * first.factor.mT, y, A),
        )

    def _power(self, state: LearnedGainState, y: Tensor, A: Operator) -> Tensor:
        if self.scale is None:
            return running_power(state.power, y, A)
        signal = y.new_full((len(y), 1), self.scale**2)
        noise_var = signal if self.noise_var.value is not None else running_power(state.power, y, A)[:, 1:]
        return torch.cat([signal, noise_var], 1)

    def _prior(
        self, hidden: Tensor, prediction: Tensor, change: Tensor, propagated: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The new memory, `d` `(B, N)` and `L` `(B, N, rank)`, given the variances of a diagonal filter."""
        deviation, logarithm = propagated.sqrt(), propagated.log()
        features = torch.cat([prediction, (change / deviation).asinh(), logarithm / _LOG_SCALE], 1)
        hidden = gru_step(self.recurrence, self.encoder(features).tanh(), hidden)
        variances = (logarithm + _LOG_SCALE * self.diagonal(hidden)).clamp(*_LOG_VARIANCES).exp()
        if self.coupling is None:
            return hidden, variances, None
        return hidden, variances, deviation[..., None] * self.coupling(hidden).view(*propagated.shape, -1)


class _Update:
    """One Kalman update: it measures `y = A x + noise`, where `x` has the covariance `P = diag(d) + L L^T`."""

    def __init__(self, mean: Tensor, d: Tensor, L: Tensor | None, y: Tensor, A: Tensor, noise_var: Tensor) -> None:
        self.AP = A * d[:, None] if L is None else A * d[:, None] + A @ L @ L.mT
        self.prior = d if L is None else d + L.square().sum(2)  # the diagonal of P
        self.innovation = y - times(A, mean)
        self.factor = factorise(self.AP @ A.mT.squeeze(0), noise_var)  # of the innovation's covariance
        self.x = mean + (solve_factored(self.factor, self.innovation[..., None]).mT @ self.AP)[:, 0]

    def variance(self) -> Tensor:
        explained = torch.linalg.solve_triangular(self.factor, self.AP, upper=False).square().sum(1)
        return (self.prior - explained).clamp(min=0)


class _RowFactors(nn.Module):
    """Scales each entry of an update, at first by one."""

    def __init__(self, size: int, width: int, random: torch.Generator) -> None:
        super().__init__()
        self.network = nn.Sequential(
            Linear(width + size, width, random), nn.SiLU(), Linear(width, size, random, gain=0.0)
        )

    def forward(self, change: Tensor, hidden: Tensor, variances: Tensor) -> Tensor:
        features = torch.cat([hidden, (change * variances.rsqrt()).asinh()], 1)
        return change * (1 + self.network(features))


class _Threshold(nn.Module):
    """Shrinks each entry by a learned amount for its sign, and gives it a variance, at first its own size."""

    def __init__(self, shape: tuple[int, ...], random: torch.Generator) -> None:
        super().__init__()
        self.plane, reach = (shape, 3) if len(shape) == 2 else ((1, math.prod(shape)), 1)
        self.network = nn.Sequential(
            Conv(4, _CHANNELS, random, size=reach, gain=0.5), nn.ReLU(), Conv(_CHANNELS, 3, random, size=1, gain=0.0)
        )

    def forward(self, x: Tensor, prediction: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        logarithms = [(x.square() + _SMALL**2).log() / _LOG_SCALE, variances.log() / _LOG_SCALE]
        features = torch.stack([(_LOG_SCALE * x).asinh(), prediction.asinh(), *logarithms], 2)
        outputs = self.network(features.unflatten(1, self.plane).movedim(3, 1))
        above, below, growth = (_LOG_SCALE * outputs).flatten(2).unbind(1)
        x = (x - softplus(above + _FIRST_THRESHOLD)).relu() - (-x - softplus(below + _FIRST_THRESHOLD)).relu()
        return x, ((x.square() + _SMALL**2).log() / 2 + growth).clamp(*_LOG_VARIANCES).exp()
