"""One file on its way through `sparse-kf track`, alone or in a batch."""

import contextlib
import dataclasses
import itertools
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._tensors import has_double
from torch_sparse_kf.catalog import AUTO, choose_filter, make_filter
from torch_sparse_kf.cli._findings import Findings
from torch_sparse_kf.cli._inputs import file_options
from torch_sparse_kf.cli._trackers import TrackerSpec, spec_from
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.clips.saving import write_clip
from torch_sparse_kf.data.readers import load_measurements
from torch_sparse_kf.evaluation.held_out import RIVALS, choose_for_recording
from torch_sparse_kf.filters.contract.state import State, load_state
from torch_sparse_kf.filters.window.tv_window import TVState
from torch_sparse_kf.tracker import Estimate, Tracker

T = TypeVar("T")
_LOW_PRECISIONS = {"bf16": torch.bfloat16, "16": torch.float16}


@dataclasses.dataclass
class Job:
    """A file that is open, with its filter chosen. `rows` is its share of a batch: its colours or slices, or one."""

    acquisition: Acquisition
    spec: TrackerSpec
    rows: int
    remarks: list[str]
    findings: Findings = dataclasses.field(default_factory=Findings)

    @classmethod
    def open(cls, path: Path, options: Namespace) -> "Job":
        acquisition = load_measurements(path, **file_options(options))
        (y, A), asked = acquisition.first(), spec_from(options, acquisition.default_filter)
        spec = asked.chosen(_picked(acquisition, options)) if asked.name == AUTO else asked
        remarks = [note for note in acquisition.notes if options.noise_var is None or "noise variance" not in note]
        if asked.name == AUTO:
            remarks.append(f"auto picks {spec.name} for {A.properties.instrument or 'this operator'}.")
        if y.real.dtype == torch.float64 and not has_double(torch.device(options.device)):
            remarks.append(f"{options.device} has no double precision, so this is tracked in single.")
        return cls(acquisition, spec, len(y), remarks)

    def tracker(self, options: Namespace) -> Tracker:
        tracker = self.spec.build(self.acquisition.shape, self.acquisition.noise_var, lag=options.lag)
        return Tracker(tracker.filter, smooth=True).eval() if options.smooth else tracker

    def write(self, path: Path, steps: Iterable[Tensor], *, levels: bool = True) -> None:
        file, frames = self.acquisition, itertools.chain.from_iterable(map(self.acquisition.frames, steps))
        write_clip(path, frames, levels=file.levels if levels else None, fps=file.fps, slices=self._has_slices)

    def summary(self, output: Path, steps: range) -> str:
        each, shape = self.acquisition.frames_per_step, self.acquisition.crop or self.acquisition.shape[-2:]
        shape = (self.rows, *shape) if self._has_slices else shape
        dropped = f"; {self.findings.dropped} had no measurements and were predicted" if self.findings.dropped else ""
        frames = f"frames {steps.start * each} to {steps.stop * each - 1}"
        wrote = f"Wrote {output}: {frames} of shape {shape}, by {self.spec.checkpoint or self.spec.name}{dropped}."
        return " ".join([wrote, *self.acquisition.findings(), *self.findings.surprises()])

    @property
    def _has_slices(self) -> bool:
        return self.rows > 1 and not self.acquisition.colour


@dataclasses.dataclass
class Session:
    """Jobs that are alike, tracked as one batch, one frame at a time."""

    jobs: Sequence[Job]
    tracker: Tracker
    device: torch.device
    precision: str
    state: State | None = None
    _std: Tensor | None = None

    def estimates(self, steps: range) -> Iterator[tuple[Tensor, ...]]:
        """Each step's estimate for each job."""
        joined = Acquisition.joined([job.acquisition for job in self.jobs])
        with contextlib.closing(iter(joined)) as pairs:
            chosen = self._each(map(self._noted, itertools.islice(pairs, steps.start, steps.stop)), lowered=False)
            stream = self._each(
                self.tracker.to(self.device).stream(chosen, self.state, device=self.device), lowered=True
            )
            for t, estimate in zip(steps, stream, strict=False):
                self.state, self._std, x = estimate.state, estimate.std, estimate.x.cpu()
                if not x.isfinite().all():
                    raise ValueError(f"the estimate of frame {t} is not finite: the filter diverged")
                parts = (self._shares(part.cpu()) for part in (x, estimate.fits, estimate.converged))
                for job, *shares in zip(self.jobs, *parts, strict=True):
                    job.findings.add_estimate(t, self.tracker.filter, *shares)
                self._note_surprises(t, estimate)
                yield self._shares(x)

    def deviations(self) -> tuple[Tensor, ...]:
        """Those of the last estimate."""
        if not isinstance(std := getattr(self.state, "std", None) if self._std is None else self._std, Tensor):
            able, spec = (
                "kalman, sbl-df, hb-kalman, learned-camera, learned-mri and learned-snapshot",
                self.jobs[0].spec,
            )
            raise ValueError(
                f"--std needs a filter with error bars, such as {able}; {spec.checkpoint or spec.name} has none"
            )
        return self._shares(std.cpu())

    def _note_surprises(self, t: int, estimate: Estimate) -> None:
        if estimate.outliers is not None and estimate.prediction_gain is not None:
            parts = (self._shares(part.cpu()) for part in (estimate.outliers, estimate.prediction_gain))
            for job, *shares in zip(self.jobs, *parts, strict=True):
                job.findings.add_surprises(t, *shares)

    def _noted(self, step: Step) -> Step:
        for job, y in zip(self.jobs, self._shares(step[0]), strict=True):
            job.findings.add_step(y, step[1])
        return step

    def _shares(self, batch: Tensor) -> tuple[Tensor, ...]:
        return batch.split([job.rows for job in self.jobs])

    def _each(self, items: Iterator[T], *, lowered: bool) -> Iterator[T]:
        """Only the filter runs in the lower precision, and not the readers and writers around it."""
        dtype = _LOW_PRECISIONS.get(self.precision.partition("-")[0])
        if dtype is not None and not self.tracker.filter.allows_autocast:
            warnings.warn("--precision is for the learned networks; this filter keeps that of its data", stacklevel=1)
            dtype = None
        while True:
            with contextlib.nullcontext() if dtype is None else torch.autocast(self.device.type, dtype, lowered):
                item = next(items, None)
            if item is None:
                return
            yield item


class Spool:
    """Tensors parked on disk, until their turn to be written comes."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def append(self, tensor: Tensor) -> None:
        np.save(self._file, tensor.numpy(force=True))

    def __iter__(self) -> Iterator[Tensor]:
        end = self._file.tell()
        self._file.seek(0)
        while self._file.tell() < end:
            yield torch.from_numpy(np.load(self._file))


def _picked(acquisition: Acquisition, options: Namespace) -> str:
    """What `auto` stands for. A state that is resumed, or a wish for error bars, leaves nothing to try."""
    if not (options.resume or options.std):
        return choose_for_recording(acquisition, lag=options.lag, causal=bool(options.causal))
    y, A = acquisition.first()
    usual = choose_filter(A, complex_data=y.is_complex(), lag=options.lag)
    if options.resume and usual in RIVALS:
        make_filter(usual, acquisition.shape)  # which makes its kind of state known
        return RIVALS[usual] if isinstance(load_state(options.resume), TVState) else usual
    return usual


def steps_of(path: Path, acquisition: Acquisition, options: Namespace, state: State | None = None) -> range:
    start = options.start
    if start is None and state is not None and acquisition.sensing is None:
        choices = f"--start 0 if it follows on, or --start {state.frame} if it holds the whole sequence"
        raise ValueError(f"where in {path} does the state go on? Pass {choices}")
    if start is None:
        start = 0 if state is None else state.frame
    if start >= acquisition.length:
        raise ValueError(f"{path} has no frame {start}: it holds {acquisition.length}; pass --start")
    return range(acquisition.length)[start:][: options.frames]


def check_format(path: Path) -> None:
    """Try the format now, for a file that is written only after all the work."""
    with tempfile.TemporaryDirectory() as folder:
        try:
            write_clip(Path(folder, path.name), torch.zeros(1, 2, 2))
        except ValueError as error:
            raise ValueError(str(error).replace(str(Path(folder, path.name)), str(path))) from error
