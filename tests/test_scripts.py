import json

import charles
import learning
import torch
from problems import randn


def test_the_charles_script_draws_every_figure(tmp_path):
    charles.main(["--quick", "-o", str(tmp_path)])
    assert {path.stem.removeprefix("charles-fig") for path in tmp_path.glob("*.png")} == {"3", "4", "5-6", "7", "8"}
    targets = json.loads((tmp_path / "charles-targets.json").read_text())["fig4a"]
    assert targets["oracle"] < targets["BPDN"]
    assert set(charles.TABLE_FILTERS) <= json.loads((tmp_path / "charles-foreman.json").read_text()).keys()


def test_learned_linear_dynamics_come_within_a_decibel_of_the_true_ones():
    rotation = 0.99 * torch.linalg.qr(randn(6, 6, dtype=torch.float32)).Q
    errors = learning.compare_dynamics(rotation, learning.kalman, sparse=False, batches=70)
    assert errors["learned"] < errors["given"] + 1
    assert errors["learned"] < errors["identity"] - 5
