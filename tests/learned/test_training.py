import dataclasses
import hashlib
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
import yaml
from problems import measure, sparse_sequence, squared_relative_error
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset

from torch_sparse_kf import BPDN, BPDNDF, Filter, Tracker
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import Clip, MovingMNISTClips, Sensing, generated_scene, save_measurements
from torch_sparse_kf.data.simulators import windows
from torch_sparse_kf.data.simulators.windows import ClipWindows
from torch_sparse_kf.operators import Dense, Scrambled
from unrolled import LISTA, LinearDynamics, Recipe, TrackerModule, UnrolledFISTA, load_tracker, predict, train
from unrolled.training.checkpoints import build_tracker
from unrolled.training.devices import quiet_lightning

ROOT = Path(__file__).parents[2]
SMALL = {"options": {"layers": 3}, "crop": 16, "frames": 3, "epochs": 2, "epoch_batches": 8, "accelerator": "cpu"}
TINY_NETWORK = {"model": "learned", "options": {"stages": 2, "channels": 8, "hidden": 4}}


@pytest.fixture(autouse=True)
def _loopback(monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")


@pytest.fixture
def clips(tmp_path):
    (folder := tmp_path / "clips").mkdir()
    for seed in range(3):
        np.save(folder / f"scene{seed}.npy", generated_scene(12, (24, 24), seed).numpy())
    return folder


@pytest.fixture
def recordings(clips, tmp_path):
    for clip in clips.iterdir():
        save_measurements(tmp_path / "measured" / f"{clip.stem}.npz", Clip(clip), Sensing())
    return tmp_path / "measured"


def recipe(data, **changes):
    return Recipe(data=str(data), **({"output": str(data.parent / "run")} | SMALL | changes))


def unseen_error(tracker):
    x, A = torch.stack([generated_scene(3, (24, 24), seed) for seed in range(10, 14)]), Scrambled((24, 24))
    return squared_relative_error(tracker(measure(A, x), A).x, x)


def fit(module, batches, epochs=1, **options):
    with quiet_lightning():
        trainer = lightning.Trainer(max_epochs=epochs, barebones=True, accelerator="cpu", **options)
        trainer.fit(module, DataLoader(batches, batch_size=None))


@pytest.mark.slow
def test_training_beats_the_classical_constants_and_logs_pictures(clips):
    random_state = torch.get_rng_state()
    trained = train(recipe(clips, lr=0.05), progress=False)
    assert torch.equal(random_state, torch.get_rng_state())
    assert unseen_error(trained) < 0.7 * unseen_error(build_tracker("rwl1-df", {"layers": 3}))
    assert EventAccumulator(str(clips.parent / "run" / "logs")).Reload().Tags()["images"] == ["validation"]
    with pytest.raises(FileExistsError, match="resume"):
        train(recipe(clips))


@pytest.mark.slow
def test_training_needs_no_ground_truth(recordings):
    trained = train(recipe(recordings, source="measurements", lr=0.1, epoch_batches=20), progress=False)
    assert unseen_error(trained) < 0.8 * unseen_error(build_tracker("rwl1-df", {"layers": 3}))


class Overshooting(Filter):
    def __init__(self, step):
        super().__init__()
        self.step = step

    def update(self, state, y, A):
        return state.replace(x=self.step * A.adjoint(y))


@pytest.mark.parametrize("step", [1, 4, 20])
def test_the_loss_without_the_truth_is_the_true_error_even_along_the_rows_shown(step):
    x, A = generated_scene(4, (64, 64))[None], Scrambled((64, 64))
    batches, tracker = DataLoader([{"x": x, "y": measure(A, x), "A": A}], batch_size=None), Tracker(Overshooting(step))
    with quiet_lightning():
        trainer = lightning.Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
        true, blind = (
            trainer.validate(TrackerModule(tracker, holdout=share), batches, verbose=False)[0]["val_db"]
            for share in (0.0, 0.1)
        )
    assert blind == pytest.approx(true, abs=1)


@pytest.mark.slow
def test_bf16_muon_and_recomputation_train_a_network(clips):
    fast = {"precision": "bf16-mixed", "optimizer": "muon", "recompute": True, "truncate": 2, "lr": 0.01}
    trained = train(recipe(clips, **TINY_NETWORK, **fast, generated=0.3, cut_probability=0.2), progress=False)
    assert unseen_error(trained) < 0.9 * unseen_error(build_tracker(*TINY_NETWORK.values()))


@pytest.mark.slow
def test_the_command_takes_a_recipe_and_flags_and_its_checkpoints_track(clips, recordings, tmp_path):
    options = {"layers": 2, "dynamics": "conv-gru", "solver": "proximal"}
    (file := tmp_path / "recipe.yaml").write_text(yaml.safe_dump(SMALL | {"options": options, "epoch_batches": 99}))
    run = tmp_path / "run"
    assert main(["train", "--epoch-batches", "1", "--recipe", str(file), "--data", str(clips), "-o", str(run)]) == 0
    assert yaml.safe_load((run / "recipe.yaml").read_text())["epoch_batches"] == 1
    for name in ("last.ckpt", "tracker.safetensors"):
        output = tmp_path / f"{name}.npy"
        assert main(["track", str(recordings / "scene0.npz"), "--checkpoint", str(run / name), "-o", str(output)]) == 0
        assert np.load(output).shape == (12, 24, 24)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--model", "resnet"], "model must be one of"),
        (["--options", "{depth: 3}"], "an argument of rwl1-df"),
        (["--lr", "-1"], "lr must be"),
        (["--epochs", "many"], "epochs"),
        (["--crop", "500"], "crop 500"),
        (["--frames", "50"], "frames is 50"),
        (["--recipe", "absent.yaml"], "absent.yaml"),
    ],
)
def test_the_command_names_bad_arguments_in_one_line(clips, tmp_path, capsys, flags, message):
    assert main(["train", "--data", str(clips), "--frames", "3", "--crop", "8", "-o", str(tmp_path / "run"), *flags])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not (tmp_path / "run").exists()


# Each of these has a test of its own, on its own kind of data.
OTHER_SOURCES = ("dynamics", "fine-tune", "hb-kalman", "homotopy-kalman", "kalman")
RECIPES = [path.stem for path in sorted((ROOT / "unrolled" / "training" / "recipes").iterdir())]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in RECIPES if name not in OTHER_SOURCES])
def test_every_shipped_recipe_runs(name, tmp_path):
    np.save(clip := tmp_path / "clip.npy", generated_scene(70, (16, 16)).numpy())
    shortened = ["--epochs=1", "--epoch-batches=1", "--frames=2", "--crop=8", "--shrink=[1]", "--val", str(clip)]
    assert main(["train", "--recipe", name, "--data", str(clip), "-o", str(tmp_path / "run"), *shortened]) == 0
    instrument = "cartesian-mri" if "mri" in name else "snapshot" if "snapshot" in name else "scrambled"
    truth, y, A = next(Sensing(operator=instrument).simulate(generated_scene(4, (24, 24))))
    assert math.isfinite(squared_relative_error(load_tracker(tmp_path / "run" / "last.ckpt").step(y, A)[0], truth))
    if instrument == "scrambled":
        assert math.isfinite(unseen_error(load_tracker(tmp_path / "run" / "last.ckpt")))


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(clips, tmp_path):
    settings = recipe(clips, epochs=6, epoch_batches=6, output=str(tmp_path / "killed"))
    (file := tmp_path / "recipe.yaml").write_text(yaml.safe_dump(dataclasses.asdict(settings)))
    last = tmp_path / "killed" / "last.ckpt"
    with subprocess.Popen([sys.executable, "-m", "torch_sparse_kf.cli", "train", "--recipe", file]) as process:
        while not last.exists() and process.poll() is None:
            time.sleep(0.005)
        process.send_signal(signal.SIGKILL)
    assert torch.load(last, weights_only=True)["epoch"] < 5
    train(dataclasses.replace(settings, resume=True), progress=False)
    train(dataclasses.replace(settings, output=str(tmp_path / "whole")), progress=False)
    assert_close(load_tracker(last).state_dict(), load_tracker(tmp_path / "whole" / "last.ckpt").state_dict())


@pytest.mark.slow
def test_a_non_finite_loss_stops_the_run_and_keeps_the_checkpoint(clips, tmp_path, capsys):
    train(recipe(clips, epochs=1), progress=False)
    run = tmp_path / "run"
    kept = (run / "last.ckpt").read_bytes()
    assert main(["train", "--recipe", str(run / "recipe.yaml"), "--resume", "--epochs", "2", "--lr", "1e4"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "not finite" in line
    assert (run / "last.ckpt").read_bytes() == kept


class SaveGradients(lightning.Callback):
    def __init__(self, folder):
        self.folder = folder

    def on_after_backward(self, trainer, module):
        gradients = [parameter.grad for parameter in module.parameters() if parameter.requires_grad]
        torch.save(gradients, self.folder / f"{trainer.world_size}-{trainer.global_rank}-{trainer.global_step}.pt")


@pytest.mark.slow
def test_two_processes_give_the_gradients_of_one(tmp_path):
    x, y, A = sparse_sequence(batch=4)
    for processes in (1, 2):
        step = BPDNDF(solver=UnrolledFISTA(3), dynamics=LinearDynamics(20)).learn()
        parts = zip(x.chunk(processes), y.chunk(processes), A.chunk(processes), strict=True)
        batches = [dict(zip("xyA", part, strict=True)) for part in parts]
        options = {"devices": processes, "strategy": "ddp_spawn" if processes > 1 else "auto"}
        fit(TrackerModule(Tracker(step).double(), truncate=2), batches, callbacks=[SaveGradients(tmp_path)], **options)
    for update in (0, 1):
        alone, *ranks = (torch.load(tmp_path / f"{who}-{update}.pt") for who in ("1-0", "2-0", "2-1"))
        assert all(gradient.any() for gradient in alone[1:])
        assert_close(ranks, [alone, alone])


@pytest.mark.slow
def test_two_processes_train_from_a_recipe(clips):
    trained = train(recipe(clips, devices=2, epochs=1, lr=0.1, minutes=10), progress=False)
    assert unseen_error(trained) < unseen_error(build_tracker("rwl1-df", {"layers": 3}))


@pytest.mark.slow
def test_two_processes_predict_what_the_command_tracks(clips, recordings, tmp_path):
    save_measurements(recordings / "other.npz", Clip(clips / "scene0.npy", crop=16), Sensing(seed=1))
    checkpoint = ROOT / "tests" / "fixtures" / "tracker_v1.safetensors"
    written = predict(
        load_tracker(checkpoint), recordings, tmp_path / "out", batch_size=2, devices=2, accelerator="cpu"
    )
    assert len(written) == 4
    for path in written:
        source, alone = recordings / f"{path.stem}.npz", tmp_path / "alone.npy"
        assert main(["track", str(source), "--checkpoint", str(checkpoint), "-o", str(alone)]) == 0
        np.testing.assert_allclose(np.load(path), np.load(alone), atol=1e-4)


@pytest.mark.slow
def test_the_sensing_matrix_can_be_learned():
    x, _, A = sparse_sequence(batch=32, frames=1, rows=5, dtype=torch.float32)
    x[..., 6:] = 0  # a learned matrix can spend its rows on the entries in use
    errors = []
    for learned in (False, True):
        sensing = Dense(torch.nn.Parameter(A[0, 0].clone(), requires_grad=learned))
        tracker = Tracker(BPDN(solver=LISTA(A[0, 0], 3, tied=True)))
        fit(TrackerModule(tracker, lr=0.03, sensing=sensing, noise_var=1e-4), [{"x": x}] * 120)
        errors.append(squared_relative_error(tracker(measure(sensing, x), sensing).x, x))
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("name", ["tracker_v1.safetensors", "tracker_v1.ckpt"])
def test_checkpoints_of_format_1_still_open(name):
    tracker = load_tracker(ROOT / "tests" / "fixtures" / name)
    # Learned constants are factors on the defaults, so a change of those would change what a stored tracker does.
    assert unseen_error(tracker) == pytest.approx(0.5532, rel=1e-3)
    assert_close(tracker.filter.solver.log_step, torch.tensor([0.2491, 0.115]), atol=1e-4, rtol=0)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_opening_a_checkpoint_runs_no_code(tmp_path):
    torch.save({"state_dict": Payload(tmp_path / "ran")}, tmp_path / "pickled.ckpt")
    (tmp_path / "text.safetensors").write_text("hello")
    for name in ("pickled.ckpt", "text.safetensors"):
        with pytest.raises(ValueError, match=f"{name} is not a checkpoint"):
            load_tracker(tmp_path / name)
    assert not (tmp_path / "ran").exists()


def test_windows_are_seeded_pieces_of_the_clips():
    clip = torch.arange(6 * 10 * 10.0).reshape(6, 10, 10)
    plain, augmented = (Subset(ClipWindows([clip], frames=3, crop=4, augment=flag), range(5)) for flag in (False, True))
    for window in plain:
        assert torch.equal(window - window[0, 0, 0], clip[:3, :4, :4])
    in_workers = list(DataLoader(augmented, batch_size=None, num_workers=1))
    assert_close(in_workers, list(augmented))


@pytest.mark.slow
def test_moving_mnist_is_split_by_sequence(tmp_path):
    (tmp_path / "MovingMNIST").mkdir()
    labelled = np.arange(20, dtype=np.uint8)[None, :, None, None] + np.zeros((20, 1, 64, 64), np.uint8)
    np.save(tmp_path / "MovingMNIST" / "mnist_test_seq.npy", labelled)
    splits = [MovingMNISTClips(tmp_path, split) for split in ("train", "val", "test")]
    assert [round((float(clip.mean()) + 1) * 127.5) for split in splits for clip in split] == list(range(20))
    assert [len(split) for split in splits] == [16, 2, 2]
    assert splits[0][0].shape == (20, 64, 64)
    train(Recipe(**SMALL, data=str(tmp_path), source="moving-mnist", output=str(tmp_path / "run")), progress=False)
    assert (tmp_path / "run" / "last.ckpt").exists()


@pytest.mark.parametrize(
    "name",
    ["standard-sequences", "more-sequences", "fields", "foreman", "cardiac-cine", "mri", "snapshots", "captures"],
)
def test_manifests_describe_the_footage(name, footage):
    for file in yaml.safe_load((ROOT / "datasets" / f"{name}.yaml").read_text())["files"]:
        assert hashlib.sha256((footage / file["path"]).read_bytes()).hexdigest() == file["sha256"]


def test_moving_mnist_is_kept_only_if_it_arrives_whole(tmp_path, monkeypatch):
    np.save(served := tmp_path / "served.npy", np.zeros((20, 10, 64, 64), np.uint8))
    monkeypatch.setattr(windows, "_MOVING_MNIST_URL", served.as_uri())
    with pytest.raises(ValueError, match="checksum"):
        MovingMNISTClips(tmp_path, download=True)
    assert not any((tmp_path / "MovingMNIST").iterdir())
    monkeypatch.setattr(windows, "_MOVING_MNIST_MD5", hashlib.md5(served.read_bytes()).hexdigest())
    assert len(MovingMNISTClips(tmp_path, download=True)) == 8
