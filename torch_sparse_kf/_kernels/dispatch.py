"""When a compiled kernel is used, how its work is spread over threads, and how a linear one joins autograd."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
import torch
from numba.extending import register_jitable
from torch import Tensor
from torch.autograd import forward_ad

from torch_sparse_kf._kernels.threads import run_together
from torch_sparse_kf._tensors import has_values, torch_path_forced

# Reordering sums lets loops vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "nsz", "arcp"}}
_OPTIONS["no_cfunc_wrapper"] = True  # nothing takes a kernel as an argument

part = register_jitable(_nrt=False, error_model=_OPTIONS["error_model"], fastmath=_OPTIONS["fastmath"])
"""For a function that only kernels call, and that allocates nothing.

Without reference counts and an entry from Python it compiles several times faster, and calls cost less.
"""

inlined = register_jitable(_nrt=False, forceinline=True, error_model="numpy", fastmath=_OPTIONS["fastmath"])
"""A `part` that is copied into each caller, where sizes that are literals unroll its loops."""
ArrayMap = Callable[[np.ndarray], np.ndarray]
# Waking a thread costs about as much as this many multiply-adds.
_WORK_PER_THREAD = 3_000_000
_PIECES_PER_THREAD = 4  # long jobs are cut finer, since samples differ in cost
_RECORDING = torch._C._TorchDispatchModeKey.PROXY  # the mode in which `make_fx` traces


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function of arrays and numbers with numba, at its first call. It runs without the interpreter's lock.

    numba caches the machine code in `NUMBA_CACHE_DIR`, beside the source or in the home folder. Where it can write to
    none of them, each process compiles anew.
    """
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # numba found no folder
        return numba.njit(**_OPTIONS)(function)


@contextlib.contextmanager
def torch_only() -> Iterator[None]:
    """Within this block every algorithm takes its torch path, as on a GPU, in place of a compiled CPU kernel.

    As there, a fixed-length step reads no value, so it takes an infinite measurement for a missing one.

    Examples:
        >>> with torch_only():
        ...     use_kernels(torch.ones(1))
        False
    """
    token = torch_path_forced.set(True)
    try:
        yield
    finally:
        torch_path_forced.reset(token)


def use_kernels(tensor: Tensor) -> bool:
    """Whether a compiled kernel may stand in for torch: on real CPU data, where torch need not see each operation.

    It must see them under `torch.compile`, `torch.export`, `torch.jit.trace`, `torch.func` and forward-mode autograd.
    """
    return is_plain(tensor) and tensor.dtype in (torch.float32, torch.float64)


def is_plain(tensor: Tensor) -> bool:
    """Whether an array holds all there is to this tensor: nothing records, batches or differentiates it on the way."""
    return tensor.is_cpu and is_eager(tensor) and not torch_path_forced.get()


def is_eager(tensor: Tensor) -> bool:
    """Whether torch runs operations on this tensor at once, with no tracing, batching or forward-mode autograd."""
    return (
        has_values(tensor)
        and forward_ad._current_level < 0  # any of a kernel's inputs may carry the tangent
        and not torch._C._functorch.is_legacy_batchedtensor(tensor)
        and torch._C._get_dispatch_mode(_RECORDING) is None
    )


def shortcut_is_valid(owner: object, shortcut: str, *methods: str) -> bool:
    """Whether the method `shortcut` still does what `methods` do: no subclass has changed those and inherited it."""
    kind: Any = type(owner)
    return _shortcut_is_valid(kind, shortcut, *methods)


@functools.cache
def _shortcut_is_valid(kind: Any, shortcut: str, *methods: str) -> bool:
    owner = next(each for each in kind.__mro__ if vars(each).keys() & {shortcut, *methods})
    return shortcut in vars(owner)


def wants_gradient(*tensors: object) -> bool:
    """Whether a result of these must join the autograd graph, which most kernels cannot. Non-tensors are ignored."""
    return torch.is_grad_enabled() and any(isinstance(tensor, Tensor) and tensor.requires_grad for tensor in tensors)


def as_array(tensor: Tensor) -> np.ndarray:
    """A contiguous array, detached from the autograd graph, that may share the tensor's memory."""
    needs_force = tensor.requires_grad or not tensor.is_cpu or tensor.is_conj() or tensor.is_neg()
    return tensor.contiguous().numpy(force=needs_force)  # to force takes as long as a small kernel


def run_split(function: Callable[..., None], tasks: int, work_per_task: int, *arguments: Any) -> None:
    """Call `function(start, stop, *arguments)` over `range(tasks)`, on as many threads as torch may use.

    The kernel writes its results into an argument. `work_per_task` is roughly in multiply-adds: small jobs stay on the
    calling thread.
    """
    useful_threads = min(tasks, tasks * work_per_task // _WORK_PER_THREAD)
    if useful_threads <= 1 or (threads := min(torch.get_num_threads(), useful_threads)) == 1:
        function(0, tasks, *arguments)
        return
    pieces = threads * min(_PIECES_PER_THREAD, max(1, useful_threads // (4 * threads)))
    spans = iter(list(itertools.pairwise(tasks * i // pieces for i in range(pieces + 1))))

    def work() -> None:
        for span in spans:
            function(*span, *arguments)

    run_together(work, threads)


def apply_linear(x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
    """`forward(x)`, for maps that treat each entry of the first axis alike."""
    if is_plain(x) and not (x.requires_grad and torch.is_grad_enabled()):
        return torch.from_numpy(forward(as_array(x)))
    if torch._C._are_functorch_transforms_active():
        return _TransformedLinear.apply(x, forward, adjoint)
    if torch._C._functorch.is_legacy_batchedtensor(x):  # as in `jacobian(vectorize=True)`
        level = torch._C._vmapmode_increment_nesting() - 1
        torch._C._vmapmode_decrement_nesting()
        return torch._add_batch_dim(_on_each(torch._remove_batch_dim(x, level, 1, 0), forward, adjoint), 0, level)
    return _Linear.apply(x, forward, adjoint)


def _on_each(stack: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
    return torch.stack([apply_linear(x, forward, adjoint) for x in stack])


class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:
        ctx.maps = forward, adjoint
        return torch.from_numpy(forward(as_array(x)))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return apply_linear(gradient, *reversed(ctx.maps)), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return apply_linear(tangent, *ctx.maps)


class _TransformedLinear(_Linear):
    """The form that `torch.func` needs. Each call of it costs more than a small kernel does."""

    @staticmethod
    def forward(x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> Tensor:  # type: ignore[override]
        return torch.from_numpy(forward(as_array(x)))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: Tensor) -> None:
        ctx.maps = inputs[1:]

    @staticmethod
    def vmap(info: Any, axes: tuple, x: Tensor, forward: ArrayMap, adjoint: ArrayMap) -> tuple[Tensor, int]:
        return _on_each(x.movedim(axes[0], 0), forward, adjoint), 0
