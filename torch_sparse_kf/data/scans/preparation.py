"""From what an MRI reader found to an acquisition, calibrated by the whole scan or frame by frame."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite, counted
from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.acquisition import Acquisition, Step, unit_of
from torch_sparse_kf.data.arrays.stored import as_single
from torch_sparse_kf.data.parsing import Options, Shape, check_fits, check_frame_size
from torch_sparse_kf.data.scans import raw_data
from torch_sparse_kf.data.scans.calibration import Calibration, Corrections, RunningCalibration
from torch_sparse_kf.data.scans.coils import NoiseLevel, noise_var_of, prewhitening
from torch_sparse_kf.data.scans.raw_data import Frame, RawFrame, Scan, checked_frames
from torch_sparse_kf.guards import standing_out

_MAX_COILS = 16
_WORKING_COPIES = 6  # of a frame's coil images, in a filter's step
_FACTORS = (1.0, 1.25, 1.5, 1.75, 2.0)
_MAX_OUTSIDE = 0.003  # of a projection's energy; less causes no visible streaks
_QUIET_SHARE, _ABOVE_NOISE = 0.15, 8.0
_RESOLUTION = 24  # cycles per field of view; a blurred projection has less noise
_SPIKE_RATIO = 50.0  # a spike's power over its neighbours'; the peak of a periodic pattern is wider, and stays below
_NEIGHBOURS = (-4, -3, -2, 2, 3, 4)  # the next sample may share in the spike
_DC_RADIUS = 2.0  # samples around the centre, where the peak of a flat image stands alone
_LISTED = 5


@dataclasses.dataclass(frozen=True, kw_only=True)
class PreparedScan(Acquisition):
    """An acquisition with the `scan` behind it. `raw_frames` starts a pass over the uncalibrated frames."""

    scan: Scan = dataclasses.field(repr=False, compare=False)
    raw_frames: Callable[[], Iterable[Frame]] = dataclasses.field(repr=False, compare=False)


def prepared(scan: Scan, given: Options) -> Acquisition:
    for name in ("calibration_frames", "virtual_coils"):
        check_count(name, getattr(given, name), optional=True)
    if given.shape not in (None, scan.shape):
        raise ValueError(f"--shape {given.shape} does not fit {scan.label}, whose images are {scan.shape}")
    check_frame_size(scan.label, scan.shape)
    scan = scan if given.spokes is None else raw_data.cut_into_frames(scan, given.spokes)
    first, maps = _first_frame_and_maps(scan, given)
    shape, unit, coils = _solved_shape(scan, first, given.field_of_view), unit_of(first.data), first.data.shape[1]
    check_fits(f"tracking {scan.label}", (_WORKING_COPIES, len(first.data), coils, *shape), 8, "take one with --slice")
    noise = None if scan.noise is None else torch.from_numpy(scan.noise.astype(np.complex128) / unit)
    whitening = None if noise is None else prewhitening(noise).to(first.data.dtype)
    corrects_delays = given.delays in (None, True) and first.spacing() is not None
    blank = Calibration(shape, coils, given.virtual_coils or _MAX_COILS, maps, whitening, corrects_delays)
    passes = _Passes(scan, given, unit, blank, _Findings())
    corrections = passes.calibrate(first)
    notes = [*scan.notes, *_about_setup(scan, given, blank, first), *([] if given.causal else corrections.notes)]
    noise_var, level = given.noise_var if noise is None else float(noise.abs().square().mean()), None
    if noise_var is None and (level := noise_var_of(*corrections.whitened(passes.scaled(first)))):
        notes.append(f"The first frame's outer k-space gives a noise variance of {level * unit**2:.3g}.")
    return PreparedScan(
        scan=scan,
        raw_frames=lambda: checked_frames(scan, given, scan.frames()),
        steps=lambda: passes.steps(None if given.causal else corrections, level),
        length=scan.length,
        shape=shape,
        noise_var=level if noise_var is None else noise_var,
        unit=unit,
        gain=math.sqrt(math.prod(shape) / math.prod(scan.shape)),
        support=None if maps is None else (maps != 0).any(1),
        crop=None if shape == scan.shape else scan.shape,
        notes=tuple(notes),
        findings=passes.findings.sentences,
        fps=scan.fps,
        geometry=scan.geometry,
        patient=scan.patient,
    )


def _first_frame_and_maps(scan: Scan, given: Options) -> tuple[Frame, Tensor | None]:
    """The first frame with any samples, without its spikes. All else that the scan holds must fit it."""
    first = next((frame for frame in checked_frames(scan, given, scan.frames()) if frame.data.nan_to_num().any()), None)
    if first is None:
        raise ValueError(f"{scan.label} holds no samples: all of it is zero or NaN")
    first, (slices, coils) = _without(first, _spikes_in(first), math.nan), first.data.shape[:2]
    if first.trajectory is None and given.centred is None:
        raw_data.check_centred(scan.label, first.data)
    elif first.trajectory is not None and given.centred is not None:
        raise ValueError(f"{scan.label} has a trajectory, which says where its centre is; drop --centred")
    if scan.noise is not None and len(scan.noise) != coils:
        raise ValueError(f"the noise scan has {len(scan.noise)} coils, but {scan.label} has {coils}")
    if (maps := scan.maps) is None:
        return first, None
    maps = maps[given.slice_index :][:1] if given.slice_index is not None and len(maps) > 1 else maps
    if maps.shape != (needed := (slices, coils, *scan.shape)):
        found, wanted = (shape[1:] if len(maps) == slices == 1 else shape for shape in (maps.shape, needed))
        raise ValueError(f"maps {found} do not fit {scan.label}, whose coils and images are {wanted}")
    check_finite("maps", tensor := as_single(maps, is_complex=True))
    if not tensor.any():
        raise ValueError(f"the maps of {scan.label} are all zero")
    return first, tensor


class _Passes(NamedTuple):
    """Passes over a scan, to calibrate it and to yield its steps. Each begins with a copy of a `blank` calibration."""

    scan: Scan
    given: Options
    unit: float
    blank: Calibration
    findings: "_Findings"

    def scaled(self, frame: Frame) -> Frame:
        """In the acquisition's unit, and in cycles for each width of the field that is solved on."""
        stretch = torch.tensor(self.blank.shape) / torch.tensor(self.scan.shape)
        data = frame.data if self.unit == 1 else frame.data / self.unit
        return Frame(data, None if frame.trajectory is None else frame.trajectory * stretch)

    def calibrate(self, first: Frame) -> Corrections:
        """If the run is causal, only enough to estimate the first frame's noise, which needs no maps or delays."""
        calibration = dataclasses.replace(self.blank)
        if self.given.causal:
            calibration.corrects_delays = False
            calibration.add(map(self.scaled, [first]))
            return calibration.estimate_without_maps()
        calibration.add(self._references(self.scan.frames))
        calibration.add_references(self._references(self.scan.calibration or self.scan.frames))
        return calibration.estimate()

    def steps(self, fixed: Corrections | None, noise_var: float | None) -> Iterator[Step]:
        """Without `fixed` corrections, calibrate causally. With a `noise_var`, weight each frame to keep it."""
        scan, level, separate = self.scan, NoiseLevel(noise_var) if noise_var else None, None
        running = RunningCalibration(dataclasses.replace(self.blank), self.given.calibration_frames, scan.length)
        for t, frame in enumerate(map(self.scaled, checked_frames(scan, self.given, scan.frames()))):
            spikes = _spikes_in(frame)
            if (corrections := fixed) is None:
                if scan.calibration and (t == 0 or scan.length is None):  # a stream has new references each time
                    separate = self._references(scan.calibration)
                zeroed = _without(frame, spikes, 0)
                corrections = running.after(zeroed, next(separate, None) if separate else zeroed)
            data, trajectory = corrections.whitened(_without(frame, spikes, math.nan))
            y, A = corrections.step(data, trajectory)
            weight = 1.0 if level is None else level.weight(data, trajectory)
            self.findings.add(t, spikes, None if fixed else corrections, weight, on_grid=trajectory is None)
            yield (y, A) if weight == 1 else (weight * y, weight * A)

    def _references(self, source: Callable[[], Iterable[RawFrame]]) -> Iterator[Frame]:
        """Frames to calibrate by. A spike becomes a zero, since the maps need a patch with no gap."""
        frames = itertools.islice(checked_frames(self.scan, self.given, source()), self.given.calibration_frames)
        return (_without(frame, _spikes_in(frame), 0) for frame in map(self.scaled, frames))


def _without(frame: Frame, spikes: Tensor, fill: float) -> Frame:
    return frame._replace(data=frame.data.masked_fill(spikes[:, None], fill)) if spikes.any() else frame


def _solved_shape(scan: Scan, first: Frame, factor: float | None) -> Shape:
    """The shape to solve on: that of a field `factor` times as wide, with the same pixels and the same centre."""
    if factor is None:
        factor = 1 if scan.maps is not None else _needed_field(first, scan.oversampling)
    elif not 1 <= factor <= 4:
        raise ValueError(f"--field-of-view must lie between 1 and 4, got {factor:g}")
    elif factor > 1 and (first.trajectory is None or scan.maps is not None):
        raise ValueError(f"--field-of-view widens a non-Cartesian scan that has no maps, which {scan.label} is not")
    return tuple(side + 2 * math.ceil((factor - 1) * side / 2 - 1e-6) for side in scan.shape)


def _needed_field(frame: Frame, encoded: float) -> float:
    """The width that holds the object, in fields of view. Spokes show it; for others it is the `encoded` width."""
    if frame.trajectory is None or (steps := frame.spacing()) is None:
        return 1.0 if frame.trajectory is None else encoded
    taper = (-2 * (frame.trajectory.norm(dim=2) / _RESOLUTION) ** 2).exp()
    projections = squared(torch.fft.fft(frame.data.nan_to_num().to(torch.complex128) * taper)).sum((0, 1))
    floor = _ABOVE_NOISE ** (frame.data.shape[1] ** -0.5) * projections.quantile(_QUIET_SHARE, 1, keepdim=True)
    signal = (projections - floor).clamp(min=0)
    # For each point of each projection, the narrowest field of view that projects onto it, less the taper's blur.
    width = 2 * torch.fft.fftfreq(projections.shape[1]).abs() / steps.abs().sum(1, keepdim=True) - 2 / _RESOLUTION
    widest = float(1 / steps.abs().max())
    for factor in _FACTORS:
        outside = (signal * (width > factor)).sum(1) / projections.sum(1)
        if factor >= widest - 0.01 or outside.nan_to_num().max() <= _MAX_OUTSIDE:
            break
    return factor


def _spikes_in(frame: Frame) -> Tensor:
    """Boolean `(S, H, W)` or `(S, R, M)`. It needs no earlier frame, so it can protect the calibration.

    An image's power falls with the square of the frequency. Once that is undone, a spike stands out of the whole frame,
    and far out of its neighbours along each axis on which it has any.
    """
    power = torch.add(*torch.view_as_real(frame.data).nan_to_num().double().square_().sum(1).unbind(-1))
    if frame.trajectory is None:
        down, across = (torch.arange(side) - side // 2 for side in power.shape[1:])
        radius, axes = (down[:, None] ** 2 + across**2).sqrt(), [1, 2]
    else:
        radius, axes = frame.trajectory.norm(dim=2), [2]
    level = power * radius**2
    sampled = (power > 0).flatten(1).sum(1, keepdim=True)
    suspects = standing_out(level.flatten(1), sampled).view(power.shape) & (radius > _DC_RADIUS)
    if not suspects.any():
        return suspects
    around = torch.stack([power.roll(shift, axis) for axis in axes for shift in _NEIGHBOURS]).amax(0)
    return suspects & (power > _SPIKE_RATIO * around) & (around > 0)


def _about_setup(scan: Scan, given: Options, setup: Calibration, first: Frame) -> Iterator[str]:
    if scan.noise is not None:
        yield f"Prewhitened by {scan.noise.shape[1]:,} noise samples a coil."
    if setup.virtual_coils < setup.coils:
        yield f"Compressed {setup.coils} coils to {setup.virtual_coils}; --virtual-coils sets how many."
    if first.trajectory is not None and (beyond := ~raw_data.in_band(first.trajectory, scan.shape)).any():
        samples, image = f"{beyond.sum():,} of a frame's {beyond.numel():,} samples", "{}x{}".format(*scan.shape)
        yield f"{samples} are finer than an image of {image} can hold, and are left out; a larger --shape keeps them."
    if setup.maps is None and setup.coils > 1:
        if scan.calibration or scan.length == 1:
            yield f"Coil maps come from the {'calibration scan' if scan.calibration else 'centre of k-space'}."
        elif given.causal:
            yield "Each frame's coil maps come from the frames up to it."
        elif (given.calibration_frames or math.inf) < (scan.length or 0):
            yield f"Coil maps come from the first {given.calibration_frames} of {scan.length} frames."
        else:
            yield "Coil maps come from the whole series, which looks ahead; with --causal they do not."
    if setup.shape != scan.shape:
        yield "The object may reach beyond the image, so a field of {}x{} is solved and cropped.".format(*setup.shape)


class _Findings:
    """Spikes, changes of noise and running calibration, for the notes."""

    def __init__(self) -> None:
        self._spikes, self._noise_changes, self._running = list[str](), list[str](), list[str]()
        self._spike_count, self._rough_frames, self._frames, self._weight = 0, 0, 0, 1.0

    def add(self, t: int, spikes: Tensor, running: Corrections | None, weight: float, *, on_grid: bool) -> None:
        """Frame `t`'s spikes, any causal calibration, and its weight. A second pass adds nothing."""
        if t < self._frames:
            return
        place = "row {}, column {}" if on_grid else "readout {}, sample {}"
        self._spike_count += int(spikes.sum())
        for s, *index in spikes.nonzero()[: _LISTED - len(self._spikes)].tolist():
            self._spikes.append(f"frame {t}, " + f"slice {s}, " * (len(spikes) > 1) + place.format(*index))
        if running is not None:
            self._rough_frames, self._running = self._rough_frames + running.is_rough, running.notes
        if weight != self._weight and len(self._noise_changes) < _LISTED:
            self._noise_changes.append(f"{weight**-2:.2g} times the first frame's from frame {t}")
        self._weight, self._frames = weight, t + 1

    def sentences(self) -> list[str]:
        notes = list(self._running)
        if early := self._rough_frames:
            notes.append(f"{counted(early, 'frame')} came before the centre of k-space was filled, and got rough maps.")
        if count := self._spike_count:
            places = "; ".join(self._spikes) + "; ..." * (count > _LISTED)
            notes.append(f"Set aside {counted(count, 'spike')} in k-space: {places}.")
        if self._noise_changes:
            notes.append(f"The noise variance was taken to be {', and '.join(self._noise_changes)}.")
        return notes
