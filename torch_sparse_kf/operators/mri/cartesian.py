"""Cartesian k-space with any number of coils."""

import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._kernels import coil_encoding, lane_fft
from torch_sparse_kf._kernels.coil_encoding import Stencils
from torch_sparse_kf._kernels.dispatch import ArrayMap
from torch_sparse_kf._tensors import check_tensor, complex_dtype, free_to_inspect, gradient_only, has_values, real_dtype
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.mri._coils import CoilOperator, encoding, fused
from torch_sparse_kf.operators.properties import Properties

_IMAGE_AXES = (-2, -1)


class CartesianMRI(CoilOperator):
    """`y[c] = mask * F(maps[c] * x)`, with `F` the centred orthonormal FFT, for even and odd sizes.

    `x` is `(..., H, W)`. `y` is `(..., C, H, W)`, or `(..., H, W)` without maps, and zero where it was not sampled.
    A mask that requires gradients gets those of a relaxed one, on which `A^H A` and `A^H y` depend linearly.

    Args:
        mask: What was sampled, `(H, W)` or `(T, H, W)`, with the centre of k-space at `(H // 2, W // 2)`.
        maps: Coil sensitivities `(C, H, W)`, or `(B, C, H, W)` for slices that are tracked as a batch.

    Examples:
        >>> from torch_sparse_kf.operators import random_lines, ring_coils
        >>> A = CartesianMRI(random_lines((32, 32), frames=5, acceleration=4), ring_coils((32, 32), 8))
        >>> A.at(3)(torch.ones(1, 32, 32)).shape
        torch.Size([1, 8, 32, 32])
    """

    _without_maps = Properties("mri", orthonormal_rows=True, centred=True)
    _per_sample: ClassVar[dict[str, Any]] = {**CoilOperator._per_sample, "_varying": lambda _: _IMAGE_AXES}

    def __init__(self, mask: Tensor, maps: Tensor | None = None) -> None:
        if check_tensor("mask", mask).ndim not in (2, 3) or mask.numel() == 0:
            raise ValueError(f"mask must have shape (H, W) or (T, H, W), got {tuple(mask.shape)}")
        if mask.dtype != torch.bool and free_to_inspect(mask) and ((mask != 0) & (mask != 1)).any():
            raise ValueError("mask must hold only 0 and 1")
        shape, masks = tuple(mask.shape[-2:]), (mask != 0).reshape(-1, *mask.shape[-2:])
        super().__init__(shape, shape, masks, maps, mask)
        self._has_fast_sizes = all(map(lane_fft.suits, shape))
        # Along whole lines the transform and its inverse cancel.
        self._varying = (-2,) if _has_whole_lines(mask, -1) else (-1,) if _has_whole_lines(mask, -2) else _IMAGE_AXES

    def precondition(self, y: Tensor) -> Tensor:
        return self._per_peak(y, len(self.out_shape))

    def project(self, x: Tensor) -> Tensor:
        return self._fused_normal(x, per_peak=True) if self._fuses(x) else self._per_peak(self.normal(x), 2)

    def observed(self, like: Tensor) -> Tensor:
        coils = self.out_size // self.in_size
        return self._cache.get("observed", like, lambda: self._samplings(like).flatten(1).repeat(1, coils))

    def norm(self, like: Tensor) -> Tensor:
        return self._powers(like).peak.sqrt()

    def row_energy(self, like: Tensor) -> Tensor:
        return (self._powers(like).means[..., None, None] * self._samplings(like).unsqueeze(1)).flatten(1)

    def _encode(self, images: Tensor) -> Tensor:
        spectrum = torch.fft.fft2(torch.fft.ifftshift(images, _IMAGE_AXES), norm="ortho")
        weights, change = self._weights(images), self._change(images)
        return torch.fft.fftshift(spectrum, _IMAGE_AXES) * (weights if change is None else weights + change)

    def _decode(self, y: Tensor) -> Tensor:
        sampled = y * self._weights(y)
        if self._change(y) is not None:  # a second factor of the mask would take away the gradient where it is zero
            sampled = sampled + gradient_only(y - sampled)
        images = torch.fft.ifft2(torch.fft.ifftshift(sampled, _IMAGE_AXES), norm="ortho")
        return torch.fft.fftshift(images, _IMAGE_AXES)

    def _normal(self, images: Tensor) -> Tensor:
        if self._change(images) is not None:
            return super()._normal(images)
        # A circular convolution commutes with the shifts that centre the image.
        weights = self._weights(images)
        response = self._cache.get("response", images, lambda: torch.fft.ifftshift(weights, _IMAGE_AXES).to(images))
        return torch.fft.ifftn(torch.fft.fftn(images, dim=self._varying) * response, dim=self._varying)

    def _fuses(self, like: Tensor) -> bool:
        return self._has_fast_sizes and super()._fuses(like)

    def _stencils(self, like: Tensor) -> list[Stencils]:
        shape = self.in_shape
        taper = np.full(shape[::-1], 1 / math.sqrt(self.in_size), np.float32).T

        def of(places: np.ndarray) -> Stencils:
            unshifted = [(k - size // 2) % size for k, size in zip(divmod(places, shape[1]), shape, strict=True)]
            points = np.stack(unshifted, 1)[..., None]
            return Stencils.of(points, np.ones(points.shape, np.float32), torch.from_numpy(places), taper, shape)

        return [of(np.flatnonzero(mask)) for mask in self._samplings(like).numpy()]

    def _normal_kernel(self, like: Tensor, density: Tensor | None = None, *, per_peak: bool = False) -> ArrayMap:
        if len(self._varying) == 2:
            return super()._normal_kernel(like, per_peak=per_peak)
        (axis,), like = self._varying, like.real

        def sampled_lines() -> Tensor:
            lines = self._samplings(like).select(-3 - axis, 0).to(like.dtype)
            return torch.fft.ifftshift(lines, 1) / self.in_shape[axis]

        maps, response = self._packed_maps(like, per_peak, axis), self._cache.get("lines", like, sampled_lines)

        def normal(images: np.ndarray) -> np.ndarray:
            rows = coil_encoding.normal_of_rows(images.swapaxes(axis, -2), maps, response)
            return np.ascontiguousarray(rows.swapaxes(axis, -2))

        return normal

    def _packed(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        def pack() -> tuple[Tensor, Operator] | None:
            constants = self._kernel_constants(like)
            places = [stencils.places for _, stencils in constants]
            if len(set(map(len, places))) > 1 or not len(places[0]):
                return None
            rows = torch.arange(0, self.out_size, self.in_size)[:, None] + torch.stack(places)[:, None]
            flat = self._cache.get("flat", like, spectra, self.maps).expand(self.batch or 1, -1)
            flat = flat.gather(1, rows.flatten(1).expand(len(flat), -1))
            return rows.flatten(1).squeeze(0), _SampledPoints(self, constants, flat)

        def spectra() -> Tensor:
            """All of k-space for a flat image, which a guard asks for at every frame."""
            maps = torch.fft.ifftshift(self._constant("maps", like).to(complex_dtype(like.dtype)), _IMAGE_AXES)
            return torch.fft.fftshift(torch.fft.fft2(maps, norm="ortho"), _IMAGE_AXES).reshape(-1, self.out_size)

        if self.maps is None or not self._fuses(like):
            return None
        return pack() if self.maps.requires_grad else self._cache.get("packed", like.real, pack)

    def _weights(self, like: Tensor) -> Tensor:
        dtype = real_dtype(like.dtype)
        return self._cache.get("weights", like, lambda: self._for_coils(self._samplings(like).to(dtype)))


def _has_whole_lines(mask: Tensor, axis: int) -> bool:
    """Unless the mask was expanded along the axis, this waits for its device."""
    return mask.stride(axis) == 0 or (has_values(mask) and not mask.detach().bool().diff(dim=axis).any())


class _SampledPoints(Operator):
    """One frame of a scan with fused kernels, whose `y` holds only the points that were sampled, coil after coil."""

    is_complex = True

    def __init__(self, scan: CartesianMRI, constants: list[tuple[Tensor, Stencils]], flat: Tensor) -> None:
        coils, places, like = scan.out_shape[0], torch.arange(len(constants[0][1].places)), flat
        super().__init__(scan.in_shape, coils * len(places))
        self.batch, self.properties, self._flat = scan.batch, scan.properties, flat
        in_order = [(maps, stencils._replace(places=places)) for maps, stencils in constants]
        encode, decode = encoding(in_order, (coils, len(places)))
        self._encoding = lambda x: encode(x).reshape(len(x), -1), decode
        self._projection = scan._normal_kernel(like, per_peak=True)
        self._inverse_peak = scan._per_peak(like.real.new_ones(1), 1)
        self._row_energy = scan._powers(like).means.repeat_interleave(len(places), 1)

    def forward(self, x: Tensor) -> Tensor:
        return fused(self, x, "x", *self._encoding)

    def adjoint(self, y: Tensor) -> Tensor:
        return fused(self, y, "y", *reversed(self._encoding))

    def precondition(self, y: Tensor) -> Tensor:
        return y * self._inverse_peak

    def project(self, x: Tensor) -> Tensor:
        return fused(self, x, "x", self._projection, self._projection)

    def row_energy(self, like: Tensor) -> Tensor:
        return self._row_energy

    def _flat_response(self, like: Tensor) -> Tensor:
        return self._flat
