"""One lasso problem, by whichever method suits its size, its matrix and its device."""

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._kernels import working_set
from torch_sparse_kf._kernels.dispatch import use_kernels
from torch_sparse_kf._tensors import cast_like
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.sparse import Sparse
from torch_sparse_kf.solvers.coherent import is_coherent, solve_coherent
from torch_sparse_kf.solvers.homotopy_path.solver import Homotopy
from torch_sparse_kf.solvers.penalties import L1, Penalty, is_lasso
from torch_sparse_kf.solvers.problem import Problem, Solution
from torch_sparse_kf.solvers.proximal_gradient import FISTA

_CACHED = 2**17  # entries of a matrix that a path can read at every step, since it stays in a core's own cache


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
    matrices = [plain._by_columns] if isinstance(plain, Sparse) else plain.matrix(problem.y).double().numpy(force=True)
    for sample in range(len(y)):
        rows = slice(None) if observed is None else np.flatnonzero(observed[sample % len(observed)])
        matrix = matrices[sample % len(matrices)]
        matrix = matrix if observed is None else matrix[rows]
        if (end := working_set.solve(matrix, y[sample, rows], weights[sample], first[sample])) is None:
            return None
        ends.append(end)
    z, rounds, gaps = (torch.from_numpy(np.stack(parts)) for parts in zip(*ends, strict=True))
    return Solution(cast_like(z, start), torch.ones(len(z), dtype=torch.bool), rounds, cast_like(gaps, start))
