"""Fast orthonormal transforms: rows of the Hadamard and Hartley transforms, and periodic wavelet trees.

A level of a tree deals the image into its four polyphase planes, each with a wrapped margin, so that every filter is
one long contiguous loop. `taps` is as in `operators.transforms.wavelets`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.fft
import torch

from torch_sparse_kf._kernels.dispatch import kernel, part, run_split
from torch_sparse_kf._kernels.pointers import Pointer, at

Unrolled = tuple[int, ...]  # its length is a compile-time constant, which unrolls the loop over taps


def hadamard_rows(x: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`(H (signs * x))[rows]` for `x` `(B, N)`. Entry `b` takes `signs[b % len(signs)]`, and its `rows` likewise."""
    y = np.empty((len(x), rows.shape[1]), x.dtype)
    run_split(_sample, len(x), 16 * x.shape[1], x, signs, rows, y, np.bool_(False))
    return y


def hadamard_adjoint(y: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The adjoint of `hadamard_rows`."""
    x = np.empty((len(y), signs.shape[1]), y.dtype)
    run_split(_sample, len(y), 16 * x.shape[1], x, signs, rows, y, np.bool_(True))
    return x


@kernel
def _sample(
    start: int, stop: int, x: np.ndarray, signs: np.ndarray, rows: np.ndarray, y: np.ndarray, adjoint: bool
) -> None:
    size, count = x.shape[1], y.shape[1]
    scratch = np.empty(2 * size, x.dtype)
    first, second = at(scratch, 0), at(scratch, size)
    for b in range(start, stop):
        signal, measured = at(x, b * size), at(y, b * count)
        sign, row = at(signs, b % len(signs) * size), at(rows, b % len(rows) * count)
        if adjoint:
            for j in range(size):
                first[j] = 0
            for j in range(count):
                first[row[j]] = measured[j]
        else:
            for j in range(size):
                first[j] = sign[j] * signal[j]
        result = _transform(first, second, size)
        if adjoint:
            for j in range(size):
                signal[j] = sign[j] * result[j]
        else:
            for j in range(count):
                measured[j] = result[row[j]]
    scratch[0] = 0  # pointers do not keep their array alive; this use does


@part
def _transform(source: Pointer, target: Pointer, size: int) -> Pointer:
    """Constant-geometry butterflies: every pass is one long loop, which vectorises."""
    remaining, quarter, half = size, size // 4, size // 2
    while remaining >= 4:
        for j in range(quarter):
            a, b, c, d = source[4 * j], source[4 * j + 1], source[4 * j + 2], source[4 * j + 3]
            target[j], target[quarter + j] = (a + b) + (c + d), (a - b) + (c - d)
            target[2 * quarter + j], target[3 * quarter + j] = (a + b) - (c + d), (a - b) - (c - d)
        source, target, remaining = target, source, remaining // 4
    if remaining == 2:
        for j in range(half):
            target[j], target[half + j] = source[2 * j] + source[2 * j + 1], source[2 * j] - source[2 * j + 1]
        return target
    return source


def analyse(x: np.ndarray, taps: np.ndarray, levels: int) -> np.ndarray:
    """Images `(B, H, W)` to coefficients `(B, trees * H * W)`."""
    batch, height, width = x.shape
    pairs, length = taps.shape[1], taps.shape[3]
    z = np.empty((batch, pairs**2 * height * width), x.dtype)
    work = 3 * length * pairs * height * width
    run_split(_with_scratch, batch * pairs, work, _analyse, x, z, taps, levels, (0,) * (length // 2))
    return z


def adjoint_taps(taps: np.ndarray) -> np.ndarray:
    """The adjoint has the same polyphase form, with time reversed and the roles of phase and band swapped."""
    return taps.reshape(2, taps.shape[1], 2, -1, 2)[:, :, :, ::-1].transpose(0, 1, 4, 3, 2).copy().reshape(taps.shape)


def synthesise(z: np.ndarray, taps: np.ndarray, levels: int, height: int, width: int) -> np.ndarray:
    """The adjoint of `analyse`, given its `adjoint_taps`."""
    pairs, length = taps.shape[1], taps.shape[3]
    x = np.empty((len(z) * pairs, height, width), z.dtype)
    work = 3 * length * pairs * height * width
    run_split(_with_scratch, len(x), work, _synthesise, x, z, taps, levels, (0,) * (length // 2))
    return x if pairs == 1 else x[::2] + x[1::2]


def _with_scratch(start: int, stop: int, compiled: Callable[..., None], x: np.ndarray, *arguments: Any) -> None:
    """Room for an image and eight planes, made here since an allocation is slow to compile."""
    (_, height, width), margin = x.shape, len(arguments[-1])
    planes = 8 * ((height // 2 + margin) * (width // 2 + margin) + 32)
    compiled(start, stop, np.zeros(height * width + planes, x.dtype), x, *arguments)


@part
def _filter(source: Pointer, apart: int, step: int, taps: Pointer, target: Pointer, count: int, half: Unrolled) -> None:
    """Two input planes `apart` from each other give two output planes the same distance apart."""
    other, second = at(source, apart), at(target, apart)
    length = 2 * len(half)
    for j in range(count):
        low = taps[0] * source[j] + taps[1] * other[j]
        high = taps[length] * source[j] + taps[length + 1] * other[j]
        for k in range(1, len(half)):
            even, odd = source[j + k * step], other[j + k * step]
            low += taps[2 * k] * even + taps[2 * k + 1] * odd
            high += taps[length + 2 * k] * even + taps[length + 2 * k + 1] * odd
        target[j], second[j] = low, high


@part
def _filter_planes(
    planes: Pointer, plane: int, rows: int, stride: int, down: Pointer, across: Pointer, half: Unrolled
) -> None:
    """Filter four planes down the columns and then along the rows, in place, through four more."""
    between = at(planes, 4 * plane)
    for i in range(4):  # each call would be compiled anew, so there is only one
        if i < 2:
            source, target, apart, step, taps = at(planes, i * plane), at(between, i * plane), 2 * plane, stride, down
        else:
            first = 2 * (i - 2) * plane
            source, target, apart, step, taps = at(between, first), at(planes, first), plane, 1, across
        _filter(source, apart, step, taps, target, rows * stride, half)


@part
def _wrap(index: int, size: int) -> int:
    while index < 0:
        index += size
    while index >= size:
        index -= size
    return index


@part
def _split(
    image: Pointer, rows: int, columns: int, top: int, left: int, planes: Pointer, plane: int, margin: int
) -> None:
    """Deal an image of `2 rows x 2 columns`, read from `(-top, -left)`, into four planes."""
    stride, skipped = columns + margin, (left + 1) // 2
    for i in range(2 * (rows + margin)):
        line = at(image, _wrap(i - top, 2 * rows) * 2 * columns)
        even = at(planes, (i & 1) * 2 * plane + (i >> 1) * stride)
        odd = at(even, plane)
        # An odd `left` swaps the phases, and puts one of them a column later.
        first, second = (at(odd, skipped - 1), at(even, skipped)) if left & 1 else (at(even, skipped), at(odd, skipped))
        for j in range(columns):
            first[j], second[j] = line[2 * j], line[2 * j + 1]
        for j in range(skipped):
            even[j], odd[j] = line[_wrap(2 * j - left, 2 * columns)], line[_wrap(2 * j + 1 - left, 2 * columns)]
        for j in range(columns + skipped - 1, stride):
            even[j], odd[j] = line[_wrap(2 * j - left, 2 * columns)], line[_wrap(2 * j + 1 - left, 2 * columns)]


@part
def _merge(
    image: Pointer, rows: int, columns: int, top: int, left: int, planes: Pointer, plane: int, margin: int
) -> None:
    """Interleave four planes into an image, written from `(-top, -left)`."""
    skipped = (left + 1) // 2 if left < 2 * columns else columns
    for i in range(2 * rows):
        line = at(image, _wrap(i - top, 2 * rows) * 2 * columns)
        even = at(planes, (i & 1) * 2 * plane + (i >> 1) * (columns + margin))
        odd, shifted = at(even, plane), at(line, -left)
        for j in range(skipped, columns):
            shifted[2 * j], shifted[2 * j + 1] = even[j], odd[j]
        for j in range(skipped):
            line[_wrap(2 * j - left, 2 * columns)], line[_wrap(2 * j + 1 - left, 2 * columns)] = even[j], odd[j]


@part
def _copy_rows(source: Pointer, source_stride: int, target: Pointer, stride: int, rows: int, columns: int) -> None:
    for i in range(rows):
        line, written = at(source, i * source_stride), at(target, i * stride)
        for j in range(columns):
            written[j] = line[j]


@part
def _pad(band: Pointer, rows: int, columns: int, target: Pointer, margin: int) -> None:
    """Copy a band below and to the right of its wrapped margins."""
    stride = columns + margin
    _copy_rows(band, columns, at(target, margin * stride + margin), stride, rows, columns)
    for j in range(margin):
        column = _wrap(j - margin, columns)
        for i in range(rows):
            target[(margin + i) * stride + j] = band[i * columns + column]
    for i in range(margin):
        line, written = at(target, (margin + _wrap(i - margin, rows)) * stride), at(target, i * stride)
        for j in range(stride):
            written[j] = line[j]


@part
def _plane_size(height: int, width: int, margin: int) -> int:
    return ((height // 2 + margin) * (width // 2 + margin) + 31) // 16 * 16


@kernel
def _analyse(
    start: int,
    stop: int,
    scratch: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    taps: np.ndarray,
    levels: int,
    half: Unrolled,
) -> None:
    _, height, width = x.shape
    pairs, size, margin, bank = taps.shape[1], height * width, len(half) - 1, 4 * len(half)
    planes = at(scratch, 0)
    for task in range(start, stop):
        for member in range(pairs):
            down, across = member, member ^ (task % pairs)
            image, bands = at(x, task // pairs * size), at(z, (task * pairs + member) * size)
            for level in range(levels):
                rows, columns, first = height >> (level + 1), width >> (level + 1), level == 0
                plane, stage = _plane_size(2 * rows, 2 * columns, margin), at(taps, 0 if first else pairs * bank)
                _split(image, rows, columns, margin + first * down, margin + first * across, planes, plane, margin)
                _filter_planes(
                    planes, plane, rows, columns + margin, at(stage, down * bank), at(stage, across * bank), half
                )
                for band in range(4):
                    target = at(bands, band * rows * columns)
                    _copy_rows(at(planes, band * plane), columns + margin, target, columns, rows, columns)
                image = bands
        if pairs == 2:
            one, other = at(z, 2 * task * size), at(z, (2 * task + 1) * size)
            for j in range(size):
                one[j], other[j] = one[j] - other[j], one[j] + other[j]


@kernel
def _synthesise(
    start: int,
    stop: int,
    scratch: np.ndarray,
    x: np.ndarray,
    z: np.ndarray,
    taps: np.ndarray,
    levels: int,
    half: Unrolled,
) -> None:
    _, height, width = x.shape
    pairs, size, margin, bank = taps.shape[1], height * width, len(half) - 1, 4 * len(half)
    bands, planes = at(scratch, 0), at(scratch, size)
    for task in range(start, stop):
        one, other, image = at(z, task * pairs * size), at(z, (task * pairs + pairs - 1) * size), at(x, task * size)
        for member in range(pairs):
            down, across = member, member ^ (task % pairs)
            for j in range(size):
                bands[j] = one[j] if pairs == 1 else other[j] - one[j] if member else other[j] + one[j]
            for level in range(levels - 1, -1, -1):
                rows, columns, first = height >> (level + 1), width >> (level + 1), level == 0
                plane, stage = _plane_size(2 * rows, 2 * columns, margin), at(taps, 0 if first else pairs * bank)
                for band in range(4):
                    _pad(at(bands, band * rows * columns), rows, columns, at(planes, band * plane), margin)
                _filter_planes(
                    planes, plane, rows, columns + margin, at(stage, down * bank), at(stage, across * bank), half
                )
                target = image if first and member == 0 else bands
                _merge(target, rows, columns, margin + first * down, margin + first * across, planes, plane, margin)
        if pairs == 2:
            for j in range(size):
                image[j] += bands[j]


def hartley_rows(x: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """As `hadamard_rows`, for the Hartley transform."""
    y, flipped = np.empty((len(x), rows.shape[1]), x.dtype), (x.reshape(-1, *signs.shape) * signs).reshape(x.shape)
    # scipy keeps its FFT plans, which torch makes anew at each call.
    _gather(scipy.fft.rfft(flipped, norm="ortho", workers=torch.get_num_threads()), rows, x.shape[1], y)
    return y


def hartley_adjoint(y: np.ndarray, signs: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The adjoint of `hartley_rows`."""
    spectrum = np.zeros((len(y), (size := signs.shape[1]) // 2 + 1), np.result_type(y, np.complex64))
    _scatter(spectrum, rows, size, y)
    x = scipy.fft.irfft(spectrum, size, norm="ortho", workers=torch.get_num_threads())
    return (x.reshape(-1, *signs.shape) * signs).reshape(x.shape)


@kernel
def _gather(spectrum: np.ndarray, rows: np.ndarray, size: int, y: np.ndarray) -> None:
    for b in range(len(y)):
        for j, row in enumerate(rows[b % len(rows)]):
            value = spectrum[b, min(row, size - row)]
            y[b, j] = value.real - value.imag if 2 * row <= size else value.real + value.imag


@kernel
def _scatter(spectrum: np.ndarray, rows: np.ndarray, size: int, y: np.ndarray) -> None:
    for b in range(len(y)):
        for j, row in enumerate(rows[b % len(rows)]):
            # The inverse FFT counts every frequency twice, except the two that are their own mirror images.
            weight = 1 + 0j if row == 0 or 2 * row == size else 0.5 - 0.5j if 2 * row < size else 0.5 + 0.5j
            spectrum[b, min(row, size - row)] += weight * y[b, j]
