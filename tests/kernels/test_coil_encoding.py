"""The fused MRI kernels, against sums written out in double precision."""

import math

import pytest
import torch

from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI
from torch_sparse_kf.operators.measured import flat_response, packed

SHAPES = [(16, 16), (15, 22), (28, 9), (39, 50), (1, 6), (17, 8)]


def drawn(*shape, seed):
    return torch.randn(*shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def waves(points, shape):
    down, across = (torch.arange(size, dtype=torch.float64) - size // 2 for size in shape)
    phase = points[:, :1, None] * down[:, None] / shape[0] + points[:, 1:, None] * across / shape[1]
    return torch.exp(-2j * math.pi * phase) / math.sqrt(math.prod(shape))


def scan(sampling, shape, maps):
    """The operator, and the waves `(M, H, W)` of its rows for one coil."""
    random, sizes = torch.Generator().manual_seed(1), torch.tensor(shape)
    if sampling == "anywhere":
        points = (torch.rand(70, 2, generator=random) - 0.5) * 1.2 * sizes
        return NonCartesianMRI(points, shape, maps), waves(points.double(), shape)
    drawn_axes = {"rows": (shape[0], 1), "columns": (1, shape[1]), "points": shape}[sampling]
    mask = (torch.rand(drawn_axes, generator=random) < 0.8).expand(shape)
    points = torch.ones(shape).nonzero() - sizes // 2
    return CartesianMRI(mask, maps), waves(points.double(), shape) * mask.reshape(-1, 1, 1)


def relative_error(found, expected):
    return ((found.reshape(expected.shape) - expected).norm() / expected.norm()).item()


@pytest.mark.parametrize("coils", [2, 8, 11])
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sampling", ["rows", "columns", "points", "anywhere"])
def test_the_kernels_equal_the_sums(sampling, shape, coils):
    maps, x = drawn(2, coils, *shape, seed=0), drawn(3, 2, *shape, seed=2)
    A, rows = scan(sampling, shape, maps)
    matrix, y = maps[:, :, None] * rows, drawn(3, 2, *A.out_shape, seed=3)
    bound = 2e-4 if sampling == "anywhere" else 1e-6

    def back(readings):
        return torch.einsum("bcmhw,nbcm->nbhw", matrix.conj(), readings.reshape(3, 2, coils, -1).to(matrix.dtype))

    readings = torch.einsum("bcmhw,nbhw->nbcm", matrix, x.to(matrix.dtype))
    assert relative_error(A(x), readings) < bound
    assert relative_error(A.adjoint(y), back(y)) < bound
    assert relative_error(A.normal(x), back(readings)) < bound
    assert relative_error(A.project(x), A.adjoint(A.precondition(A(x)))) < 1e-5
    assert relative_error(A(x[0, :1]), A(x[0, :1].expand(2, *shape))) == 0


@pytest.mark.parametrize("slices", [1, 2])
@pytest.mark.parametrize("sampling", ["rows", "columns", "points"])
def test_a_packed_frame_is_the_sampled_rows_of_the_matrix(sampling, slices):
    maps, x = 3 * drawn(slices, 11, 15, 22, seed=0), drawn(2, 15, 22, seed=2).requires_grad_()
    scanner, rows = scan(sampling, (15, 22), maps)
    A, y = (0.5 * scanner).flattened(), drawn(2, scanner.out_size, seed=3)
    taken, L, kept = packed(y, A)
    matrix = (0.5 * maps[:, :, None] * rows).flatten(1, 2).flatten(2)
    assert kept.tolist() == matrix[0].any(1).nonzero()[:, 0].tolist()
    assert torch.equal(taken, y[:, kept])
    matrix, readings = matrix[:, kept], L(x)
    back = (matrix.mH @ taken[..., None].to(matrix.dtype)).view(x.shape)
    assert relative_error(readings, matrix @ x.flatten(1)[..., None].to(matrix.dtype)) < 1e-6
    assert relative_error(L.adjoint(taken), back) < 1e-6
    assert relative_error(torch.autograd.grad(readings, x, taken)[0], back) < 1e-6
    assert relative_error(L.row_energy(y), matrix.abs().square().sum(2)) < 1e-6
    assert relative_error(L.precondition(taken), A.precondition(y)[:, kept]) < 1e-6
    assert relative_error(L.project(x), L.adjoint(L.precondition(readings))) < 1e-5
    assert relative_error(flat_response(packed(y, scanner.flattened())[1], y), 2 * matrix.sum(2)) < 1e-6
    with pytest.raises(ValueError, match="x must have shape"):
        L(x.mT)


def test_a_frame_with_no_samples_is_not_packed():
    A = CartesianMRI(torch.zeros(8, 8), drawn(3, 8, 8, seed=0)).flattened()
    assert packed(drawn(1, A.out_size, seed=1), A)[1:] == (A, None)


@pytest.mark.parametrize("sampling", ["rows", "points", "anywhere"])
def test_threads_and_gradients_change_nothing(sampling):
    A, _ = scan(sampling, (96, 80), drawn(9, 96, 80, seed=0))
    x, weights = drawn(2, 96, 80, seed=1).requires_grad_(), drawn(2, 96, 80, seed=2)
    before, results = torch.get_num_threads(), []
    try:
        for threads in (1, 3):
            torch.set_num_threads(threads)
            results.append(A.normal(x))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)
    (gradient,) = torch.autograd.grad(results[0], x, weights)
    assert relative_error(gradient, A.normal(weights.to(torch.complex128))) < 2e-4


@pytest.mark.parametrize("kind", [CartesianMRI, NonCartesianMRI])
def test_a_subclass_with_a_map_of_its_own_is_not_passed_over(kind):
    class Louder(kind):
        def forward(self, x):
            return 2 * super().forward(x)

        def adjoint(self, y):
            return 2 * super().adjoint(y)

        def normal(self, x):
            return self.adjoint(self(x))

    sampling = (torch.ones(8, 8),) if kind is CartesianMRI else (4 * drawn(30, 2, seed=0).real, (8, 8))
    A, x = Louder(*sampling, drawn(3, 8, 8, seed=1)), drawn(1, 8, 8, seed=2)
    taken, L, _ = packed(A(x).flatten(1), A.flattened())
    assert relative_error(L(x), taken) < 1e-5
    assert relative_error(A.project(x), A.adjoint(A.precondition(A(x)))) < 1e-5
