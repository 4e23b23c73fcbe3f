"""The filter and smoother of a field, and where to put its sensors."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_count, check_finite, check_positive
from torch_sparse_kf._tensors import cast_like, divide, in_double, median, root
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.augmented import padded
from torch_sparse_kf.filters.kalman.sequences import root_of
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.state import State
from torch_sparse_kf.state_space.inference import companion
from torch_sparse_kf.tracker import Tracker

_SLIP = 1e-12  # the chance in each frame that the phase jumps, as it does where a log has lost rows
_NEGLIGIBLE = 1e-6  # a hypothesis with less weight is left out of the estimate
_REDRAWN = 0.5  # the chance that a new cycle draws its kind anew
_LEAST_LOG_WEIGHT = -45.0  # far below a slip, and far above the subnormal numbers, which are slow
_MOST_SURPRISE = 9.0  # times the usual, so that one glitch does not widen the error bars for long
_MEDIAN_SQUARE = 0.455  # of a standard normal variable
_EXCHANGES = 3  # rounds of them, in a choice of sensors
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class FieldState(State):
    """A hypothesis for each of `C` kinds of cycle and `P` phases. They share one covariance."""

    std: Tensor  # of each site's value, (B, *shape)
    weights: Tensor  # each hypothesis's probability, (B, C, P)
    z: Tensor  # its amplitudes in this frame and the frames before, (B, C, P, S)
    root: Tensor  # U, such that those have the covariance U^T U, (B, S, S)
    scale: Tensor  # what heavy tails multiplied this frame's variances by, (B, 1, 1)
    volatility: Tensor  # the running mean square of the estimated amplitudes, over that expected, (B,)
    e: Tensor  # the leftovers, (B, N)
    e_var: Tensor  # their variances
    e_gain: Tensor  # the share of those that this frame's readings removed


class FieldKalman(Filter[FieldState]):
    """A Kalman filter for `N` sites that move together in a few modes. `learn_dynamics` finds its arguments.

        x_t^power = mean + modes (season[kind, phase] + z_t) + e_t        read with the noise `noise_var`
        z_t = F (z_{t-1}, ..., z_{t-p}) + w_t,  w_t ~ N(0, Q)             the first `K` modes' amplitudes
        e_t = persistence e_{t-1} + an innovation at each site            what the modes leave over

    The phase and the kind of cycle, such as a workday, are inferred from the readings. The amplitudes are filtered as
    if the leftovers were white, and each leftover is then filtered from what they miss, so no matrix is `N` by `N`.

    Args:
        mean: `(N,)`.
        modes: `(N, L)`. Those after the first `K` serve only the season.
        F: `(K, p K)`, with the latest frame's columns first.
        process_var: `Q`, `(K, K)`.
        initial_var: Of `p` frames' amplitudes before the first reading, `(p K, p K)`.
        leftover_var: Of each `e`, `(N,)`. It must be positive.
        persistence: Its correlation from one frame to the next, `(N,)`.
        noise_var: Each sensor's, `(N,)`, after the power.
        season: `(C, P, L)`, for `C` kinds of cycle with `P` phases.
        power: Such as 0.5 for counts. Any but 1 is for values that are never negative.
        dof: Makes each frame's innovations Student's t, and each site's own as well, with so many degrees of freedom.
        tempering: A power on the likelihood of each phase and kind. Below 1, it takes more readings to tell them apart.
        adaptation: The rate at which `std` grows while the amplitudes are larger than the model expects.
        calibration: A factor on `std`.
        std_with_noise: Whether a site's value is what its sensor would read, so that `std` includes the noise.

    Examples:
        >>> one, ones = torch.ones(1, 1), torch.ones(3)
        >>> field = FieldKalman(0 * ones, ones[:, None], 0.9 * one, one, one, 1e-4 * ones, 0 * ones, 0 * ones)
        >>> field(None, torch.tensor([[2.0, math.nan, math.nan]]), torch.eye(3)).x.round(decimals=2)
        tensor([[2., 2., 2.]])
    """

    updates_dropped_frames = True  # the covariance must grow

    def __init__(
        self,
        mean: Tensor,
        modes: Tensor,
        F: Tensor,
        process_var: Tensor,
        initial_var: Tensor,
        leftover_var: Tensor,
        persistence: Tensor,
        noise_var: Tensor,
        season: Tensor | None = None,
        *,
        power: float = 1.0,
        dof: float | None = None,
        tempering: float = 1.0,
        adaptation: float = 0.0,
        calibration: float = 1.0,
        std_with_noise: bool = False,
    ) -> None:
        super().__init__()
        (N, L), (K, S) = modes.shape, F.shape
        season = modes.new_zeros(1, 1, L) if season is None else season
        self.mean = self._held("mean", mean, N)
        self.modes = self._held("modes", modes, N, max(K, L))
        self.F = self._held("F", F, K, S - S % K)
        self.process_var = self._held("process_var", process_var, K, K)
        self.initial_var = self._held("initial_var", initial_var, S, S)
        self.leftover_var = self._held("leftover_var", leftover_var, N)
        self.persistence = self._held("persistence", persistence, N)
        self.noise_var = self._held("noise_var", noise_var, N)
        self.season = self._held("season", season, *season.shape[:2], L)
        for name, value in ("leftover_var", leftover_var.detach()), ("power", power), ("dof", dof):
            check_positive(name, value, optional=True)
        self.power, self.dof, self.tempering = power, dof, tempering
        self.adaptation, self.calibration, self.std_with_noise = adaptation, calibration, std_with_noise

    def start(self, x: Tensor, A: Operator) -> FieldState:
        if A.in_size != len(self.mean):
            raise ValueError(f"this model is of {len(self.mean)} sites, but the signal has {A.in_size}")
        if x.any():
            raise ValueError("a field starts from its model's own mean, or from a state; it takes no first mean")
        z, e = x.real.new_zeros(len(x), *self.season.shape[:2], self.F.shape[1]), torch.zeros_like(x.real).flatten(1)
        weights, U = torch.full_like(z[..., 0], 1 / z[0, ..., 0].numel()), root_of(cast_like(self.initial_var, x))
        leftover: dict[str, Any] = {"e": e, "e_var": e + cast_like(self.leftover_var, x), "e_gain": e}
        scales: dict[str, Any] = {"scale": z.new_ones(len(x), 1, 1), "volatility": z.new_ones(len(x))}
        return FieldState(x=x, std=x, weights=weights, z=z, root=U.expand(len(x), -1, -1), **scales, **leftover)

    def predict(self, state: FieldState) -> FieldState:
        """Move the means. The covariance of the amplitudes follows in `update`."""
        if state.control is not None or state.dt is not None:
            raise ValueError("a field takes no control and no dt; its frames are evenly spaced, with NaN for a gap")
        rho, stationary = cast_like(self.persistence, state.z), cast_like(self.leftover_var, state.z)
        weights, z = self._mixed(state.weights).roll(1, 2), self._advanced(state.z).roll(1, 2)
        e, e_var = rho * state.e, stationary + rho.square() * (state.e_var - stationary)
        u = cast_like(self.mean, z) + self._modal(weights, z) + e
        x = raised(u, 1 / self.power).view_as(state.x)
        return state.replace(x=x, weights=weights, z=z, e=e, e_var=e_var)

    def update(self, state: FieldState, y: Tensor, A: Operator) -> FieldState:
        parts = self.mean, self.modes, self.season, self.leftover_var, self.noise_var
        mean, modes, season, leftover_var, noise_var = (cast_like(part, y) for part in parts)
        (F, Q), (K, S) = self._companion(y), self.F.shape
        readings = _readings(y, A, state.x.flatten(1), mean, noise_var, self.power)
        # A leftover that earlier readings already tell of is not new evidence on the modes, so it counts as larger.
        rows, white = readings.whitened(modes, leftover_var * divide(leftover_var, state.e_var))
        scale = torch.ones_like(state.scale)
        if self.dof:
            scale, factors = self._heavy_tails(state, rows, white)
            rows, white = rows * factors[..., None].rsqrt(), white * factors.rsqrt()
        rows, white = _compressed(rows, white)
        z = state.z.flatten(1, 2)
        innovation = white[:, None] - season.flatten(0, 1) @ rows.mT - z[..., :K] @ rows[..., :K].mT
        matrix = functional.pad(rows[..., :K], (0, S - K))
        gain, U, innovation_root = gaussian.condition(state.root, scale * Q, matrix, scale, F)
        z = (z + innovation @ gain).view_as(state.z)
        misfit = _linalg.solve_triangular(innovation_root, innovation, upper=True, left=False).square().sum(2)
        log_weights = (state.weights.flatten(1).log() - self.tempering * misfit / 2).log_softmax(1)
        weights = log_weights.clamp(min=_LEAST_LOG_WEIGHT).exp().view_as(state.weights)
        change, e_gain = readings.explained(self._modal(weights, z) + state.e, state.e_var)
        leftover = {"e": state.e + change, "e_var": (1 - e_gain) * state.e_var, "e_gain": e_gain}
        state = state.replace(weights=weights, z=z, root=U, scale=scale, **leftover)
        return self._with_sites(state.replace(volatility=self._volatility(state, rows.flatten(1).any(1))))

    def backward_pass(self, states: Any, controls: Any) -> Iterator[FieldState]:
        """Rauch-Tung-Striebel: pop each frame's filtered state, and yield it smoothed, last frame first."""
        later = None
        while states:
            yield (later := states.pop() if later is None else self._smoothed(states.pop(), later))

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """The leftovers take up whatever the modes miss, so only an estimate that is not finite fails."""
        return (finite := x.flatten(1).isfinite().all(1)), finite

    def _smoothed(self, state: FieldState, later: FieldState) -> FieldState:
        F, Q = self._companion(state.z)
        G, U, _ = gaussian.condition(state.root, Q.new_zeros(1, 1, 1), F, later.scale * Q)
        z = state.z + (later.z.roll(-1, 2) - self._advanced(state.z)) @ G[:, None]
        U = gaussian.triangular(torch.cat([U, later.root @ G], 1), Q.new_zeros(1, 1, 1))
        weights = state.weights * self._mixed(later.weights.roll(-1, 2) / self._mixed(state.weights))
        # What was read and is now put down to the modes is no longer left over.
        e = state.e - state.e_gain * (self._modal(weights, z) - self._modal(state.weights, state.z))
        rho, stationary = cast_like(self.persistence, z), cast_like(self.leftover_var, z)
        predicted_var = stationary + rho.square() * (state.e_var - stationary)
        g = divide(rho * state.e_var, predicted_var)
        e, e_var = e + g * (later.e - rho * e), state.e_var + g.square() * (later.e_var - predicted_var)
        return self._with_sites(state.replace(weights=weights, z=z, root=U, e=e, e_var=e_var))

    def _heavy_tails(self, state: FieldState, rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """The factor on all of a frame's variances, which its median surprise sets, and then that on each reading's."""
        assert self.dof is not None
        K, read = len(self.F), rows.any(2)
        innovation = y - (rows @ self._amplitudes(state.weights, state.z)[..., None])[..., 0]
        carried = (state.root @ cast_like(self.F, y).mT @ rows[..., :K].mT).square().sum(1)
        new = (rows[..., :K] @ cast_like(self.process_var, y) * rows[..., :K]).sum(2)
        surprise = (innovation.square() / (carried + new + 1)).masked_fill(~read, math.nan)
        surprise, count = median(surprise, 1), read.sum(1)
        scale = ((self.dof + count * surprise.nan_to_num() / _MEDIAN_SQUARE) / (self.dof + count))[:, None, None]
        factors, _ = gaussian.student_factors(innovation, carried + scale[:, 0] * new, scale, read, None, self.dof)
        return scale, factors

    def _volatility(self, state: FieldState, is_read: Tensor) -> Tensor:
        """Where the amplitudes that the readings reveal are larger than usual, so are those that they do not."""
        K, weights = len(self.F), state.weights.flatten(1)[:, None]
        usual = cast_like(self.initial_var, weights).diagonal()[:K]
        energy = divide((weights @ state.z.flatten(1, 2)[..., :K].square())[:, 0], usual).sum(1)
        revealed = (1 - divide(state.root[:, :K, :K].square().sum(1), usual)).clamp(min=0).sum(1)
        surprise = divide(energy, revealed).minimum(_MOST_SURPRISE * state.volatility.clamp(min=1))
        return state.volatility.lerp(surprise, self.adaptation * is_read.to(surprise))

    def _with_sites(self, state: FieldState) -> FieldState:
        """With each site's mean and deviation."""
        z, modes, K = state.z, cast_like(self.modes, state.z), len(self.F)
        weights, centre = state.weights.flatten(1), self._amplitudes(state.weights, z)
        weights, live = weights.topk(int((weights > _NEGLIGIBLE).sum(1).max().clamp(min=1)))
        moving = functional.pad(z.flatten(1, 2)[..., :K].take_along_dim(live[..., None], 1), (0, modes.shape[1] - K))
        apart = root(weights[..., None]) * (cast_like(self.season, z).flatten(0, 1)[live] + moving - centre[:, None])
        modal_var = (state.root[:, :K, :K] @ modes[:, :K].mT).square().sum(1) + (apart @ modes.mT).square().sum(1)
        variance = (1 - state.e_gain).square() * modal_var + state.e_var
        x = cast_like(self.mean, z) + centre @ modes.mT + state.e
        std = root(variance + self.std_with_noise * cast_like(self.noise_var, z))
        if self.power != 1:
            nodes, shares = z.new_tensor(_NODES), z.new_tensor(_NODE_WEIGHTS / _NODE_WEIGHTS.sum())
            values = (x[..., None] + std[..., None] * nodes).clamp(min=0).pow(1 / self.power)
            x = values @ shares
            std = root((values - x[..., None]).square() @ shares)
        std = self.calibration * state.volatility[:, None].clamp(min=1).sqrt() * std
        return state.replace(x=x.view_as(state.x), std=std.view_as(state.x))

    def _amplitudes(self, weights: Tensor, z: Tensor) -> Tensor:
        """Of all `L` modes, with the season, and averaged over the hypotheses, `(B, L)`."""
        weights, (L, K) = weights.flatten(1), (self.modes.shape[1], len(self.F))
        moving = (weights[:, None] @ z.flatten(1, 2))[:, 0, :K]
        return weights @ cast_like(self.season, z).flatten(0, 1) + functional.pad(moving, (0, L - K))

    def _modal(self, weights: Tensor, z: Tensor) -> Tensor:
        return self._amplitudes(weights, z) @ cast_like(self.modes, z).mT

    def _advanced(self, z: Tensor) -> Tensor:
        return torch.cat([z @ cast_like(self.F, z).mT, z[..., : -len(self.F)]], -1)

    def _mixed(self, weights: Tensor) -> Tensor:
        """Symmetric steps of the hypotheses' Markov chain, before the phase moves on."""
        last = weights[..., -1:]
        weights = torch.cat([weights[..., :-1], last.lerp(last.mean(1, keepdim=True), _REDRAWN)], 2)
        return weights + _SLIP * weights.mean((1, 2), keepdim=True)

    def _companion(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """`F` and `Q` of the stacked amplitudes, each `(1, S, S)`."""
        F, Q = companion(cast_like(self.F, like)), padded(cast_like(self.process_var, like)[None], *self.F.shape)
        return F[None], gaussian.lifted(Q, torch.finfo(torch.float32).eps * (Q.dtype != torch.float64))

    def _held(self, name: str, part: Tensor, *shape: int) -> Tensor:
        if part.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {tuple(part.shape)}")
        check_finite(name, part)
        if not isinstance(part, nn.Parameter):
            self.register_buffer(name, part)
        return part


@torch.no_grad()
def choose_sensors(model: Tracker | FieldKalman, budget: int) -> list[int]:
    """The sites whose readings most reduce the squared error of a field, summed over all its sites.

    Each is added where it removes the most variance, and then exchanged if another removes more beside the rest.

    Args:
        model: A `FieldKalman` or its tracker, as `learn_dynamics` returns it.
        budget: How many sites to choose. They are numbered as in the flattened field.

    Examples:
        >>> one, ones, mode = torch.ones(1, 1), torch.ones(3), torch.tensor([[1.0], [3.0], [2.0]])
        >>> choose_sensors(FieldKalman(0 * ones, mode, 0.9 * one, one, one, ones, 0 * ones, 0 * ones), 1)
        [1]
    """
    field = model.filter if isinstance(model, Tracker) else model
    if not isinstance(field, FieldKalman):
        raise TypeError(f"sensors are chosen for a model of sites, such as a FieldKalman; got {type(field).__name__}")
    check_count("budget", budget)
    if budget > len(field.mean):
        raise ValueError(f"the budget is {budget} sensors, but there are only {len(field.mean)} sites")
    parts = field.mean, field.modes, field.season, field.initial_var, field.leftover_var + field.noise_var
    mean, modes, season, P, local = (part.cpu().double() for part in parts)
    K = len(field.F)
    # An error in a power of the value counts by the square of its slope.
    weight = (mean + season.flatten(0, 1) @ modes.T).abs().pow(2 / field.power - 2).mean(0)
    modes, P = modes[:, :K], P[:K, :K]
    cost, own = modes.T @ (weight[:, None] * modes), weight * local

    def best_beside(others: list[int]) -> int:
        rows = modes[others] / local[others, None].sqrt()
        covariance = modes @ torch.linalg.solve(torch.eye(K) + P @ rows.T @ rows, P)  # of each site with the modes
        modal = (covariance * modes).sum(1)
        variance = modal + local
        unread = cost - modes[others].T @ (weight[others, None] * modes[others])
        removed = ((covariance @ unread * covariance).sum(1) + own * (modal + variance)) / variance
        return int(removed.index_fill(0, torch.tensor(others, dtype=torch.long), -1).argmax())

    chosen: list[int] = []
    for _ in range(budget):
        chosen.append(best_beside(chosen))
    for _ in range(_EXCHANGES * budget):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return chosen


def raised(x: Tensor, power: float) -> Tensor:
    """`x^power`. Unless the power is one, it is zero below zero, with a finite gradient."""
    return x if power == 1 else torch.where(x > 0, x, 1).pow(power) * (x > 0)


class _Sites(NamedTuple):
    """Readings `(B, N)` of `u = x^power - mean` at the sites that are `read`, each with its own `noise` variance."""

    u: Tensor
    read: Tensor
    noise: Tensor

    def whitened(self, modes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The modes `(B, M, L)` and the readings `(B, M)`, scaled so that leftover and noise have unit variance."""
        taken = self.read.argsort(dim=1, descending=True, stable=True)[:, : max(1, int(self.read.sum(1).max()))]
        weight = (self.read * (variance + self.noise).rsqrt()).gather(1, taken)
        return weight[..., None] * modes[taken], weight * self.u.gather(1, taken)

    def explained(self, expected: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """How far the readings move the leftovers from the `expected` field, and the share of variance they remove."""
        gain = self.read * divide(variance, variance + self.noise)
        return gain * (self.u - expected), gain


class _Mixtures(NamedTuple):
    """Readings `y = matrix u + noise`, `(B, M)`, in double precision."""

    y: Tensor
    matrix: Tensor
    noise: Tensor

    def whitened(self, modes: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rows, y = self._decorrelated(variance)
        return rows.to(modes) @ modes, y.to(modes)

    def explained(self, expected: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rows, y = (part.to(expected) for part in self._decorrelated(variance))
        residual = gaussian.innovation(y, rows, expected)
        return variance * (residual[:, None] @ rows)[:, 0], variance * rows.square().sum(1)

    def _decorrelated(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        covariance = (self.matrix * variance[..., None, :]) @ self.matrix.mT + torch.diag_embed(self.noise)
        both = gaussian.whitened(root_of(covariance), torch.dstack([self.matrix, self.y]))[0]
        return both[..., :-1], both[..., -1]


def _readings(y: Tensor, A: Operator, x: Tensor, mean: Tensor, noise: Tensor, power: float) -> _Sites | _Mixtures:
    """Rows that mix sites are linear in `x` and not in its power, so they are linearised at the prediction `x`."""
    if y.is_complex() or not A.properties.linear:
        raise ValueError("a field is real, and must be read through a real, linear operator")
    if A.properties.identity:
        return _Sites(raised(y, power) - mean, observed_rows(y, A), noise)
    matrix = A.matrix(y).expand(len(y), -1, -1)
    if (matrix != 0).sum(2).max() <= 1:
        energy = matrix.square().sum(1)
        return _Sites(raised(divide((y[:, None] @ matrix)[:, 0], energy), power) - mean, energy > 0, noise)
    u = raised(x, power)
    slope = raised(torch.maximum(u, mean / 2), 1 / power - 1) / power if power != 1 else torch.ones_like(u)
    tangent = matrix * slope[:, None]
    y = gaussian.innovation(y, matrix, x) + (tangent @ (u - mean)[..., None])[..., 0]
    return _Mixtures(*map(in_double, (y, tangent, divide(tangent.square() @ noise, matrix.square().sum(2)))))


def _compressed(rows: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """No more rows `(B, ., L)` than columns, and their readings, which say as much under unit noise as all do."""
    if rows.shape[1] <= rows.shape[2]:
        return rows, y
    both = in_double(torch.dstack([rows, y]))
    U = root_of(both.mT @ both)[:, :-1].to(y)
    return U[..., :-1], U[..., -1]
