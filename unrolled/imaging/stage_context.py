"""What the stages of `LearnedImager` are told about a frame."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf.extend import cast_like, divide, without_autocast
from torch_sparse_kf.operators import Operator
from unrolled.imaging.data_consistency import DataConsistency
from unrolled.imaging.operator_statistics import FEATURES

CONTEXT = 32
LIMIT = 8.0  # of a stage network's inputs
FACTS = FEATURES + 6
_FIRST_NOISE = 0.03  # of the contrast: the deviation assumed until there is an estimate
_LEAST_NOISE = 1e-3  # likewise: anything less looks the same to the network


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


def described(
    data: DataConsistency,
    encode: Tensor,
    last_seen: Tensor,
    given: float | Tensor | None,
    estimated: Tensor,
    useful: Tensor,
    again: bool,
) -> tuple[Tensor, Tensor]:
    """A context's `encoded` and `noise_var`. The noise is that `given`, or where there is none that `estimated`."""
    ones = torch.ones_like(estimated)
    given = math.nan if given is None else given
    given = ones * (cast_like(given, ones) if isinstance(given, Tensor) else given)
    known = ~given.isnan()
    noise_var = divide(torch.where(known, given, estimated) * data.statistics.noise_gain, data.contrast.square())
    noise_var = torch.where(known | (estimated > 0), noise_var, _FIRST_NOISE**2).detach()
    loudness = ((noise_var + _LEAST_NOISE**2) / _FIRST_NOISE**2).log() / 4
    others = [loudness, *(fact * ones for fact in (known, useful, again, math.log(data.frames), 1))]
    facts = torch.cat([data.statistics.features(last_seen), torch.stack(others, 1)], 1)
    with without_autocast(ones):
        encoded = (facts @ cast_like(encode, facts).mT).tanh()
    return torch.cat([(4 * data.statistics.rate).log()[:, None] / 2, encoded / 2], 1), noise_var
