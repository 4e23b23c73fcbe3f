"""Keeping past frames' operators in a file, which holds tensors and never code.

The operators of one instrument differ only in their `frame_state`: a mask, a trajectory, a matrix. That is stored, and
given to a copy of the operator that the next frame brings.
"""

import contextlib
import copy
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import torch_only
from torch_sparse_kf._tensors import energy, hashed_signs
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows, without_missing

Layout = dict[str, Any]
"""An operator's `frame_state`, with each tensor replaced by the key that it is stored under."""

_AGREEMENT = 1e-6  # a share of the energy, well above what precision or device can change


def serialise_operators(operators: Sequence[Operator]) -> tuple[list[Layout], dict[str, Tensor]]:
    """Each operator's layout, and the tensors. One that several share, such as coil maps, is stored once."""
    layouts: list[Layout] = []
    tensors: dict[int, Tensor] = {}
    for A in operators:
        layouts.append({})
        for name, value in A.frame_state().items():
            if isinstance(value, Tensor):
                tensors[id(value)] = value
                value = str(list(tensors).index(id(value)))
            layouts[-1][name] = value
    return layouts, {str(index): tensor for index, tensor in enumerate(tensors.values())}


def rebuilt(
    present: Operator, layout: Layout, tensors: dict[str, Tensor], y: Tensor, backprojection: Tensor
) -> Operator | None:
    """The operator that took `y` to its `backprojection`; or `None`, with a warning, if `present` cannot become it."""
    with contextlib.suppress(KeyError, IndexError, RuntimeError, TypeError, ValueError):  # another kind of operator
        shared = (*present.parameters(), *present.frame_state().values())
        A = copy.deepcopy(present, {id(value): value for value in shared if isinstance(value, Tensor)})
        plain = {name.lstrip("."): tuple(each) if isinstance(each, list) else each for name, each in layout.items()}
        A.load_frame_state({name: tensors[each] if isinstance(each, str) else each for name, each in plain.items()})
        with torch_only():  # torch checks the indices that a kernel would trust
            y, masked = without_missing(y[:, : A.out_size], A)
            if (energy(masked.adjoint(y) - backprojection) <= _AGREEMENT * energy(backprojection)).all():
                return A
    warnings.warn(
        "the operator of an earlier frame could not be rebuilt from the saved state, so tracking goes on without that"
        " frame's measurements. If the instrument is the same, give it frame_state and load_frame_state",
        stacklevel=2,
    )
    return None


def check_rebuilt(layouts: Sequence[list[Layout] | None]) -> None:
    if any(layouts):
        raise ValueError("a state from a file gets its operators back in its next step; take that before you join it")


@torch.no_grad()
def packed_operator(A: Operator, x: Tensor) -> tuple[list[Layout], dict[str, Tensor]]:
    """A frame's operator as two fields that `State.save` can write. `x` is the state's estimate, `(B, *shape)`."""
    layouts, tensors = serialise_operators([A.unmasked()])
    y = hashed_signs(torch.arange(A.out_size, device=x.device), 0).to(x.dtype).expand(len(x), -1)
    return layouts, tensors | {"y": torch.where(observed_rows(y, A), y, math.nan), "backprojection": A.adjoint(y)}


def unpacked_operator(
    present: Operator, layouts: list[Layout], tensors: dict[str, Tensor], x: Tensor
) -> Operator | None:
    """The operator that `packed_operator` stored, or `None` if it was of another kind than the `present` one."""
    y, backprojection = tensors["y"].to(x), tensors["backprojection"].to(x)
    A = rebuilt(present.unmasked(), layouts[0], tensors, y, backprojection)
    return None if A is None else without_missing(y, A)[1]
