"""What the dynamic l1 filters add for pictures: a prediction for the first frame, and averaging against noise."""

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._tensors import divide, energy, per_sample, squared
from torch_sparse_kf.filters.window.tv_window import TVWindow
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows

_LEAST_GAIN = 0.1  # the innovation's own sampling error hides anything smaller
_NEIGHBOURHOOD = 7  # pixels across
_CHANCE = 1.6  # times its mean; the power of noise in such a neighbourhood stays below this, by three deviations


def first_prediction(x: Tensor, y: Tensor, A: Operator, noise_var: float | Tensor | None) -> Tensor:
    """Where no first mean was given, the frame's own estimate by total variation says which coefficients are large."""
    estimator = TVWindow(window=1, noise_var=noise_var)
    estimate = estimator.update(estimator.predict(estimator.start(torch.zeros_like(x), A)), y, A).x
    return torch.where(per_sample(energy(x) > 0, x), x, estimate)


def averaged(prediction: Tensor, y: Tensor, A: Operator, noise_var: Tensor) -> tuple[Tensor, Tensor]:
    """Measurements moved towards the prediction's as far as noise explains the difference, and the gain `(B, 1)` used.

    The innovation's power is the prediction's error plus the noise, so `1 - noise_var / power` is the Kalman gain.
    For a still scene that makes a running mean. The noise that is left has the variance `gain * noise_var`.
    """
    innovation = y - A(prediction)
    power = divide(energy(innovation), observed_rows(y, A).sum(1).to(noise_var.dtype))[:, None]
    noise_share = divide(noise_var, power.maximum(noise_var))
    gain = _gain(noise_share)
    y = y - (1 - gain) * innovation
    if not (A.properties.orthonormal_rows or A.properties.disjoint_rows):
        return y, gain
    # Where the operator can say where the innovation lies, something small that moves is not smeared.
    change = A.adjoint(A.precondition(innovation))
    planes = squared(change).reshape(len(y), -1, *(1, *A.in_shape)[-2:])
    local = functional.avg_pool2d(planes, _NEIGHBOURHOOD, 1, _NEIGHBOURHOOD // 2).flatten(1)
    expected = _CHANCE * noise_share * planes.flatten(1).mean(1, keepdim=True)
    extra = (_gain(divide(expected, local.maximum(expected))) - gain).clamp(min=0)
    return y + A(extra.reshape(change.shape) * change), gain


def _gain(noise_share: Tensor) -> Tensor:
    """The Kalman gain, raised to one where noise is under a fifth of the innovation: there is little to win there."""
    gain = 1 - noise_share
    return (gain * (1 + gain.square() / 2)).clamp(_LEAST_GAIN, 1)
