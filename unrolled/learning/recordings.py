"""The sequences from which dynamics are learned."""

import math
import statistics
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf import Filter
from torch_sparse_kf._checks import check_finite, check_memory, check_shape
from torch_sparse_kf.data import load_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.arrays.stored import as_tensor
from torch_sparse_kf.operators import Dense, Identity, Operator
from torch_sparse_kf.operators.measured import checked_sequence, present_in
from unrolled.training.batches import Files, measurement_files

Arrays = Any
"""A tensor, an array or a table, or a list of them."""
_SUFFIXES = (".npz", ".npy", ".mat", ".csv", ".tsv")
_HELD_OUT = 8  # one part in so many
_FEWEST_FRAMES = 4  # of a sequence that can show any motion


class Recording(NamedTuple):
    """One real sequence, in the units of its source.

    Attributes:
        y: The measurements `(T, M)`, with NaN where one is missing.
        A: Their matrices `(T, M, N)`, which may be one matrix expanded; or `None` where `y` reads the sites themselves.
        shape: The signal's, `(N,)` or `(H, W)`.
        x: The truth `(T, N)`, if it is known.
    """

    y: Tensor
    A: Tensor | None
    shape: tuple[int, ...]
    x: Tensor | None = None


class Fitted(NamedTuple):
    """What a family of models found: a frozen filter, a phrase that says what it is, and its mean noise variance."""

    filter: Filter
    description: str
    noise_var: float


def operator_of(recording: Recording, frame: int) -> Operator:
    return Identity(recording.shape).H if recording.A is None else Dense(recording.A[frame], recording.shape)


def from_arrays(y: Arrays, A: Any, x: Arrays | None, shape: Sequence[int] | None) -> list[Recording]:
    """The arguments of `learn_dynamics`, checked."""
    shape = None if shape is None else check_shape("shape", shape)
    if isinstance(y, list | tuple):
        operators = A if isinstance(A, list | tuple) else [A] * len(y)
        if not y or len(operators) != len(y) or (x is not None and len(x) != len(y)):
            raise ValueError("y must hold a sequence or more, and a list of A or of x must have one for each")
        parts = zip(y, operators, [None] * len(y) if x is None else x, strict=True)
        return [recording for each in parts for recording in from_arrays(*each, shape)]
    y = _tensor("y", y)
    if A is None:
        y = y[:, None] if y.ndim == 1 else y
        if shape is None and y.ndim != 2:
            raise ValueError(f"y {tuple(y.shape)} may be pictures or a batch of vectors; give the shape of one frame")
        shape = shape or y.shape[1:]
        y = y.flatten(-len(shape)) if y.shape[-len(shape) :] == shape else y
        if y.ndim > 3 or y.shape[-1] != math.prod(shape):
            raise ValueError(f"with no A, y must be (T, *shape) or (B, T, *shape) for the shape {shape}")
    y, matrices = y[None] if y.ndim == 2 else y, None
    if A is not None:
        operator, frames = checked_sequence(y, A if isinstance(A, Operator) else _tensor("A", A))
        if operator.out_size != y[0, 0].numel() or math.prod(shape := shape or operator.in_shape) != operator.in_size:
            raise ValueError(
                f"A maps {operator.in_shape} to {operator.out_size} readings, which does not fit y and shape"
            )
        y, matrices = _as_matrices(y.flatten(2), [operator.at(t) for t in frames])
    assert shape is not None
    truth = None if x is None else _tensor("x", x).to(y)
    if truth is not None and truth.numel() != y.shape[:2].numel() * math.prod(shape):
        raise ValueError(f"x {tuple(truth.shape)} must hold a signal of shape {tuple(shape)} for each frame of y")
    return _recordings(y, matrices, tuple(shape), truth)


def from_files(files: Files, reading: Mapping[str, Any]) -> tuple[list[Recording], float | None]:
    """The recordings in these files, and their noise variance if all of them give one."""
    recordings, variances, reading = list[Recording](), [], {"sites": True, **reading}
    for path in measurement_files(files, _SUFFIXES):
        if reading.get("matrix") and path.samefile(reading["matrix"]):
            continue
        file = load_measurements(path, **reading)
        rows, operators = zip(*file, strict=True)
        y, matrices = _tensor(str(path), torch.stack(rows, 1)).flatten(2), None
        if not operators[0].properties.identity:
            y, matrices = _as_matrices(y, operators)
        recordings += _recordings(y, matrices, file.shape, truth_in(path, **reading))
        variances.append(file.noise_var)
    return recordings, None if None in variances else statistics.fmean(variances)  # type: ignore[arg-type]


def split(recordings: list[Recording], held_out: list[Recording] | None) -> tuple[list[Recording], list[Recording]]:
    """The training and the validation recordings, in one precision. It refuses those that do not go together."""
    every = recordings + (held_out or [])
    if len(kinds := {(each.shape, "sites" if each.A is None else "with A") for each in every}) > 1:
        raise ValueError(f"all recordings must be of one signal, and all with an A or all without; got {sorted(kinds)}")
    every = [_like(each, every[0].y) for each in every]
    train, validation = every[: len(recordings)], every[len(recordings) :]
    if held_out is None and len(train) >= _HELD_OUT:
        train, validation = train[: -(count := len(train) // _HELD_OUT)], train[-count:]
    elif held_out is None:
        cuts = [(each, len(each.y) - len(each.y) // _HELD_OUT) for each in train]
        train = [_frames(each, slice(cut)) for each, cut in cuts]
        validation = [_frames(each, slice(cut, None)) for each, cut in cuts]
    train, validation = (
        [each for each in part if each.y.isfinite().any(1).sum() >= _FEWEST_FRAMES] for part in (train, validation)
    )
    if not (train and validation):
        raise ValueError(f"learning dynamics takes at least {_HELD_OUT * _FEWEST_FRAMES} measured frames in a row")
    return train, validation


def _tensor(name: str, array: Any) -> Tensor:
    if not isinstance(array, Tensor):
        array = as_tensor(np.ma.asarray(array))
    if array.is_complex():
        raise ValueError(f"{name} is complex; dynamics are learned for real signals")
    check_finite(name, array, allow_nan=True)
    return array.detach().to(torch.promote_types(array.dtype, torch.float32))


def _as_matrices(y: Tensor, operators: Sequence[Operator]) -> tuple[Tensor, Tensor]:
    """`y` `(B, T, M)` with NaN at the rows that were not sampled, and the matrices `(B, T, M, N)`."""
    first = operators[0]
    if first.is_complex or not first.properties.linear:
        raise ValueError("dynamics are learned through a real, linear operator")
    distinct = operators[:1] if all(each is first for each in operators) else operators
    elements = (first.batch or 1) * len(distinct) * first.out_size * first.in_size
    check_memory("the matrices of a recording", elements, y, "for video, train the recipe fine-tune instead")
    matrices = torch.stack([each.matrix(y[:, 0]).detach().to(y) for each in distinct], 1)
    present = torch.stack([present_in(y[:, t], each) for t, each in enumerate(operators)], 1)
    return y.masked_fill(~present, torch.nan), matrices.expand(*y.shape[:2], -1, -1)


def _recordings(y: Tensor, A: Tensor | None, shape: tuple[int, ...], x: Tensor | None) -> list[Recording]:
    x = None if x is None else x.reshape(*y.shape[:2], -1)
    return [Recording(y[b], None if A is None else A[b], shape, None if x is None else x[b]) for b in range(len(y))]


def _frames(recording: Recording, frames: slice) -> Recording:
    return Recording(*(part[frames] if isinstance(part, Tensor) else part for part in recording))  # type: ignore[arg-type]


def _like(recording: Recording, like: Tensor) -> Recording:
    return Recording(*(part.to(like) if isinstance(part, Tensor) else part for part in recording))  # type: ignore[arg-type]
