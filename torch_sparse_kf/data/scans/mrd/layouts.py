"""How readouts make a frame: as lines of a grid, or along their trajectories. Files and streams share this."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.fft import ifft

from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, Cfl, array_in
from torch_sparse_kf.data.parsing import Options, Shape, check_fits, check_frame_size
from torch_sparse_kf.data.scans.mrd.messages import Readout, flagged
from torch_sparse_kf.data.scans.mrd.readouts import Encoding, Readouts
from torch_sparse_kf.data.scans.raw_data import DISC_RATIO, RawFrame, centred_fft, image_shape_for

_MAX_UNDERSAMPLING = 256  # of a whole series; a header that promises a larger matrix is damaged
_PLAIN_UNITS = ("cycles per field of view", "cycles a pixel")
_GOLDEN = (1 + math.sqrt(5)) / 2
_TURNS = {f"tiny-golden-angle-{n}" if n > 1 else "golden-angle": math.pi / (_GOLDEN + n - 1) for n in range(1, 21)}
_SWEEPS = {"uniform-180": math.pi, "uniform-360": 2 * math.pi}
ORDERS = "golden-angle, tiny-golden-angle-N, uniform-180 or uniform-360"
_SLACK = 1.05  # measured trajectories overshoot a little


class CartesianLayout:
    """A Cartesian scan, whose readouts of `width` samples are cropped to the image's `shape`."""

    oversampling, notes = 1.0, ()

    def __init__(self, raw: Readouts, imaging: np.ndarray, slices: int, *, streaming: bool) -> None:
        first, steps = np.flatnonzero(imaging)[0], raw.heads["kspace_encode_step_1"]
        encoded, recon = (encoding := raw.encoding(first)).encoded, encoding.recon
        samples = int(raw.heads["number_of_samples"][imaging].max())
        # Readouts that are twice as long as the matrix are oversampled, whether or not the matrix says so.
        width = samples if samples >= 2 * encoded.matrix[1] else encoded.matrix[1]
        is_wider = 0 < recon.field[1] < encoded.field[1]
        kept = round(width / encoding.oversampling[1]) if is_wider else min(width, recon.matrix[1])
        field = encoded.field[0], recon.field[1] if kept < width and recon.field[1] else encoded.field[1]
        # With partial Fourier the centre is not in the middle of what was acquired.
        lines = np.append(steps[imaging], encoding.lines * streaming) - encoding.centre_line
        height = int(max(encoded.matrix[0], -2 * lines.min(), 2 * lines.max() + 1))
        if all((*field, *recon.field[:2])):  # a reduced phase resolution encodes fewer rows than the image has
            pixel = field[1] / max(kept, 1) * (recon.field[0] / recon.matrix[0]) / (recon.field[1] / recon.matrix[1])
            height = max(height, round(min(field[0] / pixel, 4 * encoded.matrix[0])))
        check_frame_size(raw.label, (height, kept))
        if height * width > _MAX_UNDERSAMPLING * len(np.unique(steps[imaging])) * samples:
            raise ValueError(f"the header of {raw.label} promises a matrix of {height}x{width}, far more than it holds")
        coils, rows = raw.head("active_channels", first), raw.frames(imaging)[0]
        check_fits(f"a frame of {raw.label}", (slices, coils, height, width), 8, "take one slice with --slice")
        repeats = np.unique([raw.heads["slice"][rows], steps[rows]], axis=1, return_counts=True)[1]
        self.shape, self.width, self.field_of_view = (height, kept), width, field
        self.averages = int(np.median(repeats))  # the times that the first frame took a line

    def frame(self, raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> RawFrame:
        (height, kept), width, backwards = self.shape, self.width, flagged(raw.heads["flags"], "IS_REVERSE")
        total = np.zeros((len(slices), raw.head("active_channels", rows[0]), height, width), np.complex64)
        count = np.zeros((len(slices), 1, height, width), np.float32)
        for row, data, _ in raw.samples(rows):
            line = raw.head("kspace_encode_step_1", row) - raw.encoding(row).centre_line + height // 2
            start = 0 if data.shape[1] == width else self._start(raw, row, backwards[row])
            if not (0 <= line < height and 0 <= start <= width - data.shape[1]):
                raise ValueError(f"readout {row} of {raw.label} lies outside the header's matrix of {height}x{width}")
            place = np.s_[np.searchsorted(slices, raw.head("slice", row)), :, line, start : start + data.shape[1]]
            total[place] += data[:, ::-1] if backwards[row] else data
            count[place] += 1
        return RawFrame(without_oversampling(total / count.clip(min=1) if count.max() > 1 else total, kept))

    def _start(self, raw: Readouts, row: int, is_reversed: bool) -> int:
        """The column of a readout's first kept sample, once it runs forward. Its counts are in the stored order."""
        samples, centre = raw.head("number_of_samples", row), raw.head("center_sample", row)
        discarded = raw.head("discard_post" if is_reversed else "discard_pre", row)
        centre = samples - 1 - centre if centre and is_reversed else centre or samples // 2
        return discarded + (0 if samples == self.width else self.width // 2 - centre)


class NonCartesianLayout:
    """A non-Cartesian scan, whose stored trajectories times `units` are in cycles per field of view."""

    averages = 1

    def __init__(self, raw: Readouts, first_frame: np.ndarray, slices: np.ndarray, shape: Shape | None) -> None:
        encoding, reach = raw.encoding(first_frame[0]), np.abs(_stored(raw, first_frame, slices)[1]).max((0, 1))
        (self.units, name), recon = _trajectory_units(reach, encoding), encoding.recon
        self.shape = image_shape_for(f"the trajectory of {raw.label}", reach * self.units, shape or recon.matrix[:2])
        self.field_of_view = recon.field[:2]
        self.oversampling = min(encoding.oversampling[1], 2) if recon.field[1] < encoding.encoded.field[1] else 1.0
        self.notes = () if name in _PLAIN_UNITS else (f"The trajectory is taken to be in {name}.",)

    def frame(self, raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> RawFrame:
        data, path = _stored(raw, rows, slices)
        return RawFrame(data, trajectory=path * self.units)


Layout = CartesianLayout | NonCartesianLayout


def layout_of(raw: Readouts, imaging: np.ndarray, slices: np.ndarray, given: Options, *, streaming: bool) -> Layout:
    encoding = raw.encoding(np.flatnonzero(imaging)[0])
    if encoding.trajectory == "epi":
        raise ValueError(f"{raw.label} is an EPI scan, which is not handled: its lines need a phase correction first")
    if encoding.trajectory != "cartesian":
        return NonCartesianLayout(raw, raw.frames(imaging)[0], slices, given.shape)
    if given.spokes is not None:
        raise ValueError(f"--spokes cuts a non-Cartesian scan, but {raw.label} is Cartesian")
    return CartesianLayout(raw, imaging, len(slices), streaming=streaming)


def check_coils(raw: Readouts, rows: np.ndarray) -> int:
    if len(coils := np.unique(raw.heads["active_channels"][rows])) > 1 or not coils[0]:
        raise ValueError(f"the readouts of {raw.label} must all have the same coils, but have {coils.tolist()}")
    return int(coils[0])


def split_references(raw: Readouts, imaging: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    """Split the readouts into those that make the frames, and any separate ones from which the coil maps come."""
    encoding = raw.encoding(first := np.flatnonzero(imaging)[0])
    if encoding.trajectory != "cartesian" or not reference.any():
        return imaging, None
    for name in ("encoding_space_ref", "contrast", "set"):
        if (own := reference & (raw.heads[name] == raw.heads[name][first])).any():
            reference = own
    # Lines from within the same sequence are data like any other. A separate scan may have another contrast.
    if encoding.calibration_mode in ("embedded", "interleaved"):
        return imaging | reference, None
    steps, centre = raw.heads["kspace_encode_step_1"], raw.encoding(np.flatnonzero(reference)[0]).centre_line
    lowest, highest = steps[reference].min(), steps[reference].max()
    if not encoding.calibration_mode and (lowest or highest > centre):
        return imaging, reference | imaging
    if lowest == 0:  # a separate scan may count its own lines from 0
        steps[reference] += centre - (highest + 1) // 2
    return imaging, reference


def without_oversampling(lines: np.ndarray, kept: int) -> np.ndarray:
    """Crop the field of view along the last axis. What was zero because it was not sampled stays zero."""
    if kept == (size := lines.shape[-1]):
        return lines
    cropped = centred_fft(centred_fft(lines, -1, ifft)[..., size // 2 - kept // 2 :][..., :kept], -1)
    nearest = np.rint((np.arange(kept) - kept // 2) * size / kept).astype(int) + size // 2
    return cropped * (lines[..., nearest.clip(0, size - 1)] != 0).any(-3, keepdims=True)


def _stored(raw: Readouts, rows: np.ndarray, slices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A frame's samples `(S, C, R, M)` and their places `(R, M, 2)`."""
    if raw.heads["trajectory_dimensions"][rows].min() < 2:
        advice = f"give --trajectory a file of it, or for spokes their order: {ORDERS}"
        raise ValueError(f"{raw.label} is a non-Cartesian scan whose readouts hold no trajectory; {advice}")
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


def _trajectory_units(reach: np.ndarray, encoding: Encoding) -> tuple[np.ndarray, str]:
    """The factors `(2,)` that turn a trajectory of this `reach` into cycles per field of view, and the unit's name.

    The format leaves that open. Of the units in use, this takes the one that fills most of k-space without leaving it.
    """
    matrix, field = np.array(encoding.recon.matrix[:2], float), np.array(encoding.recon.field[:2])
    wider = np.array(encoding.oversampling, float)
    # A round trajectory has one unit along both axes, although its header may oversample only the readout.
    if reach[0] / matrix[0] > DISC_RATIO * reach[1] / matrix[1]:
        wider[0] = wider[1]
    units = {"cycles per field of view": np.ones(2), "cycles per encoded field of view": 1 / wider}
    units |= {"cycles a pixel": matrix, "radians a pixel": matrix / (2 * math.pi)}
    units |= {"1/m": field / 1000, "radians a metre": field / (2000 * math.pi)} if field.all() else {}
    filled = {name: (reach * factors / (matrix / 2)).max() for name, factors in units.items()}
    # Detail that is somewhat finer than the image's is likelier than a unit that leaves k-space half empty.
    name = min(filled, key=lambda name: round(abs(math.log(filled[name] or 1)) * (1 + (filled[name] > _SLACK)), 6))
    return units[name], name


def assign_trajectory(raw: Readouts, imaging: np.ndarray, given: str) -> None:
    """Make the readouts lie along a named order of spokes, or along the trajectory in a file."""
    lines, count, fetch = raw.heads["kspace_encode_step_1"], np.zeros(len(imaging), int), raw.fetch
    for place in np.unique(raw.heads["slice"][imaging]):
        own = np.concatenate(raw.frames(imaging & (raw.heads["slice"] == place)))
        count[own] = np.arange(len(own))
    angles = count * _TURNS[given] if given in _TURNS else lines * _SWEEPS.get(given, 0) / (lines[imaging].max() + 1)
    in_file = None if given in _TURNS | _SWEEPS else _readouts_in(Path(given), raw.heads["number_of_samples"][imaging])

    def places(row: int) -> np.ndarray:
        if in_file is not None:  # its readouts are used in turn, and again from the first when they run out
            return in_file[count[row] % len(in_file)]
        samples, edge = raw.head("number_of_samples", row), np.array(raw.encoding(row).recon.matrix[:2]) / 2
        centre = raw.head("center_sample", row) or samples // 2
        radii = (np.arange(samples) - centre) / max(centre, samples - centre, 1)
        return radii[:, None] * edge * (math.sin(angles[row]), math.cos(angles[row]))  # from across towards down

    def placed(rows: np.ndarray) -> Iterator[Readout]:
        for row, readout in zip(rows, fetch(rows), strict=True):
            yield readout._replace(trajectory=places(row)[:, ::-1]) if imaging[row] else readout

    raw.fetch, raw.heads["trajectory_dimensions"][imaging] = placed, 2


def _readouts_in(path: Path, samples: np.ndarray) -> np.ndarray:
    """A file's trajectory `(R, M, 2)`, for readouts with these numbers of `samples`."""
    if path.suffix.lower() in ARRAY_SUFFIXES:
        places = array_in(path, ["trajectory"]).read()
    elif path.with_suffix(".hdr").exists():
        places = Cfl(path).read().real.T.reshape(-1, 3)
    else:
        raise FileNotFoundError(f"--trajectory {path} is no array file, and none of the spoke orders {ORDERS}")
    is_real_path, count = not np.iscomplexobj(places) and places.shape[-1:] in ((2,), (3,)), int(samples[0])
    if not is_real_path or np.ptp(samples) or not count or places[..., 0].size % count:
        raise ValueError(f"the trajectory {path} {places.shape} does not fit the scan: expected (readouts, {count}, 2)")
    return places[..., :2].reshape(-1, count, 2)
