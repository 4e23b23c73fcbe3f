"""Operators made of other operators. `Operator`'s `@`, `*`, `+`, `.H` and `.gram` build these."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._tensors import as_dtype, as_shape, complex_dtype, divide
from torch_sparse_kf.operators.base import Operator, packing
from torch_sparse_kf.operators.properties import composed, scaled


class Compound(Operator):
    """An operator with `parts`, whose batch and frames it shares. At each frame it is made of that frame's parts."""

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int], *parts: Operator) -> None:
        super().__init__(in_shape, out_shape)
        if len(batches := {part.batch for part in parts} - {None}) > 1:
            raise ValueError(f"the operators must hold equally many samples, got {sorted(map(str, batches))}")
        self.parts, self._registered = parts, nn.ModuleList(parts)
        # Defaults are left to the class, as in `Dense`: a filter builds a `Flattened` at every frame.
        for part in parts:
            if part.is_complex:
                self.is_complex = True
            if part.batch:
                self.batch = part.batch
            if part.frames:
                self.frames = min(part.frames, self.frames or part.frames)
            if not part.properties.linear:
                self.properties = self.properties._replace(linear=False)
            if part.properties.leading_axis:
                self.properties = self.properties._replace(leading_axis=part.properties.leading_axis)

    def at(self, frame: int) -> Self:
        parts = tuple(part.at(frame) for part in self.parts)
        if all(new is old for new, old in zip(parts, self.parts, strict=True)):
            return self
        return self._replaced(parts=parts, frames=None)

    def _replaced(self, **attributes: Any) -> Self:
        other = super()._replaced(**attributes)
        other._registered = nn.ModuleList(other.parts)
        return other


class SameRows(Compound):
    """Its rows are those of its one part. A subclass that scales them overrides `norm` and `row_energy`."""

    def observed(self, like: Tensor) -> Tensor | None:
        return self.parts[0].observed(like)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.parts[0].row_energy(like)


class Composition(Operator):
    """`outer @ inner`. An inner output of the right size is reshaped to fit."""

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if outer.in_size != inner.out_size:
            raise ValueError(f"cannot compose: the right side gives {inner.out_shape}, the left takes {outer.in_shape}")
        super().__init__(inner.in_shape, outer.out_shape)
        self.outer, self.inner = outer, inner
        self.is_complex = outer.is_complex or inner.is_complex
        self.batch = outer.batch or inner.batch
        self.frames = min(filter(None, (outer.frames, inner.frames)), default=None)
        self.properties = composed(outer.properties, inner.properties)

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(refit(self.inner(x), self.inner.out_shape, self.outer.in_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(refit(self.outer.adjoint(y), self.outer.in_shape, self.inner.out_shape))

    def normal(self, x: Tensor) -> Tensor:
        middle = self.outer.normal(refit(self.inner(x), self.inner.out_shape, self.outer.in_shape))
        return self.inner.adjoint(refit(middle, self.outer.in_shape, self.inner.out_shape))

    def at(self, frame: int) -> Operator:
        outer, inner = self.outer.at(frame), self.inner.at(frame)
        return self if outer is self.outer and inner is self.inner else Composition(outer, inner)

    def norm(self, like: Tensor) -> Tensor:
        return self.outer.norm(like) * self.inner.norm(like)


class Adjoint(Compound):
    """`A.H`."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.out_shape, A.in_shape, A)
        if A.properties.identity:
            self.properties = A.properties

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0].adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0](y)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like)


class Gram(Compound):
    """`A.gram`."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.in_shape, A.in_shape, A)

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0].normal(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].normal(y)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like).square()


class Scaled(SameRows):
    """`factor * A`, for a number, or for a tensor `(B,)` with one for each sample."""

    _per_sample: ClassVar = {"factor": 0}

    def __init__(self, factor: complex | Tensor, A: Operator) -> None:
        super().__init__(A.in_shape, A.out_shape, A)
        self.factor, self.properties = factor, scaled(A.properties)
        self.is_complex = A.is_complex or (
            factor.is_complex() if isinstance(factor, Tensor) else type(factor) is complex
        )
        if isinstance(factor, Tensor) and len(factor) > 1:
            self.batch = len(factor)

    def forward(self, x: Tensor) -> Tensor:
        return self._factor(x, self.out_shape) * self._widened(self.parts[0](x))

    def adjoint(self, y: Tensor) -> Tensor:
        factor = self._factor(y, self.in_shape)
        conjugate = factor.conj() if isinstance(factor, Tensor) else factor.conjugate()
        return conjugate * self._widened(self.parts[0].adjoint(y))

    def normal(self, x: Tensor) -> Tensor:
        return abs(self._factor(x, self.in_shape)) ** 2 * self._widened(self.parts[0].normal(x))

    def precondition(self, y: Tensor) -> Tensor:
        power = abs(self._factor(y, self.out_shape)) ** 2
        return self.parts[0].precondition(y) / (power + (power == 0))

    def project(self, x: Tensor) -> Tensor:
        return (self._factor(x, self.in_shape) != 0) * self._widened(self.parts[0].project(x))

    def coils(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        parts = self.parts[0].coils(like)
        return None if parts is None else (parts[0], Scaled(self._factor(like, ()), parts[1]))

    def _packed(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        found = packing(self.parts[0], like)
        return None if found is None else (found[0], Scaled(self.factor, found[1]))

    def norm(self, like: Tensor) -> Tensor:
        return abs(self._factor(like, ())) * self.parts[0].norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return abs(self._factor(like, (self.out_size,))) ** 2 * self.parts[0].row_energy(like)

    def _factor(self, like: Tensor, shape: tuple[int, ...]) -> Any:
        """Ready to multiply a tensor `(..., B, *shape)`."""
        is_number = not isinstance(self.factor, Tensor)
        return self.factor if is_number else self._constant("factor", like).reshape(-1, *[1] * len(shape))

    def _widened(self, tensor: Tensor) -> Tensor:
        return as_dtype(tensor, complex_dtype(tensor.dtype)) if self.is_complex else tensor


class Sum(Compound):
    """`A + B`."""

    def __init__(self, A: Operator, B: Operator) -> None:
        if (A.in_shape, A.out_shape) != (B.in_shape, B.out_shape):
            raise ValueError(f"cannot add a map {A.in_shape} -> {A.out_shape} and one {B.in_shape} -> {B.out_shape}")
        super().__init__(A.in_shape, A.out_shape, A, B)

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x) + self.parts[1](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y) + self.parts[1].adjoint(y)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like) + self.parts[1].norm(like)


class Stack(Compound):
    """Several instruments that look at one signal: `y = [A_1 x, A_2 x, ...]`, each flattened, `(..., M_1 + M_2 + ...)`.

    Args:
        *operators: With the same `in_shape`.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask, Scrambled
        >>> Stack(PixelMask((4, 4), rows=3), 0.5 * Scrambled((4, 4), rows=5))(torch.ones(2, 4, 4)).shape
        torch.Size([2, 8])
    """

    def __init__(self, *operators: Operator) -> None:
        if not operators or not all(isinstance(part, Operator) for part in operators):
            raise TypeError("Stack takes one or more operators; wrap a matrix in Dense")
        if len(shapes := {part.in_shape for part in operators}) > 1:
            raise ValueError(f"stacked operators must take signals of one shape, got {sorted(shapes)}")
        rows = sum(part.out_size for part in operators)
        super().__init__(operators[0].in_shape, rows, *(part.flattened() for part in operators))

    def forward(self, x: Tensor) -> Tensor:
        return _joined([part(x) for part in self.parts])

    def adjoint(self, y: Tensor) -> Tensor:
        first, *others = (part.adjoint(piece) for part, piece in self._pieces(y))
        return sum(others, first)

    def normal(self, x: Tensor) -> Tensor:
        first, *others = (part.normal(x) for part in self.parts)
        return sum(others, first)

    def precondition(self, y: Tensor) -> Tensor:
        return _joined([part.precondition(piece) for part, piece in self._pieces(y)])

    def norm(self, like: Tensor) -> Tensor:
        first, *others = (part.norm(like).square() for part in self.parts)
        return sum(others, first).sqrt()

    def row_energy(self, like: Tensor) -> Tensor:
        return _joined([part.row_energy(like) for part in self.parts])

    def _pieces(self, y: Tensor) -> list[tuple[Operator, Tensor]]:
        self._leading("y", y, self.out_shape)
        return list(zip(self.parts, y.split([part.out_size for part in self.parts], -1), strict=True))


class Flattened(SameRows):
    """The same map with `y` as one axis, which is how filters see every operator."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.in_shape, A.out_size, A)
        self.properties = A.properties

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x).flatten(-len(self.parts[0].out_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(self._unflattened(y))

    def normal(self, x: Tensor) -> Tensor:
        return self.parts[0].normal(x)

    def precondition(self, y: Tensor) -> Tensor:
        return self.parts[0].precondition(self._unflattened(y)).flatten(-len(self.parts[0].out_shape))

    def project(self, x: Tensor) -> Tensor:
        return self.parts[0].project(x)

    def coils(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        return self.parts[0].coils(like)

    def _packed(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        return packing(self.parts[0], like)

    def _unflattened(self, y: Tensor) -> Tensor:
        return as_shape(y, (*self._leading("y", y, self.out_shape), *self.parts[0].out_shape))


def refit(tensor: Tensor, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    """Give the last axes another shape of the same size."""
    return tensor if old == new else tensor.reshape(*tensor.shape[: -len(old)], *new)


def _joined(pieces: Sequence[Tensor]) -> Tensor:
    lead = torch.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
    return torch.cat([piece.expand(*lead, -1) for piece in pieces], -1)


class PerFrame(SameRows):
    """An instrument that changes: `A.at(t)` is `make(t)`. Called directly, it is the map of frame 0.

    Args:
        make: Gives the operator of a frame.
        frames: Their number, if the sequence ends.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask
        >>> PerFrame(lambda t: PixelMask((4, 4), rows=3, seed=t, redraw=False)).at(7).seed
        7
    """

    def __init__(self, make: Callable[[int], Operator], frames: int | None = None) -> None:
        first = make(0)
        super().__init__(first.in_shape, first.out_shape, first)
        self._make, self.frames, self.properties = make, frames, first.properties

    def at(self, frame: int) -> Operator:  # type: ignore[override]
        check_count("frame", frame, minimum=0)
        if self.frames is not None and frame >= self.frames:
            raise ValueError(f"the operators cover {self.frames} frames, but frame {frame} was asked for")
        return self._make(frame) if frame else self.parts[0]

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y)


class WeightedRows(SameRows):
    """`y = weights * (A x)`, for positive weights `(B, M)`."""

    _per_sample: ClassVar = {"weights": 1}

    def __init__(self, weights: Tensor, A: Operator) -> None:
        super().__init__(A.in_shape, A.out_size, A.flattened())
        self.weights, self.properties = weights, scaled(A.properties)
        self.batch = len(weights) if len(weights) > 1 else A.batch

    def forward(self, x: Tensor) -> Tensor:
        return self._weights(x) * self.parts[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(self._weights(y) * y)

    def precondition(self, y: Tensor) -> Tensor:
        return divide(self.parts[0].precondition(divide(y, self._weights(y))), self._weights(y))

    def norm(self, like: Tensor) -> Tensor:
        bound = self._constant("weights", like).amax(1) * self.parts[0].norm(like)
        if self.parts[0].properties.orthonormal_rows:
            return bound
        return torch.minimum(bound, Operator.norm(self, like))

    def row_energy(self, like: Tensor) -> Tensor:
        return self._constant("weights", like).square() * self.parts[0].row_energy(like)

    def _weights(self, like: Tensor) -> Tensor:
        return self._constant("weights", like).squeeze(0)
