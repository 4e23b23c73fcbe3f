import inspect
import os
import shlex
import signal
import subprocess
import sys
import tracemalloc
import weakref
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import torch

from torch_sparse_kf import ImageSteps, Tracker, ZeroFilling, make_filter
from torch_sparse_kf.cli import arguments, demo, main
from torch_sparse_kf.data import Clip, Sensing, generated_scene, read_clip
from torch_sparse_kf.data.readers import KEYWORDS
from torch_sparse_kf.data.simulators import instruments
from torch_sparse_kf.operators import Noiselet
from torch_sparse_kf.running import Server, Settings

TUNING = Path(__file__).parents[1] / "fixtures" / "tuning_v1.json"


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    """A small scene in clip.npy, and its measurements in m.npz, in the working directory."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("SPARSE_KF_TRACEBACK", raising=False)
    scene = generated_scene(4, (32, 32)).numpy()
    np.save("clip.npy", scene)
    run("measure clip.npy -o m.npz --rate 0.5 --seed 2 --noise-var 1e-4")
    return scene


def run(command):
    assert main(shlex.split(command)) == 0


def error(estimate, truth):
    return np.sum(np.abs(estimate - truth) ** 2) / np.sum(np.abs(truth) ** 2)


def spoil_updates(monkeypatch, spoil):
    update = ZeroFilling.update
    monkeypatch.setattr(ZeroFilling, "update", lambda self, state, y, A: spoil(update(self, state, y, A), A))


def test_help_imports_nothing_heavy():
    commands = ["", "demo", "measure", "track", "serve", "replay", "compare", "tune", "train"]
    code = f"import sys; from torch_sparse_kf.cli import main\nfor c in {commands}: assert not main([*c.split(), '-h'])"
    code += "\nprint(*sys.modules)"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "rwl1-df" in printed
    assert not {"torch", "lightning", "numpy", "matplotlib", "av", "rich"} & set(printed.splitlines()[-1].split())


def test_every_declared_option_is_a_flag_with_help_and_its_own_default():
    (commands,) = (action.choices for action in arguments.build_parser()._actions if action.dest == "command")
    flags = {name: {action.dest: action for action in parser._actions} for name, parser in commands.items()}
    assert all(action.help for each in flags.values() for action in each.values())
    assert all(flags["track"][name].default in (None, []) for name in KEYWORDS)
    for command, declaration, no_flag in (
        ("track", Settings, {"reading"}),
        ("measure", Sensing, {"levels", "options"}),
        ("measure", Clip, {"path"}),
        ("serve", Server, {"settings", "log"}),
    ):
        for name, parameter in inspect.signature(declaration).parameters.items():
            assert name in no_flag or flags[command][name].default in (parameter.default, None, [])


def test_set_without_a_filter_goes_to_a_classical_one(capsys):
    run("track m.npz -o default.npy --set lam=0.05 --frames 1")
    run("track m.npz -o named.npy --set lam=0.05 --frames 1 --filter rwl1-df")
    assert np.array_equal(np.load("default.npy"), np.load("named.npy"))
    assert "auto picks rwl1-df" in capsys.readouterr().out


def test_train_gets_its_arguments_untouched(monkeypatch):
    received = []
    monkeypatch.setattr("torch_sparse_kf.cli.train.run", received.append)
    run("train --help -o 'my runs'")
    assert received == [["--help", "-o", "my runs"]]


def test_the_flag_lists_the_operators_that_exist():
    assert arguments._INSTRUMENTS == instruments._BUILT_IN


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--filter rwl1-df", {}),
        ("--filter rwl1-df --set lam=0.01 --set basis=wavelet", {"lam": 0.01, "basis": "wavelet"}),
        (
            f"--tuned '{TUNING}'",
            {
                "basis": "dct",
                "robust": False,
                "image_steps": ImageSteps(denoising=False, first_frame=False),
                "gains": {"lam": 2.0, "eta": 0.5},
            },
        ),
    ],
)
def test_track_gives_what_the_library_gives(clip, flags, options):
    run(f"track m.npz -o x.npy {flags}")
    y = torch.from_numpy(np.load("m.npz")["y"])[None]
    expected = Tracker(make_filter("rwl1-df", (32, 32), noise_var=1e-4, **options))(y, Noiselet((32, 32), 0.5, seed=2))
    np.testing.assert_allclose(np.load("x.npy"), expected.x[0], atol=1e-5)
    assert error(np.load("x.npy"), clip) < 0.4  # zero filling leaves 0.5


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_pass_through_with_default_flags(clip, scale):
    for name, factor in (("plain", 1), ("scaled", scale)):
        np.save(f"{name}.npy", clip[:2, :29, :31] * factor)
        run(f"measure {name}.npy -o {name}.npz")
        run(f"track {name}.npz -o {name}-x.npy")
    assert np.load("scaled-x.npy").shape == (2, 29, 31)
    assert error(np.load("scaled-x.npy") / scale, np.load("plain-x.npy")) < 1e-5


@pytest.mark.parametrize("kind", ["real", "complex", "colour"])
def test_full_k_space_returns_the_clip_as_it_was(clip, kind):
    truth = {"real": clip, "complex": clip * np.complex64(1 + 2j), "colour": np.stack([clip, -clip, clip / 2], -1)}[
        kind
    ]
    scipy.io.savemat("cine.mat", {"image0": np.moveaxis(truth, 0, -1)})
    run("measure cine.mat -o k.npz --operator fourier --rate 1 --noise-var 0")
    run("track k.npz -o x.npy --filter zero-filling")
    assert np.iscomplexobj(np.load("k.npz")["y"])
    np.testing.assert_allclose(np.load("x.npy"), truth, atol=1e-5, strict=True)
    run("track k.npz -o x.mp4 --filter zero-filling")
    assert read_clip("x.mp4").shape == clip.shape


def test_a_single_pixel_camera_in_csv_with_a_dropped_frame(capsys):
    random = np.random.default_rng(0)
    x, A = np.zeros((4, 64)), random.integers(0, 2, (32, 64))
    x[:, [3, 20, 41]] = [5.0, 9.0, 7.0]
    y = x @ A.T
    y[2], y[1, 5] = np.nan, np.nan
    np.savetxt("y.csv", y, delimiter=";")
    np.savetxt("A.csv", A, "%d", ",")
    run("track y.csv --matrix A.csv -o x.npy --shape 8x8 --set basis=identity")
    assert error(np.load("x.npy"), x.reshape(4, 8, 8)) < 0.01
    assert "1 had no measurements" in capsys.readouterr().out


@pytest.mark.slow
def test_a_resumed_run_continues_exactly(capsys):
    run("track m.npz -o whole.npy")
    run("track m.npz -o first.npy --frames 3 --save-state state")
    run("track m.npz -o rest.npy --resume state")
    assert np.array_equal(np.concatenate([np.load("first.npy"), np.load("rest.npy")]), np.load("whole.npy"))
    assert main(shlex.split("track m.npz -o x.npy --resume state --filter zero-filling")) == 1
    assert "this filter keeps" in capsys.readouterr().err


def test_tune_feeds_track(clip):
    run("tune clip.npy --filter bpdn --set lam=0.5 --trials 3 --frames 1 --rate 0.5 -o t.json")
    run("track m.npz --frames 1 --tuned t.json -o tuned.npy")
    run("track m.npz --frames 1 --filter bpdn --set lam=0.5 -o untuned.npy")
    assert error(np.load("tuned.npy"), clip[:1]) < error(np.load("untuned.npy"), clip[:1])


@pytest.mark.slow
def test_track_holds_one_frame_at_a_time(monkeypatch):
    operators, alive = weakref.WeakSet(), []
    spoil_updates(monkeypatch, lambda state, A: operators.add(A) or alive.append(len(operators)) or state)
    peaks = []
    for frames in (20, 20, 200):
        np.savez("own.npz", y=np.ones((frames, 30)), A=np.ones((frames, 30, 400)))
        tracemalloc.start()
        run("track own.npz --filter zero-filling -o x.npy")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
    assert max(alive) <= 2


def test_frames_that_did_not_converge_are_listed_once(monkeypatch, capsys):
    spoil_updates(monkeypatch, lambda state, A: state.replace(converged=torch.tensor([state.frame % 2 == 0])))
    run("track m.npz --filter zero-filling -o x.npy")
    assert capsys.readouterr().err == "sparse-kf: warning: 2 of 4 frames did not converge: 1, 3\n"


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupt_leaves_no_output(monkeypatch, capsys, number):
    spoil_updates(monkeypatch, lambda state, A: signal.raise_signal(number) if state.frame == 2 else state)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs start with it ignored
    try:
        assert main(shlex.split("track m.npz --filter zero-filling -o x.mp4")) == 130
    finally:
        signal.signal(signal.SIGINT, previous)
    assert capsys.readouterr().err == "sparse-kf: interrupted\n"
    assert sorted(os.listdir()) == ["clip.npy", "m.npz"]


@pytest.mark.parametrize(
    ("command", "status", "message"),
    [
        ("measure absent.mp4 -o x.npz", 1, "absent.mp4: no such file"),
        ("measure clip.npy -o x.npy", 1, "must end in .npz"),
        ("measure clip.npy -o x.npz --rate -1", 2, "--rate"),
        ("measure clip.npy -o x.npz --rate 2", 1, "rate must be at most 1"),
        ("measure clip.npy -o x.npz --noise-var nan", 2, "--noise-var"),
        ("measure clip.npy -o x.npz --crop 33", 1, "crop 33"),
        ("measure clip.npy -o clip.npy/x.npz", 1, "not a folder"),
        ("measure m.npz -o x.npz", 1, "the clip"),
        ("track clip.npy -o x.npy", 1, "measure a clip first"),
        ("track m.npz -o x.npy --filter rwl1df", 2, "rwl1-df"),
        ("track m.npz -o x.npy --order diagonal", 2, "column"),
        ("track m.npz -o x.npy --precision 8", 2, "bf16"),
        ("track m.npz -o x.npy --spokes 0", 2, "--spokes"),
        ("track m.npz -o x.npy --set lam=-1", 1, "lam must be"),
        ("track m.npz -o x.npy --set lam=big", 1, "lam must be"),
        ("track m.npz -o x.npy --set gamma=1", 1, "gamma"),
        ("track m.npz -o x.npy --set shape=1", 1, "shape"),
        ("track m.npz -o x.npy --device abacus", 1, "--device"),
        ("track m.npz -o x.npy --tuned clip.npy", 1, "clip.npy"),
        ("track m.npz -o x.npy --resume clip.npy", 1, "not a tracker state"),
        ("track m.npz -o x.npy --start 4", 1, "no frame 4"),
        ("track m.npz -o x.npy --save-state x.npy", 1, "a file of its own"),
        ("track m.npz -o x.doc", 1, "must end in"),
        ("track m.npz -o ./m.npz", 1, "would replace the input"),
        ("track m.npz -o alias.npz", 1, "would replace the input"),
        ("tune clip.npy --filter bpdn -o clip.npy", 1, "would replace the input"),
        ("compare clip.npy -o m.npz", 1, "not a folder"),
        ("compare clip.npy --set kalman:lam=1", 1, "--set"),
        ("paint", 2, "invalid choice"),
    ],
)
def test_errors_take_one_line_and_change_no_file(capsys, command, status, message):
    os.link("m.npz", "alias.npz")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(shlex.split(command)) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("sparse-kf: error: ")
    assert message in line
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("failure", "line"),
    [(MemoryError(), "out of memory"), (OSError(28, "No space left"), "No space left"), (RuntimeError("a\nb"), "a b")],
)
def test_failures_of_the_machine_take_one_line(monkeypatch, capsys, failure, line):
    def fail(state, A):
        raise failure

    spoil_updates(monkeypatch, fail)
    assert main(shlex.split("track m.npz --filter zero-filling -o x.npy")) == 1
    assert capsys.readouterr().err.endswith(f": {line}\n")


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["carphone", "a generated scene"])
def test_demo(monkeypatch, capsys, scene):
    if scene != "carphone":
        monkeypatch.setattr(demo, "_carphone", lambda: None)
    elif demo._carphone() is None:
        pytest.skip("needs the samples extra")
    run("demo --frames 3")
    assert f"Tracking {scene}" in capsys.readouterr().out
    rows = [line.split() for line in Path("sparse-kf-demo/table.txt").read_text().splitlines()[1:4]]
    assert [row[0] for row in rows] == ["bpdn", "rwl1-df", "learned"]
    assert float(rows[1][2]) < float(rows[0][2])
