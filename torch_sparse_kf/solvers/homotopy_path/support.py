"""The active columns of a batch of homotopy paths, and the factor that inverts their Gram matrices."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sparse_kf._kernels.homotopy_limits import DEPENDENT
from torch_sparse_kf._tensors import divide, energy


class Support:
    """Each sample keeps its columns in slots; an unused slot is zero in every field.

    `factor.mT @ factor` is the inverse of the Gram matrix. The factor is square and not triangular, so that adding
    and removing a column are both one rank-one update, with no sequential sweep.

    Attributes:
        used: Which slots hold a column, `(B, S)`.
        index: The column in each slot.
        sign: The sign that its coefficient must keep; zero if it may change.
        z: The coefficient at the current point of the path.
        columns: `(B, S, rows)`.
        factor: `(B, S, S)`.
    """

    def __init__(self, y: Tensor, rank: int) -> None:
        self.rank = rank
        self.used = y.new_zeros(len(y), 0, dtype=torch.bool)
        self.index = y.new_zeros(len(y), 0, dtype=torch.long)
        self.sign, self.z = y.new_zeros(len(y), 0), y.new_zeros(len(y), 0)
        self.columns, self.factor = y.new_zeros(len(y), 0, y.shape[1]), y.new_zeros(len(y), 0, 0)

    def reserve(self, more: int) -> None:
        """Make room for so many more columns in every sample. This waits for the device."""
        extra = min(int(self.used.sum(1).max()) + more, self.rank) - self.used.shape[1]
        if extra > 0:
            self.used, self.index = pad(self.used, (0, extra)), pad(self.index, (0, extra))
            self.sign, self.z = pad(self.sign, (0, extra)), pad(self.z, (0, extra))
            self.columns, self.factor = pad(self.columns, (0, 0, 0, extra)), pad(self.factor, (0, extra, 0, extra))

    def gather(self, values: Tensor) -> Tensor:
        """From one value a column `(B, K)` to one a slot."""
        return torch.where(self.used, values.gather(1, self.index), 0)

    def scatter(self, values: Tensor, like: Tensor) -> Tensor:
        """From one value a slot to one a column."""
        return torch.zeros_like(like).scatter_add(1, self.index, values.to(like.dtype))

    def combine(self, amounts: Tensor) -> Tensor:
        return (amounts[:, None] @ self.columns)[:, 0]

    def regress(self, vector: Tensor, bias: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """Solve `columns @ leftover = bias` for `leftover = vector - fit @ columns`; return `fit` and `leftover`."""
        fit, leftover = torch.zeros_like(self.z), vector
        for _ in range(3):  # the later rounds mend what the factor has lost to rounding
            miss = (self.columns @ leftover[..., None])[..., 0] - bias
            fit = fit + (miss[:, None] @ self.factor.mT @ self.factor)[:, 0]
            leftover = vector - self.combine(fit)
        return fit, leftover

    def project(self, column: Tensor) -> tuple[Tensor, Tensor]:
        """The fit of a column by the active ones, and its distance from their span `(B,)`: zero if it lies in it."""
        fit, leftover = self.regress(column)
        outside = energy(leftover)
        return fit, outside.sqrt() * ((outside > DEPENDENT * energy(column)) & ~self.used.all(1))

    def insert(self, wanted: Tensor, index: Tensor, column: Tensor, sign: Tensor, z: Tensor) -> Tensor:
        """Add a column where it is `wanted` `(B,)` and independent, and say where. The others are `(B, 1)`."""
        fit, distance = self.project(column)
        added = wanted & (distance > 0)
        slot = self._one_hot(self.used.byte().argmin(1, keepdim=True), added)
        unit = slot.to(fit.dtype)
        self.factor.addcmul_(unit[..., None], divide(unit - fit, distance[:, None])[:, None])
        self.columns.addcmul_(unit[..., None], column[:, None])
        self.used, self.index = self.used | slot, torch.where(slot, index, self.index)
        self.sign, self.z = torch.where(slot, sign, self.sign), torch.where(slot, z, self.z)
        return added

    def remove(self, wanted: Tensor, position: Tensor) -> None:
        """Reflect the factor's rows so that only one involves the slot at `position` `(B, 1)`, and drop that row."""
        slot = self._one_hot(position, wanted)
        normal = (self.factor @ slot.to(self.z.dtype)[..., None])[..., 0]
        normal = normal + slot * normal.norm(dim=1, keepdim=True).copysign(normal)
        scaled = divide(normal, energy(normal)[:, None])
        self.factor.addcmul_(scaled[..., None], normal[:, None] @ self.factor, value=-2)
        self.factor.masked_fill_(slot[..., None] | slot[:, None], 0)
        self.columns.masked_fill_(slot[..., None], 0)
        self.used, self.sign, self.z = self.used & ~slot, self.sign.masked_fill(slot, 0), self.z.masked_fill(slot, 0)

    def _one_hot(self, position: Tensor, wanted: Tensor) -> Tensor:
        return torch.zeros_like(self.used).scatter(1, position, wanted[:, None])
