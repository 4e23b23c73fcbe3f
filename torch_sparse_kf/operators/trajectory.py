"""Whole sequences as single matrix-free operators, for the batch smoother.

Inside these operators time comes first, `(T, ..., B, size)`, so that a map shared by all frames is applied in one call.
"""

import torch
from torch import Tensor

from torch_sparse_kf._tensors import root
from torch_sparse_kf.operators.algebra import Composition
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.base import Transform


class Framewise(Operator):
    """Applies `operator.at(t)` to frame `t` of flattened sequences, `(..., T * in_size)` to `(..., T * out_size)`."""

    def __init__(self, operator: Operator, frames: range) -> None:
        super().__init__(len(frames) * operator.in_size, len(frames) * operator.out_size)
        self.operator, self.length = operator, len(frames)
        self.is_complex, self.batch = operator.is_complex, operator.batch
        self._shared = operator.at(frames[0]) is operator
        self.maps = [operator] if self._shared else [operator.at(t) for t in frames]

    def forward(self, x: Tensor) -> Tensor:
        frames = split(x, self.length).unflatten(-1, self.operator.in_shape)
        if self._shared:
            results = self.operator(frames)
        else:
            results = torch.stack([A(x) for A, x in zip(self.maps, frames, strict=True)])
        return joined(results.flatten(-len(self.operator.out_shape)))

    def adjoint(self, y: Tensor) -> Tensor:
        frames = split(y, self.length).unflatten(-1, self.operator.out_shape)
        if self._shared:
            results = self.operator.adjoint(frames)
        else:
            results = torch.stack([A.adjoint(y) for A, y in zip(self.maps, frames, strict=True)])
        return joined(results.flatten(-len(self.operator.in_shape)))

    def norm(self, like: Tensor) -> Tensor:
        return torch.stack([A.norm(like) for A in self.maps]).amax(0)

    def row_energy(self, like: Tensor) -> Tensor:
        return joined(torch.stack([A.row_energy(like) for A in self.maps]).expand(self.length, -1, -1))


class FramewiseTransform(Framewise, Transform):
    """One transform for every frame."""

    def __init__(self, transform: Transform, length: int) -> None:
        super().__init__(transform, range(length))
        self.is_parseval = transform.is_parseval


class Accumulation(Operator):
    """From innovations to frames, both `(..., T * N)`: `x_t = F_t x_{t-1} + w_t`, with `x_0 = w_0`."""

    def __init__(self, transition: Operator | None, size: int, length: int) -> None:
        super().__init__(length * size, length * size)
        self.length, self.transition = length, transition
        self.steps = [] if transition is None else [transition.at(t) for t in range(1, length)]
        if transition is not None:
            self.is_complex, self.batch = transition.is_complex, transition.batch

    def forward(self, innovations: Tensor) -> Tensor:
        terms = split(innovations, self.length)
        if self.transition is None:
            return joined(terms.cumsum(0))
        frames = [terms[0]]
        for F, term in zip(self.steps, terms[1:], strict=True):
            frames.append(F(frames[-1].unflatten(-1, F.in_shape)).flatten(-len(F.out_shape)) + term)
        return joined(torch.stack(torch.broadcast_tensors(*frames)))

    def adjoint(self, frames: Tensor) -> Tensor:
        terms = split(frames, self.length).flip(0)
        if self.transition is None:
            return joined(terms.cumsum(0).flip(0))
        sums = [terms[0]]
        for F, term in zip(reversed(self.steps), terms[1:], strict=True):
            sums.append(F.adjoint(sums[-1].unflatten(-1, F.out_shape)).flatten(-len(F.in_shape)) + term)
        return joined(torch.stack(torch.broadcast_tensors(*sums[::-1])))


class MeasuredInnovations(Composition):
    """`measure @ accumulate`, with a norm of its own: the product of theirs is far too large."""

    def norm(self, like: Tensor) -> Tensor:
        return Operator.norm(self, like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.outer.row_energy(like)  # that of the newest innovation; solvers want only the order of size


class MeasuredStates(Operator):
    """From frames `(..., T * N)` to their measurements, followed by `weight * (x_t - F_t x_{t-1})` for each `t > 0`."""

    def __init__(self, measure: Operator, transition: Operator | None, weight: Tensor, length: int) -> None:
        self.size = measure.in_size // length
        super().__init__(measure.in_shape, measure.out_size + measure.in_size - self.size)
        self.measure, self.weight = measure, weight
        self.move = None if transition is None else Framewise(transition, range(1, length))
        self.is_complex = measure.is_complex or (transition is not None and transition.is_complex)
        self.batch = len(weight) if len(weight) > 1 else None

    def forward(self, x: Tensor) -> Tensor:
        earlier = x[..., : -self.size]
        changes = self.weight * (x[..., self.size :] - (earlier if self.move is None else self.move(earlier)))
        return torch.cat([self.measure(x).expand(*changes.shape[:-1], -1), changes], -1)

    def adjoint(self, y: Tensor) -> Tensor:
        count, pad = self.measure.out_size, torch.nn.functional.pad
        changes = self.weight * y[..., count:]
        earlier = changes if self.move is None else self.move.adjoint(changes)
        return self.measure.adjoint(y[..., :count]) + pad(changes, (self.size, 0)) - pad(earlier, (0, self.size))

    def norm(self, like: Tensor) -> Tensor:
        growth = 1 if self.move is None else self.move.norm(like)
        return root(self.measure.norm(like).square() + (self.weight[:, 0] * (1 + growth)).square())

    def row_energy(self, like: Tensor) -> Tensor:
        moved = 1 if self.move is None else self.move.row_energy(like)
        changes = (self.weight.square() * (1 + moved)).expand(-1, self.in_size - self.size)
        return torch.cat([self.measure.row_energy(like).expand(len(changes), -1), changes], 1)


def split(sequences: Tensor, length: int) -> Tensor:
    """`(..., T * size)` as `(T, ..., size)`."""
    return sequences.unflatten(-1, (length, -1)).movedim(-2, 0)


def joined(frames: Tensor) -> Tensor:
    """`(T, ..., size)` as `(..., T * size)`."""
    return frames.movedim(0, -2).flatten(-2)
