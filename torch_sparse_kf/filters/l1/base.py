"""What the l1 filters share: a basis, a penalty, a solver and warm starts."""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.contract.coefficients import follow
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.sparse_filter import SparseFilter
from torch_sparse_kf.filters.contract.surprises import Revision, unheard
from torch_sparse_kf.filters.l1.frame import Frame, L1State
from torch_sparse_kf.filters.l1.image_steps import (
    ImageSteps,
    as_image_steps,
    continuation_schedule,
    denoising,
    with_first_prediction,
)
from torch_sparse_kf.operators.balance import balanced
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.scale import Scale, is_image_basis
from torch_sparse_kf.operators.transforms.basis import Basis, BasisLike
from torch_sparse_kf.solvers.coherent import is_coherent, solve_coherent
from torch_sparse_kf.solvers.penalties import Penalty, as_penalty
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver, broadcast_weights, check_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA

_NOISE_FLOOR, _NOISE_CEILING = 1e-5, 0.1  # shares of the measurements' power
_NOISE_MEMORY = 0.7  # about three frames
_LEAST_UNUSED = 0.2  # of the measurements; with fewer to spare, the residual says little of the noise
_IMAGE_PASSES = 3  # of falling thresholds


class L1Filter(SparseFilter[L1State]):
    """A filter whose update solves weighted l1 problems. A subclass defines `estimate`.

    Args:
        lam: The weight of the l1 term, which `estimate` reads as `self.lam(frame.y, default)`.
        noise_var: The variance of the measurement noise, if known.
        basis: The `W` in which the signal is sparse, or its name.
        dynamics: How to predict; see `Dynamics`.
        solver: By default converged `FISTA`, and for an image a fixed number of its steps. A coherent matrix gets
            `Homotopy` or `SemismoothNewton`.
        plain: As for `BPDN`.
        penalty: In place of the l1 term; see `Penalty`.
        image_steps: What surrounds the problem for an image in a basis; see `ImageSteps`.

    Examples:
        >>> class TrustTheSupport(L1Filter):
        ...     def estimate(self, state, frame):
        ...         return self.solve(state, frame, self.lam(frame.y, frame.correlation) * (state.z == 0))
        >>> TrustTheSupport(lam=1.0)(torch.tensor([1.0, 0.0]), torch.tensor([[3.0, 3.0]]), torch.eye(2)).x.round()
        tensor([[3., 2.]])
    """

    image_basis = "dual-tree"
    _image_iterations: ClassVar[int] = 20
    """Steps a pass for images, whose error levels off long before the duality gap closes."""
    _continuation: ClassVar[float] = 1.5
    """The first pass's factor on the weights, per unit of the residual that it starts from."""
    _uses_prediction: ClassVar[bool] = True
    _tolerates_sparse_errors = True

    def __init__(
        self,
        lam: float | Tensor | None = None,
        noise_var: float | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
        solver: Solver | None = None,
        plain: bool = False,
        penalty: Penalty | None = None,
        image_steps: ImageSteps | bool = True,
    ) -> None:
        super().__init__(dynamics)
        check_solver(solver)
        self.lam = Constant("lam", lam, allow_zero=True)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.basis, self.solver = Basis(basis), solver
        self.penalty, self.image_steps = as_penalty(penalty), as_image_steps(image_steps)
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
        x, z = revision.of_amplitude(state.x), revision.of_amplitude(state.z)
        if is_image_basis(W):
            x, z = (lit := revision.of_picture(state.x)), follow(z, x, lit, W)
        return state.replace(x=x, z=z, noise_var=revision.of_noise(state.noise_var))

    def update(self, state: L1State, y: Tensor, A: Operator) -> L1State:
        frame = self._frame(state, y, A)
        if frame.is_image and self.lam.value is None and not self.plain:
            if self.image_steps.first_frame and self._uses_prediction and state.frame == 0:
                state = with_first_prediction(state, frame, self.noise_var.value)
            if self.image_steps.denoising and self.noise_var.value is not None:
                frame = denoising(state, frame, predicts=self._uses_prediction)
        predicted, state = state, self.estimate(state.replace(converged=None), frame)
        has_columns = frame.W.properties.identity and A.properties.explicit
        if has_columns and self._uses_prediction and state.operator_power is not None:
            kept = torch.where(unheard(y, A, state.operator_power), predicted.x, state.x)
            state = state.replace(x=kept, z=kept)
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

    def solve(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """Solve the frame's `Problem` with these `weights` and any of its other `terms`, starting from the state."""
        for factor in self._continuation_schedule(state, frame, _IMAGE_PASSES) or (1.0,):
            state = self._pass(state, frame, factor * weights, **terms)
        return state

    def _continuation_schedule(self, state: L1State, frame: Frame, passes: int) -> list[Tensor]:
        """Empty where there is no continuation."""
        wanted = frame.is_image and self.image_steps.continuation
        return continuation_schedule(state.x, frame, passes, self._continuation) if wanted else []

    def _pass(self, state: L1State, frame: Frame, weights: Tensor, **terms: Tensor) -> L1State:
        """One call of the solver. A frame has converged only if all its calls have."""
        weights = weights if frame.denoising is None else frame.trust * (weights + frame.denoising)
        weights = broadcast_weights("lam", weights, *state.z.shape)
        problem = Problem(frame.A, frame.y, weights, frame.W, penalty=frame.penalty, **terms)
        solution = self._solver_for(problem, frame)(problem, state.z)
        converged = solution.converged
        if converged is not None and state.converged is not None:
            converged = converged & state.converged
        return state.replace(x=frame.W(solution.z), z=solution.z, converged=converged)

    def _solver_for(self, problem: Problem, frame: Frame) -> Callable[[Problem, Tensor], Solution]:
        if self.solver is not None:
            return self.solver
        if frame.is_image:
            return self._image_solver
        return solve_coherent if is_coherent(problem) else self._converged_solver

    def _cold_start(self, state: L1State) -> L1State:
        """For a filter that treats frames alone: a solve cut short would otherwise keep part of its warm start."""
        return state.replace(x=torch.zeros_like(state.x), z=torch.zeros_like(state.z))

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
        sizes = noise_var, gain, noise * gain, (scale.signal * share).sqrt()
        return Frame(y, A, W, is_image, scale, *sizes, penalty=self._constrained(self.penalty, W))
