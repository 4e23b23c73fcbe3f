"""Forward, backward and Adam for 10 ISTA layers with a learned step and threshold each, on four 128 x 128 frames."""

import deepinv
import torch

from races import Race
from races._images import DEEPINV_SCALE, Setting
from torch_sparse_kf.solvers import Problem
from unrolled import UnrolledISTA

LAYERS, LAM = 10, 0.05


def trained(model, forward, truth):
    # A learning rate of zero does the same work, and keeps the two sides' answers comparable.
    optimizer = torch.optim.Adam(model.parameters(), 0.0)

    def step():
        with torch.enable_grad():
            optimizer.zero_grad()
            estimate = forward()
            (estimate - truth).square().mean().backward()
        optimizer.step()
        return estimate.detach()

    return step


def races(device):
    case = Setting(128, 4, device)
    layers, problem = UnrolledISTA(LAYERS).to(device), Problem(case.A, case.y, LAM * case.details, case.W)
    ours = trained(layers, lambda: case.W(layers(problem, case.W.adjoint(case.A.adjoint(case.y))).z), case.x)
    physics = case.physics()
    unfolded = deepinv.optim.PGD(
        data_fidelity=deepinv.optim.L2(),
        prior=case.prior(),
        stepsize=[1.0] * LAYERS,
        lambda_reg=[DEEPINV_SCALE * LAM] * LAYERS,
        max_iter=LAYERS,
        unfold=True,
        trainable_params=["stepsize", "lambda_reg"],
    ).to(device)
    peer = trained(unfolded, lambda: unfolded(case.y, physics)[:, 0], case.x)
    expected = peer()
    yield Race(
        "Training step, 10 ISTA layers",
        ours,
        {"deepinv": peer},
        lambda x: float((x - expected).norm() / expected.norm()),
        1e-4,
    )
