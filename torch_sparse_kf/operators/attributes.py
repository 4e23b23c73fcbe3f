"""The default `frame_state` of an operator: its tensors and numbers, and those of its parts under their paths."""

import functools
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn


def collected(module: nn.Module) -> dict[str, Any]:
    """Learned parameters are left out, since they belong to the checkpoint and not to a frame."""
    entries = {name: value for name, value in (vars(module) | module._buffers).items() if _is_stored(value)}
    for prefix, part in module.named_children():
        own = part.frame_state() if hasattr(part, "frame_state") else collected(part)  # type: ignore[operator]
        entries |= {f"{prefix}.{name}": value for name, value in own.items()}
    return entries


def assign(module: nn.Module, entries: Mapping[str, Any]) -> None:
    for name in entries.keys() & (vars(module).keys() | module._buffers.keys()):
        setattr(module, name, entries[name])
    for prefix, part in module.named_children():
        own = {name.partition(".")[2]: value for name, value in entries.items() if name.startswith(f"{prefix}.")}
        getattr(part, "load_frame_state", functools.partial(assign, part))(own)


def _is_stored(value: object) -> bool:
    sizes = value if isinstance(value, tuple) else (value,)
    return isinstance(value, Tensor) or type(value) is float or all(type(size) is int for size in sizes)
