"""The augmented state `s = (x, memory)`, by which a Kalman filter is exact for linear dynamics with a memory.

The signal comes first, so the leading block of the upper triangular root of `s` is the root of `x` alone.
"""

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._tensors import with_jacobian
from torch_sparse_kf.dynamics.base import Belief, Dynamics
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.state import State


def is_needed(dynamics: Dynamics, state: State, predicted: State) -> bool:
    """Whether the memory is part of the hidden state: numbers of the signal's kind, in a shape that stays."""
    old, new = state.memory, predicted.memory
    if not (dynamics.memory_is_state and isinstance(old, Tensor) and isinstance(new, Tensor)):
        return False
    return old.dtype == new.dtype == state.x.dtype and old.shape == new.shape and old.shape[:1] == state.x.shape[:1]


def joined(x: Tensor, memory: Tensor | None, size: int) -> Tensor:
    """`s`, `(B, size)`. It is `x` alone where the covariance, of that `size`, does not cover the memory."""
    x = x.flatten(1)
    return x if memory is None or x.shape[1] == size else torch.cat([x, memory.reshape(len(x), -1)], 1)


def split(s: Tensor, like: State) -> dict[str, Tensor]:
    """The fields of a state that `s` holds."""
    size = like.x[0].numel()
    if like.memory is None or s.shape[1] == size:
        return {"x": s.reshape(like.x.shape)}
    return {"x": s[:, :size].reshape(like.x.shape), "memory": s[:, size:].reshape(like.memory.shape)}


def size_of(state: State) -> int:
    return state.x[0].numel() + (0 if state.memory is None else state.memory[0].numel())


def transition(dynamics: Dynamics, state: State) -> Tensor:
    """The derivative of the next `s` by this one, `(B, size, size)`."""
    size = size_of(state)

    def step(s: Tensor) -> Tensor:
        parts = split(s, state)
        belief, memory = dynamics.predict(Belief(parts["x"]), parts["memory"], state.inputs)
        return joined(belief.mean, memory, size)

    return with_jacobian(step, joined(state.x, state.memory, size))[1]


def embedding(dynamics: Dynamics, state: State) -> Tensor:
    """The derivative of the first `s` by the first mean, `(B, size, N)`: how a doubt about one enters the other."""
    size = size_of(state)
    jacobian = with_jacobian(lambda x: joined(x, dynamics.initial_memory(x), size), state.x)[1]
    return functional.pad(jacobian, (0, 0, 0, size - jacobian.shape[1]))


def first_root(dynamics: Dynamics, state: State, root: Tensor) -> Tensor:
    """The root of `s`, from that of `x` alone."""
    size = size_of(state)
    who = f"a covariance of {size} entries with the dynamics' memory, which their memory_is_state = False leaves out,"
    gaussian.check_size(who, len(root) * size**2, size**3, root)
    return functional.pad(root @ embedding(dynamics, state).mH, (0, 0, 0, size - root.shape[1]))


def padded(variance: Tensor, signal: int, size: int) -> Tensor:
    """A three-axis variance of the `signal`'s entries, as one of all of `s`."""
    if signal == size:
        return variance
    return functional.pad(gaussian.as_matrix(variance, signal), (0, size - signal, 0, size - signal))
