"""Video as map-style Datasets give it, torchvision's included, turned into the library's clips and batches."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from torch_sparse_kf.operators import Operator, PerSample


def as_clip(item: Any, transform: Callable[[Any], Any] | None = None) -> Tensor:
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
    video = (video if transform is None else transform(tv_tensors.Video(video))).as_subclass(Tensor)
    if not (video.is_floating_point() or video.is_complex()):
        video = 2 * functional.to_dtype(video, torch.float32, scale=True) - 1
    return (functional.rgb_to_grayscale(video) if video.shape[1] == 3 else video)[:, 0]


def as_batch(batch: Any) -> dict[str, Any]:
    """A batch of videos is the truth `x`, and a list of operators is one for each sample."""
    if not isinstance(batch, Mapping) or not batch.keys() & {"x", "y"}:
        return {"x": torch.stack([as_clip(video) for video in _video_in(batch)])}
    return {**batch, "A": PerSample(batch["A"])} if isinstance(batch.get("A"), list | tuple) else dict(batch)


def collate(items: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """A DataLoader's `collate_fn`, for items that each bring an operator `A` beside their `y` and `x`.

    Args:
        items: Dicts of one sample's `y` `(T, M)`, its operator `A`, and any other tensors.

    Examples:
        >>> from torch_sparse_kf.operators import Scrambled
        >>> collate([{"y": torch.ones(5, 4), "A": Scrambled(16, seed=seed)} for seed in range(3)])["A"].batch
        3
    """
    columns = {key: [item[key] for item in items] for key in items[0]}
    return {
        key: (PerSample if isinstance(each[0], Operator) else default_collate)(each) for key, each in columns.items()
    }


class DatasetClips(Sequence[Tensor]):
    """Some items of a Dataset as clips, each read when it is asked for."""

    def __init__(self, dataset: Any, indices: range, transform: Callable[[Any], Any] | None) -> None:
        self.dataset, self.indices, self.transform = dataset, indices, transform

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        return as_clip(self.dataset[self.indices[index]], self.transform)


def _video_in(item: Any) -> Any:
    """torchvision's datasets put the video first, before any sound and label."""
    if isinstance(item, Mapping):
        if "video" not in item:
            raise ValueError(f"a dict must hold y and A, the truth x, or a video; got {', '.join(map(str, item))}")
        return item["video"]
    return item[0] if isinstance(item, tuple | list) else item
