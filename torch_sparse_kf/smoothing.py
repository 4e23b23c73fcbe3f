"""Estimates of every frame from a whole recording, by one pass forward and one back."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import is_static
from torch_sparse_kf.estimates import Estimate, delayed
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.filters.kalman import KalmanFilter
from torch_sparse_kf.operators.algebra import Compound
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.behaviour import is_snapshot

_CORRELATION = 0.6  # of the two passes' errors, which share the frame's own measurements and the prior
_COLD_START = 3.0  # the extra error variance of a first frame, which halves with each frame after it


class Step(NamedTuple):
    """One frame's inputs to a filter."""

    y: Tensor
    A: Operator
    control: Tensor | None = None


class Stack(Protocol):
    """A list, or a stack on disk."""

    def append(self, item: Any, /) -> None: ...
    def pop(self) -> Any: ...
    def __len__(self) -> int: ...


Advance = Callable[[Any, Step], State]


def check_smoothable(filter: Filter) -> None:
    if not (isinstance(filter, KalmanFilter) or is_static(filter.dynamics) or filter.dynamics.reversible):
        raise ValueError(
            f"{type(filter).__name__} cannot smooth: its dynamics, {type(filter.dynamics).__name__}, do not run"
            " backward in time. Use a Kalman filter, which smooths under any dynamics, or a lag"
        )


def smoothed(
    filter: Filter, steps: Iterable[Step], forward: Advance, backward: Advance, state: Any, stack: Callable[[], Stack]
) -> Iterator[Estimate]:
    """Each frame's estimate, in order. `forward` and `backward` take a step, and `stack` makes a place to wait in."""
    inputs, results = stack(), stack()

    def states() -> Iterator[State]:
        nonlocal state
        for step in steps:
            inputs.append(step.control if isinstance(filter, KalmanFilter) else step)
            yield (state := forward(state, step))

    filtered = stack()
    if isinstance(filter, KalmanFilter):
        for each in states():
            filtered.append(each)
        found = _rauch_tung_striebel(filter, filtered, inputs)
    else:
        for estimate in delayed(filter, states(), filter.window - 1, with_std=True):
            filtered.append(_parts(estimate))
        found = _both_ways(filter, filtered, inputs, backward, state)
    for parts in found:
        results.append(parts)
    while results:
        yield Estimate(state=state, **results.pop())


def _rauch_tung_striebel(filter: KalmanFilter, states: Stack, controls: Stack) -> Iterator[dict[str, Any]]:
    later = None
    while states:
        later = states.pop() if later is None else filter._smoothed(states.pop(), later, controls.pop())
        yield _parts(next(delayed(filter, [later], 0, with_std=True)))


def _both_ways(
    filter: Filter, estimates: Stack, steps: Stack, advance: Advance, last: State
) -> Iterator[dict[str, Any]]:
    """Run the filter on from its `last` state through the frames in reverse, and join its two estimates of each."""
    if not steps:
        return
    flips = is_snapshot((final := steps.pop()).A)

    def states() -> Iterator[State]:
        state, later = filter.turned(last, final.A), final
        while steps:
            step = steps.pop()
            control = None if later.control is None else -later.control
            if flips:
                step, later = Step(step.y, _Backward(step.A), None if control is None else control.flip(1)), step
            else:
                step, later = step._replace(control=control), step
            yield (state := advance(state, step))

    yield estimates.pop()
    for back in delayed(filter, states(), filter.window - 1, with_std=True):
        forth = estimates.pop()
        x, std = (part.flip(1) if flips and part is not None else part for part in (back.x, back.std))
        if std is None:
            warming = math.sqrt(1 + _COLD_START * 0.5 ** len(estimates))
            share = _forward_share(x.real.new_tensor(warming), x.real.new_ones(()))
        else:
            share = _forward_share(forth["std"], std)
            ahead, behind = share * forth["std"], (1 - share) * std
            std = (ahead.square() + behind.square() + 2 * _CORRELATION * ahead * behind).sqrt()
        flags = {name: forth[name] & getattr(back, name) for name in ("converged", "fits")}
        yield forth | flags | {"x": x + share * (forth["x"] - x), "std": std}


def _forward_share(forward: Tensor, backward: Tensor) -> Tensor:
    """The weight that leaves the least error, given each pass's deviation. A deviation of zero says nothing."""
    shared = _CORRELATION * forward * backward
    share = divide(backward.square() - shared, forward.square() + backward.square() - 2 * shared).clamp(0, 1)
    return torch.where((forward > 0) & (backward > 0), share, (1 + forward.sign() - backward.sign()) / 2)


def _parts(estimate: Estimate) -> dict[str, Any]:
    return {name: part for name, part in vars(estimate).items() if name != "state"}


class _Backward(Compound):
    """An exposure whose frames run from the last to the first."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.in_shape, A.out_shape, A)
        self.properties = A.properties

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x.flip(-3))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y).flip(-3)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.parts[0].row_energy(like)
