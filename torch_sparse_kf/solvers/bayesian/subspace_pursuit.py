"""Bayesian Subspace Pursuit (BSP)."""

from torch import Tensor

from torch_sparse_kf._checks import warn_unconverged
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.solvers.bayesian.evidence import Evidence, Fit
from torch_sparse_kf.solvers.bayesian.sparse_bayes import MAX_ITER, TOLERANCE, BayesSolution, learn_sparse

_TRIED_SHARE = 0.25  # of the room left below M
_KEPT_SHARE = 0.25  # of the number tried


def bsp(
    A: Operator | Tensor,
    y: Tensor,
    noise_var: float | Tensor | None = None,
    *,
    threshold: float | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> BayesSolution:
    """Sparse Bayesian learning that admits components in groups and backtracks, on the cost of `fmlm`:

        minimise over prior_var >= 0   log |C| + y^H C^-1 y,   C = noise_var I + A diag(prior_var) A^H

    Each iteration joins the candidates of smallest prior precision to the support, computes the posterior on the union
    and keeps its largest amplitudes. The published group size counts every candidate, which at zero noise is all of
    them. Here a group fills a quarter of the room left below `M`, and the support grows by a quarter of the group.
    A move that does not lower the cost gives way to the best single change, so the search cannot cycle.

    Args:
        A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
        y: Measurements `(B, M)`; NaN is missing.
        noise_var: A number or `(B,)`; `None` estimates it.
        threshold: The evidence that a component needs, as in `fmlm`.
        tol: Stop when no single change lowers the cost by more than this.
        max_iter: The most iterations for one noise level.

    Examples:
        >>> import torch
        >>> A = torch.randn(20, 50, generator=torch.Generator().manual_seed(0))
        >>> bsp(A, (2 * A[:, 7] - A[:, 31])[None], noise_var=0.0).z.nonzero()[:, 1]
        tensor([ 7, 31])
    """
    solution = learn_sparse(A, y, noise_var, expand_and_backtrack, threshold, tol, max_iter)
    warn_unconverged("bsp", solution.converged, "raise max_iter or tol")
    return solution


def expand_and_backtrack(evidence: Evidence, fit: Fit) -> Tensor:
    """Subspace pursuit's move."""
    active = fit.prior > 0
    size = active.sum(1, keepdim=True)
    tried = (_TRIED_SHARE * (evidence.rows - 1 - size)).ceil().clamp(min=0)
    union = evidence.fit(fit.best * (active | _largest(fit.best * ~active, tried)))
    return union.best * _largest(union.mean * (union.best > 0), size + (_KEPT_SHARE * tried).ceil())


def _largest(scores: Tensor, count: Tensor) -> Tensor:
    """A mask of each sample's `count` `(B, 1)` largest positive scores."""
    return (scores.argsort(dim=1, descending=True, stable=True).argsort(1) < count) & (scores > 0)
