"""Lightning DataModules: measurements simulated from video, or read from files."""

import functools
from collections.abc import Sequence
from pathlib import Path

import torch
from lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from torch_sparse_kf._checks import check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.clips import Clip, find_clips
from torch_sparse_kf.data.datasets import ClipWindows
from unrolled.batches import Batch, Camera, Range, SimulatedBatches

_VALIDATION_BATCHES = 4
_HELD_OUT_SHARE = 0.15


class _EpochData(LightningDataModule):
    """Serves a fresh stretch of a seeded stream of batches each epoch, so a resumed run sees what it would have."""

    def __init__(self, batch_size: int, epoch_batches: int, workers: int) -> None:
        super().__init__()
        check_count("batch_size", batch_size)
        check_count("epoch_batches", epoch_batches)
        check_count("workers", workers, minimum=0)
        self.batch_size, self.epoch_batches, self.workers = batch_size, epoch_batches, workers

    def train_dataloader(self) -> DataLoader[Batch]:
        epoch, processes = (self.trainer.current_epoch, self.trainer.world_size) if self.trainer else (0, 1)
        length = self.epoch_batches * processes
        return self._loader(self._batches(True, epoch * length, length))

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader(self._batches(False, 0, _VALIDATION_BATCHES))

    def _batches(self, training: bool, first: int, length: int) -> Dataset[Batch]:
        raise NotImplementedError

    def _loader(self, batches: Dataset[Batch]) -> DataLoader[Batch]:
        # With a generator of its own, a loader leaves the global random state alone.
        return DataLoader(batches, batch_size=None, num_workers=self.workers, generator=torch.Generator())


class VideoDataModule(_EpochData):
    """Measures random windows of video, `y_t = A_t x_t + noise`, with new operators for every batch.

    Batches are dicts of `y` `(B, T, M)`, `A` and `x` `(B, T, crop, crop)`. Give the Lightning `Trainer`
    `reload_dataloaders_every_n_epochs=1` for new batches each epoch.

    Args:
        train: A folder of clips, one clip, or clips as tensors `(T, H, W)`.
        val: The same for validation; by default the last 15 % of each training clip is held out.
        frames: The length of a window.
        crop: Its side.
        shrink: Each clip file is used once for each of these reductions of its size.
        generated: The share of training windows that are generated scenes.
        operators: Drawn from for each batch: "noiselet", "scrambled", "mask", "fourier" or "gaussian".
        rate: Measurements per pixel, or a range.
        noise_var: The noise variance, or a range.
        augment: See `ClipWindows`.
        cut_probability: The share of training windows that get a scene cut.
        batch_size: Windows a batch, in each process.
        epoch_batches: Batches between validations.
        workers: DataLoader processes.
        seed: Of all the randomness.

    Example:
        >>> data = VideoDataModule([torch.zeros(40, 16, 16)], frames=3, crop=8, batch_size=2)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([2, 3, 16])
    """

    def __init__(
        self,
        train: PathLike | Sequence[Tensor],
        val: PathLike | Sequence[Tensor] | None = None,
        *,
        frames: int = 8,
        crop: int = 64,
        shrink: Sequence[int] = (1,),
        generated: float = 0.0,
        operators: Sequence[str] = ("scrambled",),
        rate: Range = 0.25,
        noise_var: Range = 1e-4,
        augment: bool = True,
        cut_probability: float = 0.0,
        batch_size: int = 4,
        epoch_batches: int = 50,
        workers: int = 0,
        seed: int = 0,
    ) -> None:
        super().__init__(batch_size, epoch_batches, workers)
        self._sources, self._windows = (train, val), dict[bool, ClipWindows]()
        self._cameras = {
            True: Camera(operators, rate, noise_var, cut_probability),
            False: Camera(operators, rate, noise_var),
        }
        self.frames, self.crop, self.shrink, self.generated = frames, crop, shrink, generated
        self.augment, self.seed = augment, seed

    def setup(self, stage: str) -> None:
        if self._windows:
            return
        train, val = self._clips(self._sources[0]), []
        if self._sources[1] is None:
            kept = [len(clip) - max(self.frames, round(_HELD_OUT_SHARE * len(clip))) for clip in train]
            if min(kept, default=0) < self.frames:
                raise ValueError(
                    f"each clip needs {2 * self.frames} frames to hold some out; give val, or fewer frames"
                )
            train, val = ([clip.tensor_split([end])[i] for clip, end in zip(train, kept, strict=True)] for i in (0, 1))
        else:
            val = self._clips(self._sources[1])
        windows = functools.partial(ClipWindows, frames=self.frames, crop=self.crop, augment=self.augment)
        self._windows = {True: windows(train, generated=self.generated, seed=self.seed), False: windows(val)}

    def _clips(self, source: PathLike | Sequence[Tensor]) -> Sequence[Tensor]:
        if isinstance(source, Sequence) and not isinstance(source, str):
            return source
        paths = find_clips(source) if Path(source).is_dir() else [source]
        return [Clip(path, shrink=shrink, colour=False).read() for path in paths for shrink in self.shrink]

    def _batches(self, training: bool, first: int, length: int) -> Dataset[Batch]:
        return SimulatedBatches(self._windows[training], self._cameras[training], self.batch_size, first, length)
