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
    x, weight, bias = parts[0], parts[1].permute(0, 2, 3, 1), parts[2]
    assert (convolve(x, weight, bias) - expected).norm() < 3e-6 * expected.norm()
    shift = torch.randn(2, outputs, generator=random)
    rectified = (expected + shift[..., None, None]).relu()
    assert (convolve(x, weight, bias + shift, rectify=True) - rectified).norm() < 3e-6 * expected.norm()


def test_gradients_still_flow():
    weight = torch.ones(16, 3, 3, 16, requires_grad=True)
    convolve(torch.ones(1, 16, 16, 16), weight, torch.zeros(16)).sum().backward()
    assert weight.grad[0, 1, 1, 0] == 256
