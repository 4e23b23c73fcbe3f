"""The pass forward in time, with its gradient."""

import itertools
from typing import Any

import torch
from torch import Tensor

from torch_sparse_kf._kernels import kalman_adjoint, kalman_scan
from torch_sparse_kf._kernels.dispatch import is_plain, use_kernels, wants_gradient
from torch_sparse_kf._tensors import in_double
from torch_sparse_kf.filters.kalman import gaussian
from torch_sparse_kf.filters.kalman.sequences import parallel
from torch_sparse_kf.filters.kalman.sequences.model import Filtered, LinearModel, by_group, by_sample, full, root_of


def filtered(
    model: LinearModel, *, every_frame: bool = True, dof: float | None = None, refused: Tensor | None = None
) -> Filtered:
    """Unless `every_frame` is wanted, the covariances may be the last frame's alone.

    Noise with `dof` degrees of freedom needs a CPU, and gives no gradient. Another device needs a regular `R`.
    """
    if use_kernels(model.y) and (dof or not wants_gradient(*model)):
        x, innovation, factors, runs, *roots, _ = _compiled(model, every_frame, dof, refused)
        return Filtered(x, innovation, (roots[0], roots[1]), True, *((factors, runs) if dof else ()))
    mean, root, y, F, Q, A, R = map(in_double, (*model[:3], model.transitions, model.Q, model.A, model.R))
    control = None if model.control is None else in_double(model.control)
    parts = mean, root.mT @ root, y, control, F, full(Q, mean.shape[1]), A, full(R, y.shape[2])
    run = _CompiledFilter.apply if use_kernels(model.y) else _in_parallel
    x, P, innovation, S = run(*parts, model.present, model.predicts_first)
    return Filtered(x.to(model.y.dtype), innovation.to(model.y.dtype), (P, S), False)


def _compiled(
    model: LinearModel, every_frame: bool, dof: float | None = None, refused: Tensor | None = None
) -> tuple[Tensor, ...]:
    (_, frames, M), N = model.y.shape, model.mean.shape[1]
    settings = *gaussian.pivot_limits(M, N, model.y), model.predicts_first, float(dof or 0)
    parts = model.root, model.F, model.Q, model.A, model.R, model.present
    return kalman_scan.filtered(
        model.mean, model.y, model.control, parts, settings, refused, frames if every_frame else 1
    )


def _in_parallel(*parts: Any) -> tuple[Tensor, ...]:
    mean, first, y, control, F, Q, A, R, present, predicts_first = parts
    groups, frames = max(map(len, (first, F, Q, A, R, present))), y.shape[1]
    F, Q, seen = (part.expand(groups, frames, -1, -1) for part in (F, Q, present[..., None]))
    start = by_group(mean[:, None], groups)
    first = first[:, None].expand(groups, -1, -1, -1)
    if predicts_first:
        start, first = start @ F[:, :1].mT, F[:, :1] @ first @ F[:, :1].mT + Q[:, :1]
    pushes = torch.nn.functional.pad(start, (0, 0, 0, 0, 0, frames - 1))
    pushes = pushes if control is None else pushes + by_group(control, groups)
    F, Q = torch.cat([torch.zeros_like(first), F[:, 1:]], 1), torch.cat([first, Q[:, 1:]], 1)
    R, y = R * (seen & seen.mT) + torch.diag_embed(~seen[..., 0]), torch.where(seen.mT, by_group(y, groups), 0)
    x, P, innovation, S = parallel.filtered(F, Q, A * seen, R, y, pushes)
    return by_sample(x), P, by_sample(innovation), S * (seen & seen.mT)


class _CompiledFilter(torch.autograd.Function):
    """`_in_parallel`, by the kernels. A gradient that is batched or differentiated again goes through that function."""

    @staticmethod
    def forward(ctx: Any, *parts: Any) -> tuple[Tensor, ...]:
        model = LinearModel(*parts)
        x, innovation, _, _, root, innovation_root, gain = _compiled(model._replace(root=root_of(parts[1])), True)
        P, ctx.predicts_first = root.mT @ root, model.predicts_first
        ctx.save_for_backward(*parts[:-1], x, P, innovation, innovation_root, gain)
        return x, P, innovation, innovation_root.mT @ innovation_root

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        parts, found, wanted = ctx.saved_tensors[:-5], ctx.saved_tensors[-5:], ctx.needs_input_grad[:-1]
        if torch.is_grad_enabled() or not all(map(is_plain, gradients)):
            return *_by_autograd(parts, ctx.predicts_first, wanted, gradients), None
        bars = _by_adjoint(parts, ctx.predicts_first, found, gradients, with_matrices=wanted[4] or wanted[6])
        asked = zip(bars, parts, wanted, strict=True)
        return *(bar.sum_to_size(part.shape) if needed else None for bar, part, needed in asked), None


def _by_autograd(parts: Any, predicts_first: bool, wanted: Any, gradients: tuple[Tensor, ...]) -> list[Tensor | None]:
    with torch.enable_grad():  # views, so that a tensor that was given twice gets each share once
        parts = [part.view_as(part) if needed else part for part, needed in zip(parts, wanted, strict=True)]
        results = zip(_in_parallel(*parts, predicts_first), gradients, strict=True)
    outputs, weights = zip(*(pair for pair in results if pair[0].requires_grad), strict=True)
    inputs = list(itertools.compress(parts, wanted))
    found = iter(torch.autograd.grad(outputs, inputs, weights, create_graph=torch.is_grad_enabled(), allow_unused=True))
    return [next(found) if needed else None for needed in wanted]


def _by_adjoint(parts: Any, predicts_first: bool, found: Any, gradients: Any, *, with_matrices: bool) -> list[Any]:
    """The gradient for each of the `parts`, in every group and frame. `F` and `A` get theirs only `with_matrices`."""
    (mean, first, _, control, F, Q, A, _, present), (x, P, *forward) = parts, found
    seen, groups = present[..., None], len(P)
    symmetric = tuple((part + part.mT) / 2 if part.ndim == 4 else part for part in gradients)
    prediction_bar, Q_bar, e_bar, S_bar, H_bar = kalman_adjoint.pulled_back(F, A * seen, tuple(forward), symmetric)
    moved_bar, e_bar = by_group(prediction_bar, groups), by_group(e_bar, groups) * seen.mT
    entry = F[:, 0] if predicts_first else torch.eye(F.shape[2]).to(F)
    mean_bar, first_bar = (moved_bar[:, 0] @ entry).flatten(0, 1), entry.mT @ Q_bar[:, 0] @ entry
    F_bar = A_bar = None
    if not predicts_first:
        Q_bar[:, 0] = 0
    if with_matrices:
        before = by_group(torch.cat([mean[:, None], x[:, :-1]], 1), groups)
        moved = F @ torch.cat([first.expand(groups, -1, -1)[:, None], P[:, :-1]], 1)
        prediction, spread, F_bar = before @ F.mT, moved @ F.mT + Q, moved_bar.mT @ before + 2 * Q_bar @ moved
        if not predicts_first:
            prediction[:, 0], spread[:, 0], F_bar[:, 0] = before[:, 0], first, 0
        prediction = prediction if control is None else prediction + by_group(control, groups)
        A_bar = seen * ((H_bar + 2 * S_bar @ (A * seen)) @ spread - e_bar.mT @ prediction)
    return [mean_bar, first_bar, by_sample(e_bar), prediction_bar, F_bar, Q_bar, A_bar, S_bar * (seen & seen.mT), None]
