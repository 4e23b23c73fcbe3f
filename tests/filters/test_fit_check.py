"""Estimates that are wrong say so, and healthy ones do not."""

import math

import pytest
import torch
from problems import measure, randn, sparse_sequence

from torch_sparse_kf import BPDN, RWL1DF, ExtendedKalman, Filter, KalmanFilter, MisfitWarning, Tracker, make_filter
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.data import generated_scene, moving_targets
from torch_sparse_kf.operators import Dense, Scrambled

NAMES = [name for name in FILTER_NAMES if "motion" not in name]


class Overshooting(Filter):
    """Multiplies the right answer by the frame's factor."""

    def update(self, state, y, A):
        return state.replace(x=(1.0, 5.0, 1.0, math.nan)[state.frame] * A.adjoint(y))


def test_any_filter_is_checked_and_the_flag_clears_again():
    with pytest.warns(MisfitWarning, match="does not fit its measurements"):
        out = Tracker(Overshooting())(randn(1, 4, 16), Scrambled(32, 0.5), record=["fits"])
    assert out.converged.tolist() == out.records["fits"].tolist() == [[True, False, True, False]]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("noise_var", [None, 1e-4])
def test_healthy_runs_and_dropped_frames_raise_no_alarm(name, noise_var):
    _, y, A = sparse_sequence()
    y[0, 2] = y[1, 1, :5] = math.nan
    assert Tracker(make_filter(name, (20,), noise_var=noise_var))(y, A, record=["fits"]).records["fits"].all()


@pytest.mark.parametrize("name", ["rwl1-df", "tv-window", "kalman", "homotopy-kalman"])
def test_measurements_in_the_wrong_order_do_not_fit(name):
    A = randn(40, 10)
    y = (randn(2, 2, 10, seed=1) @ A.T).clone()
    y[1] = y[1].flip(1)
    with pytest.warns(MisfitWarning):
        out = Tracker(make_filter(name, (10,), noise_var=1e-4))(y, A)
    assert out.converged.tolist() == [[True] * 2, [False] * 2]


@pytest.mark.parametrize("kind", [KalmanFilter, BPDN])
def test_nothing_but_noise_fits_if_the_noise_is_known(kind):
    assert Tracker(kind(noise_var=1.0))(randn(8, 5, 40), randn(40, 3, seed=1)).converged.all()


@pytest.mark.filterwarnings("error")
def test_a_sensors_response_counts_in_the_check():
    y = (1 + 0.1 * randn(1, 3, 12)).exp()
    assert Tracker(ExtendedKalman(1.0, 1e-6, response=torch.exp, linearisations=8))(y, torch.eye(12)).converged.all()


def test_a_picture_without_a_basis_says_what_to_change():
    x, A = generated_scene(1, (24, 24))[None], Scrambled((24, 24))
    with pytest.warns(UserWarning, match='basis="dual-tree"'):
        assert not Tracker(RWL1DF(reweightings=1))(measure(A, x), A).converged.any()
    assert Tracker(RWL1DF(reweightings=1, basis="identity"))(measure(A, x), A).converged.all()


@pytest.mark.filterwarnings("error")
def test_a_sparse_image_needs_no_basis():
    scene = moving_targets(3, batch=3)
    assert Tracker(BPDN())(scene.y, Dense(scene.A, (24, 24))).converged.all()
