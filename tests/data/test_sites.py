"""Files of the signal's own entries, and the noise and the truth that a file may hold beside `y`."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch
from scan_simulation import KSPACE, MAPS

from torch_sparse_kf.data import Clip, Sensing, load_measurements, save_measurements
from torch_sparse_kf.data.arrays.matrices import truth_in
from torch_sparse_kf.running import Settings, track_file

FIELD = np.random.default_rng(0).normal(size=(7, 4, 5))
GAPPY = np.where(np.random.default_rng(1).random(FIELD.shape) < 0.3, np.nan, FIELD)
TABLE = GAPPY.reshape(7, 20)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def readings(path, **options):
    return torch.cat([y for y, _ in load_measurements(path, **options)]).numpy()


@pytest.mark.parametrize("y", [GAPPY, TABLE], ids=["grid", "table"])
def test_a_lone_y_is_the_sites(y):
    np.savez("f.npz", y=y, x=FIELD.reshape(y.shape), noise_var=0.25, time=np.arange(7))
    sites = load_measurements("f.npz")
    assert (sites.shape, sites.noise_var, sites.levels) == (y.shape[1:], 0.25, None)
    np.testing.assert_array_equal(readings("f.npz"), TABLE)
    A = sites.first()[1]
    assert A.properties.identity
    assert torch.equal(A(torch.tensor(FIELD).reshape(y.shape)), truth_in("f.npz"))
    estimate = np.load(track_file("f.npz", "x.npy", Settings(filter="kalman")).output)
    assert estimate.shape == y.shape
    assert np.isfinite(estimate).all()


@pytest.mark.parametrize("name", ["y.npy", "a.npy", "bare.csv", "dated.csv"])
def test_tables_and_bare_arrays_need_the_flag(name):
    table = pd.DataFrame(TABLE, pd.date_range("2024-01-01", periods=7), [f"s{i}" for i in range(20)])
    np.save(name, TABLE) if name.endswith("npy") else table.to_csv(name, index="dated" in name, header="dated" in name)
    np.testing.assert_array_equal(readings(name, sites=True), TABLE)
    with pytest.raises(ValueError, match="--sites"):
        load_measurements(name)


@pytest.mark.parametrize("beside", [{"Phi": np.ones((20, 30))}, {"mask": TABLE > 0}, {"x": np.ones((7, 30))}])
def test_a_y_that_may_lack_its_matrix_needs_the_flag(beside):
    np.savez("f.npz", y=TABLE, **beside)
    with pytest.raises(ValueError, match="--a-key"):
        load_measurements("f.npz")
    assert load_measurements("f.npz", sites=True).shape == (20,)


def test_sites_as_matlab_unrolls_them():
    columns = FIELD.transpose(2, 1, 0).reshape(20, 7)
    scipy.io.savemat("f.mat", {"y": columns, "x": columns})
    options = {"time_axis": "last", "shape": (4, 5), "order": "column"}
    np.testing.assert_array_equal(readings("f.mat", **options), FIELD.reshape(7, 20))
    np.testing.assert_array_equal(truth_in("f.mat", **options), FIELD.reshape(7, 20))


@pytest.mark.parametrize("rows", [3, 4, 5, 7])
@pytest.mark.parametrize("signal", [(20,), (4, 5)])
def test_noise_and_truth_beside_a_matrix(signal, rows):
    A = np.random.default_rng(2).normal(size=(7, rows, 20))
    y = np.einsum("tmn,tn->tm", A, FIELD.reshape(7, 20))
    np.savez("f.npz", y=y, A=A.reshape(7, rows, *signal), x=FIELD, noise_var=1e-3)
    recording = load_measurements("f.npz", sites=True)
    assert (recording.shape, recording.noise_var) == (signal, 1e-3)
    assert load_measurements("f.npz", noise_var=2.0).noise_var == 2
    for (reading, operator), x in zip(recording, truth_in("f.npz", sites=True, causal=True), strict=True):
        torch.testing.assert_close(operator(x.reshape(1, *signal)), reading)


def test_the_flag_changes_no_other_kind_of_file():
    np.savez("scan.npz", kspace=KSPACE, maps=MAPS)
    np.savez("snapshots.npz", meas=FIELD[0], mask=FIELD.transpose(1, 2, 0) > 0)
    np.save("clip.npy", FIELD)
    save_measurements("measured.npz", Clip("clip.npy"), Sensing(operator="gaussian"))
    for name in ("scan.npz", "snapshots.npz", "measured.npz"):
        np.testing.assert_array_equal(readings(name, sites=True), readings(name))
        assert truth_in(name, sites=True) is None
