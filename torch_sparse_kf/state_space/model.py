"""The linear state-space model."""

import copy
import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_count, check_memory, check_positive
from torch_sparse_kf._kernels.dispatch import use_kernels
from torch_sparse_kf._tensors import root
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.kalman_filter import KalmanFilter
from torch_sparse_kf.filters.kalman.sequences import LinearModel, backward, presence, root_of
from torch_sparse_kf.state_space import fitting, inference
from torch_sparse_kf.state_space.fitting import Form
from torch_sparse_kf.state_space.series import ArrayLike, Series, as_matrix, as_times


@dataclass(frozen=True)
class Posterior:
    """Gaussian beliefs about the states at `T` times, and about a reading at each.

    Attributes:
        x: The states' means, `(T, N)`.
        covariance: `(T, N, N)`.
        y: The readings' means `A x`, `(T, M)`, also where they are missing.
        y_std: The deviation of a new reading about that, its noise included, `(T, M)`.
        weights: Under heavy tails, each reading's weight `(T, M)`: about one as a rule, and near zero for an outlier.
        index: That of a pandas series, or the dates of a forecast; or `None`.

    Examples:
        >>> from torch_sparse_kf import StateSpace
        >>> low, high = StateSpace(1.0, 1.0, 0.0, 1.0).forecast([4.0, 6.0], steps=1).interval(0.95)
        >>> round(low.item(), 1), round(high.item(), 1)
        (2.6, 7.4)
    """

    x: Tensor
    covariance: Tensor
    y: Tensor
    y_std: Tensor
    weights: Tensor | None = None
    index: Any = None

    @property
    def std(self) -> Tensor:
        """The deviation of each entry of `x`, `(T, N)`."""
        return root(self.covariance.diagonal(dim1=-2, dim2=-1))

    def interval(self, probability: float = 0.95) -> tuple[Tensor, Tensor]:
        """The lower and upper ends `(T, M)` between which a new reading falls with this `probability`."""
        if not 0 < probability < 1:
            raise ValueError(f"probability must lie between 0 and 1, got {probability}")
        reach = statistics.NormalDist().inv_cdf((1 + probability) / 2) * self.y_std
        return self.y - reach, self.y + reach

    def to_frame(self) -> Any:
        """One series as a pandas frame, with the columns `x0`, `std0`, `y0`, `y_std0` and so on."""
        import pandas

        if self.x.ndim == 3:
            raise ValueError("a frame holds one series, and this is a batch")
        parts = {name: getattr(self, name).numpy(force=True) for name in ("x", "std", "y", "y_std")}
        columns = {f"{name}{i}": column for name, part in parts.items() for i, column in enumerate(part.T)}
        return pandas.DataFrame(columns, index=self.index)


_SLOWER = 0.01  # the first guess at the variance of a slope or a season, beside that of the level
_FEWER = "use fewer states: for a long season, give structural a few harmonics"


class StateSpace:
    """A real linear model, to filter, smooth, forecast, sample and fit:

        x_t = F_t x_{t-1} + u_t + w_t,  w_t ~ N(0, Q_t);      y_t = A_t x_t + v_t,  v_t ~ N(0, R_t)

    A series `y` is `(T,)`, `(T, M)` or `(B, T, M)`: a tensor, an array or a pandas object, with NaN where a reading is
    missing. The known inputs `control` are the `u`, `(T, N)` or `(B, T, N)`. Results are tensors on the device and in
    the precision of `y`, and gradients reach every matrix. Each matrix may have a first axis of time.

    A pandas object with dates, in its index or in a column, is taken in order of time, and an absent date is a missing
    reading. Results have the rows of `y`, in its order, and forecasts have the dates that follow.

    Args:
        F: `(N, N)`.
        A: `(M, N)`.
        process_var: `Q`: a number, the diagonal `(N,)`, or a matrix. It may be singular.
        noise_var: `R`, likewise.
        initial_mean: Of the first state, `(N,)`; zero by default.
        initial_var: Of the first state. By default nothing is known of it, which is an exactly diffuse start.
        dof: Makes `v` Student's t with so many degrees of freedom, such as 4, so that an outlier has next to no pull.
        times: When each reading is taken, `(T,)`: numbers, or dates, periods or date strings, which count in days.
            `F` and `Q` are then those of the process `dx = F x dt + dw` in continuous time.
        tied: A label for each state. `fit` moves the process variances with the same label together.

    Examples:
        >>> level = StateSpace(F=1.0, A=1.0, process_var=1.0, noise_var=1.0)
        >>> level.smooth([1.0, float("nan"), 5.0]).x.flatten().round(decimals=3).tolist()
        [2.0, 3.0, 4.0]
    """

    def __init__(
        self,
        F: ArrayLike,
        A: ArrayLike,
        process_var: ArrayLike,
        noise_var: ArrayLike,
        *,
        initial_mean: ArrayLike = None,
        initial_var: ArrayLike = None,
        dof: float | None = None,
        times: ArrayLike = None,
        tied: Sequence[int] | None = None,
    ) -> None:
        self.F, self.A = torch.atleast_2d(as_matrix("F", F), as_matrix("A", A))
        readings, states = self.A.shape[-2:]
        if self.F.shape[-2:] != (states, states) or max(self.F.ndim, self.A.ndim) > 3:
            raise ValueError(f"F must be (N, N) and A (M, N), got {tuple(self.F.shape)} and {tuple(self.A.shape)}")
        self.process_var = _covariance("process_var", process_var, states)
        self.noise_var = _covariance("noise_var", noise_var, readings)
        self.initial_var = None if initial_var is None else _covariance("initial_var", initial_var, states)
        mean = as_matrix("initial_mean", 0.0 if initial_mean is None else initial_mean)
        if mean.shape not in ((), (states,)) or (self.initial_var is not None and self.initial_var.ndim == 3):
            raise ValueError(f"initial_mean must be ({states},), and initial_var at most ({states}, {states})")
        if initial_mean is not None and initial_var is None:
            raise ValueError("a diffuse start has no mean; give initial_var too, which may be zero")
        self.initial_mean, self.dof = mean.expand(states), dof
        self.times, self.dates = as_times(times)
        check_positive("dof", dof, optional=True)
        if times is not None and max(self.F.ndim, self.process_var.ndim) == 3:
            raise ValueError("with times, F and process_var are rates, and have no axis of time")
        self.tied = list(range(states) if tied is None else tied)
        if len(self.tied) != states:
            raise ValueError(f"tied must have a label for each of the {states} states, got {len(self.tied)}")

    @classmethod
    def structural(
        cls, trend: int = 2, period: float | None = None, harmonics: int | None = None, *, dof: float | None = None
    ) -> Self:
        """A trend and a season of one series, for `fit` to find the variances of. The level is the first state.

        Args:
            trend: 1 for a level that wanders, and 2 for a level with a slope that wanders too.
            period: The season's length in steps, if there is one.
            harmonics: Build the season from so many sinusoids, which suits a long period, or one that is not whole.
            dof: As for the class.
        """
        check_count("trend", trend)
        blocks = [torch.eye(trend).double() + torch.ones(trend - 1).diag(1)]
        variances, tied = [_SLOWER**order for order in range(trend)], list(range(trend))
        if period is None and harmonics is not None:
            raise ValueError("harmonics needs a period")
        if period is not None and harmonics is None:
            if period != int(period) or period < 2:
                raise ValueError(f"period must be a whole number from 2 on unless harmonics is given, got {period}")
            check_memory(f"a period of {period}", 2 * int(period) ** 2, blocks[0], _FEWER)
            blocks.append(torch.ones(int(period) - 2).diag(-1).double().index_fill(0, torch.tensor(0), -1))
            variances += [_SLOWER] + [0] * (int(period) - 2)
        elif period is not None and harmonics is not None:
            check_count("harmonics", harmonics)
            if 2 * harmonics > period:
                raise ValueError(f"a period of {period} has at most {int(period // 2)} harmonics, got {harmonics}")
            for turn in (2 * math.pi * (order + 1) / period for order in range(harmonics)):
                rotation = [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
                blocks.append(torch.tensor([[-1.0]] if math.isclose(turn, math.pi) else rotation, dtype=torch.float64))
                variances += [_SLOWER] * len(blocks[-1])
        A = torch.cat([torch.eye(len(block))[:1] for block in blocks], 1)
        tied += [trend] * (len(variances) - trend)
        return cls(torch.block_diag(*blocks), A, variances, 1.0, dof=dof, tied=tied)

    def filter(self, y: ArrayLike, *, control: ArrayLike = None) -> Posterior:
        """Each state given the readings up to its own. What a diffuse start leaves open has a vast variance."""
        return self.smooth(y, control=control, lag=0)

    def smooth(self, y: ArrayLike, *, control: ArrayLike = None, lag: int | None = None) -> Posterior:
        """Each state given the whole series, or only `lag` readings after its own."""
        check_count("lag", lag or 0, minimum=0)
        return self._posterior(Series.of(self, y, control), lag)

    def forecast(self, y: ArrayLike, steps: int, *, control: ArrayLike = None) -> Posterior:
        """The `steps` states and readings after `y`. `control`, and whatever changes with time, must cover them too."""
        check_count("steps", steps)
        return self._posterior(Series.of(self, y, control, steps), None)

    def log_likelihood(self, y: ArrayLike, *, control: ArrayLike = None) -> Tensor:
        """The log-density of each series. Under heavy tails it is a variational lower bound."""
        self._check_memory(series := Series.of(self, y, control), 2)
        model = self._over(series)
        if self.dof is None:
            return series.returned(inference.likelihood(model).value)
        factors = inference.noise_factors(model, self.dof)
        value = inference.likelihood(model.with_noise_factors(factors)).value
        return series.returned(value + inference.heavy_tail_terms(factors, model.present, self.dof))

    def fit(
        self,
        y: ArrayLike,
        *,
        control: ArrayLike = None,
        process_var: Form = "diagonal",
        noise_var: Form = "diagonal",
        F: bool = False,
        A: bool = False,
        method: Literal["likelihood", "em"] = "likelihood",
        iterations: int = 1000,
    ) -> "Fit":
        """The most likely model, sought from this one, which stays as it is. A batch of series shares it.

        Covariances stay positive definite, and a variance that starts at zero stays there. The size of the first guess
        does not matter, but its ratios may. Nor does the unit of `times`.

        Args:
            y: The series.
            control: Its known inputs.
            process_var: Fit it "full", as a "diagonal", or by one "scale"; or leave it "fixed".
            noise_var: Likewise.
            F: Fit it too. This and `A` turn a diffuse start into a broad one, since that likelihood has no maximum.
            A: Likewise.
            method: Quasi-Newton steps on the "likelihood"; or "em", which is slower to finish but never steps down.
            iterations: At most so many, after which it warns.
        """
        check_count("iterations", iterations)
        self._check_memory(series := Series.of(self, y, control), 6)
        forms = {"process_var": process_var, "noise_var": noise_var, "F": bool(F), "A": bool(A)}
        model, converged, steps = fitting.fitted(self, series, forms, method, iterations)
        return Fit(model, float(model.log_likelihood(series.y, control=series.control).sum()), converged, steps)

    def sample(
        self, steps: int, *, batch: int | None = None, control: ArrayLike = None, seed: int = 0
    ) -> tuple[Tensor, Tensor]:
        """Draw the states `(T, N)` and the readings `(T, M)` of so many `steps`, or a `batch` of such series.

        They are in double precision, and follow from `seed`. A diffuse start is taken to be zero.
        """
        check_count("steps", steps)
        check_count("batch", batch, optional=True)
        series = Series.of(self, self.F.new_zeros(batch or 1, steps, self.A.shape[-2]), control)
        model, random = self._over(series), torch.Generator().manual_seed(seed)

        def drawn(roots: Tensor, frames: int) -> Tensor:
            white = torch.randn(batch or 1, frames, 1, roots.shape[-1], generator=random, dtype=roots.dtype)
            return (white.to(roots.device) @ roots)[:, :, 0]

        first = model.mean[:, None] + drawn(model.root[:, None] * (self.initial_var is not None), 1)
        pushes = torch.cat([first, drawn(root_of(model.Q), steps)[:, 1:]], 1)
        pushes = pushes if model.control is None else pushes + model.control
        F = model.F.expand(-1, steps, -1, -1)
        x = backward(F[:, 1:].mT.flip(1), pushes.flip(1), torch.zeros_like(F))[0].flip(1)
        noise = drawn(root_of(model.R), steps)
        if self.dof is not None:
            precision = torch._standard_gamma(torch.full(noise.shape, self.dof / 2, dtype=noise.dtype), random)
            noise = noise * (self.dof / 2 / precision).sqrt().to(noise)
        y = (model.A * x[:, :, None]).sum(3) + noise
        return (x[0], y[0]) if batch is None else (x, y)

    def online(self, y: ArrayLike, *, control: ArrayLike = None) -> tuple[KalmanFilter, Tensor]:
        """A filter that goes on from the end of `y` with the operator `A`, and its first mean `(B, N)`."""
        if self.times is not None or any(part.ndim == 3 for part in (self.F, self.process_var, self.noise_var)):
            raise ValueError("online is for a model that does not change with time; give KalmanFilter the later steps")
        last = self._posterior(Series.of(self, y, control)._replace(is_batch=True, rows=slice(-1, None)), None)
        variances, before = (self.process_var, self.noise_var), last.covariance[:, 0]
        return KalmanFilter(*variances, initial_var=before, dynamics=self.F, dof=self.dof), last.x[:, 0]

    def __repr__(self) -> str:
        return f"StateSpace(states={self.A.shape[-1]}, readings={self.A.shape[-2]})"

    def _check_memory(self, series: Series, copies: int) -> None:
        """Of so many `copies` of a covariance for every frame."""
        (batch, frames, _), states = series.y.shape, len(self.tied)
        groups = batch if self.initial_var is None or self.dof else len(presence(series.y))
        what = f"a model of {states} states over {frames} steps"
        check_memory(what, copies * groups * frames * states**2, series.y, _FEWER)

    def _replaced(self, **parts: Tensor | None) -> Self:
        other = copy.copy(self)
        vars(other).update(parts)
        return other

    def _over(self, series: Series) -> LinearModel:
        y, frames = series.y, series.y.shape[1]
        parts = {name: getattr(self, name).to(y) for name in ("F", "process_var", "A", "noise_var")}
        lengths = {name: len(part) for name, part in parts.items() if part.ndim == 3}
        for name, length in (lengths | ({} if self.times is None else {"times": len(self.times)})).items():
            if length < frames:
                raise ValueError(f"{name} covers {length} steps, but {frames} are needed")
        if self.times is not None:
            times = self.times.to(y)[:frames]
            parts["F"], parts["process_var"] = inference.discretised(parts["F"], parts["process_var"], times)
        F, Q, A, R = (part[None, :frames] if part.ndim == 3 else part[None, None] for part in parts.values())
        Q, R = (gaussian.lifted(part, torch.finfo(y.dtype).eps) for part in (Q, R))
        if not use_kernels(y) and _linalg.cholesky(R).info.any():
            raise ValueError("noise_var must be positive definite on any device but the CPU")
        first = inference.stand_in_root(Q, A, R) if self.initial_var is None else root_of(self.initial_var.to(y))[None]
        mean = self.initial_mean.to(y).expand(len(y), -1)
        model = LinearModel(mean, first, y, series.control, F, Q, A, R, presence(y), predicts_first=False)
        return model._replace(is_diffuse=self.initial_var is None).with_noise_factors(series.noise_factors)

    def _posterior(self, series: Series, lag: int | None) -> Posterior:
        self._check_memory(series, 2 if lag == 0 else 6)
        model, factors = self._over(series), None
        if self.dof is not None:
            factors = (inference.noise_factors if lag is None else inference.causal_noise_factors)(model, self.dof)
        x, covariance = inference.posterior(model.with_noise_factors(factors), lag)
        y, variance = inference.observations(model, x, covariance)
        # Student's variance is infinite up to two degrees of freedom; there its scale stands in.
        spread = self.dof / (self.dof - 2) if self.dof is not None and self.dof > 2 else 1
        parts = [x, covariance, y, root(variance + spread * gaussian.diagonal_of(model.R))]
        x, covariance, y, y_std = (series.returned(part[:, series.rows]) for part in parts)
        weights = None if factors is None else series.returned(1 / factors[:, series.rows])
        return Posterior(x, covariance, y, y_std, weights, series.labels)


@dataclass(frozen=True)
class Fit:
    """What `StateSpace.fit` found.

    Attributes:
        model: With the fitted matrices.
        log_likelihood: Of all the series under it.
        converged: False if the search stopped short of a maximum.
        iterations: How many it took.
    """

    model: StateSpace
    log_likelihood: float
    converged: bool
    iterations: int


def _covariance(name: str, given: ArrayLike, size: int) -> Tensor:
    dtype = given.dtype if isinstance(given, Tensor) and given.is_floating_point() else torch.float64
    value = as_matrix(name, given)
    if value.shape in ((), (size,)):
        check_positive(name, value.detach(), allow_zero=True)
        return torch.diag(value.expand(size))
    if value.shape[-2:] != (size, size) or value.ndim > 3:
        expected = f"a number, ({size},), ({size}, {size}) or (T, {size}, {size})"
        raise ValueError(f"{name} must be {expected}, got {tuple(value.shape)}")
    is_double = dtype == torch.float64
    gaussian.check_covariance(name, value.detach() if is_double else value.detach().float(), allow_zero=True)
    return value if is_double else gaussian.lifted(value, torch.finfo(dtype).eps)
