"""Expectation propagation for `y = D z + noise`, where each `z_i` has its own Gaussian mixture as prior."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, root, squared
from torch_sparse_kf.solvers.bayesian.posterior import factorise, sparsity_and_quality, times

_LEAST_WEIGHT = 1e-30  # keeps the logarithm of an impossible component, and its gradient, finite


@dataclass(frozen=True)
class Mixture:
    """Independent Gaussian mixtures; each field is `(components, B, K)`. A variance of zero is a spike."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each `(B, K)`."""
        mean = (self.weights * self.means).sum(0)
        return mean, (self.weights * (self.variances + squared(self.means - mean))).sum(0)

    def given(self, precision: Tensor, shift: Tensor) -> "Mixture":
        """The posterior after measuring each entry as `shift / precision`, with variance `1 / precision`."""
        shrink = 1 / (1 + precision * self.variances)
        fit = self.variances * squared(shift) + 2 * (self.means.conj() * shift).real - precision * squared(self.means)
        evidence = (shrink * fit + shrink.log()) * (1.0 if shift.is_complex() else 0.5)
        weights = (self.weights.clamp(min=_LEAST_WEIGHT).log() + evidence).softmax(0)
        return Mixture(weights, shrink * (self.means + self.variances * shift), shrink * self.variances)


def propagate(
    prior: Mixture, D: Tensor, y: Tensor, noise_var: Tensor, *, iterations: int, damping: float, temper: bool
) -> Mixture:
    """The approximate posterior marginals, after so many parallel sweeps.

    A Gaussian site stands in for each entry's prior. In a sweep, the cavity (what `y` and the other sites say of an
    entry) meets the true prior, and the site moves so that it would give the same mean and variance.

    Args:
        prior: For `K` entries.
        D: `(B, M, K)` or `(1, M, K)`.
        y: `(B, M)`.
        noise_var: `(B, 1)`.
        iterations: The number of sweeps.
        damping: The share of the old sites that a sweep keeps.
        temper: When the residual is larger than the sites expect, trust the cavities that much less and raise the
            noise. Without this, a wrong support or too low a noise level can set off an oscillation.
    """
    site_mean, site_var = prior.moments()
    widest, noise = (prior.variances + squared(prior.means)).amax(0), noise_var
    for _ in range(iterations):
        factor = factorise((D * site_var[:, None]) @ D.mH, noise)
        sparsity, quality = sparsity_and_quality(D, y - times(D, site_mean), factor)
        remainder = (1 - site_var * sparsity).clamp(min=torch.finfo(sparsity.dtype).eps)
        if temper:
            surprise = divide(squared(quality).sum(1, keepdim=True), sparsity.sum(1, keepdim=True))
            remainder, noise = remainder * surprise.clamp(min=1), torch.maximum(noise_var, noise * root(surprise))
        precision, shift = sparsity / remainder, (sparsity * site_mean + quality) / remainder
        posterior = prior.given(precision, shift)

        mean, variance = posterior.moments()
        # A posterior wider than its cavity would need a negative site. It gets the widest, and still the right mean.
        matching_var = divide(variance, torch.maximum(1 - variance * precision, variance / widest))
        mean = torch.lerp(mean, site_mean + site_var * quality, damping)
        # Damping variances, not precisions, lets an entry switch on at once and off only gradually.
        site_var = torch.lerp(matching_var, site_var, damping)
        site_mean = mean + site_var * (precision * mean - shift)
    return posterior
