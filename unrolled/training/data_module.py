"""Lightning DataModules: measurements simulated from video, recordings, and sequences or scenes."""

import dataclasses
import math
import sys
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import LightningDataModule
from lightning.pytorch.utilities import suggested_max_num_workers
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Subset

from torch_sparse_kf._checks import check_choice, check_count, check_counts, check_positive
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import on_parts
from torch_sparse_kf.data import Acquisition, Clip, Scene, Sensing, find_clips, load_measurements
from torch_sparse_kf.data.simulators.simulation import SCENES
from torch_sparse_kf.data.simulators.windows import ClipWindows
from torch_sparse_kf.evaluation import scenario
from torch_sparse_kf.operators import Operator
from unrolled.training import batches
from unrolled.training.batches import Files, Recording, measurement_files
from unrolled.training.random_instruments import INSTRUMENTS
from unrolled.training.recipe import Recipe
from unrolled.training.user_batches import Batch, as_clip, fields_of

_VALIDATION_BATCHES = 4  # the last is the long run
_WINDOWS_A_LAP = 4
_HELD_OUT_SHARE = 0.15
_FIELDS = [field.name for field in dataclasses.fields(Recipe)]
_MOST_WORKERS = 8
_SEQUENCE_FILES = (".npz", ".mat", ".npy", ".csv", ".tsv", ".txt")
_Videos = Files | Sequence[Tensor] | Dataset
_Sequences = Files | Sequence[Tensor | Mapping[str, Any]] | scenario.Data
_Stream = Callable[[Recipe, int], Batch]  # gives the batch of any index


class _EpochData(LightningDataModule):
    """Serves a fresh stretch of a seeded stream of batches each epoch, so a resumed run sees what it would have."""

    fields: tuple[str, ...] = ("frames", "epoch_batches", "workers", "seed")  # those of `Recipe` that it takes
    recordings: Sequence[Recording] = ()  # to train on, unless the batches are simulated
    _streams: Sequence[_Stream] = ()  # for training and for validation, once a subclass has opened them
    _open: Callable[..., Sequence[_Stream]]
    _shortest_lap = 24  # frames; the long run takes at least twice as many

    def __init__(self, train: Any, val: Any = None, **options: Any) -> None:
        super().__init__()
        for name in options:
            check_choice(f"an option of {type(self).__name__}", name, self.fields)
        self.sources, self.recipe = (train, val), Recipe(data=[], **options)
        for name in ("batch_size", "rate", "noise_var"):
            if np.size(value := getattr(self.recipe, name)) not in (1, 2):
                raise ValueError(f"{name} must be a number or a pair, got {value}")
        for size in np.ravel(self.recipe.batch_size).tolist():
            check_counts(frames=self.recipe.frames, batch_size=size, epoch_batches=self.recipe.epoch_batches)
        check_count("workers", self.recipe.workers, minimum=0, optional=True)

    def setup(self, stage: str) -> None:
        self._streams = self._streams or self._open(*self.sources)

    def train_dataloader(self) -> DataLoader[Batch]:
        epoch, processes = (self.trainer.current_epoch, self.trainer.world_size) if self.trainer else (0, 1)
        length = self.recipe.epoch_batches * processes
        return self._loader(self._streams[0], self.recipe, range(epoch * length, (epoch + 1) * length))

    def val_dataloader(self) -> DataLoader[Batch]:
        recipe = dataclasses.replace(self.recipe, seed=0, cut_probability=0.0, still_probability=0.0)
        lap = max(_WINDOWS_A_LAP * recipe.frames, self._shortest_lap)
        return self._loader(partial(_validation_batch, self._streams[1], lap), recipe, range(_VALIDATION_BATCHES))

    def _loader(self, stream: _Stream, recipe: Recipe, indices: Any) -> DataLoader[Batch]:
        trainer, workers = self.trainer, recipe.workers or 0
        on_gpu = trainer is not None and trainer.strategy.root_device.type == "cuda"
        recipe = dataclasses.replace(recipe, batch_size=int(np.broadcast_to(recipe.batch_size, 2)[int(on_gpu)]))
        options: dict[str, Any] = {"generator": torch.Generator()}  # so it leaves the global random state alone
        # Workers start anew in each epoch, so by default they are used only where they can be forked.
        if trainer and on_gpu and not self.recordings and recipe.workers is None and sys.platform == "linux":
            workers = min(_MOST_WORKERS, suggested_max_num_workers(trainer.num_devices), len(indices))
            options |= {"multiprocessing_context": "fork", "pin_memory": True}
        return DataLoader(indices, None, collate_fn=partial(stream, recipe), num_workers=workers, **options)


class VideoDataModule(_EpochData):
    """Measures random windows of video, `y_t = A_t x_t + noise`, with new operators for every batch.

    Batches are dicts of `y` `(B, T, M)`, `A` and `x` `(B, T, crop, crop)`. Give the Lightning `Trainer`
    `reload_dataloaders_every_n_epochs=1` for new batches each epoch.

    Args:
        train: A folder of clips, one clip, a list of these, or clips as tensors `(T, H, W)`. Or any map-style Dataset
            of videos `(T, C, H, W)`, or of tuples that begin with one, as torchvision's are. Colour becomes luma.
        val: The same for validation. By default it is the last 15 % of each training clip, or of a Dataset's items.
        transform: From `torchvision.transforms.v2`, for each of a Dataset's videos. `seed` does not govern it.
        **options: The fields of `Recipe` from `epoch_batches`, here 50, to `noise_var`; and `workers` and `seed`.

    Examples:
        >>> data = VideoDataModule([torch.zeros(40, 16, 16)], frames=3, crop=8, batch_size=2)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([2, 3, 16])
    """

    fields = (*_FIELDS[_FIELDS.index("epoch_batches") : _FIELDS.index("noise_var") + 1], "workers", "seed")

    def __init__(
        self, train: _Videos, val: _Videos | None = None, *, transform: Callable | None = None, **options: Any
    ) -> None:
        super().__init__(train, val, **{"epoch_batches": 50, "rate": 0.25, "noise_var": 1e-4} | options)
        if transform is not None and not _is_dataset(train):
            raise ValueError("transform is for a Dataset of videos; clips and files have augment")
        self.transform = transform
        check_count("the number of operators", len(self.recipe.operators))
        for operator in set(self.recipe.operators) - INSTRUMENTS.keys():
            Sensing(operator=operator)
        for name in ("rate", "noise_var"):
            value = getattr(self.recipe, name)
            check_positive(name, torch.tensor(value, dtype=torch.float64), allow_zero=np.size(value) == 1)

    def _open(self, train: Any, val: Any) -> Sequence[_Stream]:
        recipe, is_dataset = self.recipe, _is_dataset(train)
        if is_dataset and val is None:
            check_count("the length of a Dataset that is split for validation", len(train), minimum=2)
            items, held = range(len(train)), max(1, round(_HELD_OUT_SHARE * len(train)))
            train, val = Subset(train, items[:-held]), Subset(train, items[-held:])
        train, val = map(self._read, (train, val)) if is_dataset else _split(self._read, train, val, recipe.frames)
        windows = partial(ClipWindows, frames=recipe.frames, crop=recipe.crop, augment=recipe.augment)
        splits = windows(train, generated=recipe.generated, seed=recipe.seed), windows(val)
        return [partial(batches.simulated_batch, each) for each in splits]

    def _read(self, source: Any) -> Any:
        if _is_dataset(source):
            return _Clips(source, self.transform)
        sources = source if isinstance(source, Sequence) and not isinstance(source, str) else [source]
        if not sources or isinstance(sources[0], Tensor):
            return [each if each.is_floating_point() or each.is_complex() else as_clip(each) for each in sources]
        paths = [path for each in sources for path in (find_clips(each) if Path(each).is_dir() else [each])]
        return [clip for path in paths for clip in self._sizes(path)]

    def _sizes(self, path: PathLike) -> list[Tensor]:
        """The clip at each reduction. It is decoded once."""
        rows = Clip(path, colour=False).shape[0]
        whole = Clip(path, shrink=-(-rows // (self.recipe.tallest or rows)), colour=False).read()
        for shrink in self.recipe.shrink:
            check_count("shrink", shrink)
        reduced = {block: on_parts(torch.nn.AvgPool2d(block), whole) for block in set(self.recipe.shrink) - {1}}
        return [reduced.get(block, whole) for block in self.recipe.shrink]


@dataclasses.dataclass
class _Clips:
    """A Dataset's videos as grey clips, each read when it is asked for."""

    videos: Any
    transform: Callable | None

    def __len__(self) -> int:
        return len(self.videos)

    def __getitem__(self, index: int) -> Tensor:
        return as_clip(self.videos[index], self.transform)


class MeasurementDataModule(_EpochData):
    """Serves windows of measurement files, `y` `(1, T, M)` or in colour `(3, T, M)`, for training with `holdout`."""

    fields = (*_EpochData.fields, "reading")

    def _open(self, train: Any, val: Any) -> Sequence[_Stream]:
        self.recordings, val = _split(self._read, train, val, self.recipe.frames)
        return [partial(batches.recorded_batch, each) for each in (self.recordings, val)]

    def _read(self, files: Files | Acquisition) -> list[Recording]:
        if isinstance(files, Acquisition):
            return [Recording.read(files)]
        return [Recording.read(load_measurements(path, **self.recipe.reading)) for path in measurement_files(files)]


class SequenceDataModule(_EpochData):
    """Serves windows of sequences, which may differ in length and may lack the truth, or of any data of `compare`.

    Batches are dicts of `y` `(B, T, M)` and `A`, and of `x`, `control` and `dt` if any sequence has them.

    Args:
        train: Each sequence as its `y` `(T, M)`, or as a dict of `y` with any of `A`, `x`, `control` and `dt`. Or
            files that `load_measurements` opens, or folders of them; an .npz file may hold the last three too.
            Or a `Scene` or its name, which is drawn anew for each batch. Or whatever else `Scenario.of` takes,
            such as a simulation or `(x, y, A)`.
        val: The same for validation; by default the last 15 % of each training sequence, or other draws of the scene.
        A: An operator or a matrix, for tensors that come without one; the identity by default.
        **options: These fields of `Recipe`: `frames`, the longest window, here 100; `batch_size`, here 16, and 64 on a
            GPU; `reading`, `epoch_batches`, `workers` and `seed`; and for a scene or a clip, `rate` and `noise_var`.

    Examples:
        >>> data = SequenceDataModule([torch.ones(50, 3), torch.ones(20, 3)], frames=30, batch_size=8)
        >>> data.setup("fit")
        >>> next(iter(data.train_dataloader()))["y"].shape
        torch.Size([8, 30, 3])
    """

    fields = (*_EpochData.fields, "batch_size", "reading", "rate", "noise_var")
    _shortest_lap = 500

    def __init__(
        self, train: _Sequences, val: _Sequences | None = None, A: Operator | Tensor | None = None, **options: Any
    ) -> None:
        super().__init__(train, val, **{"frames": 100, "batch_size": [16, 64]} | options)
        self.A = A

    def _open(self, train: Any, val: Any) -> Sequence[_Stream]:
        train, val = (Scene(each) if isinstance(each, str) and each in SCENES else each for each in (train, val))
        if not isinstance(train, Scene):
            self.recordings, val = _split(partial(self._read, **batches.rate_and_noise(self.recipe)), train, val, 1)
            batches.make_alike([*self.recordings, *val])
            return [partial(batches.sequence_batch, each) for each in (self.recordings, val)]
        if isinstance(val, Scene | None):
            return partial(batches.scene_batch, train, 1), partial(batches.scene_batch, val or train, 2)
        return partial(batches.scene_batch, train, 1), partial(batches.sequence_batch, self._read(val))

    def _read(self, source: Any, **sensing: Any) -> list[Recording]:
        listed = source if isinstance(source, list | tuple) else [source]
        if all(isinstance(each, str | Path) for each in listed):
            paths = measurement_files(listed, _SEQUENCE_FILES)
            return [Recording.read_vectors(path, self.recipe.reading) for path in paths]
        # Three sequences are equally wide, and as a rule `(x, y, A)` are not.
        is_triple = scenario.is_triple(source) and len({getattr(each, "shape", ())[1:] for each in source}) > 1
        if isinstance(source, Sequence | Tensor) and not is_triple:
            return [Recording.of(each, self.A, f"sequence {index}") for index, each in enumerate(source)]
        seed = self.recipe.seed + (1000 if source is self.sources[0] else 2000)  # those of `tune`, and not of `compare`
        problem = scenario.Scenario.of(source, Sensing(**sensing) if sensing else None, seed=seed)
        return Recording.each_in(fields_of(problem.simulation()))


def _validation_batch(draw: _Stream, lap: int, recipe: Recipe, index: int) -> Batch:
    """Windows as in training, and at last one long stretch. A shorter sequence makes up for it in laps."""
    if index < _VALIDATION_BATCHES - 1:
        return draw(recipe, index)
    batch = draw(dataclasses.replace(recipe, frames=lap, batch_size=1), index)
    return batch | {"laps": 2 * math.ceil(lap / batch["y"].shape[1])}


def _is_dataset(source: Any) -> bool:
    """Anything with items by number, but for a path, or a list of paths or of grey clips."""
    if not isinstance(source, Sequence):
        return hasattr(source, "__getitem__")
    return bool(source) and not (isinstance(source[0], str | Path) or getattr(source[0], "ndim", None) == 3)


def _split(read: Callable[[Any], Sequence[Any]], train: Any, val: Any, frames: int) -> Sequence[Sequence[Any]]:
    """Read both sets of sequences; without `val`, it is the end of each training sequence."""
    if val is not None:
        training, validation = read(train), read(val)
    else:
        ends = [(whole, max(0, len(whole) - max(frames, round(_HELD_OUT_SHARE * len(whole))))) for whole in read(train)]
        training, validation = [whole[:end] for whole, end in ends], [whole[end:] for whole, end in ends]
    if (shortest := min(map(len, [*training, *validation]), default=0)) < frames:
        cause = "once its end is held out; give val, or" if val is None else "only; give"
        raise ValueError(f"frames is {frames}, but a sequence has {shortest} frames {cause} fewer frames")
    return training, validation
