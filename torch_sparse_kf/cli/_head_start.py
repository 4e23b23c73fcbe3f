"""Compiling the demo's kernels on a spare core. It begins before torch is imported, which takes seconds."""

import contextlib
import functools
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

from torch_sparse_kf._kernels.compiling import cache_folder

_SHAPE = (16, 16)
_LAST_KERNEL = "flow._step-*.nbi"


@contextlib.contextmanager
def compiling(*, wanted: bool) -> Iterator[Callable[[], object]]:
    """numba compiles on one thread, so another process does a part, and hands it over through the cache.

    What is yielded compiles the small kernels and waits for the wavelets. Those of the network follow during the demo.
    """
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if not wanted or cores == 1 or (folder := cache_folder()) is None or any(Path(folder).glob(_LAST_KERNEL)):
        yield lambda: None
        return
    command = [sys.executable, "-P", "-m", __name__]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as helper:
        assert helper.stdout is not None
        try:
            yield functools.partial(_compile_here, helper.stdout.readline)
        finally:
            helper.kill()  # what it has not compiled is compiled when it is needed


def _compile_here(wait: Callable[[], object]) -> None:
    import torch

    from torch_sparse_kf import RWL1DF
    from torch_sparse_kf.operators import Noiselet

    RWL1DF(basis="dct")(None, torch.ones(1, 64).cumsum(1), Noiselet(_SHAPE))
    wait()


def _compile_beside() -> None:
    import torch

    from torch_sparse_kf import Tracker, make_filter
    from torch_sparse_kf.operators import DualTree, PixelMask

    torch.set_num_threads(1)
    W = DualTree(_SHAPE)
    W(W.adjoint(torch.ones(1, *_SHAPE)))
    print(flush=True)
    Tracker(make_filter("learned", _SHAPE))(torch.ones(1, 2, 64).cumsum(2), PixelMask(_SHAPE))


if __name__ == "__main__":
    _compile_beside()
