"""Standard output as the place for estimates."""

import sys
from collections.abc import Iterable

from torch import Tensor


def write_rows(frames: Iterable[Tensor]) -> None:
    """One line for each frame, unrolled by rows, as soon as it exists."""
    for frame in frames:
        digits = 17 if frame.real.element_size() == 8 else 9
        sys.stdout.write(",".join(f"{value:.{digits}g}" for value in frame.flatten().tolist()) + "\n")
        sys.stdout.flush()


def write_bytes(content: bytes) -> None:
    sys.stdout.buffer.write(content)
    sys.stdout.buffer.flush()
