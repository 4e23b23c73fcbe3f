"""How many times as fast the image filters' steps are as in another checkout, on one thread, at 128x128.

Each checkout has a process, and they take turns at the same frames, so that a busy host slows both alike.
"""

import argparse
import multiprocessing
import sys
import time
from pathlib import Path

import numpy as np
import torch

SHAPE, NOISE_VAR = (128, 128), 1e-4
FRAMES, SETTLED = 8, 2
WORK = [
    "learned-mri-fast:lines",
    "learned-mri-fast:spokes",
    "learned-mri:lines",
    "learned-camera:noiselets",
    "learned-snapshot:masks",
    "learned-fast:noiselets",
    "learned:noiselets",
    "tv-window:lines",
]


def measurements(sampling):
    from live import scan

    from torch_sparse_kf.data import generated_scene
    from torch_sparse_kf.operators import CodedExposure, Noiselet

    if sampling in ("lines", "spokes"):
        return scan(sampling, FRAMES)
    x, A = generated_scene(FRAMES, SHAPE), Noiselet(SHAPE)
    if sampling == "masks":
        x = generated_scene(4 * FRAMES, SHAPE).unflatten(0, (FRAMES, 4))
        A = CodedExposure(torch.rand(4, *SHAPE, generator=torch.Generator().manual_seed(0)) < 0.5)
    return torch.stack([A.at(t)(frame[None]) for t, frame in enumerate(x)], 1), A


@torch.no_grad()
def serve(root, pipe):
    """Answer the name of some work with the seconds of each later frame, and the last picture."""
    sys.path.insert(0, str(root))
    torch.set_num_threads(1)
    from torch_sparse_kf import make_filter

    started = {}
    while work := pipe.recv():
        if work not in started:
            name, sampling = work.split(":")
            (y, A), state = measurements(sampling), None
            step = make_filter(name, A.in_shape, noise_var=NOISE_VAR).eval()
            for t in range(SETTLED):
                state = step(state, y[:, t], A.at(t))
            started[work] = step, state, y, A
        (step, state, y, A), seconds = started[work], []
        for t in range(SETTLED, FRAMES):
            start = time.thread_time()
            state = step(state, y[:, t], A.at(t))
            seconds.append(time.thread_time() - start)
        pipe.send((seconds, state.x.numpy()))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path, help="a folder made by: git worktree add FOLDER COMMIT")
    parser.add_argument("--work", nargs="+", default=WORK, metavar="FILTER:SAMPLING")
    parser.add_argument("--rounds", type=int, default=10)
    options, pipes = parser.parse_args(argv), []
    for root in (options.other, Path(__file__).parents[2]):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.Process(target=serve, args=(root, theirs), daemon=True).start()
        theirs.close()
        pipes.append(ours)
    print("| Work | There, ms | Here, ms | Times as fast | Quartiles | Difference |")
    for work in options.work:
        rounds = [[pipe.send(work) or pipe.recv() for pipe in pipes] for _ in range(options.rounds)]
        there, here = 1e3 * np.array([[np.median(seconds) for seconds, _ in each] for each in rounds]).T
        low, middle, high = np.percentile(there / here, [25, 50, 75])
        old, new = (x for _, x in rounds[0])
        times = f"{np.median(there):.1f} | {np.median(here):.1f} | {middle:.2f} | {low:.2f} to {high:.2f}"
        print(f"| {work} | {times} | {np.linalg.norm(new - old) / np.linalg.norm(old):.0e} |", flush=True)


if __name__ == "__main__":
    main()
