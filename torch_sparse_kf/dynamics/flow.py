"""Optical flow. Images are `(B, C, H, W)`, and a flow `(B, 2, h, w)` holds shifts across and down, in their pixels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad
from torch.nn import functional

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._kernels import flow as kernels
from torch_sparse_kf._networks import in_colour
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import Dynamics

_LONGEST_STEP = 1.5  # pixels; the linearisation holds for little more than one


def local_mean(image: Tensor) -> Tensor:
    """The mean of each 3 x 3 neighbourhood, with repeated borders."""
    if kernels.can_pool(image):
        return kernels.local_means(image)
    padded = functional.pad(image, (1, 1, 1, 1), "replicate")
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def resized(field: Tensor, like: Tensor) -> Tensor:
    """`field` interpolated bilinearly to the grid of the last two axes of `like`. Its values are not scaled."""
    if field.shape[-2:] == (size := like.shape[-2:]):
        return field
    return (
        kernels.resized(field, *size)
        if kernels.can_pool(field)
        else functional.interpolate(field, size, mode="bilinear")
    )


def shrunk(image: Tensor, factor: int | tuple[int, int]) -> Tensor:
    """The mean of each block, given its side or its height and width. Blocks at the far edges may be smaller."""
    if isinstance(factor, int) and factor <= 1:
        return image
    if kernels.can_pool(image):
        return kernels.block_means(image, *((factor, factor) if isinstance(factor, int) else factor))
    return functional.avg_pool2d(image, factor, ceil_mode=True)


def warp(image: Tensor, flow: Tensor, mode: str = "bicubic") -> Tensor:
    """`image(r + flow(r))`, for a flow on any grid, in the image's pixels. Outside the picture its border repeats.

    `mode` is "bicubic", "bilinear" or "nearest".
    """
    if kernels.can_warp(image, flow, mode):
        return kernels.warp(image, flow, mode)
    (height, width), flow = image.shape[-2:], resized(flow, image)
    columns = flow[:, 0] + torch.arange(0.5, width, dtype=flow.dtype, device=flow.device)
    rows = flow[:, 1] + torch.arange(0.5, height, dtype=flow.dtype, device=flow.device)[:, None]
    # `grid_sample` has no forward-mode derivative, and on CUDA no deterministic gradient.
    if forward_ad._current_level >= 0 or (torch.are_deterministic_algorithms_enabled() and torch.is_grad_enabled()):
        across, down, pixels = _taps(columns - 0.5, width, mode), _taps(rows - 0.5, height, mode), image.flatten(2)
        terms = [u * v * pixels.take_along_dim(i * width + j, 2) for i, v in down for j, u in across]
        return torch.stack(terms).sum(0).reshape(image.shape)
    grid = torch.stack([columns * (2 / width) - 1, rows * (2 / height) - 1], -1)
    return functional.grid_sample(image, grid, mode, "border", align_corners=False)


def warp_signal(x: Tensor, flow: Tensor) -> Tensor:
    """`warp` for a filter's signal: real or complex images `(B, H, W)` or `(B, C, H, W)`."""
    if x.is_complex():
        parts = warp(torch.cat([_channels(x.real), _channels(x.imag)], 1), flow)
        return torch.complex(*parts.chunk(2, 1)).reshape(x.shape)
    return warp(_channels(x), flow).reshape(x.shape)


def _channels(x: Tensor) -> Tensor:
    return x if x.ndim == 4 else x[:, None]


def _taps(positions: Tensor, size: int, mode: str) -> list[tuple[Tensor, Tensor]]:
    """The index and the weight of each pixel that takes part along one axis, each `(B, 1, H W)`."""
    positions = positions.flatten(1)[:, None]
    before = positions.detach().floor()
    t = positions - before
    weights = {0: 1 - t, 1: t} if mode == "bilinear" else {0: t <= 0.5, 1: t > 0.5}
    if mode == "bicubic":
        bend, ease = kernels.SHARPNESS * t * (1 - t), t * t * (3 - 2 * t)
        weights = {-1: bend * (1 - t), 0: 1 - ease - bend * t, 1: ease - bend * (1 - t), 2: bend * t}
    return [((before + offset).clamp(0, size - 1).long(), weight) for offset, weight in weights.items()]


def flow_step(
    warped: Tensor, target: Tensor, level: int, flat: Tensor | float = 0.06, noisy: Tensor | float = 0.3
) -> Tensor:
    """One Lucas-Kanade step: the flow to add, on a coarse grid, so that `warped` comes closer to `target`.

        step = (<g g^T> + damping I)^-1 <g (target - warped)>
        damping = flat * mean |g|^2 + noisy * mean |target - warped|^2

    `g` is the gradient of `warped`, and `<>` the mean over a neighbourhood and the channels. `flat` and `noisy` keep
    such regions still; each is a number, or a map `(B, 1, ., .)` on any grid. The images are first shrunk by `2^level`,
    which finds motion of about that many pixels. The result is `(B, 2, h, w)`, with `2^(level + 1)` pixels to a cell.
    """
    if kernels.can_step(warped, target, flat, noisy):
        return kernels.step(warped, target, level, flat, noisy, _LONGEST_STEP)
    warped, target = shrunk(warped, 2**level), shrunk(target, 2**level)
    padded = functional.pad(warped, (1, 1, 1, 1), "replicate")
    across, down = padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2], padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]
    change = target - warped
    moments = torch.cat([across * across, across * down, down * down, across * change, down * change], 1)
    if warped.shape[1] > 1:
        moments = moments.unflatten(1, (5, -1)).mean(2)
    moments = local_mean(local_mean(shrunk(moments, 2)))
    flat, noisy = (resized(share, moments) if isinstance(share, Tensor) else share for share in (flat, noisy))
    steepness = (moments[:, :1] + moments[:, 2:3]).mean((2, 3), keepdim=True)
    damping = flat * steepness + noisy * change.square().mean((1, 2, 3), keepdim=True)
    xx, xy, yy, xt, yt = divide(moments, damping).unbind(1)
    xx, yy = xx + 1, yy + 1
    # The differences span two pixels.
    step = 2 * torch.stack([yy * xt - xy * yt, xx * yt - xy * xt], 1) / (xx * yy - xy * xy)[:, None]
    return 2**level * step.clamp(-_LONGEST_STEP, _LONGEST_STEP)


class MotionCompensation(Dynamics):
    """Predicts by optical flow, with no training: `prediction(r) = x_{t-1}(r + flow(r))`, for images `(B, H, W)`.

    The flow from the last two estimates is assumed to go on. `RWL1DF` then corrects it between reweightings, against
    its provisional estimate of the new frame. Complex images follow the flow of their modulus, and the planes
    of `(B, C, H, W)` share one flow.

    Args:
        levels: Pyramid levels; motion of up to about `2^levels` pixels a frame is found.
        network: A flow network in their place, such as torchvision's RAFT. It gets two colour images in [-1, 1], and
            returns the flow from the first to the second, or a list that ends with it.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", dynamics=MotionCompensation())
    """

    reversible, memory_is_state, allows_autocast = True, False, True

    def __init__(self, levels: int = 3, network: Callable[[Tensor, Tensor], Any] | None = None) -> None:
        super().__init__()
        check_count("levels", levels)
        self.levels, self.network = levels, network

    def initial_memory(self, x: Tensor) -> Tensor:
        if x.ndim not in (3, 4):
            raise ValueError(f"motion compensation needs images (B, H, W), got {tuple(x.shape)}; give A a shape")
        return x

    def forward(self, x: Tensor, memory: Tensor, frame: int) -> tuple[Tensor, Tensor]:
        return self._moved(x, memory, x), x

    def refine(self, prediction: Tensor, memory: Tensor, estimate: Tensor) -> Tensor:
        return self._moved(memory, memory, estimate)

    def _moved(self, image: Tensor, source: Tensor, target: Tensor) -> Tensor:
        """`image`, moved as `source` must be to become `target`."""
        source, target = (_channels(part.abs() if part.is_complex() else part) for part in (source, target))
        if self.network is not None:
            peak = torch.maximum(source.abs(), target.abs()).amax((2, 3), keepdim=True)
            flows = self.network(in_colour(divide(target, peak)), in_colour(divide(source, peak)))
            return warp_signal(image, flows if isinstance(flows, Tensor) else flows[-1])
        flow = flow_step(source, target, self.levels - 1)
        for level in (*reversed(range(self.levels - 1)), 0):
            step = flow_step(warp(source, flow, "bilinear"), target, level)
            flow = resized(flow, step) + step
        return warp_signal(image, flow)
