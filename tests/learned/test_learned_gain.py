"""The learned gain, learned dynamics, and the two benchmarks that use them."""

import json
import math

import lorenz
import moving_mnist
import numpy as np
import pytest
import scipy.integrate
import torch
from _training import fit
from problems import randn, sparse_sequence, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import BPDNDF, RWL1DF, ExtendedKalman, KalmanFilter, Tracker
from torch_sparse_kf.operators import Dense
from unrolled import CorrectedDynamics, LearnedGain, LinearDynamics, UnrolledFISTA


def shaken(module):
    with torch.no_grad():
        for seed, parameter in enumerate(module.parameters()):
            parameter += 0.05 * randn(parameter.shape, seed=seed).to(parameter)
    return module


def test_untrained_and_uncoupled_it_is_the_kalman_filter():
    y, A = randn(2, 5, 3), torch.diag(randn(3, seed=1))
    y[0, 1], y[1, 2, 0] = math.nan, math.nan
    record = ["std", "log_likelihood", "innovation"]
    learned = Tracker(LearnedGain(3, 0.2, 0.3, scale=2.0, rank=0))(y, A, record=record)
    exact = Tracker(KalmanFilter(0.2, 0.3, initial_var=4.0))(y, A, record=record)
    assert_close((learned.x, learned.records), (exact.x, exact.records))


@pytest.mark.parametrize("sparse", [False, True])
def test_a_missing_entry_is_a_row_that_is_not_there(sparse):
    _, y, A = sparse_sequence()
    tracker = Tracker(shaken(LearnedGain(20, sparse=sparse)))
    without = tracker(y[..., 3:], A[:, :, 3:], record="log_likelihood")
    y[..., :3] = math.nan
    missing = tracker(y, A, record="log_likelihood")
    assert_close((missing.x, missing.records), (without.x, without.records))


def test_the_likelihood_is_a_density_of_the_newest_frame():
    step, A = shaken(LearnedGain(2, noise_var=0.1, scale=1.0)), randn(1, 2)
    grid = torch.linspace(-15, 15, 601).double()[:, None]
    state = step(step(None, torch.ones_like(grid), A), grid, A)
    assert torch.trapezoid(state.log_likelihood.exp(), grid[:, 0]).item() == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    "build",
    [
        lambda: LearnedGain((4, 5), hidden=4),
        lambda: LearnedGain((4, 5), hidden=4, sparse=True, layers=2),
        lambda: ExtendedKalman(dynamics=CorrectedDynamics(torch.sin, 20, hidden=4, scale=1.0)),
    ],
)
def test_every_weight_gets_its_true_gradient(build):
    x, y, A = sparse_sequence(batch=2, frames=3)
    y[0, 1, :2] = math.nan
    tracker = Tracker(shaken(build())).double()
    trained = {name: weight for name, weight in tracker.named_parameters() if weight.requires_grad}

    def error(*weights):
        track = torch.func.functional_call(tracker, dict(zip(trained, weights, strict=True)), (y, Dense(A, (4, 5))))
        return (track.x.flatten(2) - x).square().sum()

    gradients = torch.autograd.grad(error(*trained.values()), list(trained.values()))
    assert all(gradient.any() for gradient in gradients)
    moves = [1e-7 * randn(weight.shape, seed=seed) for seed, weight in enumerate(trained.values())]
    up, down = (error(*(w + sign * m for w, m in zip(trained.values(), moves, strict=True))) for sign in (1, -1))
    assert_close((up - down) / 2, sum((g * m).sum() for g, m in zip(gradients, moves, strict=True)), rtol=1e-5, atol=0)


@pytest.mark.slow
def test_from_y_alone_the_gain_nears_the_true_kalman_filter():
    x = (0.1 * randn(128, 12, 2)).cumsum(1).float()
    y, A = x + 0.5 * randn(128, 12, 2, seed=1).float(), torch.eye(2)
    y[randn(*y.shape, seed=2) > 1] = math.nan
    tracker = Tracker(LearnedGain(2, 1.0, 0.25, scale=0.3, hidden=4, rank=0))
    best = squared_relative_error(Tracker(KalmanFilter(0.01, 0.25, initial_var=0.0))(y, A).x, x)
    assert squared_relative_error(tracker(y, A).x, x) > 4 * best
    fit(
        tracker,
        lambda: -tracker(y, A, record="log_likelihood").records["log_likelihood"].mean(),
        0.05,
        steps=60,
        paces={"log_gain": 4},
    )
    assert squared_relative_error(tracker(y, A).x, x) < 1.3 * best


def test_a_correction_starts_as_its_model_and_learns_what_that_misses():
    x = randn(256, 2).float()
    dynamics, truth = CorrectedDynamics(0.9 * torch.eye(2), 2, scale=1.0), 0.9 * x + 0.1 * x.flip(1).sin()
    assert_close(dynamics(x, None, 0)[0], 0.9 * x)
    fit(dynamics, lambda: (dynamics(x, None, 0)[0] - truth).square().mean().log(), 0.01, steps=150)
    assert squared_relative_error(dynamics(x, None, 0)[0], truth) < squared_relative_error(0.9 * x, truth) / 30


@pytest.mark.slow
@pytest.mark.parametrize("kind", [BPDNDF, RWL1DF])
def test_the_l1_filters_learn_linear_dynamics(kind):
    """Spikes travel round a ring. The rivals assume no motion, or are told it; all learn their constants."""
    spikes = (randn(128, 8).argsort(1) < 2) * randn(128, 8, seed=1)
    x = torch.stack([spikes.roll(3 * t, 1) for t in range(4)], 1).float()
    A = randn(4, 4, 8, seed=2).float() / 2
    y, options = (A @ x[..., None])[..., 0], {"reweightings": 1} if kind is RWL1DF else {}

    def trained_error(dynamics):
        tracker = Tracker(kind(dynamics=dynamics, solver=UnrolledFISTA(4), **options).learn())
        fit(tracker, lambda: (tracker(y[:96], A).x - x[:96]).square().mean().log(), 0.06, steps=120)
        return 10 * math.log10(squared_relative_error(tracker(y[96:], A).x[:, -1], x[96:, -1]))

    learned = trained_error(LinearDynamics(8))
    assert learned < trained_error(None) - 5
    if kind is BPDNDF:  # RWL1DF learns only through the sizes of its prediction, and is still 9 dB short
        assert learned < trained_error(torch.eye(8).roll(3, 0)) + 1


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: LearnedGain(3)(None, torch.ones(1, 2), torch.eye(2)), r"built for signals \(3,\)"),
        (lambda: LearnedGain(2)(None, torch.ones(1, 2) * 1j, torch.eye(2)), "complex"),
        (lambda: LearnedGain(2, scale=0.0), "scale must be"),
        (lambda: LearnedGain(2, rank=-1), "rank must be"),
        (lambda: CorrectedDynamics(None, 3)(torch.ones(1, 2), None, 0), "act on 3 entries"),
        (lambda: CorrectedDynamics(lambda x: x[:, :1], 2)(torch.ones(1, 2), None, 0), "model must keep"),
    ],
)
def test_bad_arguments_are_named(run, message):
    with pytest.raises(ValueError, match=message):
        run()


def test_the_lorenz_script_has_the_true_flow_and_the_stated_model():
    def matrix(x):
        return np.array([[-10, 10, 0], [28, -1, -x[0]], [0, x[0], -8 / 3]])

    x = np.array([-9.0, -3.0, 35.0])
    exact = scipy.integrate.solve_ivp(lambda _, x: matrix(x) @ x, (0, 0.02), x, rtol=1e-12, atol=1e-12).y[:, -1]
    series = sum(np.linalg.matrix_power(0.02 * matrix(x), k) / math.factorial(k) for k in range(6))
    np.testing.assert_allclose(lorenz.true_flow(torch.from_numpy(x)[None])[0], exact, atol=1e-5)
    np.testing.assert_allclose(lorenz.taylor_model(torch.from_numpy(x)[None])[0], series @ x, atol=1e-10)


@pytest.mark.slow
def test_a_short_lorenz_run_already_corrects_the_model(capsys):
    lorenz.main(["--effort", "0.05", "--frames", "60"])
    result = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert result["ekf"] == pytest.approx(-6.2, abs=0.5)
    assert result["learned"] < result["ekf"] - 3


@pytest.mark.slow
def test_the_moving_mnist_script_runs(capsys):
    pytest.importorskip("mlxtend")
    moving_mnist.main(["--percent", "25", "--seconds", "0.1", "--sequences", "4"])
    result = json.loads(capsys.readouterr().out.splitlines()[-1])
    assert all(result[name]["25"]["psnr"] > 15 for name in moving_mnist.SETTINGS)
