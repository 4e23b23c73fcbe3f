"""The learned parts of l1 filters: K layers of proximal gradient descent, and RWL1-DF's weights."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf import RWL1DF
from torch_sparse_kf._checks import check_choice, check_count
from torch_sparse_kf._kernels import proximal
from torch_sparse_kf._kernels.dispatch import is_eager, wants_gradient
from torch_sparse_kf._tensors import cast_like, check_tensor, divide, energy, per_sample
from torch_sparse_kf.filters.l1.base import Frame, L1State
from torch_sparse_kf.operators import Dense, Operator, Transform
from torch_sparse_kf.solvers import Problem, Solution, Solver
from unrolled.layers.conv import Conv, initial_weights, require_real_images, root_mean_square

SUBBANDS = 64  # enough for 21 levels of an image transform
_CHANGE_SHARE = 0.1  # a layer moves the image by little, and so should a step of the optimiser
_CURVATURES, _BLENDS = 128, 16  # the grids on which stability is checked
_FEW = 4  # samples; more that share a matrix are quicker as one product
_HUGE = 1e6  # keeps the check of wild factors finite
_LEAST_CONTRACTION = 0.8  # of a plain gradient step's
_MOST_AMPLIFICATION = 2.0


class UnrolledISTA(Solver):
    """`z <- soft(z - s_k step gradient(z), t_k s_k step weights)` for layers `k = 1..K`, on `z` `(B, K)`.

    The factors `s` and `t` are learned and start at one, so untrained layers are classical ISTA. They multiply the
    problem's own step and weights, and so hold for any size and any units. Factors under which some operator would
    diverge are pulled back towards the classical ones, as far as it takes.

    Args:
        layers: K.
        thresholds: One `t` for all ("scalar"), one for each "layer", or one for each layer and "subband".

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(solver=UnrolledISTA(10), reweightings=1).learn("beta", "eta")
        >>> sum(parameter.numel() for parameter in step.parameters() if parameter.requires_grad)
        22
    """

    learning_rate = 0.02
    _accelerate: ClassVar[bool] = False
    _kept: tuple[object, Tensor, Tensor] | None = None  # the weights, their stable share and their `_factors`

    def __init__(self, layers: int = 10, *, thresholds: Literal["scalar", "layer", "subband"] = "layer") -> None:
        super().__init__()
        self.thresholds = thresholds
        check_count("layers", layers)
        shapes = {"scalar": (1, 1), "layer": (layers, 1), "subband": (layers, SUBBANDS)}
        check_choice("thresholds", thresholds, shapes)
        self.layers = layers
        self.log_step = nn.Parameter(torch.zeros(layers))
        self.log_threshold = nn.Parameter(torch.zeros(shapes[thresholds]))
        self.extra_momentum = nn.Parameter(torch.zeros(layers - 1)) if self._accelerate else None

    @property
    def length(self) -> int:
        return self.layers

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        start = problem.start(start)
        z = self._descend(problem, start, problem.step_size(), self._factors(start))
        return Solution(z, None, torch.full(z.shape[:1], self.layers, device=z.device), None)

    def _factors(self, like: Tensor) -> Tensor:
        """Each layer's `s`, momentum and `t`, `(K, 2 + subbands)`. They are worked out once for the same weights."""

        def factors(share: Tensor) -> Tensor:
            t = cast_like(self.log_threshold, like).exp().expand(self.layers, -1)
            return torch.cat([torch.stack(self._schedule(cast_like(share, like)), 1), t], 1)

        learned = [each for each in (self.log_step, self.log_threshold, self.extra_momentum) if each is not None]
        learns, on_host = wants_gradient(*learned), learned[0].is_cpu
        if not is_eager(like) or (not on_host and (learns or learned[0].is_inference())):
            return factors(self._stable_share())
        stamp = like.dtype, like.device, [w.tolist() if on_host else (w.data_ptr(), w._version) for w in learned]
        if self._kept is None or self._kept[0] != stamp:
            with torch.inference_mode(False), torch.no_grad():
                self._kept = stamp, (share := self._stable_share()), factors(share)
        _, share, fixed = self._kept
        return fixed if not learns else factors(share if share == 1 else self._stable_share())  # at 1 it has no slope

    def _schedule(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """The steps `s` and the momenta, each `(..., K)`, with this `share` `(..., 1)` of what was learned."""
        s = (share * cast_like(self.log_step, share)).exp()
        if self.extra_momentum is None:
            return s, torch.zeros_like(s)
        return s, functional.pad(_nesterov(self.layers, s) + share * cast_like(self.extra_momentum, share), (0, 1))

    def _stable_share(self) -> Tensor:
        """The largest share of what was learned, `(1,)`, under which the layers are stable for every operator."""
        like = self.log_step.to(torch.promote_types(self.log_step.dtype, torch.float32))
        shares = torch.linspace(0, 1, _BLENDS + 1, dtype=like.dtype, device=like.device)[:, None]
        slack = _slack(*self._schedule(shares)).cummin(0).values
        # Where the slack crosses zero, by linear interpolation, so that training feels the limit.
        passed = torch.where(slack[1:] >= 0, 1, divide(slack[:-1].relu(), slack[:-1] - slack[1:]))
        return passed.mean(0, keepdim=True)

    def _descend(self, problem: Problem, start: Tensor, step: Tensor, factors: Tensor) -> Tensor:
        network, by_band = self._network(problem), factors.shape[1] > 3
        if network is None and not wants_gradient(step, factors) and problem.compiles(start):
            return _compiled_layers(problem, start, step, factors)
        steps, momenta, thresholds = factors[:, :1, None] * step, factors[:, 1].unbind(), factors[:, None, 2:]
        thresholds = steps * (thresholds.index_select(2, problem.W.subbands(start)) if by_band else thresholds)
        z = point = start
        for k, (step, threshold) in enumerate(zip(steps, thresholds, strict=True)):
            moved = torch.addcmul(point, step, problem.gradient(point), value=-1)
            previous, z = z, problem.prox(moved if network is None else network(moved, k), threshold)
            point = torch.addcmul(z, momenta[k], z - previous) if self._accelerate and k < self.layers - 1 else z
        return z if network is None else _unless_diverged(problem, start, z)

    def extra_repr(self) -> str:
        return f"layers={self.layers}"

    def _network(self, problem: Problem) -> Callable[[Tensor, int], Tensor] | None:
        return None


class UnrolledFISTA(UnrolledISTA):
    """`UnrolledISTA` with a learned momentum between layers, which starts at Nesterov's.

    Args:
        layers: K.
        thresholds: As for `UnrolledISTA`.

    Examples:
        >>> UnrolledFISTA(5)(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).z.detach().round()
        tensor([[2., 0.]])
    """

    _accelerate = True


class LearnedProximal(UnrolledFISTA):
    """`UnrolledFISTA` for real images, with a learned proximal step: `z <- soft(z + W^H net_k(W z))`.

    Each layer's two convolutions work in units of the image's root mean square, and start at zero.

    Args:
        layers: K.
        channels: The width of each layer's network.
        seed: Of their first weights.

    Examples:
        >>> from torch_sparse_kf import BPDNDF
        >>> step = BPDNDF(basis="wavelet", solver=LearnedProximal(4, channels=8))
    """

    def __init__(self, layers: int = 10, *, channels: int = 16, seed: int = 0) -> None:
        super().__init__(layers)
        self.channels = channels
        check_count("channels", channels)
        random = torch.Generator().manual_seed(seed)
        self.networks = nn.ModuleList(
            nn.Sequential(Conv(1, channels, random), nn.ReLU(), Conv(channels, 1, random, gain=0.0))
            for _ in range(layers)
        )

    def _network(self, problem: Problem) -> Callable[[Tensor, int], Tensor]:
        def corrected(z: Tensor, layer: int) -> Tensor:
            x = problem.W(z)
            require_real_images("LearnedProximal", x)
            size = root_mean_square(x)
            return z + problem.W.adjoint(_CHANGE_SHARE * size * self.networks[layer](divide(x, size)[:, None])[:, 0])

        return corrected


def _compiled_layers(problem: Problem, start: Tensor, step: Tensor, factors: Tensor) -> Tensor:
    A, y, by_band = problem.A, problem.y, factors.shape[1] > 3
    fits = (start.shape[1:], y.shape[1:]) == (A.in_shape, A.out_shape)  # kernels check no sizes
    if problem.is_small_matrix and fits and not by_band and (A.batch == y.shape[0] if A.batch else y.shape[0] <= _FEW):
        data = A.matrix(y), y, problem.kappa, problem.prediction
        return proximal.dense_layers(*data, start, problem.weights, step, factors)
    bands, edges = _runs(problem.W, start) if by_band else (torch.tensor([0]), torch.tensor([0, start.shape[1]]))
    weights, steps = problem.weights.expand(problem.shape), factors[:, :1, None] * step
    return proximal.layers(problem.array_gradient(), start, weights, steps, edges, factors[:, 2 + bands], factors[:, 1])


def _runs(W: Transform, like: Tensor) -> tuple[Tensor, Tensor]:
    """The subband of each run of coefficients that share one, and the edges of the runs."""

    def find() -> tuple[Tensor, Tensor]:
        bands, lengths = W.subbands(like).unique_consecutive(return_counts=True)
        return bands, torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])

    return W._cache.get("runs", like, find)


def _slack(s: Tensor, momenta: Tensor) -> Tensor:
    """How far layers with these factors `(..., K)` are from being unstable, `(...)`; negative if they are.

    Along a direction of curvature `c`, an error that enters after layer `k` comes out multiplied by a polynomial
    `p_k(c)`. In units of the problem's step, `c` lies in (0, 1] for every operator. The start's error must shrink, and
    the errors that the thresholds bring in on the way must not grow much.
    """
    c = torch.arange(1, _CURVATURES + 1, dtype=s.dtype, device=s.device) / _CURVATURES
    factors, m = (1 - s[..., None] * c).unbind(-2), functional.pad(momenta, (1, 0))[..., None].unbind(-2)
    p, later = [torch.ones_like(factors[0])], torch.zeros_like(c)
    for k in reversed(range(len(factors))):
        of_point = factors[k] * p[-1]  # the point after layer k is (1 + m_k) z_k - m_k z_{k-1}
        p.append(((1 + m[k]) * of_point - m[k + 1] * later).clamp(-_HUGE, _HUGE))
        later = of_point
    contraction = ((1 - p[-1].abs()) / c).amin(-1)
    amplification = (c * torch.stack(p).abs()).amax((0, -1))
    return torch.minimum(contraction - _LEAST_CONTRACTION, _MOST_AMPLIFICATION - amplification)


def _unless_diverged(problem: Problem, start: Tensor, z: Tensor) -> Tensor:
    """`z`; but a plain step from zero where that misses `y` by more than both zero and the start's whole objective.

    The classical layers never do so. Learned matrices and networks can, far from what they were trained on.
    """
    with torch.no_grad():
        limit = torch.maximum(energy(problem.y), 2 * problem.objective(start))
        is_sound = energy(problem.A(problem.W(z)) - problem.y) <= limit
    step = problem.step_size()
    return torch.where(is_sound[:, None], z, problem.prox(-step * problem.gradient(torch.zeros_like(z)), step))


def _nesterov(layers: int, like: Tensor) -> Tensor:
    """FISTA's momenta between so many layers. They are written on the device of `like`, not uploaded."""
    momenta, t = like.new_zeros(layers - 1), 1.0
    for layer in range(len(momenta)):
        before, t = t, (1 + math.sqrt(1 + 4 * t**2)) / 2
        momenta[layer].fill_((before - 1) / t)
    return momenta


class LISTA(Solver):
    """`z <- soft(z + step W^H (B_k (y - A W z) + kappa (p - W z)), t_k step weights)`, with learned `B_k` `(N, M)`.

    This is LISTA in its coupled form. `B_k = A^H + |A|_rms D_k`, and `D_k` starts at zero, so untrained layers are
    ISTA. The matrices suit only the operator they were trained with. To learn that too, measure with
    `Dense(nn.Parameter(A))` and give it to `TrackerModule` as `sensing`.

    Args:
        A: The matrix `(M, N)`; only its shape and whether it is complex are kept.
        layers: K.
        tied: Share one `D` between all layers.

    Examples:
        >>> A = torch.eye(2)
        >>> LISTA(A, layers=3)(Problem.of(A, torch.tensor([[3.0, 0.5]]), lam=1.0)).z.detach().round()
        tensor([[2., 0.]])
    """

    learning_rate = 0.2  # the offsets are in units of A's entries, and must grow to several

    def __init__(self, A: Tensor, layers: int = 10, *, tied: bool = False) -> None:
        super().__init__()
        self.arguments = dict(A=A, tied=tied)
        check_count("layers", layers)
        if check_tensor("A", A).ndim != 2:
            raise ValueError(f"A must be one matrix (M, N), got {tuple(A.shape)}")
        self.layers = layers
        # Real and imaginary parts are stored apart, which `.double()` and every optimiser understand.
        self.offsets = nn.Parameter(torch.zeros(1 if tied else layers, 1 + A.is_complex(), *A.shape))
        self.log_threshold = nn.Parameter(torch.zeros(layers))

    @property
    def length(self) -> int:
        return self.layers

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        z = start = problem.start(start)
        A, W = problem.A, problem.W
        if self.offsets.shape[2:] != (A.out_size, A.in_size):
            raise ValueError(
                f"A is {A.out_size} x {A.in_size}, but LISTA was built for {tuple(self.offsets.shape[2:])}"
            )
        parts = cast_like(self.offsets, z).expand(self.layers, -1, -1, -1).unbind(1)
        offsets = torch.complex(*parts) if len(parts) == 2 else parts[0]
        step, entry = problem.step_size(), (A.row_energy(z).mean(1) / A.in_size).sqrt()
        for offset, threshold in zip(offsets, cast_like(self.log_threshold, z).exp(), strict=True):
            learned = Dense(offset, A.in_shape).adjoint(A(W(z)) - problem.y)
            gradient = problem.gradient(z) + W.adjoint(per_sample(entry, learned) * learned)
            z = problem.prox(z - step * gradient, step * threshold)
        z = _unless_diverged(problem, start, z)
        return Solution(z, None, torch.full((len(z),), self.layers, device=z.device), None)


class ReweightingState(L1State):
    """Adds `log_weights` `(B, K)`: the logarithm of the last prior weights, in units of `1 / eta`."""

    log_weights: Tensor


class LearnedReweighting(RWL1DF):
    """`RWL1DF` whose prior weights are predicted by a network, from the prediction `p` and the previous weights:

        w = 1 / (beta |z| + 1 / u_t),     log u_t = -log(|W^H p| + eta) + net(|W^H p|, u_{t-1}, subband)

    The network is shared by all coefficients, so it serves any size, real or complex. It starts at zero, which is
    `RWL1DF`.

    Args:
        width: The network's hidden units.
        seed: Of its first weights.
        **arguments: Those of `RWL1DF`.

    Examples:
        >>> LearnedReweighting(width=4)(None, torch.ones(1, 2), torch.eye(2)).log_weights.shape
        torch.Size([1, 2])
    """

    learning_rate = 0.02

    def __init__(self, *, width: int = 8, seed: int = 0, **arguments: Any) -> None:
        super().__init__(**arguments)
        self.width = width
        check_count("width", width)
        self.inputs = initial_weights(width, 2, torch.Generator().manual_seed(seed), gain=0.5)
        self.by_subband, self.outputs = nn.Parameter(torch.zeros(SUBBANDS, width)), nn.Parameter(torch.zeros(width))

    def start(self, x: Tensor, A: Operator) -> ReweightingState:
        state = super().start(x, A)
        return ReweightingState(x=x, z=state.z, noise_var=state.noise_var, log_weights=torch.zeros_like(state.z.real))

    def prior(self, state: Any, frame: Frame, prediction: Tensor, eta: Tensor) -> tuple[Tensor, L1State]:
        classical = -(super().prior(state, frame, prediction, eta)[0] / eta).log()
        features = torch.stack([classical, state.log_weights], -1) @ cast_like(self.inputs, eta).mT
        features = features + cast_like(self.by_subband, eta).index_select(0, frame.W.subbands(eta))
        log_weights = classical + features.tanh() @ cast_like(self.outputs, eta)
        return eta * (-log_weights).exp(), state.replace(log_weights=log_weights)
