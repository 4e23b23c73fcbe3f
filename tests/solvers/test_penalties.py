import dataclasses

import cvxpy as cp
import numpy as np
import pytest
import torch
from lasso_checks import every_path
from problems import randn, sparse_sequence
from scipy.optimize import nnls
from sklearn.linear_model import Lasso, MultiTaskLasso
from torch.autograd import gradcheck
from torch.testing import assert_close

from torch_sparse_kf import ConvergenceWarning
from torch_sparse_kf.operators import Dense, Dictionary, FunctionOperator, Identity, Scrambled, Wavelet
from torch_sparse_kf.solvers import (
    FISTA,
    ISTA,
    L1,
    GroupL1,
    Homotopy,
    NonNegative,
    Penalty,
    PlugAndPlay,
    Problem,
    fista,
    homotopy,
    lasso,
)
from unrolled import LISTA, UnrolledFISTA

LABELS = torch.tensor([7, 0, 3, 3, 0, 7, 7, 9, 3, 0, 1, 1, 1, 1, 1, 4, 4, 5, 5, 0])
SMOOTHING = 0.45 * torch.linalg.qr(randn(20, 20, seed=9)).Q + 0.3 * torch.eye(20)  # contracts, and is not symmetric


def data(dtype=torch.float64, **sizes):
    _, y, A = sparse_sequence(dtype=dtype, **sizes)
    return A[:, 0], y[:, 0]


def by_scikit_learn(A, y, lam):
    options = {"positive": True, "fit_intercept": False, "tol": 1e-14, "max_iter": 10**6}
    return torch.from_numpy(Lasso(lam / len(y), **options).fit(A.numpy(), y.numpy()).coef_)


@pytest.mark.parametrize("solve", [fista, homotopy, lasso])
def test_the_non_negative_lasso_is_scikit_learns(solve):
    A, y = data()
    solution = solve(A, y, 0.05, penalty=NonNegative())
    assert solution.converged.all()
    assert (solution.gap < 1e-9).all()
    assert_close(
        solution.z, torch.stack([by_scikit_learn(*pair, 0.05) for pair in zip(A, y, strict=True)]), atol=1e-5, rtol=0
    )


@every_path
@pytest.mark.parametrize("leap", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_non_negative_homotopy_is_optimal_from_any_start(path, leap, seed):
    A, y = data(batch=8, seed=10 * seed)
    A = torch.cat([A, A[..., :2], -A[..., 2:3], 0 * A[..., :1]], 2) if seed % 2 else A
    weights = 0.05 * randn(8, A.shape[2], seed=seed).abs() * (randn(8, A.shape[2], seed=seed + 1) > -0.7)
    with path():
        for start in (None, randn(8, A.shape[2], seed=3) * (randn(8, A.shape[2], seed=4) > 0.5)):
            z = Homotopy(leap=leap)(Problem.of(A, y, weights, NonNegative()), start).z
            excess = (A.mT @ (y[..., None] - A @ z[..., None]))[..., 0] - weights
            assert (z >= 0).all()
            assert torch.where(z > 0, excess.abs(), excess).max() < 1e-9


@every_path
def test_with_no_weight_it_is_non_negative_least_squares(path):
    A, y = randn(4, 30, 12), randn(4, 30, seed=1)
    with path():
        z = homotopy(A, y, 0.0, penalty=NonNegative()).z
    np.testing.assert_allclose(z, [nnls(a.numpy(), b.numpy())[0] for a, b in zip(A, y, strict=True)], atol=1e-10)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("groups", [4, LABELS], ids=["blocks", "labels"])
@pytest.mark.parametrize("solver", [FISTA, ISTA])
def test_the_group_lasso_is_cvxpys(dtype, groups, solver):
    (A, y), weights = data(dtype, batch=1), 0.03 + 0.05 * randn(1, 20).abs()
    labels = groups if isinstance(groups, torch.Tensor) else torch.arange(20) // groups
    members = [np.flatnonzero(labels == label) for label in labels.unique()]
    z = cp.Variable(20, complex=y.is_complex())
    penalty = sum(float(weights[0, each].norm()) * cp.norm(z[each]) for each in members)
    peer = cp.Problem(cp.Minimize(cp.sum_squares(A[0].numpy() @ z - y[0].numpy()) / 2 + penalty))
    peer.solve(cp.CLARABEL)
    problem = Problem.of(A, y, weights, GroupL1(groups))
    np.testing.assert_allclose(solver()(problem).z[0], z.value, atol=2e-4)
    early = FISTA(iterations=5)(problem).z
    assert 0 < 1 - peer.value / problem.objective(early) <= problem.gap(early)


def test_support_shared_across_channels_is_the_multi_task_lasso():
    A, Y = randn(12, 20) / 12**0.5, randn(3, 12, seed=1)
    each = FunctionOperator(lambda x: x @ A.T.to(x), (3, 20))
    z = fista(each, Y.reshape(1, -1), 0.5, penalty=GroupL1("channels")).z.reshape(3, 20)
    peer = MultiTaskLasso(0.5 * 3**0.5 / 12, fit_intercept=False, tol=1e-14, max_iter=10**6).fit(A.numpy(), Y.T.numpy())
    np.testing.assert_allclose(z, peer.coef_, atol=1e-5)
    assert 0 < (z != 0).all(0).sum() == (z != 0).any(0).sum() < 20


GRADIENT_CASES = {
    "non-negative": (torch.float64, NonNegative),
    "blocks": (torch.float64, lambda: GroupL1(2)),
    "complex groups": (torch.complex128, lambda: GroupL1(LABELS[:8])),
    "denoiser": (torch.float64, lambda: PlugAndPlay(lambda x, sigma: (x @ SMOOTHING[:8, :8]).tanh() / (1 + sigma))),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", [lambda: FISTA(tol=1e-14), lambda: UnrolledFISTA(3).double()], ids=["converged", "unrolled"]
)
@pytest.mark.parametrize("name", GRADIENT_CASES)
def test_gradcheck(name, solver):
    dtype, penalty = GRADIENT_CASES[name]
    inputs = *data(dtype, batch=2, rows=6, size=8), 0.1 + 0.1 * randn(2, 8).abs()

    def solve(A, y, weights):
        return solver()(Problem.of(A, y, weights, penalty())).z

    assert gradcheck(solve, [each.clone().requires_grad_() for each in inputs], eps=1e-5, atol=1e-4, fast_mode=True)


def test_a_linear_denoiser_reaches_the_fixed_point_that_algebra_gives_and_is_trained_through_it():
    (A, y), denoiser = data(batch=1), torch.nn.Linear(20, 20, bias=False, dtype=torch.float64, device="meta")
    denoiser.weight = torch.nn.Parameter(SMOOTHING.clone())
    problem, identity = Problem.of(A, y, 1.0, PlugAndPlay(denoiser)), torch.eye(20)
    step, D = problem.step_size()[0, 0], denoiser.weight
    exact = torch.linalg.solve(identity - D @ (identity - step * A[0].T @ A[0]), step * D @ A[0].T @ y[0])
    solution = FISTA()(problem)
    assert solution.converged.all()
    assert solution.gap is None
    assert_close(solution.z[0], exact)
    assert_close(*(torch.autograd.grad(z.sin().sum(), D)[0] for z in (solution.z, exact)))


@pytest.mark.slow
def test_a_denoiser_that_has_no_fixed_point_says_so():
    with pytest.warns(ConvergenceWarning):
        assert not fista(*data(), 1.0, penalty=PlugAndPlay(lambda x: 3 * x), max_iter=2000).converged.any()


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_deepinv_denoisers_need_no_wrapper(dtype):
    import deepinv

    A, x = Scrambled((16, 16), 0.5).at(0), torch.ones(2, 16, 16, dtype=dtype).tril()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = deepinv.models.DRUNet(1, 1, nc=(4, 4, 4, 4), nb=1, pretrained=None)
    errors = {}
    for name, denoiser in {"tv": deepinv.models.TVDenoiser(n_it_max=20), "network": network}.items():
        problem = Problem(A, A(x), torch.full((1, 1), 0.02), Wavelet((16, 16)), penalty=PlugAndPlay(denoiser))
        errors[name] = (problem.W(FISTA(iterations=100 if name == "tv" else 2)(problem).z) - x).norm() / x.norm()
    assert errors["tv"] < 0.1 < (A.adjoint(A(x)) - x).norm() / x.norm()
    errors["network"].backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())


class Boxed(Problem):
    def prox(self, z, step):
        return super().prox(z, step).clamp(max=0.25)


class BoxedL1(L1):
    def prox(self, z, thresholds, W):
        return super().prox(z, thresholds, W).clamp(max=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [FISTA(), FISTA(iterations=400), UnrolledFISTA(400), LISTA(torch.eye(12, 20), 900)])
@torch.no_grad()
def test_a_subclass_with_its_own_prox_is_obeyed(solver):
    A, y = data(batch=1, seed=4)
    z = cp.Variable(20)
    objective = cp.sum_squares(A[0].numpy() @ z - y[0].numpy()) / 2 + 0.1 * cp.norm1(z)
    cp.Problem(cp.Minimize(objective), [z <= 0.25]).solve(cp.CLARABEL)
    assert fista(A, y, 0.1).z.max() > 0.5
    for problem in (Boxed.of(A, y, 0.1), Problem.of(A, y, 0.1, BoxedL1())):
        np.testing.assert_allclose(solver(problem).z[0], z.value, atol=2e-3)


def test_a_pull_goes_with_the_non_negative_penalty():
    (A, y), anchor, z = data(batch=1), randn(1, 20, seed=2), cp.Variable(20, nonneg=True)
    terms = 0.05 * cp.sum(z) + 0.08 * cp.norm1(z - anchor[0].numpy())
    cp.Problem(cp.Minimize(cp.sum_squares(A[0].numpy() @ z - y[0].numpy()) / 2 + terms)).solve(cp.CLARABEL)
    problem = dataclasses.replace(Problem.of(A, y, 0.05, NonNegative()), pull=y.new_full((1, 1), 0.08), anchor=anchor)
    solution = FISTA()(problem)
    assert solution.gap < 1e-9
    np.testing.assert_allclose(solution.z[0], z.value, atol=2e-4)


def posed(penalty, W=None, **terms):
    A, y = data()
    return Problem(Dense(A[:, None]), y, y.new_ones(1, 1), W or Identity(20), penalty=penalty, **terms)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Homotopy()(posed(GroupL1(2))), "not GroupL1; use FISTA"),
        (lambda: Homotopy()(posed(BoxedL1())), "not BoxedL1"),
        (lambda: Homotopy()(Boxed.of(*data(), 0.1)), "not the prox of Boxed"),
        (lambda: fista(*data(torch.complex128), 0.1, penalty=NonNegative()), "for real signals"),
        (lambda: FISTA()(posed(GroupL1(3))), "20 coefficients do not make groups of 3"),
        (lambda: FISTA()(posed(GroupL1(LABELS[:5]))), "labels 5 coefficients, but there are 20"),
        (lambda: FISTA()(posed(GroupL1())), "channels are the first axis"),
        (lambda: GroupL1("rows"), "groups"),
        (lambda: GroupL1(torch.ones(3)), "an integer for each coefficient"),
        (lambda: FISTA()(posed(PlugAndPlay(lambda x: x[..., 1:]))), "must keep the shape"),
        (lambda: FISTA()(posed(PlugAndPlay(torch.tanh), Dictionary(20, 30))), "which Dictionary is not"),
        (lambda: FISTA()(posed(GroupL1(2), pull=torch.ones(1, 1), anchor=randn(3, 20))), "cannot go with GroupL1"),
        (lambda: posed(PlugAndPlay(torch.tanh)).gap(randn(3, 20)), "duality gap"),
        (lambda: FISTA()(posed(Penalty())), "must define prox"),
        (lambda: fista(*data(), 0.1, penalty=torch.tanh), "must be a Penalty"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(attempt, message):
    with pytest.raises((ValueError, TypeError, NotImplementedError), match=message):
        attempt()
