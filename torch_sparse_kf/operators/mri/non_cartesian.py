"""Radial, spiral and any other trajectory through k-space."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_finite, check_shape
from torch_sparse_kf._kernels import nufft
from torch_sparse_kf._kernels.coil_encoding import WIDTH, Stencils
from torch_sparse_kf._tensors import check_tensor, complex_dtype, free_to_inspect, real_dtype
from torch_sparse_kf.operators.mri._coils import CoilOperator

_SHARPNESS = 0.976 * math.pi  # for each grid point of the kernel's width, on an endless grid (Barnett et al., 2019)
_COMPACT = 1.25  # the compiled kernels' oversampling, which gives four digits at their width
_NODES = 64  # of the quadrature for the kernel's Fourier transform


class Gridding(NamedTuple):
    """The non-uniform FFT in torch: an FFT on a finer grid, interpolated by an exponential of a semicircle.

    For `S` trajectories it holds the `points` `(S, M, width^2)` around each sample, in `S` grids laid end to end,
    their `weights`, and the image's `taper`. Images are `(N, S, H, W)`, and their samples `(N, S, M)`.
    """

    points: Tensor
    weights: Tensor
    taper: Tensor

    @classmethod
    def of(cls, angles: Tensor, shape: tuple[int, ...]) -> "Gridding":
        """`angles` is `(2, S, M)`, in radians a pixel."""
        width = 14 if angles.dtype == torch.float64 else 7  # about one digit for each point
        points, weights, taper = _along_axes(angles, shape, [2 * size for size in shape], width)
        starts = 4 * math.prod(shape) * torch.arange(angles.shape[1], device=angles.device).reshape(-1, 1, 1)
        places = ((starts + points[0] * (2 * shape[1])).unsqueeze(3) + points[1].unsqueeze(2)).flatten(2)
        return cls(places, (weights[0].unsqueeze(3) * weights[1].unsqueeze(2)).flatten(2), taper)

    def to_samples(self, images: Tensor) -> Tensor:
        height, width = self.taper.shape
        padded = functional.pad(images * self.taper, (0, width, 0, height))
        spectrum = torch.fft.fft2(padded.roll((-(height // 2), -(width // 2)), (2, 3))).flatten(1)
        return (spectrum.index_select(1, self.points.flatten()).unflatten(1, self.points.shape) * self.weights).sum(3)

    def to_images(self, samples: Tensor) -> Tensor:
        height, width = self.taper.shape
        grid = samples.new_zeros(*samples.shape[:2], 2 * height, 2 * width)
        spread = grid.flatten(1).index_add(1, self.points.flatten(), (samples.unsqueeze(3) * self.weights).flatten(1))
        padded = torch.fft.ifft2(spread.view_as(grid), norm="forward")
        return padded.roll((height // 2, width // 2), (2, 3)).narrow(2, 0, height).narrow(3, 0, width) * self.taper


def _along_axes(
    angles: Tensor, shape: Sequence[int], grid: Sequence[int], width: int
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """For each axis the grid's points `(S, M, width)` around each sample and their weights; and the image's taper."""
    offsets = torch.arange(width, dtype=angles.dtype, device=angles.device)
    points, weights, tapers = [], [], []
    for angle, size, length in zip(angles.unbind(), shape, grid, strict=True):
        position, sharpness = angle.unsqueeze(2) * (length / math.tau), _SHARPNESS * width * (1 - size / (2 * length))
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


class NonCartesianMRI(CoilOperator):
    """`y[c, m] = sum_r maps[c, r] x[r] exp(-2 pi i k[m] . r / shape) / sqrt(H W)`, with `r` counted from the centre.

    At whole `k` that is `CartesianMRI`. `x` is `(..., H, W)`, and `y` is `(..., C, M)`, or `(..., M)` without maps.
    On a CPU, several coils in single precision go through one compiled NUFFT. Otherwise it is finufft's, if that is
    installed, or gridding in torch with a Toeplitz `A^H A`.
    `precondition` is a density compensation. Gradients reach the trajectory, but not through that.

    Args:
        trajectory: The `k`, `(M, 2)` or `(T, M, 2)`, down and then across, in cycles per field of view.
        shape: `(H, W)`.
        maps: Coil sensitivities `(C, H, W)`, or `(B, C, H, W)` for slices that are tracked as a batch.

    Examples:
        >>> from torch_sparse_kf.operators import golden_angle_spokes, ring_coils
        >>> A = NonCartesianMRI(golden_angle_spokes((32, 32), frames=5, spokes=13), (32, 32), ring_coils((32, 32), 4))
        >>> A.at(3)(torch.ones(1, 32, 32)).shape
        torch.Size([1, 4, 832])
    """

    def __init__(self, trajectory: Tensor, shape: Sequence[int], maps: Tensor | None = None) -> None:
        size = tuple(check_tensor("trajectory", trajectory).shape)
        if len(size) not in (2, 3) or size[-1] != 2 or 0 in size or trajectory.is_complex():
            raise ValueError(f"trajectory must be real, with shape (M, 2) or (T, M, 2), got {trajectory.dtype} {size}")
        if len(shape := check_shape("shape", shape)) != 2:
            raise ValueError(f"shape must be (height, width), got {shape}; 3-D scans are not handled")
        if free_to_inspect(trajectory):
            check_finite("trajectory", trajectory)
        super().__init__(shape, size[-2:-1], trajectory.detach().reshape(-1, *size[-2:]), maps, trajectory)

    def precondition(self, y: Tensor) -> Tensor:
        return self._per_peak(y * self._for_coils(self._density(y)), len(self.out_shape))

    def project(self, x: Tensor) -> Tensor:
        return self._fused_normal(x, self._density(x), per_peak=True) if self._fuses(x) else super().project(x)

    def row_energy(self, like: Tensor) -> Tensor:
        return self._powers(like).means.repeat_interleave(self.out_shape[-1], 1)

    def _encode(self, images: Tensor) -> Tensor:
        images = self._swapped(images, 2)
        flat = images.reshape(-1, self._angles(images).shape[1], *self.in_shape)
        samples = self._to_samples(flat)
        for change, slope in self._derivatives(images):
            samples = samples + change * self._to_samples(slope * flat.detach())
        return self._swapped((samples / math.sqrt(self.in_size)).reshape(*images.shape[:-2], -1), 1)

    def _decode(self, y: Tensor) -> Tensor:
        y = self._swapped(y, 1)
        flat = y.reshape(-1, *self._angles(y).shape[1:]) / math.sqrt(self.in_size)
        images = self._to_images(flat, self.in_shape)
        for change, slope in self._derivatives(y):
            images = images - slope * self._to_images(change * flat.detach(), self.in_shape)
        return self._swapped(images.reshape(*y.shape[:-1], *self.in_shape), 2)

    def _swapped(self, tensor: Tensor, axes: int) -> Tensor:
        """Exchange the batch and the coils, which the last `axes` follow, if each sample has its own trajectory."""
        return tensor if self.maps is None or self._sampling.ndim == 2 else tensor.transpose(-axes - 1, -axes - 2)

    def _derivatives(self, like: Tensor) -> list[tuple[Tensor, Tensor]]:
        """For each axis of a learned trajectory, its `_change`, and what a change multiplies each pixel's wave by."""
        if (change := self._change(like)) is None:
            return []
        down, across = ((torch.arange(size).to(change) - size // 2) * (-2j * math.pi / size) for size in self.in_shape)
        return [(change[:, 0], down[:, None]), (change[:, 1], across)]

    def _normal(self, images: Tensor) -> Tensor:
        if nufft.available(images) or self._learned is not None:  # finufft's grid is smaller than the embedding's
            return super()._normal(images)

        def spectrum() -> Tensor:
            return self._for_coils(torch.fft.fft2(torch.fft.ifftshift(self._psf(images), (1, 2))))

        response = self._cache.get("response", images, spectrum)
        blurred = torch.fft.ifft2(torch.fft.fft2(images, response.shape[-2:]) * response)
        return blurred.narrow(-2, 0, self.in_shape[0]).narrow(-1, 0, self.in_shape[1])

    def _stencils(self, like: Tensor) -> list[Stencils]:
        """Gridding for the compiled kernels, scaled as an orthonormal transform is."""
        angles, shape = self._angles(like), self.in_shape
        grid = tuple(scipy.fft.next_fast_len(max(math.ceil(_COMPACT * size), 2 * WIDTH), True) for size in shape)
        points, weights, taper = _along_axes(angles, shape, grid, WIDTH)
        places, scale = torch.arange(angles.shape[2]), 1 / math.sqrt(math.prod(shape))
        each = zip(torch.stack(points, 2), torch.stack(weights, 2), strict=True)
        return [Stencils.of(*own, places, scale * taper, grid) for own in each]

    def _density(self, like: Tensor) -> Tensor:
        return self._cache.get("density", like.real, lambda: self._compensation(like).contiguous())

    def _psf(self, like: Tensor) -> Tensor:
        """The point spread function, at every distance between two pixels: `(S, 2 H, 2 W)`."""
        ones = like.new_ones(1, *self._angles(like).shape[1:], dtype=complex_dtype(like.dtype))
        return self._to_images(ones / self.in_size, tuple(2 * size for size in self.in_shape)).squeeze(0)

    def _compensation(self, like: Tensor) -> Tensor:
        """`1 / sum_j |<a_m, a_j>|^2` for rows `a`: the diagonal closest to `(A A^H)^-1` (Ong, Uecker and Lustig)."""
        down, across = (1 - (torch.arange(2 * size, device=like.device) - size).abs() / size for size in self.in_shape)
        overlap = self._psf(like) * down.unsqueeze(1) * across
        return 1 / self._to_samples(overlap.unsqueeze(0)).squeeze(0).real.clamp(min=1)

    def _to_samples(self, images: Tensor) -> Tensor:
        if nufft.available(images):
            each = zip(images.unbind(1), self._angles(images).unbind(1), strict=True)
            return torch.stack([nufft.to_samples(*own) for own in each], 1)
        return self._gridding(images, tuple(images.shape[2:])).to_samples(images)

    def _to_images(self, samples: Tensor, shape: tuple[int, ...]) -> Tensor:
        if nufft.available(samples):
            each = zip(samples.unbind(1), self._angles(samples).unbind(1), strict=True)
            return torch.stack([nufft.to_images(*own, shape) for own in each], 1)
        return self._gridding(samples, shape).to_images(samples)

    def _gridding(self, like: Tensor, shape: tuple[int, ...]) -> Gridding:
        return self._cache.get(f"gridding {shape}", like, lambda: Gridding.of(self._angles(like), shape))

    def _angles(self, like: Tensor) -> Tensor:
        """Radians a pixel, `(2, S, M)`."""

        def convert() -> Tensor:
            cycles = self._samplings(like).to(real_dtype(like.dtype)).unbind(2)
            return torch.stack([k * (2 * math.pi / size) for k, size in zip(cycles, self.in_shape, strict=True)])

        return self._cache.get("angles", like, convert)
