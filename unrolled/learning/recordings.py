"""The sequences from which dynamics are learned, and how a filter is run on them."""

import math
import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from torch_sparse_kf import Filter
from torch_sparse_kf._checks import check_finite, check_memory, check_shape, without_status_warnings
from torch_sparse_kf.data import load_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.arrays.stored import as_tensor
from torch_sparse_kf.operators import Dense, Identity, Operator
from torch_sparse_kf.operators.measured import checked_sequence, present_in
from unrolled.training.batches import Files, measurement_files

Arrays = Any
"""A tensor, an array or a table, or a list of them."""
Split = tuple[list["Recording"], list["Recording"]]  # for training, and for validation
_SUFFIXES = (".npz", ".npy", ".mat", ".csv", ".tsv")
_HELD_OUT = 8  # one part in so many
_FEWEST_FRAMES = 4  # of a sequence that can show any motion


class Recording(NamedTuple):
    """One real sequence, in the units of its source. `stacked` gives each tensor a first axis of sequences."""

    y: Tensor  # the measurements (T, M), with NaN where one is missing
    A: Any  # their matrices (T, M, N), which may be one matrix expanded; None where y reads the sites themselves
    shape: tuple[int, ...]  # the signal's, (N,) or (H, W)
    x: Tensor | None = None  # the truth (T, N), if it is known

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Recording":
        return Recording._make(function(part) if isinstance(part, Tensor) else part for part in self)

    def cut(self, first: int, length: int) -> "Recording":
        return self.mapped(lambda part: part[first : first + length])


class Fitted(NamedTuple):
    """What a family of models found: a frozen filter, a phrase that says what it is, and its mean noise variance."""

    filter: Filter
    description: str
    noise_var: float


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
        shape = tuple(shape or y.shape[1:])
        y = y.flatten(-len(shape)) if y.shape[-len(shape) :] == shape else y
        if y.ndim > 3 or y.shape[-1] != math.prod(shape):
            raise ValueError(f"with no A, y must be (T, *shape) or (B, T, *shape) for the shape {shape}")
        return _recordings(y[None] if y.ndim == 2 else y, None, shape, x)
    y = y[None] if y.ndim == 2 else y
    operator, frames = checked_sequence(y, A if isinstance(A, Operator) else _tensor("A", A))
    shape = shape or operator.in_shape
    if operator.out_size != y[0, 0].numel() or math.prod(shape) != operator.in_size:
        raise ValueError(f"A maps {operator.in_shape} to {operator.out_size} readings, which does not fit y and shape")
    return _recordings(y, [operator.at(t) for t in frames], tuple(shape), x)


def from_files(files: Files, reading: Mapping[str, Any]) -> tuple[list[Recording], float | None]:
    """The recordings in these files, and their noise variance if all of them give one."""
    recordings, variances, reading = list[Recording](), [], {"sites": True, **reading}
    for path in measurement_files(files, _SUFFIXES):
        if reading.get("matrix") and path.samefile(reading["matrix"]):
            continue
        file = load_measurements(path, **reading)
        rows, operators = zip(*file, strict=True)
        y, is_sites = _tensor(str(path), torch.stack(rows, 1)), operators[0].properties.identity
        recordings += _recordings(y, None if is_sites else operators, file.shape, truth_in(path, **reading))
        variances.append(file.noise_var)
    return recordings, None if None in variances else statistics.fmean(variances)  # type: ignore[arg-type]


def split(recordings: list[Recording], held_out: list[Recording] | None) -> Split:
    """The training and the validation recordings, in one precision. It refuses those that do not go together."""
    every = recordings + (held_out or [])
    if len(kinds := {(each.shape, "sites" if each.A is None else "with A") for each in every}) > 1:
        raise ValueError(f"all recordings must be of one signal, and all with an A or all without; got {sorted(kinds)}")
    every = [each.mapped(lambda part: part.to(recordings[0].y)) for each in every]
    train, validation = every[: len(recordings)], every[len(recordings) :]
    if held_out is None and len(train) >= _HELD_OUT:
        train, validation = train[: -(count := len(train) // _HELD_OUT)], train[-count:]
    elif held_out is None:
        train = [each.cut(0, len(each.y) - len(each.y) // _HELD_OUT) for each in every]
        validation = [each.cut(len(first.y), len(each.y)) for each, first in zip(every, train, strict=True)]
    train, validation = (
        [each for each in part if each.y.isfinite().any(1).sum() >= _FEWEST_FRAMES] for part in (train, validation)
    )
    if not (train and validation):
        raise ValueError(f"learning dynamics takes at least {_HELD_OUT * _FEWEST_FRAMES} measured frames in a row")
    return train, validation


def pieces(recordings: list[Recording], length: int, random: Generator) -> list[Recording]:
    """The recordings cut evenly into about this `length`, in random order."""
    sizes = [(each, math.ceil(len(each.y) / max(1, round(len(each.y) / length)))) for each in recordings]
    found = [each.cut(first, size) for each, size in sizes for first in range(0, len(each.y), size)]
    return [found[index] for index in torch.randperm(len(found), generator=random)]


def stacked(recordings: list[Recording]) -> Recording:
    """As one batch. A reading or a frame that one of them lacks is NaN, and its row is zero."""
    y, A, shapes, x = zip(*recordings, strict=True)
    return Recording(_padded(y, math.nan), _padded(A, 0), shapes[0], _padded(x, math.nan))


@torch.no_grad()
def tracked(
    filter: Filter, recordings: list[Recording], shares: Tensor, random: Generator, deadline: float, settling: int = 0
) -> Iterator[tuple[Any, Tensor, Operator, Tensor]]:
    """Run a filter that is denied a share `(B, 1)` of each recording's readings, after its `settling` frames.

    It yields each frame's state, all its readings, its operator, and which were hidden; until a `TimeoutError`.
    """
    state = None
    for t in range(max(len(each.y) for each in recordings)):
        if time.monotonic() > deadline:
            raise TimeoutError
        frame = stacked([each.cut(t, 1) for each in recordings])
        y, A = frame.y[:, 0], Identity(frame.shape).H if frame.A is None else Dense(frame.A, frame.shape)
        hidden = (torch.rand(y.shape, generator=random) < shares * (t >= settling)).to(y.device) & y.isfinite()
        with without_status_warnings():
            state = filter(state, y.masked_fill(hidden, math.nan), A)
        yield state, y, A, hidden


def _padded(parts: Sequence[Any], value: float) -> Any:
    if any(part is None for part in parts):
        return None
    batch = parts[0].new_full((len(parts), *map(max, zip(*(part.shape for part in parts), strict=True))), value)
    for padded, part in zip(batch, parts, strict=True):
        padded[tuple(map(slice, part.shape))] = part
    return batch


def _tensor(name: str, array: Any) -> Tensor:
    array = array if isinstance(array, Tensor) else as_tensor(np.ma.asarray(array))
    if array.is_complex():
        raise ValueError(f"{name} is complex; dynamics are learned for real signals")
    check_finite(name, array, allow_nan=True)
    return array.detach().to(torch.promote_types(array.dtype, torch.float32))


def _recordings(y: Tensor, operators: Sequence[Operator] | None, shape: tuple[int, ...], x: Any) -> list[Recording]:
    """Those of a batch `y` `(B, T, ...)`, given each frame's operator."""
    y, A, (batch, frames) = y.flatten(2), None, y.shape[:2]
    if operators is not None:
        if (first := operators[0]).is_complex or not first.properties.linear:
            raise ValueError("dynamics are learned through a real, linear operator")
        distinct = operators[:1] if all(each is first for each in operators) else operators
        elements = (first.batch or 1) * len(distinct) * first.out_size * first.in_size
        check_memory("the matrices of a recording", elements, y, "for video, train the recipe fine-tune instead")
        A = torch.stack([each.matrix(y[:, 0]).detach().to(y) for each in distinct], 1).expand(batch, frames, -1, -1)
        y = y.where(torch.stack([present_in(y[:, t], each) for t, each in enumerate(operators)], 1), math.nan)
    if x is not None and (x := _tensor("x", x).to(y)).numel() != batch * frames * math.prod(shape):
        raise ValueError(f"x {tuple(x.shape)} must hold a signal of shape {shape} for each frame of y")
    whole = Recording(y, A, shape, None if x is None else x.reshape(batch, frames, -1))
    return [whole.mapped(itemgetter(sample)) for sample in range(batch)]
