"""Where torch must see each operation, kernels give way, and the results stay right."""

import pytest
import scipy.sparse.linalg
import torch
from problems import randn
from torch.autograd import forward_ad
from torch.autograd.functional import hessian, jacobian
from torch.fx.experimental.proxy_tensor import make_fx
from torch.testing import assert_close

from torch_sparse_kf import KalmanFilter, Tracker, torch_only
from torch_sparse_kf.dynamics.flow import flow_step, warp
from torch_sparse_kf.operators import DualTree, Noiselet, Wavelet, from_linear_operator
from torch_sparse_kf.solvers import FISTA, Problem

SHAPE = 8, 8
X, OTHER, MATRIX = randn(2, *SHAPE), randn(2, *SHAPE, seed=1), randn(20, 64, seed=2) / 8
FLOW = 0.3 * randn(2, 2, 2, 2, seed=3)
NUMPY_ONLY = from_linear_operator(scipy.sparse.linalg.aslinearoperator(MATRIX.numpy()))
LINEAR = {
    "noiselet": Noiselet(SHAPE, 0.5).forward,
    "wavelet": Wavelet(SHAPE).adjoint,
    "dual tree": DualTree(SHAPE).adjoint,
    "scipy": lambda x: NUMPY_ONLY(x.flatten(1)),
}
FUNCTIONS = LINEAR | {
    "warped image": lambda x: warp(x[:, None], FLOW),
    "bilinear warp": lambda x: warp(x.reshape(2, 2, 4, 8), x[:, :2, :4].reshape(2, 2, 2, 2), "bilinear"),
    "warping flow": lambda x: warp(OTHER[:, None], 0.3 * x.reshape(2, 2, 4, 8)),
    "flow step": lambda x: flow_step(OTHER[:, None], x[:, None], 0),
    "fista": lambda x: FISTA(iterations=5)(Problem.of(MATRIX, x.flatten(1)[:, :20], 0.05)).z,
    "kalman": lambda x: Tracker(KalmanFilter(noise_var=0.1))(x[:, :3, :4], MATRIX[:4, :6]).x,
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_forward_mode_gives_the_finite_difference(name):
    function, direction, h = FUNCTIONS[name], randn(2, *SHAPE, seed=4), 1e-6
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(X, direction))).tangent
    with torch_only():
        expected = (function(X + h * direction) - function(X - h * direction)) / (2 * h)
    assert_close(tangent, expected, atol=1e-6, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore:.*torch.jit.trace")
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_trace_serves_for_other_inputs(name):
    function, other = FUNCTIONS[name], randn(2, *SHAPE, seed=5)
    traced = torch.jit.trace(lambda x: function(x), X, check_trace=False)
    with torch_only():
        assert_close(traced(other), function(other))


def test_a_graph_from_make_fx_serves_for_other_inputs():
    W = Wavelet(SHAPE)
    assert_close(make_fx(lambda x: W.adjoint(x))(X)(OTHER), W.adjoint(OTHER))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_vmap_gives_the_loop(name):
    function, stack = FUNCTIONS[name], randn(3, 2, *SHAPE, seed=6)
    with torch_only():
        expected = torch.stack([function(x) for x in stack])
    assert_close(torch.vmap(function)(stack), expected)


@pytest.mark.parametrize("name", LINEAR)
def test_a_backward_pass_may_be_batched_after_a_kernel_ran(name):
    function, x = LINEAR[name], X[:1].clone().requires_grad_()
    y = function(x)
    matrix = function(torch.eye(64).double().reshape(64, *SHAPE)).T
    assert_close(jacobian(function, x, vectorize=True).reshape(matrix.shape), matrix)
    rows = torch.vmap(lambda unit: torch.autograd.grad(y, x, unit)[0])(torch.eye(y.shape[1]).double()[:, None])
    assert_close(rows.flatten(1), matrix)
    curvature = hessian(lambda x: function(x).square().sum() / 2, x, vectorize=True)
    assert_close(curvature.reshape(64, 64), matrix.T @ matrix)
