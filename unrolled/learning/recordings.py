"""The sequences from which dynamics are learned."""

from typing import NamedTuple

from torch import Tensor

from torch_sparse_kf import Filter


class Recording(NamedTuple):
    """One real sequence, in the units of its source.

    Attributes:
        y: The measurements `(T, M)`, with NaN where one is missing.
        A: Their matrices `(T, M, N)`, which may be one matrix expanded; or `None` where `y` reads the sites themselves.
        shape: The signal's, `(N,)` or `(H, W)`.
        x: The truth `(T, N)`, if it is known.
    """

    y: Tensor
    A: Tensor | None
    shape: tuple[int, ...]
    x: Tensor | None = None


class Fitted(NamedTuple):
    """What a family of models found: a frozen filter, a phrase that says what it is, and its mean noise variance."""

    filter: Filter
    description: str
    noise_var: float
