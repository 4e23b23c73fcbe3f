import ast
import json
import re
from pathlib import Path

import charles
import figures
import learning
import public_api
import pytest
import torch
from problems import randn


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
