"""Generated video: shaded, partly textured shapes that move in front of each other, seen by a drifting camera."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_count, check_image_shape

_MOVERS = 3
_SHAPES = 28


def generated_scene(frames: int = 60, shape: Sequence[int] = (128, 128), seed: int = 0) -> Tensor:
    """A clip `(T, H, W)` in [-1, 1]. Its motion is periodic, so it can be of any length.

    Args:
        frames: `T`.
        shape: `(H, W)`.
        seed: Chooses the painted shapes, and the motion of the camera and of the objects.

    Examples:
        >>> generated_scene(4, (32, 48)).shape
        torch.Size([4, 32, 48])
    """
    check_count("frames", frames)
    check_image_shape(shape)
    random, size = torch.Generator().manual_seed(seed), max(*shape, 64)
    pixels = [(torch.arange(length) - (length - 1) / 2) / size for length in shape]
    grid = torch.stack(torch.meshgrid(pixels[1], pixels[0], indexing="xy"), -1)
    camera = _moved(grid.expand(frames, *grid.shape), size, random)
    clip = _viewed(_painting(2 * size, _SHAPES, random), camera)
    for _ in range(_MOVERS):
        points = _moved(camera, size, random)
        clip = torch.lerp(clip, _viewed(_painting(2 * size, 4, random), points), _cover(points, size, 0.3, random))
    return clip.clamp(-1, 1)


def _uniform(random: torch.Generator, low: float, high: float) -> float:
    return low + (high - low) * torch.rand((), generator=random).item()


def _moved(points: Tensor, size: int, random: torch.Generator) -> Tensor:
    """Points `(T, H, W, 2)` under a smooth shift, turn and zoom of up to a few pixels a frame."""
    time = torch.arange(len(points))[:, None, None]
    frequency = 0.05 + 0.5 * torch.rand(4, 2, generator=random) ** 2
    phase, speed = 2 * math.pi * torch.rand(4, 2, generator=random), _uniform(random, 0.1, 1.0) ** 2 * 1.5 / size
    path = (speed / frequency * torch.sin(frequency * time + phase)).sum(-1)[:, None, None]
    similarity, shift = torch.exp(torch.complex(path[..., 0], path[..., 1]) * 0.6), path[..., 2:]
    return torch.view_as_real(torch.view_as_complex(points.contiguous()) * similarity) + shift


def _viewed(painting: Tensor, points: Tensor) -> Tensor:
    flat = points.flatten(0, 1)[None]
    view = functional.grid_sample(painting[None, None], flat, "bicubic", "reflection", align_corners=False)
    return view.reshape(points.shape[:-1])


def _cover(points: Tensor, size: int, spread: float, random: torch.Generator) -> Tensor:
    """How much a random ellipse or rectangle covers each point, with an edge about a pixel wide."""
    centre = complex(_uniform(random, -spread, spread), _uniform(random, -spread, spread))
    angle = _uniform(random, 0, math.pi)
    local = (torch.view_as_complex(points.contiguous()) - centre) * complex(math.cos(angle), math.sin(angle))
    length = spread * _uniform(random, 0.3, 0.9) ** 2
    width = length * _uniform(random, 0.2, 1.0)
    if _uniform(random, 0, 1) < 0.5:
        depth = (1 - torch.hypot(local.real / length, local.imag / width)) * math.sqrt(length * width)
    else:
        depth = torch.minimum(length - local.real.abs(), width - local.imag.abs())
    return torch.sigmoid(depth * size * _uniform(random, 1.5, 4.0))


def _painting(size: int, shapes: int, random: torch.Generator) -> Tensor:
    axis = torch.linspace(-1, 1, size)
    points = torch.stack(torch.meshgrid(axis, axis, indexing="xy"), -1)
    radius = torch.hypot(torch.fft.fftfreq(size)[:, None], torch.fft.rfftfreq(size))
    noise = torch.fft.rfft2(torch.randn(size, size, generator=random))
    grain = torch.fft.irfft2(noise * torch.exp(-12 * radius**2) / (0.02 + radius) ** 1.3, (size, size))
    grain = grain / grain.std()

    def surface() -> Tensor:
        shading = points @ (0.3 * torch.randn(2, generator=random))
        texture = grain.roll(int(_uniform(random, 0, size)), 0) * 0.25 * _uniform(random, 0, 1) ** 2
        return torch.tanh(_uniform(random, -0.9, 0.9) + shading + texture)

    picture = surface()
    for _ in range(shapes):
        picture = torch.lerp(picture, surface(), _cover(points, size // 2, 0.8, random))
    return picture
