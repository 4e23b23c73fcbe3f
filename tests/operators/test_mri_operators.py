"""The MRI operators against a direct sum, sigpy and BART."""

import contextlib
import math
import shutil
import subprocess

import numpy as np
import pytest
import sigpy
import torch
from problems import randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import torch_only
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI, golden_angle_spokes, ring_coils

SHAPES = [(8, 12), (9, 7)]
needs_bart = pytest.mark.skipif(shutil.which("bart") is None, reason="needs the program bart")


def direct_sum(k, shape):
    down, across = ((torch.arange(size) - size // 2).double() / size for size in shape)
    cycles = k[:, 0, None, None] * down[:, None] + k[:, 1, None, None] * across
    return torch.exp(-2j * math.pi * cycles).flatten(1) / math.sqrt(math.prod(shape))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("path", [contextlib.nullcontext, torch_only])
@pytest.mark.parametrize(("dtype", "error"), [(torch.complex64, 1e-7), (torch.complex128, 1e-22)])
def test_the_non_uniform_fft_is_the_direct_sum(shape, path, dtype, error):
    k, x, y = 4 * randn(40, 2), randn(2, *shape, dtype=torch.complex128), randn(2, 40, dtype=torch.complex128)
    matrix, A = direct_sum(k, shape), NonCartesianMRI(k, shape)
    with path():
        assert squared_relative_error(A(x.to(dtype)), x.flatten(1) @ matrix.T) < error
        assert squared_relative_error(A.adjoint(y.to(dtype)).flatten(1), y @ matrix.conj()) < error
        assert squared_relative_error(A.normal(x.to(dtype)).flatten(1), x.flatten(1) @ matrix.T @ matrix.conj()) < error


@pytest.mark.parametrize("shape", SHAPES)
def test_cartesian_coils_match_sigpy(shape):
    mask, maps, x = randn(*shape) > 0, randn(3, *shape, dtype=torch.complex128), randn(*shape, dtype=torch.complex128)
    expected = mask.numpy() * sigpy.fft((maps * x).numpy(), axes=(-2, -1))
    np.testing.assert_allclose(CartesianMRI(mask, maps)(x[None])[0], expected, atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_trajectory_on_the_grid_is_cartesian(shape):
    k = torch.cartesian_prod(*(torch.arange(size).double() - size // 2 for size in shape))
    maps, x = ring_coils(shape, 3), randn(2, *shape, dtype=torch.complex128)
    assert_close(NonCartesianMRI(k, shape, maps)(x), CartesianMRI(torch.ones(shape), maps)(x).flatten(2))


def bart(folder, command, *arrays):
    for index, array in enumerate(arrays):
        (folder / f"{index}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, array.shape))}\n")
        array.numpy().astype(np.complex64).T.tofile(folder / f"{index}.cfl")
    subprocess.run(["bart", *command.split(), *map(str, range(len(arrays))), "out"], cwd=folder, check=True)
    return torch.from_numpy(np.fromfile(folder / "out.cfl", np.complex64))


@needs_bart
@pytest.mark.parametrize("shape", SHAPES)
def test_cartesian_k_space_matches_bart(shape, tmp_path):
    x = randn(*shape, dtype=torch.complex64)
    assert_close(CartesianMRI(torch.ones(shape))(x).T.flatten(), bart(tmp_path, "fft -u 3", x))


@needs_bart
def test_radial_k_space_matches_bart(tmp_path):
    x, k = randn(16, 16, dtype=torch.complex64), golden_angle_spokes((16, 16), spokes=5)[0]
    theirs = bart(tmp_path, "nufft -s", torch.nn.functional.pad(k, (0, 1)).T[..., None], x)  # its exact transform
    assert squared_relative_error(NonCartesianMRI(k, (16, 16))(x[None])[0], theirs / 16) < 1e-6
