import subprocess
import sys

import pytest
import torch
from problems import measure, randn, squared_relative_error

from torch_sparse_kf import KalmanFilter, Tracker, export_steps, make_filter
from torch_sparse_kf.data import beating_heart
from torch_sparse_kf.operators import CartesianMRI, Noiselet, random_lines, ring_coils
from unrolled import LearnedImager, UnrolledISTA

ELSEWHERE = """
import sys
import torch

first, later = (torch.export.load(f"{name}.pt2").module() for name in ("first", "later"))
state, estimates = {}, []
for y, mask in zip(*torch.load("scan.pt")):
    state = (later if state else first)(state, y, mask)
    estimates.append(state["x"])
assert not {"torch_sparse_kf", "unrolled", "numba"} & sys.modules.keys()
torch.save(torch.stack(estimates, 1), "estimates.pt")
"""


@pytest.mark.slow
def test_a_process_with_torch_alone_tracks_a_scan_whose_lines_change_and_then_repeat(tmp_path):
    shape, frames = (16, 16), 34
    masks, maps = random_lines(shape, 1, 2).expand(frames, -1, -1).clone(), ring_coils(shape, 2)
    masks[1:4] = random_lines(shape, 3, 2, seed=1)
    A, step = (
        CartesianMRI(masks, maps),
        LearnedImager(planes="complex", stages=1, channels=8, flow=[[0]], passes=1, steps=1),
    )
    y = measure(A, beating_heart(frames, shape)[None].to(torch.complex64))
    programs = export_steps(step, y[:, 0], lambda mask: CartesianMRI(mask, maps), masks[0])
    for name, program in zip(("first", "later"), programs, strict=True):
        torch.export.save(program, tmp_path / f"{name}.pt2")
    y = torch.cat([y, 2 * y, y.conj()]).resolve_conj()
    torch.save((y.transpose(0, 1), masks), tmp_path / "scan.pt")
    subprocess.run([sys.executable, "-c", ELSEWHERE], cwd=tmp_path, check=True)
    assert squared_relative_error(torch.load(tmp_path / "estimates.pt"), Tracker(step)(y, A).x.detach()) < 1e-6


@pytest.mark.slow
def test_a_kalman_step_takes_each_frames_matrix_and_gaps():
    step, A, y = KalmanFilter(0.1, 0.2, initial_var=1.0), randn(5, 2, 3), randn(1, 5, 2)
    y[0, 2, 0] = y[0, 3] = torch.nan
    first, later = (each.module() for each in export_steps(step, y[:, 0], lambda matrix: matrix, A[0]))
    state = first({}, y[:, 0], A[0])
    for t in range(1, 5):
        state = later(state, y[:, t], A[t])
    torch.testing.assert_close(state["x"], Tracker(step)(y, A).x[:, -1])


@pytest.mark.slow
@pytest.mark.parametrize("per_sample", [False, True])
def test_an_exported_step_takes_any_batch_size(per_sample):
    step, y = make_filter("bpdn-df", (6,), solver=UnrolledISTA(2)), randn(5, 2, 4)
    A = randn(5, 4, 6) if per_sample else randn(4, 6)
    example = (y[:2, 0], lambda matrix: matrix, A[:2]) if per_sample else (y[:1, 0], lambda matrix: matrix, A)
    first, later = (each.module() for each in export_steps(step, *example))
    for batch in (1, 3, 5):
        matrix = A[:batch] if per_sample else A
        expected = step(step(None, y[:batch, 0], matrix), y[:batch, 1], matrix).x
        torch.testing.assert_close(later(first({}, y[:batch, 0], matrix), y[:batch, 1], matrix)["x"], expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "A", "message"),
    [
        (lambda: make_filter("learned-camera", (16, 16)), Noiselet((16, 16)).at(0), "holds its operator"),
        (lambda: make_filter("learned-fast", (16, 16)), Noiselet((16, 16)), "pass a function"),
        (lambda: KalmanFilter(dynamics=torch.eye(2).expand(9, 2, 2)), torch.ones(64, 2), "frame's number"),
    ],
)
def test_what_cannot_serve_every_frame_is_refused(step, A, message):
    with pytest.raises(ValueError, match=message):
        export_steps(step(), torch.ones(1, 64), A)
