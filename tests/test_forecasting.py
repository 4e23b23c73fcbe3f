"""Forecasts and their error bars, against the state-space model and against what then happens."""

import numpy as np
import pytest
import torch
from problems import randn
from torch.testing import assert_close

import torch_sparse_kf as skf
from torch_sparse_kf import KalmanFilter, StateSpace, Tracker, make_filter
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import drifting_support, moving_targets

F, A = torch.tensor([[1.0, 1.0], [0.0, 0.9]]).double(), torch.tensor([[1.0, 0.0]]).double()


@pytest.mark.parametrize("smooth", [False, True])
def test_a_kalman_forecast_is_that_of_the_model(smooth):
    y, u, eye = randn(2, 15, 1), randn(2, 19, 2, seed=1), torch.eye(2).double()
    tracker = Tracker(KalmanFilter(0.1, 0.5, initial_var=2.0, dynamics=F), smooth=smooth)
    exact = StateSpace(F, A, 0.1, 0.5, initial_var=2 * F @ F.T + 0.1 * eye).forecast(y, 4, control=u)
    ahead = tracker.forecast(y, A, 4, control=u)
    assert_close(ahead.x, exact.x)
    assert_close(ahead.std, exact.std)
    streamed = list(tracker.stream(((each, A) for each in y.unbind(1)), control=u.unbind(1), forecast=4))[15:]
    assert_close(torch.stack([each.std for each in streamed], 1), exact.std)
    assert ahead.state.frame == streamed[-1].state.frame == 15


@pytest.mark.parametrize("name", ["bpdn", "rwl1-df", "bpdn-df", "homotopy-kalman"])
@torch.no_grad()
def test_a_filter_without_error_bars_gets_measured_ones(name):
    scene = drifting_support(40, batch=4, size=40, measurements=28, active=5, noise_var=1e-3)
    ahead = Tracker(make_filter(name, (40,), noise_var=1e-3)).forecast(scene.y[:, :26], scene.A[:, :26], 3)
    spread = (ahead.x - scene.x[:, 26:29]).square().mean((0, 2)) / ahead.std.square().mean((0, 2))
    assert 0.6 < spread.sqrt().min() <= spread.sqrt().max() < 1.6


def test_measured_error_bars_follow_the_dynamics():
    scene = moving_targets(24, batch=4, size=10, targets=4, measurements=40)
    tracker = Tracker(skf.RWL1DF(noise_var=1e-3, dynamics=scene.dynamics))
    ahead = tracker.forecast(scene.y[:, :20], scene.A[:, :20], 4)
    assert 0.6 < (ahead.x - scene.x[:, 20:]).norm() / ahead.std.norm() < 1.6
    assert (ahead.std.square().mean((0, 2)).diff() > 0).all()


@pytest.mark.parametrize("frames", [1, 2, 3])
def test_a_forecast_may_be_longer_than_the_recording(frames):
    ahead = Tracker(skf.BPDN()).forecast(randn(1, frames, 3), torch.eye(3), 6)
    assert ahead.std.shape == (1, 6, 3)
    assert (ahead.std[:, -1] > ahead.std[:, 0]).all()


def test_inputs_must_cover_the_forecast():
    with pytest.raises(ValueError, match=r"control must have shape \(B, 7"):
        Tracker(KalmanFilter()).forecast(randn(1, 5, 1), A, 2, control=randn(1, 5, 2))


@pytest.mark.parametrize("name", ["kalman", "bpdn"])
@pytest.mark.parametrize("folder", [False, True])
def test_the_command_appends_the_forecast_and_its_error_bars(tmp_path, name, folder):
    scene = drifting_support(12, size=12, measurements=9, active=2)
    (tmp_path / "in").mkdir()
    np.savez(tmp_path / "in/m.npz", y=scene.y[0], A=scene.A[0])
    source, suffix = ("in", "") if folder else ("in/m.npz", "/m.npy")
    paths = [str(tmp_path / each) for each in (source, f"x{suffix}", f"std{suffix}")]
    assert not main(["track", paths[0], "-o", paths[1], "--std", paths[2], "--filter", name, "--forecast", "3"])
    ahead = Tracker(make_filter(name, (12,))).forecast(scene.y, scene.A, 3)
    x, std = (torch.from_numpy(np.load(tmp_path / each / "m.npy")) for each in ("x", "std"))
    assert x.shape == std.shape == (15, 12)
    assert_close(x[12:], ahead.x[0])
    assert_close(std[12:], ahead.std[0])
