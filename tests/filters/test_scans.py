"""A filter's scan gives what its steps give."""

import contextlib
import itertools
from unittest import mock

import pytest
import torch
from problems import randn
from torch.testing import assert_close
from torch.utils._pytree import tree_leaves

from torch_sparse_kf import (
    BPDN,
    BPDNDF,
    RWL1,
    RWL1DF,
    WL1P,
    Filter,
    KalmanFilter,
    L1Kalman,
    ModifiedCS,
    Tracker,
    filter_names,
    make_filter,
    torch_only,
)
from torch_sparse_kf.extend import L1Filter
from torch_sparse_kf.filters.base import may_scan
from torch_sparse_kf.operators import Dense, PixelMask
from unrolled import UnrolledFISTA

B, T, M, N = 3, 5, 8, 6
L1_FILTERS = [BPDN, BPDNDF, RWL1, RWL1DF, WL1P, ModifiedCS]
RECORDED = ["std", "log_likelihood", "innovation", "covariance", "fits"]
CORRELATED = 0.02 * torch.eye(M) + 0.01
MATRICES = {"one": (M, N), "each frame": (T, M, N), "each sample": (B, 1, M, N), "each of both": (B, T, M, N)}
DYNAMICS = {"identity": None, "one": 0.3 * randn(N, N, seed=1), "each of both": 0.3 * randn(B, T + 1, N, N, seed=1)}


def by_scan_and_by_steps(kalman, *arguments, smooth=False, **options):
    with mock.patch.object(KalmanFilter, "update", side_effect=AssertionError("it was stepped")):
        scanned = Tracker(kalman, smooth=smooth)(*arguments, **options)
    with mock.patch.object(type(kalman), "scan", Filter.scan):
        return scanned, Tracker(kalman, smooth=smooth)(*arguments, **options)


def test_every_filter_with_a_scan_is_tested_here():
    filters = [make_filter(name, (16, 16)) for name in filter_names()[1:] if "learned" not in name]
    assert {type(each) for each in filters if may_scan(each, randn(B, T, M))} == {KalmanFilter, *L1_FILTERS}


@pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
@pytest.mark.parametrize("noise_var", [None, torch.tensor([1e-3, 1e-2, 10.0])])
@pytest.mark.parametrize("kind", L1_FILTERS)
def test_the_l1_scan_gives_the_states_and_gradients_of_the_steps(kind, noise_var):
    step = kind(noise_var=noise_var, dynamics=DYNAMICS["each of both"], solver=UnrolledFISTA(2), basis="dct")
    y, A = randn(B, T, M) * torch.logspace(-1, 1, T)[:, None], (randn(M, N) > 0).double()  # it must be balanced
    inputs, found = (y.requires_grad_(), A, step(None, y[:, 0].detach(), A).detach()), []
    for scan, steps in (L1Filter.scan, 0), (Filter.scan, T):
        with (
            mock.patch.object(L1Filter, "scan", scan),
            mock.patch.object(step, "forward", wraps=step.forward) as forward,
        ):
            track = Tracker(step)(*inputs, record=["z", "noise_var", "fits"])
        assert forward.call_count == steps
        found.append(
            (
                track.records,
                tree_leaves((track.x, track.converged, track.state)),
                torch.autograd.grad(track.x.square().sum(), (y, step.solver.log_step)),
            )
        )
    assert_close(*found)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("dynamics", DYNAMICS)
@pytest.mark.parametrize("matrices", MATRICES)
def test_the_kalman_scan_gives_what_the_steps_give(dtype, dynamics, matrices):
    A, mean = Dense(randn(*MATRICES[matrices]).to(dtype), (2, 3)), randn(B, 2, 3).to(dtype)
    whole = torch.stack([A.at(t)(randn(B, 2, 3, seed=t).to(dtype)) for t in range(T)], 1)
    whole[1, 2] += (
        100 * torch.linalg.svd(A.at(2).matrix(whole).expand(B, -1, -1)[1]).U[:, -1]
    )  # no signal explains this
    shared_gap, own_gaps = whole.index_fill(1, torch.tensor([3]), torch.nan), whole.where(randn(B, T, M) < 1, torch.nan)
    settings = itertools.cycle(itertools.product([(), RECORDED], [None, randn(B, T, 2, 3, seed=7)]))
    for y, noise in itertools.product((whole, shared_gap, own_gaps), (0.01 * (1 + torch.arange(M)), CORRELATED)):
        kalman = KalmanFilter(0.1, noise, initial_var=1.0, dynamics=DYNAMICS[dynamics])
        for state in (None, mean, kalman(mean, y[:, 0], A.at(0))):
            record, control = next(settings)
            scanned, stepped = by_scan_and_by_steps(kalman, y, A, state, record=record, control=control)
            close = {"rtol": 1e-3, "atol": 1e-3} if dtype == torch.float32 else {}
            assert_close(
                vars(scanned) | {"state": vars(scanned.state)}, vars(stepped) | {"state": vars(stepped.state)}, **close
            )
            assert scanned.x.is_contiguous()
            assert y is own_gaps or not scanned.converged[1, 2]


@pytest.mark.parametrize("unknowns", [64, 150])
def test_a_large_batch_with_one_covariance_is_scanned_to_its_last_sample(unknowns):
    A, y = randn(32, unknowns), randn(131, 3, 32)
    kalman = KalmanFilter(0.1, 0.01, initial_var=1.0, dynamics=0.1 * randn(unknowns, unknowns, seed=1))
    scanned, stepped = by_scan_and_by_steps(kalman, y, A)
    assert_close(scanned.x, stepped.x)


def test_an_operator_that_holds_no_matrix_is_scanned_too():
    A, y = PixelMask((3, 3), rows=4, redraw=False), randn(2, T, 4)
    scanned, stepped = by_scan_and_by_steps(KalmanFilter(0.1, 0.01, initial_var=1.0), y, A)
    assert_close(scanned.x, stepped.x)


def model_with_everything(dof=None):
    parts = randn(B, T, M), randn(T, M, N), 0.3 * randn(N, N), randn(1, T, N, N), randn(B, T, M, M), randn(B, T, N)
    y, A, F, Q, R, control = (part.requires_grad_(dof is None) for part in parts)
    kalman = KalmanFilter(Q @ Q.mT, R @ R.mT + torch.eye(M), initial_var=1.0, dynamics=F, dof=dof)
    return kalman, y.where(randn(B, T, M, seed=3) < 1, torch.nan), A, control, parts


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("path", [contextlib.nullcontext, torch_only])
def test_its_gradients_are_those_of_the_steps(smooth, path):
    kalman, y, A, control, leaves = model_with_everything()
    options = {"record": ["std", "log_likelihood", "innovation"], "control": control}
    with path(), mock.patch("torch_sparse_kf.filters.kalman.kalman_filter._FEWEST_IN_PARALLEL", 1):
        tracks = by_scan_and_by_steps(kalman.learn(), y, A, smooth=smooth, **options)

    def with_gradients(track):
        results = track.x, track.state.covariance, *track.records.values()
        loss = sum((part * randn(*part.shape)).sum() for part in results)
        return results, torch.autograd.grad(loss, [*leaves, *kalman.parameters()], retain_graph=True)

    assert_close(*map(with_gradients, tracks), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("diagonal", [False, True])
def test_heavy_tails_are_scanned_as_they_are_stepped(diagonal):
    kalman, y, A, control, _ = model_with_everything(dof=3)
    kalman = KalmanFilter(0.1, 0.5, initial_var=1.0, dof=3) if diagonal else kalman
    y[0, :, 2] = y[1, 3, 1] = 500
    scanned, stepped = by_scan_and_by_steps(kalman, y, A, control=control, record=["std", "outliers", "refused"])
    assert_close((scanned.x, scanned.records, vars(scanned.state)), (stepped.x, stepped.records, vars(stepped.state)))
    assert scanned.records["outliers"][0, :, 2].tolist() == [True, True, True, False, False]


def test_hooks_subclasses_and_truncation_get_the_steps():
    y, A, kalman, calls = randn(B, T, M), randn(M, N), KalmanFilter(0.1, 10.0, initial_var=1.0), []
    Tracker(kalman, truncate=2)(y.requires_grad_(), A).x[:, -1].sum().backward()
    assert y.grad.any(2).any(0).tolist() == [False] * 4 + [True]
    kalman.register_forward_hook(lambda *_: calls.append(1))
    Tracker(kalman)(y, A)
    assert len(calls) == T
    assert not may_scan(L1Kalman(), y)
