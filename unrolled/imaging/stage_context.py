"""What the stages of `LearnedImager` are told about a frame."""

from typing import NamedTuple

from torch import Tensor

from torch_sparse_kf.operators import Operator
from unrolled.imaging.data_consistency import DataConsistency

CONTEXT = 32
LIMIT = 8.0  # of a stage network's inputs


class PreviousOperator(NamedTuple):
    """The last frame's operator, and what it adds to this one, `(B,)`: 0 for the same patterns, or after a cut."""

    A: Operator
    worth: Tensor


class StageContext(NamedTuple):
    """What stays the same through the stages of one pass.

    Attributes:
        encoded: The operator and the noise, encoded, `(B, CONTEXT)`.
        noise_var: In the planes' units, `(B,)`.
        blurred: The frames' common picture, where there are several.
        previous: For the stages that revisit the last frame's measurements.
    """

    data: DataConsistency
    encoded: Tensor
    noise_var: Tensor
    blurred: Tensor | None = None
    previous: PreviousOperator | None = None


class StageInputs(NamedTuple):
    """What one stage's network is shown, as planes.

    Attributes:
        x: After the data step, which was the `change`, and came from the `correction`.
        before: The frame before, warped onto `x`. In a snapshot there is also the one `after`, and the `blurred` one.
        error: Its size, `(B K, 1, 1, 1)`.
        features: Further channels, at half of the resolution.
    """

    x: Tensor
    change: Tensor
    correction: Tensor
    before: Tensor
    coverage: Tensor
    error: Tensor
    after: Tensor | None
    blurred: Tensor | None
    features: list[Tensor]
