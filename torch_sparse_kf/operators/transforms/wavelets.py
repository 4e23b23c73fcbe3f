"""Orthonormal wavelets and the dual-tree frame, with periodic boundaries.

`taps` is `(2, kinds, 2, length)`: for the first level and for later ones, each kind of tree's lowpass and highpass.
In torch, `_Matrices` or `_Cascade` maps each tree's coefficients `(B, trees, N)` to signals `(B, *shape)`.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_count, check_shape
from torch_sparse_kf._kernels import transforms as kernels
from torch_sparse_kf._kernels.dispatch import ArrayMap, apply_linear, use_kernels, wants_gradient
from torch_sparse_kf._tensors import on_parts, root, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.transforms.base import Transform, across_planes, cosine_matrix

_Shape = int | Sequence[int]
_LONGEST_STRETCHED = 4096  # stretching is a dense matrix for each axis; a longer signal has little border anyway
_LONGEST_DENSE = 512  # beyond this side, the arithmetic of matrices outweighs the launches that they save
_KINDS = (0, 1, 0, 1), (0, 1, 1, 0)  # of each of the dual tree's four trees, down and across
# Two orthonormal lowpass filters with two vanishing moments, the second half a sample behind the first: `F D` and
# `F D_reversed`, where `D_reversed / D` is the maximally flat allpass of degree 3 with that delay.
_ALLPASS = 1, 5, 3, 1 / 7
_COMMON_FACTOR = (
    0.000996777661449222,
    -0.022308481010105453,
    0.05409513620960511,
    0.1307754645578892,
    0.013647799230259682,
    -0.031127179355505092,
    0.008600091090964605,
)
HILBERT_PAIR = np.convolve(_COMMON_FACTOR, _ALLPASS), np.convolve(_COMMON_FACTOR, _ALLPASS[::-1])


class _Trees(Transform):
    """Separable wavelet trees on the last two axes, padded with zeros or stretched to a multiple of `2^levels`.

    The coefficients run through the planes, then the trees, then from the coarse approximation to the finest details.
    """

    def __init__(self, shape: _Shape, levels: int, taps: np.ndarray, stretch: bool, decorrelate: bool) -> None:
        whole = check_shape("shape", shape)
        check_count("levels", levels)
        self._plane = shape = whole[-2:]
        self._planes = math.prod(whole[:-2])
        self.levels = max(1, min(levels, min(shape).bit_length() - 1))
        self._padded = tuple(math.ceil(size / 2**self.levels) * 2**self.levels for size in shape)
        self._trees = taps.shape[1] ** 2
        super().__init__(self._planes * self._trees * math.prod(self._padded), whole)
        self.is_stretched = stretch and self._padded != shape and max(shape) <= _LONGEST_STRETCHED
        if self.is_stretched:
            self._down, self._across = (_stretching(shape[axis], self._padded[axis]) for axis in (0, -1))
        self._taps, self._adjoint_taps = torch.from_numpy(taps), torch.from_numpy(kernels.adjoint_taps(taps))
        self._rotation = cosine_matrix(whole[-3], self._taps) if decorrelate and len(whole) > 2 else None
        self._banks = (_Matrices if max(self._padded) <= _LONGEST_DENSE else _Cascade)(self._padded, self.levels, taps)
        self._mixing = torch.tensor([[-1.0], [1.0]], device="cpu")  # a pair of trees gives its difference and its sum

    def forward(self, z: Tensor) -> Tensor:
        lead = self._leading("z", z, self.in_shape)
        x = on_parts(lambda part: self._reduced(self._synthesise(part)), z.reshape(-1, self.in_size // self._planes))
        x = x.reshape(*lead, *self.out_shape)
        return x if self._rotation is None else across_planes(self._constant("_rotation", x), x, inverse=True)

    def adjoint(self, x: Tensor) -> Tensor:
        lead = self._leading("x", x, self.out_shape)
        x = x if self._rotation is None else across_planes(self._constant("_rotation", x), x)
        z = on_parts(lambda part: self._analyse(self._enlarged(part)), x.reshape(-1, *self._plane))
        return z.reshape(*lead, self.in_size)

    def subbands(self, like: Tensor) -> Tensor:
        """0 for the approximation, then one number for each kind of detail, from the finest level up."""
        return self._cache.get("subbands", like, lambda: self._numbered_bands(like))

    def _numbered_bands(self, like: Tensor) -> Tensor:
        kinds, size = 2 ** len(self._padded), math.prod(self._padded)
        runs = [(0, size // kinds**self.levels)]
        for level in reversed(range(self.levels)):
            runs += [(level * (kinds - 1) + kind, size // kinds ** (level + 1)) for kind in range(1, kinds)]
        bands = torch.cat([torch.full((count,), band, device=like.device) for band, count in runs])
        return bands.repeat(self._planes * self._trees)

    def _enlarged(self, x: Tensor) -> Tensor:
        if self.is_stretched:
            x = x @ self._constant("_across", x).mT
            return self._constant("_down", x) @ x if x.ndim == 3 else x
        extra = [padded - size for padded, size in zip(self._padded, self._plane, strict=True)]
        return functional.pad(x, [side for size in reversed(extra) for side in (0, size)]) if any(extra) else x

    def _reduced(self, x: Tensor) -> Tensor:
        if self.is_stretched:
            x = x @ self._constant("_across", x)
            return self._constant("_down", x).mT @ x if x.ndim == 3 else x
        return x if self._padded == self._plane else x[(slice(None), *map(slice, self._plane))]

    def _kernels(self, like: Tensor) -> tuple[ArrayMap, ArrayMap]:
        forward, back = (self._constant(name, like).numpy() for name in ("_taps", "_adjoint_taps"))
        return (
            lambda x: kernels.analyse(x, forward, self.levels),
            lambda z: kernels.synthesise(z, back, self.levels, *self._padded),
        )

    def _array_maps(self, like: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
        if len(self._padded) != 2 or self._padded != self.out_shape:
            return None
        analyse, synthesise = self._kernels(like)
        return lambda z: synthesise(z).reshape(len(z), -1), lambda x: analyse(x.reshape(-1, *self._padded))

    def _analyse(self, x: Tensor) -> Tensor:
        if x.ndim == 3 and use_kernels(x):
            return apply_linear(x, *self._kernels(x))
        z = self._banks.adjoint(x)
        if self._trees > 1:
            z = torch.addcmul(z[:, ::2, None], self._constant("_mixing", z), z[:, 1::2, None])
        return z.flatten(1)

    def _synthesise(self, z: Tensor) -> Tensor:
        if len(self._padded) == 2 and use_kernels(z):
            return apply_linear(z, *reversed(self._kernels(z)))
        if self._trees > 1:
            first, second = z.unflatten(1, (2, 2, -1)).split(1, 2)
            z = torch.addcmul(second, self._constant("_mixing", z), first, value=-1)
        return self._banks(z.reshape(len(z), *self._banks.in_shape))


def _stretching(size: int, length: int) -> Tensor:
    """Cosine interpolation, `(length, size)`. Its columns are orthonormal, and it keeps a smooth signal smooth."""
    spectra = scipy.fft.dct(np.eye(size), axis=0, norm="ortho")
    return torch.from_numpy(scipy.fft.idct(spectra, n=length, axis=0, norm="ortho"))


class Wavelet(_Trees):
    """An orthonormal wavelet basis for signals or images: `W W^H = I`, and `W^H W = I` if `2^levels` divides the sizes.

    Args:
        shape: `(N,)`, `(H, W)`, or `(..., H, W)` for images that are each transformed alone.
        wavelet: The name of an orthonormal wavelet in PyWavelets.
        levels: The depth, reduced for small signals.
        stretch: Reach a size that `2^levels` divides by interpolation. Otherwise it is by zeros, whose edge darkens
            the border of an estimate. A filter's named basis is stretched, from sides of 8 on.
        decorrelate: First take the DCT across the planes of `(C, H, W)`, which are then colours or slices.

    Examples:
        >>> W, x = Wavelet((29, 29)), torch.ones(1, 29, 29)
        >>> torch.allclose(W(W.adjoint(x)), x, atol=1e-5)
        True
    """

    def __init__(
        self, shape: _Shape, wavelet: str = "sym4", *, levels: int = 4, stretch: bool = False, decorrelate: bool = False
    ) -> None:
        super().__init__(
            shape, levels, np.tile(with_highpass(named_lowpass(wavelet)), (2, 1, 1, 1)), stretch, decorrelate
        )
        self.arguments = dict(wavelet=wavelet, levels=levels, stretch=stretch, decorrelate=decorrelate)


class DualTree(_Trees):
    """The four times redundant dual-tree wavelet frame for images: six orientations, nearly shift invariant.

    It is a Parseval frame, `W W^H = I`. The real and imaginary parts of each complex wavelet are separate real atoms.

    Args:
        shape: `(H, W)`, or `(..., H, W)` for images that are each transformed alone.
        levels: The depth, reduced for small images.
        stretch: As for `Wavelet`.
        decorrelate: As for `Wavelet`.

    Examples:
        >>> DualTree((128, 128)).adjoint(torch.ones(2, 128, 128)).shape
        torch.Size([2, 65536])
    """

    def __init__(self, shape: _Shape, *, levels: int = 4, stretch: bool = False, decorrelate: bool = False) -> None:
        if len(check_shape("shape", shape)) < 2:
            raise ValueError(f"shape must be (height, width) for the dual tree, got {shape}")
        # Each axis takes half of the factor 1 / sqrt(8) that four trees and their sums and differences need.
        first = with_highpass(named_lowpass("sym5")) / 8**0.25
        early, late = map(with_highpass, HILBERT_PAIR)
        super().__init__(shape, levels, np.array([[first, first], [late, early]]), stretch, decorrelate)
        self.arguments = dict(levels=levels, stretch=stretch, decorrelate=decorrelate)

    def magnitude(self, z: Tensor) -> Tensor:
        """The root mean square of each complex coefficient's two parts, which a small shift leaves alone."""
        power = squared(z).unflatten(-1, (self._planes, 4, -1))
        if use_kernels(power) and not wants_gradient(power):  # no derivative needs guarding at zero
            return power.add_(power.flip(-2)).mul_(0.5).sqrt_().flatten(-3)
        return root((power + power.flip(-2)) / 2).flatten(-3)


def _kinds(taps: np.ndarray, axis: int) -> tuple[int, ...]:
    return (0,) if taps.shape[1] == 1 else _KINDS[axis]


def _lag(length: int, level: int, kind: int) -> int:
    """The second tree starts one sample late, which its later levels keep at half a sample."""
    return length // 2 - 1 + (kind if level == 0 else 0)


class _Matrices(Operator):
    """All levels in one product for each axis. Of the pairs of bands that this gives, those of one level are kept."""

    def __init__(self, shape: tuple[int, ...], levels: int, taps: np.ndarray) -> None:
        super().__init__((len(_kinds(taps, 0)), math.prod(shape)), shape)
        stacks = [
            np.stack([_all_bands(size, levels, taps, kind) for kind in _kinds(taps, axis)])
            for axis, size in enumerate(shape)
        ]
        self._down, self._across = torch.from_numpy(stacks[0]), torch.from_numpy(stacks[-1])
        self._pairs = tuple(stack.shape[1] for stack in stacks)
        self._wanted = torch.from_numpy(_wanted(shape, levels, self._pairs))

    def adjoint(self, x: Tensor) -> Tensor:
        bands = torch.einsum("...w,tvw->t...v", x, self._constant("_across", x))
        if len(self.out_shape) == 2:
            bands = torch.einsum("tuh,tbhv->tbuv", self._constant("_down", x), bands)
        return bands.flatten(2).transpose(0, 1).index_select(2, self._constant("_wanted", x))

    def forward(self, z: Tensor) -> Tensor:
        bands = z.new_zeros(*z.shape[:2], math.prod(self._pairs)).index_copy(2, self._constant("_wanted", z), z)
        bands = bands.unflatten(2, self._pairs)
        if len(self.out_shape) == 2:
            bands = torch.einsum("tuh,btuv->bthv", self._constant("_down", z), bands)
        return torch.einsum("bt...v,tvw->b...w", bands, self._constant("_across", z))


def _all_bands(size: int, levels: int, taps: np.ndarray, kind: int) -> np.ndarray:
    """The rows that give the lowpass and the highpass band of each level of one axis, the finest first."""
    coarse, rows = np.eye(size), []
    for level in range(levels):
        bank = taps[min(level, 1), kind]
        first = np.arange(0, len(coarse), 2) - _lag(bank.shape[1], level, kind)
        windows = coarse[(first + np.arange(bank.shape[1])[:, None]) % len(coarse)]
        coarse, detail = np.tensordot(bank, windows, 1)
        rows += [coarse, detail]
    return np.concatenate(rows)


def _wanted(shape: tuple[int, ...], levels: int, pairs: tuple[int, ...]) -> np.ndarray:
    """Where the coefficients lie among all pairs of bands: the approximation, then the details from coarse to fine."""
    positions, runs = np.arange(math.prod(pairs)).reshape(pairs), []
    for level in reversed(range(levels)):
        for band in list(np.ndindex(*[2] * len(shape)))[level < levels - 1 :]:
            sizes = [size >> (level + 1) for size in shape]
            starts = [2 * whole - (4 - high) * size for whole, size, high in zip(shape, sizes, band, strict=True)]
            runs.append(positions[tuple(slice(a, a + n) for a, n in zip(starts, sizes, strict=True))].ravel())
    return np.concatenate(runs)


class _Cascade(Operator):
    """Level by level and axis by axis, in time that is linear in the size."""

    def __init__(self, shape: tuple[int, ...], levels: int, taps: np.ndarray) -> None:
        super().__init__((len(_kinds(taps, 0)), math.prod(shape)), shape)
        self.levels, self._taps = levels, torch.from_numpy(taps)
        self._choices = [_kinds(taps, axis) for axis in range(len(shape))]

    def adjoint(self, x: Tensor) -> Tensor:
        coarse, details = x[:, None].expand(-1, self.in_shape[0], *self.out_shape), []
        for level in range(self.levels):
            bands = coarse[:, :, None]
            for axis in range(len(self.out_shape)):
                # Filter the first axis and rotate it to the back, putting its two bands with the others.
                bands = self._filter(bands.movedim(3, -1), level, axis, join=False).movedim(-1, 3).flatten(2, 3)
            coarse = bands[:, :, 0]
            details.append(bands[:, :, 1:].flatten(2))
        return torch.cat([coarse.flatten(2), *reversed(details)], 2)

    def forward(self, z: Tensor) -> Tensor:
        axes = len(self.out_shape)
        coarse = z[..., : z.shape[2] >> (axes * self.levels)]
        for level in reversed(range(self.levels)):
            details = z[..., coarse.shape[2] : coarse.shape[2] << axes]
            sizes = (n >> (level + 1) for n in self.out_shape)
            bands = torch.cat([coarse, details], 2).unflatten(2, (-1, *sizes))
            for axis in reversed(range(axes)):
                interleaved = bands.unflatten(2, (-1, 2)).movedim(3, -1).flatten(-2)
                bands = self._filter(interleaved, level, axis, join=True).movedim(-1, 3)
            coarse = bands.flatten(2)
        return coarse.sum(1).unflatten(1, self.out_shape)

    def _filter(self, x: Tensor, level: int, axis: int, *, join: bool) -> Tensor:
        """Split the last axis of `(B, trees, ..., n)` into two bands `(..., n / 2, 2)`, or join interleaved ones."""
        banks = self._constant("_taps", x)[min(level, 1)]
        length, results = banks.shape[-1], []
        for signal, kind in zip(x.unbind(1), self._choices[axis], strict=True):
            lag = _lag(length, level, kind)
            windows = signal.index_select(-1, self._wrapped(x, length - 2 if join else lag)).unfold(-1, length, 2)
            if join:
                phases = banks[kind].unflatten(1, (-1, 2)).flip(1).transpose(0, 1).flatten(0, 1)
                results.append((windows @ phases).flatten(-2).roll(-lag, -1))
            else:
                results.append(windows @ banks[kind].mT)
        return torch.stack(results, 1)

    def _wrapped(self, x: Tensor, lead: int) -> Tensor:
        size, extra = x.shape[-1], self._taps.shape[-1] - 2
        return self._cache.get(
            f"{size} from {lead}", x, lambda: torch.arange(-lead, size + extra - lead, device=x.device) % size
        )


def with_highpass(lowpass: np.ndarray) -> np.ndarray:
    """The bank `(2, length)`."""
    return np.stack([lowpass, lowpass[::-1] * (-1.0) ** np.arange(len(lowpass))])


def named_lowpass(name: str) -> np.ndarray:
    import pywt  # only wavelets need it

    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal or name == "dmey":
        raise ValueError(f"wavelet must name an orthonormal wavelet, such as haar, db4, sym5 or coif2; got {name!r}")
    return np.array(pywt.Wavelet(name).rec_lo)
