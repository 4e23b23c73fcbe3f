"""Frames that are yet to be measured, with error bars from any filter."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sparse_kf.calibration import Check, std_of
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.smoothing import Estimate
from torch_sparse_kf.state import State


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


def forecasts(
    filter: Filter, last: State, step: Step, inputs: Iterable[tuple[Tensor | None, Tensor | None]], check: Check
) -> Iterator[Estimate]:
    """Go on from the `last` state and its `step` with no readings, given each frame's control and time step."""
    state, unmeasured = last, torch.full_like(step.y, torch.nan, dtype=last.x.dtype)
    for known in inputs:
        step = Step(unmeasured, step.A, *known)
        state = check(filter, state, step, filter(state, *step.arguments()))
        finite = state.x.flatten(1).isfinite().all(1)
        yield Estimate(state.x, last, converged=finite, fits=finite, std=std_of(state))
