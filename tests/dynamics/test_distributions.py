"""Dynamics with inputs, a memory and a predicted distribution, against closed forms and the textbook recursion."""

import pytest
import torch
from problems import randn
from torch.testing import assert_close

import torch_sparse_kf as skf
from torch_sparse_kf import KalmanFilter, StateSpace, Tracker
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.dynamics.base import Belief, Driven
from torch_sparse_kf.dynamics.models import Autoregression
from torch_sparse_kf.solvers import FISTA, Homotopy

EYE = torch.eye(2).double()
F1, F2 = torch.tensor([[1.5, 0.1], [0.0, 1.2]]).double(), torch.tensor([[-0.8, 0.0], [0.1, -0.6]]).double()


class SecondOrder(skf.Dynamics):
    def initial_memory(self, x):
        return x

    def forward(self, x, memory, frame):
        return x @ F1.T + memory @ F2.T, x


class Told(skf.Dynamics):
    def __init__(self, variance, activity=None):
        super().__init__()
        self.variance, self.activity = variance, activity

    def predict(self, last, memory, inputs):
        return Belief(last.mean, self.variance, self.activity), memory


def textbook(y, A, F, Q, R, P, pushes=None):
    """Each frame's mean and covariance, with a list of matrices for `F` and `Q`."""
    x, found = y.new_zeros(len(P)), []
    for t, reading in enumerate(y):
        x, P = F[t] @ x + (0 if pushes is None else pushes[t]), F[t] @ P @ F[t].T + Q[t]
        gain = P @ A.T @ torch.linalg.inv(A @ P @ A.T + R)
        x, P = x + gain @ (reading - A @ x), P - gain @ A @ P
        found.append((x, P))
    return [torch.stack(part) for part in zip(*found, strict=True)]


def companion():
    F = torch.cat([torch.cat([F1, F2], 1), torch.cat([EYE, 0 * EYE], 1)])
    return F, torch.block_diag(0.3 * EYE, 0 * EYE), 2 * EYE.repeat(2, 2)


@pytest.mark.parametrize("dynamics", [SecondOrder(), Autoregression(torch.stack([F1, F2]))])
def test_a_kalman_filter_is_exact_for_linear_dynamics_with_a_memory(dynamics):
    (F, Q, P), y, A = companion(), randn(2, 25, 1), randn(1, 2, seed=1)
    kalman, wide = KalmanFilter(0.3, 0.5, initial_var=2.0, dynamics=dynamics), torch.cat([A, 0 * A], 1)
    out = Tracker(kalman)(y, A, record=["covariance"])
    x, covariance = textbook(y[1], wide, [F] * 25, [Q] * 25, 0.5, P)
    assert_close(out.x[1], x[:, :2])
    assert_close(out.records["covariance"][1], covariance[:, :2, :2])

    y[:, 7:10] = torch.nan
    smoothed = Tracker(kalman, smooth=True)(y, A, record=["std"])
    exact = StateSpace(F, wide, Q, 0.5, initial_var=F @ P @ F.T + Q).smooth(y)
    assert_close(smoothed.x, exact.x[..., :2], atol=1e-6, rtol=1e-6)
    assert_close(smoothed.std, exact.std[..., :2], atol=1e-6, rtol=1e-6)


def test_a_state_with_a_memory_in_its_covariance_resumes_from_a_file(tmp_path):
    y, tracker = randn(1, 12, 2), Tracker(KalmanFilter(dynamics=SecondOrder()))
    tracker(y[:, :5], EYE).state.save(tmp_path / "state.safetensors")
    resumed = tracker(y[:, 5:], EYE, tracker.load_state(tmp_path / "state.safetensors"))
    assert_close(resumed.x, tracker(y, EYE).x[:, 5:])


def test_a_default_first_variance_is_no_first_velocity():
    constant_velocity = Autoregression(torch.tensor([[[2.0]], [[-1.0]]]))
    tracker = Tracker(KalmanFilter(1e-4, 1e-2, dynamics=constant_velocity))
    assert_close(tracker.forecast(torch.full((1, 1, 1), 100.0), torch.eye(1), 1).x.item(), 100.0, atol=0.1, rtol=0)


def test_controls_of_any_size_and_uneven_time_steps():
    y, u, dt, B = randn(1, 20, 1), randn(1, 20, 3, seed=1), randn(20, seed=2).abs(), randn(2, 3, seed=3)
    drift, A = torch.tensor([[0.0, 1.0], [-0.2, -0.1]]).double(), EYE[:1]
    kalman = KalmanFilter(0.3, 0.5, initial_var=2.0, dynamics=lambda x, u, dt: x + dt * (x @ drift.T + u @ B.T))
    F, Q, pushes = EYE + dt[:, None, None] * drift, 0.3 * dt[:, None, None] * EYE, dt[:, None] * (u[0] @ B.T)
    expected = textbook(y[0], A, F, Q, 0.5, 2 * EYE, pushes)[0]
    assert_close(Tracker(kalman)(y, A, control=u, dt=dt).x[0], expected)
    streamed = Tracker(kalman).stream(((each, A) for each in y.unbind(1)), control=u.unbind(1), dt=dt.tolist())
    assert_close(torch.cat([each.x for each in streamed]), expected)
    smoothed = Tracker(KalmanFilter(Q[None], 0.5, initial_var=2.0, dynamics=F), smooth=True)(y, A, control=pushes[None])
    assert_close(Tracker(kalman, smooth=True)(y, A, control=u, dt=dt).x, smoothed.x)


@pytest.mark.parametrize("name", FILTER_NAMES)
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
def test_every_filter_takes_a_control_through_its_dynamics(name):
    shape, B, u = (4, 4) if name in ("tv-window", "rwl1-df-motion") else (16,), randn(16, 2), randn(1, 3, 2)
    y, A = torch.full((1, 3, 8), torch.nan).double(), skf.operators.Dense(randn(8, 16), shape)
    driven = Driven(lambda x, u, dt: x + dt * (u @ B.T).reshape(x.shape))
    tracker = Tracker(skf.make_filter(name, shape))
    added = tracker(y, A, control=2 * u @ B.T, dynamics=lambda x: 1 * x)
    assert_close(tracker(y, A, control=u, dt=torch.full((3,), 2.0), dynamics=driven).x, added.x)


def test_a_time_step_that_the_dynamics_would_ignore_is_refused():
    with pytest.raises(ValueError, match="takes no dt"):
        Tracker(KalmanFilter(dynamics=F1))(randn(1, 3, 2), EYE, dt=torch.ones(3))


def test_each_call_and_each_sample_may_have_its_own_dynamics():
    scene, tracker = moving_targets(4, batch=2, size=6, targets=2, measurements=14), Tracker(skf.RWL1DF())
    told = Tracker(skf.RWL1DF(dynamics=scene.dynamics))(scene.y, scene.A)
    assert_close(tracker(scene.y, scene.A, dynamics=scene.dynamics).x, told.x)
    assert type(tracker.filter.dynamics) is skf.Dynamics
    y, kalman = randn(2, 5, 2), Tracker(KalmanFilter(1.0, 1.0, initial_var=1.0))
    assert_close(kalman(y, EYE, dynamics=[F1, F2]).x[1:], kalman(y[1:], EYE, dynamics=F2).x)


@pytest.mark.parametrize("given", [None, 0.2])
def test_a_predicted_variance_is_a_kalman_filters_process_noise(given):
    y, variance = randn(1, 10, 2), torch.tensor([0.1, 3.0]).double()
    out = Tracker(KalmanFilter(given, 0.5, initial_var=2.0, dynamics=Told(variance)))(y, EYE)
    Q = torch.diag(variance + (given or 0))
    assert_close(out.x[0], textbook(y[0], EYE, [EYE] * 10, [Q] * 10, 0.5 * EYE, 2 * EYE)[0])


@pytest.mark.parametrize("solver", [FISTA(tol=1e-10, max_iter=20_000), Homotopy()])
def test_bpdn_df_weighs_each_entry_of_the_prediction_by_its_variance(solver):
    A, y, p, variance = randn(6, 10), randn(1, 6, seed=1), randn(1, 10, seed=2), torch.logspace(-4, 2, 10).double()
    x = skf.BPDNDF(0.1, 2.0, noise_var=0.5, dynamics=Told(variance), solver=solver)(p, y, A).x[0]
    e = 0.5 / A.square().sum(0).mean()
    gradient = A.T @ (A @ x - y[0]) + 2.0 * e / (e + variance) * (x - p[0])
    assert_close(gradient[x != 0], -0.1 * x[x != 0].sign(), atol=1e-3, rtol=0)
    assert (gradient.abs() <= 0.101).all()


@pytest.mark.parametrize("kind", [skf.RWL1DF, skf.BPDNDF, skf.HBKalman, skf.SBLDF, KalmanFilter])
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
def test_a_predicted_support_lets_few_readings_do(kind):
    """Twelve of 64 entries take new values in each frame, so the mean says nothing, and 18 readings are too few."""
    active = (torch.arange(64) % 5 == 4).double()
    x, A = randn(4, 6, 64) * active, randn(6, 18, 64, seed=1) / 18**0.5
    y = torch.einsum("tmn,btn->btm", A, x) + 0.01 * randn(4, 6, 18, seed=2)
    told = Driven(lambda last, u, dt: Belief(0 * last, active + 1e-8, active))
    tracks = [Tracker(kind(noise_var=1e-4, dynamics=each))(y, A) for each in (told, torch.zeros(64, 64))]
    errors = [(each.x - x)[:, 1:].norm() / x[:, 1:].norm() for each in tracks]  # the first frame has its own prior
    assert errors[0] < 0.1
    assert errors[0] < errors[1] / 3


def test_a_bad_distribution_is_refused():
    with pytest.raises(ValueError, match="variance that the dynamics predict"):
        KalmanFilter(dynamics=Told(-torch.ones(2)))(None, randn(1, 2), EYE)
    with pytest.raises(ValueError, match="must predict a variance too"):
        KalmanFilter(dynamics=Told(None, torch.ones(2)))(None, randn(1, 2), EYE)


@pytest.mark.parametrize("dynamics", [torch.tensor([[1.0, 1], [0, 1]]), lambda x: x @ torch.tensor([[1.0, 0], [1, 1]])])
def test_autocast_leaves_the_prediction_and_the_check_of_the_fit_exact(dynamics):
    y, A = 1000 + torch.arange(30.0).view(1, 30, 1), torch.tensor([[1.0, 0]])
    tracker = Tracker(KalmanFilter(1e-3, 0.1, initial_var=1e6, dynamics=dynamics))
    with torch.autocast("cpu", torch.bfloat16):
        out = tracker(y, A)
    assert_close(out.x, tracker(y, A).x, atol=1e-2, rtol=0)
    assert out.converged.all()
