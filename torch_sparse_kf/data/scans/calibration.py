"""Estimating a scanner's corrections, from a whole scan or as it goes on, and applying them to each frame."""

import dataclasses
import math

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.threads import BackgroundJob
from torch_sparse_kf._tensors import divide, squared
from torch_sparse_kf.data.acquisition import Step
from torch_sparse_kf.data.scans import coil_maps
from torch_sparse_kf.data.scans.coils import CoilNoise, coil_compression
from torch_sparse_kf.data.scans.gradient_delays import GradientDelays, GradientErrors
from torch_sparse_kf.data.scans.raw_data import Frame, in_band, mix_coils
from torch_sparse_kf.operators.base import DeviceCache
from torch_sparse_kf.operators.mri._coils import CoilOperator
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.operators.mri.non_cartesian import NonCartesianMRI

_NOISE_FRAMES = 8  # enough to show which coils are noisy
_GROWTH = 2  # the estimates are renewed whenever the frames seen have grown by this factor


@dataclasses.dataclass(frozen=True, kw_only=True)
class Setup:
    """What is known of a scan before any of its frames."""

    shape: tuple[int, ...]  # of the field that is solved on
    coils: int
    virtual_coils: int  # how many are kept
    maps: Tensor | None  # (S, C, H, W), if they were given
    whitening: Tensor | None  # (C, C), if there was a noise scan
    corrects_delays: bool  # whether the trajectory is made of spokes that may be corrected

    @property
    def estimates_maps(self) -> bool:
        return self.maps is None and self.coils > 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Corrections:
    """The calibration that applies to a frame."""

    shape: tuple[int, ...]  # of the field that is solved on
    maps: Tensor | None  # (S, V, H, W), unless there is one coil
    whitening: Tensor | None  # (C, C)
    compression: Tensor | None  # (S, V, C)
    gradients: GradientErrors | None
    coil_weights: Tensor | None  # (C,), if there is no noise scan and some coils are noisy
    is_rough: bool  # whether the maps are makeshift, since the centre of k-space has not been filled yet
    _shared: DeviceCache = dataclasses.field(default_factory=DeviceCache)

    def whitened(self, frame: Frame) -> tuple[Tensor, Tensor | None]:
        """The frame's samples, `(S, C, H, W)` or `(S, C, M)`, and their corrected places `(M, 2)`."""
        if frame.trajectory is None:
            return mix_coils(self.whitening, frame.data), None
        data, places = frame.data, frame.trajectory
        if self.gradients is not None:
            data, places = self.gradients.corrected(data, places, _readout_steps(frame))
        if (inside := in_band(places, self.shape)).all():
            return mix_coils(self.whitening, data.flatten(2)), places.flatten(0, 1)
        return mix_coils(self.whitening, data[:, :, inside]), places[inside]

    def step(self, data: Tensor, trajectory: Tensor | None) -> Step:
        """`y` and its operator, for what `whitened` returns."""
        data = mix_coils(self.compression, data)
        y = data if self.maps is not None else data[:, 0]
        if trajectory is not None:
            return y, self._with_shared_cache(NonCartesianMRI(trajectory, self.shape, self.maps))
        mask = ~np.isnan(data.numpy()).all((0, 1))  # numpy is several times as fast at this
        y = torch.from_numpy(np.where(mask, y.numpy(), 0)) if mask.any() else y
        return y, self._with_shared_cache(CartesianMRI(torch.from_numpy(mask), self.maps))

    def _with_shared_cache(self, A: CoilOperator) -> CoilOperator:
        """Let all frames' operators share the cache of what depends only on the maps."""
        A.maps, A._cache = self.maps, self._shared.for_another_frame()
        return A


class Calibration:
    """`add` and `add_reference` accumulate frames, and `estimate` computes the corrections from them."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self._is_rough, self._frames = setup, False, 0
        self._grid, self._centre = coil_maps.GridPool(), coil_maps.TrajectoryPool()
        self._spokes, self._coil_noise, self._on_grid = GradientDelays(), CoilNoise(), True
        self._compression: Tensor | None = None
        self._last_maps: dict[int, Tensor] = {}  # by slice

    @property
    def wants_frames(self) -> bool:
        """Whether more frames would improve the delays or the coils' noise."""
        return self._wants_noise or (self.setup.corrects_delays and not self._spokes.is_full and self._frames < 512)

    @property
    def wants_references(self) -> bool:
        """Whether more frames would improve the maps."""
        return self.setup.estimates_maps and not self._centre.is_full

    def add(self, frame: Frame) -> None:
        """For the delays and the coils' noise."""
        if self._wants_noise:
            flat = frame if frame.trajectory is None else Frame(frame.data.flatten(2), frame.trajectory.flatten(0, 1))
            self._coil_noise.add(*flat)
        if self.setup.corrects_delays:
            self._spokes.add(frame)
        self._frames += 1

    def add_reference(self, frame: Frame) -> None:
        if not self.wants_references:
            return
        self._on_grid = frame.trajectory is None
        if frame.trajectory is None:
            self._grid.add(frame.data)
        else:
            self._centre.add(frame.data.flatten(2), frame.trajectory.flatten(0, 1), _readout_steps(frame).flatten(0, 1))

    def estimate(self, *, provisional: bool = False) -> Corrections:
        """With too few samples for ESPIRiT, a `provisional` estimate has rough maps, and a final one raises."""
        setup, gradients, self._is_rough = self.setup, self._spokes.estimate(), False
        weights = self._coil_noise.weights() if setup.whitening is None else None
        whitening = setup.whitening if weights is None else weights.diag().to(torch.complex64)
        maps = setup.maps if setup.coils == 1 else self._maps(whitening, gradients, provisional)
        return Corrections(
            shape=setup.shape,
            maps=maps,
            whitening=whitening,
            compression=self._compression,
            gradients=gradients,
            coil_weights=weights,
            is_rough=self._is_rough,
        )

    def _maps(self, whitening: Tensor | None, gradients: GradientErrors | None, provisional: bool) -> Tensor:
        setup = self.setup
        by_coil = self._pooled_kspace(gradients, provisional) if setup.maps is None else setup.maps
        reference = mix_coils(whitening, by_coil)
        if setup.virtual_coils < setup.coils:
            compression = torch.stack([coil_compression(part, setup.virtual_coils) for part in reference])
            self._compression = _aligned(compression, self._compression)
            reference = mix_coils(self._compression, reference)
        if setup.maps is not None:
            return reference
        maps = [self._slice_maps(index, part, provisional) for index, part in enumerate(reference)]
        return self._in_image_units(torch.stack(maps), whitening)

    @property
    def _wants_noise(self) -> bool:
        return self.setup.whitening is None and self.setup.coils > 1 and self._frames < _NOISE_FRAMES

    def _pooled_kspace(self, gradients: GradientErrors | None, provisional: bool) -> Tensor:
        try:
            return self._grid.mean() if self._on_grid else self._centre.gridded(gradients)
        except ValueError:
            if not provisional:
                raise
            return torch.full((1, self.setup.coils, 1, 1), math.nan, dtype=torch.complex64)

    def _slice_maps(self, index: int, kspace: Tensor, provisional: bool) -> Tensor:
        """A slice with no samples gets maps all the same, so that the others can be tracked."""
        if not kspace.nan_to_num().any():
            self._is_rough = provisional
            return kspace.new_ones(len(kspace), *self.setup.shape)
        try:
            maps = coil_maps.espirit(kspace, self.setup.shape, on_grid=self._on_grid)
        except ValueError:
            if not provisional:
                raise
            self._is_rough = True
            maps = coil_maps.rough_maps(kspace, self.setup.shape)
        self._last_maps[index] = _in_phase(maps, self._last_maps.get(index))
        return self._last_maps[index]

    def _in_image_units(self, maps: Tensor, whitening: Tensor | None) -> Tensor:
        """Scale maps of whitened coils so that those of the real coils have a root sum of squares of one."""
        if whitening is None:
            return maps
        whole = maps if self._compression is None else mix_coils(self._compression.mH, maps)
        return divide(maps, squared(mix_coils(whitening.pinverse(), whole)).sum(1, keepdim=True).sqrt())


def _readout_steps(frame: Frame) -> Tensor:
    """Each sample's step along its spoke, `(R, M, 2)`; zero if the readouts are no spokes."""
    assert frame.trajectory is not None
    steps = frame.spacing()
    return torch.zeros_like(frame.trajectory) if steps is None else steps[:, None].expand_as(frame.trajectory)


def _aligned(compression: Tensor, last: Tensor | None) -> Tensor:
    """Rotate the virtual coils within their subspace towards the `last` ones (orthogonal Procrustes)."""
    if last is None:
        return compression
    left, _, right = torch.linalg.svd(last @ compression.mH)
    return left @ right @ compression


def _in_phase(maps: Tensor, last: Tensor | None) -> Tensor:
    """Maps `(C, H, W)` leave each pixel's phase open. Take that of the `last` ones, so that the image keeps its own."""
    if last is None:
        return maps
    overlap = (maps.conj() * last).sum(0)
    return maps * torch.where(overlap == 0, 1, overlap.sgn())


class RunningCalibration:
    """Causal calibration, from at most `limit` frames of a scan with `length` of them.

    A renewal costs as much as ten steps of a filter. So it runs in the background, and takes effect when the next one
    begins. That is a count of frames, and no result depends on the clock.
    """

    def __init__(self, setup: Setup, limit: int | None, length: int | None) -> None:
        self._calibration, self._limit, self._length = Calibration(setup), limit or math.inf, length or math.inf
        self._frames, self._due, self._is_stale = 0, 1.0, True
        self._unread: list[tuple[Frame, Frame | None]] = []
        self._renewal: BackgroundJob[Corrections] | None = None
        self._current: Corrections | None = None

    def after(self, frame: Frame, reference: Frame | None) -> Corrections:
        """The corrections for this frame. `reference` is for the maps."""
        self._frames += 1
        if self._current is not None and self._frames > self._limit:
            return self._current
        is_due = self._current is None or self._current.is_rough or self._frames >= min(self._due, self._limit)
        if is_due and self._renewal is not None:
            self._current, self._renewal = self._renewal.result(), None
        self._unread.append((frame, reference))
        if self._renewal is None or self._renewal.done():
            self._add_unread()
        if is_due:
            self._renew()
        assert self._current is not None
        return self._current

    def _add_unread(self) -> None:
        calibration = self._calibration
        for frame, reference in self._unread:
            self._is_stale |= calibration.wants_frames or (calibration.wants_references and reference is not None)
            calibration.add(frame)
            if reference is not None:
                calibration.add_reference(reference)
        self._unread.clear()

    def _renew(self) -> None:
        is_stale, self._is_stale, self._due = self._is_stale, False, _GROWTH * self._frames
        if not is_stale:
            return
        if self._current is None or self._current.is_rough or self._frames == self._limit:
            self._current = self._calibration.estimate(provisional=True)
        elif min(self._due, self._limit) <= self._length:
            self._renewal = BackgroundJob(lambda: self._calibration.estimate(provisional=True))
