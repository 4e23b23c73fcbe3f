"""A filter's constants: given, or following the data; fixed, tuned or learned."""

import math

import torch
from torch import Tensor, nn

from torch_sparse_kf._checks import check_positive
from torch_sparse_kf._tensors import cast_like


class Constant(nn.Module):
    """A positive hyperparameter `exp(log_gain) * value`.

    With `value=None` the filter supplies a default for each frame, computed from the data. Training and tuning change
    only `log_gain`, so the constant stays positive and a default keeps following the data's units.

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
        self.probability = probability
        self.log_gain = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.value: float | Tensor | None
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            self.register_buffer("value", value, persistent=False)
        else:
            self.value = value if value is None or isinstance(value, Tensor) else float(value)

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
        gain = cast_like(self.log_gain, like).exp()
        base = cast_like(base, like) if isinstance(base, Tensor) else base
        return gain * base / (1 + (gain - 1) * base) if self.probability else gain * base

    def extra_repr(self) -> str:
        if isinstance(self.value, Tensor):
            return f"shape={tuple(self.value.shape)}, gain={self.gain:.3g}"
        return f"{'default' if self.value is None else self.value}, gain={self.gain:.3g}"
