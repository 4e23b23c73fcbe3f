"""Stored files open in a new process, which has imported none of the classes that other tests have."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from problems import measure

from torch_sparse_kf import filter_names
from torch_sparse_kf.catalog import LIBRARY
from torch_sparse_kf.data import beating_heart, generated_scene
from torch_sparse_kf.operators import CartesianMRI, random_lines

FIXTURES = Path(__file__).parent / "fixtures"
# Importing torch takes longer than most of these programs, so each is forked from a process that has only done that.
FORKING = """
import json, os, sys, traceback, numba, scipy.fft, scipy.linalg, torch, torch._dynamo
for program in json.load(sys.stdin):
    if not (child := os.fork()):
        try:
            exec(program, {})
        except BaseException:
            print("FAILED", program, traceback.format_exc())
        sys.stdout.flush()
        os._exit(0)
    if os.waitpid(child, 0)[1]:
        print("FAILED", program)
"""
OWNERS = {
    "image_imager": "unrolled.LearnedImager()",
    "image_revisit": "unrolled.LearnedImager()",
    "image_learned": "unrolled.LearnedFilter()",
    "image_tv-window": "TVWindow()",
    "learned_gain": "unrolled.LearnedGain(4, 1.0, 1.0)",
    "learned_reweighting": "unrolled.LearnedReweighting()",
    "unrolled_hb-kalman": "unrolled.UnrolledHBKalman()",
    "unrolled_spike-slab": "unrolled.UnrolledSpikeSlab((20,))",
    "field_state_v4": "FieldKalman(*(torch.ones(shape) / 2 for shape in [3, (3, 1), *[(1, 1)] * 3, 3, 3, 3]))",
    "state_v1": "RWL1DF()",
    "state_v2": "TVWindow()",
    "deconvolution_state_v3": "OnlineDeconvolution(0.9, 1.0)",
}

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform == "win32", reason="needs fork")]


def run_each(programs, folder=None):
    done = subprocess.run(
        [sys.executable, "-c", FORKING], input=json.dumps(programs), cwd=folder, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert "FAILED" not in done.stdout, done.stdout + done.stderr


def opening(path):
    name = path.stem
    if "state" in str(path.relative_to(FIXTURES)):
        owner = OWNERS.get(name, f"make_filter({name!r}, {(5, 6) if 'padded' in path.parent.name else (20,)})")
        program = f"import {owner.partition('(')[0].rpartition('.')[2]} as kind; "
        package = "unrolled" if owner.startswith("unrolled") else "torch_sparse_kf"
        program = f"from {package} {program}from torch_sparse_kf import Tracker; import torch; "
        return program + f"Tracker(kind({owner.partition('(')[2]}).load_state({str(path)!r}).x.shape"
    if name.startswith("measurements"):
        return f"from torch_sparse_kf.data import load_measurements; load_measurements({str(path)!r}).first()"
    if name.startswith("tuning"):
        return f"from torch_sparse_kf import load_tunings; assert load_tunings({str(path)!r})"
    if "results" in name:
        program = "import json; from torch_sparse_kf.migrations import migrate_results; "
        return program + f"assert 'nmse' in migrate_results(json.load(open({str(path)!r})))['table'][0]"
    return (
        f"from pathlib import Path; from torch_sparse_kf import make_filter; make_filter(Path({str(path)!r}), (8, 8))"
    )


def test_every_fixture_opens():
    run_each([opening(path) for path in sorted(FIXTURES.rglob("*.*")) if path.suffix != ".npy"])


def test_every_filter_resumes_from_its_own_state(tmp_path):
    shape, random = (16, 16), np.random.default_rng(0)
    x, mask = generated_scene(12, shape).numpy(), (random.random((4, *shape)) < 0.5).astype("f4")
    np.save(tmp_path / "clip.npy", x[:3])
    snapshots = (x.reshape(3, 4, *shape) * mask).sum(1)
    np.savez(tmp_path / "snapshots.npz", meas=np.moveaxis(snapshots, 0, 2), mask=np.moveaxis(mask, 0, 2))
    A = CartesianMRI(random_lines(shape, frames=3, acceleration=2))
    kspace = measure(A, beating_heart(3, shape)[None].to(torch.complex64))
    np.savez(tmp_path / "scan.npz", kspace=kspace.reshape(3, 1, *shape))

    def commands(*lines):
        return "from torch_sparse_kf.cli import main" + "".join(f"; assert main({line.split()}) == 0" for line in lines)

    programs, names = [commands("measure clip.npy -o video.npz")], filter_names()
    names = [name for name in names if name in ("auto", *LIBRARY)]
    for name in names:
        file = "scan" if "mri" in name else "snapshots" if "snapshot" in name else "video"
        track = f"track {file}.npz --filter {name}"
        programs.append(
            commands(f"{track} -o {name}.npy", f"{track} --frames 2 --save-state {name}.safetensors -o x.npy")
        )
        programs.append(commands(f"{track} --resume {name}.safetensors --start 2 -o {name}-resumed.npy"))
    run_each(programs, tmp_path)
    for name in names:
        resumed = np.load(tmp_path / f"{name}-resumed.npy")
        np.testing.assert_allclose(resumed, np.load(tmp_path / f"{name}.npy")[-len(resumed) :], atol=1e-4, err_msg=name)
