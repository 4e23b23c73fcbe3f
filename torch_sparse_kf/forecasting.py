"""Frames that are yet to be measured, with error bars from any filter."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, per_sample, root, squared
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.operators.measured import checked_frame, without_missing
from torch_sparse_kf.smoothing import Estimate
from torch_sparse_kf.state import State

_ORIGINS = 24  # past frames from which a forecast is tried again, to measure its error


@dataclass(frozen=True)
class Forecast:
    """The `K` frames after a sequence.

    Attributes:
        x: Their means, `(B, K, *shape)`.
        std: The deviation of each entry's error, `(B, K, *shape)`.
        state: That of the last measured frame, from which tracking can go on.

    Examples:
        >>> from torch_sparse_kf import KalmanFilter, Tracker
        >>> level = Tracker(KalmanFilter(process_var=1.0, noise_var=0.0, initial_var=1.0))
        >>> level.forecast(torch.ones(1, 5, 1), torch.eye(1), 4).std.square().flatten().round()
        tensor([1., 2., 3., 4.])
    """

    x: Tensor
    std: Tensor
    state: State


class Forecaster:
    """Watches the last steps and states of a run, and then forecasts `horizon` frames.

    A filter with error bars gives its own. For any other they come from a backtest: it forecasts again from each of
    its latest states, and those forecasts are compared with what was then measured.
    """

    def __init__(self, filter: Filter, horizon: int) -> None:
        self.filter, self.horizon = filter, horizon
        kept = _ORIGINS + horizon if horizon else 0
        self._steps, self._states = deque[Step](maxlen=kept), deque[State](maxlen=kept)

    def saw_step(self, step: Step) -> Step:
        self._steps.append(step)
        return step

    def saw_state(self, state: State) -> State:
        self._states.append(state)
        return state

    def estimates(self, inputs: Iterable[tuple[Tensor | None, Tensor | float | None]]) -> Iterator[Estimate]:
        """The forecasts, given each one's control and time step. Their `state` is the last measured frame's."""
        if not self._states:
            return
        last = state = self._states[-1]
        y, A = self._steps[-1][:2]
        unmeasured = torch.full_like(y, torch.nan, dtype=state.x.dtype)
        measured_std = self._backtest() if getattr(last, "std", None) is None else None
        for ahead, known in enumerate(itertools.islice(inputs, self.horizon)):
            state = self.filter(state, *Step(unmeasured, A, *known).arguments())
            std = getattr(state, "std", None) if measured_std is None else measured_std[ahead]
            finite = state.x.flatten(1).isfinite().all(1)
            yield Estimate(state.x, last, converged=finite, fits=finite, std=std)

    @torch.no_grad()
    def _backtest(self) -> list[Tensor]:
        """The error bars at each horizon. Beyond the recording's own length, the variance grows as a random walk's."""
        steps, states = list(self._steps), list(self._states)
        x = states[-1].x
        errors: list[list[_Error]] = [[] for _ in range(self.horizon)]
        for origin in range(len(states) // 4, len(states) - 1):  # the first states may still be settling
            state = states[origin]
            for same_horizon, step, later in zip(errors, steps[origin + 1 :], states[origin + 1 :], strict=False):
                state = self.filter.predict(self.filter.given(state, step.control, step.dt))
                state = state.replace(frame=state.frame + 1, prior=None)
                same_horizon.append(_Error.of(self.filter, state.x, step, later.x))
        tried = [_variance(same_horizon) for same_horizon in errors if same_horizon]
        tried = tried or [per_sample(squared(x).flatten(1).mean(1), x).expand(x.shape)]
        beyond = [tried[-1] * (ahead + 1) / len(tried) for ahead in range(len(tried), self.horizon)]
        return [root(variance) for variance in tried + beyond]


@dataclass(frozen=True)
class _Error:
    """How far one forecast was off."""

    misfit: Tensor  # |y - A forecast|^2, (B,)
    rows: Tensor  # what that would be for errors of unit variance, |A|_F^2, (B,)
    change: Tensor  # |estimate - forecast|^2 at each entry, (B, *shape)

    @classmethod
    def of(cls, filter: Filter, forecast: Tensor, step: Step, estimate: Tensor) -> "_Error":
        y, A = without_missing(*checked_frame(step.y, step.A))
        misfit = squared(y - filter.readings(forecast, A)).sum(1)
        rows = A.row_energy(y).sum(1).expand(len(y)) if A.properties.mixes or A.properties.explicit else 0 * misfit
        return cls(misfit, rows, squared(estimate - forecast))


def _variance(errors: list[_Error]) -> Tensor:
    """The error variance of each entry.

    The later estimates show where the errors lie, but they share some of them. Rows that mix the entries show their
    whole size. A few frames say little of one entry, so half of the variance is spread evenly.
    """
    change = torch.stack([error.change for error in errors]).mean(0)
    seen = change.flatten(1).mean(1)
    misfit, rows = (torch.stack([getattr(error, name) for error in errors]).sum(0) for name in ("misfit", "rows"))
    whole = torch.maximum(seen, divide(misfit, rows))
    return change / 2 + per_sample(whole - seen / 2, change)
