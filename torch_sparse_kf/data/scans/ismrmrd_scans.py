"""ISMRMRD raw data. Its library reads the XML header; readouts come in bulk through h5py, which is far quicker."""

import dataclasses
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.fft

from torch_sparse_kf.data.parsing import check_fits, check_frame_size, parsing
from torch_sparse_kf.data.scans.scan import RawFrame, Scan, cut_into_frames, one_slice, shape_for
from torch_sparse_kf.data.scans.volumes import as_slices

_KIND = "ISMRMRD raw data"
_COUNTS = ("number_of_samples", "active_channels", "discard_pre", "discard_post", "center_sample")
_FIELDS = ("flags", *_COUNTS, "encoding_space_ref", "trajectory_dimensions", "sample_time_us")
_COUNTERS = ("kspace_encode_step_1", "kspace_encode_step_2", "slice", "contrast", "phase", "repetition", "set")
_NOT_IMAGING = (
    "NOISE_MEASUREMENT",
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION_REFERENCE",
    "PHASE_STABILIZATION",
)
_AT_ONCE = 256  # readouts
_MOST_UNDERSAMPLING = 256  # of a whole series; a header that promises a larger matrix is damaged
_MOST_SKIPPED = 8  # likewise, of the partitions
_NORMALISED = 0.51


def ismrmrd_scan(
    path: Path,
    group: str,
    series: int | None,
    slice_index: int | None,
    shape: tuple[int, ...] | None,
    spokes: int | None,
) -> Scan:
    raw = _RawFile(path, group)
    measured = ~raw.flagged(*_NOT_IMAGING)
    reference = measured & raw.flagged("PARALLEL_CALIBRATION") & ~raw.flagged("PARALLEL_CALIBRATION_AND_IMAGING")
    imaging = _one_series(raw, measured & ~reference, series)
    encoding = raw.encoding(np.flatnonzero(imaging)[0])
    partitions = np.unique(raw.heads["kspace_encode_step_2"][imaging])
    if is_volume := encoding.encodedSpace.matrixSize.z > 1 or len(partitions) > 1:
        slices = _partitions_as_slices(raw, imaging, encoding)
    else:
        slices = np.unique(raw.heads["slice"][imaging])
        slices = slices if slice_index is None else slices[one_slice(str(path), len(slices), slice_index)]
    imaging, reference = (rows & np.isin(raw.heads["slice"], slices) for rows in (imaging, reference))
    if encoding.trajectory.value == "epi":
        raise ValueError(f"{path} is an EPI scan, which is not handled: its lines need a phase correction first")
    if len(coils := np.unique(raw.heads["active_channels"][imaging | reference])) > 1 or not coils[0]:
        raise ValueError(f"the readouts of {path} must all have the same coils, but have {coils.tolist()}")
    if encoding.trajectory.value != "cartesian":
        scan = _along(raw, imaging, slices, encoding, shape)
    elif spokes is not None:
        raise ValueError(f"--spokes cuts a non-Cartesian scan, but {path} is Cartesian")
    else:
        scan = _on_grid(raw, imaging, reference, slices, encoding)
    scan = as_slices(scan, slice_index) if is_volume else scan
    return dataclasses.replace(cut_into_frames(scan, imaging.sum() // len(slices), spokes), noise=_noise(raw, imaging))


def check_stored(dataset: h5py.Dataset) -> None:
    """HDF5 makes up the entries that were never written, so a small file can promise any size."""
    if dataset.chunks is None:
        stored = dataset.id.get_storage_size() > 0
    else:
        stored = dataset.id.get_num_chunks() * math.prod(dataset.chunks) >= dataset.size
    if dataset.size and not stored:
        raise ValueError(f"{dataset.name} promises {dataset.shape} entries, more than the file holds")


def without_oversampling(lines: np.ndarray, kept: int) -> np.ndarray:
    """Crop the field of view along the last axis. What was zero because it was not sampled stays zero."""
    if kept == (size := lines.shape[-1]):
        return lines
    profile = scipy.fft.fftshift(scipy.fft.ifft(scipy.fft.ifftshift(lines, -1), norm="ortho"), -1)
    profile = profile[..., size // 2 - kept // 2 :][..., :kept]
    cropped = scipy.fft.fftshift(scipy.fft.fft(scipy.fft.ifftshift(profile, -1), norm="ortho"), -1)
    nearest = np.rint((np.arange(kept) - kept // 2) * size / kept).astype(int) + size // 2
    return cropped * (lines[..., nearest.clip(0, size - 1)] != 0).any(-3, keepdims=True)


class _RawFile:
    """The XML `header`, and in `heads` each field of the readouts' own headers."""

    def __init__(self, path: Path, group: str) -> None:
        try:
            import ismrmrd
        except ImportError as error:
            raise ValueError(f"{path} needs the ismrmrd package: pip install 'torch-sparse-kf[mri]'") from error
        self.path, self._name, self._library = path, f"{group}/data", ismrmrd
        with parsing(path, _KIND), h5py.File(path, "r") as file:
            self.header = ismrmrd.xsd.CreateFromDocument(file[group]["xml"][0])
            check_stored(data := file[self._name])
            parts = [_fields(data[first : first + _AT_ONCE]["head"]) for first in range(0, len(data), _AT_ONCE)]
        if not parts:
            raise ValueError(f"{path} holds no readouts")
        self.heads = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        promised = 8 * int(np.sum(self.heads["number_of_samples"].astype(np.int64) * self.heads["active_channels"]))
        if promised > (held := path.stat().st_size):
            raise ValueError(f"the readouts of {path} promise {promised:,} bytes, but the file holds {held:,}")

    def flagged(self, *names: str) -> np.ndarray:
        bits = sum(1 << getattr(self._library, f"ACQ_IS_{name}") - 1 for name in names)
        return self.heads["flags"] & np.uint64(bits) != 0

    def head(self, name: str, row: int) -> int:
        return int(self.heads[name][row])

    def encoding(self, row: int) -> Any:
        with parsing(self.path, _KIND):
            return self.header.encoding[self.head("encoding_space_ref", row)]

    def frames(self, chosen: np.ndarray) -> list[np.ndarray]:
        """The rows of each frame. Within a repetition, phases follow each other."""
        rows = np.flatnonzero(chosen)
        times = self.heads["repetition"][rows].astype(np.int64) << 16 | self.heads["phase"][rows]
        order = np.argsort(times, kind="stable")
        return np.split(rows[order], np.flatnonzero(np.diff(times[order])) + 1)

    def readouts(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each row with its samples `(C, n)` and trajectory `(n, dimensions)`, less those marked for discarding."""
        with parsing(self.path, _KIND), h5py.File(self.path, "r") as file:
            for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
                for row, record in zip(some, file[self._name][some], strict=True):
                    count, coils, before, after, _ = (self.head(name, row) for name in _COUNTS)
                    if len(record["data"]) != 2 * coils * count:
                        raise ValueError(f"readout {row} promises {coils} x {count} samples, which it does not hold")
                    samples = np.asarray(record["data"], np.float32).view(np.complex64).reshape(coils, count)
                    path = record["traj"].reshape(count, self.head("trajectory_dimensions", row))
                    yield row, samples[:, before : count - after], path[before : count - after]


def _fields(heads: np.ndarray) -> dict[str, np.ndarray]:
    return {name: heads[name].copy() for name in _FIELDS} | {name: heads["idx"][name].copy() for name in _COUNTERS}


def _one_series(raw: _RawFile, imaging: np.ndarray, series: int | None) -> np.ndarray:
    if not imaging.any():
        raise ValueError(f"{raw.path} holds no imaging readouts, only noise, calibration or navigators")
    keys = np.stack([raw.heads[name] for name in ("encoding_space_ref", "contrast", "set")], 1)
    found = np.unique(keys[imaging], axis=0)
    if (series is None and len(found) > 1) or not 0 <= (series or 0) < len(found):
        kinds = "contrasts, sets or encodings"
        raise ValueError(f"{raw.path} holds {len(found)} {kinds}; choose one with --series 0 to {len(found) - 1}")
    return imaging & (keys == found[series or 0]).all(1)


def _partitions_as_slices(raw: _RawFile, imaging: np.ndarray, encoding: Any) -> np.ndarray:
    """Number the readouts' slices by their partitions, with the centre in the middle. Return all those numbers."""
    steps = raw.heads["kspace_encode_step_2"].astype(int)
    taken, depth = np.unique(steps[imaging]), encoding.encodedSpace.matrixSize.z
    if len(np.unique(raw.heads["slice"][imaging])) > 1:
        raise ValueError(f"{raw.path} is a 3-D scan of several slabs, which is not handled")
    is_stack = encoding.trajectory.value != "cartesian"
    if len(taken) < (depth if is_stack else max(2, depth / _MOST_SKIPPED)):
        raise ValueError(f"{raw.path} is a 3-D scan that holds only {len(taken)} of its {depth} partitions")
    limits = getattr(encoding.encodingLimits, "kspace_encoding_step_2", None)
    steps -= getattr(limits, "center", 0) or max(depth, len(taken)) // 2
    depth = max(depth, -2 * steps[imaging].min(), 2 * steps[imaging].max() + 1)
    raw.heads["slice"] = steps + depth // 2
    return np.unique(raw.heads["slice"][imaging]) if is_stack else np.arange(depth)


def _on_grid(raw: _RawFile, imaging: np.ndarray, reference: np.ndarray, slices: np.ndarray, encoding: Any) -> Scan:
    first, steps = np.flatnonzero(imaging)[0], raw.heads["kspace_encode_step_1"][imaging].astype(int)
    encoded, recon = encoding.encodedSpace, encoding.reconSpace
    # With partial Fourier the centre is not in the middle of what was acquired.
    lines = steps - _centre_line(encoding)
    height = max(encoded.matrixSize.y, -2 * lines.min(), 2 * lines.max() + 1)
    width = kept = encoded.matrixSize.x
    if 0 < recon.matrixSize.x < width:
        narrower = 0 < recon.fieldOfView_mm.x < encoded.fieldOfView_mm.x
        kept = round(width * recon.fieldOfView_mm.x / encoded.fieldOfView_mm.x) if narrower else recon.matrixSize.x
    check_frame_size(raw.path, (height, kept))
    coils, samples = raw.head("active_channels", first), raw.heads["number_of_samples"][imaging].max()
    if height * width > _MOST_UNDERSAMPLING * len(np.unique(steps)) * int(samples):
        raise ValueError(
            f"the header of {raw.path} promises a matrix of {height}x{width}, far more than the file holds"
        )
    check_fits(f"a frame of {raw.path}", (len(slices), coils, height, width), 8, "take one slice with --slice")
    backwards = raw.flagged("REVERSE")

    def frame(rows: np.ndarray) -> RawFrame:
        total = np.zeros((len(slices), coils, height, width), np.complex64)
        count = np.zeros((len(slices), 1, height, width), np.float32)
        for row, data, _ in raw.readouts(rows):
            line = raw.head("kspace_encode_step_1", row) - _centre_line(raw.encoding(row)) + height // 2
            centre = raw.head("center_sample", row) or raw.head("number_of_samples", row) // 2
            start = 0 if data.shape[1] == width else width // 2 - centre + raw.head("discard_pre", row)
            if not (0 <= line < height and 0 <= start <= width - data.shape[1]):
                raise ValueError(f"readout {row} of {raw.path} lies outside the header's matrix of {height}x{width}")
            place = (
                np.searchsorted(slices, raw.head("slice", row)),
                slice(None),
                line,
                slice(start, start + data.shape[1]),
            )
            total[place] += data[:, ::-1] if backwards[row] else data
            count[place] += 1
        return RawFrame(without_oversampling(total / count.clip(min=1), kept))

    mode = getattr(getattr(encoding.parallelImaging, "calibrationMode", None), "value", None)
    for name in ("encoding_space_ref", "contrast", "set"):
        if (own := reference & (raw.heads[name] == raw.heads[name][first])).any():
            reference = own
    # Lines from within the same sequence are data like any other. A separate scan may have another contrast.
    in_sequence = mode in ("embedded", "interleaved")
    frames, calibration = raw.frames(imaging | (reference & in_sequence)), None
    if reference.any() and not in_sequence:
        calibration = raw.frames(reference if mode else reference | imaging)
    return Scan(
        label=str(raw.path),
        frames=lambda: map(frame, frames),
        length=len(frames),
        shape=(int(height), kept),
        calibration=None if calibration is None else lambda: map(frame, calibration),
    )


def _centre_line(encoding: Any) -> int:
    limits = getattr(encoding.encodingLimits, "kspace_encoding_step_1", None)
    return getattr(limits, "center", 0) or encoding.encodedSpace.matrixSize.y // 2


def _along(
    raw: _RawFile, imaging: np.ndarray, slices: np.ndarray, encoding: Any, shape: tuple[int, ...] | None
) -> Scan:
    if raw.heads["trajectory_dimensions"][imaging].min() < 2:
        raise ValueError(f"{raw.path} is a {encoding.trajectory.value} scan whose readouts hold no trajectory")
    frames, size = raw.frames(imaging), encoding.reconSpace.matrixSize

    def stored(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_slice = [list(raw.readouts(rows[raw.heads["slice"][rows] == index])) for index in slices]
        try:
            data, paths = (np.array([[each[part] for each in some] for some in by_slice]) for part in (1, 2))
        except ValueError as error:
            raise ValueError(f"the readouts of {raw.path} differ in length or in number; try --slice") from error
        if (paths != paths[0]).any():
            raise ValueError(f"the slices of {raw.path} have different trajectories; take one with --slice")
        return data.swapaxes(1, 2), paths[0, ..., 1::-1]  # the format has x first; a third column is a weight

    # The format leaves the units open. Most files span +-0.5, and the others are in cycles per field of view.
    units = (size.y, size.x) if np.abs(stored(frames[0])[1]).max() <= _NORMALISED else (1, 1)

    def frame(rows: np.ndarray) -> RawFrame:
        data, path = stored(rows)
        return RawFrame(data, trajectory=path * units)

    shape = shape_for(f"the trajectory of {raw.path}", [stored(frames[0])[1] * units], shape or (size.y, size.x))
    encoded, shown = encoding.encodedSpace.fieldOfView_mm.x, encoding.reconSpace.fieldOfView_mm.x
    wider = min(encoded / shown, 2.0) if 0 < shown < encoded else 1.0
    return Scan(
        label=str(raw.path), frames=lambda: map(frame, frames), length=len(frames), shape=shape, oversampling=wider
    )


def _noise(raw: _RawFile, imaging: np.ndarray) -> np.ndarray | None:
    """The noise scans, scaled to the data's bandwidth: the variance goes with one over the dwell time."""
    first, dwell = np.flatnonzero(imaging)[0], raw.heads["sample_time_us"]
    same_coils = raw.heads["active_channels"] == raw.head("active_channels", first)
    if not len(rows := np.flatnonzero(raw.flagged("NOISE_MEASUREMENT") & same_coils)):
        return None
    scale = np.where((dwell > 0) & (dwell[first] > 0), dwell / (dwell[first] or 1), 1) ** 0.5
    noise = np.concatenate([scale[row] * data for row, data, _ in raw.readouts(rows)], 1)
    return noise if noise.any() and noise.shape[1] > len(noise) else None
