import json
import math
import runpy
from pathlib import Path

import pytest
import torch

from torch_sparse_kf import ConvergenceWarning, HBKalman, Tracker
from torch_sparse_kf.data import drifting_support, moving_targets
from torch_sparse_kf.operators import DCT, Noiselet
from torch_sparse_kf.solvers import fmlm
from unrolled.layers.hb_kalman import UnrolledHBKalman

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "scripts" / "papers" / "hb_kalman.py"))
both_filters = pytest.mark.parametrize("make", [HBKalman, UnrolledHBKalman])


def small(batch=2, frames=8, **options):
    return drifting_support(
        batch=batch, frames=frames, size=40, measurements=20, active=3, dtype=torch.float64, **options
    )


def test_the_simulator_follows_its_model():
    data = drifting_support(batch=4, size=64, measurements=32, active=10)
    support = data.x != 0
    assert support.sum(2)[0].tolist() == [10] * 50 + [11] * 100 + [10] * 50
    assert (support[:, 1:] != support[:, :-1]).sum() == 2 * 4
    assert data.x.diff(dim=1)[support[:, 1:]].var() == pytest.approx(0.1, rel=0.05)
    assert (data.y - (data.A @ data.x[..., None])[..., 0]).var() == pytest.approx(0.01, rel=0.05)
    assert data.A.var() == pytest.approx(1 / 32, rel=0.01)
    assert torch.equal(drifting_support(size=64, measurements=32, active=10).y[0], data.y[0])
    with pytest.raises(ValueError, match="active"):
        drifting_support(size=30)


@pytest.mark.slow
@pytest.mark.parametrize(("initial_var", "dtype"), [(1.0, torch.float64), (0.1, torch.float32)])
def test_is_near_the_known_support_filter_on_the_papers_experiment(initial_var, dtype):
    data = drifting_support(batch=2, initial_var=initial_var, dtype=dtype, seed=7)
    track = Tracker(HBKalman(noise_var=0.01))(data.y, data.A, record=["variance"])
    error = (track.x - data.x).square().sum(2).mean()
    assert error < 1.35 * SCRIPT["known_support_error"](data.x, data.y, data.A, initial_var).mean()
    assert track.records["variance"].sum(2).mean() == pytest.approx(error.item(), rel=0.3)
    assert track.state.factor.shape[2] < 40


@pytest.mark.slow
def test_the_printed_variant_is_the_printed_equations():
    data = small(batch=1)
    mean, covariance = torch.zeros(40, dtype=torch.float64), torch.zeros(40, 40, dtype=torch.float64)
    for y, A in zip(data.y[0], data.A[0], strict=True):
        covariance = covariance + fmlm(A, (y - A @ mean)[None], 0.01).prior_var[0].diag()
        gain = covariance @ A.T @ torch.linalg.inv(0.01 * torch.eye(20) + A @ covariance @ A.T)
        mean, covariance = mean + gain @ (y - A @ mean), covariance - gain @ A @ covariance
    state = Tracker(HBKalman(0.01, variant="printed"))(data.y, data.A).state
    torch.testing.assert_close(state.x[0], mean, atol=1e-5, rtol=0)
    torch.testing.assert_close(state.factor[0] @ state.factor[0].T, covariance, atol=1e-5, rtol=0)


def test_without_new_variances_a_step_is_the_dense_kalman_update():
    data, F = small(), 0.9 * torch.eye(40, dtype=torch.float64) + 0.2 * torch.eye(40).roll(1, 0)
    before = Tracker(HBKalman(0.01))(data.y[:, :2], data.A[:, :2]).state
    y, A = data.y[:, 2], data.A[:, 2]
    after = HBKalman(0.01, threshold=1e9, retention=0.5, dynamics=F)(before, y, A)
    process = before.process_var @ F.T.square()
    prior = F @ before.factor @ before.factor.mT @ F.T + torch.diag_embed(process)
    inverse = torch.linalg.inv(0.01 * torch.eye(20) + A @ prior @ A.mT)
    Q = (A.mT @ inverse @ (y[..., None] - A @ F @ before.x[..., None]))[..., 0]
    torch.testing.assert_close(after.x, before.x @ F.T + (prior @ Q[..., None])[..., 0])
    torch.testing.assert_close(after.factor @ after.factor.mT, prior - prior @ A.mT @ inverse @ A @ prior)
    moment = process + process.square() * (Q.square() - (A * (inverse @ A)).sum(1))
    torch.testing.assert_close(after.process_var, (process + moment) / 2)


@pytest.mark.slow
def test_the_covariance_stays_positive_over_ten_thousand_single_precision_steps():
    data = drifting_support(frames=10_000, size=16, measurements=10, active=3)
    with torch.inference_mode():
        states = list(Tracker(HBKalman(0.01)).states(data.y, data.A))
    covariances = torch.cat([state.factor @ state.factor.mT for state in states]).double()
    eigenvalues = torch.linalg.eigvalsh(covariances)
    torch.testing.assert_close(covariances, covariances.mT)
    assert (eigenvalues[:, 0] >= -1e-6 * eigenvalues[:, -1]).all()
    assert (torch.cat([state.x for state in states]) - data.x[0])[-1000:].square().sum(1).mean() < 0.1


@pytest.mark.parametrize("search", ["fmlm", "bsp"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_is_exact_at_zero_noise(search, dtype):
    data = small(frames=24, noise_var=0.0)
    track = Tracker(HBKalman(0.0, search=search))(data.y.to(dtype), data.A.to(dtype))
    assert (track.x - data.x).abs().max() < 1e-4
    assert torch.equal(track.state.variance > 0, data.x[:, -1] != 0)


@pytest.mark.parametrize("noise_var", [1e-4, 1e-2])
def test_estimates_the_noise(noise_var):
    data = drifting_support(batch=2, frames=20, size=128, measurements=64, active=8, noise_var=noise_var)
    estimates = Tracker(HBKalman())(data.y, data.A, record=["noise_var"]).records["noise_var"]
    assert estimates[:, 5:].mean() == pytest.approx(noise_var, rel=0.25)


@pytest.mark.slow
def test_the_state_follows_the_sparsity_where_a_dense_covariance_would_not_fit():
    data = drifting_support(frames=3, size=100_000, measurements=60, active=2, noise_var=1e-4)
    track = Tracker(HBKalman(1e-4))(data.y, data.A)
    assert track.state.factor.shape[2] <= 5
    assert (track.x - data.x).abs().max() < 0.1


@pytest.mark.slow
def test_known_dynamics_move_the_active_set():
    scene = moving_targets(12, batch=2, measurements=45, size=16, targets=10, seed=3)
    trackers = Tracker(HBKalman(1e-3, dynamics=scene.dynamics)), Tracker(HBKalman(1e-3))
    moved, static = ((tracker(scene.y, scene.A).x - scene.x)[:, 6:].square().mean() for tracker in trackers)
    assert moved < 0.1 * static


@both_filters
def test_an_orthonormal_basis_is_a_change_of_coordinates(make):
    data, F = small(), 0.95 * torch.eye(40, dtype=torch.float64)
    W = DCT(40).matrix(data.y)[0]
    plain = Tracker(make(noise_var=0.01, dynamics=F))(data.y, data.A)
    rotated = Tracker(make(noise_var=0.01, dynamics=F, basis="dct"))(data.y, data.A @ W.T)
    torch.testing.assert_close(rotated.x, plain.x @ W.T)
    assert torch.equal(rotated.state.variance > 0, plain.state.variance > 0)


@pytest.mark.slow
@both_filters
def test_dropped_frames_keep_the_mean_and_widen_the_variance(make):
    data = small(frames=12)
    data.y[0, 0], data.y[0, 4:10], data.y[1, 3, :8] = math.nan, math.nan, math.nan
    y, tracker = data.y.requires_grad_(), Tracker(make())
    track = tracker(y, data.A, record=["variance"])
    assert torch.equal(track.x[0, 9], track.x[0, 3])
    assert (track.records["variance"][0, 3:10].sum(1).diff() > 0).all()
    torch.testing.assert_close(track.x[1:], tracker(y[1:], data.A[1:]).x)
    assert torch.autograd.grad(track.x.square().sum(), y)[0].isfinite().all()


@pytest.mark.slow
@both_filters
@pytest.mark.parametrize("noise_var", [None, 0.01])
@pytest.mark.parametrize("phase", [1.0, 0.6 + 0.8j])
def test_gradcheck(make, noise_var, phase):
    data, tracker = small(frames=3), Tracker(make(noise_var=noise_var))
    inputs = (phase * data.y).requires_grad_(), data.A.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, A: tracker(y, A).x, inputs, fast_mode=True)


@pytest.mark.slow
def test_training_improves_the_unrolled_filter():
    tracker = Tracker(UnrolledHBKalman(layers=2))
    training, held_out = small(batch=8, frames=4), small(batch=8, frames=4, seed=1)

    def loss(data):
        return (tracker(data.y, data.A).x - data.x).square().mean()

    before, optimiser = loss(held_out), torch.optim.Adam(tracker.parameters(), 0.15)
    for _ in range(20):
        optimiser.zero_grad()
        loss(training).backward()
        optimiser.step()
    assert loss(held_out) < 0.7 * before


def test_an_unfinished_search_says_so():
    data = small(frames=1)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not Tracker(HBKalman(0.01, max_iter=1))(data.y, data.A).converged.all()


@both_filters
def test_refuses_video(make):
    with pytest.raises(MemoryError, match="RWL1DF"):
        make()(None, torch.zeros(1, 4096), Noiselet((128, 128)))


@pytest.mark.parametrize(
    ("name", "value"),
    [("search", "x"), ("rule", "x"), ("variant", "x"), ("retention", 1.0), ("noise_var", torch.ones(2))],
)
def test_names_a_bad_argument(name, value):
    with pytest.raises(ValueError, match=name):
        HBKalman(**{name: value})


@pytest.mark.slow
def test_the_script_draws_both_figures(tmp_path):
    SCRIPT["main"](["--quick", "-o", str(tmp_path)])
    recovered = json.loads((tmp_path / "hb-fig1.json").read_text())["recovered"]
    assert all(shares[0] > shares[-1] for shares in recovered.values())
    summary = json.loads((tmp_path / "hb-fig2.json").read_text())["summary"]
    assert summary["HB-Kalman, FMLM"]["mean"] < summary[SCRIPT["BEST_KALMAN"]]["mean"] / 3
    assert len(list(tmp_path.glob("*.png"))) == 2
