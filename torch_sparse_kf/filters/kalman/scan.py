"""A linear Gaussian model as the arrays that the compiled Kalman filter takes."""

import torch
from torch import Tensor

from torch_sparse_kf._checks import sums_finitely
from torch_sparse_kf._kernels import kalman, kalman_scan
from torch_sparse_kf.dynamics.base import Dynamics, LinearMap
from torch_sparse_kf.filters.contract import checks
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense

_MOST_KEPT = 2**27  # entries of every frame's covariances; beyond this the steps, which keep none, take over


def matrices_of(A: Operator, frames: range, like: Tensor) -> Tensor | None:
    """The real matrices of these frames, `(B or 1, T or 1, M, N)`, if they are at hand."""
    if A.is_complex or not A.properties.linear or A.observed(like) is not None:
        return None
    if type(A) is Dense and A.frames is not None:
        weight = A.weight if A.weight.ndim == 4 else A.weight[None]
        return weight[:, frames.start : frames.stop] if frames.stop <= A.frames else None
    matrix = A.matrix(like)[:, None] if A.at(frames.start) is A else None
    return None if matrix is None or matrix.requires_grad else matrix  # a function may hide its parameters


def transitions_of(dynamics: Dynamics, frames: range, x: Tensor) -> Tensor | None:
    """Likewise for dynamics that fit the signals `x`. The identity has no samples."""
    if type(dynamics) is Dynamics:
        return x.new_empty(0, 1, 1, 1)
    if type(dynamics) is LinearMap and (F := dynamics.operator).in_size == x[0].numel() and F.batch in (None, len(x)):
        return matrices_of(F, frames, x)
    return None


def scanned(
    x: Tensor, root: Tensor, y: Tensor, control: Tensor | None, model: tuple[Tensor, ...], *, every_root: bool
) -> dict[str, Tensor] | None:
    """The fields of the states, each `(B, T, ...)`. Unless `every_root` is wanted, the roots are the last frame's.

    `model` is `F`, `Q`, `A` and `R`, as `kalman_scan.filtered` takes them. It is `None` where that would not pay.
    """
    (batch, frames, M), N = y.shape, x[0].numel()
    if M + N > kalman.LARGEST or (every_root and batch * frames * (M + N) ** 2 > _MOST_KEPT):
        return None
    present = torch.ones(1, 1, M, dtype=torch.bool) if sums_finitely(y) else y.isfinite()
    present = present[:1] if torch.equal(present[1:], present[:-1]) else present
    parts, kept = (gaussian.unexpanded(root), *model, present), frames if every_root else 1
    limits = gaussian.pivot_limits(M, N, y)
    means, innovations, roots, innovation_roots = kalman_scan.filtered(x.flatten(1), y, control, parts, limits, kept)
    return {
        "x": means.unflatten(2, x.shape[1:]),
        "innovation": innovations,
        "root": roots.expand(batch, -1, -1, -1),
        "innovation_root": (innovation_roots * present[:, -kept:, :, None]).expand(batch, -1, -1, -1),
    }


def fitting(x: Tensor, y: Tensor, matrices: Tensor, noise_var: Tensor | float | None) -> Tensor:
    """The check of each step, for all estimates `(B, T, *shape)` at once."""
    readings, present = torch.einsum("btmn,btn->tbm", matrices.to(y), x.flatten(2)), None
    y = y.transpose(0, 1)
    if not sums_finitely(y):
        readings, y, present = readings * y.isfinite(), y.nan_to_num(), y.isfinite()
    checks.warn_of_misfit(fits := checks.fits(readings, y, lambda _: present, lambda _: noise_var, None))
    return fits.T
