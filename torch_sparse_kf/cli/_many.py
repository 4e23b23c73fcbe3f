"""`sparse-kf track` on many files: in batches, on several devices, and going on from an earlier run."""

import collections
import contextlib
import functools
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch

from torch_sparse_kf._checks import status_unspoken
from torch_sparse_kf.catalog import AUTO
from torch_sparse_kf.cli import _receipts
from torch_sparse_kf.cli._console import progress, say
from torch_sparse_kf.cli._findings import Findings, listed
from torch_sparse_kf.cli._inputs import check_outputs, device_named, side_inputs, with_headers
from torch_sparse_kf.cli._jobs import Job, Session, Spool, check_format, steps_of
from torch_sparse_kf.cli._receipts import Task
from torch_sparse_kf.cli._trackers import spec_from
from torch_sparse_kf.data.readers import measurements_in
from torch_sparse_kf.evaluation._labels import describe

_Opened = tuple[Task, Job, list[str]]  # and the warnings of its reader


def run(options: Namespace) -> None:
    if options.resume or options.save_state:
        raise ValueError("--resume and --save-state are for one file; to go on with many, repeat the command")
    device, tasks, settings = device_named(options.device), _tasks(options), _receipts.settings_of(options)
    if options.filter or options.checkpoint or options.tuned:  # a bad flag is said once, and not for each file
        with warnings.catch_warnings(action="ignore"):
            spec_from(options, AUTO)
    waiting = [task for task in tasks if not _is_finished(task, settings)]
    if len(waiting) < len(tasks):
        print(f"{len(tasks) - len(waiting)} of {len(tasks)} files were finished by an earlier run.", flush=True)
    size = max(1, min(options.batch_size, -(-len(waiting) // options.devices)))
    shares = [waiting[first : first + size] for first in range(0, len(waiting), size)]
    if options.devices > 1 and shares:
        from unrolled.training.devices import share_out  # Lightning is slow to import

        if device.index is not None:
            raise ValueError(f"--devices takes the first {options.devices} of a kind; pass --device {device.type}")
        share_out(functools.partial(_track_share, options, settings), shares, options.devices, device.type)
    else:
        with progress("Files", len(waiting)) as advance:
            for share in shares:
                _track_share(options, settings, share, device, advance)
    if failed := [task.source.name for task in waiting if _receipts.warnings_if_finished(task, settings) is None]:
        raise ValueError(f"{len(failed)} of {len(tasks)} files failed: {listed(failed)}")
    print(f"All {len(tasks)} estimates are in {options.output}.")


def _tasks(options: Namespace) -> list[Task]:
    beside, suffix = {path.resolve() for path in side_inputs(options)}, f".{(options.format or 'npy').lstrip('.')}"
    folders = [folder for folder in (options.output, options.std) if folder]
    sources: dict[Path, Path] = {}
    for given in options.measurements:
        if given.is_dir() and given.resolve() in map(Path.resolve, folders):
            raise ValueError(f"the outputs would join the measurements in {given}; choose another folder")
        found = measurements_in(given) if given.is_dir() else [given]
        sources |= {path.resolve(): path for path in found if path.resolve() not in beside}
    if not sources:
        raise FileNotFoundError(f"{', '.join(map(str, options.measurements))} holds no measurement files")
    for folder in folders:
        if folder.is_file() or (folder.suffix and not folder.exists() and _is_format(folder)):
            raise NotADirectoryError(f"many files need a folder to be written to, not {folder}; see --format")
    names = collections.defaultdict(list)
    for source in sources.values():
        names[source.stem.casefold()].append(source)
    if twins := next((paths for paths in names.values() if len(paths) > 1), None):
        raise ValueError(f"{' and '.join(map(str, twins))} would share an output; track them into different folders")
    tasks = [
        Task(source, options.output / (source.stem + suffix), options.std and options.std / (source.stem + suffix))
        for source in sources.values()
    ]
    check_format(tasks[0].output)
    for task in tasks:
        check_outputs(with_headers(task[1:]), [*with_headers(task[:1]), *side_inputs(options)])
    return tasks


def _is_format(path: Path) -> bool:
    try:
        check_format(path)
    except ValueError:
        return False
    return True


def _is_finished(task: Task, settings: str) -> bool:
    earlier = _receipts.warnings_if_finished(task, settings)
    for warning in earlier or ():
        say("warning", f"{task.source}: {warning}")
    return earlier is not None


@torch.no_grad()
def _track_share(
    options: Namespace,
    settings: str,
    tasks: Sequence[Task],
    device: torch.device,
    advance: Callable[[], None] = lambda: None,
) -> None:
    """A file that can share no batch is tracked at once, so that at most one large one is open."""

    def track(batch: Sequence[_Opened]) -> None:
        with _failing_alone(batch[0][0] if len(batch) == 1 else None):
            _track_batch(options, settings, batch, device)
        for opened in batch:
            if len(batch) == 1 or _receipts.warnings_if_finished(opened[0], settings) is not None:
                advance()
            else:  # another file may have been the cause, or the batch's size
                track([opened])

    batches: dict[Any, list[_Opened]] = collections.defaultdict(list)
    for task in tasks:
        with _failing_alone(task):
            with _recorded() as said:
                job = Job.open(task.source, options)
            if (kind := job.acquisition.batch_key()) is None:
                track([(task, job, said)])
            else:
                batches[kind, repr(job.spec), job.acquisition.noise_var].append((task, job, said))
            continue
        advance()
    for batch in batches.values():
        track(batch)


def _track_batch(options: Namespace, settings: str, batch: Sequence[_Opened], device: torch.device) -> None:
    jobs = [job for _, job, _ in batch]
    for job in jobs:
        job.findings = Findings()
    steps = steps_of(batch[0][0].source, jobs[0].acquisition, options)
    with contextlib.ExitStack() as stack:
        estimates, deviations = [Spool(stack) for _ in jobs], [Spool(stack) for _ in jobs if options.std]
        with _recorded() as shared, status_unspoken():
            session = Session(jobs, jobs[0].tracker(options), device, options.precision)
            for step in session.estimates(steps):
                parts = (*step, *(session.deviations() if options.std else ()))
                for spool, part in zip(estimates + deviations, parts, strict=True):
                    spool.append(part)
        for index, (task, job, earlier) in enumerate(batch):
            with _recorded() as own:
                job.write(task.output, estimates[index])
                if task.std:
                    job.write(task.std, deviations[index], levels=False)
                job.findings.warn(len(steps))
            _receipts.issue(task, settings, said := dict.fromkeys(earlier + shared + own))
            for warning in said:
                say("warning", f"{task.source}: {warning}")
            sys.stdout.write(" ".join([job.summary(task.output, steps), *job.remarks]) + "\n")
            sys.stdout.flush()


@contextlib.contextmanager
def _failing_alone(task: Task | None) -> Iterator[None]:
    """An error ends the block, and is reported if it is known whose it is."""
    try:
        yield
    except Exception as error:
        if os.environ.get("SPARSE_KF_TRACEBACK"):
            raise
        if task is not None:
            cause = describe(error)
            say("error", cause if str(task.source) in cause else f"{task.source}: {cause}")


@contextlib.contextmanager
def _recorded() -> Iterator[list[str]]:
    """The block's warnings, once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [" ".join(str(each.message).split()) for each in caught]
