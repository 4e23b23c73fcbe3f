"""Sparsifying transforms `x = W z`: the interface, identity, DCT and learnable dictionary; and the gradient."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count, check_finite, check_shape
from torch_sparse_kf._tensors import cast_like, check_tensor, divide, hashed_signs, on_parts, real_dtype, root, squared
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense, promoted_matmul
from torch_sparse_kf.operators.properties import Properties

_PROBES = 16


class Transform(Operator):
    """A synthesis operator from coefficients `(..., K)` to signals `(..., *shape)`; its adjoint is the analysis.

    Unless a subclass overrides `norm` and `is_parseval`, it promises `W W^H = I`.

    Args:
        in_shape: `K`.
        out_shape: The signal's shape.

    Examples:
        >>> isinstance(DCT(4), Transform), DCT((2, 3)).in_shape
        (True, (6,))
    """

    is_parseval: bool = True
    is_stretched: bool = False
    """Whether the signal is resampled to a size that suits the transform."""

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        super().__init__(in_shape, out_shape)
        if self.is_parseval and self.properties == Properties():
            self.properties = Properties(orthonormal_rows=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The signal's."""
        return self.out_shape

    def norm(self, like: Tensor) -> Tensor:
        return like.new_ones(1, dtype=real_dtype(like.dtype))

    def magnitude(self, z: Tensor) -> Tensor:
        """The size of each coefficient, from which reweighted filters set their weights."""
        return z.abs()

    def subbands(self, like: Tensor) -> Tensor:
        """The subband of each coefficient, integer `(K,)`."""
        return torch.zeros(self.in_size, dtype=torch.long, device=like.device)

    def spread(self, sizes: Tensor) -> Tensor:
        """The size of each coefficient `(B, K)` of white noise with the smooth deviations `sizes` `(B, *shape)`.

        It reads the map at each atom's centre, and takes all atoms to be equally long.
        """
        if self.properties.identity:
            return sizes.flatten(1)
        centres, locality = self._cache.get("places", sizes, lambda: self._places(sizes))
        flat = sizes.flatten(1)
        share = self.out_size / self.in_size if self.is_parseval else 1.0
        return share**0.5 * flat.mean(1, keepdim=True).lerp(flat[:, centres], locality)

    @torch.no_grad()
    def _places(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Where each atom lies, and how nearly it lies only there, from 0 to 1. Noise shows both for all at once."""
        probes = torch.stack([hashed_signs(torch.arange(self.out_size, device=like.device), i) for i in range(_PROBES)])
        probes = probes.to(like.dtype).reshape(-1, *self.out_shape)
        plain = self.adjoint(probes)
        centres, locality = torch.zeros_like(plain[0], dtype=torch.long), torch.ones_like(plain[0].real)
        for axis, size in enumerate(self.out_shape):
            angle = torch.arange(size, dtype=like.dtype, device=like.device) * (2 * math.pi / size)
            waves = (wave.reshape(-1, *[1] * (len(self.out_shape) - 1 - axis)) for wave in (angle.cos(), angle.sin()))
            cos, sin = (
                divide((self.adjoint(wave * probes) * plain.conj()).real.sum(0), squared(plain).sum(0))
                for wave in waves
            )
            centres = centres * size + (torch.atan2(sin, cos) * (size / (2 * math.pi))).round().long() % size
            locality = locality * torch.hypot(cos, sin).clamp(max=1)
        return centres, locality


class Identity(Transform):
    """`x = z`, reshaped.

    Args:
        shape: The signal's shape.

    Examples:
        >>> Identity((2, 3))(torch.zeros(4, 6)).shape
        torch.Size([4, 2, 3])
    """

    properties = Properties(orthonormal_rows=True, disjoint_rows=True, identity=True)

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(math.prod(check_shape("shape", shape)), shape)

    def forward(self, z: Tensor) -> Tensor:
        return z.reshape(*self._leading("z", z, self.in_shape), *self.out_shape)

    def adjoint(self, x: Tensor) -> Tensor:
        return x.reshape(*self._leading("x", x, self.out_shape), self.in_size)


class DCT(Transform):
    """The orthonormal DCT-II along every axis: `z_k = c_k sum_n x_n cos(pi k (2n + 1) / 2N)`.

    Args:
        shape: The signal's shape.

    Examples:
        >>> DCT(4).adjoint(torch.ones(1, 4)).round().abs()
        tensor([[2., 0., 0., 0.]])
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        super().__init__(math.prod(check_shape("shape", shape)), shape)

    def forward(self, z: Tensor) -> Tensor:
        z = z.reshape(*self._leading("z", z, self.in_shape), *self.out_shape)
        return on_parts(lambda part: self._along_axes(part, inverse=True), z)

    def adjoint(self, x: Tensor) -> Tensor:
        lead = self._leading("x", x, self.out_shape)
        return on_parts(lambda part: self._along_axes(part, inverse=False), x).reshape(*lead, self.in_size)

    def _along_axes(self, x: Tensor, *, inverse: bool) -> Tensor:
        for size in reversed(self.out_shape):
            k = torch.arange(size, dtype=x.dtype, device=x.device)
            phase = torch.polar(((1 + k.sign()) / size).sqrt(), -math.pi / (2 * size) * k)
            spectrum = (
                torch.fft.fft(x * phase, 2 * size) if inverse else torch.fft.rfft(x, 2 * size)[..., :size] * phase
            )
            x = spectrum.real[..., :size].movedim(-1, -len(self.out_shape))
        return x


class Dictionary(Transform):
    """A learnable dictionary `x = sum_k z_k d_k / |d_k|`.

    Args:
        shape: The signal's shape, with `N` entries.
        atoms: The first atoms as columns `(N, K)`, or their number `K`, to start from an oversampled DCT.

    Examples:
        >>> Dictionary(8, atoms=16)(torch.zeros(2, 16)).shape
        torch.Size([2, 8])
    """

    is_parseval = False

    def __init__(self, shape: int | Sequence[int], atoms: int | Tensor) -> None:
        size = math.prod(check_shape("shape", shape))
        if isinstance(atoms, int):
            check_count("atoms", atoms)
            atoms = torch.cos(math.pi / max(atoms, size) * torch.outer(torch.arange(size) + 0.5, torch.arange(atoms)))
        if check_tensor("atoms", atoms).ndim != 2 or len(atoms) != size:
            raise ValueError(f"atoms must have shape ({size}, K), got {tuple(atoms.shape)}")
        check_finite("atoms", atoms)
        super().__init__(atoms.shape[1], shape)
        self.atoms = nn.Parameter(atoms.detach().to(torch.promote_types(atoms.dtype, torch.float32), copy=True))
        self.is_complex = atoms.is_complex()

    def matrix(self, like: Tensor) -> Tensor:
        atoms = cast_like(self.atoms, like)
        return divide(atoms, root(squared(atoms).sum(0)))[None]

    def forward(self, z: Tensor) -> Tensor:
        self._leading("z", z, self.in_shape)
        return promoted_matmul(z, self.matrix(z)[0].mT).unflatten(-1, self.out_shape)

    def adjoint(self, x: Tensor) -> Tensor:
        flat = x.reshape(*self._leading("x", x, self.out_shape), self.out_size)
        return promoted_matmul(flat, self.matrix(x)[0].conj())

    def norm(self, like: Tensor) -> Tensor:
        return Dense(self.matrix(like)).norm(like)


class Gradient(Operator):
    """`y[a][i] = x[i + 1] - x[i]` along each axis `a`, and zero at its last entry. Its adjoint is minus the divergence.

    `x` is `(..., *shape)` and `y` is `(..., len(axes), *shape)`. Total variation is the sum of the norms over `a`.

    Args:
        shape: The signal's shape, with any number of axes.
        axes: Those of `shape` to take differences along; all of them by default.

    Examples:
        >>> Gradient((2, 3), axes=[-1])(torch.tensor([[1.0, 2.0, 4.0], [0.0, 0.0, 5.0]]))
        tensor([[[1., 2., 0.],
                 [0., 5., 0.]]])
    """

    def __init__(self, shape: int | Sequence[int], axes: Sequence[int] | None = None) -> None:
        shape = check_shape("shape", shape)
        count = len(shape)
        axes = range(count) if axes is None else axes
        valid = isinstance(axes, Sequence) and all(axis in range(-count, count) for axis in axes)
        if not valid or not 0 < len(axes) == len({axis % count for axis in axes}):
            raise ValueError(f"axes must list different axes of the shape {shape}, got {axes!r}")
        super().__init__(shape, (len(axes), *shape))
        self.axes = tuple(axis % count - count for axis in axes)

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        return torch.stack([difference(x, axis) for axis in self.axes], -len(self.out_shape))

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        first, *others = map(difference_adjoint, y.unbind(-len(self.out_shape)), self.axes)
        return sum(others, first)

    def norm(self, like: Tensor) -> Tensor:
        largest = sum(2 - 2 * math.cos(math.pi * (1 - 1 / self.in_shape[axis])) for axis in self.axes)
        return like.new_full((1,), math.sqrt(largest), dtype=real_dtype(like.dtype))


def cosine_matrix(size: int, like: Tensor) -> Tensor:
    """The analysis of `DCT` as a matrix. It takes red, green and blue to a brightness and two differences of colour."""
    k = torch.arange(size, dtype=real_dtype(like.dtype), device=like.device)
    return ((1 + k.sign()) / size).sqrt()[:, None] * torch.cos(math.pi / size * torch.outer(k, k + 0.5))


def across_planes(matrix: Tensor | None, x: Tensor, *, inverse: bool = False) -> Tensor:
    """An orthogonal matrix `(C, C)` applied at each pixel of `x` `(..., C, H, W)`; `None` stands for the identity."""
    return x if matrix is None else ((matrix.mT if inverse else matrix).to(x.dtype) @ x.flatten(-2)).reshape(x.shape)


def volume_dct(x: Tensor, *, inverse: bool = False) -> Tensor:
    """The DCT of volumes `(..., C, H, W)` by matrices, which at their sizes is quicker than by FFT."""
    deep, down, across = (cosine_matrix(size, x).to(x.dtype) for size in x.shape[-3:])
    return across_planes(deep, down.mT @ x @ across if inverse else down @ x @ across.mT, inverse=inverse)


def difference(x: Tensor, axis: int) -> Tensor:
    """One axis of `Gradient`."""
    return x.diff(dim=axis, append=x.narrow(axis, x.shape[axis] - 1, 1))


def difference_adjoint(y: Tensor, axis: int) -> Tensor:
    zero = torch.zeros_like(y.narrow(axis, 0, 1))
    return -y.narrow(axis, 0, y.shape[axis] - 1).diff(dim=axis, prepend=zero, append=zero)
