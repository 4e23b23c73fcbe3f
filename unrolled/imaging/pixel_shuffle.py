"""Blocks of pixels as channels, and back."""

import torch
from torch import Tensor
from torch.nn import functional

BLOCK = 2  # the convolutions of `LearnedImager` see blocks of this side as one position


def pixel_unshuffle(pictures: Tensor, block: int) -> Tensor:
    """Move each block of pixels into channels, in the channels-last layout that convolutions are fastest in."""
    height, width = pictures.shape[-2:]
    if height % block or width % block:
        pictures = functional.pad(pictures, (0, -width % block, 0, -height % block), "replicate")
    return functional.pixel_unshuffle(pictures, block).contiguous(memory_format=torch.channels_last)


def pixel_shuffle(features: Tensor, block: int, like: Tensor) -> Tensor:
    blocks = features.unflatten(1, (-1, block, block)).permute(0, 1, 4, 2, 5, 3)
    pictures = blocks.flatten(4).flatten(2, 3).to(like.dtype)
    return pictures if pictures.shape[-2:] == like.shape[-2:] else pictures[..., : like.shape[-2], : like.shape[-1]]
