"""Linear dynamics of a vector, learned from `y_t = A_t x_t + noise`.

A sparse signal needs no model to begin with: a sparse filter's estimates are regressed on those of the frame before,
and the filter runs again with what that finds. A dense signal gets the most likely Gaussian autoregression.
"""

import contextlib
import copy
import math
import statistics
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.nn.functional import pad

from torch_sparse_kf import Autoregression, Filter, KalmanFilter, SpikeSlab, Tracker
from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.filters.kalman.gaussian import unexpanded
from torch_sparse_kf.filters.kalman.sequences import LinearModel, filtered, presence, root_of
from torch_sparse_kf.spec import with_gains
from torch_sparse_kf.state_space import inference
from torch_sparse_kf.state_space.fitting import maximum
from unrolled.learning.recordings import Fitted, Recording, pieces, stacked

_SHORT, _LONG = 40, 500  # frames in a piece: a filter's time grows with the length, and little with the batch
_DENSE_RATE, _SPARSE_RATE = 1.2e7, 3e8  # the multiply-adds of one pass over the data that a second of fitting affords
_SWEEPS, _MOST_ENTRIES = 15, 8  # of the spike-and-slab filter, and in a row of a sparse F
_STEP, _WORTHWHILE = 8.0, 0.997  # a constant moves by the first factor while the error falls by the second
_HANDICAP = 1.02  # a sparse filter must win by more than chance, since a Kalman filter's error bars are exact
_LEAST_NOISE = 1e-12  # a share of the readings' mean square, about what single precision resolves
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


class _Trial(NamedTuple):
    """A filter's estimates and predictions `(B, T, N)`, and its error in the truth or else in the next readings."""

    filter: Any
    x: Tensor
    predictions: Tensor
    error: float
    predicts_well: bool  # three quarters of the readings' energy

    @classmethod
    def of(cls, filter: Filter, runs: Recording, deadline: float) -> "_Trial":
        estimates, predictions = [], []
        for state in Tracker(filter).states(runs.y, runs.A):
            if time.monotonic() > deadline:
                raise TimeoutError
            estimates.append(state.x)
            predictions.append(filter.dynamics(state.x, state.memory, state.frame)[0])
        x, predicted = torch.stack(estimates, 1), torch.stack([0 * estimates[0], *predictions[:-1]], 1)
        # Absolute values resist outliers, and a geometric mean lets no sensor's units or noise decide.
        sizes = (misses := _misses(runs, predicted)[:, 1:]).abs().nanmean((0, 1))
        error = sizes[sizes > 0].log().mean().exp() if runs.x is None else (runs.x - x).square().nanmean().sqrt()
        predicts_well = bool(misses.square().nanmean() < runs.y.square().nanmean() / 4)
        return cls(filter, x, predicted, error.item() if (error + x.sum()).isfinite() else math.inf, predicts_well)


@torch.no_grad()
def fit_linear(
    train: list[Recording], validation: list[Recording], *, noise_var: float | None, seconds: float, seed: int
) -> Fitted | None:
    """The linear model and filter that do best on the `validation` runs, found within so many `seconds`.

    It is `None` if the signal is too large for the time, or has no correlation from frame to frame.
    """
    deadline, like = time.monotonic() + 0.95 * seconds, train[0].y
    M, N = like.shape[1], math.prod(train[0].shape)
    dense_frames = min(10_000, _DENSE_RATE * seconds / (N + M) ** 3)
    sparse_frames = min(2_500, _SPARSE_RATE * seconds / (2 * _SWEEPS * M**2 * N + N**2))
    if sparse_frames < 2 * N or not _is_correlated(short := _batch(train, _SHORT, sparse_frames, seed)):
        return None
    long = _batch(train, _LONG, dense_frames, seed) if dense_frames * M > 2 * N**2 else None
    held_out, errors = _batch(validation, _LONG, sparse_frames, seed), dict[Any, float]()
    noise_var = None if noise_var is None else max(noise_var, _LEAST_NOISE * short.y.square().nanmean().item())
    same_sensors = all(each.y.shape[1] == M for each in train + validation)
    with without_status_warnings(), contextlib.suppress(TimeoutError):
        for filter in _candidates(short, long, noise_var, same_sensors, deadline):
            errors[filter] = sys.float_info.max  # if time runs out, an untested filter is better than none
            handicap = 1 if isinstance(filter, KalmanFilter) else _HANDICAP
            errors[filter] = handicap * _Trial.of(filter, held_out, deadline).error
    if min(errors.values(), default=math.inf) == math.inf:
        return None
    best = min(errors, key=errors.__getitem__)
    if isinstance(best.dynamics, Autoregression):
        model = f"an autoregression of order {len(best.dynamics.matrices)}"
    else:
        model = f"a transition matrix with {int(best.dynamics.operator.weight.count_nonzero())} nonzero entries"
    description = f"{model}, in a {type(best).__name__}" + " for heavy-tailed noise" * bool(getattr(best, "dof", None))
    return Fitted(best.to(like).requires_grad_(False).eval(), description, best.noise_var(like).mean().item())


def _batch(recordings: list[Recording], length: int, frames: float, seed: int) -> Recording:
    """Pieces of about this `length` in double precision, drawn at random if they have more than so many `frames`."""
    length = min(length, math.ceil(statistics.fmean(len(each.y) for each in recordings)))
    drawn = pieces(recordings, length, torch.Generator().manual_seed(seed))[: math.ceil(frames / length)]
    return stacked(drawn).mapped(lambda part: part.cpu().double())


def _misses(runs: Recording, x: Tensor) -> Tensor:
    return runs.y - (runs.A @ x[..., None])[..., 0]


def _is_correlated(runs: Recording) -> bool:
    """Whether `A^T y` correlates with either of the two frames before, by a chi-square test at three sigma."""
    b = (runs.y.nan_to_num()[:, :, None] @ runs.A)[:, :, 0] if runs.x is None else runs.x.nan_to_num()
    pairs = [(b[:, lag:].flatten(0, 1), b[:, :-lag].flatten(0, 1)) for lag in (1, 2)]
    squares = torch.stack([(now.T @ past).square() / (now.square().T @ past.square()) for now, past in pairs])
    return bool(((squares - 1).nansum((1, 2)) > 3 * (2 * squares.isfinite().sum((1, 2))).sqrt()).any())


def _candidates(
    short: Recording, long: Recording | None, noise_var: float | None, same_sensors: bool, deadline: float
) -> Iterator[Filter]:
    def soon() -> float:
        return deadline - 0.35 * (deadline - time.monotonic())

    began, (M, N), power = time.monotonic(), short.A.shape[2:], short.y.square().nanmean().item()
    forgetting = short.y.new_zeros(N, N)
    static = SpikeSlab(noise_var or 0.03 * power, iterations=_SWEEPS, dynamics=forgetting, basis="identity")
    if sparse := _refined(static, ("process_var", "death", "density"), short, soon(), fits_noise=noise_var is None):
        yield sparse.filter
        is_sparse = sparse.x.square().topk(min(M, N) // 2).values.sum() > 0.95 * sparse.x.square().sum()
        if is_sparse and sparse.predicts_well:
            deadline = min(deadline, 2 * time.monotonic() - began)  # a dense model is now unlikely to win
    if long is None:
        return
    if long.x is None:
        models = [most_likely(long.y, long.A, noise_var, soon())]
    else:
        models = list(least_squares(long.x, _misses(long, long.x), noise_var))
    yield from (kalmans := [_kalman_filter(model, same_sensors) for model in models])
    if kalmans and (pruned := _refined(kalmans[0], ("process_var",), short, soon())):
        yield pruned.filter


def _kalman_filter(model: Model, same_sensors: bool) -> KalmanFilter:
    size = len(model.F)
    matrices = _stable(model.F).reshape(size, -1, size).transpose(0, 1).contiguous()
    dynamics = Autoregression(matrices, model.mean + model.drift - matrices.sum(0) @ model.mean)
    initial_var = model.spread[:size, :size] + model.mean.outer(model.mean)  # a tracker starts from zero
    noise_var = model.noise_var if model.noise_var.ndim and same_sensors else model.noise_var.mean().item()
    return KalmanFilter(model.L @ model.L.T, noise_var, initial_var=initial_var, dynamics=dynamics, dof=model.dof)


def _refined(
    filter: Filter, constants: tuple[str, ...], runs: Recording, deadline: float, *, fits_noise: bool = False
) -> _Trial | None:
    """Give the filter a sparse `F`. Then refit that, and move each constant, for as long as the error falls."""

    def moved(trial: _Trial, name: str, factor: float) -> _Trial:
        if name == "F":
            return _Trial.of(_refitted(trial, runs, fits_noise), runs, deadline)
        gain = factor * trial.filter.constants()[name].gain
        return _Trial.of(with_gains(copy.deepcopy(trial.filter), {name: gain}), runs, deadline)

    best = improved = None
    with contextlib.suppress(TimeoutError):
        best = moved(_Trial.of(filter, runs, deadline), "F", 1)
        for name, factor in [("F", 1), *((name, each) for name in constants for each in (1 / _STEP, _STEP)), ("F", 1)]:
            if name != improved and (best.predicts_well or name == "F"):  # after a gain, the other way only leads back
                while (trial := moved(best, name, factor)).error < _WORTHWHILE * best.error:
                    best, improved = trial, name
    return best


def _refitted(trial: _Trial, runs: Recording, fits_noise: bool) -> Filter:
    """The filter with the `F` that explains the truth or its estimates. Huber's weights resist births and misses."""
    x = trial.x if runs.x is None else runs.x
    is_pair = runs.y[:, 1:].isfinite().any(2) & (x[:, 1:] + x[:, :-1]).isfinite().all(2)
    before, after = x[:, :-1][is_pair], x[:, 1:][is_pair]
    F = _stepwise(before, after, torch.ones_like(after))
    for _ in range(2):
        misses = (after - before @ F.T).abs()
        F = _stepwise(before, after, torch.where(misses > misses.mean(), misses.mean() / misses, 1))
    filter = copy.deepcopy(trial.filter.with_dynamics(_stable(F)))
    if fits_noise:  # an innovation times its residual has the noise variance as its mean (Desroziers et al., 2005)
        products = _misses(runs, trial.predictions) * _misses(runs, trial.x)
        filter.noise_var.value = products.nanmean(2).nanmedian().abs().item()
    return filter


def _stepwise(before: Tensor, after: Tensor, weights: Tensor) -> Tensor:
    """Weighted least squares for `after = before F^T`. Each row takes its best entry while that is significant."""
    (count, size), energy = after.shape, weights.T @ before.square()
    F = after.new_zeros(size, size)
    for _ in range(min(_MOST_ENTRIES, count // 2)):
        misses = after - before @ F.T
        gain, entry = (divide(((weights * misses).T @ before).square(), energy) * (F == 0)).max(1)
        variance = ((weights * misses.square()).sum(0) - gain) / count
        threshold = 2 * math.log(size**2 + 10) * variance.maximum(variance.mean())  # Donoho's universal one
        for row in (gain > threshold).nonzero()[:, 0]:
            kept = (F[row] != 0).index_fill(0, entry[row], True)
            weighted = before[:, kept].T * weights[:, row]
            F[row, kept] = torch.linalg.lstsq(weighted @ before[:, kept], weighted @ after[:, row]).solution
    return F


def _stable(F: Tensor) -> Tensor:
    """`F` `(N, P N)` with no growing mode. Each group of entries that feed one another is damped by itself."""
    (size, width), transition = F.shape, inference.companion(F)
    groups = torch.from_numpy(connected_components(transition.numpy() != 0, connection="strong")[1])
    radius = F.new_ones(width)
    for members in groups == groups.unique()[:, None]:
        radius[members] = torch.linalg.eigvals(transition[members][:, members]).abs().max().clamp(min=1)
    return F / radius[:size, None] ** (1 + torch.arange(width) // size)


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
    row_norm, least_noise = A.square().sum(3).mean((0, 1)).sqrt(), _LEAST_NOISE * y.square().nanmean()
    rows, readings = divide(A, row_norm[:, None])[y.isfinite()], divide(y, row_norm)[y.isfinite()]
    energy, directions = torch.linalg.eigh(rows.T @ rows)
    is_seen = energy > _UNSEEN * energy[-1]
    V, unseen = torch.eye(len(energy)).to(y) if is_seen.all() else directions[:, is_seen], directions[:, ~is_seen]
    mean = V @ torch.linalg.lstsq(rows @ V, readings).solution
    power = ((readings - rows @ mean).square().sum() + _LEAST_NOISE * readings.square().sum()) / rows.square().sum()
    data, identity = _Data(y - A @ mean, A @ V, least_noise if noise_var is None else None), V.T @ V
    noise = 0.1 * data.y.square().nanmean((0, 1)).nan_to_num(y.square().nanmean().item()) + least_noise
    noise = noise if noise_var is None else y.new_tensor(noise_var)
    first = Model(0 * identity, mean, 0 * identity[0], power.sqrt() * identity, power * identity, noise)

    model, score = _maximised(first, data, -math.inf, deadline)
    for variant in ("one noise", "full", "heavy tails", *range(2, _MOST_LAGS + 1), "one noise"):
        if (start := _varied(model, variant, len(readings))) is not None and time.monotonic() < deadline:
            other, other_score = _maximised(start, data, score, deadline)
            model, score = (other, other_score) if other_score > score else (model, score)
    lagged = torch.block_diag(*[V] * (len(model.spread) // len(identity)))
    L = root_of(V @ model.L @ model.L.T @ V.T + power * unseen @ unseen.T).T
    F, spread = V @ model.F @ lagged.T, lagged @ model.spread @ lagged.T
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

    def under(self, model: Model) -> LinearModel:
        (batch, frames, M), (size, width) = self.y.shape, model.F.shape
        F, Q = inference.companion(model.F), pad(model.L @ model.L.T, (0, width - size) * 2)
        A, R = pad(unexpanded(self.A), (0, width - size)), torch.diag(model.noise_var.expand(M))
        drift = pad(model.drift, (0, width - size)).expand(batch, frames, -1)
        first = self.y.new_zeros(batch, width), root_of(model.spread)[None]
        parts = F[None, None], Q[None, None], A, R[None, None], presence(self.y)
        return LinearModel(*first, self.y, drift, *parts, predicts_first=False).with_noise_factors(self.noise_factors)


def _maximised(model: Model, data: _Data, rival: float, deadline: float) -> tuple[Model, float]:
    """The model and its BIC, once that has settled or five more such rounds would not reach the `rival`'s."""
    at_once = max(1, _AT_ONCE // (data.y.shape[1] * (data.y.shape[2] + len(model.spread)) ** 2))
    parts = [data._replace(y=y, A=A) for y, A in zip(data.y.split(at_once), data.A.split(at_once), strict=True)]
    while True:
        batches, moments, tail_terms = [], torch.zeros_like(model.spread), 0.0
        for part in parts:
            if model.dof is not None:
                factors = inference.noise_factors(part.under(model), model.dof, rounds=4)
                tail_terms += inference.heavy_tail_terms(factors, part.y.isfinite(), model.dof).sum().item()
                part = part._replace(noise_factors=factors)
            found = filtered(part.under(model))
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
        yield from (inference.likelihood(batch.under(built(free))).value.sum() for batch in batches)

    steps = 60 if size <= 4 else 15  # a small model's cost next to nothing
    found = maximum(terms, sum(sizes), "L-BFGS-B", deadline, maxiter=steps, maxcor=60)
    return built(found.x), -found.fun, found.gain, sum(sizes)
