"""Compiling the kernels of the demo's later filters on a spare core, while the first filter compiles its own."""

import contextlib
import subprocess
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch

from torch_sparse_kf._kernels import flow
from torch_sparse_kf.catalog import make_filter
from torch_sparse_kf.operators.cameras.orthonormal_rows import PixelMask
from torch_sparse_kf.tracker import Tracker

_SHAPE = (16, 16)


@contextlib.contextmanager
def compiling(names: Sequence[str]) -> Iterator[None]:
    """numba compiles on one thread, so another process does it, and hands the results over through the cache."""
    cache = flow._step.stats.cache_path
    if not names or cache is None or torch.get_num_threads() == 1 or any(Path(cache).glob("flow._step-*.nbi")):
        yield
        return
    command = [sys.executable, "-P", "-m", __name__, *names]
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as helper:
        try:
            yield
        finally:
            helper.kill()  # what it has not compiled is compiled when it is needed


if __name__ == "__main__":
    torch.set_num_threads(1)
    for name in sys.argv[1:]:
        Tracker(make_filter(name, _SHAPE))(torch.ones(1, 2, 64).cumsum(2), PixelMask(_SHAPE))
