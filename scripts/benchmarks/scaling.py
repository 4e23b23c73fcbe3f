"""How time and memory grow with the problem, and how near the inner loops come to the machine's limits."""

import argparse
import math
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path

import numba
import numpy as np
import torch
from _workloads import default_measurements

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import generated_scene, moving_targets, write_clip
from torch_sparse_kf.operators import DualTree, Noiselet
from torch_sparse_kf.solvers import FISTA, Problem, homotopy
from unrolled import pretrained

COMMAND = [sys.executable, "-m", "torch_sparse_kf.cli"]
RUN_COMMAND = "from torch_sparse_kf.cli import main; assert main() == 0"
TRAINING_STEP = """
import sys, torch, warnings
from torch_sparse_kf.operators import Noiselet, Wavelet
from torch_sparse_kf.solvers import FISTA, Problem
warnings.simplefilter("ignore")
A, lam, steps = Noiselet((128, 128)), torch.full((1, 1), 0.5, requires_grad=True), int(sys.argv[2])
solver = FISTA(tol=1e-30, max_iter=steps) if sys.argv[1] == "implicit" else FISTA(iterations=steps)
solver(Problem(A, torch.ones(4, 4096), lam, Wavelet((128, 128)))).z.square().sum().backward()
"""


def seconds(run, budget=1.0):
    once = min(timeit.repeat(run, number=1, repeat=2))
    number = max(1, int(budget / 7 / once))
    return statistics.median(timeit.repeat(run, number=number, repeat=7 if once < budget / 3 else 3)) / number


def peak_mib(code, *arguments):
    """The peak resident memory of a Python program, on Linux. `getrusage` would count this process's too."""
    report = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    output = subprocess.check_output([sys.executable, "-c", code.strip() + report, *map(str, arguments)])
    return int(output.split()[-1]) // 1024


def sizes():
    """Milliseconds a frame, and nanoseconds for each N log2 N."""
    for side in (128, 256, 512, 1024):
        y, A = default_measurements(generated_scene(2, (128, 128)).repeat(1, side // 128, side // 128)[None])
        trackers = {"rwl1-df": Tracker(make_filter("rwl1-df", (side, side)))}
        for name, tracker in (trackers | {name: pretrained(name) for name in ("learned", "learned-fast")}).items():
            state = tracker.step(y[:, 0], A)[1]
            time = seconds(lambda: tracker.step(y[:, 1], A, state))  # noqa: B023
            print(f"{side:5} {name:13} {1e3 * time:8.1f} ms {1e9 * time / (side**2 * math.log2(side**2)):6.1f} ns")


def memory():
    """Peak MiB of `track` against the frames, and of a training step against the iterations."""
    with tempfile.TemporaryDirectory() as name:
        clip, y, estimate = (Path(name, file) for file in ("clip.npy", "y.npz", "x.npy"))
        write_clip(clip, generated_scene(50).repeat(40, 1, 1))
        for frames in (200, 2000):
            subprocess.run(
                [*COMMAND, "measure", clip, "--frames", str(frames), "-o", y], check=True, capture_output=True
            )
            print(f"track, {frames} frames: {peak_mib(RUN_COMMAND, 'track', y, '-o', estimate)} MiB")
    for kind in ("implicit", "unrolled"):
        for steps in (100, 1000):
            print(f"{kind}, {steps} iterations: {peak_mib(TRAINING_STEP, kind, steps)} MiB")
    print(f"--help: {seconds(lambda: subprocess.run([*COMMAND, '--help'], capture_output=True)):.2f} s")


@numba.njit(fastmath=True)
def multiply_adds(values, factor, repeats):
    for _ in range(repeats):
        for j in range(len(values)):
            value = values[j]
            for _ in range(8):
                value = value * value + factor
            values[j] = value


@numba.njit(fastmath=True)
def reads(values, repeats):
    total = np.float32(0)
    for _ in range(repeats):
        for j in range(len(values)):
            total += values[j]
    return total


def limits():
    """One core's measured limits, and what the operators and solvers reach on one core, Python's overhead included."""
    torch.set_num_threads(1)
    small, cached = np.zeros(2048, "f4"), np.ones(2**16, "f4")
    peak = 16 * 2048 * 1000 / seconds(lambda: multiply_adds(small, np.float32(0.1), 1000))
    bandwidth = 100 * cached.nbytes / seconds(lambda: reads(cached, 100))
    print(f"multiply-adds {peak / 1e9:.0f} GFLOP/s; reads from L2 {bandwidth / 1e9:.0f} GB/s")

    def show(name, time, flops, moved):
        shares = (
            f"{100 * flops / time / peak:3.0f} % of arithmetic, {100 * moved / time / bandwidth:3.0f} % of bandwidth"
        )
        print(f"{name:32} {1e6 * time:6.1f} us  {shares}")

    n, W, A = 128 * 128, DualTree((128, 128), levels=4), Noiselet((128, 128)).at(0)
    image = generated_scene(1, (128, 128))
    z, pixels = W.adjoint(image), 4 * n * sum(0.25**level for level in range(4))
    # Operations and bytes. Each level reads and writes every pixel four times: split, two filters of 10 taps, copy.
    transform, noiselet, threshold = np.array([(40 * pixels, 32 * pixels), (14 * n, 8 * 8 * n), (40 * n, 36 * 4 * n)])
    show("dual-tree analysis", seconds(lambda: W.adjoint(image)), *transform)
    show("dual-tree synthesis", seconds(lambda: W(z)), *transform)
    show("noiselet", seconds(lambda: A(image)), *noiselet)
    problem, solver = Problem(A, A(image), torch.full((1, 1), 0.01), W), FISTA(iterations=200)
    show(
        "FISTA iteration with both", seconds(lambda: solver(problem)) / 200, *(2 * transform + 2 * noiselet + threshold)
    )

    scene = moving_targets(1, batch=16)
    A, y, entries = scene.A[:, 0], scene.y[:, 0], 80 * 576
    problem, solver = Problem.of(A[0], y[:1], 0.02), FISTA(iterations=5000)
    show("dense FISTA iteration, 80x576", seconds(lambda: solver(problem)) / 5000, 2 * entries, 4 * entries)
    steps = int(homotopy(A, y, 0.02).iterations.sum())
    show("homotopy step, 80x576", seconds(lambda: homotopy(A, y, 0.02)) / steps, 2 * entries, 4 * entries)


def main():
    parts = {part.__name__: part for part in (sizes, memory, limits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    part = parts[parser.parse_args().part]
    print(part.__doc__)
    with torch.no_grad():
        part()


if __name__ == "__main__":
    main()
