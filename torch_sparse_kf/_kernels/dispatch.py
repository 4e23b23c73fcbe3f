"""When a compiled kernel is used, and how its work is spread over threads."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from torch_sparse_kf._checks import as_on_gpu, has_values
from torch_sparse_kf._kernels.compiling import kernel as kernel
from torch_sparse_kf._kernels.threads import run_together

# Waking a thread costs about as much as this many multiply-adds.
_WORK_PER_THREAD = 3_000_000
_PIECES_PER_THREAD = 4  # long jobs are cut finer, since samples differ in cost
_RECORDING = torch._C._TorchDispatchModeKey.PROXY  # the mode in which `make_fx` traces


@contextlib.contextmanager
def torch_only() -> Iterator[None]:
    """Within this block no compiled CPU kernel runs: every algorithm takes its torch path, as on a GPU.

    As there, a fixed-length step reads no value, so it takes an infinite measurement for a missing one.

    Examples:
        >>> with torch_only():
        ...     use_kernels(torch.ones(1))
        False
    """
    token = as_on_gpu.set(True)
    try:
        yield
    finally:
        as_on_gpu.reset(token)


def use_kernels(tensor: Tensor, *, slow_to_pay: bool = False) -> bool:
    """Whether a compiled kernel may stand in for torch: on real CPU data, where torch need not see each operation.

    It must see them under `torch.compile`, `torch.export`, `torch.jit.trace`, `torch.func` and forward-mode autograd.

    Args:
        tensor: The kernel's main input.
        slow_to_pay: Has no effect.

    Examples:
        >>> use_kernels(torch.ones(1)), use_kernels(torch.ones(1, dtype=torch.complex64))
        (True, False)
    """
    return is_plain(tensor) and tensor.dtype in (torch.float32, torch.float64)


def is_plain(tensor: Tensor) -> bool:
    """Whether an array holds all there is to this tensor: nothing records, batches or differentiates it on the way."""
    return tensor.is_cpu and is_eager(tensor) and not as_on_gpu.get()


def is_eager(tensor: Tensor) -> bool:
    """The same, on any device."""
    return (
        has_values(tensor)
        and forward_ad._current_level < 0  # any of a kernel's inputs may carry the tangent
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        and torch._C._get_dispatch_mode(_RECORDING) is None
    )


def wants_gradient(*tensors: object) -> bool:
    """Whether a result of these must join the autograd graph, which most kernels cannot.

    Args:
        *tensors: A kernel's inputs; those that are no tensors are ignored.

    Examples:
        >>> wants_gradient(torch.ones(1), None), wants_gradient(torch.ones(1, requires_grad=True))
        (False, True)
    """
    return torch.is_grad_enabled() and any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous array that may share the tensor's memory.

    Args:
        tensor: Of any shape. It is detached from the autograd graph.

    Examples:
        >>> as_array(torch.eye(2).T).flags.c_contiguous
        True
    """
    return tensor.contiguous().numpy(force=True)


def run_split(function: Callable[..., None], tasks: int, work_per_task: int, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over `range(tasks)`, on as many threads as torch may use.

    Args:
        function: A kernel that does the tasks from `start` up to `stop`, and writes its results into an argument.
        tasks: How many independent tasks there are, such as samples.
        work_per_task: Roughly, in multiply-adds. Small jobs stay on the calling thread.
        *arguments: Passed on.

    Examples:
        >>> run_split(lambda start, stop, word: print(word, start, stop), 3, 100, "tasks")
        tasks 0 3
    """
    worth = min(tasks, tasks * work_per_task // _WORK_PER_THREAD)
    if worth <= 1 or (threads := min(torch.get_num_threads(), worth)) == 1:
        function(0, tasks, *arguments)
        return
    pieces = threads * min(_PIECES_PER_THREAD, max(1, worth // (4 * threads)))
    spans = iter(list(itertools.pairwise(tasks * i // pieces for i in range(pieces + 1))))

    def work() -> None:
        for span in spans:
            function(*span, *arguments)

    run_together(work, threads)
