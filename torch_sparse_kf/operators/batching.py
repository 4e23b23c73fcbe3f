"""One operator for each sample of a batch.

Operators of one class that differ only in what it declares as `_per_sample` become a copy with those tensors stacked.
Any others are applied in a loop.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_sparse_kf._tensors import free_to_inspect, has_values
from torch_sparse_kf.operators.algebra import Compound, PerFrame, Scaled
from torch_sparse_kf.operators.base import DeviceCache, Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.operators.properties import common

_BOOKKEEPING = {*vars(nn.Module()), "_cache", "_registered", "batch"}


class _Loop(Compound):
    """Applies each part to its own `rows` of the batch."""

    def __init__(self, operators: Sequence[Operator], rows: Sequence[int]) -> None:
        if len(shapes := {(A.in_shape, A.out_shape) for A in operators}) > 1:
            raise ValueError(f"the operators of a batch must have the same shapes, got {sorted(shapes)}")
        super().__init__(*shapes.pop())
        self.parts, self._registered = tuple(operators), nn.ModuleList(operators)
        self.rows, self.batch = tuple(rows), sum(rows) if sum(rows) > 1 else None
        self.is_complex = any(A.is_complex for A in operators)
        self.properties = common([A.properties for A in operators])

    def forward(self, x: Tensor) -> Tensor:
        return self._each("forward", *self._broadcast("x", x, self.in_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each("adjoint", *self._broadcast("y", y, self.out_shape))

    def precondition(self, y: Tensor) -> Tensor:
        return self._each("precondition", *self._broadcast("y", y, self.out_shape))

    def project(self, x: Tensor) -> Tensor:
        return self._each("project", *self._broadcast("x", x, self.in_shape))

    def observed(self, like: Tensor) -> Tensor | None:
        if all(A.observed(like) is None for A in self.parts):
            return None
        return torch.cat([observed_rows(like.new_empty(count, self.out_size), A) for A, count in self._shares()])

    def norm(self, like: Tensor) -> Tensor:
        return torch.cat([A.norm(like).expand(count) for A, count in self._shares()])

    def row_energy(self, like: Tensor) -> Tensor:
        return torch.cat([A.row_energy(like).expand(count, -1) for A, count in self._shares()])

    def _shares(self) -> list[tuple[Operator, int]]:
        return list(zip(self.parts, self.rows, strict=True))

    def _each(self, method: str, lead: torch.Size, tensor: Tensor) -> Tensor:
        pieces = zip(self.parts, tensor.split(self.rows, len(lead) - 1), strict=True)
        return torch.cat([getattr(A, method)(piece) for A, piece in pieces], len(lead) - 1)


class PerSample(_Loop):
    """`y[b] = operators[b](x[b])`. It promises what all of them promise.

    The library's operators of one kind become one batched operator, whatever their seeds, masks, maps or
    matrices. Mixed kinds and your own classes are applied one by one.

    Args:
        operators: One for each sample, with the same shapes.
        padded: Whether `y` is padded to the longest sequence. An operator with fewer frames then keeps its last map.

    Examples:
        >>> from torch_sparse_kf.operators import Scrambled
        >>> PerSample([Scrambled((4, 4), seed=seed) for seed in range(3)]).at(7)(torch.ones(3, 4, 4)).shape
        torch.Size([3, 4])
    """

    def __init__(self, operators: Sequence[Operator], *, padded: bool = False) -> None:
        if not operators or not all(isinstance(A, Operator) and A.batch is None for A in operators):
            raise TypeError("PerSample takes one operator for each sample; wrap a matrix in Dense")
        super().__init__(operators, [1] * len(operators))
        lengths = [A.frames or math.inf for A in operators]
        self.frames = None if (length := max(lengths) if padded else min(lengths)) == math.inf else int(length)
        self._whole, self._by_frame = Batcher(self.rows), Batcher(self.rows)

    def at(self, frame: int) -> Operator:  # type: ignore[override]
        if (whole := self._whole.of_one_kind(self.parts)) is not None:
            return whole.at(frame)  # seeded operators draw their patterns together
        is_covered = self.frames is None or frame < self.frames
        frames = [min(frame, A.frames - 1) if A.frames and is_covered else frame for A in self.parts]
        return self._by_frame([A.at(t) for A, t in zip(self.parts, frames, strict=True)])

    def _each(self, method: str, lead: torch.Size, tensor: Tensor) -> Tensor:
        whole = self._whole.of_one_kind(self.parts)
        return super()._each(method, lead, tensor) if whole is None else getattr(whole, method)(tensor)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._whole, self._by_frame = Batcher(self.rows), Batcher(self.rows)
        return super()._apply(convert, recurse)


class _Unlike(Exception):
    """The operators are not of one kind."""


class Batcher:
    """Makes one operator of each frame's, which serve so many `rows` of the batch each.

    What does not change from one call to the next, such as coil maps, is stacked and uploaded once.
    """

    def __init__(self, rows: Sequence[int]) -> None:
        self.rows, self._keeps = tuple(rows), True
        self._last: dict[str, tuple[Sequence[Any], Any]] = {}  # by an attribute's path, its values and their stack
        self._versions: dict[str, list[tuple[Tensor, int]]] = {}
        self._caches: dict[str, DeviceCache] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Batcher, (self.rows,)

    def __call__(self, operators: Sequence[Operator]) -> Operator:
        return self.of_one_kind(operators) or _Loop(operators, self.rows)

    def of_one_kind(self, operators: Sequence[Operator]) -> Operator | None:
        if len(operators) == 1:
            return operators[0]
        if torch.compiler.is_compiling():
            return None
        if any(tensor._version != version for each in self._versions.values() for tensor, version in each):
            self._last.clear()  # a matrix was written to
        with contextlib.suppress(_Unlike):
            return self._merged("", operators, None)
        return None

    def _merged(self, path: str, values: Sequence[Any], rule: Any) -> Any:
        """The batch's value of one attribute. It is the first's own, if that serves all."""
        if (last := self._last.get(path)) is not None and all(map(operator.is_, values, last[0])):
            return last[1]
        if all(isinstance(value, Operator) for value in values):
            merged: Any = self._operator(path, values)
        elif path.endswith(".parts") and len(set(map(len, values))) == 1:
            parts = tuple(self._merged(f"{path}{i}", each, None) for i, each in enumerate(zip(*values, strict=True)))
            merged = values[0] if parts == values[0] else parts
        elif isinstance(rule, int):
            merged = self._stacked(path, values, rule)
        elif all(_is_same(value, values[0]) for value in values):
            merged = values[0]
        elif rule is None:
            raise _Unlike
        else:
            merged = rule(values)
        if self._keeps:
            self._last[path] = values, merged
        return merged

    def _operator(self, path: str, operators: Sequence[Operator]) -> Operator:
        if operators[0].batch is None and all(A is operators[0] for A in operators):
            return operators[0]
        if any(type(A) is Scaled for A in operators):
            operators = [A if type(A) is Scaled else 1.0 * A for A in operators]
        first, changes = operators[0], {}
        if not _is_declared(first) or any(type(A) is not type(first) or A.frames for A in operators):
            raise _Unlike
        for name, own in _attributes(first).items():
            values = [getattr(A, name, None) for A in operators]
            if (merged := self._merged(f"{path}.{name}", values, first._per_sample.get(name))) is not own:
                changes[name] = merged
        if changes:
            cache = self._caches.setdefault(path, DeviceCache()).for_another_frame()
            return first._replaced(**changes, batch=sum(self.rows), _cache=cache)
        if any(A.batch for A in operators):
            raise _Unlike
        return first

    def _stacked(self, path: str, values: Sequence[Any], axes: int) -> Any:
        first, held = values[0], [value for value in values if isinstance(value, Tensor)]
        self._versions[path] = [(tensor, tensor._version) for tensor in held if not tensor.is_inference()]
        may_compare = all(map(free_to_inspect, held[:1]))
        if not _is_batched(first, axes) and all(v is first or (may_compare and _is_same(v, first)) for v in values):
            return first
        if any(value is None for value in values):
            raise _Unlike
        tensors = [value if isinstance(value, Tensor) else torch.from_numpy(np.array(value)) for value in values]
        if axes == 1 and len(sizes := {tensor.shape[-1] for tensor in tensors}) > 1:  # a sparse matrix's entries
            tensors = [nn.functional.pad(tensor, (0, max(sizes) - tensor.shape[-1])) for tensor in tensors]
        if len(shapes := {(1, *tensor.shape)[tensor.ndim + 1 - axes :] for tensor in tensors}) > 1:
            raise _Unlike
        shape, device = shapes.pop(), tensors[0].device
        with torch.inference_mode(False):  # or the stack would break a later training step
            stack = torch.cat([t.to(device).expand(count, *shape) for t, count in zip(tensors, self.rows, strict=True)])
        self._keeps = self._keeps and has_values(stack) and not any(map(_is_learned, held))
        return stack


def joined(operators: Sequence[Operator], rows: Sequence[int] | None = None) -> Operator:
    """One frame's operators as one. Each serves so many `rows` of the batch, by default one."""
    return Batcher(rows or [1] * len(operators))(operators)


def samples_of(A: Operator, indices: Sequence[int]) -> Operator:
    """The maps of some samples of one frame's operator, as a batch of their own."""
    if A.batch is None:
        return A
    if isinstance(A, _Loop):
        places = [(part, row) for part, count in A._shares() for row in range(count)]
        return joined([samples_of(places[index][0], [places[index][1]]) for index in indices])
    changes: dict[str, Any] = {}
    for name, value in _attributes(A).items():
        if isinstance(axes := A._per_sample.get(name), int) and _is_batched(value, axes):
            changes[name] = value[list(indices)]
        elif isinstance(value, Operator):
            changes[name] = samples_of(value, indices)
        elif name == "parts":
            changes[name] = tuple(samples_of(part, indices) for part in value)
    if not (_is_declared(A) and (changes or A._per_sample)):
        raise ValueError(f"a {type(A).__name__} cannot be split into samples; give each its own, with PerSample")
    return A._replaced(**changes, batch=len(indices) if len(indices) > 1 else None)


def _is_declared(A: Operator) -> bool:
    """Whether `_per_sample` tells all. A user's subclass may have changed what it inherits."""
    return type(A).__module__.startswith("torch_sparse_kf.") and not isinstance(A, _Loop | PerFrame)


def _attributes(A: Operator) -> dict[str, Any]:
    held = {"is_complex": A.is_complex, "properties": A.properties} | vars(A) | A._parameters | A._buffers | A._modules
    return {name: value for name, value in held.items() if name not in _BOOKKEEPING}


def _is_batched(value: object, axes: int) -> bool:
    return isinstance(value, Tensor) and value.ndim > axes and len(value) > 1


def _is_learned(tensor: Tensor) -> bool:
    return tensor.requires_grad or isinstance(tensor, nn.Parameter)


def _is_same(a: Any, b: Any) -> bool:
    if a is b or type(a) is not type(b):
        return a is b
    if not isinstance(a, Tensor):
        return bool(a == b)
    is_comparable = (a.dtype, a.device) == (b.dtype, b.device) and not (_is_learned(a) or _is_learned(b))
    return is_comparable and torch.equal(a, b)
