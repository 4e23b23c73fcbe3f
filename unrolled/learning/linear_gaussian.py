"""Gaussian autoregressions of a vector: by least squares on the truth, or by the likelihood of the measurements."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sparse_kf._tensors import divide
from torch_sparse_kf.filters.kalman.gaussian import unexpanded
from torch_sparse_kf.filters.kalman.sequences import LinearModel, filtered, presence, root_of
from torch_sparse_kf.state_space import inference
from torch_sparse_kf.state_space.fitting import maximum

LEAST_NOISE = 1e-12  # a share of the readings' mean square, about what single precision resolves
_MOST_LAGS = 3
_DOF, _MEDIAN_SQUARE = 4.0, 0.549  # of heavy-tailed noise, and of such noise at unit scale
_SETTLED = 0.05  # nats gained in a round for each fitted number; chance alone gives 0.5 in all
_AT_ONCE = 2**20  # entries of covariances, which bounds the memory of a gradient
_UNSEEN = 1e-8  # a share of the energy in the best measured direction


class Model(NamedTuple):
    """`z_t = F [z_{t-1}; ...; z_{t-P}] + drift + N(0, L L^T)` for `z = x - mean`, and `y_t = A_t x_t + noise`."""

    F: Tensor  # (N, P N)
    mean: Tensor  # (N,)
    drift: Tensor  # (N,)
    L: Tensor  # (N, N)
    spread: Tensor  # the second moment of P frames of z, (P N, P N)
    noise_var: Tensor  # one for all sensors (), or for each (M,)
    dof: float | None = None  # of the noise, if it has heavy tails
    is_full: bool = False  # whether the likelihood fits more of L than its diagonal


def least_squares(x: Tensor, noise: Tensor, noise_var: float | None) -> Iterator[Model]:
    """A model of each order for the truth `x` `(B, T, N)`, with and without heavy tails in the `noise` `(B, T, M)`."""
    size, mean, counts = x.shape[2], x.nanmean((0, 1)), noise.isfinite().sum((0, 1))
    pooled = noise.square().nanmean()
    each = noise.square().nanmean((0, 1)).nan_to_num(pooled.item())
    are_unequal = (counts * (pooled / each).log()).sum() > len(each) * counts.sum().log()  # Bartlett's, by the BIC
    variance = x.new_tensor(noise_var) if noise_var is not None else each if are_unequal else pooled
    scale = variance * divide(noise.square(), variance).nanmedian() / _MEDIAN_SQUARE if noise_var is None else variance
    for lags in range(1, min(_MOST_LAGS + 1, x.shape[1])):
        frames = (x - mean).unfold(1, lags + 1, 1).flip(3).mT.flatten(2).flatten(0, 1)
        now, past = frames[frames.isfinite().all(1)].tensor_split([size], 1)
        if len(now) > 2 * lags * size:
            solution = torch.linalg.lstsq(regressors := pad(past, (0, 1), value=1), now, driver="gelsd").solution
            misses = now - regressors @ solution
            L = root_of(misses.T @ misses / (len(now) - len(solution))).T
            model = Model(solution[:-1].T, mean, solution[-1], L, past.T @ past / len(now), variance)
            yield from (model, model._replace(noise_var=scale, dof=_DOF))


def most_likely(y: Tensor, A: Tensor, noise_var: float | None, deadline: float) -> Model:
    """For `y` `(B, T, M)` and `A` `(B, T, M, N)`. The Bayesian information criterion (BIC) decides on each variant.

    Nothing can be learned of a direction that no row measures. There `z` is white, and as large as elsewhere.
    """
    row_norm, least_noise = A.square().sum(3).mean((0, 1)).sqrt(), LEAST_NOISE * y.square().nanmean()
    rows, readings = divide(A, row_norm[:, None])[y.isfinite()], divide(y, row_norm)[y.isfinite()]
    energy, directions = torch.linalg.eigh(rows.T @ rows)
    is_seen = energy > _UNSEEN * energy[-1]
    V, unseen = torch.eye(len(energy)).to(y) if is_seen.all() else directions[:, is_seen], directions[:, ~is_seen]
    mean = V @ torch.linalg.lstsq(rows @ V, readings).solution
    power = ((readings - rows @ mean).square().sum() + LEAST_NOISE * readings.square().sum()) / rows.square().sum()
    data, identity = _Data(y - A @ mean, A @ V, least_noise if noise_var is None else None), V.T @ V
    noise = 0.1 * data.y.square().nanmean((0, 1)).nan_to_num(y.square().nanmean().item()) + least_noise
    noise = noise if noise_var is None else y.new_tensor(noise_var)
    first = Model(0 * identity, mean, 0 * identity[0], power.sqrt() * identity, power * identity, noise)

    model, score = _maximised(first, data, -math.inf, deadline)
    for variant in ("one noise", "full", "heavy tails", *range(2, _MOST_LAGS + 1), "one noise"):
        if (start := _varied(model, variant, len(readings))) is not None and time.monotonic() < deadline:
            other, other_score = _maximised(start, data, score, deadline)
            model, score = (other, other_score) if other_score > score else (model, score)
    stacked = torch.block_diag(*[V] * (len(model.spread) // len(identity)))
    L = root_of(V @ model.L @ model.L.T @ V.T + power * unseen @ unseen.T).T
    F, spread = V @ model.F @ stacked.T, stacked @ model.spread @ stacked.T
    return model._replace(F=F, drift=V @ model.drift, L=L, spread=spread)


def _varied(model: Model, variant: str | int, readings: int) -> Model | None:
    """A start for the variant, if it differs and there are ten readings for each entry of its `F`."""
    size, width = model.F.shape
    if variant == "one noise" and model.noise_var.ndim:
        return model._replace(noise_var=model.noise_var.median())
    if variant == width // size + 1 and readings > 10 * size * (width + size):
        spread = torch.block_diag(model.spread, model.spread[:size, :size])
        return model._replace(F=pad(model.F, (0, size)), spread=spread)
    return {"full": model._replace(is_full=True), "heavy tails": model._replace(dof=_DOF)}.get(str(variant))


class _Data(NamedTuple):
    y: Tensor
    A: Tensor
    least_noise: Tensor | None  # None where the noise variance is given
    noise_factors: Tensor | None = None

    def problem(self, model: Model) -> inference.Problem:
        (batch, frames, M), (size, width) = self.y.shape, model.F.shape
        F, Q = inference.companion(model.F), pad(model.L @ model.L.T, (0, width - size) * 2)
        A, R = pad(unexpanded(self.A), (0, width - size)), torch.diag(model.noise_var.expand(M))
        drift = pad(model.drift, (0, width - size)).expand(batch, frames, -1)
        first = self.y.new_zeros(batch, width), root_of(model.spread)[None]
        parts = F[None, None], Q[None, None], A, R[None, None], presence(self.y)
        linear = LinearModel(*first, self.y, drift, *parts, predicts_first=False)
        return inference.Problem(linear, is_diffuse=False).with_noise_factors(self.noise_factors)


def _maximised(model: Model, data: _Data, rival: float, deadline: float) -> tuple[Model, float]:
    """The model and its BIC, once that has settled or five more such rounds would not reach the `rival`'s."""
    at_once = max(1, _AT_ONCE // (data.y.shape[1] * (data.y.shape[2] + len(model.spread)) ** 2))
    parts = [data._replace(y=y, A=A) for y, A in zip(data.y.split(at_once), data.A.split(at_once), strict=True)]
    while True:
        batches, moments, tail_terms = [], torch.zeros_like(model.spread), 0.0
        for part in parts:
            if model.dof is not None:
                factors = inference.noise_factors(part.problem(model), model.dof, rounds=4)
                tail_terms += inference.heavy_tail_terms(factors, part.y.isfinite(), model.dof).sum().item()
                part = part._replace(noise_factors=factors)
            found = filtered(part.problem(model).model)
            moments += (found.covariance + found.x[..., None] * found.x[..., None, :])[part.y.isfinite().any(2)].sum(0)
            batches.append(part)
        model = model._replace(spread=moments / data.y.isfinite().any(2).sum())
        model, value, gain, count = _quasi_newton(model, batches, deadline)
        score = value + tail_terms - count / 2 * math.log(data.y.isfinite().sum())
        if not gain > max(_SETTLED * count, (rival - score) / 5) or time.monotonic() > deadline:
            return model, score


def _quasi_newton(model: Model, batches: list[_Data], deadline: float) -> tuple[Model, float, float, int]:
    """A round of steps. It returns the model, its log-likelihood, the gain in that, and the count of free numbers."""
    size, least_noise = len(model.F), batches[0].least_noise
    whitening = torch.linalg.inv(root_of(model.spread)).T  # gives each entry of F about the same curvature
    below = tuple(torch.tril_indices(size, size, -1 if model.is_full else -size))
    sizes = [model.F.numel(), size, len(below[0]), size, 0 if least_noise is None else model.noise_var.numel()]

    def built(free: Tensor) -> Model:
        F, drift, lower, log_process, log_noise = free.split(sizes)
        L = model.L @ torch.diag((log_process / 2).exp()).index_put(below, lower)
        F, drift, R = model.F + model.L @ F.view(size, -1) @ whitening, model.drift + model.L @ drift, model.noise_var
        R = R if least_noise is None else (R * log_noise.view_as(R).exp()).clamp(least_noise)
        return model._replace(F=F, drift=drift, L=L, noise_var=R)

    def terms(free: Tensor) -> Iterator[Tensor]:
        # A variance at zero could never return, and error bars would be too small. This prior keeps each clear of it.
        yield free[sum(sizes[:3]) :].sum() / 2
        yield from (inference.likelihood(batch.problem(built(free))).value.sum() for batch in batches)

    steps = 60 if size <= 4 else 15  # a small model's cost next to nothing
    found = maximum(terms, sum(sizes), "L-BFGS-B", deadline, maxiter=steps, maxcor=60)
    return built(found.x), -found.fun, found.gain, sum(sizes)
