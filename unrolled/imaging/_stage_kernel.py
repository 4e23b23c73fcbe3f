"""The pixelwise work before and after a learned stage's convolutions, in single precision.

Images are `(B, H, W)`. Features are `(B, H / block, W / block, channels)`, led by four maps of `block^2` pixels.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf.extend.kernels import as_array, at, kernel, run_split, use_kernels, wants_gradient

MAPS = 4
_ONE, _HALF = np.float32(1), np.float32(0.5)
_SATURATED = np.float32(9)  # beyond this, tanh rounds to one
_WORK_PER_PIXEL = 60


def can_run(x: Tensor, *others: Tensor | None) -> bool:
    """`others` are all the further tensors that the stage's result depends on, its parameters among them."""
    single = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    return single and use_kernels(x) and not wants_gradient(x, *others)


def proximal_step(
    network: Callable[[Tensor], Tensor],
    x: Tensor,
    change: Tensor,
    prediction: Tensor,
    error: Tensor,
    hidden: Tensor | None,
    block: int,
) -> tuple[Tensor, Tensor]:
    """`stage.proximal_step`, with one pass over the pixels before the `network` and one after."""
    (batch, _, height, width), pixels = x.shape, MAPS * block**2
    channels = pixels + (0 if hidden is None else hidden.shape[1])
    features, result = x.new_empty(batch, -(-height // block), -(-width // block), channels), x.new_empty(x.shape)
    images, work = [as_array(image)[:, 0] for image in (x, change, prediction)], _WORK_PER_PIXEL * height * width
    shared = *images, as_array(error).ravel(), block, x.new_empty(batch, height, width).numpy()
    run_split(_gather, batch, work, *shared, features.numpy())
    if hidden is not None:
        features[..., pixels:] = hidden.movedim(1, 3)
    written = network(features.movedim(3, 1))
    run_split(_apply, batch, work, *shared, as_array(written.movedim(1, 3)), result.numpy()[:, 0])
    return result, written[:, pixels:]


@kernel
def _to_neighbours(image: np.ndarray, steps: np.ndarray) -> None:
    """`local_mean(image) - image`."""
    height, width = image.shape
    sums, ninth = np.empty(width + 2, np.float32), np.float32(1 / 9)
    for i in range(height):
        above, here, below, out = image[max(i - 1, 0)], image[i], image[min(i + 1, height - 1)], steps[i]
        for j in range(width):
            sums[j + 1] = above[j] + here[j] + below[j]
        sums[0], sums[width + 1] = sums[1], sums[width]
        for j in range(width):
            out[j] = ninth * (sums[j] + sums[j + 1] + sums[j + 2])
        for j in range(width):
            out[j] -= here[j]


@kernel
def _tanh(x: np.float32) -> np.floating:
    """A Pade approximant at an eighth of `x`, doubled three times. Unlike the library's, it vectorises."""
    u = min(max(x, -_SATURATED), _SATURATED) * np.float32(1 / 8)
    v = u * u
    p, q = (
        u * (_ONE + v * (np.float32(1 / 9) + v * np.float32(1 / 945))),
        _ONE + v * (np.float32(4 / 9) + v * np.float32(1 / 63)),
    )
    for _ in range(3):
        p, q = (p + p) * q, p * p + q * q
    return p / q


@kernel
def _gate(logit: np.float32) -> np.floating:
    """`sigmoid(logit - 1)`."""
    return _HALF + _HALF * _tanh(_HALF * (logit - _ONE))


@kernel
def _gather(
    start: int,
    stop: int,
    x: np.ndarray,
    change: np.ndarray,
    prediction: np.ndarray,
    error: np.ndarray,
    block: int,
    to_neighbours: np.ndarray,
    features: np.ndarray,
) -> None:
    """Fill `to_neighbours` and the maps of `features`. A ragged edge repeats its last pixel."""
    (_, height, width), (_, rows, columns, channels) = x.shape, features.shape
    lines = np.empty((MAPS, columns * block), np.float32)
    for b in range(start, stop):
        _to_neighbours(x[b], to_neighbours[b])
        sharp, soft = _ONE / error[b], _ONE / (error[b] + np.float32(0.1))
        for i in range(rows * block):
            first = (b * height + min(i, height - 1)) * width
            here, smooth, past, step = at(x, first), at(to_neighbours, first), at(prediction, first), at(change, first)
            for j in range(width):
                lines[0, j] = _tanh(_HALF * here[j])
            for j in range(width):
                lines[1, j], lines[2, j], lines[3, j] = soft * smooth[j], sharp * (past[j] - here[j]), sharp * step[j]
            for kind in range(MAPS):
                for j in range(width, columns * block):
                    lines[kind, j] = lines[kind, width - 1]
                corner = (b * rows + i // block) * columns * channels + (kind * block + i % block) * block
                for offset in range(block):
                    source, target = at(lines, kind * columns * block + offset), at(features, corner + offset)
                    for j in range(columns):
                        target[j * channels] = source[j * block]
    lines[0, 0] = 0  # pointers do not keep their array alive; this use does


@kernel
def _apply(
    start: int,
    stop: int,
    x: np.ndarray,
    change: np.ndarray,
    prediction: np.ndarray,
    error: np.ndarray,
    block: int,
    to_neighbours: np.ndarray,
    features: np.ndarray,
    result: np.ndarray,
) -> None:
    """Fill `result` with `x`, corrected as the maps of `features` say."""
    (_, height, width), (_, rows, columns, channels) = x.shape, features.shape
    lines = np.empty((MAPS, columns * block), np.float32)
    for b in range(start, stop):
        size = error[b]
        for i in range(height):
            for kind in range(MAPS):
                corner = (b * rows + i // block) * columns * channels + (kind * block + i % block) * block
                for offset in range(block):
                    source, target = at(features, corner + offset), at(lines, kind * columns * block + offset)
                    for j in range(columns):
                        target[j * block] = source[j * channels]
            first = (b * height + i) * width
            here, smooth, past, step = at(x, first), at(to_neighbours, first), at(prediction, first), at(change, first)
            out = at(result, first)
            for j in range(width):
                pulls = _gate(lines[1, j]) * (past[j] - here[j]) + _gate(lines[2, j]) * smooth[j]
                out[j] = here[j] + size * lines[0, j] + pulls - _tanh(lines[3, j]) * step[j]
    lines[0, 0] = 0
