"""Batches from video, Datasets, recordings and sequences: dicts of `y` `(B, T, M)`, `A`, any `x` and `noise_var`."""

import copy
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import check_tensor, squared
from torch_sparse_kf.data import Sensing, load_measurements
from torch_sparse_kf.data.simulators.windows import ClipWindows
from torch_sparse_kf.operators import Operator, PerFrame
from unrolled.training.random_instruments import FLAWED_INSTRUMENTS, FRAMES_A_SNAPSHOT, INSTRUMENTS, with_bad_readings
from unrolled.training.recipe import Recipe
from unrolled.training.user_batches import Batch

Files = PathLike | Sequence[PathLike]
_SELF_CONTAINED = (".npz", ".mat", ".h5")  # kinds of file that need no second one beside them
_LONG_LAG = 5  # frames
_LEAST_SHARE = 0.1  # of a frame's change, for both Q and R: a variance that starts at zero cannot grow
_PADDING = {"y": torch.nan, "x": torch.nan, "control": 0.0, "dt": 1.0, "A": 0.0}


def _draw(value: float | Sequence[float], random: np.random.Generator, count: int) -> np.ndarray:
    """A pair is a range, drawn log-uniformly."""
    low, high = np.broadcast_to(value, 2)
    return np.full(count, low) if low == high else np.exp(random.uniform(math.log(low), math.log(high), count))


def _measured(A: Operator, x: Tensor) -> Tensor:
    return torch.stack([A.at(t)(frame).flatten(1) for t, frame in enumerate(x.unbind(1))], 1)


def _skipping(x: Tensor, share: float, random: np.random.Generator) -> Tensor:
    """Windows `(B, T, ...)`, of which this `share` show every second to fifth frame, and turn round at the ends."""
    if not share:
        return x
    strides = np.where(random.random(len(x)) < share, random.integers(2, 6, len(x)), 1)
    return x[torch.arange(len(x))[:, None], _forth_and_back(strides[:, None] * np.arange(x.shape[1]), x.shape[1])]


def _forth_and_back(times: np.ndarray, length: int) -> Tensor:
    last = length - 1
    return torch.from_numpy(last - np.abs(times % max(2 * last, 1) - last))


def simulated_batch(windows: ClipWindows, recipe: Recipe, index: int) -> Batch:
    """One of an endless, seeded stream. A rate is drawn for the batch, and a noise variance for each sample."""
    random, for_flaws, for_skips = (np.random.default_rng([windows.seed, index, stream]) for stream in (1, 2, 3))
    operator, rate = str(random.choice(recipe.operators)), float(_draw(recipe.rate, random, 1)[0])
    seed, flawed = int(random.integers(2**62)), for_flaws.random() < recipe.flaw_probability
    # The filter is given `A`, but `actual` measures.
    if operator in INSTRUMENTS:
        count = int(random.choice(FRAMES_A_SNAPSHOT)) if operator == "any-snapshot" else 1
        x = _windows(windows, recipe, index, count, random)
        x = x.unflatten(1, (-1, count)) if operator == "any-snapshot" else x
        x, *operators = (FLAWED_INSTRUMENTS if flawed else INSTRUMENTS)[operator](x, rate, random)
        A, actual = operators[0], operators[-1]
    else:
        sensing = Sensing(operator=operator, rate=rate, seed=seed)
        A = actual = sensing.build((windows.crop, windows.crop))
        x = _windows(windows, recipe, index, A.in_size // windows.crop**2, random)
        x = torch.stack([truth for truth, _, _ in sensing.simulate(x.unbind(1))], 1)
    x = _skipping(x, recipe.skip_probability, for_skips)
    y = _measured(actual, x)
    noise_var = torch.from_numpy(_draw(recipe.noise_var, random, len(x))).to(x.real)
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


def _windows(windows: ClipWindows, recipe: Recipe, index: int, count: int, random: np.random.Generator) -> Tensor:
    """Windows with `count` frames for each step, some of them still and some with a cut between two steps."""
    steps, windows = recipe.frames, copy.copy(windows)
    windows.frames = min(steps * count, max(windows.frames * count, windows.shortest))  # a long run may outlast a clip
    times = _forth_and_back(np.arange(steps * count), windows.frames)
    x = torch.stack([windows[index * recipe.batch_size + i][times] for i in range(recipe.batch_size)])
    for sample in np.flatnonzero(random.random(len(x)) < recipe.still_probability):
        x[sample] = x[sample, 0].clone()
    for sample in np.flatnonzero(random.random(len(x)) < recipe.cut_probability):
        cut = count * int(random.integers(steps))
        x[sample, cut:] = windows[int(random.integers(2**31 - 1))][times[cut:]]
    return x


def measurement_files(files: Files, suffixes: Sequence[str] = _SELF_CONTAINED) -> list[Path]:
    """The given files, with each folder replaced by its measurement files. Hidden ones may be half written."""
    found = []
    for given in map(Path, files if isinstance(files, Sequence) and not isinstance(files, str) else [files]):
        if given.is_dir():
            visible = (path for path in given.iterdir() if not path.name.startswith("."))
            found += sorted(path for path in visible if path.suffix.lower() in suffixes)
        else:
            found.append(given)
    if not found:
        raise FileNotFoundError(f"{files} holds no measurement files ({', '.join(suffixes)})")
    return found


@dataclass(frozen=True)
class Recording:
    """`y` `(B, T, M)`, where the batch is the colour channels or the slices; and the operators of its `times`."""

    y: Tensor
    operator_at: Callable[[int], Operator]
    times: range
    noise_var: float | None

    @classmethod
    def read(cls, path: Path, reading: Mapping[str, Any]) -> "Recording":
        file = load_measurements(path, **reading)
        # A seed stands for matrices far larger than the file, so those are drawn again when they are needed.
        drawn = file.sensing.build(file.shape) if file.sensing and file.first()[1].properties.explicit else None
        rows, operators = [], []
        for y, A in file:
            rows.append(y.flatten(1))
            operators += [A] if drawn is None else []
        if len(sizes := {row.shape for row in rows}) > 1:
            raise ValueError(f"training needs equally many measurements in each frame, but {path} has {sorted(sizes)}")
        operator_at = operators.__getitem__ if drawn is None else drawn.at
        return cls(torch.stack(rows, 1), operator_at, range(len(rows)), file.noise_var)

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, frames: slice) -> "Recording":
        return replace(self, y=self.y[:, frames], times=self.times[frames])


def recorded_batch(recordings: Sequence[Recording], recipe: Recipe, index: int) -> Batch:
    """One of an endless, seeded stream. Each window has operators of its own, so a batch is one window."""
    random = np.random.default_rng([recipe.seed, index])
    recording = recordings[int(random.integers(len(recordings)))]
    first = int(random.integers(max(0, len(recording) - recipe.frames) + 1))
    y, times = recording.y[:, first : first + recipe.frames], recording.times[first:]
    noise = {} if recording.noise_var is None else {"noise_var": y.real.new_full((len(y),), recording.noise_var)}
    A = PerFrame(functools.partial(_operator_at, recording.operator_at, times), y.shape[1])
    # Negating the scene is the one augmentation that needs only the measurements.
    return {"y": y * float(random.choice([-1, 1])), "A": A} | noise


def _operator_at(operator_at: Callable[[int], Operator], times: range, frame: int) -> Operator:
    return operator_at(times[frame])


@dataclass(frozen=True)
class Series:
    """One sequence. Every tensor has time first; `A` is `(T, M, N)`, or `(1, M, N)` for all frames."""

    tensors: Mapping[str, Tensor]
    suffixes = (".npz", ".mat", ".npy", ".csv", ".tsv", ".txt")

    @classmethod
    def of(cls, given: Tensor | Mapping[str, Tensor], A: Tensor | None, name: str) -> "Series":
        """Check a user's `y`, or dict of `y` with any of `A`, `x`, `control` and `dt`. `A` is by default `I`."""
        tensors = dict(given) if isinstance(given, Mapping) else {"y": given}
        if "y" not in tensors or not tensors.keys() <= _PADDING.keys():
            raise ValueError(
                f"{name} must hold y, and may hold A, x and control, and dt; it holds {', '.join(tensors)}"
            )
        y = check_tensor(f"y of {name}", tensors["y"])
        if y.ndim != 2 or 0 in y.shape:
            raise ValueError(f"y of {name} must have shape (T, M), got {tuple(y.shape)}")
        y = y.to(torch.promote_types(y.dtype, torch.float32))
        matrix = check_tensor("A", tensors.get("A", torch.eye(y.shape[1], dtype=y.dtype) if A is None else A))
        matrix = matrix[None] if matrix.ndim == 2 else matrix
        if matrix.ndim != 3 or len(matrix) not in (1, len(y)) or matrix.shape[1] != y.shape[1]:
            raise ValueError(f"A {tuple(matrix.shape)} does not fit y {tuple(y.shape)} of {name}")
        for key in tensors.keys() - {"y", "A"}:
            shape = tuple(check_tensor(key, tensors[key]).shape)
            if shape != (expected := (len(y), *{"x": matrix.shape[2:], "control": shape[1:], "dt": ()}[key])):
                raise ValueError(f"{key} of {name} must have shape {expected}, got {shape}")
        return cls(tensors | {"y": y, "A": matrix})

    @classmethod
    def read(cls, path: Path, reading: Mapping[str, Any]) -> "Series":
        """A measurement file; an .npz file may also hold `x`, `control` and `dt`."""
        steps = list(load_measurements(path, **reading))
        y = torch.cat([y.flatten(1) for y, _ in steps])
        fixed = all(A is steps[0][1] for _, A in steps)
        tensors = {"y": y, "A": torch.cat([A.matrix(y) for _, A in steps[: 1 if fixed else None]])}
        if path.suffix.lower() == ".npz":
            with np.load(path) as file:
                known = {key: torch.from_numpy(file[key]) for key in ("x", "control", "dt") if key in file}
            tensors |= {key: part.to(y.real.dtype if key == "dt" else y.dtype) for key, part in known.items()}
        return cls.of(tensors, None, str(path))

    def __len__(self) -> int:
        return len(self.tensors["y"])

    def __getitem__(self, frames: slice) -> "Series":
        cut = {key: part if key == "A" and len(part) == 1 else part[frames] for key, part in self.tensors.items()}
        return replace(self, tensors=cut)


def first_guesses(sequences: Sequence[Series]) -> dict[str, Any]:
    """A size and variances to start from. Over `k` frames, a sensor's reading of a random walk moves by `k Q + 2 R`."""
    readings, A = [series.tensors["y"] for series in sequences], sequences[0].tensors["A"]
    power = _mean_squares(readings, 1.0)
    near, far = (_mean_squares([y[lag:] - y[:-lag] for y in readings], power.mean()) for lag in (1, _LONG_LAG))
    step_var = ((far - near) / (_LONG_LAG - 1)).clamp(_LEAST_SHARE * near, (1 - _LEAST_SHARE) * near)
    gain = _mean_squares([A.mT.flatten(0, 1)], 1.0) * A.shape[2]
    precision = (gain / near).square()  # of each sensor's guess of Q
    return {
        "size": A.shape[2],
        "noise_var": ((near - step_var) / 2).tolist(),
        "process_var": float((precision * step_var / gain).sum() / precision.sum()),
        "initial_var": float(power.mean() / gain.mean()),
    }


def _mean_squares(parts: Sequence[Tensor], default: Tensor | float) -> Tensor:
    """Of each column. One that is never read, or is always zero, gets the mean of the others."""
    found = squared(torch.cat(list(parts))).double().nanmean(0)
    return torch.where(found > 0, found, found[found > 0].mean().nan_to_num(float(default)))


def series_batch(sequences: Sequence[Series], recipe: Recipe, index: int) -> Batch:
    """One of an endless, seeded stream. Short windows are padded with NaN."""
    random = np.random.default_rng([recipe.seed, index])
    lengths, windows = np.array([len(series) for series in sequences]), []
    for chosen in random.choice(len(lengths), recipe.batch_size, p=lengths / lengths.sum()):
        first = int(random.integers(max(0, lengths[chosen] - recipe.frames) + 1))
        windows.append(sequences[chosen][first : first + recipe.frames])
    frames, A = max(map(len, windows)), windows[0].tensors["A"]
    examples = {key: part for series in sequences for key, part in series.tensors.items() if key != "A"}
    shared = len(A) == 1 and all(torch.equal(window.tensors["A"], A) for window in windows)
    examples |= {} if shared else {"A": A}
    padded = {key: [_padded(window, key, example, frames) for window in windows] for key, example in examples.items()}
    return {"A": A[0]} | {key: torch.stack(parts) for key, parts in padded.items()}


def _padded(window: Series, key: str, example: Tensor, frames: int) -> Tensor:
    y, known = window.tensors["y"], window.tensors.get(key, example[:0])
    known = known.expand(len(y), -1, -1) if key == "A" else known
    known = known if known.is_floating_point() or known.is_complex() else known.to(y.real.dtype)
    return torch.cat([known, known.new_full((frames - len(known), *known.shape[1:]), _PADDING[key])])
