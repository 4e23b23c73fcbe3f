"""What a tracker is trained to lower. Each loss is the logarithm of a power, so that units do not matter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, squared
from torch_sparse_kf.filters.kalman.gaussian import log_density, log_likelihood, observed_root
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import Scale, present_in, without_missing
from torch_sparse_kf.solvers.bayesian.evidence import factorise

_ERROR_FLOOR = 1e-4  # of a frame's power; keeps frames that are already perfect from ruling the logarithm
_MOST_SHOWN_WEIGHT = 0.5  # fitting what it was shown must never be a tracker's main task
_LARGEST_MATRIX = 2**22  # entries; beyond this the readings of a frame count as independent


class Score(NamedTuple):
    """The logarithm of a power for each sample, `(B,)`, and its weight, which is zero where nothing is known."""

    value: Tensor
    weight: Tensor


def pooled(scores: Sequence[Score]) -> Score:
    """Their weighted mean, and their whole weight."""
    value, weight = (torch.cat([part.flatten() for part in parts]) for parts in zip(*scores, strict=True))
    total = weight.sum().to(value.dtype)
    return Score(divide((value * weight).sum(), total), total)


def against_truth(estimate: Tensor, truth: Tensor) -> Score:
    """`log |x - estimate|^2 / |x|^2`, over the entries of the truth that are not NaN."""
    known = ~(truth := truth.reshape(estimate.shape)).isnan()
    truth = torch.where(known, truth, 0)
    error, power = ((squared(part) * known).flatten(1).sum(1) for part in (estimate - truth, truth))
    count = known.flatten(1).sum(1)
    return Score(_log_ratio(error, torch.where(power > 0, power, count)), count > 0)


def by_function(function: Callable[[Tensor, Tensor], Tensor], estimate: Tensor, truth: Tensor) -> Score:
    """A user's loss, on the samples that have a truth. Where only some of it is NaN, the estimate stands in."""
    known = ~(truth := truth.reshape(estimate.shape)).isnan()
    value = function(estimate, torch.where(known, truth, estimate.detach()))
    weight = known.flatten(1).any(1)
    return Score(value.reshape(len(truth), -1).mean(1) if value.ndim else value.expand(len(truth)), weight)


def against_held_out(estimate: Tensor, y: Tensor, A: Operator, held: Tensor) -> Score:
    """`log |y - A estimate|^2 / |y|^2`, weighted to stand for all directions of the signal.

    Held-out rows speak only for the directions that the tracker was not shown. Were the rest left out, a step that
    overshoots along them would go unpunished.
    """
    present = present_in(y, A)
    y, shown = torch.where(present, y, 0), present & ~held
    misfit = squared(A(estimate) - y)
    on_held, on_shown = (divide((misfit * rows).sum(1), rows.sum(1).to(misfit.dtype)) for rows in (held, shown))
    error = on_held.lerp(on_shown, (shown.sum(1).to(misfit.dtype) / A.in_size).clamp(max=_MOST_SHOWN_WEIGHT))
    return Score(_log_ratio(error, divide(squared(y).sum(1), present.sum(1).to(error.dtype))), present.any(1))


def by_likelihood(found: Tensor, y: Tensor, A: Operator) -> Score:
    """Twice the negative log-likelihood of a real entry, which but for a constant is the logarithm of its variance."""
    count = present_in(y, A).sum(1) * (1 + y.is_complex())
    return Score(divide(-2 * found, count.to(found.dtype)), count)


def log_likelihood_of(
    predicted: Tensor, variance: Tensor | None, noise_var: Tensor | float | None, y: Tensor, A: Operator
) -> Tensor:
    """`log N(y; predicted, S)`, `(B,)`, with `S = A diag(variance) A^H + noise_var I`.

    Without a `variance`, `S` is the multiple of the identity that fits this frame best.
    """
    present = present_in(y, A)
    y, A = without_missing(y, A)
    innovation, scale = (y - predicted) * present, Scale.of(y, A)
    noise_var = _ERROR_FLOOR * scale.measurement + (scale.noise_var if noise_var is None else noise_var)
    if variance is None:
        fitted = divide(squared(innovation).sum(1), present.sum(1).to(noise_var.dtype))
        S = fitted[:, None] + _ERROR_FLOOR * scale.measurement
    elif A.out_size * A.in_size > _LARGEST_MATRIX:
        S = A.row_energy(y) * variance.flatten(1).mean(1, keepdim=True) + noise_var
    else:
        matrix = A.matrix(y).to(y.dtype)
        factor = factorise((matrix * variance.flatten(1)[:, None]) @ matrix.mH, noise_var)
        return log_likelihood(innovation, observed_root(factor.mH, y, A))
    misfit = (present * (S.log() + squared(innovation) / S)).sum(1)
    return log_density(misfit, present.sum(1), is_complex=y.is_complex())


def _log_ratio(error: Tensor, power: Tensor) -> Tensor:
    return (error / torch.where(power > 0, power, 1).detach() + _ERROR_FLOOR).log()
