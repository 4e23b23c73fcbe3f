"""What it costs to give each sample of a batch its own operator, over the cost of one that all share."""

import argparse
import statistics
import time

import torch
from _pretend_device import pretend
from _workloads import NOISE_VAR, measured, video

import torch_sparse_kf as skf
from torch_sparse_kf import operators
from torch_sparse_kf.data import Acquisition

FRAMES = 4


def noise(seed, *shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(seed))


def coils(shape, seed):
    return operators.ring_coils(shape, 8).roll(seed, 0) * (1 + 0.01 * seed)


def lines(shape, seed):
    return operators.CartesianMRI(operators.random_lines(shape, FRAMES, 4, seed=seed), coils(shape, seed))


def spokes(shape, seed):
    trajectory = operators.golden_angle_spokes(shape, FRAMES, shape[0] // 4, first=FRAMES * seed)
    return operators.NonCartesianMRI(trajectory, shape, coils(shape, seed))


KINDS = {
    "noiselet": ("rwl1-df", lambda shape, seed: operators.Noiselet(shape, seed=seed)),
    "scrambled": ("rwl1-df", lambda shape, seed: operators.Scrambled(shape, seed=seed)),
    "pixel mask": ("rwl1-df", lambda shape, seed: operators.PixelMask(shape, seed=seed)),
    "fourier": ("rwl1-df", lambda shape, seed: operators.Fourier(shape, seed=seed)),
    "scaled": ("rwl1-df", lambda shape, seed: (1 + seed) * operators.Noiselet(shape, seed=seed)),
    "blur": ("rwl1-df", lambda shape, seed: operators.Convolution(noise(seed, 5, 5), shape)),
    "gaussian": ("rwl1-df", lambda shape, seed: operators.Gaussian(shape, rows=80, seed=seed)),
    "matrix": ("rwl1-df", lambda shape, seed: operators.Dense(noise(seed, 80, shape[0] * shape[1]) - 0.5, shape)),
    "snapshot": ("tv-window", lambda shape, seed: operators.CodedExposure(noise(seed, 4, *shape) < 0.5)),
    "lines": ("learned-mri-fast", lines),
    "spokes": ("learned-mri-fast", spokes),
}


def problem(A, batch):
    """The measurements of a scene for each sample."""
    subframes = A.in_shape[0] if len(A.in_shape) == 3 else 1
    x = video(batch, A.in_shape[-1], subframes * FRAMES).reshape(batch, FRAMES, *A.in_shape)
    return measured(x + A.is_complex, A)[0]


def time_ratio(name, make, batch, side, repeats):
    """The CPU time of tracking with an operator for each sample, over that with a shared one."""
    own = [make((side, side), seed) for seed in range(batch)]
    sides = [(problem(operators.PerSample(own), batch), own), (problem(own[0], batch), own[0])]
    tracker = skf.Tracker(skf.make_filter(name, own[0].in_shape, noise_var=NOISE_VAR))

    def seconds(y, A):
        began = time.process_time()
        tracker(y, A)
        return time.process_time() - began

    ratios = [seconds(*sides[0]) / seconds(*sides[1]) for _ in range(1 + repeats)]
    return statistics.median(ratios[1:])  # the first has compiled the kernels


def launches(name, make, scans, side):
    """Those of the last frame, eagerly, for scans with their own sampling, maps and noise."""
    own = [make((side, side), seed) for seed in range(scans)]
    parts = [Acquisition.of(problem(A, 1), A, noise_var=NOISE_VAR * (1 + i)) for i, A in enumerate(own)]
    batch = Acquisition.joined(parts)
    tracker = skf.Tracker(skf.make_filter(name, batch.shape, noise_var=batch.noise_var), replay=False)
    with pretend() as counts:
        estimates = tracker.to("cuda").stream(batch, device="cuda")
        for _ in range(FRAMES):
            counts.reset()
            next(estimates)
        return counts.launches


@torch.no_grad()
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=KINDS, metavar="KIND", help="; ".join(KINDS))
    parser.add_argument("--batch", type=int, default=32, help="operators, for the time")
    parser.add_argument("--scans", type=int, default=8, help="recordings, for the launches")
    parser.add_argument("--side", type=int, default=32, help="of an image")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    print(f"| Kind | Filter | Time of {options.batch} over a shared one | Launches of {options.scans} over one |")
    for kind in options.kinds:
        name, make = KINDS[kind]
        slower = time_ratio(name, make, options.batch, options.side, options.repeats)
        many, one = (launches(name, make, scans, options.side) for scans in (options.scans, 1))
        print(f"| {kind} | {name} | {slower:.2f} | {many:,} / {one:,} = {many / one:.2f} |", flush=True)


if __name__ == "__main__":
    main()
