"""`lasso`, and the leaps of the homotopy that it uses."""

import numpy as np
import pytest
import scipy.signal
import scipy.sparse
import torch
from lasso_checks import lars, violation
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import HomotopyKalman, Tracker
from torch_sparse_kf._kernels import working_set
from torch_sparse_kf.data import sparse_innovations
from torch_sparse_kf.operators import Noiselet, Sparse
from torch_sparse_kf.solvers import Homotopy, Problem, fista, lasso

SIZE = (150, 900)
MATRICES = {
    "small": lambda random: random.normal(size=(20, 50)),
    "large": lambda random: random.normal(size=SIZE),
    "tall": lambda random: random.normal(size=SIZE[::-1]),
    "by columns": lambda random: np.asfortranarray(random.normal(size=SIZE)),
    "correlated": lambda random: scipy.signal.lfilter([1], [1, -0.98], random.normal(size=SIZE)),
    "sparse": lambda random: random.normal(size=SIZE) * (random.random(SIZE) < 0.02),
    "repeated": lambda random: random.normal(size=SIZE)[:, np.arange(SIZE[1]) % 400] * (np.arange(SIZE[1]) % 7 > 0),
}


def problem(kind, seed=0):
    random = np.random.default_rng(seed)
    A = torch.from_numpy(MATRICES[kind](random))
    y = (randn(2, A.shape[1], seed=seed) * (torch.arange(A.shape[1]) % 37 == 1)) @ A.T + 0.1 * randn(2, len(A))
    return A, Sparse(scipy.sparse.csr_array(A.numpy())) if kind == "sparse" else A, y, float((y @ A).abs().max())


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("share", [2, 0.3, 0.01])
def test_the_answer_is_optimal_to_rounding(kind, share):
    matrix, A, y, most = problem(kind)
    solution = lasso(A, y, share * most)
    assert violation(matrix, y, share * most, solution.z).max() < 1e-10 * most
    assert solution.converged.all()
    assert solution.gap.max() < 1e-8
    if kind in ("small", "large", "correlated"):
        assert_close(solution.z[0], lars(matrix, y[0], share * most)[0], atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", ["small", "large", "sparse"])
def test_weights_gaps_and_starts(kind):
    matrix, A, y, most = problem(kind, seed=1)
    lam, start = 0.05 * most * randn(2, matrix.shape[1]).abs(), randn(2, matrix.shape[1], seed=2).clamp(min=2) - 2
    lam[:, :2], y[0, :5], before = 0, torch.nan, start.clone()
    z = lasso(A, y, lam, start=start).z
    assert violation(matrix * y.isfinite()[..., None], y.nan_to_num(), lam, z).max() < 1e-10 * most
    assert torch.equal(start, before)


def test_each_sample_may_have_its_own_matrix_in_single_precision():
    A, y = randn(2, *SIZE).float(), randn(2, SIZE[0]).float()
    z = lasso(A, y, 10.0).z
    assert z.dtype == torch.float32
    assert violation(A, y, 10.0, z).max() < 1e-4


def test_other_operators_complex_data_and_failed_working_sets_get_fista(monkeypatch):
    monkeypatch.setattr(working_set, "_ROUNDS", 1)
    for A, y, lam in (
        (Noiselet(64), randn(1, 16), 0.1),
        (randn(6, 9), randn(1, 6, dtype=torch.complex128), 0.5),
        (randn(*SIZE), randn(1, SIZE[0]), 10.0),
    ):
        assert torch.equal(lasso(A, y, lam).z, fista(A, y, lam).z)


@pytest.mark.parametrize("seed", range(4))
def test_a_leaping_homotopy_ends_optimal_on_degenerate_problems(seed):
    random = np.random.default_rng(seed)
    for rows, columns in [(1, 3), (3, 1), (3, 8), (6, 6), (12, 5), (8, 30), (16, 40)]:
        A, y = (torch.from_numpy(random.integers(-1, 2, size) * 1.0) for size in ((300, rows, columns), (300, rows)))
        lam = torch.from_numpy(random.choice([0, 1e-3, 0.5, 1, 1], (300, columns)))
        start = torch.from_numpy(random.choice([-1.0, 0, 0, 0, 2], (300, columns))) if seed % 2 else None
        assert violation(A, y, lam, Homotopy(leap=True)(Problem.of(A, y, lam), start).z).max() < 1e-9


@pytest.mark.parametrize("options", [{}, {"basis": "dct"}, {"dynamics": 0.9 * torch.eye(32).roll(1, 0)}], ids=len)
def test_leaps_leave_the_window_filters_estimates_as_they_are(options):
    data = sparse_innovations(25, size=32, measurements=16, changes=2, initial_sparsity=3, dtype=torch.float64)
    walked, leapt = (
        Tracker(HomotopyKalman(0.05, 4, solver=Homotopy(leap=leap), **options))(data.y, data.A)
        for leap in (False, True)
    )
    assert_close(leapt.x, walked.x, atol=1e-9, rtol=0)
