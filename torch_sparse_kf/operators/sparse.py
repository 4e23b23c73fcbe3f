"""Matrices that are mostly zero."""

import functools
from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_memory
from torch_sparse_kf._tensors import squared, working_dtype
from torch_sparse_kf.operators.base import Operator


class Sparse(Operator):
    """`y = A x` for a sparse matrix, in time and memory that grow with its nonzeros.

    Args:
        matrix: `(M, N)`, from `scipy.sparse`.
        shape: Of the signal, whose entries the columns take row by row; by default `(N,)`.

    Examples:
        >>> Sparse(scipy.sparse.eye_array(2, 4), (2, 2))(torch.tensor([[[1.0, 2.0], [3.0, 4.0]]]))
        tensor([[1., 2.]])
    """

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
        lead, values = self._leading("x", x, self.in_shape), self._constant("_values", x)
        terms = x.reshape(-1, self.in_size).index_select(1, self._constant("_columns", x)) * values
        return self._summed(terms, "_rows", self.out_size).reshape(*lead, self.out_size)

    def adjoint(self, y: Tensor) -> Tensor:
        lead, values = self._leading("y", y, self.out_shape), self._constant("_values", y).conj()
        terms = y.reshape(-1, self.out_size).index_select(1, self._constant("_rows", y)) * values
        return self._summed(terms, "_columns", self.in_size).reshape(*lead, *self.in_shape)

    def row_energy(self, like: Tensor) -> Tensor:
        def exact() -> Tensor:
            return self._summed(squared(self._constant("_values", like))[None], "_rows", self.out_size)

        return self._cache.get("row_energy", like, exact)

    def matrix(self, like: Tensor) -> Tensor:
        what = f"a dense {self.out_size} x {self.in_size} operator"
        check_memory(what, 4 * self.out_size * self.in_size, like, "use a matrix-free filter such as RWL1DF (rwl1-df)")
        values, rows, columns = (self._constant(name, like) for name in ("_values", "_rows", "_columns"))
        return values.new_zeros(self.out_size, self.in_size).index_put((rows, columns), values)[None]

    @functools.cached_property
    def _by_columns(self) -> scipy.sparse.csc_array:
        rows, columns, values = (part.numpy(force=True) for part in (self._rows, self._columns, self._values))
        return scipy.sparse.csc_array((values.astype(np.float64), (rows, columns)), (self.out_size, self.in_size))

    def _matched(self, y: Tensor) -> tuple[Tensor, Operator]:
        return y.to(working_dtype(y, self._values)), self

    def _summed(self, terms: Tensor, index: str, size: int) -> Tensor:
        return terms.new_zeros(len(terms), size).index_add(1, self._constant(index, terms), terms)
