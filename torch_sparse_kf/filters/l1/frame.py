"""What an l1 filter knows at one frame: its state, its data, and the units of its defaults."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from torch_sparse_kf._tensors import energy
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.scale import Scale
from torch_sparse_kf.operators.transforms.base import Transform
from torch_sparse_kf.solvers.penalties import L1, Penalty


class Default(NamedTuple):
    """A default constant's factor for a sparse `vector`, and for an `image` in a basis.

    The first were chosen on moving targets, and the second on the training and validation clips. Stored tunings and
    checkpoints multiply them, so they never change.
    """

    vector: float
    image: float


class L1State(State):
    """Adds the coefficients `z` `(B, K)`, with `x = W z`, and the estimated `noise_var` `(B, 1)`, 0 while unknown."""

    z: Tensor
    noise_var: Tensor


@dataclass(frozen=True)
class Frame:
    """One frame's data, and the sizes `(B, 1)` of which the default constants are multiples.

    Attributes:
        is_image: An image in a basis is only nearly sparse, and wants other defaults than a sparse vector.
        noise_var: Given, estimated or assumed.
        gain: The root mean square norm of a column of `A W`.
        correlation: The typical correlation of such a column with the noise; the unit of a threshold.
        coefficient: The root mean square coefficient.
        denoising: What strong noise adds to each weight, `(B, 1)` or `(B, K)`; `None` unless the filter denoises.
        trust: The factor on the weights once `y` has been averaged with the prediction.
        penalty: That of the frame's problems.
    """

    y: Tensor
    A: Operator
    W: Transform
    is_image: bool
    scale: Scale
    noise_var: Tensor
    gain: Tensor
    correlation: Tensor
    coefficient: Tensor
    denoising: Tensor | None = None
    trust: Tensor | float = 1.0
    penalty: Penalty = field(default_factory=L1)

    def magnitude(self, z: Tensor) -> Tensor:
        """The size of each coefficient, `(B, K)`, as the basis and the penalty see it."""
        return self.penalty.magnitude(z, self.W)

    def default(self, factors: Default) -> float:
        return factors.image if self.is_image else factors.vector

    def residual(self, x: Tensor) -> Tensor:
        """The mean square of `y - A x` over the observed entries, `(B, 1)`."""
        return energy(self.y - self.A(x))[:, None] / (self.scale.rate * self.A.in_size)
