"""What a filter may offer the trainer. Each is optional, and a filter needs only the method, not the base class."""

from contextlib import AbstractContextManager
from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from torch_sparse_kf import Filter


@runtime_checkable
class HasSideLoss(Protocol):
    """A filter with outputs beside its estimate, such as error bars, which the usual loss would leave untrained."""

    def side_loss(self, state: Any, truths: Tensor, noise_var: Tensor | None) -> Tensor:
        """A further loss `(B,)` for one frame, given the `truths` so far `(B, T, *shape)` and any true `noise_var`."""


@runtime_checkable
class TakesNoiseVar(Protocol):
    """A filter that can be told each batch's noise variance."""

    def with_noise_var(self, noise_var: Tensor) -> AbstractContextManager[None]:
        """Within this block the filter takes `noise_var` `(B,)`. NaN marks a sample that must estimate its own."""


@runtime_checkable
class AdoptsWeights(Protocol):
    """A filter that can start from a trained model of another kind, when a recipe's `init` names one."""

    def adopt(self, other: Filter) -> None:
        """Take over what fits of `other`, or raise a `ValueError` that says what would."""
