"""Where an operator keeps what it has worked out or uploaded."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_sparse_kf._checks import has_values
from torch_sparse_kf._tensors import has_double

Kept = TypeVar("Kept")
_Key = tuple[str, torch.device, torch.dtype]


@dataclass
class _Shared:
    device: torch.device
    entries: dict[_Key, tuple[Tensor, Any]] = field(default_factory=dict)


class DeviceCache:
    """Tensors for each device and dtype. One that depends on a `source` alone serves every frame with that source."""

    def __init__(self, shared: _Shared | None = None) -> None:
        self._own: dict[_Key, tuple[Tensor | None, Any]] = {}
        self._shared = shared or _Shared(torch.device("cpu"))

    def __reduce__(self) -> tuple[Any, ...]:
        return DeviceCache, ()  # a copy may be opened where the device does not exist

    @property
    def device(self) -> torch.device:
        """Where the operator was last moved or used. The next frame's constants are made there."""
        return self._shared.device

    def move_to(self, device: torch.device) -> None:
        self._shared.device = device

    def for_another_frame(self) -> "DeviceCache":
        return DeviceCache(self._shared)

    def get(self, name: str, like: Tensor, compute: Callable[[], Kept], source: Tensor | None = None) -> Kept:
        """The result of `compute`, a tensor or a tuple of them, for the device and dtype of `like`."""
        if not has_values(like):
            return compute()
        if source is not None:
            self._shared.device = like.device
        return self._kept((name, like.device, like.dtype), compute, source)

    def uploaded(self, name: str, source: Tensor) -> Tensor:
        """`source` on the device, if that can hold it unrounded."""
        if source.device == self.device or not can_hold(self.device, source):
            return source
        return self._kept((f"all of {name}", self.device, source.dtype), lambda: source.to(self.device), source)

    def _kept(self, key: _Key, compute: Callable[[], Kept], source: Tensor | None) -> Kept:
        for entries in (self._own, self._shared.entries):
            if (entry := entries.get(key)) is not None and entry[0] is source:
                return entry[1]
        tracking = torch.is_grad_enabled()
        # A tensor made in inference mode would break a later training step.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            value = compute()
            parts: Any = value if isinstance(value, tuple) else (value,)
            if any(part.is_inference() for part in parts):
                value = copy.deepcopy(value)
        is_learned = source is not None and source.requires_grad
        if not is_learned and all(has_values(part) and not part.requires_grad for part in parts):
            self._own[key] = source, value
            if source is not None:
                self._shared.entries[key] = source, value
        return value


def can_hold(device: torch.device, tensor: Tensor) -> bool:
    return has_double(device) or tensor.dtype not in (torch.float64, torch.complex128)


def destination(convert: Callable[[Tensor], Tensor], device: torch.device) -> torch.device | None:
    """Where a module's `.to(...)` takes what is on `device`; `None` for "meta", which would lose the values."""
    target = convert(torch.empty(0, dtype=torch.uint8, device=device)).device
    return None if target.type == "meta" else target
