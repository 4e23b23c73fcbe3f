"""64 lasso problems, 80 x 576, 20-sparse, each with its own matrix, in double precision.

No peer takes a batch, so each gets one worker process for every thread that we use. The workers stay alive and
already hold the problems in the memory order that they prefer, so only the answers are sent.
"""

import functools

import numpy as np
import torch
from joblib.externals.loky import get_reusable_executor

from races import Race
from races._lasso_peers import GAP, celer, judge, lars, skglm
from torch_sparse_kf.solvers import homotopy

BATCH, ROWS, COLUMNS, SPARSITY, LAM, NOISE_VAR = 64, 80, 576, 20, 0.02, 1e-3
# Each tolerance is the loosest of 1 and 3 times a power of ten that brings every problem within the gap.
PEERS = {
    "lars_path": lars,
    "celer": functools.partial(celer, tol=3e-7),
    "skglm": functools.partial(skglm, tol=1e-7),
}


@functools.cache
def problems():
    random, pairs = np.random.default_rng(0), []
    for _ in range(BATCH):
        A = random.normal(size=(COLUMNS, ROWS)).T
        A /= np.linalg.norm(A, axis=0)
        z = random.normal(size=COLUMNS) * (random.permutation(COLUMNS) < SPARSITY)
        pairs.append((A, A @ z + random.normal(scale=NOISE_VAR**0.5, size=ROWS)))
    return pairs


def solve_share(name, indices):
    return [PEERS[name](*problems()[i], LAM) for i in indices]


def solve_on_every_core(name):
    workers = torch.get_num_threads()
    if workers == 1:
        return solve_share(name, range(BATCH))
    pool = get_reusable_executor(workers, timeout=600, env={"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    shares = pool.map(functools.partial(solve_share, name), np.array_split(range(BATCH), workers))
    return [z for share in shares for z in share]


def races(device):
    A, y = (torch.tensor(np.stack(part), device=device).contiguous() for part in zip(*problems(), strict=True))
    yield Race(
        name=f"{BATCH} lasso problems, {ROWS}x{COLUMNS}",
        ours=lambda: homotopy(A, y, LAM).z,
        peers={name: functools.partial(solve_on_every_core, name) for name in PEERS},
        error=judge(problems(), LAM),
        tolerance=GAP,
    )
