"""The kernels under the learned imagers, against their torch paths."""

import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import Tracker, make_filter, torch_only
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.dynamics.flow import local_mean, resized, shrunk
from torch_sparse_kf.operators import CartesianMRI, CodedExposure, Scrambled, random_lines, ring_coils

SHAPE = (33, 35)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (6, 4), (9, 13)])
@pytest.mark.parametrize("pool", [local_mean, *(lambda x, block=block: shrunk(x, block) for block in (2, 8, (1, 2)))])
def test_means_equal_torchs(shape, pool):
    with torch_only():
        expected = pool(image := randn(2, 3, *shape))
    assert_close(pool(image), expected)


@pytest.mark.parametrize("size", [(1, 1), (3, 20), (9, 13), (18, 25)])
def test_interpolation_equals_torchs(size):
    expected = torch.nn.functional.interpolate(field := randn(2, 3, 9, 12), size, mode="bilinear")
    assert_close(resized(field, expected), expected)


@pytest.mark.slow
def test_a_scan_that_was_tracked_without_gradients_goes_on_with_them():
    A = CartesianMRI(random_lines((16, 16), 2, 2), ring_coils((16, 16), 3))
    y, tracker = measure(A, generated_scene(2, (16, 16))[None]), Tracker(make_filter("learned-mri-fast", (16, 16)))
    with torch.no_grad():
        state = tracker(y[:, :1], A).state
        expected = tracker(y[:, 1:], A, state).x
    x = tracker.requires_grad_()(y[:, 1:], A, state).x
    x.abs().sum().backward()
    assert squared_relative_error(x.detach(), expected) < 1e-9
    assert tracker.filter.flow_memory.grad.isfinite()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned-camera", "learned-mri", "learned-mri-fast", "learned-snapshot"])
@torch.no_grad()
def test_the_pictures_are_those_of_the_torch_path(name):
    x, A = generated_scene(8, SHAPE)[None], Scrambled(SHAPE)
    if name.startswith("learned-mri"):
        A = CartesianMRI(random_lines(SHAPE, 8, 3), ring_coils(SHAPE, 3))
    elif name == "learned-snapshot":
        x, A = x.unflatten(1, (2, 4)), CodedExposure((randn(4, *SHAPE) > 0).float())
    y, tracker = measure(A, torch.cat([x[:, :2], 3 * x[:, -2:]])), Tracker(make_filter(name, A.in_shape))
    with torch_only():
        expected = tracker(y, A)
    found = tracker(y, A)
    assert squared_relative_error(found.x, expected.x) < 1e-9
    assert squared_relative_error(found.state.std, expected.state.std) < 1e-8


@pytest.mark.slow
@torch.no_grad()
def test_a_spike_in_packed_kspace_is_set_aside_as_on_the_torch_path():
    shape = 32, 36
    A = CartesianMRI(random_lines(shape, 3, 3), ring_coils(shape, 3))
    y = torch.stack([A.at(t)(x[None]) for t, x in enumerate(generated_scene(3, shape))], 1)
    y[0, 2, 1, y[0, 2, 1, :, 0].nonzero()[0], 3] += 300
    tracker = Tracker(make_filter("learned-mri-fast", shape))
    with torch_only():
        expected = tracker(y, A)
    found = tracker(y, A)
    assert torch.equal(found.state.outliers, y[:, 2].flatten(1).abs() > 200)
    assert torch.equal(found.state.outliers, expected.state.outliers)
    assert squared_relative_error(found.x, expected.x) < 1e-9
