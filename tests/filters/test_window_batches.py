"""Batches of different scans in the filters whose states hold operators. The reference is each scan alone."""

import pytest
import torch
from _pretend_device import pretend
from problems import measure, randn, squared_relative_error

from torch_sparse_kf import HomotopyKalman, State, Tracker, TVWindow, make_filter, torch_only
from torch_sparse_kf.data import generated_scene, sparse_innovations
from torch_sparse_kf.operators import Convolution, Dense, FunctionOperator, Scrambled

SHAPE, NOISE = (12, 12), torch.tensor([1e-5, 3e-2])
FILTERS = {
    "tv-window": lambda noise_var: TVWindow(iterations=2, noise_var=noise_var),
    "learned-camera": lambda noise_var: make_filter("learned-camera", SHAPE, noise_var=noise_var),
}
every_filter = pytest.mark.parametrize("build", FILTERS.values(), ids=FILTERS)
pytestmark = pytest.mark.filterwarnings("ignore:.*does not fit")


def scans(operators, frames):
    clips = (generated_scene(frames, SHAPE, seed=seed)[None] for seed in range(len(operators)))
    return torch.cat([measure(A, x) for A, x in zip(operators, clips, strict=True)])


def blur():
    taps = torch.tensor([1.0, 4, 6, 4, 1]) / 16
    return Convolution(taps.outer(taps), SHAPE, boundary="circular")


@every_filter
@torch.no_grad()
def test_a_scan_enters_a_running_batch_with_its_own_patterns_and_noise(build, tmp_path):
    operators, lengths = [Scrambled(SHAPE, seed=seed) for seed in range(2)], [5, 1]
    y, batch = scans(operators, 10), Tracker(build(NOISE))
    y[1, 0, :3] = torch.nan
    trackers = [Tracker(build(noise_var)) for noise_var in NOISE.tolist()]
    state = State.cat([trackers[b](y[b : b + 1, :n], operators[b]).state for b, n in enumerate(lengths)])
    following = torch.stack([y[b, n : n + 5] for b, n in enumerate(lengths)])
    first = batch(following[:, :1], operators, state)
    first.state.save(tmp_path / "state")
    for state in (first.state, batch.load_state(tmp_path / "state")):
        x = batch(following[:, 1:], operators, state).x
        for b, n in enumerate(lengths):
            alone = trackers[b](y[b : b + 1, : n + 5], operators[b]).x[0, n + 1 :]
            assert squared_relative_error(x[b], alone) < 1e-8
    left = trackers[1](following[1:, 1:], operators[1], first.state[1]).x[0]
    assert squared_relative_error(left, alone) < 1e-8


@every_filter
@torch.no_grad()
def test_a_stored_state_can_be_indexed_but_must_step_before_it_is_joined(build, tmp_path):
    A, tracker = Scrambled(SHAPE), Tracker(build(1e-4))
    y = scans([A, A], 3)
    tracker(y[:, :2], A).state.save(tmp_path / "state")
    stored = tracker.load_state(tmp_path / "state")
    assert squared_relative_error(tracker(y[1:, 2:], A, stored[1]).x[0, 0], tracker(y[1:], A).x[0, 2]) < 1e-8
    with pytest.raises(ValueError, match="next step"):
        State.cat([stored, stored])


@torch.no_grad()
def test_each_sample_gets_the_solver_for_its_own_conditioning():
    operators = [Dense(blur().matrix(torch.ones(1))[0], SHAPE), Dense(randn(144, 144, dtype=torch.float32), SHAPE)]
    y, tracker = scans(operators, 2), Tracker(TVWindow(iterations=2))
    track = tracker(y, operators)
    assert [track.state[b].ill_conditioned for b in range(2)] == [True, False]
    for b, A in enumerate(operators):
        assert squared_relative_error(track.x[b], tracker(y[b : b + 1], A).x[0]) < 1e-6


@torch.no_grad()
def test_a_device_gets_the_verdict_on_an_undeclared_blur_without_waiting():
    A, step = FunctionOperator(blur().forward, SHAPE), FILTERS["learned-camera"](NOISE)
    x = generated_scene(2, SHAPE)
    y, A = A(x).flatten(1), A.flattened()
    fits, sound = step.verdict(x, y, A)
    assert fits.all()
    assert not sound.any()
    with torch_only():
        assert not step.verdict(x, y, A)[1].any()
    with pretend() as counts:
        A = FunctionOperator(blur().to("cuda").forward, SHAPE).flattened()
        step, x, y = step.to("cuda"), x.to("cuda"), y.to("cuda")
        A(x)
        counts.reset()
        sound = step.verdict(x, y, A)[1]
        assert (counts.waits, counts.uploaded) == (0, 0)
        assert not sound.cpu().any()


def test_a_noise_variance_of_another_batch_is_refused():
    A = Scrambled(SHAPE)
    with pytest.raises(ValueError, match=r"noise_var must be a number or have shape \(3,\)"):
        FILTERS["learned-camera"](NOISE)(None, torch.ones(3, A.out_size), A)


def test_the_homotopy_fits_noiseless_data():
    data = sparse_innovations(frames=6, changes=2)
    x = Tracker(HomotopyKalman(noise_var=0))(data.y, data.A).x
    assert squared_relative_error((data.A @ x[..., None])[..., 0], data.y) < 1e-5


def test_each_sample_reads_its_own_frame_of_a_given_tau():
    y, A, tau = randn(2, 5, 4), randn(4, 6), 0.1 + randn(2, 5, seed=1).abs()
    tracker = Tracker(HomotopyKalman(tau, window=4))
    state = tracker(y[:, :4], A, lengths=[4, 1]).state
    x, whole = tracker.step(torch.stack([y[0, 4], y[1, 1]]), A, state)[0], tracker(y, A).x
    torch.testing.assert_close(x, torch.stack([whole[0, 4], whole[1, 1]]))
