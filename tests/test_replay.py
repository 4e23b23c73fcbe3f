"""Steps as CUDA graphs, on a stand-in that records the operations once and repeats them on the same memory."""

import contextlib
import copy
import gc
import pickle
import weakref

import pytest
import torch
from _pretend_device import pretend
from _workloads import WORKLOADS
from problems import randn, squared_relative_error

from torch_sparse_kf import BPDNDF, Dynamics, KalmanFilter, TimeVarying, Tracker, torch_only
from torch_sparse_kf.solvers import FISTA

pytestmark = pytest.mark.filterwarnings("ignore:.*[Dd]isabling", "ignore:.*does not fit")
DEVICES = ["stand-in", pytest.param("cuda", marks=pytest.mark.cuda)]
FIXED_LENGTH = [name for name, workload in WORKLOADS.items() if workload.fixed_length]


@pytest.fixture(params=DEVICES)
def device(request):
    with torch.no_grad(), pretend() if request.param == "stand-in" else torch.no_grad():
        yield "cuda"


def counting(step):
    """The filter's `update` runs in Python only for an eager step, and twice for a capture."""
    calls, update = [], type(step).update
    kind = type(type(step).__name__, (type(step),), {"__module__": type(step).__module__})
    kind.update = lambda *arguments: calls.append(1) or update(*arguments)
    step.__class__ = kind
    return calls


def both(step, y, A, device, **options):
    """The replayed estimates, the eager ones, and the calls of `update` that the first took."""
    tracker, eager = Tracker(copy.deepcopy(step)).to(device), Tracker(step, replay=False).to(device)
    calls = counting(tracker.filter)
    x, expected = (
        torch.stack([state.x for state in each.states(y.to(device), A, **options)], 1) for each in (tracker, eager)
    )
    return x.cpu(), expected.cpu(), len(calls)


@pytest.mark.slow
@pytest.mark.parametrize("place", DEVICES)
@pytest.mark.parametrize("name", FIXED_LENGTH)
@torch.no_grad()
def test_a_step_is_recorded_once_and_replayed_with_new_patterns_and_a_gap(name, place):
    y, A = WORKLOADS[name].problem(2, 16, 40)
    y[0, 20:22], y[1, 21, ::2] = torch.nan, torch.nan

    def stepped(tracker, y, state=None):
        return torch.stack([(state := tracker.step(frame, A, state)[1]).x for frame in y.unbind(1)], 1).cpu()

    with torch_only():
        eager = Tracker(WORKLOADS[name].filter(), replay=False)
        expected = stepped(eager, y) if place == "stand-in" else stepped(eager.cuda(), y.cuda())
    with pretend() if place == "stand-in" else contextlib.nullcontext():
        tracker = Tracker(WORKLOADS[name].filter()).to("cuda")
        calls = counting(tracker.filter)
        x = stepped(tracker, y.to("cuda"))
    assert squared_relative_error(x, expected) < 1e-6
    assert len(calls) <= 8 + tracker.filter.window


def short():
    return BPDNDF(solver=FISTA(iterations=2))


def test_new_matrices_controls_and_frames_of_each_sample_reach_the_graph(device):
    y, A, control = randn(2, 12, 3), randn(2, 12, 3, 5).to(device), randn(2, 12, 5).to(device)
    state = Tracker(short()).to(device)(y.to(device), A, lengths=[12, 7]).state
    x, expected, calls = both(short(), y, A, device, control=control, state=state)
    torch.testing.assert_close(x, expected)
    assert calls < 10


class Counting(Dynamics):
    _calls = 0

    def forward(self, x, memory, frame):
        self._calls += 1
        return x / self._calls, memory


class Accumulating(Dynamics):
    def __init__(self):
        super().__init__()
        self.register_buffer("total", torch.ones(1))

    def forward(self, x, memory, frame):
        return x / self.total.add_(1), memory


@pytest.mark.parametrize(
    "step",
    [
        BPDNDF,
        lambda: BPDNDF(solver=FISTA(iterations=2), dynamics=TimeVarying(lambda x, t: x.roll(t, 1))),
        lambda: BPDNDF(solver=FISTA(iterations=2), dynamics=lambda x: x / (1 + x.abs().max().item())),
        lambda: BPDNDF(solver=FISTA(iterations=2), dynamics=Counting()),
        lambda: BPDNDF(solver=FISTA(iterations=2), dynamics=Accumulating()),
    ],
)
def test_a_step_that_cannot_be_captured_stays_eager(step, device):
    x, expected, calls = both(step(), randn(1, 10, 3), randn(3, 5).to(device), device)
    torch.testing.assert_close(x, expected)
    assert calls >= 10


def test_whatever_the_caller_changes_between_steps_takes_effect(device):
    y, found = randn(1, 30, 3).to(device), []
    for replay in (True, False):
        A, tracker, state = randn(3, 5).to(device), Tracker(short(), replay=replay).to(device), None
        changes = {
            8: lambda step=tracker.filter: setattr(step.kappa, "gain", 30.0),
            15: lambda A=A: A.mul_(2),
            22: lambda step=tracker.filter: setattr(step, "nonnegative", True),
        }
        for t in range(30):
            changes.get(t, int)()
            x, state = tracker.step(y[:, t], A, state)
            found.append(x.cpu())
    torch.testing.assert_close(found[:30], found[30:])


def test_gradients_pass_and_a_tracker_with_graphs_can_be_copied(device):
    tracker, y, A = Tracker(short()).to(device), randn(1, 8, 3).to(device), randn(3, 5).to(device)
    tracker(y, A)
    assert pickle.loads(pickle.dumps(tracker._replay)).graphs == copy.deepcopy(tracker)._replay.graphs == {}
    tracker.filter.learn()
    with torch.enable_grad():
        assert tracker(y, A).state.x.requires_grad


def test_a_graph_does_not_keep_the_sequence_alive(device):
    tracker, y = Tracker(short()).to(device), randn(1, 8, 3).to(device)
    tracker(y, randn(3, 5).to(device))
    memory = weakref.ref(y.untyped_storage())
    del y
    gc.collect()
    assert [graph.is_replayed for graph in tracker._replay.graphs.values()] == [True]
    assert memory() is None


def test_frames_without_gaps_keep_a_shared_covariance():
    y, A = randn(4, 8, 2), randn(2, 3)
    with pretend():
        tracker = Tracker(KalmanFilter(0.1, 0.1, initial_var=1.0)).to("cuda")
        *_, streamed = tracker.stream(((frame, A) for frame in y.unbind(1)), device="cuda")
        *_, whole = tracker.states(y.to("cuda"), A.to("cuda"))
        _, stepped = tracker.step(y[:, 0].to("cuda"), A.to("cuda"), complete=True)
    assert streamed.state.root.stride(0) == whole.root.stride(0) == stepped.root.stride(0) == 0
