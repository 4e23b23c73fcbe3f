"""What the shipped learned-camera, learned-mri and learned-snapshot promise."""

import functools
import math
from importlib import resources

import numpy as np
import pytest
import torch
import yaml
from drawn_scenes import moving_points, scrolling_text
from problems import measure, randn, squared_relative_error
from protocols import mri

from torch_sparse_kf import Tracker, choose_filter, make_filter
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Clip, Sensing, generated_scene, save_measurements
from torch_sparse_kf.evaluation import coverage, nmse
from torch_sparse_kf.operators import (
    Blocks,
    CartesianMRI,
    CodedExposure,
    Convolution,
    Dense,
    FunctionOperator,
    Hadamard,
    NonCartesianMRI,
    PixelMask,
    Scrambled,
    golden_angle_spokes,
    random_lines,
    ring_coils,
)
from unrolled import Recipe, load_tracker, pretrained, train
from unrolled.training.checkpoints import read_checkpoint

NAMES = ("learned-camera", "learned-mri", "learned-snapshot")
ODD, FRAMES, DEVIATION = (45, 38), 8, 0.01
INSTRUMENTS = {
    "scrambled": ("learned-camera", lambda: Scrambled(ODD)),
    "scrambled, rate 0.02": ("learned-camera", lambda: Scrambled((64, 64), 0.02)),
    "coarsest hadamard": ("learned-camera", lambda: Hadamard((32, 64))),
    "random hadamard": ("learned-camera", lambda: Hadamard((32, 64), fixed=1)),
    "pixel mask": ("learned-camera", lambda: PixelMask(ODD)),
    "blocks": ("learned-camera", lambda: Blocks(randn(16, 64) / 8, ODD)),
    "one coil": ("learned-mri", lambda: CartesianMRI(random_lines(ODD, FRAMES, 4, centre=4))),
    "32 coils": ("learned-mri", lambda: CartesianMRI(random_lines(ODD, FRAMES, 8, centre=2), ring_coils(ODD, 32))),
    "radial": ("learned-mri", lambda: NonCartesianMRI(golden_angle_spokes(ODD, FRAMES, 7), ODD, ring_coils(ODD, 4))),
    "4 frames": ("learned-snapshot", lambda: CodedExposure(randn(4, *ODD) > 0)),
    "16 frames": ("learned-snapshot", lambda: CodedExposure(randn(16, *ODD) > 0)),
}
ONE_OF_EACH = ("scrambled", "one coil", "4 frames")
# The measured limits of the shipped weights, which docs/models.md states.
DECIBELS_BEHIND = {("one coil", "tv-window"): 1.5}


def decibels_behind(estimate, rival, x):
    return 10 * math.log10(squared_relative_error(estimate, x) / squared_relative_error(rival, x))


def case(instrument, deviation=DEVIATION, steps=None):
    """The weights' name, the truth, y and A."""
    name, A = INSTRUMENTS[instrument][0], INSTRUMENTS[instrument][1]()
    count = A.in_size // math.prod(A.in_shape[-2:])
    x = generated_scene(count * (steps or (FRAMES if count == 1 else 2)), A.in_shape[-2:], seed=5)
    x = ((x + 1) / 2).reshape(1, -1, *A.in_shape)
    x = x * torch.exp(1j * mri.phase(x[0], rough=False)) if A.is_complex else x
    y = measure(A, x)
    return name, x, y + deviation * randn(*y.shape, dtype=y.dtype), A


@pytest.mark.parametrize("name", [*NAMES, "learned-mri-fast"])
def test_the_weights_are_small_and_come_from_their_recipe(name):
    package = resources.files("unrolled")
    assert len((package / f"weights/{name}.safetensors").read_bytes()) < 4_000_000
    recipe = yaml.safe_load((package / f"training/recipes/{name}.yaml").read_text())
    assert read_checkpoint(package / f"weights/{name}.safetensors")[0]["options"] == recipe["options"]


@functools.cache
@torch.no_grad()
def by_auto(instrument):
    _, _, y, A = case(instrument)
    return Tracker(make_filter("auto", A.in_shape, noise_var=DEVIATION**2, operator=A))(y, A, record=["std"])


@pytest.mark.slow
@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_auto_takes_the_instruments_weights_and_fits_the_data(instrument):
    name, _, _, A = case(instrument)
    assert choose_filter(A) == name
    assert by_auto(instrument).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("instrument", INSTRUMENTS)
@torch.no_grad()
def test_auto_beats_the_classical_filters(instrument):
    _, x, y, A = case(instrument)
    for rival in ("rwl1-df", "tv-window"):
        classical = Tracker(make_filter(rival, A.in_shape, noise_var=DEVIATION**2))(y, A).x
        assert decibels_behind(by_auto(instrument).x, classical, x) < DECIBELS_BEHIND.get((instrument, rival), 0)


@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_the_error_bars_hold(instrument):
    out = by_auto(instrument)
    assert 0.83 < coverage(out.x, case(instrument)[1], out.std).mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "A", "behind"),
    [
        (moving_points, Scrambled((32, 32)), 1.5),
        (moving_points, Hadamard((32, 32), fixed=16), 1.1),
        (moving_points, PixelMask((32, 32)), -1.5),
        (moving_points, Blocks(randn(16, 64).float() / 8, (32, 32)), 1),
        (scrolling_text, Scrambled((32, 32)), -5),
        (scrolling_text, Hadamard((32, 32), fixed=16), -5),
        (scrolling_text, PixelMask((32, 32)), -2),
        (scrolling_text, Blocks(randn(16, 64).float() / 8, (32, 32)), -5),
    ],
)
@torch.no_grad()
def test_auto_is_near_tv_window_on_points_and_ahead_on_text(scene, A, behind):
    y = measure(A, x := scene()[None])
    y = y + DEVIATION * randn(*y.shape).float()
    filters = (make_filter(name, A.in_shape, noise_var=DEVIATION**2, operator=A) for name in ("auto", "tv-window"))
    assert decibels_behind(*(Tracker(step)(y, A).x for step in filters), x) < behind


@pytest.mark.parametrize(
    ("A", "options", "name"),
    [
        (Dense(torch.ones(3, 9)), {}, "rwl1-df"),
        (Dense(torch.ones(3, 9)), {"lag": 2}, "homotopy-kalman"),
        (FunctionOperator(lambda x: x.cumsum(-1), (32, 32)), {}, "tv-window"),
        (Scrambled((32, 32)), {"complex_data": True}, "rwl1-df"),
        (Dense(torch.ones(3, 400), (20, 20)), {}, "tv-window"),
        (Dense(randn(30, 100), (10, 10)), {}, "rwl1-df"),
        (Scrambled((32, 32)), {"lag": 3}, "learned-camera"),
        (CodedExposure(torch.ones(64, 32, 32)), {}, "tv-window"),
        (CodedExposure(torch.ones(8, 32, 32)), {"lag": 1}, "tv-window"),
    ],
)
def test_auto_takes_a_classical_filter_where_no_weights_fit(A, options, name):
    assert choose_filter(A, **options) == name


@pytest.mark.slow
@pytest.mark.parametrize("instrument", ONE_OF_EACH)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_scale_the_estimate_and_its_error_bars(instrument, factor):
    name, _, y, A = case(instrument, steps=2)
    plain, scaled = (
        pretrained(name, noise_var=(unit * DEVIATION) ** 2)(unit * y, A if A.frames is None else A.at(0)).state
        for unit in (1, factor)
    )
    assert squared_relative_error(scaled.x / factor, plain.x) < 1e-8
    assert squared_relative_error(scaled.std / factor, plain.std) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("instrument", "loss"), [("scrambled", 2.6), ("one coil", 1)])
def test_an_unknown_noise_level_is_estimated(instrument, loss):
    name, x, y, A = case(instrument, deviation=0.05)
    blind, told = pretrained(name)(y, A), pretrained(name, noise_var=0.05**2)(y, A)
    assert 0.025 < blind.state.noise_var.sqrt() < 0.1
    assert decibels_behind(blind.x, told.x, x) < loss


@pytest.mark.slow
@pytest.mark.parametrize(("instrument", "gain"), [("scrambled", 1), ("one coil", 0.2)])
def test_a_lag_gains(instrument, gain):
    name, x, y, A = case(instrument)
    causal, lagged = (pretrained(name, noise_var=DEVIATION**2, lag=lag)(y, A).x for lag in (0, 3))
    assert torch.equal(causal[:, -1], lagged[:, -1])
    assert decibels_behind(lagged[:, :-3], causal[:, :-3], x[:, :-3]) < -gain


@pytest.mark.slow
@torch.no_grad()
def test_a_spot_that_comes_and_goes_keeps_its_contrast():
    plain = (generated_scene(1, (64, 64), seed=5).expand(9, -1, -1) + 1) / 2
    spotted, place = plain.clone(), (slice(6, 9), slice(20, 23), slice(40, 43))
    spotted[place] += 0.5

    def contrast(name):
        scans = (mri.simulate("spot", series, coils=8, acceleration=4) for series in (spotted, plain))
        on, off = (Tracker(make_filter(name, (64, 64), noise_var=c.noise_var))(c.y, c.A).x[0].abs() for c in scans)
        return (on - off)[place].mean()

    assert contrast("learned-mri") >= contrast("tv-window") - 0.01 * 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instrument", "name"), [("hadamard", NAMES[0]), ("cartesian-mri", NAMES[1]), ("snapshot", NAMES[2])]
)
def test_one_command_fine_tunes_on_a_recording_of_any_instrument(instrument, name, tmp_path):
    np.save(tmp_path / "clip.npy", generated_scene(4, (32, 32)).numpy())
    save_measurements(file := tmp_path / "m.npz", Clip(tmp_path / "clip.npy"), Sensing(operator=instrument))
    short = ["--epochs=1", "--epoch-batches=1", "--frames=2"]
    assert main(["train", "--recipe", "fine-tune", "--data", str(file), "-o", str(tmp_path / "run"), *short]) == 0
    shipped, tuned = pretrained(name).state_dict(), load_tracker(tmp_path / "run" / "last.ckpt").state_dict()
    moved = max((tuned[key] - shipped[key]).abs().max() for key in shipped)
    assert 0 < moved < 1e-3
    flags = ["--checkpoint", str(tmp_path / "run" / "tracker.safetensors"), "--std", str(tmp_path / "std.npy")]
    assert main(["track", str(file), "-o", str(tmp_path / "x.npy"), *flags]) == 0
    assert np.load(tmp_path / "std.npy").shape == np.load(tmp_path / "x.npy").shape == (4, 32, 32)


@pytest.mark.slow
def test_fine_tuning_that_does_harm_keeps_the_shipped_weights(tmp_path):
    np.save(tmp_path / "clip.npy", generated_scene(2, (32, 32)).numpy())
    save_measurements(file := tmp_path / "m.npz", Clip(tmp_path / "clip.npy"), Sensing())
    settings = {"source": "measurements", "model": "auto", "epochs": 1, "epoch_batches": 2, "lr": 0.05}
    kept = train(Recipe(data=str(file), output=str(tmp_path / "run"), **settings), progress=False)
    torch.testing.assert_close(kept.state_dict(), pretrained("learned-camera").state_dict(), atol=0, rtol=0)


@pytest.mark.slow
@torch.no_grad()
def test_under_fixed_patterns_no_frame_is_far_worse_than_the_one_before():
    x, A = generated_scene(36, (32, 32))[None], Scrambled((32, 32), redraw=False)
    errors = 10 * nmse(pretrained("learned-camera", noise_var=1e-4)(measure(A, x), A).x, x)[0].log10()
    assert errors.diff().max() < 1.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "A"),
    [
        ("learned-camera", Hadamard((32, 32))),
        ("learned-mri", CartesianMRI(random_lines((32, 32), 1, 3)[0], ring_coils((32, 32), 4))),
    ],
)
@torch.no_grad()
def test_under_fixed_patterns_the_error_of_a_still_scene_settles(name, A):
    x = ((generated_scene(1, (32, 32)) + 1) / 2).expand(1, 128, -1, -1)
    y = measure(A, x := x + 0j if A.is_complex else x)
    estimate = pretrained(name, noise_var=DEVIATION**2)(y + DEVIATION * randn(*y.shape, dtype=y.dtype), A).x
    first, _, third, last = estimate.chunk(4, 1)
    assert decibels_behind(last, third, x[:, :32]) < 0.2
    assert decibels_behind(last, first, x[:, :32]) < 1


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["cropped", "circular", "open"])
@torch.no_grad()
def test_a_declared_blur_converges_and_an_undeclared_one_is_good_or_flagged(boundary):
    taps = torch.tensor([1.0, 4, 6, 4, 1]) / 16
    A = Convolution(taps.outer(taps), (24, 24), boundary=boundary)
    y = measure(A, x := (generated_scene(3, A.in_shape)[None] + 1) / 2)
    tracker = pretrained("learned-camera", noise_var=1e-6)
    declared, hidden = (tracker(y, each) for each in (A, FunctionOperator(A.forward, A.in_shape)))
    assert declared.converged.all()
    assert nmse(declared.x, x).max() < 0.01
    assert (~hidden.converged | (nmse(hidden.x, x) < 0.01)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("instrument", "value"), [("scrambled", 0), ("pixel mask", 1.5), ("32 coils", 0), ("4 frames", 0)]
)
@pytest.mark.parametrize("when", [0, 2])
@torch.no_grad()
def test_error_bars_outlive_a_frame_of_zeros_or_a_saturated_one(instrument, value, when):
    name, x, y, A = case(instrument, steps=None if "frames" not in instrument else 4)
    y[:, when] = value
    out = pretrained(name, noise_var=DEVIATION**2)(y[:, :4], A, record=["std"])
    assert (out.std > 0).all()
    assert coverage(out.x, x[:, :4], out.std)[0, when or 1 :].min() > 0.75
