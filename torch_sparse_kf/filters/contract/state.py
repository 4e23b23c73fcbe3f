"""What a filter carries from one frame to the next."""

import dataclasses
import json
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, Self, TypeVar, dataclass_transform

import safetensors
import safetensors.torch
import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from torch_sparse_kf._files import PathLike, atomic_output, read_tensors
from torch_sparse_kf._tensors import complex_dtype, per_sample, real_dtype
from torch_sparse_kf.filters.contract.frame_count import as_leaf, from_leaf

_FORMAT = "torch-sparse-kf state"
_VERSION = 3  # 1 named a state by its class alone and had no dictionaries of tensors; 2 had no `robust` fields
_OWN_PACKAGES = ("torch_sparse_kf.", "unrolled.")
_STATE_TYPES: dict[str, type["State"]] = {}
S = TypeVar("S", bound="State")


def _tag(kind: type) -> str:
    """The package and the class, so that a user's state cannot be taken for ours, and a class may change its file."""
    return f"{kind.__module__.partition('.')[0]}.{kind.__qualname__}"


def _flattened(state: Any) -> tuple[list[Any], list[list[str]]]:
    """The fields that are set, with their names and those of the others, as `torch.export.register_dataclass` would."""
    fields = state._fields() | {"frame": as_leaf(state.frame)}
    names = [[name for name, field in fields.items() if (field is None) == unset] for unset in (False, True)]
    return [fields[name] for name in names[0]], names


def _flattened_with_keys(state: Any) -> tuple[list[Any], list[list[str]]]:
    leaves, names = _flattened(state)
    return list(zip(map(pytree.GetAttrKey, names[0]), leaves, strict=True)), names


def _unflattened(kind: Callable[..., Any], leaves: Iterable[Any], names: list[list[str]]) -> Any:
    fields = dict(zip(names[0], leaves, strict=True)) | dict.fromkeys(names[1])
    return kind(**fields | {"frame": from_leaf(fields["frame"])})


@dataclass_transform(frozen_default=True, kw_only_default=True)
class _Frozen:
    """Makes every subclass a frozen dataclass that `torch.compile` and `torch.export` see through."""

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


class State(_Frozen):
    """An immutable filter state. A subclass adds fields by annotating them: batch-first tensors, numbers or `None`.

    Attributes:
        x: The newest estimate, `(B, *shape)`.
        frame: The number of frames seen, which is the index of the next one.
        memory: What the dynamics remember, if anything.
        converged: Whether the last update met its solver's tolerance and `fits`, `(B,)`.
        fits: False where the estimate misses the frame's measurements by far more than noise would, `(B,)`.
        control: A known input on its way into `predict`; `None` between steps.
        outliers: The readings that a `robust` filter set aside in the last frame, boolean `(B, M)`.
        prediction_gain: What it multiplied its prediction by, `(B,)`: 1 as a rule, and 0 where it let go of it.
        innovation_power: The usual mean square of `y - A prediction`, by which it knows a surprise, `(B,)`.
        operator_power: The usual energy of each column of a vector's matrix, by which it knows a pause, `(B, N)`.
        unit: In a state that `track_file` saved, what `x` must be multiplied by to be in the units of its file.

    Examples:
        >>> State(x=torch.zeros(2, 5)).to(torch.float64).x.dtype
        torch.float64
    """

    x: Tensor
    frame: int = 0
    memory: Tensor | None = None
    converged: Tensor | None = None
    fits: Tensor | None = None
    control: Tensor | None = None
    outliers: Tensor | None = None
    prediction_gain: Tensor | None = None
    innovation_power: Tensor | None = None
    operator_power: Tensor | None = None
    unit: float | None = None

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed."""
        return type(self)(**(self._fields() | changes))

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
        fields = self._fields()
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
        with atomic_output(path) as temporary:
            temporary.write_bytes(safetensors.torch.save(stored, {_FORMAT: json.dumps(header)}))

    def _fields(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    def _map(self, function: Callable[[Tensor], Tensor]) -> Self:
        fields = self._fields().items()
        return self.replace(**{name: function(field) for name, field in fields if isinstance(field, Tensor)})


def next_frame(state: State | Tensor | None) -> int:
    """The index of the frame that follows a state, or a first mean."""
    return state.frame if isinstance(state, State) else 0


def field_of(state: State, name: str) -> Tensor:
    """The tensor `name`, stored or worked out, as `Tracker` records it."""
    if not isinstance(field := getattr(state, name, None), Tensor):
        known = [key for key in dir(state) if not key.startswith("_") and isinstance(getattr(state, key), Tensor)]
        raise ValueError(f"record must be one of {', '.join(known)}; got {name!r}")
    return field


def select(chosen: Tensor, first: State, otherwise: S) -> S:
    """Samples of `first` where `chosen` `(B,)` holds, and of `otherwise` elsewhere."""
    merged = {}
    for name, fallback in otherwise._fields().items():
        field = getattr(first, name)
        if isinstance(field, Tensor) and isinstance(fallback, Tensor) and field is not fallback:
            merged[name] = torch.where(per_sample(chosen, fallback), field, fallback)
    return otherwise.replace(**merged)


def load_state(path: PathLike) -> State:
    if not Path(path).is_file():
        raise FileNotFoundError(f"{path}: no such file")
    try:
        header, stored = read_tensors(path, _FORMAT)
    except ValueError as error:
        raise ValueError(f"{path} is not a tracker state written by State.save") from error
    if header["version"] > _VERSION:
        raise ValueError(f"{path} has state format {header['version']}; upgrade torch-sparse-kf to read it")
    # Format 1 does not name the package. There the library's own class comes first.
    known = (
        tag for tag, kind in _STATE_TYPES.items() if header["type"] == (tag if header["version"] > 1 else kind.__name__)
    )
    if (tag := min(known, key=lambda tag: not tag.startswith(_OWN_PACKAGES), default=None)) is None:
        raise ValueError(f"{path} holds a {header['type']}, which belongs to another filter")
    fields: dict[str, Any] = dict(stored)
    fields.update({name: torch.view_as_complex(fields[name]) for name in header["complex"]})
    fields |= header["plain"]
    for name in [name for name in fields if "/" in name]:
        owner, _, key = name.partition("/")
        fields[owner][key] = fields.pop(name)
    return _STATE_TYPES[tag](**fields)
