"""Exact weighted BPDN, by following the piecewise linear path from one solution to another."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite, check_memory, warn_unconverged
from torch_sparse_kf._kernels import homotopy_path
from torch_sparse_kf._kernels.dispatch import use_kernels
from torch_sparse_kf._tensors import as_dtype, cast_like, energy, has_double
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.trajectory import Window
from torch_sparse_kf.solvers.homotopy_path.active_set import End, follow_paths
from torch_sparse_kf.solvers.penalties import NonNegative, Penalty, is_lasso
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver


class Homotopy(Solver):
    """The exact solver behind `homotopy`, for any filter that takes a solver. It has nothing to tune.

    It is not differentiable: its results never carry a gradient. To train through a filter, give it `FISTA`.

    A `Window` keeps its block structure, and a start is taken to solve all its frames but the newest, which makes
    the path short. Any other operator is turned into a matrix.

    Args:
        gap: Whether to report the duality gap, which takes a noticeable part of a short path's time.
        leap: On a CPU, leap most of the way by an active-set descent, and follow the path only from there. The
            minimum is the same and comes sooner, but `iterations` no longer counts the pieces of the whole path.

    Examples:
        >>> Homotopy()(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).z
        tensor([[2., 0.]])
    """

    def __init__(self, *, gap: bool = True, leap: bool = False) -> None:
        super().__init__()
        self.gap, self.leap = gap, leap

    @torch.no_grad()
    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        if problem.y.is_complex() or problem.A.is_complex or problem.W.is_complex:
            raise ValueError("the homotopy needs real data, since complex paths are not piecewise linear; use FISTA")
        if problem.pull is not None:
            raise ValueError("the homotopy cannot take an l1 pull toward the prediction; use the l2 form, or FISTA")
        if not (is_lasso(problem.penalty) and problem.is_convex):
            other = (
                f"the prox of {type(problem).__name__}" if is_lasso(problem.penalty) else type(problem.penalty).__name__
            )
            raise ValueError(f"the homotopy takes only L1 and NonNegative, and not {other}; use FISTA")
        (window, y), nonnegative = _as_window(problem), isinstance(problem.penalty, NonNegative)
        weights, z = _double(problem.weights).expand(problem.shape), _double(problem.start(start))
        z = z.relu() if nonnegative else z
        has_history = start is not None and window.length > 1
        known_rows = window.out_size - has_history * window.rows.shape[2]
        if use_kernels(y):
            blocks = window.rows, window.transitions, window.synthesis
            end = End(*homotopy_path.follow_paths(*blocks, y, weights, z, known_rows, nonnegative, self.leap))
        else:
            end = follow_paths(window, y, weights, z, known_rows, nonnegative)
        warn_unconverged("Homotopy", end.optimal, "columns are too nearly dependent, so raise lam or use FISTA")
        solved, device = (
            _SolvedProblem(window, y, weights, problem.W, penalty=problem.penalty, end=end),
            problem.y.device,
        )
        gap = cast_like(solved.gap(end.z, -end.correlation), problem.y) if self.gap else None
        return Solution(cast_like(end.z, problem.y), end.optimal.to(device), end.steps.to(device), gap)


def homotopy(
    A: Operator | Tensor, y: Tensor, lam: float | Tensor, *, start: Tensor | None = None, penalty: Penalty | None = None
) -> Solution:
    """Minimise `1/2 |y - A z|^2 + sum_i lam_i |z_i|` exactly, for real data. The result carries no gradient.

    The arithmetic is in double precision whatever the input. `converged` says that the optimality conditions hold to
    rounding, and `iterations` counts the path's linear pieces. Where the minimiser is not unique, the one returned has
    independent columns.

    Args:
        A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
        y: Measurements `(B, M)`; NaN marks a missing one.
        lam: A number, or weights `(B, N)`; zeros are valid.
        start: Where the path begins, `(B, N)`. Any point is valid; the solution of a similar problem saves steps.
        penalty: `L1` or `NonNegative`. No other has piecewise linear paths.

    Examples:
        >>> solution = homotopy(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)
        >>> solution.z, solution.converged, solution.iterations
        (tensor([[2., 0.]]), tensor([True]), tensor([2]))
    """
    problem = Problem.of(A, y, lam, penalty)
    if start is not None:
        check_finite("start", problem.start(start))
    return Homotopy()(problem, start)


@dataclass(frozen=True)
class _SolvedProblem(Problem):
    """The problem at the end of its path, where the duality gap needs no further pass over the matrix."""

    end: End = field(kw_only=True)

    def _quadratic(self, z: Tensor) -> Tensor:
        return energy(self.end.residual) / 2

    def _typical_curvature(self, like: Tensor) -> Tensor:
        total = energy(self.end.norms)
        return torch.where(total > 0, total, 1)


def _as_window(problem: Problem) -> tuple[Window, Tensor]:
    """The quadratic terms in double precision; a plain matrix is a window of one frame."""
    if isinstance(A := problem.A, Window) and problem.W.properties.identity and problem.kappa is None:
        _check_fits(problem, matrices=0)
        parts = A.rows, A.transitions, A.synthesis
        if any(part is not None and part.dtype != torch.float64 for part in parts):
            A = Window(_double(A.rows), *(None if part is None else _double(part) for part in parts[1:]))
        return A, _double(problem.y)
    _check_fits(problem, matrices=(problem.A.batch or 1) if problem.kappa is None else len(problem.y))
    matrix, y = problem.as_matrix()
    return Window(_double(matrix)[:, None]), _double(y)


def _double(tensor: Tensor) -> Tensor:
    """On the host, if the device has no double precision."""
    return as_dtype(tensor if has_double(tensor.device) else tensor.cpu(), torch.float64)


def _check_fits(problem: Problem, matrices: int) -> None:
    (batch, size), rows = problem.shape, problem.A.out_size + (problem.kappa is not None) * problem.A.in_size
    rank, at_once = min(rows, size), min(batch, torch.get_num_threads()) if use_kernels(problem.y) else batch
    elements = at_once * rank * (rank + rows) + 2 * matrices * rows * size
    advice = "use FISTA, or a matrix-free filter such as RWL1DF (rwl1-df)"
    check_memory(f"a homotopy on a {rows} x {size} matrix", elements, _double(problem.y), advice)
