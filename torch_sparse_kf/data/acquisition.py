"""What an instrument recorded: every reader returns one, whatever the instrument and the file."""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf.data.arrays.stored import as_tensor
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.simulators.sensing import Sensing
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.batching import Batcher
from torch_sparse_kf.operators.measured import checked_sequence
from torch_sparse_kf.operators.properties import scaled

Step = tuple[Tensor, Operator]
_MAX_EXPONENT = 16
T = TypeVar("T")
_PEEKABLE_ITEMS = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class Acquisition:
    """A recording. Iterating yields each step's `y` `(B, ...)` and operator, ready for `Tracker.stream`.

    Complex `fourier` measurements of a real clip come as their real and then their imaginary parts, so the estimate
    is real.

    Attributes:
        steps: Starts a pass over the recording. It should read one step at a time.
        length: The number of steps. `None` marks a live source, which is read once and may never end. `first`, and any
            pass that stops within three steps, take nothing away from it.
        shape: Of one step's signal: `(N,)`, `(H, W)`, or `(K, H, W)` where a step holds `K` frames.
        colour: Whether the batch is red, green and blue. Otherwise it is 1, or the slices of a scan.
        sensing: What `sparse-kf measure` did, or `None` for a user's own file.
        noise_var: Of an entry of the `y` that is yielded, if known.
        levels: The black and white of the signal, if known.
        fps: Frames a second.
        unit: What `y` was divided by. It is 1 unless the file's values are too large or small for single precision.
        gain: What the operator was divided by. `frames` undoes both this and `unit`.
        support: Where the instrument sees anything, boolean `(B, H, W)`, if that is not everywhere.
        crop: The middle `(H, W)` that `frames` keeps, where the signal covers a wider field than was asked for.
        notes: What the reader estimated or assumed, a sentence each. `sparse-kf track` prints them.
        findings: Gives more such sentences, about the steps that have been read so far.
        geometry: Where the pixels of `frames` lie, if known.
        patient: The patient's and the study's details by their DICOM keywords. They are written only on request.

    Examples:
        >>> import torch
        >>> from torch_sparse_kf.operators import Hadamard
        >>> acquisition = Acquisition.of(torch.ones(1, 5, 16), Hadamard((8, 8)), noise_var=0.01)
        >>> acquisition.length, acquisition.shape, next(iter(acquisition))[0].shape
        (5, (8, 8), torch.Size([1, 16]))
    """

    steps: Callable[[], Iterable[Step]] = dataclasses.field(repr=False)
    length: int | None
    shape: tuple[int, ...]
    colour: bool = False
    sensing: Sensing | None = None
    noise_var: float | None = None
    levels: tuple[float, float] | None = None
    fps: float = DEFAULT_FPS
    unit: float = 1.0
    gain: float = 1.0
    support: Tensor | None = dataclasses.field(default=None, repr=False, compare=False)
    crop: tuple[int, ...] | None = None
    notes: tuple[str, ...] = ()
    findings: Callable[[], Sequence[str]] = dataclasses.field(default=tuple, repr=False, compare=False)
    geometry: Geometry | None = None
    patient: Mapping[str, str] = dataclasses.field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.length is None:
            self._read_once()

    @classmethod
    def of(cls, y: Tensor | np.ndarray, A: Operator | Tensor, **attributes: Any) -> "Acquisition":
        """A recording that is in memory.

        Args:
            y: `(B, T, M)`, or `(B, T, *A.out_shape)`. What is NaN or masked is missing.
            A: As a `Tracker` takes it.
            **attributes: Such as `noise_var`.
        """
        readings = as_tensor(y) if isinstance(y, np.ndarray) else y
        operator, frames = checked_sequence(readings, A)

        def steps() -> Iterable[Step]:
            return ((readings[:, t], operator.at(t)) for t in frames)

        return cls(steps=steps, length=len(frames), shape=operator.in_shape, **attributes)

    @classmethod
    def joined(cls, parts: Sequence["Acquisition"]) -> "Acquisition":
        """Recordings with one `batch_key` as one batch, in which each keeps its own operator and noise.

        Its rows are each part's in turn, for that part's `frames`. A part that has ended goes on with frames of NaN.
        Where the parts differ in their `noise_var`, that of the batch is a tensor `(B,)`.
        """
        first, *others = parts
        if not others:
            return first
        length, key = max(part.counted() for part in parts), first.batch_key()
        if any(part.batch_key() != key for part in others):
            raise ValueError("these recordings cannot share a batch: their sizes or their instruments differ")
        noise_var = batch_noise_var([part.noise_var for part in parts], [len(part.first()[0]) for part in parts])
        return cls(steps=lambda: batched(side_by_side(parts)), length=length, shape=first.shape, noise_var=noise_var)

    def batch_key(self) -> Hashable | None:
        """Equal for recordings that can be `joined`: those of one size and kind. It is `None` for a live source."""
        return None if self.length is None else kind_of(self.first())

    def __iter__(self) -> Generator[Step, None, None]:
        with contextlib.ExitStack() as stack:
            if isinstance(steps := self.steps(), Generator):
                stack.callback(steps.close)
            count = 0
            for count, step in enumerate(steps, 1):  # noqa: B007
                yield step
        if count < (self.length or 0):
            advice = "If its source can be read only once, give it length=None"
            warnings.warn(f"the acquisition gave {count} of its {self.length} steps. {advice}", stacklevel=2)

    def counted(self) -> int:
        """The `length`, for work that reads the recording more than once. A live source is refused."""
        if self.length is None:
            raise ValueError("this needs a stored recording, but a live source can be read only once")
        return self.length

    def frames(self, x: Tensor) -> Tensor:
        """One step's estimate `(B, *shape)` as its frames, `(K, H, W)` or `(K, B, H, W)`, in the units of the file."""
        x = x.mT if self.shape == (1,) else x  # a batch of numbers is a vector of sites
        x = x if self.support is None else x * self.support.to(x.device)
        for axis, side in zip((-2, -1), self.crop or (), strict=False):
            x = x.narrow(axis, x.shape[axis] // 2 - side // 2, side)
        frames = self.unit / self.gain * (x.transpose(0, 1) if len(self.shape) == 3 else x[None])
        return frames if len(x) > 1 else frames[:, 0]

    def in_unit(self, unit: float) -> "Acquisition":
        """The same recording, with `y` divided by another `unit`."""
        if (factor := self.unit / unit) == 1:
            return self
        noise_var = None if self.noise_var is None else self.noise_var * factor**2
        return dataclasses.replace(
            self, steps=lambda: ((factor * y, A) for y, A in self), unit=unit, noise_var=noise_var
        )

    def first(self) -> Step:
        """The first step, with no file left open."""
        if isinstance(source := self.steps(), Iterator) and source is self.steps():
            self._read_once()
        with contextlib.closing(iter(self)) as steps:
            if (step := next(steps, None)) is None:
                raise ValueError("the acquisition holds no measurements")
            return step

    def _read_once(self) -> None:
        if not isinstance(self.steps, ReadOnce):
            object.__setattr__(self, "steps", ReadOnce(self.steps))


def kind_of(step: Step) -> Hashable:
    """Equal for steps that can share a batch."""
    y, A = step
    return A.in_shape, A.out_shape, y.shape[1:], A._matched(y[:0])[0].dtype, scaled(A.properties)


def side_by_side(parts: Sequence[Acquisition]) -> Generator[Sequence[Step | None], None, None]:
    """Each recording's next step, or `None` once it has ended."""
    with contextlib.ExitStack() as stack:
        yield from itertools.zip_longest(*(stack.enter_context(contextlib.closing(iter(part))) for part in parts))


def batched(frames: Iterable[Sequence[Step | None]]) -> Iterator[Step]:
    """Steps that are `side_by_side` as the steps of one batch."""
    batcher, last = None, dict[int, Step]()
    for steps in frames:
        last |= {index: step for index, step in enumerate(steps) if step is not None}
        ys = [y if step else y * math.nan for (y, _), step in zip(last.values(), steps, strict=True)]
        if len(sizes := {tuple(y.shape[1:]) for y in ys}) > 1:
            raise ValueError(f"these recordings cannot share a batch: in one frame they hold {sorted(sizes)} readings")
        batcher = batcher or Batcher([len(y) for y in ys])
        yield torch.cat(ys) if len(ys) > 1 else ys[0], batcher([A for _, A in last.values()])


def batch_noise_var(noise_vars: Sequence[Any], rows: Sequence[int]) -> Any:
    """The number that all share, or else each row's, `(B,)`; `None` unless all are known."""
    if None in noise_vars or len(set(noise_vars)) == 1:
        return None if None in noise_vars else noise_vars[0]
    return torch.tensor(noise_vars).repeat_interleave(torch.tensor(rows))


def unit_of(y: Tensor) -> float:
    """1, or a power of two near the size of values whose fourth powers would leave the range of single precision."""
    size = float(y.nan_to_num().abs().double().square().mean().sqrt())
    exponent = round(math.log2(size)) if size else 0
    return 2.0**exponent if abs(exponent) > _MAX_EXPONENT else 1.0


class ReadOnce(Generic[T]):
    """A source that cannot be read again, such as a pipe, but whose first few items can be peeked at.

    Each call starts a pass from the beginning, until one pass has gone beyond those items.
    """

    def __init__(self, start: Callable[[], Iterable[T]]) -> None:
        self._start, self._taken = start, 0
        self._source: Iterator[T] | None = None
        self._kept: list[T] = []

    def __call__(self) -> Generator[T, None, None]:
        for index in itertools.count():
            if index < len(self._kept):
                yield self._kept[index]
                continue
            if index < self._taken:
                raise ValueError(f"this source can be read only once, and {self._taken} of its frames are gone")
            self._source = iter(self._start()) if self._source is None else self._source
            try:
                item = next(self._source)
            except StopIteration:
                return
            self._taken += 1
            self._kept = [*self._kept, item] if self._taken <= _PEEKABLE_ITEMS else []
            yield item
