"""Building blocks of the learned parts. They follow their input's precision and device."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf._kernels.winograd import convolve
from torch_sparse_kf._tensors import cast_like, energy, per_sample, root

BLOCK = 2  # the convolutions of `LearnedImager` see blocks of this side as one position


def initial_weights(rows: int, columns: int, random: torch.Generator, gain: float = 1.0) -> nn.Parameter:
    """He initialisation from a private generator, which leaves the global random state alone."""
    return nn.Parameter(torch.randn(rows, columns, generator=random) * (gain * math.sqrt(2 / columns)))


def fitting_weights(module: nn.Module, other: nn.Module) -> dict[str, Tensor]:
    """Those of `other` that `module` has too, in the same shape."""
    shapes = {key: value.shape for key, value in module.state_dict().items()}
    return {key: value for key, value in other.state_dict().items() if shapes.get(key) == value.shape}


class Linear(nn.Module):
    """An affine map of the last axis. With `gain=0` it starts at zero."""

    def __init__(self, inputs: int, outputs: int, random: torch.Generator, *, gain: float = 1.0) -> None:
        super().__init__()
        self.weight, self.bias = initial_weights(outputs, inputs, random, gain), nn.Parameter(torch.zeros(outputs))

    def forward(self, x: Tensor) -> Tensor:
        return functional.linear(x, cast_like(self.weight, x), cast_like(self.bias, x))


class Conv(Linear):
    """A same-size convolution. Its weight is a matrix, which is the channels-last layout and what Muon updates."""

    def __init__(self, inputs: int, outputs: int, random: torch.Generator, *, size: int = 3, gain: float = 1.0) -> None:
        super().__init__(size * size * inputs, outputs, random, gain=gain)
        self.size = size

    def forward(self, x: Tensor, shift: Tensor | None = None, *, rectify: bool = False) -> Tensor:
        """`shift` `(B, outputs)` adds to the bias, and `rectify` adds a ReLU."""
        if self.size == 1:  # a matrix product has far less to set up
            result = super().forward(x.movedim(1, 3)).movedim(3, 1)
            result = result if shift is None else result + shift[..., None, None].to(result.dtype)
            return result.relu_() if rectify else result
        weight, bias = cast_like(self.weight, x), cast_like(self.bias, x)
        weight = weight.view(bias.shape[0], self.size, self.size, -1)
        return convolve(x, weight, bias if shift is None else bias + shift, rectify)


def gru_step(cell: Any, x: Tensor, memory: Tensor) -> Tensor:
    """`h <- (1 - u) h + u tanh(candidate(x, r h))` with `u, r = sigmoid(gates(x, h))`, by those layers of `cell`."""
    update, reset = cell.gates(torch.cat([x, memory], 1)).sigmoid().chunk(2, 1)
    return memory + update * (cell.candidate(torch.cat([x, reset * memory], 1)).tanh() - memory)


def root_mean_square(x: Tensor) -> Tensor:
    return per_sample(root(energy(x) / x[0].numel()), x)


def require_real_images(who: str, x: Tensor) -> None:
    if x.is_complex():
        raise ValueError(f"{who} takes real images, not complex data; use RWL1DF (rwl1-df)")
    if x.ndim != 3:
        raise ValueError(f"{who} takes images, but the signal has shape {tuple(x.shape[1:])}; give A an image shape")


def pixel_unshuffle(images: Tensor, block: int) -> Tensor:
    """Move each block of pixels into channels, in the channels-last layout that convolutions are fastest in."""
    height, width = images.shape[-2:]
    if height % block or width % block:
        images = functional.pad(images, (0, -width % block, 0, -height % block), "replicate")
    return functional.pixel_unshuffle(images, block).contiguous(memory_format=torch.channels_last)


def pixel_shuffle(features: Tensor, block: int, like: Tensor) -> Tensor:
    """The inverse of `pixel_unshuffle`, in the size and precision of `like`."""
    blocks = features.unflatten(1, (-1, block, block)).permute(0, 1, 4, 2, 5, 3)
    images = blocks.flatten(4).flatten(2, 3).to(like.dtype)
    return images if images.shape[-2:] == like.shape[-2:] else images[..., : like.shape[-2], : like.shape[-1]]
