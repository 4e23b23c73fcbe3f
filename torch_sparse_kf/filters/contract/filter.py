"""The filter interface."""

import contextlib
from collections.abc import Sequence
from typing import ClassVar, Generic, Self, TypeVar, cast

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_choice, check_finite, check_tensor, free_to_inspect
from torch_sparse_kf._kernels.dispatch import is_eager
from torch_sparse_kf._parts import Part
from torch_sparse_kf._tensors import as_dtype, has_double, per_sample, without_autocast
from torch_sparse_kf.dynamics.base import DynamicsLike, as_dynamics, corrects
from torch_sparse_kf.filters.contract import checks
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.state import State, select
from torch_sparse_kf.filters.contract.suitability import Suitability, Task
from torch_sparse_kf.filters.contract.surprises import Revision, revision_for, silent_frames
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.behaviour import is_snapshot
from torch_sparse_kf.operators.measured import Masked, checked_frame, observed_rows, packed, unpacked, without_missing
from torch_sparse_kf.operators.outliers import outliers_among
from torch_sparse_kf.solvers.penalties import REAL_ONLY

S = TypeVar("S", bound=State)
_SCREENING_FIELDS = ("outliers", "prediction_gain", "innovation_power", "operator_power")
_NUMBERS = (float, Tensor)  # the compiler of torch 2.9 takes no union


class Filter(Part, Generic[S]):
    """One time step: `state_t = update(predict(state_{t-1}), y_t, A_t)`, with `y_t` `(B, M)`.

    A subclass defines `update`, and `start` and `predict` if its state holds more than the estimate. It gets checked
    inputs in one dtype, and never sees NaN: a missing measurement arrives as a zero, taken by a zero row.
    Each estimate is then checked against `y`, which sets the state's `fits` and `converged`. A filter that is
    `robust` also has its prediction and its readings checked against each other before the update.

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
    robust: bool = False
    """Set outliers and silent frames aside, follow a sudden change of level, and let go of a refuted prediction.

    The library's filters set it where they run on their defaults, and not where you have given them a model.
    """
    nonnegative: bool = False
    """Keep every entry of a real estimate at zero or above. A filter that can solves for that; others are clipped."""
    updates_dropped_frames: ClassVar[bool] = False
    """Set where an update without measurements is already the prediction, and must run to keep the state in step."""
    allows_autocast: ClassVar[bool] = False
    """Set where `update` may run in the lower precision of an enclosing `torch.autocast`."""
    image_basis: ClassVar[str | None] = None
    """The `basis` that `make_filter` gives one of the library's filters for images."""
    _tolerates_sparse_errors: ClassVar[bool] = False
    """Set where the prediction of a vector is still of use when a few of its entries are far off."""
    _tolerated_misfit: float | None = None
    """The share of `|y|^2` that may go unexplained, where it is not the usual: in a baseline, or with weights given."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        # A subclass that changes the step must not inherit the scan of the old one.
        if {"forward", "predict", "update"} & vars(cls).keys() and "scan" not in vars(cls):
            cls.scan = Filter.scan  # type: ignore[method-assign]

    def __init__(self, dynamics: DynamicsLike = None) -> None:
        super().__init__()
        self.dynamics = as_dynamics(dynamics)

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

    def predict(self, state: S) -> S:
        """Move the state to frame `state.frame`."""
        x, memory = self.dynamics(state.x, state.memory, state.frame)
        if x.shape != state.x.shape:
            raise ValueError(f"dynamics must keep the signal's shape {tuple(state.x.shape)}, got {tuple(x.shape)}")
        if x.is_complex() and not state.x.is_complex():
            raise ValueError("dynamics made a real signal complex; pass a complex y to track a complex signal")
        x = x if state.control is None else x + state.control
        return state.replace(x=as_dtype(x, state.x.dtype), memory=memory, control=None)

    def update(self, state: S, y: Tensor, A: Operator) -> S:
        """Correct the predicted state with one frame's measurements."""
        raise NotImplementedError(f"{type(self).__name__} must define update")

    def revised(self, state: S, revision: Revision) -> S:
        """The predicted state once the signal's level has changed. A gain of zero should leave a fresh start."""
        return state.replace(x=revision.of_amplitude(state.x))

    def for_smoothing(self, state: S | Tensor | None) -> Self:
        """The filter that a smoothing `Tracker` runs from `state`. Each of its passes lags by the whole `window`."""
        return self

    def turned(self, state: S, A: Operator) -> tuple[S, tuple[int, ...]]:
        """The last state, ready to go back through the frames before it, and the axes along which it is mirrored.

        A snapshot's frames must be. The backward pass sees every signal mirrored alike.
        """
        x = state.x.flip(axes := (-3,) * is_snapshot(A))
        return state.replace(x=x, memory=self.dynamics.initial_memory(x)), axes

    def forward(self, state: S | Tensor | None, y: Tensor, A: Operator | Tensor, control: Tensor | None = None) -> S:
        """Take one step.

        Args:
            state: The last state, a first mean `(B, *shape)`, or `None` for mean zero.
            y: Measurements `(B, M)`, or with the axes of `A.out_shape`.
            A: This frame's operator, or a tensor `(M, N)` or `(B, M, N)`.
            control: A known input `(B, *shape)`, which is added to the prediction.
        """
        y, A = checked_frame(y, A)
        last = self._checked_state(state, y, A)
        if control is not None:
            last = last.replace(control=checks.checked_control(control, y.shape[:1], A.in_shape, y))
        predicted = self.predict(last)
        unscreened = predicted.x
        y, A = without_missing(y, A)
        with contextlib.nullcontext() if self.allows_autocast else without_autocast(y):
            if self.robust and A.properties.linear:
                predicted, y, A = self._screened(predicted, y, A)
            if corrects(self.dynamics):
                predicted = self._corrected(last, predicted, unscreened, y, A)
            updated = self.update(predicted, y, A)
        if self.nonnegative:
            updated = self._clipped(updated)
        solved = None if updated.converged is last.converged else updated.converged  # a filter may leave the old flag
        if not self.updates_dropped_frames and (observed := A.observed(y)) is not None:
            dropped = ~observed.any(1)
            updated = updated if free_to_inspect(y) and not dropped.any() else select(dropped, predicted, updated)
        fits, sound = self._verdict(updated.x, y, A)
        return updated.replace(
            frame=predicted.frame + 1, fits=fits, converged=sound if solved is None else sound & solved
        )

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

    def constants(self) -> dict[str, Constant]:
        """The hyperparameters that can be tuned or learned, by name."""
        return {name: module for name, module in self.named_modules() if isinstance(module, Constant)}

    def learn(self, *names: str) -> Self:
        """Make the named constants trainable, or all of them, and return the filter."""
        constants = self.constants()
        for name in names or constants:
            check_choice("the constant to learn", name, constants)
            constants[name].log_gain.requires_grad_()
        return self

    def _screened(self, state: S, y: Tensor, A: Operator) -> tuple[S, Tensor, Operator]:
        """The prediction and the frame, less whatever in either is refuted by the rest."""
        with torch.no_grad(), without_autocast(y):
            taken, L, rows = packed(y, A)
            present, expected = observed_rows(taken, L), self._readings(state.x, L)
            count = present.sum(1, dtype=y.real.dtype)
            unused = outliers = outliers_among(taken, expected, L, count[:, None], y.shape[1])
            if A.properties.explicit and len(A.in_shape) == 1:
                silent, usual = silent_frames(taken, expected, L, state.operator_power)
                outliers, unused = outliers & ~silent[:, None], outliers | silent[:, None]
                state = state.replace(operator_power=usual)
            if has_unused := not free_to_inspect(y) or bool(unused.any()):
                present = present & ~unused
                taken, expected, L = taken * ~unused, expected * present, Masked(L.unmasked(), present)
                count = present.sum(1, dtype=y.real.dtype)
            revision, power = revision_for(
                taken, expected, L, count, state.innovation_power, sparse_errors=self._tolerates_sparse_errors
            )
        outliers = unpacked(outliers, rows, y)
        if has_unused:
            y, A = y * ~unpacked(unused, rows, y), Masked(A.unmasked(), unpacked(present, rows, y))
        gain = y.new_ones(len(y)) if revision is None else revision.gain
        state = state.replace(outliers=outliers, prediction_gain=gain, innovation_power=power)
        return state if revision is None else self.revised(state, revision), y, A

    def _corrected(self, last: S, predicted: S, unscreened: Tensor, y: Tensor, A: Operator) -> S:
        """Predict again, with the dynamics' correction as a control, which every filter knows how to follow."""
        x, memory = self.dynamics.correct(predicted.x, predicted.memory, y, A)
        if (observed := A.observed(y)) is not None:
            x = torch.where(per_sample(observed.any(1), x), x, predicted.x)
        control = x - unscreened if last.control is None else x - unscreened + last.control
        notes = {name: getattr(predicted, name) for name in _SCREENING_FIELDS}
        return self.predict(last.replace(control=control)).replace(memory=memory, **notes)

    def _readings(self, x: Tensor, A: Operator) -> Tensor:
        """What the instrument would read of `x`."""
        return A(x)

    def _clipped(self, state: S) -> S:
        if state.x.is_complex():
            raise ValueError(REAL_ONLY)
        return state.replace(x=state.x.clamp(min=0))

    def _verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        """Whether the estimate fits its measurements, and whether nothing else is known to be wrong with it either."""
        if learning := x.requires_grad or y.requires_grad:
            x, y = x.detach(), y.detach()
        taken, L, _ = packed(y, A)
        fits = checks.fits(
            self._readings(x, L), taken, L.observed, lambda _: self.known_noise_var(y), self._tolerated_misfit
        )
        if free_to_inspect(y) and not (learning and self.training):  # weights that are still being trained may not fit
            checks.warn_of_misfit(fits)
        return fits, fits

    def _checked_state(self, state: S | Tensor | None, y: Tensor, A: Operator) -> S:
        shape = (len(y), *A.in_shape)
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


def may_scan(filter: object, y: Tensor) -> bool:
    """Whether it has a scan, and no hook, tracer or autocast needs to see the steps."""
    if not isinstance(filter, Filter) or type(filter).scan is Filter.scan or not is_eager(check_tensor("y", y)):
        return False
    return not (filter._forward_hooks or filter._forward_pre_hooks or torch.is_autocast_enabled(y.device.type))
