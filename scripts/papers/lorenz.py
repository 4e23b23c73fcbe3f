"""The Lorenz system, tracked with a model that is wrong because it holds the flow's matrix fixed between samples.

Figures are the mean squared error of a component in dB, on trajectories not trained on. The last line is JSON.
"""

import argparse
import json
import time

import torch
from _training import fit
from torch import nn

from torch_sparse_kf import ExtendedKalman, Tracker
from unrolled import CorrectedDynamics, LearnedGain

PERIOD, TAYLOR_ORDER, NOISE_VAR = 0.02, 5, 1.0
SUBSTEPS = 5  # of Runge-Kutta in a period
SETTLING = 300  # frames to reach the attractor
TRAIN, TEST = (256, 300), (32, 3000)  # trajectories and frames
CONSTANT = torch.tensor([[-10.0, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], dtype=torch.float64)
TURNING = torch.tensor([[0.0, 0, 0], [0, 0, -1], [0, 1, 0]])  # the flow's matrix is CONSTANT + x1 TURNING
SCALE = 10.0  # about the attractor's spread
IDENTITY = torch.eye(3)
GAIN_STEPS, CORRECTION_STEPS = 700, 2500
SPAN = 6  # frames between updates of the weights
TUNING_TRAJECTORIES, PAIRS = 48, 256


def times_matrix(v, x1):
    """`M v`, where `M` is the flow's matrix at the first component `x1`."""
    return torch.addcmul(v @ CONSTANT.T.to(v), x1, v @ TURNING.T.to(v))


def taylor_model(x):
    """All that the filters know: the Taylor series of `exp(PERIOD M)`, times `x`."""
    total, x1 = x, x[:, :1]
    for order in range(TAYLOR_ORDER, 0, -1):
        total = x.add(times_matrix(total, x1), alpha=PERIOD / order)
    return total


def true_flow(x):
    def slope(point):
        return times_matrix(point, point[:, :1]) * (PERIOD / SUBSTEPS)

    for _ in range(SUBSTEPS):
        a = slope(x)
        b = slope(x + a / 2)
        c = slope(x + b / 2)
        x = x + (a + 2 * b + 2 * c + slope(x + c)) / 6
    return x


def simulate(count, frames, random):
    """The truth and its measurements, each `(count, frames, 3)`."""
    states = [SCALE * torch.randn(count, 3, dtype=torch.float64, generator=random)]
    for _ in range(SETTLING + frames):
        states.append(true_flow(states[-1]))
    x = torch.stack(states[-frames:], 1).float()
    return x, x + NOISE_VAR**0.5 * torch.randn(x.shape, generator=random)


def squared_errors(filter, x, y):
    """Of each trajectory. The first measurement is the first mean, and every later frame counts."""
    return (Tracker(filter)(y[:, 1:], IDENTITY, y[:, 0]).x - x[:, 1:]).square().mean((1, 2))


def ekf(dynamics, process_var):
    return ExtendedKalman(process_var, NOISE_VAR, initial_var=NOISE_VAR, dynamics=dynamics)


@torch.no_grad()
def tuned_ekf(dynamics, x, y):
    """The EKF with the process variance that is best on the training data. All candidates run as one batch."""
    candidates, x, y = torch.logspace(-5, 0.5, 34), x[:TUNING_TRAJECTORIES], y[:TUNING_TRAJECTORIES]
    variances = candidates.repeat_interleave(len(x))[:, None, None] * IDENTITY
    errors = squared_errors(ekf(dynamics, variances), x.repeat(len(candidates), 1, 1), y.repeat(len(candidates), 1, 1))
    return ekf(dynamics, candidates[errors.view(len(candidates), -1).mean(1).nan_to_num(torch.inf).argmin()].item())


def losses(build, x, y):
    """The loss of every `SPAN` frames, round and round the data, for the filter that `build()` gives at the time."""
    while True:
        state = y[:, 0]
        for truth, measured in zip(x[:, 1:].split(SPAN, 1), y[:, 1:].split(SPAN, 1), strict=True):
            track = Tracker(build())(measured, IDENTITY, state)
            yield (track.x - truth).square().mean().log()
            state = track.state.detach()


def learned_gain(x, y, random, steps):
    """The filter, and the CPU time that it took to train."""
    gain = LearnedGain(3, 0.3, NOISE_VAR, scale=SCALE, hidden=48, dynamics=taylor_model, seed=random.initial_seed())
    return gain, fit(gain, losses(lambda: gain, x, y).__next__, 1e-2, steps=steps)[1]


def full_ekf(x, y, seconds):
    """The gain's rival: an EKF whose whole process covariance is trained on the same loss for as long."""
    root = nn.ParameterList([0.5 * IDENTITY])

    def build():
        return ekf(taylor_model, root[0] @ root[0].T)

    fit(root, losses(build, x, y).__next__, 2e-2, seconds=seconds)
    return build()


def corrected_ekf(x, y, random, steps):
    """An EKF on the known model plus a correction, which is fitted to pairs of consecutive training states."""
    dynamics = CorrectedDynamics(taylor_model, 3, scale=SCALE, seed=random.initial_seed())
    before, after = x[:, :-1].flatten(0, 1), x[:, 1:].flatten(0, 1)

    def loss():
        chosen = torch.randint(len(before), (PAIRS,), generator=random)
        return (dynamics(before[chosen], None, 0)[0] - after[chosen]).square().mean().log()

    fit(dynamics, loss, 1e-2, steps=steps, paces={"network.4": 0.1})
    return tuned_ekf(dynamics, x, y)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0, help="of the data and of the training")
    parser.add_argument("--effort", type=float, default=1.0, help="a factor on the training steps")
    parser.add_argument("--frames", type=int, default=TEST[1], help="of a test trajectory")
    options = parser.parse_args(arguments)
    random, results = torch.Generator().manual_seed(options.seed), {}
    train, test = simulate(*TRAIN, random), simulate(TEST[0], options.frames, random)

    def report(name, filter):
        with torch.no_grad():
            results[name] = round(10 * squared_errors(filter, *test).mean().log10().item(), 2)
        print(f"{name:20} {results[name]:7.2f} dB   after {time.process_time():.0f} s of CPU", flush=True)

    report("ekf", tuned_ekf(taylor_model, *train))
    gain, seconds = learned_gain(*train, random, options.effort * GAIN_STEPS)
    report("learned_gain", gain)
    report("ekf_full_covariance", full_ekf(*train, seconds))
    report("learned_correction", corrected_ekf(*train, random, options.effort * CORRECTION_STEPS))
    print(json.dumps(results | {"learned": min(results["learned_gain"], results["learned_correction"])}))


if __name__ == "__main__":
    torch.set_num_threads(1)  # the tensors are too small to share
    main()
