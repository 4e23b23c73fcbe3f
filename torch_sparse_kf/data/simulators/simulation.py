"""The papers' experiments on sparse vectors."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_choice, check_count, check_counts, check_memory, check_positive
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.operators.base import Operator

_DIRECTIONS = [(0, 1), (1, 1), (1, 0), (1, -1), (0, -1), (-1, -1), (-1, 0), (-1, 1)]


@dataclass(frozen=True)
class Simulation:
    """Simulated sequences and their measurements."""

    x: Tensor  # the signals, (B, T, N)
    y: Tensor  # the measurements, (B, T, M)
    A: Tensor | Operator  # their matrices, (B, T, M, N)
    dynamics: DynamicsLike = None  # what a filter may be told of the motion; None for the identity
    initial: Tensor | None = None  # the signal before the first frame, (B, N), if there is one
    noise_var: float | None = None  # of a measurement; the mean, where it changes from frame to frame


def _generator(seed: int, dtype: torch.dtype, matrices: tuple[int, ...], **variances: float) -> torch.Generator:
    """Checks what every scene takes. `matrices` is the shape of `A`."""
    check_count("seed", seed, minimum=0)
    for name, variance in variances.items():
        check_positive(name, variance, allow_zero=True)
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"dtype must be a real floating-point torch.dtype, got {dtype!r}")
    like = torch.empty(0, dtype=dtype)
    check_memory("a matrix for every frame", math.prod(matrices), like, "simulate fewer or smaller frames")
    return torch.Generator().manual_seed(seed)


def drifting_support(
    frames: int = 200,
    *,
    batch: int = 1,
    size: int = 256,
    measurements: int = 128,
    active: int = 30,
    initial_var: float = 1.0,
    process_var: float = 0.1,
    noise_var: float = 0.01,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Simulation:
    """The experiment of section IV-B of the HB-Kalman paper, which the defaults reproduce:

        x_t = x_{t-1} + N(0, process_var) on the support,   y_t = A_t x_t + N(0, noise_var),   A_t ~ N(0, 1 / M)

    The support starts as `active` random entries. One more joins at a quarter of the sequence, starting its walk from
    zero, and one of the first is set to zero at three quarters.

    Args:
        frames: `T`.
        batch: The number of sequences. Each depends only on the seed and its position.
        size: `N`.
        measurements: `M`.
        active: The size of the first support, below `size`.
        initial_var: The variance of the first amplitudes, which the paper does not give.
        process_var: The variance of a step.
        noise_var: The variance of the measurement noise.
        seed: The same seed gives the same draws in every `dtype`.
        dtype: A real floating-point type.

    Examples:
        >>> drifting_support(frames=8, size=16, measurements=8, active=3).x.count_nonzero(2)
        tensor([[3, 3, 4, 4, 4, 4, 3, 3]])
    """
    check_counts(batch=batch, frames=frames, size=size, measurements=measurements, active=active)
    if active >= size:
        raise ValueError(f"active must be below size ({size}), to leave room for a new component; got {active}")
    variances = {"initial_var": initial_var, "process_var": process_var, "noise_var": noise_var}
    generator = _generator(seed, dtype, (batch, frames, measurements, size), **variances)
    shapes = (size,), (measurements,), (measurements, size)
    x, y, A = (torch.zeros(batch, frames, *shape, dtype=dtype) for shape in shapes)

    def normal(variance: float, *shape: int) -> Tensor:
        return math.sqrt(variance) * torch.randn(shape, generator=generator, dtype=torch.float32).to(dtype)

    for sample in range(batch):
        steps = normal(process_var, frames, active + 1)
        steps[0, :active] = normal(initial_var, active)
        steps[: max(1, frames // 4), active] = 0
        walks = steps.cumsum(0)
        walks[max(1, 3 * frames // 4) :, 0] = 0
        x[sample][:, torch.randperm(size, generator=generator)[: active + 1]] = walks
        A[sample] = normal(1 / measurements, frames, measurements, size)
        y[sample] = (A[sample] @ x[sample, :, :, None])[..., 0] + normal(noise_var, frames, measurements)
    return Simulation(x, y, A, noise_var=float(noise_var))


def sparse_innovations(
    frames: int = 100,
    *,
    batch: int = 1,
    size: int = 128,
    measurements: int = 64,
    changes: int = 5,
    initial_sparsity: int | None = None,
    noise_share: float = 0.0,
    noise_var: float = 0.0,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Simulation:
    """The experiment of Asif, Charles, Romberg and Rozell: `x_t = x_{t-1} + s_t` and `y_t = A_t x_t + noise`.

    The entries of every `A_t`, and the non-zero ones of `s_t` and of the initial signal, are standard normal.

    Args:
        frames: `T`.
        batch: `B`.
        size: `N`.
        measurements: `M`.
        changes: The non-zero entries of each `s_t`, at random places.
        initial_sparsity: The non-zero entries of the initial signal; all of them by default.
        noise_share: The noise variance over the mean square of each frame's `A_t x_t`; 1e-3 is 30 dB.
        noise_var: A further noise variance, which is the same in every frame.
        seed: Seeds a generator of its own. A seed gives the same signals and matrices at any noise and precision.
        dtype: The precision of the result.

    Examples:
        >>> sequence = sparse_innovations(3, size=16, measurements=8, changes=2)
        >>> sequence.y.shape, sequence.x.diff(dim=1).count_nonzero(2)
        (torch.Size([1, 3, 8]), tensor([[2, 2]]))
    """
    check_counts(frames=frames, batch=batch, size=size, measurements=measurements)
    initial_sparsity = size if initial_sparsity is None else initial_sparsity
    for name, count in {"changes": changes, "initial_sparsity": initial_sparsity}.items():
        check_count(name, count, minimum=0)
        if count > size:
            raise ValueError(f"{name} must be at most size ({size}), got {count}")
    variances = {"noise_share": noise_share, "noise_var": noise_var}
    generator = _generator(seed, dtype, (batch, frames, measurements, size), **variances)

    def normal(*shape: int) -> Tensor:
        return torch.randn(batch, *shape, generator=generator, dtype=torch.float32).to(dtype)

    def sparse(count: int, *shape: int) -> Tensor:
        places = torch.rand(batch, *shape, generator=generator, dtype=torch.float32).argsort(-1)
        return normal(*shape) * (places < count)

    initial = sparse(initial_sparsity, size)
    x = initial[:, None] + sparse(changes, frames, size).cumsum(1)
    A = normal(frames, measurements, size)
    clean = (A @ x[..., None])[..., 0]
    variance = noise_share * clean.square().mean(2, keepdim=True) + noise_var
    y = clean + variance.sqrt() * normal(frames, measurements)
    return Simulation(x, y, A, initial=initial, noise_var=float(variance.mean()))


class _Moves(Operator):
    """Moves entry `i` to `destinations[b, t, i]`."""

    _per_sample: ClassVar = {"_destinations": 2}

    def __init__(self, destinations: Tensor) -> None:
        batch, frames, size = destinations.shape
        super().__init__(size, size)
        self._destinations = destinations
        self.batch, self.frames = batch if batch > 1 else None, frames if frames > 1 else None

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        x, index = torch.broadcast_tensors(x, self._constant("_destinations", x)[:, 0])
        return torch.zeros_like(x).scatter_add(-1, index, x)

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        y, index = torch.broadcast_tensors(y, self._constant("_destinations", y)[:, 0])
        return y.gather(-1, index)

    def at(self, frame: int) -> Operator:
        if self.frames is not None and frame >= self.frames:
            raise ValueError(f"the dynamics cover {self.frames} frames, but frame {frame} was asked for")
        return self if self.frames is None else _Moves(self._destinations[:, frame : frame + 1])


def moving_targets(
    frames: int = 100,
    *,
    batch: int = 1,
    measurements: int = 80,
    size: int = 24,
    targets: int = 20,
    turn_probability: float = 0.125,
    noise_var: float = 1e-3,
    seed: int = 0,
    dtype: torch.dtype = torch.float32,
) -> Simulation:
    """Targets of amplitude N(0, 1) on a `size x size` torus, each moving one pixel a frame in one of 8 directions.

    `y_t = A_t x_t + noise`, with a new Gaussian matrix of unit columns each frame. The known dynamics move each
    target's pixel along its old direction and leave the other pixels in place, so they miss every turn. They are built
    from the true tracks, which no real tracker would have.

    Args:
        frames: `T`.
        batch: `B`.
        measurements: `M`.
        size: The side of the torus; `N = size^2`.
        targets: How many there are, at most `N`.
        turn_probability: The chance that a target turns, at each frame.
        noise_var: The variance of the measurement noise.
        seed: Seeds a generator of its own.
        dtype: The precision of the result.

    Examples:
        >>> scene = moving_targets(5, batch=2)
        >>> scene.x.shape, scene.y.shape
        (torch.Size([2, 5, 576]), torch.Size([2, 5, 80]))
    """
    check_counts(frames=frames, batch=batch, measurements=measurements, size=size, targets=targets)
    if not 0 <= turn_probability <= 1 or targets > size**2:
        raise ValueError(f"turn_probability must lie in [0, 1] and targets be at most {size**2}")
    random = _generator(seed, dtype, (batch, frames, measurements, size**2), noise_var=noise_var)
    steps = torch.tensor(_DIRECTIONS)

    def moved(pixel: Tensor, heading: Tensor) -> Tensor:
        return (pixel // size + steps[heading, 0]) % size * size + (pixel + steps[heading, 1]) % size

    pixel = torch.rand(batch, size**2, generator=random).argsort(1)[:, :targets]
    heading = torch.randint(8, pixel.shape, generator=random)
    amplitude = torch.randn(pixel.shape, generator=random).to(dtype)
    x, destinations = torch.zeros(batch, frames, size**2, dtype=dtype), torch.arange(size**2).repeat(batch, frames, 1)
    for t in range(frames):
        if t:
            destinations[:, t].scatter_reduce_(1, pixel, moved(pixel, heading), "amax", include_self=False)
            turns = torch.rand(pixel.shape, generator=random) < turn_probability
            heading = (heading + turns * torch.randint(1, 8, pixel.shape, generator=random)) % 8
            pixel = moved(pixel, heading)
        x[:, t].scatter_add_(1, pixel, amplitude)
    A = torch.randn(batch, frames, measurements, size**2, generator=random).to(dtype)
    A /= A.norm(dim=2, keepdim=True)
    noise = noise_var**0.5 * torch.randn(batch, frames, measurements, generator=random).to(dtype)
    return Simulation(x, (A @ x[..., None])[..., 0] + noise, A, _Moves(destinations), noise_var=float(noise_var))


SCENES: dict[str, tuple[Callable[..., Simulation], dict[str, str]]] = {
    "moving-targets": (moving_targets, {"sparsity": "targets", "dynamics_error": "turn_probability"}),
    "drifting-support": (drifting_support, {"sparsity": "active", "dynamics_error": "process_var"}),
    "sparse-innovations": (sparse_innovations, {"sparsity": "changes", "dynamics_error": "changes"}),
}
"""Each one's simulator, and that simulator's names for the quantities that all scenes have."""


class Scene:
    """One of the papers' scenes. Each call draws a simulation, and takes the same arguments, such as another `seed`.

    | Name | `sparsity` | `dynamics_error` |
    |---|---|---|
    | "moving-targets" | `targets` | `turn_probability` |
    | "drifting-support" | `active` | `process_var` |
    | "sparse-innovations" | `changes` | `changes` |

    Args:
        name: The first column. "sparse-innovations" has noise at 30 dB, unless it is given `noise_var`.
        **keywords: `rate`, the measurements for each unknown; `sparsity`; `dynamics_error`; or any argument of its
            simulator, such as `noise_var` and `seed`. By default there is a `batch` of 8, with 40 `frames` each.

    Examples:
        >>> scene = Scene("moving-targets", frames=5, batch=2)
        >>> scene(seed=1, rate=0.125).y.shape
        torch.Size([2, 5, 72])
    """

    def __init__(self, name: str, **keywords: Any) -> None:
        check_choice("the scene's name", name, SCENES)
        self.name, self.keywords = name, keywords
        simulate, shared = SCENES[name]
        own = {key: each.default for key, each in inspect.signature(simulate).parameters.items()}
        self._defaults: dict[str, Any] = own | dict.fromkeys(["rate", *shared]) | {"frames": 40, "batch": 8}
        for key in keywords:
            check_choice(f"an argument of {name}", key, self._defaults)
        kind, defaults = inspect.Parameter.KEYWORD_ONLY, (self._defaults | keywords).items()
        self.__signature__ = inspect.Signature([inspect.Parameter(key, kind, default=each) for key, each in defaults])

    def __call__(self, **changes: Any) -> Simulation:
        (simulate, shared), given = SCENES[self.name], Scene(self.name, **self.keywords | changes).keywords
        arguments = {key: self._defaults[key] for key in ("frames", "batch", "size")}
        if simulate is sparse_innovations and "noise_var" not in given:
            arguments["noise_share"] = 1e-3
        for key, value in given.items():  # the last word on a quantity holds, by whichever name
            if key == "rate":
                check_positive("rate", value)
                unknowns = given.get("size", arguments["size"]) ** (2 if simulate is moving_targets else 1)
                key, value = "measurements", max(1, round(value * unknowns))
            arguments[shared.get(key, key)] = value
        return simulate(**arguments)
