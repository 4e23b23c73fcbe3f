"""Readouts as they arrive, gathered into frames, and those turned into a filter's steps."""

import collections
import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from torch_sparse_kf.data.acquisition import Acquisition, ReadOnce
from torch_sparse_kf.data.parsing import Options, Shape
from torch_sparse_kf.data.scans.mrd.layouts import check_coils, layout_of, split_references
from torch_sparse_kf.data.scans.mrd.messages import Readout, flagged, roles
from torch_sparse_kf.data.scans.mrd.readouts import Header, Readouts
from torch_sparse_kf.data.scans.preparation import prepared
from torch_sparse_kf.data.scans.raw_data import RawFrame, Scan

MOST_HELD_BYTES, MOST_SIDE, MOST_COILS = 2**28, 1024, 128
_READOUT_BYTES = 1024  # Python's overhead for each readout


class Series(NamedTuple):
    """What gets a tracker of its own."""

    slice: int
    contrast: int
    set: int
    encoding: int


class Arrival(NamedTuple):
    """A complete frame: its `readouts`, the `references` that came for its slice, and for a first frame the `noise`."""

    series: Series
    readouts: list[Readout]
    references: list[Readout]
    noise: list[Readout]
    is_first: bool

    @property
    def size(self) -> int:
        return sum(map(_size, (*self.readouts, *self.references)))


class Gatherer:
    """A frame ends at the flag ACQ_LAST_IN_SLICE, when its slice's repetition changes, or after some `spokes`."""

    def __init__(self, label: str, spokes: int | None) -> None:
        self._label, self._spokes, self._held = label, spokes, 0
        self._noise: list[Readout] = []
        self._open: dict[int, dict[tuple[int, Series], list[Readout]]] = collections.defaultdict(dict)
        self._references: dict[int, list[Readout]] = collections.defaultdict(list)
        self._first_references: dict[int, list[Readout]] = {}
        self._repetitions: dict[int, int] = {}
        self._begun: set[Series] = set()

    def add(self, readout: Readout) -> Iterator[Arrival]:
        head, flags, counters = readout.head, readout.head["flags"], readout.head["idx"]
        is_imaging, is_reference = roles(flags)
        if not (is_imaging or is_reference):
            if flagged(flags, "IS_NOISE_MEASUREMENT") and not self._begun:
                self._hold(self._noise, readout)
            return
        slice_index, repetition, phase = (int(counters[name]) for name in ("slice", "repetition", "phase"))
        if self._repetitions.setdefault(slice_index, repetition) != repetition and not self._spokes:
            yield from self._finish(slice_index)
        self._repetitions[slice_index] = repetition
        series = Series(slice_index, *map(int, (counters["contrast"], counters["set"], head["encoding_space_ref"])))
        key = 0 if self._spokes else phase, series
        among = self._references[slice_index] if is_reference else self._open[slice_index].setdefault(key, [])
        self._hold(among, readout)
        if len(self._open[slice_index].get(key, ())) == self._spokes:
            yield from self._finish(slice_index, series)
        elif flagged(flags, "LAST_IN_SLICE") and not self._spokes:
            yield from self._finish(slice_index, None if is_reference else series, phase)

    def rest(self) -> Iterator[Arrival]:
        """At the end of the stream. Spokes that do not fill a frame are left out, as they are of a file."""
        for slice_index in () if self._spokes else list(self._open):
            yield from self._finish(slice_index)

    def _hold(self, among: list[Readout], readout: Readout) -> None:
        self._held += _size(readout)
        if self._held > MOST_HELD_BYTES:
            found = f"{self._label} sent over {MOST_HELD_BYTES >> 20} MiB of noise, references and unfinished frames"
            raise ValueError(f"{found}. A frame ends with ACQ_LAST_IN_SLICE, a new repetition, or after --spokes N")
        among.append(readout)

    def _finish(self, slice_index: int, only: Series | None = None, last_phase: float = math.inf) -> Iterator[Arrival]:
        for phase, series in sorted(self._open[slice_index]):
            if phase > last_phase or only not in (None, series):
                continue
            readouts, references = self._open[slice_index].pop((phase, series)), self._references.pop(slice_index, [])
            is_first = series not in self._begun
            self._begun.add(series)
            kept = self._first_references.setdefault(slice_index, references)  # for the slice's other contrasts
            self._held -= sum(map(_size, readouts + (references if kept is not references else [])))
            yield Arrival(series, readouts, references or kept * is_first, self._noise * is_first, is_first)


class StreamedScan:
    """One series. After each `add`, its `acquisition` yields one more step, as a file read with `causal` would."""

    def __init__(self, label: str, header: Header, first: Arrival, shape: Shape | None, spokes: int | None) -> None:
        self._label, self._header, self._slices, self._shape = label, header, np.array([first.series.slice]), shape
        raw, imaging, reference = self._table(first)
        self.coils, self.encoding = check_coils(raw, imaging | reference), raw.encoding(np.flatnonzero(imaging)[0])
        if self.encoding.encoded.matrix[2] > 1:
            raise ValueError(f"{label} is a 3-D scan, which is tracked from a file but not from a stream")
        sides = [*self.encoding.encoded.matrix[:2], *self.encoding.recon.matrix[:2]]
        if self.coils > MOST_COILS or not 0 < min(sides) <= max(sides) <= MOST_SIDE:
            found = "{} has {} coils and matrices of {}x{} and {}x{}".format(label, self.coils, *sides)
            raise ValueError(f"{found}; the limits are {MOST_COILS} coils, and sides of 1 to {MOST_SIDE}")
        self.layout = layout_of(raw, imaging, self._slices, Options(shape=shape, spokes=spokes), streaming=True)
        self._frames: collections.deque[RawFrame] = collections.deque()
        self._references: collections.deque[RawFrame] = collections.deque(maxlen=1)
        scan = self._scan = Scan(label, ReadOnce(lambda: _drained(self._frames)), None, self.layout.shape)
        scan.noise = raw.noise_for(raw, imaging, self.layout.averages)
        scan.oversampling, scan.notes = self.layout.oversampling, self.layout.notes
        if split_references(raw, imaging, reference)[1] is not None:
            scan.calibration = lambda: _drained(self._references)

    def add(self, arrival: Arrival) -> None:
        raw, imaging, reference = self._table(arrival)
        if (coils := check_coils(raw, imaging | reference)) != self.coils:
            raise ValueError(f"{self._label} began with {self.coils} coils, and now has {coils}")
        for_frame, for_maps = split_references(raw, imaging, reference)
        self._frames.append(self.layout.frame(raw, np.flatnonzero(for_frame), self._slices))
        if for_maps is not None:
            self._references.append(self.layout.frame(raw, np.flatnonzero(for_maps), self._slices))

    def acquisition(self, noise_var: float | None = None, **preparation: Any) -> Acquisition:
        """Once the first frame has been added. The keywords are those of `load_measurements`."""
        found = prepared(self._scan, Options(causal=True, noise_var=noise_var, shape=self._shape, **preparation))
        return found if noise_var is None else dataclasses.replace(found, noise_var=noise_var / found.unit**2)

    def _table(self, arrival: Arrival) -> tuple[Readouts, np.ndarray, np.ndarray]:
        readouts = [*arrival.noise, *arrival.references, *arrival.readouts]
        heads = np.frombuffer(b"".join(each.head.tobytes() for each in readouts), readouts[0].head.dtype)
        raw = Readouts(self._label, self._header, [heads], lambda rows: (readouts[row] for row in rows))
        raw.heads["repetition"][:] = raw.heads["phase"][:] = 0  # an arrival is one frame, whatever its counters say
        return raw, *roles(raw.heads["flags"])


def _size(readout: Readout) -> int:
    return readout.data.nbytes + readout.trajectory.nbytes + _READOUT_BYTES


def _drained(frames: collections.deque[RawFrame]) -> Iterator[RawFrame]:
    while frames:
        yield frames.popleft()
