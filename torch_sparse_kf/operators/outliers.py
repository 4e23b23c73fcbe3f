"""Finding the few readings of a frame that no signal could have caused."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import free_to_inspect
from torch_sparse_kf._tensors import divide, energy, squared
from torch_sparse_kf.operators.balance import flat_response
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.behaviour import is_snapshot
from torch_sparse_kf.operators.transforms.gradient import Gradient

_FEWEST_READINGS = 16
_MOST_OUTLIERS = 0.005  # of a frame's readings, and three more
_MARGIN = 16.0  # in power, over the largest reading that cannot be an outlier: 11 deviations of white noise
_FEW = 40  # readings; with fewer, that largest one may be small by chance, and the margin grows
_OWN_CHANGE = 0.5  # a reading may change by this share of itself, however quiet the others are
_ONE_ENTRY = 0.7  # of a reading's power; if one entry of the signal explains more, it may be a new target


def standing_out(power: Tensor, count: Tensor | int, readings: int | None = None) -> Tensor:
    """Which of the powers `(B, M)` are far above all but a few, when `count` of all the `readings` were measured."""
    few = 4 + int(_MOST_OUTLIERS * (readings or power.shape[1]))
    reference = power.topk(min(few, power.shape[1]), 1, sorted=False).values
    return power > reference.amin(1, keepdim=True) * (_MARGIN * (1 + (_FEW / count) ** 2))


def outliers_among(y: Tensor, expected: Tensor, A: Operator, count: Tensor, readings: int) -> Tensor:
    """The outliers of `y` `(B, M)`, given the `expected` readings and the `count` `(B, 1)` of those that are present.

    An outlier misses its prediction by far more than the other readings do, and the pattern that it would add to the
    signal has far more edges than theirs. The second test spares the centre of k-space and the coarsest patterns,
    where real changes show. `readings` is their number before they were `packed`.
    """
    if is_snapshot(A) and A.out_size == math.prod(A.in_shape[1:]):
        return _hot_pixels(y, A, count)
    power = squared(innovation := y - expected)
    suspects = standing_out(power, count, readings)
    if free_to_inspect(y) and not suspects.any():
        return suspects
    size, pattern, gradient = power.sqrt(), A.adjoint(innovation), Gradient(A.in_shape, (-2, -1)[-len(A.in_shape) :])
    edges = A(gradient.adjoint(gradient(pattern))).abs()
    suspects = suspects & standing_out(size * edges, count, readings)
    if free_to_inspect(y) and not suspects.any():
        return suspects
    column = A.row_energy(y).sum(1, keepdim=True) * (_ONE_ENTRY / A.in_size)
    is_one_entry = pattern.abs().flatten(1).amax(1, keepdim=True) >= column.sqrt() * size
    usual = (expected - expected.sum(1, keepdim=True) / readings).abs()  # 0/1 patterns all repeat the signal's mean
    judged = (count >= _FEWEST_READINGS) & (usual.amax(1, keepdim=True) > 0)
    return suspects & judged & ~is_one_entry & (size > _OWN_CHANGE * usual)


def _hot_pixels(y: Tensor, A: Operator, count: Tensor) -> Tensor:
    """A snapshot is a picture, so each pixel's neighbours predict it, in the first frame too."""
    if y.is_complex():
        return torch.zeros_like(y, dtype=torch.bool)
    exposure = flat_response(A, y)
    still = torch.where(exposure > 0, divide(y, exposure), math.nan).reshape(len(y), 1, *A.in_shape[1:])
    around = functional.unfold(functional.pad(still, (1, 1, 1, 1), value=math.nan), 3)
    expected = exposure * around.nanmedian(1).values.nan_to_num()
    miss = (y - expected).abs()
    suspects = standing_out(miss.square(), count) & (miss > _OWN_CHANGE * expected.abs().amax(1, keepdim=True))
    is_lit = energy(expected) > energy(miss * ~suspects)  # on a dark ground, single bright pixels are the scene
    return suspects & is_lit[:, None] & (count >= _FEWEST_READINGS)
