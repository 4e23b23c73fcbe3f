import ast
import json
import re
import runpy
from pathlib import Path

import charles
import figures
import learning
import numpy as np
import public_api
import pytest
import torch
from problems import randn
from scipy.io import wavfile
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

SCRIPTS = Path(__file__).parents[1] / "scripts"


@pytest.mark.slow
def test_the_charles_script_draws_every_figure(tmp_path):
    charles.main(["--quick", "-o", str(tmp_path)])
    assert {path.stem.removeprefix("charles-fig") for path in tmp_path.glob("*.png")} == {"3", "4", "5-6", "7", "8"}
    targets = json.loads((tmp_path / "charles-targets.json").read_text())["fig4a"]
    assert targets["oracle"] < targets["BPDN"]
    assert set(charles.TABLE_FILTERS) <= json.loads((tmp_path / "charles-foreman.json").read_text()).keys()


@pytest.mark.slow
def test_learned_linear_dynamics_come_within_a_decibel_of_the_true_ones():
    rotation = 0.99 * torch.linalg.qr(randn(6, 6, dtype=torch.float32)).Q
    errors = learning.compare_dynamics(rotation, learning.kalman, sparse=False, batches=70)
    assert errors["learned"] < errors["given"] + 1
    assert errors["learned"] < errors["identity"] - 5


def sources():
    """The scripts, and the Python blocks of the docs."""
    root = Path(public_api.__file__).parents[1]
    for path in sorted(root.glob("scripts/**/*.py")):
        yield path, path.read_text()
    for path in (root / "README.md", *sorted(root.glob("docs/**/*.md"))):
        yield from ((path, code) for code in re.findall(r"^```python\n(.*?)^```", path.read_text(), re.M | re.S))


def test_scripts_and_docs_import_only_public_names():
    public, private = {*public_api.PACKAGES, *public_api.MODULES, "torch_sparse_kf.cli"}, []
    for path, code in sources():
        for node in ast.walk(ast.parse(code)):
            modules = [each.name for each in node.names] if isinstance(node, ast.Import) else []
            for module in [node.module or ""] if isinstance(node, ast.ImportFrom) else modules:
                if module.startswith(("torch_sparse_kf", "unrolled")) and module not in public:
                    private.append(f"{path.name}: {module}")
    assert private == []


def test_every_script_that_the_docs_name_exists_and_is_among_the_figures():
    root = Path(public_api.__file__).parents[1]
    pages = "".join(path.read_text() for path in root.glob("docs/**/*.md"))
    named = set(re.findall(r"scripts/((?:benchmarks|papers)/\w+\.py)", pages))
    run = {command.split()[0] for commands in figures.COMMANDS.values() for command in commands} - {"sparse-kf"}
    assert named - run == {"benchmarks/figures.py", "benchmarks/gpu.py"}
    assert all((root / "scripts" / name).exists() for name in named | run)


def test_the_echo_script_reads_wav_files_and_leaves_little(tmp_path):
    far = (3000 * randn(6000)).round().short().numpy()
    wavfile.write(tmp_path / "far.wav", 8000, np.append(far, far[:50]))
    wavfile.write(tmp_path / "mic.wav", 8000, mic := np.append(np.zeros(9), 0.5 * far[:-9] / 2**15).astype(np.float32))
    runpy.run_path(SCRIPTS / "echo.py")["main"]([str(tmp_path / name) for name in ("far.wav", "mic.wav", "left.npy")])
    left = np.load(tmp_path / "left.npy")
    assert np.array_equal(left[:10], mic[:10])
    assert left.shape == mic.shape
    assert left[-500:].std() < 0.02 * mic.std()


@pytest.mark.slow
def test_the_calcium_script_answers_in_the_shape_of_its_traces(tmp_path):
    spikes = (randn(2, 900) > 2).numpy()
    traces = lfilter([1], [1, -0.9], spikes) + 0.1 * randn(2, 900, seed=1).numpy()
    traces[1, 700:] = np.nan
    np.savez(cells := str(tmp_path / "cells.npz"), traces=traces, spikes=spikes)
    runpy.run_path(SCRIPTS / "calcium.py")["main"](
        ["--train", cells, "--steps", "60", cells, str(tmp_path / "out.npz")]
    )
    for found in np.load(tmp_path / "out.npz").values():
        assert np.isfinite(found[1]).all()
        assert np.corrcoef(*(gaussian_filter1d(each[0].astype(float), 3) for each in (found, spikes)))[0, 1] > 0.8
