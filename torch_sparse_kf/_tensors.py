"""Tensor helpers: norms and quotients with finite gradients, dtypes and devices, and whether values may be read.

The first axis is the batch.
"""

import cmath
import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

torch_path_forced = contextvars.ContextVar("torch_path_forced", default=False)  # set by `torch_only`


def squared(x: Tensor) -> Tensor:
    """`|x|^2`, real, and smooth at zero."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def energy(x: Tensor) -> Tensor:
    """`|x|^2` of each sample, `(B,)`."""
    return (_side_by_side(x) if x.is_complex() else x).square().flatten(1).sum(1)


def magnitude(x: Tensor) -> Tensor:
    """`|x|` along the last axis. torch's own norm of complex numbers is twenty times slower."""
    return torch.linalg.vector_norm(_side_by_side(x).flatten(-2) if x.is_complex() else x, dim=-1)


def largest_part(x: Tensor, axis: int) -> Tensor:
    """The largest size of a real or imaginary part along an axis, or NaN. torch's tests of complex numbers are slow."""
    if not x.is_complex():
        return x.abs().amax(axis)
    return torch.maximum(*_side_by_side(x).abs().amax(axis % x.ndim).unbind(-1))


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The real inner product of each pair of samples, `(B,)`."""
    if a.is_complex() and b.is_complex():
        return (_side_by_side(a) * _side_by_side(b)).flatten(1).sum(1)
    return (a.real * b.real).flatten(1).sum(1)


def _side_by_side(x: Tensor) -> Tensor:
    return torch.view_as_real(x.resolve_conj())


def per_sample(values: Tensor, like: Tensor) -> Tensor:
    """Reshape `(B,)` values to broadcast against `like`."""
    return values.reshape(-1, *[1] * (like.ndim - 1))


def divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, and zero where the non-negative denominator is zero, with finite gradients there."""
    if not denominator.is_floating_point():
        return numerator / positive(denominator) * (denominator > 0)
    denominator = torch.where(denominator > 0, denominator, torch.inf)
    if isinstance(numerator, Tensor) and numerator.is_complex():  # torch would divide by a complex number
        for_both = denominator.unsqueeze(-1) if denominator.ndim else denominator
        return torch.view_as_complex((_side_by_side(numerator) / for_both).contiguous())
    return numerator / denominator


def root(x: Tensor) -> Tensor:
    """The square root, with gradient zero at zero."""
    is_positive = x > 0
    return torch.where(is_positive, x, 1).sqrt() * is_positive


def positive(x: Tensor) -> Tensor:
    """`x`, with one in place of whatever is not above zero."""
    return torch.threshold(x, 0, 1)


def median(x: Tensor, axis: int) -> Tensor:
    """The lower median along an axis, of what is not NaN. Deterministic mode forbids torch's own on CUDA."""
    if torch.are_deterministic_algorithms_enabled():
        return x.nanquantile(0.5, axis, interpolation="lower")
    return x.nanmedian(axis).values


def normalised(x: Tensor) -> Tensor:
    """Each sample with a norm of one, unless it is zero."""
    return divide(x, per_sample(root(energy(x)), x))


def gradient_only(x: Tensor) -> Tensor:
    """Zeros through which the gradient of `x` flows."""
    return x - x.detach()


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, in a form that compiles."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """At least single precision: torch has next to no complex arithmetic in half."""
    return torch.promote_types(dtype, torch.complex64)


def working_dtype(*tensors: Tensor) -> torch.dtype:
    """The common dtype, at least single precision: the solvers' arithmetic does not survive in half."""
    return functools.reduce(torch.promote_types, (tensor.dtype for tensor in tensors), torch.float32)


def as_dtype(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """`tensor.to(dtype)`, for paths where even a call that does nothing would show."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


def as_shape(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """`tensor.reshape(shape)`, likewise."""
    return tensor if tensor.shape == shape else tensor.reshape(shape)


def cast_like(tensor: Tensor, like: Tensor) -> Tensor:
    """Move to the device and precision of `like`; real stays real and complex stays complex."""
    if tensor.dtype == like.dtype and tensor.device == like.device:
        return tensor
    return tensor.to(like.device, complex_dtype(like.dtype) if tensor.is_complex() else real_dtype(like.dtype))


def on_parts(real_map: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear map, in at least single precision, to a real or complex tensor."""
    if x.is_complex():
        return torch.complex(real_map(x.real), real_map(x.imag))
    return as_dtype(real_map(x if x.element_size() >= 4 else x.float()), x.dtype)


@contextlib.contextmanager
def derivatives_allowed() -> Iterator[None]:
    """In inference mode the `torch.func` of torch 2.9 quietly gives zeros. Within this block that is `no_grad`."""
    if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
        yield
    else:
        with torch.inference_mode(False), torch.no_grad():
            yield


def with_jacobian(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """A function's value `(B, ...)` and its derivative for each sample, `(B, outputs, inputs)`."""
    with derivatives_allowed():
        value, pull_back, *_ = torch.func.vjp(function, x)
        size = value[0].numel()
        # Samples are independent, so one cotangent shared by the batch gives one row of every Jacobian.
        units = torch.eye(size, dtype=value.dtype, device=x.device).reshape(size, 1, *value.shape[1:])
        rows = torch.func.vmap(pull_back)(units.expand(size, *value.shape))[0]
    return value, rows.flatten(2).transpose(0, 1).conj()


def has_double(device: torch.device) -> bool:
    """Apple's GPUs have no double precision."""
    return device.type != "mps"


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """Move, and round to single precision where the device has no double."""
    single = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    dtype = tensor.dtype if has_double(device) else single.get(tensor.dtype, tensor.dtype)
    # CUDA stages memory that is not pinned before it returns, so the caller may write to that at once.
    return tensor.to(device, dtype, non_blocking=device.type == "cuda" and tensor.is_cpu and not tensor.is_pinned())


def in_double(tensor: Tensor) -> Tensor:
    """In double precision where the device has it. Covariances and normal equations square the condition number."""
    return tensor.to(torch.promote_types(tensor.dtype, torch.float64)) if has_double(tensor.device) else tensor


def without_autocast(like: Tensor) -> contextlib.AbstractContextManager[object]:
    """A block in full precision on the device of `like`. Where autocast is off it leaves nothing in a traced graph."""
    kind = like.device.type
    return torch.autocast(kind, enabled=False) if torch.is_autocast_enabled(kind) else contextlib.nullcontext()


def has_values(tensor: Tensor) -> bool:
    """False while compiling or tracing, when code may not branch on a tensor's values."""
    return not (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._is_tracing()
        or tensor.is_meta
        or (type(tensor) not in (Tensor, torch.nn.Parameter) and is_fake(tensor))
    )


def free_to_inspect(tensor: Tensor) -> bool:
    """Whether values can be read without waiting for an accelerator."""
    return tensor.is_cpu and has_values(tensor) and not torch_path_forced.get()


def check_tensor(name: str, value: object) -> Tensor:
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, got {type(value).__name__}")
    return value


def has_finite_sum(tensor: Tensor) -> bool:
    """A quick proof that every entry is finite."""
    return cmath.isfinite(tensor.sum().item())


def hashed_signs(position: Tensor, key: int) -> Tensor:
    """Signs on the device of the integer `position`, in code that compiles. The shipped weights depend on them."""
    word = position + 7919 * (key + 1) * 104729
    for _ in range(3):
        word = word & 0xFFFFFFFF
        word = (word ^ (word >> 16)) * 0x45D9F3B
    return 1 - 2 * ((word >> 24) & 1)
