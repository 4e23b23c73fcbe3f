"""An MRD scan's XML header and its table of readouts, in an HDF5 file, in a stream file or in memory."""

import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from torch_sparse_kf.data.parsing import hdf5_file, parsing
from torch_sparse_kf.data.scans.mrd import messages as mrd

_PATIENT = {
    "PatientName": "subjectInformation/patientName",
    "PatientID": "subjectInformation/patientID",
    "PatientBirthDate": "subjectInformation/patientBirthdate",
    "PatientSex": "subjectInformation/patientGender",
    "StudyInstanceUID": "studyInformation/studyInstanceUID",
    "StudyID": "studyInformation/studyID",
    "StudyDate": "studyInformation/studyDate",
    "AccessionNumber": "studyInformation/accessionNumber",
    "FrameOfReferenceUID": "measurementInformation/frameOfReferenceUID",
    "PatientPosition": "measurementInformation/patientPosition",
}
_LARGEST = 2**16 - 1  # of the format's sizes and counters
_KIND = "ISMRMRD raw data"
_FIELDS = (
    *("number_of_samples", "active_channels", "discard_pre", "discard_post", "center_sample", "trajectory_dimensions"),
    *("flags", "encoding_space_ref", "sample_time_us", "acquisition_time_stamp"),
    *("position", "read_dir", "phase_dir", "slice_dir"),
)
_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "slice", "contrast", "phase", "repetition", "set")
_AT_ONCE = 256  # readouts
_PILOT_TONE = {"discard_pre": 3, "discard_post": 1}  # the samples that it spoils
Fetch = Callable[[np.ndarray], Iterable[mrd.Readout]]


class Space(NamedTuple):
    """A matrix and its field of view in millimetres, each as `(down, across, through)`. An unknown length is 0."""

    matrix: tuple[int, ...]
    field: tuple[float, ...]


class Encoding:
    """`lines` has the first and the last line, if the header gives them."""

    def __init__(self, node: ElementTree.Element) -> None:
        def count(path: str) -> int:
            return int(_number(node, path, _LARGEST))

        def space(name: str) -> Space:
            down, across, through = (count(f"{name}/matrixSize/{axis}") for axis in "yxz")
            field = tuple(_number(node, f"{name}/fieldOfView_mm/{axis}") for axis in "yxz")
            return Space((down, across, through or 1), field)

        if not (spaces := [each for each in map(space, ("encodedSpace", "reconSpace")) if min(each.matrix)]):
            raise ValueError("its encoding gives no matrix size")
        self.encoded, self.recon = spaces[0], spaces[-1]
        # The encoded field of view over the image's. Some headers show it only in the fields or only in the matrices.
        sides = list(zip(*self.encoded, *self.recon, strict=True))[:2]
        self.oversampling = [wide / field if 0 < field < wide else max(many / n, 1) for many, wide, n, field in sides]
        is_epi = "EPI" in _text(node, "trajectoryDescription/identifier").upper()
        self.trajectory = "epi" if is_epi else _text(node, "trajectory").lower() or "cartesian"
        self.centre_line = count("encodingLimits/kspace_encoding_step_1/center") or self.encoded.matrix[0] // 2
        self.centre_partition = count("encodingLimits/kspace_encoding_step_2/center")
        first, last = (count(f"encodingLimits/kspace_encoding_step_1/{end}") for end in ("minimum", "maximum"))
        self.lines = (first, last) if last else ()
        self.calibration_mode = _text(node, "parallelImaging/calibrationMode").lower()


class Header:
    """What we use of the XML. ISMRMRD's own library refuses a header that lacks any required field, as many do."""

    def __init__(self, label: object, xml: bytes | str) -> None:
        self.xml = xml.encode() if isinstance(xml, str) else xml
        with parsing(f"the header of {label}", "ISMRMRD's XML"):
            if b"<!ENTITY" in self.xml:
                raise ValueError("it declares entities, which could expand without limit")
            root = ElementTree.fromstring(self.xml.rstrip(b"\0").lstrip())
            self.encodings = list(map(Encoding, root.iterfind("{*}encoding")))
            if not self.encodings:
                raise ValueError("it has no encoding")
            share = _number(root, "acquisitionSystemInformation/relativeReceiverNoiseBandwidth")
        self.noise_bandwidth = share if 0 < share <= 1 else 1.0  # of the sampled band, which the receiver lets pass
        self.vendor = _text(root, "acquisitionSystemInformation/systemVendor").lower()
        switches = {_text(each, "name"): _text(each, "value") for each in root.iterfind("{*}userParameters/*")}
        self.has_pilot_tone = switches.get("PilotTone", "0") not in ("", "0")
        known = {tag: text for tag, path in _PATIENT.items() if (text := _text(root, path))}
        self.patient = {tag: text.replace("-", "") if tag.endswith("Date") else text for tag, text in known.items()}


def _text(node: ElementTree.Element, path: str) -> str:
    return node.findtext("/".join("{*}" + name for name in path.split("/")), "").strip()


def _number(node: ElementTree.Element, path: str, most: float = sys.float_info.max) -> float:
    if not 0 <= (value := float(_text(node, path) or 0)) <= most:
        raise ValueError(f"{path} is {value:g}, which the format does not allow")
    return value


class Readouts:
    """A scan's `header`, and in `heads` the fields of every readout's own. `fetch` gives some rows as stored."""

    def __init__(self, label: str, header: Header, heads: Iterable[np.ndarray], fetch: Fetch) -> None:
        parts = [
            {name: some[name].copy() for name in _FIELDS} | {name: some["idx"][name].astype(int) for name in _COUNTERS}
            for some in heads
        ]
        if not parts:
            raise ValueError(f"{label} holds no readouts")
        self.label, self.xml, self.header, self.fetch = label, header.xml, header, fetch
        self.heads = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        for name, count in _PILOT_TONE.items() if header.has_pilot_tone else ():
            self.heads[name] = self.heads[name].clip(min=count)

    @classmethod
    def in_hdf5(cls, path: Path, group: str) -> "Readouts":
        """h5py reads them in bulk, which is far quicker than the format's own library."""

        def fetch(rows: np.ndarray) -> Iterator[mrd.Readout]:
            with hdf5_file(path, _KIND) as file:
                for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                    yield from map(_from_record, some, file[group]["data"][some])

        mrd.library()
        with hdf5_file(path, _KIND) as file:
            check_stored(data := file[group]["data"])
            heads = (data[first : first + _AT_ONCE]["head"] for first in range(0, len(data), _AT_ONCE))
            table = cls(str(path), Header(path, file[group]["xml"][0]), heads, fetch)
        promised = 8 * int(np.sum(table.heads["number_of_samples"].astype(np.int64) * table.heads["active_channels"]))
        if promised > (held := path.stat().st_size):
            raise ValueError(f"the readouts of {path} promise {promised:,} bytes, but the file holds {held:,}")
        return table

    @classmethod
    def in_stream_file(cls, path: Path) -> "Readouts":
        """One that was cut short, as by a lost connection, gives what it holds."""

        def fetch(rows: np.ndarray) -> Iterator[mrd.Readout]:
            with path.open("rb") as file:
                for row in rows:
                    file.seek(starts[row])
                    yield next(each for each in mrd.read_messages(file.read, path) if isinstance(each, mrd.Readout))

        xml, heads, starts = None, [], [0]
        with path.open("rb") as file:
            try:
                for message in mrd.read_messages(file.read, path):
                    if isinstance(message, mrd.Readout):
                        heads.append(message.head)
                        starts.append(file.tell())
                    elif isinstance(message, mrd.Text) and message.kind == mrd.Kind.HEADER:
                        xml = message.content
            except mrd.CutShort as error:
                warnings.warn(f"{error}; its {len(heads):,} whole readouts are used", stacklevel=1)
        if xml is None:
            raise ValueError(f"{path} is an MRD stream with no header")
        return cls(str(path), Header(path, xml), [np.array(heads)] if heads else [], fetch)

    def head(self, name: str, row: int) -> int:
        return int(self.heads[name][row])

    def encoding(self, row: int) -> Encoding:
        if (index := self.head("encoding_space_ref", row)) >= len(self.header.encodings):
            raise ValueError(f"readout {row} of {self.label} names encoding {index}, which its header lacks")
        return self.header.encodings[index]

    def frames(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The rows of each frame. Within a repetition, phases follow each other."""
        rows = np.flatnonzero(chosen)
        times = self.heads["repetition"][rows].astype(np.int64) << 16 | self.heads["phase"][rows]
        order = np.argsort(times, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(times[order])) + 1)

    def samples(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each row with its samples `(C, n)` and trajectory `(n, dimensions)`, less those marked for discarding."""
        for row, (_, data, trajectory) in zip(rows, self.fetch(rows), strict=True):
            if np.isinf(data).any():  # a transform along the readout would turn it into NaN, which means missing
                raise ValueError(f"readout {row} of {self.label} must be finite, but holds an infinity")
            kept = slice(self.head("discard_pre", row), max(data.shape[1] - self.head("discard_post", row), 0))
            yield row, data[:, kept], trajectory[kept]

    def noise_for(self, scan: "Readouts", imaging: np.ndarray, averages: int) -> np.ndarray | None:
        """These noise scans `(C, n)`, at the variance of the samples in a frame of `scan`, which may be this one.

        The variance goes with one over the dwell time, and the receiver's filter has taken some from the band's edges.
        """
        first = np.flatnonzero(imaging)[0]
        coils, dwell_time = scan.head("active_channels", first), float(scan.heads["sample_time_us"][first])
        dwell = self.heads["sample_time_us"].astype(float)
        is_noise = mrd.flagged(self.heads["flags"], "IS_NOISE_MEASUREMENT")
        rows = np.flatnonzero(is_noise & (self.heads["active_channels"] == coils))
        if not len(rows):
            return None
        ratio = np.where((dwell > 0) & (dwell_time > 0), dwell / (dwell_time or 1), 1)
        scale = (ratio / self.header.noise_bandwidth) ** 0.5
        noise = np.concatenate([scale[row] * data for row, data, _ in self.samples(rows)], 1)
        if not np.isfinite(noise).all():
            raise ValueError(f"the noise scan of {self.label} holds NaN or an infinity")
        return noise / averages**0.5 if noise.any() and noise.shape[1] > len(noise) else None


def check_stored(dataset: Any) -> None:
    """HDF5 makes up the entries that were never written, so a small file can promise any size."""
    chunks = dataset.id.get_num_chunks() if dataset.chunks else dataset.id.get_storage_size() > 0
    if chunks * math.prod(dataset.chunks or dataset.shape) < dataset.size:
        raise ValueError(f"{dataset.name} promises {dataset.shape} entries, more than the file holds")


def _from_record(row: int, record: Any) -> mrd.Readout:
    head = record["head"]
    count, coils = int(head["number_of_samples"]), int(head["active_channels"])
    if len(record["data"]) != 2 * coils * count:
        raise ValueError(f"readout {row} promises {coils} x {count} samples, which it does not hold")
    samples = np.asarray(record["data"], np.float32).view(np.complex64).reshape(coils, count)
    return mrd.Readout(head, samples, record["traj"].reshape(count, int(head["trajectory_dimensions"])))
