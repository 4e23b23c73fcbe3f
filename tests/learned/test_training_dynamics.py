"""What a batch may hold, the losses for dynamics, the default rates, and the long validation run."""

import math

import lightning
import pytest
import torch
from problems import measure, randn, sparse_sequence, squared_relative_error
from torch import nn
from torch.distributions import MultivariateNormal, Normal
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_sparse_kf import BPDN, BPDNDF, Belief, Filter, KalmanFilter, Tracker
from torch_sparse_kf.data import generated_scene, moving_targets
from torch_sparse_kf.operators import Dense, Scrambled
from unrolled import (
    LISTA,
    LinearDynamics,
    SequenceDataModule,
    TrackerModule,
    UnrolledFISTA,
    VideoDataModule,
    collate,
)

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore::torch_sparse_kf.ConvergenceWarning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
FLOOR = 1e-4  # of a frame's power, under the logarithm


def trainer(**options):
    return lightning.Trainer(**{"max_epochs": 1, "accelerator": "cpu"} | QUIET | options)


def loader(*batches):
    return DataLoader(batches, batch_size=None, generator=torch.Generator())


def loss_of(module, batch, **options):
    return trainer(**options).validate(module, loader(batch), verbose=False)[0]["val_db"] * math.log(10) / 10


def predicted(tracker, batch):
    return trainer().predict(TrackerModule(tracker), loader(batch))[0]


def log_error(estimate, truth):
    return ((estimate - truth).square().sum(-1) / truth.square().sum(-1) + FLOOR).log()


class Landweber(Filter):
    def __init__(self, dynamics=None, step=1.0, noise_var=None):
        super().__init__(dynamics)
        self.step, self.noise_var = nn.Parameter(torch.tensor(step)), noise_var

    def update(self, state, y, A):
        return state.replace(x=state.x + self.step * A.adjoint(y - A(state.x)))


@pytest.mark.parametrize("form", ["tensor", "list", "operators", "collated", "collated operators"])
def test_each_sample_is_tracked_with_its_own_dynamics(form):
    y, A, F = randn(3, 3, 2), randn(3, 2, 4, seed=1), randn(3, 4, 4, seed=2)  # as many samples as frames
    given = [Dense(each) for each in F] if "operators" in form else F[:, None] if form == "tensor" else list(F)
    batch = {"y": y, "A": A[:, None], "dynamics": given}
    if "collated" in form:
        batch = collate([{"y": y[b], "A": A[b], "dynamics": given[b]} for b in range(3)])
    x = torch.cat([Tracker(KalmanFilter(1.0, 1.0, dynamics=F[b]))(y[b, None], A[b]).x for b in range(3)])
    tracker = Tracker(KalmanFilter(1.0, 1.0))
    assert_close(predicted(tracker, batch), x)
    assert loss_of(TrackerModule(tracker), batch | {"x": x}) == pytest.approx(math.log(FLOOR))


def test_a_simulation_brings_its_dynamics_unless_the_filter_learns_its_own():
    scenes = [moving_targets(4, batch=2, size=5, targets=2, measurements=12, seed=seed) for seed in range(2)]
    tracker = Tracker(Landweber(step=0.3))
    for scene in scenes:
        x = Tracker(Landweber(scene.dynamics, 0.3))(scene.y, scene.A).x
        assert loss_of(TrackerModule(tracker), scene) == pytest.approx(log_error(x, scene.x).mean().item(), rel=1e-4)
    learner = TrackerModule(Tracker(Landweber(LinearDynamics(25), 0.3)))
    trainer().fit(learner, loader(*scenes))
    assert learner.tracker.filter.dynamics.change.any()
    with pytest.raises(ValueError, match="being learned"):
        loss_of(learner, {key: getattr(scenes[0], key) for key in ("x", "y", "A", "dynamics")})


def test_controls_of_any_size_and_time_steps_reach_the_dynamics():
    G, u, dt = randn(2, 3), randn(9, 2, seed=1), randn(9, seed=2).exp()
    x = (dt[:, None] * u @ G).cumsum(0)
    sequence = {"y": torch.full_like(x, math.nan), "x": x, "control": u, "dt": dt}
    data = SequenceDataModule([sequence, {key: part[:4] for key, part in sequence.items()}], [sequence])
    data.setup("fit")
    module = TrackerModule(Tracker(KalmanFilter(1.0, 1.0, dynamics=lambda x, u, dt: x + dt * u @ G)))
    assert loss_of(module, next(iter(data.train_dataloader()))) == pytest.approx(math.log(FLOOR))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": 1}, "control.*got 'u'"),
        ({"dynamics": randn(5, 2, 2)}, "5 matrices for 3 frames"),
        ({"dt": randn(5)}, "dt"),
    ],
)
def test_a_batch_is_refused_for_what_would_be_ignored_or_misread(change, message):
    module, batch = TrackerModule(Tracker(Landweber())), {"y": randn(5, 3, 2), "x": randn(5, 3, 2), "A": torch.eye(2)}
    assert loss_of(module, batch | {"_name": "mine"}) == loss_of(module, batch)
    with pytest.raises(ValueError, match=message):
        loss_of(module, batch | change)


@pytest.mark.parametrize("has_truth", [False, True])
def test_the_loss_prediction_is_the_error_of_the_dynamics_applied_to_each_estimate(has_truth):
    x, y, A, F = randn(2, 4, 3), randn(2, 4, 2, seed=1), randn(2, 3, seed=2), randn(3, 3, seed=3)
    tracker = Tracker(Landweber(F, 0.2))
    estimates, errors = tracker(y, A).x, []
    for k in (1, 2):
        ahead = estimates[:, :-k] @ F.matrix_power(k).T
        errors.append(log_error(ahead, x[:, k:]) if has_truth else log_error(ahead @ A.T, y[:, k:]))
    batch = {"y": y, "A": A} | ({"x": x} if has_truth else {})
    found = loss_of(TrackerModule(tracker, loss="prediction", horizon=2), batch)
    assert found == pytest.approx(torch.cat(errors, 1).mean().item())


@pytest.mark.parametrize("has_variance", [False, True])
def test_any_filter_has_the_gaussian_likelihood_of_its_next_measurement(has_variance):
    y, A, variance = randn(1, 2, 4), randn(4, 3, seed=1), randn(3, seed=2).exp()
    y[0, 1, 3] = math.nan
    moving = (lambda x, u, dt: Belief(x / 2, variance.expand(x.shape))) if has_variance else (lambda x: x / 2)
    tracker = Tracker(Landweber(moving, 0.2, noise_var=0.3))
    mean, seen = A[:3] @ tracker(y[:, :1], A).x[0, 0] / 2, y[0, 1, :3]
    if has_variance:
        expected = MultivariateNormal(mean, A[:3] * variance @ A[:3].T + 0.3 * torch.eye(3)).log_prob(seen)
    else:
        expected = Normal(mean, (seen - mean).square().mean().sqrt()).log_prob(seen).sum()
    found = loss_of(TrackerModule(tracker, loss="likelihood"), {"y": y, "A": A})
    assert found == pytest.approx(-2 / 3 * expected.item(), abs=1e-3)


def travelling(seed, frames=5):
    spikes = randn(16, 8, seed=seed) * (randn(16, 8, seed=seed + 1000) > 0.7)
    x, A = (
        torch.stack([spikes.roll(3 * t, 1) for t in range(frames)], 1),
        randn(frames, 5, 8, seed=seed + 2000) / 5**0.5,
    )
    return x.float(), {"y": torch.einsum("tmn,btn->btm", A, x).float(), "A": A.float()}


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["likelihood", "prediction"])
def test_an_l1_filter_learns_its_dynamics_from_measurements_at_the_default_rates(loss):
    tracker = Tracker(BPDNDF(0.05, 0.2, dynamics=LinearDynamics(8), solver=UnrolledFISTA(3)))
    x, test = travelling(999, frames=40)
    before = squared_relative_error(tracker(**test).x, x)
    trainer().fit(TrackerModule(tracker, loss=loss), loader(*(travelling(seed)[1] for seed in range(60))))
    assert squared_relative_error(tracker(**test).x, x) < before / 4
    assert tracker.filter.solver.log_step.any()


def test_lista_learns_at_the_default_rate():
    x, _, A = sparse_sequence(batch=64 * 81, frames=1, dtype=torch.float32)
    tracker, A = Tracker(BPDN(solver=LISTA(A[0, 0], 4))), A[0, 0]
    test, *batches = ({"x": each, "y": each @ A.T, "A": A} for each in x.split(64))
    before = squared_relative_error(tracker(test["y"], A).x, test["x"])
    trainer().fit(TrackerModule(tracker), loader(*batches))
    assert squared_relative_error(tracker(test["y"], A).x, test["x"]) < before / 2


@pytest.mark.slow
def test_the_defaults_tell_process_noise_from_measurement_noise():
    walks = 0.1 * randn(50 * 16, 10, 3).cumsum(1) + 0.5 * randn(50 * 16, 10, 3, seed=1)
    step = KalmanFilter(1.0, 0.01, initial_var=1e-6).learn("process_var", "noise_var")
    batches = ({"y": y, "A": torch.eye(3)} for y in walks.split(16))
    trainer().fit(TrackerModule(Tracker(step), loss="likelihood"), loader(*batches))
    assert 0.01 * step.noise_var.gain == pytest.approx(0.25, rel=0.2)
    assert step.process_var.gain < 0.04


@pytest.mark.parametrize(("growth", "is_stable"), [(0.9, True), (1.0, True), (1.05, False)])
def test_validation_finds_a_divergence_that_no_reading_shows(growth, is_stable):
    F, A = torch.tensor([[0.9, 0.0], [0.1, growth]]).double(), torch.tensor([[1.0, 0.0]]).double()
    data = SequenceDataModule([1 + randn(400, 1)], A=A, frames=5)
    module = TrackerModule(Tracker(KalmanFilter(1.0, 1.0, initial_var=1.0, dynamics=F)), loss="likelihood")
    assert math.isfinite(trainer().validate(module, data, verbose=False)[0]["val_db"]) == is_stable


@pytest.mark.parametrize(("growth", "is_stable"), [(1.0, True), (1.3, False)])
def test_validation_on_clips_outlasts_their_windows(growth, is_stable):
    data = VideoDataModule([generated_scene(6, (8, 8))], frames=2, crop=8)
    module = TrackerModule(Tracker(Landweber(lambda x: growth * x)))
    assert math.isfinite(trainer().validate(module, data, verbose=False)[0]["val_db"]) == is_stable


def test_later_laps_are_measured_by_the_operators_of_the_first():
    x, A, seen = generated_scene(2, (8, 8))[None], Scrambled((8, 8), 1.0), []
    (step := Landweber()).register_forward_hook(lambda _, inputs, state: seen.append(state.x))
    loss_of(TrackerModule(Tracker(step)), {"x": x, "y": measure(A, x), "A": A, "laps": 2})
    assert_close(torch.cat(seen), x[0].repeat(2, 1, 1))


@pytest.mark.parametrize("holdout", [0.0, 0.2])
def test_sensing_and_the_loss_keep_full_precision_under_autocast(holdout):
    x, A = randn(2, 3, 30).float(), Dense(torch.linalg.qr(randn(30, 30)).Q.float())
    module = TrackerModule(Tracker(Landweber()), sensing=A, holdout=holdout)
    assert loss_of(module, {"x": x}, precision="bf16-mixed") == pytest.approx(loss_of(module, {"x": x}), abs=1e-5)


def test_colour_videos_are_measured_in_colour(tmp_path):
    videos = torch.randint(256, (2, 2, 3, 8, 8), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
    module = TrackerModule(Tracker(Landweber()), sensing=Dense(torch.eye(192), (3, 8, 8)))
    assert_close(trainer().predict(module, loader(videos))[0], videos / 127.5 - 1)
    trainer(logger=lightning.pytorch.loggers.TensorBoardLogger(tmp_path)).fit(module, loader(videos), loader(videos))


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int16, torch.int32, torch.int64])
@pytest.mark.parametrize("as_dataset", [False, True])
def test_pixels_up_to_255_span_the_whole_range_in_any_integer_type(dtype, as_dataset):
    clip = torch.tensor([[0, 51], [204, 255]]).expand(2, 2, 2)
    clips = [clip.to(dtype)[:, None] if as_dataset else clip.to(dtype)]
    (data := VideoDataModule(clips, clips, frames=2, crop=2, augment=False)).setup("fit")
    assert_close(next(iter(data.train_dataloader()))["x"][0], clip / 127.5 - 1)
