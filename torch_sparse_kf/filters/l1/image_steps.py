"""What the l1 filters do around their solver when the signal is an image in a basis."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._tensors import divide, energy, per_sample, root, squared
from torch_sparse_kf.filters.contract.coefficients import follow
from torch_sparse_kf.filters.l1.frame import Frame, L1State
from torch_sparse_kf.filters.window.tv_window import TVWindow
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import observed_rows

_LEAST_GAIN = 0.1  # the innovation's own sampling error hides anything smaller
_NEIGHBOURHOOD = 7  # pixels across
_CHANCE = 1.6  # times its mean; the power of noise in such a neighbourhood stays below this, by three deviations
# The next four were chosen on the validation clip. The first three are in deviations of the noise.
_DENOISING = 1.5  # the threshold on a coefficient of unknown size, at full sampling
_DENOISING_ZEROS = 4.0  # and on one that is predicted to be zero
_CLEAR = 1.0  # the predicted size that halves the latter
_AVERAGED_THRESHOLD = 1.5  # the power of the gain; above one, since the prediction was already shrunk


@dataclass(frozen=True, kw_only=True)
class ImageSteps:
    """The steps that surround an l1 filter's problem for an image in a basis. They are the same under every solver.

    Attributes:
        continuation: Solve with thresholds that start high and fall, which gets a short solver much further.
        denoising: With the default `lam`, a large `noise_var` adds to the weights. A filter that predicts also averages
            `y` with its prediction where the two differ by little more than noise.
        first_frame: With the default `lam`, a filter that predicts takes a total variation estimate of the first frame
            as its first prediction.

    Examples:
        >>> from torch_sparse_kf import RWL1DF
        >>> step = RWL1DF(basis="dual-tree", image_steps=ImageSteps(first_frame=False))
    """

    continuation: bool = True
    denoising: bool = True
    first_frame: bool = True


def as_image_steps(steps: ImageSteps | bool) -> ImageSteps:
    if not isinstance(steps, ImageSteps | bool):
        raise TypeError(f"image_steps must be True, False or an ImageSteps, got {steps!r}")
    return ImageSteps(continuation=steps, denoising=steps, first_frame=steps) if isinstance(steps, bool) else steps


def continuation_schedule(x: Tensor, frame: Frame, passes: int, height: float) -> list[Tensor]:
    """Factors on the weights, which fall to one from `height` times the residual of `x`."""
    first = (height * root(frame.residual(x)) * frame.gain / frame.correlation).clamp(min=1)
    return [first ** (remaining / max(passes - 1, 1)) for remaining in reversed(range(passes))]


def denoising(state: L1State, frame: Frame, *, predicts: bool) -> Frame:
    """The frame, made to work against noise that is known to be strong. No default constant changes."""
    deviation = root(frame.noise_var) * frame.gain
    excess = (deviation - frame.correlation).clamp(min=0) * frame.scale.rate.clamp(max=1)
    if not predicts:
        return replace(frame, denoising=_DENOISING * excess)
    noise = _CLEAR * frame.correlation.maximum(deviation) / frame.scale.column
    predicted = frame.magnitude(frame.W.adjoint(state.x))
    frame = replace(frame, denoising=_DENOISING_ZEROS * excess / (1 + predicted / noise))
    if state.frame == 0:
        return frame
    y, gain = _averaged(state.x, frame.y, frame.A, frame.noise_var)
    return replace(frame, y=y, trust=gain**_AVERAGED_THRESHOLD)


def with_first_prediction(state: L1State, frame: Frame, noise_var: float | Tensor | None) -> L1State:
    """Where no first mean was given, the frame's own estimate by total variation says which coefficients are large."""
    estimator, A = TVWindow(window=1, noise_var=noise_var), frame.A
    estimate = estimator.update(estimator.predict(estimator.start(torch.zeros_like(state.x), A)), frame.y, A).x
    x = torch.where(per_sample(energy(state.x) > 0, state.x), state.x, estimate)
    return state.replace(x=x, z=follow(state.z, state.x, x, frame.W))


def _averaged(prediction: Tensor, y: Tensor, A: Operator, noise_var: Tensor) -> tuple[Tensor, Tensor]:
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
