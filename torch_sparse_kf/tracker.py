"""The loop over time."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from torch_sparse_kf._checks import check_count, check_tensor, free_to_inspect, has_values
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.filters.contract.checks import warn_of_misfit
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.state import State, load_state
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import as_frame_operator
from torch_sparse_kf.operators.measured import checked_sequence, on_device


@dataclass(frozen=True)
class Track:
    """A tracked sequence.

    Attributes:
        x: The estimates, `(B, T, *shape)`; causal unless the tracker has a lag.
        state: The last state, from which tracking can go on.
        converged: False where a solver missed its tolerance or the estimate does not fit `y`, `(B, T)`.
        records: The state fields named in `record`, each `(B, T, ...)`. Entry `t` is from frame `t`'s own step.
    """

    x: Tensor
    state: State
    converged: Tensor
    records: dict[str, Tensor]

    @property
    def std(self) -> Tensor:
        """The error bars, `(B, T, *shape)`, if they were recorded."""
        if "std" not in self.records:
            raise AttributeError('no error bars were kept; track with record=["std"]')
        return self.records["std"]


@dataclass(frozen=True)
class Estimate:
    """One frame of a stream.

    Attributes:
        x: The frame, `(B, *shape)`.
        state: The state that it was read from: that of `lag` frames later.
        converged: Whether both that step and the frame's own converged, `(B,)`.
        fits: Whether the frame's own step explained its measurements, `(B,)`.
        outliers: The readings that a robust filter set aside in that step, boolean `(B, M)`.
        prediction_gain: What it multiplied that step's prediction by, `(B,)`.
    """

    x: Tensor
    state: State
    converged: Tensor
    fits: Tensor
    outliers: Tensor | None = None
    prediction_gain: Tensor | None = None


class Tracker(nn.Module):
    """Runs a filter over time: `state_t = filter(state_{t-1}, y_t, A_t)`.

    NaN in `y` marks a missing measurement, and a frame of NaN is prediction only.

    Args:
        filter: The step.
        lag: Estimate frame `t` from the frames up to `t + lag`. The filter must hold a window of `lag + 1` or more.
        truncate: Cut gradients through time after every so many frames.
        recompute: Recompute each step in the backward pass, which saves the memory of its activations.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> from torch_sparse_kf.operators import Gaussian
        >>> x = torch.zeros(1, 3, 64).index_fill(2, torch.tensor([5, 40]), 1.0)
        >>> A = Gaussian(64, rate=0.5)
        >>> y = torch.stack([A.at(t)(x[:, t]) for t in range(3)], 1)
        >>> torch.allclose(Tracker(RWL1DF())(y, A).x, x, atol=0.05)
        True
    """

    def __init__(self, filter: Filter, *, lag: int = 0, truncate: int | None = None, recompute: bool = False) -> None:
        super().__init__()
        if not isinstance(filter, nn.Module):
            raise TypeError(f"filter must be a Filter instance such as RWL1DF(), got {filter!r}")
        if truncate is not None:
            check_count("truncate", truncate)
        check_count("lag", lag, minimum=0)
        if lag and lag >= (window := filter.window):
            held = f"only {window} frames" if window > 1 else "no past frames; tv-window and homotopy-kalman do"
            raise ValueError(f"lag {lag} needs a window of {lag + 1} frames, but this filter holds {held}")
        self.filter, self.lag, self.truncate, self.recompute = filter, lag, truncate, recompute

    def forward(
        self,
        y: Tensor,
        A: Operator | Tensor,
        state: State | Tensor | None = None,
        *,
        control: Tensor | None = None,
        record: Sequence[str] = (),
        progress: bool = False,
    ) -> Track:
        """Track a whole sequence.

        Args:
            y: Measurements `(B, T, M)`, or `(B, T, *A.out_shape)`.
            A: An operator, or a tensor `(M, N)`, `(T, M, N)`, `(B, 1, M, N)` or `(B, T, M, N)`.
            state: A state to go on from, the first mean `(B, *shape)`, or `None` for mean zero.
            control: Known inputs `(B, T, *shape)`; entry `t` is added to the prediction of frame `t`.
            record: Further state fields to keep for every frame, such as "std" or "log_likelihood".
            progress: Show a progress bar.
        """
        fields: dict[str, list[Tensor]] = {name: [] for name in ([record] if isinstance(record, str) else record)}
        if self.lag and "std" in fields:
            raise ValueError("std belongs to the causal estimate, not to one with a lag; record it with lag=0")
        is_bare = isinstance(self.filter, Filter) and not (fields or progress or self.lag or control is not None)
        if is_bare and (whole := self.filter._shortcut(state, check_tensor("y", y), A)) is not None:
            return Track(*whole, records={})

        def recorded(states: Iterable[State]) -> Iterator[State]:
            for state in states:
                for name, values in fields.items():
                    values.append(_field(state, name))
                yield state

        estimates: Iterable[Estimate] = self._delayed(recorded(self.states(y, A, state, control=control)))
        if progress:
            estimates = track(estimates, "Tracking", total=y.shape[1], console=Console(stderr=True))
        frames, converged, fits = [], [], []
        for estimate in estimates:
            frames.append(_in_precision_of(y, estimate.x))
            converged.append(estimate.converged)
            fits.append(estimate.fits)
        if has_values(y) and not (free_to_inspect(y) or frames[-1].requires_grad):  # its steps did not wait to look
            warn_of_misfit(torch.stack(fits))
        records = {name: _stacked(name, values) for name, values in fields.items()}
        return Track(torch.stack(frames, 1), estimate.state, torch.stack(converged, 1), records)

    def states(
        self, y: Tensor, A: Operator | Tensor, state: State | Tensor | None = None, *, control: Tensor | None = None
    ) -> Iterator[State]:
        """Yield each frame's state, holding one at a time. Arguments as for the whole sequence."""
        operator, frames = checked_sequence(y, A, state.frame if isinstance(state, State) else 0)
        if control is not None and check_tensor("control", control).shape[1:2] != y.shape[1:2]:
            raise ValueError(f"control must have shape (B, {y.shape[1]}, *shape) to fit y, got {tuple(control.shape)}")
        for t, frame in enumerate(frames):
            state = self._advance(state, y[:, t], operator.at(frame), None if control is None else control[:, t])
            yield state

    def stream(
        self,
        frames: Iterable[tuple[Tensor, Operator | Tensor]],
        state: State | Tensor | None = None,
        *,
        device: torch.device | str | None = None,
    ) -> Iterator[Estimate]:
        """Yield one `Estimate` for each frame, in order, `lag` frames after it was measured. Memory stays flat.

        Args:
            frames: Each frame's `y` and operator, as `step` takes them and `load_measurements` yields them.
            state: As for the whole sequence.
            device: Move each frame there first. On Apple's MPS, that rounds double precision to single.
        """

        def states(state: State | Tensor | None) -> Iterator[State]:
            for frame in frames:
                y, A = frame if device is None else on_device(*frame, torch.device(device))
                yield (state := self.step(y, A, state)[1])

        return self._delayed(states(state))

    def step(
        self, y: Tensor, A: Operator | Tensor, state: State | Tensor | None = None, *, control: Tensor | None = None
    ) -> tuple[Tensor, State]:
        """Track one frame, and return its causal estimate `(B, *shape)` and the new state.

        Args:
            y: Measurements `(B, M)`, or `(B, *A.out_shape)`.
            A: A tensor `(M, N)` or `(B, M, N)`, or an operator; one that changes is taken at the state's frame.
            state: As for the whole sequence.
            control: A known input `(B, *shape)`, which is added to the prediction.
        """
        frame = state.frame if isinstance(state, State) else 0
        state = self._advance(state, y, as_frame_operator(A).at(frame), control)
        return _in_precision_of(y, state.x).clone(), state

    def load_state(self, path: PathLike) -> State:
        """Read a file written by `State.save`. Tracking goes on as if it had never stopped."""
        return load_state(path)

    def _advance(self, state: State | Tensor | None, y: Tensor, A: Operator, control: Tensor | None) -> State:
        if isinstance(state, State) and self.truncate and state.frame % self.truncate == 0:
            state = state.detach()
        inputs = (state, y, A) if control is None else (state, y, A, control)
        if self.recompute and torch.is_grad_enabled():
            return checkpoint(self.filter, *inputs, use_reentrant=False)
        return self.filter(*inputs)

    def _delayed(self, states: Iterable[State]) -> Iterator[Estimate]:
        """Hold each frame back for `lag` more. The last frames have fewer after them, and all come from one state."""
        waiting: deque[tuple[Tensor, Tensor, Tensor | None, Tensor | None]] = deque()

        def oldest(state: State) -> Estimate:
            converged, *own = waiting.popleft()
            if not waiting:
                return Estimate(state.x, state, converged, *own)
            # A copy, since a view would keep the whole window alive.
            x = self.filter.smoothed(state, len(waiting)).clone()
            return Estimate(x, state, converged & waiting[-1][0], *own)

        for state in states:
            waiting.append(
                (_flag(state.converged, state), _flag(state.fits, state), state.outliers, state.prediction_gain)
            )
            if len(waiting) > self.lag:
                yield oldest(state)
        while waiting:
            yield oldest(state)


def _flag(flag: Tensor | None, state: State) -> Tensor:
    return state.x.new_ones(len(state.x), dtype=torch.bool) if flag is None else flag


def _stacked(name: str, values: list[Tensor]) -> Tensor:
    if len({value.shape for value in values}) > 1:
        raise ValueError(f"{name} changes its shape from frame to frame and cannot be recorded; use Tracker.states")
    return torch.stack(values, 1)


def _field(state: State, name: str) -> Tensor:
    if not isinstance(field := getattr(state, name, None), Tensor):
        known = [key for key in dir(state) if not key.startswith("_") and isinstance(getattr(state, key), Tensor)]
        raise ValueError(f"record must be one of {', '.join(known)}; got {name!r}")
    return field


def _in_precision_of(y: Tensor, x: Tensor) -> Tensor:
    """Half-precision measurements are filtered in single precision, and answered in their own."""
    return x.to(y.dtype) if y.dtype in (torch.float16, torch.bfloat16) and x.dtype == torch.float32 else x
