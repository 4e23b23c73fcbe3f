"""Coil maps, Fourier transform and sampling in one pass, in single precision, with eight coils side by side in lanes.

Each column is multiplied by its maps and transformed while it is in the cache. A *sheet* is one image under one group
of eight coils. Cartesian sampling is gridding with a kernel one point wide, and whole rows skip it.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels.dispatch import kernel, part, run_split
from torch_sparse_kf._kernels.lane_fft import roots_of_unity, transform
from torch_sparse_kf._kernels.lanes import (
    HALF,
    LANES,
    filled,
    imaginary_parts,
    load,
    real_parts,
    store,
    times_i,
    totals,
)
from torch_sparse_kf._kernels.pointers import Pointer, aligned_empty, at

WIDTH = 8  # of the gridding kernel for which the loops are unrolled
_WORK_PER_POINT = 400  # of one transform in all lanes


class Stencils(NamedTuple):
    """How `M` samples are read from the spectrum of an image, once that is multiplied by `taper` and padded.

    Attributes:
        points: Each sample's rows and columns of the grid, `(M, 2, width)`.
        weights: Of those rows and columns, in the same shape.
        places: Where each sample lies among one coil's readings, `(M,)`.
        taper: With the columns first, `(W, H)`.
        rows: Whether any sample reads each row of the grid.
        width: Of the grid.
    """

    points: np.ndarray
    weights: np.ndarray
    places: Tensor
    taper: np.ndarray
    rows: np.ndarray
    width: int

    @classmethod
    def of(cls, points: Any, weights: Any, places: Tensor, taper: Any, grid: tuple[int, ...]) -> "Stencils":
        """From arrays or tensors, with the `taper` as an image."""
        points, weights = np.ascontiguousarray(points, np.int32), np.ascontiguousarray(weights)
        rows = np.bincount(points[:, 0].ravel(), minlength=grid[0]) > 0
        return cls(points, weights, places, np.ascontiguousarray(taper.T), rows, grid[1])


def packed(maps: Tensor) -> Tensor:
    """Maps `(B, C, H, W)` as lanes `(B, groups, W, H, 16)`."""
    parts = functional.pad(torch.view_as_real(maps.resolve_conj()), (0, 0, 0, 0, 0, 0, 0, -maps.shape[1] % HALF))
    return parts.unflatten(1, (-1, HALF)).permute(0, 1, 4, 3, 2, 5).flatten(4).contiguous()


def encode(x: np.ndarray, maps: Tensor, stencils: Stencils, shape: tuple[int, int]) -> np.ndarray:
    """The readings `(N, *shape)`, coils first, of images `(N, H, W)`. Image `n` has the maps `n % B`."""
    y = np.zeros((len(x), *shape), np.complex64)
    _transfer(_sampled(x, maps, stencils).view(np.complex64), stencils.places.numpy(), y, False)
    return y


def decode(y: np.ndarray, maps: Tensor, stencils: Stencils) -> np.ndarray:
    """The adjoint of `encode`."""
    samples = np.zeros((len(y) * maps.shape[1], len(stencils.points), LANES), np.float32)
    _transfer(samples.view(np.complex64), stencils.places.numpy(), y, True)
    return _combined(samples, maps, stencils)


def normal(x: np.ndarray, maps: Tensor, stencils: Stencils, density: Tensor | None) -> np.ndarray:
    """`decode(density * encode(x))`."""
    samples = _sampled(x, maps, stencils)
    if density is not None:
        samples *= density.numpy()[:, None]
    return _combined(samples, maps, stencils)


def normal_of_rows(x: np.ndarray, maps: Tensor, response: Tensor) -> np.ndarray:
    """The same where whole rows are sampled, so that only the columns are transformed, eight side by side.

    `maps` are `packed` with their coils and columns swapped, and `response` is `(H,)` or `(B, H)`.
    """
    (count, height, width), (_, strips, coils, *_) = x.shape, maps.shape
    x = np.pad(x, ((0, 0), (0, 0), (0, -width % HALF))) if width % HALF else np.ascontiguousarray(x)
    result, responses = np.empty_like(x), response.numpy().reshape(-1, height)
    arrays = x.view(np.float32), maps.numpy(), responses, roots_of_unity(height), result.view(np.float32)
    run_split(_filter_columns, count * strips, 2 * _WORK_PER_POINT * height * coils, *arrays)
    return result[..., :width]


def _sampled(x: np.ndarray, maps: Tensor, stencils: Stencils) -> np.ndarray:
    points, weights, _, taper, rows, width = stencils
    sheets, height = len(x) * maps.shape[1], len(rows)
    grid, samples = _empty(sheets, height, width + 1), _empty(sheets, len(points))
    encoding = maps.numpy(), taper, rows, roots_of_unity(height)
    run_split(_columns_to_grid, sheets * x.shape[2], _WORK_PER_POINT * height, x.view(np.float32), encoding, grid)
    work = _WORK_PER_POINT * width * int(np.count_nonzero(rows)) // height
    run_split(_transform_rows, sheets * height, work, grid, rows, roots_of_unity(width), x.shape[2])
    run_split(_interpolate, sheets * len(points), 3 * LANES * points.shape[2] ** 2, grid, points, weights, samples)
    return samples


def _combined(samples: np.ndarray, maps: Tensor, stencils: Stencils) -> np.ndarray:
    points, weights, _, taper, rows, width = stencils
    height, groups = len(rows), maps.shape[1]
    grid = _empty(len(samples), height, width + 1)
    x = np.zeros((len(samples) // groups, *taper.shape[::-1]), np.complex64)
    work = _WORK_PER_POINT * width * int(np.count_nonzero(rows)) // height
    run_split(_spread, len(samples) * height, work, grid, (points, weights, rows), samples)
    run_split(_transform_rows, len(samples) * height, work, grid, rows, roots_of_unity(width), width)
    encoding, work = (maps.numpy(), taper, rows, roots_of_unity(height)), _WORK_PER_POINT * height * groups
    run_split(_columns_from_grid, len(x) * len(taper), work, x.view(np.float32), encoding, grid)
    return x


def _empty(*shape: int) -> np.ndarray:
    """Lanes that are aligned with the cache's lines. A grid has a spare column, or its rows would share a few sets."""
    return torch.empty(*shape, LANES, dtype=torch.float32).numpy()


@part
def _wrapped(index: int, size: int) -> int:
    return index + size if index < 0 else index


@part
def _is_run(near: Pointer, width: int) -> bool:
    """Whether a sample's columns are `WIDTH` neighbours, as they are unless they wrap around."""
    return width == WIDTH and near[WIDTH] < near[2 * WIDTH - 1]


@kernel
def _filter_columns(
    start: int, stop: int, x: np.ndarray, maps: np.ndarray, responses: np.ndarray, roots: np.ndarray, out: np.ndarray
) -> None:
    batch, strips, coils, height, _ = maps.shape
    length, pitch = height * LANES, strips * LANES
    apart = length + 5 * LANES  # a load waits for any store that lies a multiple of 4096 bytes away
    scratch = aligned_empty(4 * apart, np.float32)
    line, spare, pixels, total = at(scratch, 0), at(scratch, apart), at(scratch, 2 * apart), at(scratch, 3 * apart)
    for task in range(start, stop):
        image, strip = task // strips, task % strips
        first, response = image * height * pitch + strip * LANES, at(responses, image % len(responses) * height)
        for i in range(height):
            store(pixels, i * LANES, load(at(x, first), i * pitch))
            store(total, i * LANES, filled(0))
        for coil in range(coils):
            gains = at(maps, ((image % batch * strips + strip) * coils + coil) * length)
            for i in range(height):
                gain, value = load(gains, i * LANES), load(pixels, i * LANES)
                store(line, i * LANES, real_parts(gain) * value + imaginary_parts(gain) * times_i(value))
            line, spare = transform(line, spare, height, at(roots, 0))
            for i in range(height):
                store(spare, _wrapped(-i, height) * LANES, load(line, i * LANES) * response[i])
            line, spare = transform(spare, line, height, at(roots, 0))
            for i in range(height):
                gain, value, so_far = load(gains, i * LANES), load(line, i * LANES), load(total, i * LANES)
                store(total, i * LANES, so_far + real_parts(gain) * value - imaginary_parts(gain) * times_i(value))
        for i in range(height):
            store(at(out, first), i * pitch, load(total, i * LANES))
    scratch[0] = 0  # pointers do not keep their array alive; this use does


@kernel
def _columns_to_grid(start: int, stop: int, x: np.ndarray, encoding: tuple, grid: np.ndarray) -> None:
    maps, taper, rows, roots = encoding
    (batch, groups, width, height, _), (_, size, pitch, _) = maps.shape, grid.shape
    scratch = aligned_empty(2 * size * LANES, np.float32)
    line, spare = at(scratch, 0), at(scratch, size * LANES)
    for task in range(start, stop):
        sheet, column = task // width, task % width
        pixels = at(x, 2 * (sheet // groups * height * width + column))
        coils = at(maps, (sheet % (batch * groups) * width + column) * height * LANES)
        for i in range(height - height // 2, size - height // 2):
            store(line, i * LANES, filled(0))
        for i in range(height):
            gains, pixel = load(coils, i * LANES) * taper[column, i], at(pixels, 2 * i * width)
            store(line, _wrapped(i - height // 2, size) * LANES, gains * pixel[0] + times_i(gains) * pixel[1])
        line, spare = transform(line, spare, size, at(roots, 0))
        target = at(grid, (sheet * size * pitch + _wrapped(column - width // 2, pitch - 1)) * LANES)
        for i in range(size):
            if rows[i]:
                store(target, i * pitch * LANES, load(line, i * LANES))
    scratch[0] = 0


@kernel
def _columns_from_grid(start: int, stop: int, x: np.ndarray, encoding: tuple, grid: np.ndarray) -> None:
    """Both axes are read backwards, which makes their transforms inverse ones."""
    maps, taper, rows, roots = encoding
    (batch, groups, width, height, _), (_, size, pitch, _) = maps.shape, grid.shape
    scratch = aligned_empty(2 * size * LANES, np.float32)
    line, spare = at(scratch, 0), at(scratch, size * LANES)
    for task in range(start, stop):
        image, column = task // width, task % width
        pixels = at(x, 2 * (image * height * width + column))
        for sheet in range(image * groups, (image + 1) * groups):
            source = at(grid, (sheet * size * pitch + _wrapped(width // 2 - column, pitch - 1)) * LANES)
            coils = at(maps, (sheet % (batch * groups) * width + column) * height * LANES)
            for i in range(size):
                store(line, i * LANES, load(source, i * pitch * LANES) if rows[i] else filled(0))
            line, spare = transform(line, spare, size, at(roots, 0))
            for i in range(height):
                gains, values = load(coils, i * LANES), load(line, _wrapped(height // 2 - i, size) * LANES)
                real, imaginary = totals(gains * values, times_i(gains) * values)
                pixels[2 * i * width] += taper[column, i] * real
                pixels[2 * i * width + 1] += taper[column, i] * imaginary
    scratch[0] = 0


@kernel
def _transform_rows(start: int, stop: int, grid: np.ndarray, rows: np.ndarray, roots: np.ndarray, width: int) -> None:
    size = len(roots)
    scratch = aligned_empty(size * LANES, np.float32)
    for task in range(start, stop):
        if rows[task % len(rows)]:
            row = at(grid, task * (size + 1) * LANES)
            for j in range(width - width // 2, size - width // 2):
                store(row, j * LANES, filled(0))
            result, _ = transform(row, at(scratch, 0), size, at(roots, 0))
            for j in range(size):
                store(row, j * LANES, load(result, j * LANES))
    scratch[0] = 0


@kernel
def _interpolate(
    start: int, stop: int, grid: np.ndarray, points: np.ndarray, weights: np.ndarray, samples: np.ndarray
) -> None:
    (count, _, width), (_, height, pitch, _) = points.shape, grid.shape
    for task in range(start, stop):
        first, value = task % count * 2 * width, filled(0)
        near, shares = at(points, first), at(weights, first)
        for i in range(width):
            row, across = at(grid, (task // count * height + near[i]) * pitch * LANES), filled(0)
            if _is_run(near, width):
                for j in range(WIDTH):
                    across = across + load(at(row, near[WIDTH] * LANES), j * LANES) * shares[WIDTH + j]
            else:
                for j in range(width, 2 * width):
                    across = across + load(row, near[j] * LANES) * shares[j]
            value = value + across * shares[i]
        store(at(samples, 0), task * LANES, value)


@kernel
def _spread(start: int, stop: int, grid: np.ndarray, stencils: tuple, samples: np.ndarray) -> None:
    """Fill the rows from `start` to `stop`. Each thread goes through all samples, for its own rows."""
    points, weights, rows = stencils
    (count, _, width), (_, height, pitch, _) = points.shape, grid.shape
    for task in range(start, stop):
        for j in range(pitch * rows[task % height]):
            store(at(grid, 0), (task * pitch + j) * LANES, filled(0))
    for sheet in range(start // height, (stop - 1) // height + 1):
        for sample in range(count):
            near, shares = at(points, sample * 2 * width), at(weights, sample * 2 * width)
            value = load(at(samples, 0), (sheet * count + sample) * LANES)
            for i in range(width):
                task = sheet * height + near[i]
                if start <= task < stop:
                    row, across = at(grid, task * pitch * LANES), value * shares[i]
                    if _is_run(near, width):
                        run = at(row, near[WIDTH] * LANES)
                        for j in range(WIDTH):
                            store(run, j * LANES, load(run, j * LANES) + across * shares[WIDTH + j])
                    else:
                        for j in range(width, 2 * width):
                            store(row, near[j] * LANES, load(row, near[j] * LANES) + across * shares[j])


@kernel
def _transfer(samples: np.ndarray, places: np.ndarray, y: np.ndarray, to_lanes: bool) -> None:
    """Copy the readings `y` to the lanes `samples`, or back."""
    groups = len(samples) // len(y)
    for image, coil in np.ndindex(y.shape[:2]):
        lane, readings = at(samples[image * groups + coil // HALF], coil % HALF), at(y[image, coil], 0)
        for m in range(len(places)):
            if to_lanes:
                lane[m * HALF] = readings[places[m]]
            else:
                readings[places[m]] = lane[m * HALF]
