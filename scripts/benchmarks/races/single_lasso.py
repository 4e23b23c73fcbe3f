"""One lasso problem at a time, in double precision: small, large, with a sparse matrix, and with correlated columns.

Each side holds the matrix in the form that it prefers. Each peer gets the loosest tolerance, of 1 and 3 times a power
of ten, that brings it within the gap.
"""

import functools

import numpy as np
import scipy.signal
import scipy.sparse
import torch

from races import Race
from races._lasso_peers import GAP, celer, coordinate_descent, judge, lars, skglm
from torch_sparse_kf.operators import Dense, Sparse
from torch_sparse_kf.solvers import lasso

TOLERANCES = [factor * 10.0**-power for power in range(2, 13) for factor in (3, 1)]
NOISE_VAR = 1e-3


def gaussian(random, rows, columns, correlation=0.0):
    A = scipy.signal.lfilter([1], [1, -correlation], random.normal(size=(rows, columns)))
    return np.asfortranarray(A / np.linalg.norm(A, axis=0))


def mostly_zero(random, rows, columns, density):
    A = scipy.sparse.random_array((rows, columns), density=density, rng=random, data_sampler=random.standard_normal)
    return scipy.sparse.csc_matrix(A / (density * rows) ** 0.5)


# The matrix, the signal's nonzeros, and lam as a share of the least that gives zero.
CASES = {
    "80x576": (lambda random: gaussian(random, 80, 576), 20, 0.01),
    "1000x5000": (lambda random: gaussian(random, 1000, 5000), 100, 0.02),
    "2000x20000, 1 % nonzero": (lambda random: mostly_zero(random, 2000, 20000, 0.01), 100, 0.02),
    "300x1500, neighbours correlated by 0.95": (lambda random: gaussian(random, 300, 1500, 0.95), 30, 0.01),
}


def races(device):
    for name, case in CASES.items():
        yield race(f"One lasso problem, {name}", *case, device)


def race(name, make_matrix, nonzeros, share, device):
    random = np.random.default_rng(0)
    A = make_matrix(random)
    z = random.normal(size=A.shape[1]) * (random.permutation(A.shape[1]) < nonzeros)
    y = A @ z + random.normal(scale=NOISE_VAR**0.5, size=A.shape[0])
    lam, is_sparse = share * np.abs(A.T @ y).max(), scipy.sparse.issparse(A)
    error = judge([(A, y)], lam, functools.partial(celer, tol=1e-14) if is_sparse else lars)

    def loosest(solve):
        runs = (functools.partial(lambda tol: [solve(A, y, lam, tol)], tol) for tol in TOLERANCES)
        return next(run for run in runs if error(run()) <= GAP)

    peers = {"celer": loosest(celer), "skglm": loosest(skglm), "lasso_path": loosest(coordinate_descent)}
    operator, measured = Sparse(A) if is_sparse else Dense(torch.tensor(A)).to(device), torch.tensor(y[None]).to(device)
    return Race(
        name=name,
        ours=lambda: lasso(operator, measured, lam).z,
        peers=peers if is_sparse else peers | {"lars_path": lambda: [lars(A, y, lam)]},
        error=error,
        tolerance=GAP,
    )
