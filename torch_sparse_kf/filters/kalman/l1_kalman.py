"""The Kalman filter with an l1 term in its update, for linear and for nonlinear measurements."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._tensors import per_sample
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.extended import ExtendedKalman
from torch_sparse_kf.filters.kalman.kalman_filter import KalmanFilter, KalmanState
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.solvers.penalties import Penalty, as_penalty
from torch_sparse_kf.solvers.problem import Problem, Solver, broadcast_weights, checked_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA

_LAM_PER_INVERSE_SIZE = 3.0  # a Laplace prior as wide as the signal has 1.4, and a sparse signal wants more


class L1Kalman(KalmanFilter, SparseFilter[KalmanState]):
    """The maximum a posteriori update under a Laplace prior on the coefficients of `x = W z`:

        minimise  1/2 |y - A x|^2_{R^-1} + 1/2 |x - prediction|^2_{P^-1} + sum_i lam_i |z_i|

    `P` is the predicted covariance, and follows the plain Kalman recursion. The two quadratic terms are one, centred
    on the Kalman estimate and weighted by its inverse covariance, and that is the problem the solver gets.

    Source: the overview of sparsity-aware Kalman filtering in the bibliography.

    Args:
        lam: A number or weights `(K,)`, in units of `1 / x`; by default 3 over the signal's root mean square.
        process_var: `Q`, as for `KalmanFilter` but positive definite; by default the signal's mean square.
        noise_var: `R`, likewise; by default 30 dB below the measurements.
        initial_var: As for `KalmanFilter`.
        dynamics: `F`; the identity by default.
        basis: `W`; the identity by default.
        solver: Any `Solver`; converged FISTA by default.
        penalty: In place of the l1 term; see `Penalty`.

    Examples:
        >>> l1 = L1Kalman(lam=1.0, process_var=1.0, noise_var=1.0, initial_var=0.0)
        >>> l1(None, torch.tensor([[4.0, 0.5]]), torch.eye(2)).x.round(decimals=2)
        tensor([[1.5000, 0.0000]])
    """

    _process_share = 1.0  # the covariance knows nothing of the l1 term, so it must stay wide
    _allows_singular = _fits_variances = False

    def __init__(
        self,
        lam: float | Tensor | None = None,
        process_var: float | Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        initial_var: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
        basis: BasisLike = None,
        solver: Solver | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(process_var, noise_var, initial_var=initial_var, dynamics=dynamics)
        self.lam = Constant("lam", lam, allow_zero=True)
        self.basis, self.penalty = Basis(basis), as_penalty(penalty)
        self.solver = checked_solver(solver) or FISTA()

    def update(self, state: KalmanState, y: Tensor, A: Operator) -> KalmanState:
        kalman, W = super().update(state, y, A), self.basis(A.in_shape)
        # Until the data have a size, default variances are zero and the prediction stands.
        root = kalman.root[:, : A.in_size, : A.in_size]
        informed = observed_rows(y, A).any(1) & (root.diagonal(dim1=1, dim2=2) != 0).all(1)
        whitener = _whitener(root, informed, A.in_shape)
        centre = kalman.x * per_sample(informed, kalman.x)
        signal = kalman.power[:, :1]
        lam = self.lam(y, _LAM_PER_INVERSE_SIZE * torch.where(signal > 0, signal, 1).rsqrt())
        weights = broadcast_weights("lam", lam, len(y), W.in_size)
        problem = Problem(whitener, whitener(centre), weights, W, penalty=self._constrained(self.penalty, W))
        solution = self.solver(problem, W.adjoint(centre) if W.is_parseval else None)
        x = torch.where(per_sample(informed, centre), W(solution.z), kalman.x)
        return kalman.replace(x=x, converged=solution.converged)

    def _follows_data(self) -> bool:
        return self.lam.value is None or super()._follows_data()


def _whitener(root: Tensor, invertible: Tensor, shape: tuple[int, ...]) -> Operator:
    """`D` with `D^H D` the inverse covariance, and the identity for samples that have none."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    root = gaussian.unexpanded(torch.where(invertible[:, None, None], root, identity))
    return Dense(_linalg.solve_triangular(root.mH, identity, upper=False)[:, None], shape)


class ExtendedL1Kalman(ExtendedKalman, L1Kalman):
    """`L1Kalman` for `x_t = f(x_{t-1}) + w_t` and `y_t = h(A_t x_t) + v_t`, with Jacobians by `torch.func`.

    The measurement is linearised at the prediction, and with more `linearisations` again at each new estimate, which
    is Gauss-Newton on the nonlinear objective. For a measurement `y = g(x)` of any other form, pass
    `FunctionOperator(g, shape, linear=False)` as `A`. With `lam=0` this is `ExtendedKalman`.

    Source: the overview of sparsity-aware Kalman filtering in the bibliography.

    Args:
        *constants: `lam`, `process_var` and `noise_var`, as for `L1Kalman`.
        response: `h`, as for `ExtendedKalman`.
        linearisations: How often to linearise and solve in each frame.
        angle_readings: As for `ExtendedKalman`.
        angle_states: Likewise.
        **parts: `initial_var`, `dynamics`, `basis`, `solver` and `penalty`, as for `L1Kalman`.

    Examples:
        >>> extended = ExtendedL1Kalman(1e-3, 1.0, 1e-6, response=torch.tanh, linearisations=5)
        >>> extended(None, torch.tensor([[0.8, 0.0]]).tanh(), torch.eye(2)).x.round(decimals=2)
        tensor([[0.8000, 0.0000]])
    """

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        return None if self.solver.length is None else (self.linearisations, self.solver.length)
