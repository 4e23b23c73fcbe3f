"""Fitting the default variances `Q = q I` and `R = r I` to a Kalman filter's innovations, frame by frame."""

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from torch_sparse_kf._tensors import positive
from torch_sparse_kf.filters.kalman.gaussian import whitened

_MEMORY = 0.99  # about a hundred frames
_FIRST_EVIDENCE = 0.05  # in frames, of the first guess, which an offset makes far too large
_MOST_RATIO = 25.0  # five deviations, so that one outlier is soon forgotten
_LAG_GAIN, _MOST_LAG_RATE = 1.5, 0.2  # of the steps in log q and log r
_NO_LAG = 0.999  # once q explains this share of S, a smaller r would only make the error bars vanish


def adapted(old: Tensor, evidence: Tensor, U: Tensor, A: Tensor, e: Tensor, trend: Tensor) -> tuple[Tensor, Tensor]:
    """The new `(q, r)`, and the frames of `evidence` behind each, both `(B, 2)`.

    With the right variances the innovation `e` is white and has the covariance `S = U^H U`. So for `u = S^-1 e` both

        |A^H u|^2 / tr(A^H S^-1 A)   for q,        |u|^2 / tr(S^-1)   for r

    are 1 on average, and each variance moves towards its product with its ratio. That cannot tell them apart in one
    reading. But a filter whose `q` is too small lags, so `q / r` rises while `e` keeps the direction of its `trend`.
    """
    M = e.shape[1]
    whitener, absent = whitened(U, torch.eye(M, dtype=U.dtype, device=U.device))
    white = whitener @ torch.stack([e, trend], 2)
    u = white[..., :1].mH @ whitener
    sizes = torch.stack([matrix_norm(part) for part in (u @ A, u, whitener @ A, whitener)], 1).square()
    found, expected = sizes.split(2, 1)
    ratio, is_seen = (found / positive(expected)).clamp(max=_MOST_RATIO), expected > 0
    rate = is_seen / (1 + _FIRST_EVIDENCE + evidence)

    of_e, of_both, _, of_trend = (white.mH @ white).real.flatten(1).unbind(1)
    may_rise = absent.sum(1).addcmul(old[:, 0], expected[:, 0], value=1 / _NO_LAG) < M
    lag = _LAG_GAIN * (of_both * positive(of_e * of_trend).rsqrt()).minimum(may_rise)
    step = torch.stack([lag, -lag], 1) * rate.clamp(max=_MOST_LAG_RATE) * ratio.clamp(min=1)
    # A frame that finds a variance far too large adds no evidence for it, so the rate stays high until it fits.
    evidence = torch.where(is_seen, ratio.clamp(max=1).add(evidence, alpha=_MEMORY), evidence)
    return old.lerp(old * ratio, rate) * step.clamp(-1, 1).exp(), evidence
