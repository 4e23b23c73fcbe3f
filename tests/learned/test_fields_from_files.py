import numpy as np
import pytest
from problems import randn

from torch_sparse_kf.cli import main


@pytest.mark.parametrize(("name", "shape"), [("sites.csv", (6,)), ("sites.npz", (2, 3))])
def test_sites_with_gaps_are_learned_smoothed_and_forecast(name, shape, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.sin(0.3 * np.arange(123)[:, None] + np.arange(6))
    gaps = randn(120, 6, seed=1).numpy() > 1.2
    y = np.where(gaps, np.nan, x[:120] + 0.05 * randn(120, 6).numpy())
    if name.endswith("csv"):
        np.savetxt(name, y, delimiter=",", header="a,b,c,d,e,f", comments="")
    else:
        np.savez(name, y=y.reshape(-1, *shape))
    assert main(["train", "--recipe", "dynamics", "--data", name, "-o", "run"]) == 0
    flags = ["--smooth", "--std", "std.npy", "--forecast", "3", "-o", "x.npy"]
    assert main(["track", name, "--checkpoint", "run/tracker.safetensors", *flags]) == 0
    estimate, std = np.load("x.npy"), np.load("std.npy")
    assert estimate.shape == std.shape == (123, *shape)
    error, std = np.abs(estimate.reshape(123, 6) - x), std.reshape(123, 6)
    assert error[:120][gaps].mean() < 0.05
    assert error[120:].mean() < 0.1
    assert (error < 3 * std).mean() > 0.98
    assert std.mean() < 0.1
