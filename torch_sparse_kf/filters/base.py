"""The filter interface, and a filter's constants."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Generic, NamedTuple, Self, TypeVar, cast

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_choice, check_finite, check_positive
from torch_sparse_kf._kernels.dispatch import is_eager, is_plain, shortcut_is_valid, wants_gradient
from torch_sparse_kf._tensors import (
    as_dtype,
    cast_like,
    check_tensor,
    free_to_inspect,
    has_double,
    per_sample,
    real_dtype,
    without_autocast,
)
from torch_sparse_kf.dynamics.base import Belief, DynamicsLike, as_dynamics, corrects, is_static
from torch_sparse_kf.filters.suitability import Suitability, Task
from torch_sparse_kf.guards import (
    Guard,
    Revision,
    explains,
    warn_of_misfit,
)
from torch_sparse_kf.operators.base import Operator, is_snapshot
from torch_sparse_kf.operators.measured import checked_frame, is_complete, packed, without_missing
from torch_sparse_kf.solvers.penalties import REAL_ONLY
from torch_sparse_kf.state import State, select


class Constant(nn.Module):
    """A positive hyperparameter `exp(log_gain) * value`.

    With `value=None` the filter supplies a default for each frame, computed from the data. Training and tuning change
    only `log_gain`, so the constant stays positive and a default keeps following the data's units.
    A `state_dict` holds both the gain and the value.

    Args:
        name: The argument's name, for error messages.
        value: A number, a tensor, or `None`.
        allow_zero: Whether zero is valid.
        probability: The value lies in (0, 1), and the gain multiplies its odds.

    Examples:
        >>> lam = Constant("lam", None)
        >>> lam.gain = 2.0
        >>> lam(like=torch.zeros(1), default=torch.tensor([0.25]))
        tensor([0.5000])
    """

    def __init__(
        self, name: str, value: float | Tensor | None, *, allow_zero: bool = False, probability: bool = False
    ) -> None:
        super().__init__()
        if value is not None:
            check_positive(name, value, allow_zero=allow_zero)
            if probability and (value.max() if isinstance(value, Tensor) else value) >= 1:
                raise ValueError(f"{name} must be below 1, got {value}")
        self.probability, self.allow_zero = probability, allow_zero
        self.log_gain = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.value: float | Tensor | None = None
        self._give(value)

    @property
    def gain(self) -> float:
        """The factor that tuning or training has applied."""
        return math.exp(self.log_gain.item())

    @gain.setter
    def gain(self, gain: float) -> None:
        check_positive("gain", gain)
        with torch.no_grad():
            self.log_gain.fill_(math.log(gain))

    def forward(self, like: Tensor, default: Tensor | float | None = None) -> Tensor:
        """The value, real, on the device and in the precision of `like`."""
        base = default if self.value is None else self.value
        if base is None:
            raise ValueError("a constant whose value is None needs a default")
        base, log_gain = cast_like(base, like) if isinstance(base, Tensor) else base, self.log_gain
        if is_plain(like) and log_gain.is_cpu and not (wants_gradient(log_gain) or log_gain.item()):
            return base if isinstance(base, Tensor) else like.new_full((), base, dtype=real_dtype(like.dtype))
        gain = cast_like(log_gain, like).exp()
        return gain * base / (1 + (gain - 1) * base) if self.probability else gain * base

    def extra_repr(self) -> str:
        if isinstance(self.value, Tensor):
            return f"shape={tuple(self.value.shape)}, gain={self.gain:.3g}"
        return f"{'default' if self.value is None else self.value}, gain={self.gain:.3g}"

    def _give(self, value: float | Tensor | None) -> None:
        """A number stays one, so that `.half()` cannot round it and no device has to be asked for it."""
        del self.value
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer("value", value, persistent=False)
        else:
            self.value = value if value is None or isinstance(value, Tensor) else float(value)

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        """A number is stored in double precision, and `None` as an empty tensor."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if isinstance(self.value, Tensor):
            destination[prefix + "value"] = self.value if keep_vars else self.value.detach()
        else:
            destination[prefix + "value"] = torch.tensor([] if self.value is None else self.value, dtype=torch.float64)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if not isinstance(self.value, nn.Parameter) and (stored := state_dict.pop(prefix + "value", None)) is not None:
            is_number = stored.ndim == 0 and not isinstance(self.value, Tensor)
            self._give(
                stored.item() if is_number else stored.to(self.log_gain.device, copy=True) if stored.numel() else None
            )
        super()._load_from_state_dict(state_dict, prefix, *arguments)


S = TypeVar("S", bound=State)
_NUMBERS = (float, Tensor)  # the compiler of torch 2.9 takes no union


class Filter(nn.Module, Generic[S]):
    """One time step: `state_t = update(predict(state_{t-1}), y_t, A_t)`, with `y_t` `(B, M)`.

    A subclass defines `update`, and `start` and `predict` if its state holds more than the estimate. It gets checked
    inputs in one dtype, and never sees NaN: a missing measurement arrives as a zero, taken by a zero row.
    Each estimate is then checked against `y`, which sets the state's `fits` and `converged`.

    Args:
        dynamics: How to predict; see `Dynamics`. By default the prediction is the last estimate.

    Examples:
        >>> class Landweber(Filter):
        ...     def update(self, state, y, A):
        ...         return state.replace(x=state.x + A.adjoint(y - A(state.x)))
        >>> Landweber()(None, torch.tensor([[2.0]]), torch.tensor([[1.0, 0.0]])).x
        tensor([[2., 0.]])
    """

    window: int = 1
    """The number of frames that the state holds; a `Tracker` may lag by one fewer."""
    guard: Guard | None
    """Checks the prediction and the readings against each other before each update. A bare filter has none."""
    nonnegative: bool = False
    """Keep every entry of a real estimate at zero or above. A filter that can solves for that; others are clipped."""
    calibrated: bool | None = None
    """Whether its error bars are taken at their word. By default they are, unless a `Constant` follows the data."""
    updates_dropped_frames: ClassVar[bool] = False
    """Set where an update without measurements is already the prediction, and must run to keep the state in step."""
    allows_autocast: ClassVar[bool] = False
    """Set where `update` may run in the lower precision of an enclosing `torch.autocast`."""
    tunes_noise_var: ClassVar[bool] = True
    """Unset where `noise_var` only scales the default of another constant, whose gain would do the same."""
    tolerates_sparse_errors: ClassVar[bool] = False
    """Set where the prediction of a vector is still of use when a few of its entries are far off."""

    _starts_robust: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if isinstance(robust := vars(cls).get("robust"), bool):  # a class's own setting must not hide the property
            cls._starts_robust, cls.robust = robust, vars(Filter)["robust"]  # type: ignore[method-assign]

    def __init__(self, dynamics: DynamicsLike = None) -> None:
        super().__init__()
        self.dynamics = as_dynamics(dynamics)
        self.guard = Guard() if self._starts_robust else None

    @property
    def robust(self) -> bool:
        """Whether it has a `guard`. Set it, on a filter or in a subclass, to give it one."""
        return self.guard is not None

    @robust.setter
    def robust(self, robust: bool) -> None:
        self.guard = (self.guard or Guard()) if robust else None

    @property
    def tolerated_misfit(self) -> float | None:
        """The share of `|y|^2` that an estimate may leave unexplained, if not the usual: 1 under a given penalty."""
        return None

    @classmethod
    def suits(cls, task: Task) -> Suitability:
        """How well the filter, on its defaults, suits a task. `auto` asks every filter that has a name."""
        return Suitability.UNSUITED

    def known_noise_var(self, y: Tensor) -> Tensor | float | None:
        """The noise variance by which the fit to `y` is judged, or `None`. By default it is `noise_var`, if given."""
        noise_var = getattr(self, "noise_var", None)
        if isinstance(noise_var, Constant):
            return None if noise_var.value is None else noise_var(y)
        return noise_var if isinstance(noise_var, _NUMBERS) else None

    def start(self, x: Tensor, A: Operator) -> S:
        """The state before the first frame, with mean `x` `(B, *shape)`."""
        return cast(S, State(x=x))

    def belief(self, state: S) -> Belief:
        """The estimate with its uncertainty, for dynamics that propagate it."""
        std = getattr(state, "std", None)
        return Belief(state.x, None if std is None else std.square())

    def predict(self, state: S) -> S:
        """Move the state to frame `state.frame`."""
        if is_static(self.dynamics) and state.control is None:
            return state
        last = self.belief(state) if self.dynamics.propagates else Belief(state.x)
        belief, memory = self.dynamics.predict(last, state.memory, state.inputs)
        if (x := belief.mean).shape != state.x.shape:
            raise ValueError(f"dynamics must keep the signal's shape {tuple(state.x.shape)}, got {tuple(x.shape)}")
        if x.is_complex() and not state.x.is_complex():
            raise ValueError("dynamics made a real signal complex; pass a complex y to track a complex signal")
        x = as_dtype(x if state.control is None else x + state.control, state.x.dtype)
        return state.replace(x=x, memory=memory, control=None, prior=_checked_prior(belief, x))

    def update(self, state: S, y: Tensor, A: Operator) -> S:
        """Correct the predicted state with one frame's measurements."""
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def revised(self, state: S, revision: Revision) -> S:
        """The predicted state once the signal's level has changed. A gain of zero should leave a fresh start."""
        return state.replace(x=revision.of_amplitude(state.x))

    def for_smoothing(self, state: S | Tensor | None) -> Self:
        """The filter that a smoothing `Tracker` runs from `state`. Each of its passes lags by the whole `window`."""
        return self

    def backward(self) -> Self | None:
        """The filter that runs back through time for a smoother, or `None` if the dynamics cannot."""
        is_reversible = self.dynamics.reversible and not self.dynamics.takes_control
        return self if is_reversible or is_static(self.dynamics) else None

    def time_reversed(self, state: S, A: Operator) -> tuple[S, tuple[int, ...]]:
        """The state from which a smoother runs back through time, and the axes along which it has flipped the signal.

        A snapshot's own time axis must be flipped. The backward pass sees every signal flipped alike.
        """
        x = state.x.flip(axes := (-3,) * is_snapshot(A))
        return state.replace(x=x, memory=self.dynamics.initial_memory(x)), axes

    def forward(
        self,
        state: S | Tensor | None,
        y: Tensor,
        A: Operator | Tensor,
        control: Tensor | None = None,
        dt: Tensor | float | None = None,
    ) -> S:
        """Take one step.

        Args:
            state: The last state, a first mean `(B, *shape)`, or `None` for mean zero.
            y: Measurements `(B, M)`, or with the axes of `A.out_shape`.
            A: This frame's operator, or a tensor `(M, N)` or `(B, M, N)`.
            control: A known input `(B, *shape)`, which is added to the prediction. Dynamics that take it themselves
                get it as it is, `(B, ...)`.
            dt: The time since the frame before, a number or `(B,)`, for dynamics that take it.
        """
        complete, (y, A) = is_complete(y), checked_frame(y, A)
        last = self.given(self._checked_state(state, y, A), control, dt)
        last = last.replace(subframes=True) if last.subframes is None and is_snapshot(A) else last
        y, A = without_missing(y, A, complete=complete)
        exact, as_is = without_autocast(y), contextlib.nullcontext()
        with as_is if self.dynamics.allows_autocast else exact:
            predicted = unguarded = self.predict(last)
        with as_is if self.allows_autocast else exact:
            if self.guard is not None:
                predicted, y, A = self.guard(self, predicted, y, A)
            if corrects(self.dynamics):
                predicted = self._corrected(last, predicted, unguarded.x, y, A)
            updated = self.update(predicted, y, A)
        with exact:
            return self._finished(predicted, updated, y, A)

    def given(self, state: S, control: Tensor | None = None, dt: Tensor | float | None = None) -> S:
        """The last state with the next frame's known inputs, ready for `predict`."""
        x, u = state.x, None
        if control is not None and self.dynamics.takes_control:
            u, control = _checked_input(control, x), None
        elif control is not None:
            control = checked_control(control, x.shape[:1], x.shape[1:], x)
        if dt is not None:
            if not (self.dynamics.takes_dt or is_static(self.dynamics)):
                raise ValueError(f"{type(self.dynamics).__name__} takes no dt; give the dynamics as f(x, u, dt)")
            dt = _checked_dt(dt, x)
        guard = None if self.guard is None else state.guard
        return state.replace(control=control, u=u, dt=dt, converged=None, guard=guard, calibration=None)

    def with_dynamics(self, dynamics: DynamicsLike) -> Self:
        """A filter with other dynamics, which shares all its other parts and weights with this one."""
        other = copy.copy(self)
        other._modules = self._modules | {"dynamics": as_dynamics(dynamics)}
        return other

    def scan(
        self, state: S | Tensor | None, y: Tensor, A: Operator, control: Tensor | None, fields: Sequence[str]
    ) -> tuple[dict[str, Tensor], S] | None:
        """A whole sequence in one pass, or `None` to be stepped. The result must be that of the steps.

        A `Tracker` asks for it when nothing watches or traces the steps. A scan must give their gradients too, and
        declines where it cannot, or where the device does not suit it.

        Args:
            state: As for a step.
            y: Measurements `(B, T, M)`; NaN marks a missing one.
            A: The operator of the sequence.
            control: Known inputs `(B, T, *shape)`, or `None`.
            fields: The fields of the state that are wanted for every frame. Those, each `(B, T, ...)`, are returned
                with the last state.
        """
        return None

    def smoothed(self, state: S, lag: int) -> Tensor:
        """The frame `lag` before the newest, given every measurement so far. A filter with a window overrides this."""
        return state.x

    def budget(self, shape: Sequence[int]) -> tuple[int, int] | None:
        """For signals of `shape`: the solver's passes in a frame, and the iterations or layers of each, if fixed."""
        return None

    def constants(self) -> dict[str, Constant]:
        """The hyperparameters that can be tuned or learned, by name."""
        found = {name: module for name, module in self.named_modules() if isinstance(module, Constant)}
        return {name: constant for name, constant in found.items() if name != "noise_var" or self.tunes_noise_var}

    def learn(self, *names: str) -> Self:
        """Make the named constants trainable, or all of them, and return the filter."""
        constants = self.constants()
        for name in names or constants:
            check_choice("the constant to learn", name, constants)
            constants[name].log_gain.requires_grad_()
        return self

    def _corrected(self, last: S, predicted: S, unguarded: Tensor, y: Tensor, A: Operator) -> S:
        """Predict again, with the dynamics' correction as a control, which every filter knows how to follow."""
        x, memory = self.dynamics.correct(predicted.x, predicted.memory, y, A)
        if (observed := A.observed(y)) is not None:
            x = torch.where(per_sample(observed.any(1), x), x, predicted.x)
        control = x - unguarded if last.control is None else x - unguarded + last.control
        return self.predict(last.replace(control=control)).replace(memory=memory, guard=predicted.guard)

    def _finished(self, predicted: S, updated: S, y: Tensor, A: Operator) -> S:
        """The step's result: clipped if it must be, the prediction where nothing was measured, and with its status."""
        if self.nonnegative:
            if updated.x.is_complex():
                raise ValueError(REAL_ONLY)
            updated = updated.replace(x=updated.x.clamp(min=0))
        if not self.updates_dropped_frames and (observed := A.observed(y)) is not None:
            dropped = ~observed.any(1)
            updated = updated if free_to_inspect(y) and not dropped.any() else select(dropped, predicted, updated)
        fits, sound = self.verdict(updated.x, y, A)
        converged = sound if updated.converged is None else sound & updated.converged
        frame = predicted.frame + 1
        return updated.replace(frame=frame, fits=fits, converged=converged, guard=predicted.guard, prior=None)

    def readings(self, x: Tensor, A: Operator) -> Tensor:
        """What the instrument would read of `x`."""
        return A(x)

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """Whether the estimate fits its measurements, and whether nothing else is known to be wrong with it either."""
        if learning := x.requires_grad or y.requires_grad:
            x, y = x.detach(), y.detach()
        taken, L, _ = packed(y, A)
        fits = explains(
            self.readings(x, L), taken, L.observed, lambda _: self.known_noise_var(y), self.tolerated_misfit
        )
        if free_to_inspect(y) and not (learning and self.training):  # weights that are still being trained may not fit
            warn_of_misfit(fits)
        return fits, fits

    def _checked_state(self, state: S | Tensor | None, y: Tensor, A: Operator) -> S:
        shape = (y.shape[0], *A.in_shape)
        if isinstance(state, State):
            if tuple(state.x.shape) != shape:
                raise ValueError(f"state holds signals {tuple(state.x.shape)}, but y and A need {shape}")
            if state.x.is_complex() != y.is_complex():
                raise ValueError(f"state is {state.x.dtype} but y and A are {y.dtype}; both must be real or complex")
            if state.x.dtype != y.dtype or state.x.device != y.device:
                state = state.to(y.device).to(y.dtype) if has_double(y.device) else state.to(y.dtype).to(y.device)
            return state
        if state is None:
            x = y.new_zeros(shape)
        else:
            if tuple(check_tensor("state", state).shape) not in (shape, shape[1:]):
                raise ValueError(f"the first mean must have shape {shape} or {shape[1:]}, got {tuple(state.shape)}")
            if state.is_complex() and not y.is_complex():
                raise ValueError("the first mean is complex but y and A are real; pass a complex y")
            check_finite("the first mean", state)
            x = state.to(y).expand(shape).clone()
        return self.start(x, A).replace(memory=self.dynamics.initial_memory(x))


class Step(NamedTuple):
    """One frame's inputs to a filter."""

    y: Tensor
    A: Operator
    control: Tensor | None = None
    dt: Tensor | float | None = None

    def arguments(self) -> tuple[Any, ...]:
        """Without the inputs that are not given, which a filter of one's own need not take."""
        return self[: 4 if self.dt is not None else 3 if self.control is not None else 2]


def _checked_prior(belief: Belief, x: Tensor) -> Belief | None:
    """The belief about the prediction `x`, in its shape and precision, or `None` if it is only a mean."""
    if belief.variance is None:
        if belief.activity is not None:
            raise ValueError("dynamics that predict an activity must predict a variance too")
        return None
    if free_to_inspect(x):
        check_positive("the variance that the dynamics predict", belief.variance.detach(), allow_zero=True)
    activity = None if belief.activity is None else cast_like(belief.activity, x).expand(x.shape)
    return Belief(x, cast_like(belief.variance, x).expand(x.shape), activity)


def _checked_input(u: Tensor, x: Tensor) -> Tensor:
    if check_tensor("control", u).ndim == 0 or len(u) not in (1, len(x)):
        raise ValueError(f"control must have a row for each of the {len(x)} samples, got shape {tuple(u.shape)}")
    if free_to_inspect(u):
        check_finite("control", u)
    return u.to(x if u.is_complex() else x.real).expand(len(x), *u.shape[1:])


def _checked_dt(dt: Tensor | float, x: Tensor) -> Tensor:
    if not isinstance(dt, Tensor) or free_to_inspect(dt):
        check_positive("dt", dt, allow_zero=True)
    dt = torch.as_tensor(dt, dtype=x.real.dtype, device=x.device)
    if dt.shape not in ((), (1,), (len(x),)):
        raise ValueError(f"dt must be a number or have shape ({len(x)},), got {tuple(dt.shape)}")
    return dt.expand(len(x))


def may_scan(filter: object, y: Tensor) -> bool:
    """Whether it has a scan, and no hook, tracer or autocast needs to see the steps."""
    if not isinstance(filter, Filter) or type(filter).scan is Filter.scan or not is_eager(check_tensor("y", y)):
        return False
    if not shortcut_is_valid(filter, "scan", "forward", "predict", "update"):
        return False
    return not (filter._forward_hooks or filter._forward_pre_hooks or torch.is_autocast_enabled(y.device.type))


def checked_control(control: Tensor, lead: Sequence[int], shape: Sequence[int], like: Tensor) -> Tensor:
    """`control` as `(*lead, *shape)`. One input may serve the whole batch, and its frames may be flat."""
    fitting = [(batch, *lead[1:], *axes) for batch in (1, lead[0]) for axes in (shape, (math.prod(shape),))]
    if tuple(check_tensor("control", control).shape) not in fitting:
        raise ValueError(f"control must have shape {(*lead, *shape)}, as the signal does; got {tuple(control.shape)}")
    if control.is_complex() and not like.is_complex():
        raise ValueError("control is complex but y and A are real; pass a complex y")
    if free_to_inspect(control):
        check_finite("control", control)
    return control.to(like).reshape(-1, *lead[1:], *shape).expand(*lead, *shape)
