import functools
import math

import pytest
import torch
from _pretend_device import pretend
from problems import randn

from torch_sparse_kf import ConvergenceWarning
from torch_sparse_kf.operators import Gaussian
from torch_sparse_kf.solvers import bsp, fmlm
from torch_sparse_kf.solvers.bayesian.evidence import UnitPrior

RULES = ["likelihood", "amplitude", "precision", "correlation"]
SOLVERS = {rule: functools.partial(fmlm, rule=rule) for rule in RULES} | {"bsp": bsp}
every_solver = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
both_solvers = pytest.mark.parametrize("solve", [fmlm, bsp])


def problem(batch=4, rows=32, size=64, active=5, noise=0.0, dtype=torch.float64, seed=0):
    torch.manual_seed(seed)
    A = torch.randn(batch, rows, size, dtype=dtype) * (0.5 + torch.rand(size)) / rows**0.5
    z = torch.randn(batch, size, dtype=dtype) * (torch.rand(batch, size).argsort(1) < active)
    return A, z, (A @ z[..., None])[..., 0] + noise * torch.randn(batch, rows, dtype=dtype)


@every_solver
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_recovers_exactly_at_zero_noise(solve, dtype, unit):
    A, z, y = problem(dtype=dtype)
    found = solve(A, unit * y, 0.0)
    assert torch.equal(found.z != 0, z != 0)
    assert (found.z / unit - z).abs().max() < 100 * torch.finfo(dtype).eps + 1e-10


@every_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("threshold", [1.0, 8.0])
def test_ends_at_a_stationary_point_with_its_exact_posterior(solve, dtype, threshold):
    A, _, y = problem(noise=0.1, dtype=dtype)
    found = solve(A, y, 0.01, threshold=threshold, tol=1e-9)
    prior = found.prior_var
    inverse = torch.linalg.inv(0.01 * torch.eye(32) + (A * prior[:, None]) @ A.mH)
    S, Q = (A.conj() * (inverse @ A)).sum(1).real, (A.mH @ inverse @ y[..., None])[..., 0]
    ratio = Q.abs().square() / S
    assert (ratio[prior > 0] - 1).abs().max() < 1e-4
    assert (ratio / (1 - prior * S))[prior > 0].min() > threshold - 1e-3
    assert ratio[prior == 0].max() < threshold + 1e-3
    torch.testing.assert_close(found.z, prior * Q)
    torch.testing.assert_close(found.variance, prior - prior.square() * S)


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_admits_the_component_it_names(rule):
    torch.manual_seed(1)
    A = torch.randn(200, 6, 12, dtype=torch.float64) + 1
    A, y = A / A.norm(dim=1, keepdim=True), 3 * torch.randn(200, 6, dtype=torch.float64)
    with pytest.warns(ConvergenceWarning):
        first, second = (fmlm(A, y, 0.0, rule=rule, max_iter=count).z != 0 for count in (1, 2))
    chosen = A * first[:, None]
    rest = A - chosen @ chosen.mT @ A
    s, q = rest.square().sum(1), (rest.mT @ y[..., None])[..., 0].abs()
    score = {"likelihood": q**2 / s, "amplitude": q / s, "precision": (q / s) ** 2, "correlation": q}[rule]
    assert torch.equal((second & ~first).int().argmax(1), score.masked_fill(first, 0).argmax(1))


def test_backtracking_recovers_more_than_the_greedy_rule_in_fewer_iterations():
    A, z, y = problem(batch=30, rows=48, size=96, active=19)
    greedy, pursuit = fmlm(A, y, 0.0, rule="correlation"), bsp(A, y, 0.0)
    recovered = [((found.z - z).norm(dim=1) < 1e-6).sum() for found in (greedy, pursuit)]
    assert recovered[1] > recovered[0]
    assert pursuit.iterations.sum() < greedy.iterations.sum()


@pytest.mark.slow
@both_solvers
@pytest.mark.parametrize("noise", [1e-4, 0.02, 0.1])
def test_estimates_the_noise(solve, noise):
    A, _, y = problem(batch=8, rows=96, size=160, active=8, noise=noise)
    assert 0.7 < solve(A, y).noise_var.mean() / noise**2 < 1.3


@both_solvers
def test_batched_equals_one_by_one_and_missing_equals_removed(solve):
    A, _, y = problem(noise=0.05)
    y[0], y[1], y[2, 20:] = math.nan, 0, math.nan
    noise = torch.tensor([1.0, 1.0, 0.01, 0.003], dtype=torch.float64)
    found = solve(A, y, noise)
    assert not found.z[:2].any()
    torch.testing.assert_close(found.z[2:3], solve(A[2, :20], y[2:3, :20], 0.01).z)
    torch.testing.assert_close(found.z[3:], solve(A[3], y[3:], 0.003).z)


@every_solver
@pytest.mark.parametrize("rows", [1, 2, 12, 40])
def test_survives_duplicate_and_zero_columns_and_dense_signals(solve, rows):
    A, _, y = problem(rows=rows, size=24, active=24)
    A = torch.cat([A, A[..., :10], 0 * A[..., :3]], 2)
    found = solve(A, y, 0.0)
    assert (found.z != 0).sum(1).max() <= rows
    torch.testing.assert_close((A @ found.z[..., None])[..., 0], y, atol=1e-5, rtol=0)


@both_solvers
def test_the_path_for_accelerators_agrees(solve, monkeypatch):
    A, _, y = problem(noise=0.05)
    expected = solve(A, y, 0.0025)
    monkeypatch.setattr("torch_sparse_kf.solvers.bayesian.evidence.free_to_inspect", lambda tensor: False)
    found = solve(A, y, 0.0025)
    torch.testing.assert_close(found.z, expected.z)
    assert torch.equal(found.iterations, expected.iterations)


def test_takes_an_operator():
    A, (_, z, _) = Gaussian(64, rate=0.5).at(0), problem()
    torch.testing.assert_close(bsp(A, A(z), 0.0).z, z)


@both_solvers
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_include_the_learned_variances(solve, dtype):
    A, _, y = problem(batch=2, rows=10, size=14, active=2, noise=0.05, dtype=dtype)
    inputs = [tensor.requires_grad_() for tensor in (A, y, torch.tensor(0.01, dtype=torch.float64))]

    def posterior(*arguments):
        found = solve(*arguments, tol=1e-6)
        return found.z, found.variance

    assert torch.autograd.gradcheck(posterior, inputs, fast_mode=True)


@pytest.mark.parametrize(
    ("name", "value"),
    [("noise_var", -1.0), ("noise_var", torch.ones(3)), ("rule", "x"), ("threshold", 0.5), ("tol", 0), ("max_iter", 0)],
)
def test_names_a_bad_argument(name, value):
    A, _, y = problem()
    with pytest.raises(ValueError, match=name):
        fmlm(A, y, **{name: value})


@pytest.mark.parametrize("size", [1.0, 1e4, 1e9])
@pytest.mark.parametrize(("rows", "columns"), [(30, 8), (8, 30)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_batched_qr_of_a_gpu_is_as_accurate_as_householders(size, rows, columns, dtype):
    left, right = (torch.linalg.qr(randn(3, side, 8, seed=side, dtype=dtype)).Q for side in (rows, columns))
    gains, y = size * torch.logspace(0, -6, 8, dtype=torch.float64), randn(3, rows, seed=1, dtype=dtype)
    exact = right * (gains / (1 + gains**2)) @ left.mH @ y[..., None]

    def error_and_gradient(device):
        posterior = UnitPrior(U := (left * gains @ right.mH).to(device).requires_grad_())
        posterior.complexity(y.to(device)).sum().backward()
        return (posterior.mean(y.to(device)).cpu() - exact[..., 0]).norm() / exact.norm(), U.grad.cpu()

    usual, expected = error_and_gradient("cpu")
    with pretend():
        error, gradient = error_and_gradient("cuda")
    assert error < 4 * usual + 1e-14
    assert (gradient - expected).norm() < 1e-13 * size * expected.norm()
