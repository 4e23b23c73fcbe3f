import math
from unittest import mock

import pytest
import torch
from problems import measure

from torch_sparse_kf import DCSAMP, SBLDF, ConvergenceWarning, Tracker, torch_only
from torch_sparse_kf.data import drifting_support, generated_scene, moving_targets
from torch_sparse_kf.filters.bayesian import dcs_amp
from torch_sparse_kf.filters.bayesian.markov_prior import Belief, Model, Past, Subbands, observe
from torch_sparse_kf.metrics import nmse
from torch_sparse_kf.operators import Noiselet, PixelMask, Scrambled
from unrolled.layers.hb_kalman import UnrolledHBKalman

both_filters = pytest.mark.parametrize("make", [SBLDF, DCSAMP])


def small(frames=4, **options):
    return drifting_support(batch=2, frames=frames, size=48, measurements=24, active=3, noise_var=1e-4, **options)


def video(operator, frames):
    """A still of a disc, a bar and a ramp."""
    torch.manual_seed(0)
    row, column = torch.meshgrid(*[torch.linspace(-1, 1, 64)] * 2, indexing="ij")
    image = ((row**2 + column**2 < 0.3).float() - 0.5 * ((row + 0.5 * column - 0.5).abs() < 0.1).float() + 0.3 * row)[
        None
    ]
    y = torch.stack([operator.at(t)(image) for t in range(frames)], 1)
    return image[:, None].expand(-1, frames, -1, -1), y + 0.01 * torch.randn_like(y)


def test_sbl_df_maximises_the_posterior_of_its_hyperparameters():
    data, xi, noise_var = small(dtype=torch.float64), 0.7, 1e-3
    A, y, prediction = data.A[0, 1], data.y[0, 1], data.x[0, 0] + 0.05
    state = SBLDF(xi, noise_var=noise_var, tol=1e-12)(prediction, y[None], A)
    log_alpha = torch.zeros(48, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([log_alpha], max_iter=500, tolerance_change=0, line_search_fn="strong_wolfe")

    def covariance():
        return noise_var * torch.eye(24) + (A / log_alpha.exp()) @ A.T

    def cost():
        optimiser.zero_grad()
        hyperprior = xi * (log_alpha - prediction.square() * log_alpha.exp()).sum()
        value = (covariance().logdet() + y @ torch.linalg.solve(covariance(), y)) / 2 - hyperprior
        value.backward()
        return value

    optimiser.step(cost)
    gain = torch.linalg.solve(covariance(), A / log_alpha.exp()).T
    torch.testing.assert_close(state.x[0], gain @ y, atol=1e-5, rtol=0)
    torch.testing.assert_close(state.variance[0], (1 - (gain @ A).diag()) / log_alpha.exp(), atol=1e-5, rtol=0)


def test_sbl_df_says_when_it_stops_early_and_refuses_video():
    data = small()
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        assert not Tracker(SBLDF(max_iter=2))(data.y, data.A).converged.any()
    with pytest.raises(MemoryError, match="RWL1DF"):
        SBLDF()(None, torch.zeros(1, 4096), Noiselet((128, 128)))


def test_the_denoiser_matches_quadrature():
    look, z = torch.linspace(-2, 3, 11, dtype=torch.float64), torch.linspace(-12, 12, 24_001, dtype=torch.float64)
    # Off with chance 0.5, a survivor N(1, 0.1) with 0.3, or a newborn N(0, 2) with 0.2.
    belief, model = Belief(*look.new_tensor([0.6, 1.0, 0.1])), Model(*look.new_tensor([0.5, 0.5, 2, 0]).view(4, 1, 1))
    past, bands = Past(belief, model, torch.tensor([[True]]), torch.tensor([[1]])), Subbands(torch.zeros(1).long())
    with torch_only():
        mean, activity, _, statistics = observe(past, model, look[:, None], look.new_tensor(0.2), bands)

    def normal(x, variance):
        return (-x.square() / (2 * variance)).exp() / math.sqrt(2 * math.pi * variance)

    slab = (0.3 * normal(z - 1, 0.1) + 0.2 * normal(z, 2.0)) * normal(look[:, None] - z, 0.2) * 1e-3
    slab = slab / (slab.sum(1) + 0.5 * normal(look, 0.2))[:, None]
    torch.testing.assert_close(activity[:, 0], slab.sum(1))
    torch.testing.assert_close(mean[:, 0], slab @ z)
    torch.testing.assert_close(statistics.variance[:, 0], slab @ z.square() - (slab @ z).square())


def test_dcs_amp_learns_the_model_that_made_the_data():
    torch.manual_seed(0)
    birth, death, amplitude_var, innovation_var = truth = 0.02, 0.2, 4.0, 0.4
    A, tracker, state = Noiselet(4096, rate=0.5), Tracker(DCSAMP(activity=0.3, death=0.02, innovation=0.5)), None
    active, amplitude = torch.rand(1, 4096) < 0.09, 2 * torch.randn(1, 4096)
    for t in range(8):
        moved = (1 - innovation_var / amplitude_var) ** 0.5 * amplitude + innovation_var**0.5 * torch.randn(4096)
        amplitude = torch.where(active, moved, amplitude_var**0.5 * torch.randn(4096))
        active = torch.rand(1, 4096) < torch.where(active, 1 - death, birth)
        _, state = tracker.step(A.at(t)(active * amplitude) + 0.01 * torch.randn(2048), A, state)
    assert state.model[0, :, 0].tolist() == pytest.approx(truth, rel=0.3)
    assert state.variance.sum() == pytest.approx((state.z - active * amplitude).square().sum().item(), rel=0.7)


@pytest.mark.parametrize("basis", ["wavelet", "dual-tree"])
def test_dcs_amp_gathers_an_image_over_time(basis):
    A = Noiselet((64, 64))
    x, y = video(A, 8)
    error = nmse(Tracker(DCSAMP(basis=basis))(y, A).x, x)[0]
    assert error[0] < 0.1
    assert error[-1] < error[0] / 5


@pytest.mark.slow
def test_dcs_amp_does_not_diverge_on_coherent_measurements():
    A, data = PixelMask((64, 64)), small(frames=20)
    x, y = video(A, 6)
    assert nmse(Tracker(DCSAMP(basis="wavelet"))(y, A).x, x).max() < 1.5
    positive = data.A + 1
    estimate = Tracker(DCSAMP())((positive @ data.x[..., None])[..., 0], positive).x
    assert (estimate - data.x).square().sum() < 1.5 * data.x.square().sum()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "options"), [(SBLDF, {}), (DCSAMP, {}), (DCSAMP, {"inertia": None, "activity": 0.04, "death": 0.125})]
)
def test_known_dynamics_help_on_moving_targets(make, options):
    scene = moving_targets(12, batch=3, measurements=32, size=16, targets=10, seed=3)
    trackers = Tracker(make(dynamics=scene.dynamics, **options)), Tracker(make(**options))
    moved, static = ((tracker(scene.y, scene.A).x - scene.x)[:, 6:].square().mean() for tracker in trackers)
    assert moved < 0.2 * static


@pytest.mark.slow
@pytest.mark.parametrize("make", [SBLDF, DCSAMP, UnrolledHBKalman])
@pytest.mark.parametrize("unit", [1e-6, 1e6, 1j])
def test_follows_the_units_through_empty_and_dropped_frames(make, unit):
    data, tracker = small(frames=8), Tracker(make(dynamics=lambda x: 0.99 * x))
    data.y[0, 0], data.y[0, 1], data.y[1, 2], data.y[1, 3, :5] = math.nan, 0, math.nan, math.nan
    y = (unit * data.y).requires_grad_()
    x = tracker(y, data.A).x / unit
    assert (x - data.x)[:, -1].abs().max() < 0.1
    assert torch.autograd.grad(x.abs().square().sum(), y)[0].isfinite().all()
    if not y.is_complex():
        torch.testing.assert_close(x, tracker(data.y, data.A).x, atol=2e-3, rtol=0)


@pytest.mark.slow
@both_filters
def test_gradcheck(make):
    data, tracker = small(frames=2, dtype=torch.float64), Tracker(make(dynamics=lambda x: 0.9 * x))
    inputs = data.y.requires_grad_(), data.A.requires_grad_()
    assert torch.autograd.gradcheck(lambda y, A: tracker(y, A).x, inputs, eps=1e-7, fast_mode=True)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "options",
    [
        {"basis": "dual-tree"},
        {"basis": "wavelet", "inertia": None},
        {"activity": torch.linspace(0.05, 0.5, 120), "inertia": None},
    ],
    ids=["learning", "held", "a model for each coefficient"],
)
@torch.no_grad()
def test_the_compiled_denoiser_agrees_with_torch(options, seed):
    x, A = generated_scene(4, (10, 12), seed)[None].double(), Scrambled((10, 12), 0.5, seed=seed)
    y = measure(A, x)
    y[:, 2] = torch.nan
    tracker = Tracker(DCSAMP(iterations=6, **options))
    compiled = tracker(y, A).state
    with torch_only():
        plain = tracker(y, A).state
    for name in ("z", "activity", "spread", "model"):
        torch.testing.assert_close(getattr(compiled, name), getattr(plain, name), rtol=1e-7, atol=1e-10)


def test_the_budget_is_the_denoisers_count_of_calls():
    with mock.patch.object(dcs_amp, "observe", wraps=dcs_amp.observe) as denoiser:
        DCSAMP(iterations=3)(None, torch.ones(1, 4), torch.eye(4))
    assert DCSAMP(iterations=3).budget((4,)) == (1, denoiser.call_count)
