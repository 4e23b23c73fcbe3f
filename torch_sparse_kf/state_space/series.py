"""Tensors, arrays and pandas objects, as the doubles that a model works in."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf.state_space.dates import dated, in_days, instants, steps_of

if TYPE_CHECKING:
    from torch_sparse_kf.state_space.model import StateSpace

ArrayLike = Any


def as_tensor(name: str, values: ArrayLike) -> Tensor:
    """A tensor stays as it is. Anything else is copied, with NaN for what pandas or NumPy marks as missing."""
    if not isinstance(values, Tensor):
        try:
            array = values.astype(object).to_numpy(na_value=np.nan) if _has_objects(values) else values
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
    times, dates = (times, None) if isinstance(times, Tensor) else in_days(times)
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
    def of(cls, y: ArrayLike, control: ArrayLike, model: "StateSpace", ahead: int = 0) -> "Series":
        """With `ahead` missing frames after those of `y`, which are then the rows that are asked for."""
        (y, dates), (readings, states) = dated("y", y) if _is_pandas(y) else (y, None), model.A.shape[-2:]
        given = as_tensor("y", y)
        values, following = _with_axes("y", given, readings), None
        check_finite("y", values, allow_nan=True)
        labels = (y.index if _is_pandas(y) else None) if dates is None else dates
        rows: Tensor | slice = slice(None)
        control, control_dates = dated("control", control) if _is_pandas(control) else (control, None)
        if dates is not None:
            steps, following = steps_of(dates, ahead) if model.times is None else (_among(dates, model.dates), None)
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


def _has_objects(values: ArrayLike) -> bool:
    return _is_pandas(values) and np.asarray(values).dtype == object


def _among(dates: Any, times: Any) -> np.ndarray:
    """The step of each date in a model with `times`. If those are not dates, each row is the next step."""
    rank = dates.argsort(kind="stable").argsort()
    if times is None:
        return rank
    dates, times = instants(dates), instants(times)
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
