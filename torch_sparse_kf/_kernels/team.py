"""Running one job on several threads.

After each of its own parallel operations, torch's OpenMP workers spin for milliseconds, and would take the cores from
any other pool. So the job runs on those very workers, where torch exposes them. numba's pools are no alternative: they
abort after a fork or under concurrent calls, and DataLoader users do both.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_Callback = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_FIRST_PROCESS = os.getpid()


def run_together(job: Callable[[], None], threads: int) -> None:
    """Call `job` once on each of up to `threads` threads, this one included, and wait for them all."""
    errors: list[BaseException] = []

    def guarded(_: object = None) -> None:
        try:
            job()
        except BaseException as error:  # it cannot pass through C
            errors.append(error)

    # OpenMP's workers do not survive a fork.
    if (process := os.getpid()) == _FIRST_PROCESS and (launch := _openmp_launcher()) is not None:
        launch(_Callback(guarded), None, threads, 0)
    else:
        others = [_pool(process).submit(guarded) for _ in range(threads - 1)]
        guarded()
        for other in others:
            other.result()
    if errors:
        raise errors[0]


@functools.cache
def _openmp_launcher() -> Any:
    """The entry point of a parallel region in the OpenMP runtime that torch is linked to, if it has GNU's."""
    try:
        launch = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    launch.argtypes, launch.restype = (_Callback, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return launch


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sparse-kf")
