"""A state's frame number as `torch.export` sees it. A plain integer would tie the program to one frame."""

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake


class TracedFrame:
    """Some frame after the first. A filter may ask whether it is zero, count on, and take a remainder as a tensor."""

    def __init__(self, count: Tensor) -> None:
        self.count = count

    def __bool__(self) -> bool:
        return True

    def __eq__(self, other: object) -> bool:
        return False if isinstance(other, int) and other == 0 else self.__index__() == other

    def __add__(self, frames: int) -> "TracedFrame":
        return TracedFrame(self.count + frames)

    def __mod__(self, period: int) -> Tensor:
        return self.count % period

    def __index__(self) -> int:
        raise ValueError(
            "an exported step serves every frame, so it cannot look anything up by the frame's number: give it the"
            " frame's own operator, and dynamics that do not change with time"
        )

    def __lt__(self, other: int) -> bool:
        return False if other <= 1 else self.__index__() < other

    def __ge__(self, other: int) -> bool:
        return not self < other


def as_leaf(frame: "int | TracedFrame") -> Tensor | int:
    """Zero stays a constant, since filters treat a first frame apart."""
    return frame.count if isinstance(frame, TracedFrame) else torch.tensor(frame) if frame else 0


def from_leaf(leaf: object) -> object:
    if not isinstance(leaf, Tensor):
        return leaf
    return TracedFrame(leaf) if is_fake(leaf) or torch.compiler.is_compiling() else int(leaf)
