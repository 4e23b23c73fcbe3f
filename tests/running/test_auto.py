"""What `track` does when no filter is named."""

import io
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.signal import fftconvolve

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Acquisition, drifting_support, generated_scene, moving_targets, sparse_innovations
from torch_sparse_kf.evaluation import choose_for_recording, compare
from torch_sparse_kf.running import Settings, track_file

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.ConvergenceWarning", "ignore:.*did not converge")
SENSORS = np.array([[1.0, 0], [0, 1], [1, 1]])


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def tracked(line):
    assert main(["track", *line.split(), "-o", "x.npy"]) == 0
    return np.load("x.npy")


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(np.asarray(values)), axis))


def sensor_log(frames):
    random = np.random.default_rng(0)
    x = 1000 + random.normal(0, 0.1, (frames, 2)).cumsum(0)
    np.savez("log.npz", y=(y := x @ SENSORS.T + random.normal(0, 0.5, (frames, 3))), A=SENSORS)
    return x, y


def test_a_sensor_log_is_tracked_better_than_by_least_squares_with_honest_error_bars():
    x, y = sensor_log(200)
    error = tracked("log.npz --std std.npy") - x
    assert rms(error) < 0.65 * rms(y @ np.linalg.pinv(SENSORS).T - x)
    assert 0.7 < rms(error[50:]) / rms(np.load("std.npy")[50:]) < 1.4


@pytest.mark.parametrize("instrument", ["--matrix A.csv", "--sites"])
def test_a_pipe_gives_what_the_file_does(instrument, monkeypatch):
    np.savetxt("y.csv", sensor_log(12)[1], delimiter=",")
    np.savetxt("A.csv", SENSORS, delimiter=",")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(Path("y.csv").read_bytes()))))
    np.testing.assert_allclose(tracked(f"- {instrument}"), tracked(f"y.csv {instrument}"), rtol=1e-6)


def test_each_of_ten_thousand_sites_gets_variances_in_its_own_unit():
    random, units = np.random.default_rng(0), np.resize([1e-2, 1, 1e2, 1e3], 10_000)
    x = 50 + random.normal(0, 0.1, (80, 10_000)).cumsum(0)
    y = np.where(random.random(x.shape) < 0.1, np.nan, x + random.normal(0, 0.5, x.shape))
    np.savez("sites.npz", y=y * units)
    error = (tracked("sites.npz --std std.npy") / units - x)[50:].reshape(-1, 4)
    std = (np.load("std.npy") / units)[50:].reshape(-1, 4)
    assert (rms(error, 0) < 0.6 * 0.5).all()
    assert (abs(np.log(rms(error, 0) / rms(std, 0))) < np.log(1.4)).all()


SCENES = {
    "sparse changes": (lambda: sparse_innovations(24, size=64, measurements=32, changes=2), "homotopy-kalman"),
    "drifting support": (lambda: drifting_support(24, size=96, measurements=48, active=10), "dcs-amp"),
    "moving targets": (lambda: moving_targets(24, size=10, measurements=40, targets=6), "spike-slab"),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCENES)
def test_auto_is_within_3_db_of_the_filter_that_suits_a_scene(name):
    scene, best = SCENES[name][0](), SCENES[name][1]
    np.savez("m.npz", y=scene.y[0], A=scene.A[0])
    theirs = Tracker(make_filter(best, scene.x.shape[2:]))(scene.y, scene.A).x
    assert rms(tracked("m.npz")[12:] - scene.x[0, 12:].numpy()) < 2**0.5 * rms((theirs - scene.x)[0, 12:])


@pytest.mark.slow
def test_under_a_fixed_matrix_recalling_the_readings_does_not_pass_for_finding_the_signal():
    scene = drifting_support(12, size=96, measurements=48, active=6, process_var=1e-4, noise_var=1e-4)
    A = scene.A[0, 0]
    np.savez("m.npz", y=scene.x[0] @ A.T, A=A)
    assert rms(tracked("m.npz") - scene.x[0].numpy()) < 0.1 * rms(scene.x)


def test_the_choice_is_causal_where_asked_and_compare_makes_it_too():
    scene = sparse_innovations(10, size=32, measurements=20, changes=1)
    other = torch.cat([scene.y[:, :1], scene.y[:, 1:].flip(2)], 1)
    assert len({choose_for_recording(Acquisition.of(y, scene.A), causal=True) for y in (scene.y, other)}) == 1
    log = Acquisition.of(sensor_log(40)[1][None], torch.from_numpy(SENSORS))
    assert compare("auto", log, holdout=0.1).runs[0].picked == "kalman"


def test_a_file_of_measure_gets_auto_but_an_old_state_goes_on_with_the_old_default():
    np.save("clip.npy", generated_scene(3, (16, 16)))
    assert main(["measure", "clip.npy", "-o", "m.npz"]) == 0
    np.testing.assert_array_equal(tracked("m.npz"), tracked("m.npz --filter auto"))
    tracked("m.npz --filter rwl1-df --frames 2 --save-state state")
    np.testing.assert_allclose(tracked("m.npz --resume state"), tracked("m.npz --filter rwl1-df")[2:], atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        *("auto", "kalman", "rwl1-df", "view-sharing", "sparse-kalman", "dcs-amp"),
        *("spike-slab", "hb-kalman", "homotopy-kalman", "sbl-df", "kf-cs", "bpdn-df --set lam=3"),
    ],
)
def test_a_resumed_run_goes_on_with_the_filter_that_wrote_its_state(name):
    sensor_log(6)
    whole = tracked(f"log.npz --filter {name}")
    tracked(f"log.npz --filter {name} --frames 3 --save-state state")
    np.testing.assert_allclose(tracked("log.npz --resume state --start 3"), whole[3:], rtol=1e-6)


def test_sites_resume():
    np.savez("sites.npz", y=sensor_log(8)[1])
    tracked("sites.npz --frames 4 --save-state state")
    np.testing.assert_allclose(tracked("sites.npz --resume state --start 4"), tracked("sites.npz")[4:], rtol=1e-6)


def test_a_state_from_before_blurs_had_an_open_boundary_resumes_without_a_flag():
    psf = np.outer([1, 2, 1], [1, 2, 1]) / 16
    np.save("psf.npy", psf)
    np.save("y.npy", fftconvolve(generated_scene(2, (12, 12)).numpy() + 1, psf[None], "same"))
    for boundary in ("cropped", "open"):
        whole = tracked(f"y.npy --psf psf.npy --boundary {boundary}")
        tracked(f"y.npy --psf psf.npy --boundary {boundary} --frames 1 --save-state state")
        np.testing.assert_allclose(tracked("y.npy --psf psf.npy --resume state --start 1"), whole[1:], atol=1e-5)


def test_a_sensor_log_with_a_lag_is_refused_and_not_given_to_a_sparse_filter():
    sensor_log(6)
    with pytest.raises(ValueError, match="lag"):
        track_file("log.npz", "x.npy", Settings(lag=2))
