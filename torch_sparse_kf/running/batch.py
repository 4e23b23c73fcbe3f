"""Jobs on their way through one tracker."""

import collections
import contextlib
import dataclasses
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf.data.acquisition import Step, batch_noise_var, batched, side_by_side
from torch_sparse_kf.evaluation.runner import run_tracker
from torch_sparse_kf.running.jobs import Job
from torch_sparse_kf.running.settings import PRECISIONS
from torch_sparse_kf.smoothing import Estimate
from torch_sparse_kf.spec import built
from torch_sparse_kf.state import State
from torch_sparse_kf.tracker import Tracker


def tracker_for(jobs: Sequence[Job]) -> Tracker:
    first, noise_var = jobs[0], batch_noise_var([job.noise_var for job in jobs], [job.rows for job in jobs])
    made = built(first.candidate, first.acquisition.shape, noise_var=noise_var, lag=first.settings.lag, exact=True)
    return Tracker(made.filter, smooth=True).eval() if first.settings.smooth else made


class Batch:
    """Jobs with one `batch_key`. Its `state` is the one to go on from, and later the last."""

    def __init__(self, jobs: Sequence[Job], tracker: Tracker, state: State | None = None) -> None:
        self.jobs, self.tracker, self.state = jobs, tracker, state
        ends = itertools.accumulate(job.rows for job in jobs)
        self.rows = {job: slice(end - job.rows, end) for job, end in zip(jobs, ends, strict=True)}

    def state_of(self, job: Job) -> State:
        assert self.state is not None
        return self.state[self.rows[job]] if len(self.jobs) > 1 else self.state

    def recorded(self, steps: range, control: Tensor | None = None) -> Iterator[list[Tensor | None]]:
        """The `estimates` of these steps of the jobs' recordings."""
        with contextlib.closing(side_by_side([job.acquisition for job in self.jobs])) as frames:
            control = None if control is None else control[steps.start :]
            yield from self.estimates(itertools.islice(frames, steps.start, steps.stop), steps.start, control)

    def estimates(
        self, frames: Iterable[Sequence[Step | None]], start: int = 0, control: Tensor | None = None
    ) -> Iterator[list[Tensor | None]]:
        """For steps that are `side_by_side`, each job's estimate on the host, or `None` once the job has ended."""
        first, settings, device = self.jobs[0], self.jobs[0].settings, torch.device(self.jobs[0].settings.device)
        if (precision := PRECISIONS[settings.precision]) and not self.tracker.filter.allows_autocast:
            warnings.warn("--precision is for the learned networks; this filter keeps that of its data", stacklevel=1)
            precision = None
        tracked = run_tracker(
            self.tracker,
            ((None, y, A) for y, A in batched(map(self._counted, frames))),
            device,
            state=self.state,
            control=control,
            precision=precision,
            forecast=settings.forecast,
            std=bool(first.std),
            check_finite=False,
            timed=False,
        )
        estimates: Iterator[Estimate] = (estimate for _, estimate, _ in tracked)
        if device.type != "cpu":
            estimates = _downloaded(estimates, device, late=first.acquisition.length is not None)
        for estimate in estimates:
            self.state = estimate.state
            yield [self._share(job, estimate, start) for job in self.jobs]

    def _counted(self, steps: Sequence[Step | None]) -> Sequence[Step | None]:
        for job, step in zip(self.jobs, steps, strict=True):
            if step is not None:
                job.diagnostics.add_step(self.tracker.filter, *step)
        return steps

    def _share(self, job: Job, estimate: Estimate, start: int) -> Tensor | None:
        diagnostics, own = job.diagnostics, _mapped(estimate, lambda field: field[self.rows[job]])
        is_measured = diagnostics.frames < diagnostics.steps
        if not (is_measured or job.settings.forecast):
            return None
        if not own.x.isfinite().all():
            frame = f"frame {start + diagnostics.frames}" if is_measured else "a forecast"
            raise ValueError(f"the estimate of {frame} is not finite: the filter diverged")
        if is_measured:
            diagnostics.add_estimate(start, self.tracker.filter, own)
        if job.std and own.std is not None:
            job.std.append(own.std)
        return own.x


def _downloaded(estimates: Iterable[Estimate], device: torch.device, *, late: bool) -> Iterator[Estimate]:
    """On the host. If they may be `late`, each is awaited only once the device has the next frame to work on."""
    underway = collections.deque[tuple[Estimate, torch.Event]]()
    for estimate in itertools.chain(estimates, [None]):
        if estimate is not None:
            copy = _mapped(estimate, lambda field: field.to("cpu", non_blocking=True))
            underway.append((copy, torch.accelerator.current_stream(device).record_event()))
        if len(underway) > (late and estimate is not None):
            copy, arrival = underway.popleft()
            arrival.synchronize()
            yield copy


def _mapped(estimate: Estimate, function: Callable[[Tensor], Tensor]) -> Estimate:
    fields: dict[str, Any] = {name: function(each) for name, each in vars(estimate).items() if isinstance(each, Tensor)}
    return dataclasses.replace(estimate, **fields)
