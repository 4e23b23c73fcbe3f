"""The size of the data, from which every default constant is derived."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, energy, root, squared
from torch_sparse_kf.operators.balance import fitted_mean
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.base import Transform

ASSUMED_NOISE_SHARE = 1e-3  # 30 dB
_LEAST_CONTRAST = 1e-3  # of the background's power; lower thresholds would not find the background in a few steps


@dataclass(frozen=True)
class Scale:
    """Mean squares of one frame, each `(B, 1)` and positive, so that samples never affect each other.

    Attributes:
        measurement: Of an observed entry of `y`.
        signal: Of an entry of `x`, estimated as `|y|^2 / |A|_F^2`.
        column: The mean squared norm of a column of `A`.
        rate: Observed measurements per unknown.
    """

    measurement: Tensor
    signal: Tensor
    column: Tensor
    rate: Tensor

    @classmethod
    def of(cls, y: Tensor, A: Operator) -> "Scale":
        rows = A.row_energy(y).expand(len(y), -1)
        count = (rows > 0).sum(1, keepdim=True).to(rows.dtype)
        total, frobenius = squared(y).sum(1, keepdim=True), rows.sum(1, keepdim=True)
        # What passes a blur is the coarse part, at nearly the largest gain and not at the mean one.
        passed = count * A.norm(y)[:, None].square() if A.properties.ill_conditioned else frobenius
        sizes = divide(total, count), divide(total, passed), frobenius / A.in_size, count / A.in_size
        # A frame of zeros has no scale; any positive one gives it a finite estimate.
        return cls(*(torch.where(size > 0, size, 1) for size in sizes))

    @classmethod
    def of_image(cls, y: Tensor, A: Operator) -> "Scale":
        """As `of`, but a constant background counts for no more than the contrast does: it is one coefficient."""
        _, background = fitted_mean(y, A)
        varying, power = y - background, energy(background)
        share = divide(energy(varying), power).clamp(_LEAST_CONTRAST, 1)
        return cls.of(varying + root(share)[:, None] * background, A)

    @property
    def noise_var(self) -> Tensor:
        """The noise variance to assume when nothing else is known."""
        return ASSUMED_NOISE_SHARE * self.measurement


def is_image_basis(W: Transform) -> bool:
    """Whether the signal is a picture that is nearly sparse in `W`, and not one that is sparse as it stands."""
    return len(W.out_shape) >= 2 and not W.properties.identity
