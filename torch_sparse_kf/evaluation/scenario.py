"""The one notion of what filters are compared, tuned or trained on."""

import dataclasses
import functools
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_positive, counted
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._tensors import check_tensor, squared
from torch_sparse_kf.data import Acquisition, Clip, Scene, Sensing, load_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, arrays_in, as_tensor
from torch_sparse_kf.data.clips.clip import VIDEO_LEVELS
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.readers import is_recording
from torch_sparse_kf.data.simulators.simulation import SCENES, Simulation
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.operators import Dense, Operator, PerFrame
from torch_sparse_kf.operators.measured import checked_frame, held_out, observed_rows, without_missing
from torch_sparse_kf.spec import parameters_of

HOLDOUT = 0.05
READ_AS_A_CLIP = "The array was read as a clip (T, H, W)."
_UNRELATED, _PERSISTENT = 0.25, 0.5  # correlations of neighbours
_FRAMES_TO_JUDGE = 16


class Hidden(NamedTuple):
    """One step's readings `y`, and the `mask` of those that the filter does not see, both `(B, M)`."""

    y: Tensor
    mask: Tensor
    A: Operator


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """Sequences to track, what a filter is told of them, and what it is scored against. `Scenario.of` makes one.

    Attributes:
        steps: Starts a pass, the same each time. It yields each step's truth `(B, *shape)`, `y` and operator.
            A recording has its hidden readings in the place of the truth.
        shape: Of one step's signal.
        rate: Readings for each unknown.
        length: The number of frames, if it is known before a pass.
        sequences: How many the batch holds. A clip's colours are one sequence, and so are a scan's slices.
        subframes: The frames in a step, which are several for a snapshot.
        noise_var: Of a reading, if known.
        dynamics: What is known of the motion, if anything.
        support: Where the truth is not zero, `(B, T, *shape)`, if it is sparse as it is.
        levels: The black and white of true pictures.
        seed: Of what was drawn at random.
        fps: Frames a second.
        notes: What was assumed in reading it.
        device: Where the data is.
        clip: The frames that were measured, if a `sensing` did so.
        sensing: That sensing, settled.
        recording: The readings, if there is no truth.
        arrays: The whole of it, if it was given in memory.

    Examples:
        >>> x = torch.tensor([[[3.0, 0.0, 0.0, 0.0]]])
        >>> scenario = Scenario.of((x, x[..., :2], torch.eye(2, 4)), noise_var=0.01)
        >>> scenario.shape, scenario.rate, scenario.noise_var
        ((4,), 0.5, 0.01)
    """

    steps: Callable[[], Iterator[tuple[Any, Tensor, Operator]]] = dataclasses.field(repr=False)
    shape: tuple[int, ...]
    rate: float
    length: int | None
    sequences: int = 1
    subframes: int = 1
    noise_var: float | None = None
    dynamics: DynamicsLike = None
    support: Tensor | None = dataclasses.field(default=None, repr=False)
    levels: tuple[float, float] | None = None
    seed: int = 0
    fps: float = DEFAULT_FPS
    notes: tuple[str, ...] = ()
    device: torch.device = dataclasses.field(default=torch.device("cpu"))
    clip: Clip | Tensor | None = dataclasses.field(default=None, repr=False)
    sensing: Sensing | None = None
    recording: Acquisition | None = None
    arrays: Simulation | None = dataclasses.field(default=None, repr=False)

    @staticmethod
    def of(
        data: "Data",
        sensing: Sensing | None = None,
        *,
        shape: Sequence[int] | None = None,
        noise_var: float | None = None,
        dynamics: DynamicsLike = None,
        holdout: float = HOLDOUT,
        seed: int | None = None,
    ) -> "Scenario":
        """The scenario of any data that `compare` and `tune` take.

        Args:
            data: A signal to measure: a `Clip`, its path, or a tensor `(T, H, W)`, `(T, 3, H, W)` or `(T, N)`.
                Or one that is measured: a simulation; a tuple `(x, y, A)`, with `x` `(B, T, *shape)` and `y`
                `(B, T, M)`, or both without `B`; or an .npz file of those. Or an `Acquisition`, which has no truth.
                Or what draws any of these: a `Scene`, its name, or a function, which gets `seed` if it takes it.
            sensing: How a signal is measured; by default `Sensing()`.
            shape: Of one frame of a tensor, which is then `(T, *shape)` or `(B, T, *shape)`. Without it, an array
                that fits both a clip and vectors is refused.
            noise_var: What filters are told of the noise, in place of what the data says.
            dynamics: Likewise of the motion.
            holdout: The share of a recording's readings to hide from the filters, and to score them on.
            seed: Of the function, the sensing or the hidden readings, in place of their own.
        """
        check_positive("noise_var", noise_var, allow_zero=True, optional=True)
        given: dict[str, Any] = {"noise_var": noise_var, "dynamics": dynamics}
        if callable(source := opened(data)):
            if parameter := parameters_of(source).get("seed"):
                own = parameter.default if isinstance(parameter.default, int) else 0
                given["seed"] = own if seed is None else seed
            source = opened(source(**{"seed": given["seed"]} if parameter else {}))
        if isinstance(source, Clip | Tensor):
            sensing = sensing or Sensing()
            found = _measured(source, sensing if seed is None else dataclasses.replace(sensing, seed=seed), shape)
        elif sensing is not None or shape is not None:
            raise ValueError("a sensing and a shape are for a clip or a tensor, but this data is already measured")
        elif isinstance(source, Acquisition):
            found = _held_out(source, holdout, seed or 0)
        else:
            found = source if isinstance(source, Scenario) else _in_memory(source)
        return dataclasses.replace(found, **{name: value for name, value in given.items() if value is not None})

    def simulation(self) -> Simulation:
        """The whole of it in memory: `x` `(B, T, *shape)`, `y`, `A` and what is known, as training takes a batch."""
        if self.recording is not None:
            raise ValueError("a recording has no truth x")
        if self.arrays is not None:
            return dataclasses.replace(self.arrays, dynamics=self.dynamics, noise_var=self.noise_var)
        x, y, operators = zip(*self.steps(), strict=True)
        A = PerFrame(operators.__getitem__, len(operators))
        return Simulation(torch.stack(x, 1), torch.stack(y, 1), A, self.dynamics, noise_var=self.noise_var)

    def __str__(self) -> str:
        size = "x".join(map(str, self.shape)) if len(self.shape) > 1 else f"vectors of {self.shape[0]}"
        noise = "unknown noise" if self.noise_var is None else f"noise variance {self.noise_var:.3g}"
        words = [counted(self.sequences, "sequence")] * (self.sequences > 1) + [size, str(self.sensing or noise)]
        return ", ".join(words + ["known dynamics"] * (self.dynamics is not None))


Data = Scenario | Simulation | Acquisition | Clip | Tensor | PathLike | tuple[Any, Any, Any] | Callable[..., Any]


def opened(data: Any) -> Any:
    """With a name, a path or a tuple turned into what it stands for."""
    if isinstance(data, str) and data in SCENES:
        return Scene(data)
    if isinstance(data, str | os.PathLike):
        return read_recording(Path(data)) if is_measured(Path(data)) else open_clip(Path(data))
    if is_triple(data):
        x, y, A = (as_tensor(each) if isinstance(each, np.ndarray) else each for each in data)
        return Simulation(x[None], y[None], A) if check_tensor("y", y).ndim == 2 else Simulation(x, y, A)
    if not (isinstance(data, Scenario | Simulation | Acquisition | Clip | Tensor) or callable(data)):
        kinds = "a simulation, a tuple (x, y, A), a recording, a scene, or else a Clip, a path or a tensor"
        raise TypeError(f"data must be {kinds}; got {type(data).__name__}")
    return data


def is_triple(data: object) -> bool:
    return isinstance(data, tuple) and len(data) == 3 and isinstance(data[0], Tensor | np.ndarray)


def listed(data: Any) -> list[Any]:
    """One or several, as a list."""
    is_one = is_triple(data) or isinstance(data, str | Clip | Tensor | np.ndarray | Acquisition)
    return list(data) if isinstance(data, Iterable) and not is_one else [data]


def is_measured(path: Path) -> bool:
    """Whether a file is a recording, or holds sites: its two largest arrays are then `y` and their truth `x`."""
    arrays = arrays_in(path) if path.suffix.lower() in (".npz", ".mat") and path.is_file() else {}
    by_size = [name.lower() for name in sorted(arrays, key=lambda name: math.prod(arrays[name].shape))]
    return {*by_size[-2:]} == {"x", "y"} or {*by_size} >= {"y", "a"} or is_recording(path)


def read_recording(path: Path, frames: int | None = None, *, with_truth: bool = True, **reading: Any) -> Any:
    """Its first `frames`, as a scenario if the file holds their truth."""
    whole = load_measurements(path, **reading)
    length = min(whole.counted(), frames or whole.counted())
    recording = dataclasses.replace(whole, steps=lambda: itertools.islice(whole, length), length=length)
    if not with_truth or (truth := truth_in(path, **reading)) is None:
        return recording
    x = truth.reshape(len(truth), -1, *recording.shape).transpose(0, 1)[:, :length]
    return _with_truth(x * (recording.gain / recording.unit), recording)


def open_clip(path: Path, **options: Any) -> Clip:
    """A bare array is judged as a tensor is, unless the `options` say where its time axis is."""
    if _is_bare_array(clip := Clip(path, **options)) and not options.get("time_axis"):
        options.update(frames=_FRAMES_TO_JUDGE, crop=None, shrink=1)
        if _could_be_vectors(Clip(path, **options).read()):
            vectors = "load it and say Scenario.of(x, sensing, shape=(N,)) for vectors (T, N) or (B, T, N)"
            raise ValueError(f"{path} could mean two things; {vectors}, or --time-axis or Clip(path) for a clip")
    return clip


def _in_memory(arrays: Simulation) -> Scenario:
    x, y, A = check_tensor("x", arrays.x).detach(), arrays.y, arrays.A
    if isinstance(A, Tensor) and x.ndim > 3:
        A = Dense(A, x.shape[2:])
    recording = Acquisition.of(y, A, noise_var=arrays.noise_var)
    checked_frame(*recording.first())
    shape = (*y.shape[:2], *recording.shape)
    if x.shape[:2] != shape[:2] or x.numel() != math.prod(shape):
        raise ValueError(f"x must have shape {shape} to fit y and A, got {tuple(x.shape)}; clips go in a list")
    arrays = dataclasses.replace(arrays, x=x.reshape(shape), A=A)
    return _with_truth(arrays.x, recording, arrays=arrays, dynamics=arrays.dynamics, device=y.device)


def _with_truth(x: Tensor, readings: Acquisition, **facts: Any) -> Scenario:
    def steps() -> Iterator[tuple[Tensor, Tensor, Operator]]:
        return ((truth, *step) for step, truth in zip(readings, x.unbind(1), strict=True))

    check_finite("the truth x", x)
    levels = levels_of([x.numpy(force=True)]) if x.ndim > 3 else None
    return _recorded(readings, steps=steps, sequences=len(x), support=_sparse_support(x), levels=levels, **facts)


def _held_out(recording: Acquisition, share: float, seed: int) -> Scenario:
    def steps() -> Iterator[tuple[Hidden, Tensor, Operator]]:
        random = torch.Generator().manual_seed(seed)
        for y, A in itertools.starmap(checked_frame, recording):
            mask = held_out(y, A, share, random)
            yield Hidden(y, mask, A), y.masked_fill(mask, math.nan), A

    if not 0 < share < 1:
        raise ValueError(f"holdout must lie between 0 and 1, got {share}")
    return _recorded(recording, steps=steps, recording=recording, subframes=math.prod(recording.shape[:-2]), seed=seed)


def _recorded(readings: Acquisition, **facts: Any) -> Scenario:
    facts |= {name: getattr(readings, name) for name in ("shape", "noise_var", "fps", "notes")}
    length, (y, A) = readings.counted(), without_missing(*checked_frame(*readings.first()))
    return Scenario(length=length, rate=float(f"{observed_rows(y, A).sum(1).max() / A.in_size:.3g}"), **facts)


def _measured(clip: Clip | Tensor, sensing: Sensing, shape: Sequence[int] | None) -> Scenario:
    """With the very measurements that `sparse-kf measure` would write."""
    facts: dict[str, Any] = {"notes": (READ_AS_A_CLIP,) * (shape is None and _is_bare_array(clip))}
    if isinstance(clip, Clip):
        shape, levels, is_complex = clip.shape, clip.levels, clip.is_complex
        facts |= {"length": clip.length, "fps": clip.fps}
    else:
        x, facts["sequences"] = _as_frames(clip.detach().cpu().resolve_conj(), shape, sensing)
        facts |= {"length": len(x), "device": clip.device}
        clip = x / 127.5 - 1 if x.dtype == torch.uint8 else x.to(torch.promote_types(x.dtype, torch.float32))
        check_finite("a clip", clip)
        levels = VIDEO_LEVELS if x.dtype == torch.uint8 else levels_of([clip.numpy()])
        shape, is_complex = x.shape[2:], x.is_complex()
        if len(shape) == 1:
            facts |= {"support": _sparse_support(clip.transpose(0, 1)), "notes": ()}
    sensing = sensing.settled(shape, levels)
    steps = functools.partial(sensing.simulate, clip, shape)
    A = next(steps())[2]  # a sensing that cannot work fails now, and not hours in
    return Scenario(
        steps=steps,
        shape=A.in_shape,
        rate=sensing.rate,
        subframes=A.in_size // math.prod(shape),
        noise_var=sensing.entry_noise_var(real=not is_complex),
        levels=sensing.truth_levels(levels) if len(shape) > 1 else None,
        seed=sensing.seed,
        clip=clip,
        sensing=sensing,
        **facts,
    )


def _as_frames(x: Tensor, shape: Sequence[int] | None, sensing: Sensing) -> tuple[Tensor, int]:
    """A tensor as `(T, B, *shape)`, and the number of sequences in that batch."""
    if shape is None and x.ndim == 4 and x.shape[1] == 3 and x.numel():
        return x, 1
    if shape is None and isinstance(A := sensing.operator, Operator):
        shape = A.in_shape if x.shape[-1:] == A.in_shape else None
    elif shape is None and x.numel():
        is_picture = x.ndim == 2 and (x.dtype == torch.uint8 or min(_correlations(x[None])[1:]) > _PERSISTENT)
        if is_picture or (_is_bare_array(x) and _could_be_vectors(x[:_FRAMES_TO_JUDGE])):
            vectors = f"say Scenario.of(x, sensing, shape=({x.shape[-1]},)) for vectors (T, N) or (B, T, N)"
            clip = f"shape={tuple(x.shape[-2:])} for a clip, which has shape (T, H, W)"
            raise ValueError(f"a tensor {tuple(x.shape)} could mean two things; {vectors}, or {clip}")
    shape = tuple(shape or x.shape[1:])
    if len(shape) not in (1, 2) or x.shape[-len(shape) :] != shape or x.ndim - len(shape) not in (1, 2) or 0 in x.shape:
        shapes = "(T, H, W), (T, 3, H, W) or (T, N); or with shape= given, (T, *shape) or (B, T, *shape)"
        raise ValueError(f"a signal must have shape {shapes}; got {tuple(x.shape)}")
    batch = x if x.ndim == len(shape) + 2 else x[None]
    return batch.transpose(0, 1), len(batch)


def _is_bare_array(clip: Clip | Tensor) -> bool:
    """Three axes of numbers, with no sample depth, colour or file format to say that they are pictures."""
    if isinstance(clip, Clip):
        return clip.path.suffix.lower() in ARRAY_SUFFIXES and not (clip.bits or clip.colour)
    return clip.ndim == 3 and clip.dtype != torch.uint8


def _could_be_vectors(x: Tensor) -> bool:
    """Whether `(T, H, W)` also fits `(B, T, N)`, whose rows would be frames: those persist, or else they are sparse."""
    frames, rows, columns = _correlations(x)
    if rows < _PERSISTENT:
        return _sparse_support(x) is not None and (len(x) == 1 or frames < _UNRELATED)
    return x.shape[1] == 1 or frames < _UNRELATED or columns < _UNRELATED  # a clip persists along every axis


def _correlations(x: Tensor) -> list[float]:
    """Of neighbours along each axis, around the mean of each `x[i]`. NaN where there are none, or all is flat."""
    x = x.to(torch.promote_types(x.dtype, torch.float64))  # so that no square overflows
    x = x - x.mean((1, 2), keepdim=True)
    return [1 - float(squared(x.diff(dim=axis)).mean() / squared(x).mean()) / 2 for axis in range(3)]


def _sparse_support(x: Tensor) -> Tensor | None:
    return x != 0 if 0 < 2 * x.count_nonzero() < x.numel() else None
