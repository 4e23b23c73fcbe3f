"""How close an estimate is to the truth. Sequences `(B, T, ...)` go in, and one figure a frame, `(B, T)`, comes out."""

import math
import statistics

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_positive
from torch_sparse_kf._tensors import check_tensor, squared, working_dtype

_WINDOW, _WINDOW_SIGMA = 11, 1.5
_LUMINANCE_FLOOR, _CONTRAST_FLOOR = 0.01**2, 0.03**2


def nmse(estimate: Tensor, truth: Tensor) -> Tensor:
    """Normalised mean squared error (NMSE), `|x - x_hat|^2 / |x|^2`. The papers call it "rMSE".

    Where the truth is all zero, it is 0 for an exact estimate and infinite for any other.

    Args:
        estimate: `(B, T, ...)`.
        truth: Of the same shape.

    Examples:
        >>> nmse(torch.tensor([[[1.0, 0.0]]]), torch.tensor([[[2.0, 0.0]]]))
        tensor([[0.2500]])
    """
    estimate, truth = _checked(estimate, truth)
    error, size = squared(estimate - truth).flatten(2).sum(2), squared(truth).flatten(2).sum(2)
    return error / torch.where((size == 0) & (error == 0), 1, size)


def psnr(estimate: Tensor, truth: Tensor, *, data_range: float = 2.0) -> Tensor:
    """Peak signal-to-noise ratio in dB, `10 log10(data_range^2 / mean |x - x_hat|^2)`.

    Args:
        estimate: `(B, T, ...)`.
        truth: Of the same shape.
        data_range: From black to white; the default suits video in [-1, 1].

    Examples:
        >>> psnr(torch.full((1, 1, 4), 0.02), torch.zeros(1, 1, 4))
        tensor([[40.]])
    """
    check_positive("data_range", data_range)
    estimate, truth = _checked(estimate, truth)
    return -10 * squared((estimate - truth) / data_range).flatten(2).mean(2).log10()


def ssim(estimate: Tensor, truth: Tensor, *, data_range: float = 2.0, black: float = -1.0) -> Tensor:
    """Structural similarity, with an 11x11 Gaussian window of deviation 1.5 that stays inside the frame.

    Complex images are compared by their moduli, whose black is 0. The window shrinks to fit a smaller frame.

    Args:
        estimate: Images `(B, T, H, W)`, or `(B, T, C, H, W)`, whose channels are averaged.
        truth: Of the same shape.
        data_range: From black to white; the default suits video in [-1, 1].
        black: The value of no light, from which the luminance term counts.

    Examples:
        >>> x = torch.linspace(-1, 1, 256).reshape(1, 1, 16, 16)
        >>> ssim(x, x)
        tensor([[1.]])
    """
    check_positive("data_range", data_range)
    estimate, truth = _checked(estimate, truth)
    if truth.ndim < 4:
        raise ValueError(f"ssim needs images (B, T, H, W), got {tuple(truth.shape)}")
    a, b = ((x.abs() if x.is_complex() else x - black) / data_range for x in (estimate, truth))
    down, across = (_window_matrix(size, a) for size in a.shape[-2:])
    mean_a, mean_b, squares, product = (down @ x @ across.T for x in (a, b, a * a + b * b, a * b))
    mean_squares, mean_product = mean_a.square() + mean_b.square(), mean_a * mean_b
    luminance = (2 * mean_product + _LUMINANCE_FLOOR) / (mean_squares + _LUMINANCE_FLOOR)
    structure = (2 * (product - mean_product) + _CONTRAST_FLOOR) / (squares - mean_squares + _CONTRAST_FLOOR)
    return (luminance * structure).flatten(2).mean(2)


def support_recovery(estimate: Tensor, truth: Tensor) -> Tensor:
    """The share of the truth's `K` non-zero entries that are among the estimate's `K` largest in modulus.

    It needs no threshold, so it also suits estimates that are nowhere exactly zero. An entry that ties with one outside
    those `K` is not found. Where the truth is all zero the figure is NaN.

    Args:
        estimate: `(B, T, ...)`.
        truth: Of the same shape.

    Examples:
        >>> support_recovery(torch.tensor([[[2.0, 0.1, 0.3, 0.0]]]), torch.tensor([[[2.0, 1.0, 0.0, 0.0]]]))
        tensor([[0.5000]])
    """
    size, true = (each.flatten(2).abs() for each in _checked(estimate, truth))
    count = true.count_nonzero(2)
    largest_outside = functional.pad(size, (0, 1)).sort(2, descending=True).values.gather(2, count[..., None])
    return ((size > largest_outside) & (true > 0)).sum(2, dtype=size.dtype) / count


def coverage(estimate: Tensor, truth: Tensor, std: Tensor, *, level: float = 0.9) -> Tensor:
    """The share of entries whose truth lies inside the Gaussian interval that should hold it with probability `level`.

    At 0.9 that is `|error| <= 1.645 std` for real signals, and the disc `|error|^2 <= ln(10) std^2` for complex ones.
    A share below `level` means that the error bars are too narrow.

    Args:
        estimate: `(B, T, ...)`.
        truth: Of the same shape.
        std: Of the same shape, and real: the root of `E |error|^2`, as a state's `std` gives it.
        level: Between 0 and 1.

    Examples:
        >>> coverage(torch.tensor([[[0.0, 1.0, -1.6, 1.7]]]), torch.zeros(1, 1, 4), torch.ones(1, 1, 4))
        tensor([[0.7500]])
    """
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level!r}")
    estimate, truth = _checked(estimate, truth)
    if check_tensor("std", std).shape != truth.shape or std.is_complex():
        raise ValueError(f"std must be real and of shape {tuple(truth.shape)}, got {std.dtype} {tuple(std.shape)}")
    # A circular complex Gaussian's squared modulus is exponential.
    radius = math.sqrt(-math.log1p(-level)) if truth.is_complex() else statistics.NormalDist().inv_cdf((1 + level) / 2)
    error = (estimate - truth).abs()
    return (error <= radius * std).flatten(2).mean(2, dtype=error.dtype)


def _window_matrix(size: int, like: Tensor) -> Tensor:
    """A row of Gaussian weights for each position at which the window fits."""
    width = min(_WINDOW, size)
    position = torch.arange(size, dtype=like.dtype, device=like.device)
    offset = position - position[: size - width + 1, None] - (width - 1) / 2
    weights = torch.exp(-0.5 * (offset / _WINDOW_SIGMA).square()) * (offset.abs() < width / 2)
    return weights / weights.sum(1, keepdim=True)


def _checked(estimate: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    if check_tensor("estimate", estimate).shape != check_tensor("truth", truth).shape or truth.ndim < 3:
        shapes = f"{tuple(estimate.shape)} and {tuple(truth.shape)}"
        raise ValueError(f"estimate and truth must share a shape (B, T, ...), got {shapes}")
    dtype = working_dtype(estimate, truth)
    return estimate.to(dtype), truth.to(dtype)
