"""Streams that join a batch, and a noise variance for each sample. The reference is each sample alone."""

import pytest
import torch
from problems import randn
from torch.testing import assert_close

import torch_sparse_kf as skf
from torch_sparse_kf import KalmanFilter, State, Tracker

pytestmark = pytest.mark.filterwarnings("ignore::torch_sparse_kf.MisfitWarning")
ONE, ONES = torch.ones(1, 1).double(), torch.ones(4).double()
FILTERS = {
    "fitted": KalmanFilter,
    "scanned": lambda: KalmanFilter(0.1, 0.2, initial_var=1.0, dof=4.0),
    "memory": lambda: KalmanFilter(dynamics=skf.Autoregression(0.3 * randn(2, 4, 4))),
    "bank": skf.SparseKalman,
    "field": lambda: skf.FieldKalman(ONES, randn(4, 1), 0.9 * ONE, ONE, ONE, ONES, ONES / 2, ONES, randn(2, 3, 1)),
}


@pytest.mark.parametrize("name", FILTERS)
def test_joined_states_go_on_as_each_would_alone_with_error_bars(name):
    tracker, y, A = Tracker(FILTERS[name]()), randn(3, 7, 5), randn(5, 4)
    early, late = (tracker(part, A, record=["std"]).state for part in (y[:2, :2], y[2:, :5]))
    together = tracker(y[1:, 5:], A, State.cat([early[1:], late]), record=["std"])
    assert_close(together.x[:1], tracker(y[1:2, 5:], A, early[1:]).x)
    assert_close(together.x[1:], tracker(y[2:], A).x[:, 5:])
    assert_close(together.std[1:], tracker(y[2:], A, record=["std"]).std[:, 5:])
    assert (together.std > 0).all()


def test_a_trace_joins_a_running_deconvolution():
    step, y = skf.OnlineDeconvolution(0.8, 0.1, lag=2), randn(2, 9).abs()

    def run(state, traces):
        for readings in traces.unbind(1):
            state = step(state, readings)
        return state

    joined = State.cat([run(None, y[:, :5])[:1], run(None, y[1:, :1])])
    for more in (1, 4):
        together = run(joined, torch.stack([y[0, 5 : 5 + more], y[1, 1 : 1 + more]]))
        assert_close(together.x, torch.cat([run(None, y[:1, : 5 + more]).x, run(None, y[1:, : 1 + more]).x]))
        assert together.converged.all()


@pytest.mark.parametrize(
    "build",
    [
        lambda noise: KalmanFilter(0.1, noise, initial_var=1.0),
        *(lambda noise, kind=kind: kind(noise_var=noise) for kind in (KalmanFilter, skf.KFCS, skf.SBLDF, skf.DCSAMP)),
        skf.HBKalman,
    ],
)
def test_each_sample_may_have_its_own_noise_variance(build):
    y, A, noise = randn(2, 4, 12), randn(12, 6), torch.tensor([[0.01], [2.0]]).double()
    together = Tracker(build(noise))(y, A, record=["std"])
    for b in range(2):
        alone = Tracker(build(noise[b].item()))(y[b : b + 1], A, record=["std"])
        assert_close(together.x[b], alone.x[0])
        assert_close(together.std[b], alone.std[0])
