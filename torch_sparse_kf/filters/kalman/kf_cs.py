"""Kalman-filtered compressed sensing."""

import functools
import math

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, per_sample, root, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.gaussian import BasisState, InnovationState, variance_of_sum
from torch_sparse_kf.filters.sparse import (
    Basis,
    BasisLike,
    SparseFilter,
    coefficient_jacobian,
    follow,
    predicted_std,
    sensing,
)
from torch_sparse_kf.guards import Revision
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.operators.transforms.base import Identity, Transform
from torch_sparse_kf.solvers.bayesian.evidence import columns_at, spread, times
from torch_sparse_kf.solvers.problem import Problem, Solver, broadcast_weights, checked_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA

_ACTIVE_PER_MEASUREMENT = 0.25  # about as many as the lasso recovers
_PROCESS_SHARE = 0.1  # as for the Kalman filter
_LAM, _ADD, _DELETE = 2.0, 1.0, 3.5  # in standard deviations of the noise; chosen on moving targets
_SLOTS_PER_MEASUREMENT = 0.75  # keeps the reduced filter overdetermined
_MODEL_ERROR = 0.1  # this share of the default noise keeps the thresholds positive at zero noise


class KFCSState(BasisState, InnovationState):
    """A Gaussian belief about the coefficients in a support.

    `innovation` and `log_likelihood` are those of the predicted support, so a newcomer shows as an unlikely frame.
    """

    z: Tensor  # the coefficients, (B, K), with x = W z
    root: Tensor  # U (B, S, K) with covariance U^H U; its columns are zero off the support
    power: Tensor  # the sizes that default constants follow, (B, 2); zero until a frame has been measured

    @property
    def covariance(self) -> Tensor:
        """The covariance of the coefficients, `(B, K, K)`."""
        return gaussian.covariance(self.root)

    def _signal_variance(self, W: Transform) -> Tensor:
        return variance_of_sum(W, self.root.conj())


class KFCS(SparseFilter[KFCSState]):
    """Vaswani's KF-CS, in the form that runs compressed sensing on the Kalman-filtered residual. Each frame:

        1. z = the Kalman update on the predicted support
        2. z + argmin_b 1/2 |y - D z - D b|^2 + lam |b|_1 adds to the support its entries above `add`,   D = A W
        3. the Kalman update is redone on that support, and entries at or below `delete` leave it
        4. the Kalman update is redone on what is left

    This variant uses the lasso as its sparse solver, looks for additions in every frame, deletes on one
    frame's evidence, lets the support move with the dynamics, and holds it to three quarters of the measurements.
    The Kalman filters are of that reduced order. Gradients pass through them, and not through the choice of support.

    Source: Vaswani, "KF-CS: compressive sensing on Kalman filtered residual", arXiv:0912.1628.

    Args:
        process_var: The variance that an active coefficient gains in a frame; by default `initial_var / 10`.
        noise_var: The variance of the measurement noise; by default 30 dB below the measurements.
        initial_var: The variance of a coefficient that has just been added. By default that of a signal with one
            active coefficient for every four measurements.
        lam: By default it follows the noise, as do the two thresholds.
        add: The threshold for additions.
        delete: The threshold for deletions.
        dynamics: See `Dynamics`.
        basis: `W`; the identity by default.
        solver: Any `Solver`; converged FISTA by default.

    Examples:
        >>> KFCS(noise_var=1e-4)(None, torch.tensor([[2.0, 0.01, 0.0]]), torch.eye(3)).x.round(decimals=2)
        tensor([[2., 0., 0.]])
    """

    updates_dropped_frames = True  # the covariance must grow
    break_even = 0.8, 0.7

    def __init__(
        self,
        process_var: float | Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        initial_var: float | Tensor | None = None,
        lam: float | Tensor | None = None,
        add: float | Tensor | None = None,
        delete: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
        basis: BasisLike = None,
        solver: Solver | None = None,
    ) -> None:
        super().__init__(dynamics)
        self.process_var = Constant("process_var", process_var, allow_zero=True)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.initial_var = Constant("initial_var", initial_var)
        self.lam = Constant("lam", lam)
        self.add, self.delete = Constant("add", add, allow_zero=True), Constant("delete", delete, allow_zero=True)
        self.basis, self.solver = Basis(basis), checked_solver(solver) or FISTA()

    def start(self, x: Tensor, A: Operator) -> KFCSState:
        W, batch, count = self.basis(A.in_shape), len(x), A.out_size
        slots = min(math.ceil(_SLOTS_PER_MEASUREMENT * count), W.in_size) if count < W.in_size else W.in_size
        elements, work = batch * (count + slots) * max(count + slots, W.in_size), 3 * (count + slots) ** 3
        gaussian.check_size(f"KFCS on {batch} x {W.in_size} unknowns", elements, work, x)
        return KFCSState(
            x=x, z=W.adjoint(x), root=x.new_zeros(batch, slots, W.in_size), power=x.real.new_zeros(batch, 2)
        )

    def predict(self, state: KFCSState) -> KFCSState:
        predicted, W = super().predict(state), self.basis(tuple(state.x.shape[1:]))
        jacobian = coefficient_jacobian(self.dynamics, state, W)
        z = state.z if predicted.x is state.x else follow(state.z, state.x, predicted.x, W)
        return predicted.seen_through(W).replace(z=z, root=state.root if jacobian is None else state.root @ jacobian.mH)

    def revised(self, state: KFCSState, revision: Revision) -> KFCSState:
        x, z = revision.of_amplitude(state.x), revision.of_amplitude(state.z)
        return state.replace(x=x, z=z, root=revision.of_deviation(state.root), power=revision.of_variance(state.power))

    def update(self, state: KFCSState, y: Tensor, A: Operator) -> KFCSState:
        W, power = self.basis(A.in_shape), gaussian.running_power(state.power, y, A)
        D = sensing(A, W).matrix(y).to(y.dtype)

        def setting(name: str, default: Tensor, size: int = W.in_size) -> Tensor:
            return broadcast_weights(name, getattr(self, name)(y, default), len(y), size)

        expected = _ACTIVE_PER_MEASUREMENT * min(A.out_size, W.in_size)
        initial_var = setting("initial_var", power[:, :1] * W.out_size / expected)
        noise_var = setting("noise_var", power[:, 1:], size=1)
        column = root(squared(D).sum(1).mean(1, keepdim=True))
        deviation = root(noise_var + _MODEL_ERROR * power[:, 1:])
        add = setting("add", _ADD * divide(deviation, column))
        delete = setting("delete", _DELETE * divide(deviation, column))

        known = squared(state.root).sum(1)
        size = root(squared(state.z) + known)
        size = size * (size > delete)  # dynamics may leak a little into every coefficient
        std = predicted_std(state, W)
        process_var = setting("process_var", _PROCESS_SHARE * initial_var if std is None else std.square())
        variance = torch.where((size > 0) & (known > 0), process_var, initial_var)
        update_on = functools.partial(_reduced_update, state, variance, D, y, noise_var)
        z, _, innovation, innovation_root = update_on(size)
        with torch.no_grad():
            lam = setting("lam", _LAM * deviation * column)
            solution = self.solver(Problem(Dense(D[:, None]), y - times(D, z), lam, Identity(W.in_size)))
            detected = (z + solution.z).abs()
            joins = (size > 0) | (detected > add)
        z, *_ = update_on(detected * joins)
        kept = z.abs() * (z.abs() > delete)

        measured = observed_rows(y, A).any(1, keepdim=True) & (power[:, :1] > 0)
        z, new_root, *_ = update_on(torch.where(measured, kept, size))
        z = torch.where(measured, z, state.z)
        x = torch.where(per_sample(measured, state.x), W(z), state.x)
        return state.replace(
            x=x,
            z=z,
            root=new_root,
            power=power,
            converged=solution.converged,
            innovation=innovation,
            innovation_root=gaussian.observed_root(innovation_root, y, A),
        )


def _reduced_update(
    predicted: KFCSState, variance: Tensor, D: Tensor, y: Tensor, noise_var: Tensor, scores: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The state's `z`, `root`, `innovation` and `innovation_root` after the Kalman update on one support.

    That is the positive `scores` `(B, K)`, or as many of the highest as fit. A coefficient in it gains its `variance`.
    """
    best, index = scores.detach().topk(predicted.root.shape[1])
    active = best > 0
    columns, mean = columns_at(D, index), predicted.z.gather(1, index) * active
    prior_root, variance = columns_at(predicted.root, index) * active[:, None], variance.gather(1, index) * active
    measured = gaussian.condition(prior_root, variance[:, None], columns, noise_var[..., None])
    innovation = y - times(columns, mean)
    z = spread(gaussian.corrected(mean, innovation, measured.gain), index, scores.shape[1])
    new_root = torch.zeros_like(predicted.root).scatter(2, index[:, None].expand_as(measured.root), measured.root)
    return z, new_root, innovation, measured.innovation_root
