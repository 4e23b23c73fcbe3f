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
    (B, M), N = e.shape, A.shape[2]
    identity = torch.eye(M, dtype=e.dtype, device=e.device)
    white, absent = whitened(U, torch.dstack([A.expand(B, M, N), identity.expand(B, M, M), e, trend]))
    of_q, of_r, size, trend_size = map(matrix_norm, white.split([N, M, 1, 1], 2))
    on_q, on_r, _, on_trend = (white[..., -2:-1].mH @ white).split([N, M, 1, 1], 2)
    found = torch.stack([matrix_norm(on_q), matrix_norm(on_r), on_trend[:, 0, 0].real], 1)
    quotients = found / positive(expected := torch.stack([of_q, of_r, size * trend_size], 1))
    ratio, cosine, is_seen = quotients[:, :2].square().clamp(max=_MOST_RATIO), quotients[:, 2], expected[:, :2] > 0
    rate = is_seen / (1 + _FIRST_EVIDENCE + evidence)

    may_rise = absent.sum(1).addcmul(old[:, 0] * of_q, of_q, value=1 / _NO_LAG) < M
    lag = _LAG_GAIN * cosine.minimum(may_rise)
    step = torch.stack([lag, -lag], 1) * rate.clamp(max=_MOST_LAG_RATE) * ratio.clamp(min=1)
    # A frame that finds a variance far too large adds no evidence for it, so the rate stays high until it fits.
    evidence = torch.where(is_seen, ratio.clamp(max=1).add(evidence, alpha=_MEMORY), evidence)
    return old.lerp(old * ratio, rate) * step.clamp(-1, 1).exp(), evidence
