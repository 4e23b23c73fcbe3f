"""The Markov spike-and-slab prior of DCS-AMP, for independent coefficients `(B, N)`."""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sparse_kf._tensors import squared

_LEAST_CHANCE = 1e-4
_LEAST_MASS = 1e-9  # keeps quotients of probabilities, and their gradients, finite
_LEAST_VARIANCE = 1e-8  # of a typical coefficient's
_LARGEST_AMPLITUDE = 3.0  # in standard deviations
_LOWEST_LOGIT = -30.0  # subnormal probabilities are many times slower to compute with


class Model(NamedTuple):
    """How a coefficient changes from one frame to the next."""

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


class Prior(NamedTuple):
    """A mixture of zero, a survivor `N(amplitude, survivor_var)` and a newborn `N(0, newborn_var)`."""

    off: Tensor
    survives: Tensor
    born: Tensor
    amplitude: Tensor
    survivor_var: Tensor
    newborn_var: Tensor

    @property
    def mean(self) -> Tensor:
        return self.survives * self.amplitude


class Posterior(NamedTuple):
    """The mixture after one noisy look at each coefficient."""

    survives: Tensor
    born: Tensor
    activity: Tensor
    mean: Tensor
    spread: Tensor  # activity times the amplitude's variance
    variance: Tensor
    surprise: Tensor  # a survivor's squared distance from its prediction, in units of the expected one
    precision: Tensor  # one over that expected distance


class Subbands:
    """Sums over each coefficient's subband, with no need to know on the host how many there are."""

    def __init__(self, labels: Tensor) -> None:
        self._labels = labels

    def total(self, values: Tensor) -> Tensor:
        labels = self._labels.expand_as(values)
        return torch.zeros_like(values).scatter_add(1, labels, values).gather(1, labels)


def advance(past: Past, model: Model) -> Prior:
    """This frame's prior; over dropped frames it is to first order in the model's rates."""
    belief, elapsed = past.belief, past.elapsed
    death, birth = (elapsed * model.death).clamp(max=0.9), (elapsed * model.birth).clamp(max=1 - _LEAST_CHANCE)
    renewed = (elapsed * model.innovation_var / model.amplitude_var).clamp(max=0.99)
    survives, born = belief.activity * (1 - death), (1 - belief.activity) * birth + _LEAST_MASS
    off = belief.activity * death + (1 - belief.activity) * (1 - birth)
    variance = torch.lerp(belief.variance, model.amplitude_var, renewed)
    return Prior(off, survives, born, (1 - renewed).sqrt() * belief.amplitude, variance, model.amplitude_var)


def denoise(prior: Prior, look: Tensor, noise_var: Tensor) -> Posterior:
    """The exact posterior given `look = z + N(0, noise_var)`."""
    half = 1.0 if look.is_complex() else 0.5
    survivor, newborn = 1 / (prior.survivor_var + noise_var), 1 / (prior.newborn_var + noise_var)
    size, distance = squared(look), look - prior.amplitude
    surprise = squared(distance) * survivor
    logits = torch.stack(
        [
            prior.off.log() - half * (noise_var.log() + size / noise_var),
            prior.survives.log() + half * (survivor.log() - surprise),
            prior.born.log() + half * (newborn.log() - size * newborn),
        ]
    )
    weights = (logits - logits.detach().amax(0)).clamp(min=_LOWEST_LOGIT).exp()
    off, survives, born = weights / weights.sum(0)

    old_gain, new_gain = prior.survivor_var * survivor, prior.newborn_var * newborn
    old, new = prior.amplitude + old_gain * distance, new_gain * look
    activity, mean = survives + born, survives * old + born * new
    spread = noise_var * (survives * old_gain + born * new_gain) + survives * (born / activity) * squared(old - new)
    variance = spread + squared(mean / activity) * activity * off
    return Posterior(survives, born, activity, mean, spread, variance, surprise, survivor)


def learn(past: Past, model: Model, prior: Prior, posterior: Posterior, bands: Subbands, inertia: Tensor) -> Model:
    """One step of expectation maximisation from `model`, held back by the last frame's where evidence is thin."""
    belief, last, known, elapsed = past

    def blend(before: Tensor, estimate: Tensor, count: Tensor, least: float, most: float | None = None) -> Tensor:
        weight = count / (count + inertia * known + 1)
        return torch.lerp(before.log(), estimate.clamp(least, most).log(), weight).exp()

    died = (1 - posterior.activity) * (belief.activity - prior.survives) / prior.off
    survivors, births, deaths = (bands.total(mass) for mass in (posterior.survives, posterior.born, died))
    were_off = bands.total(1 - posterior.survives - died).clamp(min=0) + _LEAST_MASS
    energy = bands.total(posterior.variance + squared(posterior.mean))
    # MacKay's fixed point, which unlike plain EM moves quickly while the innovation is far below the noise.
    weight = posterior.survives * posterior.precision
    growth = bands.total(weight * posterior.surprise) / bands.total(weight)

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
