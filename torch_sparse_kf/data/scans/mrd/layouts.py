"""How readouts make a frame: as lines of a grid, or along their trajectories. Files and streams share this."""

import dataclasses
from typing import Any

import numpy as np
import scipy.fft

from torch_sparse_kf.data.parsing import check_fits, check_frame_size
from torch_sparse_kf.data.scans.mrd.readouts import Readouts
from torch_sparse_kf.data.scans.scan import RawFrame, shape_for

_MOST_UNDERSAMPLING = 256  # of a whole series; a header that promises a larger matrix is damaged
_NORMALISED = 0.51


@dataclasses.dataclass(frozen=True)
class Grid:
    """A Cartesian scan, whose readouts of `width` samples are cropped to the image's `shape`."""

    shape: tuple[int, int]
    width: int
    field_of_view: tuple[float, float]
    oversampling = 1.0

    @classmethod
    def of(cls, raw: Readouts, imaging: np.ndarray, slices: int, *, more_to_come: bool = False) -> "Grid":
        first, steps = np.flatnonzero(imaging)[0], raw.heads["kspace_encode_step_1"][imaging].astype(int)
        encoded, recon = (encoding := raw.encoding(first)).encodedSpace, encoding.reconSpace
        limits = _line_limits(encoding) if more_to_come else None
        # With partial Fourier the centre is not in the middle of what was acquired.
        lines = np.append(steps, [limits.minimum, limits.maximum] if limits else steps[:1]) - _centre_line(encoding)
        height = int(max(encoded.matrixSize.y, -2 * lines.min(), 2 * lines.max() + 1))
        width = kept = encoded.matrixSize.x
        if 0 < recon.matrixSize.x < width:
            narrower = 0 < recon.fieldOfView_mm.x < encoded.fieldOfView_mm.x
            kept = round(width * recon.fieldOfView_mm.x / encoded.fieldOfView_mm.x) if narrower else recon.matrixSize.x
        check_frame_size(raw.label, (height, kept))
        coils, samples = raw.head("active_channels", first), raw.heads["number_of_samples"][imaging].max()
        if height * width > _MOST_UNDERSAMPLING * len(np.unique(steps)) * int(samples):
            raise ValueError(f"the header of {raw.label} promises a matrix of {height}x{width}, far more than it holds")
        check_fits(f"a frame of {raw.label}", (slices, coils, height, width), 8, "take one slice with --slice")
        return cls((height, kept), width, (encoded.fieldOfView_mm.y, encoded.fieldOfView_mm.x * kept / width))

    def frame(self, raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> RawFrame:
        (height, kept), width, backwards = self.shape, self.width, raw.flagged("IS_REVERSE")
        total = np.zeros((len(slices), raw.head("active_channels", rows[0]), height, width), np.complex64)
        count = np.zeros((len(slices), 1, height, width), np.float32)
        for row, data, _ in raw.samples(rows):
            line = raw.head("kspace_encode_step_1", row) - _centre_line(raw.encoding(row)) + height // 2
            centre = raw.head("center_sample", row) or raw.head("number_of_samples", row) // 2
            start = 0 if data.shape[1] == width else width // 2 - centre + raw.head("discard_pre", row)
            if not (0 <= line < height and 0 <= start <= width - data.shape[1]):
                raise ValueError(f"readout {row} of {raw.label} lies outside the header's matrix of {height}x{width}")
            place = np.s_[np.searchsorted(slices, raw.head("slice", row)), :, line, start : start + data.shape[1]]
            total[place] += data[:, ::-1] if backwards[row] else data
            count[place] += 1
        return RawFrame(without_oversampling(total / count.clip(min=1), kept))


@dataclasses.dataclass(frozen=True)
class Curves:
    """A non-Cartesian scan, whose stored trajectories times `units` are in cycles per field of view."""

    shape: tuple[int, ...]
    units: tuple[int, int]
    field_of_view: tuple[float, float]
    oversampling: float

    @classmethod
    def of(cls, raw: Readouts, rows: np.ndarray, slices: np.ndarray, shape: tuple[int, ...] | None) -> "Curves":
        """From the `rows` of the first frame."""
        encoding, path = raw.encoding(rows[0]), _stored(raw, rows, slices)[1]
        size, shown = encoding.reconSpace.matrixSize, encoding.reconSpace.fieldOfView_mm
        # The format leaves the units open. Most files span +-0.5, and the others are in cycles per field of view.
        units = (size.y, size.x) if np.abs(path).max() <= _NORMALISED else (1, 1)
        shape = shape_for(f"the trajectory of {raw.label}", [path * units], shape or (size.y, size.x))
        encoded = encoding.encodedSpace.fieldOfView_mm.x
        return cls(shape, units, (shown.y, shown.x), min(encoded / shown.x, 2.0) if 0 < shown.x < encoded else 1.0)

    def frame(self, raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> RawFrame:
        data, path = _stored(raw, rows, slices)
        return RawFrame(data, trajectory=path * self.units)


def layout_of(
    raw: Readouts,
    imaging: np.ndarray,
    slices: np.ndarray,
    shape: tuple[int, ...] | None,
    spokes: int | None,
    *,
    more_to_come: bool = False,
) -> Grid | Curves:
    encoding = raw.encoding(np.flatnonzero(imaging)[0])
    if encoding.trajectory.value == "epi":
        raise ValueError(f"{raw.label} is an EPI scan, which is not handled: its lines need a phase correction first")
    if encoding.trajectory.value != "cartesian":
        return Curves.of(raw, raw.frames(imaging)[0], slices, shape)
    if spokes is not None:
        raise ValueError(f"--spokes cuts a non-Cartesian scan, but {raw.label} is Cartesian")
    grid = Grid.of(raw, imaging, len(slices), more_to_come=more_to_come)
    if shape not in (None, grid.shape) and encoding.encodedSpace.matrixSize.z <= 1:
        raise ValueError(f"--shape {shape} does not fit {raw.label}, whose images are {grid.shape}")
    return grid


def check_coils(raw: Readouts, rows: np.ndarray) -> int:
    if len(coils := np.unique(raw.heads["active_channels"][rows])) > 1 or not coils[0]:
        raise ValueError(f"the readouts of {raw.label} must all have the same coils, but have {coils.tolist()}")
    return int(coils[0])


def shared_out(raw: Readouts, imaging: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """The rows that make the frames, and any others from which the coil maps come."""
    encoding = raw.encoding(first := np.flatnonzero(imaging)[0])
    if encoding.trajectory.value != "cartesian" or not reference.any():
        return imaging, None
    for name in ("encoding_space_ref", "contrast", "set"):
        if (own := reference & (raw.heads[name] == raw.heads[name][first])).any():
            reference = own
    # Lines from within the same sequence are data like any other. A separate scan may have another contrast.
    mode = getattr(getattr(encoding.parallelImaging, "calibrationMode", None), "value", None)
    if mode in ("embedded", "interleaved"):
        return imaging | reference, None
    return imaging, reference if mode else reference | imaging


def without_oversampling(lines: np.ndarray, kept: int) -> np.ndarray:
    """Crop the field of view along the last axis. What was zero because it was not sampled stays zero."""
    if kept == (size := lines.shape[-1]):
        return lines
    profile = scipy.fft.fftshift(scipy.fft.ifft(scipy.fft.ifftshift(lines, -1), norm="ortho"), -1)
    profile = profile[..., size // 2 - kept // 2 :][..., :kept]
    cropped = scipy.fft.fftshift(scipy.fft.fft(scipy.fft.ifftshift(profile, -1), norm="ortho"), -1)
    nearest = np.rint((np.arange(kept) - kept // 2) * size / kept).astype(int) + size // 2
    return cropped * (lines[..., nearest.clip(0, size - 1)] != 0).any(-3, keepdims=True)


def _line_limits(encoding: Any) -> Any:
    limits = getattr(encoding.encodingLimits, "kspace_encoding_step_1", None)
    return limits if getattr(limits, "maximum", 0) else None


def _centre_line(encoding: Any) -> int:
    limits = getattr(encoding.encodingLimits, "kspace_encoding_step_1", None)
    return getattr(limits, "center", 0) or encoding.encodedSpace.matrixSize.y // 2


def _stored(raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A frame's samples `(S, C, R, M)` and their places `(R, M, 2)`."""
    if raw.heads["trajectory_dimensions"][rows].min() < 2:
        kind = raw.encoding(rows[0]).trajectory.value
        raise ValueError(f"{raw.label} is a {kind} scan whose readouts hold no trajectory")
    by_slice = [list(raw.samples(rows[raw.heads["slice"][rows] == index])) for index in slices]
    try:
        data, paths = (np.array([[each[part] for each in some] for some in by_slice]) for part in (1, 2))
    except ValueError as error:
        raise ValueError(f"the readouts of {raw.label} differ in length or in number; try --slice") from error
    if not data.size or not np.isfinite(paths).all():
        raise ValueError(f"the readouts of {raw.label} must hold samples, at finite places")
    if (paths != paths[0]).any():
        raise ValueError(f"the slices of {raw.label} have different trajectories; take one with --slice")
    return data.swapaxes(1, 2), paths[0, ..., 1::-1]  # the format has x first; a third column is a weight
