"""Runs the `python` blocks of each page in order, and the `sh` blocks of the tutorials."""

import re
import shlex
from pathlib import Path

import pytest
import torch

from torch_sparse_kf.cli import main

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text()]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": __name__}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for language, code in BLOCK.findall(page.read_text()):
            if language == "python":
                exec(compile(code, str(page), "exec"), names)
            elif page.parent.name == "tutorials":
                assert main(shlex.split(code)[1:]) == 0
