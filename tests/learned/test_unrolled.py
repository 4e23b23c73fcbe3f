import math

import pytest
import torch
from problems import measure, randn, sparse_sequence, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import BPDNDF, RWL1DF, Dynamics, KalmanFilter, MotionCompensation, Tracker, torch_only
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.operators import Dense, DualTree, Identity, Scrambled
from torch_sparse_kf.solvers import FISTA, ISTA, Problem
from unrolled import (
    LISTA,
    ConvDynamics,
    ConvGRUDynamics,
    LearnedFilter,
    LearnedProximal,
    LearnedReweighting,
    LinearDynamics,
    UnrolledFISTA,
    UnrolledISTA,
)

SHAPE = (6, 5)


def video():
    x, A = generated_scene(2, SHAPE)[None].double(), Scrambled(SHAPE, rows=12)
    return measure(A, x) + 0.1 * randn(1, 2, 12), A


@pytest.mark.parametrize(
    ("learned", "classical"),
    [
        (UnrolledISTA(5, thresholds="scalar"), ISTA(iterations=5)),
        (UnrolledFISTA(5, thresholds="subband"), FISTA(iterations=5)),
        (LearnedProximal(5), FISTA(iterations=5)),
        (LISTA(torch.zeros(12, 30), 5), ISTA(iterations=5)),
    ],
)
def test_untrained_layers_are_the_classical_solver(learned, classical):
    y, A = video()
    terms = {"kappa": torch.full((1, 1), 0.1).double(), "prediction": randn(1, *SHAPE)}
    problem = Problem(A, y[:, 0], torch.full((1, 1), 0.01).double(), DualTree(SHAPE), **terms)
    assert_close(learned(problem).z, classical(problem).z)


@pytest.mark.slow
def test_untrained_reweighting_and_dynamics_are_rwl1_df():
    y, A = video()
    expected = Tracker(RWL1DF(basis="dct"))(y, A).x
    assert_close(Tracker(LearnedReweighting(basis="dct"))(y, A).x, expected)
    for dynamics in (LinearDynamics(30), LinearDynamics(30, rank=2), ConvDynamics(), ConvGRUDynamics()):
        assert_close(Tracker(RWL1DF(basis="dct", dynamics=dynamics))(y, A).x, expected)


def shaken(module):
    with torch.no_grad():
        for seed, parameter in enumerate(module.double().parameters()):
            parameter += 0.05 * randn(parameter.shape, seed=seed)
    return module


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: RWL1DF(basis="dual-tree", solver=UnrolledFISTA(3, thresholds="subband"), reweightings=2),
        lambda: BPDNDF(basis="wavelet", solver=LearnedProximal(2, channels=2), dynamics=ConvDynamics(2)),
        lambda: BPDNDF(basis="dct", solver=LISTA(torch.zeros(12, 30), 2), dynamics=ConvGRUDynamics(2)),
        lambda: LearnedReweighting(
            solver=UnrolledISTA(2), reweightings=1, dynamics=LinearDynamics(30, rank=1, stable=False)
        ),
        lambda: RWL1DF(basis="dct", solver=UnrolledISTA(2), reweightings=2, dynamics=MotionCompensation()),
        lambda: KalmanFilter(0.1, 0.01, dynamics=ConvGRUDynamics(2)),
        lambda: LearnedFilter(stages=2, channels=4, hidden=2, flow=((1, 0), (0,))),
    ],
)
def test_gradcheck_in_the_measurements_and_every_parameter(build):
    y, A = video()
    tracker = shaken(Tracker(build()))
    names, values = zip(*tracker.named_parameters(), strict=True)

    def track(y, *parameters):
        return torch.func.functional_call(tracker, dict(zip(names, parameters, strict=True)), (y, A)).x

    inputs = [tensor.detach().clone().requires_grad_() for tensor in (y, *values)]
    assert torch.autograd.gradcheck(track, inputs, eps=1e-7, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("rank", [None, 2])
def test_linear_dynamics_know_their_adjoint_and_jacobian(rank):
    dynamics, x, other = shaken(LinearDynamics(6, rank=rank)), randn(2, 2, 3), randn(2, 2, 3, seed=1)
    assert_close((dynamics(x, None, 0)[0] * other).sum(), (x * dynamics.adjoint(other)).sum())
    assert_close(dynamics.jacobian(x, None, 0).expand(2, 6, 6), Dynamics.jacobian(dynamics, x, None, 0))


def test_lista_learns_to_beat_as_many_ista_layers():
    x, _, A = sparse_sequence(batch=256, frames=1)
    A, x = A[0, 0], x[:, 0]
    solver, problem = LISTA(A, 4).double(), Problem.of(A, x @ A.T, 0.1)
    optimizer = torch.optim.Adam(solver.parameters(), 0.05)
    for _ in range(60):
        optimizer.zero_grad()
        (solver(problem).z - x)[:192].square().sum().backward()
        optimizer.step()
    assert (
        squared_relative_error(solver(problem).z[192:], x[192:])
        < squared_relative_error(ISTA(iterations=4)(problem).z[192:], x[192:]) / 2
    )


@pytest.mark.parametrize("block", [1, 2, 3, 4])
@pytest.mark.parametrize("shape", [(16, 24), (13, 18), (1, 5)])
def test_the_learned_filters_kernels_agree_with_torch(block, shape):
    x, A = torch.stack([generated_scene(2, shape, seed) for seed in range(2)]), Scrambled(shape, 0.6)
    y, tracker = measure(A, x), shaken(Tracker(LearnedFilter(stages=3, channels=4, hidden=2, block=block)))
    y[0, 1, 0] = math.nan
    with torch.no_grad():
        compiled = tracker(y, A).x
        with torch_only():
            assert_close(compiled, tracker(y, A).x, atol=2e-4, rtol=1e-4)


def test_one_part_of_a_frozen_learned_filter_still_gets_its_gradient():
    x, A = generated_scene(1, (8, 8))[None], Scrambled((8, 8))
    tracker, gradients = Tracker(LearnedFilter(stages=2, channels=4)), []
    for frozen in (False, True):
        weight = tracker.requires_grad_(not frozen).filter.stages[0].conv_mid.weight.requires_grad_()
        gradients += torch.autograd.grad(tracker(measure(A, x), A).x.square().sum(), weight)
    assert_close(*gradients, atol=1e-4, rtol=1e-3)


def test_the_learned_filter_follows_an_offset():
    x, A = generated_scene(3, (16, 16))[None].double(), Scrambled((16, 16))
    tracker = shaken(Tracker(LearnedFilter(stages=2, channels=4)))
    shifted = tracker(measure(A, 100 * x + 128), A, torch.full((16, 16), 128.0)).x
    assert_close((shifted - 128) / 100, tracker(measure(A, x), A).x)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: UnrolledISTA(0), "layers must be"),
        (lambda: UnrolledISTA(thresholds="pixel"), "thresholds must be"),
        (lambda: LISTA(torch.ones(2, 3))(Problem.of(torch.eye(2), torch.ones(1, 2), 1.0)), "was built for"),
        (lambda: LearnedFilter(stages=1)(None, torch.ones(1, 2), torch.eye(2)), "takes images"),
        (lambda: LearnedFilter(stages=1)(None, torch.full((1, 1), math.inf), Scrambled((2, 2))), "y must be finite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("weights", [(), (7,), (1, 7), (3, 1), (3, 7)])
@pytest.mark.parametrize("matrices", [(4, 7), (3, 1, 4, 7)])
@torch.no_grad()
def test_the_compiled_layers_of_a_small_matrix_equal_torchs(matrices, weights):
    terms = {"kappa": randn(3, 1).abs(), "prediction": randn(7, seed=2)}
    problem = Problem(
        Dense(randn(*matrices)),
        randn(3, 4),
        randn(3, 7).abs().flatten()[: math.prod(weights)].view(weights),
        Identity(7),
        **terms,
    )
    solver = UnrolledFISTA(4).double()
    solver.log_threshold.copy_(randn(4, 1))
    with torch_only():
        expected = solver(problem, randn(3, 7, seed=1)).z
    torch.testing.assert_close(solver(problem, randn(3, 7, seed=1)).z, expected)
