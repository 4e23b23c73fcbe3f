"""A source that cannot be read again, such as a pipe, whose first few items can still be looked at beforehand."""

import itertools
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Generic, TypeVar

T = TypeVar("T")
_KEPT = 3


class ReadOnce(Generic[T]):
    """Each call starts a pass from the beginning, until one pass has gone beyond the items that are kept."""

    def __init__(self, start: Callable[[], Iterable[T]]) -> None:
        self._start, self._taken = start, 0
        self._source: Iterator[T] | None = None
        self._kept: list[T] = []

    def __call__(self) -> Generator[T, None, None]:
        for index in itertools.count():
            if index < len(self._kept):
                yield self._kept[index]
                continue
            if index < self._taken:
                raise ValueError(f"this source can be read only once, and {self._taken} of its frames are gone")
            self._source = iter(self._start()) if self._source is None else self._source
            try:
                item = next(self._source)
            except StopIteration:
                return
            self._taken += 1
            self._kept = [*self._kept, item] if self._taken <= _KEPT else []
            yield item
