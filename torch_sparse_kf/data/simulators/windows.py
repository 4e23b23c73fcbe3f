"""torch Datasets of short clips."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils.data import Dataset

from torch_sparse_kf._checks import check_choice, check_count, check_counts
from torch_sparse_kf._files import PathLike, atomic_output, file_digest
from torch_sparse_kf.data.simulators.scenes import generated_scene

_MOVING_MNIST_URL = "http://www.cs.toronto.edu/~nitish/unsupervised_video/mnist_test_seq.npy"
_MOVING_MNIST_MD5 = "be083ec986bfe91a449d63653c411eb2"


class ClipWindows(Dataset[Tensor]):
    """Random windows `(frames, crop, crop)` of some clips `(T, H, W)`. Item `i` depends only on `i` and the seed.

    `augment` also mirrors, transposes and inverts a window, plays it backwards or faster, and sees it through a
    shaking, zooming camera. The share `generated` of the endless items are new generated scenes instead.
    """

    def __init__(
        self,
        clips: Sequence[Tensor],
        *,
        frames: int,
        crop: int,
        augment: bool = False,
        generated: float = 0.0,
        seed: int = 0,
    ) -> None:
        check_counts(frames=frames, crop=crop)
        check_count("the number of clips", len(clips))
        if not 0 <= generated <= 1:
            raise ValueError(f"generated must lie in [0, 1], got {generated}")
        self.clips, self.frames, self.crop = clips, frames, crop
        lengths = [len(self._checked(clip)) for clip in (clips if isinstance(clips, list | tuple) else [clips[0]])]
        self.shortest = min(lengths) if len(lengths) == len(clips) else frames  # any other may have to decode each
        self.augment, self.generated, self.seed = augment, generated, seed

    def __getitem__(self, index: int) -> Tensor:
        random = np.random.default_rng([self.seed, index])
        if random.random() < self.generated:
            return generated_scene(self.frames, (self.crop, self.crop), int(random.integers(2**62)))
        clip = self._checked(self.clips[int(random.integers(len(self.clips)))])
        stride = min(int(random.choice([1, 1, 1, 2, 3])), len(clip) // self.frames) if self.augment else 1
        first = random.integers(len(clip) - stride * (self.frames - 1))
        window = clip[first::stride][: self.frames]
        if self.augment and random.random() < 0.6:
            window = self._moving_crop(window, random)
        else:
            top, left = (random.integers(size - self.crop + 1) for size in window.shape[1:])
            window = window[:, top : top + self.crop, left : left + self.crop]
        if not self.augment:
            return window.clone()
        window = window.flip([axis for axis in range(3) if random.random() < 0.5])
        return (window.mT if random.random() < 0.5 else window).contiguous() * float(random.choice([-1, 1]))

    def _checked(self, clip: Tensor) -> Tensor:
        if clip.ndim != 3 or len(clip) < self.frames or min(clip.shape[1:]) < self.crop:
            raise ValueError(f"a clip {tuple(clip.shape)} cannot give {self.frames} frames at crop {self.crop}")
        return clip

    def _moving_crop(self, window: Tensor, random: np.random.Generator) -> Tensor:
        """A crop along a smooth random camera path, up to a few pixels a frame."""
        height, width = window.shape[1:]
        velocity = random.normal(size=4) + 0.5 * random.normal(size=(self.frames, 4)).cumsum(0)
        path = (velocity * 1.2 * random.random() ** 2).cumsum(0)
        path -= path.mean(0)
        magnify = math.exp(random.uniform(-0.35, 0.15))  # more would blur, and teach too smooth a prior
        similarity = np.exp((path[:, 0] + 1j * path[:, 1]) * 0.2 / self.crop + 0.2j * random.normal()) / magnify
        centre = path[:, 2:] + random.uniform(-0.5, 0.5, 2) * (np.array([width, height]) - self.crop / magnify)
        cos, sin = similarity.real * self.crop / 2, similarity.imag * self.crop / 2
        affine = np.array([[cos, -sin, centre[:, 0]], [sin, cos, centre[:, 1]]]) * [[[2 / width]], [[2 / height]]]
        theta = torch.from_numpy(affine).permute(2, 0, 1).to(window)
        grid = functional.affine_grid(theta, [self.frames, 1, self.crop, self.crop], align_corners=False)
        return functional.grid_sample(window[:, None], grid, "bicubic", "reflection", align_corners=False)[:, 0]


class MovingMNISTClips(Sequence[Tensor]):
    """Moving MNIST as clips `(20, 64, 64)` in [-1, 1], split 80 / 10 / 10 by sequence.

    The file lies where torchvision keeps it. torchvision's own `split` cuts along time, which puts every sequence in
    both halves.

    Args:
        root: The folder that holds `MovingMNIST/mnist_test_seq.npy`.
        split: "train", "val" or "test".
        download: Fetch the file if it is not there.

    Examples:
        >>> clips = MovingMNISTClips("data", "train", download=True)  # doctest: +SKIP
    """

    def __init__(self, root: PathLike, split: str = "train", *, download: bool = False) -> None:
        tenths = {"train": (0, 8), "val": (8, 9), "test": (9, 10)}
        check_choice("split", split, tenths)
        if not (file := Path(root).expanduser() / "MovingMNIST" / "mnist_test_seq.npy").is_file():
            if not download:
                raise FileNotFoundError(f"{file}: no such file; MovingMNISTClips(root, download=True) fetches it")
            with atomic_output(file) as temporary:
                torch.hub.download_url_to_file(_MOVING_MNIST_URL, str(temporary))
                if file_digest(temporary, "md5") != _MOVING_MNIST_MD5:
                    raise ValueError(f"{_MOVING_MNIST_URL} did not hold Moving MNIST: its checksum differs")
        sequences = np.load(file, mmap_mode="r").swapaxes(0, 1)
        first, last = (len(sequences) * tenth // 10 for tenth in tenths[split])
        self._sequences = torch.from_numpy(np.array(sequences[first:last], order="C"))

    def __len__(self) -> int:
        return len(self._sequences)

    def __getitem__(self, index: Any) -> Any:
        return self._sequences[index] / 127.5 - 1
