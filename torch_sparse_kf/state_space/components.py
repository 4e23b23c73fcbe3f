"""Where a model's matrices come from: a trend with a season, or a process in continuous time."""

import math

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count

_SLOWER = 0.01  # the first guess at the variance of a slope or a season, beside that of the level


def trend_and_season(
    trend: int, period: float | None, harmonics: int | None
) -> tuple[Tensor, Tensor, Tensor, list[int]]:
    """`F`, `A`, a guess at the process variances, and which of those are one and the same."""
    check_count("trend", trend)
    blocks = [torch.eye(trend).double() + torch.ones(trend - 1).diag(1)]
    variances, tied = [_SLOWER**order for order in range(trend)], list(range(trend))
    if period is None and harmonics is not None:
        raise ValueError("harmonics needs a period")
    if period is not None and harmonics is None:
        if period != int(period) or period < 2:
            raise ValueError(f"period must be a whole number from 2 on unless harmonics is given, got {period}")
        blocks.append(torch.ones(int(period) - 2).diag(-1).double().index_fill(0, torch.tensor(0), -1))
        variances += [_SLOWER] + [0] * (int(period) - 2)
    elif period is not None and harmonics is not None:
        check_count("harmonics", harmonics)
        if 2 * harmonics > period:
            raise ValueError(f"a period of {period} has at most {int(period // 2)} harmonics, got {harmonics}")
        for turn in (2 * math.pi * (order + 1) / period for order in range(harmonics)):
            rotation = [[math.cos(turn), math.sin(turn)], [-math.sin(turn), math.cos(turn)]]
            blocks.append(torch.tensor([[-1.0]] if math.isclose(turn, math.pi) else rotation, dtype=torch.float64))
            variances += [_SLOWER] * len(blocks[-1])
    A = torch.cat([torch.eye(len(block))[:1] for block in blocks], 1)
    tied += [trend] * (len(variances) - trend)
    return torch.block_diag(*blocks), A, torch.tensor(variances, dtype=torch.float64), tied


def discretised(drift: Tensor, diffusion: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """`F` and `Q` `(T, N, N)` of `dx = drift x dt + dw` up to each time from the last, by Van Loan's exponential."""
    intervals, which = times.diff(prepend=times[:1]).unique(return_inverse=True)
    # The exponential holds `exp(-drift t)` too, which overflows unless the interval is built up by doubling.
    doublings = max(0, math.ceil(math.log2(1e-3 + float(intervals.max() * drift.detach().abs().sum(1).max()))))
    size, unit = len(drift), diffusion.detach().abs().max().clamp(min=torch.finfo(drift.dtype).tiny)
    joint = torch.cat([torch.cat([-drift, diffusion / unit], 1), torch.cat([torch.zeros_like(drift), drift.T], 1)])
    exponential = torch.linalg.matrix_exp(intervals[:, None, None] / 2**doublings * joint)
    F = exponential[:, size:, size:].mT
    Q = unit * F @ exponential[:, :size, size:]
    for _ in range(doublings):
        F, Q = F @ F, F @ Q @ F.mT + Q
    return F[which], (Q + Q.mT)[which] / 2
