"""Batches as users give them, in the one form that training reads."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torch_sparse_kf._checks import check_choice
from torch_sparse_kf.data.simulators.simulation import Simulation
from torch_sparse_kf.operators import Operator, PerSample
from torch_sparse_kf.operators.measured import as_operator

Batch = dict[str, Any]
_OPERATORS = ("A", "dynamics")
_KEYS = ("y", "x", *_OPERATORS, "control", "dt", "noise_var", "unknown_noise", "laps")


def as_batch(given: Any, sensing: Operator | None) -> Batch:
    """A dict whose `A` and `dynamics` are operators. A batch of videos is the truth `x`, which `sensing` measures."""
    if isinstance(given, Simulation):
        batch = {key: value for key, value in vars(given).items() if key in _KEYS}
    elif isinstance(given, Mapping) and given.keys() & {"x", "y"}:
        batch = {key: value for key, value in given.items() if not str(key).startswith("_")}
    else:
        colour = sensing is not None and sensing.in_shape[:-2] == (3,)
        batch = {"x": torch.stack([as_clip(video, colour=colour) for video in _video_in(given)])}
    batch = {key: value for key, value in batch.items() if value is not None}
    batch |= {} if sensing is None else {"A": sensing}
    for key in batch:
        check_choice("a key of a batch, unless it begins with an underscore,", key, _KEYS)
    if sensing is None and not {"y", "A"} <= batch.keys():
        raise ValueError("the batches hold no measurements y and operator A; give the module a sensing operator")
    if sensing is not None and "x" not in batch:
        raise ValueError("the batches hold no ground truth x for the sensing operator to measure")
    samples, frames = size_of(batch)
    for key in batch.keys() & _OPERATORS:
        if isinstance(value := batch[key], Tensor) and value.ndim == 3 and len(value) not in (1, frames):
            advice = "join the samples' own with collate_fn=unrolled.collate"
            raise ValueError(f"{key} holds {len(value)} matrices for {frames} frames; {advice}")
        batch[key] = as_operator(_joined(value) if isinstance(value, list | tuple) else value, key)
    if isinstance(noise_var := batch.get("noise_var"), float):
        batch["noise_var"] = batch["y" if "y" in batch else "x"].real.new_full((samples,), noise_var)
    if "dt" in batch and batch["dt"].shape not in ((frames,), (samples, frames)):
        raise ValueError(f"dt must have shape ({samples}, {frames}), got {tuple(batch['dt'].shape)}")
    return batch


def size_of(batch: Batch) -> tuple[int, int]:
    """`B` and `T`."""
    return batch["y" if "y" in batch else "x"].shape[:2]


def known_at(batch: Batch, frame: int) -> dict[str, Any]:
    """What is known of a frame beside its measurements, as arguments of `Tracker.step`."""
    pick = {"control": lambda u: u[:, frame], "dt": lambda dt: dt[..., frame], "dynamics": lambda F: F.at(frame)}
    return {key: pick[key](batch[key]) for key in pick.keys() & batch.keys()}


def collate(items: Sequence[Mapping[str, Any]]) -> Batch:
    """A DataLoader's `collate_fn`, for items that each bring their own `A` or `dynamics`.

    Args:
        items: Dicts of one sample's `y` `(T, M)`, with any other keys of a `TrackerModule`'s batch. `A` and `dynamics`
            are each an operator, a matrix, or one matrix for each frame.

    Examples:
        >>> from torch_sparse_kf.operators import Scrambled
        >>> collate([{"y": torch.ones(5, 4), "A": Scrambled(16, seed=seed)} for seed in range(3)])["A"].batch
        3
    """
    return {key: (_joined if key in _OPERATORS else default_collate)([item[key] for item in items]) for key in items[0]}


def _joined(samples: Sequence[Any]) -> Operator | Tensor:
    if all(isinstance(each, Tensor) and each.ndim < 4 and each.shape == samples[0].shape for each in samples):
        return torch.stack([each.reshape(-1, *each.shape[-2:]) for each in samples])
    return PerSample([as_operator(each) for each in samples])


def as_clip(item: Any, transform: Callable[[Any], Any] | None = None, *, colour: bool = False) -> Tensor:
    """Grey frames `(T, H, W)` from a clip, or from a tuple or dict that holds one. Integers are scaled to [-1, 1]."""
    from torchvision import tv_tensors
    from torchvision.transforms.v2 import functional

    video = torch.as_tensor(_video_in(item))
    video = video[:, None] if video.ndim == 3 else video
    if video.ndim != 4 or not {video.shape[1], video.shape[3]} & {1, 3}:
        raise ValueError(
            f"a clip must be (T, C, H, W), (T, H, W, C) or (T, H, W) with C 1 or 3, got {tuple(video.shape)}"
        )
    video = video if video.shape[1] in (1, 3) else video.movedim(3, 1)
    if video.dtype in (torch.int16, torch.int32, torch.int64):  # these say nothing of the pixels' depth
        bits = max(int(video.max()), -int(video.min())).bit_length()
        video = video.byte() if bits <= 8 and video.min() >= 0 else 2 * video / (2 ** max(bits, 8) - 1) - 1
    video = (video if transform is None else transform(tv_tensors.Video(video))).as_subclass(Tensor)
    if not (video.is_floating_point() or video.is_complex()):
        video = 2 * functional.to_dtype(video, torch.float32, scale=True) - 1
    if colour:
        return video.expand(-1, 3, -1, -1)
    return (functional.rgb_to_grayscale(video) if video.shape[1] == 3 else video)[:, 0]


def _video_in(item: Any) -> Any:
    """torchvision's datasets put the video first, before any sound and label."""
    if isinstance(item, Mapping):
        if "video" not in item:
            raise ValueError(f"a dict must hold y and A, the truth x, or a video; got {', '.join(map(str, item))}")
        return item["video"]
    return item[0] if isinstance(item, tuple | list) else item
