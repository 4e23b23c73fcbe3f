import math

import pytest
import torch
from problems import randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import MotionCompensation
from torch_sparse_kf._kernels.dispatch import torch_only
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.dynamics.flow import flow_step, warp


@pytest.mark.parametrize("mode", ["bilinear", "bicubic"])
@pytest.mark.parametrize(("shape", "grid"), [((1, 1), (1, 1)), ((9, 14), (3, 4)), ((8, 5), (8, 5))])
def test_the_warp_kernel_matches_torch(mode, shape, grid):
    image, flow = randn(3, 2, *shape), 5 * randn(3, 2, *grid, seed=1)
    compiled = warp(image, flow, mode)
    with torch_only():
        assert_close(compiled, warp(image, flow, mode))


@pytest.mark.parametrize("value", [math.nan, math.inf, -1e30])
def test_a_wild_flow_reads_only_the_picture(value):
    assert_close(warp(torch.ones(1, 1, 4, 4), torch.full((1, 2, 2, 2), value)), torch.ones(1, 1, 4, 4))


@pytest.mark.parametrize("phase", [1, 1j])
def test_motion_compensation_continues_a_pan(phase):
    picture = generated_scene(1, (64, 96))[0] + 1
    before, last, following = (phase * picture[None, :, 3 * t : 3 * t + 64] for t in range(3))
    prediction, _ = MotionCompensation()(last, before, 2)
    assert (
        squared_relative_error(prediction[..., :56], following[..., :56]) < squared_relative_error(last, following) / 20
    )


@pytest.mark.parametrize("shape", [(16, 32), (13, 22), (3, 1)])
@pytest.mark.parametrize("level", [0, 1, 2])
def test_the_flow_kernel_agrees_with_torch(shape, level):
    warped, target = randn(2, 3, 1, *shape)
    warped[2] = target[2] = 1
    for shares in ((), (randn(3, 1, 4, 5).exp(), torch.full((1, 1, 1, 1), 0.01).double())):
        compiled = flow_step(warped, target, level, *shares)
        with torch_only():
            torch.testing.assert_close(compiled, flow_step(warped, target, level, *shares))


def test_every_channel_counts_in_the_flow():
    warped, target = randn(2, 2, 1, 12, 16)
    blank, grey = torch.zeros_like(warped), flow_step(warped, target, 0)
    assert_close(flow_step(torch.cat([blank, warped], 1), torch.cat([blank, target], 1), 0), grey)
    assert_close(flow_step(warped.expand(-1, 3, -1, -1), target.expand(-1, 3, -1, -1), 0), grey)


def test_kernels_leave_to_torch_what_they_cannot_do():
    image, flow = randn(3, 1, 6, 6), randn(3, 2, 2, 2, seed=1)
    assert torch.isin(warp(image, flow, "nearest"), image).all()
    assert_close(flow_step(image, image[:1], 0), flow_step(image, image[:1].expand_as(image), 0))
    with pytest.raises(RuntimeError, match="batch size"):
        warp(image, flow[:2])
