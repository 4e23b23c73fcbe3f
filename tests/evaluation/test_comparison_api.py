import json
import math
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
import torch
from PIL import Image

from torch_sparse_kf import BPDN, Filter, KalmanFilter, State, Tracker, catalog, choose_filter, make_filter, tune
from torch_sparse_kf.data import Clip, Sensing, generated_scene
from torch_sparse_kf.data.simulators.scenes import beating_heart
from torch_sparse_kf.evaluation import Candidate, compare, coverage, error_over_time, side_by_side, write_report

SCENE = generated_scene(4, (8, 8))
EXACT = Sensing(rate=1.0, noise_var=0)


class Adjoint(Filter):
    def update(self, state, y, A):
        return state.replace(x=A.adjoint(y))


class Remembered(State):
    past: torch.Tensor | None = None


class Hindsight(Filter):
    """Its newest estimate is zero, and its older ones are the adjoint."""

    window = 3

    def start(self, x, A):
        return Remembered(x=x, past=x[:, None])

    def update(self, state, y, A):
        return state.replace(past=torch.cat([state.past, A.adjoint(y)[:, None]], 1))

    def smoothed(self, state, lag):
        return state.past[:, -1 - lag] * (lag > 0)


def errors(comparison):
    return [row.nmse for row in comparison.rows]


def test_names_instances_and_factories_agree_and_are_not_changed():
    kalman, seen = KalmanFilter(noise_var=0.01), []

    def factory(shape, noise_var):
        seen.append((shape, noise_var))
        return KalmanFilter(noise_var=noise_var)

    found = compare(["kalman", kalman, Tracker(kalman), KalmanFilter, factory], SCENE, Sensing(noise_var=0.01))
    labels = ["kalman", "KalmanFilter", "KalmanFilter (2)", "KalmanFilter (3)", "factory"]
    assert [row.filter for row in found.rows] == labels
    assert errors(found) == pytest.approx([found.rows[0].nmse] * 5)
    assert seen == [((8, 8), 0.01)]
    assert kalman.training


@pytest.mark.parametrize("x", [SCENE * 40, ((SCENE + 1) * 127).byte(), SCENE * (1 + 1j), SCENE[:, None] * SCENE[:3]])
def test_a_tensor_scores_as_its_file_does(x, tmp_path):
    np.save(path := tmp_path / "x.npy", x.numpy())
    runs = compare("zero-filling", [x, path, Clip(path)], Sensing(rate=1.0)).runs
    assert [run.clip for run in runs] == ["clip", "x.npy", "x.npy (2)"]
    for figure in ("nmse", "psnr", "ssim"):
        assert [run.mean(figure) for run in runs] == pytest.approx([runs[1].mean(figure)] * 3, rel=1e-4)


def test_auto_says_what_it_picked():
    name = choose_filter(Sensing(operator="noiselet").build((8, 8)))
    found = compare(["auto", name], SCENE[:2])
    assert found.rows[0].nmse == found.rows[1].nmse
    assert f"picked {name}" in str(found)


def test_only_seeds_share_a_row():
    sensings = [Sensing(operator=name, seed=seed) for name in ("noiselet", "pixel-mask") for seed in (0, 1)]
    found = compare(Adjoint, SCENE, sensings)
    assert [row.sensing for row in found.rows] == ["operator=noiselet", "operator=pixel-mask"]
    assert errors(found) == errors(compare(Adjoint, SCENE, sensings[:2])) + errors(
        compare(Adjoint, SCENE, sensings[2:])
    )


def test_a_lagged_estimate_meets_its_own_frame():
    def refuses_a_lag(lag):
        return Tracker(Adjoint(), lag=lag)

    found = compare([Hindsight(), Adjoint(), refuses_a_lag, Tracker(Hindsight(), lag=1)], SCENE, EXACT, lag=2)
    assert found.runs[0].frames["nmse"] == pytest.approx([0, 0, 0, 1], abs=1e-9)
    assert [row.lag for row in found.rows] == [2, 0, 0, 1]
    assert [line.endswith("no lag") for line in str(found).splitlines()[1:]] == [False, True, True, False]
    assert tune(Hindsight(), SCENE, sensing=EXACT, lag=2).error == pytest.approx(1 / 4)
    with pytest.warns(UserWarning, match="can lag by 0"):
        tune(Adjoint(), SCENE, lag=2)


def test_a_snapshots_time_is_shared_by_its_frames_and_simulation_is_not_timed(monkeypatch):
    clock, simulate = [0.0], Sensing.simulate

    class Slow(Adjoint):
        def update(self, state, y, A):
            clock[0] += 1
            return super().update(state, y, A)

    def slowly(self, *clip):
        for step in simulate(self, *clip):
            clock[0] += 100
            yield step
        clock[0] += 100

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(Sensing, "simulate", slowly)
    found = compare(Slow(), SCENE, Sensing(operator="snapshot", rate=0.5))
    assert found.runs[0].frames["ms"].tolist() == [500] * 4
    assert found.truth.shape == found.previews["Slow"].shape == (4, 8, 8)


@pytest.mark.parametrize(
    "sensing",
    [
        Sensing(operator="snapshot", rate=0.5),
        Sensing(operator="cartesian-mri", rate=0.5, options={"coils": 2}),
        Sensing(operator="radial-mri", options={"coils": 2}),
        Sensing(operator="hadamard", pairs=True, dark=0.5),
        Sensing(operator="blocks", options={"block": 4}),
    ],
    ids=lambda sensing: sensing.operator,
)
def test_tune_scores_an_instrument_as_compare_does(sensing):
    (run,) = compare("zero-filling", SCENE, sensing).runs
    found = tune("zero-filling", SCENE, sensing=sensing, burn_in=1)
    assert found.error == pytest.approx(run.frames["nmse"][1:].mean(), rel=1e-5)


def test_a_scan_is_shown_by_its_magnitude():
    video = ((SCENE + 1) * 127).byte()
    found = compare(Adjoint(), video, Sensing(operator="cartesian-mri", rate=1.0, noise_var=0))
    assert np.array_equal(found.truth, video)
    assert np.array_equal(found.previews["Adjoint"], video)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("level", [0.5, 0.9])
def test_true_error_bars_cover_as_often_as_promised(dtype, level):
    random = torch.Generator().manual_seed(0)
    std = 0.1 + torch.rand(1, 2, 50_000, generator=random)
    error = std * torch.randn(std.shape, dtype=dtype, generator=random)
    assert (coverage(error, 0 * error, std, level=level) - level).abs().max() < 0.007
    assert coverage(error, 0 * error, std / 2, level=level).max() < level - 0.2
    with pytest.raises(ValueError, match="std must be real and of shape"):
        coverage(error, error, std[:, :1])


@pytest.mark.slow
def test_error_bars_are_scored_and_drawn(tmp_path):
    sensing = Sensing(noise_var=0.01)
    found = compare(["kalman", "zero-filling"], SCENE, sensing)
    tracker, state, shares = Tracker(make_filter("kalman", (8, 8), noise_var=0.01)), None, []
    for truth, y, A in sensing.simulate(SCENE):
        x, state = tracker.step(y, A, state)
        shares.append(((x - truth).abs() <= 1.645 * state.std).float().mean().item())
    assert found.runs[0].frames["coverage"] == pytest.approx(shares)
    assert list(found.error_maps) == ["kalman"]
    assert np.allclose(found.error_maps["kalman"], torch.cat([(x - truth).abs(), state.std]), atol=1e-6)

    assert write_report(found, tmp_path).read_text("utf-8").count("<img") == 4
    table = json.loads((tmp_path / "results.json").read_text())["table"]
    assert [row["coverage"] for row in table] == [pytest.approx(np.mean(shares)), None]
    assert f"{np.mean(shares):.3f}" in str(found).splitlines()[1]
    write_report(compare("zero-filling", SCENE), tmp_path)
    assert not (tmp_path / "error-bars.png").exists()


def test_a_smoother_is_scored_by_the_error_bars_of_each_frame():
    sensing, smoother = Sensing(noise_var=0.01), Tracker(KalmanFilter(noise_var=0.01), smooth=True)
    truths, frames = zip(*((truth, (y, A)) for truth, y, A in sensing.simulate(SCENE)), strict=True)
    shares = [
        coverage(estimate.x[None], truth[None], estimate.std[None]).item()
        for estimate, truth in zip(smoother.stream(frames), truths, strict=True)
    ]
    assert compare(smoother, SCENE, sensing).runs[0].frames["coverage"] == pytest.approx(shares)


def test_frames_that_do_not_fit_or_converge_are_counted_apart():
    class Doubtful(Adjoint):
        def forward(self, *step):
            state = super().forward(*step)
            return state.replace(fits=torch.tensor([state.frame > 2]), converged=torch.tensor([state.frame > 3]))

    assert str(compare(Doubtful(), SCENE)).endswith("2 frames do not fit their measurements; 1 frame did not converge")


def test_a_run_is_reused_only_if_its_filter_is_known_to_be_the_same(tmp_path, monkeypatch):
    def reused(filter):
        return compare(filter, SCENE, store=tmp_path).reused

    assert [reused(Adjoint()) for _ in range(2)] == [0, 0]
    assert [reused(Candidate(Adjoint, digest=digest)) for digest in "aab"] == [0, 1, 0]
    assert [reused(Candidate("kalman", {"dynamics": torch.eye(64)})) for _ in range(2)] == [0, 0]
    monkeypatch.setattr(catalog, "_REGISTERED", {})
    for build in (Adjoint, KalmanFilter):
        catalog.register_filter("mine", build)
        assert [reused("mine") for _ in range(2)] == [0, 1]


@pytest.mark.slow
def test_a_new_process_reuses_a_run_until_the_filters_package_is_edited(tmp_path):
    (package := tmp_path / "mine").mkdir()
    (package / "__init__.py").write_text(
        "from torch_sparse_kf import Filter\nfrom .helper import GAIN\nclass Mine(Filter):\n"
        "    def update(self, state, y, A): return state.replace(x=GAIN * A.adjoint(y))\n"
    )
    code = (
        "import torch, mine; from torch_sparse_kf.evaluation import Candidate, compare\n"
        "print(compare(Candidate(mine.Mine, digest='1'), torch.eye(8).repeat(2, 1, 1), store='runs').reused)"
    )
    environment, reused = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}, []
    for gain in ("1", "1", "0.5"):
        (package / "helper.py").write_text(f"GAIN = {gain}")
        reused.append(int(subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, env=environment)))
    assert reused == [0, 1, 0]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: compare("bpnd", SCENE), "must be one of"),
        (lambda: compare([], SCENE), "filters must hold"),
        (lambda: compare([3], SCENE), "a filter must be"),
        (lambda: compare("bpdn", []), "clips must hold"),
        (lambda: compare("bpdn", SCENE[0]), r"shape \(T, H, W\)"),
        (lambda: compare("bpdn", SCENE.numpy()), "a Clip, a path or a tensor"),
        (lambda: compare("bpdn", SCENE * math.nan), "finite"),
        (lambda: compare("bpdn", SCENE, "fourier"), "must be a Sensing"),
        (lambda: compare("bpdn", SCENE, Sensing(operator="snapshot", rate=1 / 8)), "the clip has only 4"),
        (lambda: compare(Candidate("bpdn", {"lamb": 1}), SCENE), "an argument of bpdn"),
        (lambda: compare(Candidate(BPDN(), gains={"lamb": 2}), SCENE), "no constant 'lamb'"),
        (lambda: Candidate(BPDN(), {"lam": 1}), "already built"),
        (lambda: tune("auto", SCENE), "name it"),
    ],
)
def test_bad_input_is_refused_before_any_run(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_plots_take_any_label(tmp_path):
    names = ["a\nb", "\0", "\udcff", r"$\x$", "_hidden", "", "W" * 3000, "W" * 3001]
    figure = error_over_time(dict.fromkeys(names, (0.1, 0.2)))
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)  # such as a layout that leaves the axes no room
        figure.savefig(tmp_path / "plot.png")
    assert len({text.get_text() for text in figure.legends[0].get_texts()}) == len(names)
    assert figure.axes[0].get_window_extent().width > 400
    side_by_side(tmp_path / "all.gif", dict.fromkeys(names, SCENE))
    with Image.open(tmp_path / "all.gif") as animation:
        assert animation.n_frames == len(SCENE)


def test_the_phantoms_heart_beats_in_a_still_chest():
    before = torch.get_rng_state()
    x = beating_heart(11, (64, 72), period=10)
    blood = (x[:, 20:37, 36:50] > 0.6).sum((1, 2))
    assert blood[3] < 0.6 * blood[0]
    assert abs(blood[10] - blood[0]) < 0.1 * blood[0]
    assert (x[:, 52:] - x[0, 52:]).abs().max() < 1e-4
    assert 0 <= x.min() < x.max() <= 1
    assert torch.equal(x[:3], beating_heart(3, (64, 72), period=10))
    assert torch.equal(before, torch.get_rng_state())
