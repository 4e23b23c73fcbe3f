"""Working out how a user's `y` and `A` are laid out, from their shapes alone."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from torch_sparse_kf.data.arrays.stored import StoredArray


@dataclass(frozen=True)
class Layout:
    """One way to read the two arrays. Axes are 0 for first and -1 for last.

    Attributes:
        y_time: The axis of `y` that is time.
        A_time: The axis of `A` that is time, or `None` if one matrix serves every frame.
        A_rows: The axis of one frame's `A` that counts measurements.
        shape: Of what a row of `A` holds: `(N,)`, or `(H, W)` for a stack of patterns.
    """

    y_time: int
    A_time: int | None
    A_rows: int
    shape: tuple[int, ...]

    @property
    def is_usual(self) -> bool:
        """Whether `A` holds matrices, with any time axis at the same end as that of `y`."""
        return len(self.shape) == 1 and self.A_time in (None, self.y_time)

    def matrix(self, stored: np.ndarray) -> np.ndarray:
        """One frame's `A` as `(M, N)`."""
        return np.moveaxis(stored, self.A_rows, 0).reshape(-1, math.prod(self.shape))


def find_layout(
    y: StoredArray, A: StoredArray, time_axis: str | None, shape: tuple[int, ...] | None, *, pairs: bool = False
) -> Layout:
    """The one layout that fits. `y` has two axes. With `pairs` it may have two readings for each row of `A`."""
    times = {None: (0, -1), "first": (0,), "last": (-1,)}[time_axis]
    fitting = [layout for time in times for layout in _layouts(time, y.shape[time], y.shape[-1 - time], A.shape)]
    if pairs:
        even = [time for time in times if y.shape[-1 - time] % 2 == 0]
        fitting = [layout for layout in fitting if layout.y_time in even]
        fitting += [each for time in even for each in _layouts(time, y.shape[time], y.shape[-1 - time] // 2, A.shape)]
    arrays = f"{y.label} {y.shape} and {A.label} {A.shape}"
    if not fitting:
        flipped = len(A.shape) == 2 and A.shape[1] in y.shape and A.shape[0] not in y.shape
        expected = "y (T, M) or (M, T) with A (M, N), (T, M, N) or (M, N, T)"
        doubled = "; for two readings a pattern, pass --pairs" if not pairs and 2 * sum(A.shape[:1]) in y.shape else ""
        raise ValueError(f"{arrays} do not fit: expected {expected}{'; is A transposed?' if flipped else doubled}")
    if shape is not None:
        sizes = " or ".join(sorted({str(layout.shape) for layout in fitting}))
        fitting = [layout for layout in fitting if layout.shape in (shape, (math.prod(shape),))]
        if not fitting:
            raise ValueError(f"--shape {shape} does not fit {A.label}, whose rows hold {sizes} entries")
    # Matrices (T, M, N) would also pass for T patterns of M x N, so the usual layouts come first.
    fitting = [layout for layout in fitting if layout.is_usual] or fitting
    if len(shapes := sorted({layout.shape for layout in fitting})) > 1:
        choices = " or ".join("x".join(map(str, sizes)) for sizes in shapes)
        raise ValueError(f"{arrays} fit together in several ways; pass the signal's --shape: {choices}")
    if len({layout.y_time for layout in fitting}) > 1 and y.shape != (1, 1):
        raise ValueError(f"which axis of y is time? Both fit {arrays}; pass --time-axis first or last")
    if len({layout.A_rows for layout in fitting}) > 1:
        raise ValueError(f"{A.label} {A.shape} is a stack of patterns along either end; save it as a matrix (M, N)")
    return fitting[0]


def _layouts(y_time: int, frames: int, rows: int, stored: tuple[int, ...]) -> Iterator[Layout]:
    choices: list[tuple[int | None, tuple[int, ...]]] = [(None, stored)]
    if len(stored) > 2:
        choices += [(axis, rest) for axis, rest in ((0, stored[1:]), (-1, stored[:-1])) if stored[axis] == frames]
    for A_time, one in choices:
        if len(one) in (2, 3) and one[0] == rows:
            yield Layout(y_time, A_time, 0, one[1:])
        if len(one) == 3 and one[-1] == rows:
            yield Layout(y_time, A_time, -1, one[:-1])
