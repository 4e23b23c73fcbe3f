"""One lasso problem, by whichever method suits its size, its matrix and its device."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf import _linalg
from torch_sparse_kf._checks import check_count, check_finite, check_memory, check_positive, warn_unconverged
from torch_sparse_kf._kernels import working_set
from torch_sparse_kf._kernels.dispatch import use_kernels
from torch_sparse_kf._tensors import (
    cast_like,
    divide,
    energy,
    has_double,
    has_values,
    in_double,
    inner,
    magnitude,
    median,
    root,
    squared,
    without_autocast,
)
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import Dense, Sparse
from torch_sparse_kf.operators.transforms.base import Identity
from torch_sparse_kf.solvers.homotopy_path.solver import Homotopy
from torch_sparse_kf.solvers.penalties import L1, GroupL1, Penalty, is_lasso
from torch_sparse_kf.solvers.problem import Problem, Solution, Solver
from torch_sparse_kf.solvers.proximal_gradient import FISTA, with_gradient

_COHERENT = 0.8  # a column's correlation with the one most like it
_FEWEST_COLUMNS, _MOST_ROWS, _MOST_ENTRIES = 32, 1024, 2**22
_FIRST_STEP, _LONGEST_STEP, _GROWTH = 1e3, 1e10, 10  # of the proximal point method, in gradient steps
_SETTLED = 0.1  # the dual's gradient, beside what the primal point has moved, at which a proximal step is done
_HALVINGS = 30
_CACHED = 2**17  # entries of a matrix that a path can read at every step, since it stays in a core's own cache


def is_coherent(problem: Problem) -> bool:
    """Whether the matrix is at hand, small enough, and coherent. It waits for the device."""
    A, (batch, columns) = problem.A, problem.shape
    rows = A.out_size + (0 if problem.kappa is None else A.in_size)
    is_small = rows <= _MOST_ROWS and _FEWEST_COLUMNS <= columns <= _MOST_ENTRIES / (rows * batch)
    is_possible = A.properties.explicit and problem.has_gap and problem.pull is None and has_double(problem.y.device)
    if not (is_small and is_possible and has_values(problem.y)):
        return False

    def coherence() -> Tensor:
        atoms = A.matrix(problem.y).detach().mT
        atoms = divide(atoms, magnitude(atoms)[..., None])
        alike = squared(atoms[:, :: max(1, A.in_size // _FEWEST_COLUMNS)] @ atoms.mH)
        return median(alike.topk(min(2, A.in_size), 2).values[..., -1], 1).max().sqrt()

    return bool(A._derived("coherence", problem.y, coherence) > _COHERENT)


def solve_coherent(problem: Problem, start: Tensor | None) -> Solution:
    """By the compiled homotopy where that applies, which is ten times faster still. Both give gradients."""
    if not (use_kernels(problem.y) and is_lasso(problem.penalty)):
        return SemismoothNewton()(problem, start)
    with torch.no_grad():
        solution = Homotopy(leap=True)(problem, start)
    return dataclasses.replace(solution, z=with_gradient(problem, solution.z))


class SemismoothNewton(Solver):
    """Long proximal steps `z <- argmin objective + |z - z_last|^2 / (2 sigma)`, each by Newton's method on its dual.

    A step factorises an `M` by `M` matrix in double precision, and their number hardly depends on how alike the columns
    are. It takes `L1`, `NonNegative` and `GroupL1`, real or complex. Gradients come from implicit differentiation.

    Source: Li, Sun and Toh, "A highly efficient semismooth Newton augmented Lagrangian method", arXiv:1607.05428.

    Args:
        tol: The relative duality gap to reach; by default 1e-5 in single and 1e-9 in double precision.
        max_iter: Give up, with a `ConvergenceWarning`, after this many Newton steps.

    Examples:
        >>> SemismoothNewton()(Problem.of(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0)).z.round(decimals=2)
        tensor([[2., 0.]])
    """

    def __init__(self, *, tol: float | None = None, max_iter: int = 300) -> None:
        super().__init__()
        check_count("max_iter", max_iter)
        check_positive("tol", tol, optional=True)
        self.tol, self.max_iter = tol, max_iter

    def forward(self, problem: Problem, start: Tensor | None = None) -> Solution:
        if not problem.has_gap or problem.pull is not None:
            raise ValueError("SemismoothNewton takes L1, NonNegative or GroupL1, and no l1 pull; use FISTA")
        start = problem.start(start)
        with without_autocast(start):
            with torch.no_grad():
                tol = self.tol or (1e-9 if start.real.dtype == torch.float64 else 1e-5)
                z, converged, iterations, gap = self._converge(*_in_matrix_form(problem), in_double(start), tol)
            warn_unconverged(type(self).__name__, converged, f"raise max_iter ({self.max_iter}), tol or lam")
            return Solution(with_gradient(problem, z.to(start.dtype)), converged, iterations, cast_like(gap, start))

    def _converge(self, problem: Problem, labels: Tensor, z: Tensor, tol: float) -> tuple[Tensor, ...]:
        A, y, matrix = problem.A, problem.y, problem.A.matrix(problem.y)
        size = squared(matrix).sum((1, 2)).expand(len(y))[:, None]
        unit = 1 / torch.where(size > 0, size, 1)
        sigma, centre, dual, rounding = _FIRST_STEP * unit, z, A(z) - y, (16 * torch.finfo(unit.dtype).eps) ** 2
        iterations, active = y.new_zeros(len(y), dtype=torch.long), torch.ones_like(unit[:, 0], dtype=torch.bool)

        def evaluated(dual: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            point = problem.prox(moved := centre - sigma * A.adjoint(dual), sigma)
            return moved, point, dual + y - A(point)

        for _ in range(self.max_iter):
            moved, point, slope = evaluated(dual)
            z = torch.where(active[:, None], point, z)
            active = active & ((gap := problem.gap(z)) > tol) & (problem.objective(z) > rounding * energy(y))
            if not active.any():
                break
            # A long step magnifies the dual's rounding. Where that is all that moves, steps get shorter again.
            steepness, noise = energy(slope)[:, None], rounding * (sigma / unit).square() * energy(dual)[:, None]
            is_settled = sigma * steepness <= _SETTLED * energy(point - centre)[:, None]
            if (is_done := is_settled | (steepness <= noise + rounding * energy(y)[:, None])).any():
                centre, longer = torch.where(is_done, point, centre), (_GROWTH * sigma).minimum(_LONGEST_STEP * unit)
                sigma = torch.where(is_settled, longer, torch.where(is_done, (sigma / _GROWTH).maximum(unit), sigma))
                moved, point, slope = evaluated(dual)
            direction, length = -_newton_step(matrix, labels, moved, point, slope, sigma), torch.ones_like(sigma)
            # Slopes still tell a good length where the values themselves differ only by rounding.
            for _ in range(_HALVINGS):
                beyond = active & (inner(evaluated(dual + length * direction)[2] + slope / 2, direction) > 0)
                if not beyond.any():
                    break
                length = torch.where(beyond[:, None], length / 2, length)
            dual, iterations = dual + length * direction, iterations + active
        return z, ~active, iterations, gap


def _in_matrix_form(problem: Problem) -> tuple[Problem, Tensor]:
    """The same problem in double precision with no other terms, and each coefficient's group."""
    (batch, columns), penalty = problem.shape, problem.penalty
    rows = problem.A.out_size
    check_memory("SemismoothNewton", 8 * batch * rows * (columns + rows), problem.y, "use FISTA")
    matrix, y = map(in_double, problem.as_matrix())
    labels = torch.arange(columns, device=y.device)
    if isinstance(penalty, GroupL1):
        penalty._size(problem.start(None), problem.W)  # it refuses groups that do not fit
        if penalty.groups is None:
            labels = penalty.labels.to(y.device)
        elif isinstance(penalty.groups, str):
            labels = labels % (columns // problem.W.out_shape[0])
        else:
            labels = labels // penalty.groups
        penalty = GroupL1(labels)
    weights = in_double(problem.weights).expand(-1, columns)
    return Problem(Dense(matrix[:, None]), y, weights, Identity(columns), penalty=penalty), labels


def _newton_step(matrix: Tensor, labels: Tensor, moved: Tensor, point: Tensor, slope: Tensor, sigma: Tensor) -> Tensor:
    """Solve `(I + sigma A J A^H) step = slope`, where `J` is the derivative of the prox that took `moved` to `point`.

    In a group that is not zero, `J` is one along the group's own direction, and its share of shrinking across it.
    """
    used = (point != 0).any(0)
    matrix, moved, point, labels = matrix[..., used], moved[:, used], point[:, used], labels[used]
    groups, labels = labels.unique(return_inverse=True)
    before, after = (
        root(sigma.new_zeros(len(part), len(groups)).index_add(1, labels, squared(part))) for part in (moved, point)
    )
    kept = divide(after, before)
    across = (matrix * kept[:, None, labels]) @ matrix.mH
    directions = matrix * (divide(point, after[:, labels]) * root(1 - kept)[:, labels])[:, None]
    along = directions.new_zeros(*directions.shape[:2], len(groups)).index_add(2, labels, directions)
    if is_complex := slope.is_complex():
        across = torch.cat([torch.cat([across.real, -across.imag], 2), torch.cat([across.imag, across.real], 2)], 1)
        along, slope = (torch.cat([part.real, part.imag], 1) for part in (along, slope))
    hessian = torch.eye(slope.shape[1]).to(slope) + sigma[..., None] * (across + along @ along.mT)
    step = _linalg.solve_factored(_linalg.cholesky(hessian).L, slope[..., None])[..., 0]
    return torch.complex(*step.chunk(2, 1)) if is_complex else step


@torch.no_grad()
def lasso(
    A: Operator | Tensor, y: Tensor, lam: float | Tensor, *, start: Tensor | None = None, penalty: Penalty | None = None
) -> Solution:
    """Minimise `1/2 |y - A z|^2 + sum_i lam_i |z_i|` in the least time. The result carries no gradient.

    On a CPU, a small real matrix gets `homotopy`. A large or `Sparse` one gets coordinate descent on working sets of
    its columns, whose answer is exact too; `iterations` then counts the sets. Anything else gets `fista`, and so does a
    problem on which the working sets fail, unless its matrix is small and coherent: that gets `SemismoothNewton`.

    Args:
        A: An operator, or a tensor `(M, N)` or `(B, M, N)`.
        y: Measurements `(B, M)`; NaN marks a missing one.
        lam: A number, or weights `(B, N)`; zeros are valid.
        start: A warm start `(B, N)`.
        penalty: In place of the l1 term; see `Penalty`.

    Examples:
        >>> lasso(torch.eye(2), torch.tensor([[3.0, 0.5]]), lam=1.0).z
        tensor([[2., 0.]])
    """
    problem = Problem.of(A, y, lam, penalty)
    if start is not None:
        check_finite("start", problem.start(start))
    A, is_sparse = problem.A, isinstance(problem.A.unmasked(), Sparse)
    if use_kernels(problem.y) and (is_sparse or A.properties.explicit):
        if not is_sparse and A.in_size * A.out_size <= _CACHED and is_lasso(problem.penalty):
            return Homotopy(leap=True)(problem, start)
        if type(problem.penalty) is L1 and (solution := _by_working_sets(problem, problem.start(start))) is not None:
            return solution
    return (solve_coherent if is_coherent(problem) else FISTA())(problem, start)


def _by_working_sets(problem: Problem, start: Tensor) -> Solution | None:
    y, weights, first = (part.double().numpy() for part in (problem.y, problem.weights.expand(problem.shape), start))
    plain, observed, ends = problem.A.unmasked(), problem.A.observed(problem.y), []
    matrices = plain.by_columns() if isinstance(plain, Sparse) else plain.matrix(problem.y).double().numpy(force=True)
    for sample in range(len(y)):
        rows = slice(None) if observed is None else np.flatnonzero(observed[sample % len(observed)])
        matrix = matrices[sample % len(matrices)]
        matrix = matrix if observed is None else matrix[rows]
        if (end := working_set.solve(matrix, y[sample, rows], weights[sample], first[sample])) is None:
            return None
        ends.append(end)
    z, rounds, gaps = (torch.from_numpy(np.stack(parts)) for parts in zip(*ends, strict=True))
    return Solution(cast_like(z, start), torch.ones(len(z), dtype=torch.bool), rounds, cast_like(gaps, start))
