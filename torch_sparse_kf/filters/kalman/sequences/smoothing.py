"""The pass back in time."""

import torch
from torch import Tensor

from torch_sparse_kf._kernels import kalman_scan
from torch_sparse_kf._kernels.dispatch import use_kernels, wants_gradient
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.sequences import parallel
from torch_sparse_kf.filters.kalman.sequences.model import Filtered, LinearModel, by_group, by_sample


def smoothed(model: LinearModel, found: Filtered, lag: int | None = None) -> tuple[Tensor, Tensor]:
    """Each frame's mean `(B, T, N)` and covariance `(G, T, N, N)`, given `lag` more frames or all of them."""
    x, (groups, frames, *_) = found.x, found.spreads[0].shape
    if frames == 1 or lag == 0:
        return x, found.covariance

    def following(part: Tensor) -> Tensor:
        part = part if part.shape[:2] == (1, 1) else part.expand(groups, frames, -1, -1)[:, 1:]
        return part.flatten(0, 1).to(x.dtype)

    # The next frame measures this one, through `F` and with the noise `Q`.
    F, root = model.transitions.to(x.dtype), found.root
    gains, rest, _ = gaussian.condition(
        root[:, :-1].flatten(0, 1), x.new_zeros(1, 1, 1), following(F), following(model.Q)
    )
    gains, last = gains.unflatten(0, (groups, -1)), root[:, -1:]
    rest = torch.cat([rest.unflatten(0, (groups, -1)), last], 1)
    spreads, news = rest.mT @ rest, x[:, 1:] - _times(x[:, :-1], (F if F.shape[1] == 1 else F[:, 1:]).mT)
    news = news if model.control is None else news - model.control[:, 1:]
    if lag is None or lag >= frames - 1:
        change, covariance = backward(gains, torch.cat([_times(news, gains), torch.zeros_like(x[:, :1])], 1), spreads)
    else:
        change, covariance = torch.zeros_like(x), found.covariance
        for _ in range(lag):
            change = torch.cat([_times(news + change[:, 1:], gains), change[:, -1:]], 1)
            covariance = torch.cat([spreads[:, :-1] + gains.mT @ covariance[:, 1:] @ gains, spreads[:, -1:]], 1)
    return x + change, (covariance + covariance.mT) / 2


def backward(gains: Tensor, shifts: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
    """`x_t = shift_t + x_{t+1} gain_t` and `P_t = spread_t + gain_t^T P_{t+1} gain_t`, for `T - 1` gains."""
    if use_kernels(shifts) and not wants_gradient(gains, shifts, spreads):
        return kalman_scan.backward(gains, shifts, spreads)
    gains = torch.cat([gains, torch.zeros_like(spreads[:, :1])], 1)
    x, P = parallel.backward(gains, by_group(shifts, len(gains)), spreads)
    return by_sample(x), P


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row `(B, T, N)` times its group's matrix `(G, T, N, N)`."""
    if matrices.shape[:2] == (1, 1):
        return rows @ matrices[0, 0]
    return by_sample(by_group(rows, len(matrices)) @ matrices)
