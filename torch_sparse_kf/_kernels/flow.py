"""One Lucas-Kanade step, with the arithmetic and the names of `dynamics.flow.flow_step`."""

import numpy as np
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split, use_kernels, wants_gradient

_WORK_PER_PIXEL = 30


def can_step(warped: Tensor, target: Tensor, *shares: Tensor | float) -> bool:
    """The kernel takes one channel, and checks no sizes."""
    alike = target.shape == warped.shape and target.dtype == warped.dtype
    grey = warped.ndim == 4 and warped.shape[1] == 1 and warped.numel() > 0
    return use_kernels(warped) and alike and grey and not wants_gradient(warped, target, *shares)


def step(
    warped: Tensor, target: Tensor, level: int, flat: Tensor | float, noisy: Tensor | float, reach: float
) -> Tensor:
    batch, _, height, width = warped.shape
    grid = -(-height // 2 ** (level + 1)), -(-width // 2 ** (level + 1))
    flow, shares = warped.new_empty(batch, 2, *grid), np.empty((2, batch, 1, *grid))
    for index, share in enumerate((flat, noisy)):
        if isinstance(share, Tensor) and share.numel() > 1 and share.shape[-2:] != grid:
            share = functional.interpolate(share, grid, mode="bilinear")
        shares[index] = as_array(share) if isinstance(share, Tensor) else share
    images = as_array(warped)[:, 0], as_array(target)[:, 0]
    run_split(_step, batch, _WORK_PER_PIXEL * height * width, *images, 2**level, *shares[:, :, 0], reach, flow.numpy())
    return flow


@kernel
def local_mean(image: np.ndarray, means: np.ndarray) -> None:
    """The mean of each 3 x 3 neighbourhood, with repeated borders. `means` may be `image`."""
    height, width = image.shape
    sums, ninth = np.empty((height, width + 2), image.dtype), image.dtype.type(1 / 9)
    for i in range(height):
        above, here, below, line = image[max(i - 1, 0)], image[i], image[min(i + 1, height - 1)], sums[i]
        for j in range(width):
            line[j + 1] = above[j] + here[j] + below[j]
        line[0], line[width + 1] = line[1], line[width]
    for i in range(height):
        line, out = sums[i], means[i]
        for j in range(width):
            out[j] = ninth * (line[j] + line[j + 1] + line[j + 2])


@kernel
def _shrink(image: np.ndarray, factor: int, small: np.ndarray) -> None:
    """The mean of each block; those at the edge may be smaller."""
    height, width = image.shape
    sums, whole = np.empty(width, image.dtype), width // factor
    for i in range(len(small)):
        top, bottom, out = i * factor, min((i + 1) * factor, height), small[i]
        for j in range(width):
            sums[j] = 0
        for j in range(len(out)):
            out[j] = 0
        for row in range(top, bottom):
            for j in range(width):
                sums[j] += image[row, j]
        share = image.dtype.type(1 / ((bottom - top) * factor))
        for offset in range(factor):
            for j in range(whole):
                out[j] += share * sums[np.uint64(j * factor + offset)]
        for j in range(whole * factor, width):
            out[whole] += sums[j] / ((bottom - top) * (width - whole * factor))


@kernel
def _products(warped: np.ndarray, target: np.ndarray, products: np.ndarray) -> float:
    """Fill the five products of differences, and return the mean squared change."""
    height, width = warped.shape
    line, total = np.empty(width + 2, warped.dtype), 0.0
    for i in range(height):
        above, below = warped[max(i - 1, 0)], warped[min(i + 1, height - 1)]
        for j in range(width):
            line[j + 1] = warped[i, j]
        line[0], line[width + 1] = line[1], line[width]
        for j in range(width):
            across, down, change = line[j + 2] - line[j], below[j] - above[j], target[i, j] - line[j + 1]
            products[0, i, j], products[1, i, j], products[2, i, j] = across * across, across * down, down * down
            products[3, i, j], products[4, i, j] = across * change, down * change
            total += change * change
    return total / warped.size


@kernel
def _step(
    start: int,
    stop: int,
    warped: np.ndarray,
    target: np.ndarray,
    factor: int,
    flat: np.ndarray,
    noisy: np.ndarray,
    reach: float,
    flow: np.ndarray,
) -> None:
    """`warped` and `target` are `(B, H, W)`, `flat` and `noisy` `(B, h, w)`, and `flow` is `(B, 2, h, w)`."""
    height, width, rows, columns = -(-warped.shape[1] // factor), -(-warped.shape[2] // factor), *flow.shape[2:]
    small, products = np.empty((2, height, width), flow.dtype), np.empty((5, height, width), flow.dtype)
    moments = np.empty((5, rows, columns), flow.dtype)
    two = flow.shape[1]  # a literal would have `_shrink` compiled a second time
    for b in range(start, stop):
        _shrink(warped[b], factor, small[0])
        _shrink(target[b], factor, small[1])
        change = _products(small[0], small[1], products)
        for kind in range(5):
            moment = moments[kind]
            _shrink(products[kind], two, moment)
            local_mean(moment, moment)
            local_mean(moment, moment)
        steepness = 0.0
        for i in range(rows):
            for j in range(columns):
                steepness += (moments[0, i, j] + moments[2, i, j]) / (rows * columns)
        for i in range(rows):
            for j in range(columns):
                damping = flat[b, i, j] * steepness + noisy[b, i, j] * change
                scale = 1 / damping if damping > 0 else 0.0
                xx, xy, yy = scale * moments[0, i, j] + 1, scale * moments[1, i, j], scale * moments[2, i, j] + 1
                xt, yt, gain = scale * moments[3, i, j], scale * moments[4, i, j], 2 / (xx * yy - xy * xy)
                flow[b, 0, i, j] = factor * min(max(gain * (yy * xt - xy * yt), -reach), reach)
                flow[b, 1, i, j] = factor * min(max(gain * (xx * yt - xy * xt), -reach), reach)
