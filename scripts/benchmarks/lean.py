"""Ten unrolled layers of BPDN-DF on a vector, against the plain PyTorch loop that a researcher would write instead.

Both sides get the same constants and give the same estimates, which is checked. They take turns, on one thread.
"""

import argparse
import time

import torch
from torch.nn import functional

from torch_sparse_kf import BPDNDF, Tracker
from torch_sparse_kf.operators import Dense
from unrolled import UnrolledISTA

ROWS, UNKNOWNS, ACTIVE, FRAMES, LAYERS, LAM, KAPPA = 80, 576, 20, 40, 10, 0.02, 0.1


class PlainLoop(torch.nn.Module):
    """It is given each frame's step, and checks nothing."""

    def __init__(self):
        super().__init__()
        self.log_step, self.log_threshold = (torch.nn.Parameter(torch.zeros(LAYERS)) for _ in range(2))

    def forward(self, y, A, step):
        z, estimates = y.new_zeros(len(y), UNKNOWNS), []
        steps = step * self.log_step.exp()
        thresholds = steps * LAM * self.log_threshold.exp()
        learns, transposed = torch.is_grad_enabled(), A.T
        steps, thresholds = steps.unbind(), thresholds.unbind() if learns else thresholds.tolist()
        for measured in y.unbind(1):
            prediction = z
            for k in range(LAYERS):
                v = z - steps[k] * ((z @ transposed - measured) @ A + KAPPA * (z - prediction))
                z = v.sign() * (v.abs() - thresholds[k]).relu() if learns else functional.softshrink(v, thresholds[k])
            estimates.append(z)
        return torch.stack(estimates, 1)


def problem(batch):
    random = torch.Generator().manual_seed(0)
    A = torch.randn(ROWS, UNKNOWNS, generator=random) / ROWS**0.5
    active = torch.rand(batch, 1, UNKNOWNS, generator=random).argsort(2) < ACTIVE
    x = active * (1 + 0.02 * torch.randn(batch, FRAMES, UNKNOWNS, generator=random).cumsum(1))
    return x, x @ A.T + 0.01 * torch.randn(batch, FRAMES, ROWS, generator=random), A


def inference(model, forward, x):
    return torch.no_grad()(forward)


def training(model, forward, x):
    optimizer = torch.optim.Adam(model.parameters(), 0.0)  # the same work, and the two sides stay equal

    def update():
        optimizer.zero_grad()
        (estimates := forward()).sub(x).square().mean().backward()
        optimizer.step()
        return estimates.detach()

    return update


def race(work, batch, rounds, **constants):
    """The least milliseconds a frame, for the library and for the loop."""
    x, y, A = problem(batch)
    tracker, plain = Tracker(BPDNDF(**constants, solver=UnrolledISTA(LAYERS))), PlainLoop()
    step = 1 / (float(Dense(A).norm(A)) ** 2 + KAPPA)
    sides = work(tracker, lambda: tracker(y, A).x, x), work(plain, lambda: plain(y, A, step), x)
    ours, theirs = (side() for side in sides)
    if constants:
        torch.testing.assert_close(ours, theirs, atol=1e-3, rtol=0)
    times = [[], []]
    for _ in range(rounds):
        for side, taken in zip(sides, times, strict=True):
            began = time.process_time()
            side()
            taken.append(1e3 * (time.process_time() - began) / FRAMES)
    return map(min, times)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    rounds = parser.parse_args(argv).rounds
    torch.set_num_threads(1)
    print("| Work | Constants | Library, ms a frame | Plain loop | Ratio |")
    for name, work, batch in ("Tracking, batch 1", inference, 1), ("Training, batch 32", training, 32):
        for kind, constants in ("given", {"lam": LAM, "kappa": KAPPA}), ("default", {}):
            ours, plain = race(work, batch, rounds, **constants)
            print(f"| {name} | {kind} | {ours:.3f} | {plain:.3f} | {ours / plain:.2f} |", flush=True)


if __name__ == "__main__":
    main()
