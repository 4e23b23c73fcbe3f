"""One file on its way through a tracker, alone or in a batch."""

import contextlib
import dataclasses
import itertools
import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_sparse_kf._tensors import has_double
from torch_sparse_kf.catalog import AUTO, LEARNED_NAMES, choose_filter
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.arrays.piped_rows import PIPE
from torch_sparse_kf.data.clips.saving import write_clip
from torch_sparse_kf.data.readers import load_measurements
from torch_sparse_kf.evaluation.candidates import SWITCHES, Candidate, built, label_of
from torch_sparse_kf.evaluation.held_out import RIVALS, choose_basis, choose_for_recording
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.state import State, load_state
from torch_sparse_kf.filters.l1.frame import L1State
from torch_sparse_kf.filters.window.tv_window import TVState
from torch_sparse_kf.operators.transforms.basis import Basis
from torch_sparse_kf.running.diagnostics import Diagnostics
from torch_sparse_kf.running.pipes import write_rows
from torch_sparse_kf.running.settings import PRECISIONS, Settings, candidate_of
from torch_sparse_kf.tracker import Estimate, Tracker

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What became of one file.

    Attributes:
        source: The measurements.
        output: The estimate's file.
        summary: What was written, and what the filter set aside or let go of.
        notes: What the reader estimated or assumed, and what `auto` picked.
        warnings: Those of this file, from `track_files`, which keeps them here instead of issuing them.
        error: Why there is no estimate, or `None`.
        reused: Whether an earlier run had finished it.
    """

    source: Path
    output: Path
    summary: str = ""
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    error: str | None = None
    reused: bool = False


@dataclasses.dataclass
class Job:
    """A file that is open, with its filter chosen. `rows` is its share of a batch: its colours or slices, or one."""

    path: Path
    settings: Settings
    acquisition: Acquisition
    candidate: Candidate
    rows: int
    notes: list[str]
    diagnostics: Diagnostics = dataclasses.field(default_factory=Diagnostics)

    @classmethod
    def open(cls, path: Path, settings: Settings, *, error_bars: bool, resume: Path | None = None) -> "Job":
        return cls.of(load_measurements(path, **settings.reading), path, settings, error_bars=error_bars, resume=resume)

    @classmethod
    def of(
        cls,
        acquisition: Acquisition,
        path: Path,
        settings: Settings,
        *,
        error_bars: bool = False,
        resume: Path | None = None,
    ) -> "Job":
        state = load_state(resume) if resume else None
        if state and state.unit:  # the state's numbers are in the unit of its own recording
            acquisition = acquisition.in_unit(state.unit * acquisition.gain)
        is_causal = acquisition.length is None or bool(settings.reading.get("causal"))
        (y, A), candidate = acquisition.first(), candidate_of(settings, acquisition.default_filter)
        is_told = settings.reading.get("noise_var") is not None
        notes = [note for note in acquisition.notes if not (is_told and "noise variance" in note)]
        if candidate.filter == AUTO:
            name = choose_filter(A, complex_data=y.is_complex(), lag=settings.lag)
            if state and name in RIVALS:  # the state shows which of the two was picked
                name = RIVALS[name] if isinstance(state, TVState) else name
            elif not error_bars:  # which a rival lacks
                name = choose_for_recording(acquisition, lag=settings.lag, causal=is_causal)
            if name in LEARNED_NAMES and candidate.arguments.keys() - SWITCHES:
                raise ValueError(f"--set is for classical filters, but auto picks {name}; name one with --filter")
            candidate = dataclasses.replace(candidate, filter=name)
            notes.append(f"auto picks {name} for {A.properties.instrument or 'this operator'}.")
        is_ours_to_choose = settings.filter in (None, AUTO) and not candidate.arguments
        if is_ours_to_choose and candidate.filter == "rwl1-df":
            basis = _basis_of(state) if state else choose_basis(acquisition, causal=is_causal)
            if basis != "identity":
                candidate = dataclasses.replace(candidate, arguments={"basis": basis})
                notes.append(f"It is tracked with --set basis={basis}, which predicted hidden readings best.")
                notes.append("If the signal is an image, pass --shape HEIGHTxWIDTH instead.")
        if y.real.dtype == torch.float64 and not has_double(torch.device(settings.device)):
            notes.append(f"{settings.device} has no double precision, so this is tracked in single.")
        return cls(path, settings, acquisition, candidate, len(y), notes)

    @property
    def name(self) -> str:
        return label_of(self.candidate)

    @property
    def noise_var(self) -> float | None:
        """What its filter is told. One that is already built is told nothing."""
        return None if isinstance(self.candidate.filter, Filter | Tracker) else self.acquisition.noise_var

    def tracker(self) -> Tracker:
        made = built(
            self.candidate, self.acquisition.shape, noise_var=self.noise_var, lag=self.settings.lag, exact=True
        )
        return Tracker(made.filter, smooth=True).eval() if self.settings.smooth else made

    def steps(self, state: State | None = None) -> range:
        start, length = self.settings.start, self.acquisition.length
        if length is None:  # a live source follows on from any state
            return range(sys.maxsize)[start:][: self.settings.frames]
        if start is None and state is not None and self.acquisition.sensing is None:
            choices = f"--start 0 if it follows on, or --start {state.frame} if it holds the whole sequence"
            raise ValueError(f"where in {self.path} does the state go on? Pass {choices}")
        if start is None:
            start = 0 if state is None else state.frame
        if start >= length:
            raise ValueError(f"{self.path} has no frame {start}: it holds {length}; pass --start")
        return range(length)[start:][: self.settings.frames]

    def write(self, path: Path, steps: Iterable[Tensor], *, levels: bool = True) -> None:
        file, frames = self.acquisition, itertools.chain.from_iterable(map(self.acquisition.frames, steps))
        if path == PIPE:
            write_rows(frames)
            return
        patient = file.patient if self.settings.patient else {}
        about: dict[str, Any] = {"fps": file.fps, "geometry": file.geometry, "patient": patient}
        write_clip(path, frames, levels=file.levels if levels else None, slices=self._has_slices, **about)

    def finished(self, output: Path, steps: range) -> Outcome:
        """Warn of what went wrong, and sum up."""
        steps = steps[: self.diagnostics.frames]
        self.diagnostics.warn()
        each, shape = self.acquisition.frames_per_step, self.acquisition.crop or self.acquisition.shape[-2:]
        shape = (self.rows, *shape) if self._has_slices else shape
        dropped = (
            f"; {self.diagnostics.dropped} had no measurements and were predicted" if self.diagnostics.dropped else ""
        )
        frames = f"frames {steps.start * each} to {steps.stop * each - 1}"
        wrote = f"Wrote {output}: {frames} of shape {shape}, by {self.name}{dropped}."
        summary = " ".join([wrote, *self.acquisition.findings(), *self.diagnostics.surprises()])
        return Outcome(self.path, output, summary, tuple(self.notes))

    @property
    def _has_slices(self) -> bool:
        return self.rows > 1 and not self.acquisition.colour


@dataclasses.dataclass
class Batch:
    """Jobs that are alike, tracked together, one frame at a time."""

    jobs: Sequence[Job]
    tracker: Tracker
    device: torch.device
    state: State | None = None
    control: Tensor | None = None
    _std: Tensor | None = None

    def estimates(self, steps: range) -> Iterator[tuple[Tensor, ...]]:
        """Each step's estimate for each job."""
        joined = Acquisition.joined([job.acquisition for job in self.jobs])
        with contextlib.closing(iter(joined)) as pairs:
            chosen = self._autocast(map(self._noted, itertools.islice(pairs, steps.start, steps.stop)), enabled=False)
            inputs = None if self.control is None else self.control[steps.start :]
            stream = self.tracker.to(self.device).stream(chosen, self.state, device=self.device, control=inputs)
            for t, estimate in zip(steps, self._autocast(stream, enabled=True), strict=False):
                self.state, self._std, x = estimate.state, estimate.std, estimate.x.cpu()
                if not x.isfinite().all():
                    raise ValueError(f"the estimate of frame {t} is not finite: the filter diverged")
                parts = (self._shares(part.cpu()) for part in (x, estimate.fits, estimate.converged))
                for job, *shares in zip(self.jobs, *parts, strict=True):
                    job.diagnostics.add_estimate(t, self.tracker.filter, *shares)
                self._note_surprises(t, estimate)
                yield self._shares(x)

    def deviations(self) -> tuple[Tensor, ...]:
        """Those of the last estimate."""
        if not isinstance(std := getattr(self.state, "std", None) if self._std is None else self._std, Tensor):
            able = "kalman, sbl-df, hb-kalman, learned-camera, learned-mri, learned-mri-fast and learned-snapshot"
            raise ValueError(f"--std needs a filter with error bars, such as {able}; {self.jobs[0].name} has none")
        return self._shares(std.cpu())

    def _note_surprises(self, t: int, estimate: Estimate) -> None:
        if estimate.outliers is not None and estimate.prediction_gain is not None:
            parts = (self._shares(part.cpu()) for part in (estimate.outliers, estimate.prediction_gain))
            for job, *shares in zip(self.jobs, *parts, strict=True):
                job.diagnostics.add_surprises(t, *shares)

    def _noted(self, step: Step) -> Step:
        for job, y in zip(self.jobs, self._shares(step[0]), strict=True):
            job.diagnostics.add_step(self.tracker.filter, y, step[1])
        return step

    def _shares(self, batch: Tensor) -> tuple[Tensor, ...]:
        return batch.split([job.rows for job in self.jobs])

    def _autocast(self, items: Iterator[T], *, enabled: bool) -> Iterator[T]:
        """Only the filter runs in the lower precision, and not the readers and writers around it."""
        dtype = PRECISIONS[self.jobs[0].settings.precision]
        if dtype is not None and not self.tracker.filter.allows_autocast:
            warnings.warn("--precision is for the learned networks; this filter keeps that of its data", stacklevel=1)
            dtype = None
        while True:
            with contextlib.nullcontext() if dtype is None else torch.autocast(self.device.type, dtype, enabled):
                item = next(items, None)
            if item is None:
                return
            yield item


def _basis_of(state: State) -> str:
    """Of the bases that `auto` chooses among for a vector, the one that gives this state's estimate."""
    if not isinstance(state, L1State) or state.x.ndim != 2:
        return "identity"
    transforms = {name: Basis(name)(tuple(state.x.shape[1:])) for name in ("identity", "wavelet", "dct")}
    misses = {name: (W(state.z) - state.x).norm() for name, W in transforms.items() if W.in_size == state.z.shape[1]}
    return min(misses, key=misses.__getitem__, default="identity")
