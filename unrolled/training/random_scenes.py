"""Random shapes, and what real scenes have and footage lacks: fast objects, points, text and changing light."""

import math
import string

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torch.nn import functional

Random = np.random.Generator
_CHARACTERS = list(string.ascii_letters + string.digits)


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


def field(shape: tuple[int, ...], knots: int, random: Random, parts: int = 1) -> Tensor:
    """A smooth random picture of about unit variance, or several `parts` such as those of a flow."""
    values = white((parts, 1, max(knots, 1), max(knots, 1)), random)
    return functional.interpolate(values, shape, mode="bicubic", align_corners=True)[:, 0].squeeze(0)


def white(shape: tuple[int, ...], random: Random) -> Tensor:
    """White noise of unit variance."""
    return torch.from_numpy(random.standard_normal(shape, np.float32))


def slow_wave(frames: int, random: Random) -> Tensor:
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


def lit_scenes(x: Tensor, random: Random, *, drawn: float, fast: float) -> Tensor:
    """Windows `(B, T, H, W)` in [-1, 1] as intensities from 0 to about 1.

    The share `drawn` of them become points or text, and the share `fast` of the others get fast objects.
    """
    light = (x + 1) / 2
    return torch.stack([_scene(window, light[i - 1, -1], drawn, fast, random) for i, window in enumerate(light)])


def with_passing_objects(x: Tensor, random: Random) -> Tensor:
    """Windows `(B, T, H, W)` of intensities, crossed by large, plain objects at up to 9 pixels a frame."""
    frames, shape = x.shape[1], tuple(x.shape[2:])
    canvas, scenes = tuple(3 * size for size in shape), []
    for window in x:
        cover, surface = torch.zeros(canvas), _shaded(canvas, random)
        for _ in range(random.integers(3, 9)):
            part = ellipse(canvas, random, 0.06, 0.6, softness=random.uniform(0.3, 2))
            surface = surface.lerp(_shaded(canvas, random), part)
            cover = cover.maximum(part) if random.random() < 0.7 else cover * (1 - part * random.uniform(0.5, 1))
        # Three views a frame give the blur of its exposure.
        views = _moving(torch.stack([surface, cover]), 3 * frames, shape, random.uniform(2, 9) / 3, random, swing=2.5)
        seen = window.repeat_interleave(3, 0).lerp(views[:, 0], views[:, 1])
        scenes.append(seen.unflatten(0, (frames, 3)).mean(1))
    return torch.stack(scenes)


def with_brightness_change(x: Tensor, random: Random) -> Tensor:
    """Windows `(B, T, ...)`, of which some flicker and some dim or brighten at once."""
    gains = torch.ones(x.shape[:2])
    for gain in gains:
        if random.random() < 0.25:
            gain[random.integers(1, max(len(gain), 2)) :] *= float(np.exp(random.uniform(-1.6, 1.0)))
        if random.random() < 0.2:
            gain *= 1 + slow_wave(len(gain), random)[:, 0, 0] * random.uniform(0, 0.15)
    return x * gains.reshape(*gains.shape, *[1] * (x.ndim - 2))


def points(frames: int, shape: tuple[int, ...], random: Random) -> Tensor:
    """Bright points `(T, H, W)` on black, as stars or beads: still, drifting together, or each on its own path."""
    count = max(2, round(shape[0] * shape[1] * log_uniform(0.002, 0.03, random)))
    velocity = random.normal(size=(count if random.random() < 0.6 else 1, 2)) * random.choice([0, 0.3, 0.7, 1.2])
    places = random.uniform(0, shape, (count, 2)) + np.arange(frames)[:, None, None] * velocity
    width = random.uniform(0.5, 1.3)
    if random.random() < 0.4:  # single pixels
        places, width = places.round(), 0.1
    down, across = (
        (-0.5 * ((torch.arange(size) - torch.from_numpy(places[..., axis, None] % size).float()) / width) ** 2).exp()
        for axis, size in enumerate(shape)
    )
    return (down * torch.from_numpy(random.uniform(0.3, 1, (count, 1))).float()).mT @ across


def text(shape: tuple[int, ...], random: Random) -> Tensor:
    """Lines of random characters `(H, W)`, 1 on 0."""
    size = round(log_uniform(9, 44, random))
    page = Image.new("L", (shape[1], shape[0]))
    pen, font, bold = ImageDraw.Draw(page), ImageFont.load_default(size), int(random.integers(1 + size // 14))
    pen.fontmode = "1" if random.random() < 0.3 else "L"
    for top in range(-int(random.integers(size)) // 2, shape[0], round(size * random.uniform(1.05, 1.7))):
        line = "".join(random.choice(_CHARACTERS + [" "] * 12, 3 * shape[1] // size))
        pen.text((-int(random.integers(size)) // 2, top), line, 255, font, stroke_width=bold)
    return torch.from_numpy(np.array(page)).float() / 255


def _scene(window: Tensor, other: Tensor, drawn: float, fast: float, random: Random) -> Tensor:
    frames, shape, kind = len(window), tuple(window.shape[1:]), random.random()
    if kind < 0.45 * drawn:
        return points(frames, shape, random) + window[:1] * random.choice([0, 0, 0.05, 0.2])
    if kind < drawn:
        page = _printed(tuple(2 * size for size in shape), random)
        if random.random() < 0.4:  # as on a screen, where it keeps its sharp edges
            step = random.integers(-1, 2, 2)
            return torch.stack([page.roll(tuple(t * step), (0, 1))[: shape[0], : shape[1]] for t in range(frames)])
        return _moving(page[None], frames, shape, random.choice([0, 0.3, 1, 1.5]), random)[:, 0]
    if random.random() < fast:
        if random.random() < 0.6:
            window = (window[:1] if random.random() < 0.6 else _shaded(shape, random)).expand_as(window)
        for _ in range(random.integers(1, 4)):
            window = _with_fast_object(window, other, random)
    return window


def _shaded(shape: tuple[int, ...], random: Random) -> Tensor:
    return random.uniform(0, 0.9) * (field(shape, 3, random) * max(0, random.uniform(-0.15, 0.2))).exp()


def _printed(shape: tuple[int, ...], random: Random) -> Tensor:
    paper, ink = random.permutation([random.uniform(0, 0.3) ** 2, random.uniform(0.5, 1)])
    return paper + (ink - paper) * text(shape, random)


def _with_fast_object(window: Tensor, picture: Tensor, random: Random) -> Tensor:
    """A textured, printed or plain patch crosses the window at 1 to 3 pixels a frame."""
    shape, kind = tuple(window.shape[1:]), random.random()
    surface = picture if kind < 0.4 else _printed(shape, random) if kind < 0.65 else _shaded(shape, random)
    cover = ellipse(shape, random, 0.15, 0.9, softness=random.uniform(0.2, 1))
    cover = cover * torch.stack(grid(shape)).abs().amax(0).lt(1)  # or the edge would repeat outside the patch
    moved = _moving(torch.stack([surface, cover]), len(window), shape, random.uniform(0.7, 3), random)
    return window.lerp(moved[:, 0], moved[:, 1])


def _moving(
    layers: Tensor, frames: int, shape: tuple[int, ...], speed: float, random: Random, swing: float = 1.0
) -> Tensor:
    """Views `(T, C, *shape)` of `layers` `(C, H, W)`, which swing and turn at up to `speed` pixels a frame."""
    reach = swing * random.uniform(0.25, 0.5) * min(shape)
    travel = reach * (torch.arange(frames)[:, None, None] * (speed / reach) + random.uniform(0, 7)).sin()
    turn = travel * random.choice([0, 1]) * random.normal() / (swing**2 * min(shape))
    turn = turn + random.choice([0, random.uniform(0, 7)])
    down, across = (torch.arange(size) - (size - 1) / 2 for size in shape)
    pixels = torch.complex(*torch.meshgrid(across, down, indexing="xy"))
    places = (pixels - travel * complex(np.exp(1j * random.uniform(0, 7)))) * (1j * turn).exp()
    scaled = torch.view_as_real(places) * 2 / torch.tensor(layers.shape[:0:-1])
    views = functional.grid_sample(layers.expand(frames, -1, -1, -1), scaled, "bicubic", "border", align_corners=False)
    return (blurred(views, random.uniform(0.4, 1)) if random.random() < 0.3 else views).clamp(0, 1)
