"""Tensors, arrays and dated pandas objects, as the doubles that a model works in."""

import datetime
import numbers
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite

if TYPE_CHECKING:
    from torch_sparse_kf.state_space.model import StateSpace

ArrayLike = Any
_LIKE_A_DATE = r"\d{4}|\d+[./-]\d+[./-]\d+"
_WITH_A_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|UTC|[+-]\d\d:?\d\d)$"
_JITTER = 0.25  # the share of a gap by which a logger's clock may miss a whole number of steps
_MOST_STEPS_A_ROW = 1000


def as_tensor(name: str, values: ArrayLike) -> Tensor:
    """A tensor stays as it is. Anything else is copied, with NaN for what pandas or NumPy marks as missing."""
    if not isinstance(values, Tensor):
        try:
            has_objects = _is_pandas(values) and np.asarray(values).dtype == object
            array = values.astype(object).to_numpy(na_value=np.nan) if has_objects else values
            if (array := np.ma.asarray(array)).dtype.kind in "Mm":
                raise TypeError("it holds dates")
            kind = array.dtype if array.dtype in (np.float32, np.complex64, np.complex128) else np.float64
            values = torch.from_numpy(np.array(np.ma.filled(array.astype(kind), np.nan), order="C"))
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must hold only numbers: {error}") from None
    if values.is_complex():
        raise ValueError(f"{name} is complex, but StateSpace is real; use KalmanFilter")
    return values


def as_matrix(name: str, values: ArrayLike) -> Tensor:
    check_finite(name, tensor := as_tensor(name, values).double())
    return tensor


def as_times(times: ArrayLike) -> tuple[Tensor | None, Any]:
    """As numbers, in which dates count in days; and those dates as a pandas index, or `None`."""
    if times is None:
        return None, None
    times, dates = (times, None) if isinstance(times, Tensor) else _in_days(times)
    times = as_matrix("times", times)
    if times.ndim != 1 or len(times) == 0 or (times.diff() < 0).any():
        raise ValueError(f"times must be a vector that never falls, got shape {tuple(times.shape)}")
    return times, dates


class Series(NamedTuple):
    """`y` `(B, T, M)` and `control` `(B, T, N)` with one frame for each step of the model, and how the user held them.

    `labels` and `rows` are the index and the frames of the results that were asked for.
    """

    y: Tensor
    control: Tensor | None
    dtype: torch.dtype
    is_batch: bool
    labels: Any
    rows: Tensor | slice = slice(None)
    noise_factors: Tensor | None = None  # under heavy tails, on each reading's variance

    @classmethod
    def of(cls, model: "StateSpace", y: ArrayLike, control: ArrayLike, ahead: int = 0) -> "Series":
        """With `ahead` missing frames after those of `y`, which are then the rows that are asked for."""
        (y, dates), (readings, states) = _dated("y", y) if _is_pandas(y) else (y, None), model.A.shape[-2:]
        given = as_tensor("y", y)
        values, following = _with_axes("y", given, readings), None
        check_finite("y", values, allow_nan=True)
        labels = (y.index if _is_pandas(y) else None) if dates is None else dates
        rows: Tensor | slice = slice(None)
        control, control_dates = _dated("control", control) if _is_pandas(control) else (control, None)
        if dates is not None:
            steps, following = _steps_of(dates, ahead) if model.times is None else (_among(dates, model.dates), None)
            values, rows = _placed(values, steps, dates), torch.from_numpy(steps)
            parts = model.F, model.A, model.process_var, model.noise_var
            by_row = (control is not None and control_dates is None) or any(part.ndim == 3 for part in parts)
            if by_row and (rows.diff() <= 0).any():
                raise ValueError("y is out of order, and control or a matrix has no dates to follow it by; sort them")
        frames, values = values.shape[1], torch.nn.functional.pad(values, (0, 0, 0, ahead), value=torch.nan)
        if control is not None:
            if dates is not None and control_dates is not None:
                control = control.set_axis(control_dates).sort_index(kind="stable").loc[dates.min() :]
                if dates.min() not in control.index:
                    raise ValueError(f"control must cover the first date of y, {dates.min()}")
            control = _with_axes("control", as_matrix("control", control), states).to(values)
            if len(control) not in (1, len(values)) or control.shape[1] != values.shape[1]:
                needed = f"{values.shape[1]} steps, of one series or of each of the {len(values)}"
                raise ValueError(f"control must cover {needed}; got {tuple(control.shape)}")
            control = control.expand(len(values), -1, -1)
        if ahead:
            rows = slice(frames, frames + ahead)
            labels = following if model.dates is None else model.dates[rows]
        dtype = given.dtype if given.is_floating_point() else torch.float64
        return cls(values, control, dtype, given.ndim == 3, labels, rows)

    def returned(self, result: Tensor) -> Tensor:
        return (result if self.is_batch else result[0]).to(self.dtype)


def _is_pandas(values: ArrayLike) -> bool:
    return hasattr(values, "iloc")


def _among(dates: Any, times: Any) -> np.ndarray:
    """The step of each date in a model with `times`. If those are not dates, each row is the next step."""
    rank = dates.argsort(kind="stable").argsort()
    if times is None:
        return rank
    dates, times = _instants(dates), _instants(times)
    steps = times.searchsorted(dates) + rank - dates.sort_values().searchsorted(dates)  # a date may come several times
    if (absent := times[steps.clip(max=len(times) - 1)] != dates).any():
        raise ValueError(f"y has a reading at {dates[absent][0]}, which is not among the model's times")
    return steps


def _placed(values: Tensor, steps: np.ndarray, dates: Any) -> Tensor:
    """The rows at their steps, with NaN at the others. A row that is there twice counts once."""
    placed = values.new_full((1, steps.max() + 1, values.shape[2]), torch.nan)
    placed[:, steps] = values
    if (differs := ~placed[0, steps].isclose(values[0], 0, 0, equal_nan=True).all(1)).any():
        date = dates[differs.numpy()][0]
        raise ValueError(f"y has different readings for {date}; keep one, average them, or give the model times")
    return placed


def _with_axes(name: str, values: Tensor, size: int) -> Tensor:
    shaped = values[:, None] if values.ndim == 1 else values
    if shaped.ndim not in (2, 3) or shaped.shape[-1] != size or 0 in shaped.shape:
        single = "(T,), " * (size == 1)
        raise ValueError(f"{name} must have shape {single}(T, {size}) or (B, T, {size}), got {tuple(values.shape)}")
    return shaped.double().reshape(-1, *shaped.shape[-2:])


def _dates_in(labels: Any) -> Any:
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


def _dated(name: str, table: Any) -> tuple[Any, Any]:
    """A pandas object without its column of dates and its blank rows, and the dates in that column or in its index."""
    columns = table.select_dtypes(exclude="number").items() if table.ndim == 2 else []
    found = [(key, dates) for key, column in columns if (dates := _dates_in(column)) is not None]
    table, dates = (table.drop(columns=found[0][0]), found[0][1]) if found else (table, _dates_in(table.index))
    if dates is None:
        return table, None
    if (lost := dates.isna() & table.notna().to_numpy().reshape(len(table), -1).any(1)).any():
        raise ValueError(f"row {lost.argmax()} of {name} has values, but no date that can be read")
    return (table[dates.notna()], dates.dropna()) if dates.hasnans else (table, dates)


def _in_days(times: Any) -> tuple[Any, Any]:
    """Dates as the days since the first, and as a pandas index if they came as text or from pandas. Numbers stay."""
    array = np.asarray(times)
    if array.ndim != 1 or not array.size or (array.dtype.kind not in "Mm" and isinstance(array[0], numbers.Number)):
        return times, None
    is_plain = array.dtype.kind in "Mm" or isinstance(array[0], datetime.date | datetime.timedelta)
    if hasattr(times, "to_numpy") or not is_plain:
        if (dates := _dates_in(times)) is None:
            raise ValueError(f"times must hold numbers or dates, got {array[0]!r}")
        return (_instants(dates) - _instants(dates)[0]) / np.timedelta64(1, "D"), dates
    if array.dtype.kind == "O":  # Python subtracts two times of one zone by the clock on the wall
        array = np.array([time.astimezone(datetime.UTC) if getattr(time, "tzinfo", None) else time for time in array])
    array = array + np.timedelta64(0, "D") if array.dtype.kind == "M" else array  # months differ in length
    return np.array(list(array - array[0]), "timedelta64") / np.timedelta64(1, "D"), None


def _instants(dates: Any) -> Any:
    """A period counts from its start."""
    return dates.to_timestamp() if dates.inferred_type == "period" else dates


def _steps_of(dates: Any, ahead: int) -> tuple[np.ndarray, Any]:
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
