"""The search for prior variances that maximise the marginal likelihood, shared by FMLM and subspace pursuit.

With `C = noise_var I + D diag(prior) D^H`, the cost is `noise_var (log |C| + y^H C^-1 y + price * active components)`.
It and the factors `s` and `q` are scaled by the noise variance, so they stay finite as it vanishes.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._tensors import divide, free_to_inspect, has_values, root, squared

SYNC_EVERY = 8  # iterations between waits for an accelerator
_INDEPENDENT = 1e-10  # the least share of a new column's energy that must lie outside the active columns' span
_LEAST_RIDGE = 1e-13  # keeps the Gram matrix of duplicate columns positive definite
_NEWTON_STEPS = 3
_NEWTON_REACH = 0.5


def resolvable(noise_var: Tensor, power: Tensor, dtype: torch.dtype) -> Tensor:
    """The noise variance, raised to the rounding error of measurements with mean square `power` held in `dtype`."""
    return torch.maximum(noise_var, max((32 * torch.finfo(dtype).eps) ** 2, 1e-14) * power)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Matrices `(B, M, N)` or `(1, M, N)` times vectors `(B, N)`. On a CPU a product from the right is quicker."""
    return (vector[:, None] @ matrix.mT.squeeze(0))[:, 0]


def slots(active: Tensor, width: int | None = None) -> Tensor:
    """Distinct indices `(B, K)` that start with each sample's active entries; inactive ones pad to the fullest."""
    if width is None:
        width = max(1, int(active.sum(1).max())) if has_values(active) else active.shape[1]
    return active.to(torch.uint8).argsort(dim=1, descending=True, stable=True)[:, :width]


def columns_at(matrix: Tensor, index: Tensor) -> Tensor:
    """Columns `index` `(B, K)` of `(B, M, N)` or `(1, M, N)`."""
    return matrix.expand(len(index), -1, -1).gather(2, index[:, None].expand(-1, matrix.shape[1], -1))


def spread(values: Tensor, index: Tensor, size: int) -> Tensor:
    """Put `values` `(B, K)` at `index` in zeros `(B, size)`."""
    return values.new_zeros(len(values), size).scatter(1, index, values)


def _qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """`Q` and an `R` with a positive diagonal. On CUDA, where torch's own loops over the batch, it is CholeskyQR3."""
    if not matrix.is_cuda:
        Q, R = _linalg.qr(matrix)
        signs = R.diagonal(dim1=1, dim2=2).real.detach().sign()
        return Q * signs[:, None], R * signs[..., None]
    # Two passes only improve the condition, so they need no gradient. A shift lets the first get through rounding.
    gram = matrix.detach().mH @ matrix.detach()
    gram.diagonal(dim1=1, dim2=2).mul_(1 + 8 * matrix.shape[2] * torch.finfo(matrix.dtype).eps)
    R = _linalg.cholesky(gram)[0].mH
    Q = _linalg.solve_triangular(R, matrix, upper=True, left=False)
    for is_last in (False, True):
        step = _linalg.cholesky(Q.mH @ Q if is_last else (Q.mH @ Q).detach())[0].mH
        Q, R = _linalg.solve_triangular(step, Q, upper=True, left=False), step @ R
    return Q, R


class UnitPrior:
    """The posterior of `u ~ N(0, I)` seen through `U u + N(0, I)`, for `U` `(B, M, K)`, by one QR factorisation.

    `factor` is a square root of the posterior covariance `(I + U^H U)^-1`, `(B, K, K)`.
    """

    def __init__(self, U: Tensor) -> None:
        self._identity = torch.eye(U.shape[2], dtype=U.dtype, device=U.device).expand(len(U), -1, -1)
        Q, R = _qr(torch.cat([U, self._identity], 1))
        self._range, self.factor = Q[:, : U.shape[1]], _linalg.solve_triangular(R, self._identity, upper=True)

    def mean(self, y: Tensor) -> Tensor:
        return times(self.factor, times(self._range.mH, y))

    def complexity(self, y: Tensor) -> Tensor:
        """`|mean|^2 + log |I + U U^H|`, `(B, 1)`: what the cost of the evidence adds to the squared residual."""
        return (squared(self.mean(y)) - 2 * self.factor.diagonal(dim1=1, dim2=2).real.log()).sum(1, keepdim=True)

    def determined(self) -> Tensor:
        """The effective number of parameters that the measurements fix, `(B, 1)`."""
        return squared(self._range).sum((1, 2))[:, None]

    def whiten(self, columns: Tensor) -> Tensor:
        """`T columns`, with `T^H T = (I + U U^H)^-1`, in `O(M K)` a column."""
        inside = _linalg.solve_triangular(self._identity + self.factor, self._range.mH @ columns, upper=True)
        return columns - self._range @ inside


def factorise(covariance: Tensor, noise_var: Tensor) -> Tensor:
    """The Cholesky factor of `covariance + noise_var I`, with the noise raised to what the precision resolves."""
    diagonal = covariance.diagonal(dim1=1, dim2=2).real
    noise_var = torch.maximum(noise_var, 8 * torch.finfo(diagonal.dtype).eps * diagonal.sum(1, keepdim=True))
    return _linalg.cholesky(covariance + torch.diag_embed(noise_var.expand_as(diagonal)))[0]


def sparsity_and_quality(D: Tensor, y: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """`d_i^H C^-1 d_i` and `d_i^H C^-1 y` for every column, each `(B, N)`, where `C = factor factor^H`."""
    white = _linalg.solve_triangular(factor.mH, D.mH, upper=True, left=False)
    return squared(white).sum(2), times(white, _linalg.solve_triangular(factor, y[..., None], upper=False)[..., 0])


class Fit(NamedTuple):
    """What one choice of prior variances implies. Fields are `(B, N)`, and `cost` is `(B, 1)`."""

    prior: Tensor
    mean: Tensor  # the modulus of the posterior mean
    s: Tensor  # noise_var d_i^H C^-1 d_i, with component i left out of C
    q: Tensor  # noise_var |d_i^H C^-1 y|, likewise
    best: Tensor  # the best prior variance of each component while the others stay; zero if it should be left out
    gain: Tensor  # the fall in cost from that one change
    cost: Tensor


class Evidence(NamedTuple):
    """A batch of regressions on unit or zero columns `D`. The last three fields are `(B, 1)`."""

    D: Tensor
    y: Tensor
    noise_var: Tensor
    threshold: Tensor  # a component is worth its price when q^2 > threshold noise_var s
    rows: Tensor  # the number of observed measurements

    def fit(self, prior: Tensor) -> Fit:
        active, noise_var = prior > 0, self.noise_var
        index = slots(active, None if free_to_inspect(prior) else min(self.D.shape[1:]))
        used, variances = active.gather(1, index), prior.gather(1, index)
        columns = columns_at(self.D, index) * used[:, None]
        ridge = torch.where(used, (noise_var / variances).clamp(min=_LEAST_RIDGE), 1)
        factor, failed = _linalg.cholesky(columns.mH @ columns + torch.diag_embed(ridge))
        identity = torch.eye(index.shape[1], dtype=factor.dtype, device=factor.device)
        inverse = _linalg.solve_triangular(factor, identity, upper=False)
        span = inverse @ columns.mH
        mean = times(inverse.mH, times(span, self.y))
        residual = self.y - times(columns, mean)

        # For an active component, leaving it out is a closed form in the posterior, and free of cancellation.
        precision = 1 / squared(inverse).sum(1)
        size = prior.shape[1]
        projected = squared(span @ self.D).sum(1)
        s = torch.where(active, spread(precision - ridge, index, size), 1 - projected).clamp(min=_LEAST_RIDGE)
        q = torch.where(active, spread(mean.abs() * precision, index, size), times(self.D.mH, residual).abs())

        price = self.threshold - 1 - self.threshold.log()
        ratio = q.square() / (noise_var * s)
        admissible = active | ((s > _INDEPENDENT) & (active.sum(1, keepdim=True) < self.rows))
        relevant = admissible & (ratio > self.threshold)
        best = torch.where(relevant, (ratio - 1) * noise_var / s, 0)
        strength = prior * s / noise_var
        # Where a variance is only re-estimated, the large term `ratio` is in both costs, and is cancelled by hand.
        change = ratio / (1 + strength)
        value = ratio - change - strength.log1p() - price * active
        gain = torch.where(relevant, change - 1 - change.log() - price * ~active, -value)

        log_volume = 2 * factor.diagonal(dim1=1, dim2=2).real.log() - ridge.log()
        penalty = (ridge * squared(mean) + noise_var * (log_volume + price * used)).sum(1, keepdim=True)
        cost = torch.where(failed[:, None] == 0, squared(residual).sum(1, keepdim=True) + penalty, math.inf)
        return Fit(prior, spread(mean.abs(), index, size), s, q, best, noise_var * gain, cost)


class Search(NamedTuple):
    """How the prior variances are looked for."""

    propose: Callable[[Evidence, Fit], Tensor]  # gives those to try next
    threshold: Any  # as in `Evidence`; a number will do
    tol: float
    max_iter: int


def universal_threshold(size: int, *, is_complex: bool) -> float:
    """A threshold that noise alone rarely exceeds in any of `size` components."""
    return 1 + (1 if is_complex else 2) * math.log(size)


def maximise(D: Tensor, y: Tensor, noise_var: Tensor, search: Search, start: Tensor | None) -> tuple[Tensor, ...]:
    """The prior variances `(B, N)`, with the gradient of their optimum; and `converged` and `iterations`, `(B,)`."""
    with torch.no_grad():
        energy, threshold = squared(D).sum(1), search.threshold * torch.ones_like(noise_var)
        if start is None and (squared(times(D.mH, y)) <= threshold * noise_var * energy).all():
            iterations = torch.zeros(len(y), dtype=torch.long, device=y.device)
            return energy.new_zeros(len(y), D.shape[2]), iterations == 0, iterations  # as in most frames of a filter
        rows = (D != 0).any(2).sum(1, keepdim=True)
        sizes = (size.expand(len(y), 1) for size in (noise_var, threshold.clamp(min=1), rows))
        evidence = Evidence(D * divide(torch.ones_like(energy), energy.sqrt())[:, None], y, *sizes)
        first = energy.new_zeros(len(y), D.shape[2]) if start is None else start * energy
        prior, converged, iterations = _climb(evidence, first, search)
        prior = divide(prior, energy)
    return _polish(D, y, noise_var, prior) if prior.any() else prior, converged, iterations


def _climb(evidence: Evidence, prior: Tensor, search: Search) -> tuple[Tensor, ...]:
    """Take each proposal that lowers the cost. After one that falls short, take the best single change, which must."""
    fit, live = evidence.fit(prior), torch.arange(len(prior), device=prior.device)
    found, converged, iterations = prior.clone(), torch.zeros_like(live, dtype=torch.bool), torch.zeros_like(live)
    single_only = stuck = torch.zeros_like(fit.cost, dtype=torch.bool)
    for iteration in range(search.max_iter + 1):
        gain, choice = fit.gain.max(1, keepdim=True)
        done = stuck | (gain <= search.tol * evidence.noise_var)
        found[live], converged[live] = fit.prior, done[:, 0]
        finished = int(done.sum()) if free_to_inspect(prior) or iteration % SYNC_EVERY == 0 else 0
        if finished == len(live) or iteration == search.max_iter:
            break
        if 8 * finished > len(live):
            keep = (~done).nonzero()[:, 0]  # one wait, where a mask would wait for each field
            evidence = Evidence(*(field[keep] if len(field) > 1 else field for field in evidence))
            fit = Fit(*(field[keep] for field in fit))
            live, choice, done, single_only = (field[keep] for field in (live, choice, done, single_only))
        single = fit.prior.scatter(1, choice, fit.best.gather(1, choice))
        trial = evidence.fit(torch.where(single_only, single, search.propose(evidence, fit)))
        fall = fit.cost - trial.cost
        accepted = (fall > 0) & ~done
        stuck = done | (single_only & ~accepted)  # the gain is lost in rounding
        single_only = ~single_only & ~(fall > (fit.gain * (fit.prior > 0)).amax(1, keepdim=True) / 2)
        fit = Fit(*(torch.where(accepted, new, old) for new, old in zip(trial, fit, strict=True)))
        iterations[live] += ~done[:, 0]
    return found, converged, iterations


def posterior(D: Tensor, y: Tensor, noise_var: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The mean and the variances `(B, N)`; the squared residual and the number of parameters that `y` fixes."""
    index = slots(prior > 0)
    width, deviation = root(prior.gather(1, index)), noise_var.sqrt()
    unit = UnitPrior(columns_at(D, index) * (width / deviation)[:, None])
    z = spread(width * unit.mean(y / deviation), index, D.shape[2])
    variance = spread(width.square() * squared(unit.factor).sum(2), index, D.shape[2])
    return z, variance, squared(y - times(D, z)).sum(1, keepdim=True), unit.determined()


def _polish(D: Tensor, y: Tensor, noise_var: Tensor, prior: Tensor) -> Tensor:
    """Newton steps on the active log variances. The last one carries the implicit gradient.

    A sample that is not near an optimum keeps its variances, and they count as constants.
    """
    index = slots(prior > 0)
    variances, deviation = prior.gather(1, index), noise_var.sqrt()
    columns, y = columns_at(D, index) / deviation[..., None], y / deviation
    identity = torch.eye(index.shape[1], dtype=prior.dtype, device=prior.device)
    for _ in range(_NEWTON_STEPS):
        variances = variances.detach()
        unit = UnitPrior(columns * root(variances)[:, None])
        mean, resolved = unit.mean(y), identity - unit.factor @ unit.factor.mH
        slope = resolved.diagonal(dim1=1, dim2=2).real - squared(mean)
        with torch.no_grad():
            curvature = 2 * (mean.conj()[..., None] * resolved * mean[:, None]).real - squared(resolved)
            factor, failed = _linalg.cholesky(curvature + identity * (variances == 0)[:, None])
            factor = torch.where(failed[:, None, None] == 0, factor, identity)
        step = _linalg.solve_factored(factor, slope[..., None])[..., 0]
        trusted = (failed == 0) & (step.abs().amax(1) < _NEWTON_REACH)
        variances = variances * (1 - step * trusted[:, None])
    return spread(variances, index, prior.shape[1])
