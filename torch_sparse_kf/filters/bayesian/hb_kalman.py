"""The hierarchical Bayesian Kalman filter.

`HBKalman.update` is section II of the paper, whose mean `mu` is `z`, whose covariance `Sigma` is `factor factor^H`,
and whose `Phi` is `A W`.
"""

from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_choice, warn_unconverged
from torch_sparse_kf._tensors import cast_like, divide, energy, in_double, real_dtype, root, squared
from torch_sparse_kf.dynamics.base import Belief, DynamicsLike
from torch_sparse_kf.filters import sparse
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.kalman.gaussian import BasisState, check_size, log_density, variance_of_sum, white_noise
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, follow, is_image_basis, sensing
from torch_sparse_kf.guards import Revision
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.behaviour import is_ill_conditioned
from torch_sparse_kf.operators.measured import Scale, observed_rows
from torch_sparse_kf.operators.transforms.base import DCT, Gradient, Transform
from torch_sparse_kf.solvers.bayesian import evidence
from torch_sparse_kf.solvers.bayesian.evidence import UnitPrior, columns_at, factorise, resolvable, slots, spread, times
from torch_sparse_kf.solvers.bayesian.sparse_bayes import MAX_ITER, TOLERANCE, dense_matrix, learn_sparse, search_by

_SIGNIFICANT = 2.0  # a squared mean of this many posterior variances
_PATIENCE = 4  # insignificant frames in a row before a component is dropped
_NOISE_RATE = 0.3  # the noise estimate follows a change within a few frames
_LEAST_NOISE_SHARE = 1e-6  # an estimate far below this would not recover once the noise rose
_FEWEST_SPARE = 4  # residual degrees of freedom, to estimate the noise from
_FLAT_PRIOR = 1e4  # a prior deviation, in units of the noise, that constrains nothing
_SLOPE = 3  # a picture's power falls with about the cube of the frequency
_TRUST = 0.1  # in the noise variance, against one frame's evidence, which under a mild blur says little of it
_ROUNDING = 1e-13  # some hundreds of double precision's errors


class HBKalmanState(BasisState):
    """The posterior of the `N` coefficients, of which `K` are active in the fullest sample."""

    z: Tensor  # the mean, (B, N)
    variance: Tensor  # zero off the active set, (B, N)
    factor: Tensor  # the covariance is factor @ factor.mH; (B, N, K)
    process_var: Tensor  # the remembered innovation variances, (B, N)
    idle: Tensor  # for how many frames each mean has been insignificant, (B, N)
    noise_var: Tensor  # the running estimate, (B, 1); zero until something is measured
    innovation: Tensor | None = None  # e = y - A prediction, (B, M); zero where y is missing
    log_likelihood: Tensor | None = None  # log N(e; 0, C), (B,), where C includes the variances fitted to this frame
    zero_padded = ("factor", "innovation")

    @property
    def covariance(self) -> Tensor:
        """The covariance of the coefficients, `(B, N, N)`."""
        return self.factor @ self.factor.mH

    def _signal_variance(self, W: Transform) -> Tensor:
        return variance_of_sum(W, self.factor.mT)


class HBKalman(SparseFilter[HBKalmanState]):
    """A Kalman filter that learns a sparse diagonal process covariance from each frame:

        z_t = z_{t-1} + N(0, diag(remembered + new)),   y_t = A W z_t + N(0, noise_var I)
        new = argmin  log |C| + e^H C^-1 e,   e = y_t - A prediction
        C = noise_var I + A W (P + diag(remembered + new)) (A W)^H

    `remembered` is a running mean of the innovations' posterior second moments, and a component leaves the active set
    after four frames in which it is indistinguishable from zero. `variant="printed"` is the filter as published: its
    `C` leaves out the carried covariance `P`, and it remembers nothing and drops nothing. That takes old errors for
    new innovations, and loses to a plain Kalman filter. For a picture under a blur, or any ill-conditioned operator,
    the robust variant fits the size of a smooth change of the whole picture instead, and all components are active.

    With `K` active components a frame costs `O(K M N)` for each search iteration, and the state holds `N K` numbers.
    A variance that the dynamics predict is the least that `remembered` can be, where they think a component active.
    Dynamics other than the identity add their `N x N` Jacobian. Gradients are exact for the support that was found.

    Source: Karseras, Leung and Dai, "Tracking dynamic sparse signals with Kalman filters".

    Args:
        noise_var: The noise variance, which may be zero. `None` estimates it along the way.
        search: `"fmlm"` or `"bsp"`, the solver that finds the new variances.
        rule: The selection rule of `fmlm`.
        variant: `"robust"` or `"printed"`.
        threshold: The evidence that a new variance needs, as in `fmlm`. The default is `1 + 2 log N` (complex:
            `1 + log N`), or 1 as printed.
        retention: The weight of the past in `remembered`, in [0, 1); by default about five frames.
        tol: The search's tolerance.
        max_iter: The most search iterations in a frame.
        basis: The sparsifying transform `W`.
        dynamics: The prediction.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> A = torch.randn(4, 20, 50, generator=torch.Generator().manual_seed(0))
        >>> y = A[None, :, :, 7] * torch.tensor([1.0, 1.5, 2.0, 2.5])[:, None]
        >>> Tracker(HBKalman(noise_var=1e-4))(y, A).state.variance.nonzero()[:, 1]
        tensor([7])
    """

    updates_dropped_frames = True
    break_even = 0.65, 0.65

    def __init__(
        self,
        noise_var: float | Tensor | None = None,
        *,
        search: str = "fmlm",
        rule: str = "likelihood",
        variant: str = "robust",
        threshold: float | None = None,
        retention: float = 0.8,
        tol: float = TOLERANCE,
        max_iter: int = MAX_ITER,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(dynamics)
        check_choice("variant", variant, ("robust", "printed"))
        search_by(search, rule, threshold, tol, max_iter)
        self.search, self.rule, self.variant, self.tol, self.max_iter = search, rule, variant, tol, max_iter
        self.noise_var = white_noise(noise_var)
        self.threshold = Constant("threshold", threshold)
        self.retention = Constant("retention", retention, allow_zero=True, probability=True)
        self.basis = Basis(basis)

    def start(self, x: Tensor, A: Operator) -> HBKalmanState:
        z = self.basis(A.in_shape).adjoint(x)
        rows, size = A.out_size, z.shape[1]
        check_size(f"HBKalman on {rows} x {size} entries", len(x) * rows * size, 10 * rows**2 * size, x)
        return HBKalmanState(x=x, z=z, noise_var=x.real.new_zeros(len(x), 1), **_no_covariance(z))

    def belief(self, state: HBKalmanState) -> Belief:
        belief = super().belief(state)
        if not self.basis(tuple(state.x.shape[1:])).properties.identity:
            return belief
        return belief._replace(activity=cast_like(state.variance > 0, state.x).reshape(state.x.shape))

    def predict(self, state: HBKalmanState) -> HBKalmanState:
        W = self.basis(tuple(state.x.shape[1:]))
        moved = super().predict(state).seen_through(W)
        moved = moved.replace(z=follow(state.z, state.x, moved.x, W))
        if self.dynamics.propagates:  # all that is known of the past is in their belief
            moved = moved.replace(**_no_covariance(moved.z))
        elif (jacobian := sparse.coefficient_jacobian(self.dynamics, state, W)) is not None:
            moved = _propagated(moved, jacobian)
        if state.control is None:
            return moved
        # A component that an input has just pushed must not be dropped for its past.
        return moved.replace(idle=moved.idle * (squared(moved.z) < _SIGNIFICANT * moved.variance))

    def revised(self, state: HBKalmanState, revision: Revision) -> HBKalmanState:
        return state.replace(
            x=revision.of_amplitude(state.x),
            z=revision.of_amplitude(state.z),
            variance=revision.of_variance(state.variance),
            factor=revision.of_amplitude(state.factor),
            process_var=revision.of_variance(state.process_var),
            # What a wrong prediction left unexplained has passed for noise, so a fresh start estimates that anew.
            noise_var=revision.of_noise(state.noise_var) * (revision.gain != 0)[:, None],
        )

    def update(self, state: HBKalmanState, y: Tensor, A: Operator) -> HBKalmanState:
        W, real = self.basis(A.in_shape), real_dtype(y.dtype)
        Phi, rows = dense_matrix(sensing(A, W), y), observed_rows(y, A).sum(1, keepdim=True)
        is_blurred = self.variant == "robust" and is_image_basis(W) and is_ill_conditioned(A.unmasked(), y)
        remembers = self.variant == "robust" and not is_blurred
        state, expected = _with_prior(_pruned(state, W, measured=rows > 0) if remembers else state, W)

        # 1. The prediction error, y_e = y - Phi mu. It and Phi are divided by sigma, which gives unit noise.
        y_predicted = A(state.x)
        y_e, power = in_double(y - y_predicted), in_double(squared(y) + squared(y_predicted)).mean(1, keepdim=True)
        estimate = self._noise_estimate(state, y, A, Phi, y_e, is_sparse=not is_blurred)
        sigma2 = resolvable(self.noise_var(power, estimate), power, real)
        sigma2 = torch.where(sigma2 > 0, sigma2, estimate)
        Phi, y_e = Phi / sigma2.sqrt()[..., None], y_e / sigma2.sqrt()

        # 2. Learn alpha by minimising the cost (3), and predict the covariance: Sigma + diag(alpha)^-1.
        factor, remembered = in_double(state.factor), in_double(state.process_var)
        if is_blurred:
            Sigma, converged = _Covariance(Phi, _with_smooth_change(factor, W, Phi, y_e), remembered + expected), None
        elif self.variant == "printed":  # (3) explains `y_e` by the noise and the new variances alone
            new, converged = self._search(Phi, y_e, threshold=1.0)
            Sigma = _Covariance(Phi, factor, expected + new)
        else:  # the carried covariance counts as noise in (3), and a new variance needs more evidence than noise gives
            Sigma = _Covariance(Phi, factor, remembered := remembered.clamp(min=expected))
            threshold = evidence.universal_threshold(W.in_size, is_complex=Phi.is_complex())
            new, converged = self._search(Sigma.unit.whiten(Phi), Sigma.unit.whiten(y_e[..., None])[..., 0], threshold)
            Sigma = _Covariance(Phi, factor, remembered + new) if new.any() else Sigma

        # 3. The Kalman update: mu + K y_e, and (I - K Phi) Sigma.
        K_y_e, factor, innovation_moment = Sigma.update(y_e)
        z, factor = state.z + K_y_e.to(y.dtype), factor.to(y.dtype)
        variance = squared(factor).sum(2)

        # Not in the paper: the likelihood, and what later frames need for the noise level and for pruning.
        misfit = sigma2 * squared(y_e - times(Phi, K_y_e)).sum(1, keepdim=True)
        cost = misfit / sigma2 + Sigma.unit.complexity(y_e) + rows * sigma2.log()
        freedom = rows - Sigma.unit.determined()
        estimate = estimate + _NOISE_RATE * (misfit - freedom * estimate) / freedom.clamp(min=1)
        estimate = torch.maximum(estimate, _LEAST_NOISE_SHARE * power).to(real)
        retention = self.retention(power) if remembers else 1
        return state.replace(
            x=state.x + W(K_y_e.to(y.dtype)),
            z=z,
            variance=variance,
            factor=factor,
            process_var=(retention * state.process_var + (1 - retention) * innovation_moment).to(real),
            idle=torch.where(rows > 0, (state.idle + 1) * (squared(z) < _SIGNIFICANT * variance), state.idle),
            # A frame of zeros says nothing about the units, so it neither starts nor moves the noise estimate.
            noise_var=torch.where((y != 0).any(1, keepdim=True), estimate, state.noise_var),
            converged=converged,
            innovation=y - y_predicted,
            log_likelihood=log_density(cost, rows, is_complex=y.is_complex())[:, 0].to(real),
        )

    def _search(self, Phi: Tensor, y_e: Tensor, threshold: float) -> tuple[Tensor, Tensor]:
        """The `1 / alpha` that minimise (3) under unit noise, by the paper's Algorithm 1 (FMLM) or 2 (BSP)."""
        search, unit = search_by(self.search, self.rule, None, self.tol, self.max_iter), Phi.real.new_ones(1, 1)
        search = search._replace(threshold=self.threshold(unit, threshold * unit))
        new, converged, _ = evidence.maximise(Phi, y_e, unit, search, start=None)
        warn_unconverged("HBKalman", converged, "raise max_iter, or noise_var if the signal is not sparse")
        return new, converged

    def _noise_estimate(
        self, state: HBKalmanState, y: Tensor, A: Operator, Phi: Tensor, y_e: Tensor, is_sparse: bool
    ) -> Tensor:
        """The running estimate. A static fit starts it, since a guess that is far too low takes many frames to mend."""
        running = in_double(state.noise_var)
        if (gain := state.prediction_gain) is not None and (rescaled := ((gain != 1) & (gain != 0))[:, None]).any():
            running = torch.where(rescaled, _residual_variance(state, Phi, y_e, running), running)
        if running.all():
            return running
        scale = Scale.of(y, A)
        first = in_double(scale.noise_var)
        if is_sparse and self.noise_var.value is None and ((state.noise_var == 0) & (y != 0)).any():
            fit = learn_sparse(Phi, y_e, None, search_by("bsp", self.rule, None, self.tol, self.max_iter))
            first = torch.maximum(fit.noise_var[:, None], _LEAST_NOISE_SHARE * scale.measurement)
        return torch.where(running > 0, running, first)


def _no_covariance(z: Tensor) -> dict[str, Any]:
    zeros = torch.zeros_like(z.real)
    return {"variance": zeros, "factor": torch.zeros_like(z)[..., None], "process_var": zeros, "idle": zeros.long()}


def _pruned(state: HBKalmanState, W: Transform, measured: Tensor) -> HBKalmanState:
    """Long-insignificant components are set to zero, but not on a dropped frame, which is prediction only."""
    kept = (state.idle < _PATIENCE) | ~measured
    return state.replace(
        x=state.x - W(state.z * ~kept),
        z=state.z * kept,
        factor=state.factor * kept[..., None],
        process_var=state.process_var * kept,
        idle=state.idle * kept,
    )


def _with_smooth_change(factor: Tensor, W: Transform, Phi: Tensor, y_e: Tensor) -> Tensor:
    """The covariance's `factor`, joined by a smooth Gaussian field whose one variance minimises (3).

    A blur makes many atoms look alike, and the few that a search keeps would fit `y` and not the picture.
    """
    waves = DCT(W.out_shape).matrix(y_e.real)[0].mT.reshape(-1, *W.out_shape)
    roughness = energy(Gradient(W.out_shape, (-2, -1))(waves)) + 0.01 / len(waves)  # the mean is nearly free
    field = W.adjoint(waves).mT.to(y_e.dtype) * roughness ** (-_SLOPE / 4)
    carried = factorise((seen := Phi @ factor) @ seen.mH, torch.ones_like(y_e.real[:, :1]))
    D, e = (_linalg.solve_triangular(carried, part, upper=False) for part in (Phi @ field, y_e[..., None]))
    return torch.cat([factor, _likeliest_deviation(D, e) * field], 2)


def _likeliest_deviation(D: Tensor, e: Tensor) -> Tensor:
    """The likeliest `s` `(B, 1, 1)` for `e ~ N(0, c (I + s^2 D D^H))`, where `c` is only loosely held to 1."""
    total, e = energy(D)[:, None, None], e.detach().cpu()  # Apple's GPUs have no eigh
    gains, directions = torch.linalg.eigh(divide(D @ D.mH, total).detach().cpu())
    tried = torch.logspace(-2, 14, 49, dtype=gains.dtype)
    variances = 1 + gains.clamp(min=0)[..., None] * tried
    rows, misfit = (e != 0).sum(1), (squared(directions.mH @ e) / variances).sum(1)
    cost = variances.log().sum(1) + (1 + _TRUST) * rows * (misfit + _TRUST * rows).log()
    return root(divide(tried[cost.argmin(1), None, None].to(total), total))


def _residual_variance(state: HBKalmanState, Phi: Tensor, y_e: Tensor, guess: Tensor) -> Tensor:
    """The noise variance by least squares on the active set, or the `guess` if too few measurements are left over."""
    flat = divide(_FLAT_PRIOR**2 * (state.variance > 0).to(guess), squared(Phi).sum(1))
    *_, misfit, determined = evidence.posterior(Phi, y_e, torch.ones_like(guess), flat)
    freedom = (y_e != 0).sum(1, keepdim=True) - determined
    return torch.where((freedom >= _FEWEST_SPARE) & (misfit > 0), misfit / freedom.clamp(min=1), guess)


def _with_prior(state: HBKalmanState, W: Transform) -> tuple[HBKalmanState, Tensor | float]:
    """The process variances that the dynamics expect. A component that they think inactive is left to the search."""
    if (std := sparse.predicted_std(state, W)) is None:
        return state, 0.0
    if (activity := sparse.predicted_activity(state, W)) is None:
        return state, in_double(std.square())
    likely = (activity > 0.5) | (state.variance > 0)
    state = state.replace(x=state.x * likely.reshape(state.x.shape), z=state.z * likely)
    return state, in_double(std.square() * likely)


def _propagated(state: HBKalmanState, jacobian: Tensor) -> HBKalmanState:
    """Move the covariance, and what is remembered of each component, as the dynamics move the coefficients."""
    factor, shares = jacobian @ state.factor, squared(jacobian)
    variance, process_var = squared(factor).sum(2), times(shares, state.process_var)
    # A change of basis leaves rounding errors in every row, which must not make every component active.
    reached = variance > (32 * torch.finfo(variance.dtype).eps) ** 2 * variance.amax(1, keepdim=True)
    source = (shares * state.variance[:, None]).argmax(2)
    return state.replace(
        factor=factor * reached[..., None],
        variance=variance * reached,
        process_var=process_var * reached,
        idle=state.idle.gather(1, source) * reached,
    )


class _Covariance:
    """The covariance `factor factor^H + diag(process_var)` on its active set, measured by `Phi` under unit noise."""

    def __init__(self, Phi: Tensor, factor: Tensor, process_var: Tensor) -> None:
        variance = squared(factor).sum(2) + process_var
        self._index, self._size = slots(variance > 0), Phi.shape[2]
        rows, variance = columns_at(factor.mT, self._index).mT, variance.gather(1, self._index)
        self._process_var = process_var.gather(1, self._index)
        # Dynamics that copy a component make the covariance singular; the margin is relative to each variance.
        diagonal = torch.where(variance > 0, self._process_var + _ROUNDING * variance, 1)
        self._padded_root = _linalg.cholesky(rows @ rows.mH + torch.diag_embed(diagonal))[0]
        self._root = self._padded_root * (variance > 0)[..., None]
        self.unit = UnitPrior(columns_at(Phi, self._index) @ self._root)

    def update(self, innovation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The square-root Kalman update: the mean's change, the new factor and the process noise's second moment."""
        mean, block = self.unit.mean(innovation), self._root @ self.unit.factor
        factor = block.new_zeros(len(block), self._size, block.shape[2])
        factor = factor.scatter(1, self._index[..., None].expand_as(block), block)

        # The process noise, in its own deviations, is `share` times the unit variable plus an independent rest.
        deviations = torch.diag_embed(root(self._process_var)).to(block.dtype)
        share = _linalg.solve_triangular(self._padded_root, deviations, upper=False).mH
        rest = (1 - squared(share).sum(2)).clamp(min=0)
        moment = self._process_var * (squared(times(share, mean)) + squared(share @ self.unit.factor).sum(2) + rest)
        return spread(times(self._root, mean), self._index, self._size), factor, spread(moment, self._index, self._size)
