"""Known inputs, for every filter and smoother."""

import math

import pytest
import torch
from problems import randn, squared_relative_error
from test_every_filter import FILTERS, case
from torch.testing import assert_close

import torch_sparse_kf as skf
import unrolled
from torch_sparse_kf import Tracker, l1_smooth
from torch_sparse_kf.operators import DCT, Identity
from torch_sparse_kf.solvers import FISTA


@pytest.mark.slow
@pytest.mark.parametrize("name", FILTERS)
@torch.no_grad()
def test_an_input_is_added_to_the_prediction_and_then_forgotten(name):
    tracker, _, y, A = case(name)
    state, dropped = tracker.step(y[:, 0], A)[1], y[:, 1] * math.nan
    u = randn(*state.x.shape)
    estimate, pushed = tracker.step(dropped, A, state, control=u)
    assert_close(estimate, tracker.step(dropped, A, state)[0] + u)
    assert pushed.control is None
    assert_close(tracker.step(y[:, 1], A, state, control=0 * u)[0], tracker.step(y[:, 1], A, state)[0])


def hop_errors(step, W):
    """Three spikes hop after two full frames, and 3 measurements follow, too few to find them.

    Returns the errors when the hop is a known input, and when the same measurements are of spikes that stayed.
    """
    z, D = (randn(4, 20).argsort(1) < 3) * randn(4, 20, seed=1).sign(), randn(4, 3, 20, seed=2) / 3**0.5
    analysis, tracker = W.matrix(z).mT, Tracker(step)
    state = tracker(torch.stack([W(z)] * 2, 1) + 1e-3 * randn(4, 2, 20, seed=3), torch.eye(20).double()).state
    y, moved = (D @ z[..., None])[..., 0], W(z.roll(7, 1))
    hopped = tracker.step(y, D.roll(7, 2) @ analysis, state, control=moved - W(z))[0]
    return squared_relative_error(hopped, moved), squared_relative_error(tracker.step(y, D @ analysis, state)[0], W(z))


WITH_A_BASIS = [skf.BPDNDF, skf.RWL1DF, skf.HBKalman, skf.KFCS, skf.SpikeSlab, skf.DCSAMP, unrolled.UnrolledHBKalman]


@pytest.mark.slow
@pytest.mark.parametrize("kind", WITH_A_BASIS)
@pytest.mark.parametrize("basis", [Identity, DCT])
@pytest.mark.parametrize("dynamics", [None, torch.clone], ids=["static", "function"])
@torch.no_grad()
def test_a_known_hop_is_followed_as_well_as_no_hop(kind, basis, dynamics):
    hopped, stayed = hop_errors(kind(noise_var=1e-6, basis=basis(20), dynamics=dynamics), basis(20))
    assert hopped < 1.5 * stayed + 0.005 < 0.3  # an ignored input gives about 1.5


@pytest.mark.parametrize(
    "build",
    [
        lambda: skf.KalmanFilter(1e-4, 1e-6),
        lambda: skf.L1Kalman(1.0, 1e-4, 1e-6),
        lambda: skf.ExtendedKalman(1e-4, 1e-6),
        lambda: unrolled.LearnedGain(20, 1e-4, 1e-6),
    ],
)
@torch.no_grad()
def test_a_known_hop_is_followed_by_the_dense_filters(build):
    assert hop_errors(build(), Identity(20))[0] < 1e-4


def test_the_sliding_window_takes_inputs_for_no_innovations():
    u, A = randn(2, 12, 10), randn(12, 3, 10, seed=1)
    x = u.cumsum(1)
    assert_close(Tracker(skf.HomotopyKalman())((A @ x[..., None])[..., 0], A, control=u).x, x)


def test_an_input_saves_a_component_that_was_about_to_be_dropped():
    A, tracker = torch.eye(3), Tracker(skf.HBKalman(1e-2))
    state = tracker.step(torch.tensor([[1.0, 1.0, 0.0]]), A)[1]
    while state.idle[0, 0] < 4:
        state = tracker.step(torch.tensor([[0.0, 1.0, 0.0]]), A, state)[1]
    estimate, _ = tracker.step(torch.tensor([[math.nan, 1.0, 0.0]]), A, state, control=torch.tensor([[5.0, 0, 0]]))
    assert estimate[0, 0].item() == pytest.approx(5, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("sparse", ["states", "innovations"])
def test_the_l1_smoother_with_inputs_meets_its_optimality_conditions(sparse):
    y, A, u, F = randn(2, 4, 3), randn(4, 3, 5, seed=1), randn(2, 4, 5, seed=2), 0.3 * randn(5, 5, seed=3)
    y[0, 1, 0] = math.nan
    options = {"kappa": 0.7} if sparse == "states" else {}
    found = l1_smooth(y, A, 0.2, sparse=sparse, dynamics=F, control=u, solver=FISTA(iterations=1500), **options)
    x = z = found.z.clone().requires_grad_()
    if sparse == "states":
        cost = 0.7 * (x[:, 1:] - x[:, :-1] @ F.T - u[:, 1:]).square().sum() / 2
    else:
        x = torch.stack([sum((z + u)[:, s] @ F.matrix_power(t - s).T for s in range(t + 1)) for t in range(4)], 1)
        cost = 0
    (cost + ((y.nan_to_num() - (A @ x[..., None])[..., 0]) * y.isfinite()).square().sum() / 2).backward()
    assert_close(found.x, x)
    assert_close(z.grad[z != 0], -0.2 * z[z != 0].sign(), atol=1e-3, rtol=0)
    assert z.grad.abs().max() < 0.201


@pytest.mark.parametrize(
    ("control", "message"),
    [
        (torch.ones(1, 3, 2), r"control must have shape \(1, 4, 2\)"),
        (torch.ones(1, 4, 2) * 1j, "complex"),
        (torch.ones(1, 4, 2) * math.nan, "finite"),
    ],
)
def test_bad_inputs_to_the_smoother_are_named(control, message):
    with pytest.raises(ValueError, match=message):
        l1_smooth(torch.ones(1, 4, 2), torch.eye(2), control=control)
