"""A filter's step as programs on plain tensors, which run wherever torch does, without this library."""

import copy
from collections.abc import Callable
from typing import Any
from unittest import mock

import torch
from torch import Tensor, nn
from torch.export import ExportedProgram

from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.frames import TracedFrame, as_leaf
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import as_frame_operator
from torch_sparse_kf.state import State

_Instrument = Operator | Tensor | Callable[..., Operator | Tensor]


class _Step(nn.Module):
    """`like` has the class of the states, and their fields that are no tensors."""

    def __init__(self, filter: Filter, A: _Instrument, like: State | None) -> None:
        super().__init__()
        self.filter, self._held = filter, (A, like)

    def forward(self, fields: dict[str, Tensor], y: Tensor, *sampling: Tensor) -> dict[str, Tensor]:
        A, like = self._held
        state = None if like is None else _filled(like, fields)
        return _tensors(self.filter(state, y, A if isinstance(A, Operator | Tensor) else A(*sampling)))


def export_steps(
    filter: Filter, y: Tensor, A: _Instrument, *sampling: Tensor
) -> tuple[ExportedProgram, ExportedProgram]:
    """Export the first frame's step and the step of all later frames, each as `state = step(state, y, *sampling)`.

    A state is a dict of tensors, with the estimate under "x". The first step takes `{}`. Write the programs with
    `torch.export.save`; `torch.export.load(path).module()` then runs in a process that has torch alone. They take
    any batch size, unless the operator or the filter holds something for each sample. To give each sample its own
    `sampling`, export with two samples or more.

    Args:
        filter: One whose step has a fixed length, and whose state holds only tensors: an unrolled l1 filter,
            `KalmanFilter`, `learned`, `learned-mri` and the like. It is not changed.
        y: One frame's measurements, `(B, ...)`, whose shape and type every frame will have, but for `B`.
        A: The operator of every frame, or a function that builds a frame's from its `sampling`.
        *sampling: One frame's tensors that change with time, such as a mask of k-space or a matrix.

    Examples:
        >>> from torch_sparse_kf import KalmanFilter
        >>> y, A = torch.ones(1, 1), torch.ones(1, 2)
        >>> first, later = export_steps(KalmanFilter(1.0, 1.0, initial_var=1.0), y, lambda matrix: matrix, A)
        >>> state = first.module()({}, y, A)
        >>> later.module()(later.module()(state, y, A), y, A)["frame"]
        tensor(3)
    """
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a Filter, such as a tracker's `filter`; got {type(filter).__name__}")
    is_given = isinstance(A, Operator | Tensor)
    if is_given and (sampling or (isinstance(A, Operator) and A.at(1) is not A)):
        raise ValueError("for an operator that changes, pass a function that builds it from tensors, and those tensors")
    y = y.expand(2, *y.shape[1:]) if len(y) == 1 else y  # torch takes a size of one for a constant
    filter, inputs = copy.deepcopy(filter).requires_grad_(False).eval(), [each.clone() for each in (y, *sampling)]
    with torch.no_grad():
        operator = A if isinstance(A, Operator | Tensor) else A(*sampling)
        second = filter(first := filter(None, y, operator), y, operator)
    if held := [name for name, field in _flat(second).items() if not isinstance(field, Tensor | int | float | None)]:
        raise ValueError(
            f"the state of this {type(filter).__name__} holds its {held[0]}, so its step cannot be exported"
        )
    fields = {name: field.clone() for name, field in _tensors(first).items()}
    sizes = [{name: field.shape for name, field in _tensors(state).items()} for state in (first, second)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the state of this {type(filter).__name__} grows, so one program cannot serve every frame")

    def exported(like: State | None, fields: dict[str, Tensor]) -> ExportedProgram:
        batched = torch.export.ShapesCollection()
        for tensor in (*fields.values(), *(inputs if as_frame_operator(operator).batch else inputs[:1])):
            batched[tensor] = {0: torch.export.Dim.AUTO} if tensor.shape[:1] == y.shape[:1] else None
        # With gradients on, each block without them would become a subgraph, and not all of those can be loaded.
        with torch.no_grad(), mock.patch("builtins.len", _symbolic_len):
            return torch.export.export(_Step(filter, A, like), (fields, *inputs), dynamic_shapes=batched, strict=False)

    return exported(None, {}), exported(first, fields)


def _symbolic_len(sized: Any, plain: Callable[[Any], int] = len) -> int:
    """Python's `len` must return a plain integer, which would fix the size of the batch."""
    return sized.shape[0] if isinstance(sized, Tensor) and sized.ndim else plain(sized)


def _flat(state: State) -> dict[str, object]:
    """The fields, with those of the guard beside the filter's own."""
    return vars(state) | {"frame": as_leaf(state.frame), "guard": None} | (vars(state.guard) if state.guard else {})


def _filled(like: State, fields: dict[str, Tensor]) -> State:
    guard = like.guard and like.guard.replace(**{name: fields[name] for name in vars(like.guard) if name in fields})
    own = {name: fields[name] for name in vars(like) if name in fields}
    return like.replace(**own | {"frame": TracedFrame(fields["frame"]), "guard": guard})


def _tensors(state: State) -> dict[str, Tensor]:
    return {name: field.contiguous() for name, field in sorted(_flat(state).items()) if isinstance(field, Tensor)}
