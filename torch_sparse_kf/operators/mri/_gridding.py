"""The non-uniform FFT in torch: an FFT on a finer grid, interpolated by an exponential of a semicircle."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._kernels.coil_encoding import WIDTH, Stencils

_SHARPNESS = 0.976 * math.pi  # for each grid point of the kernel's width, on an endless grid (Barnett et al., 2019)
_COMPACT = 1.25  # the compiled kernels' oversampling, which gives four digits at their width
_NODES = 64  # of the quadrature for the kernel's Fourier transform


class Gridding(NamedTuple):
    """For `M` samples, the grid `points` `(M, width^2)` around each and their `weights`; and the image's `taper`."""

    points: Tensor
    weights: Tensor
    taper: Tensor

    @classmethod
    def of(cls, angles: Tensor, shape: tuple[int, ...]) -> "Gridding":
        """`angles` is `(2, M)`, in radians a pixel."""
        width = 14 if angles.dtype == torch.float64 else 7  # about one digit for each point
        points, weights, taper = _along_axes(angles, shape, [2 * size for size in shape], width)
        return cls(
            (points[0][:, :, None] * (2 * shape[1]) + points[1][:, None]).flatten(1),
            (weights[0][:, :, None] * weights[1][:, None]).flatten(1),
            taper,
        )

    def to_samples(self, images: Tensor) -> Tensor:
        height, width = self.taper.shape
        padded = functional.pad(images * self.taper, (0, width, 0, height))
        spectrum = torch.fft.fft2(padded.roll((-(height // 2), -(width // 2)), (1, 2))).flatten(1)
        return (spectrum.index_select(1, self.points.flatten()).unflatten(1, self.points.shape) * self.weights).sum(2)

    def to_images(self, samples: Tensor) -> Tensor:
        height, width = self.taper.shape
        spread = (samples[:, :, None] * self.weights).flatten(1)
        grid = samples.new_zeros(len(samples), 4 * height * width).index_add(1, self.points.flatten(), spread)
        padded = torch.fft.ifft2(grid.unflatten(1, (2 * height, 2 * width)), norm="forward")
        return padded.roll((height // 2, width // 2), (1, 2)).narrow(1, 0, height).narrow(2, 0, width) * self.taper


def stencils_at(angles: Tensor, shape: tuple[int, ...]) -> Stencils:
    """Gridding for the compiled kernels, scaled as an orthonormal transform."""
    grid = tuple(scipy.fft.next_fast_len(max(math.ceil(_COMPACT * size), 2 * WIDTH), True) for size in shape)
    points, weights, taper = _along_axes(angles, shape, grid, WIDTH)
    places, scale = torch.arange(angles.shape[1]), 1 / math.sqrt(math.prod(shape))
    return Stencils.of(torch.stack(points, 1), torch.stack(weights, 1), places, scale * taper, grid)


def _along_axes(
    angles: Tensor, shape: Sequence[int], grid: Sequence[int], width: int
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """For each axis the grid's points `(M, width)` around each sample and their weights; and the image's taper."""
    offsets = torch.arange(width, dtype=angles.dtype, device=angles.device)
    points, weights, tapers = [], [], []
    for angle, size, length in zip(angles.unbind(), shape, grid, strict=True):
        position, sharpness = angle[:, None] * (length / (2 * math.pi)), _SHARPNESS * width * (1 - size / (2 * length))
        near = (position - width / 2).ceil() + offsets
        points.append(near.long() % length)
        weights.append(_kernel((near - position) * (2 / width), sharpness))
        tapers.append(_taper(size, length, width, sharpness, angles))
    return points, weights, tapers[0][:, None] * tapers[1]


def _kernel(z: Tensor, sharpness: float) -> Tensor:
    return (sharpness * ((1 - z.square()).clamp(min=0).sqrt() - 1)).exp()


def _taper(size: int, length: int, width: int, sharpness: float, like: Tensor) -> Tensor:
    """One over the kernel's Fourier transform, by the midpoint rule."""
    z = (torch.arange(_NODES, dtype=like.dtype, device=like.device) + 0.5) / _NODES
    pixels = torch.arange(size, dtype=like.dtype, device=like.device) - size // 2
    waves = (pixels[:, None] * z * (math.pi * width / length)).cos()
    return 1 / (width * (waves * _kernel(z, sharpness)).mean(1))
