"""A real linear Gaussian model over a whole sequence: by compiled scans on a CPU, and elsewhere in parallel.

The parallel form is that of Sarkka and Garcia-Fernandez, "Temporal parallelization of Bayesian smoothers", 2021.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._kernels import kalman_scan
from torch_sparse_kf._kernels.dispatch import is_plain, use_kernels, wants_gradient
from torch_sparse_kf._tensors import has_finite_sum, in_double, root
from torch_sparse_kf.filters.kalman import gaussian

_Elements = tuple[Tensor, ...]  # of an associative scan, each (G, T, ., .); a group's means are the rows of one matrix
_ROUNDING = 16  # times the precision: what a scan may leave a singular covariance indefinite by


class LinearModel(NamedTuple):
    """`B` samples, in `G` equal groups that share a covariance. The axes `G` and `T` may have one entry for all."""

    mean: Tensor  # before the first frame, (B, N)
    root: Tensor  # of its covariance, (G, N, N)
    y: Tensor  # (B, T, M)
    control: Tensor | None  # (B, T, N)
    F: Tensor  # (G, T, N, N); with no groups at all it is the identity
    Q: Tensor  # (G, T, ., .), in the forms of `gaussian`
    A: Tensor  # (G, T, M, N)
    R: Tensor  # as Q
    present: Tensor  # which readings are, (G, T, M)
    predicts_first: bool = True  # False if mean and root are already the first prediction, but for the control
    is_diffuse: bool = False  # for `state_space.inference`: the first state is unknown, and any regular root will do

    @property
    def transitions(self) -> Tensor:
        return self.F if len(self.F) else torch.eye(self.mean.shape[1]).to(self.mean)[None, None]

    def with_noise_factors(self, factors: Tensor | None) -> "LinearModel":
        return self if factors is None else self._replace(R=gaussian.widened(self.R, factors))


@dataclass
class Filtered:
    """The means `(B, T, N)`, the innovations `(B, T, M)`, and the covariances of both `(G, T, ., .)` or their roots.

    Under heavy tails, each reading's noise variance was multiplied by its entry of `noise_factors` `(B, T, M)`, and
    `refused` counts the outliers in a row.
    """

    x: Tensor
    innovation: Tensor
    spreads: Sequence[Tensor]
    are_roots: bool
    noise_factors: Tensor | None = None
    refused: Tensor | None = None

    @functools.cached_property
    def root(self) -> Tensor:
        return (self.spreads[0] if self.are_roots else root_of(self.spreads[0])).to(self.x.dtype)

    @functools.cached_property
    def innovation_root(self) -> Tensor:
        return (self.spreads[1] if self.are_roots else root_of(self.spreads[1])).to(self.x.dtype)

    @property
    def covariance(self) -> Tensor:
        return gaussian.covariance(self.spreads[0]) if self.are_roots else self.spreads[0].to(self.x.dtype)


def root_of(covariance: Tensor) -> Tensor:
    """The upper triangular root of each matrix, which may be singular."""
    if (size := covariance.shape[-1]) == 1:
        return root(covariance)
    lifted = gaussian.lifted(covariance.reshape(-1, size, size), _ROUNDING * torch.finfo(covariance.dtype).eps)
    return gaussian.triangular(lifted.new_zeros(1, 1, size), lifted).reshape(covariance.shape)


def by_group(vectors: Tensor, groups: int) -> Tensor:
    """`(B, T, N)` as `(G, T, B / G, N)`."""
    return vectors.unflatten(0, (groups, -1)).transpose(1, 2)


def by_sample(rows: Tensor) -> Tensor:
    return rows.transpose(1, 2).flatten(0, 1).contiguous()


def presence(y: Tensor) -> Tensor:
    """Which readings are present, with one entry for all the samples or frames if that will do."""
    present = y.new_ones(1, 1, y.shape[2], dtype=torch.bool) if has_finite_sum(y) else y.isfinite()
    return present[:1] if torch.equal(present[1:], present[:-1]) else present


def filtered(
    model: LinearModel, *, every_frame: bool = True, dof: float | None = None, refused: Tensor | None = None
) -> Filtered:
    """Unless `every_frame` is wanted, the covariances may be the last frame's alone.

    Noise with `dof` degrees of freedom needs a CPU, and gives no gradient. Another device needs a regular `R`.
    """
    if use_kernels(model.y) and (dof or not wants_gradient(*model)):
        x, innovation, factors, runs, *roots, _ = _compiled(model, every_frame, dof, refused)
        return Filtered(x, innovation, roots, True, *((factors, runs) if dof else ()))
    mean, root, y, F, Q, A, R = map(in_double, (*model[:3], model.transitions, model.Q, model.A, model.R))
    control = None if model.control is None else in_double(model.control)
    Q, R = gaussian.as_matrix(Q, mean.shape[1]), gaussian.as_matrix(R, y.shape[2])
    run = _CompiledFilter.apply if use_kernels(model.y) else _in_parallel
    x, P, innovation, S = run(mean, root.mT @ root, y, control, F, Q, A, R, model.present, model.predicts_first)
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
    """The means, their covariances, the innovations and theirs. `R` must be regular."""
    mean, first, y, control, F, Q, A, R, present, predicts_first = parts
    groups, frames = max(map(len, (first, F, Q, A, R, present))), y.shape[1]
    F, Q, seen = (part.expand(groups, frames, -1, -1) for part in (F, Q, present[..., None]))
    start = by_group(mean[:, None], groups)
    first = first[:, None].expand(groups, -1, -1, -1)
    if predicts_first:
        start, first = start @ F[:, :1].mT, F[:, :1] @ first @ F[:, :1].mT + Q[:, :1]
    # The first prediction enters as an input and a process noise, after an `F` of zero.
    u = torch.nn.functional.pad(start, (0, 0, 0, 0, 0, frames - 1))
    u = u if control is None else u + by_group(control, groups)
    F, Q = torch.cat([torch.zeros_like(first), F[:, 1:]], 1), torch.cat([first, Q[:, 1:]], 1)
    H, y = A * seen, torch.where(seen.mT, by_group(y, groups), 0)
    R = R * (seen & seen.mT) + torch.diag_embed(~seen[..., 0])
    _, x, P, *_ = _associative_scan(_filtering_operator, _filtering_elements(F, Q, H, R, y, u))
    P = (P + P.mT) / 2
    innovation = y - (x.roll(1, 1) @ F.mT + u) @ H.mT
    S = H @ (F @ P.roll(1, 1) @ F.mT + Q) @ H.mT + R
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
    prediction_bar, Q_bar, e_bar, S_bar, H_bar = kalman_scan.pulled_back(F, A * seen, tuple(forward), symmetric)
    moved_bar, e_bar = by_group(prediction_bar, groups), by_group(e_bar, groups) * seen.mT
    entry = F[:, 0] if predicts_first else torch.eye(F.shape[2]).to(F)
    mean_bar, first_bar = (moved_bar[:, 0] @ entry).flatten(0, 1), entry.mT @ Q_bar[:, 0] @ entry
    F_bar = A_bar = None
    if not predicts_first:
        Q_bar[:, 0] = 0
    if with_matrices:
        before = by_group(torch.cat([mean[:, None], x[:, :-1]], 1), groups)
        FP = F @ torch.cat([first.expand(groups, -1, -1)[:, None], P[:, :-1]], 1)
        prediction, P_predicted = before @ F.mT, FP @ F.mT + Q
        F_bar = moved_bar.mT @ before + 2 * Q_bar @ FP
        if not predicts_first:
            prediction[:, 0], P_predicted[:, 0], F_bar[:, 0] = before[:, 0], first, 0
        prediction = prediction if control is None else prediction + by_group(control, groups)
        A_bar = seen * ((H_bar + 2 * S_bar @ (A * seen)) @ P_predicted - e_bar.mT @ prediction)
    return [mean_bar, first_bar, by_sample(e_bar), prediction_bar, F_bar, Q_bar, A_bar, S_bar * (seen & seen.mT), None]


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
    spreads = rest.mT @ rest  # each frame's covariance if the next were known
    updates = x[:, 1:] - _times(x[:, :-1], (F if F.shape[1] == 1 else F[:, 1:]).mT)  # estimate less prediction
    updates = updates if model.control is None else updates - model.control[:, 1:]
    if lag is None or lag >= frames - 1:
        shifts = torch.cat([_times(updates, gains), torch.zeros_like(x[:, :1])], 1)
        change, covariance = backward(gains, shifts, spreads)
    else:
        change, covariance = torch.zeros_like(x), found.covariance
        for _ in range(lag):
            change = torch.cat([_times(updates + change[:, 1:], gains), change[:, -1:]], 1)
            covariance = torch.cat([spreads[:, :-1] + gains.mT @ covariance[:, 1:] @ gains, spreads[:, -1:]], 1)
    return x + change, (covariance + covariance.mT) / 2


def backward(gains: Tensor, shifts: Tensor, spreads: Tensor) -> tuple[Tensor, Tensor]:
    """`x_t = shift_t + x_{t+1} gain_t` and `P_t = spread_t + gain_t^T P_{t+1} gain_t`, for `T - 1` gains."""
    if use_kernels(shifts) and not wants_gradient(gains, shifts, spreads):
        return kalman_scan.backward(gains, shifts, spreads)
    gains = torch.cat([gains, torch.zeros_like(spreads[:, :1])], 1)
    elements = gains.flip(1), by_group(shifts, len(gains)).flip(1), spreads.flip(1)
    _, x, P = _associative_scan(_smoothing_operator, elements)
    return by_sample(x.flip(1)), P.flip(1)


def _times(rows: Tensor, matrices: Tensor) -> Tensor:
    """Each row `(B, T, N)` times its group's matrix `(G, T, N, N)`."""
    if matrices.shape[:2] == (1, 1):
        return rows @ matrices[0, 0]
    return by_sample(by_group(rows, len(matrices)) @ matrices)


def _associative_scan(combine: Callable[[_Elements, _Elements], _Elements], elements: _Elements) -> _Elements:
    """Each frame's element, combined with all earlier ones, in `log T` rounds."""
    if (frames := elements[0].shape[1]) < 2:
        return elements

    def sliced(parts: _Elements, start: int, stop: int, step: int = 2) -> _Elements:
        return tuple(part[:, start:stop:step] for part in parts)

    odd = _associative_scan(combine, combine(sliced(elements, 0, frames - 1), sliced(elements, 1, frames)))
    even = combine(sliced(odd, 0, (frames - 1) // 2, 1), sliced(elements, 2, frames))
    # Frame 0, then pairs of an odd frame and an even one, and perhaps a last odd one.
    return tuple(
        torch.cat([part[:, :1], torch.stack([a[:, : b.shape[1]], b], 2).flatten(1, 2), a[:, b.shape[1] :]], 1)
        for part, a, b in zip(elements, odd, even, strict=True)
    )


def _filtering_elements(F: Tensor, Q: Tensor, H: Tensor, R: Tensor, y: Tensor, u: Tensor) -> _Elements:
    """Each frame's `p(x_t | y_t, x_{t-1}) = N(A x_{t-1} + b, C)`, and the information `eta, J` in `y_t` on `x_{t-1}`.

    With `S = H Q H^T + R` and `K = Q H^T S^-1`. `HF`, `HQ` and `e` are whitened by the root of `S`.
    """
    HQ = H @ Q
    S_root = _linalg.cholesky(HQ @ H.mT + R).L
    HF, HQ, e = (_linalg.solve_triangular(S_root, part, upper=False) for part in (H @ F, HQ, y.mT - H @ u.mT))
    A = F - HQ.mT @ HF  # (I - K H) F
    b = u + e.mT @ HQ  # u + K (y - H u)
    C = Q - HQ.mT @ HQ  # (I - K H) Q
    eta = e.mT @ HF  # F^T H^T S^-1 (y - H u)
    J = HF.mT @ HF  # F^T H^T S^-1 H F
    return A, b, C, eta, J


def _filtering_operator(earlier: _Elements, later: _Elements) -> _Elements:
    """The element of two successive spans of frames: Lemma 8 of the paper, transposed for the rows `b` and `eta`."""
    (A_i, b_i, C_i, eta_i, J_i), (A_j, b_j, C_j, eta_j, J_j) = earlier, later
    identity = torch.eye(A_i.shape[-1], dtype=A_i.dtype, device=A_i.device)
    M = torch.linalg.inv_ex(identity + C_i @ J_j).inverse
    AM, MA = A_j @ M, M @ A_i
    A_ij = AM @ A_i
    b_ij = (b_i + eta_j @ C_i) @ AM.mT + b_j
    C_ij = AM @ C_i @ A_j.mT + C_j
    eta_ij = (eta_j - b_i @ J_j) @ MA + eta_i
    J_ij = MA.mT @ J_j @ A_i + J_i
    return A_ij, b_ij, C_ij, eta_ij, J_ij


def _smoothing_operator(later: _Elements, earlier: _Elements) -> _Elements:
    """Likewise for `p(x_i | y_1..i, x_j) = N(x_j E + g, L)`."""
    (E_j, g_j, L_j), (E_i, g_i, L_i) = later, earlier
    E_ij = E_j @ E_i
    g_ij = g_i + g_j @ E_i
    L_ij = L_i + E_i.mT @ L_j @ E_i
    return E_ij, g_ij, L_ij
