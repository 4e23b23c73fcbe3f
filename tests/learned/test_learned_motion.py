"""Learned motion, and networks from elsewhere as dynamics."""

import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, Dynamics, MotionCompensation, Tracker, make_filter
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import DCT, CartesianMRI, CodedExposure, DualTree, Scrambled, Wavelet, random_lines
from torch_sparse_kf.solvers import FISTA, PlugAndPlay
from unrolled import CorrectedMotion, LearnedMotion, UnrolledFISTA

SHAPE = (13, 18)
INSTRUMENTS = {
    "real": Scrambled(SHAPE, 0.5),
    "complex": CartesianMRI(random_lines(SHAPE, 3, 2, centre=2)),
    "snapshots": CodedExposure(randn(4, *SHAPE) > 0),
}
both_kinds = pytest.mark.parametrize("kind", [LearnedMotion, CorrectedMotion])


def scene(A):
    count = 3 * A.in_size // (SHAPE[0] * SHAPE[1])
    x = torch.stack([generated_scene(count, SHAPE, seed) for seed in (0, 1)]).double().reshape(2, 3, *A.in_shape)
    return x, measure(A, x)


def unrolled_with(dynamics):
    return Tracker(RWL1DF(basis="dual-tree", solver=UnrolledFISTA(2), reweightings=1, dynamics=dynamics))


@both_kinds
@pytest.mark.parametrize("instrument", INSTRUMENTS)
def test_it_learns_in_any_units_and_keeps_samples_apart(kind, instrument):
    tracker, (x, y) = unrolled_with(kind(channels=8, memory=4)), scene(A := INSTRUMENTS[instrument])
    estimate = tracker(y, A).x
    (estimate - x).abs().square().sum().backward()
    for part in tracker.filter.dynamics.children():
        assert sum(each.grad.abs().sum() for each in part.parameters()) > 0
    assert all(each.grad.isfinite().all() for each in tracker.parameters() if each.grad is not None)
    with torch.no_grad():
        assert_close(tracker(1e-5 * y[1:], A).x * 1e5, estimate[1:], atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["bpdn-df", "tv-window", "kalman", "dcs-amp", "sbl-df", "homotopy-kalman"])
@torch.no_grad()
def test_every_filter_takes_a_correction_as_it_would_a_control(name):
    class Told(Dynamics):
        def correct(self, prediction, memory, y, A):
            return prediction + 0.5 * A.adjoint(y), memory

    A = Scrambled((6, 6), 0.5)
    y = measure(A, generated_scene(3, (6, 6)).double()[None])
    control = torch.stack([0.5 * A.at(t).adjoint(y[:, t]) for t in range(3)], 1)
    corrected, driven = (Tracker(make_filter(name, (6, 6), robust=False, **own)) for own in ({"dynamics": Told()}, {}))
    assert_close(corrected(y, A).x, driven(y, A, control=control).x)


@torch.no_grad()
def test_only_the_corrected_kind_sees_the_new_frame():
    (x, y), A = scene(INSTRUMENTS["real"]), INSTRUMENTS["real"]
    for kind, sees in ((LearnedMotion, False), (CorrectedMotion, True)):
        dynamics = kind()
        prediction, memory = dynamics(x[:, 1], dynamics.initial_memory(x[:, 0]), 2)
        corrected, _ = dynamics.correct(prediction, memory, y[:, 2], A.at(2))
        assert (corrected is not prediction) == sees
    assert squared_relative_error(corrected, x[:, 2]) < squared_relative_error(x[:, 1], x[:, 2])


@torch.no_grad()
def test_an_uncertainty_lets_a_newcomer_in_where_it_is_high():
    class Unsure(Dynamics):
        def uncertainty(self, prediction, memory):
            return prediction.new_tensor([[0.0, 5.0]])

    mean, y, A = torch.zeros(1, 2), torch.tensor([[2.0]]), torch.tensor([[1.1, 1.0]])
    sure, unsure = (RWL1DF(0.01, 0.1, dynamics=each)(mean, y, A).x[0] != 0 for each in (None, Unsure()))
    assert (sure.tolist(), unsure.tolist()) == ([True, False], [False, True])


@pytest.mark.parametrize(
    ("W", "bound"), [(Wavelet((32, 32), levels=2), 0.03), (DualTree((32, 32), levels=2), 0.1), (DCT((32, 32)), 0.2)]
)
def test_spread_is_near_the_deviation_that_the_matrix_gives(W, bound):
    wave = torch.arange(32).double().mul(torch.pi / 16).sin()
    sizes = (2 + wave[:, None] * wave)[None]
    exact = (W.matrix(sizes)[0].square().T @ sizes.flatten().square()).sqrt()
    found, exact = W.magnitude(W.spread(sizes)), W.magnitude(exact[None])  # the dual tree goes by pairs
    assert (found - exact).norm() < bound * exact.norm()


def networks():
    import deepinv
    from torchvision.models import segmentation

    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield segmentation.lraspp_mobilenet_v3_large(weights_backbone=None, num_classes=1)
        yield deepinv.models.DnCNN(3, 3, depth=3, nf=4, pretrained=None)
        yield deepinv.models.DRUNet(3, 3, nc=(4, 4, 4, 4), nb=1, pretrained=None)


@pytest.mark.slow
def test_torchvision_and_deepinv_networks_serve_as_dynamics_and_as_denoisers():
    A = Scrambled((32, 32))
    y = measure(A, torch.stack([generated_scene(2, (32, 32), seed) for seed in (0, 1)]))
    for network in networks():
        for part in ({"dynamics": network}, {"penalty": PlugAndPlay(network)}):
            network.zero_grad()
            step = RWL1DF(basis="wavelet", solver=FISTA(iterations=1), reweightings=1, **part)
            Tracker(step)(y, A).x.square().sum().backward()
            assert next(network.parameters()).grad.abs().sum() > 0


def test_dynamics_get_their_gradient_although_a_guard_would_refute_every_prediction():
    A, unrelated = Scrambled((32, 32)), (10 * randn(32, 32)).float().requires_grad_()
    step = RWL1DF(basis="wavelet", solver=FISTA(iterations=1), reweightings=1, dynamics=unrelated.expand_as)
    y, gradients = measure(A, generated_scene(2, (32, 32))[None]), []
    for step.robust in (False, True):
        gradients += torch.autograd.grad(Tracker(step)(y, A).x.square().sum(), unrelated)
    with torch.no_grad():
        assert not Tracker(step)(y, A, record=["prediction_gain"]).records["prediction_gain"].any()
    assert gradients[0].any()
    assert torch.equal(*gradients)


@torch.no_grad()
def test_a_flow_network_moves_the_prediction_on():
    def one_pixel_left(later, earlier):
        assert_close(later, earlier.roll(1, -1))
        return [None, later.new_tensor([-1.0, 0.0]).reshape(1, 2, 1, 1)]

    x = randn(1, 8, 8)
    prediction, _ = MotionCompensation(network=one_pixel_left)(x.roll(1, -1), x, 1)
    assert_close(prediction[..., 1:], x.roll(2, -1)[..., 1:])


@both_kinds
@torch.no_grad()
def test_colours_keep_their_levels_and_a_snapshot_goes_on_from_its_last_frame(kind):
    x = torch.tensor([1.0, 2.0, 3.0]).reshape(1, 3, 1, 1) + 0.2 * generated_scene(1, SHAPE)
    step = RWL1DF(basis="dual-tree", dynamics=kind())
    for A, expected in ((Scrambled((3, *SHAPE)), x), (CodedExposure(torch.ones(3, *SHAPE)), x[:, [2, 2, 2]])):
        state = step(x, torch.full_like(A(x), torch.nan), A)
        assert_close(state.x, expected, atol=0.2, rtol=0)
