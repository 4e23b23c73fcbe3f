"""The loop that drives a tracker over frames, for `track`, `predict`, `serve`, `compare` and `tune` alike."""

import collections
import contextlib
import itertools
import time
from collections.abc import Iterable, Iterator
from typing import TypeVar

import torch
from torch import Tensor

from torch_sparse_kf.calibration import calibrated
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import on_device
from torch_sparse_kf.smoothing import Estimate
from torch_sparse_kf.state import State
from torch_sparse_kf.tracker import Tracker

T = TypeVar("T")


def run_tracker(
    tracker: Tracker,
    steps: Iterable[tuple[T, Tensor, Operator]],
    device: torch.device,
    *,
    state: State | None = None,
    control: Tensor | None = None,
    precision: torch.dtype | None = None,
    start: int = 0,
    forecast: int = 0,
    std: bool = False,
    check_finite: bool = True,
    timed: bool = True,
) -> Iterator[tuple[T, Estimate, float]]:
    """For each step `(reference, y, A)`, yield its reference, its estimate, and the seconds that the tracker took.

    The reference is what the caller needs beside the estimate, such as the truth. It is held back for as long as the
    tracker lags. Reading or simulating a step is not timed, and never runs in the lower `precision`. `start` is the
    number of the first step, for the error that `check_finite` raises. The frames of a `forecast` come last, with the
    last reference. With `std` each estimate has error bars, whose check is not timed. Without `timed` and
    `check_finite` it never waits for the device, and the seconds are only those of the host.
    """
    source, references, began = iter(steps), collections.deque[T](), 0.0

    def autocast(enabled: bool) -> contextlib.AbstractContextManager:
        return contextlib.nullcontext() if precision is None else torch.autocast(device.type, precision, enabled)

    def now() -> float:
        if timed and device.type != "cpu":
            torch.accelerator.synchronize(device)
        return time.perf_counter()

    @contextlib.contextmanager
    def off_the_clock() -> Iterator[None]:
        nonlocal began
        paused = now()
        yield
        began += now() - paused

    @off_the_clock()
    def read() -> tuple[Tensor, Operator | Tensor] | None:
        with autocast(False):
            if (step := next(source, None)) is None:
                return None
            references.append(step[0])
            return on_device(*step[1:], device)

    check = off_the_clock()(calibrated) if std else False
    estimates = tracker.to(device).stream(iter(read, None), state, control=control, forecast=forecast, std=check)
    for t in itertools.count(start):
        began = now()
        with autocast(True):
            if (estimate := next(estimates, None)) is None:
                return
        seconds = now() - began
        if check_finite and not estimate.x.isfinite().all():
            raise ValueError(f"the estimate of frame {t} is not finite: the filter diverged")
        if references:
            reference = references.popleft()
        yield reference, estimate, seconds
