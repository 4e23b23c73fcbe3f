import copy
import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import safetensors.torch
import torch
from problems import measure, randn
from torch import nn
from torch.testing import assert_close

import torch_sparse_kf as skf
import unrolled
from torch_sparse_kf import Tracker, catalog, spec
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import Dictionary, DualTree, Scrambled, Transform
from torch_sparse_kf.solvers import FISTA, GroupL1, Penalty, PlugAndPlay, Solver
from unrolled import Recipe, UnrolledFISTA, load_tracker, pretrained, register_model, save_tracker, train
from unrolled.training import checkpoints
from unrolled.training.checkpoints import build_tracker

FIXTURES = Path(__file__).parents[1] / "fixtures"
A = Scrambled((8, 8), 0.5)
Y = measure(A, generated_scene(3, (8, 8))[None])


def convolutions():
    return nn.Sequential(
        nn.Conv2d(1, 3, 3, padding="same", bias=False), nn.LeakyReLU(0.3), nn.Conv2d(3, 1, (1, 3), padding=(0, 1))
    )


def with_switches():
    step = skf.BPDN(basis="wavelet", image_steps=skf.ImageSteps(continuation=False), solver=FISTA(iterations=3))
    step.nonnegative, step.robust, step.solver.iterations = True, False, 5
    return step


FILTERS = {
    "unrolled": lambda: skf.RWL1DF(
        basis="dual-tree",
        solver=UnrolledFISTA(3, thresholds="subband"),
        reweightings=1,
        dynamics=unrolled.CorrectedMotion(stages=1, channels=4),
    ).learn(),
    "torch layers": lambda: skf.BPDNDF(
        basis=DualTree((8, 8), levels=2),
        solver=FISTA(iterations=3),
        penalty=PlugAndPlay(convolutions()),
        dynamics=skf.NetworkDynamics(convolutions(), residual=True),
    ),
    "tensors": lambda: skf.KalmanFilter(
        nn.Parameter(torch.ones(64)), torch.full((32,), 0.1), dynamics=nn.Parameter(0.9 * torch.eye(64))
    ),
    "dictionary": lambda: skf.BPDN(
        0.01,
        basis=Dictionary((8, 8), 70),
        solver=unrolled.LISTA(torch.zeros(32, 64), 2),
        penalty=GroupL1(torch.arange(70) // 2),
    ),
    "reweighting": lambda: unrolled.LearnedReweighting(width=3, basis="dct", solver=UnrolledFISTA(2)),
    "imager": lambda: unrolled.LearnedImager(stages=2, channels=8, flow=[[1]]),
    "pretrained": lambda: unrolled.pretrained("learned-fast").filter,
    "switches": with_switches,
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_a_saved_tracker_opens_as_it_was(name, tmp_path):
    with torch.random.fork_rng():
        tracker = Tracker(FILTERS[name]()).eval()
    for seed, parameter in enumerate(tracker.parameters()):
        parameter += 0.02 * randn(parameter.shape, seed=seed).to(parameter)
    before = torch.get_rng_state()
    save_tracker(tracker, tmp_path / "first.safetensors")
    save_tracker(load_tracker(tmp_path / "first.safetensors"), tmp_path / "second.safetensors")
    assert torch.equal(load_tracker(tmp_path / "second.safetensors")(Y, A).x, tracker(Y, A).x)
    assert torch.equal(before, torch.get_rng_state())


# For each argument's name, a value that is no class's default. `SPECIAL` has those that one class takes otherwise.
OFF_DEFAULT = {
    **dict.fromkeys(["lam", "tau", "spatial", "temporal", "noise_var", "process_var", "sigma", "tol"], 0.03),
    **dict.fromkeys(["kappa", "eta", "beta", "xi", "agility", "scale", "caution", "inertia"], 1.7),
    **dict.fromkeys(["initial_var", "amplitude_var", "slab_var", "dof"], 3.5),
    **dict.fromkeys(["activity", "death", "density", "innovation", "damping", "discount", "retention"], 0.2),
    **dict.fromkeys(["threshold", "add", "delete"], 0.4),
    **dict.fromkeys(["passes", "reweightings", "linearisations", "layers", "levels", "window", "iterations"], 2),
    **dict.fromkeys(["channels", "hidden", "memory", "width", "block", "max_iter", "seed"], 4),
    **dict.fromkeys(["rank", "steps", "stages"], 1),
    **dict.fromkeys(["residual", "leap", "stretch", "tied", "sparse", "subframes"], True),
    **dict.fromkeys(["error_features", "first_variance", "decorrelate"], True),
    **dict.fromkeys(["balance", "recover", "reweight", "gap", "stable"], False),
    **{"basis": "dct", "wavelet": "haar", "thresholds": "subband", "distance": "l1", "flow": [[1]], "atoms": 70},
    **{"search": "bsp", "rule": "amplitude", "variant": "printed", "groups": 2, "shape": (8, 8), "size": 64},
    **{
        "angle_readings": (0,),
        "angle_states": (1,),
        "inputs": 2,
        "moves": ((0, 1), (2, 0)),
        "offset": torch.full((64,), 0.1),
    },
    "matrices": torch.stack([0.9 * torch.eye(64), -0.1 * torch.eye(64)]),
    "image_steps": skf.ImageSteps(denoising=False),
    "dynamics": 0.9 * torch.eye(64),
    "model": 0.9 * torch.eye(64),
    "A": torch.zeros(32, 64),
    "support": (torch.arange(64) < 9).expand(1, 3, 64),
    "solver": FISTA(iterations=3),
    "penalty": GroupL1(2),
    "response": nn.Softsign(),
    "network": nn.Sequential(nn.Tanh(), nn.LeakyReLU(0.3)),
    "denoiser": nn.Softshrink(0.01),
}
# `None` leaves out an argument that is code, that excludes another, or that `load_tracker` sets from its lag.
SPECIAL = {
    "BPDNDF": {"penalty": skf.solvers.NonNegative()},
    "FieldKalman": {
        "mean": torch.ones(64),
        "modes": randn(64, 3).float(),
        "F": 0.9 * torch.eye(2),
        "process_var": torch.eye(2),
        "initial_var": torch.eye(2),
        "leftover_var": torch.ones(64),
        "persistence": torch.full((64,), 0.5),
        "noise_var": torch.full((64,), 0.1),
        "season": randn(2, 4, 3).float(),
        "power": 0.5,
        "tempering": 0.4,
        "adaptation": 0.1,
        "calibration": 1.2,
        "std_with_noise": True,
    },
    "FISTA": {"tol": None},
    "HBKalman": {"threshold": 4.0},
    "ISTA": {"iterations": None},
    "LearnedImager": {"planes": "complex", "stages": 2, "revisit": [1], "passes": 3, "network": None, "window": None},
    "LearnedReweighting": {"passes": None},
    "MotionCompensation": {"network": None},
    "RWL1DF": {"passes": None},
    "TVWindow": {"subframes": False},
}
SLOTS = {skf.Filter: None, skf.Dynamics: "dynamics", Solver: "solver", Penalty: "penalty", Transform: "basis"}
PARTS = [
    kind
    for package in (skf, skf.solvers, skf.operators, unrolled)
    for kind in (getattr(package, name) for name in package.__all__)
    if isinstance(kind, type) and issubclass(kind, tuple(SLOTS)) and kind not in (*SLOTS, skf.TimeVarying, skf.Driven)
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", PARTS, ids=lambda kind: kind.__name__)
@torch.no_grad()
def test_every_argument_of_every_part_is_saved(kind, tmp_path):
    values, parameters = OFF_DEFAULT | SPECIAL.get(kind.__name__, {}), spec.parameters_of(kind)
    arguments = {name: copy.deepcopy(values[name]) for name in parameters if values[name] is not None}
    assert not [name for name, value in arguments.items() if repr(value) == repr(parameters[name].default)]
    part, slot = kind(**arguments), next(slot for base, slot in SLOTS.items() if issubclass(kind, base))
    step = part if slot is None else skf.BPDNDF(**{"basis": "dct", "solver": FISTA(iterations=3), slot: part})
    tracker, y = Tracker(step).eval(), Y * (1 + 1j) if arguments.get("planes") == "complex" else Y
    for seed, parameter in enumerate(tracker.parameters()):
        parameter += 0.02 * randn(parameter.shape, seed=seed).to(parameter)
    save_tracker(tracker, tmp_path / "t.safetensors")
    opened = load_tracker(tmp_path / "t.safetensors")
    assert torch.equal(opened(y, A).x, tracker(y, A).x)
    assert spec.describe(opened.filter, {}) == spec.describe(step, {})
    assert spec.changed_settings(opened.filter, step) == {}


def test_it_reaches_the_command(tmp_path):
    tracker, matrix = Tracker(skf.BPDNDF(0.1, solver=UnrolledFISTA(4))), A.at(0).matrix(Y)[0]
    save_tracker(tracker, file := tmp_path / "t.safetensors")
    np.savez(tmp_path / "m.npz", y=Y[0].numpy(), A=matrix.numpy())
    assert main(["track", str(tmp_path / "m.npz"), "--checkpoint", str(file), "-o", str(tmp_path / "x.npy")]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "x.npy"), tracker(Y, matrix).x[0].detach(), atol=1e-6)


class Damped(skf.Dynamics):
    def __init__(self):
        super().__init__()
        self.share = nn.Parameter(torch.ones(()))

    def forward(self, x, memory, frame):
        return self.share * x, memory


@mock.patch.dict(catalog._REGISTERED)
def test_a_part_of_ones_own_needs_a_registered_model(tmp_path):
    file, swapped = tmp_path / "t.safetensors", skf.BPDNDF()
    swapped.dynamics = Damped()
    for step in (skf.BPDNDF(dynamics=Damped()), skf.BPDNDF(dynamics=lambda x: x), swapped):
        with pytest.raises(ValueError, match="register_model"):
            save_tracker(Tracker(step), file)
        assert not file.exists()
    register_model("damped", build := lambda: skf.BPDNDF(dynamics=Damped()))
    (tracker := Tracker(build())).filter.dynamics.share.data.fill_(0.7)
    save_tracker(tracker, file, model="damped")
    assert load_tracker(file).filter.dynamics.share == pytest.approx(0.7)


@pytest.mark.parametrize(
    "part", ["os.system", "torch_sparse_kf.make_filter", "torch.nn.functional.relu", "model:absent"]
)
def test_a_file_can_name_nothing_but_parts(part, tmp_path):
    header = {"version": 2, "model": "parts", "options": {"filter": {"part": part, "arguments": {}}}}
    safetensors.torch.save_file({}, tmp_path / "t.safetensors", {checkpoints.HEADER_KEY: json.dumps(header)})
    with pytest.raises(ValueError, match="neither a part of the library nor a registered model"):
        load_tracker(tmp_path / "t.safetensors")


@pytest.mark.parametrize("name", ["bpdn_df_v1", "imager_v1", "parts_v2", "given_lam_v2", "plain_v2", "parts_v3"])
def test_stored_checkpoints_give_what_they_gave(name):
    """Format 1 was written by release 0d54923. Each file of results was written with its checkpoint."""
    with torch.no_grad():
        found = load_tracker(FIXTURES / "checkpoints" / f"{name}.safetensors")(Y, A).x
    np.testing.assert_allclose(found, np.load(FIXTURES / "checkpoints" / f"{name}.npy"), atol=1e-4)


def test_format_3_holds_the_guard_and_a_given_constant():
    step = load_tracker(FIXTURES / "checkpoints" / "parts_v3.safetensors").filter
    assert (step.robust, step.lam.value, step.budget((8, 8))) == (True, 0.02, (2, 3))


@pytest.mark.parametrize(
    ("model", "options", "budget"),
    [
        ("bpdn-df", {"layers": 4}, (1, 4)),
        ("bpdn-df", {"layers": 4, "passes": 3}, (3, 4)),
        ("rwl1-df", {"layers": 4, "passes": 2}, (2, 4)),
        ("learned", {"stages": 2}, (1, 2)),
        ("imager", {"stages": 2}, (1, 2)),
        ("imager", {"stages": 2, "planes": "frames", "passes": 3}, (3, 2)),
    ],
)
def test_a_model_states_its_passes_and_layers(model, options, budget):
    assert build_tracker(model, options).filter.budget((8, 8)) == budget


def test_only_named_imagers_have_a_guard():
    assert not unrolled.LearnedImager(stages=1).robust
    assert build_tracker("imager", {"stages": 1}).filter.robust
    names = [name for name in catalog.trained_names() if not pretrained(name).filter.robust]
    assert names == ["learned", "learned-fast"]


def test_an_old_run_of_bpdn_df_keeps_its_three_passes_when_it_is_resumed(tmp_path):
    old = {"version": 2, "model": "bpdn-df", "options": {"layers": 2}, "image_steps": {}, "plain": False}
    tracker = build_tracker("bpdn-df", old["options"])
    checkpoints.restore_settings(tracker.filter, old)
    save_tracker(tracker, tmp_path / "t.safetensors", model="bpdn-df", options=old["options"])
    assert load_tracker(tmp_path / "t.safetensors").filter.budget((8, 8)) == (3, 2)


def test_a_run_of_an_earlier_release_goes_on_as_it_began(tmp_path):
    (run := tmp_path / "run").mkdir()
    shutil.copy(FIXTURES / "checkpoints" / "conv_run_v1.ckpt", run / "last.ckpt")
    np.save(tmp_path / "clip.npy", generated_scene(12, (16, 16)).numpy())
    settings = {"crop": 16, "frames": 2, "epochs": 2, "epoch_batches": 2, "resume": True, "accelerator": "cpu"}
    options = {"layers": 2, "thresholds": "layer", "dynamics": "conv"}
    unrolled.train(
        unrolled.Recipe(data=str(tmp_path / "clip.npy"), output=str(run), options=options, **settings), progress=False
    )
    assert torch.load(run / "last.ckpt")["global_step"] == 8
    assert_close(vars(load_tracker(run / "last.ckpt").filter.image_steps), dict.fromkeys(vars(skf.ImageSteps()), False))


def test_weights_under_the_keys_of_the_first_release_open_whole():
    old = load_tracker(Path(__file__).parents[1] / "fixtures/checkpoints/learned_fast_v1.safetensors")
    torch.testing.assert_close(old.state_dict(), pretrained("learned-fast").state_dict(), atol=0, rtol=0)


@mock.patch.dict(catalog._REGISTERED)
def test_a_model_of_ones_own_gets_its_options_as_they_were_given():
    options, received = {"sizes": [1, 2], "robust": 0.5, "network": {"layers": {"first": 3}}}, []

    def build(sizes, robust, network):
        received.append({"sizes": sizes, "robust": robust, "network": network})
        return skf.BPDN()

    register_model("mine", build)
    build_tracker("mine", options)
    assert received == [options]


def test_a_guard_of_ones_own_is_not_saved_as_the_librarys(tmp_path):
    class Lenient(skf.Guard): ...

    (step := skf.BPDN()).guard = Lenient()
    with pytest.raises(ValueError, match=r"guard.*register_model"):
        save_tracker(Tracker(step), tmp_path / "t.safetensors")


@pytest.mark.slow
def test_a_run_whose_recipe_has_an_older_name_for_an_option_resumes(tmp_path):
    (clips := tmp_path / "clips").mkdir()
    for seed in range(3):
        np.save(clips / f"{seed}.npy", generated_scene(6, (16, 16), seed))
    sizes, last = {"stages": 2, "channels": 8}, tmp_path / "run/last.ckpt"
    fields = {"data": str(clips), "model": "imager", "crop": 16, "frames": 2, "output": str(last.parent)}
    train(Recipe(**fields, options=sizes | {"error_features": True}, epochs=1), progress=False)
    checkpoint, old = torch.load(last, weights_only=True), sizes | {"clues": True}
    checkpoint[checkpoints.HEADER_KEY] |= {"version": 2, "options": old}
    torch.save(checkpoint, last)
    train(Recipe(**fields, options=old, epochs=2, resume=True), progress=False)
    assert torch.load(last, weights_only=True)["global_step"] > checkpoint["global_step"]
