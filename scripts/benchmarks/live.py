"""How fast the MRI filters are beside an earlier release, and the server's delay and memory. 128x128, with 8 coils."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch

import torch_sparse_kf
from torch_sparse_kf import make_filter
from torch_sparse_kf.data import beating_heart
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI, golden_angle_spokes, random_lines, ring_coils

SHAPE, COILS, NOISE_VAR = (128, 128), 8, 1e-4
FRAMES, SETTLED, ROUNDS = 10, 4, 2


def scan(sampling, frames, shape=SHAPE):
    maps, random = ring_coils(shape, COILS), torch.Generator().manual_seed(0)
    if sampling == "lines":
        A = CartesianMRI(random_lines(shape, frames, 8 if shape == SHAPE else 2), maps)
    else:
        A = NonCartesianMRI(golden_angle_spokes(shape, frames, 13), shape, maps)
    y = torch.stack([A.at(t)(frame[None]) for t, frame in enumerate(beating_heart(frames, shape))], 1)
    return y + NOISE_VAR**0.5 * torch.randn(y.shape, dtype=y.dtype, generator=random) * (y != 0), A


@torch.no_grad()
def steps(options):
    """One round, in a process of its own and with whichever release is on the path."""
    from unrolled import load_tracker

    weights = options.released / "unrolled/weights/learned-mri.safetensors"  # so that the results can be compared
    filters = {"learned-mri": load_tracker(weights, noise_var=NOISE_VAR).filter}
    filters["tv-window"], found = make_filter("tv-window", SHAPE, noise_var=NOISE_VAR), {}
    for sampling in ("lines", "spokes"):
        y, A = scan(sampling, FRAMES)
        for name, step in filters.items():
            state, seconds = None, []
            for t in range(FRAMES):
                start = time.perf_counter()
                state = step(state, y[:, t], A.at(t))
                seconds.append(time.perf_counter() - start)
            found[f"{name}, {sampling}"] = statistics.median(seconds[SETTLED:]), torch.view_as_real(state.x).tolist()
    print(json.dumps(found))


def speed(options):
    """Milliseconds a frame, the best of two rounds, and the relative difference between the two releases' pictures."""
    here = Path(torch_sparse_kf.__file__).parents[1]

    def round_of(root, threads):
        command = [sys.executable, __file__, "steps", "--released", options.released]
        environment = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": str(threads)}
        return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)

    rounds = [[round_of(*each) for each in ((options.released, 1), (here, 1), (here, 2))] for _ in range(ROUNDS)]
    print("| Work | Before, one core | Now, one core | Times as fast | Now, two cores | Difference |")
    for name in rounds[0][0]:
        before, now, both = (1e3 * min(each[index][name][0] for each in rounds) for index in range(3))
        old, new = (np.array(each[name][1]) for each in rounds[0][:2])
        difference = np.linalg.norm(new - old) / np.linalg.norm(old)
        print(f"| {name} | {before:.0f} | {now:.0f} | {before / now:.1f} | {both:.0f} | {difference:.0e} |")


def saved(folder, sampling, frames, shape=SHAPE, repeats=1):
    y, _ = scan(sampling, frames, shape)
    arrays = {"kspace": y[0].repeat(repeats, *[1] * (y.ndim - 2))}
    if sampling == "spokes":
        arrays = {"kspace": y[0].unflatten(2, (13, -1))}
        arrays["trajectory"] = golden_angle_spokes(shape, frames, 13).unflatten(1, (13, -1))
    np.savez(path := Path(folder, f"{sampling}.npz"), **arrays)
    return path


def delay(options):
    """From a frame's last readout to its image, in steps, with running maps. The first frame is left out."""
    from torch_sparse_kf.running import Server, Settings, replay

    for sampling in ("lines", "spokes"):
        step, marks = make_filter(options.filter, SHAPE), []
        step.register_forward_pre_hook(lambda *_, marks=marks: marks.append(time.perf_counter()))
        step.register_forward_hook(lambda *_, marks=marks: marks.append(time.perf_counter()))
        with tempfile.TemporaryDirectory() as folder, Server(Settings(filter=step), port=0) as server:
            replies = replay(saved(folder, sampling, options.frames), server.address, frame_time=options.frame_time)
            delays = np.array([reply.delay for reply in replies][1:])
        own = np.median(np.diff(marks)[::2][-len(delays) :])
        median, most = np.percentile(delays, [50, 99]) / own
        print(f"{sampling}: {1e3 * own:.0f} ms a step; median delay {median:.2f}, and 99th percentile {most:.2f}")


def memory(options):
    """The resident MiB of the server and its client over 10,000 frames of 16x16, after each 2,000."""
    from torch_sparse_kf.running import Server, Settings, replay

    with tempfile.TemporaryDirectory() as folder, Server(Settings(filter=options.filter), port=0) as server:
        replies = replay(saved(folder, "lines", 100, (16, 16), repeats=100), server.address, frame_time=0)
        print([psutil.Process().memory_info().rss >> 20 for count, _ in enumerate(replies, 1) if count % 2000 == 0])


def main(argv=None):
    parts = {"speed": speed, "delay": delay, "memory": memory, "steps": steps}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--released", type=Path, help="for speed, a checkout of the earlier release")
    parser.add_argument("--filter", default="learned-mri", help="for delay and memory")
    parser.add_argument("--frames", type=int, default=200, help="for delay")
    parser.add_argument("--frame-time", type=float, default=0.25, help="for delay, in seconds")
    options = parser.parse_args(argv)
    if options.part in ("speed", "steps") and not options.released:
        parser.error("speed needs --released, such as a folder made by: git worktree add ../released 0d54923")
    if options.part != "steps":
        print(parts[options.part].__doc__)
    parts[options.part](options)


if __name__ == "__main__":
    main()
