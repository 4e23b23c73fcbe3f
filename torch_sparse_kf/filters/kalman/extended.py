"""The Kalman filter on nonlinear models, whose readings and states may be angles."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_finite
from torch_sparse_kf._tensors import check_tensor, free_to_inspect, with_jacobian
from torch_sparse_kf.filters.kalman.kalman_filter import KalmanFilter, KalmanState
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense
from torch_sparse_kf.operators.measured import Masked


class ExtendedKalman(KalmanFilter):
    """The Kalman filter on a nonlinear model, with Jacobians by `torch.func`:

        x_t = f(x_{t-1}) + w_t,  w_t ~ N(0, Q);      y_t = h(A_t x_t) + v_t,  v_t ~ N(0, R)

    `f` is linearised at the last estimate and the measurement at the prediction. More `linearisations` repeat that
    at each new estimate, which is the iterated filter. For a measurement `y = g(x)` of any other form, pass
    `FunctionOperator(g, shape, linear=False)` as `A`. Nonlinear measurements must be real.

    Source: the linearised form of Kalman's filter of 1960.

    Args:
        *constants: `process_var` and `noise_var`, which are `Q` and `R` as for `KalmanFilter`.
        response: `h`, a differentiable function or module from `(B, M)` to `(B, M)`; the identity by default. It
            must be finite at the first mean and, if it is flat at zero as `u^2` is, that mean must be given.
        linearisations: How often to linearise and update in each frame.
        angle_readings: The indices of the entries of `y` that are angles in radians, so that 2 pi is no difference.
        angle_states: Likewise of the flattened `x`. Their estimates lie between -pi and pi.
        **parts: `initial_var`, `dof` and `dynamics`, as for `KalmanFilter`. The last is `f`: any differentiable
            function or module of `x` `(B, *shape)` that treats the samples apart.

    Examples:
        >>> extended = ExtendedKalman(1.0, 1e-6, response=torch.exp, linearisations=5)
        >>> extended(None, torch.tensor([[0.5]]).exp(), torch.eye(1)).x.round(decimals=3)
        tensor([[0.5000]])
    """

    def __init__(
        self,
        *constants: float | Tensor | None,
        response: Callable[[Tensor], Tensor] | None = None,
        linearisations: int = 1,
        angle_readings: Sequence[int] = (),
        angle_states: Sequence[int] = (),
        **parts: Any,
    ) -> None:
        super().__init__(*constants, **parts)
        if not (response is None or callable(response)):
            raise TypeError(f"response must be a function of a tensor, got {type(response).__name__}")
        check_count("linearisations", linearisations)
        self.response, self.linearisations = response, linearisations
        self.angle_readings, self.angle_states = tuple(angle_readings), tuple(angle_states)

    def update(self, state: KalmanState, y: Tensor, A: Operator) -> KalmanState:
        first = updated = super().update(state, *self._linearised(state.x, y, A))
        for _ in range(self.linearisations - 1):
            updated = super().update(state, *self._linearised(updated.x, y, A))
        x = _turned_towards(0.0, updated.x, self.angle_states)
        # Later linearisations have seen `y`, so only the first predicts it.
        return updated.replace(x=x, innovation=first.innovation, innovation_root=first.innovation_root)

    def verdict(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
        y = _turned_towards(self.readings(x, A), y, self.angle_readings) if self.angle_readings else y
        return super().verdict(x, y, A)

    def _smoothed(self, state: KalmanState, later: KalmanState, control: Tensor | None) -> KalmanState:
        if self.angle_states:
            prediction = self.predict(self.given(state, control, later.dt)).x
            later = later.replace(x=_turned_towards(prediction, later.x, self.angle_states))
        smoothed = super()._smoothed(state, later, control)
        return smoothed.replace(x=_turned_towards(0.0, smoothed.x, self.angle_states))

    def readings(self, x: Tensor, A: Operator) -> Tensor:
        """`h(A x)`, and zero where a reading is missing."""
        if self.response is None:
            return A(x)
        readings, observed = self.response(A.unmasked()(x)).detach().to(x.dtype), A.observed(x)
        return readings if observed is None else torch.where(observed, readings, 0)

    def _linearised(self, x: Tensor, y: Tensor, A: Operator) -> tuple[Tensor, Operator]:
        """The linear measurement that agrees with the true one to first order at `x`."""
        response, angles = self.response, self.angle_readings
        sensor, observed, linear = A.unmasked(), A.observed(y), A.properties.linear
        if linear and response is None:
            return _turned_towards(A(x), y, angles) if angles else y, A
        if y.is_complex():
            raise ValueError("a nonlinear measurement cannot be complex; track real and imaginary parts as one signal")
        value, jacobian = (sensor(x), sensor.matrix(x)) if linear else with_jacobian(sensor, x)
        if response is not None:
            value, slope = with_jacobian(lambda u: _checked_response(response(u), u), value)
            jacobian = slope @ jacobian
        if observed is not None:
            value, jacobian = torch.where(observed, value, 0), torch.where(observed[..., None], jacobian, 0)
        if free_to_inspect(value):
            check_finite("the measurement function and its slope at the estimate", value + jacobian.sum(2))
        tangent: Operator = Dense(jacobian[:, None], A.in_shape)
        y = _turned_towards(value, y, angles)
        return y - value + tangent(x), tangent if observed is None else Masked(tangent, observed)


def _turned_towards(target: Tensor | float, values: Tensor, angles: tuple[int, ...]) -> Tensor:
    """The `values` `(B, ...)`, whose entries `angles` are moved by whole turns to within pi of the `target`."""
    if not angles:
        return values
    if values.is_complex() or not all(each in range(-values[0].numel(), values[0].numel()) for each in angles):
        raise ValueError(f"angles must be indices into {values[0].numel()} real entries, got {angles}")
    turns, counted = ((target - values) / math.tau).round().flatten(1), torch.zeros_like(values).flatten(1)
    counted[:, angles] = turns[:, angles]
    return values + math.tau * counted.view(values.shape)


def _checked_response(result: Tensor, u: Tensor) -> Tensor:
    if check_tensor("the result of response", result).shape != u.shape or result.is_complex():
        raise ValueError(f"response must be real and keep the shape {tuple(u.shape)}, got {tuple(result.shape)}")
    return result.to(u.dtype)
