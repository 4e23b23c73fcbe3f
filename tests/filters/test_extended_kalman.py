import math

import numpy as np
import pytest
import scipy.stats
import torch
from filterpy.kalman import ExtendedKalmanFilter
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import ExtendedKalman, ExtendedL1Kalman, Tracker, rts_smooth, spec
from torch_sparse_kf.operators import FunctionOperator
from torch_sparse_kf.solvers import FISTA

STEP = 0.1


def pendulum(x):
    return x + STEP * torch.stack([x[:, 1], -x[:, 0].sin()], 1)


def sensor(x):
    return torch.stack([x[:, 0].sin(), x[:, 0] * x[:, 1], x[:, 1].exp()], 1)


def slope(x):
    return np.array([[np.cos(x[0]), 0], [x[1], x[0]], [0, np.exp(x[1])]])


class Reference(ExtendedKalmanFilter):
    """filterpy's filter, with Jacobians derived by hand."""

    def predict_x(self, u):
        self.x = pendulum(torch.from_numpy(self.x)[None])[0].numpy() + u


@pytest.mark.parametrize("seed", range(3))
def test_equals_filterpy_with_inputs_and_a_dropped_frame(seed):
    y, u, first = 0.5 * randn(1, 10, 3, seed=seed), 0.1 * randn(1, 10, 2, seed=seed + 1), 0.3 * randn(2, seed=seed + 2)
    y[0, 4] = math.nan
    ours = Tracker(ExtendedKalman(0.02, 0.3, initial_var=0.5, dynamics=pendulum))
    A = FunctionOperator(sensor, 2, linear=False)
    track = ours(y, A, first, control=u, record=["covariance", "log_likelihood", "innovation"])

    reference = Reference(2, 3)
    reference.x, reference.P, reference.Q, reference.R = first.numpy(), np.eye(2) / 2, np.eye(2) / 50, 0.3 * np.eye(3)
    for t in range(10):
        reference.F = np.array([[1, STEP], [-STEP * np.cos(reference.x[0]), 1]])
        reference.predict(u[0, t].numpy())
        if t != 4:
            reference.update(y[0, t].numpy(), slope, lambda x: sensor(torch.from_numpy(x)[None])[0].numpy())
            expected = scipy.stats.multivariate_normal(cov=reference.S).logpdf(reference.y)
            assert track.records["log_likelihood"][0, t].item() == pytest.approx(expected, abs=1e-10)
            np.testing.assert_allclose(track.records["innovation"][0, t], reference.y, atol=1e-11)
        np.testing.assert_allclose(track.x[0, t], reference.x, atol=1e-11)
        np.testing.assert_allclose(track.records["covariance"][0, t], reference.P, atol=1e-11)


def test_iterating_finds_the_mode_and_leaves_the_likelihood_a_prediction():
    y, A = randn(2, 3).tanh(), randn(3, 2, seed=1)
    once, often = (
        ExtendedKalman(0.5, 0.1, initial_var=0.0, response=torch.tanh, linearisations=times)(None, y, A)
        for times in (1, 40)
    )
    x = often.x.clone().requires_grad_()
    (x.square().sum() / 0.5 + (y - (x @ A.T).tanh()).square().sum() / 0.1).backward()
    assert x.grad.abs().max() < 1e-6
    assert_close(often.log_likelihood, once.log_likelihood)


def test_the_extended_smoother_beats_its_filter():
    states = [randn(32, 2)]
    for kick in randn(30, 32, 2, seed=1):
        states.append(pendulum(states[-1]) + 0.03 * kick)
    x, A = torch.stack(states[1:], 1), torch.tensor([[1.0, 0.0]])
    y, ekf = x[..., :1] + 0.2 * randn(32, 30, 1, seed=2), ExtendedKalman(9e-4, 0.04, initial_var=1.0, dynamics=pendulum)
    smoothed = rts_smooth(ekf, y, A)
    assert (smoothed.x - x).square().mean() < (Tracker(ekf)(y, A).x - x).square().mean() / 3
    assert ((smoothed.x - x) / smoothed.std).square().mean().item() == pytest.approx(1, abs=0.25)


def test_a_description_of_the_extended_l1_filter_keeps_its_parents_arguments():
    step = ExtendedL1Kalman(0.3, 2.0, linearisations=2, basis="dct", solver=FISTA(iterations=7))
    twin = spec.rebuild(spec.describe(step, {}), {})
    assert (twin.lam.value, twin.process_var.value, twin.basis.name, twin.budget((4,))) == (0.3, 2.0, "dct", (2, 7))


def wrapped(angle):
    return torch.atan2(angle.sin(), angle.cos())


def range_and_bearing(x):
    return torch.stack([x.norm(dim=1), torch.atan2(x[:, 1], x[:, 0])], 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("linearisations", [1, 3])
@pytest.mark.parametrize("kind", [ExtendedKalman, lambda *given, **parts: ExtendedL1Kalman(0.0, *given, **parts)])
def test_a_bearing_that_crosses_pi_gives_the_track_of_the_scene_turned_round(kind, linearisations):
    x = torch.stack([torch.full((20,), -3.0), torch.linspace(0.5, -0.5, 20)], 1).double()
    A, noise = FunctionOperator(range_and_bearing, (2,), linear=False), 0.05 * randn(20, 2)
    y, turned = ((range_and_bearing(each) + noise)[None] for each in (x, -x))
    y[..., 1] = wrapped(y[..., 1])
    y[:, 4, 1] = turned[:, 4, 1] = math.nan
    options = {"initial_var": 0.1, "linearisations": linearisations}
    ours = Tracker(kind(0.01, 0.0025, angle_readings=[1], **options))(y, A, x[:1])
    assert_close(ours.x, -Tracker(kind(0.01, 0.0025, **options))(turned, A, -x[:1]).x, atol=1e-4, rtol=0)
    assert ours.converged.all()


@pytest.mark.parametrize("dynamics", [lambda x: x + 0.7, lambda x: wrapped(x + 0.7)])
def test_a_heading_is_filtered_and_smoothed_as_if_it_had_been_unwrapped(dynamics):
    y, A = 0.7 * torch.arange(1.0, 25).view(1, 24, 1) + 0.3 * randn(1, 24, 1), torch.ones(1, 1).double()
    plain = ExtendedKalman(0.01, 0.09, initial_var=1.0, dynamics=lambda x: x + 0.7)
    ours = ExtendedKalman(0.01, 0.09, initial_var=1.0, dynamics=dynamics, angle_readings=[0], angle_states=[0])
    for smooth in (False, True):
        assert_close(Tracker(ours, smooth=smooth)(wrapped(y), A).x, wrapped(Tracker(plain, smooth=smooth)(y, A).x))
    assert_close(rts_smooth(ours, wrapped(y), A).x, wrapped(rts_smooth(plain, y, A).x))
    with pytest.raises(ValueError, match="angles must be indices into 1 real"):
        ExtendedKalman(angle_states=[1])(None, y[:, 0], A)
