"""No filter blows up under an operator whose gains span decades, and `auto` suits any operator."""

import math

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from problems import measure, randn, squared_relative_error
from torch.nn import functional

from torch_sparse_kf import Tracker, TVWindow, choose_filter, make_filter
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import (
    Convolution,
    Dense,
    FunctionOperator,
    Hadamard,
    Operator,
    PixelMask,
    Scrambled,
    Stack,
    WaveletPatterns,
)


def gaussian(deviation, side):
    offsets = torch.arange(side) - side // 2
    return (-(offsets[:, None] ** 2 + offsets**2) / (2 * deviation**2)).flatten().softmax(0).view(side, side)


def undeclared(A):
    return FunctionOperator(A.forward, A.in_shape)


def graded(shape):
    """Singular values from 1 down to 1e-4."""
    left, _, right = torch.linalg.svd(randn(math.prod(shape) // 2, math.prod(shape)).float(), full_matrices=False)
    return Dense(left * torch.logspace(0, -4, len(left)) @ right, shape)


SMALL = (12, 12)
ILL = {
    "blur": lambda: Convolution(gaussian(2.5, 11), SMALL),
    "undeclared blur": lambda: undeclared(Convolution(gaussian(1.2, 7), SMALL)),
    "differences": lambda: FunctionOperator(lambda x: x.diff(dim=-1), SMALL),
    "graded": lambda: graded(SMALL),
}


@pytest.mark.slow
@pytest.mark.parametrize("operator", ILL)
@pytest.mark.parametrize("name", [*FILTER_NAMES, "learned-camera"])
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.ConvergenceWarning")
@torch.no_grad()
def test_every_filter_stays_bounded_or_says_that_it_failed(name, operator):
    x, A = generated_scene(3, SMALL, seed=1)[None], ILL[operator]()
    y = measure(A, x)
    out = Tracker(make_filter(name, SMALL, noise_var=1e-6))(y + 1e-3 * randn(*y.shape).float(), A)
    for t in range(3):
        assert squared_relative_error(out.x[:, t], x[:, t]) < 1.5 or not out.converged[0, t]
    assert name != "tv-window" or (out.converged.all() and squared_relative_error(out.x, x) < 1)


def blurred(A, noise):
    """A moving scene, and its noisy pictures."""
    x = (generated_scene(3, (28, 28), seed=2)[None, :, 4 : 4 + A.in_shape[0], 4 : 4 + A.in_shape[1]] + 1) / 2
    return x, A(x) + noise * randn(1, 3, *A.out_shape).float()


@pytest.mark.parametrize(("noise", "noise_var"), [(0.01, None), (0.002, 0.002**2)])
@pytest.mark.parametrize(
    ("deviation", "boundary", "wrap"),
    [
        (1.2, "open", None),
        (0.7, "open", None),
        (1.5, "circular", None),
        (2.0, "cropped", None),
        (1.2, "open", undeclared),
    ],
)
@torch.no_grad()
def test_hb_kalman_is_better_than_its_blurred_input_in_every_frame(deviation, boundary, wrap, noise, noise_var):
    A = Convolution(gaussian(deviation, 5), SMALL, boundary=boundary)
    x, y = blurred(A, noise)
    estimate = Tracker(make_filter("hb-kalman", A.in_shape, noise_var=noise_var))(y, wrap(A) if wrap else A).x
    x, estimate = (part[..., 2:-2, 2:-2] if boundary == "open" else part for part in (x, estimate))
    for t in range(3):
        assert squared_relative_error(estimate[:, t], x[:, t]) < 10**-0.1 * squared_relative_error(y[:, t], x[:, t])


@pytest.mark.parametrize("unit", [1e-6, 1e6j])
@torch.no_grad()
def test_hb_kalman_under_a_blur_minds_neither_units_nor_gaps_nor_the_rest_of_the_batch(unit):
    A, tracker = Convolution(gaussian(1.2, 5), (8, 8)), Tracker(make_filter("hb-kalman", (8, 8)))
    x, y = blurred(A, 0.003)
    y[:, 1], y[:, 2, 3, 4] = math.nan, math.nan
    alone, together = tracker(y, A).x, tracker(torch.cat([unit * y, 0 * y]), A).x
    assert squared_relative_error(alone[:, 2], x[:, 2]) < 0.01
    assert squared_relative_error(together[:1] / unit, alone) < 1e-4
    assert not together[1].any()


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [lambda A: A, undeclared])
@pytest.mark.parametrize("iterations", [12, 40])
def test_tv_window_sharpens_a_disc_under_a_wide_blur(wrap, iterations):
    offsets = torch.arange(64) - 32
    x, A = (offsets[:, None] ** 2 + offsets**2 < 15**2).float()[None], wrap(Convolution(gaussian(6, 63), (64, 64)))
    state = TVWindow(iterations=iterations)(None, A(x), A)
    assert state.converged.all()
    assert squared_relative_error(state.x, x) < 0.03 < 0.15 < squared_relative_error(A(x).view_as(x), x)


@pytest.mark.slow
def test_tv_window_stays_put_over_many_steps_where_no_row_sees_the_mean():
    x, A = generated_scene(3, (32, 32))[None], FunctionOperator(lambda x: x.diff(dim=-1), (32, 32))
    estimate = Tracker(TVWindow(iterations=60, noise_var=1e-8))(measure(A, x), A).x
    assert squared_relative_error(estimate.diff(dim=-1), x.diff(dim=-1)) < 3e-3  # it allows for a model error of 2 %


def test_with_no_penalty_nonnegative_tv_window_is_scipys_nnls():
    A, y = Dense(randn(40, 20), (4, 5)), randn(1, 40, seed=1)
    x = make_filter("tv-window", (4, 5), nonnegative=True, spatial=0.0, temporal=0.0)(None, y, A).x
    np.testing.assert_allclose(x.flatten(), scipy.optimize.nnls(A.weight, y[0])[0], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rwl1-df", "tv-window", "learned-camera", "zero-filling"])
@torch.no_grad()
def test_nonnegative_holds_for_any_image_filter_and_does_no_harm(name):
    x, A = generated_scene(3, (32, 32), seed=2)[None].clamp(min=0), Scrambled((32, 32), 0.3)
    free, bound = (Tracker(make_filter(name, (32, 32), nonnegative=on))(measure(A, x), A).x for on in (False, True))
    assert free.min() < 0 == bound.min()
    assert Tracker(make_filter(name, (32, 32), nonnegative=True), smooth=True)(measure(A, x), A).x.min() >= 0
    assert squared_relative_error(bound, x) < 10**0.1 * squared_relative_error(free, x)
    with pytest.raises(ValueError, match="complex"):
        make_filter(name, (32, 32), nonnegative=True)(None, 1j * A(x[:, 0]), A)


class EveryOtherRow(Operator):
    def __init__(self, shape):
        super().__init__(shape, (shape[0] // 2, shape[1]))

    def forward(self, x):
        return x[..., ::2, :]


SHAPE = (32, 32)
LINES = (randn(32) > 0.5).index_fill(0, torch.tensor([0, 1, 2, 30, 31]), True)
OWN = {
    "hadamard matrix": (
        "learned-camera",
        lambda: Dense(32 * Hadamard(SHAPE, fixed=16).matrix(torch.ones(()))[0], SHAPE),
    ),
    "0/1 hadamard matrix": (
        "learned-camera",
        lambda: Dense((32 * Hadamard(SHAPE).matrix(torch.ones(()))[0] + 1) / 2, SHAPE),
    ),
    "natural order": (
        "learned-camera",
        lambda: Dense(torch.from_numpy(scipy.linalg.hadamard(1024)[:256]).float(), SHAPE),
    ),
    "gaussian matrix": ("learned-camera", lambda: Dense(randn(256, 1024).float(), SHAPE)),
    "subclass": ("learned-camera", lambda: EveryOtherRow(SHAPE)),
    "binning": ("learned-camera", lambda: FunctionOperator(lambda x: functional.avg_pool2d(x, 2), SHAPE)),
    "wavelets": ("learned-camera", lambda: WaveletPatterns(SHAPE, 0.25)),
    "stack": ("learned-camera", lambda: Stack(PixelMask(SHAPE, 0.1), 5 * Scrambled(SHAPE, 0.1))),
    "own fft": ("learned-mri", lambda: FunctionOperator(lambda x: torch.fft.fft2(x)[..., LINES, :], SHAPE)),
    "blur": ("tv-window", lambda: undeclared(Convolution(gaussian(1.5, 9), SHAPE))),
    "graded": ("tv-window", lambda: graded(SHAPE)),
}


@pytest.mark.slow
@pytest.mark.parametrize("operator", OWN)
@torch.no_grad()
def test_auto_goes_by_what_an_operator_does_and_is_never_far_behind_tv_window(operator):
    x, A = (generated_scene(4, SHAPE, seed=5)[None] + 1) / 2, OWN[operator][1]()
    name = choose_filter(A)
    assert name == OWN[operator][0]
    y = measure(A, x)
    deviation = 0.01 * float(A.row_energy(y).mean().sqrt())
    y = y + deviation * randn(*y.shape, dtype=y.dtype)
    errors = {
        each: squared_relative_error(Tracker(make_filter(each, SHAPE, noise_var=deviation**2))(y, A).x, x)
        for each in {name, "tv-window"}
    }
    assert errors[name] <= 10**0.1 * errors["tv-window"]
