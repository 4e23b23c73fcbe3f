"""Posteriors and likelihoods from an exactly diffuse start, and under heavy tails.

An unknown first state `d` moves every mean and innovation linearly (de Jong, 1991). So each series is filtered beside
one series of zeros for each entry of `d`, with which it shares its covariances, and `d` is a least-squares model.
"""

import math
import warnings
from typing import NamedTuple, cast

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import ConvergenceWarning
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.gaussian import log_density
from torch_sparse_kf.filters.kalman.sequences import Filtered, LinearModel, filtered, root_of, smoothed

_RIDGE = 1e-13  # a share of the information on each entry of the first state
_LEAST_INFORMATION = 1e-14  # a share of one over that entry's stand-in variance
_BROAD = 1e4  # in deviations, for a start that only has to tell outliers from the rest
_SETTLED, _MOST_ROUNDS = 1e-4, 500


class Likelihood(NamedTuple):
    """Its `value` `(B,)`; and the sum of the standardised innovations' squares, with their degrees of freedom."""

    value: Tensor
    misfit: Tensor
    freedom: Tensor


def likelihood(model: LinearModel) -> Likelihood:
    found = filtered(_augmented(model))
    white, pivots = _standardised(found, len(model.y))
    count, log_size = (pivots > 0).sum((1, 2)), 2 * torch.where(pivots > 0, pivots, 1).log().sum((1, 2))
    residual, freedom = white[:, 0].flatten(1), count
    if model.is_diffuse:
        columns = white.flatten(2)
        start, factor = _start((columns[:, 1:] @ columns.mT)[:, None], model)
        residual, freedom = residual + (start @ columns[:, 1:])[:, 0], count - start.shape[2]
        log_size = log_size + 2 * factor.diagonal(dim1=2, dim2=3).log().sum((1, 2))
    misfit = residual.square().sum(1)
    return Likelihood(log_density(misfit + log_size, count, is_complex=False), misfit, freedom.expand(len(misfit)))


def posterior(model: LinearModel, lag: int | None) -> tuple[Tensor, Tensor]:
    """The means `(B, T, N)` and covariances `(B, T, N, N)`, each given `lag` more frames or all of them."""
    augmented, (batch, frames, _) = _augmented(model), model.y.shape
    x, covariance = smoothed(augmented, found := filtered(augmented), lag)
    if not model.is_diffuse:
        return x, covariance.expand(batch, -1, -1, -1)
    white = _standardised(found, batch)[0]
    if lag is None:
        moments = (white.flatten(2)[:, 1:] @ white.flatten(2).mT)[:, None]
    else:
        white, seen = white.transpose(1, 2), (torch.arange(frames, device=x.device) + lag).clamp(max=frames - 1)
        moments = (white[:, :, 1:] @ white.mT).cumsum(1)[:, seen]
    start, factor = _start(moments, model)
    x = x.unflatten(0, (batch, -1)).transpose(1, 2)
    identity = torch.eye(x.shape[3]).to(x)
    unknown = _linalg.solve_triangular(factor, identity, upper=False) @ x[:, :, 1:]
    return x[:, :, 0] + (start[:, :, None] @ x[:, :, 1:])[:, :, 0], covariance + unknown.mT @ unknown


def causal_noise_factors(model: LinearModel, dof: float) -> Tensor:
    """Those of a heavy-tailed `KalmanFilter`, `(B, T, M)`. They are found on the CPU, and carry no gradient."""
    model = model._replace(root=model.root * (_BROAD if model.is_diffuse else 1))
    on_host = LinearModel._make(part.detach().cpu() if isinstance(part, Tensor) else part for part in model)
    return cast(Tensor, filtered(on_host, every_frame=False, dof=dof).noise_factors).to(model.y)


@torch.no_grad()
def noise_factors(model: LinearModel, dof: float, factors: Tensor | None = None, rounds: int = _MOST_ROUNDS) -> Tensor:
    """Those of the variational posterior given the whole series, `(B, T, M)`, from a guess at them."""
    usual, factors = gaussian.diagonal_of(model.R), torch.ones_like(model.y) if factors is None else factors
    for _ in range(rounds):
        y, variance = observations(model, *posterior(model.with_noise_factors(factors), None))
        miss = divide((model.y - y).square() + variance, usual)
        last, factors = factors, torch.where(model.present & (usual > 0), (dof + miss) / (dof + 1), 1)
        if (factors / last).log().abs().max() < _SETTLED:
            return factors
    if rounds == _MOST_ROUNDS:
        warnings.warn("the weights of the heavy-tailed readings did not settle", ConvergenceWarning, stacklevel=3)
    return factors


def heavy_tail_terms(factors: Tensor, present: Tensor, dof: float) -> Tensor:
    """What turns the Gaussian likelihood under these factors into the variational bound on Student's, `(B,)`."""
    half = (dof + 1) / 2
    constant = math.lgamma(half) - math.lgamma(dof / 2) - math.log(dof / 2) / 2 - half * math.log1p(1 / dof) + half
    return ((constant - dof / 2 * (factors.log() + 1 / factors)) * present).sum((1, 2))


def observations(model: LinearModel, x: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of `A x`, each `(B, T, M)`."""
    return torch.einsum("btmn,btn->btm", model.A, x), torch.einsum("btmn,btnk,btmk->btm", model.A, covariance, model.A)


def companion(F: Tensor) -> Tensor:
    """An autoregression `(N, P N)` as the transition of a state that holds `P` frames, the newest first."""
    return torch.cat([F, torch.eye(F.shape[1] - len(F), F.shape[1]).to(F)])


def stand_in_root(Q: Tensor, A: Tensor, R: Tensor) -> Tensor:
    """A first covariance `(1, N, N)` of the model's own size, whatever the units of each entry."""
    seen = A.square().mean((0, 1, 2))
    variance = gaussian.diagonal_of(Q).mean((0, 1)) + divide(gaussian.diagonal_of(R).mean(), seen)
    variance = torch.where(variance > 0, variance, torch.where(variance.max() > 0, variance.max(), 1))
    return root_of(torch.diag(variance.detach()))[None]


def discretised(drift: Tensor, diffusion: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """`F` and `Q` `(T, N, N)` of `dx = drift x dt + dw` up to each time from the last, by Van Loan's exponential."""
    intervals, which = times.diff(prepend=times[:1]).unique(return_inverse=True)
    # The exponential holds `exp(-drift t)` too, which overflows unless the interval is built up by doubling.
    doublings = max(0, math.ceil(math.log2(1e-3 + float(intervals.max() * drift.detach().abs().sum(1).max()))))
    size, unit = len(drift), diffusion.detach().abs().max().clamp(min=torch.finfo(drift.dtype).tiny)
    joint = torch.cat([torch.cat([-drift, diffusion / unit], 1), torch.cat([torch.zeros_like(drift), drift.T], 1)])
    exponential = torch.linalg.matrix_exp(intervals[:, None, None] / 2**doublings * joint)
    F = exponential[:, size:, size:].mT
    Q = unit * F @ exponential[:, :size, size:]
    for _ in range(doublings):
        F, Q = F @ F, F @ Q @ F.mT + Q
    return F[which], (Q + Q.mT)[which] / 2


def _augmented(model: LinearModel) -> LinearModel:
    if not model.is_diffuse:
        return model
    batch, size = model.mean.shape
    mean = torch.cat([model.mean[:, None], torch.eye(size).to(model.mean).expand(batch, -1, -1)], 1)

    def with_zero_series(part: Tensor) -> Tensor:
        return functional.pad(part[:, None], (0, 0, 0, 0, 0, size)).flatten(0, 1)

    control = None if model.control is None else with_zero_series(model.control)
    present = model.present.expand(batch, -1, -1)
    return model._replace(mean=mean.flatten(0, 1), y=with_zero_series(model.y), control=control, present=present)


def _standardised(found: Filtered, batch: int) -> tuple[Tensor, Tensor]:
    """The innovations of each series and of those beside it, `(B, ., T, M)`; and the deviations that divided them."""
    root, innovation = found.innovation_root, found.innovation.unflatten(0, (batch, -1))
    pivots = root.diagonal(dim1=2, dim2=3)
    if pivots.shape[2] == 1:
        return divide(innovation, pivots[:, None]), pivots
    return gaussian.whitened(root, innovation.movedim(1, 3))[0].movedim(3, 1), pivots


def _start(moments: Tensor, model: LinearModel) -> tuple[Tensor, Tensor]:
    """The best first state `(B, T, N)`, and the lower root of its information, from the innovations' products."""
    score, information = moments[..., :1], moments[..., 1:]
    ridge = _RIDGE * information.diagonal(dim1=2, dim2=3) + _LEAST_INFORMATION / model.root.square().sum(1)[:, None]
    factor = _linalg.cholesky(information + torch.diag_embed(ridge)).L
    return -_linalg.solve_factored(factor, score)[..., 0], factor
