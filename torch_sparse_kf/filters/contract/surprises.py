"""Checking a prediction against a frame before the update: has the signal's level changed, or the whole scene?"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._checks import free_to_inspect
from torch_sparse_kf._tensors import energy, magnitude, per_sample, squared
from torch_sparse_kf.operators.balance import seen_flat_response
from torch_sparse_kf.operators.base import Operator

_FEWEST_READINGS = 8
_CLEAR = 4.0  # a ratio of powers that neither motion nor chance gives; with few readings it must be larger
_CHANCE = 1e10  # to the power of one over the spare readings, that larger ratio
_UNEXPLAINED = 0.8  # of a frame's power; a prediction that leaves more is not worth keeping
_CHANCE_READINGS = 4.0  # an unrelated prediction explains less than the power of so many readings
_CHANCE_SHARE = 0.05  # or, where there are many, less than this share of it
_LEAST_CHANGE = 0.1  # of the level; filters follow less by themselves
_LOUDER = 1.5  # errors of a prediction only ever shrink its fitted gain, so a gain above this is real
_FAINT = 0.01  # of a column's usual energy
_FADING = 0.995  # of that energy in each silent frame, so that a lasting change is accepted in the end
_TELLING = math.log(1.5)  # between two expected powers; the innovation's own changes hide less


class Revision(NamedTuple):
    """The prediction `p` becomes `gain * p + offset`. Each field is `(B,)`.

    Attributes:
        gain: 1 where nothing changed, and 0 where the prediction is let go. It is complex for a complex signal.
        offset: For pictures, whose black need not be zero.
        loudness: The factor on the signal's power: 1 across a cut to a scene as loud, and 0 where it is unknown.
        before: The usual mean square of the innovation until now.
        after: That of this frame, once the prediction is revised.
    """

    gain: Tensor
    offset: Tensor
    loudness: Tensor
    before: Tensor
    after: Tensor

    def of_amplitude(self, field: Tensor) -> Tensor:
        return per_sample(self.gain, field) * field

    def of_deviation(self, field: Tensor) -> Tensor:
        return per_sample(self.gain.abs(), field) * field

    def of_variance(self, field: Tensor) -> Tensor:
        return per_sample(self.gain.abs().square(), field) * field

    def of_noise(self, field: Tensor) -> Tensor:
        """An estimate of the noise variance. It follows the level, unless the innovation shows that it has stayed."""
        square, before, after = (per_sample(part, field) for part in (self.loudness, self.before, self.after))
        if_scaled = square * before
        if_stayed = if_scaled + (1 - square) * field.minimum(before)
        apart, missed = (if_stayed / if_scaled).log().abs(), (if_stayed / after).log().abs()
        stayed = (apart > _TELLING) & (missed < (if_scaled / after).log().abs()) & (square > 0)
        return torch.where(stayed, 1, square) * field

    def of_picture(self, x: Tensor) -> Tensor:
        return self.of_amplitude(x) + per_sample(self.offset, x)


def revision_for(
    y: Tensor, expected: Tensor, A: Operator, count: Tensor, usual: Tensor | None, *, sparse_errors: bool
) -> tuple[Revision | None, Tensor]:
    """Fit `y = gain * expected + offset * A 1`. Return what to do about it, and the new `usual` innovation power.

    A vector has no offset. `count` `(B,)` readings are present. With `sparse_errors`, a vector's prediction is kept if
    it is right in part. The revision is `None` if it is known to change nothing.
    """
    readings, is_vector = torch.stack([y, expected], 1), len(A.in_shape) == 1
    flat = (torch.zeros_like(y) if is_vector else seen_flat_response(A, y).to(y.dtype))[:, None]
    means = readings @ flat.mH / (flat @ flat.mH).real.clamp(min=torch.finfo(y.dtype).tiny)
    varying = readings - means * flat
    products = varying @ varying.mH
    size, predicted, shared = products[:, 0, 0].real, products[:, 1, 1].real, products[:, 0, 1]
    gain = (shared / predicted).nan_to_num(0.0)
    before, after = (
        magnitude(varying[:, 0] - fitted).square() for fitted in (varying[:, 1], gain[:, None] * varying[:, 1])
    )
    usual = torch.zeros_like(size) if usual is None else usual
    clear = (_CHANCE ** (1 / (count - 3))).clamp(min=_CLEAR)
    # Rounding is all that is left of a flat frame.
    telling = torch.finfo(y.dtype).eps * magnitude(readings).square()
    judged = (count >= _FEWEST_READINGS) & (size > telling[:, 0]) & (predicted > telling[:, 1])
    mended, surprising = before > clear * after, (before > clear * count * usual) & (usual > 0)
    explained = after < _UNEXPLAINED * size
    changed = torch.where(mended, (gain - 1).abs() > _LEAST_CHANGE, surprising & (gain.abs() > _LOUDER))
    rescaled = judged & explained & changed
    if sparse_errors and is_vector:
        surprising = surprising & (size - after < (_CHANCE_READINGS / count).clamp(min=_CHANCE_SHARE) * size)
    refuted = judged & ~explained & (mended | surprising)

    power = torch.where(rescaled, after, torch.where(refuted, size, before)) / count.clamp(min=1)
    afresh = rescaled | refuted | (usual == 0)
    following = torch.where(size > 0, torch.where(afresh, power, power.sqrt() * usual.sqrt()), usual)
    if free_to_inspect(y) and not (rescaled | refuted).any():
        return None, following
    gain = torch.where(rescaled, gain, ~refuted)
    as_loud = (size < _CLEAR * predicted) & (predicted < _CLEAR * size)
    loudness = torch.where(refuted, as_loud, gain.abs().square())
    return Revision(gain, (means[:, 0, 0] - gain * means[:, 1, 0]) * rescaled, loudness, usual, power), following


def silent_frames(y: Tensor, expected: Tensor, A: Operator, usual: Tensor | None) -> tuple[Tensor, Tensor]:
    """Where every column is far fainter than `usual` and the readings are not the prediction's; and the new `usual`.

    A channel is heard through its input. While that pauses, the readings are noise, and say nothing of the channel.
    """
    power = _column_power(y, A)
    usual = power if usual is None else usual
    faint, unexplained = power < _FAINT * usual, 2 * energy(y - expected) >= energy(y)
    is_faint = (faint | (power == 0)).all(1)
    fading = torch.where(faint & (unexplained | ~is_faint)[:, None], _FADING * usual, power.sqrt() * usual.sqrt())
    return is_faint & unexplained, torch.maximum(power, fading)


def unheard(y: Tensor, A: Operator, usual: Tensor) -> Tensor:
    """The entries `(B, N)` whose columns are far fainter than usual, as some are while a pause begins or ends."""
    return _column_power(y, A) < _FAINT * usual


def _column_power(y: Tensor, A: Operator) -> Tensor:
    plain = A.unmasked()
    return plain._derived("column power", y, lambda: squared(plain.matrix(y)).sum(1)).expand(len(y), -1)
