"""What Cartesian and non-Cartesian scans share: coils, and a sampling that changes from frame to frame."""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._kernels import coil_encoding
from torch_sparse_kf._kernels.coil_encoding import Stencils
from torch_sparse_kf._kernels.dispatch import ArrayMap, apply_linear, is_plain, shortcut_is_valid
from torch_sparse_kf._tensors import (
    as_dtype,
    as_shape,
    cast_like,
    check_tensor,
    complex_dtype,
    divide,
    free_to_inspect,
    gradient_only,
    per_sample,
    positive,
    squared,
)
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.properties import Properties


class _Powers(NamedTuple):
    means: Tensor  # of each coil's `|maps|^2`, (B or 1, C)
    peak: Tensor  # of their sum over the coils, (B or 1,)
    inverse_peak: Tensor


class CoilOperator(Operator):
    """`y[c] = F(maps[c] * x)`. A subclass defines `F` for one frame's sampling; without maps `y` has no coil axis."""

    is_complex = True
    properties = _without_maps = Properties("mri", centred=True)
    _per_sample: ClassVar[dict[str, Any]] = {"maps": 3, "_sampling": 2}

    def __init__(
        self, shape: tuple[int, ...], samples: Sequence[int], sampling: Tensor, maps: Tensor | None, given: Tensor
    ) -> None:
        """`sampling` has time first, or one entry there for all frames. Gradients go to what it was `given` as."""
        if maps is not None:
            if check_tensor("maps", maps).ndim not in (3, 4) or maps.shape[-2:] != shape or maps.numel() == 0:
                raise ValueError(f"maps {tuple(maps.shape)} do not fit images {shape}: expected (C,H,W) or (B,C,H,W)")
            if free_to_inspect(maps):
                check_finite("maps", maps)
            maps = as_dtype(maps if maps.ndim == 4 else maps[None], complex_dtype(maps.dtype))
        super().__init__(shape, samples if maps is None else (maps.shape[-3], *samples))
        self.maps, self.batch = maps, len(maps) if maps is not None and len(maps) > 1 else None
        self.frames = len(sampling) if len(sampling) > 1 else None
        self._sequence, self._sampling = sampling if self.frames else None, sampling[0]
        if maps is None:
            self.properties = self._without_maps
        self._learned = gradient_only(given).reshape(sampling.shape) if given.requires_grad else None

    def forward(self, x: Tensor) -> Tensor:
        if self._fuses(x):
            return fused(self, x, "x", *encoding(self._kernel_constants(x), self.out_shape))
        return self._encode(self._to_coils(x))

    def adjoint(self, y: Tensor) -> Tensor:
        if self._fuses(y):
            return fused(self, y, "y", *reversed(encoding(self._kernel_constants(y), self.out_shape)))
        _, y = self._broadcast("y", y, self.out_shape)
        return self._from_coils(self._decode(as_dtype(y, complex_dtype(y.dtype))))

    def normal(self, x: Tensor) -> Tensor:
        if self._fuses(x):
            return self._fused_normal(x)
        return self._from_coils(self._normal(self._to_coils(x)))

    def at(self, frame: int) -> Self:
        if self.frames is None or self._sequence is None:
            return self
        if not 0 <= frame < self.frames:
            raise ValueError(f"the sampling covers {self.frames} frames, but frame {frame} was asked for")
        sampling = self._cache.uploaded("sampling", self._sequence)[frame]
        learned = None if self._learned is None else self._learned[frame : frame + 1]
        return self._replaced(frames=None, _sequence=None, _sampling=sampling, _learned=learned)

    def coils(self, like: Tensor) -> tuple[Tensor, Operator]:
        if self.maps is None:
            return like.new_ones(1, 1, *self.in_shape, dtype=complex_dtype(like.dtype)), self
        one_coil = self._replaced(maps=None, out_shape=self.out_shape[1:], properties=self._without_maps)
        one_coil.batch, one_coil._learned = self.batch if self._sampling.ndim == 3 else None, None
        return self._constant("maps", like), one_coil

    def _samplings(self, like: Tensor) -> Tensor:
        """This frame's, `(S, ...)`: one for each sample, or one for all."""
        return self._constant("_sampling", like).reshape(-1, *self._sampling.shape[-2:])

    def _for_coils(self, values: Tensor) -> Tensor:
        """What each sampling gives, `(S, ...)`, ready to multiply all of its coils."""
        return values[0] if len(values) == 1 else values if self.maps is None else values.unsqueeze(1)

    def _change(self, like: Tensor) -> Tensor | None:
        """Zeros in the shape of this frame's sampling, which carry its gradient; `None` if none is wanted."""
        return cast_like(self._learned[0], like) if self._learned is not None and torch.is_grad_enabled() else None

    def _encode(self, images: Tensor) -> Tensor:
        raise NotImplementedError

    def _decode(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def _normal(self, images: Tensor) -> Tensor:
        """`F^H F`."""
        return self._decode(self._encode(images))

    def _stencils(self, like: Tensor) -> list[Stencils]:
        """One for each sampling."""
        raise NotImplementedError

    def _fuses(self, like: Tensor) -> bool:
        """Whether the compiled kernels apply. They are faster from two coils on, and give the maps no gradient."""
        if self.maps is None or self.maps.shape[1] == 1:
            return False
        if torch.is_grad_enabled() and (self.maps.requires_grad or self._learned is not None):
            return False
        is_single = isinstance(like, Tensor) and like.dtype in (torch.float32, torch.complex64)
        if not (is_single and like.numel() > 0 and is_plain(like)):
            return False
        return shortcut_is_valid(self, "_stencils", "forward", "adjoint", "normal", "precondition")

    def _fused_normal(self, x: Tensor, density: Tensor | None = None, *, per_peak: bool = False) -> Tensor:
        normal = self._normal_kernel(x, density, per_peak=per_peak)
        return fused(self, x, "x", normal, normal)

    def _normal_kernel(self, like: Tensor, density: Tensor | None = None, *, per_peak: bool = False) -> ArrayMap:
        each = enumerate(self._kernel_constants(like, per_peak))
        return _by_sample(coil_encoding.normal, [(*own, None if density is None else density[s]) for s, own in each])

    def _kernel_constants(self, like: Tensor, per_peak: bool = False) -> list[tuple[Tensor, Stencils]]:
        """Each sampling's packed maps and stencils. A kernel takes many samples' maps, but only one sampling."""
        stencils = self._cache.get("stencils", like := like.real, lambda: self._stencils(like))
        maps = self._packed_maps(like, per_peak)
        return [(maps if 1 in (len(maps), len(stencils)) else maps[s : s + 1], own) for s, own in enumerate(stencils)]

    def _packed_maps(self, like: Tensor, per_peak: bool, along: int | None = None) -> Tensor:
        """`like` is real. With `per_peak`, the maps' overall size is undone. For lines, name the axis to transform."""

        def pack() -> Tensor:
            maps = self._constant("maps", like)
            maps = divide(maps, per_sample(self._powers(like).peak.sqrt(), maps)) if per_peak else maps
            return coil_encoding.packed(maps if along is None else maps.transpose(along, -2).transpose(-3, -1))

        return self._cache.get(f"packed {per_peak} {along}", like, pack, self.maps)

    def _to_coils(self, x: Tensor) -> Tensor:
        _, x = self._broadcast("x", x, self.in_shape)
        x = as_dtype(x, complex_dtype(x.dtype))
        return x if self.maps is None else x.unsqueeze(-3) * self._own_maps(x)

    def _from_coils(self, images: Tensor) -> Tensor:
        if self.maps is None:
            return images
        maps_H = self._cache.get("conjugates", images, lambda: self._own_maps(images).conj().resolve_conj(), self.maps)
        return (images * maps_H).sum(-3)

    def _own_maps(self, like: Tensor) -> Tensor:
        maps = self._constant("maps", like)
        return maps if self.batch else maps[0]

    def _powers(self, like: Tensor) -> _Powers:
        def compute() -> _Powers:
            power = like.real.new_ones(1, 1, 1, 1) if self.maps is None else squared(self._constant("maps", like))
            peak = power.sum(1).amax((1, 2))
            return _Powers(power.mean((2, 3)), peak, (1 / positive(peak)).to(like.dtype))

        return self._cache.get("powers", like, compute, self.maps)

    def _per_peak(self, tensor: Tensor, axes: int) -> Tensor:
        """Undo the maps' overall size, for a tensor with `axes` axes after the batch."""
        shape = *([-1] if self.batch else []), *[1] * axes
        return tensor if self.maps is None else tensor * self._powers(tensor).inverse_peak.reshape(shape)


def _by_sample(kernel: Callable[..., np.ndarray], constants: Sequence[Sequence[Any]]) -> ArrayMap:
    """`kernel(array, *constants[b])` for the entries of each sample `b`. Entry `n` is one of sample `n % B`."""
    if (batch := len(constants)) == 1:
        return lambda array: kernel(array, *constants[0])

    def each(array: np.ndarray) -> np.ndarray:
        results = [kernel(np.ascontiguousarray(array[b::batch]), *own) for b, own in enumerate(constants)]
        return np.stack(results, 1).reshape(len(array), *results[0].shape[1:])

    return each


def encoding(constants: Sequence[tuple[Tensor, Stencils]], shape: Sequence[int]) -> tuple[ArrayMap, ArrayMap]:
    """The kernels' map to readings of this `shape`, which has the coils first, and its adjoint."""
    by_coil = shape[0], math.prod(shape[1:])
    encode = _by_sample(coil_encoding.encode, [(*own, by_coil) for own in constants])
    decode = _by_sample(coil_encoding.decode, constants)
    return lambda x: encode(x).reshape(-1, *shape), lambda y: decode(y.reshape(-1, *by_coil))


def fused(A: Operator, tensor: Tensor, name: str, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
    """Apply kernels, which take one leading axis, to `x` or to `y`."""
    shape = A.in_shape if name == "x" else A.out_shape
    lead, tensor = A._broadcast(name, as_dtype(tensor, torch.complex64), shape)
    result = apply_linear(as_shape(tensor, (lead.numel(), *shape)), forward, adjoint)
    return as_shape(result, (*lead, *result.shape[1:]))
