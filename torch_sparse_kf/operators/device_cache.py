"""Where an operator's constants live."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import has_values
from torch_sparse_kf._tensors import has_double


class Residence:
    """Shared by an operator and the maps of its frames, so that what they have in common is uploaded once.

    `device` is where the operator was last moved or used. The next frame's constants are made there.
    """

    def __init__(self) -> None:
        self.device = torch.device("cpu")
        self._kept: dict[tuple[str, torch.device, torch.dtype], tuple[Tensor, Tensor]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Residence, ()  # a copy may be opened where the device does not exist

    def kept(self, name: str, source: Tensor, like: Tensor, compute: Callable[[], Tensor]) -> Tensor:
        """The result of `compute`, which depends on `source` alone, for the device and dtype of `like`."""
        if not has_values(like):
            return compute()
        self.device = like.device
        return self._remembered((name, like.device, like.dtype), source, compute)

    def here(self, name: str, source: Tensor) -> Tensor:
        """`source` on the device, if that can hold it unrounded."""
        if source.device == self.device or not can_hold(self.device, source):
            return source
        return self._remembered((f"all of {name}", self.device, source.dtype), source, lambda: source.to(self.device))

    def _remembered(
        self, key: tuple[str, torch.device, torch.dtype], source: Tensor, make: Callable[[], Tensor]
    ) -> Tensor:
        if (pair := self._kept.get(key)) is not None and pair[0] is source:
            return pair[1]
        value = make()
        if not source.requires_grad and not value.is_inference() and has_values(value):
            self._kept[key] = source, value
        return value


def can_hold(device: torch.device, tensor: Tensor) -> bool:
    return has_double(device) or tensor.dtype not in (torch.float64, torch.complex128)


def destination(convert: Callable[[Tensor], Tensor], device: torch.device) -> torch.device | None:
    """Where a module's `.to(...)` takes what is on `device`; `None` for "meta", which would lose the values."""
    target = convert(torch.empty(0, dtype=torch.uint8, device=device)).device
    return None if target.type == "meta" else target
