"""The operator interface, and the cache that keeps an operator's constants for each device and dtype."""

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torch_sparse_kf._checks import check_choice, check_memory, check_shape
from torch_sparse_kf._kernels.dispatch import ArrayMap, is_plain, shortcut_is_valid, use_kernels
from torch_sparse_kf._tensors import (
    as_dtype,
    cast_like,
    check_tensor,
    complex_dtype,
    divide,
    energy,
    has_double,
    has_values,
    hashed_signs,
    normalised,
    real_dtype,
    root,
    squared,
    to_device,
    working_dtype,
)
from torch_sparse_kf.operators.properties import Properties

Kept = TypeVar("Kept")
_Key = tuple[str, torch.device, torch.dtype]
_HOST = torch.device("cpu")
_POWER_ITERATIONS = 30
_POWER_MARGIN = 1.05  # power iteration approaches the norm from below
_PROBES = 16


@dataclass
class _Shared:
    device: torch.device = _HOST
    entries: dict[_Key, tuple[Tensor, Any]] = field(default_factory=dict)


class DeviceCache:
    """Tensors for each device and dtype. One that depends on a `source` alone serves every frame with that source."""

    def __init__(self, shared: _Shared | None = None) -> None:
        self._own: dict[_Key, tuple[Tensor | None, Any]] = {}
        self._shared = shared or _Shared()
        self.stamp: object = None  # of what it was filled for, where that can be written to

    def __reduce__(self) -> tuple[Any, ...]:
        return DeviceCache, ()  # a copy may be opened where the device does not exist

    @property
    def device(self) -> torch.device:
        """Where the operator was last moved or used. The next frame's constants are made there."""
        return self._shared.device

    def for_another_frame(self) -> "DeviceCache":
        return DeviceCache(self._shared)

    def get(self, name: str, like: Tensor, compute: Callable[[], Kept], source: Tensor | None = None) -> Kept:
        """The result of `compute` for the device and dtype of `like`."""
        if not has_values(like):
            return compute()
        if source is not None:
            self._shared.device = like.device
        return self._kept((name, like.device, like.dtype), compute, source)

    def uploaded(self, name: str, source: Tensor) -> Tensor:
        """`source` on the device, if that can hold it unrounded."""
        if source.device == self.device or not can_hold(self.device, source):
            return source
        return self._kept((f"all of {name}", self.device, source.dtype), lambda: source.to(self.device), source)

    def _kept(self, key: _Key, compute: Callable[[], Kept], source: Tensor | None) -> Kept:
        for entries in (self._own, self._shared.entries):
            if (entry := entries.get(key)) is not None and entry[0] is source:
                return entry[1]
        tracking = torch.is_grad_enabled()
        # A tensor made in inference mode would break a later training step.
        with torch.inference_mode(False), torch.set_grad_enabled(tracking):
            value = compute()
            parts = [part for part in tree_leaves(value) if isinstance(part, Tensor)]
            if any(part.is_inference() for part in parts):
                value = copy.deepcopy(value)
        is_learned = source is not None and source.requires_grad
        if not is_learned and all(has_values(part) and not part.requires_grad for part in parts):
            self._own[key] = source, value
            if source is not None:
                self._shared.entries[key] = source, value
        return value


def can_hold(device: torch.device, tensor: Tensor) -> bool:
    return has_double(device) or tensor.dtype not in (torch.float64, torch.complex128)


def destination(convert: Callable[[Tensor], Tensor], device: torch.device) -> torch.device | None:
    """Where a module's `.to(...)` takes what is on `device`; `None` for "meta", which would lose the values."""
    target = convert(torch.empty(0, dtype=torch.uint8, device=device)).device
    return None if target.type == "meta" else target


class Operator(nn.Module):
    """A linear map `y = A x` with its exact adjoint, possibly different for each sample and frame.

    `A(x)` maps `(..., *in_shape)` to `(..., *out_shape)` and `A.adjoint(y)` maps back. If each sample has its own
    map, the last leading axis is the batch. `A.at(t)` is the map of frame `t`. `A @ W`, `2 * A`, `A + B`, `A.H` and
    `A.gram` are operators too. Results have the device and precision of the input.

    A subclass needs only `forward`. It may declare `properties`, and override any method that it can do faster.

    Args:
        in_shape: Of one signal.
        out_shape: Of one frame's measurements, with any axes.

    Examples:
        >>> class Difference(Operator):
        ...     def forward(self, x):
        ...         return x[..., 1:] - x[..., :-1]
        >>> Difference(3, 2).adjoint(torch.tensor([[1.0, 2.0]]))
        tensor([[-1., -1.,  2.]])
    """

    is_complex: bool = False
    """Whether a real input can give a complex output."""
    batch: int | None = None
    """The number of samples, if each has its own map."""
    frames: int | None = None
    """The number of frames, if the maps are a finite sequence."""
    properties: Properties = Properties()
    """What it promises."""
    _per_sample: ClassVar[Mapping[str, int | Callable[[Sequence[Any]], Any]]] = {}
    """The attributes in which the samples of a batch may differ: for a tensor, the axes of one sample's part, which
    follow any batch axis; for anything else, a function from the samples' values to that of the batch."""

    def __init__(self, in_shape: int | Sequence[int], out_shape: int | Sequence[int]) -> None:
        super().__init__()
        self.in_shape = check_shape("in_shape", in_shape)
        self.out_shape = check_shape("out_shape", out_shape)
        self._cache = DeviceCache()

    @property
    def in_size(self) -> int:
        return math.prod(self.in_shape)

    @property
    def out_size(self) -> int:
        return math.prod(self.out_shape)

    def forward(self, x: Tensor) -> Tensor:
        """`A x`."""
        raise NotImplementedError(f"{type(self).__name__} must define forward")

    def adjoint(self, y: Tensor) -> Tensor:
        """`A^H y`; by autograd unless a subclass knows better."""
        lead, y = self._broadcast("y", y, self.out_shape)
        differentiable = torch.is_grad_enabled() and (y.requires_grad or self._is_learned())
        dtype = complex_dtype(y.dtype) if self.is_complex else y.dtype
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.zeros(*lead, *self.in_shape, dtype=dtype, device=y.device, requires_grad=True)
            image = self(x)
            return torch.autograd.grad(image, x, y.to(image.dtype).expand_as(image), create_graph=differentiable)[0]

    def normal(self, x: Tensor) -> Tensor:
        """`A^H A x`."""
        return self.adjoint(self(x))

    def precondition(self, y: Tensor) -> Tensor:
        """A cheap, positive semidefinite stand-in for `(A A^H)^+ y`; by default one weight for each row."""
        if self.properties.orthonormal_rows:
            return y
        rows = self.row_energy(y) * max(1.0, self.out_size / self.in_size)
        return divide(y, rows.reshape(*([-1] if self.batch else []), *self.out_shape))

    def project(self, x: Tensor) -> Tensor:
        """`A^H precondition(A x)`: nearly the part of `x` that is measured."""
        return self.adjoint(self.precondition(self(x)))

    def at(self, frame: int) -> "Operator":
        """The map of one frame."""
        return self

    def observed(self, like: Tensor) -> Tensor | None:
        """Which rows hold a measurement, boolean `(B, M)` or `(1, M)`; `None` if all do. The others are zero."""
        return None

    def coils(self, like: Tensor) -> tuple[Tensor, "Operator"] | None:
        """Maps `(B or 1, C, *in_shape)` and an operator `F` with `y[c] = F(maps[c] * x)`, if the map has that form."""
        return None

    def flattened(self) -> "Operator":
        """The same map, with the measurements along one axis."""
        return self if len(self.out_shape) == 1 else _algebra().Flattened(self)

    def unmasked(self) -> "Operator":
        """The map before a filter took out the rows at which `y` is NaN."""
        return self

    @property
    def H(self) -> "Operator":
        """The adjoint, as an operator."""
        return _algebra().Adjoint(self)

    @property
    def gram(self) -> "Operator":
        """`A^H A`, as an operator."""
        return _algebra().Gram(self)

    def norm(self, like: Tensor) -> Tensor:
        """A bound on the spectral norm, `(B,)` or `(1,)`; by power iteration unless a subclass knows better."""
        return self._derived("norm", like, lambda: self._power_norm(like))

    def row_energy(self, like: Tensor) -> Tensor:
        """Each row's squared norm, `(B, M)` or `(1, M)`; estimated from probes unless a subclass knows better."""

        def estimate() -> Tensor:
            if self.properties.orthonormal_rows or self.properties.disjoint_rows:  # `A A^H` is diagonal
                ones = like.new_ones(1, *self.out_shape, dtype=real_dtype(like.dtype))
                return self(self.adjoint(ones)).real.flatten(1)
            return torch.stack([squared(self(self._probe(i, like))).flatten(1) for i in range(_PROBES)]).mean(0)

        return self._derived("row_energy", like, estimate)

    def matrix(self, like: Tensor) -> Tensor:
        """The map as a tensor `(B, M, N)` or `(1, M, N)`. Do not write to it."""
        rows, columns = self.out_size, self.in_size
        advice = "use a matrix-free filter such as RWL1DF (rwl1-df)"
        check_memory(f"a dense {rows} x {columns} operator", 4 * (self.batch or 1) * rows * columns, like, advice)
        units = torch.eye(rows, dtype=real_dtype(like.dtype), device=like.device).reshape(rows, 1, *self.out_shape)
        return self.adjoint(units).reshape(rows, -1, columns).transpose(0, 1).conj().resolve_conj()

    def frame_state(self) -> dict[str, Any]:
        """What tells this frame's map from another frame's, as tensors, numbers and tuples of integers.

        A state that holds past operators writes this to its file. By default it is every attribute of those kinds, here
        and in the operator's parts. An operator that keeps its entries elsewhere overrides this and `load_frame_state`.
        """
        return _collected(self)

    def load_frame_state(self, entries: Mapping[str, Any]) -> None:
        """Become the map of the frame whose `frame_state` gave these `entries`. It is called on a fresh copy."""
        _assign(self, entries)

    def _reading_shapes(self) -> tuple[tuple[int, ...], ...]:
        """The shapes that a filter accepts for one sample's `y`."""
        return self.out_shape, (self.out_size,)

    def __matmul__(self, inner: "Operator") -> "Operator":
        return _algebra().Composition(self, inner) if isinstance(inner, Operator) else NotImplemented

    def __mul__(self, factor: complex) -> "Operator":
        if not isinstance(factor, numbers.Complex):
            return NotImplemented
        return _algebra().Scaled(float(factor) if isinstance(factor, numbers.Real) else complex(factor), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> "Operator":
        return self * (1 / divisor)

    def __neg__(self) -> "Operator":
        return self * -1

    def __add__(self, other: "Operator") -> "Operator":
        return _algebra().Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return self + -other if isinstance(other, Operator) else NotImplemented

    def extra_repr(self) -> str:
        return f"{self.in_shape} -> {self.out_shape}"

    def _leading(self, name: str, tensor: Tensor, shape: tuple[int, ...]) -> torch.Size:
        """The axes before `shape`, after checking that the tensor fits."""
        if tuple(check_tensor(name, tensor).shape[-len(shape) :]) != shape:
            raise ValueError(f"{name} must have shape (..., {', '.join(map(str, shape))}), got {tuple(tensor.shape)}")
        if not (tensor.is_floating_point() or tensor.is_complex()):
            raise TypeError(f"{name} must be floating point or complex, got {tensor.dtype}")
        lead = tensor.shape[: -len(shape)]
        if self.batch is not None and lead and lead[-1] not in (1, self.batch):
            raise ValueError(f"{name} must have a batch of {self.batch}, like the operator; got {lead[-1]}")
        return lead

    def _broadcast(self, name: str, tensor: Tensor, shape: tuple[int, ...]) -> tuple[torch.Size, Tensor]:
        """Those axes and the tensor, with an entry for each sample that has its own map."""
        lead = self._leading(name, tensor, shape)
        if self.batch is None or lead[-1:] == (self.batch,):
            return lead, tensor
        return torch.Size((*lead[:-1], self.batch)), tensor.expand(*lead[:-1], self.batch, *shape)

    def _matched(self, y: Tensor) -> tuple[Tensor, "Operator"]:
        """`y` in the dtype in which the signal is estimated, and this map ready for it."""
        dtype = working_dtype(y)
        return as_dtype(y, complex_dtype(dtype) if self.is_complex else dtype), self

    def _flat_response(self, like: Tensor) -> Tensor:
        """`A 1`, `(B, M)` or `(1, M)`."""
        return self(like.new_ones(1, *self.in_shape, dtype=real_dtype(like.dtype)))

    def _array_maps(self, like: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
        """See `array_maps`."""
        return None

    def _packed(self, like: Tensor) -> tuple[Tensor, "Operator"] | None:
        """See `packing`."""
        return None

    def _constant(self, name: str, like: Tensor) -> Tensor:
        """The tensor attribute `name` on the device and in the precision of `like`.

        Constants are not buffers, so `.half()` cannot round them.
        """
        value: Tensor = getattr(self, name)
        if value.is_floating_point() or value.is_complex():
            return self._cache.get(name, like, lambda: cast_like(value, like), value)
        return self._cache.get(name, like, lambda: to_device(value, like.device), value)

    def _apply(self, convert: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to(device)` moves the constants too, since a compiled step keeps no copies of them."""
        if (device := destination(convert, self._cache.device)) is not None:
            self._cache._shared.device = device
            for name, value in list(vars(self).items()):
                if type(value) is Tensor and can_hold(device, value):
                    setattr(self, name, value.to(device))
        return super()._apply(convert, recurse)

    def _derived(self, name: str, like: Tensor, compute: Callable[[], Kept]) -> Kept:
        """A property of the map, kept only if no parameter or buffer could change it."""
        changeable = (
            not has_values(like) or next(self.parameters(), None) is not None or next(self.buffers(), None) is not None
        )
        return compute() if changeable else self._cache.get(name, like, compute)

    def _replaced(self, **attributes: Any) -> Self:
        """A shallow copy with other attributes, which forgets what was worked out for this frame."""
        other = copy.copy(self)
        other._cache = self._cache.for_another_frame()
        for held in ("_parameters", "_buffers", "_modules"):
            other.__dict__[held] = dict(getattr(self, held))
        for name, value in attributes.items():
            if other._parameters.pop(name, None) is not None:
                other._buffers[name] = value
            setattr(other, name, value)
        return other

    def _is_learned(self) -> bool:
        held = (value for part in self.modules() for value in vars(part).values() if isinstance(value, Tensor))
        return any(tensor.requires_grad for tensor in (*self.parameters(), *self.buffers(), *held))

    def _probe(self, index: int, like: Tensor) -> Tensor:
        """A fixed vector of unit-variance noise, `(1, *in_shape)`."""
        position = torch.arange(self.in_size, device=like.device)
        return hashed_signs(position, index).to(real_dtype(like.dtype)).reshape(1, *self.in_shape)

    def _power_norm(self, like: Tensor) -> Tensor:
        x = self._probe(0, like) + 0.3 * self._probe(1, like) + 0.1
        for _ in range(_POWER_ITERATIONS):
            y = self(normalised(x))
            x = self.adjoint(normalised(y))
        return _POWER_MARGIN * root(energy(x))


def array_maps(A: Operator, like: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
    """The compiled map and adjoint, on flat real arrays `(B, size)` in the precision of `like`, if `A` has them.

    They spare a loop the checks and conversions of each call.
    """
    return (
        A._array_maps(like) if use_kernels(like) and shortcut_is_valid(A, "_array_maps", "forward", "adjoint") else None
    )


def packing(A: Operator, like: Tensor) -> tuple[Tensor, Operator] | None:
    """The indices of the rows that are sampled, and a map of those alone; `None` unless that map is quicker."""
    can_pack = type(A)._packed is not Operator._packed and is_plain(like)
    return A._packed(like) if can_pack and shortcut_is_valid(A, "_packed", "forward", "adjoint") else None


def _algebra() -> ModuleType:
    from torch_sparse_kf.operators import algebra  # its classes derive from Operator

    return algebra


def is_snapshot(A: Operator) -> bool:
    """Whether it declares its signal `(K, H, W)` to be the frames of one exposure. Time is never guessed."""
    return len(A.in_shape) > 2 and (A.properties.leading_axis == "time" or A.properties.instrument == "snapshot")


def planes_of(A: Operator) -> str | None:
    """Whether its signal `(C, H, W)` holds "channels" or "depth"; `None` for a snapshot and for any other shape."""
    if len(A.in_shape) != 3 or A.in_shape[0] == 1 or is_snapshot(A):
        return None
    kind = A.properties.leading_axis or ("channels" if A.in_shape[0] == 3 else "depth")
    check_choice("leading_axis", kind, ("time", "channels", "depth"))
    return kind


def _collected(module: nn.Module) -> dict[str, Any]:
    """Its tensors and numbers, and those of its parts under their paths. Parameters belong to the checkpoint."""
    entries = {name: value for name, value in (vars(module) | module._buffers).items() if _is_stored(value)}
    for prefix, part in module.named_children():
        own = part.frame_state() if hasattr(part, "frame_state") else _collected(part)  # type: ignore[operator]
        entries |= {f"{prefix}.{name}": value for name, value in own.items()}
    return entries


def _assign(module: nn.Module, entries: Mapping[str, Any]) -> None:
    for name in entries.keys() & {*vars(module), *module._buffers, "batch", "frames"}:
        setattr(module, name, entries[name])
    for prefix, part in module.named_children():
        own = {name.partition(".")[2]: value for name, value in entries.items() if name.startswith(f"{prefix}.")}
        getattr(part, "load_frame_state", functools.partial(_assign, part))(own)


def _is_stored(value: object) -> bool:
    sizes = value if isinstance(value, tuple) else (value,)
    return isinstance(value, Tensor) or type(value) is float or all(type(size) is int for size in sizes)
