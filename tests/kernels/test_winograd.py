import pytest
import torch
from torch.nn import functional

from torch_sparse_kf._kernels.winograd import convolve


@pytest.mark.parametrize(("inputs", "outputs"), [(16, 16), (17, 5), (48, 36), (68, 49), (3, 20)])
@pytest.mark.parametrize("shape", [(16, 16), (19, 37), (1, 300), (130, 2), (5, 5)])
def test_it_equals_a_convolution_in_double_precision(inputs, outputs, shape):
    random = torch.Generator().manual_seed(0)
    sizes = (2, inputs, *shape), (outputs, inputs, 3, 3), (outputs,)
    parts = [torch.randn(size, generator=random) for size in sizes]
    expected = functional.conv2d(*(part.double() for part in parts), padding=1)
    assert (convolve(*parts) - expected).norm() < 3e-6 * expected.norm()


def test_it_follows_every_change_of_the_weights():
    x, weight, bias = torch.ones(1, 16, 16, 16), torch.ones(16, 16, 3, 3), torch.zeros(16)
    before = convolve(x, weight, bias)
    weight.data.mul_(2)  # torch does not count this as a new version
    torch.testing.assert_close(convolve(x, weight, bias), 2 * before)


def test_gradients_still_flow():
    weight = torch.ones(16, 16, 3, 3, requires_grad=True)
    convolve(torch.ones(1, 16, 16, 16), weight, torch.zeros(16)).sum().backward()
    assert weight.grad[0, 0, 1, 1] == 256
