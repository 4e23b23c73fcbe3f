"""Window updates of the l1 Kalman filter: N 128, M 64, P 10, K 5, tau 0.1, in double precision.

Updates differ in cost, so the work is ten in a row. Ours is the whole of `Tracker.step`. The peers are handed each
window's matrix ready made, and celer and skglm start from the exact solution of the window before. An update needs
the previous one, so cores can only help inside it: the peers' BLAS may use them all.
"""

import functools
import itertools

import numpy as np
import torch

from races import Race
from races._lasso_peers import GAP, celer, judge, lars, skglm
from torch_sparse_kf import HomotopyKalman, Tracker
from torch_sparse_kf.data import sparse_innovations
from torch_sparse_kf.solvers import Homotopy

WINDOW, CHANGES, TAU, WARM_UP, UPDATES = 10, 5, 0.1, 30, 10
# Each is the loosest of 1 and 3 times a power of ten that brings every window within the gap.
CELER_TOL, SKGLM_TOL = 1e-5, 1e-5


def dense_window(previous, y, A):
    """The lasso problem of the window that follows the state `previous`, and its warm start."""
    matrix = np.block([[rows * (q <= p) for q in range(WINDOW)] for p, rows in enumerate(A)])
    held = previous.smoothed[0, 0].cpu().numpy()
    start = np.pad(previous.innovations[0, 1:].cpu().numpy(), ((0, 1), (0, 0)))
    return (np.asfortranarray(matrix), (y - A @ held).ravel()), start.ravel()


def updates(device, leap):
    """Our runner, and the same updates as problems `(A, y)` and warm starts."""
    data = sparse_innovations(WARM_UP + UPDATES, changes=CHANGES, initial_sparsity=CHANGES, dtype=torch.float64)
    solver = Homotopy(gap=False, leap=leap)
    y, A, tracker = data.y.to(device), data.A.to(device), Tracker(HomotopyKalman(TAU, WINDOW, solver=solver))
    warm, frames = tracker(y[:, :WARM_UP], A[:, :WARM_UP]).state, range(WARM_UP, WARM_UP + UPDATES)

    def states():
        return itertools.accumulate(frames, lambda state, t: tracker.step(y[:, t], A[:, t], state)[1], initial=warm)

    spans = [slice(t + 1 - WINDOW, t + 1) for t in frames]
    posed = [
        dense_window(state, data.y[0, s].numpy(), data.A[0, s].numpy())
        for s, state in zip(spans, states(), strict=False)
    ]
    return lambda: [state.innovations for state in states()][1:], *zip(*posed, strict=True)


def races(device):
    yield race(device, leap=True)
    yield race(device, leap=False)


def race(device, leap):
    ours, problems, starts = updates(device, leap)

    def warm_started(solve, tol):
        return [solve(A, y, TAU, tol, start) for (A, y), start in zip(problems, starts, strict=True)]

    return Race(
        name=f"{UPDATES} window updates, N 128, M 64, P {WINDOW}, K {CHANGES}, leap={leap}",
        ours=ours,
        peers={
            "lars_path": lambda: [lars(A, y, TAU) for A, y in problems],
            "celer, warm": functools.partial(warm_started, celer, CELER_TOL),
            "skglm, warm": functools.partial(warm_started, skglm, SKGLM_TOL),
        },
        error=judge(problems, TAU),
        tolerance=GAP,
    )
