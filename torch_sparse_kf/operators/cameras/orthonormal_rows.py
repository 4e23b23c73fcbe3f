"""Rows of a fast orthonormal transform: pixels, Hartley, noiselet, Hadamard, Fourier and wavelets."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_choice, check_count, check_image_shape
from torch_sparse_kf._kernels import transforms
from torch_sparse_kf._kernels.dispatch import ArrayMap, apply_linear, use_kernels
from torch_sparse_kf._tensors import as_shape, check_tensor, on_parts, real_dtype, working_dtype
from torch_sparse_kf.operators import seeded
from torch_sparse_kf.operators.properties import Properties
from torch_sparse_kf.operators.seeded import Seeded
from torch_sparse_kf.operators.transforms.wavelets import Wavelet

_LARGEST_FACTOR = 128  # two products transform 128 x 128 pixels
ORDERS = ("natural", "sequency", "coarse-first")
_CENTRE_RADIUS = 0.03  # cycles per sample
_USUAL_LEVELS = 4


class OrthonormalRows(Seeded):
    """Some rows of a unitary map, so that `A A^H = I`."""

    properties = Properties(orthonormal_rows=True, centred=True)
    _per_sample: ClassVar = {"seed": tuple, "_rows": 1, "_signs": 1}

    def norm(self, like: Tensor) -> Tensor:
        return like.new_ones(1, dtype=real_dtype(like.dtype))

    def row_energy(self, like: Tensor) -> Tensor:
        return like.new_ones(1, self.out_size, dtype=real_dtype(like.dtype))

    def forward(self, x: Tensor) -> Tensor:
        lead, x = self._broadcast("x", x, self.in_shape)
        return as_shape(on_parts(self._sample, x.reshape(-1, self.in_size)), (*lead, self.out_size))

    def adjoint(self, y: Tensor) -> Tensor:
        lead, y = self._broadcast("y", y, self.out_shape)
        return on_parts(self._spread, y.reshape(-1, self.out_size)).reshape(*lead, *self.in_shape)

    def _draw(self, frame: int) -> None:
        scores = seeded.bits(self.in_size, self.seed, frame, device=self._cache.device)
        self._rows = seeded.smallest(scores, self.out_size)

    def _sample(self, x: Tensor) -> Tensor:
        """`(B, N)` to `(B, M)`."""
        rows = self._tiled("_rows", x)
        return x.index_select(1, rows) if rows.ndim == 1 else x.gather(1, rows)

    def _spread(self, y: Tensor) -> Tensor:
        """`(B, M)` to `(B, N)`."""
        x, rows = y.new_zeros(len(y), self.in_size), self._tiled("_rows", y)
        return x.index_copy(1, rows, y) if rows.ndim == 1 else x.scatter(1, rows, y)

    def _tiled(self, name: str, flat: Tensor) -> Tensor:
        """A constant: the one vector that all rows of `flat` share, or one for each row."""
        value = self._constant(name, flat)
        return value if value.ndim == 1 or len(value) == len(flat) else value.repeat(len(flat) // len(value), 1)


class PixelMask(OrthonormalRows):
    """`y = x[rows]`: random entries of the signal.

    For a mask of your own, take `rate=1` and put NaN in `y` where an entry was not measured.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.

    Examples:
        >>> PixelMask((2, 2), rate=1)(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[1., 2., 3., 4.]])
    """

    properties = Properties("pixel-mask", orthonormal_rows=True, disjoint_rows=True, centred=True)


class _SignFlipped(OrthonormalRows):
    """`y = (H (signs * x))[rows]` for a symmetric transform `H`."""

    _compiled: tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]

    def _transform(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def _sample(self, x: Tensor) -> Tensor:
        if use_kernels(x):
            return apply_linear(x, *self._array_maps(x))
        return super()._sample(self._transform(self._tiled("_signs", x) * x))

    def _spread(self, y: Tensor) -> Tensor:
        if use_kernels(y):
            return apply_linear(y, *reversed(self._array_maps(y)))
        return self._tiled("_signs", y) * self._transform(super()._spread(y))

    def _array_maps(self, like: Tensor) -> tuple[ArrayMap, ArrayMap]:
        signs, rows = np.atleast_2d(self._constant("_signs", like).numpy(), self._rows.contiguous().numpy(force=True))
        forward, adjoint = self._compiled
        return lambda x: forward(x, signs, rows), lambda y: adjoint(y, signs, rows)


class Scrambled(_SignFlipped):
    """`y = (H (s * x))[rows]`, with random signs `s` and the orthonormal Hartley transform `H`. Any size works.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.

    Examples:
        >>> Scrambled((29, 31), rate=0.1)(torch.ones(2, 29, 31)).shape
        torch.Size([2, 90])
    """

    properties = Properties("scrambled", orthonormal_rows=True, mixes=True, centred=True)
    _compiled = transforms.hartley_rows, transforms.hartley_adjoint

    def _draw(self, frame: int) -> None:
        super()._draw(frame)
        self._signs = seeded.signs(self.in_size, self.seed, frame, 1, device=self._cache.device)

    def _transform(self, x: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(x, norm="ortho")
        mirrored = (spectrum.real + spectrum.imag)[:, 1 : (x.shape[1] + 1) // 2].flip(1)
        return torch.cat([spectrum.real - spectrum.imag, mirrored], 1)


class Noiselet(_SignFlipped):
    """Random rows of the orthonormal real noiselet transform, whose entries are `+-1 / sqrt(N)`. `N` is a power of two.

    It is computed as a Hadamard transform after the sign flips `(-1)^floor(ones(k) / 2)`, with `ones(k)` the number
    of set bits. For `N` a power of four these are, up to order and sign, the sums of the complex noiselets' real
    and imaginary parts; otherwise they are the normalised sums and differences of pairs of those.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.

    Examples:
        >>> Noiselet((128, 128), rate=0.25).at(7)(torch.ones(1, 128, 128)).shape
        torch.Size([1, 4096])
    """

    properties = Properties("noiselet", orthonormal_rows=True, mixes=True, centred=True)
    _compiled = transforms.hadamard_rows, transforms.hadamard_adjoint

    def _prepare(self) -> None:
        if self.in_size & (self.in_size - 1):
            raise ValueError(f"shape must hold a power of two of entries, got {self.in_shape}; Scrambled takes any")
        ones = np.bitwise_count(np.arange(self.in_size))
        self._signs = torch.from_numpy((1.0 - (ones & 2)) / np.sqrt(self.in_size))
        self._block = torch.from_numpy(scipy.linalg.hadamard(_LARGEST_FACTOR, np.float64))

    def _transform(self, x: Tensor) -> Tensor:
        """A Kronecker product of small Hadamard matrices; each pass moves the digit it transformed to the front."""
        remaining, block = self.in_size, self._constant("_block", x)
        while remaining > 1:
            factor = min(remaining, _LARGEST_FACTOR)
            x = torch.bmm(block[:factor, :factor].expand(len(x), -1, -1), x.unflatten(1, (-1, factor)).mT).flatten(1)
            remaining //= factor
        return x


class Hadamard(Noiselet):
    """`y = (H x)[rows]`: the first `M` Walsh-Hadamard patterns of some order, with entries `+-1 / sqrt(N)`.

    It is matrix-free. `x` is `(..., *shape)`, flattened row by row, and `y` is `(..., M)`, in the patterns' order.

    Args:
        shape: The signal's shape; each side is a power of two.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        order: "natural" is that of `scipy.linalg.hadamard`. "sequency" counts sign changes along the flattened image.
            "coarse-first" counts them along each axis, and grows a square of the lowest.
        fixed: Only so many patterns come from the start of the order, and the rest are drawn at random from the others.
            By default all of them do.
        seed: Of that draw.
        redraw: Draw anew for each frame.

    Examples:
        >>> Hadamard((4, 4), rows=3)(torch.ones(1, 4, 4))
        tensor([[4., 0., 0.]])
        >>> A = Hadamard((64, 64), rate=0.125, fixed=64)  # the coarsest 8 x 8, and 448 others at each frame
    """

    properties = Properties("hadamard", orthonormal_rows=True, centred=True)

    def __init__(
        self,
        shape: int | Sequence[int],
        rate: float = 0.25,
        *,
        rows: int | None = None,
        order: str = "coarse-first",
        fixed: int | None = None,
        seed: int = 0,
        redraw: bool = True,
    ) -> None:
        check_choice("order", order, ORDERS)
        check_count("fixed", fixed, minimum=0, optional=True)
        self._choice = order, fixed  # the base class draws the first frame
        super().__init__(shape, rate, rows=rows, seed=seed, redraw=redraw and fixed is not None)

    def _prepare(self) -> None:
        super()._prepare()
        self._signs = torch.full((self.in_size,), self.in_size**-0.5, dtype=torch.float64)
        self._sequence = torch.from_numpy(_sequence(self.in_shape, self._choice[0]))

    def _draw(self, frame: int) -> None:
        fixed = min(self.out_size, self.out_size if self._choice[1] is None else self._choice[1])
        rows, others = self._cache.uploaded("order", self._sequence).tensor_split([fixed])
        if fixed < self.out_size:
            scores = seeded.bits(len(others), self.seed, frame, device=others.device)
            drawn = _taken(others, seeded.smallest(scores, self.out_size - fixed))
            rows = torch.cat([rows.expand(*drawn.shape[:-1], -1), drawn], -1)
        self._rows = rows


def _taken(values: Tensor, places: Tensor) -> Tensor:
    """`values[places]` along the last axis, where each sample may have its own places."""
    return values.expand(*places.shape[:-1], -1).gather(-1, places)


def _sequence(shape: tuple[int, ...], order: str) -> np.ndarray:
    """The natural index of each pattern, in the given order."""
    size = int(np.prod(shape))
    if order == "natural":
        return np.arange(size)
    if order == "sequency":
        return np.argsort(_sign_changes(size))
    changes = np.stack(np.meshgrid(*(_sign_changes(side) / side for side in shape), indexing="ij")).reshape(-1, size)
    return np.lexsort((*changes, changes.sum(0), changes.max(0)))


def _sign_changes(size: int) -> np.ndarray:
    """Of each row of a Hadamard matrix. Doubling interleaves the rows' halves: as they are, and with one negated."""
    changes = np.zeros(1, int)
    while len(changes) < size:
        changes = np.concatenate([2 * changes + changes % 2, 2 * changes + 1 - changes % 2])
    return changes


class Fourier(OrthonormalRows):
    """`y = fftn(x)[rows]`, orthonormal and complex, with a variable-density random mask.

    A frequency `k`, in cycles per sample, is drawn with priority `1 / (0.03^2 + |k|^2)`, so the centre is always
    covered. For a mask of your own, take `rate=1`, which keeps every frequency in the order of
    `torch.fft.fftn(x).flatten()`, and put NaN in `y` where one was not measured.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.

    Examples:
        >>> y = Fourier((192, 192), rate=0.25)(torch.ones(1, 192, 192))
        >>> y.shape, y.dtype
        (torch.Size([1, 9216]), torch.complex64)
    """

    is_complex = True
    properties = Properties("fourier", orthonormal_rows=True, centred=True)

    def forward(self, x: Tensor) -> Tensor:
        lead, x = self._broadcast("x", x, self.in_shape)
        spectrum = torch.fft.fftn(x.to(working_dtype(x)), s=self.in_shape, norm="ortho")
        return self._sample(spectrum.reshape(-1, self.in_size)).reshape(*lead, self.out_size)

    def adjoint(self, y: Tensor) -> Tensor:
        lead, y = self._broadcast("y", y, self.out_shape)
        spectrum = self._spread(y.to(working_dtype(y)).reshape(-1, self.out_size))
        return torch.fft.ifftn(spectrum.reshape(*lead, *self.in_shape), s=self.in_shape, norm="ortho")

    def _prepare(self) -> None:
        frequencies = np.stack(np.meshgrid(*map(np.fft.fftfreq, self.in_shape), indexing="ij"))
        self._rarity = torch.from_numpy(_CENTRE_RADIUS**2 + np.square(frequencies).sum(0).ravel())
        self._rarity[0] = 0  # the mean is always measured

    def _draw(self, frame: int) -> None:
        rarity = self._cache.uploaded("rarity", self._rarity)
        draws = seeded.uniform(self.in_size, self.seed, frame, device=rarity.device)
        self._rows = seeded.smallest(draws * rarity, self.out_size)


class WaveletPatterns(OrthonormalRows):
    """`y = (W x)[rows]`: some coefficients of an orthonormal wavelet transform with periodic boundaries.

    `W x` is the array `pywt.coeffs_to_array(pywt.wavedec2(x, wavelet, "periodization", levels))[0]`, with the coarsest
    band at the top left. `x` is `(..., H, W)` and `y` is `(..., M)`.

    Args:
        shape: `(H, W)`, each a multiple of `2^levels`.
        rate: `M / N`. Bands come from coarse to fine, and the last level is filled at random.
        rows: `M` itself, instead of the rate.
        mask: `(H, W)`: which coefficients were measured, instead of the rate. Then `y = (W x)[mask]`.
        wavelet: The name of an orthonormal wavelet in PyWavelets.
        levels: The depth; by default 4, or as many as the shape allows.
        fixed: Only so many patterns are the coarsest, and the rest are drawn at random from all others.
        seed: Of the draws.
        redraw: Draw anew for each frame.

    Examples:
        >>> WaveletPatterns((4, 4), rows=1)(torch.ones(1, 4, 4)).round()
        tensor([[4.]])
    """

    properties = Properties("wavelet", orthonormal_rows=True, centred=True)

    def __init__(
        self,
        shape: Sequence[int],
        rate: float = 0.25,
        *,
        rows: int | None = None,
        mask: Tensor | None = None,
        wavelet: str = "haar",
        levels: int | None = None,
        fixed: int | None = None,
        seed: int = 0,
        redraw: bool = True,
    ) -> None:
        shape = check_image_shape(shape)
        halvings = min((side & -side).bit_length() - 1 for side in shape)
        levels = max(1, min(_USUAL_LEVELS, halvings)) if levels is None else levels
        check_count("levels", levels)
        if levels > halvings:
            raise ValueError(f"each side must be a multiple of 2^levels with levels={levels}, got {shape}")
        check_count("fixed", fixed, minimum=0, optional=True)
        if mask is not None and check_tensor("mask", mask).shape != shape:
            raise ValueError(f"mask {tuple(mask.shape)} does not fit images {shape}")
        self._choice = wavelet, levels, fixed  # the base class draws the first frame
        rows = rows if mask is None else int(mask.count_nonzero())
        super().__init__(shape, rate, rows=rows, seed=seed, redraw=redraw and mask is None)
        if mask is not None:
            self._rows = mask.flatten().nonzero()[:, 0].cpu()

    def _prepare(self) -> None:
        (height, width), (wavelet, levels, _) = self.in_shape, self._choice
        self.levels: int = levels
        bands = torch.zeros(self.in_shape, dtype=torch.long, device="cpu")  # four numbers to a level
        for level in range(levels):
            quadrants = bands[: height >> level, : width >> level].unflatten(1, (2, -1)).unflatten(0, (2, -1))
            quadrants[:] = 4 * (levels - level) + torch.arange(4, device="cpu").reshape(2, 1, 2, 1)
        bands[: height >> levels, : width >> levels] = 0
        self._basis, self._fineness = Wavelet(self.in_shape, wavelet, levels=levels), bands.flatten() // 4
        self._by_band = bands.flatten().argsort(stable=True)  # the array's entries, in the basis's order
        self._as_array = self._by_band.argsort()

    def _draw(self, frame: int) -> None:
        fixed, fineness = self._choice[2], self._cache.uploaded("fineness", self._fineness)

        def coarse_first(rows: Tensor) -> Tensor:
            return _taken(rows, _taken(fineness, rows).argsort(stable=True))

        shuffled = seeded.bits(self.in_size, self.seed, frame, device=fineness.device).argsort()
        kept = self.out_size if fixed is None else min(fixed, self.out_size)
        rows, others = coarse_first(shuffled).tensor_split([kept], -1)
        order = seeded.bits(self.in_size - kept, self.seed, frame, 1, device=fineness.device).argsort()
        drawn = _taken(others, order.narrow(-1, 0, self.out_size - kept))
        self._rows = coarse_first(torch.cat([rows, drawn], -1).sort().values)

    def _sample(self, x: Tensor) -> Tensor:
        z = self._basis.adjoint(x.unflatten(1, self.in_shape))
        return super()._sample(z.index_select(1, self._constant("_as_array", x)))

    def _spread(self, y: Tensor) -> Tensor:
        return self._basis(super()._spread(y).index_select(1, self._constant("_by_band", y))).flatten(1)
