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

from torch_sparse_kf import Autoregression, Filter, KalmanFilter, SpikeSlab, Tracker
from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.spec import with_gains
from torch_sparse_kf.state_space.inference import companion
from unrolled.learning.linear_gaussian import LEAST_NOISE, Model, least_squares, most_likely
from unrolled.learning.recordings import Fitted, Recording, pieces, stacked

_SHORT, _LONG = 40, 500  # frames in a piece: a filter's time grows with the length, and little with the batch
_DENSE_RATE, _SPARSE_RATE = 1.2e7, 3e8  # the multiply-adds of one pass over the data that a second of fitting affords
_SWEEPS, _MOST_ENTRIES = 15, 8  # of the spike-and-slab filter, and in a row of a sparse F
_STEP, _WORTHWHILE = 8.0, 0.997  # a constant moves by the first factor while the error falls by the second
_HANDICAP = 1.02  # a sparse filter must win by more than chance, since a Kalman filter's error bars are exact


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
    noise_var = None if noise_var is None else max(noise_var, LEAST_NOISE * short.y.square().nanmean().item())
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
    (size, width), transition = F.shape, companion(F)
    groups = torch.from_numpy(connected_components(transition.numpy() != 0, connection="strong")[1])
    radius = F.new_ones(width)
    for members in groups == groups.unique()[:, None]:
        radius[members] = torch.linalg.eigvals(transition[members][:, members]).abs().max().clamp(min=1)
    return F / radius[:size, None] ** (1 + torch.arange(width) // size)
