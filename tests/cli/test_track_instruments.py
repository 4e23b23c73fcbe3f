import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scan_simulation import KSPACE, error, save_cfl, tracked

from torch_sparse_kf import KalmanFilter, Tracker, ZeroFilling, make_filter
from torch_sparse_kf.cli import arguments, main
from torch_sparse_kf.data import Clip, Sensing, generated_scene, instrument_names, load_measurements

SCENE = generated_scene(4, (16, 16)).numpy()
PLUGIN = """
import numpy as np, torch
from torch_sparse_kf.data import Acquisition, register_instrument, register_reader
from torch_sparse_kf.operators import Operator

class Interlaced(Operator):
    def __init__(self, shape, gain=1.0, field=0):
        super().__init__(shape, (shape[0] // 2, shape[1]))
        self.gain, self.field = gain, field

    def forward(self, x):
        return self.gain * x[..., self.field :: 2, :]

    def at(self, frame):
        return Interlaced(self.in_shape, self.gain, frame % 2)

def read_fields(path, shape):
    y = np.fromfile(path, np.float32).reshape(1, -1, shape[0] // 2, shape[1])
    return Acquisition.of(torch.from_numpy(y), Interlaced(shape, 3.0), noise_var=1e-6)

register_instrument("interlaced", Interlaced)
register_reader(read_fields, ".fields")
"""


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("clip.npy", SCENE)


def run(command):
    assert main(shlex.split(command)) == 0


def test_help_lists_the_instruments_that_exist():
    assert instrument_names()[: len(arguments._INSTRUMENTS)] == arguments._INSTRUMENTS


@pytest.mark.slow
@pytest.mark.parametrize("name", arguments._INSTRUMENTS[5:])
def test_every_instrument_goes_through_both_commands(capsys, name):
    run(f"measure clip.npy -o m.npz --operator {name} --rate 0.5")
    truths = [truth for truth, *_ in Sensing(operator=name, rate=0.5).simulate(Clip("clip.npy"))]
    truth = torch.cat(truths).reshape(SCENE.shape).numpy()
    assert error(tracked("m.npz"), truth) < 0.2
    assert "auto picks" in capsys.readouterr().out


@pytest.mark.slow
def test_an_instrument_and_a_reader_from_another_package():
    Path("interlacing.py").write_text(PLUGIN)
    (info := Path("interlacing-1.dist-info")).mkdir()
    (info / "METADATA").write_text("Name: interlacing\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[torch_sparse_kf.plugins]\ninterlacing = interlacing\n")
    code = """
import numpy as np
from torch_sparse_kf.cli import main
assert not main("measure clip.npy -o m.npz --operator interlaced --option gain=3.0 --noise-var 1e-6".split())
np.load("m.npz")["y"].tofile("run.fields")
assert not main("track m.npz -o measured.npy".split()) + main("track run.fields --shape 16x16 -o read.npy".split())
"""
    paths = os.pathsep.join([os.getcwd(), *sys.path])
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | {"PYTHONPATH": paths})
    assert np.array_equal(np.load("read.npy"), np.load("measured.npy"))
    assert error(np.load("read.npy"), SCENE) < 0.2


@pytest.mark.slow
def test_a_lag_gives_every_frame_in_its_place():
    run("measure clip.npy -o m.npz --noise-var 1e-4")
    tracker = Tracker(make_filter("tv-window", (16, 16), noise_var=1e-4, lag=2), lag=2)
    expected = torch.cat([estimate.x for estimate in tracker.stream(load_measurements("m.npz"))])
    np.testing.assert_allclose(tracked("m.npz --filter tv-window --lag 2"), expected, atol=1e-5)
    assert not np.allclose(tracked("m.npz --filter tv-window")[0], expected[0], atol=1e-3)


def test_std_is_the_filters():
    random = np.random.default_rng(0)
    y, A = random.normal(size=(5, 3)), random.normal(size=(3, 6))
    np.savez("own.npz", y=y, A=A)
    tracked("own.npz --filter kalman --noise-var 0.1 --std std.npy")
    out = Tracker(KalmanFilter(noise_var=0.1))(torch.from_numpy(y)[None], torch.from_numpy(A), record="std")
    np.testing.assert_allclose(np.load("std.npy"), out.records["std"][0])


def test_a_misfit_is_named_with_its_causes(monkeypatch, capsys):
    monkeypatch.setattr(ZeroFilling, "update", lambda self, state, y, A: state.replace(x=-A.adjoint(y)))
    run("measure clip.npy -o m.npz")
    tracked("m.npz --filter zero-filling")
    (line,) = capsys.readouterr().err.splitlines()
    assert "4 of 4 frames do not fit their measurements" in line
    assert "shape, pixel order, sign or offset" in line


@pytest.mark.slow
def test_an_image_that_is_tracked_as_a_sparse_vector_is_noticed(capsys):
    A = np.random.default_rng(0).normal(size=(64, 256)).astype(np.float32)
    np.savez("own.npz", y=SCENE.reshape(4, -1) @ A.T, A=A)
    tracked("own.npz")
    assert "pass --shape" in capsys.readouterr().out
    tracked("own.npz --filter rwl1-df")
    assert "pass --shape" in capsys.readouterr().err
    tracked("own.npz --shape 16x16")
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o x.npy --std s.doc", "s.doc must end in"),
        ("-o x.npy --std x.npy", "a file of its own"),
        ("-o x.npy --std s.npy --lag 1", "--lag"),
        ("-o x.npy --filter rwl1-df --lag 1", "holds no past frames"),
        ("-o k.cfl", "would replace the input"),
        ("-o maps.cfl --maps maps", "would replace the input"),
        ("-o x.npy --slice 1", "no slice 1"),
    ],
)
def test_refusals_change_no_file(capsys, flags, message):
    save_cfl("k", KSPACE, (10, 3, 0, 1))
    save_cfl("maps", KSPACE[0], (3, 0, 1))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert main(shlex.split(f"track k.hdr {flags}")) == 1
    assert message in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
