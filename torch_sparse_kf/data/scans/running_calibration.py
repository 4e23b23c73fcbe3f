"""Calibration that improves as a scan goes on, and seldom keeps a frame waiting."""

import math

from torch_sparse_kf._kernels.background import BackgroundJob
from torch_sparse_kf.data.scans.calibration import Calibration, Corrections, Setup
from torch_sparse_kf.data.scans.frames import Frame

_GROWTH = 2  # the estimates are renewed whenever the frames seen have grown by this factor


class RunningCalibration:
    """Takes at most `limit` frames, of a scan with `length` of them.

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
            self._learn()
        if is_due:
            self._renew()
        assert self._current is not None
        return self._current

    def _learn(self) -> None:
        calibration = self._calibration
        for frame, reference in self._unread:
            self._is_stale |= calibration.wants_frames or (calibration.wants_references and reference is not None)
            calibration.learn(frame)
            if reference is not None:
                calibration.learn_maps(reference)
        self._unread.clear()

    def _renew(self) -> None:
        is_stale, self._is_stale, self._due = self._is_stale, False, _GROWTH * self._frames
        if not is_stale:
            return
        if self._current is None or self._current.is_rough or self._frames == self._limit:
            self._current = self._calibration.settle(provisional=True)
        elif min(self._due, self._limit) <= self._length:
            self._renewal = BackgroundJob(lambda: self._calibration.settle(provisional=True))
