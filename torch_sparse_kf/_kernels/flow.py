"""Pooling, warping and one Lucas-Kanade step, with the arithmetic and the names of their twins in `dynamics.flow`."""

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels.dispatch import as_array, kernel, part, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.pointers import Pointer, at

_STEP_WORK, _WARP_WORK = 30, 200  # multiply-adds a pixel
_MOST_CHANNELS = 8  # torch pools more of them as fast
_MARGIN = 4  # of repeated border pixels, so that no tap of a warp needs a test
SHARPNESS = -0.75  # of the cubic convolution, as in `grid_sample`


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
            share = resized(share, *grid)
        shares[index] = as_array(share) if isinstance(share, Tensor) else share
    pairs = np.stack([as_array(warped)[:, 0], as_array(target)[:, 0]], 1)
    run_split(_step, batch, _STEP_WORK * height * width, pairs, 2**level, shares[:, :, 0], reach, flow.numpy())
    return flow


@kernel
def neighbourhood_means(images: np.ndarray) -> np.ndarray:
    """The mean of each 3 x 3 neighbourhood of images `(N, H, W)`, with repeated borders."""
    count, height, width = images.shape
    means, sums, nine = np.empty_like(images), np.empty(width + 2, images.dtype), images.dtype.type(9)
    for n, i in np.ndindex(count, height):
        above, here, below, out = images[n, max(i - 1, 0)], images[n, i], images[n, min(i + 1, height - 1)], means[n, i]
        for j in range(width):
            sums[j + 1] = above[j] + here[j] + below[j]
        sums[0], sums[width + 1] = sums[1], sums[width]
        for j in range(width):
            out[j] = (sums[j] + sums[j + 1] + sums[j + 2]) / nine
    return means


@kernel
def _shrink(images: np.ndarray, tall: int, wide: int) -> np.ndarray:
    """The mean of each block; those at the edge may be smaller."""
    count, height, width = images.shape
    small = np.zeros((count, -(-height // tall), -(-width // wide)), images.dtype)
    sums = np.empty(small.shape[2] * wide, images.dtype)
    for n, i in np.ndindex(small.shape[:2]):
        rows, out = min(tall, height - i * tall), small[n, i]
        sums[:] = 0
        for row in range(i * tall, i * tall + rows):
            for j in range(width):
                sums[j] += images[n, row, j]
        for offset in range(wide):
            for j in range(len(out)):
                out[j] += sums[np.uintp(j * wide + offset)]
        last = out[-1] / (rows * (width - (len(out) - 1) * wide))
        share = images.dtype.type(1 / (rows * wide))
        for j in range(len(out)):
            out[j] *= share
        out[-1] = last
    return small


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
    start: int, stop: int, pairs: np.ndarray, factor: int, shares: np.ndarray, reach: float, flow: np.ndarray
) -> None:
    """`pairs` `(B, 2, H, W)` holds the warped image and its target, and `flow` is `(B, 2, h, w)`."""
    _, two, rows, columns = flow.shape  # a literal 2 would have `_shrink` compiled a second time
    flat, noisy = shares[0], shares[1]
    for b in range(start, stop):
        small = _shrink(pairs[b], factor, factor)
        products = np.empty((5, *small.shape[1:]), flow.dtype)
        change = _products(small[0], small[1], products)
        moments = neighbourhood_means(neighbourhood_means(_shrink(products, two, two)))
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


def can_pool(image: Tensor) -> bool:
    fits = image.ndim == 4 and image.shape[1] <= _MOST_CHANNELS and image.numel() > 0
    return fits and use_kernels(image) and not wants_gradient(image)


def block_means(image: Tensor, tall: int, wide: int) -> Tensor:
    means = _shrink(as_array(image).reshape(-1, *image.shape[2:]), tall, wide)
    return torch.from_numpy(means.reshape(*image.shape[:2], *means.shape[1:]))


def local_means(image: Tensor) -> Tensor:
    return torch.from_numpy(neighbourhood_means(as_array(image).reshape(-1, *image.shape[2:])).reshape(image.shape))


def resized(field: Tensor, height: int, width: int) -> Tensor:
    fine = _resize(as_array(field).reshape(-1, *field.shape[2:]), height, width)
    return torch.from_numpy(fine.reshape(*field.shape[:2], height, width))


def can_warp(image: Tensor, flow: Tensor, mode: str) -> bool:
    fits = image.ndim == flow.ndim == 4 and flow.shape[:2] == (len(image), 2) and 0 not in (*image.shape, *flow.shape)
    known = mode in ("bilinear", "bicubic")
    return use_kernels(image) and fits and known and not wants_gradient(image, flow)


def warp(image: Tensor, flow: Tensor, mode: str) -> Tensor:
    warped = image.new_empty(image.shape)
    arrays = as_array(image), as_array(flow.to(image.dtype)), mode == "bicubic", warped.numpy()
    run_split(_warp, len(image), _WARP_WORK * image.numel() // len(image), *arrays)
    return warped


@kernel
def _warp(start: int, stop: int, images: np.ndarray, flow: np.ndarray, cubic: bool, warped: np.ndarray) -> None:
    """`images` and `warped` are `(B, C, H, W)`, and `flow` is `(B, 2, h, w)`."""
    _, channels, height, width = images.shape
    real, stride = images.dtype.type, width + 2 * _MARGIN
    padded = np.empty((channels, height + 2 * _MARGIN, stride), images.dtype)
    columns, corners = np.arange(width).astype(images.dtype), np.empty(width, np.int64)
    dx, dy, taps = np.empty_like(columns), np.empty_like(columns), np.empty((16, width), images.dtype)
    # A cubic reaches two pixels out of the picture; beyond that every tap is the border anyway.
    low = real(-2 if cubic else 0)
    last_column, last_row = real(width - 1) - low, real(height - 1) - low
    for b in range(start, stop):
        shifts = _resize(flow[b], height, width)
        for channel in range(channels):
            _pad(images[b, channel], padded[channel])
        for i in range(height):
            # The places come first, in a loop that vectorises, and serve every channel.
            for j in range(width):
                column, row = columns[j] + shifts[0, i, j], real(i) + shifts[1, i, j]
                # Written so that NaN also lands inside.
                column = (column if column < last_column else last_column) if column > low else low
                row = (row if row < last_row else last_row) if row > low else low
                x, y = np.floor(column), np.floor(row)
                corners[j], dx[j], dy[j] = np.int32(y) * stride + np.int32(x), column - x, row - y
            for channel in range(channels):
                origin, line = at(padded[channel], _MARGIN * stride + _MARGIN), at(warped[b, channel], i * width)
                if cubic:
                    _bicubic(origin, stride, corners, dx, dy, taps, line)
                else:
                    for j in range(width):
                        line[j] = _bilinear(at(origin, corners[j]), stride, dx[j], dy[j])
    padded[0, 0, 0] = 0  # pointers do not keep their array alive; this use does


@kernel
def _resize(fields: np.ndarray, height: int, width: int) -> np.ndarray:
    """Bilinear interpolation of `(N, h, w)`."""
    left, right, across = _neighbours(width, fields.shape[2], fields)
    above, below, down = _neighbours(height, fields.shape[1], fields)
    wide, fine = np.empty((fields.shape[1], width), fields.dtype), np.empty((len(fields), height, width), fields.dtype)
    for n in range(len(fields)):
        for i in range(len(wide)):
            for j in range(width):
                wide[i, j] = fields[n, i, left[j]] + across[j] * (fields[n, i, right[j]] - fields[n, i, left[j]])
        for i in range(height):
            upper, lower, share = wide[above[i]], wide[below[i]], down[i]
            for j in range(width):
                fine[n, i, j] = upper[j] + share * (lower[j] - upper[j])
    return fine


@kernel
def _neighbours(size: int, coarse: int, like: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each fine position, the coarse ones on either side, and the share of the second."""
    first, second, share = np.empty(size, np.uint32), np.empty(size, np.uint32), np.empty(size, like.dtype)
    for i in range(size):
        position = max((i + 0.5) * coarse / size - 0.5, 0.0)
        first[i], second[i], share[i] = int(position), min(int(position) + 1, coarse - 1), position - int(position)
    return first, second, share


@part
def _pad(image: np.ndarray, padded: np.ndarray) -> None:
    height, width = image.shape
    for i in range(len(padded)):
        source, target = at(image, min(max(i - _MARGIN, 0), height - 1) * width), at(padded, i * padded.shape[1])
        for j in range(width):
            target[_MARGIN + j] = source[j]
        for j in range(_MARGIN):
            target[j], target[_MARGIN + width + j] = source[0], source[width - 1]


@part
def _bilinear(corner: Pointer, stride: int, dx: float, dy: float) -> float:
    top = corner[0] + dx * (corner[1] - corner[0])
    return top + dy * (corner[stride] + dx * (corner[stride + 1] - corner[stride]) - top)


@part
def _cubic(a: float, b: float, c: float, d: float, t: float, real: type) -> float:
    bend = real(SHARPNESS) * t * (real(1) - t)
    return b + t * t * (real(3) - t - t) * (c - b) + bend * ((real(1) - t) * (a - c) + t * (d - b))


@part
def _bicubic(
    origin: Pointer, stride: int, corners: np.ndarray, dx: np.ndarray, dy: np.ndarray, taps: np.ndarray, line: Pointer
) -> None:
    """One row. Its `taps` are fetched first, so that the arithmetic vectorises."""
    real = taps.dtype.type
    for j in range(len(corners)):
        for tap in range(16):
            taps[tap, j] = origin[corners[j] + (tap % 4 - 1) * stride + tap // 4 - 1]
    for first in range(0, 16, 4):
        for j in range(len(corners)):
            a, b, c, d = taps[first, j], taps[first + 1, j], taps[first + 2, j], taps[first + 3, j]
            taps[first, j] = _cubic(a, b, c, d, dy[j], real)
    for j in range(len(corners)):
        line[j] = _cubic(taps[0, j], taps[4, j], taps[8, j], taps[12, j], dx[j], real)
