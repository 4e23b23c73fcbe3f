"""Random compressive cameras."""

import math

import torch
from torch import Tensor

from torch_sparse_kf.operators import Blocks, FunctionOperator, Hadamard, Noiselet, Operator, PixelMask, Scrambled
from unrolled.training.random_instruments.drawing import Random, blurred, field
from unrolled.training.random_instruments.scenes import lit_scenes, with_brightness_change

_FIXED_SHARE = 0.25  # of the cameras that could redraw their patterns, and do not
_LONG_SHARE = 0.2  # of the cameras with fixed patterns, under which errors add up only slowly
_KINDS = {"mixture": 0.42, "coarse": 0.1, "hadamard": 0.17, "mask": 0.15, "blocks": 0.16}


def any_camera(x: Tensor, rate: float, random: Random) -> tuple[Tensor, Operator]:
    """Random mixtures, Hadamard patterns, a mask of pixels or blocks, for windows `(B, T, H, W)`."""
    A = _camera(tuple(x.shape[2:]), rate, random)
    long = A.at(1) is A and random.random() < _LONG_SHARE
    return torch.cat([x, x.flip(1), x], 1) if long else x, A


def flawed_camera(x: Tensor, rate: float, random: Random) -> tuple[Tensor, Operator, Operator]:
    """Hard scenes, a camera, and that camera as it is: perhaps a little out of focus, and unevenly lit."""
    light = lit_scenes(x, random, drawn=0.55, fast=0.7)
    if random.random() < 0.15:
        light = blurred(light, random.uniform(0.5, 1.5))
    light, A = any_camera(2 * with_brightness_change(light, random), rate, random)
    if random.random() < 0.75:
        return light, A, A
    deviation, shading = random.uniform(0, 0.4), (field(A.in_shape, 4, random) * random.uniform(0, 0.01)).exp()
    return light, A, A @ FunctionOperator(lambda scene: shading * blurred(scene, deviation), A.in_shape)


def _camera(shape: tuple[int, ...], rate: float, random: Random) -> Operator:
    seed = int(random.integers(2**62))
    kind, redraw = random.choice(list(_KINDS), p=list(_KINDS.values())), bool(random.random() > _FIXED_SHARE)
    has_hadamard = math.prod(shape).bit_count() == 1
    if kind == "blocks":
        return Blocks(_block_matrix(int(random.choice([8, 16, 16, 32])), rate, random), shape)
    if kind == "mask":
        return PixelMask(shape, min(1.0, rate * random.choice([1, 1, 2, 4])), seed=seed, redraw=redraw)
    if kind == "mixture" or not has_hadamard:
        redraw = redraw or bool(random.random() < 0.5)
        return (Noiselet if has_hadamard else Scrambled)(shape, rate, seed=seed, redraw=redraw)
    if kind == "coarse":
        return Hadamard(shape, rate)
    fixed = max(1, round(rate * math.prod(shape) * random.choice([0.01, 0.125, 0.25, 0.5])))
    return Hadamard(shape, rate, fixed=fixed, seed=seed, redraw=redraw)


def _block_matrix(side: int, rate: float, random: Random) -> Tensor:
    """Random rows of about unit length, of which the first may be the block's mean."""
    matrix = random.standard_normal((max(1, round(rate * side**2)), side**2))
    matrix[0] = 1 if random.random() < 0.3 else matrix[0]
    return torch.from_numpy(matrix / side).float()
