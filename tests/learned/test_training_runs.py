"""What `train` keeps, refuses and says."""

import math
from pathlib import Path
from unittest import mock

import filelock
import numpy as np
import pytest
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import BPDNDF, KalmanFilter, Tracker, catalog
from torch_sparse_kf.cli import main
from unrolled import (
    ConvDynamics,
    LearnedGain,
    TrackerModule,
    UnrolledFISTA,
    load_recipe,
    load_tracker,
    register_model,
    save_tracker,
    train,
)
from unrolled.training.data_module import SequenceDataModule

KEPT = Path("run/tracker.safetensors")
SHORT = ["--frames=10", "--epoch-batches=2", "-o", "run"]


@pytest.fixture(autouse=True)
def _in_a_folder_with_short_laps(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(SequenceDataModule, "_shortest_lap", 40)


def two_sensors(frames, seed=0):
    x = 0.2 * randn(frames, 1, seed=seed).cumsum(0)
    return x, x + torch.tensor([0.05, 3.0]) * randn(frames, 2, seed=seed + 1)


def save(name, y):
    np.savez(name, y=y, A=np.ones((2, 1)))


def kalman(*flags):
    return main(["train", "--recipe", "kalman", *SHORT, *flags])


@pytest.mark.slow
@pytest.mark.parametrize("model", ["kalman", "learned-gain"])
def test_a_poor_sensor_does_not_spoil_a_good_one(model):
    save("log.npz", two_sensors(2000)[1])
    recipe = load_recipe("kalman", data="log.npz", output="run", model=model, frames=10, epochs=1, batch_size=64)
    tracker, (x, y), A = train(recipe, progress=False), two_sensors(200, seed=5), torch.ones(2, 1).double()
    estimate = tracker(y[None], A).x
    assert (estimate - x).std() < 1.1 * (y[:, :1] - x).std()
    assert tracker.filter.noise_var(y)[1].item() == pytest.approx(9, rel=0.2)
    save_tracker(tracker, "again.safetensors")
    assert_close(load_tracker("again.safetensors")(y[None], A).x, estimate)


@pytest.mark.slow
def test_a_recipe_learns_how_a_control_of_another_size_acts():
    u, G = randn(600, 2), torch.tensor([[0.5, -0.3]]).double()
    np.savez("log.npz", y=(u @ G.T).cumsum(0) + 0.1 * randn(600, 1, seed=1), A=np.eye(1), control=u)
    assert kalman("--data=log.npz", "--epochs=1", "--epoch-batches=60", "--options={dynamics: linear, inputs: 2}") == 0
    assert_close(load_tracker(KEPT).filter.dynamics.input_matrix.double(), G, atol=0.05, rtol=0)


def test_each_sensors_level_has_a_gradient_of_its_own():
    step, y = LearnedGain(1, 0.04, torch.ones(2)), two_sensors(50)[1][None].float()
    Tracker(step)(y, torch.ones(2, 1), record=["log_likelihood"]).records["log_likelihood"].sum().backward()
    assert step.noise_var.log_factors.grad.sign().tolist() == [-1, 1]
    with pytest.raises(ValueError, match="2 sensors"):
        step(None, torch.ones(1, 3), torch.ones(3, 1))


def test_a_run_resumed_on_other_data_is_judged_on_that_data(capsys):
    save("quiet.npz", two_sensors(300)[1])
    save("loud.npz", 10 * two_sensors(300)[1])
    assert kalman("--data=quiet.npz", "--epochs=1") == 0
    before = KEPT.read_bytes()
    assert kalman("--data=loud.npz", "--epochs=1", "--resume") == 0
    assert KEPT.read_bytes() == before
    assert capsys.readouterr().out.splitlines()[-1].startswith("Kept")
    assert main(["train", "--recipe", "run/recipe.yaml", "--data=loud.npz", "--epochs=2", "--resume"]) == 0
    assert_close(load_tracker(KEPT).state_dict(), load_tracker("run/last.ckpt").state_dict())
    assert capsys.readouterr().out.startswith("Wrote")


def test_a_tracker_without_its_last_checkpoint_is_never_replaced_by_a_new_run(capsys):
    save("log.npz", two_sensors(300)[1])
    assert kalman("--data=log.npz", "--epochs=2", "--constants-lr=1") == 0
    Path("run/last.ckpt").unlink()
    before = KEPT.read_bytes()
    assert kalman("--data=log.npz") == kalman("--data=log.npz", "--resume", "--model=learned-gain") == 1
    assert "earlier run" in capsys.readouterr().err
    assert KEPT.read_bytes() == before
    levels = load_tracker(KEPT).filter.noise_var(torch.ones(1))
    assert kalman("--data=log.npz", "--epochs=1", "--constants-lr=1e-9", "--resume") == 0
    assert_close(load_tracker("run/last.ckpt").filter.noise_var(torch.ones(1)), levels)


def test_a_run_that_ends_by_the_clock_within_an_epoch_keeps_its_tracker():
    save("log.npz", two_sensors(300)[1])
    assert kalman("--data=log.npz", "--epoch-batches=100000", "--minutes=0.001") == 0
    assert KEPT.exists()


@mock.patch.dict(catalog._REGISTERED)
def test_no_tracker_is_written_if_none_is_stable(capsys):
    F = torch.tensor([[0.9, 0.0], [0.1, 1.1]])
    register_model("growing", lambda: KalmanFilter(1.0, 1.0, initial_var=1.0, dynamics=F).learn())
    np.savez("log.npz", y=1 + randn(300, 1), A=np.eye(1, 2))
    assert kalman("--data=log.npz", "--epochs=1", "--model=growing") == 1
    assert "stable" in capsys.readouterr().err
    assert not KEPT.exists()


@pytest.mark.parametrize("groups", [1, 2])
def test_an_earlier_releases_adam_state_goes_to_the_same_weights(groups):
    step = BPDNDF(dynamics=ConvDynamics(2), solver=UnrolledFISTA(2)).learn()
    trained = [each for each in step.parameters() if each.requires_grad]
    network = list(step.dynamics.parameters())
    apart = [network, [each for each in trained if each not in {*network}]]
    old = torch.optim.Adam([{"params": group} for group in (apart if groups == 2 else [trained])])
    for seed, each in enumerate(trained):
        each.grad = torch.full_like(each, seed)
    old.step()
    (new,) = TrackerModule(Tracker(step)).configure_optimizers()
    new.load_state_dict(old.state_dict())
    assert_close([new.state[each] for each in trained], [old.state[each] for each in trained])


@pytest.mark.slow
def test_the_recipe_dynamics_writes_a_tracker_that_fills_gaps(capsys):
    x = (0.3 * torch.arange(400.0)[:, None] + torch.arange(6.0)).sin()
    np.savez("sites.npz", y=x + 0.2 * randn(400, 6))
    flags = ["train", "--recipe", "dynamics", "--data", "sites.npz", "--minutes", "1", "-o", "run"]
    assert main(flags) == 0
    assert "dB" in capsys.readouterr().out
    gaps = randn(400, 6, seed=1) > 1
    np.savez("gaps.npz", y=(x + 0.2 * randn(400, 6, seed=2)).masked_fill(gaps, math.nan))
    assert main(["track", "gaps.npz", "--checkpoint", str(KEPT), "-o", "x.npy"]) == 0
    assert (torch.from_numpy(np.load("x.npy")) - x)[gaps].square().mean().sqrt() < 0.12
    assert load_recipe("run/recipe.yaml") == load_recipe("dynamics", data="sites.npz", minutes=1.0, output="run")
    before = KEPT.read_bytes()
    assert main(flags) == main([*flags, "--resume"]) == 1
    assert KEPT.read_bytes() == before


def test_the_recipe_dynamics_refuses_other_fields_and_a_busy_folder(capsys):
    flags = ["train", "--recipe", "dynamics", "--data", "sites.npz", "-o", "run"]
    assert main([*flags, "--lr=0.1", "--epochs=3"]) == 1
    assert "takes no epochs, lr" in capsys.readouterr().err
    Path("run").mkdir()
    with filelock.FileLock("run/.lock"):
        assert main(flags) == 1
    assert "another run is writing" in capsys.readouterr().err
