"""Pairing measurements with their operator: shapes, precision and missing entries."""

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_tensor, free_to_inspect, sums_finitely
from torch_sparse_kf._kernels.linear import ArrayMap
from torch_sparse_kf._tensors import as_dtype, complex_dtype, real_dtype, working_dtype
from torch_sparse_kf.operators.base import Operator, array_maps
from torch_sparse_kf.operators.dense import Dense, MatrixOperator, as_frame_operator, as_operator


class Masked(Operator):
    """An operator whose rows are zero where `observed` `(B, M)` is false."""

    def __init__(self, inner: Operator, observed: Tensor) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        self.inner, self.observed = inner, observed
        self.is_complex = inner.is_complex
        self.batch = len(observed) if len(observed) > 1 else None

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x) * self.observed

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y * self.observed)

    def norm(self, like: Tensor) -> Tensor:
        if isinstance(self.inner, MatrixOperator):
            return self._cached("norm", like, lambda: Dense(self.matrix(like)[:, None]).norm(like))
        return self.inner.norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.inner.row_energy(like) * self.observed

    def matrix(self, like: Tensor) -> Tensor:
        return self.inner.matrix(like) * self.observed[..., None]

    def _array_maps(self, like: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
        if (maps := array_maps(self.inner, like)) is None:
            return None
        (forward, adjoint), observed = maps, self.observed.numpy()
        return lambda x: forward(x) * observed, lambda y: adjoint(y * observed)


def unmasked(A: Operator) -> Operator:
    return A.inner if isinstance(A, Masked) else A


def observed_rows(y: Tensor, A: Operator) -> Tensor:
    """Which measurements are present, boolean `(B, M)`."""
    return A.observed if isinstance(A, Masked) else torch.ones_like(y, dtype=torch.bool)


def checked_sequence(y: Tensor, A: Operator | Tensor, first: int = 0) -> tuple[Operator, range]:
    """Check `y` `(B, T, M)`, which begins at frame `first`, and return its operator and that operator's frames."""
    if check_tensor("y", y).ndim != 3 or 0 in y.shape:
        raise ValueError(f"y must have shape (B, T, M) and not be empty, got {tuple(y.shape)}")
    check_finite("y", y, allow_nan=True)
    operator, length = as_operator(A), y.shape[1]
    if isinstance(operator, Dense):
        check_finite("A", operator.weight)
    # Matrices that match y frame for frame are those of this call; other operators count from the first frame ever.
    if operator.frames == length:
        return operator, range(length)
    if operator.frames is not None and (isinstance(A, Tensor) or operator.frames < first + length):
        raise ValueError(f"A has {operator.frames} frames but y has {length}; a matrix per sample is (B,1,M,N)")
    return operator, range(first, first + length)


def checked_frame(y: Tensor, A: Operator | Tensor) -> tuple[Tensor, Operator]:
    """Check that `y` `(B, M)` fits `A`, and give `y` the dtype in which the signal is estimated."""
    check_tensor("y", y)
    A = as_frame_operator(A)
    if y.ndim != 2 or y.shape[1:] != A.out_shape or len(y) == 0:
        raise ValueError(f"y must have shape (B, {', '.join(map(str, A.out_shape))}) to fit A, got {tuple(y.shape)}")
    if A.batch not in (None, len(y)):
        raise ValueError(f"A holds matrices for {A.batch} samples, but y has a batch of {len(y)}")
    dtype = working_dtype(y, A.weight) if isinstance(A, Dense) else working_dtype(y)
    y = as_dtype(y, complex_dtype(dtype) if A.is_complex else dtype).resolve_conj()
    if isinstance(A, Dense) and (real_dtype(A.weight.dtype) != real_dtype(dtype) or A.weight.device != y.device):
        A = Dense(A.matrix(y)[:, None], A.in_shape)  # cast once, not at every product
    return y, A


def without_missing(y: Tensor, A: Operator) -> tuple[Tensor, Operator]:
    """Turn each NaN of `y` into a zero measured by a zero row, before any arithmetic can spread it."""
    if free_to_inspect(y):
        if sums_finitely(y):
            return y, A
        check_finite("y", y, allow_nan=True)
    observed = y.isfinite()
    return torch.where(observed, y, 0), Masked(A, observed)
