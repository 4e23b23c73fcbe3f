"""Sparse Bayesian learning by fast marginal likelihood maximisation (FMLM) or Bayesian Subspace Pursuit (BSP)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torch_sparse_kf import _checks
from torch_sparse_kf._tensors import divide, in_double, real_dtype
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import Scale, checked_frame, without_missing
from torch_sparse_kf.solvers.bayesian import evidence
from torch_sparse_kf.solvers.bayesian.evidence import Evidence, Fit, Search, resolvable

TOLERANCE = 1e-3  # in log-likelihood, far below the price of one component
MAX_ITER = 2000  # room to admit hundreds of components one at a time
_RULES: dict[str, Callable[[Fit], Tensor]] = {
    "likelihood": lambda fit: fit.gain,
    "amplitude": lambda fit: divide(fit.best * fit.s, fit.q),
    "precision": lambda fit: fit.best,
    "correlation": lambda fit: fit.q,
}
_NOISE_ROUNDS = 50
_NOISE_TOLERANCE = 1e-2  # below the sampling error of a variance from thousands of residuals
_WORKING_COPIES = 10  # of the matrix, at the peak of a search
_TRIED_SHARE = 0.25  # of the room left below M, by subspace pursuit
_KEPT_SHARE = 0.25  # of the number tried


@dataclass(frozen=True)
class BayesSolution:
    """The Gaussian posterior under the learned prior, with a status for each sample.

    Attributes:
        z: The posterior mean, exactly zero off the support, `(B, N)`.
        variance: The posterior variances, `(B, N)`.
        prior_var: The learned prior variances `1 / alpha`, `(B, N)`.
        noise_var: The noise variance that was used or estimated, `(B,)`.
        converged: Whether no change of a single variance gains more than the tolerance, `(B,)`.
        iterations: Proposals tried, `(B,)`.
    """

    z: Tensor
    variance: Tensor
    prior_var: Tensor
    noise_var: Tensor
    converged: Tensor
    iterations: Tensor


def fmlm(
    A: Operator | Tensor,
    y: Tensor,
    noise_var: float | Tensor | None = None,
    *,
    rule: str = "likelihood",
    threshold: float | None = None,
    tol: float = TOLERANCE,
    max_iter: int = MAX_ITER,
) -> BayesSolution:
    """Sparse Bayesian learning that admits one component at a time:

        minimise over prior_var >= 0   log |C| + y^H C^-1 y,   C = noise_var I + A diag(prior_var) A^H

    Each iteration admits the component that `rule` ranks first, and re-estimates or drops the active ones. The factors
    `s_i = noise_var a_i^H C^-1 a_i` and `q_i = noise_var a_i^H C^-1 y` (unit columns, `i` left out of `C`) are scaled
    by the noise variance, so `noise_var=0` is valid. Gradients are those of the local optimum that was found.

    Args:
        A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
        y: Measurements `(B, M)`; NaN is missing.
        noise_var: A number or `(B,)`; `None` estimates it.
        rule: Admit the largest gain in `"likelihood"`, the largest posterior `"amplitude"`, the smallest prior
            `"precision"`, or the largest `"correlation"` `|q_i|` with the residual.
        threshold: A component is active while `|q_i|^2 > threshold noise_var s_i`. The default is 1, which is plain
            maximum likelihood, or `1 + 2 log N` (complex: `1 + log N`) if the noise is estimated, since at 1 the
            estimate collapses to zero.
        tol: Stop when no single change lowers the cost by more than this.
        max_iter: The most iterations for one noise level.

    Examples:
        >>> A = torch.randn(20, 50, generator=torch.Generator().manual_seed(0))
        >>> fmlm(A, (2 * A[:, 7] - A[:, 31])[None], noise_var=0.0).z.nonzero()[:, 1]
        tensor([ 7, 31])
    """
    solution = learn_sparse(A, y, noise_var, search_by("fmlm", rule, threshold, tol, max_iter))
    _checks.warn_unconverged("fmlm", solution.converged, "raise max_iter or tol")
    return solution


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
    solution = learn_sparse(A, y, noise_var, search_by("bsp", "likelihood", threshold, tol, max_iter))
    _checks.warn_unconverged("bsp", solution.converged, "raise max_iter or tol")
    return solution


def search_by(method: str, rule: str, threshold: float | None, tol: float, max_iter: int) -> Search:
    """A user's choices, checked."""
    _checks.check_choice("search", method, ("fmlm", "bsp"))
    _checks.check_choice("rule", rule, _RULES)
    _checks.check_positive("threshold", threshold, optional=True)
    _checks.check_positive("tol", tol)
    _checks.check_count("max_iter", max_iter)
    if threshold is not None and threshold < 1:
        raise ValueError(f"threshold must be >= 1, got {threshold:g}")
    return Search(_expand_and_backtrack if method == "bsp" else partial(_one_at_a_time, rule), threshold, tol, max_iter)


def dense_matrix(A: Operator, y: Tensor) -> Tensor:
    """The matrix of `A` in double precision, if there is room for the copies that sparse Bayesian learning makes."""
    what = f"sparse Bayesian learning on {len(y)} x {A.out_size} x {A.in_size} entries"
    advice = "use a matrix-free filter such as RWL1DF (rwl1-df) or DCSAMP (dcs-amp)"
    _checks.check_memory(what, _WORKING_COPIES * len(y) * A.out_size * A.in_size, in_double(y), advice)
    return A.matrix(y).to(in_double(y).dtype)


def learn_sparse(A: Operator | Tensor, y: Tensor, noise_var: float | Tensor | None, search: Search) -> BayesSolution:
    """The posterior under the prior that the search finds. It takes turns with any estimate of the noise."""
    y, A = checked_frame(y, A)
    _checks.check_finite("y", y, allow_nan=True)
    _checks.check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    usual = evidence.universal_threshold(A.in_size, is_complex=y.is_complex()) if noise_var is None else 1.0
    search = search._replace(threshold=search.threshold or usual)
    y, A = without_missing(y, A)
    dtype, D, y = y.dtype, dense_matrix(A, y), in_double(y)
    scale = Scale.of(y, A)
    power, rows = scale.measurement, (D != 0).any(2).sum(1, keepdim=True)
    noise = scale.noise_var[:, 0] if noise_var is None else torch.as_tensor(noise_var, dtype=power.dtype).to(y.device)
    noise = resolvable(_checks.broadcast("noise_var", noise, (len(y),))[:, None], power, dtype)

    prior, iterations = None, torch.zeros(len(y), dtype=torch.long, device=y.device)
    for remaining in reversed(range(_NOISE_ROUNDS)):
        prior, converged, steps = evidence.maximise(D, y, noise, search, start=prior)
        iterations = iterations + steps
        z, variance, misfit, determined = evidence.posterior(D, y, noise, prior)
        if noise_var is not None:
            break
        estimate = resolvable(misfit / (rows - determined).clamp(min=1), power, dtype)
        settled = (estimate - noise).abs() <= _NOISE_TOLERANCE * noise
        converged = converged & settled[:, 0]
        if settled.all() or not remaining:
            break
        noise = torch.where(settled, noise, estimate)
    assert prior is not None
    variance, prior, noise = (field.to(real_dtype(dtype)) for field in (variance, prior, noise[:, 0]))
    return BayesSolution(z.to(dtype), variance, prior, noise, converged, iterations)


def _one_at_a_time(rule: str, _: Evidence, fit: Fit) -> Tensor:
    """FMLM's move."""
    active = fit.prior > 0
    first = torch.where(~active & (fit.best > 0), _RULES[rule](fit), -1).argmax(1, keepdim=True)
    return fit.best * active.scatter(1, first, True)


def _expand_and_backtrack(problem: Evidence, fit: Fit) -> Tensor:
    """Subspace pursuit's move."""
    active = fit.prior > 0
    size = active.sum(1, keepdim=True)
    tried = (_TRIED_SHARE * (problem.rows - 1 - size)).ceil().clamp(min=0)
    union = problem.fit(fit.best * (active | _largest(fit.best * ~active, tried)))
    return union.best * _largest(union.mean * (union.best > 0), size + (_KEPT_SHARE * tried).ceil())


def _largest(scores: Tensor, count: Tensor) -> Tensor:
    """A mask of each sample's `count` `(B, 1)` largest positive scores."""
    return (scores.argsort(dim=1, descending=True, stable=True).argsort(1) < count) & (scores > 0)
