"""Estimates of every frame from a whole sequence of measurements."""

from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from torch_sparse_kf._checks import broadcast, check_choice, check_memory
from torch_sparse_kf._tensors import root
from torch_sparse_kf.dynamics.base import Dynamics, DynamicsLike, Inputs, as_dynamics, is_static, predicted_mean
from torch_sparse_kf.filters.base import Constant, checked_control, may_scan
from torch_sparse_kf.filters.kalman.kalman_filter import KalmanFilter, KalmanState
from torch_sparse_kf.filters.sparse import Basis, BasisLike
from torch_sparse_kf.operators import trajectory
from torch_sparse_kf.operators.adapters import FunctionOperator
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import Scale, as_operator, checked_frame, checked_sequence, without_missing
from torch_sparse_kf.operators.transforms.base import Identity
from torch_sparse_kf.solvers.penalties import Penalty, as_penalty, framewise
from torch_sparse_kf.solvers.problem import Problem, Solver, checked_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA
from torch_sparse_kf.state import next_frame

_KAPPA_PER_COLUMN = 0.03  # noise 30 dB below the signal, and changes 15 dB below it


@dataclass(frozen=True)
class Smoothed:
    """A smoothed sequence.

    Attributes:
        x: The estimates, `(B, T, *shape)`.
        covariance: From `rts_smooth`, their covariances `(B, T, N, N)`.
        z: From `l1_smooth`, the sparse coefficients of each state or innovation, `(B, T, K)`.
        converged: From `l1_smooth` with a solver that has a tolerance, whether it was met, `(B,)`.
    """

    x: Tensor
    covariance: Tensor | None = None
    z: Tensor | None = None
    converged: Tensor | None = None

    @property
    def std(self) -> Tensor | None:
        """From `rts_smooth`, the standard deviation of each entry, `(B, T, *shape)`."""
        if self.covariance is None:
            return None
        return root(self.covariance.diagonal(dim1=2, dim2=3).real).reshape(self.x.shape)


def rts_smooth(
    filter: KalmanFilter,
    y: Tensor,
    A: Operator | Tensor,
    state: KalmanState | Tensor | None = None,
    *,
    control: Tensor | None = None,
) -> Smoothed:
    """The Rauch-Tung-Striebel smoother: run a Kalman filter forwards, then correct each frame by the next,

        x_t <- x_t + G_t (x_{t+1} - prediction_{t+1}),    G_t = P_t F^H (F P_t F^H + Q)^-1

    This is the exact posterior of a linear Gaussian model. It is differentiable, and `F` and `Q` may be singular.

    Args:
        filter: A `KalmanFilter`, which holds the model. An `ExtendedKalman` gives the extended smoother.
        y: Measurements `(B, T, M)`; NaN marks a missing one.
        A: An operator or tensor, as for `Tracker`.
        state: A state to go on from, the first mean, or `None` for mean zero.
        control: Known inputs `(B, T, *shape)`; entry `t` is added to the prediction of frame `t`.

    Examples:
        >>> constant = KalmanFilter(process_var=0.0, noise_var=1.0, initial_var=1e6)
        >>> rts_smooth(constant, torch.tensor([[[1.0], [3.0]]]), torch.ones(1, 1)).x.round(decimals=3)
        tensor([[[2.],
                 [2.]]])
    """
    if not isinstance(filter, KalmanFilter):
        raise TypeError(f"filter must be a KalmanFilter instance, got {type(filter).__name__}")
    operator, times = checked_sequence(y, A, next_frame(state))
    if may_scan(filter, y) and (scanned := filter.scan(state, y, operator, control, ["x"], smooth=True)):
        return Smoothed(scanned[0]["x"], covariance=scanned[0]["smoothed_covariance"].contiguous())
    inputs: list[Tensor | None] = [None] * len(times)
    if control is not None:
        first, _ = checked_frame(y[:, 0], operator.at(times[0]))
        inputs = list(checked_control(control, y.shape[:2], operator.in_shape, first).unbind(1))
    states: list[KalmanState] = []
    for t, frame in enumerate(times):
        states.append(state := filter(state, y[:, t], operator.at(frame), inputs[t]))
        if t == 0:
            kept = 3 * len(times) * states[0].root.numel()
            check_memory("keeping every frame's covariance", kept, states[0].root, "l1_smooth needs none")
    x, covariance = zip(*((each.x, each.covariance) for each in filter.backward_pass(states, inputs)), strict=True)
    return Smoothed(torch.stack(x[::-1], 1), covariance=torch.stack(covariance[::-1], 1))


def l1_smooth(
    y: Tensor,
    A: Operator | Tensor,
    lam: float | Tensor | None = None,
    *,
    sparse: Literal["states", "innovations"] = "states",
    kappa: float | Tensor | None = None,
    dynamics: DynamicsLike = None,
    basis: BasisLike = None,
    solver: Solver | None = None,
    control: Tensor | None = None,
    penalty: Penalty | None = None,
) -> Smoothed:
    """Solve for all frames at once, without forming any matrix:

        states:       1/2 sum_t |y_t - A_t x_t|^2 + lam |z|_1 + kappa/2 sum_{t>0} |x_t - p_t|^2,   x_t = W z_t
        innovations:  1/2 sum_t |y_t - A_t x_t|^2 + lam |z|_1,                                     x_t = p_t + W z_t

    with the predictions `p_t = F_t x_{t-1} + u_t` and `p_0 = u_0`.

    Args:
        y: Measurements `(B, T, M)`; NaN marks a missing one.
        A: An operator or tensor, as for `Tracker`.
        lam: A number, or weights that broadcast to `(B, T, K)`; by default it suits noise 30 dB below `y`.
        sparse: Whether the states or their innovations are sparse.
        kappa: For sparse states, the noise variance over the process variance: a number or `(B,)`. By default 0.03
            times the mean squared norm of a column of `A`.
        dynamics: `F`, which must be linear and have no memory; the identity by default.
        basis: `W`; the identity by default.
        solver: Any `Solver`; converged FISTA by default.
        control: The known inputs `u`, `(B, T, *shape)`; zero by default.
        penalty: On each frame's coefficients, in place of `|z|_1`; see `Penalty`.

    Examples:
        >>> y = torch.tensor([[[0.0], [1.0], [torch.nan], [1.0]]])
        >>> l1_smooth(y, torch.ones(1, 1), lam=1e-3, sparse="innovations").x.flatten().round(decimals=2).abs()
        tensor([0., 1., 1., 1.])
    """
    check_choice("sparse", sparse, ("states", "innovations"))
    if kappa is not None and sparse != "states":
        raise ValueError('kappa applies only to sparse="states"')
    operator, times = checked_sequence(y, A)
    y, operator = y.flatten(2), operator.flattened()
    dtype = checked_frame(y[:, 0], operator.at(0))[0].dtype
    flat, measure = without_missing(y.to(dtype).flatten(1), trajectory.Framewise(operator, times))
    (batch, length, _), shape, scale = y.shape, operator.in_shape, Scale.of(flat, measure)
    W, transition = Basis(basis)(shape), _transition(dynamics, flat, shape)
    synthesis = Identity(length * W.in_size) if W.properties.identity else trajectory.FramewiseTransform(W, length)

    weights = Constant("lam", lam, allow_zero=True)(flat, (scale.noise_var.sqrt() * scale.column.sqrt())[..., None])
    weights = broadcast("lam", weights, (batch, length, W.in_size)).flatten(1)
    inputs = None if control is None else checked_control(control, (batch, length), shape, flat).flatten(1)
    frames: Operator = synthesis
    driven: Tensor | float = 0.0
    if sparse == "innovations":
        accumulate = trajectory.Accumulation(transition, operator.in_size, length)
        if inputs is not None:
            driven = accumulate(inputs)
            flat = flat - measure(driven)
        measure, frames = trajectory.MeasuredInnovations(measure, accumulate), accumulate @ synthesis
    elif length > 1:
        coupling = Constant("kappa", kappa, allow_zero=True)(flat, _KAPPA_PER_COLUMN * scale.column[:, 0])
        weight = root(broadcast("kappa", coupling, (batch,)))[:, None]
        measure = trajectory.MeasuredStates(measure, transition, weight, length)
        changes = flat.new_zeros(batch, measure.in_size) if inputs is None else weight * inputs
        flat = torch.cat([flat, changes[:, operator.in_size :]], 1)
    problem = Problem(measure, flat, weights, synthesis, penalty=framewise(as_penalty(penalty), W, length))
    solution = (checked_solver(solver) or FISTA())(problem)
    x, z = (frames(solution.z) + driven).reshape(batch, length, *shape), solution.z.reshape(batch, length, -1)
    return Smoothed(x, z=z, converged=solution.converged)


def _transition(dynamics: DynamicsLike, y: Tensor, shape: tuple[int, ...]) -> Operator | None:
    """Linear dynamics as an operator; `None` for the identity."""
    model, x = as_dynamics(dynamics), y.new_zeros(len(y), *shape)
    if is_static(model):
        return None
    if model.initial_memory(x) is not None:
        raise ValueError("dynamics must have no memory for l1_smooth")
    if model.takes_control:
        raise ValueError("l1_smooth adds the control to the prediction, so its dynamics must be a function of x alone")
    if not isinstance(dynamics, Operator | Tensor):
        return _Transitions(model, x)
    if model(x, None, 0)[0].is_complex() and not y.is_complex():
        raise ValueError("dynamics made a real signal complex; pass a complex y to track a complex signal")
    return as_operator(dynamics)


class _Transitions(Operator):
    """Dynamics that were given as a function, with adjoints by autograd."""

    def __init__(self, dynamics: Dynamics, like: Tensor) -> None:
        super().__init__(like.shape[1:], like[0].numel())
        self.dynamics, self.like = dynamics, like

    def at(self, frame: int) -> Operator:
        def predict(x: Tensor) -> Tensor:
            return predicted_mean(self.dynamics, x, None, Inputs(frame))

        try:
            return FunctionOperator(predict, self.in_shape, batch=len(self.like), device=self.like.device)
        except ValueError as error:
            raise ValueError(f"dynamics must be a linear map of signals {self.in_shape} for l1_smooth") from error
