"""5 spikes of 64 under an unknown permutation, 16 readings a frame: NMSE in dB over 300 frames.

The tracker learns from measurements alone. Its rivals have no dynamics, or are told the permutation and the noise.
"""

import argparse
import time

import torch

from torch_sparse_kf import RWL1, RWL1DF, SpikeSlab, Tracker
from unrolled import learn_dynamics

SIZE, SPIKES, READINGS, TEST_SEQUENCES, TEST_FRAMES = 64, 5, 16, 8, 300


def sequences(F, count, frames, options, random):
    """The truth, its readings and their matrices. Amplitudes keep their variance as they drift."""
    is_spike = torch.rand(count, SIZE, generator=random).argsort(1) < SPIKES
    x, states = is_spike * torch.randn(count, SIZE, generator=random), []
    for _ in range(frames):
        x = x @ F.T
        x = (1 - options.drift**2) ** 0.5 * x + options.drift * (x != 0) * torch.randn(x.shape, generator=random)
        states.append(x)
    x, A = torch.stack(states, 1), torch.randn(count, frames, READINGS, SIZE, generator=random) / READINGS**0.5
    noise = options.noise_var**0.5 * torch.randn(count, frames, READINGS, generator=random)
    return x, (A @ x[..., None])[..., 0] + noise, A


def compare(seed, options):
    random = torch.Generator().manual_seed(seed)
    F = torch.eye(SIZE)[torch.randperm(SIZE, generator=random)]
    _, y, A = sequences(F, options.sequences, options.frames, options, random)
    began = time.process_time()
    learned = learn_dynamics(y, A, minutes=options.minutes, seed=seed)
    print(f"seed {seed}: learned in {time.process_time() - began:.0f} s of CPU time")
    trackers = {
        "no dynamics, reweighted l1": Tracker(RWL1(noise_var=options.noise_var)),
        "no dynamics, spike-and-slab": Tracker(SpikeSlab(options.noise_var, dynamics=0 * F)),
        "RWL1-DF, told": Tracker(RWL1DF(noise_var=options.noise_var, dynamics=F)),
        "learned": learned,
    }
    x, y, A = sequences(F, TEST_SEQUENCES, TEST_FRAMES, options, random)
    for name, tracker in trackers.items():
        with torch.no_grad():
            error = (tracker(y, A).x - x).square().sum() / x.square().sum()
        print(f"  {name:28} {10 * error.log10():6.1f}", flush=True)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--minutes", type=float, default=5.0, help="the most time for learning")
    parser.add_argument("--sequences", type=int, default=40, help="to learn from")
    parser.add_argument("--frames", type=int, default=40, help="in each of those")
    parser.add_argument("--noise-var", type=float, default=1e-3)
    parser.add_argument("--drift", type=float, default=0.1, help="the deviation of a spike's change in a frame")
    options = parser.parse_args(arguments)
    for seed in options.seeds:
        compare(seed, options)


if __name__ == "__main__":
    main()
