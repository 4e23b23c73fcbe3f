"""One frame of wavelet BPDN-DF, 128 x 128. Each side runs its own FISTA for the fewest steps that suffice."""

import bisect
import functools

import deepinv
import numpy as np
import pylops
import pyproximal
import torch

from races import Race
from races._images import DEEPINV_SCALE, LEVELS, Setting
from torch_sparse_kf.solvers import FISTA, Problem

LAM, KAPPA, TOLERANCE = 0.01, 0.02, 1e-4


class DataAndDynamics(deepinv.optim.L2):
    def __init__(self, prediction):
        super().__init__()
        self.prediction = prediction

    def grad(self, x, y, physics, *args, **kwargs):
        return physics.A_adjoint(physics.A(x) - y) + KAPPA * (x - self.prediction)


def by_deepinv(case, steps):
    solver = deepinv.optim.FISTA(
        data_fidelity=DataAndDynamics(case.before[:, None]),
        prior=case.prior(),
        lambda_reg=DEEPINV_SCALE * LAM,
        stepsize=1 / (1 + KAPPA),
        max_iter=steps,
    )
    physics, start = case.physics(), case.before[:, None]
    return lambda: solver(case.y, physics, init=(start, start))[:, 0]


def by_pyproximal(case, steps):
    side, hadamard, signs, rows = case.side, case.hadamard, case.signs, case.rows

    def adjoint(y):
        spread = np.zeros(side**2, np.float32)
        spread[rows] = y
        return (signs * (hadamard @ spread.reshape(side, side) @ hadamard)).ravel()

    def forward(x):
        return (hadamard @ (signs * x.reshape(side, side)) @ hadamard).ravel()[rows]

    A = pylops.FunctionOperator(forward, adjoint, len(rows), side**2, dtype="float32")
    analysis = pylops.signalprocessing.DWT2D((side, side), wavelet="haar", level=LEVELS, dtype="float32")
    weights = np.full((side, side), LAM, np.float32)
    weights[: side >> LEVELS, : side >> LEVELS] = 0
    before, y = case.before.cpu().numpy().ravel(), case.y.cpu().numpy()[0]
    stacked = pylops.VStack([A, KAPPA**0.5 * pylops.Identity(side**2, dtype="float32")])
    smooth = pyproximal.L2(Op=stacked, b=np.concatenate([y, KAPPA**0.5 * before]))
    sparse = pyproximal.Orthogonal(pyproximal.L1(sigma=weights.ravel()), analysis)
    solve = pyproximal.optimization.primal.ProximalGradient
    return lambda: solve(smooth, sparse, before, tau=1 / (1 + KAPPA), niter=steps, acceleration="fista")


def races(device):
    case = Setting(128, 1, device)
    terms = {"kappa": case.y.new_full((1, 1), KAPPA), "prediction": case.before}
    problem = Problem(case.A, case.y, LAM * case.details, case.W, **terms)

    def ours(case, steps):
        solver = FISTA(iterations=steps)
        return lambda: case.W(solver(problem, case.W.adjoint(case.before)).z)

    def objective(x):
        return float(problem.objective(case.W.adjoint(torch.as_tensor(x).to(case.x).reshape(case.x.shape))))

    best = objective(ours(case, 2000)())

    def error(x):
        return objective(x) / best - 1

    def shortest(runner):
        runner = functools.partial(runner, case)
        return runner(1 + bisect.bisect(range(1, 256), False, key=lambda steps: error(runner(steps)()) <= TOLERANCE))

    peers = {"deepinv": shortest(by_deepinv), "pyproximal": shortest(by_pyproximal)}
    yield Race("Wavelet BPDN-DF, 128x128", shortest(ours), peers, error, TOLERANCE)
