"""What the l1 filters share: a frame's data, the steps around its problem, a solver and warm starts."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypedDict

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._kernels.dispatch import shortcut_is_valid
from torch_sparse_kf._tensors import divide, energy, free_to_inspect, has_finite_sum, per_sample, root, squared
from torch_sparse_kf.dynamics.base import DynamicsLike, corrects
from torch_sparse_kf.filters.base import Constant, Filter
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, follow, is_image_basis
from torch_sparse_kf.filters.window.tv_window import TVWindow
from torch_sparse_kf.guards import Revision, unexcited_columns
from torch_sparse_kf.operators.base import Operator, planes_of
from torch_sparse_kf.operators.measured import ASSUMED_NOISE_SHARE, Scale, balanced, checked_frame, observed_rows
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.solvers.lasso_solver import is_coherent, solve_coherent
from torch_sparse_kf.solvers.penalties import L1, Penalty, as_penalty
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver, broadcast_weights, checked_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA
from torch_sparse_kf.state import State, field_of, next_frame

_NOISE_FLOOR, _NOISE_CEILING = 1e-5, 0.1  # shares of the measurements' power
_NOISE_MEMORY = 0.7  # about three frames
_LEAST_UNUSED = 0.2  # of the measurements; with fewer to spare, the residual says little of the noise
_IMAGE_PASSES = 3  # of the default solver, with falling thresholds
_LEAST_GAIN = 0.1  # the innovation's own sampling error hides a smaller Kalman gain
_NEIGHBOURHOOD = 7  # pixels across
_NOISE_PEAK = 1.6  # the power of noise in such a neighbourhood stays below this times its mean, by three deviations
# The next four were chosen on the validation clip. The first three are in deviations of the noise.
_DENOISING = 1.5  # the threshold on a coefficient of unknown size, at full sampling
_DENOISING_ZEROS = 4.0  # and on one that is predicted to be zero
_HALVING_SIZE = 1.0  # the predicted size that halves the latter
_AVERAGED_EXPONENT = 1.5  # weights fall with this power of the Kalman gain; above one, as the prediction is shrunk too


class Default(NamedTuple):
    """A default constant's factor for a sparse `vector`, and for an `image` in a basis.

    The first were chosen on moving targets, and the second on the training and validation clips. Stored tunings and
    checkpoints multiply them, so they never change.
    """

    vector: float
    image: float


class L1State(State):
    """Adds the coefficients `z` `(B, K)`, with `x = W z`, and the estimated `noise_var` `(B, 1)`, 0 while unknown."""

    z: Tensor
    noise_var: Tensor
    decorrelated: bool | None = None  # set for channels and depth, across which named wavelets take the DCT


class Frame(NamedTuple):
    """One frame's data, and the sizes `(B, 1)` of which the default constants are multiples.

    Attributes:
        is_image: An image in a basis is only nearly sparse, and wants other defaults than a sparse vector.
        noise_var: Given, estimated or assumed.
        gain: The root mean square norm of a column of `A W`.
        correlation: The typical correlation of such a column with the noise; the unit of a threshold.
        denoising: What strong noise adds to each weight, `(B, 1)` or `(B, K)`; `None` unless the filter denoises.
        weight_factor: The factor on the weights once `y` has been averaged with the prediction.
        penalty: That of the frame's problems.
    """

    y: Tensor
    A: Operator
    W: Transform
    is_image: bool
    scale: Scale
    noise_var: Tensor
    gain: Tensor
    correlation: Tensor
    denoising: Tensor | None = None
    weight_factor: Tensor | float = 1.0
    penalty: Penalty = L1()

    @property
    def coefficient(self) -> Tensor:
        """The root mean square coefficient."""
        return (self.scale.signal * (self.W.out_size / self.W.in_size)).sqrt()

    def magnitude(self, z: Tensor) -> Tensor:
        """The size of each coefficient, `(B, K)`, as the basis and the penalty see it."""
        return self.penalty.magnitude(z, self.W)

    def default(self, factors: Default) -> float:
        return factors.image if self.is_image else factors.vector

    def residual(self, x: Tensor) -> Tensor:
        """The mean square of `y - A x` over the observed entries, `(B, 1)`."""
        return squared(self.y - self.A(x)).sum(1, keepdim=True) / self.scale.rows


@dataclass(frozen=True, kw_only=True)
class ImageSteps:
    """The steps that surround an l1 filter's problem for an image in a basis. They are the same under every solver.

    Attributes:
        continuation: Over several passes, thresholds start high and fall, which gets a short solver much further.
        denoising: A large `noise_var` adds to the weights. A filter that predicts also averages `y` with its prediction
            where the two differ by little more than noise.
        first_frame: A filter that predicts takes a total variation estimate of the first frame as its first prediction.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", image_steps=ImageSteps(first_frame=False))
    """

    continuation: bool = True
    denoising: bool = True
    first_frame: bool = True


def _denoising(state: L1State, frame: Frame, *, predicts: bool) -> Frame:
    """The frame, made to work against noise that is known to be strong. No default constant changes."""
    deviation = root(frame.noise_var) * frame.gain
    excess = (deviation - frame.correlation).clamp(min=0) * frame.scale.rate.clamp(max=1)
    if not predicts:
        return frame._replace(denoising=_DENOISING * excess)
    noise = _HALVING_SIZE * frame.correlation.maximum(deviation) / frame.scale.column
    predicted = frame.magnitude(frame.W.adjoint(state.x))
    frame = frame._replace(denoising=_DENOISING_ZEROS * excess / (1 + predicted / noise))
    if state.frame == 0:
        return frame
    y, gain = _averaged(state.x, frame.y, frame.A, frame.noise_var)
    return frame._replace(y=y, weight_factor=gain**_AVERAGED_EXPONENT)


def _with_first_prediction(state: L1State, frame: Frame, noise_var: float | Tensor | None) -> L1State:
    """Where no first mean was given, the frame's own estimate by total variation says which coefficients are large."""
    estimator, A = TVWindow(window=1, noise_var=noise_var), frame.A
    estimate = estimator.update(estimator.predict(estimator.start(torch.zeros_like(state.x), A)), frame.y, A).x
    x = torch.where(per_sample(energy(state.x) > 0, state.x), state.x, estimate)
    return state.replace(x=x, z=follow(state.z, state.x, x, frame.W))


def _averaged(prediction: Tensor, y: Tensor, A: Operator, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Measurements moved towards the prediction's as far as noise explains the difference, and the gain `(B, 1)` used.

    The innovation's power is the prediction's error plus the noise, so `1 - noise_var / power` is the Kalman gain.
    For a still scene that makes a running mean. The noise that is left has the variance `gain * noise_var`.
    """
    innovation = y - A(prediction)
    power = divide(energy(innovation), observed_rows(y, A).sum(1).to(noise_var.dtype))[:, None]
    noise_share = divide(noise_var, power.maximum(noise_var))
    gain = _kalman_gain(noise_share)
    y = y - (1 - gain) * innovation
    if not (A.properties.orthonormal_rows or A.properties.disjoint_rows):
        return y, gain
    # Where the operator can say where the innovation lies, something small that moves is not smeared.
    change = A.adjoint(A.precondition(innovation))
    planes = squared(change).reshape(len(y), -1, *(1, *A.in_shape)[-2:])
    local = functional.avg_pool2d(planes, _NEIGHBOURHOOD, 1, _NEIGHBOURHOOD // 2).flatten(1)
    expected = _NOISE_PEAK * noise_share * planes.flatten(1).mean(1, keepdim=True)
    extra = (_kalman_gain(divide(expected, local.maximum(expected))) - gain).clamp(min=0)
    return y + A(extra.reshape(change.shape) * change), gain


def _kalman_gain(noise_share: Tensor) -> Tensor:
    """The Kalman gain, raised to one where noise is under a fifth of the innovation: there is little to win there."""
    gain = 1 - noise_share
    return (gain * (1 + gain.square() / 2)).clamp(_LEAST_GAIN, 1)


class Parts(TypedDict, total=False):
    """The arguments that every l1 filter hands on to `L1Filter`."""

    noise_var: float | Tensor | None
    basis: BasisLike
    dynamics: DynamicsLike
    solver: Solver | None
    passes: int | None
    penalty: Penalty | None
    image_steps: ImageSteps | bool
    balance: bool


class L1Filter(SparseFilter[L1State]):
    """A filter whose update solves weighted l1 problems. A subclass defines `estimate`.

    It takes the arguments of `BPDN`. `estimate` reads `lam` as `self.lam(frame.y, default)`.

    Examples:
        >>> class TrustTheSupport(L1Filter):
        ...     def estimate(self, state, frame):
        ...         return self.solve(state, frame, self.lam(frame.y, frame.correlation) * (state.z == 0))
        >>> TrustTheSupport(lam=1.0)(torch.tensor([1.0, 0.0]), torch.tensor([[3.0, 3.0]]), torch.eye(2)).x.round()
        tensor([[3., 2.]])
    """

    tolerates_sparse_errors = True
    tunes_noise_var = False
    _image_iterations: ClassVar[int] = 20
    """Steps a pass for images, whose error levels off long before the duality gap closes."""
    _first_threshold: ClassVar[float] = 1.5
    """Where a continuation starts, in correlations of a column with the warm start's residual."""
    _uses_prediction: ClassVar[bool] = True

    def __init__(
        self,
        lam: float | Tensor | None = None,
        *,
        noise_var: float | Tensor | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        passes: int | None = None,
        penalty: Penalty | None = None,
        image_steps: ImageSteps | bool = True,
        balance: bool = True,
    ) -> None:
        super().__init__(dynamics)
        check_count("passes", passes, optional=True)
        self.lam = Constant("lam", lam, allow_zero=True)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.basis, self.solver, self.penalty = Basis(basis), checked_solver(solver), as_penalty(penalty)
        if isinstance(image_steps, bool):
            image_steps = ImageSteps(continuation=image_steps, denoising=image_steps, first_frame=image_steps)
        elif not isinstance(image_steps, ImageSteps):
            raise TypeError(f"image_steps must be True, False or an ImageSteps, got {image_steps!r}")
        self.passes, self.image_steps, self.balance = passes, image_steps, balance
        self._converged_solver, self._image_solver = FISTA(), FISTA(iterations=self._image_iterations)

    @property
    def tolerated_misfit(self) -> float | None:
        return None if self.lam.value is None else 1.0

    def known_noise_var(self, y: Tensor) -> Tensor | None:
        return None if self.noise_var.value is None else self.noise_var(y).reshape(-1, 1)

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        is_image = is_image_basis(self.basis(tuple(shape)))
        solver = self.solver or (self._image_solver if is_image else self._converged_solver)
        return None if solver.length is None else (self._passes(is_image), solver.length)

    def start(self, x: Tensor, A: Operator) -> L1State:
        z = self.basis(A.in_shape, decorrelated := True if planes_of(A) else None).adjoint(x)
        return L1State(x=x, z=z, noise_var=x.real.new_zeros(len(x), 1), decorrelated=decorrelated)

    def predict(self, state: L1State) -> L1State:
        predicted = super().predict(state)
        if predicted.x is state.x:
            return predicted
        W = self.basis(tuple(state.x.shape[1:]), state.decorrelated)
        return predicted.replace(z=follow(state.z, state.x, predicted.x, W))

    def revised(self, state: L1State, revision: Revision) -> L1State:
        W = self.basis(tuple(state.x.shape[1:]), state.decorrelated)
        x, z = revision.of_amplitude(state.x), revision.of_amplitude(state.z)
        if is_image_basis(W):
            with_offset = revision.of_picture(state.x)
            x, z = with_offset, follow(z, x, with_offset, W)
        return state.replace(x=x, z=z, noise_var=revision.of_noise(state.noise_var))

    def update(self, state: L1State, y: Tensor, A: Operator) -> L1State:
        frame = self._frame(state, *(balanced(y, A) if self.balance else (y, A)))
        if frame.is_image:
            if self.image_steps.first_frame and self._uses_prediction and state.frame == 0:
                state = _with_first_prediction(state, frame, self.noise_var.value)
            if self.image_steps.denoising and self.noise_var.value is not None:
                frame = _denoising(state, frame, predicts=self._uses_prediction)
            return self.estimate(state, frame)
        updated = self.estimate(state, frame)
        usual_power = None if state.guard is None else state.guard.column_power
        if usual_power is not None and self._uses_prediction and frame.W.properties.identity and A.properties.explicit:
            x = torch.where(unexcited_columns(y, A, usual_power), state.x, updated.x)
            updated = updated.replace(x=x, z=x)
        return updated if self.noise_var.value is not None else _with_noise_estimate(updated, frame)

    def scan(
        self, state: L1State | Tensor | None, y: Tensor, A: Operator, control: Tensor | None, fields: Sequence[str]
    ) -> tuple[dict[str, Tensor], L1State] | None:
        """For a vector under one operator, with no gap: the checks, scales and verdicts of all frames at once."""
        is_bare = self.guard is None and control is None and not (self.nonnegative or corrects(self.dynamics))
        if not (is_bare and shortcut_is_valid(self, "scan", "verdict") and _is_steady(y, A, next_frame(state))):
            return None
        B, (readings, A) = len(y), checked_frame(y.transpose(0, 1).flatten(0, 1), A)
        taken, L = balanced(readings, A) if self.balance else (readings, A)
        last, states = self._checked_state(state, readings[:B], A), []
        for y_t, *sizes in zip(*(part.split(B) for part in (taken, *Scale.of(taken, L))), strict=True):
            predicted = self.predict(self.given(last))
            frame = self._frame(predicted, y_t, L, Scale(*sizes))
            last = self.estimate(predicted, frame).replace(frame=predicted.frame + 1, prior=None)
            states.append(last := last if self.noise_var.value is not None else _with_noise_estimate(last, frame))
        x = torch.stack([each.x for each in states], 1)
        fits = Filter.verdict(self, x.transpose(0, 1), readings.unflatten(0, (-1, B)), A)[0]
        for t, flag in enumerate(fits):
            solved = states[t].converged
            states[t] = states[t].replace(fits=flag, converged=flag if solved is None else flag & solved)
        others = {name: torch.stack([field_of(each, name) for each in states], 1) for name in {*fields} - {"x"}}
        return others | {"x": x}, states[-1]

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        """The new state, from the predicted one and this frame's data."""
        raise NotImplementedError

    def solve(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """Solve the frame's `Problem` with these `weights` and any of its other `terms`, starting from the state."""
        for factor in self._continuation(state, frame, self._passes(frame.is_image)):
            state = self._pass(state, frame, weights if factor is None else factor * weights, **terms)
        return state

    def _passes(self, is_image: bool) -> int:
        usual = _IMAGE_PASSES if self.solver is None and self.image_steps.continuation else 1
        return (self.passes or usual) if is_image else 1

    def _continuation(self, state: L1State, frame: Frame, passes: int) -> list[Tensor | None]:
        """Each pass's factor on the weights. They fall geometrically to one, which is `None`."""
        if not (frame.is_image and self.image_steps.continuation and passes > 1):
            return [None] * passes
        first = (self._first_threshold * root(frame.residual(state.x)) * frame.gain / frame.correlation).clamp(min=1)
        return [*(first ** (left / (passes - 1)) for left in range(passes - 1, 0, -1)), None]

    def _pass(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """One call of the solver. A frame has converged only if all its calls have."""
        weights = weights if frame.denoising is None else frame.weight_factor * (weights + frame.denoising)
        weights = broadcast_weights("lam", weights, *state.z.shape)
        problem = Problem(frame.A, frame.y, weights, frame.W, penalty=frame.penalty, **terms)
        solution = self._solver_for(problem, frame)(problem, state.z)
        converged = solution.converged
        if converged is not None and state.converged is not None:
            converged = converged & state.converged
        return state.replace(x=problem.signal(solution.z), z=solution.z, converged=converged)

    def _solver_for(self, problem: Problem, frame: Frame) -> Callable[[Problem, Tensor], Solution]:
        if self.solver is not None:
            return self.solver
        if frame.is_image:
            return self._image_solver
        return solve_coherent if is_coherent(problem) else self._converged_solver

    def _cold_start(self, state: L1State) -> L1State:
        """For a filter that treats frames alone: a solve cut short would otherwise keep part of its warm start."""
        return state.replace(x=torch.zeros_like(state.x), z=torch.zeros_like(state.z))

    def _frame(self, state: L1State, y: Tensor, A: Operator, scale: Scale | None = None) -> Frame:
        W = self.basis(A.in_shape, state.decorrelated)
        is_image = is_image_basis(W)
        scale = scale or (Scale.of_image(y, A) if is_image else Scale.of(y, A))
        noise_var = self._noise_var(state, y, scale)
        deviation = noise_var.add(scale.measurement, alpha=_NOISE_FLOOR).sqrt()
        if is_image:  # what the basis cannot express counts as much as the noise does
            deviation = deviation.sqrt() * scale.noise_var**0.25
        is_redundant = W.is_parseval and not W.properties.identity
        gain = scale.gain * math.sqrt(W.out_size / W.in_size) if is_redundant else scale.gain
        penalty = self._constrained(self.penalty, W)
        return Frame(y, A, W, is_image, scale, noise_var, gain, deviation * gain, penalty=penalty)

    def _noise_var(self, state: L1State, y: Tensor, scale: Scale) -> Tensor:
        if self.noise_var.value is not None:
            given = self.noise_var(y)
            return broadcast_weights("noise_var", given[:, None] if given.ndim == 1 else given, y.shape[0], 1)
        share = torch.threshold(state.noise_var / scale.measurement, 0, ASSUMED_NOISE_SHARE)  # zero is unknown
        return self.noise_var(y, share.clamp(max=_NOISE_CEILING) * scale.measurement)


def _is_steady(y: Tensor, A: Operator, first: int) -> bool:
    """Whether all samples and frames of `y` are whole readings of a vector by one map. A GPU replays steps instead."""
    if len(A.in_shape) > 1 or A.batch or A.frames or not free_to_inspect(y) or A.observed(y) is not None:
        return False
    return all(A.at(first + t) is A for t in range(y.shape[1])) and has_finite_sum(y)


def _with_noise_estimate(state: L1State, frame: Frame) -> L1State:
    """A running mean of the residual's power. Each active coefficient has used up one measurement's worth of it."""
    rows, active = frame.scale.rows, torch.linalg.vector_norm(state.z.detach(), 0, 1, keepdim=True)
    seen = frame.residual(state.x) / ((rows - active) / rows).clamp(min=_LEAST_UNUSED)
    measured = frame.y.any(1, keepdim=True)
    return state.replace(noise_var=torch.where(measured, seen.lerp(frame.noise_var, _NOISE_MEMORY), state.noise_var))
