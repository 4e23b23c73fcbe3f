"""Channels and depth are not time, and units do not matter."""

import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.nn import functional

from torch_sparse_kf import Tracker, TVWindow, choose_filter, filter_names, make_filter
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import CartesianMRI, CodedExposure, Operator, Properties, Scrambled, Stack, random_lines

pytestmark = pytest.mark.filterwarnings("ignore")


class Mosaic(Operator):
    properties = Properties(disjoint_rows=True)

    def __init__(self, side):
        super().__init__((3, side, side), (side, side))
        self.mask = torch.tensor([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]]).tile(side // 2, side // 2)

    def forward(self, x):
        return (self.mask * x).sum(-3)


@torch.no_grad()
def error_of(name, A, x, **arguments):
    return squared_relative_error(Tracker(make_filter(name, A.in_shape, **arguments))(measure(A, x), A).x, x)


@pytest.mark.parametrize("name", ["auto", "rwl1-df", "rwl1-df-motion"])
def test_a_mosaic_comes_out_better_than_by_bilinear_interpolation(name):
    A, tint = Mosaic(32), torch.tensor([0.4, 0.0, -0.3])[:, None, None] * torch.linspace(0, 1, 32)
    x, tent = generated_scene(2, (32, 32))[:, None] + tint, torch.tensor([1.0, 2, 1])
    sums, counts = (
        functional.conv2d(each, tent.outer(tent).expand(3, 1, 3, 3), padding=1, groups=3)
        for each in (A.mask * x, A.mask[None])
    )
    bilinear = torch.where(A.mask > 0, x, sums / counts)
    assert error_of(name, A, x[None], operator=A) < 0.7 * squared_relative_error(bilinear[None], x[None])


def test_a_smooth_volume_is_as_good_as_by_the_dct_and_flat_shapes_stay_sharp():
    places = torch.stack(torch.meshgrid(*(torch.linspace(-1, 1, n) for n in (12, 24, 24)), indexing="ij"), -1)
    distances = ((places[..., None, :] - 0.3 * randn(4, 3).float()) / 0.45).square().sum(-1)
    smooth, flat = (each.sum(-1).expand(1, 2, -1, -1, -1) for each in ((-distances).exp(), (distances < 1).float()))
    A = Scrambled((12, 24, 24), 0.2)
    assert error_of("auto", A, smooth, operator=A) < 2 * error_of("rwl1-df", A, smooth, basis="dct")
    assert error_of("auto", A, flat, operator=A) < 0.2 * error_of("rwl1-df", A, flat, basis="dct")


def test_time_is_only_what_is_declared():
    exposure, four_filters = CodedExposure(randn(4, 16, 16) > 0), CodedExposure(randn(4, 16, 16) > 0)
    four_filters.properties = Properties(disjoint_rows=True)
    assert (choose_filter(exposure), choose_filter(four_filters)) == ("learned-snapshot", "tv-window")
    for A in (2 * exposure, Stack(exposure, exposure), Scrambled((16, 16)) @ exposure, four_filters):
        assert TVWindow().start(torch.zeros(1, 4, 16, 16), A).subframes == (A is not four_filters)


@pytest.mark.parametrize("name", filter_names()[1:])
@torch.no_grad()
def test_units_of_1e12_only_scale_the_result(name):
    shape = (6, 6) if any(word in name for word in ("kalman", "sbl", "kf-cs", "spike")) else (16, 16)
    x, A = generated_scene(2, shape)[None], Scrambled(shape, 0.5)
    if "mri" in name:
        x, A = x.cfloat(), CartesianMRI(random_lines(shape, 2, 2, centre=2))
    elif "snapshot" in name:
        x, A = generated_scene(4, shape)[None, None], CodedExposure(randn(4, *shape) > 0)
    tracker, y = Tracker(make_filter(name, A.in_shape)), measure(A, x)
    expected = tracker(y, A).x
    for unit in (1e-12, 1e12):
        assert squared_relative_error(tracker(unit * y, A).x / unit, expected) < 1e-5
        if name in ("tv-window", "rwl1-df-motion", "rwl1-df-learned"):
            assert squared_relative_error(tracker(y, unit * A).x * unit, expected) < 1e-5
