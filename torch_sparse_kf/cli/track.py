"""`sparse-kf track`: one frame at a time is read, tracked and written, so memory does not grow with the sequence."""

import contextlib
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_sparse_kf._checks import status_unspoken
from torch_sparse_kf.cli import _many
from torch_sparse_kf.cli._console import progress
from torch_sparse_kf.cli._inputs import check_outputs, device_named, side_inputs, with_headers
from torch_sparse_kf.cli._jobs import Job, Session, Spool, check_format, steps_of
from torch_sparse_kf.data.acquisition import Step
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.tracker import Tracker


@torch.no_grad()
def run(options: Namespace) -> None:
    if options.std and options.lag:
        raise ValueError("--std is that of the newest frame, so it cannot go with --lag")
    if sum(map(bool, (options.causal, options.lag, options.smooth))) > 1:
        raise ValueError("--causal, --lag and --smooth each say how far to look ahead; give one of them")
    path, *others = options.measurements
    if others or path.is_dir():
        _many.run(options)
    elif options.format:
        raise ValueError("--format is for many files; the name after -o gives the format of one")
    else:
        _run_one(path, options)


def _run_one(path: Path, options: Namespace) -> None:
    outputs = with_headers([options.output, options.std, options.save_state])
    check_outputs(outputs, [*with_headers([path, options.resume]), *side_inputs(options)])
    if options.std:
        check_format(options.std)
    device, job = device_named(options.device), Job.open(path, options)
    tracker = job.tracker(options)
    state = _resumed(tracker, options.resume, job.acquisition.first()) if options.resume else None
    steps, session = (
        steps_of(path, job.acquisition, options, state),
        Session([job], tracker, device, options.precision, state),
    )
    for remark in job.remarks:
        print(remark, flush=True)

    with contextlib.ExitStack() as stack:
        deviations = Spool(stack) if options.std else None
        with progress("Tracking", len(steps) * (1 + options.smooth)) as advance, status_unspoken():
            # A smoother yields nothing until both of its passes are done.
            tracker.filter.register_forward_hook(lambda *_: advance())

            def estimates() -> Iterator[Tensor]:
                for (x,) in session.estimates(steps):
                    if deviations is not None:
                        deviations.append(*session.deviations())
                    yield x

            job.write(options.output, estimates())
        if deviations is not None:
            job.write(options.std, deviations, levels=False)
    if options.save_state and session.state is not None:
        session.state.save(options.save_state)
    job.findings.warn(len(steps))
    print(job.summary(options.output, steps))


def _resumed(tracker: Tracker, path: Path, first: Step) -> State:
    state, (y, A) = tracker.load_state(path), first
    if tuple(state.x.shape) != (len(y), *A.in_shape):
        raise ValueError(f"{path} holds signals {tuple(state.x.shape)}, but the file's are {(len(y), *A.in_shape)}")
    if type(state) is not (expected := type(tracker.filter.start(state.x, A))):
        raise ValueError(f"{path} holds a {type(state).__name__}, but this filter keeps a {expected.__name__}")
    return state
