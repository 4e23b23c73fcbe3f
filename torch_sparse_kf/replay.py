"""Replay of a fixed-length step as a CUDA graph, which spares the host its thousands of launches.

A graph repeats the same kernels on the same memory. So whatever changes from frame to frame (the readings, the state,
the operator's patterns and the frame's number) is copied into fixed buffers first, and the result is copied out.
"""

import copy
import logging
import threading
import weakref
from collections.abc import Callable, Hashable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torch_sparse_kf._kernels.dispatch import is_eager
from torch_sparse_kf.filters.base import Filter, Step
from torch_sparse_kf.frames import SampleFrames, TracedFrame, as_leaf
from torch_sparse_kf.operators.base import DeviceCache, Operator
from torch_sparse_kf.operators.measured import is_complete, known_complete
from torch_sparse_kf.state import Frozen, State

_WATCHED_FRAMES = 2  # which show what changes, and fill the caches
_CHECKED_FRAMES = 2
_MOST_GRAPHS = 4  # each holds the memory of one step
_TOLERANCE = 1e-4  # of a field's largest entry; sums by atomic additions differ in their rounding
_CAPTURE = threading.Lock()  # a process captures one graph at a time
_WAITS = ("_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_pinv")
_PLAIN = (type(None), bool, int, float, str, type, torch.dtype, torch.device)
_PARTS = {"_parameters", "_buffers", "_modules"}
_BOOKKEEPING = vars(nn.Module()).keys() - _PARTS - {"training"}
_LIBRARY = ("torch_sparse_kf.", "unrolled.")


class Replay(threading.local):
    """A tracker's steps on CUDA. It keeps a graph for each kind of step that recurs, such as with gaps and without."""

    def __init__(self) -> None:
        self.graphs: dict[Hashable, _Graph] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Replay, ()

    def __call__(self, filter: Filter, state: State, step: Step, call: object) -> State:
        """Take a step. A user's function may read anything, so its graph serves only this `call` of a tracker."""
        parts, inputs = _leaves(filter), _leaves((state.replace(frame=0), step))
        tensors = [leaf for leaf in inputs if isinstance(leaf, Tensor)]
        weights = [leaf for leaf in parts if isinstance(leaf, Tensor)]
        learns = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (*tensors, *weights))
        is_hooked = any(module._forward_hooks or module._forward_pre_hooks for module in filter.modules())
        if learns or is_hooked or not (is_eager(step.y) and state.frame) or torch.cuda.is_current_stream_capturing():
            return filter(state, *step.arguments())
        kinds = [_kind(leaf, call) for leaf in (*parts, *inputs)]
        kind = (*kinds, *map(_stamp, weights), type(state.frame), *_settings(step.y))
        graph = self.graphs.pop(kind, None) or _Graph([*parts, *(x for x in inputs if not isinstance(x, Tensor))])
        self.graphs[kind] = graph  # the newest comes last
        if len(self.graphs) > _MOST_GRAPHS:
            del self.graphs[next(iter(self.graphs))]
        return graph.advance(filter, state, step, tensors)


class _Graph:
    """One kind of step. It is watched, captured, checked against eager steps, and from then on only replayed."""

    def __init__(self, named: list[Any]) -> None:
        self._named = named  # its kind names these by their ids, which no other object may take
        self._last: list[tuple[weakref.ref[Tensor], Hashable]] = []  # a view of one frame would keep all alive
        self._buffers: dict[int, Tensor] = {}  # by the place among the step's tensors
        self._read: list[tuple[Tensor, Hashable]] = []
        self._frames, self.is_refused = 0, False

    @property
    def is_replayed(self) -> bool:
        return not self.is_refused and self._frames >= _WATCHED_FRAMES + _CHECKED_FRAMES

    def advance(self, filter: Filter, state: State, step: Step, tensors: list[Tensor]) -> State:
        if self.is_refused:
            return filter(state, *step.arguments())
        self._watch(tensors, step.y.device)
        if self.is_replayed:
            return self._replayed(state, tensors)
        eager, self._frames = filter(state, *step.arguments()), self._frames + 1
        if self._frames > _WATCHED_FRAMES:
            try:
                if self._frames == _WATCHED_FRAMES + 1:
                    self._capture(filter, state, step, tensors)
                if not _agree(self._replayed(state, tensors), eager):
                    raise RuntimeError("its graph gives another result")
            except Exception as error:  # the eager step has succeeded, so this only says that it cannot be captured
                logging.getLogger(__name__).info("%s stays eager: %r", type(filter).__name__, error)
                self.is_refused = True
        return eager

    def _watch(self, tensors: list[Tensor], device: torch.device) -> None:
        """Give a buffer to each input that has changed, and capture anew if the graph took it to be constant."""
        is_stale = any(_stamp(tensor) != stamp for tensor, stamp in self._read)
        for place, (now, (last, stamp)) in enumerate(zip(tensors, self._last, strict=False)):
            if place not in self._buffers and (last() is not now or _stamp(now) != stamp):
                self._buffers[place], is_stale = _copied(now.detach().to(device)), True
        if is_stale:
            self._frames, self._read = min(self._frames, _WATCHED_FRAMES), []
        self._last = [(weakref.ref(tensor), _stamp(tensor)) for tensor in tensors]

    def _capture(self, filter: Filter, state: State, step: Step, tensors: list[Tensor]) -> None:
        def on_buffers() -> State:
            """Each pass gets new views of the buffers, so that no cache answers with what it derived from them."""
            places = iter(range(len(tensors)))
            views = {place: buffer.detach() for place, buffer in self._buffers.items()}
            last, now = _with_tensors((state.replace(frame=0), step), lambda tensor: views.get(next(places), tensor))
            now = now._replace(y=known_complete(now.y)) if is_complete(step.y) else now
            return filter(last.replace(frame=TracedFrame(self._frame)), *now.arguments()).replace(frame=0)

        self._frame = torch.as_tensor(as_leaf(state.frame), device=step.y.device)
        self._fill(state, tensors)
        self._graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(step.y.device)
        stream.wait_stream(torch.cuda.current_stream(step.y.device))
        with _CAPTURE, torch.cuda.stream(stream):
            with _Rehearsal([self._frame, *self._buffers.values()]) as rehearsal:
                if on_buffers().x.requires_grad:
                    raise RuntimeError("a graph passes no gradient")
            with torch.cuda.graph(self._graph, stream=stream, capture_error_mode="thread_local"):
                self._result = on_buffers()
        self._read = [(tensor, _stamp(tensor)) for tensor in rehearsal.read.values()]
        self._constants = {id(tensor): tensor for place, tensor in enumerate(tensors) if place not in self._buffers}

    def _fill(self, state: State, tensors: list[Tensor]) -> None:
        for place, buffer in self._buffers.items():
            _unrepeated(buffer).copy_(_unrepeated(tensors[place]))
        if isinstance(state.frame, SampleFrames):
            self._frame.copy_(as_leaf(state.frame))
        else:
            self._frame.fill_(state.frame)

    def _replayed(self, state: State, tensors: list[Tensor]) -> State:
        self._fill(state, tensors)
        self._graph.replay()
        result = _with_tensors(self._result, lambda each: each if id(each) in self._constants else _copied(each))
        return result.replace(frame=state.frame + 1)


class _Rehearsal(TorchDispatchMode):
    """Refuses what a graph cannot repeat, since a capture that fails can leave CUDA unusable.

    It notes each tensor that is `read` from outside the step, which must outlive the graph and stay as it is.
    """

    def __init__(self, buffers: list[Tensor]) -> None:
        super().__init__()
        self.read: dict[int, Tensor] = {}
        self._own = set(map(_address, buffers))

    def __torch_dispatch__(self, operation: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, given = operation.overloadpacket.__name__, _tensors((args, kwargs))
        outside = {id(tensor): tensor for tensor in given if _address(tensor) not in self._own}
        by_mask = name.startswith("index") and any(index.dtype == torch.bool for index in _tensors(args[1]))
        by_value = torch.Tag.dynamic_output_shape in operation.tags and name != "index"
        writes_outside = operation._schema.is_mutable and id(args[0]) in outside
        is_random = torch.Tag.nondeterministic_seeded in operation.tags
        if by_mask or by_value or name in _WAITS or is_random or writes_outside:
            raise RuntimeError(f"{name} waits for the device, draws random numbers or has a lasting effect")
        made = _tensors(result := operation(*args, **(kwargs or {})))
        if (given and isinstance(result, int | float | complex)) or len({t.device for t in given + made if t.ndim}) > 1:
            raise RuntimeError(f"{name} passes values between the host and the device")
        self.read |= outside
        self._own |= set(map(_address, made)) - set(map(_address, given))
        return result


def _visited(value: Any, visit: Callable[[Any], Any]) -> Any:
    """`value` with `visit` applied to each leaf of its containers, states and modules. Only what changes is copied."""
    if isinstance(value, (Tensor, *_PLAIN)):
        return visit(value)
    if isinstance(value, nn.Module | Frozen):
        entries: dict[Any, Any] = _attributes(value)
    elif isinstance(value, dict | tuple | list):
        entries = value if isinstance(value, dict) else dict(enumerate(value))
    else:
        return value if isinstance(value, DeviceCache) else visit(value)
    visit(type(value))
    changes = {key: new for key, old in entries.items() if (new := _visited(old, visit)) is not old}
    if not changes:
        return value
    if isinstance(value, dict):
        return value | changes
    if isinstance(value, tuple | list):
        return getattr(value, "_make", type(value))((entries | changes).values())
    other = value._replaced() if isinstance(value, Operator) else copy.copy(value)
    vars(other).update(changes)
    return other


def _attributes(owner: nn.Module | Frozen) -> dict[str, Any]:
    """All that a step may depend on. In the library's own filters, what is private is a cache."""
    has_caches = not isinstance(owner, Operator | Frozen) and type(owner).__module__.startswith(_LIBRARY)
    skipped = {name for name in vars(owner) if name[0] == "_"} - _PARTS if has_caches else _BOOKKEEPING
    return {name: value for name, value in vars(owner).items() if name not in skipped}


def _leaves(value: object) -> list[Any]:
    found: list[Any] = []

    def note(leaf: object) -> object:
        found.append(leaf)
        return leaf

    _visited(value, note)
    return found


def _with_tensors(value: Any, swap: Callable[[Tensor], Tensor]) -> Any:
    return _visited(value, lambda leaf: swap(leaf) if isinstance(leaf, Tensor) else leaf)


def _kind(leaf: object, call: object) -> Hashable:
    if isinstance(leaf, Tensor):
        return leaf.shape, _unrepeated(leaf).shape, leaf.dtype, leaf.device
    if isinstance(leaf, _PLAIN):
        return leaf
    # A function that counts its calls, or logs them, is never of the same kind twice.
    held = [cell.cell_contents for cell in getattr(leaf, "__closure__", None) or ()]
    counts = [len(each) if isinstance(each, list) else each for each in held if isinstance(each, Real | list)]
    return id(leaf), callable(leaf) and call, *counts


def _tensors(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _unrepeated(tensor: Tensor) -> Tensor:
    """One sample of what the whole batch shares, as it may a Kalman filter's covariance."""
    return tensor[:1] if tensor.ndim and tensor.stride(0) == 0 else tensor


def _copied(tensor: Tensor) -> Tensor:
    return _unrepeated(tensor).clone().expand_as(tensor)


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()


def _stamp(tensor: Tensor) -> Hashable:
    """It changes when the tensor is replaced, moved or written to."""
    return id(tensor), tensor.data_ptr(), None if tensor.is_inference() else tensor._version


def _settings(y: Tensor) -> tuple[object, ...]:
    """All else that decides which kernels a step launches."""
    backends: Any = torch.backends
    precision = backends.cuda.matmul.fp32_precision, backends.cudnn.conv.fp32_precision
    autocast = torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda")
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.are_deterministic_algorithms_enabled()
    return is_complete(y), precision, autocast, modes


def _agree(replayed: State, eager: State) -> bool:
    def close(a: Any, b: Any) -> bool:
        if not isinstance(b, Tensor):
            return a is b or not isinstance(b, _PLAIN) or a == b
        if a is b or not (b.is_floating_point() or b.is_complex()) or not b.numel():
            return a is b or a.equal(b.to(a.device))
        largest = b.abs().nan_to_num(0.0, 0.0).max().item()
        return a.shape == b.shape and a.allclose(b.to(a.device), 0, _TOLERANCE * largest, equal_nan=True)

    pairs = zip(_leaves(replayed.replace(frame=0)), _leaves(eager.replace(frame=0)), strict=True)
    return all(close(a, b) for a, b in pairs)
