"""The frames that wait for the tracker, and the rule that keeps their delay bounded."""

import math
import threading
import time
from collections.abc import Callable, Iterator

from torch_sparse_kf.data.scans.mrd.arrivals import MOST_HELD_BYTES, Arrival
from torch_sparse_kf.data.scans.mrd.messages import TICK

LIVE_DELAY = 0.5  # seconds
_EVIDENCE, _IN_STEP = 1.0, 0.1  # seconds of time stamps, and the share by which the clock may differ from them
_MOST_FRAMES = 256


class Backlog:
    """Once a frame has waited for over `max_delay` seconds, all but the newest frame of each series are skipped.

    A frame that begins a series or brings reference lines is never skipped. Without a `max_delay`, a stream whose time
    stamps keep step with the clock gets `LIVE_DELAY`. Any other is taken for a file, whose sender is made to wait.
    """

    def __init__(self, max_delay: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.max_delay, self.skipped, self.waited, self._clock = max_delay, 0, 0.0, clock
        self._waiting: list[tuple[float, Arrival, int]] = []
        self._changed, self._is_closed = threading.Condition(), False
        self._start: tuple[float, float] | None = None
        self._error: BaseException | None = None

    def put(self, arrival: Arrival) -> bool:
        """Wait for room. Returns whether more frames are wanted."""
        with self._changed:
            self._judge_pace(now := self._clock(), TICK * int(arrival.readouts[-1].head["acquisition_time_stamp"]))
            self._waiting.append((now, arrival, arrival.size))
            self._catch_up()
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._is_closed or not self._is_full())
            return not self._is_closed

    def close(self, error: BaseException | None = None) -> None:
        """No more frames will come. Those that wait are still given out, and then any `error` is raised."""
        with self._changed:
            self._is_closed, self._error = True, self._error or error
            self._changed.notify_all()

    def __iter__(self) -> Iterator[Arrival]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._is_closed or self._waiting)
                if not self._waiting:
                    break
                self._catch_up()
                since, arrival, _ = self._waiting.pop(0)
                self.waited = self._clock() - since
                self._changed.notify_all()
            yield arrival
        if self._error is not None:
            raise self._error

    def _is_full(self) -> bool:
        return len(self._waiting) >= _MOST_FRAMES or sum(size for _, _, size in self._waiting) >= MOST_HELD_BYTES

    def _judge_pace(self, now: float, stamp: float) -> None:
        """Once only, since a file that is held up by a slow tracker would in time come into step."""
        self._start = self._start or (now, stamp)
        if self.max_delay is None and (span := stamp - self._start[1]) >= _EVIDENCE:
            self.max_delay = LIVE_DELAY if abs(now - self._start[0] - span) <= _IN_STEP * span else math.inf

    def _catch_up(self) -> None:
        if self.max_delay is None or self._clock() - self._waiting[0][0] <= self.max_delay:
            return
        newest = {arrival.series: arrival for _, arrival, _ in self._waiting}
        kept = [
            each for each in self._waiting if (one := each[1]).is_first or one.references or one is newest[one.series]
        ]
        self.skipped, self._waiting = self.skipped + len(self._waiting) - len(kept), kept
