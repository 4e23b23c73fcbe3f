"""What a filter carries from one frame to the next."""

import dataclasses
import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, TypeVar, dataclass_transform

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.nn import functional
from torch.utils import _pytree as pytree

from torch_sparse_kf import migrations
from torch_sparse_kf._files import PathLike, read_tensors, write_file
from torch_sparse_kf._tensors import complex_dtype, per_sample, real_dtype
from torch_sparse_kf.dynamics.base import Belief, Inputs
from torch_sparse_kf.frames import SampleFrames, as_leaf, from_leaf, of_each, shared

_FORMAT = "torch-sparse-kf state"
_VERSION = 4
_STATE_TYPES: dict[str, type["State"]] = {}
S = TypeVar("S", bound="Frozen")


def _tag(kind: type) -> str:
    """The package and the class, so that a user's state cannot be taken for ours, and a class may change its file."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__qualname__}"


def _flattened(state: Any) -> tuple[list[Any], list[list[str]]]:
    """The fields that are set, with their names and those of the others, as `torch.export.register_dataclass` would."""
    fields = {name: as_leaf(field) if name == "frame" else field for name, field in state._fields().items()}
    names = [[name for name, field in fields.items() if (field is None) == unset] for unset in (False, True)]
    return [fields[name] for name in names[0]], names


def _flattened_with_keys(state: Any) -> tuple[list[Any], list[list[str]]]:
    leaves, names = _flattened(state)
    return list(zip(map(pytree.GetAttrKey, names[0]), leaves, strict=True)), names


def _unflattened(kind: Callable[..., Any], leaves: Iterable[Any], names: list[list[str]]) -> Any:
    fields = dict(zip(names[0], leaves, strict=True)) | dict.fromkeys(names[1])
    return kind(**{name: from_leaf(field) if name == "frame" else field for name, field in fields.items()})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Frozen:
    """Makes every subclass a frozen dataclass that `torch.compile` and `torch.export` see through."""

    __dataclass_fields__: ClassVar[dict[str, Any]]
    zero_padded: ClassVar[tuple[str, ...]] = ()
    """The fields whose size may differ between states, and which mean the same with zeros appended."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True, eq=False)(cls)
        pytree.register_pytree_node(
            cls,
            _flattened,
            lambda leaves, names: _unflattened(cls, leaves, names),
            serialized_type_name=f"{cls.__module__}.{cls.__qualname__}",
            flatten_with_keys_fn=_flattened_with_keys,
        )
        _STATE_TYPES[_tag(cls)] = cls  # type: ignore[assignment]

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        if not (torch.compiler.is_compiling() or hasattr(self, "__post_init__")):
            other = object.__new__(type(self))  # a frozen class sets its fields slowly, and a step makes several states
            vars(other).update(vars(self), **changes)
            if len(vars(other)) == len(self.__dataclass_fields__):
                return other
        return type(self)(**(self._fields() | changes))

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        fields = self._fields().items()
        parts = {name: field._map(function) for name, field in fields if isinstance(field, Frozen)}
        return self.replace(**parts, **{name: function(field) for name, field in fields if isinstance(field, Tensor)})


def _joined(name: str, fields: list[Any], batches: list[int], *, pads: bool = False) -> Any:
    """One field of several states, whose batches have these sizes."""
    first = fields[0]
    if isinstance(first, Frozen) and all(type(field) is type(first) for field in fields):
        columns = {key: [getattr(field, key) for field in fields] for key in first._fields() if key != "frame"}
        joined = {key: _joined(key, column, batches, pads=key in first.zero_padded) for key, column in columns.items()}
        return first.replace(**joined)
    if all(isinstance(field, Tensor) and field.ndim for field in fields):
        size = [max(sizes) for sizes in zip(*(field.shape[1:] for field in fields), strict=False)]
        if pads:
            spare = [[(0, most - own) for most, own in zip(size, field.shape[1:], strict=True)] for field in fields]
            fields = [functional.pad(field, sum(ends[::-1], ())) for field, ends in zip(fields, spare, strict=True)]
        if all(list(field.shape[1:]) == size for field in fields):
            return torch.cat([field.expand(batch, *size) for field, batch in zip(fields, batches, strict=True)])
    elif all(type(field) is type(first) and field == first for field in fields):
        return first
    found = dict.fromkeys(str(tuple(field.shape) if isinstance(field, Tensor) else field)[:40] for field in fields)
    raise ValueError(f"these states cannot share a batch, since they differ in {name}: {' and '.join(found)}")


class GuardState(Frozen):
    """What a `Guard` found in the last frame, and what it takes to be usual.

    Attributes:
        outliers: The readings that it set aside, boolean `(B, M)`.
        prediction_gain: What it multiplied the prediction by, `(B,)`: 1 as a rule, and 0 where it let go of it.
        innovation_power: The usual mean square of `y - A prediction`, by which it knows a surprise, `(B,)`.
        column_power: The usual energy of each column of a vector's matrix, by which it knows a pause, `(B, N)`.
        suspect_pattern: What the last suspect readings would add to the signal, until measured again, `(B, *shape)`.
        agreement: A running mean of how well the predictions have matched the readings, at most 1, `(B,)`.
    """

    outliers: Tensor | None = None
    prediction_gain: Tensor | None = None
    innovation_power: Tensor | None = None
    column_power: Tensor | None = None
    suspect_pattern: Tensor | None = None
    agreement: Tensor | None = None
    zero_padded = ("outliers",)


class Calibration(Frozen):
    """Error bars that were checked against the data, and what the check remembers. Shapes are `(B,)` unless given.

    Attributes:
        std: The error bars, `(B, *shape)`.
        scale: The factor on the filter's own variances.
        variance: The mean variance of an entry at the last measured frame.
        age: The time since that frame; infinite before the first.
        response: That frame's readings of a fixed probe, which show whether its patterns repeat, `(B, M)`.
        trial: The running mean of the trials' `errors`, `(B, 4)`.
        readings: How many readings that mean is worth.
        unseen: The part of the last rehearsal's error that no frame has measured since, `(B, *shape)`.
        update: The last estimate less its prediction, `(B, *shape)`.
        change: The running mean of its square, `(B, *shape)`.
        correlation: That of the correlation of successive updates.
        interval: That of the time between them.
        updates: How many updates those means are worth.
    """

    std: Tensor
    scale: Tensor
    variance: Tensor
    age: Tensor
    response: Tensor | None = None
    trial: Tensor
    readings: Tensor
    unseen: Tensor
    update: Tensor
    change: Tensor
    correlation: Tensor
    interval: Tensor
    updates: Tensor
    zero_padded = ("response",)


class State(Frozen):
    """An immutable filter state. A subclass adds fields by annotating them: batch-first tensors, numbers or `None`.

    `state[index]` takes some samples and `State.cat` joins states, so streams can leave a batch and enter it.

    Attributes:
        x: The newest estimate, `(B, *shape)`.
        frame: The number of frames seen, which is the index of the next one. If the samples differ in that,
            `list(state.frame)` gives the number of each.
        memory: What the dynamics remember, if anything.
        converged: Whether the last update met its solver's tolerance and `fits`, `(B,)`.
        fits: False where the estimate misses the frame's measurements by far more than noise would, `(B,)`.
        control: A known input that `predict` adds to the prediction; `None` between steps.
        u: The frame's control, if the dynamics take it themselves.
        dt: The time since the frame before, `(B,)`, if it was given.
        prior: The predicted `Belief` on its way into `update`, if the dynamics give more than a mean.
        subframes: Set where the operator declares that the signal's first axis is time.
        guard: What the filter's `Guard` found and remembers, if it has one.
        calibration: The checked error bars, if they were asked for and the filter is not taken at its word.
        unit: In a state that `track_file` saved, what `x` must be multiplied by to be in the units of its file.
        written_by: In such a state, the filter's name, arguments and gains as JSON, by which a resumed run goes on.

    Examples:
        >>> State(x=torch.zeros(2, 5)).to(torch.float64).x.dtype
        torch.float64
        >>> State.cat([State(x=torch.zeros(2, 5), frame=3), State(x=torch.ones(1, 5), frame=7)])[1:].frame
        SampleFrames(3, 7)
    """

    x: Tensor
    frame: int = 0
    memory: Tensor | None = None
    converged: Tensor | None = None
    fits: Tensor | None = None
    control: Tensor | None = None
    u: Tensor | None = None
    dt: Tensor | None = None
    prior: Belief | None = None
    subframes: bool | None = None
    guard: GuardState | None = None
    calibration: Calibration | None = None
    unit: float | None = None
    written_by: str | None = None

    @property
    def inputs(self) -> Inputs:
        """What the dynamics are told of the frame to predict."""
        return Inputs(self.frame, self.u, self.dt, bool(self.subframes))

    @property
    def outliers(self) -> Tensor | None:
        """The readings that a guard set aside in the last frame, boolean `(B, M)`."""
        return None if self.guard is None else self.guard.outliers

    @property
    def prediction_gain(self) -> Tensor | None:
        """What a guard multiplied the last prediction by, `(B,)`."""
        return None if self.guard is None else self.guard.prediction_gain

    def __getitem__(self, index: int | slice | Sequence[int] | Tensor) -> Self:
        """The samples that a number, a slice, a list of numbers or a mask picks. The batch axis stays."""
        batch = len(self.x)
        frames, samples = of_each(self.frame, batch), picked(index, batch)
        rows = torch.tensor(samples).to(self.x.device)
        # A field with a single row, such as the covariance of a given model, is shared by all samples.
        state = self._map(lambda field: field[rows] if field.shape[:1] == (batch,) else field)
        return state.replace(frame=shared(frames[sample] for sample in samples))

    @classmethod
    def cat(cls, states: Sequence[Self]) -> Self:
        """The samples of several states of one filter, in order, as one batch. Each keeps its own frame number."""
        if len({type(state) for state in states}) != 1 or not isinstance(states[0], State):
            raise TypeError(f"states must be one or more of one class, got {[type(each).__name__ for each in states]}")
        return states[0] if len(states) == 1 else states[0]._followed_by(states[1:])

    def _followed_by(self, others: Sequence[Self]) -> Self:
        """`cat`, which a subclass overrides if it holds more than tensors."""
        states = [self, *others]
        frames = [frame for state in states for frame in of_each(state.frame, len(state.x))]
        return _joined("class", states, [len(state.x) for state in states]).replace(frame=shared(frames))

    def detach(self) -> Self:
        """A copy cut from the autograd graph."""
        return self._map(Tensor.detach)

    def to(self, target: torch.device | str | torch.dtype) -> Self:
        """A copy on another device, or in another precision; real, complex and integer fields keep their kind."""
        if not isinstance(target, torch.dtype):
            return self._map(lambda field: field.to(target))
        real = real_dtype(target)

        def convert(field: Tensor) -> Tensor:
            if field.is_complex():
                return field.to(complex_dtype(real))
            return field.to(real) if field.is_floating_point() else field

        return self._map(convert)

    def save(self, path: PathLike) -> None:
        """Write a versioned safetensors file, which `Tracker.load_state` reads."""
        fields = {name: each._fields() if isinstance(each, Frozen) else each for name, each in self._fields().items()}
        fields["frame"] = list(self.frame) if isinstance(self.frame, SampleFrames) else self.frame
        for name, field in list(fields.items()):
            if isinstance(field, dict):
                fields |= {name: {}} | {f"{name}/{key}": tensor for key, tensor in field.items()}
        tensors = {name: field.detach().cpu() for name, field in fields.items() if isinstance(field, Tensor)}
        header = {
            "version": _VERSION,
            "type": _tag(type(self)),
            "plain": {name: field for name, field in fields.items() if name not in tensors},
            "complex": [name for name, field in tensors.items() if field.is_complex()],
        }
        stored = {
            name: (torch.view_as_real(field.resolve_conj()) if field.is_complex() else field).contiguous().clone()
            for name, field in tensors.items()
        }
        write_file(path, safetensors.torch.save(stored, {_FORMAT: json.dumps(header)}))


def picked(index: int | slice | Sequence[int] | Tensor, batch: int) -> list[int]:
    if not (samples := torch.arange(batch)[index.cpu() if isinstance(index, Tensor) else index].reshape(-1).tolist()):
        raise IndexError(f"the index picks none of the state's {batch} samples")
    return samples


def next_frame(state: State | Tensor | None) -> int:
    """The index of the frame that follows a state, or a first mean."""
    return state.frame if isinstance(state, State) else 0


def field_of(state: State, name: str) -> Tensor:
    """The tensor `name`, stored or worked out, as `Tracker` records it."""
    if not isinstance(field := getattr(state, name, None), Tensor):
        known = [key for key in dir(state) if not key.startswith("_") and isinstance(getattr(state, key), Tensor)]
        hint = ", which only a filter with a guard has; see make_filter" if hasattr(GuardState, name) else ""
        raise ValueError(f"record must be one of {', '.join(known)}; got {name!r}{hint}")
    return field


def select(chosen: Tensor, first: Frozen, otherwise: S) -> S:
    """Samples of `first` where `chosen` `(B,)` holds, and of `otherwise` elsewhere."""
    merged = {}
    for name, fallback in otherwise._fields().items():
        field = getattr(first, name)
        if isinstance(field, Tensor) and isinstance(fallback, Tensor) and field is not fallback:
            merged[name] = torch.where(per_sample(chosen, fallback), field, fallback)
    return otherwise.replace(**merged)


class StoredState(NamedTuple):
    """A state's file. Its `fields` can be read before the filter is built, which imports its class."""

    path: PathLike
    version: int
    tag: str
    fields: dict[str, Any]

    @classmethod
    def read(cls, path: PathLike) -> Self:
        if not Path(path).is_file():
            raise FileNotFoundError(f"{path}: no such file")
        try:
            header, fields = read_tensors(path, _FORMAT)
        except ValueError as error:
            raise ValueError(f"{path} is not a tracker state written by State.save") from error
        if (version := header["version"]) > _VERSION:
            raise ValueError(f"{path} has state format {version}; upgrade torch-sparse-kf to read it")
        fields |= {name: torch.view_as_complex(fields[name]) for name in header["complex"]} | header["plain"]
        if isinstance(fields["frame"], list):
            fields["frame"] = shared(fields["frame"])
        for name in [name for name in fields if "/" in name]:
            owner, _, key = name.partition("/")
            fields[owner][key] = fields.pop(name)
        return cls(path, version, header["type"], migrations.state_fields(version, fields))

    def holds(self, kind: type[State]) -> bool:
        return self._kind() is kind

    def state_for(self, filter: object) -> State:
        if (kind := self._kind()) is None:
            raise ValueError(f"{self.path} holds a {self.tag}, which belongs to another filter")
        kinds = {"guard": GuardState, "calibration": Calibration}
        parts = {name: part(**self.fields[name]) for name, part in kinds.items() if self.fields.get(name)}
        return migrations.state_for(filter, self.version, kind(**self.fields | parts))

    def _kind(self) -> type[State] | None:
        return _STATE_TYPES.get(migrations.state_tag(self.version, self.tag, list(_STATE_TYPES)))
