"""Where a picture's pixels lie."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

_Vector = tuple[float, ...]
_SAME_PLACE, _SAME_DIRECTION = 0.05, 1e-3  # millimetres, and a unit vector's entries


@dataclasses.dataclass(frozen=True)
class Geometry:
    """Pixel `(i, j)` of slice `s` has its centre at `corners[s] + i size[0] down + j size[1] across`.

    Lengths are in millimetres, and coordinates are DICOM's: towards the patient's left, back and head.

    Attributes:
        size: A pixel's height and width, and the slice's thickness, which is 0 if it is not known.
        corners: For each slice, the centre of its first pixel. It is empty if only the size is known.
        directions: For each slice, the unit vectors `down` and `across`, six numbers in all.
    """

    size: _Vector
    corners: tuple[_Vector, ...] = ()
    directions: tuple[_Vector, ...] = ()

    @classmethod
    def of(cls, size: Any, corners: Any = (), directions: Any = ()) -> "Geometry | None":
        """From a file's numbers, less those that make no sense: a size of zero, or directions that are not set."""
        size = np.array(size, float)
        corners, directions = np.reshape(corners, (-1, 3)), np.reshape(directions, (-1, 2, 3))
        if not np.isfinite(size).all() or size[:2].min() <= 0:
            return None
        lengths, size = np.linalg.norm(directions, axis=2, keepdims=True), tuple(size.clip(min=0).tolist())
        if not (np.isfinite(corners).all() and np.allclose(lengths, 1, atol=0.01)):
            return cls(size)
        rows = corners.astype(float).tolist(), (directions / lengths).reshape(-1, 6).tolist()
        return cls(size, *(tuple(map(tuple, each)) for each in rows))

    @classmethod
    def of_steps(cls, corner: np.ndarray, steps: np.ndarray, slices: Sequence[int] = (0,)) -> "Geometry | None":
        """From the vectors to the next row, the next column and the next slice."""
        size = np.linalg.norm(steps, axis=1)
        directions = [np.divide(steps[:2], size[:2, None].clip(min=1e-30))] * len(slices)
        return cls.of(size, corner + np.outer(slices, steps[2]), directions)

    def affine(self) -> np.ndarray | None:
        """From `(i, j, s, 1)` to millimetres, `(4, 4)`. It is `None` unless the slices are parallel and even."""
        if not self.corners or np.ptp(self.directions, axis=0).max() > _SAME_DIRECTION:
            return None
        (down, across), gaps = np.reshape(self.directions[0], (2, 3)), np.diff(self.corners, axis=0)
        if len(gaps) and (np.ptp(gaps, axis=0).max() > _SAME_PLACE or np.abs(gaps).max() < _SAME_PLACE):
            return None
        through = gaps.mean(0) if len(gaps) else np.cross(across, down) * (self.size[2] or 1)
        columns = self.size[0] * down, self.size[1] * across, through, self.corners[0]
        return np.vstack([np.stack(columns, 1), [0, 0, 0, 1]])

    def resliced(self, axis: int, slices: Sequence[int]) -> "Geometry | None":
        """The geometry of some slices across this axis of `(i, j, s)`, with the other two in the order `(s, i, j)`."""
        order = [*(each for each in (2, 0, 1) if each != axis), axis]
        if (affine := self.affine()) is None:
            return Geometry.of(np.take(self.size, order))
        return Geometry.of_steps(affine[:3, 3], affine[:3].T[order], slices)

    def shrunk(self, block: int) -> "Geometry":
        """The geometry after averaging blocks of `block` x `block` pixels."""
        steps = np.reshape(self.directions, (-1, 2, 3)) * np.array(self.size[:2])[:, None]
        corners = np.reshape(self.corners, (-1, 3)) + (block - 1) / 2 * steps.sum(1)
        size = block * self.size[0], block * self.size[1], self.size[2]
        return Geometry(size, tuple(map(tuple, corners.tolist())), self.directions)
