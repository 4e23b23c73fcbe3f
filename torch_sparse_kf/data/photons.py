"""The Poisson noise model: photon counts become measurements of one known variance."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_finite, check_positive
from torch_sparse_kf._tensors import check_tensor, divide, working_dtype
from torch_sparse_kf.operators.algebra import WeightedRows
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import as_frame_operator

PHOTON_NOISE_VAR = 1.0
_PILOT_STEPS = 8
_PILOT_BLUR = 5  # pixels; a count then has little say in its own weight, which would bias the estimate downwards
_MIN_SHARE = 0.1  # of the mean count: no reading is trusted as if it had no noise


@torch.no_grad()
def for_photon_counts(
    counts: Tensor, A: Operator | Tensor, *, negative: Tensor | None = None, dark: float = 0.0
) -> tuple[Tensor, Operator]:
    """Turn one frame of `counts ~ Poisson(A x + dark)` into `y` and an operator whose noise has variance 1.

    Each row is divided by the root of its expected count, so a filter's squared error becomes the quadratic model of
    the Poisson likelihood. The expectation comes from a smooth pilot image, since weights from the counts themselves
    would favour those that happen to be low. Give the filter `noise_var=1`.

    Args:
        counts: `(B, M)`, or `(B, *A.out_shape)`. NaN marks a missing one.
        A: This frame's operator. It has no negative entries, unless `negative` is given.
        negative: The counts behind the negative parts of `A`'s patterns, if `counts` are those behind the positive
            parts. Their difference is used, in which `dark` cancels; its variance is their expected sum.
        dark: The expected count with no light.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask
        >>> y, A = for_photon_counts(torch.full((1, 64), 9.0), PixelMask((8, 8), rate=1))
        >>> round(float(y.mean()), 3), round(float(A(torch.ones(1, 8, 8)).mean()), 3)
        (3.0, 0.333)
    """
    check_positive("dark", dark, allow_zero=True)
    operator = as_frame_operator(A).flattened()
    counts = _checked("counts", counts, operator)
    if negative is None:
        y, variance = counts - dark, _expected_counts(counts, operator, dark)
    else:
        negative = _checked("negative", negative, operator)
        y, sums = counts - negative, counts + negative
        mean = sums.nanmean(1, keepdim=True).nan_to_num()
        spread = (sums - mean).square().nanmean(1, keepdim=True).nan_to_num()
        # The sums shrink towards their mean by the share of their spread that is Poisson's: all of it for Hadamard.
        variance = mean + divide(spread - mean, spread).clamp(min=0) * (sums - mean).nan_to_num()
    seen = y.isfinite().sum(1, keepdim=True).clamp(min=1)
    floor = torch.maximum(_MIN_SHARE * variance.mean(1, keepdim=True), 1 / seen)
    weights = torch.maximum(variance, floor).rsqrt()
    return weights * y, WeightedRows(weights, operator)


def _checked(name: str, counts: Tensor, A: Operator) -> Tensor:
    if check_tensor(name, counts).ndim < 2 or counts[0].numel() != A.out_size:
        raise ValueError(f"{name} must have shape (B, {A.out_size}) to fit A, got {tuple(counts.shape)}")
    if counts.is_complex() or A.is_complex or (counts < 0).any():
        raise ValueError("photon counts are real and never negative; pass them as counted, with no offset taken off")
    check_finite(name, counts, allow_nan=True)
    return counts.flatten(1).to(working_dtype(counts))


def _expected_counts(counts: Tensor, A: Operator, dark: float) -> Tensor:
    """By a few steps of expectation maximisation, each of them blurred."""
    seen, counts = counts.isfinite().to(counts.dtype), counts.nan_to_num()
    x, exposure = counts.new_ones(len(counts), *A.in_shape), A.adjoint(seen)
    flat = A(x)
    if min(flat.min(), exposure.min()) < -1e-4 * flat.abs().max() or (flat <= 0).float().mean() > 0.5:
        raise ValueError("patterns that count photons have no negative entries; give signed ones as pairs (--pairs)")
    exposure = _blurred(exposure)
    for _ in range(_PILOT_STEPS):
        x = divide(_blurred(x * A.adjoint(divide(counts, A(x) + dark))), exposure).clamp(min=0)
    return A(x) + dark


def _blurred(x: Tensor) -> Tensor:
    if x.ndim < 3:
        return x
    padded = functional.pad(x.reshape(-1, 1, *x.shape[-2:]), [_PILOT_BLUR // 2] * 4, mode="replicate")
    return functional.avg_pool2d(padded, _PILOT_BLUR, 1).reshape(x.shape)
