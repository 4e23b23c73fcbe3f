"""A user's own `y` and `A`, in .npz, .npy, .mat or CSV files. Their shapes say how they are laid out."""

import dataclasses
import functools
import inspect
import itertools
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_positive
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.arrays import csv_tables
from torch_sparse_kf.data.arrays.stored import (
    ARRAY_SUFFIXES,
    StoredArray,
    arrays_in,
    as_tensor,
    describe_arrays,
    frame_source,
    matching_names,
    variable,
)
from torch_sparse_kf.data.cameras import from_blocks, from_instrument, undo_detector
from torch_sparse_kf.data.parsing import check_frame_size, existing
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense, Sparse
from torch_sparse_kf.operators.transforms.base import Identity

_NAMED_ARRAYS = (".npz", ".mat")
_DECISIVE = 3.0  # the ratio of two misfits; a column that only fits noise gives at most sqrt(2)


def read_matrices(
    path: Path,
    *,
    matrix: PathLike | None = None,
    y_key: str | None = None,
    a_key: str | None = None,
    time_axis: str | None = None,
    shape: tuple[int, ...] | None = None,
    order: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    empty_rows: str | None = None,
    operator: str | None = None,
    options: Mapping[str, Any] | None = None,
    pairs: str | None = None,
    dark: float | None = None,
    photons: bool | None = None,
    zeros: str | None = None,
    sites: bool = False,
) -> Acquisition:
    if path == csv_tables.PIPE:
        if matrix is None and (shape is None if operator else not sites):
            instruments = "--matrix, --psf, --sites, or --operator with --shape"
            raise ValueError(f"rows from a pipe need their instrument: {instruments}")
        time_axis = "first"
        arrays = {"y": csv_tables.piped_rows(decimal)}
    else:
        arrays = _arrays(path, decimal, header, empty_rows, sites and not (matrix or operator or time_axis == "last"))
    named = arrays if path.suffix.lower() in _NAMED_ARRAYS else {}
    has_instrument = matrix or operator or a_key or matching_names(named, "A")
    sites = not has_instrument and (sites or _holds_only_readings(named))
    if not (matrix or operator or y_key or sites or matching_names(named, "y")):
        raise ValueError(
            f"{path} is no recording that is known here: neither readings `y` with their `A`, nor complex k-space"
            f" (--kspace-key), nor snapshots `meas` with their `mask` (--mask). It holds {describe_arrays(arrays)};"
            " name y with --y-key, and its instrument with --a-key, --matrix, --operator or --psf; pass --sites if"
            " y holds the signal's own entries; or measure a clip first"
        )
    y = variable(path, arrays, y_key, "y", "--y-key")

    def detect(raw: Acquisition) -> Acquisition:
        raw = _with_stored_noise(raw, named)
        return undo_detector(raw, y.label, pairs=pairs, dark=dark, photons=photons, zeros=zeros)

    if operator not in (None, "blocks"):
        if matrix or a_key or order:
            raise ValueError(f"--operator {operator} takes the place of A; drop --matrix, --a-key and --order")
        if operator == "wavelet" and shape is None and (pairs or dark or photons):
            raise ValueError("--pairs, --dark and --photons are for readings, which need --shape; not for coefficients")
        return detect(from_instrument(y, operator, options or {}, time_axis, shape, 2 if pairs else 1))
    if options:
        raise ValueError("--option is for an instrument that --operator names, and blocks has none")
    if sites:
        if pairs:
            raise ValueError(f"--pairs is for patterns, and {path} has no A")
        return detect(_from_sites(y, -1 if time_axis == "last" else 0, shape, order))
    A_path = path if matrix is None else existing(matrix)
    if matrix is not None:
        try:
            arrays = _arrays(A_path, decimal, header, "skip")
        except csv_tables.AmbiguousDecimal:  # the two tables come from the same hand
            if path.suffix.lower() not in csv_tables.CSV_SUFFIXES or not csv_tables.has_decimal_points(path):
                raise
            arrays = _arrays(A_path, "point", header, "skip")
    elif len(arrays) == 1:
        raise ValueError(f"{path} holds one array {y.shape}; name the file of A with --matrix, or measure a clip first")
    A = variable(A_path, arrays, a_key, "A", "--a-key")
    if decimal == "comma" and A.shape[1:] == (1,) and A_path.suffix.lower() in csv_tables.CSV_SUFFIXES:
        A = _one_column_or_two(A_path, A, y, header)
    order = order or (None if A_path.suffix.lower() == ".mat" else "row")  # both MATLAB and SciPy write .mat
    if operator == "blocks":
        if pairs or time_axis == "last":
            raise ValueError("--operator blocks takes time first, and one reading a pattern")
        return detect(from_blocks(y, A, order, shape))
    if time_axis is None:
        _check_not_a_mask(y, A)
    return detect(_from_arrays(y, A, time_axis, shape, order, pairs=bool(pairs)))


def truth_in(path: PathLike, **reading: Any) -> Tensor | None:
    """The true signal `x` that an .npz or .mat file holds beside `y`, as `(T, N)`, or `None` if it holds none.

    Args:
        path: The file.
        **reading: As for `load_measurements`. A row of the result is a frame of that acquisition's signal, flattened.
    """
    path = Path(path)
    arrays = arrays_in(existing(path)) if path.suffix.lower() in _NAMED_ARRAYS else {}
    readings = matching_names(arrays, reading.get("y_key") or "y")
    if not readings or matching_names(arrays, "x") in ([], readings):
        return None
    known = inspect.signature(read_matrices).parameters
    recording = read_matrices(path, **{name: value for name, value in reading.items() if name in known})
    x, length, shape = variable(path, arrays, None, "x", "the key `x`"), recording.counted(), recording.shape
    # Where both ends fit, time is at the same end as in y.
    is_last = reading.get("time_axis") == "last" or arrays[readings[0]].shape[0] != length
    values = x.read()[None] if length == 1 and 1 not in x.shape else x.read()
    for axis in (-1, 0) if is_last else (0, -1):
        frames = np.moveaxis(values, axis, 0)
        if frames.shape[:1] == (length,) and frames.size == length * math.prod(shape):
            if frames.ndim == 2 and reading.get("order") == "column":
                frames = frames.reshape(length, *shape, order="F")
            return as_tensor(frames).reshape(length, -1)
    raise ValueError(f"the truth {x.label} {x.shape} must hold {length} frames of shape {shape}")


def _holds_only_readings(arrays: dict[str, StoredArray]) -> bool:
    """Whether there is a `y`, and beside it nothing that could be its matrix or its mask, or show that it lacks one."""
    if len(names := matching_names(arrays, "y")) != 1:
        return False
    own = names + [name for name in matching_names(arrays, "x") if arrays[name].shape == arrays[names[0]].shape]
    return all(sum(side > 1 for side in array.shape) < 2 for name, array in arrays.items() if name not in own)


def _with_stored_noise(raw: Acquisition, arrays: dict[str, StoredArray]) -> Acquisition:
    if len(names := matching_names(arrays, "noise_var")) != 1 or not (stored := arrays[names[0]]).numeric:
        return raw
    values = stored.read().real
    check_positive(stored.label, noise_var := float(values.mean()), allow_zero=True)
    notes = [note for note in raw.notes if "noise variance" not in note]
    if values.min() != values.max():
        notes.append(f"The mean of {stored.label}, {noise_var:.3g}, is taken for every reading's noise variance.")
    return dataclasses.replace(raw, noise_var=noise_var, notes=tuple(notes))


def _from_sites(y: StoredArray, time_axis: int, shape: tuple[int, ...] | None, order: str | None) -> Acquisition:
    """`y` `(T, N)` or `(T, H, W)` is the signal itself, with NaN at the sites that were not read."""
    if len(y.shape) == 1:
        y, time_axis = StoredArray.in_memory(y.label, y.read()[:, None]), 0
    if len(y.shape) not in (2, 3):
        raise ValueError(f"{y.label} must have shape (T, N) or (T, H, W) to be read as sites, got {y.shape}")
    stored = y.shape[:-1] if time_axis else y.shape[1:]
    check_frame_size(y.label, signal := shape or stored)
    if math.prod(signal) != math.prod(stored) or (len(signal) == len(stored) and signal != stored):
        raise ValueError(f"--shape {signal} does not fit {y.label}, whose frames are {stored}")
    length, frames = frame_source(y, len(stored), time_axis)
    A = Identity(signal) if len(signal) == 1 else Identity(signal).H  # a transform maps a vector to the signal

    def steps() -> Iterator[Step]:
        for frame in frames():
            by_column = order == "column" and len(signal) > len(stored)
            yield (frame.reshape(signal[::-1]).mT if by_column else frame).reshape(1, -1), A

    note = f"{y.label} is read as {math.prod(signal)} sites, since no A is given."
    return Acquisition(steps=steps, length=length, shape=signal, notes=(note,))


def _one_column_or_two(path: Path, A: StoredArray, y: StoredArray, header: bool | None) -> StoredArray:
    """Lines such as 1,0 may be decimals or pairs of whole numbers. The matrix that explains `y` is the one."""
    try:
        pairs = csv_tables.read_csv(path, "point", bool(header), "skip")
    except ValueError:
        return A
    readings = np.atleast_2d(y.read())
    readings = readings.T if readings.shape[-1] == len(pairs) else readings
    if pairs.shape != (A.shape[0], 2) or readings.shape[:-1] != A.shape[:1]:
        return A
    readings = readings[:, np.isfinite(readings).all(0)]
    one, two = (np.linalg.norm(readings - each @ np.linalg.pinv(each) @ readings) for each in (A.read(), pairs))
    if len(pairs) <= 2 or max(one, two) <= _DECISIVE * min(one, two) + 1e-9 * np.linalg.norm(readings):
        raise ValueError(f"{path} may be two columns, or one with decimal commas; end each number with a semicolon")
    return A if one < two else StoredArray.in_memory(A.label, pairs)


def _check_not_a_mask(y: StoredArray, A: StoredArray) -> None:
    """A mask has an entry for each of `y`'s, or for each of a frame's, where a matrix has a row."""
    sizes, count = (y.shape, y.shape[1:], y.shape[:-1]), math.prod(A.shape)
    if A.load_sparse or not any(count == math.prod(part) for part in sizes):
        return
    if not np.isin(mask := A.read(), (0, 1)).all():
        return
    values = y.read()
    unsampled = values.shape == mask.shape and np.array_equal(np.nan_to_num(values) != 0, mask != 0)
    if np.iscomplexobj(values) or (unsampled and not mask.all() and not np.array_equal(values, mask)):
        raise ValueError(
            f"{A.label} {A.shape} looks like a sampling mask for {y.label} {y.shape}, not a matrix. Save k-space as"
            " `kspace` (T, H, W) with `mask`; for pixels, put NaN in y and pass --operator pixel-mask. If it is a"
            " matrix, pass --time-axis"
        )


def _arrays(path: Path, *csv_options: Any) -> dict[str, StoredArray]:
    if path.suffix.lower() in csv_tables.CSV_SUFFIXES:
        return {path.stem: StoredArray.in_memory(str(path), csv_tables.read_csv(path, *csv_options))}
    if path.suffix.lower() not in ARRAY_SUFFIXES:
        suffixes = " ".join(sorted(ARRAY_SUFFIXES | csv_tables.CSV_SUFFIXES))
        raise ValueError(f"{path} must end in one of {suffixes}; `sparse-kf measure` turns a clip into measurements")
    return arrays_in(path)


def _from_arrays(
    y: StoredArray,
    A: StoredArray,
    time_axis: str | None,
    shape: tuple[int, ...] | None,
    order: str | None,
    *,
    pairs: bool,
) -> Acquisition:
    if len(y.shape) == 1:
        y, time_axis = StoredArray.in_memory(y.label, y.read()[None]), "first"
    if len(y.shape) != 2:
        raise ValueError(f"{y.label} must have shape (T, M) or (M, T), got {y.shape}")
    layout = _find_layout(y, A, time_axis, shape, pairs=pairs)
    signal = shape or layout.shape
    reshaped = len(signal) > len(layout.shape)
    if reshaped and order is None:
        raise ValueError(f"how does {A.label} unroll an image? Pass --order column for MATLAB's x(:), or --order row")

    def operator(stored: np.ndarray) -> Operator:
        rows = layout.matrix(stored)
        if reshaped and order == "column":
            rows = rows.reshape(-1, *signal, order="F").reshape(rows.shape)
        weight = as_tensor(rows)
        check_finite(A.label, weight)
        return Dense(weight, signal)

    @functools.cache
    def fixed() -> Operator:
        if A.load_sparse is None:
            return operator(A.read())
        check_frame_size(A.label, signal)
        matrix = A.load_sparse().tocoo()
        if reshaped and order == "column":
            matrix.col = np.ravel_multi_index(np.unravel_index(matrix.col, signal, order="F"), signal)
        return Sparse(matrix, signal)

    length, rows = frame_source(y, 1, layout.y_time)

    def steps() -> Iterator[Step]:
        operators = itertools.repeat(fixed()) if layout.A_time is None else map(operator, A.slices(layout.A_time))
        yield from zip((row[None] for row in rows()), operators, strict=False)

    return Acquisition(steps=steps, length=length, shape=signal)


class Layout(NamedTuple):
    """One way to read the two arrays. Axes are 0 for first and -1 for last."""

    y_time: int  # the axis of `y` that is time
    A_time: int | None  # that of `A`, or None if one matrix serves every frame
    A_rows: int  # the axis of one frame's `A` that counts measurements
    shape: tuple[int, ...]  # of what a row of `A` holds: (N,), or (H, W) for a stack of patterns

    @property
    def is_usual(self) -> bool:
        """Whether `A` holds matrices, or patterns that are counted next to time, which is at the same end as in `y`."""
        return self.A_time in (None, self.y_time) and (len(self.shape) == 1 or self.A_rows == self.A_time)

    def matrix(self, stored: np.ndarray) -> np.ndarray:
        """One frame's `A` as `(M, N)`."""
        return np.moveaxis(stored, self.A_rows, 0).reshape(-1, math.prod(self.shape))


def _find_layout(
    y: StoredArray, A: StoredArray, time_axis: str | None, shape: tuple[int, ...] | None, *, pairs: bool = False
) -> Layout:
    """The one layout that fits. `y` has two axes. With `pairs` it may have two readings for each row of `A`."""
    times = {None: (0, -1), "first": (0,), "last": (-1,)}[time_axis]
    fitting = [layout for time in times for layout in _layouts(time, y.shape[time], y.shape[-1 - time], A.shape)]
    if pairs:
        even = [time for time in times if y.shape[-1 - time] % 2 == 0]
        fitting = [layout for layout in fitting if layout.y_time in even]
        fitting += [each for time in even for each in _layouts(time, y.shape[time], y.shape[-1 - time] // 2, A.shape)]
    arrays = f"{y.label} {y.shape} and {A.label} {A.shape}"
    if not fitting:
        flipped = len(A.shape) == 2 and A.shape[1] in y.shape and A.shape[0] not in y.shape
        expected = "y (T, M) or (M, T) with A (M, N), (T, M, N) or (M, N, T)"
        doubled = "; for two readings a pattern, pass --pairs" if not pairs and 2 * sum(A.shape[:1]) in y.shape else ""
        raise ValueError(f"{arrays} do not fit: expected {expected}{'; is A transposed?' if flipped else doubled}")
    if shape is not None:
        sizes = " or ".join(sorted({str(layout.shape) for layout in fitting}))
        fitting = [layout for layout in fitting if layout.shape in (shape, (math.prod(shape),))]
        if not fitting:
            raise ValueError(f"--shape {shape} does not fit {A.label}, whose rows hold {sizes} entries")
    # Matrices (T, M, N) would also pass for T patterns of M x N, so the usual layouts come first.
    fitting = [layout for layout in fitting if layout.is_usual] or fitting
    if len(shapes := sorted({layout.shape for layout in fitting})) > 1:
        choices = " or ".join("x".join(map(str, sizes)) for sizes in shapes)
        raise ValueError(f"{arrays} fit together in several ways; pass the signal's --shape: {choices}")
    if len({layout.y_time for layout in fitting}) > 1 and y.shape != (1, 1):
        raise ValueError(f"which axis of y is time? Both fit {arrays}; pass --time-axis first or last")
    if len({layout.A_rows for layout in fitting}) > 1:
        raise ValueError(f"{A.label} {A.shape} is a stack of patterns along either end; save it as a matrix (M, N)")
    return fitting[0]


def _layouts(y_time: int, frames: int, rows: int, stored: tuple[int, ...]) -> Iterator[Layout]:
    choices: list[tuple[int | None, tuple[int, ...]]] = [(None, stored)]
    if len(stored) > 2:
        choices += [(axis, rest) for axis, rest in ((0, stored[1:]), (-1, stored[:-1])) if stored[axis] == frames]
    for A_time, one in choices:
        if len(one) in (2, 3) and one[0] == rows:
            yield Layout(y_time, A_time, 0, one[1:])
        if len(one) == 3 and one[-1] == rows:
            yield Layout(y_time, A_time, -1, one[:-1])
