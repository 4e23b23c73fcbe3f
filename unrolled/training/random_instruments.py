"""Random cameras, MRI scanners and coded exposures to train on, exact or with the flaws of real ones."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf import operators
from torch_sparse_kf.dynamics.flow import local_mean, warp
from torch_sparse_kf.operators import CartesianMRI, CodedExposure, NonCartesianMRI, Operator
from unrolled.training import random_scenes as scenes
from unrolled.training.random_scenes import Random, blurred, ellipse, field, grid, slow_wave, white

Instrument = tuple[Tensor, Operator, Operator]
"""The truth, the operator as it was calibrated, and the one that really measures."""
_FIXED_SHARE = 0.25  # of the cameras that could redraw their patterns, and do not
_LONG_SHARE = 0.2  # of the cameras with fixed patterns, under which errors add up only slowly
_CAMERA_KINDS = {"mixture": 0.42, "coarse": 0.1, "hadamard": 0.17, "mask": 0.15, "blocks": 0.16}
# The network sees only the combined image, so a few coils stand for many, at a fraction of the time.
_COILS = (1, 1, 1, 2, 3, 4, 4, 6, 8)
_RADIAL_SHARE = 0.2
FRAMES_A_SNAPSHOT = (4, 6, 8, 8, 8, 8, 8, 10, 12, 14, 16)
_SUBPIXELS = 4  # of a mask's element
_LARGEST_OUTLIER = 8.0  # noise deviations; a filter sets larger ones aside, so that they arrive as missing readings


def any_camera(x: Tensor, rate: float, random: Random, *, flawed: bool) -> Instrument:
    """A camera for windows `(B, T, H, W)`. A flawed one gets hard scenes, and may be out of focus and unevenly lit."""
    if flawed:
        x = scenes.lit_scenes(x, random, drawn=0.55, fast=0.7)
        x = blurred(x, random.uniform(0.5, 1.5)) if random.random() < 0.15 else x
        x = 2 * scenes.with_brightness_change(x, random)
    A = _camera(tuple(x.shape[2:]), rate, random)
    if A.at(1) is A and random.random() < _LONG_SHARE:
        x = torch.cat([x, x.flip(1), x], 1)
    if not flawed or random.random() < 0.75:
        return x, A, A
    deviation, shading = random.uniform(0, 0.4), (field(A.in_shape, 4, random) * random.uniform(0, 0.01)).exp()
    return x, A, A @ operators.FunctionOperator(lambda scene: shading * blurred(scene, deviation), A.in_shape)


def _camera(shape: tuple[int, ...], rate: float, random: Random) -> Operator:
    """Random mixtures, Hadamard patterns, a mask of pixels, or blocks."""
    seed = int(random.integers(2**62))
    kind = random.choice(list(_CAMERA_KINDS), p=list(_CAMERA_KINDS.values()))
    redraw = bool(random.random() > _FIXED_SHARE)
    has_hadamard = math.prod(shape).bit_count() == 1
    if kind == "blocks":
        side = int(random.choice([8, 16, 16, 32]))
        matrix = random.standard_normal((max(1, round(rate * side**2)), side**2))
        matrix[0] = 1 if random.random() < 0.3 else matrix[0]  # the block's mean
        return operators.Blocks(torch.from_numpy(matrix / side).float(), shape)
    if kind == "mask":
        return operators.PixelMask(shape, min(1.0, rate * random.choice([1, 1, 2, 4])), seed=seed, redraw=redraw)
    if kind == "mixture" or not has_hadamard:
        redraw = redraw or bool(random.random() < 0.5)
        return (operators.Noiselet if has_hadamard else operators.Scrambled)(shape, rate, seed=seed, redraw=redraw)
    if kind == "coarse":
        return operators.Hadamard(shape, rate)
    fixed = max(1, round(rate * math.prod(shape) * random.choice([0.01, 0.125, 0.25, 0.5])))
    return operators.Hadamard(shape, rate, fixed=fixed, seed=seed, redraw=redraw)


def any_scanner(x: Tensor, rate: float, random: Random, *, flawed: bool) -> Instrument:
    """Complex series made of the windows `(B, T, H, W)`, and a scan of them at about `1 / rate` times acceleration.

    A flawed scanner has other maps than were calibrated, and delays that were left over.
    """
    frames, shape = x.shape[1], tuple(x.shape[2:])
    drawn = scenes.lit_scenes(x, random, drawn=0.5, fast=1.0) if flawed else x
    sizes = (
        _normalised(drawn[i]) if flawed and random.random() >= 0.7 else _anatomy(window, x[i - 1, 0], random)
        for i, window in enumerate(x)
    )
    series = torch.stack([_with_phase(size, random) for size in (list(sizes) if flawed else sizes)])
    series = scenes.with_brightness_change(series, random) if flawed else series

    radial, coils = random.random() < _RADIAL_SHARE * (1 + flawed), int(random.choice(_COILS))
    maps = None if coils == 1 else _maps(shape, min(coils, 4) if radial else coils, random)
    if maps is not None and random.random() < 0.2:  # estimated maps end where the signal does
        inside = ellipse(shape, random, 0.9, 1.3) > 0.5
        maps, series = maps * inside, series * inside
    if radial:
        count, first = max(3, round(0.8 * rate * max(shape))), int(random.integers(1000))
        sampling = operators.golden_angle_spokes(shape, frames, count, first=first)
    else:
        sampling = _masks(frames, shape, rate, random)
    A = _scanner(sampling, shape, maps)
    if not flawed:
        return series, A, A

    severity = random.uniform(0, 1) ** 2
    if maps is not None:
        error = torch.stack([torch.complex(*field(shape, int(random.integers(3, 9)), random, 2)) for _ in maps])
        # An error along the maps would only rescale the image, which no filter could know.
        error = error - maps * (maps.conj() * error).sum(0)
        maps = maps + 0.04 * severity / len(maps) ** 0.5 * error * (maps != 0)
    if radial:
        spokes = sampling.unflatten(1, (-1, 2 * max(shape)))
        directions = functional.normalize(spokes[:, :, -1:] - spokes[:, :, :1], dim=-1)
        sampling = (spokes + 0.05 * severity * directions * white((2,), random)).flatten(1, 2)
    return series, A, _scanner(sampling, shape, maps)


def _scanner(sampling: Tensor, shape: tuple[int, ...], maps: Tensor | None) -> Operator:
    return NonCartesianMRI(sampling, shape, maps) if sampling.is_floating_point() else CartesianMRI(sampling, maps)


def _normalised(x: Tensor) -> Tensor:
    return x / (x.square().mean().sqrt() + 1e-6)


def _anatomy(window: Tensor, other: Tensor, random: Random) -> Tensor:
    """Magnitudes `(T, H, W)`: mostly dark, mostly still, with a part that moves and parts that take up contrast."""
    frames, shape = len(window), tuple(window.shape[1:])
    if random.random() < 0.7:
        still = window[:1] if random.random() < 0.6 else other[None]
        moving = window if random.random() < 0.5 else window[:1].expand_as(window)
        window = still.lerp(moving, ellipse(shape, random, 0.25, 0.8, softness=random.uniform(0.5, 5)))
    low, high = window.min(), window.max()
    x = (((window - low) / (high - low + 0.05) - random.uniform(-0.1, 0.3)).clamp(min=0)) ** random.uniform(1, 2.5)
    x = x / (x.max() + 0.05)
    flat = random.random() < 0.25  # as phantoms are
    if flat:
        x = x * random.uniform(0, 0.3) ** 2 + random.uniform(0.05, 0.4)
    for _ in range(random.integers(4, 12) if flat else random.integers(5)):
        level = random.uniform(0, 1) ** 1.5 + slow_wave(frames, random) * random.choice([0, 0, 0.15, 0.5])
        organ = ellipse(shape, random, 0.05, 0.5, softness=random.uniform(0.05, 0.7))
        x = x.lerp(level.clamp(min=0) * (1 if flat else 0.7 + 0.6 * x), organ)
    if random.random() < 0.7:
        x = x * ellipse(shape, random, 0.7, 1.3, softness=random.uniform(0.1, 1.2))
    if random.random() < 0.8:
        x = _with_heartbeat(x, random)
    for _ in range(random.choice([0, 1, 3, 8])):  # what comes and goes must not be taken for noise
        first = random.integers(frames)
        spot = ellipse(shape, random, 0.02, 0.08, softness=0.4) * random.uniform(0.1, 0.8)
        x[first : first + random.integers(1, 6)] += spot
    return _with_fine_detail(x * (field(shape, 3, random) * random.uniform(0, 0.6)).exp(), random)


def _with_fine_detail(x: Tensor, random: Random) -> Tensor:
    """Video is smoother than a scan. Detail that no prior can guess teaches the network to keep what it measured."""
    frames, shape = len(x), tuple(x.shape[1:])
    if random.random() < 0.5:
        x = x * (field(shape, int(shape[0] * random.uniform(0.6, 1)), random) * random.uniform(0, 0.2)).exp()
    if random.random() < 0.4:  # real tissue flickers: flow, and motion through the slice
        grain = torch.stack([field(shape, int(shape[0] * random.uniform(0.4, 1)), random) for _ in range(frames)])
        x = (x + grain * random.uniform(0, 0.08) * (x + random.uniform(0, 0.7) * x.mean())).abs()
    if random.random() < 0.25:  # few grey levels
        step = (x.max() + 1e-6) / random.uniform(8, 50)
        x = (x / step).round() * step
    return _normalised(x)


def _with_heartbeat(x: Tensor, random: Random) -> Tensor:
    """A patch swells and shrinks, and the whole may sway as in breathing."""
    frames, shape = len(x), tuple(x.shape[1:])
    down, across = grid(shape)
    centre, reach = random.uniform(-0.4, 0.4, 2), random.uniform(0.2, 0.6)
    offset = torch.stack([across - centre[0], down - centre[1]]) / reach
    swell = (offset + 0.4 * field(shape, 5, random, 2)) * (-offset.square().sum(0)).exp() * random.uniform(0, 9)
    sway = (field(shape, 3, random, 2) + float(random.normal())) * random.choice([0, 0, 0, 0.5, 1.5])
    flow = slow_wave(frames, random)[:, None] * swell + slow_wave(frames, random)[:, None] * sway
    return warp(x[:, None].contiguous(), flow)[:, 0].clamp(min=0)


def _with_phase(x: Tensor, random: Random) -> Tensor:
    """A smooth phase; for half of the series also ramps, ripples and a part that follows the tissue."""
    shape = tuple(x.shape[1:])
    phase = random.uniform(0, 7) + field(shape, 3, random) * random.uniform(0, 1)
    if random.random() < 0.5:
        ramp = sum(axis * random.normal() * 2.5 for axis in grid(shape))
        ripples = field(shape, int(random.integers(4, 12)), random) * random.uniform(0, 1)
        tissue = x.mean(0) if random.random() < 0.7 else x
        phase = phase + ramp + ripples + tissue / (tissue.max() + 1e-6) * random.uniform(-3, 3)
    if random.random() < 0.15:
        phase = phase + slow_wave(len(x), random) * field(shape, 4, random) * random.uniform(0, 0.5)
    return torch.polar(x, phase.expand_as(x))


def _maps(shape: tuple[int, ...], coils: int, random: Random) -> Tensor:
    pixels = torch.complex(*grid(shape))
    angles = 2 * np.pi * (np.arange(coils) + random.uniform(-0.2, 0.2, coils)) / coils + random.uniform(0, 7)
    wires = torch.from_numpy(random.uniform(1.45, 1.9, coils) * np.exp(1j * angles)).to(pixels.dtype)
    maps = (pixels - wires[:, None, None]) ** -int(random.choice([1, 1, 2]))
    return maps * maps[0].sgn().conj() / torch.linalg.vector_norm(maps, dim=0)


def _masks(frames: int, shape: tuple[int, ...], rate: float, random: Random) -> Tensor:
    """Random lines, evenly spaced lines that take turns, or points; new for each frame or not."""
    kind, transposed = random.choice(["lines", "spaced", "points"], p=[0.7, 0.12, 0.18]), random.random() < 0.25
    height, width = shape[::-1] if transposed else shape
    down, across = np.arange(height)[:, None] - height // 2, np.arange(width) - width // 2
    distance = np.hypot(down, across) if kind == "points" else np.abs(down + 0.25)
    count, draws = max(2, round(rate * distance.size)), 1 if random.random() < 0.15 else frames
    rarity = (random.uniform(1, 6) + distance) ** random.choice([0.5, 1, 1, 1, 2])
    scores = random.exponential(size=(draws, *distance.shape)) * rarity
    if kind == "spaced":
        scores = (down + np.arange(draws)[:, None, None]) % round(1.3 / rate) + distance / height
    centre = np.sort(distance, None)[max(1, round(count * random.uniform(0.1, 0.45)) // (3 if kind == "points" else 1))]
    scores = np.where(distance <= centre, -1, scores)
    masks = scores <= np.sort(scores.reshape(draws, -1))[:, count - 1, None, None]
    sampled = torch.from_numpy(masks).expand(frames, height, width)
    return sampled.mT if transposed else sampled


def any_snapshot(x: Tensor, rate: float, random: Random, *, flawed: bool) -> Instrument:
    """Masks for windows `(B, T, K, H, W)`: drawn for each frame, or one that slides; binary, or grey as optics blur."""
    if flawed:
        return _flawed_snapshot(x, random)
    count, height, width = x.shape[2:]
    open_share = 0.5 if random.random() < 0.8 else random.uniform(0.25, 0.6)
    if random.random() < 0.5:
        masks = random.random((count, height, width)) < open_share
    else:
        sheet, axis, step = random.random((height, width)) < open_share, random.integers(2), random.choice([-1, 1])
        masks = np.stack([np.roll(sheet, step * k, axis) for k in range(count)])
    coded = torch.from_numpy(masks).float()
    if random.random() < 0.15:
        coded = coded.lerp(local_mean(coded[None])[0], random.uniform(0.1, 0.7))
    return x, (A := CodedExposure(coded)), A


def _flawed_snapshot(x: Tensor, random: Random) -> Instrument:
    """Fast scenes, the masks as calibrated, and the masks as they were: one coarse, blurred sheet that slides."""
    count, shape = x.shape[2], tuple(x.shape[3:])
    light = scenes.lit_scenes(x.flatten(1, 2), random, drawn=0.2, fast=0.7)
    if random.random() < 0.45:
        still = blurred(light[:, :1], random.uniform(0.3, 3)).expand_as(light)
        light = scenes.with_passing_objects(still, random)
    if random.random() < 0.55:
        light = blurred(light, random.uniform(0.4, 1.5))
    if random.random() < 0.3:  # mains light flickers within an exposure
        phase = torch.arange(light.shape[1]) * random.uniform(0.2, 1) + random.uniform(0, 7)
        light = light * (1 + random.uniform(0, 0.25) * phase.sin()[:, None, None])
    light = scenes.with_brightness_change(light.unflatten(1, (-1, count)), random)
    if random.random() < 0.4:  # a stage lingers where it turns
        ends = torch.linspace(-1, 1, count).abs() ** random.uniform(2, 8)
        light = light * (1 + random.uniform(0, 0.6) * ends[:, None, None])

    element, direction = random.uniform(1, 3), random.integers(4) * np.pi / 2 + random.normal() * 0.05
    speed = 1.0 if random.random() < 0.5 else random.uniform(0.7, 2)
    shifts = np.outer((np.arange(count) - count / 2) * speed, [np.cos(direction), np.sin(direction)])
    is_open = random.random((math.ceil((max(shape) + 2 * count + 4) / element),) * 2) < random.uniform(0.4, 0.6)
    sheet = torch.from_numpy(is_open.repeat(_SUBPIXELS, 0).repeat(_SUBPIXELS, 1)).float()
    sheet = blurred(sheet, random.uniform(0.25, 0.65) * _SUBPIXELS / element)  # as the optics show it
    floor, shading = random.uniform(0, 0.15), (field(shape, 3, random) * random.uniform(0, 0.15)).exp()
    calibrated = (floor + (1 - floor) * _masks_at(sheet, element, shifts, shape)) * shading

    severity = random.uniform(0, 1)
    shifts = shifts * (1 + severity * random.uniform(-0.06, 0.1))
    shifts = shifts + severity * (random.uniform(-0.25, 0.25, shifts.shape) + random.uniform(-0.12, 0.12, 2))
    floor = abs(floor + severity * random.uniform(-0.05, 0.1))  # stray light
    actual = (floor + (1 - floor) * _masks_at(sheet, element, shifts, shape)) * shading
    actual = actual * (1 + severity * (0.04 * white(actual.shape, random) + 0.02 * white(shape, random)))
    return light, CodedExposure(calibrated), CodedExposure(actual * (calibrated.sum() / actual.sum()))


def _masks_at(sheet: Tensor, element: float, shifts: np.ndarray, shape: tuple[int, ...]) -> Tensor:
    """The masks `(K, H, W)` that a sheet with elements of so many pixels gives at `shifts` `(K, 2)`, in pixels."""
    down, across = (torch.arange(size) - size / 2 for size in shape)
    pixels = torch.stack(torch.meshgrid(across, down, indexing="xy"), -1)
    places = (pixels + torch.from_numpy(shifts).float()[:, None, None]) * (2 * _SUBPIXELS / element / len(sheet))
    return functional.grid_sample(sheet.expand(len(shifts), 1, -1, -1), places, align_corners=False)[:, 0]


def with_bad_readings(y: Tensor, noise_var: Tensor, random: Random) -> Tensor:
    """Readings `(B, T, M)` of which a few may be outliers, and a few missing."""
    if random.random() < 0.3:
        hit = random.random(y.shape) < scenes.log_uniform(1e-4, 5e-3, random)
        sizes = torch.from_numpy(hit * random.uniform(-_LARGEST_OUTLIER, _LARGEST_OUTLIER, y.shape)).to(noise_var)
        y = y + sizes * noise_var.sqrt()[:, None, None]
    if random.random() < 0.3:
        missing = random.random(y.shape) < scenes.log_uniform(1e-3, 0.05, random)
        y = y.masked_fill(torch.from_numpy(missing), torch.nan)
    return y


INSTRUMENTS = {"any-camera": any_camera, "any-scanner": any_scanner, "any-snapshot": any_snapshot}
