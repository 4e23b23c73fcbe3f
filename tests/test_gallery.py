"""Each worked example runs, draws its picture, and shows what its page says."""

import runpy
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
TUTORIALS = "calcium", "echo"
ROWS = ("Camera, rate 0.1", "camera"), ("MRI, 8 coils, R 8", "mri"), ("Snapshot of 8 frames", "snapshot")
RIVALS = "rwl1-df", "tv-window", "tv-window"
BETTER_AND_WORSE = {
    "three_instruments": [
        ((row, f"learned-{kind}"), (row, rival)) for (row, kind), rival in zip(ROWS, RIVALS, strict=True)
    ],
    "moving_targets": [("RWL1-DF", "BPDN-DF"), ("BPDN-DF", "BPDN, each frame alone")],
    "radial_mri": [("auto", "view sharing")],
    "deblurring": [("non-negative", "l1")],
    "kalman_with_gaps": [("smoothed", "filtered")],
    "own_penalty": [("minimax concave", "l1")],
    "own_stage_network": [("after 40 steps", "untrained")],
    "own_instrument": [("learned-camera", "view-sharing"), ("learned-camera", "tv-window")],
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BETTER_AND_WORSE)
def test_an_example_shows_what_it_claims(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        errors = runpy.run_path(str(ROOT / "scripts" / f"{name}.py"))["errors"]
    for better, worse in BETTER_AND_WORSE[name]:
        assert errors[better] < errors[worse]
    assert (tmp_path / f"{name}.png").stat().st_size > 1000


def test_every_example_is_tested_and_in_the_gallery():
    assert {path.stem for path in ROOT.glob("scripts/*.py")} == {*BETTER_AND_WORSE, *TUTORIALS}
    page = (ROOT / "docs" / "gallery.md").read_text()
    assert all(f"img/gallery/{name}.png" in page for name in BETTER_AND_WORSE)
    pages = dict.fromkeys(BETTER_AND_WORSE, page) | {
        name: (ROOT / f"docs/tutorials/{name}.md").read_text() for name in TUTORIALS
    }
    assert all(f'--8<-- "scripts/{name}.py"' in text for name, text in pages.items())
