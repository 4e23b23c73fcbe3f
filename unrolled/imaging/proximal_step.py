"""The learned proximal step of every stage: the pixelwise work around its network, in torch and compiled."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_sparse_kf._kernels.data_step import tanh
from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.flow import neighbourhood_means
from torch_sparse_kf._kernels.pointers import at
from torch_sparse_kf._tensors import as_dtype
from torch_sparse_kf.dynamics.flow import local_mean
from unrolled.layers.conv import pixel_shuffle, pixel_unshuffle

Images = tuple[np.ndarray, ...]
Network = Callable[[Tensor], Tensor]
BASIC_MAPS = 4  # the images that every stage's network reads, and the maps that it writes
_LIMIT = 8.0  # the soft bound on the inputs of an imager's network
_WORK_PER_PIXEL_AND_IMAGE = 20
_ONE, _HALF = np.float32(1), np.float32(0.5)


class StageInputs(NamedTuple):
    """What a stage's network sees. Only `LearnedImager` gives the last four, and the last two only for a snapshot.

    Attributes:
        x: The iterate after the data step, `(B, C, H, W)`; `C` is 2 for a complex image.
        change: What the data step added.
        before: The previous frame, warped onto `x`.
        error: The root mean square error of `x`, `(B, 1, 1, 1)`.
        features: Further channels, at `1 / block` of the resolution.
        correction: `A^+ (y - A x)` before the data step.
        coverage: How much of each pixel is measured.
        after: The next frame, warped onto `x`.
        still: The image that would give the snapshot if nothing moved.
    """

    x: Tensor
    change: Tensor
    before: Tensor
    error: Tensor
    features: list[Tensor]
    correction: Tensor | None = None
    coverage: Tensor | None = None
    after: Tensor | None = None
    still: Tensor | None = None


def side_by_side(first: Tensor, *others: Tensor) -> Tensor:
    """The channels of all, in the precision of the first, and in the channels-last layout of the convolutions."""
    return torch.cat([as_dtype(part, first.dtype).permute(0, 2, 3, 1) for part in (first, *others)], 3).permute(
        0, 3, 1, 2
    )


def proximal_step(stage: nn.Module, network: Network, inputs: StageInputs, block: int) -> tuple[Tensor, Tensor]:
    """The new iterate, and the hidden features for the next stage. The `network` writes the maps `r`, `a`, `b`, `c`:

    x <- x + error r + sigmoid(a - 1) (before - x) + sigmoid(b - 1) (local_mean(x) - x) - tanh(c) change
    """
    x, change, before, error, features, correction, coverage, after, still = inputs
    is_single = x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu")
    parameters = stage.parameters() if torch.is_grad_enabled() else ()
    if is_single and use_kernels(x) and not wants_gradient(*inputs[:4], *features, *inputs[5:], *parameters):
        return _compiled_step(network, inputs, block)

    to_smooth, to_before = local_mean(x) - x, before - x
    # Bounded or relative inputs keep the output proportional to the error, so that a bad frame cannot blow up.
    per_part = [(x / 2).tanh(), to_smooth / (error + 0.1), to_before / error, change / error]
    if correction is None or coverage is None:
        images = torch.cat(per_part, 1)
    else:
        shared = [] if after is None or still is None else [(after - x) / error, (still - x) / error]
        images = torch.cat([torch.stack([*per_part, correction / error], 2).flatten(1, 2), coverage, *shared], 1)
        images = _LIMIT * (images / _LIMIT).tanh()
    output = network(side_by_side(pixel_unshuffle(images, block).to((features[0] if features else x).dtype), *features))
    map_channels = (BASIC_MAPS + (x.shape[1] == 2) + (after is not None)) * block**2
    maps, hidden = output.split([map_channels, output.shape[1] - map_channels], 1)

    r, a, b, c, *extra = pixel_shuffle(maps, block, x).split(1, 1)
    r = torch.cat([r, *extra], 1) if x.shape[1] == 2 else r
    moved = x + error * r + (a - 1).sigmoid() * to_before + (b - 1).sigmoid() * to_smooth
    if after is not None:
        moved = moved + (extra[0] - 2).sigmoid() * (after - x)
    return moved - c.tanh() * change, hidden


def _compiled_step(network: Network, inputs: StageInputs, block: int) -> tuple[Tensor, Tensor]:
    """The same in single precision, with one pass over the pixels before the network and one after.

    The kernels see features as `(B, H / block, W / block, channels)`, led by maps of `block^2` pixels. Their `lines`
    hold one row of each map.
    """
    (batch, parts, height, width), sides = inputs.x.shape, 1 + (inputs.after is not None)
    count = BASIC_MAPS if inputs.correction is None else 5 * parts + 2 * sides - 1
    edges = list(itertools.accumulate([count * block**2, *(part.shape[1] for part in inputs.features)]))
    features = inputs.x.new_empty(batch, -(-height // block), -(-width // block), edges[-1])
    for part, (first, last) in zip(inputs.features, itertools.pairwise(edges), strict=True):
        features[..., first:last] = part.movedim(1, 3)
    x, result = as_array(inputs.x), torch.empty(inputs.x.shape, dtype=torch.float32)
    others = (x if image is None else as_array(image) for image in (*inputs[1:4], *inputs[5:]))
    to_smooth = neighbourhood_means(x.reshape(-1, height, width)).reshape(x.shape) - x
    images, work = (x, to_smooth, result.numpy(), *others), _WORK_PER_PIXEL_AND_IMAGE * count * height * width
    run_split(_gather, batch, work, images, count, sides, block, features.numpy())
    output = network(features.movedim(3, 1))
    run_split(_apply, batch, work, images, sides, block, as_array(output.movedim(1, 3)))
    hidden = output[:, (2 + parts + sides) * block**2 :]  # an imager reads it several times, so a copy pays
    return result, hidden if count == BASIC_MAPS else hidden.contiguous(memory_format=torch.channels_last)


@kernel
def _gather(start: int, stop: int, images: Images, count: int, sides: int, block: int, features: np.ndarray) -> None:
    """Fill the first `count` maps of `features`."""
    x, to_smooth, _, change, before, error, correction, coverage, after, still = images
    (_, parts, height, width), (_, rows, columns, _) = x.shape, features.shape
    lines, limit = np.zeros((count, columns * block), np.float32), np.float32(_LIMIT)
    for b in range(start, stop):
        scale, smooth_scale = _ONE / error[b, 0, 0, 0], _ONE / (error[b, 0, 0, 0] + np.float32(0.1))
        for i in range(rows * block):
            for part in range(parts):
                first, kind = ((b * parts + part) * height + min(i, height - 1)) * width, 5 * part
                here, past = at(x, first), at(before, first)
                for j in range(width):
                    lines[kind, j] = tanh(_HALF * here[j])
                for j in range(width):
                    lines[kind + 2, j] = scale * (past[j] - here[j])
                for offset, image, factor in (
                    (1, at(to_smooth, first), smooth_scale),
                    (3, at(change, first), scale),
                    (4, at(correction, first), scale),
                ):
                    line = at(lines, (kind + offset) * columns * block)
                    for j in range(width if offset < count else 0):
                        line[j] = factor * image[j]
            if count > BASIC_MAPS:
                first = (b * height + min(i, height - 1)) * width
                here, covered, coming, common = at(x, first), at(coverage, first), at(after, first), at(still, first)
                for j in range(width):
                    lines[5 * parts, j] = covered[j]
                for j in range(width * (sides - 1)):
                    lines[6, j], lines[7, j] = scale * (coming[j] - here[j]), scale * (common[j] - here[j])
                every = at(lines, 0)
                for j in range(lines.size):
                    every[j] = limit * tanh(every[j] / limit)
            for j in range(width, columns * block):  # a ragged edge repeats its last pixel
                for kind in range(count):
                    lines[kind, j] = lines[kind, width - 1]
            _transfer(lines, block, features, b, i, True)


@kernel
def _apply(start: int, stop: int, images: Images, sides: int, block: int, features: np.ndarray) -> None:
    """Fill `result` with `x`, corrected as the maps of `features` say."""
    x, to_smooth, result, change, before, error, _, _, after, _ = images
    (_, parts, height, width), columns = x.shape, features.shape[2]
    lines = np.empty((2 + parts + sides, columns * block), np.float32)
    for b in range(start, stop):
        size = error[b, 0, 0, 0]
        for i in range(height):
            _transfer(lines, block, features, b, i, False)
            for j in range(width):
                lines[1, j], lines[2, j], lines[3, j] = _gate(lines[1, j]), _gate(lines[2, j]), tanh(lines[3, j])
            for part in range(parts):
                first = ((b * parts + part) * height + i) * width
                here, smooth, past, step = at(x, first), at(to_smooth, first), at(before, first), at(change, first)
                out, coming, residual = at(result, first), at(after, first), at(lines, 4 * part * columns * block)
                for j in range(width):
                    pulls = lines[1, j] * (past[j] - here[j]) + lines[2, j] * smooth[j]
                    out[j] = here[j] + size * residual[j] + pulls - lines[3, j] * step[j]
                for j in range(width * (sides - 1)):
                    out[j] += _gate(lines[4, j] - _ONE) * (coming[j] - here[j])
    lines[0, 0] = 0  # pointers do not keep their array alive; this use does


@kernel
def _gate(logit: np.float32) -> np.floating:
    """`sigmoid(logit - 1)`."""
    return _HALF + _HALF * tanh(_HALF * (logit - _ONE))


@kernel
def _transfer(lines: np.ndarray, block: int, features: np.ndarray, b: int, i: int, to_features: bool) -> None:
    """Copy row `i` of each map from the `lines` to the `features`, or back."""
    _, rows, columns, channels = features.shape
    for kind in range(len(lines)):
        corner = (b * rows + i // block) * columns * channels + (kind * block + i % block) * block
        for offset in range(block):
            line, channel = at(lines, kind * columns * block + offset), at(features, corner + offset)
            for j in range(columns):
                if to_features:
                    channel[j * channels] = line[j * block]
                else:
                    line[j * block] = channel[j * channels]
