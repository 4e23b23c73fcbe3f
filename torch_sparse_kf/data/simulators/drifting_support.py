"""A sparse random walk whose support gains and loses a component."""

import math

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_memory, check_positive
from torch_sparse_kf.data.simulators.simulation import Simulation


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
    counts = {"batch": batch, "frames": frames, "size": size, "measurements": measurements, "active": active}
    for name, count in counts.items():
        check_count(name, count)
    for name, variance in {"initial_var": initial_var, "process_var": process_var, "noise_var": noise_var}.items():
        check_positive(name, variance, allow_zero=True)
    check_count("seed", seed, minimum=0)
    if active >= size:
        raise ValueError(f"active must be below size ({size}), to leave room for a new component; got {active}")
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"dtype must be a real floating-point torch.dtype, got {dtype!r}")
    x = torch.empty(0, dtype=dtype)
    check_memory(
        "a matrix for every frame", batch * frames * measurements * size, x, "simulate fewer or smaller frames"
    )

    x, y, A = (x.new_zeros(batch, frames, *shape) for shape in ((size,), (measurements,), (measurements, size)))
    generator = torch.Generator().manual_seed(seed)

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
    return Simulation(x, y, A)
