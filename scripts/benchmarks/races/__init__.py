"""The races that scripts/benchmarks/speed.py runs. Each module has `races(device)`, which yields `Race`s."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Race:
    """One piece of work, done by us and by each peer.

    `error` maps any runner's result to a distance from the right answer, which must not exceed `tolerance`.
    """

    name: str
    ours: Callable[[], Any]
    peers: dict[str, Callable[[], Any]]
    error: Callable[[Any], float]
    tolerance: float
