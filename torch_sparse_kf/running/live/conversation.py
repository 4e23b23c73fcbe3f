"""One MRD stream: readouts come in, and each frame's image goes out as soon as the frame is complete."""

import collections
import contextlib
import functools
import itertools
import math
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torch_sparse_kf._checks import check_positive, checked_device, counted, without_status_warnings
from torch_sparse_kf._kernels.threads import dismiss_workers, on_tracker_thread, urgently
from torch_sparse_kf.data.acquisition import Step, kind_of
from torch_sparse_kf.data.scans.mrd import messages as mrd
from torch_sparse_kf.data.scans.mrd.arrivals import MOST_HELD_BYTES, Arrival, Gatherer, Series, StreamedScan
from torch_sparse_kf.data.scans.mrd.readouts import Header
from torch_sparse_kf.evaluation._labels import error_line, printable
from torch_sparse_kf.running.batch import Batch, tracker_for
from torch_sparse_kf.running.jobs import Job
from torch_sparse_kf.running.settings import Settings
from torch_sparse_kf.state import State

LIVE_DELAY = 0.5  # seconds
_PACE_SECONDS, _PACE_TOLERANCE = 1.0, 0.1  # a stream is live if so long a span of its stamps fits the clock so well
_MOST_FRAMES, _MOST_SERIES, _MOST_COIL_PIXELS = 256, 128, 2**26
_READING = ("shape", "spokes", "calibration_frames", "virtual_coils", "delays", "field_of_view", "noise_var")
_CONFIGURATIONS, _LARGEST_SAMPLE = ("default", "dicom"), 2**16 - 1
_REPORT_EVERY = 5.0  # seconds


class Service:
    """How every stream is tracked and answered; `Server` describes the arguments."""

    def __init__(self, settings: Settings, max_delay: float | None = None, magnitude: bool = False) -> None:
        self.settings, self.max_delay, self.magnitude = settings, max_delay, magnitude
        given = {name: each for name, each in settings.reading.items() if each is not None}
        self.reading = {name: each for name, each in given.items() if name not in ("causal", "sites")}
        unfit = [name for name in self.reading if name not in _READING]
        unfit += [name for name in ("lag", "smooth", "start", "frames") if getattr(settings, name)]
        if unfit:
            raise ValueError(f"a live scan is answered frame by frame as it comes, so it takes no {' or '.join(unfit)}")
        if max_delay not in (None, math.inf):
            check_positive("max_delay", max_delay, allow_zero=True)
        checked_device(settings.device)


class Backlog:
    """The frames that wait for the tracker. Once one has waited for over `max_delay` seconds, old ones are skipped.

    The newest frame of each series stays, and so does one that begins a series or brings reference lines. Without a
    `max_delay`, a stream whose time stamps keep step with the clock gets `LIVE_DELAY`. Any other is taken for a file,
    whose sender is made to wait.
    """

    def __init__(self, max_delay: float | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.max_delay, self.skipped, self.waited, self._clock = max_delay, 0, 0.0, clock
        self._waiting: list[tuple[float, Arrival, int]] = []
        self._changed, self._is_closed = threading.Condition(), False
        self._start: tuple[float, float] | None = None
        self._error: BaseException | None = None
        self._series: set[Series] = set()

    def put(self, arrival: Arrival) -> bool:
        """Wait for room. Returns whether more frames are wanted."""
        with self._changed:
            self._judge_pace(now := self._clock(), mrd.TICK * int(arrival.readouts[-1].head["acquisition_time_stamp"]))
            self._waiting.append((now, arrival, arrival.size))
            self._series.add(arrival.series)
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

    def round_from(self, first: Arrival) -> list[Arrival]:
        """With the frames that wait right behind it, if that makes one of each series. None is waited for."""
        with self._changed:
            arrivals = [first, *(arrival for _, arrival, _ in self._waiting[: len(self._series) - 1])]
            if {arrival.series for arrival in arrivals} != self._series:
                return [first]
            del self._waiting[: len(arrivals) - 1]
            self._changed.notify_all()
            return arrivals

    def _is_full(self) -> bool:
        return len(self._waiting) >= _MOST_FRAMES or sum(size for _, _, size in self._waiting) >= MOST_HELD_BYTES

    def _judge_pace(self, now: float, stamp: float) -> None:
        """Once only, since a file that is held up by a slow tracker would in time come into step."""
        self._start = self._start or (now, stamp)
        if self.max_delay is None and (span := stamp - self._start[1]) >= _PACE_SECONDS:
            self.max_delay = LIVE_DELAY if abs(now - self._start[0] - span) <= _PACE_TOLERANCE * span else math.inf

    def _catch_up(self) -> None:
        if self.max_delay is None or self._clock() - self._waiting[0][0] <= self.max_delay:
            return
        newest = {arrival.series: arrival for _, arrival, _ in self._waiting}
        kept = [
            (since, arrival, size)
            for since, arrival, size in self._waiting
            if arrival.is_first or arrival.references or arrival is newest[arrival.series]
        ]
        self.skipped, self._waiting = self.skipped + len(self._waiting) - len(kept), kept


class _TrackedSeries(NamedTuple):
    scan: StreamedScan
    job: Job
    steps: Iterator[Step]


class _Batches:
    """Steps any of a stream's jobs together. Their states are taken apart and joined only when the company changes."""

    def __init__(self) -> None:
        self._running: dict[Job, tuple[Batch, Iterator[list[Any]]]] = {}
        self._tracker_for, self._steps = functools.lru_cache(_MOST_SERIES)(tracker_for), list[Step]()

    def step(self, steps: dict[Job, Step]) -> dict[Job, torch.Tensor]:
        jobs, batches = tuple(steps), [self._running[job][0] for job in steps if job in self._running]
        if not batches or any(batch.jobs != jobs or batch is not batches[0] for batch in batches):
            states = [batch.state_of(job) for job, batch in zip(jobs, batches, strict=False)]
            try:
                state = State.cat(states) if states else None
            except ValueError:  # as when only some windows are full
                return {job: self.step({job: step})[job] for job, step in steps.items()}
            batch = Batch(jobs, self._tracker_for(jobs), state)
            self._running |= dict.fromkeys(jobs, (batch, batch.estimates(iter(lambda: self._steps, None))))
        self._steps = list(steps.values())
        return dict(zip(jobs, next(self._running[jobs[0]][1]), strict=True))


class Conversation:
    """One client's stream. `send` takes the bytes of whole messages, and `log` each line that the client is told."""

    def __init__(
        self, service: Service, label: str, send: Callable[[bytes], object], log: Callable[[str], object]
    ) -> None:
        self._service, self._label, self._write, self._log = service, label, send, log
        self._configuration, self._was_queried, self._sending = "default", False, threading.Lock()
        self._whites: dict[Series, float] = {}
        self._backlog, self._images, self._reported = Backlog(service.max_delay), 0, (-math.inf, 0)
        self._header: Any = None
        self._series: dict[Series, _TrackedSeries] = {}
        self._batches, self._said = _Batches(), set[str]()

    def run(self, read: Callable[[int], bytes]) -> str:
        """Answer until the stream closes, and sum up. After a fault the client gets an error, and then it is raised."""
        dismiss_workers()
        threading.Thread(target=self._receive, args=(read,), daemon=True).start()
        try:
            for arrival in self._backlog:
                arrivals = list(filter(self._has_begun, self._backlog.round_from(arrival)))
                with urgently():  # a step uses every core, so clients lose nothing by taking turns
                    pixels = on_tracker_thread(functools.partial(self._pixels, arrivals))
                for each in arrivals:
                    self._send(mrd.encoded(self._image(each, pixels[each.series])))
                self._report_delay()
            if not self._images and (self._header is not None or not self._was_queried):
                raise ValueError(f"{self._label} holds no complete frame of imaging readouts")
        except Exception as error:
            with contextlib.suppress(OSError):
                self._send(
                    mrd.encoded(mrd.Text(mrd.Kind.TEXT, f"ERROR {error_line(error)}".encode(errors="replace")))
                    + mrd.CLOSE
                )
            raise
        finally:
            self._backlog.close()
        for tracked in self._series.values():
            self._say_once("INFO", *tracked.job.acquisition.findings(), *tracked.job.diagnostics.surprises())
        self._report_skipped()
        self._send(mrd.CLOSE)
        skipped = f", and skipped {counted(self._backlog.skipped, 'frame')}" if self._backlog.skipped else ""
        return f"Sent {counted(self._images, 'image')}{skipped}."

    def _receive(self, read: Callable[[int], bytes]) -> None:
        """In a thread of its own, so that each frame's time of arrival is known while the tracker works."""
        try:
            all(map(self._backlog.put, self._arrivals(read)))
        except Exception as error:
            self._backlog.close(error)
        else:
            self._backlog.close()

    def _arrivals(self, read: Callable[[int], bytes]) -> Iterator[Arrival]:
        gatherer = Gatherer(self._label, self._service.reading.get("spokes"))
        for message in mrd.read_messages(read, self._label):
            if isinstance(message, mrd.Readout):
                if self._header is None:
                    raise ValueError(f"{self._label} sent a readout before its header")
                yield from gatherer.add(message)
            elif isinstance(message, mrd.Image):
                continue
            elif message.kind == mrd.Kind.HEADER:
                if self._header is not None:
                    raise ValueError(f"{self._label} sent a second header; each scan needs a stream of its own")
                self._header = Header(self._label, message.content)
            elif message.kind == mrd.Kind.CONFIG_FILE:
                name = message.content.decode(errors="replace")
                self._configuration = name.removesuffix(".xml") or "default"
                if self._configuration not in _CONFIGURATIONS:
                    raise ValueError(f"there is no configuration {printable(name, 60)!r}; ask for default or dicom")
            elif message.kind == mrd.Kind.QUERY:
                self._was_queried = True
                about = f"sparse-kf {metadata.version('torch-sparse-kf')}; configurations: {', '.join(_CONFIGURATIONS)}"
                self._send(mrd.encoded(mrd.Text(mrd.Kind.RESPONSE, about.encode(), message.number)))
        yield from gatherer.rest()

    def _has_begun(self, arrival: Arrival) -> bool:
        if not (begun := arrival.series in self._series or any(each.data.any() for each in arrival.readouts)):
            self._say_once("WRN", "Frames of zeros at the start of a series get no image.")
        return begun

    def _image(self, arrival: Arrival, pixels: np.ndarray) -> mrd.Image:
        tracked = self._series[arrival.series]
        self._say_once("INFO", *tracked.job.notes)
        if tracked.job.diagnostics.misfits:
            first = tracked.job.diagnostics.misfits[0]
            self._say_once(
                "WRN",
                f"Frame {first} of slice {arrival.series.slice} does not fit its measurements, and later ones may not.",
            )
        self._images += 1
        height, width = tracked.scan.layout.field_of_view
        extent = width, height, tracked.scan.encoding.recon.field[2]
        return mrd.image_of(self._as_asked(pixels, arrival.series), arrival.readouts[-1].head, extent, self._images)

    def _as_asked(self, pixels: np.ndarray, series: Series) -> np.ndarray:
        """For DICOM, the peak of a series' first picture is white in all of them, so that they can be compared."""
        if self._configuration != "dicom":
            return np.abs(pixels) if self._service.magnitude else pixels
        white = self._whites[series] = self._whites.get(series) or float(np.abs(pixels).max())
        samples = np.rint(np.abs(pixels) / (white or 1) * (mrd.WINDOW - 1))
        if samples.max() > _LARGEST_SAMPLE:
            self._say_once("WRN", "Pixels over 16 times as bright as the first image are clipped to 16 bits.")
        return samples.clip(max=_LARGEST_SAMPLE).astype(np.uint16)

    def _pixels(self, arrivals: list[Arrival]) -> dict[Series, np.ndarray]:
        """Of one frame each of several series. Those that are alike are tracked as a batch."""
        alike, estimates = collections.defaultdict[Hashable, dict[Job, Step]](dict), dict[Job, torch.Tensor]()
        with torch.no_grad(), without_status_warnings(), np.errstate(over="ignore", invalid="ignore"):
            for arrival in sorted(arrivals, key=lambda each: each.series):
                if arrival.series in self._series:
                    self._series[arrival.series].scan.add(arrival)
                else:
                    self._series[arrival.series] = self._start_series(arrival)
                _, job, steps = self._series[arrival.series]
                step, age = next(steps), job.diagnostics.frames
                alike[job.batch_key(), kind_of(step), age > 0 if job.is_batchable else age][job] = step
            for group in alike.values():
                estimates |= self._batches.step(group)
        jobs = {arrival.series: self._series[arrival.series].job for arrival in arrivals}
        return {series: job.acquisition.frames(estimates[job])[0].numpy() for series, job in jobs.items()}

    def _start_series(self, first: Arrival) -> _TrackedSeries:
        reading, settings = dict(self._service.reading), self._service.settings
        scan = StreamedScan(self._label, self._header, first, reading.pop("shape", None), reading.pop("spokes", None))
        scans = [scan, *(each.scan for each in self._series.values())]
        coil_pixels = sum(each.coils * math.prod(each.layout.shape) for each in scans)
        if len(scans) > _MOST_SERIES or coil_pixels > _MOST_COIL_PIXELS:
            limits = f"{_MOST_SERIES} of them, and {_MOST_COIL_PIXELS:,} pixels times coils in all"
            raise ValueError(f"{self._label} has too many slices and contrasts: the limits are {limits}")
        scan.add(first)
        job = Job(scan.acquisition(**reading), Path(self._label), settings)
        return _TrackedSeries(scan, job, iter(job.acquisition))

    def _report_delay(self) -> None:
        is_late = self._backlog.skipped or self._backlog.waited > LIVE_DELAY
        if is_late and any(each.job.name == "learned-mri" for each in self._series.values()):
            self._say_once("INFO", "With --filter learned-mri-fast the server would be about twice as fast.")
        if self._backlog.skipped and time.monotonic() - self._reported[0] > _REPORT_EVERY:
            self._report_skipped()
        elif self._backlog.waited > LIVE_DELAY and self._backlog.max_delay in (None, math.inf):
            self._say_once(
                "INFO", "Frames come faster than they are tracked, and wait their turn. --max-delay would skip some."
            )

    def _report_skipped(self) -> None:
        if (skipped := self._backlog.skipped) > self._reported[1]:
            self._reported = time.monotonic(), skipped
            limit = f"so that none waits much over {self._backlog.max_delay:g} s"
            self.say("WRN", f"The tracker has fallen behind, and has skipped {counted(skipped, 'frame')} {limit}.")

    def _say_once(self, level: str, *lines: str) -> None:
        for line in itertools.filterfalse(self._said.__contains__, lines):
            self._said.add(line)
            self.say(level, line)

    def say(self, level: str, line: str) -> None:
        """Log a line and tell the client, from any thread."""
        self._log(line)
        self._send(mrd.encoded(mrd.Text(mrd.Kind.TEXT, f"{level} {line}".encode())))

    def _send(self, content: bytes) -> None:
        with self._sending:
            self._write(content)
