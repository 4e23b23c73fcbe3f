"""Total variation in space and time over a sliding window. Inside, signals are `(B, T, C, H, W)` and sizes `(B,)`.

Under Laplace priors a weight is the noise variance over the typical size of what it penalises. That size is read from
the estimate itself. The factors were chosen on the validation cine, the validation clip and three training clips.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._tensors import divide, energy, has_values, per_sample, root, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant, Filter
from torch_sparse_kf.filters.suitability import Suitability, Task
from torch_sparse_kf.filters.window.tv_state import TVState
from torch_sparse_kf.guards import Revision
from torch_sparse_kf.operators.base import Operator, is_snapshot, planes_of
from torch_sparse_kf.operators.behaviour import ill_conditioned_samples
from torch_sparse_kf.operators.measured import balanced, fitted_mean, observed_rows, without_missing
from torch_sparse_kf.operators.saving import rebuilt
from torch_sparse_kf.operators.transforms.base import across_planes, cosine_matrix, volume_dct
from torch_sparse_kf.solvers.penalties import REAL_ONLY
from torch_sparse_kf.solvers.total_variation import (
    Accelerated,
    DataProx,
    GramProx,
    Iterate,
    Variation,
    changes,
    descend,
    edges,
    minimise,
)
from torch_sparse_kf.state import select

SPATIAL = 0.8  # in units of noise_var / spread
ETA = 0.35  # spreads; the change that halves a temporal weight
_EDGE = 3.0  # spreads; an edge this high through the whole window halves the spatial weight
_SHARED = 0.4  # of the spatial weight is given up where nothing moves, since the frames pool their evidence there
_ASSUMED_NOISE, _MODEL_ERROR = 0.5, 0.02  # deviations of a pixel, as shares of the mean gradient
_FIRST_STEP, _LEAST_STEP = 0.1, 2e-6  # spreads
_LEAST_DETAIL = 1e-3  # of the image's size, so that a flat one has a scale too
_NEIGHBOURHOOD = 5  # pixels across, over which change is pooled
_OWN_CHANGE = 0.5  # a frame's share in that; the rest is the window's mean
_AT_REST = 0.3, 0.45  # the noise's share of the innovation, from which a scene may be at rest and from which it is
_ETA_AT_REST = 0.25  # deviations of a pixel's noise
_BRIGHTNESS = 0.5  # its weights, as a share of those of the differences between channels, which have far less detail
_FAINT, _FADING = 0.2, 8  # the coefficient, in spreads, below which all weigh alike; the power in `spectral_factors`
_FIRST_PASSES = 12  # the first frame has no warm start
_GRADIENT_STEPS = 4  # for each of `iterations`, where FISTA takes the place of the primal-dual method


class Regime(NamedTuple):
    """The `temporal` weight in the units of `SPATIAL`, an iteration's `step` in spreads, and a frame's `passes`."""

    temporal: float
    step: float
    passes: int


FRAMES = Regime(temporal=1.8, step=0.12, passes=2)
# One exposure cannot tell its subframes apart, so a strong temporal weight would freeze them, and then confirm itself.
SUBFRAMES = Regime(temporal=0.45, step=0.3, passes=4)


class Sizes(NamedTuple):
    """The `noise_var` to weigh by, and the `spread`: the size of a difference between neighbours, noise included."""

    noise_var: Tensor
    spread: Tensor

    @classmethod
    def of(cls, x: Tensor, column: Tensor, noise_var: Constant, misfit: Tensor | None = None) -> "Sizes":
        """From an estimate, and the mean squared norm of a column of the operator. A `misfit` stands for the noise."""
        detail = edges(x).flatten(1).mean(1) + _LEAST_DETAIL * root(squared(x).flatten(1).mean(1))
        power, column = (torch.where(size > 0, size, 1) for size in (detail.square(), column))
        assumed = _ASSUMED_NOISE**2 * power * column if misfit is None else misfit
        noise = noise_var(x, assumed) + _MODEL_ERROR**2 * power * column
        return cls(noise, (power + noise / column).sqrt())

    def with_noise_floor(self, lipschitz: Tensor, remaining: float) -> "Sizes":
        """With noise enough that the weights can act within gradient steps that are `1 / lipschitz` long.

        A first frame starts with far more, which falls with the share of its steps that is `remaining`:
        slowly at first, since edges form only under the large weights.
        """
        least = _LEAST_STEP * (_FIRST_STEP / _LEAST_STEP) ** remaining**0.5
        return self._replace(noise_var=self.noise_var.maximum(least * lipschitz * self.spread.square()))


def temporal_boost(innovation: Tensor, rows: Tensor, column: Tensor, sizes: Sizes) -> Tensor:
    """The most that a temporal weight may grow by: enough to average the noise away, if the innovation is all noise.

    The steps shrink by as much, since what is left to correct is then the size of the noise. `rows` `(B,)` counts the
    measurements in the innovation `(B, M)`.
    """
    noise = sizes.noise_var * rows
    share = divide(noise, energy(innovation).maximum(noise))
    at_rest = ((share - _AT_REST[0]) / (_AT_REST[1] - _AT_REST[0])).clamp(0, 1)
    needed = ETA * sizes.spread * root(column / sizes.noise_var) / _ETA_AT_REST
    return needed.clamp(min=1) ** at_rest


def reweighting(x: Tensor, offset: Tensor, eta: Tensor, spread: Tensor, boost: Tensor) -> tuple[Tensor, Tensor]:
    """Each pixel's factors on the spatial and the temporal weight, which fall where the window has edges or moves."""
    change = root(squared(changes(x, offset)))
    if (times := x.shape[1]) > 1:
        change = change.narrow(1, 1, times - 1).mean(1, keepdim=True).lerp(change, _OWN_CHANGE)
    motion = _pooled(change) / per_sample(eta, x)
    temporal = 1 / (per_sample(1 / boost, x) + motion / per_sample(boost.sqrt(), x))
    if times == 1:  # the edges of a single frame would only confirm its own errors
        return torch.ones_like(temporal), temporal
    lasting = edges(x.mean(1, keepdim=True)) / per_sample(_EDGE * spread, x)
    return (1 - _SHARED / (1 + motion)) / (1 + lasting), temporal


def spectral_factors(x: Tensor, spread: Tensor, point_samples: bool) -> Tensor:
    """The factor on the spatial weight for each coefficient of a volume's DCT. It falls where the spectrum is large.

    All fade as the l1 norm of the DCT comes to exceed that of the edges, as it does for flat shapes. Point samples
    leave spikes in an early estimate, which would pass for edges.
    """
    sizes = root(squared(volume_dct(x)))
    factors = 1 / (divide(root(_pooled(sizes.square().mean(1, keepdim=True))), per_sample(spread, x)) + _FAINT)
    variation, spectrum = edges(x).flatten(1).sum(1), sizes.flatten(1).sum(1)
    in_edges, in_dct = (divide(norm, variation + spectrum) ** _FADING for norm in (variation, spectrum))
    return factors if point_samples else factors * per_sample(divide(in_edges, in_edges + in_dct), x)


def _pooled(x: Tensor) -> Tensor:
    reach = _NEIGHBOURHOOD // 2
    for axis, pads in ((-1, (reach, reach)), (-2, (0, 0, reach, reach))):
        padded = functional.pad(x, pads)
        first, *others = (padded.narrow(axis, start, x.shape[axis]) for start in range(_NEIGHBOURHOOD))
        x = sum(others, first) / _NEIGHBOURHOOD
    return x


class TVWindow(Filter[TVState]):
    """Total variation in space and time. Over the last `window` frames, with the one before them held, it minimises

        sum_t 1/2 |y_t - A_t x_t|^2 + spatial sum u |grad x_t| + temporal sum v |x_t - x_{t-1}|

    by a fixed number of primal-dual steps from the last window. The weights `u` and `v` of each pixel fall where the
    window has edges and where it moves. `y` is `(B, *A.out_shape)` and `x` is `(B, *shape)`, real or complex: a vector,
    an image, or images `(..., H, W)`. It takes any operator, and is differentiable. A lag reads older frames.
    Channels are penalised as their DCT, and a volume by its spectrum too; see `Properties.leading_axis`.

    Args:
        spatial: By default it follows the noise variance and the estimate's mean gradient.
        temporal: Likewise.
        eta: The change between frames that halves `v`; by default a share of that gradient.
        window: The number of frames that are estimated together.
        iterations: Steps in each pass. A frame gets 2 passes, a snapshot 4, and the first of either 12.
        reweight: False keeps `u = v = 1`, which makes the problem convex.
        subframes: Whether the signal's first axis is time too. By default it is if the operator says so.
        noise_var: Of the measurements, a number or `(B,)`, used only for defaults. Zero makes `y` a constraint. Unless
            given, a pixel's noise is taken to be half the mean gradient, and no scene is recognised as being at rest.
        dynamics: See `Dynamics`. What they and a control add to a prediction is not penalised as change.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> from torch_sparse_kf.operators import Scrambled
        >>> x, A = torch.ones(1, 5, 16, 16).tril(), Scrambled((16, 16), rate=0.25)
        >>> y = torch.stack([A.at(t)(x[:, t]) for t in range(5)], 1)
        >>> torch.allclose(Tracker(TVWindow(noise_var=1e-6), lag=3)(y, A).x, x, atol=0.05)
        True
    """

    updates_dropped_frames = True
    tunes_noise_var = False

    def __init__(
        self,
        spatial: float | None = None,
        temporal: float | None = None,
        eta: float | None = None,
        *,
        window: int = 4,
        iterations: int = 12,
        reweight: bool = True,
        subframes: bool | None = None,
        noise_var: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(dynamics)
        check_count("window", window)
        check_count("iterations", iterations)
        self.spatial = Constant("spatial", spatial, allow_zero=True)
        self.temporal = Constant("temporal", temporal, allow_zero=True)
        self.eta, self.noise_var = Constant("eta", eta), Constant("noise_var", noise_var, allow_zero=True)
        self.window, self.iterations, self.reweight, self.subframes = int(window), iterations, reweight, subframes

    @property
    def tolerated_misfit(self) -> float | None:
        return None if self.spatial.value is None and self.temporal.value is None else 1.0

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """Of the primal-dual method. It is `None` where only the operator can tell whether there are subframes."""
        if self.nonnegative or (self.subframes is None and len(shape) > 2):
            return None
        return (SUBFRAMES if self.subframes else FRAMES).passes, self.iterations

    @classmethod
    def suits(cls, task: Task) -> Suitability:
        return Suitability.UNSUITED if task.is_vector else Suitability.GENERAL

    def start(self, x: Tensor, A: Operator) -> TVState:
        subframes = is_snapshot(A) if self.subframes is None else self.subframes
        if subframes and x.ndim < 3:
            raise ValueError(f"subframes needs signals with time as their first of several axes, got {A.in_shape}")
        no_frames, no_rows = x.new_zeros(len(x), 0, *x.shape[1:]), x.new_zeros(len(x), 0, 0)
        state = TVState(
            x=x,
            frames=x.unsqueeze(1),
            drift=no_frames,
            y=no_rows,
            backprojections=no_frames,
            dual=x.new_zeros(len(x), 0, 3, *_planes(x.unsqueeze(1), subframes).shape[2:]),
            pulls=no_frames,
            multipliers=no_rows,
            subframes=subframes,
            planes=None if subframes else planes_of(A),
            ill_conditioned=A.properties.ill_conditioned,
            operators=(),
        )
        if has_values(x) and isinstance(found := ill_conditioned_samples(A, x), Tensor):
            return state.with_cases([(0, each) for each in found.expand(len(x)).tolist()])
        return state

    def predict(self, state: TVState) -> TVState:
        if not isinstance(state, TVState):
            raise ValueError("state must come from a TVWindow; or pass only state.x")
        if state.subframes:  # the scene stays as the last subframe left it
            state = state.replace(x=state.x.narrow(1, state.x.shape[1] - 1, 1).expand(state.x.shape).contiguous())
        predicted = super().predict(state)
        return predicted.replace(
            frames=_appended(state.frames, predicted.x), drift=_appended(state.drift, predicted.x - state.x)
        )

    def revised(self, state: TVState, revision: Revision) -> TVState:
        """A change of level is not penalised as change. A cut needs nothing: the weights fall where much moves."""
        x = torch.where(per_sample(revision.gain == 0, state.x), state.x, revision.of_picture(state.x))
        frames, drift = state.frames[:, :-1], state.drift[:, :-1]
        return state.replace(x=x, frames=_appended(frames, x), drift=_appended(drift, state.drift[:, -1] + x - state.x))

    def time_reversed(self, state: TVState, A: Operator) -> tuple[TVState, tuple[int, ...]]:
        """The window starts afresh from the last frame, or it would hold the frames before that twice."""
        last, axes = super().time_reversed(state, A)
        return self.start(last.x, A).replace(frame=last.frame, memory=last.memory), axes

    def update(self, state: TVState, y: Tensor, A: Operator) -> TVState:
        state = self._with_frame(state, y, A)
        state = state if state.mixed is None else state.with_cases(state.cases())
        solved, observed = state, A.observed(y)
        if state.mixed is None:
            solved = self._solved(state, y, A)
        for case in set(state.mixed or ()):  # each case is solved for the whole batch, and kept where it applies
            own = self._solved(state.with_cases([case]), y, A).of_length(state.y.shape[1])
            solved = select(y.new_tensor([each == case for each in state.cases()], dtype=torch.bool), own, solved)
        return solved if observed is None else select(~observed.any(1), state, solved)

    def known_noise_var(self, y: Tensor) -> Tensor | None:
        return None if self.noise_var.value is None else self.noise_var(y).reshape(-1, 1, 1)

    def smoothed(self, state: TVState, lag: int) -> Tensor:
        if not 0 <= lag < (held := min(state.frames.shape[1] - 1, self.window)):
            raise ValueError(f"lag must be below the {held} frames that the state holds, got {lag}")
        return state.frames.select(1, -1 - lag)

    def _with_frame(self, state: TVState, y: Tensor, A: Operator) -> TVState:
        """Slide the window onto the new measurements."""
        plain = A.unmasked()
        operators = (*(_restored(state, plain) if state.operators is None else state.operators), plain)[-self.window :]
        times = state.x.shape[1] if state.subframes else 1
        marked = y if A is plain else torch.where(observed_rows(y, A), y, math.nan)
        dual = torch.cat([state.dual, y.new_zeros(len(y), times, *state.dual.shape[2:])], 1)
        grown = {
            "drift": state.drift,
            "y": _appended(state.y, marked),
            "backprojections": _appended(state.backprojections, A.adjoint(y)),
            "pulls": _appended(state.pulls, torch.zeros_like(state.x)),
            "multipliers": _appended(state.multipliers, torch.zeros_like(y) if plain.observed(y) is None else y[:, :0]),
        }
        return state.replace(
            frames=_last(state.frames, 1 + self.window),
            dual=_last(dual, len(operators) * times),
            operators=operators,
            mixed=state.mixed and tuple((min(own + 1, len(operators)), ill) for own, ill in state.mixed),
            layouts=None,
            entries=None,
            **{name: _last(field, len(operators)) for name, field in grown.items()},
        )

    def _solved(self, state: TVState, y: Tensor, A: Operator) -> TVState:
        return (self._by_fista if state.ill_conditioned or self.nonnegative else self._by_primal_dual)(state, y, A)

    def _by_primal_dual(self, state: TVState, y: Tensor, A: Operator) -> TVState:
        steps = _data_proxes(state)
        count, shape = len(steps), state.pulls.shape
        held, window = state.frames.split([state.frames.shape[1] - count, count], 1)
        if state.frame == 0:
            window = window + per_sample(fitted_mean(y - A(state.x), A)[0], window)
        before = _last(_planes(held, state.subframes), 1)
        offset = _offsets(state, before)

        def data(x: Tensor, pull: Tensor) -> Tensor:
            pieces = zip(steps, x.reshape(shape).unbind(1), pull.reshape(shape).unbind(1), strict=True)
            return torch.stack([step(*piece) for step, *piece in pieces], 1).reshape(x.shape)

        column = torch.stack([step.A.row_energy(y).sum(1).expand(len(y)) for step in steps]).amax(0) / A.in_size
        rows = observed_rows(y, A).sum(1) * (self.noise_var.value is not None)  # a guess cannot show a scene at rest
        y, A = balanced(y, A)
        innovation = y - A(window.select(1, -1))
        correction = A.adjoint(A.precondition(innovation))
        guess = _planes((window.select(1, -1) + correction).unsqueeze(1), state.subframes)
        iterate = Iterate(_planes(window, state.subframes), state.dual, _planes(state.pulls, state.subframes))
        unit = torch.ones_like(column)  # the state holds the dual variables for a spread of one
        for index in range((SUBFRAMES if state.subframes else FRAMES).passes if state.frame else _FIRST_PASSES):
            sizes = Sizes.of(iterate.x if index else guess, column, self.noise_var)
            boost = temporal_boost(innovation, rows, column, sizes)
            variation, mu = self._variation(iterate.x, offset, before, sizes, boost, state)
            factor, unit = sizes.spread / boost / unit, sizes.spread / boost
            for step in steps:
                step.prepare(mu, factor)
            iterate = minimise(_rescaled(iterate, factor), data, variation, self.iterations)
        x, dual, pulls = _rescaled(iterate, 1 / unit)
        width = state.multipliers.shape[2]
        return state.replace(
            x=x.reshape(shape).select(1, -1).clone(),
            frames=torch.cat([held, x.reshape(shape)], 1),
            dual=dual,
            pulls=pulls.reshape(shape),
            multipliers=torch.stack([_padded(step.multiplier / unit[:, None], width) for step in steps], 1),
        )

    def _by_fista(self, state: TVState, y: Tensor, A: Operator) -> TVState:
        """For an ill-conditioned operator, or a bound. The misfit stands for the noise, unless that is given."""
        if self.nonnegative and y.is_complex():
            raise ValueError(REAL_ONLY)
        pairs = [without_missing(state.y[:, t, : A.out_size], A) for t, A in enumerate(state.operators or ())]
        pairs = pairs if state.ill_conditioned else [balanced(*pair) for pair in pairs]
        shape, (y, A), rows = state.pulls.shape, pairs[-1], observed_rows(y, A).sum(1)
        held, window = state.frames.split([state.frames.shape[1] - len(pairs), len(pairs)], 1)
        before = _last(_planes(held, state.subframes), 1)
        offset = _offsets(state, before)
        lipschitz = torch.stack([each.norm(y).square().expand(len(y)) for _, each in pairs]).amax(0)
        column = (A.row_energy(y).sum(1) / A.in_size).expand(len(y))

        def gradient(x: Tensor) -> Tensor:
            pieces = zip(pairs, x.reshape(shape).unbind(1), strict=True)
            gradients = torch.stack([each.adjoint(each(frame) - data) for (data, each), frame in pieces], 1)
            return divide(gradients, per_sample(lipschitz, gradients)).reshape(x.shape)

        x = _planes(window, state.subframes)
        iterate = Accelerated(x, state.dual, x, torch.zeros_like(column))
        regime = SUBFRAMES if state.subframes else FRAMES
        for index in range(passes := 2 * (regime.passes if state.frame else _FIRST_PASSES)):
            misfit = divide(energy(A(iterate.x.reshape(shape).select(1, -1)) - y), rows.to(column.dtype))
            guess = iterate.x - gradient(iterate.x)
            sizes = Sizes.of(guess, column, self.noise_var, misfit)
            sizes = sizes.with_noise_floor(lipschitz, 0.0 if state.frame else 1 - index / (passes - 1))
            variation, mu = self._variation(guess, offset, before, sizes, torch.ones_like(column), state)
            steps = _GRADIENT_STEPS * self.iterations // 2
            iterate = descend(iterate, gradient, variation.times(divide(mu, lipschitz)), steps, self.nonnegative)
        frames = iterate.x.reshape(shape)
        return state.replace(x=frames.select(1, -1).clone(), frames=torch.cat([held, frames], 1), dual=iterate.dual)

    def _variation(
        self, x: Tensor, offset: Tensor, before: Tensor, sizes: Sizes, boost: Tensor, state: TVState
    ) -> tuple[Variation, Tensor]:
        """Each difference's weight and `mu`, once the objective is divided by the `mu` that gives the right step."""
        (noise_var, spread), regime = sizes, SUBFRAMES if state.subframes else FRAMES
        rotation = cosine_matrix(x.shape[2], x) if state.planes == "channels" else None
        x, offset = across_planes(rotation, x), across_planes(rotation, offset)
        spatial = self.spatial(x, SPATIAL * noise_var / spread)
        temporal = self.temporal(x, regime.temporal * noise_var / spread)
        mu = (spatial + temporal * (SPATIAL / regime.temporal)) * boost / (2 * regime.step * spread)
        in_space, in_time = (per_sample(divide(weight, mu), x).expand(x.shape) for weight in (spatial, temporal))
        if self.reweight:
            u, v = reweighting(x, offset, self.eta(x, ETA * spread), spread, boost)
            in_space, in_time = in_space if state.subframes else u * in_space, v * in_time
        # A frame of zeros before the window means that there is none, so it must not pull on the first.
        first, others = in_time.split([1, x.shape[1] - 1], 1)
        first = first * per_sample((before != 0).flatten(1).any(1), x)
        weights, spectral = torch.stack([in_space, torch.cat([first, others], 1)], 2), None
        if self.reweight and state.planes == "channels":
            weights = torch.cat([_BRIGHTNESS * weights[:, :, :, :1], weights[:, :, :, 1:]], 3)
        elif self.reweight and state.planes == "depth":
            point_samples = all(A.properties.disjoint_rows for A in state.operators or ())
            spectral = per_sample(divide(spatial, mu), x) * spectral_factors(x, spread, point_samples)
        return Variation(weights, offset, rotation, spectral), mu


def _data_proxes(state: TVState) -> list[DataProx | GramProx]:
    steps = []
    for index, A in enumerate(state.operators or ()):
        y, multiplier = (field.select(1, index)[:, : A.out_size] for field in (state.y, state.multipliers))
        frame, backprojection = without_missing(y, A), state.backprojections.select(1, index)
        # Where `y` has a place for each row that was not sampled, as k-space on a grid has, it is best never formed.
        steps.append(DataProx(*frame, multiplier) if A.observed(y) is None else GramProx(*frame, backprojection))
    return steps


def _offsets(state: TVState, before: Tensor) -> Tensor:
    """What each time is expected to differ by from the one before. For the first, that includes the frame held."""
    drift = state.drift
    if state.subframes:
        drift = drift.diff(dim=2, prepend=torch.zeros_like(drift.narrow(2, 0, 1)))
    drift = _planes(drift, state.subframes)
    return drift + functional.pad(before, (0, 0, 0, 0, 0, 0, 0, drift.shape[1] - 1))


def _restored(state: TVState, present: Operator) -> list[Operator]:
    """The operators of a stored state, from the newest back to the first that cannot be rebuilt."""
    operators: list[Operator] = []
    for index, layout in reversed(list(enumerate(state.layouts or ()))):
        A = rebuilt(present, layout, state.entries or {}, state.y[:, index], state.backprojections[:, index])
        if A is None:
            break
        operators.insert(0, A)
    return operators


def _planes(frames: Tensor, subframes: bool) -> Tensor:
    """Frames `(B, P, *shape)` as the solver's `(B, T, C, H, W)`."""
    frames = frames.flatten(1, 2) if subframes else frames
    return frames.reshape(*frames.shape[:2], math.prod(frames.shape[2:-2]), *(1, 1, *frames.shape[2:])[-2:])


def _rescaled(iterate: Iterate, factor: Tensor) -> Iterate:
    x, dual, pull = iterate
    return Iterate(x, per_sample(factor, dual) * dual, per_sample(factor, pull) * pull)


def _last(window: Tensor, count: int) -> Tensor:
    return window.narrow(1, max(window.shape[1] - count, 0), min(count, window.shape[1]))


def _appended(window: Tensor, newest: Tensor) -> Tensor:
    width = max(window.shape[-1], newest.shape[-1])
    return torch.cat([_padded(window, width), _padded(newest, width).unsqueeze(1)], 1)


def _padded(rows: Tensor, width: int) -> Tensor:
    return rows if rows.shape[-1] == width else functional.pad(rows, (0, width - rows.shape[-1]))
