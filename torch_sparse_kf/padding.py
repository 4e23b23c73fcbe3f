"""Sequences of unequal length in one batch."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_sparse_kf._tensors import check_tensor
from torch_sparse_kf.filters.base import Filter
from torch_sparse_kf.state import State


class Padding:
    """The frames of `y` `(B, T, ...)` after each sample's end. They are tracked as a gap, and then thrown away."""

    def __init__(self, lengths: Tensor | Sequence[int], y: Tensor) -> None:
        given, shape = torch.as_tensor(lengths), check_tensor("y", y).shape
        if y.ndim < 3 or given.shape != shape[:1] or given.is_floating_point() or given.dtype == torch.bool:
            raise ValueError(f"lengths must hold an integer for each sample of y {tuple(shape)}, got {given.tolist()}")
        self.lengths = given.cpu()
        if not 1 <= self.lengths.min() <= self.lengths.max() <= shape[1]:
            raise ValueError(f"lengths must lie between 1 and the {shape[1]} frames of y, got {given.tolist()}")
        self._is_real = torch.arange(shape[1]) < self.lengths[:, None]
        self._samples = {length: (self.lengths == length).nonzero()[:, 0] for length in set(self.lengths.tolist())}
        self._last: dict[int, State] = {}
        self._seen = itertools.count(1)

    def filled(self, values: Tensor, fill: float) -> Tensor:
        """`values` `(B, T, ...)`, with `fill` in place of whatever the padding held."""
        is_real = self._is_real.to(values.device).reshape(*self._is_real.shape, *[1] * (values.ndim - 2))
        return torch.where(is_real, values, fill)

    def known(self, inputs: Tensor | None, fill: float) -> Tensor | None:
        """Likewise for a control or time steps, unless the batch shares them."""
        is_padded = isinstance(inputs, Tensor) and inputs.shape[:2] == self._is_real.shape
        return self.filled(inputs, fill) if inputs is not None and is_padded else inputs

    def watch(self, state: State) -> None:
        """See each frame's state in turn, and keep those at which a sample ends."""
        if (length := next(self._seen)) in self._samples:
            self._last[length] = state

    def state(self) -> State:
        """Each sample's, at its own end."""
        order = torch.cat([self._samples[length] for length in self._last]).argsort()
        return State.cat([state[self._samples[length]] for length, state in self._last.items()])[order]

    def ended(self, x: Tensor, filter: Filter, lag: int) -> Tensor:
        """The estimates of a tracker with a `lag`, with each sample's last ones from its last state, as when alone."""
        for length, state in self._last.items():
            samples = self._samples[length].to(x.device)
            for age in range(min(lag, length)):
                frame = (filter.smoothed(state, age) if age else state.x)[samples].to(x.dtype)
                x[samples, length - 1 - age] = frame.clamp(min=0) if filter.nonnegative else frame
        return x
