"""Each frame's estimate from a filter's states: at once, some frames later, or given the whole recording."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._disk_stack import DiskStack
from torch_sparse_kf._tensors import divide, per_sample, root
from torch_sparse_kf.calibration import Check, std_of, time_reversed
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.operators.algebra import SameRows
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import checked_frame, present_in
from torch_sparse_kf.state import State


@dataclass(frozen=True)
class Estimate:
    """One frame of a stream.

    Attributes:
        x: The frame, `(B, *shape)`.
        state: The state that it was read from: that of `lag` frames later, or when smoothing the last.
        converged: Whether both that step and the frame's own converged, `(B,)`.
        fits: Whether the frame's own step explained its measurements, `(B,)`.
        outliers: The readings that a guard set aside in that step, boolean `(B, M)`.
        prediction_gain: What it multiplied that step's prediction by, `(B,)`.
        std: The error bars, if they were asked for. If not, a forecast or a smoother gives the filter's own, unchecked.
    """

    x: Tensor
    state: State
    converged: Tensor
    fits: Tensor
    outliers: Tensor | None = None
    prediction_gain: Tensor | None = None
    std: Tensor | None = None


def delayed(
    filter: Filter, states: Iterable[State], lag: int, std: Callable[[State], Any] | None = None
) -> Iterator[Estimate]:
    """Hold each frame back for `lag` more. The last frames have fewer after them, and all come from one state."""
    waiting: deque[tuple[Tensor, dict[str, Any]]] = deque()

    def oldest(state: State) -> Estimate:
        converged, own = waiting.popleft()
        # A copy, since a view would keep the whole window alive.
        x = filter.smoothed(state, len(waiting)).clone() if waiting else state.x
        x = x.clamp(min=0) if getattr(filter, "nonnegative", False) else x  # later frames may have pulled it below
        return Estimate(x, state, converged & waiting[-1][0] if waiting else converged, **own)

    for state in states:
        own = {"fits": _flag(state.fits, state), "outliers": state.outliers, "prediction_gain": state.prediction_gain}
        own["std"] = std and std(state)
        waiting.append((_flag(state.converged, state), own))
        if len(waiting) > lag:
            yield oldest(state)
    while waiting:
        yield oldest(state)


def _flag(flag: Tensor | None, state: State) -> Tensor:
    return state.x.new_ones(len(state.x), dtype=torch.bool) if flag is None else flag


Stack = list | DiskStack
_CORRELATION = 0.6  # of the two passes' errors, which share the frame's own measurements and the prior
_COLD_START = 3.0  # the extra error variance of a first frame, which halves with each frame after it


def has_backward_pass(filter: Filter) -> bool:
    """Whether it smooths by itself, with `backward_pass(states, controls)` and `scan(..., smooth=True)`."""
    return hasattr(filter, "backward_pass")


def check_smoothable(filter: Filter) -> None:
    if not has_backward_pass(filter) and filter.backward() is None:
        raise ValueError(
            f"{type(filter).__name__} cannot smooth: its dynamics, {type(filter.dynamics).__name__}, do not run"
            " backward in time. Use a Kalman filter, which smooths under any dynamics, or a lag"
        )


def smoothed(
    filter: Filter,
    steps: Iterable[Step],
    state: Any,
    stack: Callable[[], Stack],
    check: Check,
    watch: Callable[[State], object] = lambda state: None,
) -> Iterator[Estimate]:
    """Each frame's estimate, in order. `stack` makes a store for a pass, and `watch` sees each forward state."""
    filter, results, first = filter.for_smoothing(state), stack(), state

    def states() -> Iterator[tuple[Step, State]]:
        nonlocal state
        for step in steps:
            watch(state := check(filter, state, step, filter(state, *step.arguments())))
            yield step, state

    if has_backward_pass(filter):
        found = _own_smoother(filter, states(), stack)
    else:
        found = _two_filter_smoother(filter, states(), stack, check, age=torch.inf if first is None else 0.0)
    for parts in found:
        results.append(parts)
    while results:
        yield Estimate(state=state, **results.pop())


def _own_smoother(
    filter: Filter, forward: Iterable[tuple[Step, State]], stack: Callable[[], Stack]
) -> Iterator[dict[str, Any]]:
    """The filter's `backward_pass`. Its error bars are corrected by the same factors as the forward pass's were."""
    states, controls, factors = stack(), stack(), stack()
    for step, state in forward:
        states.append(state)
        controls.append(step.control)
        if state.calibration is None or (own := _own_std(state)) is None:
            factors.append(1)
        else:
            factors.append(torch.where(own > 0, divide(state.calibration.std, own), 1))
    backward = filter.backward_pass(states, controls)  # type: ignore[operator]
    for estimate in delayed(filter, backward, 0, _own_std):
        yield _parts(estimate) | {"std": None if estimate.std is None else factors.pop() * estimate.std}


def _two_filter_smoother(
    filter: Filter, forward: Iterable[tuple[Step, State]], stack: Callable[[], Stack], check: Check, age: Any
) -> Iterator[dict[str, Any]]:
    """Run the filter on from its last state through the frames in reverse, and join its two estimates of each.

    The weights follow the filter's own error bars, so that checking those changes no estimate. Over a gap they follow
    each pass's `age`, the frames since it last had readings.
    """
    steps, ages, estimates = stack(), stack(), stack()

    def forward_states() -> Iterator[State]:
        nonlocal age
        for step, state in forward:
            steps.append(step)
            ages.append(age := torch.where(present_in(*checked_frame(step.y, step.A)).any(1), 0, age + 1))
            yield state

    for estimate in delayed(filter, forward_states(), filter.window - 1, _both_stds):
        estimates.append(_parts(estimate))
    if not steps:
        return
    start, axes = filter.time_reversed(estimate.state, (final := steps.pop()).A)
    start, backward = start.replace(calibration=time_reversed(start.calibration, axes)), filter.backward()
    assert backward is not None

    def backward_states() -> Iterator[State]:
        state, later = start, final
        while steps:
            step = steps.pop()
            undone = None if later.control is None else -later.control.reshape(-1, *state.x.shape[1:]).flip(axes)
            if undone is not None and backward is not filter:  # the input is undone before the motion is
                undone = backward.dynamics(undone.to(state.x), None, state.frame)[0]
            back, later = Step(step.y, _Mirrored(step.A, axes) if axes else step.A, undone, later.dt), step
            yield (state := check(backward, state, back, backward(state, *back.arguments())))

    yield (forth := estimates.pop()) | {"std": forth["std"][1]}
    age_b = torch.where(ages.pop() > 0, torch.inf, 0)
    for back in delayed(filter, backward_states(), filter.window - 1, _both_stds):
        forth, x, age_f = estimates.pop(), back.x.flip(axes), ages.pop()
        age_b, is_gap = torch.where(age_f > 0, age_b + 1, 0), per_sample(age_f > 0, x)
        (own_f, std_f), (own_b, std_b) = forth["std"], _parts(back)["std"]
        own_f, own_b = (x.real.new_ones(()),) * 2 if own_b is None else (own_f, own_b.flip(axes))
        # A filter's error bars are too small in its first frames.
        var_f, var_b = own_f.square() * (1 + _COLD_START * 0.5 ** len(estimates)), own_b.square()
        share = 0.5 + divide(var_b - var_f, 2 * (var_b + var_f))  # the forward pass's, by inverse variances
        share = torch.where(is_gap, per_sample((1 / (1 + age_f / age_b)).nan_to_num(0.5), x).to(share.dtype), share)
        std = None if std_b is None else _joint_std(std_f, std_b.flip(axes), share, _CORRELATION * ~is_gap)
        flags = {name: forth[name] & getattr(back, name) for name in ("converged", "fits")}
        yield forth | flags | {"x": x + share * (forth["x"] - x), "std": std}


def _joint_std(first: Tensor, second: Tensor, share: Tensor, correlation: Tensor) -> Tensor:
    """Of `share` times one estimate plus the rest of another. One that has no share may be wholly unknown."""
    first, second = torch.where(share > 0, first, 0) * share, torch.where(share < 1, second, 0) * (1 - share)
    return root(first.square() + second.square() + (2 * correlation * first * second).nan_to_num(0.0))


def _own_std(state: State) -> Tensor | None:
    return getattr(state, "std", None)


def _both_stds(state: State) -> Any:
    return _own_std(state), std_of(state)


def _parts(estimate: Estimate) -> dict[str, Any]:
    return {name: part for name, part in vars(estimate).items() if name != "state"}


class _Mirrored(SameRows):
    """The same measurements, of a signal that is flipped along some `axes`."""

    def __init__(self, A: Operator, axes: tuple[int, ...]) -> None:
        super().__init__(A.in_shape, A.out_shape, A)
        self.properties, self._axes = A.properties._replace(identity=False), axes

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x.flip(self._axes))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y).flip(self._axes)

    def precondition(self, y: Tensor) -> Tensor:
        return self.parts[0].precondition(y)

    def project(self, x: Tensor) -> Tensor:
        return self.parts[0].project(x.flip(self._axes)).flip(self._axes)
