"""The spike-and-slab update in a few sweeps, with a learned prior on neighbouring entries."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.functional import conv2d, silu

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._linalg import solve_triangular
from torch_sparse_kf._tensors import cast_like, divide
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.bayesian.spike_slab import Cavity, Mixture, SpikeSlab, SpikeSlabState, propagate
from torch_sparse_kf.filters.kalman.gaussian import log_density
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import observed_rows
from torch_sparse_kf.solvers.bayesian.evidence import factorise, times
from unrolled.layers.conv import Conv
from unrolled.layers.transport import as_planes, check_grid, check_signal

_SIDE = 5  # of the neighbourhood
_READ, _PREDICTED = 4, 3  # features of an entry that depend on its reading, and those that do not
_ROUNDING = 100  # times the machine's precision: the least noise, as a share of the readings' power
_TINY = 1e-8  # keeps the gradients of roots finite


class UnrolledSpikeSlabState(SpikeSlabState):
    """The posterior marginals, and what the last frame said."""

    log_likelihood: Tensor  # of y under a Gaussian with the prediction's moments, (B,); zero for a dropped frame
    precision: Tensor  # with `shift`, what y said of each entry, as a `Cavity`, (B, N)
    shift: Tensor
    mean_square: Tensor  # of an entry, as the last measured frame left it, (B, 1)


class UnrolledSpikeSlab(SpikeSlab):
    """`SpikeSlab` in a few sweeps, for a real vector or image whose neighbouring entries depend on each other.

    A sweep of expectation propagation turns `y` into a noisy reading `r_i` of each entry. Where `SpikeSlab` weighs
    that against the prediction alone, this filter uses

        p(x_i | r) ~ N(r_i; x_i, 1 / precision_i) p(x_i | prediction, r_j for the neighbours j of i)

    A small network finds the second factor. It cannot see `r_i`, so no reading counts twice. It learns, say, that an
    object covers four cells, or that a target which went left did not also go right. At first it changes next to
    nothing. Each sweep's damping is trainable too. The state has `std`, which grows over dropped frames, and
    `log_likelihood`. Entries that are read directly, by an `Identity`, need no sweeps and no matrices.

    Args:
        shape: The signal's, `(N,)` or `(H, W)`. Signals may also come flat.
        noise_var: The variance of the measurement noise; by default 30 dB below the measurements.
        density: The share of active entries when nothing else is known, as for `SpikeSlab`.
        slab_var: The mean square of an active entry, likewise.
        iterations: Sweeps a frame.
        width: The channels of the network.
        seed: Of its first weights.
        dynamics: The prediction, at best a `LearnedTransport`.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> from torch_sparse_kf.data import moving_targets
        >>> from unrolled import LearnedTransport
        >>> scene = moving_targets(3, size=8, targets=2, measurements=20)
        >>> tracker = Tracker(UnrolledSpikeSlab((8, 8), noise_var=1e-3, dynamics=LearnedTransport((8, 8))))
        >>> tracker(scene.y, scene.A, record=["log_likelihood"]).records["log_likelihood"].sum().backward()
    """

    updates_dropped_frames = True

    def __init__(
        self,
        shape: Sequence[int],
        *,
        noise_var: float | Tensor | None = None,
        density: float | Tensor | None = None,
        slab_var: float | Tensor | None = None,
        iterations: int = 6,
        width: int = 32,
        seed: int = 0,
        dynamics: DynamicsLike = None,
    ) -> None:
        super().__init__(
            noise_var, density=density, slab_var=slab_var, iterations=iterations, dynamics=dynamics, basis="identity"
        )
        check_count("width", width)
        self.shape, self.width, random = check_grid(shape), width, torch.Generator().manual_seed(seed)
        self.dampings = nn.ModuleList(
            Constant("damping", self.damping, probability=True) for _ in range(iterations - 1)
        )
        self.dampings.requires_grad_()
        self.neighbours = Conv(_READ + _PREDICTED, width, random, size=_SIDE)
        self.hidden, self.correction = Conv(width, width, random, size=1), Conv(width, 4, random, size=1, gain=0.01)

    def start(self, x: Tensor, A: Operator) -> UnrolledSpikeSlabState:
        check_signal(self, x)
        if not A.properties.identity:
            super().start(x, A)  # refuses matrices that are too large
        z = x.flatten(1)
        zeros = dict.fromkeys(("variance", "precision", "shift"), torch.zeros_like(z))
        sizes = {"power": z.new_zeros(len(z), 2), "mean_square": z.square().mean(1, keepdim=True)}
        fields: dict[str, Any] = zeros | sizes | {"log_likelihood": z.new_zeros(len(z))}
        return UnrolledSpikeSlabState(x=x, z=z, probability=(z != 0).to(z), **fields)

    def in_context(self, prior: Mixture, cavity: Cavity, slab_var: Tensor) -> Mixture:
        """Each entry's prior, given the readings of its neighbours. `slab_var` sets the network's units."""
        weights, means, variances = prior
        scale, read = slab_var.sqrt(), prior.given(cavity)
        (mean, variance), (prior_mean, prior_var) = read.moments(), prior.moments()
        std, prior_std = ((each / slab_var + _TINY).sqrt() for each in (variance, prior_var))
        own = [3 * (mean - prior_mean) / scale, mean / scale, 1 - read.weights[2], 3 * std]
        features = torch.stack([*own, prior_mean / scale, weights[0], 3 * prior_std], 1)

        kernel = cast_like(self.neighbours.weight, mean).view(self.width, _SIDE, _SIDE, -1).clone()
        kernel[:, _SIDE // 2, _SIDE // 2, :_READ] = 0
        bias = cast_like(self.neighbours.bias, mean)
        found = conv2d(as_planes(features, self.shape), kernel.movedim(3, 1), bias, padding=_SIDE // 2)
        found = self.correction(silu(self.hidden(silu(found)))).flatten(2).contiguous()
        measured = cavity.precision.any(1)[:, None, None]
        odds, shift, offset, widening = (found * measured).unbind(1)

        weights = torch.cat([weights[:1] * _factor(odds, 6), weights[1:]])
        survivor_mean = means[0] + (variances[0] + _TINY * slab_var).sqrt() * shift + 0.1 * scale * offset
        return Mixture(
            weights=weights / weights.sum(0),
            means=torch.cat([survivor_mean[None], means[1:]]),
            variances=torch.cat([variances[:1] * _factor(widening, 4), variances[1:]]),
        )

    def _posterior(
        self, state: SpikeSlabState, prior: Mixture, D: Operator, y: Tensor, noise_var: Tensor, slab_var: Tensor
    ) -> tuple[Mixture, SpikeSlabState]:
        def given(cavity: Cavity) -> Mixture:
            return self.in_context(prior, cavity, cast_like(slab_var, y)).given(cavity)

        # In the data's own precision, which makes it twice as fast as `SpikeSlab`.
        prior = Mixture(*(cast_like(part, y) for part in prior))
        measured = (observed := observed_rows(y, D)).any(1, keepdim=True)
        # Nothing finds again what a forecast loses sight of, but it is still somewhere: it counts as newcomers.
        last = cast(UnrolledSpikeSlabState, state).mean_square
        lost = (last - _mean_square(prior)).clamp(min=0) * ~measured
        newcomers = prior.weights[2] * (lost / prior.variances[1]).clamp(max=1)
        prior = prior._replace(weights=prior.weights + torch.stack([0 * newcomers, newcomers, -newcomers]))
        noise_var = _resolvable(noise_var, prior, D, y)
        if D.properties.identity:
            posterior = given(cavity := Cavity(divide(observed.to(y), noise_var), divide(y, noise_var)))
        else:
            dampings = [*(damping(y) for damping in self.dampings), 0.0]  # what the last sweep would keep is not used
            posterior, cavity = propagate(prior, given, D.matrix(y), y, noise_var, dampings, recover=self.recover)
        mean_square = torch.where(measured, _mean_square(posterior), last)
        return posterior, state.replace(mean_square=mean_square, **cavity._asdict())

    def _with_likelihood(
        self, state: SpikeSlabState, predicted: Callable[[], Mixture], D: Operator, y: Tensor, noise_var: Tensor
    ) -> SpikeSlabState:
        prior, observed = Mixture(*(cast_like(part, y) for part in predicted())), observed_rows(y, D)
        (mean, variance), noise_var = prior.moments(), _resolvable(noise_var, prior, D, y)
        if D.properties.identity:
            pivots = (variance + noise_var).sqrt()
            white = (y - mean) / pivots
        else:
            matrix = D.matrix(y)
            factor = factorise((matrix * variance[:, None]) @ matrix.mT, noise_var)
            pivots = factor.diagonal(dim1=1, dim2=2)
            white = solve_triangular(factor, (y - times(matrix, mean))[..., None], upper=False)[..., 0]
        misfit = ((white.square() + 2 * pivots.log()) * observed).sum(1)
        return state.replace(log_likelihood=log_density(misfit, observed.sum(1), is_complex=False))


def _resolvable(noise_var: Tensor, prior: Mixture, D: Operator, y: Tensor) -> Tensor:
    """Single precision resolves no noise below a share of the readings' power."""
    power = D.row_energy(y).mean(1, keepdim=True) * _mean_square(prior)
    least = torch.where(power > 0, _ROUNDING * torch.finfo(y.dtype).eps * power, 1)
    return torch.maximum(cast_like(noise_var, y), least)


def _mean_square(mixture: Mixture) -> Tensor:
    return (mixture.weights * (mixture.variances + mixture.means.square())).sum(0).mean(1, keepdim=True)


def _factor(change: Tensor, most: float) -> Tensor:
    """`exp(2 change)`, with the exponent kept below `most`."""
    return (most * (2 * change / most).tanh()).exp()
