import math

import pytest
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, KalmanFilter, StateSpace, Tracker
from torch_sparse_kf.state_space.inference import companion
from unrolled import load_tracker, save_tracker
from unrolled.learning.linear import _stable, fit_linear, least_squares, most_likely
from unrolled.learning.recordings import Recording

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
TURN = 0.97 * torch.tensor([[math.cos(0.4), math.sin(0.4)], [-math.sin(0.4), math.cos(0.4)]]).double()


def measured(x, A, deviation, seed):
    A = A.expand(*x.shape[:2], -1, -1)
    return (A @ x[..., None])[..., 0] + deviation * randn(A.shape[:3], seed=seed), A


def fitted(y, A, x=None, noise_var=None):
    recordings = [Recording(y[b], A[b], A.shape[3:], None if x is None else x[b]) for b in range(len(y))]
    return fit_linear(recordings[2:], recordings[:2], noise_var=noise_var, seconds=1000, seed=0)


def decibels(estimate, x):
    return 10 * math.log10((estimate - x).square().sum() / x.square().sum())


def states(F, process_var, batch, frames, seed=0):
    return StateSpace(F, torch.eye(len(F)), process_var, 1.0).sample(100 + frames, batch=batch, seed=seed)[0][:, 100:]


def spikes(F, batch, frames, readings, seed):
    x = randn(batch, len(F), seed=seed) * (randn(batch, len(F), seed=seed + 1).argsort(1) < 2)
    x = torch.stack([x @ F.matrix_power(t).T for t in range(frames)], 1)
    return x, *measured(x, randn(batch, frames, readings, len(F), seed=seed + 2) / readings**0.5, 0.03, seed + 3)


@pytest.mark.slow
def test_a_permutation_is_found_and_serves_other_readings_once_saved(tmp_path):
    F = torch.eye(20).double()[randn(20).argsort()]
    found = fitted(*(part.float() for part in spikes(F, 50, 8, 8, seed=0)[1:]))
    assert_close(found.filter.dynamics.operator.weight, F.float(), atol=0.1, rtol=0)
    assert 0.5 < found.noise_var / 0.03**2 < 2
    save_tracker(Tracker(found.filter), tmp_path / "t.safetensors")
    x, y, A = spikes(F, 8, 30, 7, seed=10)
    told = Tracker(RWL1DF(noise_var=0.03**2, dynamics=F))(y, A).x
    assert decibels(load_tracker(tmp_path / "t.safetensors")(y, A).x, x) < decibels(told, x) + 1


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "has_truth"), [(1e-4, False), (1e3, True)])
def test_an_oscillator_far_from_zero_under_unequal_noise_and_gaps(unit, has_truth, tmp_path):
    x, deviation = states(TURN, 0.05, 40, 25), torch.tensor([0.2, 3.0, 1.0]).double()
    y, A = measured(x + 50, torch.tensor([[1, 0], [0, 1], [1, 1]]).double(), deviation, 1)
    y[randn(y.shape, seed=2) > 1] = math.nan
    found = fitted(unit * y[10:], A[10:], unit * (x[10:] + 50) if has_truth else None)
    assert_close(found.filter.noise_var.value.sqrt(), unit * deviation, atol=0, rtol=0.25)
    save_tracker(Tracker(found.filter), tmp_path / "t.safetensors")
    track = load_tracker(tmp_path / "t.safetensors")(unit * y[:10], A[:10], record=["std"])
    told = Tracker(KalmanFilter(0.05, deviation**2, initial_var=0.85, dynamics=TURN))(y - 50 * A.sum(3), A).x
    assert decibels(track.x / unit - 50, x[:10]) < decibels(told[:10], x[:10]) + 1
    assert 0.82 < ((track.x / unit - 50 - x[:10]).abs() < 1.645 * track.std / unit).double().mean() < 0.96


@pytest.mark.slow
def test_the_order_is_found_and_the_fit_is_as_likely_as_the_true_model():
    F = torch.tensor([[1.6, -0.9], [1, 0]]).double()
    x = states(F, [0.1, 0], 4, 300)[..., :1]
    y, A = measured(x, torch.ones(1, 1).double(), 1.0, 1)
    model = most_likely(y, A, None, math.inf)
    assert_close(model.F, F[:1], atol=0.06, rtol=0)
    assert model.dof is None
    ours = StateSpace(companion(model.F), [1, 0], [model.L.item() ** 2, 0], model.noise_var)
    assert ours.log_likelihood(y).sum() > StateSpace(F, [1, 0], [0.1, 0], 1.0).log_likelihood(y).sum() - 2
    assert_close(list(least_squares(x, y - x, None))[2].F, F[:1], atol=0.04, rtol=0)


@pytest.mark.slow
def test_outliers_are_heavy_tails_and_what_no_row_measures_stays_unknown():
    x = states(0.95 * torch.eye(2), 0.1, 2, 300)
    y, A = measured(x, torch.tensor([[1.0, 1.0], [2.0, 2.0]]).double(), 0.2, 1)
    model = most_likely(y + 10 * (randn(y.shape, seed=2) > 2) * randn(y.shape, seed=3), A, None, math.inf)
    unseen, seen = torch.tensor([[1.0, -1.0], [1.0, 1.0]]).double() / 2**0.5
    assert model.dof is not None
    assert abs(seen @ model.F[:, :2] @ seen + seen @ model.F[:, 2:].sum(1) / 2**0.5 - 0.95) < 0.05
    assert (unseen @ model.F).abs().max() < 1e-9
    assert (unseen @ model.L).norm() > 0.5


def test_white_noise_and_large_signals_are_declined():
    assert fitted(*measured(randn(10, 40, 16), randn(10, 40, 4, 16, seed=1), 0.1, 2)) is None
    large = [Recording(torch.ones(1600, 80), torch.ones(1, 1, 1).expand(1600, 80, 576), (24, 24))]
    assert fit_linear(large, large, noise_var=None, seconds=90, seed=0) is None


@pytest.mark.parametrize("lags", [1, 3])
def test_only_the_growing_part_of_a_model_is_damped(lags):
    F = torch.zeros(4, lags, 4).double()
    F[:3, :, :3], F[3, 0] = 2 * randn(3, lags, 3), 0.9
    stable = _stable(F.flatten(1))
    assert torch.linalg.eigvals(companion(stable)).abs().max() == pytest.approx(1)
    assert torch.equal(stable[3], F[3].flatten())
