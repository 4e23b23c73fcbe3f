"""What an operator does, where it has not declared it: found by applying it to a probe."""

import torch
from torch import Tensor

from torch_sparse_kf._tensors import complex_dtype, divide, energy, has_values, inner, normalised, root, working_dtype
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import balanced

_MOST_UNEVEN = 2.5  # orthogonal rows give 1, a random square matrix 2, and a blur one pixel wide 6
_POWER_STEPS = 8
_SCANNERS = ("mri", "fourier")
_COARSE_SHARE = 0.6  # of a flat picture; k-space has its centre, where a random mixture has only its rate


@torch.no_grad()
def samples_kspace(A: Operator) -> bool:
    """Whether it is complex and sees the coarse part of a picture nearly whole, as a scanner does."""
    if A.properties.instrument in _SCANNERS or not A.is_complex:
        return A.is_complex
    flat = _like(A).new_ones(1, *A.in_shape)
    return bool(inner(flat, A.project(flat)).median() > _COARSE_SHARE * A.in_size)


def is_ill_conditioned(A: Operator, like: Tensor | None = None) -> bool:
    """Whether most samples are. It waits for the device, and in a traced step it goes by what `A` declares."""
    found = ill_conditioned_samples(A, like := _like(A) if like is None else like)
    return (
        bool(found.float().median()) if isinstance(found, Tensor) and has_values(like) else A.properties.ill_conditioned
    )


@torch.no_grad()
def ill_conditioned_samples(A: Operator, like: Tensor) -> Tensor | bool:
    """Where `A.project` is far from a projection, even once the signal's mean no longer dominates the rows.

    The test is the mean square of its eigenvalues over their mean. It gives `(B,)` or `(1,)`, unless `A` declares it.
    """
    declared = A.properties
    is_even = declared.orthonormal_rows or declared.disjoint_rows or declared.mixes or declared.instrument in _SCANNERS
    if declared.ill_conditioned or is_even:
        return declared.ill_conditioned
    _, A = balanced(like.new_zeros(A.batch or 1, A.out_size), A.flattened())
    probe = A._probe(0, like).to(like.dtype).expand(A.batch or 1, *A.in_shape)
    seen = A.project(probe)
    return divide(energy(seen), inner(probe, seen)) > _MOST_UNEVEN


def largest_projection(A: Operator, like: Tensor) -> Tensor:
    """The largest eigenvalue of `project` once `A` is `balanced`, `(B,)` or `(1,)`, from a few power iterations."""

    @torch.no_grad()
    def compute() -> Tensor:
        _, even = balanced(like.new_zeros(A.batch or 1, A.out_size), A)
        x = (A._probe(0, like) + 0.1).to(like.dtype)
        for _ in range(_POWER_STEPS):
            x = even.project(normalised(x))
        return root(energy(x))

    return A._derived("largest projection", like, compute)


def _like(A: Operator) -> Tensor:
    """A tensor where the operator keeps its own, and in their precision."""
    held = [tensor for tensor in (*A.parameters(), *A.buffers()) if tensor.is_floating_point() or tensor.is_complex()]
    dtype = complex_dtype(working_dtype(*held)) if A.is_complex else working_dtype(*held)
    return torch.zeros(1, dtype=dtype, device=held[0].device if held else None)
