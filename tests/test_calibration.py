"""Checked error bars, against the error that simulated scenes show."""

import math

import pytest
import torch
from problems import measure, randn
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, Filter, KalmanFilter, Tracker, make_filter
from torch_sparse_kf.data import drifting_support, generated_scene
from torch_sparse_kf.evaluation import coverage
from torch_sparse_kf.operators import Hadamard, Noiselet

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def spread(out, x, frames):
    """The error over the error bars."""
    return float((out.x - x)[:, frames].norm() / out.std[:, frames].norm())


def filmed(A, frames, gap=slice(0)):
    x = generated_scene(frames, A.in_shape, seed=3)[None]
    y = measure(A, x)
    y = y + 0.01 * randn(*y.shape).to(y)
    y[:, gap] = math.nan
    return x, y


def sparse(frames=14, batch=2, gap=slice(0)):
    scene = drifting_support(frames, batch=batch, size=60, measurements=40, active=5, noise_var=1e-3)
    scene.y[:, gap] = math.nan
    return scene.x, scene.y, scene.A


@pytest.mark.parametrize("name", ["hb-kalman", "sbl-df", "kf-cs", "spike-slab", "dcs-amp", "sparse-kalman", "rwl1-df"])
def test_they_hold_on_a_picture_that_is_only_nearly_sparse_and_over_a_gap(name):
    x, y = filmed(A := Noiselet((16, 16)), 17, gap := slice(12, 17))
    out = Tracker(make_filter(name, A.in_shape))(y, A, record=["std"])
    assert 0.6 < spread(out, x, slice(4, 12)) < 1.6
    assert 0.4 < spread(out, x, gap) < 2
    assert (out.std[0, 11:].square().mean((1, 2)).diff() > 0).all()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_network_knows_what_a_gap_costs(smooth):
    x, y = filmed(A := Noiselet((32, 32)), 14, gap := slice(6, 11))
    out = Tracker(make_filter("learned-camera", A.in_shape), smooth=smooth)(y, A, record=["std"])
    assert 0.4 < spread(out, x, gap) < 2
    assert out.std[0, 8].mean() > 2 * out.std[0, [5, 12]].mean()


def test_they_cover_what_patterns_in_natural_order_never_measure():
    x, y = filmed(A := Hadamard((32, 32), order="natural"), 4)
    out = Tracker(make_filter("learned-camera", A.in_shape))(y, A, record=["std"])
    assert 0.6 < spread(out, x, slice(None)) < 1.6
    assert coverage(out.x, x, out.std).mean() > 0.75


@pytest.mark.parametrize("name", ["kalman", "hb-kalman", "dcs-amp", "rwl1-df"])
def test_nothing_is_known_before_the_first_measurement_until_a_smoother_looks_back(name):
    x, y, A = sparse(10, gap=slice(2))
    causal, smoothed = (Tracker(make_filter(name, (60,)), smooth=on)(y, A, record=["std"]) for on in (False, True))
    assert causal.std[:, :2].isinf().all()
    assert causal.std[:, 2:].isfinite().all()
    assert 0.2 < spread(smoothed, x, slice(2)) < 2
    assert_close(smoothed.x[:, 0], smoothed.x[:, 2], atol=0.2 * float(x.abs().max()), rtol=0)


@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("name", ["kalman", "kf-cs", "rwl1-df"])
def test_asking_for_them_changes_neither_the_estimate_nor_the_random_state(name, smooth):
    _, y, A = sparse(8, gap=slice(4, 6))
    tracker, before = Tracker(make_filter(name, (60,)), smooth=smooth), torch.get_rng_state()
    assert torch.equal(tracker(y, A, record=["std"]).x, tracker(y, A).x)
    assert torch.equal(torch.get_rng_state(), before)


def test_a_filter_that_draws_random_numbers_draws_the_same_ones():
    class Noisy(Filter):
        def update(self, state, y, A):
            return state.replace(x=A.adjoint(y) + 0.01 * torch.randn_like(state.x))

    with torch.random.fork_rng():
        runs = [
            (torch.manual_seed(0), Tracker(Noisy())(randn(1, 4, 20), torch.eye(20), record=record).x)[1]
            for record in ([], ["std"])
        ]
    assert torch.equal(*runs)


@pytest.mark.parametrize("name", ["dcs-amp", "learned-camera"])
def test_a_saved_state_and_a_stream_give_the_error_bars_of_one_run(name, tmp_path):
    _, y = filmed(A := Noiselet((16, 16)), 8, slice(3, 5))
    tracker = Tracker(make_filter(name, A.in_shape))
    whole = tracker(y, A, record=["std"]).std
    tracker(y[:, :4], A, record=["std"]).state.save(tmp_path / "state")
    rest = tracker.stream(
        ((frame, A) for frame in y[:, 4:].unbind(1)), tracker.load_state(tmp_path / "state"), std=True
    )
    assert_close(torch.stack([each.std for each in rest], 1), whole[:, 4:])


def test_they_follow_the_units_and_ignore_the_other_samples():
    _, y, A = sparse(8, gap=slice(5, 7))
    y[1, :2], tracker = math.nan, Tracker(make_filter("dcs-amp", (60,)))
    both = tracker(y.double(), A.double(), record=["std"]).std
    for b in range(2):
        alone = tracker(1024 * y[b, None].double(), A[b, None].double(), record=["std"]).std
        assert_close(alone[0] / 1024, both[b], rtol=1e-4, atol=0)


def test_they_follow_the_time_that_a_gap_takes():
    _, y, A = sparse(12, gap=slice(10, 12))
    tracker, dt = Tracker(RWL1DF()), torch.ones(12)
    frames = tracker(y, A, record=["std"]).std
    dt[10] = 2
    assert_close(tracker(y, A, dt=60 * dt, record=["std"]).std[:, 10], frames[:, 11])


def test_a_model_in_full_and_a_filter_that_says_so_are_taken_at_their_word_at_no_cost():
    _, y, A = sparse(4)
    given, default, fitted = KalmanFilter(1e-9, 1e-3, initial_var=1e-9), KalmanFilter(), KalmanFilter()
    fitted.calibrated = True
    for filter, is_checked in ((given, False), (fitted, False), (default, True)):
        calls = []
        filter.register_forward_hook(lambda *arguments, calls=calls: calls.append(1))
        own = torch.stack([state.std for state in Tracker(filter).states(y, A)], 1)
        assert len(calls) == 4
        out = Tracker(filter)(y, A, record=["std"])
        assert (len(calls) > 8) == is_checked
        assert is_checked or torch.equal(out.std, own)


def test_noise_in_a_few_sensors_is_not_taken_for_error():
    A, x = torch.tensor([[1.0, 0], [0, 1], [1, 1]]).double(), 0.1 * randn(4, 120, 2).cumsum(1)
    y = x @ A.T + 0.5 * randn(4, 120, 3, seed=1)
    out = Tracker(KalmanFilter(0.01, 0.25))(y, A, record=["std"])  # checked, since its first variance is a default
    assert 0.8 < spread(out, x, slice(20, None)) < 1.2
