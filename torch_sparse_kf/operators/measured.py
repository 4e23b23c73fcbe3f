"""What a filter does to one frame's `y` and `A` before its update.

It checks their shapes and precision, turns missing readings into zero rows, balances rows that all repeat the signal's
mean, and measures the frame's `Scale`, from which the default constants follow.
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._kernels.dispatch import ArrayMap
from torch_sparse_kf._tensors import (
    check_tensor,
    divide,
    energy,
    free_to_inspect,
    gradient_only,
    has_finite_sum,
    normalised,
    positive,
    root,
    squared,
    to_device,
)
from torch_sparse_kf.operators.base import Kept, Operator, array_maps, packing
from torch_sparse_kf.operators.dense import Dense, MatrixOperator

_DOMINANT_READING = 10.0  # times the mean power: the centre of k-space, or the coarsest patterns
_DOMINANT_DIRECTION = 4.0  # times the mean energy of the others; a random matrix stays far below it
_LEAST_OTHERS = 1e-4  # of a row's energy; below that the other directions are rounding, as for rows that are all alike
_LEAST_FLAT_RESPONSE = 1e-8  # of the rows' energy; a flat signal that gives less is lost in rounding
ASSUMED_NOISE_SHARE = 1e-3  # 30 dB
_LEAST_CONTRAST = 1e-3  # of the background's power; lower thresholds would not find the background in a few steps


class Masked(Operator):
    """An operator whose rows are zero where `observed` `(B, M)` is false."""

    _per_sample: ClassVar[dict[str, int]] = {"rows": 1, "_passed": 1}

    def __init__(self, inner: Operator, observed: Tensor) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        self.inner, self.rows, self.properties = inner, observed, inner.properties
        if inner.is_complex:
            self.is_complex = True
        if observed.shape[0] > 1:
            self.batch = observed.shape[0]
        # Rows that a learned mask leaves out are zero already, and their gradient must pass.
        sampled = inner.observed(observed) if torch.is_grad_enabled() and inner._is_learned() else None
        self._passed = observed if sampled is None else observed | ~sampled

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x) * self._passed

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y * self._passed)

    def precondition(self, y: Tensor) -> Tensor:
        return self.inner.precondition(y * self._passed) * self._passed

    def observed(self, like: Tensor) -> Tensor:
        return self.rows

    def coils(self, like: Tensor) -> tuple[Tensor, Operator] | None:
        return self.inner.coils(like)

    def unmasked(self) -> Operator:
        return self.inner

    def norm(self, like: Tensor) -> Tensor:
        if self.properties.explicit:
            return self._cache.get("norm", like, lambda: Dense(self.matrix(like)[:, None]).norm(like))
        return self.inner.norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.inner.row_energy(like) * self.rows

    def matrix(self, like: Tensor) -> Tensor:
        return self.inner.matrix(like) * self.rows[..., None]

    def _array_maps(self, like: Tensor) -> tuple[ArrayMap, ArrayMap] | None:
        if (maps := array_maps(self.inner, like)) is None:
            return None
        (forward, adjoint), observed = maps, self.rows.numpy()
        return lambda x: forward(x) * observed, lambda y: adjoint(y * observed)


def observed_rows(y: Tensor, A: Operator) -> Tensor:
    """Which measurements are present, boolean `(B, M)`."""
    observed = A.observed(y)
    return torch.ones_like(y, dtype=torch.bool) if observed is None else observed.expand(y.shape)


def packed(y: Tensor, A: Operator) -> tuple[Tensor, Operator, Tensor | None]:
    """Leave out the rows of `y` `(B, M)` that `A` never samples, where that saves time, as on a sparse grid of k-space.

    Returns the readings that are left, their operator, and their indices, which are `None` if nothing was left out.
    """
    if (found := packing(A, y)) is None:
        return y, A, None
    rows, fewer = found
    return y.gather(1, rows.expand(len(y), -1)), fewer, rows


def unpacked(flags: Tensor, rows: Tensor | None, y: Tensor) -> Tensor:
    """Flags of the packed `rows`, as flags of the whole `y`."""
    return flags if rows is None else flags.new_zeros(y.shape).scatter_(1, rows.expand(flags.shape), flags)


def checked_sequence(y: Tensor, A: Operator | Tensor, first: int = 0) -> tuple[Operator, range]:
    """Check `y` `(B, T, ...)`, which begins at frame `first`, and return its operator and that operator's frames."""
    operator = as_operator(A)
    if check_tensor("y", y).ndim not in (3, *(2 + len(each) for each in operator._reading_shapes())) or 0 in y.shape:
        axes = "M" if len(operator.out_shape) == 1 else ", ".join(map(str, operator.out_shape))
        raise ValueError(f"y must have shape (B, T, {axes}) and not be empty, got {tuple(y.shape)}")
    check_finite("y", y, allow_nan=True)
    if isinstance(operator, Dense):  # on a GPU it has not checked itself, since that waits for the device
        check_finite("A", operator.weight)
    length = y.shape[1]
    # Matrices that match y frame for frame are those of this call; other operators count from the first frame ever.
    if operator.frames == length:
        return operator, range(length)
    if operator.frames is not None and (isinstance(A, Tensor) or operator.frames < first + length):
        raise ValueError(f"A has {operator.frames} frames but y has {length}; a matrix per sample is (B,1,M,N)")
    return operator, range(first, first + length)


def checked_frame(y: Tensor, A: Operator | Tensor) -> tuple[Tensor, Operator]:
    """Check that `y` `(B, ...)` fits `A`. Return both flattened, with `y` in the dtype of the estimate."""
    check_tensor("y", y)
    A = as_frame_operator(A)
    if y.shape[1:] not in A._reading_shapes() or y.shape[0] == 0:
        raise ValueError(f"y must have shape (B, {', '.join(map(str, A.out_shape))}) to fit A, got {tuple(y.shape)}")
    if A.batch is not None and A.batch != y.shape[0]:
        raise ValueError(f"A holds matrices for {A.batch} samples, but y has a batch of {len(y)}")
    y, A = A._matched(y)
    return (y if y.ndim == 2 else y.flatten(1)).resolve_conj(), A.flattened()


def on_device(y: Tensor, A: Operator | Tensor, device: torch.device) -> tuple[Tensor, Operator | Tensor]:
    """Move one step. An operator's constants follow their input by themselves, but its matrices do not."""
    move = functools.partial(to_device, device=device)
    y = known_complete(move(y)) if device.type != "cpu" and free_to_inspect(y) and has_finite_sum(y) else move(y)
    if isinstance(A, Tensor):
        return y, move(A)
    is_elsewhere = any(tensor.device.type != device.type for tensor in (*A.parameters(), *A.buffers()))
    return y, A._apply(move) if is_elsewhere else A


def known_complete(y: Tensor) -> Tensor:
    """Mark a frame's own `y` as having no gap, so that a step need neither look for one nor provide for one."""
    y._is_complete = True  # type: ignore[attr-defined]
    return y


def is_complete(y: Tensor) -> bool:
    return getattr(y, "_is_complete", False)


def without_missing(y: Tensor, A: Operator, *, complete: bool = False) -> tuple[Tensor, Operator]:
    """Turn each NaN of `y` into a zero measured by a zero row, before any arithmetic can spread it.

    Looking for one would wait for a GPU, so there `A` is masked unless `y` is known to be `complete`.
    """
    if (sampled := A.observed(y)) is not None:
        learns_mask = y.requires_grad and A._is_learned()
        y = torch.where(sampled, y, gradient_only(torch.where(y.isfinite(), y, 0)) if learns_mask else 0)
    if complete:
        return y, A
    if free_to_inspect(y):
        if has_finite_sum(y):
            return y, A
        check_finite("y", y, allow_nan=True)
    observed = y.isfinite()
    return torch.where(observed, y, 0), Masked(A, observed if sampled is None else observed & sampled)


def present_in(y: Tensor, A: Operator) -> Tensor:
    """Which readings of `y` `(B, M)` were sampled and are not NaN."""
    return y.isfinite() if (sampled := A.observed(y)) is None else y.isfinite() & sampled


def held_out(y: Tensor, A: Operator, share: float, random: torch.Generator) -> Tensor:
    """A mask of a random `share` of the readings `y` `(B, M)`, for validation. All coils lose the same places."""
    coils = 1 if (parts := A.coils(y)) is None else parts[0].shape[1]
    drawn = torch.rand(len(y), y.shape[1] // coils, generator=random, device=y.device) < share
    present = present_in(y, A)
    if not A.properties.mixes:  # no instrument leaves these out, and their error would drown all the rest
        power = squared(y.nan_to_num(0.0)) * present
        typical = divide(power.sum(1, keepdim=True), present.sum(1, keepdim=True).to(power.dtype))
        drawn = drawn & (power.unflatten(1, (coils, -1)).mean(1) <= _DOMINANT_READING * typical)
    return drawn.repeat(1, coils) & present


def operator_at(A: Operator, frame: Any) -> Operator:
    """`A.at(frame)`, also for what stands in for the number, such as a frame for each sample."""
    return A.at(frame) if isinstance(frame, numbers.Integral) else frame.operator(A)  # type: ignore[arg-type]


def as_operator(A: Operator | Tensor, name: str = "A") -> Operator:
    """An operator for a sequence: a 3-D tensor is `(T, M, N)`."""
    if isinstance(A, Operator):
        return A
    if not isinstance(A, Tensor):
        raise TypeError(f"{name} must be an Operator or a torch.Tensor, got {type(A).__name__}")
    return Dense(A)


def as_frame_operator(A: Operator | Tensor) -> Operator:
    """An operator for one frame: a 3-D tensor is `(B, M, N)`."""
    if isinstance(A, Tensor) and A.ndim not in (2, 3):
        raise ValueError(f"A must have shape (M,N) or (B,M,N) for one frame, got {tuple(A.shape)}")
    return as_operator(A[:, None] if isinstance(A, Tensor) and A.ndim == 3 else A)


class _Damped(Operator):
    """`P A` with `P = I - shrink * u u^H`, for a unit vector `u` `(B, M)`."""

    def __init__(self, inner: Operator, direction: Tensor, shrink: Tensor) -> None:
        super().__init__(inner.in_shape, inner.out_shape)
        self.inner, self.direction, self.shrink = inner, direction, shrink
        self.is_complex = inner.is_complex
        self.batch = len(direction) if len(direction) > 1 else None

    def damp(self, y: Tensor) -> Tensor:
        return y - self.shrink * self.direction * (self.direction.conj() * y).sum(-1, keepdim=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.damp(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.damp(y))

    def norm(self, like: Tensor) -> Tensor:
        return torch.where(self.shrink[:, 0] > 0, super().norm(like), self.inner.norm(like))

    def row_energy(self, like: Tensor) -> Tensor:
        return torch.where(self.shrink > 0, super().row_energy(like), self.inner.row_energy(like))

    def matrix(self, like: Tensor) -> Tensor:
        return self.damp(self.inner.matrix(like).permute(2, 0, 1)).permute(1, 2, 0)


def flat_response(A: Operator, like: Tensor) -> Tensor:
    """`A 1`, `(B, M)` or `(1, M)`."""
    return A._flat_response(like)


def seen_flat_response(A: Operator, like: Tensor) -> Tensor:
    """`A 1`, and exactly zero where that is only rounding."""
    flat = flat_response(A, like)
    return flat * _sees_mean(energy(flat), A, like)[:, None]


def fitted_mean(y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
    """The flat signal that fits `y` `(B, M)` best: its level `(B,)`, and its measurements `(B, M)`.

    Both are zero where the operator does not see the mean.
    """
    flat = flat_response(A, y)
    seen = energy(flat)
    level = divide((flat.conj() * y).sum(1), seen * _sees_mean(seen, A, y))
    return level, level[:, None] * flat


def balanced(y: Tensor, A: Operator) -> tuple[Tensor, Operator]:
    """Shrink the one direction of `y` and `A` that the mean dominates to the size of the others.

    That direction's singular value is about `sqrt(M)` times the rest, and gradient steps would be `M` times too short.
    The equations `y = A x` stay true. Samples without such a direction are unchanged.
    """
    if A.properties.centred or A.properties.ill_conditioned:
        return y, A
    if not (found := A._derived("dominant direction", y, lambda: _dominant_direction(A, y))):
        return y, A
    damped = _Damped(A, *found)
    return damped.damp(y), Dense(damped.matrix(y)[:, None], A.in_shape) if A.properties.explicit else damped


def _dominant_direction(A: Operator, like: Tensor) -> tuple[Tensor, ...]:
    """The unit vector along `A 1` `(B, M)`, and by how much to shrink it `(B, 1)`; nothing if no sample needs that."""
    direction = normalised(flat_response(A, like))
    rows = A.row_energy(like)
    along = energy(A.adjoint(direction))
    rest = rows.sum(1) - along
    if free_to_inspect(like) and (along * ((A.out_size - 1) / _DOMINANT_DIRECTION) <= rest).all():
        return ()  # the usual case, without counting the rows that are not zero
    others = divide(rest, (rows > 0).sum(1) - 1.0)
    dominant = (along > _DOMINANT_DIRECTION * others) & (others > _LEAST_OTHERS * rows.mean(1))
    if free_to_inspect(like) and not dominant.any():
        return ()
    return direction, torch.where(dominant, 1 - root(divide(others, along)), 0)[:, None]


def _sees_mean(flat_energy: Tensor, A: Operator, like: Tensor) -> Tensor:
    return flat_energy > _LEAST_FLAT_RESPONSE * A.row_energy(like).sum(1)


def kept_for_matrix(A: Operator, name: str, like: Tensor, compute: Callable[[], Kept]) -> Kept:
    """What follows from `norm` and `row_energy`. Only a matrix is known to notice when those change."""
    return A._derived(name, like, compute) if isinstance(A, MatrixOperator) else compute()


class Scale(NamedTuple):
    """Sizes of one frame, each `(B, 1)` and positive, so that samples never affect each other.

    Attributes:
        measurement: The mean square of an observed entry of `y`.
        column: The mean squared norm of a column of `A`.
        gain: The root of that.
        rows: The number of observed measurements.
        rate: That number for each unknown.
        passed: The mean square of a measurement, over that of an entry of `x`.
    """

    measurement: Tensor
    column: Tensor
    gain: Tensor
    rows: Tensor
    rate: Tensor
    passed: Tensor

    @classmethod
    def of(cls, y: Tensor, A: Operator) -> "Scale":
        """A frame of zeros has no scale; any positive one gives it a finite estimate."""

        def of_operator() -> tuple[Tensor, ...]:
            powers = A.row_energy(y).expand(batch, -1)
            rows, total = positive((powers > 0).sum(1, keepdim=True, dtype=powers.dtype)), powers.sum(1, keepdim=True)
            # What passes a blur is the coarse part, at nearly the largest gain and not at the mean one.
            passed = A.norm(y)[:, None].square() if A.properties.ill_conditioned else total / rows
            column = positive(total / A.in_size)
            return column, column.sqrt(), rows, rows / A.in_size, positive(passed)

        batch = y.shape[0]
        column, gain, rows, rate, passed = kept_for_matrix(A, f"scale of {batch}", y, of_operator)
        return cls(positive(squared(y).sum(1, keepdim=True) / rows), column, gain, rows, rate, passed)

    @classmethod
    def of_image(cls, y: Tensor, A: Operator) -> "Scale":
        """As `of`, but a constant background counts for no more than the contrast does: it is one coefficient."""
        _, background = fitted_mean(y, A)
        varying, power = y - background, energy(background)
        share = divide(energy(varying), power).clamp(_LEAST_CONTRAST, 1)
        return cls.of(varying + root(share)[:, None] * background, A)

    @property
    def signal(self) -> Tensor:
        """The mean square of an entry of `x`, estimated as `|y|^2 / |A|_F^2`."""
        return self.measurement / self.passed

    @property
    def noise_var(self) -> Tensor:
        """The noise variance to assume when nothing else is known."""
        return ASSUMED_NOISE_SHARE * self.measurement
