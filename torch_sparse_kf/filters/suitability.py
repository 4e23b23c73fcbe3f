"""How a filter says what it suits, which is what `auto` goes by."""

import enum
import functools
from dataclasses import dataclass

from torch_sparse_kf.operators import behaviour
from torch_sparse_kf.operators.base import Operator, is_snapshot


class Suitability(enum.IntEnum):
    """A filter's answer to a `Task`. `auto` takes the highest, and among equals the filter that was named first."""

    UNSUITED = 0
    GENERAL = 1
    """It works on this, as on much else."""
    DESIGNED = 2
    """It was made for this kind of signal and instrument."""
    TRAINED = 3
    """It learned from such measurements."""
    PREFERRED = 4
    """For a filter of your own that should come before all of the library's."""


@dataclass(frozen=True)
class Task:
    """What is to be tracked. Its properties go by what the operator declares and does, and never by its class.

    Attributes:
        A: The operator.
        is_complex: Whether the signal is.
        lag: The frames that an estimate may wait for.
    """

    A: Operator
    is_complex: bool
    lag: int

    @property
    def is_vector(self) -> bool:
        """One vector, or several that share their support."""
        return len(self.A.in_shape) == 1 or self.A.properties.shared_support

    @functools.cached_property
    def is_image(self) -> bool:
        """One image, through a linear map that is not ill-conditioned as a blur is."""
        is_flat = len(self.A.in_shape) == 2 and not self.is_vector
        return is_flat and self.A.properties.linear and not behaviour.is_ill_conditioned(self.A.at(0))

    @property
    def is_snapshot(self) -> bool:
        """Several frames in one coded exposure, each of whose pixels is read once."""
        return is_snapshot(self.A) and self.A.properties.disjoint_rows

    @property
    def samples_kspace(self) -> bool:
        """Whether an image is measured as by an MRI scanner."""
        return self.is_image and behaviour.samples_kspace(self.A.at(0))
