"""What the frames of one snapshot see of each other. Planes are `(B K, C, H, W)`, and sides are stacked on them."""

import torch
from torch import Tensor

from torch_sparse_kf.extend import divide
from torch_sparse_kf.extend.flow import local_mean, warp
from unrolled.imaging.data_consistency import DataStep
from unrolled.imaging.pixel_shuffle import BLOCK

_FILL = 1e-3  # the neighbours' say, which counts only where no mask was open


def still_picture(data: DataStep) -> Tensor:
    """The one picture that would give the snapshot if nothing moved, for each frame."""
    total, weight = (part.unflatten(0, (-1, data.frames)).sum(1) for part in (data.from_flat, data.coverage))
    still = divide(total + _FILL * local_mean(total), weight + _FILL * local_mean(weight))
    return still.repeat_interleave(data.frames, 0)


def steady_flows(flow: Tensor, frames: int) -> Tensor:
    """The flows to `frames_beside`, if the motion `flow` `(B, 2, h, w)` goes on."""
    flow = flow.repeat_interleave(frames, 0)
    is_last = torch.arange(len(flow), device=flow.device).reshape(-1, 1, 1, 1) % frames == frames - 1
    return torch.cat([flow, torch.where(is_last, flow, -flow)])


def frames_beside(x: Tensor, past: Tensor, useful: Tensor) -> Tensor:
    """Each frame's predecessor, then each one's successor. Where there is none, the frame on the other side."""
    frames = x.unflatten(0, (len(past), -1))
    inner = min(1, frames.shape[1] - 1)
    first = torch.where(useful[:, None, None, None], past, frames[:, inner])
    before = torch.cat([first[:, None], frames[:, :-1]], 1)
    return torch.cat([before, torch.cat([frames[:, 1:], frames[:, -1 - inner, None]], 1)]).flatten(0, 1)


def features_beside(hidden: Tensor, flow: Tensor, frames: int) -> list[Tensor]:
    """Half of the predecessor's features and half of the successor's, warped onto each frame."""
    early, late = hidden.to(flow.dtype).unflatten(0, (-1, frames)).tensor_split(2, 2)
    before = torch.cat([torch.zeros_like(early[:, :1]), early[:, :-1]], 1)
    after = torch.cat([late[:, 1:], torch.zeros_like(late[:, :1])], 1)
    moves = (flow.detach() / BLOCK).chunk(2)
    return [warp(side.flatten(0, 1), move, "bilinear") for side, move in zip((before, after), moves, strict=True)]
