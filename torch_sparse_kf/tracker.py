"""The loop over time."""

import contextlib
import copy
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self, cast

import torch
from rich.console import Console
from rich.progress import track
from torch import Tensor, nn
from torch.utils import _pytree as pytree
from torch.utils.checkpoint import checkpoint

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._disk_stack import DiskStack
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import check_tensor, free_to_inspect, has_values
from torch_sparse_kf.calibration import Check, calibrated, is_taken_at_its_word, std_of, unchecked
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Filter, Step, may_scan
from torch_sparse_kf.forecasting import Forecast, forecasts
from torch_sparse_kf.frames import SampleFrames, latest
from torch_sparse_kf.guards import warn_of_misfit
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.batching import PerSample
from torch_sparse_kf.operators.measured import (
    as_frame_operator,
    as_operator,
    checked_sequence,
    known_complete,
    on_device,
    operator_at,
)
from torch_sparse_kf.padding import Padding
from torch_sparse_kf.replay import Replay
from torch_sparse_kf.smoothing import Estimate, check_smoothable, delayed, has_backward_pass, smoothed
from torch_sparse_kf.state import State, StoredState, field_of, next_frame


@dataclass(frozen=True)
class Track:
    """A tracked sequence. It is a pytree, so `torch.compile` and `torch.func` see its tensors.

    Attributes:
        x: The estimates, `(B, T, *shape)`; causal unless the tracker has a lag or smooths.
        state: The last state, from which tracking can go on.
        converged: False where a solver missed its tolerance or the estimate does not fit `y`, `(B, T)`.
        records: The state fields named in `record`, each `(B, T, ...)`. Entry `t` is from frame `t`'s own step,
            but a smoothed "std" is that of the smoothed estimate.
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


pytree.register_dataclass(Track, serialized_type_name="torch_sparse_kf.Track")
Instrument = Operator | Tensor | Sequence[Operator | Tensor]


class Tracker(nn.Module):
    """Runs a filter over time: `state_t = filter(state_{t-1}, y_t, A_t)`.

    NaN in `y` marks a missing measurement, and a frame of NaN is prediction only.

    Args:
        filter: The step.
        lag: Estimate frame `t` from the frames up to `t + lag`. The filter must hold a window of `lag + 1` or more.
        smooth: Estimate every frame from the whole sequence. A Kalman filter does so exactly. Any other runs forward
            and then back, and its two estimates are weighed by their error bars, or alike if it has none.
        truncate: Cut gradients through time after every so many frames.
        recompute: Recompute each step in the backward pass, which saves the memory of its activations.
        replay: On CUDA, and without gradients, replay a step of fixed length as a graph. The first replayed frames are
            checked against eager ones, and a step that cannot be captured stays eager.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> from torch_sparse_kf.operators import Gaussian
        >>> x = torch.zeros(1, 3, 64).index_fill(2, torch.tensor([5, 40]), 1.0)
        >>> A = Gaussian(64, rate=0.5)
        >>> y = torch.stack([A.at(t)(x[:, t]) for t in range(3)], 1)
        >>> torch.allclose(Tracker(RWL1DF())(y, A).x, x, atol=0.05)
        True
    """

    def __init__(
        self,
        filter: Filter,
        *,
        lag: int = 0,
        smooth: bool = False,
        truncate: int | None = None,
        recompute: bool = False,
        replay: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(filter, nn.Module):
            raise TypeError(f"filter must be a Filter instance such as RWL1DF(), got {filter!r}")
        check_count("truncate", truncate, optional=True)
        check_count("lag", lag, minimum=0)
        if lag and lag >= (window := filter.window):
            held = f"only {window} frames" if window > 1 else "no past frames; tv-window and homotopy-kalman do"
            raise ValueError(f"lag {lag} needs a window of {lag + 1} frames, but this filter holds {held}")
        if smooth:
            if lag:
                raise ValueError("smooth already uses every later frame, so it takes no lag")
            if truncate is not None or recompute:
                raise ValueError("truncate and recompute are for a tracker that runs forward only; drop smooth")
            check_smoothable(filter)
        self.filter, self.lag, self.smooth, self.truncate, self.recompute = filter, lag, smooth, truncate, recompute
        self.replay, self._replay = replay, Replay()

    def forward(
        self,
        y: Tensor,
        A: Instrument,
        state: State | Tensor | None = None,
        *,
        lengths: Tensor | Sequence[int] | None = None,
        control: Tensor | None = None,
        dt: Tensor | None = None,
        dynamics: DynamicsLike = None,
        record: Sequence[str] = (),
        progress: bool = False,
    ) -> Track:
        """Track a whole sequence.

        Args:
            y: Measurements `(B, T, M)`, or `(B, T, *A.out_shape)`.
            A: An operator, or a tensor `(M, N)`, `(T, M, N)`, `(B, 1, M, N)` or `(B, T, M, N)`; or a list with
                one for each sample.
            state: A state to go on from, the first mean `(B, *shape)`, or `None` for mean zero.
            lengths: Each sample's number of frames, `(B,)`. What `y` holds after that is ignored, the estimates there
                are zero, and the sample's state is that at its own end. To a smoother the padding is a last gap.
            control: Known inputs `(B, T, *shape)`; entry `t` is added to the prediction of frame `t`. For dynamics
                that take them, such as `f(x, u, dt)`, they may have any size, `(B, T, ...)`.
            dt: The time from the frame before to each frame, `(T,)` or `(B, T)`.
            dynamics: Those of this sequence, in place of the filter's own.
            record: Further state fields to keep for every frame, such as "log_likelihood". With "std" any filter gives
                error bars. Unless its model is given in full they are checked against the data, by a second update.
            progress: Show a progress bar.
        """
        if dynamics is not None:
            tracker = self._with(dynamics)
            return tracker(y, A, state, lengths=lengths, control=control, dt=dt, record=record, progress=progress)
        A, padding = _batched(A, padded=lengths is not None), None if lengths is None else Padding(lengths, y)
        if padding is not None:
            y = padding.filled(y, torch.nan)
            control, dt = padding.known(control, 0), padding.known(dt, 1)
        fields: dict[str, list[Tensor]] = {name: [] for name in ([record] if isinstance(record, str) else record)}
        check = self._check("std" in fields)
        needs_steps = progress or dt is not None or padding is not None or isinstance(next_frame(state), SampleFrames)
        needs_steps |= check is calibrated and not is_taken_at_its_word(self.filter)
        if not needs_steps and (whole := self._scanned(y, A, state, control, list(fields))) is not None:
            return whole

        def recorded(state: State) -> State:
            for name in fields.keys() - {"std"}:
                fields[name].append(field_of(state, name))
            if padding is not None:
                padding.watch(state)
            return state

        def states(state: State | Tensor | None) -> Iterator[State]:
            for step in steps:
                yield recorded(state := check(self.filter, state, step, self._advance(state, step, steps)))

        steps = _steps(y, A, state, control, dt)
        estimates: Iterable[Estimate]
        if self.smooth:
            estimates = smoothed(self.filter, steps, state, list, check, watch=recorded)
        else:
            estimates = delayed(self.filter, states(state), self.lag, std_of if "std" in fields else None)
        if progress:
            estimates = track(estimates, "Tracking", total=y.shape[1], console=Console(stderr=True))
        frames, converged, fits = [], [], []
        for estimate in estimates:
            frames.append(_in_precision_of(y, estimate.x))
            converged.append(estimate.converged)
            fits.append(estimate.fits)
            if "std" in fields:
                fields["std"].append(field_of(estimate.state, "std") if estimate.std is None else estimate.std)
        if has_values(y) and not (free_to_inspect(y) or frames[-1].requires_grad):  # on a GPU the steps did not warn
            warn_of_misfit(torch.stack(fits))
        records = {name: _stacked(name, values) for name, values in fields.items()}
        x, flags = torch.stack(frames, 1), torch.stack(converged, 1)
        if padding is None:
            return Track(x, estimate.state, flags, records)
        records = {name: padding.filled(each, 0) for name, each in records.items()}
        return Track(
            padding.filled(padding.ended(x, self.filter, self.lag), 0),
            padding.state(),
            padding.filled(flags, True),
            records,
        )

    def states(
        self,
        y: Tensor,
        A: Instrument,
        state: State | Tensor | None = None,
        *,
        control: Tensor | None = None,
        dt: Tensor | None = None,
        dynamics: DynamicsLike = None,
    ) -> Iterator[State]:
        """Yield each frame's state, holding one at a time. Arguments as for the whole sequence."""
        tracker, steps = self._with(dynamics), _steps(y, A, state, control, dt)
        for step in steps:
            yield (state := tracker._advance(state, step, steps))

    def forecast(
        self,
        y: Tensor,
        A: Instrument,
        steps: int,
        state: State | Tensor | None = None,
        *,
        control: Tensor | None = None,
        dt: Tensor | None = None,
    ) -> Forecast:
        """Track a sequence, and predict the frames after it.

        The error bars are those of `record=["std"]` over a gap: a given model's own, or else checked against the data.

        Args:
            y: Measurements, as for the whole sequence.
            A: Their operator.
            steps: `K`, the number of frames to predict.
            state: As for the whole sequence.
            control: Known inputs for all `T + K` frames.
            dt: Their time steps.
        """
        check_count("steps", steps)
        frames = checked_sequence(y, A := _batched(A), latest(next_frame(state)))[1]
        inputs = list(_known_inputs(control, dt, len(frames) + steps))
        for frame, known in zip(given := _steps(y, A, state, None, None), inputs, strict=False):
            step = Step(frame.y, frame.A, *known)
            state = calibrated(self.filter, state, step, self._advance(state, step, given))
        ahead = list(forecasts(self.filter, cast(State, state), step, inputs[len(frames) :], calibrated))
        x, std = (torch.stack([getattr(each, name) for each in ahead], 1) for name in ("x", "std"))
        return Forecast(_in_precision_of(y, x), std, ahead[0].state)

    def stream(
        self,
        frames: Iterable[tuple[Tensor, Operator | Tensor]],
        state: State | Tensor | None = None,
        *,
        device: torch.device | str | None = None,
        control: Iterable[Tensor] | None = None,
        dt: Iterable[Tensor | float] | None = None,
        forecast: int = 0,
        std: bool | Check = False,
    ) -> Iterator[Estimate]:
        """Yield one `Estimate` for each frame, in order, `lag` frames after it was measured. Memory stays flat.

        A tracker that smooths reads all the frames first, and keeps them in temporary files.

        Args:
            frames: Each frame's `y` and operator, as `step` takes them and `load_measurements` yields them.
            state: As for the whole sequence.
            device: Move each frame there first. On Apple's MPS, that rounds double precision to single.
            control: Each frame's known input, as `step` takes it.
            dt: Each frame's time step.
            forecast: Go on for so many frames after the last. Any `control` and `dt` must cover those too.
            std: Give each estimate error bars, as `record=["std"]` does. A function takes the place of their check.
        """
        check_count("forecast", forecast, minimum=0)
        moved = frames if device is None else (on_device(*frame, torch.device(device)) for frame in frames)
        first, check, last = next_frame(state), self._check(std), dict[str, Any]()
        inputs = zip(_endless("control", control, latest(first)), _endless("dt", dt, latest(first)), strict=True)

        def steps() -> Iterator[Step]:
            for count, (y, A) in enumerate(moved):
                last["step"] = Step(y, operator_at(as_frame_operator(A), first + count), *next(inputs))
                yield last["step"]

        def states(state: State | Tensor | None) -> Iterator[State]:
            for step in steps():
                yield (state := check(self.filter, state, step, self._advance(state, step, inputs)))

        def estimates() -> Iterator[Estimate]:
            with contextlib.ExitStack() as files:
                if self.smooth:
                    tracked = smoothed(self.filter, steps(), state, lambda: files.enter_context(DiskStack()), check)
                else:
                    tracked = delayed(self.filter, states(state), self.lag, std_of if std else None)
                for estimate in tracked:
                    yield estimate
            if last and forecast:
                filter = self.filter.for_smoothing(state) if self.smooth else self.filter
                yield from forecasts(filter, estimate.state, last["step"], itertools.islice(inputs, forecast), check)

        return estimates()

    def step(
        self,
        y: Tensor,
        A: Instrument,
        state: State | Tensor | None = None,
        *,
        control: Tensor | None = None,
        dt: Tensor | float | None = None,
        dynamics: DynamicsLike = None,
        complete: bool = False,
    ) -> tuple[Tensor, State]:
        """Track one frame, and return its causal estimate `(B, *shape)` and the new state.

        Args:
            y: Measurements `(B, M)`, or `(B, *A.out_shape)`.
            A: A tensor `(M, N)` or `(B, M, N)`, an operator, or a list with one for each sample. One that changes is
                taken at the state's frame.
            state: As for the whole sequence.
            control: A known input `(B, *shape)`, which is added to the prediction, or `(B, ...)` for dynamics that
                take it.
            dt: The time since the frame before, a number or `(B,)`.
            dynamics: In place of the filter's own.
            complete: Promise that `y` holds no NaN. On a GPU a step cannot look without waiting, and so provides for
                gaps, which is slower. A whole sequence, and a stream from the host, need no such promise.
        """
        y = known_complete(check_tensor("y", y)[:]) if complete else y
        A = operator_at(as_frame_operator(_batched(A)), next_frame(state))
        state = self._with(dynamics)._advance(state, Step(y, A, control, dt))
        return _in_precision_of(y, state.x).clone(), state

    def load_state(self, path: PathLike) -> State:
        """Read a file written by `State.save`. Tracking goes on as if it had never stopped."""
        return StoredState.read(path).state_for(self.filter)

    def _with(self, dynamics: DynamicsLike) -> Self:
        if dynamics is None:
            return self
        other = copy.copy(self)
        other._modules = self._modules | {"filter": self.filter.with_dynamics(dynamics)}
        if self.smooth:
            check_smoothable(other.filter)
        return other

    def _check(self, std: bool | Check) -> Check:
        if std and self.lag:
            raise ValueError("std belongs to the causal estimate, not to one with a lag; record it with lag=0")
        return std if callable(std) else calibrated if std else unchecked

    def _scanned(
        self, y: Tensor, A: Operator | Tensor, state: State | Tensor | None, control: Tensor | None, record: list[str]
    ) -> Track | None:
        """The filter's `scan`, where it has one and nothing needs the steps."""
        step, cuts_gradients = self.filter, torch.is_grad_enabled() and (self.truncate or self.recompute)
        if self.lag or cuts_gradients or not may_scan(step, y) or (self.smooth and not has_backward_pass(step)):
            return None
        A, options = checked_sequence(y, A)[0], {"smooth": True} if self.smooth else {}
        if (found := step.scan(state, y, A, control, ["x", "converged", *record], **options)) is None:
            return None
        fields, last = found
        records = {name: fields[name] for name in record}
        return Track(_in_precision_of(y, fields["x"]), last, fields["converged"], records)

    def _advance(self, state: State | Tensor | None, step: Step, call: object = None) -> State:
        if isinstance(state, State) and self.truncate and latest(state.frame) % self.truncate == 0:
            state = state.detach()
        inputs = state, *step.arguments()
        if self.recompute and torch.is_grad_enabled():
            return checkpoint(self.filter, *inputs, use_reentrant=False)
        if self.replay and isinstance(state, State) and state.x.is_cuda and not torch.compiler.is_compiling():
            return self._replay(self.filter, state, step, call or object())
        return self.filter(*inputs)


def _steps(
    y: Tensor, A: Instrument, state: State | Tensor | None, control: Tensor | None, dt: Tensor | None
) -> Iterator[Step]:
    operator, frames = checked_sequence(y, _batched(A), latest(first := next_frame(state)))
    first = first if frames.start else 0  # matrices that match y frame for frame are those of this call
    complete = y.detach().sum([0, *range(2, y.ndim)]).isfinite().tolist() if has_values(y) else [False] * len(frames)
    for t, (taken, known) in enumerate(zip(y.unbind(1), _known_inputs(control, dt, len(frames)), strict=True)):
        yield Step(known_complete(taken) if complete[t] else taken, operator_at(operator, first + t), *known)


def _batched(A: Instrument, *, padded: bool = False) -> Operator | Tensor:
    if isinstance(A, list | tuple):
        return PerSample([as_operator(each) for each in A], padded=padded)
    return cast(Operator | Tensor, A)


def _known_inputs(
    control: Tensor | None, dt: Tensor | None, length: int
) -> Iterator[tuple[Tensor | None, Tensor | None]]:
    """Each frame's control and time step."""
    if control is not None and check_tensor("control", control).shape[1:2] != (length,):
        raise ValueError(f"control must have shape (B, {length}, *shape) to fit y, got {tuple(control.shape)}")
    if dt is not None and (check_tensor("dt", dt).ndim > 2 or dt.shape[-1:] != (length,)):
        raise ValueError(f"dt must have shape ({length},) or (B, {length}) to fit y, got {tuple(dt.shape)}")
    for t in range(length):
        yield None if control is None else control[:, t], None if dt is None else dt[..., t]


def _endless(name: str, values: Iterable[Any] | None, first: int) -> Iterator[Any]:
    """The values of a stream's input from frame `first` on, or `None` for ever. It is an error if they run out."""
    for value in itertools.repeat(None) if values is None else values:
        yield value
        first += 1
    raise ValueError(f"{name} ends before frame {first}")


def _stacked(name: str, values: list[Tensor]) -> Tensor:
    if len({value.shape for value in values}) > 1:
        raise ValueError(f"{name} changes its shape from frame to frame and cannot be recorded; use Tracker.states")
    return torch.stack(values, 1)


def _in_precision_of(y: Tensor, x: Tensor) -> Tensor:
    """Half-precision measurements are filtered in single precision, and answered in their own."""
    return x.to(y.dtype) if y.dtype in (torch.float16, torch.bfloat16) and x.dtype == torch.float32 else x
