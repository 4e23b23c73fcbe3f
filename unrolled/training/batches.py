"""Endless, seeded streams of batches, from video, scenes and recordings: dicts of `y` `(B, T, M)`, `A` and any `x`."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf import TimeVarying
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import check_tensor, squared
from torch_sparse_kf.data import Acquisition, Scene, Sensing, load_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.simulators.windows import ClipWindows
from torch_sparse_kf.operators import Dense, Operator, PerFrame
from torch_sparse_kf.operators.batching import samples_of
from torch_sparse_kf.operators.measured import as_operator
from unrolled.training.random_instruments import FRAMES_A_SNAPSHOT, INSTRUMENTS, with_bad_readings
from unrolled.training.random_scenes import Random, log_uniform
from unrolled.training.recipe import Recipe
from unrolled.training.user_batches import PADDING, Batch, collate, fields_of

Files = PathLike | Sequence[PathLike]
_SELF_CONTAINED = (".npz", ".mat", ".h5")  # kinds of file that need no second one beside them
_LONG_LAG = 5  # frames
_LEAST_SHARE = 0.1  # of a frame's change, for both Q and R: a variance that starts at zero cannot grow


def _draw(value: Any, random: Random) -> float:
    """A pair is a range, drawn log-uniformly."""
    low, high = np.broadcast_to(value, 2)
    return float(low if low == high else log_uniform(low, high, random))


def _measured(A: Operator, x: Tensor) -> Tensor:
    return torch.stack([A.at(t)(frame).flatten(1) for t, frame in enumerate(x.unbind(1))], 1)


def _skipping(x: Tensor, share: float, random: Random) -> Tensor:
    """Windows `(B, T, ...)`, of which this `share` show every second to fifth frame, and turn round at the ends."""
    strides = np.where(random.random(len(x)) < share, random.integers(2, 6, len(x)), 1)
    return x[torch.arange(len(x))[:, None], _forth_and_back(strides[:, None] * np.arange(x.shape[1]), x.shape[1])]


def _forth_and_back(times: np.ndarray, length: int) -> Tensor:
    last = length - 1
    return torch.from_numpy(last - np.abs(times % max(2 * last, 1) - last))


def simulated_batch(windows: ClipWindows, recipe: Recipe, index: int) -> Batch:
    """A rate is drawn for the batch, and a noise variance for each sample."""
    random, for_flaws, for_skips = (np.random.default_rng([windows.seed, index, stream]) for stream in (1, 2, 3))
    operator, rate = str(random.choice(recipe.operators)), _draw(recipe.rate, random)
    seed, flawed = int(random.integers(2**62)), for_flaws.random() < recipe.flaw_probability
    # The filter is given `A`, but `actual` measures.
    if operator in INSTRUMENTS:
        count = int(random.choice(FRAMES_A_SNAPSHOT)) if operator == "any-snapshot" else 1
        x = _windows(windows, recipe, index, count, random)
        x = x.unflatten(1, (-1, count)) if operator == "any-snapshot" else x
        x, A, actual = INSTRUMENTS[operator](x, rate, random, flawed=flawed)
    else:
        sensing = Sensing(operator=operator, rate=rate, seed=seed)
        A = actual = sensing.build((windows.crop, windows.crop))
        x = _windows(windows, recipe, index, A.in_size // windows.crop**2, random)
        x = torch.stack([truth for truth, _, _ in sensing.simulate(x.unbind(1))], 1)
    x = _skipping(x, recipe.skip_probability, for_skips)
    y = _measured(actual, x)
    noise_var = x.real.new_tensor([_draw(recipe.noise_var, random) for _ in x])
    noise = torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(seed))
    noisy = y + noise_var.sqrt()[:, None, None] * noise
    if not flawed:
        return {"y": noisy, "A": A, "x": x, "noise_var": noise_var}
    # An error of calibration acts as noise too, and a user would not know its size.
    sampled = A.at(0).observed(y)  # k-space on a grid has a place for what was not sampled, which does not count
    error = (y - _measured(A, x)).abs().square().mean((1, 2)) / (1 if sampled is None else sampled.float().mean())
    total = noise_var + error
    noisy = with_bad_readings(noisy, total, random)
    return {"y": noisy, "A": A, "x": x, "noise_var": total, "unknown_noise": total > 2 * noise_var}


def _windows(windows: ClipWindows, recipe: Recipe, index: int, count: int, random: Random) -> Tensor:
    """Windows with `count` frames for each step, some of them still and some with a cut between two steps."""
    steps, windows = recipe.frames, copy.copy(windows)
    windows.frames = min(steps * count, max(windows.frames * count, windows.shortest))  # a long run may outlast a clip
    times = _forth_and_back(np.arange(steps * count), windows.frames)
    size = cast(int, recipe.batch_size)  # the data module has chosen one for its device
    x = torch.stack([windows[index * size + i][times] for i in range(size)])
    for sample in np.flatnonzero(random.random(len(x)) < recipe.still_probability):
        x[sample] = x[sample, 0].clone()
    for sample in np.flatnonzero(random.random(len(x)) < recipe.cut_probability):
        cut = count * int(random.integers(steps))
        x[sample, cut:] = windows[int(random.integers(2**31 - 1))][times[cut:]]
    return x


def rate_and_noise(recipe: Recipe) -> dict[str, Any]:
    return {name: value for name in ("rate", "noise_var") if (value := getattr(recipe, name)) is not None}


def scene_batch(scene: Scene, stream: int, recipe: Recipe, index: int) -> Batch:
    """A new draw, whose seed is none of the small ones with which `compare` and `tune` draw."""
    random = np.random.default_rng([recipe.seed, index, stream])
    drawn = {name: _draw(value, random) for name, value in rate_and_noise(recipe).items()}
    sizes = {"batch": recipe.batch_size, "frames": recipe.frames}
    return fields_of(scene(seed=int(random.integers(2**20, 2**31)), **sizes, **drawn, **recipe.reading))


def measurement_files(files: Files, suffixes: Sequence[str] = _SELF_CONTAINED) -> list[Path]:
    """The given files, with each folder replaced by its measurement files. Hidden ones may be half written."""
    found = []
    for given in map(Path, files if isinstance(files, Sequence) and not isinstance(files, str) else [files]):
        inside = (path for path in given.glob("[!.]*") if path.suffix.lower() in suffixes)
        found += sorted(inside) if given.is_dir() else [given]
    if not found:
        raise FileNotFoundError(f"{files} holds no measurement files ({', '.join(suffixes)})")
    return found


@dataclass(frozen=True)
class Recording:
    """One sequence as an `item` of `collate`, with time first. A slice cuts its frames."""

    item: Batch

    @classmethod
    def read(cls, file: Acquisition) -> "Recording":
        """Its `y` is `(T, B, M)`, for colours or slices that were measured together."""
        # A seed stands for matrices far larger than the file, so those are drawn again when they are needed.
        drawn = file.sensing.build(file.shape) if file.sensing and file.first()[1].properties.explicit else None
        rows, operators = zip(*((y.flatten(1), A if drawn is None else drawn) for y, A in file), strict=True)
        if len(sizes := {row.shape for row in rows}) > 1:
            raise ValueError(f"training needs equally many measurements in each frame, but a file has {sorted(sizes)}")
        A = PerFrame(operators.__getitem__) if drawn is None else drawn
        return cls({"y": torch.stack(rows), "A": A, "noise_var": file.noise_var})

    @classmethod
    def read_vectors(cls, path: Path, reading: Mapping[str, Any]) -> "Recording":
        """A file with its operator as matrices, and any truth. An .npz file may also hold `control` and `dt`."""
        rows, operators = zip(*(file := load_measurements(path, **reading)), strict=True)
        y, fixed = torch.cat(rows).flatten(1), all(A is operators[0] for A in operators)
        matrices = operators[0].matrix(y)[0] if fixed else torch.cat([A.matrix(y) for A in operators])
        tensors = {"y": y, "A": matrices if len(file.shape) == 1 else Dense(matrices, file.shape)}
        if (x := truth_in(path, **reading)) is not None:
            tensors["x"] = (file.gain / file.unit * x).reshape(-1, *file.shape).to(y.dtype)
        if path.suffix.lower() == ".npz":
            with np.load(path) as arrays:
                for key in arrays.keys() & {"control", "dt"}:
                    tensors[key] = torch.from_numpy(arrays[key]).to(y.real.dtype if key == "dt" else y.dtype)
        return cls.of(tensors, None, str(path))

    @classmethod
    def of(cls, given: Tensor | Mapping[str, Any], A: Operator | Tensor | None, name: str) -> "Recording":
        """Check one sequence: its `y`, or a dict of `y` with any of `A`, `x`, `control` and `dt`."""
        tensors = dict(given) if isinstance(given, Mapping) else {"y": given}
        if "y" not in tensors or not tensors.keys() <= {"A", *PADDING}:
            raise ValueError(f"{name} must hold y, and may hold A, x and control, and dt; it holds {list(tensors)}")
        y = check_tensor(f"y of {name}", tensors.pop("y"))
        if y.ndim != 2 or 0 in y.shape:
            raise ValueError(f"y of {name} must have shape (T, M), got {tuple(y.shape)}")
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        operator = as_operator(A := tensors.pop("A", torch.eye(y.shape[1], dtype=y.dtype) if A is None else A))
        if operator.batch or operator.frames not in (None, len(y)) or operator.out_size != y.shape[1]:
            raise ValueError(f"A, which is {operator}, does not fit y {tuple(y.shape)} of {name}")
        for key, part in tensors.items():
            shape = tuple(check_tensor(key, part).shape)
            if shape != (expected := (len(y), *{"x": operator.in_shape, "control": shape[1:], "dt": ()}[key])):
                raise ValueError(f"{key} of {name} must have shape {expected}, got {shape}")
        return cls(tensors | {"y": y, "A": A})

    @classmethod
    def each_in(cls, batch: Batch) -> list["Recording"]:
        """The samples of a simulation."""
        if isinstance(batch.get("true_dynamics"), TimeVarying):
            raise ValueError("a window begins at any frame, so TimeVarying dynamics do not fit; give their matrices")
        batch = batch | {"y": batch["y"].flatten(2)}
        return [cls({key: _of_sample(key, batch[key], sample) for key in batch}) for sample in range(len(batch["y"]))]

    def __len__(self) -> int:
        return len(self.item["y"])

    def __getitem__(self, frames: slice) -> "Recording":
        return Recording({key: _of_frames(key, part, range(len(self))[frames]) for key, part in self.item.items()})

    def window(self, frames: int, random: Random) -> Batch:
        first = int(random.integers(max(0, len(self) - frames) + 1))
        return self[first : first + frames].item


def _of_sample(key: str, part: Any, sample: int) -> Any:
    if isinstance(part, Operator) and part.batch:
        return PerFrame(partial(_operator_at, part, 0, [sample]), part.frames)
    is_batched = key in PADDING or isinstance(part, list) or getattr(part, "ndim", 0) == 4
    return part[sample % len(part)] if is_batched else part


def _of_frames(key: str, part: Any, frames: range) -> Any:
    if isinstance(part, Operator) and frames.start and part.at(1) is not part:
        return PerFrame(partial(_operator_at, part, frames.start, None), len(frames))
    if key not in PADDING and getattr(part, "ndim", 0) > 2 and part.shape[-3] > 1:
        return part[..., frames.start : frames.stop, :, :]
    return part[frames.start : frames.stop] if key in PADDING else part


def _operator_at(A: Operator, first: int, samples: list[int] | None, frame: int) -> Operator:
    return A.at(first + frame) if samples is None else samples_of(A.at(first + frame), samples)


def recorded_batch(recordings: Sequence[Recording], recipe: Recipe, index: int) -> Batch:
    """One window, since recordings may differ in size."""
    random = np.random.default_rng([recipe.seed, index])
    window = recordings[int(random.integers(len(recordings)))].window(recipe.frames, random)
    # Negating the scene is the one augmentation that needs only the measurements.
    return window | {"y": window["y"].transpose(0, 1) * float(random.choice([-1, 1]))}


def sequence_batch(sequences: Sequence[Recording], recipe: Recipe, index: int) -> Batch:
    """Windows of sequences, which are drawn in proportion to their length."""
    random, lengths = np.random.default_rng([recipe.seed, index]), np.array([len(each) for each in sequences])
    chosen = random.choice(len(lengths), recipe.batch_size, p=lengths / lengths.sum())
    return collate([sequences[each].window(recipe.frames, random) for each in chosen])


def make_alike(sequences: Sequence[Recording]) -> None:
    """Let any of them share a batch: each gets the tensors that another has, and a fixed matrix is kept only once."""
    items = [each.item for each in sequences]
    if len(sizes := {(A.out_size, *A.in_shape) for A in (as_operator(item["A"]) for item in items)}) != 1:
        raise ValueError(f"there must be sequences, all with matrices of one size; got {sorted(sizes)}")
    examples = {key: 1.0 * item[key][0] for item in items for key in item.keys() & PADDING}
    for item in items:
        for key in examples.keys() - item.keys():
            item[key] = examples[key].new_full((len(item["y"]), *examples[key].shape), PADDING[key])
        if isinstance(item["A"], Tensor) and isinstance(first := items[0]["A"], Tensor) and first.equal(item["A"]):
            item["A"] = first


def first_guesses(sequences: Sequence[Recording]) -> dict[str, Any]:
    """A model's options to start from. Over `k` frames, a sensor's reading of a random walk moves by `k Q + 2 R`."""
    readings, A = [each.item["y"] for each in sequences], as_operator(sequences[0].item["A"])
    power = _mean_squares(readings, 1.0)
    near, far = (_mean_squares([y[lag:] - y[:-lag] for y in readings], power.mean()) for lag in (1, _LONG_LAG))
    step_var = ((far - near) / (_LONG_LAG - 1)).clamp(_LEAST_SHARE * near, (1 - _LEAST_SHARE) * near)
    frames = range(len(readings[0]) if A.frames else 1)
    gain = _mean_squares([A.at(t).flattened().row_energy(readings[0]).sqrt() for t in frames], 1.0)
    precision = (gain / near).square()  # of each sensor's guess of Q
    return ({"basis": "identity"} if len(A.in_shape) == 1 else {}) | {
        "size": A.in_size,
        "noise_var": ((near - step_var) / 2).tolist(),
        "process_var": float((precision * step_var / gain).sum() / precision.sum()),
        "initial_var": float(power.mean() / gain.mean()),
    }


def _mean_squares(parts: Sequence[Tensor], default: Tensor | float) -> Tensor:
    """Of each column. One that is never read, or is always zero, gets the mean of the others."""
    found = squared(torch.cat(list(parts))).double().nanmean(0)
    return torch.where(found > 0, found, found[found > 0].mean().nan_to_num(float(default)))
