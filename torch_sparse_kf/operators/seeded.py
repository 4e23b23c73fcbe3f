"""Random operators that are rebuilt from a seed, so that no frame's operator is ever stored."""

import math
from collections.abc import Sequence

from torch_sparse_kf._checks import check_count, check_positive, check_shape
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.properties import Properties


class Seeded(Operator):
    """`M` random measurements of signals of `shape`. Called directly, it is the map of frame 0.

    Args:
        shape: The signal's shape, with `N` entries.
        rate: `M / N`.
        rows: `M` itself, instead of the rate.
        seed: The same seed gives the same operator on every machine and in every release.
        redraw: Draw a new map for each frame.
    """

    properties = Properties(centred=True)
    _allows_extra_rows = False

    def __init__(
        self,
        shape: int | Sequence[int],
        rate: float = 0.25,
        *,
        rows: int | None = None,
        seed: int = 0,
        redraw: bool = True,
    ) -> None:
        size = math.prod(check_shape("shape", shape))
        check_positive("rate", rate)
        check_count("seed", seed, minimum=0)
        count = max(1, round(rate * size)) if rows is None else rows
        check_count("rows", count)
        if count > size and not self._allows_extra_rows:
            raise ValueError(f"rate must be at most 1, and rows at most {size}; got {count} rows")
        super().__init__(shape, count)
        self.seed, self.redraw = int(seed), redraw
        self._prepare()
        self._draw(0)

    def at(self, frame: int) -> Operator:
        if not self.redraw:
            return self
        check_count("frame", frame, minimum=0)
        fixed = self._for_another_frame()
        fixed.redraw = False
        fixed._draw(int(frame))
        return fixed

    def _prepare(self) -> None:
        """Set what all frames share."""

    def _draw(self, frame: int) -> None:
        """Set the constants of one frame, on the device of `_cache`."""
        raise NotImplementedError
