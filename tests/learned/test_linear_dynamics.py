import math

import pytest
import torch
from problems import randn
from torch.testing import assert_close

from torch_sparse_kf import Autoregression, Belief, Driven, Inputs, KalmanFilter, Tracker
from unrolled import ConvDynamics, ConvGRUDynamics, CorrectedDynamics, LinearDynamics

TURN = torch.tensor([[math.cos(0.7), math.sin(0.7)], [-math.sin(0.7), math.cos(0.7)]])
TARGETS = {
    "permutation": (torch.eye(6)[[1, 2, 0, 3, 5, 4]], 3),
    "rotation": (torch.block_diag(TURN, torch.eye(4)), 2),
    "constant velocity": (torch.eye(6) + 0.5 * torch.ones(3).diag(3), 3),
    "decay": (0.6 * torch.eye(6), 1),
}


def matrix(dynamics):
    return dynamics.jacobian(torch.zeros(1, dynamics.size, dtype=next(dynamics.parameters()).dtype), None, 0)[0]


def shaken(dynamics, size, seed=0):
    with torch.no_grad():
        for index, parameter in enumerate(dynamics.double().parameters()):
            parameter += size * randn(parameter.shape, seed=10 * seed + index)
    return dynamics


def trained(dynamics, loss, steps=300):
    optimizer = torch.optim.Adam(dynamics.parameters(), 0.05, betas=(0.9, 0.99))
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / steps)
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()
    return dynamics.requires_grad_(False)


@pytest.mark.parametrize("rank", [None, 1, 3, 9])
@pytest.mark.parametrize("size", [0.01, 0.3, 30])
def test_no_weights_make_a_mode_grow(rank, size):
    for seed in range(5):
        F = matrix(shaken(LinearDynamics(7, rank=rank), size, seed)).detach()
        assert torch.linalg.eigvals(F).abs().max() <= 1 + 1e-9


@pytest.mark.parametrize("rank", [None, 2])
def test_without_the_bound_the_weights_are_the_matrix(rank):
    dynamics = shaken(LinearDynamics(5, rank=rank, stable=False), 1.0)
    change = dynamics.change if rank is None else dynamics.diagonal.diag() + dynamics.left @ dynamics.right
    assert_close(matrix(dynamics), torch.eye(5) + change)


@pytest.mark.slow
@pytest.mark.parametrize("is_dense", [True, False])
@pytest.mark.parametrize("name", TARGETS)
def test_the_bound_lets_it_learn(name, is_dense):
    F, rank = TARGETS[name]
    dynamics = LinearDynamics(6, rank=None if is_dense else rank + 1)  # the least rank has local minima
    pairs = iter(randn(300, 2, 64, 6, dtype=torch.float32))

    def loss():
        x, noise = next(pairs)
        return (dynamics(x, None, 0)[0] - x @ F.T - 0.1 * noise).square().mean()

    assert (matrix(trained(dynamics, loss)) - F).abs().max() < 0.05


@pytest.mark.parametrize("rank", [None, 2])
def test_the_gradient_is_exact_within_the_bound(rank):
    dynamics, x = shaken(LinearDynamics(4, rank=rank), 0.02), randn(2, 4)
    (dynamics.diagonal if rank else dynamics.change.diagonal()).detach().sub_(0.5)
    names, values = zip(*dynamics.named_parameters(), strict=True)

    def predict(*parameters):
        return torch.func.functional_call(dynamics, dict(zip(names, parameters, strict=True)), (x, None, 0))[0]

    with torch.inference_mode():
        predict(*values)
    assert torch.autograd.gradcheck(predict, [value.detach().clone().requires_grad_() for value in values])


def test_the_bound_follows_weights_that_change_in_place():
    dynamics = LinearDynamics(2)
    for gain in (2.0, 0.5, 3.0):
        dynamics.change.data.copy_(gain * TURN - torch.eye(2))
        assert_close(matrix(dynamics), min(gain, 1) * TURN, atol=1e-3, rtol=0)


def test_a_rank_serves_more_entries_than_a_matrix_could():
    assert shaken(LinearDynamics(300_000, rank=2), 0.1)(randn(1, 300_000), None, 0)[0].isfinite().all()


def test_the_likelihood_finds_the_input_matrix_and_the_process_variance():
    G, deviation, u, x = (
        randn(3, 2).float(),
        torch.tensor([0.1, 0.3, 1.0]),
        randn(2000, 2, seed=1),
        randn(2000, 3, seed=2),
    )
    u, x = u.float(), x.float()
    following = 0.8 * x + u @ G.T + deviation * randn(2000, 3, seed=3).float()
    dynamics = LinearDynamics(3, inputs=2, process_var=0.1)

    def loss():
        belief = dynamics.predict(Belief(x), None, Inputs(1, u))[0]
        return ((following - belief.mean).square() / belief.variance + belief.variance.log()).mean()

    trained(trained(dynamics, loss).requires_grad_(), loss, steps=150)  # the variance settles once the mean has
    y, A, control = randn(2, 6, 2).float(), randn(2, 3, seed=4).float(), u[:12].view(2, 6, 2)
    learned = Tracker(KalmanFilter(None, 0.1, initial_var=1.0, dynamics=dynamics))(y, A, control=control)
    told = Tracker(KalmanFilter(deviation.square(), 0.1, initial_var=1.0, dynamics=0.8 * torch.eye(3)))
    assert_close(dynamics.input_matrix.data, G, atol=0.06, rtol=0)
    assert_close(learned.state.std, told(y, A, control=control @ G.T).state.std, atol=0, rtol=0.1)
    assert_close(learned.x, told(y, A, control=control @ G.T).x, atol=0.2, rtol=0)
    with pytest.raises(ValueError, match="take 2 inputs, but the control has 3"):
        Tracker(KalmanFilter(dynamics=dynamics))(y, A, control=torch.ones(2, 6, 3))


@pytest.mark.parametrize(
    ("model", "inputs"),
    [
        (
            Driven(lambda x, u, dt: Belief(x + dt * u[:, :2], x.square())),
            {"control": randn(1, 5, 3), "dt": randn(1, 5).abs()},
        ),
        (Autoregression(0.4 * randn(2, 2, 2)), {}),
    ],
)
def test_an_untrained_correction_is_its_known_model(model, inputs):
    def track(dynamics):
        kalman = KalmanFilter(0.1, 0.2, initial_var=1.0, dynamics=dynamics)
        return Tracker(kalman)(randn(1, 5, 1), randn(1, 2), **inputs).x

    assert_close(track(CorrectedDynamics(model, 2)), track(model))


@pytest.mark.parametrize("kind", [ConvDynamics, ConvGRUDynamics])
def test_a_networks_memory_stays_out_of_the_covariance(kind):
    assert not CorrectedDynamics(kind(2), 4).memory_is_state
