"""The spike-and-slab filter."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._tensors import cast_like, divide, energy, in_double, inner, root, squared
from torch_sparse_kf.dynamics.base import Belief, DynamicsLike, LinearMap
from torch_sparse_kf.filters import sparse
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.gaussian import BasisState
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, follow, predicted_activity, predicted_std
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.solvers.bayesian.evidence import factorise, sparsity_and_quality, times
from torch_sparse_kf.solvers.problem import broadcast_weights
from torch_sparse_kf.state import select

_ACTIVE_PER_MEASUREMENT = 0.25  # about as many as one frame can recover
_DEATH = 0.1  # a coefficient lives for about ten frames
_PROCESS_SHARE = 0.01  # and changes by a tenth of its size in each
UNFORESEEN_DEATH = 1e-3  # where the dynamics predict the activity, and so the usual deaths and births
_LEAST_PROBABILITY = 1e-12  # keeps the mean of an active coefficient, `z / probability`, finite
_LEAST_WEIGHT = 1e-30  # keeps the logarithm of an impossible component, and its gradient, finite
Marginals = tuple[Tensor, Tensor, Tensor]
"""The mean, the variance and the probability of being active, each `(B, K)`."""


class Cavity(NamedTuple):
    """A reading of each entry alone: `shift / precision`, with variance `1 / precision`. Both are `(B, K)`."""

    precision: Tensor
    shift: Tensor


class Mixture(NamedTuple):
    """Independent Gaussian mixtures; each field is `(components, B, K)`. A variance of zero is a spike."""

    weights: Tensor
    means: Tensor
    variances: Tensor

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance, each `(B, K)`."""
        mean = (self.weights * self.means).sum(0)
        return mean, (self.weights * (self.variances + squared(self.means - mean))).sum(0)

    def marginals(self) -> Marginals:
        """The last component must be the spike."""
        return *self.moments(), self.weights[:-1].sum(0).clamp(max=1)

    def log_joint(self, cavity: Cavity) -> Tensor:
        """The log probability of each component and the reading, less that of the reading given zero."""
        precision, shift = cavity
        shrink = 1 / (1 + precision * self.variances)
        fit = self.variances * squared(shift) + 2 * (self.means.conj() * shift).real - precision * squared(self.means)
        evidence = (shrink * fit + shrink.log()) * (1.0 if shift.is_complex() else 0.5)
        return self.weights.clamp(min=_LEAST_WEIGHT).log() + evidence

    def given(self, cavity: Cavity) -> "Mixture":
        """The posterior after the reading."""
        shrink = 1 / (1 + cavity.precision * self.variances)
        means = shrink * (self.means + self.variances * cavity.shift)
        return Mixture(self.log_joint(cavity).softmax(0), means, shrink * self.variances)


class SpikeSlabState(BasisState):
    """Independent beliefs about the coefficients."""

    z: Tensor  # their posterior means, (B, K), with x = W z
    variance: Tensor  # their posterior variances, (B, K)
    probability: Tensor  # that each is not zero, (B, K)
    power: Tensor  # the sizes that default variances follow, (B, 2); zero until a frame has been measured


class SpikeSlab(SparseFilter[SpikeSlabState]):
    """Tracks which coefficients of `x = W z` are exactly zero, and the values of the others.

    With `p_i` the predicted probability that `z_i` is active and `N(m_i, v_i)` its predicted value if so, the prior is

        z_i ~ a_i N(m_i, v_i) + (1 - a_i) (birth N(0, slab_var) + (1 - birth) delta_0),    a_i = (1 - death) p_i

    where `birth` keeps the expected `density` steady, and is `density` itself in the first frame. The posterior is
    approximated by damped expectation propagation, and only its marginals are carried on. The step has a fixed
    length and is differentiable; a sweep costs about `2 M^2 K`.

    Source: the overview of sparsity-aware Kalman filtering in the bibliography.

    Args:
        noise_var: The variance of the measurement noise; by default 30 dB below the measurements.
        density: The expected share of active coefficients; by default one for every four measurements.
        death: The probability that an active coefficient is not where the dynamics put it; 0.1 by default.
        slab_var: The variance of a new coefficient; by default the signal's mean square over `density`.
        process_var: The variance that an active coefficient gains in a frame; by default `slab_var / 100`.
        iterations: Sweeps a frame. This default and the next were chosen on moving targets.
        damping: The share of the old approximation that a sweep keeps, in [0, 1).
        recover: Find a lost track again. `death`, and `birth` with it, rise to the share of `y` that the prediction
            misses, and a sweep whose residual is larger than expected trusts the measurements that much less.
        dynamics: See `Dynamics`. Probabilities and variances move with the squared entries of their Jacobian, unless
            they are predicted. A predicted variance takes the place of the default `process_var`, and a predicted
            activity lowers the default `death` to 0.001 and lets newcomers be as large as the data suggest.
        basis: `W`; the identity by default.

    Examples:
        >>> spike_slab = SpikeSlab(noise_var=1e-4, density=0.5, slab_var=1.0)
        >>> spike_slab(None, torch.tensor([[1.0, 0.0]]), torch.eye(2)).probability.round(decimals=1)
        tensor([[1., 0.]])
    """

    def __init__(
        self,
        noise_var: float | Tensor | None = None,
        *,
        density: float | Tensor | None = None,
        death: float | Tensor | None = None,
        slab_var: float | Tensor | None = None,
        process_var: float | Tensor | None = None,
        iterations: int = 25,
        damping: float = 0.3,
        recover: bool = True,
        dynamics: DynamicsLike = None,
        basis: BasisLike = None,
    ) -> None:
        super().__init__(dynamics)
        check_count("iterations", iterations)
        if not 0 <= damping < 1:
            raise ValueError(f"damping must lie in [0, 1), got {damping}")
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self.density = Constant("density", density, probability=True)
        self.death = Constant("death", death, probability=True)
        self.slab_var = Constant("slab_var", slab_var)
        self.process_var = Constant("process_var", process_var, allow_zero=True)
        self.iterations, self.damping, self.recover = iterations, damping, recover
        self.basis = Basis(basis)

    def budget(self, shape: Sequence[int]) -> tuple[int, int]:
        return 1, self.iterations

    def start(self, x: Tensor, A: Operator) -> SpikeSlabState:
        W, (batch, count) = self.basis(A.in_shape), (len(x), A.out_size)
        elements, work = batch * count * (count + W.in_size), 2 * self.iterations * count**2 * W.in_size
        gaussian.check_size(f"SpikeSlab on {batch} x {W.in_size} unknowns", elements, work, x)
        z = W.adjoint(x)
        zeros = torch.zeros_like(z.real)
        return SpikeSlabState(x=x, z=z, variance=zeros, probability=zeros + (z != 0), power=zeros.new_zeros(batch, 2))

    def belief(self, state: SpikeSlabState) -> Belief:
        W = self.basis(tuple(state.x.shape[1:]))
        variance = gaussian.variance_of_independent(W, state.variance).reshape(state.x.shape)
        return Belief(state.x, variance, state.probability.reshape(state.x.shape) if W.properties.identity else None)

    def predict(self, state: SpikeSlabState) -> SpikeSlabState:
        predicted, W = super().predict(state), self.basis(tuple(state.x.shape[1:]))
        predicted = predicted.seen_through(W)
        if predicted.x is state.x and predicted.prior is None:
            return predicted
        z, variance, probability = follow(state.z, state.x, predicted.x, W), state.variance, state.probability
        std, activity = predicted_std(predicted, W), predicted_activity(predicted, W)
        is_whole = self.dynamics.propagates and activity is not None
        if not is_whole and (jacobian := sparse.coefficient_jacobian(self.dynamics, state, W)) is not None:
            flow = squared(jacobian)
            # An entry is as likely to be active as its sources are, counted by their strength against the strongest.
            variance, probability = times(flow, variance), divide(times(flow, probability), flow.amax(2)).clamp(max=1)
        if std is not None:
            variance = squared(std) if self.dynamics.propagates else variance + squared(std)
        probability = probability if activity is None else activity
        if state.control is not None:
            # An input switches on what it pushes: no lower probability has this mean and variance.
            probability = torch.maximum(probability, divide(squared(z), squared(z) + variance))
        return predicted.replace(z=z, variance=variance, probability=probability)

    def backward(self) -> Self | None:
        """Under one matrix `F`, the frame before is predicted by `F^H (F F^H + q I)^-1`, for the default `q`."""
        operator = self.dynamics.operator if isinstance(self.dynamics, LinearMap) else None
        if type(operator) is not Dense or (F := operator.weight).ndim != 2:
            return super().backward()
        q = _PROCESS_SHARE * torch.eye(len(F), device=F.device)
        return self.with_dynamics(torch.linalg.solve(F @ F.mH + q, F).mH)

    def time_reversed(self, state: SpikeSlabState, A: Operator) -> tuple[SpikeSlabState, tuple[int, ...]]:
        """A transport gets the scene turned round, so that a one-way flow goes the way that it has learned."""
        if not (self.dynamics.propagates and self.basis(A.in_shape).properties.identity):
            return super().time_reversed(state, A)
        x = state.x.flip(axes := tuple(range(-len(A.in_shape), 0)))
        turned = {name: getattr(state, name).flip(1) for name in ("z", "variance", "probability")}
        return state.replace(x=x, memory=self.dynamics.initial_memory(x), **turned), axes

    def update(self, state: SpikeSlabState, y: Tensor, A: Operator) -> SpikeSlabState:
        W, power = self.basis(A.in_shape), gaussian.running_power(state.power, y, A)
        # Until the data have a size the prediction stands, and any size will do for the discarded update.
        sized = power[:, 0] > 0
        signal, noise_default = in_double(torch.where(sized[:, None], power, 1)).split(1, 1)
        std, knows_activity = predicted_std(state, W), predicted_activity(state, W) is not None

        def setting(name: str, default: Tensor | float, size: int = W.in_size) -> Tensor:
            return broadcast_weights(name, getattr(self, name)(signal, default), len(y), size)

        density = setting("density", _ACTIVE_PER_MEASUREMENT * min(A.out_size / W.in_size, 1.0))
        slab_var = setting("slab_var", signal * W.out_size / W.in_size / density)
        process_var = setting("process_var", _PROCESS_SHARE * slab_var if std is None else 0.0)
        is_measured = observed_rows(y, A).any(1, keepdim=True)  # or else the prediction stands
        death = usual_death = setting("death", UNFORESEEN_DEATH if knows_activity else _DEATH) * is_measured
        noise_var = setting("noise_var", noise_default, size=1)
        z, variance, probability = map(in_double, (state.z, state.variance, state.probability))
        if std is not None and not knows_activity:  # a variance where nothing is active is the chance of a newcomer
            probability = torch.maximum(probability, (squared(std) / slab_var).clamp(max=1))
        if self.recover:
            foreseen = None if std is None else A.row_energy(y).sum(1) * variance.mean(1)
            death = torch.maximum(death, _missed_share(in_double(y), in_double(A(W(state.z))), noise_var, foreseen))
        # Dynamics that were trained on one brightness would take a much brighter object for noise.
        brightness = signal / torch.maximum(density, probability.mean(1, keepdim=True))
        newcomer_var = torch.maximum(slab_var, brightness) if knows_activity else slab_var

        def prior(death: Tensor) -> Mixture:
            birth = torch.where(state.power[:, :1] > 0, death * density / (1 - density * (1 - death)), density)
            return mixture_of((z, variance, probability), birth, death, newcomer_var, process_var)

        D = sparse.sensing(A, W)
        posterior, updated = self._posterior(state, prior(death), D, y, noise_var, slab_var)
        updated = self._with_likelihood(updated, lambda: prior(usual_death), D, y, noise_var)
        mean, spread, activity = (cast_like(moment, state.z) for moment in posterior.marginals())
        updated = updated.replace(x=W(mean), z=mean, variance=spread, probability=activity, power=power)
        return select(sized, updated, state)

    def _with_likelihood(
        self, state: SpikeSlabState, predicted: Callable[[], Mixture], D: Operator, y: Tensor, noise_var: Tensor
    ) -> SpikeSlabState:
        """For a subclass whose state has one. The `predicted` prior is the one that has not yet seen `y`."""
        return state

    def _posterior(
        self, state: SpikeSlabState, prior: Mixture, D: Operator, y: Tensor, noise_var: Tensor, slab_var: Tensor
    ) -> tuple[Mixture, SpikeSlabState]:
        """The marginals, and the state with anything else that a subclass keeps of the update."""
        matrix, dampings = in_double(D.matrix(y).to(y.dtype)), [self.damping] * self.iterations
        return propagate(prior, prior.given, matrix, in_double(y), noise_var, dampings, recover=self.recover)[0], state


def propagate(
    prior: Mixture,
    given: Callable[[Cavity], Mixture],
    D: Tensor,
    y: Tensor,
    noise_var: Tensor,
    dampings: Sequence[float | Tensor],
    *,
    recover: bool,
) -> tuple[Mixture, Cavity]:
    """The posterior marginals for `y = D z + noise`, by parallel sweeps of expectation propagation, and their cavity.

    A Gaussian site stands in for each entry's prior. In a sweep, the cavity (what `y` and the other sites say of an
    entry) meets the true prior in `given`, and the site moves so that it would give the same mean and variance.
    """
    site_mean, site_var = prior.moments()
    widest, noise = (prior.variances + squared(prior.means)).amax(0), noise_var
    for damping in dampings:
        factor = factorise((D * site_var[:, None]) @ D.mH, noise)
        sparsity, quality = sparsity_and_quality(D, y - times(D, site_mean), factor)
        remainder = (1 - site_var * sparsity).clamp(min=torch.finfo(sparsity.dtype).eps)
        if recover:  # or a wrong support, or too low a noise level, can set off an oscillation
            excess = divide(squared(quality).sum(1, keepdim=True), sparsity.sum(1, keepdim=True))
            remainder, noise = remainder * excess.clamp(min=1), torch.maximum(noise_var, noise * root(excess))
        precision, shift = cavity = Cavity(sparsity / remainder, (sparsity * site_mean + quality) / remainder)
        posterior = given(cavity)

        mean, variance = posterior.moments()
        # A posterior wider than its cavity would need a negative site. It gets the widest, with the right mean.
        matching_var = divide(variance, torch.maximum(1 - variance * precision, variance / widest))
        mean = torch.lerp(mean, site_mean + site_var * quality, damping)
        # Damping variances, not precisions, lets an entry switch on at once and off only gradually.
        site_var = torch.lerp(matching_var, site_var, damping)
        site_mean = mean + site_var * (precision * mean - shift)
    return posterior, cavity


def slab_of(mean: Tensor, variance: Tensor, activity: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of an entry if it is active, given its marginal ones."""
    slab_mean = mean / activity
    return slab_mean, (variance / activity - (1 - activity) * squared(slab_mean)).clamp(min=0)


def mixture_of(predicted: Marginals, birth: Tensor, death: Tensor, slab_var: Tensor, process_var: Tensor) -> Mixture:
    """The prior's three components: a survivor, a newcomer and the spike."""
    z, variance, probability = predicted
    probability = probability.clamp(min=_LEAST_PROBABILITY)
    mean, variance = slab_of(z, variance, probability)
    alive = (1 - death) * probability
    return Mixture(
        weights=torch.stack([alive, (1 - alive) * birth, (1 - alive) * (1 - birth)]),
        means=torch.stack([mean, torch.zeros_like(mean), torch.zeros_like(mean)]),
        variances=torch.stack([variance + process_var, slab_var.expand_as(variance), torch.zeros_like(variance)]),
    )


def _missed_share(y: Tensor, expected: Tensor, noise_var: Tensor, foreseen: Tensor | None) -> Tensor:
    """About the share of active coefficients that the prediction has wrong, `(B, 1)`; one if it is no use at all.

    A squared error `(B,)` that the dynamics have `foreseen` does not count. It comes unevenly, so the rest is squared.
    """
    error = energy(y - expected) - noise_var[:, 0] * (y != 0).sum(1) - (0 if foreseen is None else foreseen)
    share = divide(error.clamp(min=0), energy(y) + energy(expected)).clamp(max=1)[:, None]
    return share if foreseen is None else torch.maximum(share.square(), _phantom_share(y, expected))


def _phantom_share(y: Tensor, expected: Tensor) -> Tensor:
    """The share of the prediction that is not in `y`: one less its least-squares gain, and that gain's standard error.

    A right prediction has the gain 1, however uncertain it is. A lost track that its own variance excuses does not.
    """
    power = energy(expected)
    gain = divide(inner(expected, y), power)
    standard_error = root(divide(energy(y - gain[:, None] * expected), power * (y != 0).sum(1)))
    return ((1 - gain - standard_error) * (power > 0)).clamp(0, 1)[:, None]
