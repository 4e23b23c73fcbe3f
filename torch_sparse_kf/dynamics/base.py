"""How a filter predicts the next frame."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_sparse_kf._networks import takes_sigma, through_network
from torch_sparse_kf._tensors import as_dtype, as_shape, energy, per_sample, root, with_jacobian
from torch_sparse_kf.frames import SampleFrames
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.batching import PerSample
from torch_sparse_kf.operators.measured import as_operator, operator_at


class Belief(NamedTuple):
    """What is believed of each entry of a signal. Each field is `(B, *shape)`.

    Attributes:
        mean: The expected value.
        variance: The expected squared distance from it, if known.
        activity: The chance that the entry is not zero, if known. It needs a `variance`.

    Examples:
        >>> import torch
        >>> class Diffusing(Dynamics):
        ...     def predict(self, last, memory, inputs):
        ...         return Belief(last.mean, variance=0.01 * last.mean.square()), memory
    """

    mean: Tensor
    variance: Tensor | None = None
    activity: Tensor | None = None


class Inputs(NamedTuple):
    """What is known of the frame that is to be predicted.

    Attributes:
        frame: Its index.
        u: The control, `(B, ...)`, for dynamics that set `takes_control`; or `None`.
        dt: The time since the frame before, `(B,)`; or `None`, which stands for 1.
        subframes: Whether the signal's first axis is time, as a snapshot's is.

    Examples:
        >>> Inputs(3).dt is None
        True
    """

    frame: int
    u: Tensor | None = None
    dt: Tensor | None = None
    subframes: bool = False


class Dynamics(nn.Module):
    """`prediction_t, memory = f(x_{t-1}, memory, t)` for signals `(B, *shape)`. This class is the identity.

    A filter's `dynamics` may also be a function or module of `x`, an operator, or a matrix `(N, N)`, `(T, N, N)` or
    `(B, T, N, N)`, whose entry `t` predicts frame `t`; or a list with an operator or matrix for each sample.
    A function of three arguments is `Driven`.
    A subclass defines `forward` if it predicts a mean, or `predict` if it predicts a distribution or takes inputs.

    Examples:
        >>> import torch
        >>> class ConstantVelocity(Dynamics):
        ...     def initial_memory(self, x):
        ...         return x
        ...     def forward(self, x, memory, frame):
        ...         return 2 * x - memory, x
        >>> ConstantVelocity()(torch.tensor([[3.0]]), torch.tensor([[2.0]]), 1)[0]
        tensor([[4.]])
    """

    reversible: bool = False
    """Set where the same dynamics also predict backward in time. A smoothing `Tracker` needs that."""
    takes_control: bool = False
    """Set where `predict` reads the control, which may then have any size. Otherwise it is added to the prediction."""
    takes_dt: bool = False
    """Set where `predict` reads the time step."""
    propagates: bool = False
    """Set where `predict` moves the last variance and activity itself. Otherwise its variance is the process noise."""
    memory_is_state: bool = True
    """A Kalman filter keeps a covariance for the memory too. Unset this where that is a network's features."""
    allows_autocast: bool = False
    """Set where the prediction may run in the lower precision of an enclosing `torch.autocast`."""
    _is_default = False  # set where a filter was given none, so that `compare` may tell it the known ones

    def initial_memory(self, x: Tensor) -> Tensor | None:
        """The batch-first memory that goes with the first state."""
        return None

    def forward(self, x: Tensor, memory: Any, frame: int) -> tuple[Tensor, Tensor | None]:
        """The prediction of frame `frame`, and the new memory."""
        return x, memory

    def predict(self, last: Belief, memory: Any, inputs: Inputs) -> tuple[Belief, Tensor | None]:
        """The distribution of the next frame, and the new memory.

        `last` is more than a mean only if the dynamics set `propagates` and the filter knows more.
        """
        mean, memory = self(last.mean, memory, inputs.frame)
        return Belief(mean), memory

    def correct(self, prediction: Tensor, memory: Any, y: Tensor, A: Operator) -> tuple[Tensor, Tensor | None]:
        """A better prediction and memory, given the new frame's measurements. Every filter asks before its update."""
        return prediction, memory

    def uncertainty(self, prediction: Tensor, memory: Any) -> Tensor | None:
        """How large each entry's error may be, `(B, *shape)`, or `None`. `RWL1DF` lowers its weights there."""
        return None

    def refine(self, prediction: Tensor, memory: Any, estimate: Tensor) -> Tensor:
        """A better prediction, given a provisional estimate of the same frame. `RWL1DF` asks between reweightings."""
        return prediction

    def jacobian(self, x: Tensor, memory: Any, frame: int) -> Tensor | None:
        """The derivative of the prediction at `x`, `(B, N, N)` or `(1, N, N)`; `None` stands for the identity."""
        return _differentiated(self, x, memory, Inputs(frame))


def predicted_mean(dynamics: Dynamics, x: Tensor, memory: Any, inputs: Inputs) -> Tensor:
    return dynamics.predict(Belief(x), memory, inputs)[0].mean


def jacobian_of(dynamics: Dynamics, x: Tensor, memory: Any, inputs: Inputs) -> Tensor | None:
    """The dynamics' own `jacobian` if they define one, and otherwise that of their prediction under these inputs."""
    if type(dynamics).jacobian is Dynamics.jacobian:
        return _differentiated(dynamics, x, memory, inputs)
    return dynamics.jacobian(x, memory, inputs.frame)


def _differentiated(dynamics: Dynamics, x: Tensor, memory: Any, inputs: Inputs) -> Tensor | None:
    if is_static(dynamics):
        return None
    return with_jacobian(lambda signal: predicted_mean(dynamics, signal, memory, inputs), x)[1]


def is_static(dynamics: Dynamics) -> bool:
    """Whether the prediction is the last estimate."""
    return type(dynamics).forward is Dynamics.forward and type(dynamics).predict is Dynamics.predict


def corrects(dynamics: Dynamics) -> bool:
    """Whether they look at the new frame's measurements."""
    return type(dynamics).correct is not Dynamics.correct


class TimeVarying(Dynamics):
    """Dynamics `prediction_t = function(x_{t-1}, t)`, on signals `(B, *shape)`.

    Args:
        function: Takes the last estimate and the index of the frame to predict.

    Examples:
        >>> import torch
        >>> drift = TimeVarying(lambda x, t: x.roll(t, -1))
        >>> drift(torch.tensor([[1.0, 0.0, 0.0]]), None, 2)[0]
        tensor([[0., 0., 1.]])
    """

    def __init__(self, function: Callable[[Tensor, int], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        if not isinstance(frame, SampleFrames):
            return self.function(x, frame), memory
        predictions = {t: self.function(x, t) for t in set(frame)}
        return torch.stack([predictions[t][sample] for sample, t in enumerate(frame)]), memory


class Driven(Dynamics):
    """Dynamics `prediction_t = function(x_{t-1}, u_t, dt_t)`, with a tracker's `control` and `dt`.

    Args:
        function: Takes the last estimate `(B, *shape)`, the control `(B, ...)` or `None`, and the time step, which
            broadcasts against the estimate and is 1 by default. It returns the prediction, or a `Belief`.

    Examples:
        >>> import torch
        >>> from torch_sparse_kf import KalmanFilter
        >>> pushed = KalmanFilter(dynamics=Driven(lambda x, u, dt: x + dt * u @ torch.tensor([[1.0, 2.0]])))
        >>> pushed(None, torch.full((1, 2), torch.nan), torch.eye(2), torch.tensor([[3.0]]), 0.5).x
        tensor([[1.5000, 3.0000]])
    """

    takes_control = takes_dt = True

    def __init__(self, function: Callable[[Tensor, Any, Tensor], Tensor | Belief]) -> None:
        super().__init__()
        self.function = function

    def predict(self, last: Belief, memory: Tensor | None, inputs: Inputs) -> tuple[Belief, Tensor | None]:
        x = last.mean
        result = self.function(x, inputs.u, per_sample(x.real.new_ones(len(x)) if inputs.dt is None else inputs.dt, x))
        return result if isinstance(result, Belief) else Belief(result), memory


class NetworkDynamics(Dynamics):
    """`prediction = network(x)` for a network of images `(B, C, H, W)`. torchvision's and deepinv's get this unasked.

    A network for colour gets a grey image three times, and the two parts of a complex image are two samples.

    Args:
        network: It returns images of the same size, or a dict with them under "out".
        residual: Add its result to `x`.
        sigma: For a denoiser that takes a noise level: that level, as a share of the image's root mean square.

    Examples:
        >>> import torch
        >>> NetworkDynamics(nn.AvgPool2d(3, 1, 1))(torch.ones(2, 8, 8), None, 0)[0].shape
        torch.Size([2, 8, 8])
    """

    allows_autocast = True

    def __init__(self, network: nn.Module, *, residual: bool = False, sigma: float = 0.02) -> None:
        super().__init__()
        self.network, self.residual, self.sigma = network, residual, sigma if takes_sigma(network) else None

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        sigma = None if self.sigma is None else self.sigma * root(energy(x) / x[0].numel())
        result = through_network(self.network, x, sigma)
        return x + result if self.residual else result, memory


class Stationary(Dynamics):
    """`prediction_t = function(x_{t-1})`, which is what a function or a module becomes when it is given as dynamics."""

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        super().__init__()
        self.function = function

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        return self.function(x), memory


class LinearMap(Dynamics):
    """`prediction_t = F_t x_{t-1}`, which is what a matrix or an operator becomes when it is given as dynamics."""

    def __init__(self, operator: Operator) -> None:
        super().__init__()
        if operator.in_size != operator.out_size:
            raise ValueError(f"dynamics must be square, got {operator.out_size} x {operator.in_size}")
        self.operator = operator

    def forward(self, x: Tensor, memory: Tensor | None, frame: int) -> tuple[Tensor, Tensor | None]:
        F, batch, size = self.operator, x.shape[0], math.prod(x.shape[1:])
        if size != F.in_size:
            raise ValueError(f"dynamics act on {F.in_size} entries, but the signal has {size}")
        if F.batch not in (None, batch):
            raise ValueError(f"dynamics hold {F.batch} samples, but the batch has {batch}")
        return as_shape(operator_at(F, frame)(as_shape(x, (batch, *F.in_shape))), x.shape), memory

    def jacobian(self, x: Tensor, memory: Tensor | None, frame: int) -> Tensor:
        return as_dtype(operator_at(self.operator, frame).matrix(x), x.dtype)


DynamicsLike = Dynamics | Operator | Tensor | list[Operator | Tensor] | Callable[..., Tensor | Belief] | None


def as_dynamics(dynamics: DynamicsLike) -> Dynamics:
    if dynamics is None:
        dynamics = Dynamics()
        dynamics._is_default = True
    if isinstance(dynamics, Dynamics):
        return dynamics
    if isinstance(dynamics, list):
        return LinearMap(PerSample([as_operator(each, "each sample's dynamics") for each in dynamics]))
    if isinstance(dynamics, Operator | Tensor):
        return LinearMap(as_operator(dynamics, "dynamics"))
    if isinstance(dynamics, nn.Module) and type(dynamics).__module__.startswith(("torchvision.", "deepinv.")):
        return NetworkDynamics(dynamics)
    if not callable(dynamics):
        raise TypeError(
            f"dynamics must be a tensor, an operator, a module or a function, got {type(dynamics).__name__}"
        )
    return Driven(dynamics) if _required_arguments(dynamics) == 3 else Stationary(dynamics)  # type: ignore[arg-type]


def _required_arguments(function: Callable[..., object]) -> int:
    try:
        parameters = inspect.signature(getattr(function, "forward", function)).parameters.values()
    except ValueError:  # torch's built-in functions have no signature
        return 1
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
