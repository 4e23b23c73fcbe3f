"""What the l1 filters share: a basis, a solver, warm starts and the units of their defaults."""

from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._tensors import energy, root
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.contract.coefficients import follow
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.filters.contract.surprises import Revision
from torch_sparse_kf.filters.l1.image_steps import averaged, first_prediction
from torch_sparse_kf.operators.balance import balanced
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.scale import Scale, is_image_basis
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.operators.transforms.basis import Basis, BasisLike
from torch_sparse_kf.solvers.problem import Problem, Solver, broadcast_weights, check_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA

_NOISE_FLOOR, _NOISE_CEILING = 1e-5, 0.1  # shares of the measurements' power
_NOISE_MEMORY = 0.7  # about three frames
_LEAST_UNUSED = 0.2  # of the measurements; with fewer to spare, the residual says little of the noise
_IMAGE_PASSES = 3  # of falling thresholds
# The next four were chosen on the validation clip. The first three are in deviations of the noise.
_DENOISING = 1.5  # the threshold on a coefficient of unknown size, at full sampling
_DENOISING_ZEROS = 4.0  # and on one that is predicted to be zero
_CLEAR = 1.0  # the predicted size that halves the latter
_AVERAGED_THRESHOLD = 1.5  # the power of the gain; above one, since the prediction was already shrunk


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


@dataclass(frozen=True)
class Frame:
    """One frame's data, and the sizes `(B, 1)` of which the default constants are multiples.

    Attributes:
        is_image: An image in a basis is only nearly sparse, and wants other defaults than a sparse vector.
        noise_var: Given, estimated or assumed.
        gain: The root mean square norm of a column of `A W`.
        correlation: The typical correlation of such a column with the noise; the unit of a threshold.
        coefficient: The root mean square coefficient.
        denoising: What strong noise adds to each weight, `(B, 1)` or `(B, K)`; `None` unless the filter denoises.
        trust: The factor on the weights once `y` has been averaged with the prediction.
    """

    y: Tensor
    A: Operator
    W: Transform
    is_image: bool
    scale: Scale
    noise_var: Tensor
    gain: Tensor
    correlation: Tensor
    coefficient: Tensor
    denoising: Tensor | None = None
    trust: Tensor | float = 1.0

    def default(self, factors: Default) -> float:
        return factors.image if self.is_image else factors.vector

    def residual(self, x: Tensor) -> Tensor:
        """The mean square of `y - A x` over the observed entries, `(B, 1)`."""
        return energy(self.y - self.A(x))[:, None] / (self.scale.rate * self.A.in_size)


class L1Filter(Filter[L1State]):
    """A filter whose update solves weighted l1 problems. A subclass defines `estimate`.

    Args:
        lam: The weight of the l1 term, which `estimate` reads as `self.lam(frame.y, default)`.
        noise_var: The variance of the measurement noise, if known.
        basis: The `W` in which the signal is sparse, or its name.
        dynamics: How to predict; see `Dynamics`.
        solver: By default converged `FISTA`, and for an image a fixed number of its steps.
        plain: Leave out what is done for images around the problem: a first prediction, denoising, and stretching.

    Examples:
        >>> class TrustTheSupport(L1Filter):
        ...     def estimate(self, state, frame):
        ...         return self.solve(state, frame, self.lam(frame.y, frame.correlation) * (state.z == 0))
        >>> TrustTheSupport(lam=1.0)(torch.tensor([1.0, 0.0]), torch.tensor([[3.0, 3.0]]), torch.eye(2)).x.round()
        tensor([[3., 2.]])
    """

    _image_iterations: ClassVar[int] = 20
    """Steps a pass for images, whose error levels off long before the duality gap closes."""
    _continuation: ClassVar[float] = 1.5
    """The first pass's factor on the weights, per unit of the residual that it starts from."""
    _uses_prediction: ClassVar[bool] = True

    def __init__(
        self,
        lam: float | Tensor | None = None,
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        plain: bool = False,
    ) -> None:
        super().__init__(dynamics)
        check_solver(solver)
        self.lam = Constant("lam", lam, allow_zero=True)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.basis, self.solver = Basis(basis), solver
        self.plain, self._tolerated_misfit = plain, None if lam is None else 1.0
        self._converged_solver, self._image_solver = FISTA(), FISTA(iterations=self._image_iterations)

    @property
    def plain(self) -> bool:
        """Whether it runs as in the first release, which that release's tunings and checkpoints were fitted to."""
        return not self.basis.stretches

    @plain.setter
    def plain(self, plain: bool) -> None:
        self.basis.stretches, self.robust = not plain, not plain and self.lam.value is None

    def constants(self) -> dict[str, Constant]:
        # The noise only scales the default of lam, so a gain on it would repeat lam's.
        return {name: constant for name, constant in super().constants().items() if constant is not self.noise_var}

    def start(self, x: Tensor, A: Operator) -> L1State:
        return L1State(x=x, z=self.basis(A.in_shape).adjoint(x), noise_var=x.real.new_zeros(len(x), 1))

    def predict(self, state: L1State) -> L1State:
        predicted = super().predict(state)
        if predicted.x is state.x:
            return predicted
        W = self.basis(tuple(state.x.shape[1:]))
        return predicted.replace(z=follow(state.z, state.x, predicted.x, W))

    def revised(self, state: L1State, revision: Revision) -> L1State:
        W = self.basis(tuple(state.x.shape[1:]))
        x, z, noise_var = (
            revision.of_amplitude(state.x),
            revision.of_amplitude(state.z),
            revision.of_noise(state.noise_var),
        )
        if is_image_basis(W):
            x, z = (lit := revision.of_picture(state.x)), follow(z, x, lit, W)
        return state.replace(x=x, z=z, noise_var=noise_var)

    def update(self, state: L1State, y: Tensor, A: Operator) -> L1State:
        frame = self._frame(state, y, A)
        if self._on_budget(frame) and self.lam.value is None and not self.plain:
            state, frame = self._for_pictures(state, frame)
        state = self.estimate(state.replace(converged=None), frame)
        if self.lam.value is not None or self.noise_var.value is not None or frame.is_image:
            return state
        # Each active coefficient has used up one measurement.
        unused = 1 - (state.z != 0).sum(1, keepdim=True) / (frame.scale.rate * A.in_size)
        seen = frame.residual(state.x) / unused.clamp(min=_LEAST_UNUSED)
        known = (y != 0).any(1, keepdim=True)
        return state.replace(noise_var=torch.where(known, seen.lerp(frame.noise_var, _NOISE_MEMORY), state.noise_var))

    def estimate(self, state: L1State, frame: Frame) -> L1State:
        """The new state, from the predicted one and this frame's data."""
        raise NotImplementedError

    def _for_pictures(self, state: L1State, frame: Frame) -> tuple[L1State, Frame]:
        """Predict the first frame, and work against noise that is known to be strong. No default is changed."""
        y, A, W, given = frame.y, frame.A, frame.W, self.noise_var.value is not None
        if self._uses_prediction and state.frame == 0:
            x = first_prediction(state.x, y, A, self.noise_var.value)
            state = state.replace(x=x, z=follow(state.z, state.x, x, W))
        if not given:
            return state, frame
        deviation = root(frame.noise_var) * frame.gain
        excess = (deviation - frame.correlation).clamp(min=0) * frame.scale.rate.clamp(max=1)
        if not self._uses_prediction:
            return state, replace(frame, denoising=_DENOISING * excess)
        noise = _CLEAR * frame.correlation.maximum(deviation) / frame.scale.column
        frame = replace(frame, denoising=_DENOISING_ZEROS * excess / (1 + W.magnitude(W.adjoint(state.x)) / noise))
        if state.frame == 0:
            return state, frame
        y, gain = averaged(state.x, y, A, frame.noise_var)
        return state, replace(frame, y=y, trust=gain**_AVERAGED_THRESHOLD)

    def solve(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """Solve the frame's `Problem` with these `weights` and any of its other `terms`, starting from the state."""
        if not self._on_budget(frame):
            return self._pass(state, frame, weights, **terms)
        for boost in self._boosts(state, frame, _IMAGE_PASSES):
            state = self._pass(state, frame, boost * weights, **terms)
        return state

    def _boosts(self, state: L1State, frame: Frame, passes: int) -> list[Tensor | float]:
        """Factors on the weights that fall to one. Far from the solution, high thresholds get there sooner."""
        if not self._on_budget(frame):
            return [1.0] * passes
        first = (self._continuation * root(frame.residual(state.x)) * frame.gain / frame.correlation).clamp(min=1)
        return [first ** (remaining / max(passes - 1, 1)) for remaining in reversed(range(passes))]

    def _pass(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """One call of the solver. A frame has converged only if all its calls have."""
        default = self._image_solver if frame.is_image else self._converged_solver
        weights = weights if frame.denoising is None else frame.trust * (weights + frame.denoising)
        problem = Problem(frame.A, frame.y, broadcast_weights("lam", weights, *state.z.shape), frame.W, **terms)
        solution = (default if self.solver is None else self.solver)(problem, state.z)
        converged = solution.converged
        if converged is not None and state.converged is not None:
            converged = converged & state.converged
        return state.replace(x=frame.W(solution.z), z=solution.z, converged=converged)

    def _forgetting(self, state: L1State) -> L1State:
        """For a filter that treats frames alone: a solve cut short would otherwise keep part of its warm start."""
        return state.replace(x=torch.zeros_like(state.x), z=torch.zeros_like(state.z))

    def _on_budget(self, frame: Frame) -> bool:
        return frame.is_image and self.solver is None

    def _frame(self, state: L1State, y: Tensor, A: Operator) -> Frame:
        if self.lam.value is None:  # a given lam names an exact objective, which is left alone
            y, A = balanced(y, A)
        W = self.basis(A.in_shape)
        is_image = is_image_basis(W)
        scale = Scale.of_image(y, A) if is_image else Scale.of(y, A)
        estimated = torch.minimum(state.noise_var, _NOISE_CEILING * scale.measurement)
        noise_var = self.noise_var(y, torch.where(estimated > 0, estimated, scale.noise_var))
        noise = (noise_var + _NOISE_FLOOR * scale.measurement).sqrt()
        if is_image:  # what the basis cannot express counts as much as the noise does
            noise = noise.sqrt() * scale.noise_var**0.25
        share = W.out_size / W.in_size
        gain = (scale.column * (share if W.is_parseval else 1.0)).sqrt()
        return Frame(y, A, W, is_image, scale, noise_var, gain, noise * gain, (scale.signal * share).sqrt())
