"""Tracking one file, or many: in batches, on several devices, and going on from an earlier run."""

import collections
import contextlib
import dataclasses
import functools
import json
import math
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import filelock
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, checked_device, without_status_warnings
from torch_sparse_kf._disk_stack import Spool, writing_temporary
from torch_sparse_kf._files import PathLike, suffix_of, together
from torch_sparse_kf._launch import launched
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.arrays.csv_tables import LABEL, PIPE, read_csv, standard_input
from torch_sparse_kf.data.arrays.stored import arrays_in, as_tensor
from torch_sparse_kf.data.clips.clip import WRITERS
from torch_sparse_kf.data.parsing import existing, refuse_vendors_file
from torch_sparse_kf.data.readers import measurements_in
from torch_sparse_kf.data.scans.mrd.messages import begins_a_stream
from torch_sparse_kf.evaluation._labels import error_line
from torch_sparse_kf.evaluation.store import Entry, is_resumable
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.running.batch import Batch, tracker_for
from torch_sparse_kf.running.jobs import Diagnostics, Job, Outcome
from torch_sparse_kf.running.live.conversation import Conversation, Service
from torch_sparse_kf.running.settings import Settings, check_format, check_outputs, with_headers
from torch_sparse_kf.state import State, StoredState
from torch_sparse_kf.tracker import Tracker

_STORE = ".finished"


@torch.no_grad()
def track_file(
    path: PathLike,
    output: PathLike,
    settings: Settings | None = None,
    *,
    std: PathLike | None = None,
    control: PathLike | None = None,
    resume: PathLike | None = None,
    save_state: PathLike | None = None,
    progress: bool = False,
    on_note: Callable[[str], object] | None = None,
) -> Outcome:
    """Track a measurement file and write its estimate. It warns of frames that did not converge or do not fit.

    Args:
        path: Any file that `load_measurements` opens. "-" is standard input: rows of readings, or an MRD stream.
        output: Any file that `write_clip` writes. It appears with the others or not at all, and replaces no input.
            "-" is standard output, which gets each frame at once: as an MRD image for an MRD stream, or else as a row.
        settings: The filter, and how to read the file.
        std: A file for the standard deviation of each entry.
        control: An .npy or .csv file of known inputs, with a row for each frame, forecast ones too. A row is shaped
            like the estimate and in its units, and is added to the prediction, unless the dynamics take it.
        resume: A saved state to go on from.
        save_state: A file for the last state.
        progress: Show a progress bar.
        on_note: Called with each of the outcome's `notes`, before tracking begins.

    Examples:
        >>> import numpy as np
        >>> folder = getfixture("tmp_path")
        >>> np.savez(folder / "own.npz", y=np.ones((5, 3)), A=np.eye(3))
        >>> np.load(track_file(folder / "own.npz", folder / "x.npy", Settings(filter="kalman")).output).shape
        (5, 3)
    """
    settings, path, output = settings or Settings(), Path(path), Path(output)
    std, control, resume, save_state = (
        None if each is None else Path(each) for each in (std, control, resume, save_state)
    )
    settings.check_std(std)
    check_outputs([output, std, save_state], [path, control, resume, *settings.side_inputs()])
    if std:
        check_format(std)
    checked_device(settings.device)
    note, source = on_note or str, path
    with contextlib.ExitStack() as stack:
        if path == PIPE and begins_a_stream(standard_input().peek(1)):
            if control or settings.forecast:
                raise ValueError("--control and --forecast do not go with an MRD stream")
            if output == PIPE:
                if std or resume or save_state:
                    raise ValueError("--std, --resume and --save-state need an output file, and not MRD images")
                conversation = Conversation(Service(settings), LABEL, _send_to_stdout, note)
                return Outcome(path, output, conversation.run(standard_input().read))
            # The output appears only at the end, so nothing is lost by waiting for the whole stream.
            source = Path(stack.enter_context(tempfile.TemporaryDirectory()), "standard-input.mrd")
            with source.open("wb") as file, writing_temporary(file):
                shutil.copyfileobj(standard_input(), file)
            reading = {"causal": None if settings.lag or settings.smooth else True, **settings.reading}
            settings = dataclasses.replace(settings, reading=reading)
        stored = StoredState.read(resume) if resume else None
        job = Job(_opened(source, settings, stored), path, settings, stored=stored)
        job.std = Spool(stack) if std else None
        batch = Batch([job], tracker := tracker_for([job]))
        if resume and stored:  # only now is its class sure to be imported
            batch.state = stored.state_for(tracker.filter).replace(written_by=None)
            _check_state(batch.state, resume, tracker, job.acquisition.first())
        steps, inputs = job.steps(batch.state), None if control is None else _control(control, job, tracker)
        for line in job.notes:
            note(line)
        total = job.acquisition.length and len(steps) * (3 if tracker.smooth else 1) + settings.forecast
        stack.enter_context(together())
        with progress_bar("Tracking", total, progress and output != PIPE) as advance, without_status_warnings():
            if tracker.smooth:  # it yields nothing until both passes are done. A hook would keep others from replay
                tracker.filter.register_forward_hook(lambda *_: advance())

            def estimates() -> Iterator[Any]:
                for (x,) in batch.recorded(steps, inputs):
                    advance()
                    yield x

            job.write(estimates(), output, std)
        if save_state and (state := batch.state) is not None:
            with contextlib.suppress(TypeError):  # a checkpoint or an instance has no such description
                parts = {key: getattr(job.candidate, key) for key in ("filter", "arguments", "gains")}
                state = state.replace(written_by=json.dumps(parts))
            state.replace(unit=job.acquisition.unit / job.acquisition.gain).save(save_state)
        return job.outcome(output, steps)


def _opened(source: Path, settings: Settings, stored: StoredState | None) -> Acquisition:
    """Under a blur, a state of the picture's own size goes on with a scene that ends at the frame."""
    reading = settings.reading
    picture = stored and reading.get("psf") and (reading.get("shape") or settings.opened(source).crop)
    if stored and stored.fields["x"].shape[1:] == picture:
        settings = dataclasses.replace(settings, reading={**reading, "boundary": reading.get("boundary") or "cropped"})
    return settings.opened(source)


def _send_to_stdout(content: bytes) -> None:
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()


def _check_state(state: State, path: Path, tracker: Tracker, first: Step) -> None:
    y, A = first
    if tuple(state.x.shape) != (len(y), *A.in_shape):
        raise ValueError(f"{path} holds signals {tuple(state.x.shape)}, but the file's are {(len(y), *A.in_shape)}")
    if type(state) is not (expected := type(tracker.filter.start(state.x, A))):
        raise ValueError(f"{path} holds a {type(state).__name__}, but this filter keeps a {expected.__name__}")


def _control(path: Path, job: Job, tracker: Tracker) -> Tensor:
    """The known inputs `(T, B, *shape)` in the units in which the file is tracked, or as the dynamics take them."""
    if existing(path).suffix.lower() == ".npy":
        (array,) = arrays_in(path).values()
        values = as_tensor(array.read())
    else:
        values = as_tensor(read_csv(path, job.settings.reading.get("decimal")))
    file, each, is_input = job.acquisition, (job.rows, *job.acquisition.shape), tracker.filter.dynamics.takes_control
    rows = file.length and file.length + job.settings.forecast
    if (
        values.ndim == 0
        or len(values) != (rows or len(values))
        or not (is_input or values[0].numel() == math.prod(each))
    ):
        needed = f"{rows or 'one'} rows" + ("" if is_input else f" of {math.prod(each)} inputs")
        raise ValueError(f"{path} must hold {needed}, a row for each frame; it has shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise ValueError(f"{path} has inputs that are missing or infinite; write 0 for none")
    return values.reshape(len(values), 1, -1) if is_input else values.reshape(-1, *each) * (file.gain / file.unit)


class Task(NamedTuple):
    """One file's paths, and the `receipt` by which other processes and later runs learn what became of it."""

    source: Path
    output: Path
    std: Path | None
    receipt: Entry

    def record(self, outcome: Outcome) -> None:
        texts = {name: getattr(outcome, name) or "" for name in ("summary", "notes", "warnings", "error")}
        self.receipt.save(texts | {"outputs": _stamps([self.output, self.std])})

    def outcome(self) -> Outcome | None:
        """What was recorded, unless the outputs have changed since."""
        found = {name: array.tolist() for name, array in (self.receipt.load() or {}).items()}
        if found.get("outputs") != _stamps([self.output, self.std]):
            return None
        notes, warned = tuple(found["notes"]), tuple(found["warnings"])
        return Outcome(self.source, self.output, found["summary"], notes, warned, found["error"] or None)


_Opened = tuple[Task, Job, list[str]]  # with the warnings of its reader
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

    Files that were measured alike are tracked as one batch, and on an accelerator all of one size and kind. A second
    call skips the files that the first finished, if nothing has changed and the filter is a name, a checkpoint or a
    `Candidate` with a `digest`. Under the same terms, processes that are started together, as by torchrun or srun,
    share the files and track each one once.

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
    settings.check_std(std)
    check_count("batch_size", batch_size)
    check_count("devices", devices)
    device, report = settings.device, on_outcome or id
    is_any_gpu = str(device) == "cuda" and torch.cuda.is_available()
    if (launch := launched()) is not None:  # the processes are there already
        devices, share_out = launch.processes, None
        if is_any_gpu:
            torch.cuda.set_device(device := torch.device("cuda", launch.local_rank % torch.cuda.device_count()))
    # The check would take memory on the first GPU, which may be another process's.
    device = torch.device(device) if is_any_gpu and share_out else checked_device(device)
    sources = _sources(files, folders, settings)
    with contextlib.ExitStack() as stack:
        store = Path(output, _STORE)
        if not is_resumable(settings.candidate):
            store = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        tasks = [_task(source, folders, f".{format.lstrip('.')}", store, settings) for source in sources]
        check_format(tasks[0].output)
        earlier = {}
        for task in tasks:
            if (found := task.outcome()) and not found.error:
                earlier[task] = dataclasses.replace(found, reused=True)
                report(earlier[task])
        waiting = [task for task in tasks if task not in earlier]
        size = max(1, min(batch_size, -(-len(waiting) // devices)))
        shares = [waiting[first : first + size] for first in range(0, len(waiting), size)]
        if share_out is not None and shares:
            share_out(functools.partial(_track_unclaimed, settings, report, wait=True), shares, devices)
        else:
            with progress_bar("Files", len(waiting), progress) as advance:
                work = functools.partial(_track_unclaimed, settings, lambda outcome: (report(outcome), advance()))
                for task in [busy for share in shares for busy in work(share, device)]:
                    work([task], device, wait=True)  # the process that had it may have been killed
        lost = "its estimate changed or vanished during the run"
        return [earlier.get(task) or task.outcome() or Outcome(task.source, task.output, error=lost) for task in tasks]


def _sources(files: PathLike | Sequence[PathLike], folders: list[Path], settings: Settings) -> list[Path]:
    paths = [Path(each) for each in ([files] if isinstance(files, str | os.PathLike) else files)]
    beside, sources = {path.resolve() for path in with_headers(settings.side_inputs())}, dict[Path, Path]()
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
        if folder.is_file() or (not folder.exists() and suffix_of(folder) in WRITERS):
            raise NotADirectoryError(f"many files need a folder to be written to, not {folder}; see --format")
    names = collections.defaultdict(list)
    for source in sources.values():
        names[source.stem.casefold()].append(source)
    if twins := next((" and ".join(map(str, each)) for each in names.values() if len(each) > 1), None):
        raise ValueError(f"{twins} would share an output; give them different names, or different output folders")
    return list(sources.values())


def _task(source: Path, folders: list[Path], suffix: str, store: Path, settings: Settings) -> Task:
    output, *std = outputs = [folder / (source.stem + suffix) for folder in folders]
    check_outputs(outputs, inputs := [source, *settings.side_inputs()])
    paths = [path.resolve() for path in (source, *outputs)]
    receipt = Entry(store, settings.candidate, dataclasses.replace(settings, filter=None), paths, _stamps(inputs))
    return Task(source, output, std[0] if std else None, receipt)


def _stamps(paths: Iterable[Path | None]) -> str:
    """The size and the time of change of each file."""
    return repr([path.exists() and (path.stat().st_size, path.stat().st_mtime_ns) for path in with_headers(paths)])


def _track_unclaimed(
    settings: Settings,
    report: Callable[[Outcome], object],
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
                locks.enter_context(filelock.FileLock(f"{task.receipt.path}.lock", timeout=-1 if wait else 0))
            except filelock.Timeout:
                busy.append(task)
                continue
            except NotImplementedError:  # this file system has no locks, so a file may be tracked twice
                pass
            if (found := task.outcome()) is None or found.error:
                free.append(task)
        for task, outcome in _track_tasks(free, dataclasses.replace(settings, device=device)):
            task.record(outcome)
            report(outcome)
    return busy


@torch.no_grad()
def _track_tasks(tasks: Sequence[Task], settings: Settings) -> Iterator[tuple[Task, Outcome]]:
    """A file that can share no batch is tracked at once, so that at most one large one is open."""
    batches: dict[Any, list[_Opened]] = collections.defaultdict(list)
    for task in tasks:
        try:
            with _recorded() as warned:
                job = Job(settings.opened(task.source), task.source, settings)
            key = _batch_key(job)
        except Exception as error:
            yield task, _failure(task, error)
            continue
        if key is None:
            yield from _track_batch([(task, job, warned)])
        else:
            batches[key].append((task, job, warned))
    for batch in batches.values():
        yield from _track_batch(batch)


def _batch_key(job: Job) -> Hashable | None:
    """An accelerator gains from any batch. A CPU gains where the files share their instrument, or hold matrices."""
    file, settings = job.acquisition, job.settings
    if torch.device(settings.device).type != "cpu":
        looks_past_the_end = settings.lag or settings.smooth or settings.forecast
        return file.batch_key(), job.batch_key(), looks_past_the_end and file.length
    instrument = file.sensing and not file.sensing.photons and dataclasses.replace(file.sensing, noise_var=None)
    if instrument or (file.sensing is None and type(file.first()[1]) is Dense):
        return file.batch_key(), job.batch_key(), file.length, instrument
    return None


def _track_batch(batch: Sequence[_Opened]) -> Iterator[tuple[Task, Outcome]]:
    """After an error each file that is left is tried alone, since another may have been the cause, or their number."""
    jobs, done = [job for _, job, _ in batch], 0
    try:
        with contextlib.ExitStack() as stack:
            estimates, steps = [Spool(stack) for _ in jobs], max((job.steps() for job in jobs), key=len)
            for task, job, _ in batch:
                job.diagnostics, job.std = Diagnostics(), Spool(stack) if task.std else None
            with _recorded() as shared, without_status_warnings():
                for step in Batch(jobs, tracker_for(jobs)).recorded(steps):
                    for spool, x in zip(estimates, step, strict=True):
                        if x is not None:
                            spool.append(x)
            for (task, job, warned), spool in zip(batch, estimates, strict=True):
                with _recorded() as own, together():
                    job.write(spool, task.output, task.std)
                    outcome = job.outcome(task.output, steps)
                yield task, dataclasses.replace(outcome, warnings=tuple(dict.fromkeys(warned + shared + own)))
                done += 1
    except Exception as error:
        failure = _failure(batch[0][0], error)
    if done == 0 and len(batch) == 1:
        yield batch[0][0], failure
    else:
        for opened in batch[done:]:
            yield from _track_batch([opened])


def _failure(task: Task, error: Exception) -> Outcome:
    if os.environ.get("SPARSE_KF_TRACEBACK"):
        raise error
    return Outcome(task.source, task.output, error=error_line(error))


@contextlib.contextmanager
def _recorded() -> Iterator[list[str]]:
    """The block's warnings, once it has ended."""
    messages: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield messages
    messages += [" ".join(str(each.message).split()) for each in caught]
