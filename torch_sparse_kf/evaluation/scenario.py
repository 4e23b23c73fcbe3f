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
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.data.arrays.stored import as_tensor
from torch_sparse_kf.data.clips.clip import VIDEO_LEVELS, Clip
from torch_sparse_kf.data.clips.frames import levels_of
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.readers import is_recording, load_measurements
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.data.simulators.simulation import SCENES, Scene, Simulation
from torch_sparse_kf.dynamics.base import DynamicsLike
from torch_sparse_kf.operators.algebra import PerFrame
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import checked_frame, held_out, observed_rows, without_missing
from torch_sparse_kf.spec import parameters_of

HOLDOUT = 0.05
_WIDEST_PICTURE = 4  # its longer side over its shorter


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
            shape: Of one frame of a tensor, which is then `(T, *shape)` or `(B, T, *shape)`.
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
        return read_recording(Path(data)) if is_recording(Path(data)) else Clip(data)
    if is_triple(data):
        x, y, A = (as_tensor(each) if isinstance(each, np.ndarray) else each for each in data)
        return Simulation(x[None], y[None], A) if check_tensor("y", y).ndim == 2 else Simulation(x, y, A)
    if not (isinstance(data, Scenario | Simulation | Acquisition | Clip | Tensor) or callable(data)):
        kinds = "a simulation, a tuple (x, y, A), a recording, a scene, or else a Clip, a path or a tensor"
        raise TypeError(f"data must be {kinds}; got {type(data).__name__}")
    return data


def is_triple(data: object) -> bool:
    return isinstance(data, tuple) and len(data) == 3 and isinstance(data[0], Tensor | np.ndarray)


def read_recording(path: Path, frames: int | None = None, *, with_truth: bool = True, **reading: Any) -> Any:
    """Its first `frames`, as a scenario if the file holds their truth."""
    whole = load_measurements(path, **reading)
    length = min(whole.counted(), frames or whole.counted())
    recording = dataclasses.replace(whole, steps=lambda: itertools.islice(whole, length), length=length)
    if not with_truth or (truth := truth_in(path, **reading)) is None:
        return recording
    x = truth.reshape(len(truth), -1, *recording.shape).transpose(0, 1)[:, :length]
    return _with_truth(x * (recording.gain / recording.unit), recording)


def _in_memory(arrays: Simulation) -> Scenario:
    x, y, A = check_tensor("x", arrays.x).detach(), arrays.y, arrays.A
    if isinstance(A, Tensor) and x.ndim > 3:
        A = Dense(A, x.shape[2:])
    recording = Acquisition.of(y, A, noise_var=arrays.noise_var)
    checked_frame(*recording.first())
    if x.shape[:2] != y.shape[:2] or math.prod(x.shape[2:]) != math.prod(recording.shape):
        expected = f"{(*y.shape[:2], *recording.shape)} to fit y and A"
        raise ValueError(f"in (x, y, A), x must have shape {expected}, got {tuple(x.shape)}; clips go in a list")
    arrays = dataclasses.replace(arrays, x=x.reshape(*y.shape[:2], *recording.shape), A=A)
    return dataclasses.replace(
        _with_truth(arrays.x, recording), arrays=arrays, dynamics=arrays.dynamics, device=y.device
    )


def _with_truth(x: Tensor, recording: Acquisition) -> Scenario:
    check_finite("the truth x", x)
    return Scenario(
        steps=lambda: ((truth, *step) for step, truth in zip(recording, x.unbind(1), strict=True)),
        sequences=len(x),
        support=_sparse_support(x),
        levels=levels_of([x.numpy(force=True)]) if x.ndim > 3 else None,
        **_facts_of(recording),
    )


def _held_out(recording: Acquisition, share: float, seed: int) -> Scenario:
    if not 0 < share < 1:
        raise ValueError(f"holdout must lie between 0 and 1, got {share}")

    def steps() -> Iterator[tuple[Hidden, Tensor, Operator]]:
        random = torch.Generator().manual_seed(seed)
        for y, A in itertools.starmap(checked_frame, recording):
            mask = held_out(y, A, share, random)
            yield Hidden(y, mask, A), y.masked_fill(mask, math.nan), A

    subframes = math.prod(recording.shape[:-2])
    return Scenario(steps=steps, recording=recording, subframes=subframes, seed=seed, **_facts_of(recording))


def _facts_of(recording: Acquisition) -> dict[str, Any]:
    facts = {"length": recording.counted(), "shape": recording.shape, "noise_var": recording.noise_var}
    y, A = without_missing(*checked_frame(*recording.first()))
    return facts | {"fps": recording.fps, "rate": float(f"{observed_rows(y, A).sum(1).max() / A.in_size:.3g}")}


def _measured(signal: Clip | Tensor, sensing: Sensing, shape: Sequence[int] | None) -> Scenario:
    """With the very measurements that `sparse-kf measure` would write."""
    facts: dict[str, Any]
    if isinstance(clip := signal, Clip):
        shape, levels, is_complex = clip.shape, clip.levels, clip.is_complex
        facts = {"length": clip.length, "fps": clip.fps}
    else:
        frames, sequences = _as_frames(clip.detach().cpu().resolve_conj(), shape, sensing)
        is_video, device = clip.dtype == torch.uint8, clip.device
        clip = frames / 127.5 - 1 if is_video else frames.to(torch.promote_types(frames.dtype, torch.float32))
        check_finite("a clip", clip)
        shape, levels, is_complex = (
            clip.shape[2:],
            VIDEO_LEVELS if is_video else levels_of([clip.numpy()]),
            clip.is_complex(),
        )
        support = _sparse_support(clip.transpose(0, 1)) if len(shape) == 1 else None
        facts = {"length": len(clip), "sequences": sequences, "support": support, "device": device}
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
    if shape is None and isinstance(A := sensing.operator, Operator) and x.shape[-1:] == A.in_shape:
        shape = A.in_shape
    if shape is None and x.ndim == 4 and x.shape[1] == 3 and x.numel():
        return x, 1
    if shape is None and not isinstance(A, Operator) and _is_ambiguous(x):
        vectors = f"say Scenario.of(x, sensing, shape=({x.shape[-1]},)) for vectors (T, N) or (B, T, N)"
        clip = f"shape={tuple(x.shape[-2:])} for a clip, which has shape (T, H, W)"
        raise ValueError(f"a tensor {tuple(x.shape)} could mean two things; {vectors}, or {clip}")
    shape = tuple(shape or x.shape[1:])
    if len(shape) not in (1, 2) or x.shape[-len(shape) :] != shape or x.ndim - len(shape) not in (1, 2) or 0 in x.shape:
        shapes = "(T, H, W), (T, 3, H, W) or (T, N); or with shape= given, (T, *shape) or (B, T, *shape)"
        raise ValueError(f"a signal must have shape {shapes}; got {tuple(x.shape)}")
    batch = x if x.ndim == len(shape) + 2 else x[None]
    return batch.transpose(0, 1), len(batch)


def _is_ambiguous(x: Tensor) -> bool:
    """Two axes are vectors and three a clip, unless they look like the other: neighbouring pixels are correlated."""
    if x.ndim not in (2, 3) or x.numel() < 2 or x.dtype == torch.uint8:
        return x.ndim == 2 and x.dtype == torch.uint8
    (short, long), x = sorted(x.shape[-2:]), x * 1.0
    is_picture = long <= _WIDEST_PICTURE * short and not squared(x.diff()).mean() > x.var()
    return is_picture if x.ndim == 2 else not (is_picture or short == long)


def _sparse_support(x: Tensor) -> Tensor | None:
    return x != 0 if 0 < 2 * x.count_nonzero() < x.numel() else None


def listed(data: Any) -> list[Any]:
    """One or several, as a list."""
    is_one = is_triple(data) or isinstance(data, str | Clip | Tensor | np.ndarray | Acquisition)
    return list(data) if isinstance(data, Iterable) and not is_one else [data]
