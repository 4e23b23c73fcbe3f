import gc
import math
import weakref

import numpy as np
import pytest
import torch
from problems import measure, randn, squared_relative_error
from torch.testing import assert_close

from torch_sparse_kf import RWL1DF, KalmanFilter, Tracker, make_filter
from torch_sparse_kf._disk_stack import DiskStack
from torch_sparse_kf.catalog import FILTER_NAMES
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import beating_heart, generated_scene
from torch_sparse_kf.evaluation import coverage
from torch_sparse_kf.operators import (
    CartesianMRI,
    CodedExposure,
    Dense,
    FunctionOperator,
    Scrambled,
    random_lines,
    ring_coils,
)

SHAPE, FRAMES, DEVIATION = (32, 32), 8, 0.01


def problem(name):
    x = (generated_scene(FRAMES, SHAPE, seed=5)[None] + 1) / 2
    if name == "learned-mri":
        x, A = (
            beating_heart(FRAMES, SHAPE)[None],
            CartesianMRI(random_lines(SHAPE, FRAMES, 4, centre=4), ring_coils(SHAPE, 2)),
        )
    elif name.endswith("snapshot"):
        x, A = x.unflatten(1, (2, 4)), CodedExposure(randn(4, *SHAPE) > 0)
    else:
        A = Scrambled(SHAPE, 0.15)
    y = measure(A, x)
    return x, y + DEVIATION * randn(*y.shape, dtype=y.dtype), A


def streamed(tracker, y, A):
    return list(tracker.stream((y[:, t], A.at(t)) for t in range(y.shape[1])))


def test_a_kalman_filter_gives_the_posterior_of_the_whole_sequence():
    frames, F, A, y, u = 6, 0.4 * randn(3, 3), randn(2, 3, seed=1), randn(1, 6, 2, seed=2), randn(1, 6, 3, seed=3)
    y[0, 2] = math.nan
    tracker = Tracker(KalmanFilter(0.3, 0.5, initial_var=0.0, dynamics=F), smooth=True)
    out = tracker(y, A, control=u, record=["std"])
    differences = torch.eye(3 * frames) - torch.kron(torch.ones(frames - 1).diag(-1), F)
    seen = y.flatten().isfinite()
    rows = torch.kron(torch.eye(frames), A)[seen]
    covariance = (differences.T @ differences / 0.3 + rows.T @ rows / 0.5).inverse()
    assert_close(out.x.flatten(), covariance @ (differences.T @ u.flatten() / 0.3 + rows.T @ y.flatten()[seen] / 0.5))
    assert_close(out.std.flatten(), covariance.diagonal().sqrt())
    assert_close(torch.stack([each.x for each in streamed(tracker, y, Dense(A))], 1), tracker(y, A).x)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "gain"),
    {
        "learned-mri": 1.0,
        "learned-camera": 1.0,
        "learned": 1.0,
        "tv-window": 0.7,
        "rwl1-df-motion": 0.6,
        "learned-snapshot": 0.1,
        "tv-window, snapshot": -0.05,
    }.items(),
)
@torch.no_grad()
def test_smoothing_gains_so_many_decibels_and_a_stream_gives_the_same(name, gain):
    x, y, A = problem(name)
    filter = make_filter(name.partition(",")[0], A.in_shape, noise_var=DEVIATION**2)
    causal, smoothed = Tracker(filter)(y, A).x, Tracker(filter, smooth=True)(y, A).x
    assert squared_relative_error(smoothed, x) < 10 ** (-gain / 10) * squared_relative_error(causal, x)
    assert_close(smoothed[:, -1], causal[:, -1])
    assert_close(torch.stack([each.x for each in streamed(Tracker(filter, smooth=True), y, A)], 1), smoothed)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["learned-mri", "learned-camera"])
@torch.no_grad()
def test_smoothed_error_bars_are_narrower_and_still_hold(name):
    x, y, A = problem(name)
    filter = make_filter(name, SHAPE, noise_var=DEVIATION**2)
    causal, smoothed = (Tracker(filter, smooth=on)(y, A, record=["std"]) for on in (False, True))
    assert smoothed.std.mean() < 0.9 * causal.std.mean()
    assert 0.83 < coverage(smoothed.x, x, smoothed.std).mean() < 0.97


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in FILTER_NAMES if "motion" not in name])
@torch.no_grad()
def test_every_filter_smooths_and_undoes_a_known_input(name):
    first, A = torch.zeros(1, 1, 20).index_fill(2, torch.tensor([3, 11]), 1.0), Dense(randn(5, 14, 20).float() / 4)
    control = first * torch.tensor([0, 0.5, 0, -0.3, 0.2])[:, None]
    x = first + control.cumsum(1)
    causal, smoothed = (
        Tracker(make_filter(name, (20,)), smooth=on)(measure(A, x), A, control=control) for on in (False, True)
    )
    assert squared_relative_error(smoothed.x, x) < 1.1 * squared_relative_error(causal.x, x) + 1e-4


def test_what_cannot_smooth_says_why():
    with pytest.raises(ValueError, match="do not run backward"):
        Tracker(RWL1DF(dynamics=torch.eye(3).roll(1, 0)), smooth=True)
    with pytest.raises(ValueError, match="takes no lag"):
        Tracker(make_filter("tv-window", (4, 4)), lag=1, smooth=True)


def test_a_stream_keeps_no_frame_in_memory():
    alive, most, maps = weakref.WeakSet(), [], ring_coils((8, 8), 2)

    def frames():
        for t in range(30):
            y, A = randn(1, 2, 8, 8, dtype=torch.complex64, seed=t), CartesianMRI(randn(8, 8, seed=t) > 0, maps)
            alive.add(A)
            gc.collect(0)
            most.append(len(alive))
            yield y, A

    with torch.no_grad():
        assert sum(1 for _ in Tracker(make_filter("view-sharing", (8, 8)), smooth=True).stream(frames())) == 30
    assert max(most) <= 3


def test_the_stack_stores_what_is_shared_once_and_keeps_what_it_cannot_write():
    matrix, lock = randn(200, 200), (each for each in ())
    items = [(randn(3, seed=t), matrix, FunctionOperator(lambda x, t=t: t * x, 2)) for t in range(1, 9)]
    with DiskStack() as stack:
        for item in (*items, [lock], matrix[0]):
            stack.append(item)
        assert stack._file.tell() < 1.5 * matrix.nbytes
        assert torch.equal(stack.pop(), matrix[0])
        assert stack.pop() == [lock]
        for t in reversed(range(8)):
            y, shared, A = stack.pop()
            assert_close((y, shared, A(torch.ones(1, 2))), (*items[t][:2], torch.full((1, 2), t + 1.0)))
        assert not stack


def test_the_command_writes_the_smoothed_estimate_and_its_error_bars(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y, A = randn(1, 7, 4), randn(4, 3, seed=1)
    y = (y[..., :3].cumsum(1) + 3) @ A.T
    np.savez("m.npz", y=y[0], A=A)
    command = ["track", "m.npz", "--filter", "kalman", "--smooth", "-o", "x.npy"]
    assert main([*command, "--std", "std.npy"]) == 0
    expected = Tracker(KalmanFilter(), smooth=True)(y, A, record=["std"])
    assert_close([torch.from_numpy(np.load(name)) for name in ("x.npy", "std.npy")], [expected.x[0], expected.std[0]])
    assert main([*command, "--causal"]) == 1
    assert "give one of them" in capsys.readouterr().err
