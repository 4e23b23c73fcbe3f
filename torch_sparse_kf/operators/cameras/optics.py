"""Cameras that measure through their optics: by blocks, by a coded exposure, or through a blur."""

import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_choice, check_finite, check_image_shape, check_shape
from torch_sparse_kf._tensors import cast_like, check_tensor, divide, in_double, on_parts, real_dtype, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import promoted_matmul
from torch_sparse_kf.operators.properties import Properties

_NEGLIGIBLE = 1e-6  # of the largest eigenvalue of the matrix's Gram matrix
_FAINT = 1e-4  # of a point spread function's peak
BOUNDARIES = ("cropped", "circular", "open")


class Blocks(Operator):
    """`y[i, j] = matrix @ block[i, j].flatten()`: one small matrix measures every block of an image.

    The signal is the whole image `(..., H, W)`, so a filter's prior spans the seams. `y` is `(..., rows, columns, m)`.
    Blocks are flattened row by row, and those at the edge see zeros beyond it. Put NaN in `y` for a missing block.

    Args:
        matrix: `(m, h * w)`.
        shape: `(H, W)`.
        block: `(h, w)`; square by default.

    Examples:
        >>> Blocks(torch.ones(5, 16), (8, 12))(torch.ones(1, 8, 12)).shape
        torch.Size([1, 2, 3, 5])
    """

    properties = Properties("blocks", centred=True)
    _per_sample: ClassVar = {"weight": 2}

    def __init__(self, matrix: Tensor, shape: Sequence[int], block: Sequence[int] | None = None) -> None:
        if check_tensor("matrix", matrix).ndim != 2 or matrix.numel() == 0:
            raise ValueError(f"matrix must have shape (m, h * w), got {tuple(matrix.shape)}")
        check_finite("matrix", matrix)
        shape = check_shape("shape", shape)
        self.block = check_shape("block", (math.isqrt(matrix.shape[1]),) * 2 if block is None else block)
        if len(shape) != 2 or len(self.block) != 2 or math.prod(self.block) != matrix.shape[1]:
            raise ValueError(f"a matrix {tuple(matrix.shape)} does not fit blocks {self.block} of images {shape}")
        grid = [-(-size // side) for size, side in zip(shape, self.block, strict=True)]
        super().__init__(shape, (*grid, len(matrix)))
        self.weight = matrix if matrix.is_floating_point() or matrix.is_complex() else in_double(matrix.float())
        self.is_complex = matrix.is_complex()

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        (height, width), (rows, columns, _) = self.block, self.out_shape
        x = functional.pad(x, (0, columns * width - x.shape[-1], 0, rows * height - x.shape[-2]))
        blocks = x.unflatten(-1, (columns, width)).unflatten(-3, (rows, height)).transpose(-3, -2).flatten(-2)
        return _by_block(blocks, self._constant("weight", x).mT)

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        blocks = _by_block(y, self._constant("weight", y).conj()).unflatten(-1, self.block)
        x = blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)
        return x.narrow(-2, 0, self.in_shape[0]).narrow(-1, 0, self.in_shape[1])

    def precondition(self, y: Tensor) -> Tensor:
        def inverse() -> Tensor:
            weight = in_double(self.weight)
            return cast_like(_linalg.pinv(weight @ weight.mH, rtol=_NEGLIGIBLE, hermitian=True), y)

        return _by_block(y, self._cache.get("inverse", y, inverse).mT)

    def norm(self, like: Tensor) -> Tensor:
        return self._cache.get("norm", like, lambda: cast_like(torch.linalg.matrix_norm(self.weight, 2), like).view(-1))

    def row_energy(self, like: Tensor) -> Tensor:
        def exact() -> Tensor:
            inside = like.real.new_ones(1, *self.in_shape)
            return self._replaced(weight=squared(self.weight))(inside).flatten(1)

        return self._cache.get("row_energy", like, exact)


def _by_block(blocks: Tensor, matrix: Tensor) -> Tensor:
    """Each block's vector `(..., rows, columns, n)` times a matrix `(n, m)`, or times its sample's `(B, n, m)`."""
    return promoted_matmul(blocks.flatten(-3, -2), matrix).unflatten(-2, blocks.shape[-3:-1])


class CodedExposure(Operator):
    """`y = sum_k masks[k] * x[k]`: one exposure holds `K` frames, each seen through its own mask.

    The signal of one step is those frames, `(..., K, H, W)`, and `y` is `(..., H, W)`.

    Args:
        masks: `(K, H, W)`, binary or grey.

    Examples:
        >>> CodedExposure(torch.ones(8, 2, 2))(torch.ones(1, 8, 2, 2))
        tensor([[[8., 8.],
                 [8., 8.]]])
    """

    properties = Properties("snapshot", disjoint_rows=True, centred=True, leading_axis="time")
    _per_sample: ClassVar = {"masks": 3}

    def __init__(self, masks: Tensor) -> None:
        if check_tensor("masks", masks).ndim != 3 or masks.is_complex():
            raise ValueError(f"masks must be real, with shape (K, H, W), got {masks.dtype} {tuple(masks.shape)}")
        check_finite("masks", masks)
        super().__init__(masks.shape, masks.shape[1:])
        self.masks = masks if masks.is_floating_point() else masks.to(torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        return (x * self._constant("masks", x)).sum(-3)

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        return y.unsqueeze(-3) * self._constant("masks", y)

    def norm(self, like: Tensor) -> Tensor:
        return self.row_energy(like).amax(1).sqrt()

    def row_energy(self, like: Tensor) -> Tensor:
        masks = self._constant("masks", like)
        return self._cache.get("row_energy", like, lambda: masks.square().sum(-3).reshape(-1, self.out_size))


class Convolution(Operator):
    """`y[r] = sum_s psf[centre + r - s] x[s]`: the scene as a point spread function blurs it, by FFT.

    `y` is `(..., H, W)`, and so is `x` unless the boundary is open. The centre of a `psf` is at `(h // 2, w // 2)`.

    Args:
        psf: What the sensor records of a point at the centre: real, `(h, w)` of any size, or `(B, h, w)` with one for
            each sample, such as each colour.
        shape: `(H, W)`; by default that of the `psf`, as for a lensless camera.
        boundary: With "cropped", light that falls beside the sensor is lost, and the scene is dark outside the image.
            With "circular", the image wraps around. With "open" the scene goes on, as a photograph's does: `x` is
            wider than `y` on each side by as far as the `psf` reaches.

    Examples:
        >>> A = Convolution(torch.tensor([[1.0, 2.0, 3.0]]), (1, 4))
        >>> A(torch.tensor([[[1.0, 0.0, 0.0, 1.0]]])).round()
        tensor([[[2., 3., 1., 2.]]])
        >>> Convolution(torch.ones(3, 5), (8, 8), boundary="open").in_shape
        (10, 12)
    """

    properties = Properties("convolution", ill_conditioned=True)
    _per_sample: ClassVar = {"psf": 2}

    def __init__(self, psf: Tensor, shape: Sequence[int] | None = None, *, boundary: str = "cropped") -> None:
        if check_tensor("psf", psf).ndim not in (2, 3) or psf.is_complex() or not psf.numel():
            raise ValueError(f"psf must be real, with shape (h, w) or (B, h, w), got {psf.dtype} {tuple(psf.shape)}")
        check_finite("psf", psf)
        check_choice("boundary", boundary, BOUNDARIES)
        shape = check_image_shape(psf.shape[-2:] if shape is None else shape)
        margins = np.array(_reach(psf) if boundary == "open" else (0, 0))
        super().__init__((shape + 2 * margins).tolist(), shape)
        self.psf, self._grid = psf if psf.is_floating_point() else psf.float(), shape
        if psf.ndim == 3:
            self.batch = len(psf)
        if boundary != "circular":  # what wraps around never lands in the picture
            sides = shape + margins + np.array(psf.shape[-2:]) // 2
            self._grid = tuple(scipy.fft.next_fast_len(side, real=True) for side in sides.tolist())

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        return on_parts(lambda part: self._filtered(part, self._response(part), self.out_shape), x)

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        return on_parts(lambda part: self._filtered(part, self._response(part).conj(), self.in_shape), y)

    def precondition(self, y: Tensor) -> Tensor:
        """The rows overlap, so one over each row's energy would amplify a smooth picture many times over."""
        return divide(y, self.norm(y).square().reshape(*self.psf.shape[:-2], 1, 1))

    def norm(self, like: Tensor) -> Tensor:
        return self._response(like.real).abs().amax((-2, -1)).reshape(-1)

    def row_energy(self, like: Tensor) -> Tensor:
        def compute() -> Tensor:
            ones = like.new_ones(1, *self.in_shape, dtype=real_dtype(like.dtype))
            squares = torch.fft.rfft2(self._wrapped(ones).square())
            return self._filtered(ones, squares, self.out_shape).clamp(min=0).flatten(1)

        return self._cache.get("row_energy", like, compute)

    def _filtered(self, x: Tensor, response: Tensor, shape: tuple[int, ...]) -> Tensor:
        whole = torch.fft.irfft2(torch.fft.rfft2(x, self._grid) * response, self._grid)
        return whole.narrow(-2, 0, shape[0]).narrow(-1, 0, shape[1])

    def _response(self, like: Tensor) -> Tensor:
        return self._cache.get("response", like, lambda: torch.fft.rfft2(self._wrapped(like)))

    def _wrapped(self, like: Tensor) -> Tensor:
        """The psf wrapped around the grid, and shifted so that the middle of the scene lands on that of the picture."""
        taps = self._constant("psf", like)
        (height, width), (down, across) = self._grid, taps.shape[-2:]
        padded = functional.pad(taps, (0, -across % width, 0, -down % height))
        wrapped = padded.unflatten(-1, (-1, width)).unflatten(-3, (-1, height)).sum((-4, -2))
        top, left = ((scene - picture) // 2 for scene, picture in zip(self.in_shape, self.out_shape, strict=True))
        return wrapped.roll((-(down // 2) - top, -(across // 2) - left), (-2, -1))


def _reach(psf: Tensor) -> list[int]:
    """How far from its centre it sends any light, down and across. Many are stored in a wide field of zeros."""
    size = psf.detach().abs().reshape(-1, *psf.shape[-2:]).amax(0)
    lit = (size >= _FAINT * size.max()).nonzero()
    return (lit - lit.new_tensor(size.shape) // 2).abs().amax(0).tolist()
