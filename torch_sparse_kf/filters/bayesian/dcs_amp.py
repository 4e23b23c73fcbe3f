"""Dynamic compressive sensing by approximate message passing."""

from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._tensors import divide, free_to_inspect, hashed_signs, per_sample, root, squared
from torch_sparse_kf.dynamics.base import DynamicsLike, is_static, predicted_mean
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.bayesian.markov_prior import Belief, Model, Past, Subbands, learn, observe, prior_mean
from torch_sparse_kf.filters.kalman.gaussian import BasisState, white_noise
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter, follow, is_image_basis
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import Scale
from torch_sparse_kf.operators.transforms.base import Transform

_NOISE_MARGIN = 10  # the residual gives the noise level, so the assumed one is only a floor, and this much lower
_PROBES = 4  # each costs one use of the dynamics
_LEAST_NOISE_SHARE = 1e-8  # keeps likelihood ratios within single precision
_WORST_MISFIT = 2.0  # a step that leaves this many times the prediction's misfit is refused


class _Iterate(NamedTuple):
    z: Tensor
    x: Tensor
    misfit: Tensor
    onsager: Tensor
    activity: Tensor
    spread: Tensor


_Fields = TypeVar("_Fields", _Iterate, Model)


class DCSAMPState(BasisState):
    """The belief about each of the `N` coefficients, and the learned model. Fields are `(B, N)` unless noted."""

    z: Tensor  # the posterior mean
    activity: Tensor  # the probability of being non-zero
    spread: Tensor  # that probability times the variance of the amplitude if non-zero
    model: Tensor  # the fields of a `Model`, (B, 4, N); zero until something is measured
    elapsed: Tensor  # frames since the last measured one, (B, 1)

    @property
    def variance(self) -> Tensor:
        """The posterior variances."""
        return self.spread + divide(squared(self.z), self.activity) * (1 - self.activity)


class DCSAMP(SparseFilter[DCSAMPState]):
    """DCS-AMP (Ziniel and Schniter) in filtering mode: message passing under a Markov spike-and-slab prior.

        z_i = s_i theta_i,   s_i a Markov chain on {0, 1},   theta_i <- rho theta_i + N(0, innovation variance)
        u <- y - A W z + Onsager correction,   z <- E[z | z + (A W)^H u / |column|^2]

    It is matrix-free and has a fixed length. Expectation maximisation learns the model of each subband of `W` at every
    iteration, so the four constants of the model are only where it starts. This variant differs from the published one
    in four ways: iterations are damped; their noise level is read from the residual; a coefficient that turns on draws
    a fresh amplitude; and the amplitude's mixture posterior is collapsed by matching moments. A redundant Parseval
    frame is used in analysis form. Dynamics move the belief along with the mean, by finite differences in four random
    directions.

    Message passing needs measurements that are incoherent with the basis, such as Gaussian or noiselet ones.

    Source: Ziniel and Schniter, "Dynamic compressive sensing of time-varying signals via approximate message
    passing", 2013.

    Args:
        noise_var: The least noise variance to assume; by default 40 dB below the measurements.
        activity: The share of non-zero coefficients.
        death: The probability that a non-zero coefficient turns off.
        innovation: The share of an amplitude's variance that is new in each frame, `1 - rho^2`.
        amplitude_var: The variance of an amplitude; by default it matches the energy of `y`.
        inertia: How many coefficients' worth of evidence the last frame's model weighs; `None` turns learning off.
        caution: The factor by which the residual's noise level is raised; less for exactly sparse signals than images.
        damping: The weight of the previous iterate, in [0, 1).
        iterations: Iterations in a frame.
        basis: The sparsifying transform `W`.
        dynamics: The prediction.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> A = torch.randn(3, 30, 60, generator=torch.Generator().manual_seed(0))
        >>> (Tracker(DCSAMP())(A[None, :, :, 7], A).state.activity > 0.5).nonzero()[:, 1]
        tensor([7])
    """

    def __init__(
        self,
        noise_var: float | Tensor | None = None,
        *,
        activity: float = 0.1,
        death: float = 0.1,
        innovation: float = 0.05,
        amplitude_var: float | None = None,
        inertia: float | None = 10.0,
        caution: float = 1.15,
        damping: float = 0.3,
        iterations: int = 25,
        basis: BasisLike = None,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(dynamics)
        check_count("iterations", iterations)
        self.noise_var = white_noise(noise_var)
        self.activity = Constant("activity", activity, probability=True)
        self.death = Constant("death", death, probability=True)
        self.innovation = Constant("innovation", innovation, probability=True)
        self.amplitude_var = Constant("amplitude_var", amplitude_var)
        self.inertia = None if inertia is None else Constant("inertia", inertia)
        self.caution = Constant("caution", caution)
        self.damping = Constant("damping", damping, allow_zero=True, probability=True)
        self.iterations = iterations
        self.basis = Basis(basis)

    def budget(self, shape: Sequence[int]) -> tuple[int, int]:
        return 1, self.iterations

    def start(self, x: Tensor, A: Operator) -> DCSAMPState:
        z = self.basis(A.in_shape).adjoint(x)
        zeros = torch.zeros_like(z.real)
        model = torch.stack([zeros] * len(Model._fields), 1)
        return DCSAMPState(x=x, z=z, activity=zeros, spread=zeros, model=model, elapsed=zeros[:, :1].long())

    def predict(self, state: DCSAMPState) -> DCSAMPState:
        W = self.basis(tuple(state.x.shape[1:]))
        moved = super().predict(state).seen_through(W).replace(elapsed=state.elapsed + 1)
        if moved.x is state.x:
            return moved
        z, activity, spread = follow(state.z, state.x, moved.x, W), state.activity, state.spread
        if not is_static(self.dynamics):
            undriven = moved.x if state.control is None else moved.x - state.control
            activity = self._transport(activity * state.model[:, 2].mean(1, keepdim=True), state, undriven, W)
            # Dynamics move the support about; their gain must not change its size.
            activity = activity * divide(state.activity.sum(1, keepdim=True), activity.sum(1, keepdim=True))
            activity, spread = activity.clamp(max=1), self._transport(spread, state, undriven, W)
        if state.control is not None:
            # An input switches on what it pushes further than the coefficient was in doubt.
            push = squared(W.adjoint(state.control))
            activity = torch.maximum(activity, divide(push, push + state.variance))
        return moved.replace(z=z, activity=activity, spread=spread)

    def update(self, state: DCSAMPState, y: Tensor, A: Operator) -> DCSAMPState:
        W, scale = self.basis(A.in_shape), Scale.of(y, A)
        # In units of a typical amplitude, no likelihood leaves the range of single precision.
        known = state.model[:, 2, :1] > 0
        unit = torch.where(known, state.model[:, 2].mean(1, keepdim=True), scale.signal)
        deviation = unit.sqrt()
        model = self._last_model(state, known, unit, A.in_size / W.in_size)
        belief = Belief.of(state.z / deviation, state.activity, state.spread / unit, model)
        bands = self._subbands(W, y)
        model = Model(*(bands.common(field.expand_as(state.activity)) for field in model))
        past = Past(belief, model, known, torch.where(known, state.elapsed, 1))
        assumed_noise = (Scale.of_image(y, A) if is_image_basis(W) else scale).noise_var / _NOISE_MARGIN
        least_noise = self.noise_var(y, assumed_noise) / unit + _LEAST_NOISE_SHARE * scale.column
        found, model = self._pass_messages(past, y / deviation, A, W, bands, scale, least_noise)

        model = model._replace(amplitude_var=model.amplitude_var * unit, innovation_var=model.innovation_var * unit)
        # Until a frame has a size there is nothing to believe, or to learn from.
        informed = known | (y != 0).any(1, keepdim=True)
        z = found.z * deviation * informed
        return state.replace(
            x=W(z),
            z=z,
            activity=found.activity * informed,
            spread=found.spread * unit * informed,
            model=bands.each(torch.stack([*model], 1)) * informed[..., None],
            elapsed=torch.zeros_like(state.elapsed),
        )

    def _pass_messages(
        self, past: Past, y: Tensor, A: Operator, W: Transform, bands: Subbands, scale: Scale, least_noise: Tensor
    ) -> tuple[_Iterate, Model]:
        """Damped AMP, with a step of expectation maximisation after each denoising."""
        rows, caution = scale.rate * A.in_size, self.caution(y)
        # The atoms of a redundant frame are too alike for AMP, so a Parseval frame denoises the signal's analysis.
        atom_energy = A.in_size / W.in_size if W.is_parseval else 1.0
        model, z = past.model, prior_mean(past, bands)
        x, activity = W(z), past.belief.activity
        now = _Iterate(z, x, y - A(x), torch.zeros_like(rows), activity, activity * past.belief.variance)
        limit = _WORST_MISFIT * (squared(now.misfit).sum(1, keepdim=True) + rows * least_noise)

        residual, centre, damping = now.misfit, now.x if W.is_parseval else now.z, self.damping(y)
        inertia = None if self.inertia is None else self.inertia(y)
        for _ in range(self.iterations):
            correction = A.adjoint(residual / scale.column)
            r = W.adjoint(centre + correction) if W.is_parseval else centre + W.adjoint(correction)
            level = torch.maximum(squared(residual).sum(1, keepdim=True) / rows, least_noise)
            noise_var = caution * level * atom_energy / scale.column
            z, activity, spread, statistics = observe(past, model, r, noise_var, bands)
            x = W(z)
            onsager = atom_energy * statistics.variance.sum(1, keepdim=True) / (noise_var * rows)
            trial = _Iterate(z, x, y - A(x), onsager, activity, spread)

            # AMP diverges on coherent measurements. Such a step is refused, and the next one leans more on the prior.
            accepted = squared(trial.misfit).sum(1, keepdim=True) <= limit
            now, caution = _where(accepted, trial, now), torch.where(accepted, caution, 2 * caution)
            if inertia is not None:
                model = _where(accepted, learn(past, model, statistics, bands, inertia), model)
            residual = damping * residual + (1 - damping) * (now.misfit + now.onsager * residual)
            centre = damping * centre + (1 - damping) * (now.x if W.is_parseval else now.z)
        return now, model

    def _subbands(self, W: Transform, y: Tensor) -> Subbands:
        """The coefficients that share a model. Constants that are given for each, and held, share nothing."""
        given = (constant.value for constant in (self.activity, self.death, self.innovation, self.amplitude_var))
        apart = self.inertia is None and any(isinstance(value, Tensor) and value.numel() > 1 for value in given)
        return Subbands(torch.arange(W.in_size, device=y.device) if apart else W.subbands(y))

    def _last_model(self, state: DCSAMPState, known: Tensor, unit: Tensor, energy: float) -> Model:
        """The model as learned so far, or as the constants give it, with variances in multiples of `unit`."""
        activity, death = self.activity(unit), self.death(unit)
        amplitude_var = self.amplitude_var(unit, energy * unit / activity)
        birth = (death * activity / (1 - activity)).clamp(max=0.5)
        first = Model(activity, death, amplitude_var, self.innovation(unit) * amplitude_var)
        kept = Model(*state.model.unbind(1))
        if self.inertia is None:
            kept = kept._replace(birth=birth)
        model = Model(*(torch.where(known, old, new) for old, new in zip(kept, first, strict=True)))
        return model._replace(amplitude_var=model.amplitude_var / unit, innovation_var=model.innovation_var / unit)

    def _transport(self, variance: Tensor, state: DCSAMPState, prediction: Tensor, W: Transform) -> Tensor:
        """The variances that the dynamics make of independent ones; exact where they permute and scale coefficients."""
        position, deviation = torch.arange(W.in_size, device=variance.device), root(variance)
        total = torch.zeros_like(variance)
        for probe in range(_PROBES):
            offset = (deviation * hashed_signs(position, probe)).to(state.z.dtype)
            shift = W(offset)
            image = predicted_mean(self.dynamics, state.x + shift, state.memory, state.inputs).to(shift.dtype)
            total = total + squared(follow(offset, shift, image - prediction, W))
        return total / _PROBES


def _where(chosen: Tensor, first: _Fields, otherwise: _Fields) -> _Fields:
    if free_to_inspect(chosen) and chosen.all():
        return first
    pairs = zip(first, otherwise, strict=True)
    return type(first)(*(torch.where(per_sample(chosen, new), new, old) for new, old in pairs))
