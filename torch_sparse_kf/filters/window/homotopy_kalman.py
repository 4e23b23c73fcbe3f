"""The sliding-window l1 Kalman filter."""

import contextlib

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_sparse_kf._checks import check_count, check_memory
from torch_sparse_kf._tensors import as_dtype, real_dtype
from torch_sparse_kf.dynamics.base import DynamicsLike, is_static, jacobian_of
from torch_sparse_kf.filters.base import Constant
from torch_sparse_kf.filters.sparse import Basis, BasisLike, SparseFilter
from torch_sparse_kf.filters.suitability import Suitability, Task
from torch_sparse_kf.frames import latest, of_each
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import Scale
from torch_sparse_kf.operators.trajectory import Window
from torch_sparse_kf.solvers.homotopy_path.solver import Homotopy
from torch_sparse_kf.solvers.penalties import Penalty, as_penalty, framewise, is_lasso
from torch_sparse_kf.solvers.problem import Problem, Solver, checked_solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA
from torch_sparse_kf.state import State

_COPIES = 6  # of the window's matrices: two states, the solver's in double precision, and its workspace
_NOISE_FLOOR = 1e-5  # of the measurements' power; it stands for no noise


class WindowState(State):
    """The last `P` frames, oldest first. Places before the first frame hold zeros."""

    smoothed: Tensor  # given all measurements so far, (B, P, *shape); the last is x, and the first has a lag of P - 1
    steps: Tensor  # the path steps, or the solver's iterations, of the last update, (B,)
    innovations: Tensor  # the s_t, (B, P, K)
    tau: Tensor  # their weights, (B, P, 1) or (B, P, K)
    y: Tensor  # padded with zeros to the most that a frame has had, (B, P, M)
    rows: Tensor  # the A_t, (B, P, M, N)
    transitions: Tensor | None = None  # the F_t, (B, P, N, N); None for the identity
    zero_padded = ("y", "rows")


class HomotopyKalman(SparseFilter[WindowState]):
    """The l1 Kalman filter of Asif, Charles, Romberg and Rozell, for signals whose changes are sparse.

    Over the last `window` frames, with the frame before them held at its estimate, it solves

        minimise  sum_t 1/2 |y_t - A_t x_t|^2 + tau_t |s_t|_1,    x_t = F_t x_{t-1} + W s_t

    by a short homotopy from the previous window's solution. That is exact, real-valued and not differentiable: the
    state carries no gradient. Another solver gets the same problem, and `FISTA` takes complex data and gradients.

    Source: Asif, Charles, Romberg and Rozell, ICASSP 2011.

    Args:
        tau: A number, or a tensor `(T,)`, `(B, T)` or `(B, T, K)` whose entry `t` weighs frame `t`; an axis of one is
            shared. By default it is the standard deviation of the noise's correlation with a typical column.
        window: The number of frames that are estimated together.
        noise_var: Sets the default `tau`; itself 30 dB below each frame by default.
        dynamics: Any linear or affine map, singular or different at each frame. Others are linearised at the newest
            estimate, once a frame.
        basis: The `W` in which innovations are sparse.
        solver: By default `Homotopy`, or `FISTA` for a penalty that the homotopy does not take.
        penalty: On each frame's innovation, in place of `|s_t|_1`; see `Penalty`.

    Examples:
        >>> from torch_sparse_kf import Tracker
        >>> y = torch.tensor([[[2.0], [2.0], [2.0]]])
        >>> track = Tracker(HomotopyKalman(tau=0.3, window=3))(y, torch.eye(1))
        >>> track.x.flatten(), track.state.smoothed.flatten()
        (tensor([1.7000, 1.8500, 1.9000]), tensor([1.9000, 1.9000, 1.9000]))
    """

    updates_dropped_frames = True
    tunes_noise_var = False

    def __init__(
        self,
        tau: float | Tensor | None = None,
        window: int = 5,
        *,
        noise_var: float | None = None,
        dynamics: DynamicsLike = None,
        basis: BasisLike = None,
        solver: Solver | None = None,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(dynamics)
        check_count("window", window)
        if isinstance(tau, Tensor) and tau.ndim > 3:
            raise ValueError(f"tau must be a number or have shape (T,), (B,T) or (B,T,K), got {tuple(tau.shape)}")
        self.tau, self.window = Constant("tau", tau, allow_zero=True), int(window)
        self.noise_var = Constant("noise_var", noise_var, allow_zero=True)
        self._identity = Basis(None)  # keeps the transform, which is slow to build at every frame
        self.basis, self.penalty = Basis(basis), as_penalty(penalty)
        self.solver = checked_solver(solver) or (Homotopy(gap=False) if is_lasso(self.penalty) else FISTA())

    @classmethod
    def suits(cls, task: Task) -> Suitability:
        return Suitability.DESIGNED if task.is_vector and task.lag else Suitability.UNSUITED

    def forward(
        self,
        state: WindowState | Tensor | None,
        y: Tensor,
        A: Operator | Tensor,
        control: Tensor | None = None,
        dt: Tensor | float | None = None,
    ) -> WindowState:
        if isinstance(state, State) and not (isinstance(state, WindowState) and state.y.shape[1] == self.window):
            raise ValueError(f"state must come from a HomotopyKalman with window={self.window}; or pass only state.x")
        # Gradients around the solve but not through it would be silently wrong.
        with torch.no_grad() if isinstance(self.solver, Homotopy) else contextlib.nullcontext():
            return super().forward(state, y, A, control, dt)

    @property
    def tolerated_misfit(self) -> float | None:
        return None if self.tau.value is None else 1.0

    def start(self, x: Tensor, A: Operator) -> WindowState:
        lead = len(x), self.window
        height = A.out_size + (not is_static(self.dynamics)) * A.in_size
        what, advice = f"a window of {self.window} dense matrices", "use a matrix-free filter such as RWL1DF (rwl1-df)"
        check_memory(what, _COPIES * len(x) * self.window * height * A.in_size, x, advice)
        return WindowState(
            x=x,
            smoothed=x.new_zeros(*lead, *A.in_shape),
            steps=x.new_zeros(len(x), dtype=torch.long),
            innovations=x.new_zeros(*lead, self.basis(A.in_shape).in_size),
            tau=x.new_zeros(*lead, 1, dtype=real_dtype(x.dtype)),
            y=x.new_zeros(*lead, A.out_size),
            rows=x.new_zeros(*lead, A.out_size, A.in_size),
        )

    def predict(self, state: WindowState) -> WindowState:
        """Shift the window onto a frame with no innovation and no measurements, which leaves it optimal."""
        predicted = super().predict(state)
        transitions, jacobian = state.transitions, jacobian_of(self.dynamics, state.x, state.memory, state.inputs)
        if jacobian is not None:
            if transitions is None:
                transitions = state.x.new_zeros(len(state.x), self.window, *jacobian.shape[1:])
            transitions = _shift(transitions, jacobian.to(state.x.dtype))
        return predicted.replace(
            smoothed=_shift(state.smoothed, predicted.x),
            innovations=pad(state.innovations[:, 1:], (0, 0, 0, 1)),
            transitions=transitions,
        )

    def update(self, state: WindowState, y: Tensor, A: Operator) -> WindowState:
        W, count = self.basis(A.in_shape), max(state.y.shape[2], A.out_size)
        state = state.replace(
            tau=self._shifted_tau(state, y, A),
            y=_shift(_lengthen(state.y, 2, count), _lengthen(y, 1, count)),
            rows=_shift(_lengthen(state.rows, 2, count), _lengthen(as_dtype(A.matrix(y), y.dtype), 1, count)),
        )
        window = Window(state.rows, state.transitions, None if W.properties.identity else W.matrix(y)[0])
        start = state.innovations.flatten(1)
        unforced = state.smoothed.flatten(2) - window.signals(start)
        unexplained = state.y.flatten(1) - window.measure(unforced)
        penalty = framewise(self.penalty, W, self.window, skipped=max(self.window - 1 - latest(state.frame), 0))
        problem = Problem(window, unexplained, self._weights(state), self._identity(window.in_shape), penalty=penalty)
        solution = self.solver(problem, start)
        # With no measurement the estimate is the prediction, also under a solver that has not yet converged.
        observed = A.observed(y)
        z = solution.z if observed is None else torch.where(observed.any(1, keepdim=True), solution.z, start)
        smoothed = (unforced + window.signals(z)).reshape(state.smoothed.shape)
        return state.replace(
            x=smoothed[:, -1],
            smoothed=smoothed,
            innovations=z.reshape(state.innovations.shape),
            steps=solution.iterations,
            converged=solution.converged,
        )

    def smoothed(self, state: WindowState, lag: int) -> Tensor:
        if not 0 <= lag < self.window:
            raise ValueError(f"lag must be below the {self.window} frames that the state holds, got {lag}")
        return state.smoothed[:, -1 - lag]

    def _shifted_tau(self, state: WindowState, y: Tensor, A: Operator) -> Tensor:
        if self.tau.value is not None:
            if not (tau := self.tau(y)).ndim:
                return _shift(state.tau, tau)
            newest = _tau_of_frames(tau, of_each(state.frame, len(y)), state.innovations.shape[2])
            return _shift(state.tau.expand(-1, -1, newest.shape[1]), newest)
        scale = Scale.of(y, A)
        noise_var = self.noise_var(y, scale.noise_var)
        noise_var = torch.where(noise_var > 0, noise_var, _NOISE_FLOOR * scale.measurement)
        newest = self.tau(y, (noise_var * scale.column).sqrt())
        # A frame with no data has no scale: it borrows its predecessor's, or holds zero until there is one.
        newest = torch.where((y != 0).any(1, keepdim=True), newest, state.tau[:, -1])
        tau = _shift(state.tau, newest)
        return torch.where(tau > 0, tau, newest[:, None])

    def _weights(self, state: WindowState) -> Tensor:
        """Each innovation's weight, `(B, P * K)`. Those before the first frame are held at zero by a vast one."""
        tau = state.tau if self.tau.value is not None else torch.where(state.tau > 0, state.tau, 1)
        if min(frames := of_each(state.frame, len(tau))) < self.window - 1:
            seen = frames[0] if len(set(frames)) == 1 else torch.tensor(frames, device=tau.device)[:, None]
            begun = seen + torch.arange(self.window, device=tau.device) >= self.window - 1
            tau = torch.where(begun[..., None], tau, torch.finfo(tau.dtype).max)
        return tau.expand(state.innovations.shape).flatten(1)


def _shift(window: Tensor, newest: Tensor) -> Tensor:
    return torch.cat([window[:, 1:], newest.expand(len(window), *window.shape[2:])[:, None]], 1)


def _lengthen(tensor: Tensor, axis: int, size: int) -> Tensor:
    missing = size - tensor.shape[axis]
    return pad(tensor, (0, 0) * (tensor.ndim - 1 - axis) + (0, missing)) if missing else tensor


def _tau_of_frames(tau: Tensor, current: list[int], size: int) -> Tensor:
    """Each sample's entry of a given `tau` at its `current` frame, with two axes."""
    full = tau if tau.ndim == 3 else torch.atleast_2d(tau)[..., None]
    (samples, frames, width), batch, frame = full.shape, len(current), max(current)
    if samples not in (1, batch) or width not in (1, size):
        raise ValueError(f"tau must have shape (T,), ({batch}, T) or ({batch}, T, {size}), got {tuple(tau.shape)}")
    if 1 < frames <= frame:
        raise ValueError(f"tau covers {frames} frames, but frame {frame} was asked for")
    return full[:, 0] if frames == 1 else full.expand(batch, -1, -1)[range(batch), current]
