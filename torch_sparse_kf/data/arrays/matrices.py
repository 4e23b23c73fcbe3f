"""A user's own `y` and `A`, in .npz, .npy, .mat or CSV files. Their shapes say how they are laid out."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_positive
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data import cameras
from torch_sparse_kf.data.acquisition import Acquisition, Step
from torch_sparse_kf.data.arrays import csv_tables, stored
from torch_sparse_kf.data.arrays.stored import Arrays, StoredArray, arrays_in, as_tensor, frame_source, named, variable
from torch_sparse_kf.data.parsing import Options, Shape, check_frame_size, existing
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense, Sparse
from torch_sparse_kf.operators.transforms.base import Identity

SUFFIXES, _WITH_NAMES = (*stored.ARRAY_SUFFIXES, *csv_tables.CSV_SUFFIXES), (".npz", ".mat")
_DECISIVE = 3.0  # the ratio of two misfits; a column that only fits noise gives at most sqrt(2)


def read_matrices(path: Path, given: Options) -> Acquisition:
    if path == csv_tables.PIPE:
        if given.matrix is None and not (given.shape if given.operator else given.sites):
            instruments = "--matrix, --psf, --sites, or --operator with --shape"
            raise ValueError(f"rows from a pipe need their instrument: {instruments}")
        arrays, given.time_axis = {"y": csv_tables.piped_rows(given.decimal)}, "first"
    else:
        follows_dates = given.sites and not (given.matrix or given.operator or given.time_axis == "last")
        arrays = _arrays(path, given.decimal, given.header, given.empty_rows, follows_dates)
    variables = arrays if path.suffix.lower() in _WITH_NAMES else {}
    has_instrument = given.matrix or given.operator or given.a_key or named(variables, "A")
    sites = not has_instrument and (given.sites or _holds_only_readings(variables))
    if not (given.matrix or given.operator or given.y_key or sites or named(variables, "y")):
        raise ValueError(
            f"{path} is no recording that is known here: neither readings `y` with their `A`, nor complex k-space"
            f" (--kspace-key), nor snapshots `meas` with their `mask` (--mask). It holds"
            f" {stored.describe_arrays(arrays)}; name y with --y-key, and its instrument with --a-key, --matrix,"
            " --operator or --psf; pass --sites if y holds the signal's own entries; or measure a clip first"
        )
    y = variable(path, arrays, ["y"], given.y_key, "--y-key")
    if given.operator not in (None, "blocks"):
        raw = cameras.from_instrument(y, given)
    elif given.options:
        raise ValueError("--option is for an instrument that --operator names, and blocks has none")
    elif sites:
        raw = _from_sites(y, given)
    else:
        A = _matrix(path, arrays, y, given)
        if Path(given.matrix or path).suffix.lower() != ".mat":  # both MATLAB and SciPy write .mat
            given.order = given.order or "row"
        raw = (cameras.from_blocks if given.operator else _from_matrix)(y, A, given)
    return cameras.undo_detector(_with_stored_noise(raw, variables), y.label, given)


def truth_in(path: PathLike, **reading: Any) -> Tensor | None:
    """The true signal `x` beside the `y` that `load_measurements` reads with these options, as `(T, N)`, if any."""
    path, given = Path(path), Options(**reading)
    arrays = arrays_in(existing(path)) if path.suffix.lower() in _WITH_NAMES else {}
    if not (readings := named(arrays, given.y_key or "y")) or named(arrays, "x") in ([], readings):
        return None
    recording = read_matrices(path, given)
    x, length, shape = variable(path, arrays, ["x"]), recording.counted(), recording.shape
    # Where both ends fit, time is at the same end as in y.
    is_last = given.time_axis == "last" or arrays[readings[0]].shape[0] != length
    values = x.read()[None] if length == 1 and 1 not in x.shape else x.read()
    for axis in (-1, 0) if is_last else (0, -1):
        frames = np.moveaxis(values, axis, 0)
        if frames.shape[:1] == (length,) and frames.size == length * math.prod(shape):
            by_column = frames.ndim == 2 and given.order == "column"
            return as_tensor(frames.reshape(length, *shape, order="F") if by_column else frames).reshape(length, -1)
    raise ValueError(f"the truth {x} must hold {length} frames of shape {shape}")


def _arrays(path: Path, *csv_options: Any) -> Arrays:
    if path.suffix.lower() in csv_tables.CSV_SUFFIXES:
        return {path.stem: StoredArray.in_memory(str(path), csv_tables.read_csv(path, *csv_options))}
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"{path} must end in one of {' '.join(SUFFIXES)}")
    return arrays_in(path)


def _holds_only_readings(arrays: Arrays) -> bool:
    """Whether there is a `y`, and beside it nothing that could be its matrix or its mask, or show that it lacks one."""
    if len(names := named(arrays, "y")) != 1:
        return False
    own = names + [name for name in named(arrays, "x") if arrays[name].shape == arrays[names[0]].shape]
    return all(sum(side > 1 for side in array.shape) < 2 for name, array in arrays.items() if name not in own)


def _with_stored_noise(raw: Acquisition, arrays: Arrays) -> Acquisition:
    if len(names := named(arrays, "noise_var")) != 1 or not (noise := arrays[names[0]]).numeric:
        return raw
    values = noise.read().real
    check_positive(noise.label, noise_var := float(values.mean()), allow_zero=True)
    notes = [note for note in raw.notes if "noise variance" not in note]
    if values.min() != values.max():
        notes.append(f"The mean of {noise.label}, {noise_var:.3g}, is taken for every reading's noise variance.")
    return dataclasses.replace(raw, noise_var=noise_var, notes=tuple(notes))


def _from_sites(y: StoredArray, given: Options) -> Acquisition:
    """`y` `(T, N)` or `(T, H, W)` is the signal itself, with NaN at the sites that were not read."""
    if given.pairs:
        raise ValueError(f"--pairs is for patterns, and {y.label} has no A")
    axis = -1 if given.time_axis == "last" else 0
    if len(y.shape) == 1:
        y, axis = StoredArray.in_memory(y.label, y.read()[:, None]), 0
    if len(y.shape) not in (2, 3):
        raise ValueError(f"{y} must have shape (T, N) or (T, H, W) to be read as sites")
    own = y.frame_shape(axis)
    check_frame_size(y.label, signal := given.shape or own)
    if math.prod(signal) != math.prod(own) or (len(signal) == len(own) and signal != own):
        raise ValueError(f"--shape {signal} does not fit {y.label}, whose frames are {own}")
    A = Identity(signal) if len(signal) == 1 else Identity(signal).H  # a transform maps a vector to the signal
    unrolled = signal[::-1] if given.order == "column" and len(signal) > len(own) else None

    def step(_: int, frame: Tensor) -> Step:
        return (frame.reshape(unrolled).mT if unrolled else frame).reshape(1, -1), A

    note = f"{y.label} is read as {math.prod(signal)} sites, since no A is given."
    return cameras.recording(y, len(own), axis, step, shape=signal, notes=(note,))


def _matrix(path: Path, arrays: Arrays, y: StoredArray, given: Options) -> StoredArray:
    """`A`, from its own file or from among the `arrays` at `path`."""
    A_path = existing(given.matrix or path)
    if given.matrix:
        try:
            arrays = _arrays(A_path, given.decimal, given.header, "skip")
        except csv_tables.AmbiguousDecimal:  # the two tables come from the same hand
            if path.suffix.lower() not in csv_tables.CSV_SUFFIXES or not csv_tables.has_decimal_points(path):
                raise
            arrays = _arrays(A_path, "point", given.header, "skip")
    elif len(arrays) == 1:
        raise ValueError(f"{path} holds one array {y.shape}; name the file of A with --matrix, or measure a clip first")
    A = variable(A_path, arrays, ["A"], given.a_key, "--a-key")
    is_one_column = (
        given.decimal == "comma" and A.shape[1:] == (1,) and A_path.suffix.lower() in csv_tables.CSV_SUFFIXES
    )
    return _one_column_or_two(A_path, A, y, given.header) if is_one_column else A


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
    counts = map(math.prod, (y.shape, y.shape[1:], y.shape[:-1]))
    if A.load_sparse or math.prod(A.shape) not in counts or not np.isin(mask := A.read(), (0, 1)).all():
        return
    unsampled = np.array_equal(np.nan_to_num(values := y.read()) != 0, mask != 0)
    if np.iscomplexobj(values) or (unsampled and not mask.all() and not np.array_equal(values, mask)):
        raise ValueError(
            f"{A} looks like a sampling mask for {y}, not a matrix. Save k-space as `kspace` (T, H, W) with `mask`;"
            " for pixels, put NaN in y and pass --operator pixel-mask. If it is a matrix, pass --time-axis"
        )


def _from_matrix(y: StoredArray, A: StoredArray, given: Options) -> Acquisition:
    times = {None: (0, -1), "first": (0,), "last": (-1,)}[given.time_axis]
    if given.time_axis is None:
        _check_not_a_mask(y, A)
    if len(y.shape) == 1:
        y, times = StoredArray.in_memory(y.label, y.read()[None]), (0,)
    if len(y.shape) != 2:
        raise ValueError(f"{y} must have shape (T, M) or (M, T)")
    layout = _find_layout(y, A, times, given)
    signal = given.shape or layout.shape
    by_column = len(signal) > len(layout.shape) and cameras.is_by_column(A, given)

    def operator(values: np.ndarray) -> Operator:
        rows = np.moveaxis(values, layout.A_rows, 0).reshape(-1, math.prod(signal))
        weight = as_tensor(rows.reshape(-1, *signal, order="F").reshape(rows.shape) if by_column else rows)
        check_finite(A.label, weight)
        return Dense(weight, signal)

    @functools.cache
    def fixed() -> Operator:
        if A.load_sparse is None:
            return operator(A.read())
        check_frame_size(A.label, signal)
        matrix = A.load_sparse().tocoo()
        if by_column:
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
    shape: Shape  # of what a row of `A` holds: (N,), or (H, W) for a stack of patterns


def _find_layout(y: StoredArray, A: StoredArray, times: tuple[int, ...], given: Options) -> Layout:
    """The one layout that fits. `y` has two axes. With pairs it may have two readings for each row of `A`."""
    fitting = []
    for readings, y_time, A_time in itertools.product((1, 2) if given.pairs else (1,), times, (None, 0, -1)):
        frames, count = y.shape[y_time], y.shape[-1 - y_time]
        one = A.shape if A_time is None else A.frame_shape(A_time)
        if len(one) in (2, 3) and (A_time is None or A.shape[A_time] == frames) and not (given.pairs and count % 2):
            fitting += [Layout(y_time, A_time, 0, one[1:])] * (readings * one[0] == count)
            fitting += [Layout(y_time, A_time, -1, one[:-1])] * (readings * one[-1] == count and len(one) == 3)
    if not fitting:
        flipped = len(A.shape) == 2 and A.shape[1] in y.shape and A.shape[0] not in y.shape
        doubled = not given.pairs and 2 * sum(A.shape[:1]) in y.shape
        hint = "; is A transposed?" if flipped else "; for two readings a pattern, pass --pairs" * doubled
        expected = "y (T, M) or (M, T) with A (M, N), (T, M, N) or (M, N, T)"
        raise ValueError(f"{y} and {A} do not fit: expected {expected}{hint}")
    if shape := given.shape:
        sizes = " or ".join(sorted({str(layout.shape) for layout in fitting}))
        if not (fitting := [layout for layout in fitting if layout.shape in (shape, (math.prod(shape),))]):
            raise ValueError(f"--shape {shape} does not fit {A.label}, whose rows hold {sizes} entries")
    # Matrices (T, M, N) would also pass for T patterns. Usually patterns are counted next to time, which is as in y.
    same_end = [layout for layout in fitting if layout.A_time in (None, layout.y_time)]
    fitting = [layout for layout in same_end if len(layout.shape) == 1 or layout.A_rows == layout.A_time] or fitting
    if len(shapes := sorted({layout.shape for layout in fitting})) > 1:
        choices = " or ".join("x".join(map(str, sizes)) for sizes in shapes)
        raise ValueError(f"{y} and {A} fit together in several ways; pass the signal's --shape: {choices}")
    if len({layout.y_time for layout in fitting}) > 1 and y.shape != (1, 1):
        raise ValueError(f"which axis of y is time? Both fit {y} and {A}; pass --time-axis first or last")
    if len({layout.A_rows for layout in fitting}) > 1:
        raise ValueError(f"{A} is a stack of patterns along either end; save it as a matrix (M, N)")
    return fitting[0]
