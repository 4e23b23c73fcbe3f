"""Sparse Bayesian learning with dynamic filtering."""

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_positive, warn_unconverged
from torch_sparse_kf._tensors import free_to_inspect, in_double, real_dtype, squared
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.kalman.gaussian import BasisState, check_size, white_noise
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, predicted_std, sensing
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import Scale
from torch_sparse_kf.solvers.bayesian.evidence import SYNC_EVERY, factorise, resolvable, sparsity_and_quality
from torch_sparse_kf.solvers.bayesian.sparse_bayes import dense_matrix

_TYPICAL_ITERATIONS = 50


class SBLDFState(BasisState):
    """The estimate, and the posterior `variance` of its coefficients at the last measured frame, `(B, N)`."""

    variance: Tensor


class SBLDF(SparseFilter[SBLDFState]):
    """SBL-DF (O'Shaughnessy, Davenport and Rozell): the prediction sets the hyperprior of sparse Bayesian learning.

        z_i ~ N(0, 1 / alpha_i),   alpha_i ~ Gamma(xi, xi |W^H prediction|_i^2),   y = A W z + N(0, noise_var I)
        1 / alpha_i <- (E|z_i|^2 + 2 xi |W^H prediction|_i^2) / (1 + 2 xi)

    The prediction says only how large each coefficient may be, so a wrong one does little harm. This is the
    expectation-maximisation form, from equal variances, with a given noise level and no pruning; it is not the paper's
    fast marginal likelihood form. Complex signals use the same update. An iteration costs `O(M^2 N)`, and gradients
    pass through the iterations.

    Source: O'Shaughnessy, Davenport and Rozell, arXiv:1902.05362.

    Args:
        xi: The trust in the prediction, which counts as `2 xi` observations. It drives unpredicted coefficients to 0.
        noise_var: The noise variance, which may be zero; by default 30 dB below the measurements.
        tol: Stop when the prior variances change by less than this share of their sum.
        max_iter: The most iterations in a frame.
        basis: The sparsifying transform `W`.
        dynamics: The prediction.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> A = torch.randn(3, 20, 50, generator=torch.Generator().manual_seed(0))
        >>> x = Tracker(SBLDF())(A[None, :, :, 7], A).x
        >>> (x[0, -1].abs() > 0.01).nonzero()
        tensor([[7]])
    """

    calibrated = False  # its variances are fitted to the frame that they describe
    tolerates_sparse_errors = True
    break_even = 0.5, 0.5

    def __init__(
        self,
        xi: float = 1.0,
        *,
        noise_var: float | Tensor | None = None,
        tol: float = 1e-3,
        max_iter: int = 1000,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(dynamics)
        check_positive("tol", tol)
        check_count("max_iter", max_iter)
        self.xi = Constant("xi", xi)
        self.noise_var = white_noise(noise_var)
        self.tol, self.max_iter = tol, max_iter
        self.basis = Basis(basis)

    def start(self, x: Tensor, A: Operator) -> SBLDFState:
        rows, size = A.out_size, self.basis(A.in_shape).in_size
        work = _TYPICAL_ITERATIONS * rows**2 * size
        check_size(f"SBLDF on {rows} x {size} entries", len(x) * rows * max(rows, size), work, x)
        return SBLDFState(x=x, variance=x.real.new_zeros(len(x), size))

    def predict(self, state: SBLDFState) -> SBLDFState:
        return super().predict(state).seen_through(self.basis(tuple(state.x.shape[1:])))

    def update(self, state: SBLDFState, y: Tensor, A: Operator) -> SBLDFState:
        W, dtype = self.basis(A.in_shape), y.dtype
        D, y = dense_matrix(sensing(A, W), y), in_double(y)
        scale = Scale.of(y, A)
        noise_var = resolvable(self.noise_var(y, scale.noise_var), scale.measurement, dtype)
        weight, predicted = 2 * self.xi(y), squared(in_double(W.adjoint(state.x)))
        if (std := predicted_std(state, W)) is not None:
            predicted = predicted + std.square()
        # Variances that sum to less than this, the noise on one coefficient, no longer move the estimate.
        negligible = noise_var / scale.column

        prior = scale.signal + predicted
        for iteration in range(self.max_iter):
            S, Q = sparsity_and_quality(D, y, factorise((D * prior[:, None]) @ D.mH, noise_var))
            z, variance = prior * Q, prior * (1 - prior * S).clamp(min=0)
            renewed = (squared(z) + variance + weight * predicted) / (1 + weight)
            change = (renewed - prior).abs().sum(1, keepdim=True)
            done = change <= self.tol * (prior.sum(1, keepdim=True) + negligible)
            prior = torch.where(done, prior, renewed)
            if (free_to_inspect(done) or iteration % SYNC_EVERY == 0) and done.all():
                break
        warn_unconverged("SBLDF", done, "raise max_iter, tol or xi")
        return state.replace(x=W(z.to(dtype)), variance=variance.to(real_dtype(dtype)), converged=done[:, 0])
