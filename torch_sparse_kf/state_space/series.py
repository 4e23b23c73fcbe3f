"""Tensors, arrays and pandas objects, as the doubles that a model works in."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite

ArrayLike = Any


def as_tensor(name: str, values: ArrayLike) -> Tensor:
    """A tensor stays as it is. Anything else is copied, with NaN for what pandas or NumPy marks as missing."""
    if not isinstance(values, Tensor):
        try:
            array = values.to_numpy(float, na_value=np.nan) if hasattr(values, "to_numpy") else np.ma.asarray(values)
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


def as_times(times: ArrayLike) -> Tensor:
    """Dates count in days."""
    if not isinstance(times, Tensor) and (array := np.asarray(times)).size and array.dtype.kind in "MmO":
        times = np.array([time - array[0] for time in array], "timedelta64[us]") / np.timedelta64(1, "D")
    times = as_matrix("times", times)
    if times.ndim != 1 or len(times) == 0 or (times.diff() < 0).any():
        raise ValueError(f"times must be a vector that never falls, got shape {tuple(times.shape)}")
    return times


class Series(NamedTuple):
    """`y` `(B, T, M)` and `control` `(B, T, N)`, and how the user held them."""

    y: Tensor
    control: Tensor | None
    dtype: torch.dtype
    is_batch: bool
    labels: Any

    @classmethod
    def of(cls, y: ArrayLike, control: ArrayLike, readings: int, states: int, ahead: int = 0) -> "Series":
        """With `ahead` missing frames after those of `y`."""
        given = as_tensor("y", y)
        values = _with_axes("y", given, readings)
        check_finite("y", values, allow_nan=True)
        values = torch.nn.functional.pad(values, (0, 0, 0, ahead), value=torch.nan)
        if control is not None:
            control = _with_axes("control", as_matrix("control", control), states).to(values)
            if len(control) not in (1, len(values)) or control.shape[1] != values.shape[1]:
                needed = f"{values.shape[1]} steps, of one series or of each of the {len(values)}"
                raise ValueError(f"control must cover {needed}; got {tuple(control.shape)}")
            control = control.expand(len(values), -1, -1)
        dtype = given.dtype if given.is_floating_point() else torch.float64
        labels = getattr(y, "index", None) if hasattr(y, "to_numpy") else None
        return cls(values, control, dtype, given.ndim == 3, labels)

    def returned(self, result: Tensor) -> Tensor:
        return (result if self.is_batch else result[0]).to(self.dtype)


def _with_axes(name: str, values: Tensor, size: int) -> Tensor:
    shaped = values[:, None] if values.ndim == 1 else values
    if shaped.ndim not in (2, 3) or shaped.shape[-1] != size or 0 in shaped.shape:
        single = "(T,), " * (size == 1)
        raise ValueError(f"{name} must have shape {single}(T, {size}) or (B, T, {size}), got {tuple(values.shape)}")
    return shaped.double().reshape(-1, *shaped.shape[-2:])
