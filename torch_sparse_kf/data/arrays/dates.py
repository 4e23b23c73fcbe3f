"""The rows of a dated table as evenly spaced frames, oldest first. Learned dynamics count time in frames."""

import contextlib
import datetime
import re
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

_DAY = 86400  # seconds
_JITTER = 0.25  # of a step; months differ by less
_MOST_FRAMES_A_ROW = 10


def in_time_order(path: Path, values: np.ndarray, stamps: Sequence[str], *, fill: bool) -> np.ndarray:
    """`values` `(T, N)` sorted by their `stamps`, and with `fill` a row of NaN for each step that has none."""
    frames, is_even = frames_of(stamps)
    frames = frames if fill else frames.argsort().argsort()
    ordered = np.full((frames.max() + 1, values.shape[1]), np.nan, values.dtype)
    ordered[frames] = values
    if (np.diff(frames) < 0).any():
        warnings.warn(f"{path}: its rows were sorted, so the estimate has the oldest first", stacklevel=1)
    if n := len(ordered) - len(values):
        warnings.warn(f"{path}: {n} absent times were added as frames; --empty-rows skip leaves them out", stacklevel=1)
    if not is_even:
        warnings.warn(f"{path}: its times are not evenly spaced, but each row is taken as one step", stacklevel=1)
    return ordered


def frames_of(stamps: Sequence[str]) -> tuple[np.ndarray, bool]:
    """Each stamp's frame, and whether they lie on a grid. Stamps that are no times keep their order."""
    readings, as_written = [], np.arange(len(stamps))
    for day_first in (False, True):
        with contextlib.suppress(ValueError, OverflowError):
            readings.append(_on_grid(_times(stamps, day_first)))
            if readings[-1][1] and np.array_equal(readings[-1][0], as_written):
                break
    # 01/02/2024 can be read in two ways, and only the right one keeps neighbouring rows close in time.
    return min(readings, key=lambda each: (not each[1], np.abs(np.diff(each[0])).sum()), default=(as_written, True))


def _times(stamps: Sequence[str], day_first: bool) -> np.ndarray:
    """Numbers as they are, and dates in seconds, or in working days if that is what they count."""
    from dateutil.parser import parse

    if not all(re.search(r"\d[-/ _.]\w+[-/ _.]\d|^\d{4}-\d\d$|[a-z]_\d|^(19|20)\d{6}$", each) for each in stamps):
        return np.array([each.replace(",", ".") for each in stamps], float)
    start = datetime.datetime(1970, 1, 1)
    dates = [parse(each.replace("_", " ").upper(), default=start, dayfirst=day_first) for each in stamps]
    seconds = np.array([date.replace(tzinfo=date.tzinfo or datetime.UTC).timestamp() for date in dates])
    days = (seconds // _DAY).astype(int).astype("datetime64[D]")
    is_daily = np.median(np.diff(np.sort(seconds))) == _DAY
    return np.busday_count(days.min(), days) if is_daily and np.is_busday(days).all() else seconds


def _on_grid(times: np.ndarray) -> tuple[np.ndarray, bool]:
    """Times that repeat, as when clocks go back, are not sorted."""
    order = times.argsort()
    if not ((gaps := np.diff(times[order])) > 0).all():
        return np.arange(len(times))[:: -1 if times[0] > times[-1] else 1], False
    step = gaps[gaps < (1 + 2 * _JITTER) * gaps.min()].mean()
    steps = np.rint(gaps / step)
    is_even = np.abs(gaps / step - steps).max() < _JITTER and steps.mean() < _MOST_FRAMES_A_ROW
    return np.r_[0, steps.astype(int).cumsum()][order.argsort()] if is_even else order.argsort(), bool(is_even)
