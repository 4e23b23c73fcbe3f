"""The Markov spike-and-slab prior of DCS-AMP, for independent coefficients `(B, N)`."""

import math
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sparse_kf._kernels import markov_prior as kernels
from torch_sparse_kf._tensors import free_to_inspect, squared

_LEAST_CHANCE = 1e-4  # a rate that reached zero could never rise again
_MOST_DEATH, _MOST_RENEWAL = 0.9, 0.99  # however long a gap, a little of the belief is left
_LEAST_MASS = 1e-9  # keeps quotients of probabilities, and their gradients, finite
_LEAST_VARIANCE = 1e-8  # of a typical coefficient's
_LARGEST_AMPLITUDE = 3.0  # in standard deviations
_LOWEST_LOGIT = -30.0  # subnormal probabilities are many times slower to compute with


class Model(NamedTuple):
    """How the coefficients of each subband change from one frame to the next, `(B, bands)`."""

    birth: Tensor
    death: Tensor
    amplitude_var: Tensor
    innovation_var: Tensor


class Belief(NamedTuple):
    """A coefficient is non-zero with probability `activity`, and then `N(amplitude, variance)`."""

    activity: Tensor
    amplitude: Tensor
    variance: Tensor

    @classmethod
    def of(cls, mean: Tensor, activity: Tensor, spread: Tensor, model: Model) -> Self:
        # A first mean or a prediction may be large where the belief says inactive; then the mean is right.
        implied = mean.abs() / (_LARGEST_AMPLITUDE * model.amplitude_var.sqrt())
        activity = torch.maximum(activity, implied).clamp(_LEAST_MASS, 1)
        return cls(activity, mean / activity, spread / activity)


class Past(NamedTuple):
    """What earlier frames left. `known` `(B, 1)` is false before any was measured, and `elapsed` counts since then."""

    belief: Belief
    model: Model
    known: Tensor
    elapsed: Tensor


class Statistics(NamedTuple):
    """Posterior expectations, summed over each subband, `(B, bands)`."""

    survivors: Tensor
    births: Tensor
    deaths: Tensor
    were_off: Tensor
    energy: Tensor
    variance: Tensor
    weight: Tensor  # of the survivors, by their precision
    mahalanobis: Tensor  # their squared distance from their prediction over the expected one, weighted likewise


class Subbands:
    """Goes between coefficients `(..., N)` and their subbands `(..., bands)`, of which some may be empty."""

    def __init__(self, labels: Tensor) -> None:
        # Where counting the subbands would wait for the device, there is room for one for each coefficient.
        self.labels, self._count = labels, int(labels.max()) + 1 if free_to_inspect(labels) else len(labels)
        self.empty = self.total(torch.ones_like(labels)) == 0

    def total(self, values: Tensor) -> Tensor:
        zeros = values.new_zeros(*values.shape[:-1], self._count)
        return zeros.scatter_add(-1, self.labels.expand_as(values), values)

    def common(self, values: Tensor) -> Tensor:
        """The value that the coefficients of each subband share."""
        position = torch.arange(len(self.labels), device=self.labels.device)
        member = position.new_zeros(self._count).scatter_reduce(0, self.labels, position, "amax")
        return values.index_select(-1, member)

    def each(self, values: Tensor) -> Tensor:
        """Each coefficient's value, from those of the subbands."""
        return values.gather(-1, self.labels.expand(*values.shape[:-1], -1))


def observe(
    past: Past, model: Model, r: Tensor, noise_var: Tensor, bands: Subbands
) -> tuple[Tensor, Tensor, Tensor, Statistics]:
    """The posterior's mean, activity and spread given `r = z + N(0, noise_var)`, and what `learn` needs of it."""
    rates, floors = _rates(past, model), (_LEAST_MASS, math.exp(_LOWEST_LOGIT))
    if (compiled := kernels.observe(past.belief, rates, r, noise_var, bands.labels, *floors)) is not None:
        (mean, activity, spread), sums = compiled
        return mean, activity, spread, Statistics(*sums)

    # The prior is a mixture of zero, a survivor N(amplitude, survivor_var) and a newborn N(0, newborn_var).
    belief, (birth, death, renewed, newborn_var) = past.belief, bands.each(rates).unbind()
    amplitude, survivor_var = (1 - renewed).sqrt() * belief.amplitude, torch.lerp(belief.variance, newborn_var, renewed)
    prior_off = belief.activity * death + (1 - belief.activity) * (1 - birth)
    prior_survives, prior_born = belief.activity * (1 - death), (1 - belief.activity) * birth + _LEAST_MASS

    half, size, distance = 1.0 if r.is_complex() else 0.5, squared(r), r - amplitude
    survivor, newborn = 1 / (survivor_var + noise_var), 1 / (newborn_var + noise_var)
    mahalanobis = squared(distance) * survivor
    if_off = prior_off.log() - half * (noise_var.log() + size / noise_var)
    if_survives = prior_survives.log() + half * (survivor.log() - mahalanobis)
    if_born = prior_born.log() + half * (newborn.log() - size * newborn)
    logits = torch.stack([if_off, if_survives, if_born])
    weights = (logits - logits.detach().amax(0)).clamp(min=_LOWEST_LOGIT).exp()
    off, survives, born = weights / weights.sum(0)

    old_gain, new_gain = survivor_var * survivor, newborn_var * newborn
    old, new = amplitude + old_gain * distance, new_gain * r
    activity, mean = survives + born, survives * old + born * new
    spread = noise_var * (survives * old_gain + born * new_gain) + survives * (born / activity) * squared(old - new)
    variance = spread + squared(mean / activity) * activity * off

    died = (1 - activity) * (belief.activity - prior_survives) / prior_off
    were_off, energy, weight = 1 - survives - died, variance + squared(mean), survives * survivor
    terms = Statistics(survives, born, died, were_off, energy, variance, weight, weight * mahalanobis)
    return mean, activity, spread, Statistics(*bands.total(torch.stack(terms)).unbind())


def _rates(past: Past, model: Model) -> Tensor:
    """The model over all the frames that have elapsed, to first order, `(4, B, bands)`."""
    birth = (past.elapsed * model.birth).clamp(max=1 - _LEAST_CHANCE)
    death = (past.elapsed * model.death).clamp(max=_MOST_DEATH)
    renewed = (past.elapsed * model.innovation_var / model.amplitude_var).clamp(max=_MOST_RENEWAL)
    return torch.stack([birth, death, renewed, model.amplitude_var])


def prior_mean(past: Past, bands: Subbands) -> Tensor:
    _, death, renewed, _ = bands.each(_rates(past, past.model)).unbind()
    return past.belief.activity * (1 - death) * ((1 - renewed).sqrt() * past.belief.amplitude)


def learn(past: Past, model: Model, statistics: Statistics, bands: Subbands, inertia: Tensor) -> Model:
    """One step of expectation maximisation from `model`, held back by the last frame's where evidence is thin."""
    _, last, known, elapsed = past

    def blend(before: Tensor, estimate: Tensor, count: Tensor, least: float, most: float = math.inf) -> Tensor:
        weight = count / (count + inertia * known + 1)
        return torch.lerp(before.log(), estimate.clamp(least, most).log(), weight).exp()

    # An empty subband gets ones, which keep its unused model finite.
    survivors, births, deaths, were_off, energy, _, weight, mahalanobis = torch.stack(statistics) + bands.empty
    were_off = were_off.clamp(min=0) + _LEAST_MASS
    # MacKay's fixed point, which unlike plain EM moves quickly while the innovation is far below the noise.
    growth = mahalanobis / weight

    rates, were_on, active = (_LEAST_CHANCE, 1 - _LEAST_CHANCE), survivors + deaths, survivors + births
    amplitude_var = blend(last.amplitude_var, energy / active, active, _LEAST_VARIANCE)
    innovation_var = blend(last.innovation_var, model.innovation_var * growth, survivors, _LEAST_VARIANCE)
    share = last.innovation_var / last.amplitude_var
    return Model(
        blend(last.birth, births / (were_off * elapsed), births + 1, *rates),
        blend(last.death, deaths / (were_on * elapsed), were_on, *rates),
        amplitude_var,
        torch.minimum(torch.where(known, innovation_var, share * amplitude_var), amplitude_var),
    )
