"""Robust filters come through bad readings and changes of level as if nothing had happened, and say what they did."""

import functools
import math

import pytest
import torch
from problems import measure, randn, squared_relative_error
from protocols import mri

from torch_sparse_kf import BPDN, RWL1DF, KalmanFilter, Tracker, make_filter
from torch_sparse_kf._tensors import torch_path_forced
from torch_sparse_kf.data import beating_heart, generated_scene, moving_targets
from torch_sparse_kf.operators import (
    DCT,
    CartesianMRI,
    CodedExposure,
    Dense,
    Fourier,
    Gaussian,
    Hadamard,
    Noiselet,
    PixelMask,
    random_lines,
    ring_coils,
)
from torch_sparse_kf.solvers import Homotopy

FRAMES, WHEN, SHAPE, DEVIATION = 10, 6, (32, 32), 0.005
RECORDS = ["outliers", "prediction_gain"]


def sparse(seed=0):
    support = randn(6, 1, 128, seed=seed).argsort(-1) < 6
    return (support * (randn(6, 1, 128, seed=1).sgn() + 0.03 * randn(6, FRAMES, 128, seed=2).cumsum(1))).float()


def video(frames=FRAMES, seed=3):
    return (generated_scene(frames, SHAPE, seed)[None] + 1) / 2


CASES = {
    "rwl1-df": lambda: (sparse(), Gaussian(128, rows=40)),
    "kalman": lambda: (sparse(), Gaussian(128, rows=40)),
    "hb-kalman": lambda: (sparse(), Gaussian(128, rows=40)),
    "rwl1-df, image": lambda: (video(), Noiselet(SHAPE)),
    "tv-window": lambda: (video(), Hadamard(SHAPE, fixed=16)),
    "learned-camera": lambda: (video(), Hadamard(SHAPE, fixed=16)),
    "learned-mri": lambda: (
        beating_heart(FRAMES, SHAPE)[None],
        CartesianMRI(random_lines(SHAPE, FRAMES, 2), ring_coils(SHAPE, 2)),
    ),
}
every_case = pytest.mark.parametrize("name", CASES)


@functools.cache
def problem(name):
    """The truth, its measurements, their noise, and the operator."""
    x, A = CASES[name]()
    y = measure(A, x)
    return x, y, DEVIATION * randn(*y.shape, dtype=y.dtype, seed=3), A


@torch.no_grad()
def tracked(name, y, A, **options):
    return Tracker(make_filter(name.partition(",")[0], A.in_shape, **options))(y, A, record=RECORDS * (not options))


@functools.cache
def undisturbed(name, level=1.0):
    _, y, noise, A = problem(name)
    return tracked(name, level * y + noise, A)


def excess(out, x, reference, reference_x):
    """Decibels above the reference, three frames after the surprise."""
    errors = [
        squared_relative_error(run.x[:, WHEN + 3], truth[:, WHEN + 3])
        for run, truth in ((out, x), (reference, reference_x))
    ]
    return 10 * math.log10(errors[0] / errors[1])


def from_then_on(values, factor):
    return torch.cat([values[:, :WHEN], factor * values[:, WHEN:]], 1)


def with_bad_reading(y, size):
    index = int(y[0, WHEN].flatten().nonzero()[7])
    y = y.clone()
    y.flatten(2)[:, WHEN, index] += size * y[:, WHEN].abs().square().mean().sqrt()
    return y, index


@pytest.mark.slow
@every_case
def test_an_undisturbed_run_is_left_alone(name):
    _, y, noise, A = problem(name)
    out = undisturbed(name)
    assert not out.records["outliers"].any()
    assert (out.records["prediction_gain"] == 1).all()
    assert squared_relative_error(tracked(name, y + noise, A, robust=False).x, out.x) < 1e-10


@pytest.mark.slow
@every_case
def test_one_bad_reading_is_set_aside_and_named(name):
    x, y, noise, A = problem(name)
    bad, index = with_bad_reading(y, 100)
    out = tracked(name, bad + noise, A)
    assert out.records["outliers"].nonzero().tolist() == [[sample, WHEN, index] for sample in range(len(y))]
    assert excess(out, x, undisturbed(name), x) < 1


@pytest.mark.slow
@every_case
@pytest.mark.parametrize("factor", [0.1, 30.0])
def test_a_change_of_loudness_is_followed(name, factor):
    x, y, noise, A = problem(name)
    out = tracked(name, from_then_on(y + noise, factor), A)
    assert (out.records["prediction_gain"][:, WHEN] / factor - 1).abs().max() < 0.2
    assert excess(out, from_then_on(x, factor), undisturbed(name), x) < 2


@pytest.mark.slow
@every_case
def test_light_that_dims_while_the_noise_stays_is_followed(name):
    x, y, noise, A = problem(name)
    out = tracked(name, from_then_on(y, 0.2) + noise, A)
    assert excess(out, from_then_on(x, 0.2), undisturbed(name, 0.2), 0.2 * x) < 2


def test_without_the_guard_the_same_surprise_lasts():
    x, y, noise, A = problem("rwl1-df")
    out = tracked("rwl1-df", from_then_on(y + noise, 0.01), A, robust=False)
    assert excess(out, from_then_on(x, 0.01), undisturbed("rwl1-df"), x) > 6


@pytest.mark.parametrize("name", ["kalman", "hb-kalman"])
@torch.no_grad()
def test_a_refuted_prediction_is_let_go_and_the_error_bars_start_afresh(name):
    (x, _, noise, A), tracker = problem(name), Tracker(make_filter(name, (128,)))
    y = measure(A, torch.cat([x[:, :WHEN], sparse(seed=9)[:, WHEN:]], 1)) + noise
    out = tracker(y, A, record=["std", *RECORDS])
    assert not out.records["prediction_gain"][:, WHEN].any()
    fresh, truth = tracker.filter(None, y[:, WHEN], A.at(WHEN)), sparse(seed=9)[:, WHEN]
    assert squared_relative_error(out.x[:, WHEN], truth) < 10**0.1 * squared_relative_error(fresh.x, truth)
    assert 0.8 < out.std[:, WHEN].mean() / fresh.std.mean() < 2


@pytest.mark.slow
@torch.no_grad()
def test_large_targets_that_turn_are_not_taken_for_a_new_scene():
    scene = moving_targets(40, batch=20, measurements=50, seed=7)
    robust, trusting = (RWL1DF(noise_var=1e-3, dynamics=scene.dynamics, solver=Homotopy()) for _ in range(2))
    robust.robust = True
    out = Tracker(robust)(scene.y, scene.A, record=RECORDS)
    assert (out.records["prediction_gain"] == 0)[:, 5:].sum() == 0
    errors = [
        squared_relative_error(x[:, 20:], scene.x[:, 20:]) for x in (out.x, Tracker(trusting)(scene.y, scene.A).x)
    ]
    assert errors[0] < min(0.01, 1.05 * errors[1])


@torch.no_grad()
def test_error_bars_widen_as_if_the_outlier_had_been_missing():
    (_, y, noise, A), tracker = problem("kalman"), Tracker(make_filter("kalman", (1,)))
    bad, index = with_bad_reading(y + noise, 100)
    missing = bad.clone()
    missing[:, WHEN, index] = math.nan
    whole, set_aside, unknown = (tracker(each, A, record=["std"]).std[:, WHEN] for each in (y + noise, bad, missing))
    torch.testing.assert_close(set_aside, unknown)
    assert set_aside.mean() > whole.mean()


@pytest.mark.parametrize("name", ["learned-snapshot", "tv-window"])
def test_a_hot_pixel_costs_a_snapshot_nothing(name):
    x, A = video(8)[None], CodedExposure(randn(8, *SHAPE) > 0)
    hot = (y := A(x)).clone()
    hot[..., 5, 7] = 300
    clean, out = tracked(name, y, A), tracked(name, hot, A)
    assert out.records["outliers"].nonzero().tolist() == [[0, 0, 5 * 32 + 7]]
    assert squared_relative_error(out.x, x) < 10**0.02 * squared_relative_error(clean.x, x)


@pytest.mark.parametrize("A", [Dense(torch.eye(1024), SHAPE), PixelMask(SHAPE, 1.0), Hadamard(SHAPE)])
def test_a_new_target_or_a_brighter_ground_is_no_outlier(A):
    x = 0.01 * randn(1, 1, *A.in_shape).float().repeat(1, 4, *[1] * len(A.in_shape))
    x[:, 2:, ..., 9, 9] += 5
    x[:, 3] += 1
    assert not tracked("tv-window", measure(A, x), A).records["outliers"].any()


@pytest.mark.parametrize(("ground", "set_aside"), [(0.0, 0), (1.0, 1)])
def test_a_lone_still_point_in_a_snapshot_is_kept_only_on_a_dark_ground(ground, set_aside):
    x, A = ground + 0.01 * randn(1, 1, 2, *SHAPE).float(), CodedExposure(torch.ones(2, *SHAPE))
    x[..., 9, 9] += 5
    assert tracked("tv-window", A(x), A).records["outliers"].sum() == set_aside


@pytest.mark.slow
@pytest.mark.parametrize("rows", [8, 12, 16, 24, 40, 200])
@torch.no_grad()
def test_chance_raises_next_to_no_alarm(rows):
    """4,000 frames of a signal that drifts, with no surprise."""
    x, A = 1 + 0.1 * randn(200, 20, 6).cumsum(1), randn(rows, 6, seed=1)
    out = Tracker(make_filter("kalman", (1,)))(x @ A.T + 0.3 * randn(200, 20, rows, seed=2), A, record=RECORDS)
    assert out.records["outliers"].any(2).sum() + (out.records["prediction_gain"] != 1).sum() <= 4


def test_a_device_that_cannot_branch_on_values_gives_the_same():
    _, y, noise, A = problem("kalman")
    y = from_then_on(with_bad_reading(y + noise, 100)[0], 0.1)
    looking, token = tracked("kalman", y, A), torch_path_forced.set(True)
    try:
        blind = tracked("kalman", y, A)
    finally:
        torch_path_forced.reset(token)
    assert looking.records["outliers"].any()
    torch.testing.assert_close(blind.records, looking.records)
    assert squared_relative_error(blind.x, looking.x) < 1e-8


def test_a_name_brings_a_guard_whatever_constants_are_given_and_a_class_brings_none():
    assert [each.guard for each in (RWL1DF(), BPDN(lam=0.1), KalmanFilter(), KalmanFilter(1.0, 1.0))] == [None] * 4
    for name, constants in (("rwl1-df", {}), ("bpdn", {"lam": 0.1}), ("kalman", {"process_var": 1.0})):
        assert make_filter(name, (8,), **constants).robust
        assert make_filter(name, (8,), robust=False, **constants).guard is None


def stripes(kind):
    down, across = torch.meshgrid(torch.arange(32) // 4, torch.arange(32) // 4, indexing="ij")
    return 0.3 * (-1.0) ** {"upright": across, "level": down, "chequered": down + across}[kind]


def zero_one_patterns():
    return Dense((Hadamard(SHAPE).matrix(torch.zeros(1)).reshape(-1, 1024) > 0).float(), SHAPE)


@pytest.mark.parametrize(
    ("kind", "build"),
    [
        ("upright", lambda: Hadamard(SHAPE)),
        ("chequered", lambda: Hadamard(SHAPE, 0.7, fixed=16)),
        ("level", lambda: Fourier(SHAPE, 0.7)),
        ("upright", zero_one_patterns),
    ],
)
def test_stripes_that_stay_are_part_of_the_scene(kind, build):
    """From the second time that they are measured, which for the chequer is four frames after the first."""
    A, added = build(), stripes(kind)
    y = measure(A, video(1) + (torch.arange(FRAMES) >= 3)[:, None, None] * added)
    out, trusting = tracked("tv-window", y, A), tracked("tv-window", y, A, robust=False)
    kept = [((each.x.real - video(1))[:, -1] * added).mean() / added.square().mean() for each in (out, trusting)]
    assert out.records["outliers"].any(2).sum() <= 2
    assert kept[0] > 0.9 * kept[1] > 0.6


def test_a_tone_that_stays_is_part_of_a_vector():
    A = DCT(128).matrix(torch.zeros(1))[0].T[:64]
    x = 0.1 * randn(1, 1, 128).float() + 5 * (torch.arange(FRAMES) >= 3)[:, None] * A[40]
    out = tracked("kalman", x @ A.T + DEVIATION * randn(1, FRAMES, 64).float(), Dense(A))
    assert out.records["outliers"].nonzero().tolist() == [[0, 3, 40]]
    assert (out.x[0, -1] - x[0, -1]) @ A[40] == pytest.approx(0, abs=0.05)


def test_a_glitch_that_comes_back_after_a_sound_reading_is_set_aside_again():
    y = measure(A := Hadamard(SHAPE), video())
    y[0, 3::2, 100] = 50
    assert tracked("tv-window", y, A).records["outliers"].nonzero().tolist() == [[0, t, 100] for t in (3, 5, 7, 9)]


@pytest.mark.parametrize(("rows", "size"), [(40, 6), (64, 128)])
def test_a_stuck_sensor_stays_set_aside(rows, size):
    A = randn(rows, size)
    y = randn(4, 1, size, seed=1) @ A.T + DEVIATION * randn(4, FRAMES, rows, seed=2)
    y[:, 3:, 7] = 1000
    assert tracked("kalman", y, Dense(A)).records["outliers"][:, 3:, 7].all()


@pytest.mark.parametrize(
    "light", [[[1, 1]], [[1, 1], [1, 1]], [[1] * 3] * 3, [[0, 0.3, 0], [0.3, 1, 0.3], [0, 0.3, 0]]]
)
def test_a_small_light_in_a_snapshot_is_no_hot_pixel(light):
    x, A, light = video(8)[None], CodedExposure(randn(8, *SHAPE) > 0), torch.tensor(light)
    x[..., 20 : 20 + light.shape[0], 20 : 20 + light.shape[1]] += 10 * light
    y = A(x)
    y[..., 5, 7] = 300
    assert tracked("tv-window", y, A).records["outliers"].nonzero().tolist() == [[0, 0, 5 * 32 + 7]]


PREDICTING = ["bpdn-df", "rwl1-df", "wl1p", "modcs", "hb-kalman", "sbl-df", "kf-cs"]


def targets(seed=0):
    return moving_targets(FRAMES, batch=4, size=14, targets=7, measurements=40, seed=seed)


def decibels(name, x, A, **options):
    """The error on the later frames, and what the guard did in all."""
    y = (A @ x[..., None])[..., 0] + 1e-3**0.5 * randn(*A.shape[:3]).float()
    with torch.no_grad():
        out = Tracker(make_filter(name, x.shape[2:], noise_var=1e-3, **options))(y, A, record=RECORDS)
    return 10 * math.log10(squared_relative_error(out.x[:, WHEN:], x[:, WHEN:])), out.records["prediction_gain"]


@pytest.mark.parametrize("name", PREDICTING)
def test_a_prediction_that_is_always_wrong_does_no_harm(name):
    scene = targets()
    assert decibels(name, scene.x, scene.A)[0] < decibels("bpdn", scene.x, scene.A)[0] + 2


@pytest.mark.parametrize("name", PREDICTING)
def test_trust_is_lost_while_a_scene_moves_and_returns_when_it_stops(name):
    scene = targets()
    gain = decibels(name, scene.x[:, [0, 0, 0, 1, 2, 3, 4, 4, 4, 4]], scene.A)[1]
    assert gain[:, :3].all()
    assert not gain[:, 5:7].any()
    assert gain[:, 8:].all()


@pytest.mark.parametrize("name", ["rwl1-df", "hb-kalman", "sbl-df"])
def test_a_prediction_with_only_the_right_support_is_kept(name):
    scene = targets()
    x = (scene.x[:, :1] != 0) * randn(*scene.x.shape, seed=5).sgn().float()
    assert decibels(name, x, scene.A)[1][:, 1:].float().mean() > 0.9


def test_a_right_prediction_is_kept_under_noise_as_strong_as_the_signal():
    x, A = torch.zeros(4, FRAMES, 128).index_fill(2, torch.tensor([5, 40]), 1.0), Gaussian(128, rows=100)
    y = measure(A, x) + 0.02**0.5 * randn(4, FRAMES, 100).float()
    assert Tracker(make_filter("hb-kalman", (128,), noise_var=0.02))(y, A, record=RECORDS).records[RECORDS[1]].all()


@torch.no_grad()
def test_a_fresh_start_forgets_what_passed_for_noise():
    scene, step = targets(), make_filter("hb-kalman", (196,))
    state = Tracker(step)(scene.y[:, :WHEN], scene.A[:, :WHEN]).state
    inflated = state.replace(noise_var=scene.y[:, WHEN].square().mean(1, keepdim=True))
    after, fresh = (step(each, scene.y[:, WHEN], scene.A[:, WHEN]) for each in (inflated, None))
    assert not after.prediction_gain.any()
    torch.testing.assert_close(after.x, fresh.x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scene", "lines"), [("tv-window", 3, 4), ("learned-mri", 5, 0), ("learned-mri", 2, 7)]
)
def test_a_line_of_k_space_that_is_new_is_no_outlier_and_a_spike_is(name, scene, lines):
    A, x = CartesianMRI(random_lines((45, 38), 8, 4, centre=4, seed=lines)), generated_scene(8, (45, 38), scene)
    x = (x[None] + 1) / 2 * torch.exp(1j * mri.phase(x, rough=False))
    y = measure(A, x)
    spiked, index = with_bad_reading(y, 5)
    assert tracked(name, spiked + 0.01 * randn(*y.shape, dtype=y.dtype), A).records["outliers"].nonzero().tolist() == [
        [0, WHEN, index]
    ]
