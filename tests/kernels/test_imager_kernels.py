"""The kernels under the learned imagers, against their torch paths."""

import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import Tracker, make_filter, torch_only
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.extend.flow import local_mean, shrunk
from torch_sparse_kf.operators import CartesianMRI, CodedExposure, Scrambled, random_lines, ring_coils

SHAPE = (33, 35)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (6, 4), (9, 13)])
@pytest.mark.parametrize("pool", [local_mean, *(lambda x, block=block: shrunk(x, block) for block in (2, 8, (1, 2)))])
def test_means_equal_torchs(shape, pool):
    with torch_only():
        expected = pool(image := randn(2, 3, *shape))
    assert_close(pool(image), expected)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned-camera", "learned-mri", "learned-snapshot"])
@torch.no_grad()
def test_the_pictures_are_those_of_the_torch_path(name):
    x, A = generated_scene(8, SHAPE)[None], Scrambled(SHAPE)
    if name == "learned-mri":
        A = CartesianMRI(random_lines(SHAPE, 8, 3), ring_coils(SHAPE, 3))
    elif name == "learned-snapshot":
        x, A = x.unflatten(1, (2, 4)), CodedExposure((randn(4, *SHAPE) > 0).float())
    y, tracker = measure(A, x[:, :2]), Tracker(make_filter(name, A.in_shape))
    with torch_only():
        expected = tracker(y, A).x
    assert squared_relative_error(tracker(y, A).x, expected) < 1e-9
