"""A sequence of operators, each made when its frame is asked for."""

from collections.abc import Callable

from torch import Tensor

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.operators.algebra import Compound
from torch_sparse_kf.operators.base import Operator


class PerFrame(Compound):
    """An instrument that changes: `A.at(t)` is `make(t)`. Called directly, it is the map of frame 0.

    Args:
        make: Gives the operator of a frame.
        frames: Their number, if the sequence ends.

    Examples:
        >>> from torch_sparse_kf.operators import PixelMask
        >>> PerFrame(lambda t: PixelMask((4, 4), rows=3, seed=t, redraw=False)).at(7).seed
        7
    """

    def __init__(self, make: Callable[[int], Operator], frames: int | None = None) -> None:
        first = make(0)
        super().__init__(first.in_shape, first.out_shape, first)
        self._make, self.frames, self.properties = make, frames, first.properties

    def at(self, frame: int) -> Operator:  # type: ignore[override]
        check_count("frame", frame, minimum=0)
        if self.frames is not None and frame >= self.frames:
            raise ValueError(f"the operators cover {self.frames} frames, but frame {frame} was asked for")
        return self._make(frame) if frame else self.parts[0]

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(y)

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.parts[0].row_energy(like)
