"""One recording with its filter chosen, and what went wrong while it was tracked."""

import dataclasses
import itertools
import json
import statistics
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf import migrations
from torch_sparse_kf._checks import counted
from torch_sparse_kf._disk_stack import Spool
from torch_sparse_kf._tensors import has_double, has_finite_sum
from torch_sparse_kf.catalog import AUTO, LIBRARY, choose_filter, trained_names
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.csv_tables import PIPE
from torch_sparse_kf.data.clips.clip import write_clip
from torch_sparse_kf.evaluation.choice import choose
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.filters.l1.base import L1Filter, L1State
from torch_sparse_kf.filters.sparse import Basis
from torch_sparse_kf.filters.window.tv_window import TVWindow
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import present_in
from torch_sparse_kf.operators.transforms.base import Identity
from torch_sparse_kf.running.settings import Settings
from torch_sparse_kf.smoothing import Estimate
from torch_sparse_kf.spec import SWITCHES, Candidate, label_of, parameters_of
from torch_sparse_kf.state import State, StoredState
from torch_sparse_kf.tracker import Tracker

_MOST_LISTED = 10
# The check that a signal is sparse counts the entries that hold this share of its energy, per measurement.
_ENERGY_SHARE, _CHECKED_FRAMES = 0.99, 20
# Recovered sparse signals have under 0.25 such entries per measurement, and images start above 0.45.
_DENSE_AT_FIRST, _DENSE_ON_AVERAGE = 0.45, 0.25


@dataclasses.dataclass
class Diagnostics:
    steps: int = 0
    frames: int = 0
    dropped: int = 0
    unconverged: list[int] = dataclasses.field(default_factory=list)
    misfits: list[int] = dataclasses.field(default_factory=list)
    outliers: list[str] = dataclasses.field(default_factory=list)
    outlier_count: int = 0
    rescaled: list[int] = dataclasses.field(default_factory=list)
    restarted: list[int] = dataclasses.field(default_factory=list)
    _densities: list[float] = dataclasses.field(default_factory=list)
    _measurements: int = 0

    def add_step(self, filter: Filter, y: Tensor, A: Operator) -> None:
        self.steps += 1
        self.dropped += not has_finite_sum(y) and bool(y.isnan().all())
        if self._checks_sparsity(filter, A.in_shape):
            self._measurements = int(present_in(y.flatten(1), A).sum(1).max()) or self._measurements

    def add_estimate(self, start: int, filter: Filter, estimate: Estimate) -> None:
        t, x, outliers, gain = start + self.frames, estimate.x, estimate.outliers, estimate.prediction_gain
        self.frames += 1
        if not estimate.fits.all():
            self.misfits.append(t)
        elif not estimate.converged.all():
            self.unconverged.append(t)
        if outliers is not None and gain is not None:
            readings = outliers.any(0).nonzero()[:, 0].tolist()
            self.outlier_count += len(readings)
            self.outliers += [f"reading {index} of frame {t}" for index in readings]
            del self.outliers[_MOST_LISTED + 1 :]
            if (gain != 1).any():
                (self.rescaled if gain.all() else self.restarted).append(t)
        if self._checks_sparsity(filter, tuple(x.shape[1:])) and 0 < self._measurements < x[0].numel():
            energy = x.flatten(1).abs().double().square().sort(descending=True).values.cumsum(1)
            self._densities.append(int((energy < _ENERGY_SHARE * energy[:, -1:]).sum(1).max()) / self._measurements)

    def surprises(self) -> Iterator[str]:
        if count := self.outlier_count:
            yield f"Set aside {counted(count, 'outlier')}: {listed(self.outliers)}; --no-robust keeps them."
        if self.rescaled:
            yield f"Followed a sudden change of level at frames {listed(self.rescaled)}."
        if self.restarted:
            yield f"Let go of a prediction that the data refuted at frames {listed(self.restarted)}."

    def warn(self) -> None:
        if self.misfits:
            warnings.warn(
                f"{len(self.misfits)} of {self.frames} frames do not fit their measurements, so do not trust them:"
                f" {listed(self.misfits)}. Likely causes are a wrong shape, pixel order, sign or offset, a noise"
                " variance that is far too low, or a filter that does not suit this instrument",
                stacklevel=2,
            )
        if missed := self.unconverged:
            warnings.warn(f"{len(missed)} of {self.frames} frames did not converge: {listed(missed)}", stacklevel=2)
        densities = self._densities
        if densities and densities[0] > _DENSE_AT_FIRST and statistics.fmean(densities) > _DENSE_ON_AVERAGE:
            warnings.warn(
                "the signal was taken to be sparse as it is, but its estimate is not, and is probably wrong. For an"
                " image pass --shape HEIGHTxWIDTH and leave the basis alone; for a smooth signal, --set basis=wavelet"
                " or --set basis=dct",
                stacklevel=2,
            )

    def _checks_sparsity(self, filter: Filter, shape: tuple[int, ...]) -> bool:
        is_early = len(self._densities) < _CHECKED_FRAMES
        return is_early and isinstance(filter, L1Filter) and filter.basis(shape).properties.identity


def listed(items: Sequence[object]) -> str:
    return ", ".join(map(str, items[:_MOST_LISTED])) + ", ..." * (len(items) > _MOST_LISTED)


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


class Job:
    """A recording with its filter chosen, and what is gathered while it is tracked."""

    def __init__(
        self,
        acquisition: Acquisition,
        path: Path,
        settings: Settings,
        *,
        stored: StoredState | None = None,
    ) -> None:
        if stored and (unit := stored.fields.get("unit")):  # the state's numbers are in the unit of its own recording
            acquisition = acquisition.in_unit(unit * acquisition.gain)
        self._shape = acquisition.crop or acquisition.shape[-2:]
        acquisition = _site_by_site(acquisition, settings.candidate, stored)
        self.acquisition, self.path, self.settings = acquisition, path, settings
        self.diagnostics = Diagnostics()
        self.std: Spool | None = None  # if it is set, it gets each step's standard deviations
        noise_is_given = settings.reading.get("noise_var") is not None
        self.notes = [note for note in acquisition.notes if not (noise_is_given and "noise variance" in note)]
        y, A = acquisition.first()
        self.rows = len(y)  # its share of a batch: its colours, slices or sites, or 1
        self._has_slices = self.rows > 1 and not acquisition.colour and acquisition.shape != (1,)
        self.candidate = self._choose_filter(y, A, stored)
        self.name = label_of(self.candidate)
        self.noise_var = None if isinstance(self.candidate.filter, Filter | Tracker) else acquisition.noise_var
        self.is_batchable = _treats_samples_apart(self.candidate)
        if y.real.dtype == torch.float64 and not has_double(torch.device(settings.device)):
            self.notes.append(f"{settings.device} has no double precision, so this is tracked in single.")

    def _choose_filter(self, y: Tensor, A: Operator, stored: StoredState | None) -> Candidate:
        """Settle "auto": as the resumed state says, or else by trials on the recording."""
        settings, given = self.settings, self.settings.candidate
        if given.filter != AUTO:
            return given
        usual = choose_filter(A, complex_data=y.is_complex(), lag=settings.lag)
        if stored:
            chosen = _writer_of(stored, usual)
        elif given.arguments.keys() - SWITCHES:  # they were meant for one filter, and a trained one takes none
            chosen = Candidate("rwl1-df" if usual in trained_names() else usual)
        else:
            chosen = choose(self.acquisition, settings.lag, bool(settings.reading.get("causal")))
        subject = "this state" if stored else A.properties.instrument or "this operator"
        self.notes.append(f"auto picks {chosen.filter} for {subject}.")
        if not stored and (basis := chosen.arguments.get("basis")):
            self.notes.append(f"It is tracked with --set basis={basis}. For an image, pass --shape HEIGHTxWIDTH.")
        return Candidate(chosen.filter, {**chosen.arguments, **given.arguments}, {**chosen.gains, **given.gains})

    def batch_key(self) -> Hashable:
        """Equal for jobs that one filter can track. The noise may differ for those that take each sample's own."""
        noise = self.noise_var is None if self.is_batchable else self.noise_var
        return self.name, str(self.candidate.arguments), str(self.candidate.gains), noise

    def steps(self, state: State | None = None) -> range:
        """Those of the recording that are to be tracked, after any `state` to go on from."""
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

    def write(self, estimates: Iterable[Tensor], output: Path, std: Path | None) -> None:
        """The estimates as they come, and then the error bars."""
        self._write(output, estimates, self.acquisition.levels)
        if std and self.std:
            self._write(std, self.std, None)

    def outcome(self, output: Path, steps: range) -> Outcome:
        """Warn of what went wrong, and sum up."""
        self.diagnostics.warn()
        signal = self.acquisition.shape
        steps, each = steps[: self.diagnostics.frames], signal[0] if len(signal) == 3 else 1
        shape = (self.rows, *self._shape) if self._has_slices else self._shape
        wrote = (
            f"Wrote {output}: frames {steps.start * each} to {steps.stop * each - 1} of shape {shape}, by {self.name}"
        )
        if dropped := self.diagnostics.dropped:
            wrote += f"; {dropped} had no measurements and were predicted"
        if ahead := self.settings.forecast:
            wrote += f", and a forecast of {counted(ahead * each, 'more frame')}"
        summary = " ".join([f"{wrote}.", *self.acquisition.findings(), *self.diagnostics.surprises()])
        return Outcome(self.path, output, summary, tuple(self.notes))

    def _write(self, path: Path, steps: Iterable[Tensor], levels: tuple[float, float] | None) -> None:
        file, frames = self.acquisition, itertools.chain.from_iterable(map(self.acquisition.frames, steps))
        if path == PIPE:
            for frame in frames:
                digits = 17 if frame.real.element_size() == 8 else 9
                print(",".join(f"{value:.{digits}g}" for value in frame.flatten().tolist()), flush=True)
            return
        patient = file.patient if self.settings.patient else {}
        about: dict[str, Any] = {"fps": file.fps, "geometry": file.geometry, "patient": patient}
        write_clip(path, frames, levels=levels, slices=self._has_slices, **about)


def _treats_samples_apart(candidate: Candidate) -> bool:
    """Whether it is known to take a noise variance, and a frame number, for each sample."""
    if not isinstance(name := candidate.filter, str) or name not in LIBRARY:
        return False
    kind: Any = LIBRARY[name].builder()
    return LIBRARY[name].trained or "noise_var" not in parameters_of(kind) or issubclass(kind, L1Filter | TVWindow)


def _site_by_site(file: Acquisition, candidate: Candidate, stored: StoredState | None) -> Acquisition:
    """A vector of sites as a batch of numbers, if a plain Kalman filter tracks it. So each has variances of its own."""
    is_plain = candidate.filter in (AUTO, "kalman") and not candidate.arguments.keys() - SWITCHES
    is_wanted = len(stored.fields["x"]) > 1 if stored else is_plain
    if not (is_wanted and len(file.shape) == 1 and file.first()[1].properties.identity):
        return file
    return dataclasses.replace(file, steps=lambda: ((y.mT, Identity(1)) for y, _ in file), shape=(1,))


def _writer_of(stored: StoredState, usual: str) -> Candidate:
    """The filter that a state names. Or else its class tells the family, and its coefficients a vector's basis."""
    if written_by := stored.fields.get("written_by"):
        return Candidate(**json.loads(written_by))
    name = migrations.STATE_WRITERS.get(stored.tag.rpartition(".")[2], usual)
    if not stored.holds(L1State) or stored.fields["x"].ndim != 2:
        return Candidate(name, {"robust": True} if stored.fields["guard"] else {})
    x, z = stored.fields["x"], stored.fields["z"]
    transforms = {basis: Basis(basis)(tuple(x.shape[1:])) for basis in ("identity", "wavelet", "dct")}
    errors = {basis: (W(z) - x).norm() for basis, W in transforms.items() if W.in_size == z.shape[1]}
    return Candidate(name, {"basis": min(errors, key=errors.__getitem__, default="identity")})
