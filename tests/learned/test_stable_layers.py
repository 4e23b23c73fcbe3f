"""Whatever their weights, learned solvers do not diverge on any operator."""

import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, Tracker
from torch_sparse_kf.operators import Dense, Gaussian, PixelMask, Scrambled
from torch_sparse_kf.solvers import FISTA, Problem
from unrolled import LISTA, LearnedProximal, UnrolledFISTA, UnrolledISTA, pretrained

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.ConvergenceWarning")


def wild(solver, size, seed):
    with torch.no_grad():
        for offset, each in enumerate(solver.double().parameters()):
            each += size * randn(each.shape, seed=100 * seed + offset)
    return solver


@pytest.mark.parametrize("kind", [UnrolledISTA, UnrolledFISTA])
@pytest.mark.parametrize("layers", [1, 4, 12])
def test_an_error_shrinks_at_every_curvature(kind, layers):
    A, error = torch.linspace(0.01, 1, 300).double().sqrt().diag(), torch.ones(1, 300).double()
    for seed in range(10):
        solver = wild(kind(layers), 0.3 * seed, seed)
        assert solver(Problem.of(A, 0 * error, 0.0), error).z.abs().max() < 1


@pytest.mark.parametrize("A", [Gaussian(64, 0.05), Scrambled(64, 0.1), Scrambled(64, 1.0), PixelMask(64, 0.3)])
def test_steps_that_were_learned_at_a_high_rate_track_at_any_other(A):
    solver = UnrolledFISTA(6).requires_grad_(False)  # with what an earlier release learned from 48 rows of 64
    solver.log_step.copy_(torch.tensor([2.63, 1.52, 1.1, 2.2, 3.51, 1.85]).log())
    solver.extra_momentum.copy_(torch.tensor([0.63, 0.39, 0.22, 0.37, 0.59]))
    x = (randn(8, 1, 64) * (randn(8, 1, 64, seed=1) > 1.4)).expand(-1, 30, -1)
    learned, classical = (
        squared_relative_error(Tracker(RWL1DF(solver=each, reweightings=2))(measure(A, x), A).x, x)
        for each in (solver, FISTA(iterations=6))
    )
    assert learned < 2 * classical + 1e-3


@pytest.mark.parametrize("build", [lambda: LISTA(torch.zeros(8, 16), 6), lambda: LearnedProximal(6, channels=2)])
def test_learned_matrices_and_networks_never_fit_worse_than_zero(build):
    A, y = Dense(randn(8, 16), (4, 4)), randn(5, 8, seed=1)
    for seed in range(5):
        z = wild(build(), 10.0, seed)(Problem.of(A, y, 0.1)).z
        assert ((A(z.view(5, 4, 4)) - y).norm(dim=1) <= y.norm(dim=1)).all()


def test_the_limit_follows_new_weights_and_has_their_gradient():
    solver, problem = UnrolledFISTA(3).double(), Problem.of(randn(4, 6), randn(2, 4, seed=1), 0.01)
    with torch.no_grad():
        solver(problem)
        solver.log_step += torch.tensor([0.3, 1.0, 1.5])
        frozen = solver(problem).z
    assert_close(frozen, solver(problem).z)

    def solve(log_step):
        return torch.func.functional_call(solver, {"log_step": log_step}, problem).z

    assert torch.autograd.gradcheck(solve, solver.log_step.detach().clone().requires_grad_())


def test_the_shipped_steps_are_within_the_limit():
    assert pretrained("rwl1-df-learned").filter.solver._stable_share() == 1
