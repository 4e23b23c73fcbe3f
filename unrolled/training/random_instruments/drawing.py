"""Random shapes and fields, of which scenes and instruments are made."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

Random = np.random.Generator


def log_uniform(least: float, most: float, random: Random) -> float:
    return np.exp(random.uniform(np.log(least), np.log(most)))


def grid(shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    """Each pixel's position down and across, from -1 to 1."""
    return torch.meshgrid(*(torch.linspace(-1, 1, size) for size in shape), indexing="ij")


def ellipse(shape: tuple[int, ...], random: Random, least: float, most: float, softness: float = 0.5) -> Tensor:
    """1 inside, with a wavy edge about `softness` pixels wide. Large ones stay near the centre."""
    radii = np.exp(random.uniform(np.log(least), np.log(most), 2))
    centre = complex(*random.uniform(-1, 1, 2) * max(0.1, 0.75 - radii.max()))
    local = (torch.complex(*grid(shape)) - centre) * complex(np.exp(1j * random.uniform(0, np.pi)))
    depth = 1 - torch.hypot(local.real / radii[0], local.imag / radii[1]) + 0.1 * field(shape, 6, random)
    return (depth * (radii.min() * min(shape) / 2 / softness)).sigmoid()


def field(shape: tuple[int, ...], knots: int, random: Random) -> Tensor:
    """A smooth random picture of about unit variance."""
    values = white((1, 1, max(knots, 1), max(knots, 1)), random)
    return functional.interpolate(values, shape, mode="bicubic", align_corners=True)[0, 0]


def fields(shape: tuple[int, ...], knots: int, random: Random) -> Tensor:
    """Two of them, as the parts of a flow."""
    return torch.stack([field(shape, knots, random) for _ in range(2)])


def white(shape: tuple[int, ...], random: Random) -> Tensor:
    """White noise of unit variance."""
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def course(frames: int, random: Random) -> Tensor:
    """A wave over time, `(T, 1, 1)`, with a period of 10 to 50 frames."""
    speed = log_uniform(0.125, 0.63, random)
    return (speed * torch.arange(frames) + random.uniform(0, 7)).sin()[:, None, None]


def blurred(pictures: Tensor, deviation: float) -> Tensor:
    """`(..., H, W)` under a Gaussian blur of so many pixels."""
    reach = math.ceil(3 * deviation)
    taps = (-0.5 * (torch.arange(-reach, reach + 1) / max(deviation, 1e-3)) ** 2).softmax(0)
    padded = functional.pad(pictures.reshape(-1, 1, *pictures.shape[-2:]), (reach,) * 4, "replicate")
    down = functional.conv2d(padded, taps.view(1, 1, -1, 1))
    return functional.conv2d(down, taps.view(1, 1, 1, -1)).reshape(pictures.shape)
