"""Each frame's estimate from a filter's states: at once, some frames later, or given the whole recording."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._disk_stack import DiskStack
from torch_sparse_kf._tensors import divide, root
from torch_sparse_kf.dynamics.base import is_static
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.operators.algebra import SameRows
from torch_sparse_kf.operators.base import Operator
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
        std: The error bars of a forecast; or from a tracker that smooths, if its filter has any.
    """

    x: Tensor
    state: State
    converged: Tensor
    fits: Tensor
    outliers: Tensor | None = None
    prediction_gain: Tensor | None = None
    std: Tensor | None = None


def delayed(filter: Filter, states: Iterable[State], lag: int, *, with_std: bool = False) -> Iterator[Estimate]:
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
        own["std"] = getattr(state, "std", None) if with_std else None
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
    is_reversible = filter.dynamics.reversible and not filter.dynamics.takes_control
    if not (has_backward_pass(filter) or is_static(filter.dynamics) or is_reversible):
        raise ValueError(
            f"{type(filter).__name__} cannot smooth: its dynamics, {type(filter.dynamics).__name__}, do not run"
            " backward in time. Use a Kalman filter, which smooths under any dynamics, or a lag"
        )


def smoothed(
    filter: Filter,
    steps: Iterable[Step],
    state: Any,
    stack: Callable[[], Stack],
    watch: Callable[[State], object] = lambda state: None,
) -> Iterator[Estimate]:
    """Each frame's estimate, in order. `stack` makes a store for a pass, and `watch` sees each forward state."""
    filter, inputs, filtered, results = filter.for_smoothing(state), stack(), stack(), stack()

    def states() -> Iterator[State]:
        nonlocal state
        for step in steps:
            inputs.append(step.control if has_backward_pass(filter) else step)
            watch(state := filter(state, *step.arguments()))
            yield state

    found: Iterator[dict[str, Any]]
    if has_backward_pass(filter):
        for each in states():
            filtered.append(each)
        backward = filter.backward_pass(filtered, inputs)  # type: ignore[operator]
        found = map(_parts, delayed(filter, backward, 0, with_std=True))
    else:
        for estimate in delayed(filter, states(), filter.window - 1, with_std=True):
            filtered.append(_parts(estimate))
        found = _two_filter_smoother(filter, filtered, inputs, state)
    for parts in found:
        results.append(parts)
    while results:
        yield Estimate(state=state, **results.pop())


def _two_filter_smoother(filter: Filter, estimates: Stack, steps: Stack, last: State) -> Iterator[dict[str, Any]]:
    """Run the filter on from its `last` state through the frames in reverse, and join its two estimates of each."""
    if not steps:
        return
    start, axes = filter.time_reversed(last, (final := steps.pop()).A)

    def states() -> Iterator[State]:
        state, later = start, final
        while steps:
            step = steps.pop()
            undone = None if later.control is None else -later.control.reshape(-1, *state.x.shape[1:]).flip(axes)
            back, later = Step(step.y, _Mirrored(step.A, axes) if axes else step.A, undone, later.dt), step
            yield (state := filter(state, *back.arguments()))

    yield estimates.pop()
    for back in delayed(filter, states(), filter.window - 1, with_std=True):
        forth, x = estimates.pop(), back.x.flip(axes)
        std_f, std_b = (x.real.new_ones(()),) * 2 if back.std is None else (forth["std"], back.std.flip(axes))
        # A filter's error bars are too small in its first frames.
        var_f, var_b = std_f.square() * (1 + _COLD_START * 0.5 ** len(estimates)), std_b.square()
        share = 0.5 + divide(var_b - var_f, 2 * (var_b + var_f))  # the forward pass's, by inverse variances
        std_f, std_b = share * std_f, (1 - share) * std_b
        std = None if back.std is None else root(std_f.square() + std_b.square() + 2 * _CORRELATION * std_f * std_b)
        flags = {name: forth[name] & getattr(back, name) for name in ("converged", "fits")}
        yield forth | flags | {"x": x + share * (forth["x"] - x), "std": std}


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
