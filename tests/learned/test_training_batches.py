"""Sequences of unequal length, in one process and in two, and the data of `compare` as data for training."""

import dataclasses
import math
import sys
from unittest import mock

import lightning
import numpy as np
import pytest
import torch
import yaml
from problems import measure, randn, sparse_sequence, squared_relative_error
from torch.nn import functional
from torch.testing import assert_close
from torch.utils.data import DataLoader

from torch_sparse_kf import BPDNDF, KalmanFilter, TimeVarying, Tracker
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Acquisition, Scene, moving_targets
from torch_sparse_kf.operators import CartesianMRI, Dense, Scrambled, random_lines
from unrolled import (
    LinearDynamics,
    Recipe,
    SequenceDataModule,
    TrackerModule,
    UnrolledFISTA,
    collate,
    load_tracker,
    train,
)

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")
QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
LENGTHS = (6, 3, 2, 4)


def trainer(**options):
    return lightning.Trainer(**{"max_epochs": 1, "accelerator": "cpu"} | QUIET | options)


def loader(*batches):
    return DataLoader(batches, batch_size=None, generator=torch.Generator())


def sequences():
    x, y, A = sparse_sequence(batch=4, frames=6)
    whole = {"x": x, "y": y, "A": A, "control": 0.1 * randn(*x.shape, seed=5)}
    return [{key: part[b, :length] for key, part in whole.items()} for b, length in enumerate(LENGTHS)]


def tracker():
    dynamics = LinearDynamics(20, stable=False)  # the bound clips a gradient, so that of a sum would not be the sum
    return Tracker(BPDNDF(solver=UnrolledFISTA(3), dynamics=dynamics).learn()).double()


def sgd(parameters):
    return torch.optim.SGD(parameters, 0.01, momentum=0.5)


def flat(module):
    return torch.cat([each.detach().flatten() for each in module.parameters()])


@pytest.mark.parametrize("loss", ["error", "prediction", "likelihood", functional.l1_loss])
@pytest.mark.parametrize("padding", [None, 1e30])
def test_a_padded_batch_takes_the_mean_step_of_its_sequences_alone(loss, padding):
    def step(batch):
        module = TrackerModule(tracker(), loss=loss, truncate=None, optimizer=sgd, gradient_clip_val=0)
        trainer().fit(module, loader(batch))
        return flat(module) - flat(tracker())

    batch = collate(items := sequences())
    assert batch["lengths"].tolist() == list(LENGTHS)
    if padding is not None:  # as a user's own, which goes beyond the longest
        for key in ("x", "y", "control"):
            batch[key] = functional.pad(batch[key].nan_to_num(padding), (0, 0, 0, 2), value=padding)
    frames = torch.tensor(LENGTHS).double() - int(loss in ("prediction", "likelihood"))
    assert_close(step(batch), frames @ torch.stack([step(collate([item])) for item in items]) / frames.sum())


def test_a_scan_that_ends_early_is_predicted_as_it_is_alone():
    scans = [CartesianMRI(random_lines((8, 8), frames, 2, centre=2, seed=frames)) for frames in (2, 4)]
    items = [{"y": measure(A, randn(1, A.frames, 8, 8) + 0j)[0], "A": A} for A in scans]
    own = Tracker(BPDNDF(basis="identity", solver=UnrolledFISTA(2)))
    (together,) = trainer().predict(TrackerModule(own), loader(collate(items)))
    for estimate, item in zip(together, items, strict=True):
        assert_close(estimate[: len(item["y"])], own(item["y"][None], item["A"]).x[0])


def test_what_is_shorter_than_its_own_sequence_is_refused():
    first, second = sequences()[:2]
    with pytest.raises(ValueError, match="their control"):
        collate([first, second | {"control": second["control"][:2]}])
    with pytest.raises(ValueError, match="frames"):
        trainer().fit(TrackerModule(tracker()), loader(collate([first, second | {"A": second["A"][:2]}])))


def test_an_instrument_learns_from_clips_of_unequal_length():
    sensing = Dense(torch.nn.Parameter(first := randn(8, 20)).requires_grad_())
    before = first.clone()
    trainer().fit(
        TrackerModule(tracker(), sensing=sensing), loader(collate([{"x": each["x"]} for each in sequences()]))
    )
    assert 0 < (sensing.weight - before).norm() < math.inf


class SaveWeights(lightning.Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_train_end(self, trainer, module):
        torch.save(flat(module), self.folder / f"{trainer.world_size}-{trainer.global_rank}.pt")


@pytest.mark.slow
def test_two_processes_with_unequal_lengths_end_with_the_weights_of_one(tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    items = sequences()
    items[3]["y"][:2] = math.nan  # no gradient at first, in one process only
    for processes, strategy in ((1, "auto"), (2, "ddp_spawn_find_unused_parameters_true")):
        module = TrackerModule(tracker(), loss="prediction", optimizer=sgd)
        data = DataLoader(items, 2 // processes, sampler=InTurn() if processes > 1 else None, collate_fn=collate)
        options = {"devices": processes, "strategy": strategy, "use_distributed_sampler": False}
        trainer(callbacks=[SaveWeights(tmp_path)], **options).fit(module, data)
    alone, first, second = (torch.load(tmp_path / f"{who}.pt") for who in ("1-0", "2-0", "2-1"))
    assert torch.equal(first, second)
    assert_close(first, alone)
    assert (alone - flat(tracker())).norm() > 1e-3


class InTurn:
    def __len__(self):
        return len(LENGTHS) // 2

    def __iter__(self):
        return iter(range(torch.distributed.get_rank(), len(LENGTHS), 2))


SMALL = {"size": 6, "targets": 3, "measurements": 18}


@pytest.fixture
def short_laps(monkeypatch):
    monkeypatch.setattr(SequenceDataModule, "_shortest_lap", 8)


def test_a_scene_is_drawn_anew_for_each_batch_with_its_noise_and_dynamics(short_laps):
    data = SequenceDataModule("moving-targets", frames=4, batch_size=2, rate=0.5, noise_var=0.01, reading={"size": 6})
    data.setup("fit")
    drawn = [*data.val_dataloader()][:3] + [*data.train_dataloader()][:3]
    assert len({float(batch["x"].sum()) for batch in drawn}) == 6
    assert {(batch["y"].shape, batch["noise_var"]) for batch in drawn} == {((2, 4, 18), 0.01)}


@pytest.mark.parametrize("batch", [1, 3])
def test_each_window_of_a_simulation_keeps_its_own_matrices_and_dynamics(batch):
    scene = moving_targets(30, batch=batch, size=6, targets=1, measurements=9, turn_probability=0, noise_var=0)
    (data := SequenceDataModule(scene, frames=3, batch_size=4, epoch_batches=3)).setup("fit")
    for window in (*data.train_dataloader(), next(iter(data.val_dataloader()))):
        x, F = window["x"], window["true_dynamics"]
        assert len(x) == 4
        assert_close(measure(Dense(window["A"]), x), window["y"])
        assert_close(F.at(2)(x[:, 1]), x[:, 2])


@pytest.mark.parametrize("loss", ["error", "prediction"])
@pytest.mark.parametrize("dynamics", [lambda x: x.roll(1, 1), TimeVarying(lambda x, t: x.roll(([1] * 6)[t], 1))])
def test_dynamics_in_a_batch_may_be_a_function(dynamics, loss):
    def validated(F):
        module = TrackerModule(Tracker(BPDNDF(solver=UnrolledFISTA(3))), loss=loss)
        return trainer().validate(module, loader({"x": x, "y": y, "A": A, "dynamics": F, "laps": 2}), verbose=False)

    x, y, A = sparse_sequence(frames=6)
    assert_close(validated(dynamics), validated(torch.eye(20).double().roll(1, 0)))


def test_windows_keep_a_function_as_their_dynamics_unless_it_counts_the_frames():
    scene = moving_targets(30, batch=2, **SMALL)
    (data := SequenceDataModule(dataclasses.replace(scene, dynamics=torch.neg), frames=3)).setup("fit")
    assert next(iter(data.train_dataloader()))["true_dynamics"] is torch.neg
    with pytest.raises(ValueError, match="TimeVarying"):
        SequenceDataModule(dataclasses.replace(scene, dynamics=TimeVarying(torch.roll))).setup("fit")


def test_a_tensor_is_a_signal_that_the_recipe_measures(short_laps, tmp_path):
    x = moving_targets(40, **SMALL).x[0]
    fields = {"options": {"layers": 2}, "epochs": 1, "epoch_batches": 1, "frames": 2, "rate": 0.5}
    with mock.patch.object(TrackerModule, "training_step", autospec=True, return_value=None) as step:
        train(Recipe(data=x, output=str(tmp_path), **fields), progress=False)
    batch = step.call_args.args[1]
    assert (batch["x"].shape, batch["y"].shape) == ((4, 2, 36), (4, 2, 18))
    with pytest.raises(ValueError, match="operators measure clips"):
        train(Recipe(data=x, operators=["gaussian"], output=str(tmp_path / "other")))


def test_each_window_of_arrays_gets_the_patterns_of_its_own_frames():
    x, A = randn(1, 30, 16), Scrambled(16, 0.5)
    (data := SequenceDataModule((x, measure(A, x), A), frames=3, batch_size=4)).setup("fit")
    for window in (next(iter(data.train_dataloader())), next(iter(data.val_dataloader()))):
        assert_close(measure(window["A"], window["x"]), window["y"])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["scene", "simulation", "arrays", "file", "recording"])
def test_train_takes_the_data_of_compare(kind, short_laps, tmp_path):
    scene, test, A = Scene("moving-targets", **SMALL), moving_targets(10, batch=8, **SMALL), Scrambled(36, 0.5)
    one = scene(seed=1, batch=1, frames=100)
    np.savez(tmp_path / "one.npz", x=one.x[0], y=one.y[0], A=one.A[0])
    data = {
        "scene": scene,
        "simulation": scene(seed=1, frames=20),
        "arrays": (one.x, measure(A, one.x), A),
        "file": str(tmp_path / "one.npz"),
        "recording": Acquisition.of(one.y, one.A),
    }[kind]
    options = {"layers": 3} | ({"basis": "identity"} if kind == "recording" else {})
    fields = {"model": "bpdn-df", "options": options, "epochs": 1, "epoch_batches": 20, "frames": 4, "lr": 0.05}
    trained = train(Recipe(data=data, output=str(tmp_path / "run"), **fields), progress=False)
    assert trained.filter.basis.name == "identity"
    known = {"dynamics": test.dynamics} if kind in ("scene", "simulation") else {}
    before, after = (
        squared_relative_error(each(test.y, test.A, **known).x, test.x)
        for each in (Tracker(BPDNDF(solver=UnrolledFISTA(3))), trained)
    )
    assert after < before


def test_the_command_trains_on_a_scene_by_name_and_resumes(short_laps, tmp_path):
    flags = ["--data=drifting-support", "--reading={size: 16, sparsity: 2}", "--rate=0.5", "--frames=2", "--epochs=1"]
    assert main(["train", *flags, "--options={layers: 2}", "--epoch-batches=1", "-o", str(tmp_path)]) == 0
    assert yaml.safe_load((tmp_path / "recipe.yaml").read_text())["options"] == {"basis": "identity", "layers": 2}
    assert main(["train", "--recipe", str(tmp_path / "recipe.yaml"), "--resume", "--epochs=2"]) == 0
    assert load_tracker(tmp_path / "last.ckpt").filter.solver.log_step.any()


def test_three_sequences_are_not_taken_for_x_y_and_a():
    (data := SequenceDataModule(randn(60, 2).split(20), frames=5, batch_size=3)).setup("fit")
    batch = next(iter(data.train_dataloader()))
    assert "x" not in batch
    assert trainer().predict(TrackerModule(Tracker(KalmanFilter())), loader(batch))[0].shape == (3, 5, 2)
