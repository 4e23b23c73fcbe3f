"""HB-Kalman with a fixed number of smooth hyperparameter updates."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf._tensors import divide, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.bayesian.hb_kalman import HBKalman
from torch_sparse_kf.filters.kalman.gaussian import BasisState, InnovationState, check_size, observed_root, white_noise
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, coefficient_jacobian, follow, sensing
from torch_sparse_kf.guards import Revision
from torch_sparse_kf.operators import Operator, Transform
from torch_sparse_kf.operators.measured import Scale
from torch_sparse_kf.solvers.bayesian.evidence import factorise, sparsity_and_quality, times, universal_threshold

_RETENTION = 0.8  # as for `HBKalman`
_POWER = 1.3  # MacKay's fixed point has 1; a few layers need longer steps
_LEAST_RATIO = 1e-2  # added to each ratio, so that one unlucky layer cannot end a component for good
_FIRST_STRICTNESS = 1 / 3  # early layers are lenient, while the large components still mask the small ones


class UnrolledHBKalmanState(BasisState, InnovationState):
    """The posterior of the `N` coefficients. As for `HBKalman`, `log_likelihood` is the evidence of the frame.

    Attributes:
        z: The mean, `(B, N)`.
        covariance: `(B, N, N)`.
        variance: Its diagonal, `(B, N)`.
        process_var: The remembered innovation variances, `(B, N)`.
    """

    z: Tensor
    covariance: Tensor
    variance: Tensor
    process_var: Tensor

    def _signal_variance(self, W: Transform) -> Tensor:
        if W.properties.identity:
            return self.variance
        atoms = W.matrix(self.z).to(self.z.dtype)
        return (atoms @ self.covariance * atoms.conj()).real.sum(2)


class UnrolledHBKalman(SparseFilter[UnrolledHBKalmanState]):
    """`HBKalman` with its discrete search replaced by `layers` fixed-point updates, whose constants are trainable:

        C = noise_var I + D (P + diag(remembered + new)) D^H,   D = A W,   e = y - A prediction
        new_i <- new_i * (|d_i^H C^-1 e|^2 / (strictness_k (1 + 2 log N) d_i^H C^-1 d_i)) ^ power_k

    `new` starts as an equal share of the innovation's energy, and a Kalman update in Joseph form follows. Nothing is
    selected, so the step is smooth, has a fixed length and compiles; the price is a dense `N x N` covariance.

    Args:
        layers: The number of updates.
        noise_var: The noise variance, which may be zero; by default 30 dB below the measurements.
        basis: The sparsifying transform `W`.
        dynamics: The prediction.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> A = torch.randn(3, 20, 50, generator=torch.Generator().manual_seed(0))
        >>> tracker = Tracker(UnrolledHBKalman(layers=4))
        >>> tracker(A[None, :, :, 7], A).x.square().sum().backward()
        >>> sum(constant.grad is not None for constant in tracker.parameters())
        11
    """

    updates_dropped_frames = True
    break_even = HBKalman.break_even

    def __init__(
        self,
        layers: int = 8,
        *,
        noise_var: float | Tensor | None = None,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(dynamics)
        self.layers = layers
        check_count("layers", layers)
        self.noise_var = white_noise(noise_var)
        self.retention = Constant("retention", _RETENTION, probability=True)
        self.first_share = Constant("first_share", 1.0)
        strictness = (_FIRST_STRICTNESS ** ((layers - 1 - k) / max(1, layers - 1)) for k in range(layers))
        self.strictness = nn.ModuleList(Constant("strictness", value) for value in strictness)
        self.powers = nn.ModuleList(Constant("power", _POWER) for _ in range(layers))
        self.basis = Basis(basis)
        self.learn(*(name for name in self.constants() if not name.startswith("dynamics")))

    def start(self, x: Tensor, A: Operator) -> UnrolledHBKalmanState:
        z = self.basis(A.in_shape).adjoint(x)
        (batch, size), joint = z.shape, z.shape[1] + A.out_size
        check_size(f"UnrolledHBKalman on {batch} x {size} unknowns", batch * joint**2, joint**3, x)
        zeros = torch.zeros_like(z.real)
        return UnrolledHBKalmanState(
            x=x, z=z, covariance=z.new_zeros(batch, size, size), variance=zeros, process_var=zeros
        )

    def budget(self, shape: Sequence[int]) -> tuple[int, int]:
        return 1, self.layers

    def predict(self, state: UnrolledHBKalmanState) -> UnrolledHBKalmanState:
        W = self.basis(tuple(state.x.shape[1:]))
        moved = super().predict(state).seen_through(W)
        moved = moved.replace(z=follow(state.z, state.x, moved.x, W))
        jacobian = coefficient_jacobian(self.dynamics, state, W)
        if jacobian is None:
            return moved
        covariance = jacobian @ state.covariance @ jacobian.mH
        return moved.replace(covariance=covariance, process_var=times(squared(jacobian), state.process_var))

    def revised(self, state: UnrolledHBKalmanState, revision: Revision) -> UnrolledHBKalmanState:
        means = {name: revision.of_amplitude(getattr(state, name)) for name in ("x", "z")}
        spreads = "covariance", "variance", "process_var"
        return state.replace(**means, **{name: revision.of_variance(getattr(state, name)) for name in spreads})

    def update(self, state: UnrolledHBKalmanState, y: Tensor, A: Operator) -> UnrolledHBKalmanState:
        W, scale = self.basis(A.in_shape), Scale.of(y, A)
        D, innovation = sensing(A, W).matrix(y).to(y.dtype), y - A(state.x)
        noise_var = torch.maximum(self.noise_var(y, scale.noise_var), torch.finfo(y.dtype).eps * scale.measurement)
        carried = D @ state.covariance
        projected_prior = (carried + D * state.process_var[:, None]) @ D.mH

        def statistics(new: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            factor = factorise(projected_prior + (D * new[:, None]) @ D.mH, noise_var)
            return factor, *sparsity_and_quality(D, innovation, factor)

        share = divide(squared(innovation).sum(1, keepdim=True), squared(D).sum((1, 2))[:, None])
        new = (self.first_share(y) * share).expand_as(state.process_var)
        threshold = universal_threshold(W.in_size, is_complex=y.is_complex())
        for strictness, power in zip(self.strictness, self.powers, strict=True):
            _, S, Q = statistics(new)
            new = new * (_LEAST_RATIO + divide(squared(Q), strictness(y) * threshold * S)) ** power(y)

        factor, S, Q = statistics(new)
        process_var = state.process_var + new
        prior, measured_prior = state.covariance + torch.diag_embed(process_var), carried + D * process_var[:, None]
        gain = solve_factored(factor, measured_prior).mH
        # Joseph's (I - K D) P (I - K D)^H + noise_var K K^H, with no product of two N x N matrices.
        kept = prior - gain @ measured_prior
        covariance = kept - (kept @ D.mH - noise_var[..., None] * gain) @ gain.mH
        covariance = (covariance + covariance.mH) / 2

        step, retention = times(gain, innovation), self.retention(y)
        second_moment = squared(process_var * Q) + process_var * (1 - process_var * S).clamp(min=0)
        return state.replace(
            x=state.x + W(step),
            z=state.z + step,
            covariance=covariance,
            variance=covariance.diagonal(dim1=1, dim2=2).real,
            process_var=retention * state.process_var + (1 - retention) * second_moment,
            innovation=innovation,
            innovation_root=observed_root(factor.mH, y, A),
        )
