"""Maximum likelihood, by quasi-Newton steps or by EM."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import ConvergenceWarning, check_choice
from torch_sparse_kf._tensors import derivatives_allowed, divide
from torch_sparse_kf.filters.kalman.sequences import root_of
from torch_sparse_kf.state_space import inference
from torch_sparse_kf.state_space.series import Series

if TYPE_CHECKING:
    from torch_sparse_kf.state_space.model import StateSpace

Form = Literal["full", "diagonal", "scale", "fixed"]
Free = dict[str, Form]  # the matrices to fit, by name
_VARIANCES, _FIXED = ("process_var", "noise_var"), (False, "fixed")
# In nats. The slope along a variance's logarithm is also what is left to gain by taking that variance to zero.
_GRADIENT_TOL, _CONVERGED_TOL, _LEAST_EM_GAIN = 2e-4, 1e-2, 1e-5
_OVERRELAXATION = 1.5
_MOST_FOR_BFGS = 200  # parameters; it holds their square
_LARGEST_LOG = 40.0  # of a factor on a first guess
_ROUNDS, _SETTLED = 100, 1e-3  # of fitting and reweighting in turn, under heavy tails


def fitted(
    model: StateSpace, series: Series, forms: dict[str, Any], method: str, iterations: int
) -> tuple[StateSpace, bool, int]:
    """The model, whether it converged, and the iterations taken. `forms` are the arguments of `fit`."""
    check_choice("method", method, ("likelihood", "em"))
    for name in _VARIANCES:
        check_choice(name, forms[name], get_args(Form))
    free: Free = {name: form if name in _VARIANCES else "full" for name, form in forms.items() if form not in _FIXED}
    _check(model, series, free, method)
    with derivatives_allowed(), torch.no_grad():
        series = series._replace(y=series.y.clone(), control=None if series.control is None else series.control.clone())
        tensors = {name: part for name, part in vars(model).items() if isinstance(part, Tensor)}
        model = model._replaced(**{name: part.detach().clone().to(series.y) for name, part in tensors.items()})
        model, factors, taken = _first_guess(model, series, free), None, 0
        search = _by_em if method == "em" else _by_likelihood
        for _ in range(_ROUNDS):
            if model.dof is not None:
                last, factors = factors, inference.noise_factors(model._over(series), model.dof, factors, rounds=3)
            model, converged, steps = search(model, series._replace(noise_factors=factors), free, iterations)
            taken += steps
            if factors is None or (last is not None and (factors / last).log().abs().mean() < _SETTLED):
                break
        else:
            converged = False
    if not converged:
        advice = "allow more, fit fewer entries, or start nearer"
        warnings.warn(f"fit stopped short of a maximum after {taken} iterations; {advice}", ConvergenceWarning, 3)
    return model, converged, taken


def maximum(terms: Callable[[Tensor], Iterable[Any]], size: int, method: str, deadline: float, **options: Any) -> Any:
    """scipy's result for minus the sum of the `terms`, from zero, with its `gain`. One term is in memory at a time."""
    values: list[float] = []

    @torch.enable_grad()
    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        free, value, gradient = torch.tensor(point, requires_grad=True), 0.0, 0 * point
        for term in terms(free):
            value, gradient = value - term.item(), gradient - torch.autograd.grad(term, free)[0].numpy()
        if not np.isfinite(value + gradient.sum()):  # a line search steps back only from a finite value
            value, gradient = abs(values[0]) + size if values else math.inf, 0 * point
        values.append(value)
        return value, gradient

    def watch(_: np.ndarray) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    found = scipy.optimize.minimize(loss, np.zeros(size), jac=True, method=method, callback=watch, options=options)
    found.x, found.gain = torch.from_numpy(found.x), values[0] - found.fun
    return found


def _check(model: StateSpace, series: Series, free: Free, method: str) -> None:
    if not free:
        raise ValueError("everything is fixed, so there is nothing to fit")
    for name, form in free.items():
        if getattr(model, name).ndim == 3 and form == "full":
            raise ValueError(f"{name} changes with time, so it cannot be fitted whole")
    changing = model.times is not None or any(getattr(model, name).ndim == 3 for name in _VARIANCES)
    if method == "em" and (changing or ("A" in free and model.dof is not None)):
        raise ValueError('EM needs covariances that are the same at every step; use method="likelihood"')
    count, states = int(series.y.isfinite().sum((1, 2)).max()), len(model.tied)
    if count <= (states if model.initial_var is None else 0):
        raise ValueError(f"a series of {count} readings is too short to fit a model of {states} states")


def _first_guess(model: StateSpace, series: Series, free: Free) -> StateSpace:
    """The variances in their forms and at their best common size, and a start that leaves the likelihood bounded."""
    for name in (name for name in _VARIANCES if free.get(name) == "diagonal"):
        model = model._replaced(**{name: torch.diag_embed(getattr(model, name).diagonal(dim1=-2, dim2=-1))})
    if model.times is not None and "process_var" in free:
        model = model._replaced(process_var=_balanced(model, free["process_var"]))
    if free.keys() >= {*_VARIANCES}:
        _, misfit, freedom = inference.likelihood(model._over(series))
        if not (size := misfit.sum() / freedom.sum()) > 0:
            raise ValueError("the model explains y exactly, so there are no variances to fit")
        model = model._replaced(**{name: size * getattr(model, name) for name in _VARIANCES})
    if model.initial_var is None and free.keys() & {"F", "A"}:
        x, covariance = inference.posterior(model._over(series), None)
        spread = x.var((0, 1)) + covariance[:, 0].mean(0).diagonal().minimum(x.square().mean((0, 1)).max())
        model = model._replaced(initial_mean=x[:, 0].mean(0), initial_var=torch.diag(spread))
    return model


def _over_a_step(model: StateSpace, diffusion: Tensor) -> tuple[Tensor, Tensor]:
    """The usual interval between the `times`, and the covariance that this `diffusion` builds up over it."""
    assert model.times is not None
    intervals = model.times.diff()
    step = intervals[intervals > 0].median().nan_to_num(1)
    return step, inference.discretised(model.F, diffusion, torch.stack([0 * step, step]))[1][1]


def _balanced(model: StateSpace, form: Form) -> Tensor:
    """The diffusion, with each free part adding as much to the readings over a step as the noise does.

    A guess in the wrong unit of time may add next to nothing, and there the likelihood is flat.
    """
    labels, noise = _labels(model, "process_var", form), model.noise_var.diagonal(dim1=-2, dim2=-1).mean()
    factors = torch.ones_like(model.initial_mean)
    for part in labels == labels.unique()[:, None]:
        added = (model.A @ _over_a_step(model, model.process_var * part * part[:, None])[1] * model.A).sum(-1).mean()
        factors[part] = (torch.where(noise > 0, noise, 1) / added).sqrt() if added > 0 else 1
    return model.process_var * factors * factors[:, None]


def _by_likelihood(model: StateSpace, series: Series, free: Free, iterations: int) -> tuple[StateSpace, bool, int]:
    builders = {name: _parametrised(model, name, form) for name, form in free.items()}
    sizes = [size for size, _ in builders.values()]

    def built(parameters: Tensor) -> StateSpace:
        pieces = zip(builders.items(), parameters.to(model.F).split(sizes), strict=True)
        return model._replaced(**{name: build(piece) for (name, (_, build)), piece in pieces})

    def terms(parameters: Tensor) -> Iterable[Tensor]:
        return [inference.likelihood(built(parameters)._over(series)).value.sum()]

    method, options = ("BFGS", {}) if sum(sizes) <= _MOST_FOR_BFGS else ("L-BFGS-B", {"ftol": 0})
    found = maximum(terms, sum(sizes), method, math.inf, maxiter=iterations, gtol=_GRADIENT_TOL, **options)
    return built(found.x), bool(np.isfinite(found.fun) and np.abs(found.jac).max() < _CONVERGED_TOL), found.nit


def _parametrised(model: StateSpace, name: str, form: Form) -> tuple[int, Callable[[Tensor], Tensor]]:
    """How many free numbers a matrix has, and the matrix as their function, which is its first guess at zero."""
    guess: Tensor = getattr(model, name)
    if name not in _VARIANCES:  # steps of a tenth keep the first line search among stable models
        unit = 0.1 * (guess.abs().max() if guess.any() else 1)
        if name == "F" and model.times is not None:  # entry (i, j) is in units of state i over those of j and of time
            step, Q = _over_a_step(model, model.process_var)
            sizes = torch.where(Q.diagonal() > 0, Q.diagonal(), 1).sqrt()
            unit = 0.1 / step * sizes[:, None] / sizes
        return guess.numel(), lambda free: guess + unit * free.view_as(guess)
    if form == "full":
        lower, (rows, columns) = root_of(guess).T, torch.tril_indices(len(guess), len(guess))

        def covariance(free: Tensor) -> Tensor:
            entries = torch.where((rows == columns).to(free.device), _factor(free), free)
            factor = lower @ torch.zeros_like(guess).index_put((rows, columns), entries)
            return factor @ factor.T

        return len(rows), covariance
    labels = _labels(model, name, form)
    return int(labels.max()) + 1, lambda free: guess * _factor(free)[labels] * _factor(free)[labels, None]


def _factor(log_variance: Tensor) -> Tensor:
    return (log_variance.clamp(-_LARGEST_LOG, _LARGEST_LOG) / 2).exp()


def _labels(model: StateSpace, name: str, form: Form) -> Tensor:
    labels = torch.tensor(model.tied if name == "process_var" else range(model.A.shape[-2]), device=model.F.device)
    return (labels * (form != "scale")).unique(return_inverse=True)[1]


def _by_em(model: StateSpace, series: Series, free: Free, iterations: int) -> tuple[StateSpace, bool, int]:
    """Steps go ever further beyond EM's own, until one is worse (Salakhutdinov and Roweis, 2003)."""
    (value, target), step = _em_step(model, series, free), 1.0
    for iteration in range(iterations):
        parts = {name: getattr(model, name).lerp(part, step) for name, part in target.items()}
        is_valid = step == 1 or all(
            root_of(parts[name]).isfinite().all() and parts[name].diagonal().min() >= 0
            for name in parts.keys() & _VARIANCES
        )
        found, following = _em_step(trial := model._replaced(**parts), series, free) if is_valid else (-np.inf, {})
        if step == 1 and not found - value >= _LEAST_EM_GAIN:
            return model, abs(found - value) < _CONVERGED_TOL, iteration
        if found > value:
            model, value, target, step = trial, found, following, _OVERRELAXATION * step
        else:
            step = 1.0
    return model, False, iterations


def _em_step(model: StateSpace, series: Series, free: Free) -> tuple[float, dict[str, Tensor]]:
    """The likelihood, and the next matrices. By Fisher's identity, its gradient holds the expected statistics."""
    (batch, frames, _), changes = series.y.shape, {}
    with torch.enable_grad():
        parts = {name: getattr(model, name).clone().requires_grad_() for name in free}
        value = inference.likelihood(model._replaced(**parts)._over(series)).value.sum()
        slopes = dict(zip(parts, torch.autograd.grad(value, list(parts.values())), strict=True))
    if free.keys() & {"F", "A"}:
        x, covariance = inference.posterior(model._over(series), None)
        moments = (covariance + x[..., None] * x[..., None, :]).sum(0)
    for matrix, name, steps in (("F", "process_var", frames - 1), ("A", "noise_var", frames)):
        variance = getattr(model, name)
        explained = torch.zeros_like(variance)
        if matrix in slopes:
            cross = variance @ slopes[matrix]
            change = cross @ _linalg.pinv(moments[:steps].sum(0).nan_to_num(), hermitian=True)
            changes[matrix], explained = getattr(model, matrix) + change, change @ cross.T
        if name in slopes:
            expected = variance + (2 * variance @ slopes[name] @ variance - explained) / (batch * steps)
            changes[name] = _in_form(model, name, free[name], (expected + expected.T) / 2)
    return value.item(), changes


def _in_form(model: StateSpace, name: str, form: Form, expected: Tensor) -> Tensor:
    """The covariance of this form under which noise with the `expected` one is most likely."""
    if form == "full":
        return expected
    variance, labels = getattr(model, name), _labels(model, name, form)
    inverse = _linalg.pinv(variance, hermitian=True) if form == "scale" else divide(torch.ones_like(variance), variance)
    ratio, rank = ((labels == labels[:, None]).to(part) @ (inverse @ part).diagonal() for part in (expected, variance))
    return variance * divide(ratio, rank)
