"""Sequences of unequal length, and streams that leave a batch or enter it. The reference is each stream alone."""

import pytest
import torch
from _workloads import WORKLOADS
from problems import randn, squared_relative_error
from torch.utils import _pytree as pytree

from torch_sparse_kf import BPDNDF, Dynamics, HomotopyKalman, KalmanFilter, State, TimeVarying, Tracker
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.operators import Gaussian
from torch_sparse_kf.solvers import FISTA

LENGTHS = [5, 3, 4]


def padded(y, lengths, fill=torch.inf):
    y = y.clone()
    for sample, length in enumerate(lengths):
        y[sample, length:] = fill
    return y


def same(a, b):
    return squared_relative_error(a, b) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("name", WORKLOADS)
@torch.no_grad()
def test_each_sample_stops_at_its_own_end_and_goes_on_from_there(name):
    workload, lengths = WORKLOADS[name], [3, 2] if "kalman" not in name else [5, 4]
    (y, A), tracker = workload.problem(2, 16), Tracker(workload.filter())
    alone = [tracker(y[b : b + 1, : length + 1], A).x[0] for b, length in enumerate(lengths)]
    track = tracker(padded(y[:, : lengths[0]], lengths), A, lengths=lengths)
    following = torch.stack([y[b, length] for b, length in enumerate(lengths)])[:, None]
    together = tracker(following, A, track.state).x
    assert list(track.state.frame) == lengths
    assert not track.x[1, -1].any()
    assert same(tracker(following[1:], A, track.state[1:]).x[0, 0], alone[1][-1])
    for b, length in enumerate(lengths):
        assert same(track.x[b, :length], alone[b][:-1])
        assert same(together[b, 0], alone[b][-1])


@pytest.mark.parametrize(
    "tracker",
    [
        lambda: Tracker(KalmanFilter(0.1, 0.2, initial_var=1.0), smooth=True),
        lambda: Tracker(HomotopyKalman(window=3), lag=2),
        lambda: Tracker(BPDNDF(solver=FISTA(iterations=5), dynamics=0.9 * randn(6, 6, 6))),
    ],
)
def test_lags_smoothers_and_inputs_ignore_the_padding(tracker):
    y, A, control = randn(3, 6, 4), randn(4, 6), randn(3, 6, 6)
    track = tracker()(padded(y, LENGTHS), A, lengths=torch.tensor(LENGTHS), control=padded(control, LENGTHS, torch.nan))
    assert track.converged.shape == (3, 6)
    for b, length in enumerate(LENGTHS):
        alone = tracker()(y[b : b + 1, :length], A, control=control[b : b + 1, :length])
        torch.testing.assert_close(track.x[b, :length], alone.x[0])
        torch.testing.assert_close(track.state[b].x, alone.state.x)
        assert track.state[b].frame == length


def test_the_padding_passes_no_gradient():
    y = padded(randn(3, 5, 4), LENGTHS, torch.nan).requires_grad_()
    Tracker(BPDNDF(solver=FISTA(iterations=3)))(y, randn(4, 6), lengths=LENGTHS).x.square().sum().backward()
    assert (y.grad.abs().sum(2) > 0).sum(1).tolist() == LENGTHS


def test_a_stream_enters_a_running_batch_with_its_own_instrument(tmp_path):
    tracker, y, A = (
        Tracker(BPDNDF(solver=FISTA(iterations=5))),
        randn(3, 6, 4),
        [Gaussian(8, rows=4, seed=s) for s in range(3)],
    )
    running, new = tracker(y[:2, :4], A[:2]).state, tracker(y[2:, :1], A[2]).state
    State.cat([running[[False, True]], new]).save(tmp_path / "state")
    x = tracker(torch.stack([y[1, 4:], y[2, 1:3]]), A[1:], tracker.load_state(tmp_path / "state")).x
    torch.testing.assert_close(x[0], tracker(y[1:2], A[1]).x[0, 4:])
    torch.testing.assert_close(x[1], tracker(y[2:], A[2]).x[0, 1:3])


def test_each_samples_own_known_dynamics_go_on_at_its_own_frame():
    scene = moving_targets(6, batch=3, size=8)
    tracker, following = Tracker(BPDNDF(dynamics=scene.dynamics, solver=FISTA(iterations=3))), (range(3), LENGTHS)
    x, _ = tracker.step(scene.y[following], scene.A[following], tracker(scene.y, scene.A, lengths=LENGTHS).state)
    torch.testing.assert_close(x, tracker(scene.y, scene.A).x[following])


class Scheduled(Dynamics):
    def forward(self, x, memory, frame):
        return x * ([1.0, 0.5] * 5)[frame], memory


def test_dynamics_that_change_with_time_follow_each_samples_own_frame():
    step, y, A = (
        BPDNDF(dynamics=TimeVarying(lambda x, t: x.roll(t, 1)), solver=FISTA(iterations=3)),
        randn(3, 5, 4),
        randn(4, 6),
    )
    x = Tracker(step).step(y[:, 0], A, Tracker(step)(y, A, lengths=LENGTHS).state)[0]
    for b, length in enumerate(LENGTHS):
        torch.testing.assert_close(x[b], Tracker(step)(y[b : b + 1, [*range(length), 0]], A).x[0, -1])


def test_what_needs_one_frame_number_refuses_a_mixed_batch():
    tracker, y, A = Tracker(KalmanFilter(dynamics=Scheduled())), randn(3, 5, 4), randn(4, 6)
    with pytest.raises(ValueError, match=r"different frames, \[5, 3, 4\]"):
        tracker(y, A, tracker(y, A, lengths=LENGTHS).state)


@pytest.mark.parametrize("lengths", [[5, 3], [5, 3, 0], [5, 3, 6], [5.0, 3.0, 4.0], [True] * 3])
def test_wrong_lengths_are_refused(lengths):
    with pytest.raises(ValueError, match="lengths must"):
        Tracker(BPDNDF())(randn(3, 5, 4), randn(4, 6), lengths=lengths)


def test_states_that_differ_are_not_joined():
    with pytest.raises(ValueError, match=r"differ in x: \(1, 2\) and \(1, 3\)"):
        State.cat([State(x=torch.ones(1, 2)), State(x=torch.ones(1, 3))])
    with pytest.raises(IndexError):
        State(x=torch.ones(1, 2))[1:]


def test_a_track_is_a_pytree():
    track = Tracker(KalmanFilter())(randn(3, 5, 4), randn(4, 6), lengths=LENGTHS, record=["std"])
    single = pytree.tree_map_only(torch.Tensor, lambda leaf: leaf.float() if leaf.is_floating_point() else leaf, track)
    assert (single.std.dtype, single.state.x.dtype, list(single.state.frame)) == (torch.float32, torch.float32, LENGTHS)
