import pytest
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf._linalg import conjugate_gradients, exact_products


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("rank", [3, 6])
def test_it_reaches_the_shortest_solution_and_stays_there(dtype, rank):
    A = randn(2, rank, 6, dtype=dtype)
    target = (A.mH @ randn(2, rank, 1, dtype=dtype, seed=1))[..., 0] * torch.tensor([[1e-9], [1e9]])
    x = conjugate_gradients(lambda v: (A.mH @ A @ v[..., None])[..., 0], target, 40, solved=1e-24)
    assert_close(x, (torch.linalg.pinv(A.mH @ A) @ target[..., None])[..., 0], rtol=1e-6, atol=0)


def test_an_exact_preconditioner_needs_one_step():
    diagonal, target = randn(2, 9).exp(), randn(2, 9, seed=1)
    assert_close(conjugate_gradients(lambda v: diagonal * v, target, 1, preconditioner=1 / diagonal), target / diagonal)


def test_exact_products_leave_the_older_flag_readable():
    before = torch.backends.cudnn.allow_tf32
    with exact_products():
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32 == before
