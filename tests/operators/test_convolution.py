import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf.operators import Convolution

SIZES = [((6, 7), (6, 7)), ((3, 4), (9, 8)), ((1, 1), (2, 3)), ((11, 12), (4, 5))]


@pytest.mark.parametrize(("taps", "shape"), SIZES)
@pytest.mark.parametrize(("boundary", "mode"), [("cropped", "constant"), ("circular", "wrap")])
def test_it_is_scipys_convolution_with_an_exact_adjoint_norm_and_rows(taps, shape, boundary, mode):
    psf, x = randn(*taps), randn(2, *shape, seed=1)
    A = Convolution(psf, shape, boundary=boundary)
    np.testing.assert_allclose(A(x)[1], scipy.ndimage.convolve(x[1].numpy(), psf.numpy(), mode=mode), atol=1e-12)
    matrix = A(torch.eye(A.in_size).double().reshape(-1, *shape)).flatten(1).T
    assert_close(A.matrix(x)[0], matrix)
    assert A.norm(x) >= torch.linalg.matrix_norm(matrix, 2) - 1e-12
    assert_close(A.row_energy(x)[0], matrix.square().sum(1))
    assert_close(A(1j * x), 1j * A(x))


@pytest.mark.parametrize(("taps", "shape"), SIZES)
def test_an_open_boundary_is_the_valid_part_with_a_psf_for_each_sample(taps, shape):
    psf = randn(2, *taps)
    A = Convolution(psf, shape, boundary="open")
    x = randn(2, *A.in_shape, seed=1)
    for index in range(2):
        valid = scipy.signal.convolve(x[index], psf[index], "valid")
        np.testing.assert_allclose(A(x)[index], valid[-shape[0] :, -shape[1] :], atol=1e-12)
    assert_close(A.matrix(x) @ x.flatten(1)[..., None], A(x).flatten(1)[..., None])
    assert_close(A.row_energy(x), A.matrix(x).square().sum(2))
    assert (A.norm(x) >= torch.linalg.matrix_norm(A.matrix(x), 2) - 1e-12).all()


def test_zeros_around_a_psf_do_not_widen_the_scene():
    psf, x = randn(3, 5), randn(1, 10, 12, seed=1)
    padded = Convolution(torch.nn.functional.pad(psf, (9, 9, 20, 20)), (8, 8), boundary="open")
    assert_close(padded(x), Convolution(psf, (8, 8), boundary="open")(x))


def test_projecting_through_a_blur_amplifies_nothing():
    A = Convolution(torch.ones(5, 5).double(), (9, 9))
    assert 0.5 < torch.linalg.matrix_norm(A.project(torch.eye(81).double().view(81, 9, 9)).flatten(1), 2) <= 1


def test_a_point_at_the_centre_gives_the_psf():
    psf, point = randn(6, 9), torch.zeros(1, 6, 9).double()
    point[0, 3, 4] = 1
    assert_close(Convolution(psf)(point)[0], psf)


@pytest.mark.parametrize(
    ("psf", "options", "message"),
    [
        (torch.ones(3), {}, r"shape \(h, w\)"),
        (torch.ones(3, 3) / 0, {}, "finite"),
        (torch.ones(3, 3), {"boundary": "mirror"}, "cropped, circular"),
        (torch.ones(3, 3), {"shape": (4,)}, "height, width"),
    ],
)
def test_bad_arguments_are_named(psf, options, message):
    with pytest.raises(ValueError, match=message):
        Convolution(psf, **options)
