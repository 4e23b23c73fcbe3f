"""One file. A frame at a time is read, tracked and written, so memory does not grow with the sequence."""

import contextlib
import dataclasses
import math
import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
from torch import Tensor

from torch_sparse_kf._checks import checked_device, status_unspoken
from torch_sparse_kf._disk_stack import Spool
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.data.acquisition import Step
from torch_sparse_kf.data.arrays.csv_tables import CsvOptions, read_csv
from torch_sparse_kf.data.arrays.piped_rows import LABEL, PIPE, standard_input
from torch_sparse_kf.data.arrays.stored import arrays_in
from torch_sparse_kf.data.arrays.variables import as_tensor
from torch_sparse_kf.data.parsing import existing
from torch_sparse_kf.data.scans.mrd.messages import begins_a_stream
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.running.jobs import Batch, Job, Outcome
from torch_sparse_kf.running.live.conversation import Conversation, Service
from torch_sparse_kf.running.paths import check_format, check_outputs, with_headers
from torch_sparse_kf.running.pipes import write_bytes
from torch_sparse_kf.running.settings import Settings, check_error_bars, side_inputs
from torch_sparse_kf.tracker import Tracker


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
        output: Any file that `write_clip` writes. It appears only when it is whole, and never replaces an input.
            "-" is standard output, which gets each frame at once: as an MRD image for an MRD stream, or else as a row.
        settings: The filter, and how to read the file.
        std: A file for the standard deviation of each entry.
        control: An .npy or .csv file of known inputs, with a row for each of the file's frames. A row is shaped like
            the estimate and in its units, and is added to that frame's prediction.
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
    check_error_bars(settings, std)
    check_outputs(
        with_headers([output, std, save_state]), [*with_headers([path, control, resume]), *side_inputs(settings)]
    )
    if std:
        check_format(std)
    if path == PIPE and begins_a_stream(standard_input().peek(1)):
        if control:
            raise ValueError("--control does not go with an MRD stream")
        if output == PIPE:
            if std or resume or save_state:
                raise ValueError("--std, --resume and --save-state need an output file; they do not go with MRD images")
            summary = Conversation(Service(settings), LABEL, write_bytes, on_note or str).hold(standard_input().read)
            return Outcome(path, output, summary)
        # The output appears only at the end, so nothing is lost by waiting.
        with tempfile.TemporaryDirectory() as folder:
            with (copy := Path(folder, "standard-input.mrd")).open("wb") as file:
                shutil.copyfileobj(standard_input(), file)
            reading = {"causal": None if settings.lag or settings.smooth else True, **settings.reading}
            others = {"std": std, "resume": resume, "save_state": save_state, "progress": progress, "on_note": on_note}
            outcome = track_file(copy, output, dataclasses.replace(settings, reading=reading), **others)  # type: ignore[arg-type]
        return dataclasses.replace(outcome, source=path)
    device, job = checked_device(settings.device), Job.open(path, settings, error_bars=bool(std), resume=resume)
    tracker = job.tracker()
    state = _resumed(tracker, resume, job.acquisition.first()) if resume else None
    steps = job.steps(state)
    batch = Batch([job], tracker, device, state, None if control is None else _inputs(control, job))
    if on_note:
        for note in job.notes:
            on_note(note)

    with contextlib.ExitStack() as stack:
        deviations = Spool(stack)
        total = job.acquisition.length and len(steps) * (1 + tracker.smooth)
        with progress_bar("Tracking", total, progress and output != PIPE) as advance, status_unspoken():
            # A smoother yields nothing until both of its passes are done.
            tracker.filter.register_forward_hook(lambda *_: advance())

            def estimates() -> Iterator[Tensor]:
                for (x,) in batch.estimates(steps):
                    if std:
                        deviations.append(*batch.deviations())
                    yield x

            job.write(output, estimates())
        if std:
            job.write(std, deviations, levels=False)
    if save_state and batch.state is not None:
        batch.state.replace(unit=job.acquisition.unit / job.acquisition.gain).save(save_state)
    return job.finished(output, steps)


def _resumed(tracker: Tracker, path: Path, first: Step) -> State:
    state, (y, A) = tracker.load_state(path), first
    if tuple(state.x.shape) != (len(y), *A.in_shape):
        raise ValueError(f"{path} holds signals {tuple(state.x.shape)}, but the file's are {(len(y), *A.in_shape)}")
    if type(state) is not (expected := type(tracker.filter.start(state.x, A))):
        raise ValueError(f"{path} holds a {type(state).__name__}, but this filter keeps a {expected.__name__}")
    return state


def _inputs(path: Path, job: Job) -> Tensor:
    """`(T, B, *shape)`, in the units in which the file is tracked."""
    if existing(path).suffix.lower() == ".npy":
        (array,) = arrays_in(path).values()
        values = as_tensor(array.read())
    else:
        values = as_tensor(read_csv(path, CsvOptions(decimal=job.settings.reading.get("decimal"))))
    file, each = job.acquisition, (job.rows, *job.acquisition.shape)
    if values.ndim == 0 or values[0].numel() != math.prod(each) or len(values) != (file.length or len(values)):
        needed = f"{file.length or 'one'} rows of {math.prod(each)} inputs"
        raise ValueError(f"{path} must hold {needed}, a row for each frame; it has shape {tuple(values.shape)}")
    if not values.isfinite().all():
        raise ValueError(f"{path} has inputs that are missing or infinite; write 0 for none")
    return values.reshape(-1, *each) * (file.gain / file.unit)
