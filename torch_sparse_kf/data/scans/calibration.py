"""Estimating a scanner's corrections, from a whole scan or as it goes on, and applying them to each frame."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.threads import BackgroundJob
from torch_sparse_kf._tensors import divide, squared
from torch_sparse_kf.data.acquisition import Step
from torch_sparse_kf.data.scans.coil_maps import KspacePool, espirit, rough_maps
from torch_sparse_kf.data.scans.coils import CoilNoise, coil_compression
from torch_sparse_kf.data.scans.gradient_delays import GradientDelays, GradientErrors
from torch_sparse_kf.data.scans.raw_data import Frame, in_band
from torch_sparse_kf.operators.base import DeviceCache
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.operators.mri.non_cartesian import NonCartesianMRI

_NOISE_FRAMES, _DELAY_FRAMES = 8, 512  # enough to show which coils are noisy; the most in which spokes are sought
_GROWTH = 2  # the estimates are renewed whenever the frames seen have grown by this factor


@dataclasses.dataclass
class Corrections:
    """The calibration that applies to a frame."""

    shape: tuple[int, ...]  # of the field that is solved on
    whitening: Tensor | None  # (C, C)
    gradients: GradientErrors | None
    notes: list[str]  # on the gradients, and on noisy coils
    maps: Tensor | None = None  # (S, V, H, W), unless there is one coil
    compression: Tensor | None = None  # (S, V, C)
    is_rough: bool = False  # whether the maps are makeshift, since the centre of k-space has not been filled yet
    _shared: DeviceCache = dataclasses.field(default_factory=DeviceCache)

    def whitened(self, frame: Frame) -> tuple[Tensor, Tensor | None]:
        """The frame's samples, `(S, C, H, W)` or `(S, C, M)`, and their corrected places `(M, 2)`."""
        data, places = frame
        if places is None:
            return _mixed(self.whitening, data), None
        if self.gradients is not None and (steps := frame.spacing()) is not None:
            data, places = self.gradients.corrected(data, places, steps[:, None])
        if (inside := in_band(places, self.shape)).all():
            return _mixed(self.whitening, data.flatten(2)), places.flatten(0, 1)
        return _mixed(self.whitening, data[:, :, inside]), places[inside]

    def step(self, data: Tensor, trajectory: Tensor | None) -> Step:
        """`y` and its operator, for what `whitened` returns."""
        data = _mixed(self.compression, data)
        y = data if self.maps is not None else data[:, 0]
        if trajectory is None:
            mask = ~np.isnan(data.numpy()).all((0, 1))  # numpy is several times as fast at this
            y = torch.from_numpy(np.where(mask, y.numpy(), 0)) if mask.any() else y
            A: CartesianMRI | NonCartesianMRI = CartesianMRI(torch.from_numpy(mask), self.maps)
        else:
            A = NonCartesianMRI(trajectory, self.shape, self.maps)
        A.maps, A._cache = self.maps, self._shared.for_another_frame()  # what depends only on the maps is shared
        return y, A


@dataclasses.dataclass
class Calibration:
    """From what is known of a scan beforehand and the frames that are added. `dataclasses.replace` begins anew."""

    shape: tuple[int, ...]  # of the field that is solved on
    coils: int
    virtual_coils: int  # the most that are kept
    maps: Tensor | None  # (S, C, H, W), if they were given
    whitening: Tensor | None  # (C, C), if there was a noise scan
    corrects_delays: bool  # whether the trajectory is made of spokes that may be corrected

    def __post_init__(self) -> None:
        self._frames, self._spokes, self._coil_noise, self._pool = 0, GradientDelays(), CoilNoise(), KspacePool()
        self._compression: Tensor | None = None
        self._last_maps: dict[int, Tensor] = {}  # by slice

    def add(self, frames: Iterator[Frame]) -> bool:
        """Take frames for as long as they improve the delays or the coils' noise. Return whether any was taken."""
        before, noise_frames = self._frames, _NOISE_FRAMES if self.whitening is None and self.coils > 1 else 0
        while True:
            wants_spokes = self.corrects_delays and not self._spokes.is_full and self._frames < _DELAY_FRAMES
            if not (wants_spokes or self._frames < noise_frames) or (frame := next(frames, None)) is None:
                return self._frames > before
            if self._frames < noise_frames:
                self._coil_noise.add(*frame)
            if wants_spokes:
                self._spokes.add(frame)
            self._frames += 1

    def add_references(self, frames: Iterator[Frame]) -> bool:
        """The same for the maps."""
        took_any = False
        while self.maps is None and self.coils > 1 and not self._pool.is_full and (frame := next(frames, None)):
            self._pool.add(frame)
            took_any = True
        return took_any

    def estimate_without_maps(self) -> Corrections:
        gradients, weights = self._spokes.estimate(), self._coil_noise.weights()
        whitening = self.whitening if weights is None else weights.diag().to(torch.complex64)
        noisy = [] if weights is None else [(c, weight) for c, weight in enumerate(weights.tolist()) if weight < 1]
        notes = [f"Coil {c} has {1 / weight:.1f} times the usual noise, and counts for less." for c, weight in noisy]
        return Corrections(self.shape, whitening, gradients, notes + ([gradients.note()] if gradients else []))

    def estimate(self, *, provisional: bool = False) -> Corrections:
        """With too few samples for ESPIRiT, a `provisional` estimate has rough maps, and a final one raises."""
        found = self.estimate_without_maps()
        if self.coils == 1:
            return dataclasses.replace(found, maps=self.maps)
        if (by_coil := self.maps) is None:
            by_coil = torch.full((1, self.coils, 1, 1), math.nan, dtype=torch.complex64)
            with contextlib.suppress(ValueError) if provisional else contextlib.nullcontext():
                by_coil = self._pool.kspace(found.gradients)
        reference = _mixed(found.whitening, by_coil)
        if self.virtual_coils < self.coils:
            compression = torch.stack([coil_compression(part, self.virtual_coils) for part in reference])
            if self._compression is not None:  # turn the virtual coils towards the last ones (orthogonal Procrustes)
                left, _, right = torch.linalg.svd(self._compression @ compression.mH)
                compression = left @ right @ compression
            found.compression = self._compression = compression
            reference = _mixed(compression, reference)
        if self.maps is not None:
            return dataclasses.replace(found, maps=reference)
        by_slice = [self._slice_maps(index, part, provisional) for index, part in enumerate(reference)]
        maps = torch.stack([maps for maps, _ in by_slice])
        if found.whitening is not None:  # the real coils' maps get a root sum of squares of one
            whole = maps if found.compression is None else _mixed(found.compression.mH, maps)
            maps = divide(maps, squared(_mixed(found.whitening.pinverse(), whole)).sum(1, keepdim=True).sqrt())
        return dataclasses.replace(found, maps=maps, is_rough=any(is_rough for _, is_rough in by_slice))

    def _slice_maps(self, index: int, kspace: Tensor, provisional: bool) -> tuple[Tensor, bool]:
        """And whether they are rough. A slice with no samples gets maps too, so that the others can be tracked."""
        if not kspace.nan_to_num().any():
            return kspace.new_ones(len(kspace), *self.shape), provisional
        try:
            maps, is_rough = espirit(kspace, self.shape, on_grid=self._pool.on_grid), False
        except ValueError:
            if not provisional:
                raise
            maps, is_rough = rough_maps(kspace, self.shape), True
        if index in self._last_maps:  # maps leave each pixel's phase open, and the image must keep its own
            overlap = (maps.conj() * self._last_maps[index]).sum(0)
            maps = maps * torch.where(overlap == 0, 1, overlap.sgn())
        self._last_maps[index] = maps
        return maps, is_rough


def _mixed(matrix: Tensor | None, data: Tensor) -> Tensor:
    """`data` `(S, C, ...)` with its coils mixed by a `matrix` `(V, C)` or `(S, V, C)`."""
    return data if matrix is None else (matrix @ data.flatten(2)).unflatten(2, data.shape[2:])


class RunningCalibration:
    """Causal calibration, from at most `limit` frames of a scan with `length` of them.

    A renewal costs as much as ten steps of a filter. So it runs in the background, and takes effect when the next one
    begins. That is a count of frames, and no result depends on the clock.
    """

    def __init__(self, calibration: Calibration, limit: int | None, length: int | None) -> None:
        self._calibration, self._limit, self._length = calibration, limit or math.inf, length or math.inf
        self._frames, self._due, self._is_stale = 0, 1.0, True
        self._unread: list[tuple[Frame, Frame | None]] = []
        self._renewal: BackgroundJob[Corrections] | None = None
        self._current = Corrections(calibration.shape, None, None, [], is_rough=True)

    def after(self, frame: Frame, reference: Frame | None) -> Corrections:
        """The corrections for this frame. `reference` is for the maps."""
        self._frames += 1
        if self._frames > self._limit:
            return self._current
        is_due = self._current.is_rough or self._frames >= self._due
        if is_due and self._renewal is not None:
            self._current, self._renewal = self._renewal.result(), None
        self._unread.append((frame, reference))
        if self._renewal is None or self._renewal.done():  # a renewal reads what has been added
            self._is_stale |= self._calibration.add(each for each, _ in self._unread)
            self._is_stale |= self._calibration.add_references(each for _, each in self._unread if each)
            self._unread.clear()
        if is_due:
            is_stale, self._is_stale, self._due = self._is_stale, False, min(_GROWTH * self._frames, self._limit)
            if is_stale and (self._current.is_rough or self._frames == self._limit):
                self._current = self._calibration.estimate(provisional=True)
            elif is_stale and self._due <= self._length:
                self._renewal = BackgroundJob(lambda: self._calibration.estimate(provisional=True))
        return self._current
