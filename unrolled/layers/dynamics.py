"""Learnable dynamics. Each starts as the identity or as a known model, and fits any filter."""

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count, check_counts, check_memory, check_positive
from torch_sparse_kf._tensors import cast_like, derivatives_allowed, divide, free_to_inspect, on_parts, without_autocast
from torch_sparse_kf.dynamics.base import Belief, Dynamics, DynamicsLike, Inputs, as_dynamics
from unrolled.layers.conv import Conv, Linear, gru_step, initial_weights, require_real_images, root_mean_square

_SQUARINGS = 14  # then the bound on the spectral radius of constant velocity is 1.0006


class LinearDynamics(Dynamics):
    """`prediction = F x + G u` with a real `F` that starts as `I`, for signals `(B, *shape)` of `size` entries.

    The weights are `I + D`, where `D` is dense, or with `rank` a diagonal plus `U V^T`. If their spectral radius `r`
    passes 1, a `stable` `F` is `(I + D) / r`, so no mode grows exponentially. Gradients may lower `r` but never raise
    it, or training would grow one mode to shrink the rest. With a `rank` this is done within the span of `V`; outside
    that the diagonal acts alone, and stays between -1 and 1.

    Args:
        size: The number of entries.
        rank: The columns of `U` and `V`; `None` for a dense `D`.
        stable: Otherwise `F = I + D`. The bound costs some 40 products of two matrices whenever the weights change.
        inputs: The size of a tracker's `control` `u`, `(B, T, inputs)`. `G` starts at zero.
        process_var: If given, the dynamics also predict a variance for each entry, which is learned from this start.
        seed: Of the first `V`.

    Examples:
        >>> LinearDynamics(3, rank=1, stable=False)(torch.ones(1, 3), None, 0)[0].detach()
        tensor([[1., 1., 1.]])
    """

    def __init__(
        self,
        size: int,
        *,
        rank: int | None = None,
        stable: bool = True,
        inputs: int | None = None,
        process_var: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_count("size", size)
        check_count("rank", rank, optional=True)
        check_count("inputs", inputs, optional=True)
        check_positive("process_var", process_var, optional=True)
        self.size, self.rank, self.stable, self.inputs, self.process_var = size, rank, stable, inputs, process_var
        if rank is None:
            check_memory(f"dense dynamics of size {size}", 4 * size**2, torch.empty(0), "give a rank, or ConvDynamics")
            self.change = nn.Parameter(torch.zeros(size, size))
        else:
            self.diagonal, self.left = nn.Parameter(torch.zeros(size)), nn.Parameter(torch.zeros(size, rank))
            self.right = initial_weights(rank, size, torch.Generator().manual_seed(seed))
        self.input_matrix = None if inputs is None else nn.Parameter(torch.zeros(size, inputs))
        self.log_variance = None if process_var is None else nn.Parameter(torch.zeros(size))
        self.takes_control = inputs is not None
        self.learning_rate = 0.5 / max(size, 10)  # a step moves all entries alike, and the norm by their sum
        self._last: tuple[Tensor, Tensor, Tensor] | None = None  # a change, its radius, and the gradient of that

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        return on_parts(self._times, _flattened(x, self.size)).reshape(x.shape), memory

    def predict(self, last: Belief, memory: Tensor | None, inputs: Inputs) -> tuple[Belief, Tensor | None]:
        (mean, memory), variance = self(last.mean, memory, inputs.frame), None
        if self.input_matrix is not None and inputs.u is not None:
            if inputs.u[0].numel() != self.inputs:
                raise ValueError(f"dynamics take {self.inputs} inputs, but the control has {inputs.u[0].numel()}")
            G, u = self.input_matrix, inputs.u.reshape(len(mean), -1)
            mean = mean + on_parts(lambda part: part @ cast_like(G, part).mT, u).reshape(mean.shape)
        if self.process_var is not None and self.log_variance is not None:
            variance = (self.process_var * cast_like(self.log_variance, mean).exp()).view(mean.shape[1:])
        return Belief(mean, None if variance is None else variance.expand(mean.shape)), memory

    def adjoint(self, x: Tensor) -> Tensor:
        """`F^T x`."""
        return on_parts(lambda part: self._times(part, transpose=True), _flattened(x, self.size)).reshape(x.shape)

    def jacobian(self, x: Tensor, memory: Tensor | None, frame: int) -> Tensor:
        return self.adjoint(torch.eye(self.size, dtype=x.dtype, device=x.device))[None]

    def _times(self, x: Tensor, *, transpose: bool = False) -> Tensor:
        if self.rank is None:
            moved = x + x @ cast_like(self.change if transpose else self.change.mT, x)
            return moved / cast_like(self._radius(self.change), x) if self.stable else moved
        d, U, V = cast_like(self.diagonal, x), cast_like(self.left, x), cast_like(self.right, x).mT
        if not self.stable:
            return x + (x * d + (x @ U @ V.mT if transpose else x @ V @ U.mT))
        # F = inside Q^T + P diag(outside) P with P = I - Q Q^T is block triangular, so its eigenvalues are the blocks'.
        Q = torch.linalg.qr(V).Q
        change = d[:, None] * Q + U @ (V.mT @ Q)
        inside = (Q + change) / self._radius(Q.mT @ change)
        outside = (1 + d) / (1 + ((1 + d).square() - 1).relu())  # beyond 1 it is the reciprocal
        rest = (x - x @ Q @ Q.mT) * outside
        return rest - rest @ Q @ Q.mT + (x @ inside @ Q.mT if transpose else x @ Q @ inside.mT)

    def _radius(self, change: Tensor) -> Tensor:
        """`_radius_of` the `change`. It is remembered with its gradient, since successive frames share the weights."""
        if not free_to_inspect(change):
            radius = _radius_of(change)
        else:
            if self._last is None or self._last[0].dtype != change.dtype or not torch.equal(self._last[0], change):
                with derivatives_allowed(), torch.enable_grad():
                    radius = _radius_of(point := change.detach().clone().requires_grad_())
                    self._last = point.detach(), radius.detach(), torch.autograd.grad(radius, point)[0]
            point, radius, slope = self._last
            radius = radius + (slope * (change - point)).sum() if change.requires_grad else radius
        if radius.requires_grad:  # a gradient that asks for a larger radius is dropped
            radius.register_hook(lambda gradient: None if gradient is None else gradient.relu())
        return radius


def _radius_of(change: Tensor) -> Tensor:
    """`max(1, |F^k|^(1/k))` for `F = I + change`. For a large `k` that is just above the spectral radius (Gelfand)."""
    power, log_radius = torch.eye(len(change), dtype=change.dtype, device=change.device) + change, change.new_zeros(())
    with without_autocast(change):
        for squarings in range(_SQUARINGS + 1):
            power = power @ power if squarings else power
            norm = power.abs().sum(1).amax().clamp(min=torch.finfo(power.dtype).tiny)
            power, log_radius = power / norm, log_radius + norm.log() / 2**squarings
    return log_radius.relu().exp()


class CorrectedDynamics(Dynamics):
    """`prediction = model(x) + scale net(x / scale)`: a known model, and a learned correction that starts at zero.

    The network has two smooth hidden layers, so an extended filter can linearise it. Signals are real.

    Args:
        model: What is known, in any form that a filter's `dynamics` takes; `None` for the identity.
        size: The number of entries of a signal.
        hidden: The network's width.
        scale: The typical size of an entry. By default it is each signal's own root mean square, so that the
            correction serves any units. Give it if what the model misses is nonlinear.
        seed: Of the first weights.

    Examples:
        >>> CorrectedDynamics(torch.sin, 2, scale=1.0)(torch.tensor([[0.0, 1.0]]), None, 0)[0].detach()
        tensor([[0.0000, 0.8415]])
    """

    def __init__(
        self, model: DynamicsLike, size: int, *, hidden: int = 32, scale: float | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        check_counts(size=size, hidden=hidden)
        check_positive("scale", scale, optional=True)
        self.model, self.size, self.hidden, self.scale = as_dynamics(model), size, hidden, scale
        for trait in ("takes_control", "takes_dt", "propagates", "memory_is_state"):
            setattr(self, trait, getattr(self.model, trait))
        random = torch.Generator().manual_seed(seed)
        layers = Linear(size, hidden, random), nn.SiLU(), Linear(hidden, hidden, random), nn.SiLU()
        self.network = nn.Sequential(*layers, Linear(hidden, size, random, gain=0.0))

    def initial_memory(self, x: Tensor) -> Tensor | None:
        return self.model.initial_memory(x)

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        belief, memory = self.predict(Belief(x), memory, Inputs(frame))
        return belief.mean, memory

    def predict(self, last: Belief, memory: Tensor | None, inputs: Inputs) -> tuple[Belief, Tensor | None]:
        if (x := last.mean).is_complex():
            raise ValueError("CorrectedDynamics takes real signals, not complex data; use LinearDynamics")
        flat = _flattened(x, self.size)
        size = root_mean_square(flat) if self.scale is None else flat.new_full((), self.scale)
        correction = size * self.network(divide(flat, size))
        known, memory = self.model.predict(last, memory, inputs)
        if known.mean.shape != x.shape:
            raise ValueError(f"model must keep the signal's shape {tuple(x.shape)}, got {tuple(known.mean.shape)}")
        return known._replace(mean=known.mean + correction.reshape(x.shape)), memory


class ConvDynamics(Dynamics):
    """`prediction = x + net(x, x - x_before)`, three convolutions on real images `(B, H, W)` of any size.

    Args:
        channels: The network's width.
        seed: Of its first weights.

    Examples:
        >>> x = torch.ones(1, 8, 8)
        >>> ConvDynamics()(x, x, 0)[0].shape
        torch.Size([1, 8, 8])
    """

    memory_is_state, allows_autocast = False, True

    def __init__(self, channels: int = 16, *, seed: int = 0) -> None:
        super().__init__()
        check_count("channels", channels)
        random, self.channels = torch.Generator().manual_seed(seed), channels
        layers = Conv(2, channels, random, size=5), nn.ReLU(), Conv(channels, channels, random), nn.ReLU()
        self.network = nn.Sequential(*layers, Conv(channels, 1, random, gain=0.0))

    def initial_memory(self, x: Tensor) -> Tensor:
        require_real_images(type(self).__name__, x)
        return x

    def forward(self, x: Tensor, memory: Tensor, frame: int) -> tuple[Tensor, Tensor]:
        size = root_mean_square(x)
        return x + size * self.network(divide(torch.stack([x, x - memory], 1), size[:, None]))[:, 0], x


class ConvGRUDynamics(Dynamics):
    """`h <- (1 - u) h + u tanh(conv(x, r h))` with gates `u` and `r`, and `prediction = x + conv(x, h)`.

    For real images `(B, H, W)` of any size; the memory is `h` `(B, channels, H, W)`.

    Args:
        channels: The width of `h`.
        seed: Of the first weights.

    Examples:
        >>> dynamics, x = ConvGRUDynamics(4), torch.ones(1, 8, 8)
        >>> dynamics(x, dynamics.initial_memory(x), 0)[1].shape
        torch.Size([1, 4, 8, 8])
    """

    memory_is_state, allows_autocast = False, True

    def __init__(self, channels: int = 16, *, seed: int = 0) -> None:
        super().__init__()
        check_count("channels", channels)
        random, self.channels = torch.Generator().manual_seed(seed), channels
        self.gates = Conv(1 + channels, 2 * channels, random, gain=0.7)
        self.candidate = Conv(1 + channels, channels, random, gain=0.7)
        self.readout = Conv(1 + channels, 1, random, gain=0.0)

    def initial_memory(self, x: Tensor) -> Tensor:
        require_real_images(type(self).__name__, x)
        return x.new_zeros(len(x), self.channels, *x.shape[1:])

    def forward(self, x: Tensor, memory: Tensor, frame: int) -> tuple[Tensor, Tensor]:
        size = root_mean_square(x)
        image = divide(x, size)[:, None]
        memory = gru_step(self, image, memory)
        return x + size * self.readout(torch.cat([image, memory], 1))[:, 0], memory


def _flattened(x: Tensor, size: int) -> Tensor:
    if x[0].numel() != size:
        raise ValueError(f"dynamics act on {size} entries, but the signal has {x[0].numel()}")
    return x.flatten(1)
