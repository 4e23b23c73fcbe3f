"""Many files: in batches, on several devices, and going on from an earlier run."""

import collections
import contextlib
import dataclasses
import functools
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import filelock
import torch

from torch_sparse_kf._checks import check_count, checked_device, status_unspoken
from torch_sparse_kf._disk_stack import Spool
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._launch import launched
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.data.readers import measurements_in
from torch_sparse_kf.data.vendors import refuse_vendors_file
from torch_sparse_kf.evaluation._labels import describe
from torch_sparse_kf.running.diagnostics import Diagnostics
from torch_sparse_kf.running.jobs import Batch, Job, Outcome
from torch_sparse_kf.running.paths import check_format, check_outputs, is_format, with_headers
from torch_sparse_kf.running.resume import FOLDER, Task, receipt_name
from torch_sparse_kf.running.settings import Settings, candidate_of, check_error_bars, side_inputs

_Opened = tuple[Task, Job, list[str]]  # and the warnings of its reader
_Work = Callable[[Sequence[Task], torch.device], object]


def track_files(
    files: PathLike | Sequence[PathLike],
    output: PathLike,
    settings: Settings | None = None,
    *,
    std: PathLike | None = None,
    format: str = "npy",
    batch_size: int = 16,
    progress: bool = False,
    on_outcome: Callable[[Outcome], object] | None = None,
    devices: int = 1,
    share_out: Callable[[_Work, list[list[Task]], int], None] | None = None,
) -> list[Outcome]:
    """Track measurement files into a folder, and return what became of each. A bad file does not stop the others.

    Files that were measured alike are tracked as one batch. A second call skips the files that the first finished, if
    nothing has changed and the filter is a name, a checkpoint or a `Candidate` with a `digest`. Under the same terms,
    processes that are started together, as by torchrun or srun, share the files and track each one once.

    Args:
        files: Files, folders of them, or one folder.
        output: The folder for the estimates, which are named after their files.
        settings: The filter, and how to read the files.
        std: A folder for the standard deviation of each entry.
        format: The suffix of the outputs.
        batch_size: Files a batch, at most.
        progress: Show a progress bar.
        on_outcome: Called as each file ends, in the process that tracked it.
        devices: How many `share_out` may use.
        share_out: Given `work`, `jobs` and `devices`, it calls `work(job, device)` for each job. `unrolled.predict`
            passes one that starts a process for each device.

    Examples:
        >>> outcomes = track_files("scans", "estimates", Settings(smooth=True), format="nii")  # doctest: +SKIP
    """
    settings, folders = settings or Settings(), [Path(each) for each in (output, std) if each is not None]
    check_error_bars(settings, std)
    check_count("batch_size", batch_size)
    check_count("devices", devices)
    device, candidate = checked_device(settings.device), candidate_of(settings)
    if (launch := launched()) is not None:  # the processes are there already
        devices, share_out = launch.processes, None
        if device.type == "cuda" and device.index is None:
            device = torch.device("cuda", launch.local_rank % torch.cuda.device_count())
    sources = _sources(files, folders, settings)
    with contextlib.ExitStack() as stack:
        is_repeatable = candidate.digest or isinstance(candidate.filter, str | Path)
        receipts = Path(output, FOLDER) if is_repeatable else Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tasks = [_task(source, folders, f".{format.lstrip('.')}", receipts, settings) for source in sources]
        check_format(tasks[0].output)
        earlier = {task: found for task in tasks if (found := task.outcome()) and not found.error}
        earlier = {task: dataclasses.replace(found, reused=True) for task, found in earlier.items()}
        if on_outcome:
            for outcome in earlier.values():
                on_outcome(outcome)
        waiting = [task for task in tasks if task not in earlier]
        size = max(1, min(batch_size, -(-len(waiting) // devices)))
        shares = [waiting[first : first + size] for first in range(0, len(waiting), size)]
        if share_out is not None and shares:
            share_out(functools.partial(_track_free, settings, on_outcome, None, wait=True), shares, devices)
        else:
            with progress_bar("Files", len(waiting), progress) as advance:
                busy = [task for share in shares for task in _track_free(settings, on_outcome, advance, share, device)]
                for task in busy:  # the process that has it may yet be killed
                    _track_free(settings, on_outcome, advance, [task], device, wait=True)
        lost = "its estimate changed or vanished during the run"
        return [earlier.get(task) or task.outcome() or Outcome(task.source, task.output, error=lost) for task in tasks]


def _sources(files: PathLike | Sequence[PathLike], folders: list[Path], settings: Settings) -> list[Path]:
    paths = [Path(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)]
    beside, sources = {path.resolve() for path in side_inputs(settings)}, dict[Path, Path]()
    for given in paths:
        if given.is_dir() and given.resolve() in map(Path.resolve, folders):
            raise ValueError(f"the outputs would join the measurements in {given}; choose another folder")
        found = measurements_in(given) if given.is_dir() else [given]
        sources |= {path.resolve(): path for path in found if path.resolve() not in beside}
    if not sources:
        for path in paths:
            refuse_vendors_file(path)
        raise FileNotFoundError(f"{', '.join(map(str, paths))} holds no measurement files")
    for folder in folders:
        if folder.is_file() or (folder.suffix and not folder.exists() and is_format(folder)):
            raise NotADirectoryError(f"many files need a folder to be written to, not {folder}; see --format")
    names = collections.defaultdict(list)
    for source in sources.values():
        names[source.stem.casefold()].append(source)
    if twins := next((" and ".join(map(str, each)) for each in names.values() if len(each) > 1), None):
        raise ValueError(f"{twins} would share an output; give them different names, or different output folders")
    return list(sources.values())


def _task(source: Path, folders: list[Path], suffix: str, receipts: Path, settings: Settings) -> Task:
    output, *std = outputs = [folder / (source.stem + suffix) for folder in folders]
    check_outputs(with_headers(outputs), [*with_headers([source]), *side_inputs(settings)])
    return Task(source, output, std[0] if std else None, receipts / receipt_name(source, outputs, settings))


def _track_free(
    settings: Settings,
    on_outcome: Callable[[Outcome], object] | None,
    advance: Callable[[], None] | None,
    tasks: Sequence[Task],
    device: torch.device,
    *,
    wait: bool = False,
) -> list[Task]:
    """Track those that no other process has finished or holds the lock of, and return the ones that are held."""
    free, busy = [], []
    with contextlib.ExitStack() as locks:
        for task in tasks:
            try:
                locks.enter_context(filelock.FileLock(f"{task.receipt}.lock", timeout=-1 if wait else 0))
            except filelock.Timeout:
                busy.append(task)
                continue
            except NotImplementedError:  # this file system has no locks, so a file may be tracked twice
                pass
            if (found := task.outcome()) is None or found.error:
                free.append(task)
        _track_share(settings, on_outcome, advance, free, device)
    return busy


@torch.no_grad()
def _track_share(
    settings: Settings,
    on_outcome: Callable[[Outcome], object] | None,
    advance: Callable[[], None] | None,
    tasks: Sequence[Task],
    device: torch.device,
) -> None:
    """A file that can share no batch is tracked at once, so that at most one large one is open."""
    ended: set[Task] = set()

    def end(task: Task, outcome: Outcome) -> None:
        task.record(outcome)
        ended.add(task)
        if on_outcome:
            on_outcome(outcome)
        if advance:
            advance()

    @contextlib.contextmanager
    def failing(task: Task | None) -> Iterator[None]:
        """An error ends the block, and is recorded if it is known whose it is."""
        try:
            yield
        except Exception as error:
            if os.environ.get("SPARSE_KF_TRACEBACK"):
                raise
            if task is not None:
                end(task, Outcome(task.source, task.output, error=describe(error)))

    def track(batch: Sequence[_Opened]) -> None:
        with failing(batch[0][0] if len(batch) == 1 else None):
            for task, outcome in _track_batch(batch, device):
                end(task, outcome)
        for opened in batch:
            if opened[0] not in ended:  # another file may have been the cause, or the batch's size
                track([opened])

    batches: dict[Any, list[_Opened]] = collections.defaultdict(list)
    for task in tasks:
        with failing(task):
            with _recorded() as said:
                job = Job.open(task.source, dataclasses.replace(settings, device=device), error_bars=bool(task.std))
            if (kind := job.acquisition.batch_key()) is None:
                track([(task, job, said)])
            else:
                basis = str(job.candidate.arguments.get("basis"))
                batches[kind, job.name, basis, job.noise_var].append((task, job, said))
    for batch in batches.values():
        track(batch)


def _track_batch(opened: Sequence[_Opened], device: torch.device) -> Iterator[tuple[Task, Outcome]]:
    jobs, wants_std = [dataclasses.replace(job, diagnostics=Diagnostics()) for _, job, _ in opened], opened[0][0].std
    steps = jobs[0].steps()
    with contextlib.ExitStack() as stack:
        estimates, deviations = [Spool(stack) for _ in jobs], [Spool(stack) for _ in jobs if wants_std]
        with _recorded() as shared, status_unspoken():
            batch = Batch(jobs, jobs[0].tracker(), device)
            for step in batch.estimates(steps):
                parts = (*step, *(batch.deviations() if wants_std else ()))
                for spool, part in zip(estimates + deviations, parts, strict=True):
                    spool.append(part)
        for index, ((task, _, earlier), job) in enumerate(zip(opened, jobs, strict=True)):
            with _recorded() as own:
                job.write(task.output, estimates[index])
                if task.std:
                    job.write(task.std, deviations[index], levels=False)
                outcome = job.finished(task.output, steps)
            yield task, dataclasses.replace(outcome, warnings=tuple(dict.fromkeys(earlier + shared + own)))


@contextlib.contextmanager
def _recorded() -> Iterator[list[str]]:
    """The block's warnings, once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [" ".join(str(each.message).split()) for each in caught]
