"""Warping images by a flow on a coarser grid, with the arithmetic of torch's `interpolate` and `grid_sample`."""

import numpy as np
from torch import Tensor

from torch_sparse_kf._kernels.compiling import part
from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.pointers import Pointer, at

_SHARPNESS = -0.75  # of the cubic convolution
_MARGIN = 4  # of repeated border pixels, so that no tap needs a test
_WORK_PER_PIXEL = 200


def can_warp(image: Tensor, flow: Tensor, mode: str) -> bool:
    fits = image.ndim == flow.ndim == 4 and flow.shape[:2] == (len(image), 2) and 0 not in (*image.shape, *flow.shape)
    known = mode in ("bilinear", "bicubic")
    return use_kernels(image) and fits and known and not wants_gradient(image, flow)


def warp(image: Tensor, flow: Tensor, mode: str) -> Tensor:
    warped = image.new_empty(image.shape)
    arrays = as_array(image), as_array(flow), mode == "bicubic", warped.numpy()
    run_split(_warp, len(image), _WORK_PER_PIXEL * image.numel() // len(image), *arrays)
    return warped


@kernel
def _warp(start: int, stop: int, images: np.ndarray, flow: np.ndarray, cubic: bool, warped: np.ndarray) -> None:
    """`images` and `warped` are `(B, C, H, W)`, and `flow` is `(B, 2, h, w)`."""
    _, channels, height, width = images.shape
    real, stride = images.dtype.type, width + 2 * _MARGIN
    left, right, across = _neighbours(width, flow.shape[3], images)
    above, below, down = _neighbours(height, flow.shape[2], images)
    padded = np.empty((channels, height + 2 * _MARGIN, stride), images.dtype)
    wide = np.empty((2, flow.shape[2], width), images.dtype)
    columns, corners = np.arange(width).astype(images.dtype), np.empty(width, np.int64)
    dx, dy, taps = np.empty_like(columns), np.empty_like(columns), np.empty((16, width), images.dtype)
    # A cubic reaches two pixels out of the picture; beyond that every tap is the border anyway.
    low = real(-2 if cubic else 0)
    last_column, last_row = real(width - 1) - low, real(height - 1) - low
    for b in range(start, stop):
        for axis in range(2):
            for i in range(flow.shape[2]):
                for j in range(width):
                    first = flow[b, axis, i, left[j]]
                    wide[axis, i, j] = first + across[j] * (flow[b, axis, i, right[j]] - first)
        for channel in range(channels):
            _pad(images[b, channel], padded[channel])
        for i in range(height):
            # The places come first, in a loop that vectorises, and serve every channel.
            u0, u1 = at(wide[0], above[i] * width), at(wide[0], below[i] * width)
            v0, v1, share = at(wide[1], above[i] * width), at(wide[1], below[i] * width), down[i]
            for j in range(width):
                column, row = columns[j] + u0[j] + share * (u1[j] - u0[j]), real(i) + v0[j] + share * (v1[j] - v0[j])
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
    padded[0, 0, 0] = wide[0, 0, 0]  # pointers do not keep their array alive; this use does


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
    bend = real(_SHARPNESS) * t * (real(1) - t)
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
