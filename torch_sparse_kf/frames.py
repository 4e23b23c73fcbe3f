"""What stands in for a state's frame number when one number will not do: in a traced step, and in a mixed batch."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.batching import PerSample, joined, samples_of


class TracedFrame:
    """Some frame after the first. A filter may ask whether it is zero, count on, and take a remainder as a tensor."""

    def __init__(self, count: Tensor) -> None:
        self.count = count

    def __bool__(self) -> bool:
        return not self < 1

    def __eq__(self, other: object) -> bool:
        return not self if isinstance(other, int) and other == 0 else self.__index__() == other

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

    def operator(self, A: Operator) -> Operator:
        """`A.at(self)`."""
        return A.at(self)  # type: ignore[arg-type]


class SampleFrames(TracedFrame):
    """A frame number for each sample, where they differ. It answers whatever has one answer for all of them."""

    def __init__(self, frames: Iterable[int]) -> None:
        self.frames = tuple(frames)

    def __iter__(self) -> Iterator[int]:
        return iter(self.frames)

    def __repr__(self) -> str:
        return f"SampleFrames{self.frames}"

    def __add__(self, frames: int) -> "SampleFrames":
        return SampleFrames(frame + frames for frame in self)

    def __mod__(self, period: int) -> Tensor:
        return torch.tensor(self.frames) % period

    def __index__(self) -> int:
        raise ValueError(
            f"the samples of this state are at different frames, {list(self)}, and something in the step changes with"
            " the frame's number. Index the state, and go on with the samples of each frame apart"
        )

    def __lt__(self, other: int) -> bool:
        return max(self) < other or (min(self) < other and self.__index__() < other)

    def operator(self, A: Operator) -> Operator:
        if isinstance(A, PerSample):
            parts = tuple(part.at(t) for part, t in zip(A.parts, self, strict=True))
            return A.at(0) if parts == A.parts else joined(parts)
        by_frame = {t: A.at(t) for t in set(self)}
        if all(each is A for each in by_frame.values()):
            return A
        return joined([samples_of(by_frame[t], [sample]) for sample, t in enumerate(self)])


def shared(frames: Iterable[int]) -> Any:
    """The frame of a batch whose samples are at these."""
    each = SampleFrames(frames)
    return each if min(each) < max(each) else min(each)


def of_each(frame: int | SampleFrames, batch: int) -> list[int]:
    return list(frame) if isinstance(frame, SampleFrames) else [frame] * batch


def latest(frame: int | SampleFrames) -> int:
    return max(frame) if isinstance(frame, SampleFrames) else frame


def as_leaf(frame: int | TracedFrame) -> Tensor | int:
    """Zero stays a constant, since filters treat a first frame apart."""
    if isinstance(frame, TracedFrame):
        return torch.tensor(frame.frames) if isinstance(frame, SampleFrames) else frame.count
    return torch.tensor(frame) if frame else 0


def from_leaf(leaf: object) -> object:
    if not isinstance(leaf, Tensor):
        return leaf
    return TracedFrame(leaf) if is_fake(leaf) or torch.compiler.is_compiling() else shared(leaf.reshape(-1).tolist())
