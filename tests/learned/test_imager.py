"""The learned filter's parts, against dense algebra."""

import math

import numpy as np
import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import Tracker
from torch_sparse_kf.data import generated_scene, instrument_names
from torch_sparse_kf.data.simulators.windows import ClipWindows
from torch_sparse_kf.operators import (
    Blocks,
    CartesianMRI,
    CodedExposure,
    Dense,
    Hadamard,
    Noiselet,
    NonCartesianMRI,
    PixelMask,
    golden_angle_spokes,
    ring_coils,
)
from unrolled import LearnedImager, Recipe, pretrained
from unrolled.imaging.data_consistency import DataConsistency, OperatorStatistics
from unrolled.imaging.imager import uncertainty_loss
from unrolled.training.batches import simulated_batch
from unrolled.training.random_instruments import INSTRUMENTS

OPERATORS = {
    "noiselet": lambda: Noiselet((4, 4), 0.5),
    "mask": lambda: PixelMask((4, 5), 0.5),
    "blocks": lambda: Blocks(randn(2, 4), (4, 6)),
    "snapshot": lambda: CodedExposure(randn(3, 4, 5).abs()),
    "cartesian": lambda: CartesianMRI(randn(4, 5) > 0, ring_coils((4, 5), 2)),
    "radial": lambda: NonCartesianMRI(golden_angle_spokes((4, 4), spokes=2), (4, 4)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_the_data_step_is_the_kalman_gain(name):
    A, dtype = OPERATORS[name]().flattened(), torch.complex128 if name in ("cartesian", "radial") else torch.float64
    x, truth = (randn(1, *A.in_shape, dtype=dtype, seed=seed) for seed in (1, 2))
    y, variance, noise_var = A(truth), randn(1, *A.in_shape, seed=3).exp(), torch.tensor([0.3]).double()
    data = DataConsistency(y, A, x, steps=60)
    planes = data.prediction
    stepped = data.restore(planes + data.kalman_step(data.correction(planes), data.maps(variance), noise_var))

    # Each row's noise is in proportion to what the preconditioner divides it by.
    matrix, weights = A.matrix(y)[0], A.precondition(torch.eye(A.out_size, dtype=dtype))
    cross = variance.flatten()[:, None] * matrix.mH
    gain = cross @ torch.linalg.inv(matrix @ cross + 0.3 * torch.linalg.inv(weights))
    assert squared_relative_error(stepped.flatten(), x.flatten() + gain @ (y - A(x))[0]) < 1e-5


def revisiting():
    """The shipped camera weights, whose stages revisit the last frame's operator."""
    return pretrained("learned-camera", noise_var=1e-6)


@torch.no_grad()
def test_revisiting_keeps_a_still_scene_closer_to_the_last_measurements():
    x, A, tracker = generated_scene(1, (32, 32))[None].expand(1, 2, -1, -1), Noiselet((32, 32)), revisiting()
    y = measure(A, x)
    state = tracker.step(y[:, 0], A)[1]
    kept, forgotten = (tracker.step(y[:, 1], A, start)[0] for start in (state, state.replace(operator=None)))
    assert squared_relative_error(A.at(0)(kept), y[:, 0]) < 0.5 * squared_relative_error(A.at(0)(forgotten), y[:, 0])
    assert squared_relative_error(kept, x[:, 1]) < squared_relative_error(forgotten, x[:, 1])


@pytest.mark.parametrize("name", ["noiselet", "mask", "blocks", "mirrors"])
@torch.no_grad()
def test_a_stored_state_brings_back_the_last_operator_with_its_missing_rows(name, tmp_path):
    A = Dense((randn(1, 3, 12, 20) > 0).double(), (4, 5)) if name == "mirrors" else OPERATORS[name]()
    tracker, y = revisiting(), measure(A, randn(2, 1, *A.in_shape) + 0.1 * randn(2, 3, *A.in_shape, seed=1))
    y[0, 1, :3] = math.nan
    state = tracker.step(y[:, 1], A, tracker.step(y[:, 0], A)[1])[1]
    loaded = state
    for _ in range(2):  # a state that was only read is written whole again
        loaded.save(tmp_path / "state")
        loaded = tracker.load_state(tmp_path / "state")
    assert torch.equal(tracker.step(y[:, 2], A, loaded)[0], tracker.step(y[:, 2], A, state)[0])


@pytest.mark.parametrize("options", [{"revisit": [0]}, {"revisit": [8]}, {"revisit": [1], "planes": "frames"}])
def test_only_later_stages_of_single_images_revisit(options):
    with pytest.raises(ValueError, match="revisit takes stages 1 to 7"):
        LearnedImager(**options)


def test_a_survey_tells_mixtures_coarse_patterns_and_masks_apart():
    y = torch.zeros(1, 4096)
    mixture, coarse, mask = (OperatorStatistics(kind((128, 128)), y) for kind in (Noiselet, Hadamard, PixelMask))
    assert [float(each.rate) for each in (mixture, coarse, mask)] == pytest.approx([0.25] * 3, abs=0.02)
    assert float(mixture.peak) < 0.35
    assert float(coarse.peak) == float(mask.peak) == pytest.approx(1, abs=1e-4)
    assert (float(coarse.diagonal), float(mask.diagonal)) == pytest.approx((0.5, 1), abs=0.2)
    redrawn = OperatorStatistics(Noiselet((128, 128)).at(1), y)
    assert mixture.compared(mixture.seen)[0][0, 0] == 0
    assert mixture.compared(redrawn.seen)[0][0, 0] == pytest.approx(0.75, abs=0.05)


def test_a_survey_finds_the_noise_in_the_image_for_any_size_of_the_rows():
    matrix, y = randn(64, 256) / 16, torch.zeros(1, 64).double()
    assert OperatorStatistics(Dense(10 * matrix, (16, 16)), y).noise_gain == pytest.approx(0.01, rel=0.1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_the_loss_of_the_error_bars_is_least_at_the_true_deviation(dtype):
    error, sizes = 0.2 * randn(1, 20_000, dtype=dtype), torch.linspace(0.1, 0.3, 41).double()
    losses = torch.stack([uncertainty_loss(error, size.expand(error.shape), torch.ones(1), None) for size in sizes])
    assert sizes[losses.argmin()] == pytest.approx(0.2, abs=0.006)


@pytest.mark.slow
@torch.no_grad()
def test_it_starts_about_as_good_as_the_weights_that_it_adopts():
    x, A, old, new = generated_scene(5, (32, 32))[None], Noiselet((32, 32)), pretrained(), LearnedImager(passes=1)
    y, untrained = measure(A, x), squared_relative_error(Tracker(new)(measure(A, x), A).x, x)
    new.adopt(old.filter)
    assert squared_relative_error(Tracker(new)(y, A).x, x) < min(
        2 * squared_relative_error(old(y, A).x, x), untrained / 2
    )
    with pytest.raises(ValueError, match="48 channels"):
        new.adopt(pretrained("learned-fast").filter)


def recipe_for(instrument, noise_var, **fields):
    return Recipe(
        data=[], operators=[instrument], noise_var=noise_var, **{"rate": [0.1, 0.5], "batch_size": 2} | fields
    )


@pytest.mark.slow
@pytest.mark.parametrize("instrument", [*INSTRUMENTS, *instrument_names()])
def test_simulated_batches_are_seeded_measurements_of_their_truth(instrument):
    windows = ClipWindows([generated_scene(40, (24, 24))], frames=2, crop=16, augment=True)
    recipe = recipe_for(instrument, 1e-2, frames=2, cut_probability=0.3, still_probability=0.3)
    batches = [simulated_batch(windows, recipe, index) for index in range(25)]
    kinds = set()
    for batch in batches:
        noise = batch["y"] - measure(batch["A"], batch["x"]).flatten(2)
        assert math.log(noise.abs().square().mean() / 1e-2) == pytest.approx(0, abs=0.5)
        kinds.add((type(batch["A"]), batch["A"].in_shape))
    assert len(kinds) > 1 or instrument not in INSTRUMENTS
    assert_close(batches[3]["y"], simulated_batch(windows, recipe, 3)["y"], atol=0, rtol=0)


@pytest.mark.parametrize(
    ("planes", "A", "message"),
    [
        ("real", OPERATORS["cartesian"], "learned-mri"),
        ("real", OPERATORS["snapshot"], "learned-snapshot"),
        ("complex", OPERATORS["mask"], "learned-camera"),
        ("real", lambda: Dense(torch.ones(2, 4)), "give A an image shape"),
    ],
)
def test_a_signal_of_another_kind_is_sent_to_the_right_weights(planes, A, message):
    with pytest.raises(ValueError, match=message):
        LearnedImager(planes=planes, stages=1, channels=4)(None, torch.ones(1, A().out_size), A())


@pytest.mark.parametrize("noise_var", [-1.0, np.inf])
def test_a_bad_noise_variance_is_refused(noise_var):
    with pytest.raises(ValueError, match="noise_var must be"):
        LearnedImager(noise_var=noise_var)


def test_with_full_gains_the_smoother_carries_the_newest_frame_back_along_the_flow():
    x, flows = randn(1, 8, 12), torch.zeros(1, 2, 2, 4, 6).double()
    flows[:, :, 0] = 1  # each frame is the one before, moved left by a pixel
    earlier, gains = randn(1, 2, 8, 12, seed=1), torch.ones(1, 2, 8, 12)
    imager = LearnedImager(stages=1, channels=4, window=3)
    state = imager.start(x, Noiselet((8, 8))).replace(earlier=earlier, motions=flows, gains=gains)
    assert_close(imager.smoothed(state, 2)[..., 2:], x[..., :-2])
    assert_close(imager.smoothed(state.replace(gains=0 * gains), 2), earlier[:, 0])


def test_a_window_that_skips_frames_turns_round_at_its_ends_and_is_measured_as_it_is_shown():
    windows = ClipWindows([torch.linspace(0, 1, 9)[:, None, None].expand(9, 8, 8)], frames=9, crop=8, augment=False)
    plain, skipping = (
        simulated_batch(
            windows, recipe_for("noiselet", 0.0, rate=0.5, frames=9, skip_probability=share, batch_size=40), 0
        )
        for share in (0.0, 0.8)
    )
    times = (skipping["x"][:, :, 0, 0, None] - plain["x"][0, :, 0, 0]).abs().argmin(2)
    assert set(map(tuple, times[:, :5].tolist())) == {
        (0, 1, 2, 3, 4),
        (0, 2, 4, 6, 8),
        (0, 3, 6, 7, 4),
        (0, 4, 8, 4, 0),
        (0, 5, 6, 1, 4),
    }
    assert_close(skipping["y"], measure(skipping["A"], skipping["x"]))


@pytest.mark.slow
@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_flawed_instruments_differ_from_their_model_by_the_noise_that_they_state(instrument):
    windows = ClipWindows([generated_scene(40, (40, 40))], frames=2, crop=32, augment=True)
    recipe = recipe_for(instrument, 1e-6, flaw_probability=1.0)
    batches = [simulated_batch(windows, recipe, index) for index in range(25)]
    stated, missing = [], 0
    for batch in batches:
        y, clean = batch["y"], measure(batch["A"], batch["x"]).flatten(2)
        measured = y.isfinite() & ((clean != 0) | (batch["A"].at(0).observed(y) is None))
        power = (y - clean).where(measured, 0).abs().square().sum((1, 2)) / measured.sum((1, 2))
        assert (power / batch["noise_var"]).log().abs().max() < 0.7
        stated, missing = [*stated, float(batch["noise_var"].max())], missing + bool(y.isnan().any())
    assert max(stated) > 1e-5
    assert 0 < missing < len(batches)
    assert_close(batches[3]["y"], simulated_batch(windows, recipe, 3)["y"], atol=0, rtol=0, equal_nan=True)
