"""What the l1 filters share: a basis, a solver, warm starts and the units of their defaults."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

from torch import Tensor

from torch_sparse_kf.constant import Constant
from torch_sparse_kf.dynamics import DynamicsLike
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.operators.balance import balanced
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.basis import Basis, BasisLike
from torch_sparse_kf.operators.transforms import Identity, Transform
from torch_sparse_kf.scale import Scale
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver, broadcast_weights
from torch_sparse_kf.solvers.proximal_gradient import FISTA
from torch_sparse_kf.state import State

_MODEL_ERROR = 1e-4  # share of the measurements' power that no sparse signal is expected to explain


class L1State(State):
    """Adds the coefficients `z` `(B, K)`, with `x = W z`."""

    z: Tensor


@dataclass(frozen=True)
class Frame:
    """One frame's data, and the sizes `(B, 1)` of which the default constants are multiples.

    Attributes:
        is_image: An image in a basis is only nearly sparse, and wants other defaults than a sparse vector.
        correlation: The typical correlation of an atom with the noise; the unit of a threshold.
        coefficient: The root mean square coefficient.
    """

    y: Tensor
    A: Operator
    W: Transform
    is_image: bool
    scale: Scale
    correlation: Tensor
    coefficient: Tensor

    def problem(self, weights: Tensor, **terms: Tensor) -> Problem:
        return Problem(self.A, self.y, broadcast_weights("lam", weights, len(self.y), self.W.in_size), self.W, **terms)


class L1Filter(Filter[L1State]):
    """A filter whose update solves weighted l1 problems. A subclass defines `_estimate`."""

    _image_iterations: ClassVar[int] = 100
    """Steps a solve for images, whose error levels off long before the duality gap closes."""

    def __init__(
        self,
        lam: float | Tensor | None,
        noise_var: float | None,
        basis: BasisLike,
        dynamics: DynamicsLike,
        solver: Solver | None,
    ) -> None:
        super().__init__(dynamics)
        if not (solver is None or isinstance(solver, Solver)):
            raise TypeError(f"solver must be a Solver instance such as FISTA(), got {solver!r}")
        self.lam = Constant("lam", lam, allow_zero=True)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.basis, self.solver = Basis(basis), solver
        self._converged_solver, self._image_solver = FISTA(), FISTA(iterations=self._image_iterations)

    def constants(self) -> dict[str, Constant]:
        # The noise only scales the default of lam, so a gain on it would repeat lam's.
        return {name: constant for name, constant in super().constants().items() if constant is not self.noise_var}

    def start(self, x: Tensor, A: Operator) -> L1State:
        return L1State(x=x, z=self.basis(A.in_shape).adjoint(x))

    def predict(self, state: L1State) -> L1State:
        predicted = super().predict(state)
        if predicted.x is state.x:
            return predicted
        # Analysing only the change keeps the warm start sparse in a redundant frame.
        W = self.basis(tuple(state.x.shape[1:]))
        return predicted.replace(z=state.z + W.adjoint(predicted.x - state.x))

    def update(self, state: L1State, y: Tensor, A: Operator) -> L1State:
        frame = self._frame(y, A)
        solution = self._estimate(state, frame)
        return state.replace(x=frame.W(solution.z), z=solution.z, converged=solution.converged)

    def _estimate(self, state: L1State, frame: Frame) -> Solution:
        raise NotImplementedError

    def _solve(self, frame: Frame, problem: Problem, start: Tensor) -> Solution:
        default = self._image_solver if frame.is_image else self._converged_solver
        return (default if self.solver is None else self.solver)(problem, start)

    def _reweight(self, frame: Frame, weights: Callable[[int, Tensor], Tensor], z: Tensor, solves: int) -> Solution:
        """Solve repeatedly with `weights(index, latest z)`. The result has converged only if every solve has."""
        converged = None
        for index in range(solves):
            solution = self._solve(frame, frame.problem(weights(index, z)), z)
            z = solution.z
            if solution.converged is not None:
                converged = solution.converged if converged is None else converged & solution.converged
        return replace(solution, converged=converged)

    def _frame(self, y: Tensor, A: Operator) -> Frame:
        if self.lam.value is None:  # a given lam names an exact objective, which is left alone
            y, A = balanced(y, A)
        W, scale = self.basis(A.in_shape), Scale.of(y, A)
        atom = W.out_size / W.in_size if W.is_parseval else 1.0
        noise = self.noise_var(y, scale.noise_var) + _MODEL_ERROR * scale.measurement
        is_image = len(A.in_shape) == 2 and not isinstance(W, Identity)
        correlation = noise.sqrt() * (scale.column * atom).sqrt()
        return Frame(y, A, W, is_image, scale, correlation, (scale.signal * W.out_size / W.in_size).sqrt())
