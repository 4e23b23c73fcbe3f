from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from matlab_files import save_matlab_hdf5

from torch_sparse_kf.data import Clip, Sensing, load_measurements, readers, register_reader, save_measurements

FIXTURES = Path(__file__).parents[1] / "fixtures"
T, M, N = 5, 7, 12
RANDOM = np.random.default_rng(0)
X, MATRICES = RANDOM.normal(size=(T, N)), RANDOM.normal(size=(T, M, N))
Y = np.einsum("tmn,tn->tm", MATRICES, X)
FIXED, Y_FIXED = MATRICES[0], X @ MATRICES[0].T


def fixture_clip():
    """What the committed files measured, at rate 0.5 with seed 3 and no noise."""
    return (np.arange(3 * 4 * 8).reshape(3, 4, 8) ** 2 % 256).astype(np.uint8)


def residuals(measurements, x):
    """`y - A x`, which is zero only if both were understood."""
    pairs = zip(measurements, torch.as_tensor(x), strict=True)
    return torch.stack([y - A(frame.reshape(len(y), *A.in_shape)) for (y, A), frame in pairs])


def save(path, variables):
    if path.suffix == ".npz":
        np.savez(path, **variables)
    else:
        (save_matlab_hdf5 if "73" in path.stem else scipy.io.savemat)(path, variables)
    return path


@pytest.mark.parametrize("operator", ["noiselet", "scrambled", "pixel-mask", "fourier", "gaussian"])
def test_files_of_version_1_keep_their_meaning(tmp_path, operator):
    committed = FIXTURES / f"measurements_v1_{operator}.npz"
    measurements = load_measurements(committed)
    assert measurements.sensing == Sensing(operator=operator, rate=0.5, noise_var=0, seed=3)
    assert (measurements.length, measurements.shape, measurements.levels) == (3, (4, 8), (-1, 1))
    assert residuals(measurements, fixture_clip() / 127.5 - 1).abs().max() < 1e-5

    np.save(tmp_path / "clip.npy", fixture_clip())
    save_measurements(tmp_path / "m.npz", Clip(tmp_path / "clip.npy"), measurements.sensing)
    old, new = np.load(committed), np.load(tmp_path / "m.npz")
    np.testing.assert_allclose(new["y"], old["y"], atol=1e-5)
    kept = set(old) - {"y", "version"}
    assert {key: new[key].tolist() for key in kept} == {key: old[key].tolist() for key in kept}
    assert (new["version"], set(new) - set(old)) == (2, {"sensing"})
    rewritten = load_measurements(tmp_path / "m.npz")
    assert rewritten.sensing == measurements.sensing


@pytest.mark.parametrize("operator", [None, "fourier"])
@pytest.mark.parametrize("colour", [False, True])
def test_default_noise_follows_the_units_and_is_reported_truly(tmp_path, operator, colour):
    clip = np.random.default_rng(1).uniform(0, 2000, (6, 30, 34, 3) if colour else (6, 30, 34))
    np.save(tmp_path / "clip.npy", clip)
    save_measurements(tmp_path / "m.npz", Clip(tmp_path / "clip.npy"), Sensing(operator=operator))
    measurements = load_measurements(tmp_path / "m.npz")
    assert measurements.sensing.noise_var == pytest.approx(100, rel=0.01)
    noise = residuals(measurements, np.moveaxis(clip, -1, 1) if colour else clip)
    assert not noise.is_complex()
    assert noise.var().item() == pytest.approx(measurements.noise_var, rel=0.1)


def test_real_parts_have_an_exact_adjoint():
    y, A = next(iter(load_measurements(FIXTURES / "measurements_v1_fourier.npz")))
    x = torch.linspace(-1, 2, 32).reshape(1, 4, 8) ** 3
    torch.testing.assert_close((A(x) * y).sum(), (x * A.adjoint(y)).sum())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"version": 3}, "upgrade"),
        ({"version": 2}, "cannot read .* in format 2"),
        ({"operator": "eval"}, "operator must be one of"),
        ({"shape": [10**6, 10**6]}, "a frame may hold"),
        ({"y": np.ones((3, 5))}, "to fit its operator"),
        ({"rate": np.array(None)}, "cannot read"),
    ],
)
def test_an_altered_file_is_refused(tmp_path, change, message):
    np.savez(tmp_path / "m.npz", **dict(np.load(FIXTURES / "measurements_v1_noiselet.npz")) | change)
    with pytest.raises(ValueError, match=message):
        load_measurements(tmp_path / "m.npz")


@pytest.mark.parametrize("name", ["own.npz", "own.mat", "own73.mat"])
@pytest.mark.parametrize(
    ("y", "A"),
    [
        (Y_FIXED, FIXED),
        (Y_FIXED.T, FIXED),
        (Y, MATRICES),
        (Y.T, np.moveaxis(MATRICES, 0, -1)),
        (Y * (1 + 2j), MATRICES * (1 + 2j)),
        (Y_FIXED, FIXED.reshape(M, 3, 4)),
        (Y_FIXED.T, np.moveaxis(FIXED.reshape(M, 3, 4), 0, -1)),
        (Y, MATRICES.reshape(T, M, 3, 4)),
    ],
)
def test_every_layout_of_a_users_arrays(tmp_path, name, y, A):
    measurements = load_measurements(save(tmp_path / name, {"y": y, "A": A, "other": np.ones((2, 2))}))
    assert measurements.length == T
    assert residuals(measurements, X).abs().max() < 1e-12


@pytest.mark.parametrize("name", ["own.mat", "own73.mat"])
def test_a_sparse_matrix(tmp_path, name):
    A = FIXED * (FIXED > 0)
    measurements = load_measurements(save(tmp_path / name, {"y": A @ X.T, "A": scipy.sparse.csc_matrix(A)}))
    assert residuals(measurements, X).abs().max() < 1e-12


@pytest.mark.parametrize("dtype", [bool, np.uint8, ">i2", np.int64, np.float16, np.longdouble])
def test_values_of_any_type_pass_unchanged(tmp_path, dtype):
    patterns = (FIXED > 0).astype(dtype)
    ((y, A),) = load_measurements(save(tmp_path / "own.npz", {"y": patterns[:, 0], "A": patterns}))
    assert np.array_equal(y[0], patterns[:, 0])
    assert np.array_equal(A.weight, patterns)


def test_names_by_flag_by_case_and_in_structs(tmp_path):
    path = save(tmp_path / "own.mat", {"counts": Y_FIXED, "Phi": FIXED})
    with pytest.raises(ValueError, match=r"counts \(5, 7\), Phi \(7, 12\); name y with --y-key"):
        load_measurements(path)
    assert residuals(load_measurements(path, y_key="counts", a_key="Phi"), X).abs().max() < 1e-12
    nested = save(tmp_path / "nested.mat", {"run": {"Y": Y_FIXED, "A": FIXED, "title": "first"}})
    assert residuals(load_measurements(nested), X).abs().max() < 1e-12


def test_a_square_y_needs_its_time_axis(tmp_path):
    x = RANDOM.normal(size=(M, N))
    path = save(tmp_path / "own.npz", {"y": FIXED @ x.T, "A": FIXED})
    with pytest.raises(ValueError, match="--time-axis"):
        load_measurements(path)
    assert residuals(load_measurements(path, time_axis="last"), x).abs().max() < 1e-12


def test_matrices_that_could_be_patterns_need_the_signals_shape(tmp_path):
    path = save(tmp_path / "own.npz", {"y": Y, "A": np.moveaxis(MATRICES, 0, -1)})
    with pytest.raises(ValueError, match="--shape: 7x12 or 12 or 12x5"):
        load_measurements(path)
    assert residuals(load_measurements(path, shape=(N,)), X).abs().max() < 1e-12


def test_an_image_from_matlab_needs_its_order(tmp_path):
    path = save(tmp_path / "own.mat", {"y": Y_FIXED, "A": FIXED})
    with pytest.raises(ValueError, match="--order"):
        load_measurements(path, shape=(3, 4))
    for order, images in (("row", X.reshape(T, 3, 4)), ("column", X.reshape(T, 3, 4, order="F"))):
        assert residuals(load_measurements(path, shape=(3, 4), order=order), images).abs().max() < 1e-12


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"y": Y_FIXED, "A": FIXED.T}, {}, "transposed"),
        ({"y": Y, "A": MATRICES[:4]}, {}, "do not fit"),
        ({"y": Y, "A": MATRICES}, {"shape": (5, 5)}, "--shape"),
        ({"readings": Y}, {}, "--matrix"),
        ({"y": Y[:0], "A": FIXED}, {}, "empty"),
        ({"y": Y * np.inf, "A": FIXED}, {}, "frame 0 of y .* infinity"),
        ({"y": Y, "A": FIXED * np.nan}, {}, "A in .* NaN"),
        ({"y": Y.astype(object), "A": FIXED}, {}, "never unpickled"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, variables, options, message):
    with pytest.raises(ValueError, match=message):
        list(load_measurements(save(tmp_path / "own.npz", variables), **options))


def test_a_file_of_a_plugin_is_a_recording_before_anything_else_has_loaded_the_plugin(tmp_path, monkeypatch):
    monkeypatch.setattr(readers, "_READERS", list(readers._READERS))
    monkeypatch.setattr(readers, "load_plugins", lambda: register_reader(lambda path: None, ".plugged"))
    (path := tmp_path / "run.plugged").write_text("1")
    assert readers.is_recording(path)
