"""Operators from a plain function, from deepinv, and from scipy or pylops. None of those packages is imported."""

import contextlib
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_count, check_shape
from torch_sparse_kf._kernels.dispatch import apply_linear
from torch_sparse_kf._tensors import cast_like, check_tensor, complex_dtype, derivatives_allowed, real_dtype
from torch_sparse_kf.operators.base import Kept, Operator
from torch_sparse_kf.operators.properties import Properties

_Map = Callable[[Tensor], Tensor]
_DTYPES = (torch.float64, torch.float32, torch.complex128, torch.complex64)
_TOLERANCE = 5e-3  # of the trials: loose enough for TF32 convolutions, and far below any real mistake


class _WrongAdjoint(ValueError):
    pass


class FunctionOperator(Operator):
    """`y = forward(x)`, flattened to `(..., M)`, for a function from signals `(B, *shape)` to `(B, ...)`.

    The function is tried at once on a few signals. That finds the size of its result and the dtypes it takes, and
    checks that it is linear and that `adjoint` fits it. Signals of other dtypes are converted on the way in and out.
    Filters also take `y` in the shape that the function returns.

    Args:
        forward: The function. If it is a module, it moves with `.to()` and its parameters are the operator's.
        shape: The shape of one signal.
        adjoint: Takes what `forward` returns back to `(B, *shape)`; by autograd if not given.
        batch: The number of samples, if the function holds a different map for each.
        device: Where to try a function that is not a module; the CPU by default.
        linear: False for a nonlinear measurement, which only `ExtendedL1Kalman` can use.

    Examples:
        >>> A = FunctionOperator(lambda x: x[:, ::2, ::2], (4, 4))
        >>> A(torch.ones(3, 4, 4)).shape, A.adjoint(torch.ones(3, 4))[0, 0]
        (torch.Size([3, 4]), tensor([1., 0., 1., 0.]))
    """

    def __init__(
        self,
        forward: _Map,
        shape: int | Sequence[int],
        *,
        adjoint: _Map | None = None,
        batch: int | None = None,
        device: torch.device | str | None = None,
        linear: bool = True,
    ) -> None:
        super().__init__(check_shape("shape", shape), 1)
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward and adjoint must be functions of a tensor; a matrix needs no adapter")
        check_count("batch", batch, optional=True)
        self.function, self.adjoint_function, self.linear = forward, adjoint, linear
        self.batch = None if batch == 1 else batch
        self._device, self.properties = device, Properties(linear=linear)
        self._accepted: dict[tuple[torch.dtype, ...], list[torch.dtype]] = {}

        signals = self._trial_signals(self._dtypes()[0])
        with torch.enable_grad():
            result = check_tensor("the result of forward", forward(signals))
        if result.shape[:1] != signals.shape[:1] or result.numel() == 0:
            raise ValueError(
                f"forward must map {tuple(signals.shape)} to ({len(signals)}, ...), got {tuple(result.shape)}"
            )
        self._result_shape, self.out_shape = tuple(result.shape[1:]), (result[0].numel(),)
        self.is_complex = result.is_complex()
        self._holds_parameters = result.requires_grad  # perhaps in a closure, where `parameters()` cannot see them
        if linear:
            self._check_linear(signals)
            self._check_adjoint(signals)

    def forward(self, x: Tensor) -> Tensor:
        lead = self._leading("x", x, self.in_shape)
        dtype = self._dtype_for(x)
        if x.is_complex() and not dtype.is_complex:
            return self(x.real) + 1j * self(x.imag)
        return cast_like(self._mapped(self.function, x.to(dtype), lead, self.in_shape, self.out_shape), x)

    def adjoint(self, y: Tensor) -> Tensor:
        if not self.linear:
            raise ValueError("A is nonlinear and has no adjoint; track it with ExtendedL1Kalman")
        if (
            (axes := len(self._result_shape)) > 1
            and y.shape[-axes:] == self._result_shape
            and y.shape[-1] != self.out_size
        ):
            y = y.flatten(-axes)
        if self.adjoint_function is None:
            return self._pulled_back(y)
        function, lead = self.adjoint_function, self._leading("y", y, self.out_shape)
        y = y.to(complex_dtype(y.dtype)) if self.is_complex else y
        dtype = self._dtype_for(y)

        def back(part: Tensor) -> Tensor:
            part = part.to(complex_dtype(dtype)) if self.is_complex or dtype.is_complex else part.real.to(dtype)
            with derivatives_allowed():  # deepinv's own adjoints may use them
                return cast_like(self._mapped(function, part, lead, self._result_shape, self.in_shape), y)

        # The adjoint of a function of real signals gives only the real part of the complex one.
        return torch.complex(back(y).real, back(-1j * y).real) if y.is_complex() and not dtype.is_complex else back(y)

    def _reading_shapes(self) -> tuple[tuple[int, ...], ...]:
        return self.out_shape, self._result_shape

    def _pulled_back(self, y: Tensor) -> Tensor:
        """The adjoint by autograd, which takes any custom function, or else by `torch.func`.

        Only the second compiles, and takes a function whose tensors were made in inference mode.
        """
        if not torch.compiler.is_compiling():
            with contextlib.suppress(RuntimeError):
                return super().adjoint(y)
        lead, y = self._broadcast("y", y, self.out_shape)
        x = y.new_zeros(*lead, *self.in_shape, dtype=complex_dtype(y.dtype) if self.is_complex else y.dtype)
        with derivatives_allowed():
            image, pull_back, *_ = torch.func.vjp(self.forward, x)
            return pull_back(y.to(image.dtype).expand_as(image))[0]

    def _mapped(
        self, function: _Map, tensor: Tensor, lead: torch.Size, takes: tuple[int, ...], gives: tuple[int, ...]
    ) -> Tensor:
        """Apply a function of one batch over any leading axes."""
        if self.batch is None:
            return function(tensor.reshape(-1, *takes)).reshape(*lead, *gives)
        flat = tensor.reshape(*lead, -1)
        lead = torch.broadcast_shapes(lead, (self.batch,))
        batches = flat.expand(*lead, -1).reshape(-1, self.batch, *takes)
        return torch.stack([function(batch) for batch in batches]).reshape(*lead, *gives)

    def _is_learned(self) -> bool:
        return self._holds_parameters or super()._is_learned()

    def _derived(self, name: str, like: Tensor, compute: Callable[[], Kept]) -> Kept:
        return compute() if self._holds_parameters else super()._derived(name, like, compute)

    def _dtype_for(self, x: Tensor) -> torch.dtype:
        """The accepted dtype nearest to that of `x`: first in being real or complex, then in precision."""
        wanted, accepted = x.dtype, self._dtypes()
        for dtype in (wanted, *accepted):
            if dtype in accepted and dtype.is_complex == wanted.is_complex:
                return dtype
        other_kind = real_dtype(wanted) if wanted.is_complex else complex_dtype(wanted)
        return other_kind if other_kind in accepted else accepted[0]

    def _dtypes(self) -> list[torch.dtype]:
        """What the function takes, found afresh when `.to()` has changed its tensors."""
        held = tuple(tensor.dtype for tensor in (*self.parameters(), *self.buffers()))
        if held not in self._accepted:
            self._accepted[held] = self._try_dtypes()
        return self._accepted[held]

    @torch.no_grad()
    def _try_dtypes(self) -> list[torch.dtype]:
        accepted, errors = [], []
        for dtype in _DTYPES:
            try:
                signals = self._trial_signals(dtype)
                with warnings.catch_warnings(action="ignore"):
                    result = self.function(signals)
                    # Many real functions run on complex signals, and quietly drop or mix up the imaginary part.
                    if not dtype.is_complex or (self.linear and _close(self.function(1j * signals), 1j * result)):
                        accepted.append(dtype)
            except Exception as error:  # each library has its own way of refusing a dtype
                errors.append(error)
        if not accepted:
            shape, reason = (self.batch or 2, *self.in_shape), str(errors[0]).partition("\n")[0]
            raise ValueError(f"forward must take signals of shape {shape}, but failed: {reason}") from errors[0]
        return accepted

    def _trial_signals(self, dtype: torch.dtype) -> Tensor:
        held = next(iter((*self.parameters(), *self.buffers())), None)
        device = self._device if held is None else held.device
        return _noise((self.batch or 2, *self.in_shape), seed=0).to(device, dtype)

    @torch.no_grad()
    def _check_linear(self, x: Tensor) -> None:
        other, image = _noise(x.shape, seed=1).to(x), self(x)
        # Unless each sample has its own map, its place in the batch must not matter.
        other_image = self(other) if self.batch else self(other.flip(0)).flip(0)
        if not _close(self(other - 2 * x), other_image - 2 * image):
            raise ValueError(
                "forward must be linear, free of noise and the same for every sample; else pass linear=False or batch"
            )

    @torch.no_grad()
    def _check_adjoint(self, x: Tensor) -> None:
        image = self(x)
        y = _noise(image.shape, seed=2).to(image)
        y = y + 1j * y.roll(1) if self.is_complex else y
        try:
            mismatch = ((image.conj() * y).sum() - (x.conj() * self.adjoint(y)).sum()).abs()
        except RuntimeError as error:
            if self.adjoint_function is None:
                raise ValueError("forward must be differentiable by autograd, or come with its adjoint") from error
            raise _WrongAdjoint(f"adjoint must map (B, *{self._result_shape}) to (B, *{self.in_shape})") from error
        if not mismatch <= _TOLERANCE * image.norm():
            source = "forward's gradient by autograd" if self.adjoint_function is None else "adjoint"
            raise _WrongAdjoint(f"{source} must be the exact adjoint, with <forward(x), y> = <x, adjoint(y)>")


def _noise(shape: Sequence[int], seed: int) -> Tensor:
    return torch.randn(tuple(shape), generator=torch.Generator().manual_seed(seed), device="cpu")


def _close(a: Tensor, b: Tensor) -> bool:
    return bool((a - b).abs().max() <= _TOLERANCE * b.abs().max())


class _Physics(nn.Module):
    """Calling a deepinv physics would add its noise, so this calls `A`. A stack's results are joined."""

    def __init__(self, physics: Any, shape: tuple[int, ...], two_channel: bool) -> None:
        super().__init__()
        self.physics, self.two_channel = physics, two_channel
        self.shape = (1, *shape) if len(shape) == 2 or two_channel else shape
        self._stack: tuple[type, list[torch.Size]] | None = None

    def forward(self, x: Tensor) -> Tensor:
        result = self.physics.A(self._split(x.reshape(-1, *self.shape)))
        if isinstance(result, Tensor):
            return self._joined(result)
        pieces = [self._joined(piece) for piece in result]
        self._stack = type(result), [piece.shape[1:] for piece in pieces]
        return torch.cat([piece.flatten(1) for piece in pieces], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._stack is None:
            return self._joined(self.physics.A_adjoint(self._split(y)))
        kind, shapes = self._stack
        pieces = zip(y.split([shape.numel() for shape in shapes], 1), shapes, strict=True)
        return self._joined(self.physics.A_adjoint(kind([self._split(y.unflatten(1, shape)) for y, shape in pieces])))

    def _split(self, x: Tensor) -> Tensor:
        return torch.cat([x.real, x.imag], 1) if self.two_channel else x

    def _joined(self, x: Tensor) -> Tensor:
        return torch.complex(*x.chunk(2, 1)) if self.two_channel else x


def from_deepinv(
    physics: Any, shape: int | Sequence[int], *, batch: int | None = None, two_channel: bool = False
) -> FunctionOperator:
    """The noiseless map `physics.A`, with its result flattened: measure with `physics(x).flatten(1)`.

    Where `physics.A_adjoint` is only approximate, autograd is tried instead. Nonlinear physics can be
    tracked with `ExtendedL1Kalman`. The results of stacked physics are flattened and put end to end.

    Args:
        physics: A `deepinv.physics.Physics`.
        shape: The signal's shape, `(C, H, W)`, or `(H, W)` for one channel.
        batch: The number of samples, if each has its own mask or filter.
        two_channel: The physics holds real and imaginary parts in two channels, as deepinv's MRI does. The signal
            `(H, W)` and `y` are then complex here. With the shape `(2, H, W)` instead, both stay real.

    Examples:
        >>> from deepinv.physics import Downsampling
        >>> from_deepinv(Downsampling((1, 8, 8), filter="bilinear", factor=2), (8, 8)).out_shape
        (16,)
    """
    if not callable(getattr(physics, "A", None)):
        raise TypeError(f"physics must be a deepinv Physics, with a method A; got {type(physics).__name__}")
    forward = _Physics(physics, check_shape("shape", shape), two_channel)
    adjoint = forward.adjoint if hasattr(physics, "A_adjoint") else None
    with contextlib.suppress(_WrongAdjoint):
        return FunctionOperator(forward, shape, adjoint=adjoint, batch=batch, linear=adjoint is not None)
    return FunctionOperator(forward, shape, batch=batch)


class _ArrayMap:
    """A scipy or pylops operator on tensors. Each direction is the other's gradient."""

    def __init__(self, operator: Any) -> None:
        self.operator = operator
        # pylops marks a map such as the real FFT, which needs real signals whatever its dtype says.
        self.takes_complex = np.dtype(operator.dtype).kind == "c" and getattr(operator, "clinear", True)
        self.gives_complex = np.dtype(operator.dtype).kind == "c"

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex() != self.takes_complex:
            raise TypeError(f"the operator takes {'complex' if self.takes_complex else 'real'} signals")
        return apply_linear(_rows(x), self._times, self._adjoint_times).to(x.device)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(_rows(y), self._adjoint_times, self._times).to(y.device)

    def _times(self, rows: np.ndarray) -> np.ndarray:
        return _result(self.operator.matmat(rows.T.copy()), rows, self.gives_complex)

    def _adjoint_times(self, rows: np.ndarray) -> np.ndarray:
        try:
            return _result(self.operator.rmatmat(rows.T.copy()), rows, self.takes_complex)
        except (NotImplementedError, TypeError) as error:
            raise ValueError("op must define its adjoint, rmatvec; autograd cannot see into numpy") from error


def _rows(tensor: Tensor) -> Tensor:
    return tensor.flatten(1).cpu().resolve_conj()


def _result(columns: np.ndarray, like: np.ndarray, is_complex: bool) -> np.ndarray:
    rows, precision = np.asarray(columns).reshape(-1, len(like)).T, like.real.dtype
    return np.array(
        rows if is_complex else rows.real, np.result_type(precision, np.csingle) if is_complex else precision
    )


def from_linear_operator(op: Any, shape: int | Sequence[int] | None = None) -> FunctionOperator:
    """A `scipy.sparse.linalg.LinearOperator` or a pylops operator, differentiable in the signal through its adjoint.

    It runs in numpy on the CPU, whatever device the signals are on, and does not compile.

    Args:
        op: The operator, with `matmat` and `rmatmat`. Wrap a sparse matrix in scipy's `aslinearoperator`.
        shape: The signal's shape; by default pylops's `dims`, or flat.

    Examples:
        >>> from scipy.sparse.linalg import aslinearoperator
        >>> from_linear_operator(aslinearoperator(np.ones((1, 3))))(torch.tensor([[1.0, 2.0, 3.0]]))
        tensor([[6.]])
    """
    if not all(hasattr(op, name) for name in ("matmat", "rmatmat", "shape", "dtype")):
        raise TypeError(f"op must be a scipy or pylops LinearOperator, got {type(op).__name__}")
    shape = check_shape("shape", getattr(op, "dims", op.shape[1]) if shape is None else shape)
    if math.prod(shape) != op.shape[1]:
        raise ValueError(f"shape {shape} must hold one entry for each of op's {op.shape[1]} columns")
    maps = _ArrayMap(op)
    return FunctionOperator(maps.forward, shape, adjoint=maps.adjoint)
