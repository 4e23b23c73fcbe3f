"""A stand-in for an accelerator. It computes on the CPU, keeps the device's rules, and counts its work."""

import contextlib
import dataclasses
from unittest import mock

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils._pytree import tree_leaves, tree_map_only

# Operations whose result the host must wait for: it reads a value, a shape that depends on values, or an error code.
WAITS = {
    *("_local_scalar_dense", "equal", "is_nonzero", "nonzero", "masked_select", "_unique2", "unique_consecutive"),
    *("bincount", "_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv", "linalg_lstsq"),
}
FREE = {"_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty", "lift_fresh", "promote_types"}
SOLVES = {"linalg_solve_triangular", "cholesky_solve", "linalg_cholesky_ex", "_linalg_solve_ex", "linalg_inv_ex"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


@dataclasses.dataclass
class Counts:
    launches: int = 0
    waits: int = 0
    uploaded: int = 0  # bytes

    def reset(self):
        self.launches = self.waits = self.uploaded = 0


@contextlib.contextmanager
def pretend(kind="cuda"):
    """Within this block `tensor.to(kind)` works, for "cuda" or "mps". It yields the `Counts`."""
    counts = Counts()
    memory = mock.patch("torch.cuda.mem_get_info", return_value=(2**34, 2**34))
    waiting = mock.patch.multiple("torch.accelerator", synchronize=mock.Mock(), current_stream=mock.Mock())
    with memory, waiting, _Kernels(kind, counts) as kernels, _Placement(torch.device(kind, 0), kernels):
        graphs = {"CUDAGraph": lambda: _Graph(kernels), "graph": _Graph.capturing, "Stream": mock.Mock()}
        streams = {"stream": contextlib.nullcontext, "current_stream": mock.Mock(), "get_device_name": str}
        with mock.patch.multiple("torch.cuda", **graphs, **streams, is_current_stream_capturing=lambda: False):
            yield counts


def _storage(tensor):
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor.untyped_storage()


def _is_there(tensor):
    return getattr(_storage(tensor), "on_device", False)


def _tensors(*trees):
    return [leaf for leaf in tree_leaves(trees) if isinstance(leaf, Tensor)]


class _Kernels(TorchDispatchMode):
    """Sees each operation that would be launched. A result lives where its inputs do."""

    def __init__(self, kind, counts):
        super().__init__()
        self.kind, self.counts, self.target, self.graph = kind, counts, None, None

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result, name = operation(*args, **(kwargs or {})), operation.overloadpacket.__name__
        with torch._C.DisableTorchFunction():
            inputs = _tensors(args, kwargs)
            if self.target is False or not (self.target or any(map(_is_there, inputs))):
                return result
            on_host = [tensor for tensor in inputs if not _is_there(tensor) and (tensor.ndim or self.target)]
            if on_host and not (self.target or name in INDEXING or name == "copy_"):
                raise RuntimeError(f"{name} got tensors on both the CPU and {self.kind}")
            self.counts.uploaded += sum(tensor.nbytes for tensor in on_host if not name.endswith("_like"))
            masked = name in INDEXING and any(index.dtype == torch.bool for index in _tensors(args[1]))
            self.counts.waits += name in WAITS or masked
            self.counts.launches += not (operation.is_view or name in FREE or name.endswith("squeeze_"))
            for tensor in _tensors(result):
                self._check(name, tensor)
                _storage(tensor).on_device = True
            if self.graph is not None:
                self.graph.record(operation, args, kwargs or {}, result)
        return result

    def _check(self, name, result):
        if self.kind == "mps" and result.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"MPS has no {result.dtype}, which {name} made")
        if self.kind == "mps" and result.is_complex() and name in SOLVES:
            raise NotImplementedError(f"MPS has no complex {name}")


class _Graph:
    """As a CUDA graph does, it repeats the recorded operations on the same memory, and runs no Python of the step's."""

    def __init__(self, kernels):
        self.kernels, self.operations = kernels, []

    @contextlib.contextmanager
    def capturing(self, **options):
        counts = self.kernels.counts
        before, self.kernels.graph = (counts.waits, counts.uploaded), self
        try:
            yield
        finally:
            self.kernels.graph = None
            with _unwatched():  # a capture computes nothing
                for result in _tensors([results for *_, results in self.operations]):
                    result.fill_(torch.nan if result.is_floating_point() else 0)
        if (counts.waits, counts.uploaded) != before:
            raise RuntimeError("operation not permitted when stream is capturing")

    def record(self, operation, args, kwargs, result):
        if operation.is_view or torch.Tag.inplace_view in operation.tags:
            return
        given = {_storage(tensor).data_ptr() for tensor in _tensors(args, kwargs)}
        made = [None if _storage(each).data_ptr() in given else each.detach() for each in _tensors(result)]
        fixed = tree_map_only(Tensor, lambda each: each.detach() if _is_there(each) else each.clone(), (args, kwargs))
        self.operations.append((operation, *fixed, made))

    def replay(self):
        self.kernels.counts.launches += 1
        with _unwatched():
            for operation, args, kwargs, results in self.operations:
                for result, new in zip(results, _tensors(operation(*args, **kwargs)), strict=True):
                    if result is not None:
                        result.copy_(new)


@contextlib.contextmanager
def _unwatched():
    with torch._C.DisableTorchFunction(), _disable_current_modes(), torch.no_grad():
        yield


class _Placement(TorchFunctionMode):
    """Answers where a tensor is, and carries out moves and `device=` arguments."""

    def __init__(self, device, kernels):
        super().__init__()
        self.device, self.kernels = device, kernels

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), getattr(function, "__name__", "")
        there = bool(args) and isinstance(args[0], Tensor) and _is_there(args[0])
        if name == "__get__" and there:
            answers = {"device": self.device, "is_cpu": False, f"is_{self.device.type}": True}
            if (asked := function.__self__.__name__) in answers:
                return answers[asked]
        if name in ("to", "cpu", "cuda"):
            return self._moved(args[0], *((args[1:], kwargs) if name == "to" else ((name,), {})))
        if there and name in ("tolist", "numpy", "__array__"):
            if name != "tolist" and not kwargs.get("force"):
                raise TypeError(f"a tensor on {self.device} has no array")
            self.kernels.counts.waits += 1
            with self._making(on_device=False):
                return function(*args, **kwargs)
        if name == "new_tensor" and there:
            return self._moved(torch.tensor(args[1], dtype=kwargs.get("dtype", args[0].dtype)), (self.device,), {})
        if kwargs.get("device") is None or torch.device(kwargs["device"]).type != self.device.type:
            return function(*args, **kwargs)
        if name in ("tensor", "as_tensor"):
            return self._moved(function(*args, **kwargs | {"device": "cpu"}), (self.device,), {})
        with self._making(on_device=True):
            return function(*args, **kwargs | {"device": "cpu"})

    def _moved(self, tensor, args, kwargs):
        given = [*args, *kwargs.values()]
        dtype, there = tensor.dtype, _is_there(tensor)
        for each in given:
            if isinstance(each, Tensor):
                dtype, there = each.dtype, _is_there(each)
            elif isinstance(each, str | torch.device):
                there = torch.device(each).type != "cpu"
            elif isinstance(each, torch.dtype):
                dtype = each
        options = {key: kwargs[key] for key in ("memory_format", "copy") if key in kwargs}
        if there == _is_there(tensor):
            return tensor.to(dtype, **options)
        self.kernels.counts.waits += not (there or kwargs.get("non_blocking"))
        converted = tensor.to(dtype)
        with self._making(on_device=there):
            return converted.clone()

    @contextlib.contextmanager
    def _making(self, on_device):
        self.kernels.target = on_device
        try:
            yield
        finally:
            self.kernels.target = None
