"""Batches as users give them, in the one form that training reads."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import default_collate

from torch_sparse_kf import TimeVarying
from torch_sparse_kf._checks import check_choice
from torch_sparse_kf.data.simulators.simulation import Simulation
from torch_sparse_kf.operators import Operator, PerSample
from torch_sparse_kf.operators.measured import as_operator
from torch_sparse_kf.padding import Padding

Batch = dict[str, Any]
PADDING = {"y": torch.nan, "x": torch.nan, "control": 0.0, "dt": 1.0}
"""The tensors that have an entry for each frame, and what stands for a frame that is not there."""
OPERATORS = ("A", "dynamics", "true_dynamics")  # a simulation's give way to dynamics that are being learned
_KEYS = (*PADDING, *OPERATORS, "lengths", "complete", "noise_var", "unknown_noise", "laps")


def fields_of(given: Any) -> Any:
    """A simulation as a dict. Any other batch stays as it is."""
    if not isinstance(given, Simulation):
        return given
    fields = {"true_dynamics" if key == "dynamics" else key: value for key, value in vars(given).items()}
    return {key: value for key, value in fields.items() if key in _KEYS and value is not None}


def as_batch(given: Any, sensing: Operator | None, *, learns_dynamics: bool) -> Batch:
    """A dict whose matrices are operators. A batch of videos is the truth `x`, which `sensing` measures."""
    if isinstance(given := fields_of(given), Mapping) and given.keys() & {"x", "y"}:
        batch = {key: value for key, value in given.items() if value is not None and not str(key).startswith("_")}
    else:
        colour = sensing is not None and sensing.in_shape[:-2] == (3,)
        batch = {"x": torch.stack([as_clip(video, colour=colour) for video in _video_in(given)])}
    batch |= {} if sensing is None else {"A": sensing}
    for key in batch:
        check_choice("a key of a batch, unless it begins with an underscore,", key, _KEYS)
    if sensing is None and not {"y", "A"} <= batch.keys():
        raise ValueError("the batches hold no measurements y and operator A; give the module a sensing operator")
    if sensing is not None and "x" not in batch:
        raise ValueError("the batches hold no ground truth x for the sensing operator to measure")
    if learns_dynamics and "dynamics" in batch:
        raise ValueError("the batch's dynamics would replace the filter's, which are being learned; drop one")
    if (dynamics := batch.pop("true_dynamics", None)) is not None and not learns_dynamics:
        batch["dynamics"] = dynamics
    samples, frames = (first := batch["y" if "y" in batch else "x"]).shape[:2]
    for key in batch.keys() & OPERATORS:
        if isinstance(value := batch[key], Tensor) and value.ndim == 3 and len(value) not in (1, frames):
            advice = "join the samples' own with collate_fn=unrolled.collate"
            raise ValueError(f"{key} holds {len(value)} matrices for {frames} frames; {advice}")
        value = _joined(value, batch.get("lengths", [frames] * samples)) if isinstance(value, list | tuple) else value
        batch[key] = value if key == "dynamics" and callable(value) else as_operator(value, key)
    if "noise_var" in batch:
        batch["noise_var"] = first.real.new_zeros(samples).add_(batch["noise_var"])
    if "dt" in batch and batch["dt"].shape not in ((frames,), (samples, frames)):
        raise ValueError(f"dt must have shape ({samples}, {frames}), got {tuple(batch['dt'].shape)}")
    if "lengths" in batch and (padding := Padding(batch.pop("lengths"), first)).lengths.min() < frames:
        batch |= {key: padding.known(batch[key], PADDING[key]) for key in batch.keys() & PADDING}
        batch["lengths"] = padding.lengths
    return batch


def size_of(batch: Batch) -> tuple[int, int]:
    """`B`, and the frames of the longest sample."""
    samples, frames = batch["y" if "y" in batch else "x"].shape[:2]
    return samples, int(max(batch.get("lengths", [frames])))


def known_at(batch: Batch, frame: int) -> dict[str, Any]:
    """What is known of a frame beside its measurements, as arguments of `Tracker.step`."""
    u, dt, F = map(batch.get, ("control", "dt", "dynamics"))
    if isinstance(timed := F, Operator | TimeVarying):  # in a long run's later laps, the state counts further
        F = timed.at(frame) if isinstance(timed, Operator) else lambda x: timed.function(x, frame)
    return {"control": None if u is None else u[:, frame], "dt": None if dt is None else dt[..., frame], "dynamics": F}


def collate(items: Sequence[Mapping[str, Any]]) -> Batch:
    """A DataLoader's `collate_fn`, for sequences that differ in length, or that each bring their own operators.

    It pads the sequences to the longest and adds their `lengths` `(B,)`, by which every loss ignores the padding.

    Args:
        items: Dicts of one sample's `y` `(T, M)`, with any other keys of a `TrackerModule`'s batch. `A` and `dynamics`
            are each an operator, a matrix, or one matrix for each frame.

    Examples:
        >>> from torch_sparse_kf.operators import Scrambled
        >>> batch = collate([{"y": torch.ones(frames, 4), "A": Scrambled(16, seed=frames)} for frames in (5, 2, 3)])
        >>> batch["y"].shape, batch["A"].batch, batch["lengths"]
        (torch.Size([3, 5, 4]), 3, tensor([5, 2, 3]))
    """
    columns = {key: [item[key] for item in items] for key in items[0]}
    batch = {key: default_collate(values) for key, values in columns.items() if key not in (*PADDING, *OPERATORS)}
    for key in (key for key in PADDING if key in columns):
        lengths = torch.tensor([len(each) for each in columns[key]])
        if not batch.setdefault("lengths", lengths).equal(lengths):
            raise ValueError(f"the sequences have {batch['lengths']} frames, but their {key} has {lengths}")
        parts = [1.0 * torch.as_tensor(each) for each in columns[key]]  # integers cannot hold NaN
        batch[key] = pad_sequence(parts, batch_first=True, padding_value=PADDING[key])
    return batch | {key: _joined(columns[key], batch["lengths"]) for key in columns.keys() & OPERATORS}


def _joined(samples: Sequence[Any], lengths: Sequence[int]) -> Operator | Tensor:
    """One that all samples share stays one. A short sample's last map goes on through its padding."""
    if all(each is samples[0] for each in samples):
        return samples[0]
    are_alike = all(isinstance(each, Tensor) and each.shape == samples[0].shape for each in samples)
    if are_alike and samples[0].shape[:-3].numel() == 1:
        return torch.stack([each.reshape(-1, *each.shape[-2:]) for each in samples])
    operators = [as_operator(each) for each in samples]
    is_long_enough = all((A.frames or length) >= length for A, length in zip(operators, lengths, strict=False))
    return PerSample(operators, padded=is_long_enough)  # or else it refuses the frame that one of them lacks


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
