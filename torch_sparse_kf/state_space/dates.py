"""Dates as users bring them, and the step of a model that each falls on. pandas is imported only if it is needed."""

import datetime
import numbers
import warnings
from typing import Any

import numpy as np

_LIKE_A_DATE = r"\d{4}|\d+[./-]\d+[./-]\d+"
_WITH_A_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_JITTER = 0.25  # the share of a gap by which a logger's clock may miss a whole number of steps
_MOST_STEPS_A_ROW = 1000


def dates_in(labels: Any) -> Any:
    """The labels as a pandas index of dates, periods or durations; or `None` if they are none of those."""
    import pandas

    labels = pandas.Index(labels).infer_objects()
    if labels.inferred_type in ("date", "datetime"):  # what is left as objects has no time of day, or several zones
        return pandas.to_datetime(labels, utc=labels.inferred_type == "datetime")
    if labels.dropna().inferred_type != "string":
        return labels if labels.inferred_type in ("datetime64", "timedelta64", "period") else None
    text = labels.str.strip()
    if not text.dropna().str.contains(_LIKE_A_DATE).any():
        return None
    utc = text.dropna().str.contains(_WITH_A_ZONE).any()
    with warnings.catch_warnings(action="ignore"):  # pandas warns of each order that does not fit
        forms = {"format": "ISO8601"}, {"dayfirst": False}, {"dayfirst": True}
        iso, *others = (pandas.to_datetime(text, errors="coerce", utc=utc, **form) for form in forms)
    best, other = sorted(others, key=lambda dates: dates.isna().sum())
    if iso.isna().sum() <= best.isna().sum():
        return iso if iso.notna().any() else None
    if best.isna().sum() == other.isna().sum() and not best.equals(other):
        example = text[best.notna() & (best != other)][0]
        raise ValueError(f"{example!r} may have the day or the month first; use pandas.to_datetime with its format")
    return best


def dated(name: str, table: Any) -> tuple[Any, Any]:
    """A pandas object without its column of dates and its blank rows, and the dates in that column or in its index."""
    columns = table.select_dtypes(exclude="number").items() if table.ndim == 2 else []
    found = [(key, dates) for key, column in columns if (dates := dates_in(column)) is not None]
    table, dates = (table.drop(columns=found[0][0]), found[0][1]) if found else (table, dates_in(table.index))
    if dates is None:
        return table, None
    if (lost := dates.isna() & table.notna().to_numpy().reshape(len(table), -1).any(1)).any():
        raise ValueError(f"row {lost.argmax()} of {name} has values, but no date that can be read")
    return (table[dates.notna()], dates.dropna()) if dates.hasnans else (table, dates)


def in_days(times: Any) -> tuple[Any, Any]:
    """Dates as the days since the first, and as a pandas index if they came as text or from pandas. Numbers stay."""
    array = np.asarray(times)
    if array.ndim != 1 or not array.size or (array.dtype.kind not in "Mm" and isinstance(array[0], numbers.Number)):
        return times, None
    is_plain = array.dtype.kind in "Mm" or isinstance(array[0], datetime.date | datetime.timedelta)
    if hasattr(times, "to_numpy") or not is_plain:
        if (dates := dates_in(times)) is None:
            raise ValueError(f"times must hold numbers or dates, got {array[0]!r}")
        return (instants(dates) - instants(dates)[0]) / np.timedelta64(1, "D"), dates
    if array.dtype.kind == "O":  # Python subtracts two times of one zone by the clock on the wall
        array = np.array([time.astimezone(datetime.UTC) if getattr(time, "tzinfo", None) else time for time in array])
    array = array + np.timedelta64(0, "D") if array.dtype.kind == "M" else array  # months differ in length
    return np.array(list(array - array[0]), "timedelta64") / np.timedelta64(1, "D"), None


def instants(dates: Any) -> Any:
    """A period counts from its start."""
    return dates.to_timestamp() if dates.inferred_type == "period" else dates


def steps_of(dates: Any, ahead: int) -> tuple[np.ndarray, Any]:
    """The step of each date on the coarsest calendar that holds them all, and the dates of the steps `ahead`."""
    import pandas

    distinct = dates.sort_values() if dates.is_unique else dates.unique().sort_values()
    if dates.inferred_type == "period":
        steps, stride = _thinned(distinct.asi8 - distinct.asi8[0], 1)
        stride = stride // distinct.freq.n or 1
        following = pandas.PeriodIndex([distinct[-1] + stride * (1 + k) for k in range(ahead)], freq=distinct.freq)
    else:
        steps, step = _calendar(distinct)
        span = pandas.date_range if dates.inferred_type == "datetime64" else pandas.timedelta_range
        following = step and span(distinct[-1], periods=ahead + 1, freq=step, unit=dates.unit)[1:]
    if steps is None or steps[-1] > _MOST_STEPS_A_ROW * len(steps):
        advice = "resample y, give the model times, or pass y.to_numpy() to take each row for a step"
        raise ValueError(f"the dates from {distinct[0]} to {distinct[-1]} are not at regular steps; {advice}")
    return steps[distinct.get_indexer(dates)], following


def _calendar(dates: Any) -> tuple[Any, Any]:
    """The steps of rising dates and the length of one, or `None` for what they do not tell."""
    import pandas

    if len(dates) == 1 or dates.freq or dates.inferred_freq:
        return np.arange(len(dates)), dates.freq or dates.inferred_freq
    gaps, fitting = dates[1:] - dates[:-1], []
    if dates.inferred_type == "datetime64" and gaps.min() > pandas.Timedelta(hours=22):
        for name in ("MS", "ME", "BMS", "BME", pandas.DateOffset(months=1), "D", "B"):
            places = pandas.date_range(dates[0], dates[-1], freq=name).get_indexer(dates)
            fitting += [_thinned(places, pandas.tseries.frequencies.to_offset(name))] if places.min() >= 0 else []
    step = gaps[gaps < 1.5 * gaps.sort_values()[len(gaps) // 4]].median()
    counts = np.asarray(gaps / step)
    if (abs(counts - counts.round()) <= _JITTER * counts).all():
        fitting.append((np.cumsum([0, *counts.round()], dtype=int), step))
    return min(fitting, key=lambda found: found[0][-1], default=(None, None))


def _thinned(places: np.ndarray, step: Any) -> tuple[np.ndarray, Any]:
    stride = int(np.gcd.reduce(places)) or 1
    return places // stride, stride * step
