"""Keeping past frames' operators in a file, which holds tensors and never code.

The operators of one instrument differ only in their tensors and sizes: a mask, a trajectory, a matrix. Those are
stored, and put back into a copy of the operator that the next frame brings.
"""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import torch_only
from torch_sparse_kf._tensors import energy
from torch_sparse_kf.operators._random import hashed_signs
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows, without_missing

Layout = dict[str, Any]
"""An operator's attributes by their path: integers, lists of them, or for a tensor the key that it is stored under."""

_AGREEMENT = 1e-6  # a share of the energy, well above what precision or device can change


def taken_apart(operators: Sequence[Operator]) -> tuple[list[Layout], dict[str, Tensor]]:
    """Each operator's layout, and the tensors. One that several share, such as coil maps, is stored once."""
    layouts: list[Layout] = []
    tensors: dict[int, Tensor] = {}
    for A in operators:
        layouts.append({})
        for path, owner, name in _attributes(A):
            if isinstance(value := getattr(owner, name), Tensor):
                tensors[id(value)] = value
                value = str(list(tensors).index(id(value)))
            layouts[-1][path] = value
    return layouts, {str(index): tensor for index, tensor in enumerate(tensors.values())}


def rebuilt(
    present: Operator, layout: Layout, tensors: dict[str, Tensor], y: Tensor, backprojection: Tensor
) -> Operator | None:
    """The operator that took `y` to its `backprojection`, or `None` if a copy of `present` cannot be made to do so."""
    shared = (*present.parameters(), *(getattr(owner, name) for _, owner, name in _attributes(present)))
    try:
        A = copy.deepcopy(present, {id(value): value for value in shared})
        for path, owner, name in list(_attributes(A)):
            value = layout[path]
            value = tensors[value] if isinstance(value, str) else tuple(value) if isinstance(value, list) else value
            setattr(owner, name, value)
        for part in A.modules():
            part._constants = {}  # type: ignore[assignment]
        with torch_only():  # torch checks the indices that a kernel would trust
            y, masked = without_missing(y[:, : A.out_size], A)
            mismatch = energy(masked.adjoint(y) - backprojection)
    except (KeyError, IndexError, RuntimeError, TypeError, ValueError):  # it was another kind of operator
        return None
    return A if (mismatch <= _AGREEMENT * energy(backprojection)).all() else None


@torch.no_grad()
def packed_operator(A: Operator, x: Tensor) -> tuple[list[Layout], dict[str, Tensor]]:
    """An operator as two fields that `State.save` can write, for a state that keeps its last frame's.

    Args:
        A: As `Filter.update` got it.
        x: The state's estimate, `(B, *shape)`.

    Examples:
        >>> from torch_sparse_kf.operators import Scrambled
        >>> A, x = Scrambled(16, rate=0.5), torch.ones(1, 16)
        >>> torch.equal(unpacked_operator(A.at(1), *packed_operator(A.at(0), x), x)(x), A.at(0)(x))
        True
    """
    layouts, tensors = taken_apart([A.unmasked()])
    y = hashed_signs(torch.arange(A.out_size, device=x.device), 0).to(x.dtype).expand(len(x), -1)
    return layouts, tensors | {"y": torch.where(observed_rows(y, A), y, math.nan), "backprojection": A.adjoint(y)}


def unpacked_operator(
    present: Operator, layouts: list[Layout], tensors: dict[str, Tensor], x: Tensor
) -> Operator | None:
    """The operator that `packed_operator` stored, or `None` if it was of another kind than the present one.

    Args:
        present: As `Filter.update` gets it now.
        layouts: The first result of `packed_operator`.
        tensors: The second.
        x: The state's estimate, `(B, *shape)`.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask, Scrambled
        >>> x = torch.ones(1, 4, 4)
        >>> print(unpacked_operator(PixelMask((4, 4)), *packed_operator(Scrambled((4, 4)), x), x))
        None
    """
    y, backprojection = tensors["y"].to(x), tensors["backprojection"].to(x)
    A = rebuilt(present.unmasked(), layouts[0], tensors, y, backprojection)
    return None if A is None else without_missing(y, A)[1]


def _attributes(A: Operator) -> Iterator[tuple[str, Any, str]]:
    """The path, owner and name of each tensor and size in an operator and its parts, learned parameters aside."""
    for prefix, part in A.named_modules():
        for name, value in (vars(part) | part._buffers).items():
            sizes = value if isinstance(value, tuple) else (value,)
            if isinstance(value, Tensor) or all(type(size) is int for size in sizes):
                yield f"{prefix}.{name}", part, name
