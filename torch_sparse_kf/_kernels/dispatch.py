"""When a compiled kernel is used, and how its work is spread over threads."""

import contextlib
import contextvars
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import free_to_inspect

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract", "nsz", "arcp"})

# Waking a thread costs about as much as this many multiply-adds.
_WORK_PER_THREAD = 3_000_000
_enabled = contextvars.ContextVar("kernels_enabled", default=True)


@contextlib.contextmanager
def torch_only() -> Iterator[None]:
    """Take the torch path, as an accelerator does."""
    token = _enabled.set(False)
    try:
        yield
    finally:
        _enabled.reset(token)


def use_kernels(tensor: Tensor) -> bool:
    return free_to_inspect(tensor) and tensor.dtype in (torch.float32, torch.float64) and _enabled.get()


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous array that may share the tensor's memory."""
    return tensor.detach().resolve_neg().contiguous().numpy()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sparse-kf")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_split(function: Callable[..., None], tasks: int, work_per_task: int, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over `range(tasks)`, on as many threads as torch may use.

    numba's own thread pools abort after a fork or under concurrent calls, and DataLoader users do both.
    """
    threads = min(torch.get_num_threads(), tasks, tasks * work_per_task // _WORK_PER_THREAD)
    if threads <= 1:
        function(0, tasks, *arguments)
        return
    first, *others = itertools.pairwise(tasks * i // threads for i in range(threads + 1))
    pending = [_pool().submit(function, *span, *arguments) for span in others]
    function(*first, *arguments)
    for future in pending:
        future.result()
