"""Training on what users have: partial truth, sequences of vectors, and recordings."""

import math
import tracemalloc

import lightning
import numpy as np
import pytest
import torch
import yaml
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.tuner import Tuner
from problems import measure, randn, sparse_sequence
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_sparse_kf import BPDNDF, Filter, KalmanFilter, Tracker
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Clip, Sensing, generated_scene, save_measurements
from torch_sparse_kf.operators import CartesianMRI, Scrambled, ring_coils
from torch_sparse_kf.operators.measured import held_out
from unrolled import (
    LearnedFilter,
    SequenceDataModule,
    TrackerModule,
    UnrolledFISTA,
    load_tracker,
    predict,
)
from unrolled.training.data_module import MeasurementDataModule
from unrolled.training.devices import quiet_lightning
from unrolled.training.losses import against_truth, pooled


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return lightning.Trainer(
        **({"accelerator": "cpu", "max_epochs": 1, "enable_model_summary": False} | quiet | options)
    )


@pytest.fixture(autouse=True)
def _quiet():
    with quiet_lightning():
        yield


def loader(*batches):
    return DataLoader(batches, batch_size=None)


def validation_db(module, batch):
    return trainer().validate(module, loader(batch), verbose=False)[0]["val_db"]


def test_only_the_known_truth_is_scored():
    x, y, A = sparse_sequence()
    module, padded = TrackerModule(Tracker(BPDNDF(solver=UnrolledFISTA(3)).learn())), x.clone()
    padded[:, 2:] = math.nan
    short = validation_db(module, {"x": x[:, :2], "y": y[:, :2], "A": A[:, :2]})
    assert validation_db(module, {"x": padded, "y": y, "A": A}) == pytest.approx(short)
    padded[0, 0, :7], before = math.nan, [parameter.clone() for parameter in module.parameters()]
    trainer().fit(module, loader({"x": padded, "y": y, "A": A}))
    assert all(parameter.isfinite().all() for parameter in module.parameters())
    assert not all(map(torch.equal, before, module.parameters()))


def test_sparse_labels_are_scored_where_they_are():
    score = against_truth(torch.tensor([[1.0, 9.0], [5.0, 5.0]]), torch.tensor([[2.0, math.nan], [math.nan] * 2]))
    assert pooled([score]).value.item() == pytest.approx(math.log(1 / 4 + 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", ["adam", "muon"])
def test_lightning_finds_a_learning_rate(optimizer, tmp_path):
    x, A = generated_scene(2, (8, 8))[None], Scrambled((8, 8))
    tracker = Tracker(LearnedFilter(stages=1, channels=4, hidden=2))
    module, before = TrackerModule(tracker, optimizer=optimizer), [part.clone() for part in tracker.parameters()]
    errors, step = [], module.training_step
    module.training_step = lambda *batch: errors.append(step(*batch)) or errors[-1]  # the search keeps only a blend
    batches = loader(*[{"x": x, "y": measure(A, x), "A": A}] * 30)
    search = Tuner(trainer(default_root_dir=tmp_path)).lr_find(module, batches, min_lr=1e-5, num_training=30)
    rates = search.results["lr"]
    assert len(rates) > 20
    assert rates == sorted(set(rates))
    assert min(errors[10:]) < 0.9 * errors[3]
    assert module.lr == search.suggestion()
    assert_close(list(tracker.parameters()), before)


class Gain(Filter):
    def __init__(self, weight):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.tensor(weight))

    def update(self, state, y, A):
        return state.replace(x=self.weight * y)


@pytest.mark.parametrize(("weight", "gradient"), [(5.0, 0.5), (1.5, 1.0)])
def test_gradients_are_clipped_at_their_true_size_under_a_scaler(weight, gradient):
    seen = []

    class Watch(lightning.Callback):
        def on_before_optimizer_step(self, trainer, module, optimizer):
            seen.append(module.tracker.filter.weight.grad.item())

    scaling, x = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")), torch.ones(1, 1, 2)
    run = trainer(plugins=[scaling], callbacks=[Watch()])
    run.fit(TrackerModule(Tracker(Gain(weight))), loader({"x": x, "y": x, "A": torch.eye(2)}))
    assert seen == [pytest.approx(gradient, rel=1e-3)]  # 2 / (weight - 1), and at most 1


def random_walk(frames, seed, process_var=0.04, noise_var=0.5):
    x = process_var**0.5 * randn(frames, 3, seed=seed).cumsum(0)
    return x, x + noise_var**0.5 * randn(frames, 3, seed=seed + 1000)


@pytest.mark.slow
def test_the_command_fits_both_variances_to_readings_of_unequal_length(tmp_path):
    (folder := tmp_path / "readings").mkdir()
    for seed in range(40):
        np.savez(folder / f"{seed}.npz", y=random_walk(60 + 2 * seed, seed)[1], A=np.eye(3))
    flags = ["--data", str(folder), "--frames", "30", "--batch-size", "64", "--epochs", "3"]
    assert main(["train", "--recipe", "kalman", *flags, "-o", str(tmp_path / "run")]) == 0
    assert yaml.safe_load((tmp_path / "run" / "recipe.yaml").read_text())["loss"] == "likelihood"
    constants = load_tracker(tmp_path / "run" / "last.ckpt").filter.constants()
    assert constants["process_var"](torch.ones(1)).item() == pytest.approx(0.04, rel=0.1)
    assert constants["noise_var"](torch.ones(1)).tolist() == pytest.approx([0.5] * 3, rel=0.1)


def test_sequences_are_padded_and_their_controls_reach_the_filter():
    control = randn(9, 3)
    x = control.cumsum(0)
    labelled = {"y": torch.full_like(x, math.nan), "x": x, "control": control}
    data = SequenceDataModule([labelled, x[:4]], [labelled], batch_size=32)
    data.setup("fit")
    batch = next(iter(data.train_dataloader()))
    short = batch["y"][:, 0, 0].isfinite()
    assert 0 < short.sum() < 32
    assert batch["y"][short, 4:].isnan().all() and batch["x"][short].isnan().all()  # noqa: PT018
    assert not batch["control"][short].any()
    exact = 10 * math.log10(1e-4)
    assert validation_db(TrackerModule(Tracker(KalmanFilter(1.0, 1.0))), batch) == pytest.approx(exact)


@pytest.mark.parametrize(
    ("sequences", "message"),
    [
        ([torch.ones(5)], r"must have shape \(T, M\)"),
        ([torch.ones(9, 2), torch.ones(9, 3)], "matrices of one size"),
        ([{"y": torch.ones(9, 2), "x": torch.ones(8, 2)}], r"x of sequence 0 must have shape \(9, 2\)"),
        ([{"y": torch.ones(9, 2), "A": torch.ones(3, 4)}], "does not fit y"),
        ([{"y": torch.ones(9, 2), "u": torch.ones(9, 2)}], "may hold A, x and control"),
    ],
)
def test_sequences_that_do_not_fit_are_named(sequences, message):
    with pytest.raises(ValueError, match=message):
        SequenceDataModule(sequences).setup("fit")


@pytest.mark.parametrize("hidden", ["._take.npz", ".partial-take.npz"])
def test_hidden_files_in_a_folder_are_not_read(hidden, tmp_path):
    np.savez(tmp_path / "take.npz", y=np.ones((20, 2), np.float32), A=np.eye(2, dtype=np.float32))
    (tmp_path / hidden).write_bytes(b"not an archive")
    data = SequenceDataModule(tmp_path, frames=5, batch_size=3)
    data.setup("fit")
    assert next(iter(data.train_dataloader()))["y"].shape == (3, 5, 2)


def test_coils_lose_the_same_samples_and_keep_the_centre():
    A = CartesianMRI(randn(32, 32) > -0.5, ring_coils((32, 32), 4)).flattened()
    y = A(2 + generated_scene(1, (32, 32)))
    held = held_out(y, A, 0.5, torch.Generator().manual_seed(0))
    assert (held.view(4, -1) == held.view(4, -1)[0]).all()
    assert not (held & ~A.observed(y)).any()
    assert not held[0, y.abs().argmax()]
    assert held.sum() / A.observed(y).sum() == pytest.approx(0.5, abs=0.06)


@pytest.fixture
def seeded_files(tmp_path):
    """Tiny files that stand for 40 matrices of 0.5 MB each."""
    np.save(clip := tmp_path / "clip.npy", generated_scene(40, (16, 16)).numpy())
    for index in range(4):
        sensing = Sensing(operator="gaussian", rate=1.0, noise_var=1e-4 * (1 + index))
        save_measurements(tmp_path / "files" / f"{index}.npz", Clip(clip), sensing)
    return tmp_path / "files"


def peak_megabytes(job):
    tracemalloc.start()  # it sees NumPy's arrays, in which the matrices are drawn
    try:
        job()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


@pytest.mark.slow
def test_files_that_differ_in_noise_are_one_batch_and_their_matrices_are_not_kept(seeded_files, tmp_path):
    batches = []

    class Counting(Filter):
        def update(self, state, y, A):
            batches.append(len(y))
            return state.replace(x=A.adjoint(y))

    tracker = Tracker(Counting())
    predict(tracker, [seeded_files / "0.npz"], tmp_path / "first", accelerator="cpu")  # imports are not the point
    batches.clear()
    assert peak_megabytes(lambda: predict(tracker, seeded_files, tmp_path / "out", accelerator="cpu")) < 15
    assert batches == [4] * 40
    assert peak_megabytes(lambda: MeasurementDataModule(seeded_files, frames=4).setup("fit")) < 15
