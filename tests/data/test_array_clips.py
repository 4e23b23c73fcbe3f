import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from matlab_files import save_matlab_hdf5

from torch_sparse_kf.data import Clip, read_clip
from torch_sparse_kf.data.arrays.stored import arrays_in

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
RANDOM = np.random.default_rng(0).random((6, 5, 16, 20), np.float32)


@pytest.mark.parametrize(
    ("dtype", "top", "depth"), [("u2", 380, 9), ("u2", 4095, 12), (">u2", 16000, 14), ("u1", 1, 1)]
)
@pytest.mark.parametrize(("name", "save"), [("a.npy", np.save), ("a.tif", tifffile.imwrite)])
def test_a_small_range_names_the_depth_that_sets_it(tmp_path, dtype, top, depth, name, save):
    values = np.rint(RANDOM[:, 0] / RANDOM[:, 0].max() * top).astype(dtype)
    save(tmp_path / name, values)
    with pytest.warns(UserWarning, match=f"to {top} .*--bit-depth {depth},"):
        Clip(tmp_path / name)
    np.testing.assert_allclose(read_clip(tmp_path / name, bit_depth=depth), values / (2**depth - 1) * 2 - 1, atol=1e-6)


def test_a_small_range_on_an_offset_warns_and_a_fade_from_black_does_not(tmp_path):
    np.save(tmp_path / "a.npy", (40_000 + 300 * RANDOM[:, 0]).astype(np.uint16))
    with pytest.warns(UserWarning, match="offset"):
        Clip(tmp_path / "a.npy")
    np.save(tmp_path / "a.npy", (50 * np.arange(6)[:, None, None] * RANDOM[:, 0]).astype(np.uint8))
    Clip(tmp_path / "a.npy")


@pytest.mark.parametrize("frames", [3, 6])
@pytest.mark.parametrize("coils", [2, 3, 4, 5])
@pytest.mark.parametrize("axes", ["TCHW", "THWC", "HWCT"])
def test_complex_stacks_are_never_colour(tmp_path, frames, coils, axes):
    values, path = RANDOM[:frames, :coils] * np.complex64(1 + 2j), tmp_path / ("a.mat" if axes[-1] == "T" else "a.npy")
    stored = values.transpose(["TCHW".index(axis) for axis in axes])
    scipy.io.savemat(path, {"x": stored}) if axes[-1] == "T" else np.save(path, stored)
    options = {"time_axis": "first"} if axes == "THWC" and frames == 3 else {}  # which could be (C, H, W, T)
    with pytest.raises(ValueError, match=f"{coils} series.*--series"):
        Clip(path, **options)
    assert np.array_equal(read_clip(path, series=coils - 1, **options), values[:, -1])


def test_a_fourth_channel_is_not_dropped_in_silence(tmp_path):
    np.save(tmp_path / "a.npy", RANDOM[:, :4])
    with pytest.warns(UserWarning, match="alpha.*--series"):
        assert np.array_equal(Clip(tmp_path / "a.npy").read(), RANDOM[:, :3])
    assert torch.equal(read_clip(tmp_path / "a.npy", series=3), torch.tensor(RANDOM[:, 3]))


SAVERS = {
    "4": lambda path, variables: scipy.io.savemat(path, variables, format="4"),
    "7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "7.3": save_matlab_hdf5,
}


@pytest.mark.parametrize("version", SAVERS)
@pytest.mark.parametrize("values", [[1.5, -2], [1j, 2], [True, True], []], ids=["real", "complex", "logical", "zero"])
def test_a_sparse_matrix_stays_sparse(tmp_path, version, values):
    size, count = 10**6, len(values)  # eight terabytes if dense
    matrix = scipy.sparse.csc_array((values, ([7, size - 1][:count], [size - 2, 0][:count])), (size, size))
    SAVERS[version](tmp_path / "a.mat", {"A": matrix})
    loaded = arrays_in(tmp_path / "a.mat")["A"].load_sparse()
    assert (loaded.shape, (loaded != matrix).nnz) == (matrix.shape, 0)


def test_sparse_matrices_of_zeros_and_with_wild_rows(tmp_path):
    save_matlab_hdf5(path := tmp_path / "a.mat", {"zero": scipy.sparse.csc_array((3, 4)), "A": scipy.sparse.eye(3)})
    assert np.array_equal(arrays_in(path)["zero"].read(), np.zeros((3, 4)))
    with h5py.File(path, "r+") as file:
        file["A/ir"][1] = 10**9
    with pytest.raises(ValueError, match="A in .* a sparse matrix"):
        arrays_in(path)["A"].load_sparse()
