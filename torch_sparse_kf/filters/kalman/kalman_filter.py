"""The Kalman filter in square-root form."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_positive
from torch_sparse_kf._kernels.dispatch import shortcut_is_valid, use_kernels, wants_gradient
from torch_sparse_kf._kernels.kalman import LARGEST
from torch_sparse_kf._kernels.kalman_scan import OUTLYING
from torch_sparse_kf._tensors import (
    free_to_inspect,
    has_double,
    has_finite_sum,
    per_sample,
    root,
    squared,
)
from torch_sparse_kf.dynamics.base import Belief, Dynamics, DynamicsLike, LinearMap, jacobian_of
from torch_sparse_kf.filters.base import Filter, checked_control
from torch_sparse_kf.filters.kalman import augmented, gaussian
from torch_sparse_kf.filters.kalman.adaptation import adapted
from torch_sparse_kf.filters.kalman.gaussian import InnovationState
from torch_sparse_kf.filters.kalman.sequences import Filtered, LinearModel, filtered, presence, smoothed
from torch_sparse_kf.guards import Revision, explains, warn_of_misfit
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import checked_frame, checked_sequence, observed_rows
from torch_sparse_kf.state import field_of, next_frame

_MOST_KEPT = 2**27  # entries of every frame's covariances; beyond this the steps, which keep none, take over
_LARGEST_IN_PARALLEL = 64  # measurements and unknowns; beyond this a step is large enough by itself, also for gradients
_TREND_MEMORY = 0.9  # about ten frames
_FEWEST_IN_PARALLEL = 64  # frames; fewer are not worth waiting for the device


class KalmanState(InnovationState):
    """A Gaussian belief with mean `x`, and the `innovation` and `log_likelihood` of its frame."""

    root: Tensor  # U with covariance U^H U, (B, N, N); larger if it covers the memory too, which comes last
    power: Tensor  # the sizes that default variances follow, (B, 2); zero until a frame has been measured
    fitted: Tensor | None = None  # the default q and r for the next frame, (B, 2); zero until the fit begins
    evidence: Tensor | None = None  # the frames that each of them rests on
    trend: Tensor | None = None  # a fading sum of A^H innovation, which shows whether the filter lags, (B, N)
    jacobian: Tensor | None = None  # only between predict and update: the F that the covariance has yet to move by
    refused: Tensor | None = None  # under heavy-tailed noise, each reading's count of outliers in a row, (B, M)
    down_weighted: Tensor | None = None  # under such noise, the outliers of the last frame, boolean (B, M)

    @property
    def outliers(self) -> Tensor | None:
        return super().outliers if self.down_weighted is None else self.down_weighted

    @property
    def covariance(self) -> Tensor:
        """The covariance of the flattened signal, `(B, N, N)`."""
        return gaussian.covariance(self.root[..., : self.x[0].numel()])

    @property
    def variance(self) -> Tensor:
        """The variance of each entry, `(B, *shape)`."""
        return squared(self.root[..., : self.x[0].numel()]).sum(1).reshape(self.x.shape)

    @property
    def std(self) -> Tensor:
        """The standard deviation of each entry, `(B, *shape)`."""
        return root(self.variance)


class KalmanFilter(Filter[KalmanState]):
    """The exact posterior of a linear Gaussian model, real or circular complex:

        x_t = F_t x_{t-1} + w_t,  w_t ~ N(0, Q);      y_t = A_t x_t + v_t,  v_t ~ N(0, R)

    Nonlinear dynamics are linearised at each estimate, and their memory is estimated along with `x`. A variance that
    they predict is added to a given `Q`, and replaces the default one. With a time step, `Q` is per unit of time.
    Each variance is a number, one for each sample `(B, 1)`, a vector of the diagonal, or a matrix, `(N, N)` or
    `(B, N, N)` (for `R`, `M` by `M`), and may be singular. `Q` and `R` may also change with time, as
    `(1 or B, T, N, N)`. A frame costs about `(N + M)^3`; samples share that cost while they share `A`, `F` and all
    three variances and miss no measurement. The state offers `covariance`, `std`, `innovation` and `log_likelihood`;
    the last is exact when all three variances are given.

    Source: Kalman, "A new approach to linear filtering and prediction problems", 1960.

    Args:
        process_var: `Q`. By default it starts at a tenth of the signal's mean square, and is fitted frame by frame.
        noise_var: `R`. By default it starts 30 dB below the measurements, and is fitted likewise.
        initial_var: The covariance before the first prediction. By default the signal's mean square, which
            enters the covariance at the first measured frame.
        dynamics: `F`; the identity by default.
        dof: Makes `v` Student's t with so many degrees of freedom, such as 4, so that an outlier has next to no pull.
            After three outliers in a row a reading is believed.

    Examples:
        >>> kalman = KalmanFilter(process_var=1.0, noise_var=2.0, initial_var=1.0)
        >>> state = kalman(None, torch.tensor([[3.0]]), torch.ones(1, 1))
        >>> state.x, state.covariance
        (tensor([[1.5000]]), tensor([[[1.]]]))
    """

    updates_dropped_frames = True  # the covariance must grow
    _process_share: ClassVar[float] = 0.1  # of the signal's power: it changes wholly in about ten frames
    _allows_singular: ClassVar[bool] = True
    _fits_variances: ClassVar[bool] = True

    def __init__(
        self,
        process_var: float | Tensor | None = None,
        noise_var: float | Tensor | None = None,
        *,
        initial_var: float | Tensor | None = None,
        dynamics: DynamicsLike = None,
        dof: float | None = None,
    ) -> None:
        super().__init__(dynamics)
        check_positive("dof", dof, optional=True)
        self.dof = dof
        self.process_var = gaussian.Variance("process_var", process_var, allow_zero=self._allows_singular)
        self.noise_var = gaussian.Variance("noise_var", noise_var, allow_zero=self._allows_singular)
        self.initial_var = gaussian.Variance("initial_var", initial_var, allow_zero=True)

    def start(self, x: Tensor, A: Operator) -> KalmanState:
        batch, size, joint = len(x), A.in_size, A.in_size + A.out_size
        gaussian.check_size(f"{type(self).__name__} on {batch} x {size} unknowns", batch * joint**2, joint**3, x)
        root = x.new_zeros(1, size, size)
        if self.initial_var.value is not None:
            root = gaussian.triangular(root, self.initial_var.of(x.flatten(1), None))
        return KalmanState(x=x, root=root.expand(batch, -1, -1), power=x.real.new_zeros(batch, 2))

    def belief(self, state: KalmanState) -> Belief:
        """A point, since the filter moves the covariance itself. What the dynamics add to it is the process noise."""
        return Belief(state.x, torch.zeros_like(state.x.real))

    def predict(self, state: KalmanState) -> KalmanState:
        """Move the mean. The covariance follows in `update`, where one pass over it does all the work."""
        predicted, dynamics, size = super().predict(state), self.dynamics, state.x[0].numel()
        if not augmented.is_needed(dynamics, state, predicted):
            root = state.root if state.root.shape[2] == size else state.root[:, :size, :size]
            return predicted.replace(root=root, jacobian=jacobian_of(dynamics, state.x, state.memory, state.inputs))
        root = augmented.first_root(dynamics, state, state.root) if state.root.shape[2] == size else state.root
        return predicted.replace(root=root, jacobian=augmented.transition(dynamics, state))

    def revised(self, state: KalmanState, revision: Revision) -> KalmanState:
        s = augmented.joined(state.x, state.memory, state.root.shape[2])
        means = augmented.split(revision.of_amplitude(s), state)
        power, fitted = (each if each is None else revision.of_variance(each) for each in (state.power, state.fitted))
        return state.replace(**means, root=revision.of_deviation(state.root), power=power, fitted=fitted)

    def update(self, state: KalmanState, y: Tensor, A: Operator) -> KalmanState:
        power = gaussian.running_power(state.power, y, A) if self._follows_data() else state.power
        defaults = self._defaults(state, power)
        process, noise = self._process(state, defaults), self.noise_var.of(y, defaults[:, 1:], state.frame)
        if self.initial_var.value is None:
            process = gaussian.added(process, self._late_initial(state, power), state.root.shape[2])
        if noise.shape[1] > 1 and (observed := A.observed(y)) is not None:
            # A missing measurement must not pass for a known value of its correlated noise.
            noise = noise * (observed[:, :, None] & observed[:, None])
        matrix, size = A.matrix(y), state.root.shape[2]
        innovation = gaussian.innovation(y, matrix, state.x)
        matrix = matrix if size == A.in_size else functional.pad(matrix, (0, size - A.in_size))
        if self.dof:
            state, noise = self._with_heavy_tails(state, innovation, observed_rows(y, A), matrix, process, noise)
        measured = gaussian.condition(gaussian.unexpanded(state.root), process, matrix, noise, state.jacobian)
        s = gaussian.corrected(augmented.joined(state.x, state.memory, size), innovation, measured.gain)
        updated = state.replace(
            **augmented.split(s, state),
            root=measured.root.expand(y.shape[0], -1, -1),
            power=power,
            jacobian=None,
            innovation=innovation,
            innovation_root=gaussian.observed_root(measured.innovation_root, y, A),
        )
        if not self._fits_variances or (self.process_var.value is not None and self.noise_var.value is not None):
            return updated
        return self._refitted(state, updated, defaults, matrix.to(y.dtype), measured.gain)

    def _refitted(self, state: KalmanState, updated: KalmanState, used: Tensor, A: Tensor, gain: Tensor) -> KalmanState:
        """With new default variances. A first innovation is the signal itself, and the second starts the trend."""
        e, U = field_of(updated, "innovation"), field_of(updated, "innovation_root")
        trend = torch.zeros_like(gain[:, 0]).expand(len(e), -1) if state.trend is None else state.trend
        evidence = torch.zeros_like(used) if state.evidence is None else state.evidence
        is_fitted = trend.any(1, keepdim=True).logical_or(evidence)
        trend = trend if state.jacobian is None else (state.jacobian @ trend[..., None])[..., 0]
        readings = (A @ trend[..., None])[..., 0]
        fitted, evidence = adapted(used, evidence, U, A[..., : state.x[0].numel()], e, readings)
        trend = gaussian.corrected(gaussian.corrected(trend, readings, gain, sign=-1), e, A.conj(), kept=_TREND_MEMORY)
        trend = trend * (state.power[:, :1] > 0)
        return updated.replace(fitted=fitted * is_fitted, evidence=evidence * is_fitted, trend=trend)

    def scan(
        self,
        state: KalmanState | Tensor | None,
        y: Tensor,
        A: Operator,
        control: Tensor | None,
        fields: Sequence[str],
        smooth: bool = False,
    ) -> tuple[dict[str, Tensor], KalmanState] | None:
        """For a real, linear model whose three variances are given. It may have gaps, and change with time.

        With `smooth` it does `backward_pass` too: "x" and "std" are smoothed, and there is a "smoothed_covariance".
        """
        every_frame = not {*fields} <= {"x", "fits", "converged"}
        if (run := self._whole_sequence(state, y, A, control, every_frame=every_frame or smooth)) is None:
            return None
        last, model, found = run
        batch, frames = y.shape[:2]
        parts = {"x": found.x.unflatten(2, last.x.shape[1:]), "innovation": found.innovation}
        if found.noise_factors is not None and found.refused is not None:
            parts |= {"down_weighted": found.noise_factors > OUTLYING, "refused": found.refused}
            parts["fits"] = found.x.isfinite().all(2)
        else:
            parts["fits"] = _fits(found.x, model.y, model.A, self.known_noise_var(model.y[:, 0]))
        if not (found.x.requires_grad and self.training):
            warn_of_misfit(parts["fits"])
        parts["converged"] = parts["fits"]
        kept = found if every_frame else dataclasses.replace(found, spreads=[part[:, -1:] for part in found.spreads])
        parts |= {name: getattr(kept, name).expand(batch, -1, -1, -1) for name in ("root", "innovation_root")}
        final = {name: gaussian.unexpanded(part[:, -1]).clone().expand_as(part[:, -1]) for name, part in parts.items()}
        last = last.replace(frame=last.frame + frames, **final)
        if every_frame:  # all frames as one batch, so that the state can work out any of its fields
            parts["power"] = last.power[:, None].expand(-1, frames, -1)
            joined = last.replace(**{name: part.flatten(0, 1) for name, part in parts.items()})
            parts = {name: field_of(joined, name).unflatten(0, (batch, frames)) for name in fields}
        if smooth:
            x, P = smoothed(model, found)
            x, P = x.unflatten(2, last.x.shape[1:]), P.expand(batch, -1, -1, -1)
            parts |= {"x": x, "std": root(P.diagonal(dim1=2, dim2=3)).reshape(x.shape), "smoothed_covariance": P}
        return parts, last

    def _whole_sequence(
        self, state: KalmanState | Tensor | None, y: Tensor, A: Operator, control: Tensor | None, *, every_frame: bool
    ) -> tuple[KalmanState, LinearModel, Filtered] | None:
        """The state before the first frame, the model as arrays, and what filtering gives; or `None` to be stepped."""
        is_plain = shortcut_is_valid(self, "scan", "forward", "predict", "update") and not (
            self.robust or self.nonnegative
        )
        if not is_plain or self._follows_data():
            return None
        if not free_to_inspect(y) and y.shape[1] < _FEWEST_IN_PARALLEL:
            return None
        A, times = checked_sequence(y, A, next_frame(state))
        first, first_map = checked_frame(y[:, 0], A.at(times[0]))
        last, y = self._checked_state(state, first, first_map), y.flatten(2).to(first.dtype)
        frames, x = range(last.frame, last.frame + len(times)), last.x.flatten(1)
        F, matrices = _transitions_of(self.dynamics, frames, last.x), _matrices_of(A, times, first)
        if y.is_complex() or F is None or matrices is None:
            return None
        inputs = None if control is None else checked_control(control, y.shape[:2], A.in_shape, y).flatten(2)
        parts = F.to(y), self.process_var.over(x, frames), matrices.to(y), self.noise_var.over(first, frames)
        model = LinearModel(x, gaussian.unexpanded(last.root), y, inputs, *parts, presence(y))
        if not _is_worth_scanning(model, every_frame=every_frame, dof=self.dof):
            return None
        return last, model, filtered(model, every_frame=every_frame, dof=self.dof, refused=last.refused)

    def _with_heavy_tails(
        self, state: KalmanState, innovation: Tensor, present: Tensor, matrix: Tensor, process: Tensor, noise: Tensor
    ) -> tuple[KalmanState, Tensor]:
        assert self.dof is not None
        rows = matrix.to(state.root.dtype)
        AF = rows if state.jacobian is None else rows @ state.jacobian
        AQA = (rows @ gaussian.as_matrix(process, rows.shape[2]).to(rows.dtype) * rows.conj()).real.sum(2)
        expected = squared(state.root @ AF.mH).sum(1) + AQA  # the variance of each predicted reading
        factors, refused = gaussian.student_factors(innovation, expected, noise, present, state.refused, self.dof)
        state = state.replace(down_weighted=factors > OUTLYING, refused=refused)
        return state, gaussian.widened(noise, factors)

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """Under heavy tails, any reading may be missed by any amount."""
        return (finite := x.flatten(1).isfinite().all(1), finite) if self.dof else super().verdict(x, y, A)

    def backward_pass(self, states: Any, controls: Any) -> Iterator[KalmanState]:
        """Rauch-Tung-Striebel: pop each frame's filtered state and control, and yield it smoothed, last frame first."""
        later = None
        while states:
            yield (later := states.pop() if later is None else self._smoothed(states.pop(), later, controls.pop()))

    def _smoothed(self, state: KalmanState, later: KalmanState, control: Tensor | None) -> KalmanState:
        """The next frame measures this one, through `F` and with the noise `Q`."""
        zero, predicted = state.root.new_zeros(1, 1, 1), self.predict(self.given(state, control, later.dt))
        size, Q = predicted.root.shape[2], self._process(predicted, self._defaults(predicted, later.power))
        # A frame before the first measured one learns the size of the default variances only now.
        initial = self._late_initial(predicted, later.power) if self.initial_var.value is None else zero
        F = gaussian.as_matrix(zero + 1, size) if predicted.jacobian is None else predicted.jacobian
        s, prediction, s_later = (augmented.joined(each.x, each.memory, size) for each in (state, predicted, later))
        if (level := later.prediction_gain) is not None:
            F, prediction = per_sample(level, F) * F, per_sample(level, prediction) * prediction
        G, U, _ = gaussian.condition(gaussian.unexpanded(predicted.root), initial, F, Q)  # U^H U = P - G F P
        means = augmented.split(gaussian.corrected(s, s_later - prediction, G), state)
        V = gaussian.unexpanded(later.root) @ G.conj()  # V^H V = G P_later G^H
        root = gaussian.triangular(torch.cat([U.expand_as(V), V], 1), zero)
        power = torch.where(state.power > 0, state.power, later.power)
        return state.replace(**means, root=root.expand(len(s), -1, -1), power=power)

    def _follows_data(self) -> bool:
        return self.process_var.value is None or self.noise_var.value is None or self.initial_var.value is None

    def _defaults(self, state: KalmanState, power: Tensor) -> Tensor:
        """The default `q` and `r`, `(B, 2)`: a guess from the data's size, or a fit within rounding of it."""
        guess, eps = torch.cat([self._process_share * power[:, :1], power[:, 1:]], 1), torch.finfo(power.dtype).eps
        if state.fitted is None:
            return guess
        return torch.where(state.fitted > 0, state.fitted.clamp(eps**2 * guess, guess / eps), guess)

    def _process(self, state: KalmanState, defaults: Tensor) -> Tensor:
        """`Q` for the predicted state, over all that its covariance covers."""
        x, is_given = state.x.flatten(1), self.process_var.value is not None
        told = None if state.prior is None or state.prior.variance is None else state.prior.variance.flatten(1)[:, None]
        if told is not None and not is_given:
            Q = told
        else:
            Q = self.process_var.of(x, defaults[:, :1], state.frame)
            Q = Q if state.dt is None else per_sample(state.dt, Q) * Q
            Q = Q if told is None else gaussian.added(Q, told, x.shape[1])
        return augmented.padded(Q, x.shape[1], state.root.shape[2])

    def _late_initial(self, state: KalmanState, power: Tensor) -> Tensor:
        """The default first variance, for the samples of `state` that are still without it."""
        variance = self.initial_var.of(state.x.flatten(1), torch.where(state.power > 0, 0, power)[:, :1])
        if state.root.shape[2] == state.x[0].numel():
            return variance
        embedding = augmented.embedding(self.dynamics, state)
        return variance * embedding @ embedding.mH


def _matrices_of(A: Operator, frames: range, like: Tensor) -> Tensor | None:
    """The real matrices of these frames, `(B or 1, T or 1, M, N)`, if they are at hand."""
    if A.is_complex or not A.properties.linear or A.observed(like) is not None:
        return None
    if type(A) is Dense and A.frames is not None:
        weight = A.weight if A.weight.ndim == 4 else A.weight[None]
        return weight[:, frames.start : frames.stop] if frames.stop <= A.frames else None
    matrix = A.matrix(like)[:, None] if A.at(frames.start) is A else None
    # A function may hide its parameters.
    return None if matrix is None or (matrix.requires_grad and not A.properties.explicit) else matrix


def _transitions_of(dynamics: Dynamics, frames: range, x: Tensor) -> Tensor | None:
    """Likewise for dynamics that fit the signals `x`. The identity has no samples."""
    if type(dynamics) is Dynamics:
        return x.new_empty(0, 1, 1, 1)
    if type(dynamics) is LinearMap and (F := dynamics.operator).in_size == x[0].numel() and F.batch in (None, len(x)):
        return _matrices_of(F, frames, x)
    return None


def _is_worth_scanning(model: LinearModel, *, every_frame: bool, dof: float | None) -> bool:
    """Whether a scan can do this model, in less time than the steps and in bounded memory."""
    (batch, frames, M), N = model.y.shape, model.mean.shape[1]
    learning, compiled = wants_gradient(*model), use_kernels(model.y)
    if (every_frame or learning or not compiled) and batch * frames * (M + N) ** 2 > _MOST_KEPT:
        return False
    if compiled:
        return not (dof and learning) and (_LARGEST_IN_PARALLEL if learning else LARGEST) >= M + N
    is_worth = not dof and M + N <= _LARGEST_IN_PARALLEL and has_double(model.y.device)
    return is_worth and not _linalg.cholesky(gaussian.as_matrix(model.R, M)).info.any()


def _fits(x: Tensor, y: Tensor, matrices: Tensor, noise_var: Tensor | float | None) -> Tensor:
    """The check of each step, for all estimates `(B, T, *shape)` at once."""
    readings, present = torch.einsum("btmn,btn->tbm", matrices.detach().to(y), x.detach().flatten(2)), None
    y = y.detach().transpose(0, 1)
    if not has_finite_sum(y):
        readings, y, present = readings * y.isfinite(), y.nan_to_num(), y.isfinite()
    return explains(readings, y, lambda _: present, lambda _: noise_var, None).T
