"""A batch whose samples were measured by different operators."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torch_sparse_kf.operators.algebra import Compound
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.operators.properties import Properties


class PerSample(Compound):
    """`y[b] = operators[b](x[b])`. It promises what all of them promise.

    Args:
        operators: One for each sample, with the same shapes.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask, Scrambled
        >>> PerSample([PixelMask((4, 4)), Scrambled((4, 4))])(torch.ones(2, 4, 4)).shape
        torch.Size([2, 4])
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        if not operators or not all(isinstance(each, Operator) and each.batch is None for each in operators):
            raise TypeError("PerSample takes one operator for each sample; wrap a matrix in Dense")
        if len(shapes := {(each.in_shape, each.out_shape) for each in operators}) > 1:
            raise ValueError(f"the operators of a batch must have the same shapes, got {sorted(shapes)}")
        super().__init__(*shapes.pop(), *operators)
        self.batch = len(operators) if len(operators) > 1 else None
        promises = [each.properties for each in operators]
        shared = Properties._make(each[0] if len({*each}) == 1 else False for each in zip(*promises, strict=True))
        is_uneven = any(each.ill_conditioned for each in promises)
        self.properties = shared._replace(
            instrument=shared.instrument or None, ill_conditioned=is_uneven, explicit=False
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._each("x", x, self.in_shape, lambda A: A)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each("y", y, self.out_shape, lambda A: A.adjoint)

    def precondition(self, y: Tensor) -> Tensor:
        return self._each("y", y, self.out_shape, lambda A: A.precondition)

    def project(self, x: Tensor) -> Tensor:
        return self._each("x", x, self.in_shape, lambda A: A.project)

    def observed(self, like: Tensor) -> Tensor | None:
        if all(part.observed(like) is None for part in self.parts):
            return None
        return torch.cat([observed_rows(like.new_empty(1, self.out_size), part) for part in self.parts])

    def norm(self, like: Tensor) -> Tensor:
        return torch.cat([part.norm(like) for part in self.parts])

    def row_energy(self, like: Tensor) -> Tensor:
        return torch.cat([part.row_energy(like) for part in self.parts])

    def _each(
        self, name: str, tensor: Tensor, shape: tuple[int, ...], method: Callable[[Operator], Callable[..., Tensor]]
    ) -> Tensor:
        if self.batch is None:
            return method(self.parts[0])(tensor)
        lead = torch.broadcast_shapes(self._leading(name, tensor, shape), (self.batch,))
        samples = tensor.expand(*lead, *shape).split(1, len(lead) - 1)
        return torch.cat([method(A)(each) for A, each in zip(self.parts, samples, strict=True)], len(lead) - 1)
