"""Fitting the default variances `Q = q I` and `R = r I` to a Kalman filter's innovations, frame by frame."""

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._tensors import divide, root, squared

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
    present = U.diagonal(dim1=1, dim2=2) != 0
    lower = U.mH + torch.diag_embed(~present)
    whitener = _linalg.solve_triangular(lower, torch.diag_embed(present.to(U.dtype)), upper=False)
    white, sources = whitener @ torch.stack([e, trend], 2), (whitener @ A, whitener)
    found = torch.stack([squared(source.mH @ white[..., :1]).sum((1, 2)) for source in sources], 1)
    expected = torch.stack([squared(source).sum((1, 2)) for source in sources], 1)
    ratio, is_seen = divide(found, expected).clamp(max=_MOST_RATIO), expected > 0
    rate = is_seen / (1 + _FIRST_EVIDENCE + evidence)

    gram = (white.mH @ white).real
    cosine = divide(gram[:, 0, 1], root(gram[:, 0, 0] * gram[:, 1, 1]))
    cosine = torch.where(old[:, 0] * expected[:, 0] < _NO_LAG * present.sum(1), cosine, cosine.clamp(max=0))
    step = _LAG_GAIN * torch.stack([cosine, -cosine], 1) * rate.clamp(max=_MOST_LAG_RATE) * ratio.clamp(min=1)
    # A frame that finds a variance far too large adds no evidence for it, so the rate stays high until it fits.
    evidence = torch.where(is_seen, _MEMORY * evidence + ratio.clamp(max=1), evidence)
    return old * (1 + rate * (ratio - 1)) * step.clamp(-1, 1).exp(), evidence
