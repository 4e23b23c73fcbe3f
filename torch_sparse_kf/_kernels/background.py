"""Running a job beside the caller, in the pauses between whatever is urgent."""

import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

from torch.overrides import TorchFunctionMode

from torch_sparse_kf._kernels.threads import keep_to_this_thread

T = TypeVar("T")


class _Worker(TorchFunctionMode):
    """One further thread. While anything is `urgent` it stops before its next torch operation, unless it is `awaited`.

    Otherwise it would take a core from the caller's parallel work, and Python's lock after each of its operations.
    """

    def __init__(self) -> None:
        super().__init__()
        self.pool = ThreadPoolExecutor(1, "sparse-kf-background", keep_to_this_thread)
        self._counts, self._changed = {"urgent": 0, "awaited": 0}, threading.Condition()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self._counts["urgent"]:
            with self._changed:
                self._changed.wait_for(lambda: self._counts["awaited"] or not self._counts["urgent"])
        return func(*args, **(kwargs or {}))

    def run(self, job: Callable[[], T]) -> T:
        with self:
            return job()

    @contextlib.contextmanager
    def counted(self, kind: str) -> Iterator[None]:
        self._count(kind, 1)
        try:
            yield
        finally:
            self._count(kind, -1)

    def _count(self, kind: str, change: int) -> None:
        with self._changed:
            self._counts[kind] += change
            self._changed.notify_all()


class BackgroundJob(Generic[T]):
    """Starts `job` on the further thread, after any earlier such jobs."""

    def __init__(self, job: Callable[[], T]) -> None:
        self._worker = _worker(os.getpid())
        self._future = self._worker.pool.submit(contextvars.copy_context().run, self._worker.run, job)

    def done(self) -> bool:
        return self._future.done()

    def result(self) -> T:
        with self._worker.counted("awaited"):
            return self._future.result()


def urgently() -> contextlib.AbstractContextManager[None]:
    """Within this block, background jobs stand still unless one is waited for."""
    return _worker(os.getpid()).counted("urgent")


@functools.cache
def _worker(process: int) -> _Worker:
    return _Worker()
