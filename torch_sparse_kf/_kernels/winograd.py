"""3 x 3 convolutions by Winograd's F(4 x 4, 3 x 3), with a quarter of the products (Lavin and Gray, 2016).

Features are channels-last, and sixteen channels go through each transform together.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels.dispatch import as_array, kernel, part, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.lanes import LANES, Lanes, filled, load, relu, store
from torch_sparse_kf._kernels.pointers import Pointer, aligned_empty, at

_TILE, _SPAN = 4, 6  # a tile's outputs, and the inputs that they see, along each axis
_POINTS = _SPAN**2
_TOGETHER = 6  # tiles whose sums fill the registers
_BLOCK = 2 * _TOGETHER  # tiles whose transforms stay in the cache
_FEWEST_PIXELS = 256  # with fewer, transforming the weights costs what the method saves


def convolve(x: Tensor, weight: Tensor, bias: Tensor, rectify: bool = False) -> Tensor:
    """`conv2d` with zeros around, so that the size is kept. Without gradients, a CPU does 3 x 3 by Winograd's method.

    `x` is `(B, inputs, H, W)`, at best channels-last, and `weight` is `(outputs, K, K, inputs)` with `K` odd.
    The `bias` is `(outputs,)` or `(B, outputs)`, and `rectify` adds a ReLU.
    """
    (batch, inputs, height, width), (outputs, size, *_) = x.shape, weight.shape
    is_single = x.dtype == torch.float32 and use_kernels(x) and not torch.is_autocast_enabled("cpu")
    suits = is_single and weight.shape[1:] == (3, 3, inputs) and inputs >= LANES and height * width >= _FEWEST_PIXELS
    if not suits or wants_gradient(x, weight, bias):
        result = functional.conv2d(x, weight.permute(0, 3, 1, 2), bias if bias.ndim == 1 else None, padding=size // 2)
        result = result if bias.ndim == 1 else result + bias[..., None, None].to(result.dtype)
        return result.relu_() if rectify else result
    channels, tiles = max(outputs, LANES), batch * -(-height // _TILE) * -(-width // _TILE)
    biases, filters = np.zeros((batch, channels), np.float32), _transformed(as_array(weight))
    biases[:, :outputs], out = as_array(bias), x.new_empty(batch, height, width, channels).numpy()
    arrays = np.ascontiguousarray(x.numpy(force=True).transpose(0, 2, 3, 1)), filters, biases, rectify, out
    run_split(_convolve_blocks, -(-tiles // _BLOCK), _BLOCK * filters.size, *arrays)
    return torch.from_numpy(out[..., :outputs].transpose(0, 3, 1, 2))


@part
def _filter_points(a: Lanes, b: Lanes, c: Lanes, target: Pointer, step: int) -> None:
    ends, weighted_ends = a + c, a * (1 / 24) + c * (1 / 6)
    store(target, 0, a * (1 / 4))
    store(target, step, (ends + b) * (-1 / 6))
    store(target, 2 * step, (ends - b) * (-1 / 6))
    store(target, 3 * step, weighted_ends + b * (1 / 12))
    store(target, 4 * step, weighted_ends - b * (1 / 12))
    store(target, 5 * step, c)


@part
def _input_points(source: Pointer, apart: int, target: Pointer, step: int) -> None:
    a, b, c = load(source, 0), load(source, apart), load(source, 2 * apart)
    d, e, f = load(source, 3 * apart), load(source, 4 * apart), load(source, 5 * apart)
    store(target, 0, a * 4 - c * 5 + e)
    store(target, step, (e - c * 4) + (d - b * 4))
    store(target, 2 * step, (e - c * 4) - (d - b * 4))
    store(target, 3 * step, (e - c) + (d - b) * 2)
    store(target, 4 * step, (e - c) - (d - b) * 2)
    store(target, 5 * step, b * 4 - d * 5 + f)


@part
def _outputs(source: Pointer, apart: int, target: Pointer, step: int) -> None:
    b, c, d, e = load(source, apart), load(source, 2 * apart), load(source, 3 * apart), load(source, 4 * apart)
    store(target, 0, load(source, 0) + (b + c) + (d + e))
    store(target, step, (b - c) + (d - e) * 2)
    store(target, 2 * step, (b + c) + (d + e) * 4)
    store(target, 3 * step, (b - c) + (d - e) * 8 + load(source, 5 * apart))


@part
def _multiply(tiles: Pointer, filters: Pointer, inputs: int, pitch: int, sums: Pointer) -> None:
    """Six tiles, `pitch` apart, times sixteen filters, at one point of the transform."""
    a = b = c = d = e = f = filled(0)
    for k in range(inputs):
        weights, tile = load(filters, k * LANES), at(tiles, k)
        a, b, c = a + weights * tile[0], b + weights * tile[pitch], c + weights * tile[2 * pitch]
        d, e, f = d + weights * tile[3 * pitch], e + weights * tile[4 * pitch], f + weights * tile[5 * pitch]
    for index, value in enumerate((a, b, c, d, e, f)):
        store(sums, index * LANES, value)


@kernel
def _transformed(weight: np.ndarray) -> np.ndarray:
    """Where the channels do not fill their last lanes, those overlap the ones before; here and for the features."""
    (outputs, _, _, inputs), groups = weight.shape, -(-len(weight) // LANES)
    filters = aligned_empty(_POINTS * groups * inputs * LANES, np.float32).reshape(_POINTS, groups, inputs, LANES)
    scratch = aligned_empty((9 * inputs + 3 * _SPAN) * LANES, np.float32)
    taps, half, step = at(scratch, 0), at(scratch, 9 * inputs * LANES), groups * inputs * LANES
    for group in range(groups):
        for lane in range(LANES):
            row = at(weight, (max(min(group * LANES, outputs - LANES), 0) + lane) % outputs * 9 * inputs)
            for k in range(9 * inputs):
                taps[k * LANES + lane] = row[k]
        for k in range(inputs):
            for j in range(3):
                tap, below = at(taps, (j * inputs + k) * LANES), 3 * inputs * LANES
                _filter_points(load(tap, 0), load(tap, below), load(tap, 2 * below), at(half, j * LANES), 3 * LANES)
            for i in range(_SPAN):
                row, target = at(half, 3 * i * LANES), at(filters, i * _SPAN * step + (group * inputs + k) * LANES)
                _filter_points(load(row, 0), load(row, LANES), load(row, 2 * LANES), target, step)
    scratch[0] = 0  # pointers do not keep their array alive; this use does
    return filters


@kernel
def _convolve_blocks(
    start: int, stop: int, x: np.ndarray, filters: np.ndarray, biases: np.ndarray, rectify: bool, out: np.ndarray
) -> None:
    (batch, height, width, inputs), outputs, groups = x.shape, out.shape[3], filters.shape[1]
    down, across, line = -(-height // _TILE), -(-width // _TILE), _SPAN * LANES
    # The spare lanes keep a tile's points out of the same few sets of the cache.
    seen_step, sum_step = _BLOCK * inputs + LANES, (groups * _BLOCK + 1) * LANES
    scratch = aligned_empty(_POINTS * (seen_step + sum_step + 2 * LANES), np.float32)
    scratch[:] = 0  # a last block's missing tiles are multiplied too
    patch, half, seen = at(scratch, 0), at(scratch, _POINTS * LANES), at(scratch, 2 * _POINTS * LANES)
    sums = at(seen, _POINTS * seen_step)
    for block in range(start, stop):
        tiles = range(block * _BLOCK, min((block + 1) * _BLOCK, batch * down * across))
        for tile in tiles:
            image, top, left = tile // (down * across), tile // across % down * _TILE - 1, tile % across * _TILE - 1
            is_inside = 0 <= top <= height - _SPAN and 0 <= left <= width - _SPAN
            for first in range(0, inputs, LANES):
                channel = min(first, inputs - LANES)
                corner = at(x, ((image * height + top) * width + left) * inputs + channel)
                below, beside = width * inputs, inputs
                if not is_inside:
                    for i in range(_SPAN):
                        for j in range(_SPAN):
                            exists = 0 <= top + i < height and 0 <= left + j < width
                            value = load(corner, i * below + j * beside) if exists else filled(0)
                            store(patch, i * line + j * LANES, value)
                    corner, below, beside = patch, line, LANES
                for j in range(_SPAN):
                    _input_points(at(corner, j * beside), below, at(half, j * LANES), line)
                for i in range(_SPAN):
                    target = at(seen, i * _SPAN * seen_step + tile % _BLOCK * inputs + channel)
                    _input_points(at(half, i * line), LANES, target, seen_step)
        for point in range(_POINTS):
            for group in range(groups):
                weights = at(filters, (point * groups + group) * inputs * LANES)
                for first in range(0, len(tiles), _TOGETHER):
                    target = at(sums, point * sum_step + (group * _BLOCK + first) * LANES)
                    _multiply(at(seen, point * seen_step + first * inputs), weights, inputs, inputs, target)
        for tile in tiles:
            image, top, left = tile // (down * across), tile // across % down * _TILE, tile % across * _TILE
            for group in range(groups):
                channel = min(group * LANES, outputs - LANES)
                for j in range(_SPAN):
                    source = at(sums, j * sum_step + (group * _BLOCK + tile % _BLOCK) * LANES)
                    _outputs(source, _SPAN * sum_step, at(half, j * LANES), line)
                for i in range(min(_TILE, height - top)):
                    _outputs(at(half, i * line), LANES, patch, LANES)
                    row = at(out, ((image * height + top + i) * width + left) * outputs + channel)
                    for j in range(min(_TILE, width - left)):
                        value = load(patch, j * LANES) + load(at(biases, image * outputs), channel)
                        store(row, j * outputs, relu(value) if rectify else value)
    scratch[0] = 0
