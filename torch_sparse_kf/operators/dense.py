"""Matrices as operators, dense or sparse."""

from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf._checks import check_finite, check_memory
from torch_sparse_kf._tensors import (
    as_dtype,
    as_shape,
    cast_like,
    check_tensor,
    complex_dtype,
    divide,
    energy,
    free_to_inspect,
    has_values,
    magnitude,
    per_sample,
    real_dtype,
    root,
    squared,
    working_dtype,
)
from torch_sparse_kf.operators.base import Kept, Operator
from torch_sparse_kf.operators.properties import Properties

_LARGEST_GRAM = 256
_SQUARINGS = 4


class MatrixOperator(Operator):
    """An operator that holds its entries, and hands them out through `matrix`."""

    properties = Properties(explicit=True)

    def forward(self, x: Tensor) -> Tensor:
        lead = self._leading("x", x, self.in_shape)
        return _multiply(as_shape(x, (*lead, self.in_size)), self.matrix(x).mT)

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        return _multiply(y.conj(), self.matrix(y)).conj().resolve_conj().unflatten(-1, self.in_shape)

    def row_energy(self, like: Tensor) -> Tensor:
        return self._derived("row_energy", like, lambda: squared(self.matrix(like)).sum(-1))

    def norm(self, like: Tensor) -> Tensor:
        return self._derived("norm", like, lambda: self._norm_bound(like))

    def _norm_bound(self, like: Tensor) -> Tensor:
        if min(self.in_size, self.out_size) > _LARGEST_GRAM:
            return self._power_norm(like)
        matrix = self.matrix(like)
        # |G^p|_F^(1/p) bounds the Gram matrix's largest eigenvalue tightly, with no factorisation or host round trip.
        bound = root(energy(matrix))
        matrix = divide(matrix, per_sample(bound, matrix))
        gram = matrix @ matrix.mH if self.out_size <= self.in_size else matrix.mH @ matrix
        for squaring in range(_SQUARINGS + 1):
            gram = gram @ gram if squaring else gram
            size = magnitude(gram.flatten(1)).clamp(min=1 / _LARGEST_GRAM)  # only a zero matrix reaches that floor
            gram = gram / per_sample(size, gram)
            bound = bound * size ** (0.5 ** (squaring + 1))
        return bound


class Dense(MatrixOperator):
    """`y = A x` for a matrix `(M, N)`, `(T, M, N)`, `(B, 1, M, N)` or `(B, T, M, N)`.

    Tensors are wrapped in this automatically. Use it yourself to give the signal a shape, or to learn the matrix
    by passing an `nn.Parameter`.

    Args:
        matrix: Its entries.
        shape: Of the signal, which the rows unroll row by row; flat by default.

    Examples:
        >>> A = Dense(torch.ones(5, 12), shape=(3, 4))
        >>> A(torch.ones(2, 3, 4)).shape
        torch.Size([2, 5])
    """

    weight: Tensor
    _per_sample: ClassVar = {"weight": 3}

    def __init__(self, matrix: Tensor, shape: int | Sequence[int] | None = None) -> None:
        if not 2 <= check_tensor("matrix", matrix).ndim <= 4 or matrix.numel() == 0:
            raise ValueError(f"A must have shape (M,N), (T,M,N), (B,1,M,N) or (B,T,M,N), got {tuple(matrix.shape)}")
        super().__init__(matrix.shape[-1] if shape is None else shape, matrix.shape[-2])
        if self.in_size != matrix.shape[-1]:
            raise ValueError(f"shape {self.in_shape} must hold one entry for each of A's {matrix.shape[-1]} columns")
        if free_to_inspect(matrix):
            check_finite("A", matrix)
        if isinstance(matrix, nn.Parameter):
            self.weight = matrix
        else:
            self.register_buffer("weight", matrix)
        # Setting a module's attribute is slow and a Dense is built at every frame, so defaults are left to the class.
        if matrix.is_complex():
            self.is_complex = True
        if matrix.ndim == 4 and matrix.shape[0] > 1:
            self.batch = matrix.shape[0]
        if matrix.ndim > 2 and matrix.shape[-3] > 1:
            self.frames = matrix.shape[-3]

    def at(self, frame: int) -> Operator:
        if self.frames is None:
            return self
        if not 0 <= frame < self.frames:
            raise ValueError(f"the matrices cover {self.frames} frames, but frame {frame} was asked for")
        return Dense(self.weight.narrow(-3, frame, 1), self.in_shape)

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, self.weight) if self._is_one_product(x, self.in_shape) else super().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return y @ self.weight if self._is_one_product(y, self.out_shape) else super().adjoint(y)

    def _is_one_product(self, rows: Tensor, shape: tuple[int, ...]) -> bool:
        """The usual case, which needs no check, cast or reshaping. For a small matrix those outlast the product."""
        weight = self.weight
        fits = isinstance(rows, Tensor) and rows.shape[1:] == shape and weight.ndim == 2 and len(self.in_shape) == 1
        is_alike = fits and rows.dtype == weight.dtype and rows.device == weight.device and rows.is_floating_point()
        return is_alike and type(self) is Dense and not torch._C._is_any_autocast_enabled()

    def matrix(self, like: Tensor) -> Tensor:
        weight = self.weight
        return cast_like(weight[:, 0] if weight.ndim == 4 else weight[:1] if weight.ndim == 3 else weight[None], like)

    def _matched(self, y: Tensor) -> tuple[Tensor, Operator]:
        y = as_dtype(y, working_dtype(y, weight := self.weight))
        if real_dtype(weight.dtype) == real_dtype(y.dtype) and weight.device == y.device:
            return y, self
        return y, Dense(self.matrix(y)[:, None], self.in_shape)  # cast once, not at every product

    def _derived(self, name: str, like: Tensor, compute: Callable[[], Kept]) -> Kept:
        """Kept for as long as the matrix is the same tensor, and has not been written to."""
        if not has_values(like) or (weight := self.weight).requires_grad or weight.is_inference():
            return compute()
        if self._cache.stamp != (stamp := (weight.data_ptr(), weight._version)):
            self._cache = self._cache.for_another_frame()
            self._cache.stamp = stamp
        return self._cache._kept((name, like.device, like.dtype), compute, None)


def promoted_matmul(rows: Tensor, matrix: Tensor) -> Tensor:
    """`rows @ matrix`, complex if either is. The result has the rows' precision, under autocast too."""
    dtype = complex_dtype(rows.dtype) if matrix.is_complex() else rows.dtype
    return (rows.to(dtype) @ matrix.to(dtype)).to(dtype)


def _multiply(rows: Tensor, matrices: Tensor) -> Tensor:
    """Row vectors `(..., B, K)` times matrices `(B, K, L)` or `(1, K, L)`, in the rows' precision."""
    if rows.is_complex() and not matrices.is_complex():
        return torch.complex(_multiply(rows.real, matrices), _multiply(rows.imag, matrices))
    rows = as_dtype(rows, matrices.dtype)
    if matrices.shape[0] == 1:
        return as_dtype(rows @ matrices[0], rows.dtype)
    lead = torch.broadcast_shapes(rows.shape[:-1], matrices.shape[:1])
    by_sample = rows.expand(*lead, -1).reshape(-1, lead[-1], rows.shape[-1]).transpose(0, 1)
    return (by_sample @ matrices).transpose(0, 1).reshape(*lead, -1).to(rows.dtype)


class Sparse(Operator):
    """`y = A x` for a sparse matrix, in time and memory that grow with its nonzeros.

    Args:
        matrix: `(M, N)`, from `scipy.sparse`.
        shape: Of the signal, whose entries the columns take row by row; by default `(N,)`.

    Examples:
        >>> Sparse(scipy.sparse.eye_array(2, 4), (2, 2))(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[1., 2.]])
    """

    _per_sample: ClassVar = {"_rows": 1, "_columns": 1, "_values": 1}

    def __init__(self, matrix: scipy.sparse.sparray, shape: int | Sequence[int] | None = None) -> None:
        if not scipy.sparse.issparse(matrix) or matrix.ndim != 2:
            raise TypeError(f"matrix must be a scipy.sparse matrix, got {type(matrix).__name__}")
        super().__init__(matrix.shape[1] if shape is None else shape, matrix.shape[0])
        if self.in_size != matrix.shape[1]:
            raise ValueError(f"shape {self.in_shape} must hold one entry for each of A's {matrix.shape[1]} columns")
        entries = scipy.sparse.coo_array(matrix, copy=True)
        entries.sum_duplicates()
        self._rows, self._columns = (torch.from_numpy(index.astype(np.int64)) for index in (entries.row, entries.col))
        self._values = torch.from_numpy(entries.data.astype(np.result_type(entries.dtype, np.float32)))
        check_finite("A", self._values)
        self.is_complex = self._values.is_complex()

    def forward(self, x: Tensor) -> Tensor:
        x = self._broadcast("x", x, self.in_shape)[1].flatten(-len(self.in_shape))
        rows, columns, values = self._entries(x)
        return _summed(x.gather(-1, columns.expand(*x.shape[:-1], -1)) * values, rows, self.out_size)

    def adjoint(self, y: Tensor) -> Tensor:
        lead, y = self._broadcast("y", y, self.out_shape)
        rows, columns, values = self._entries(y)
        terms = y.gather(-1, rows.expand(*lead, -1)) * values.conj()
        return _summed(terms, columns, self.in_size).unflatten(-1, self.in_shape)

    def row_energy(self, like: Tensor) -> Tensor:
        rows, _, values = self._listed(like)
        return self._cache.get("row_energy", like, lambda: _summed(squared(values), rows, self.out_size))

    def matrix(self, like: Tensor) -> Tensor:
        what, size = f"a dense {self.out_size} x {self.in_size} operator", self.out_size * self.in_size
        check_memory(what, 4 * (self.batch or 1) * size, like, "use a matrix-free filter such as RWL1DF (rwl1-df)")
        rows, columns, values = self._listed(like)
        return _summed(values, rows * self.in_size + columns, size).unflatten(1, (self.out_size, -1))

    def by_columns(self) -> list[scipy.sparse.csc_array]:
        """For a solver on the host: each sample's matrix in double precision, or the one that all share."""
        like = torch.empty(0, dtype=torch.float64, device="cpu")

        def convert() -> list[scipy.sparse.csc_array]:
            each = zip(*(part.numpy() for part in self._listed(like)), strict=True)
            return [scipy.sparse.csc_array((values, (i, j)), (self.out_size, self.in_size)) for i, j, values in each]

        return self._cache.get("by columns", like, convert)

    def _listed(self, like: Tensor) -> Sequence[Tensor]:
        return torch.atleast_2d(*torch.broadcast_tensors(*self._entries(like)))

    def _entries(self, like: Tensor) -> list[Tensor]:
        """Their rows, columns and values, `(K,)` or `(B, K)`."""
        return [self._constant(name, like) for name in ("_rows", "_columns", "_values")]

    def _matched(self, y: Tensor) -> tuple[Tensor, Operator]:
        return y.to(working_dtype(y, self._values)), self


def _summed(terms: Tensor, places: Tensor, size: int) -> Tensor:
    return terms.new_zeros(*terms.shape[:-1], size).scatter_add(-1, places.expand_as(terms), terms)
