"""How fast the MRI filters are beside an earlier release, and the server's delay and memory. 128x128, with 8 coils."""

import argparse
import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil
import torch

import torch_sparse_kf
from torch_sparse_kf import filter_names, make_filter
from torch_sparse_kf.data import beating_heart
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI, golden_angle_spokes, random_lines, ring_coils

SHAPE, COILS, NOISE_VAR = (128, 128), 8, 1e-4
FRAMES, SETTLED = 12, 4
ROUNDS, REPEATS = 4, 4  # processes, and runs of a learned filter in each
FAST = "learned-mri-fast"
START = 5  # seconds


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
    names, found = [name for name in ("tv-window", FAST) if name in filter_names()], {}
    filters |= {name: make_filter(name, SHAPE, noise_var=NOISE_VAR) for name in names}
    for sampling in ("lines", "spokes"):
        y, A = scan(sampling, FRAMES)
        for name, step in filters.items():
            seconds, state = np.full(FRAMES, np.inf), None
            for t in [*range(FRAMES)] * (1 if name == "tv-window" else REPEATS):
                start = time.perf_counter()
                state = step(state if t else None, y[:, t], A.at(t))
                seconds[t] = min(seconds[t], time.perf_counter() - start)
            found[f"{name}, {sampling}"] = seconds[SETTLED:].tolist(), torch.view_as_real(state.x).tolist()
    print(json.dumps(found))


def speed(options):
    """Milliseconds a frame, and the relative difference between the releases' pictures.

    The time is the median over the frames, each at its best of all runs, since a shared host only ever adds time.
    learned-mri-fast is set against the earlier learned-mri.
    """
    here = Path(torch_sparse_kf.__file__).parents[1]

    def round_of(root, threads):
        command = [sys.executable, __file__, "steps", "--released", options.released]
        environment = os.environ | {"PYTHONPATH": str(root), "OMP_NUM_THREADS": str(threads)}
        return json.loads(subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout)

    rounds = [[round_of(*each) for each in ((options.released, 1), (here, 1), (here, 2))] for _ in range(ROUNDS)]
    print("| Work | Before, one core | Now, one core | Times as fast | Now, two cores | Difference |")
    for name in rounds[0][1]:
        names = name.replace(FAST, "learned-mri"), name, name
        seconds = [[each[index][names[index]][0] for each in rounds] for index in range(3)]
        before, now, both = 1e3 * np.median(np.min(seconds, 1), 1)
        old, new = (np.array(rounds[0][index][names[index]][1]) for index in range(2))
        difference = np.linalg.norm(new - old) / np.linalg.norm(old)
        print(f"| {name} | {before:.0f} | {now:.1f} | {before / now:.1f} | {both:.1f} | {difference:.0e} |")


def saved(folder, sampling, frames, shape=SHAPE, repeats=1):
    y, _ = scan(sampling, frames, shape)
    arrays = {"kspace": y[0].repeat(repeats, *[1] * (y.ndim - 2))}
    if sampling == "spokes":
        arrays = {"kspace": y[0].unflatten(2, (13, -1))}
        arrays["trajectory"] = golden_angle_spokes(shape, frames, 13).unflatten(1, (13, -1))
    np.savez(path := Path(folder, f"{sampling}.npz"), **arrays)
    return path


def serve_timed(name, pipe):
    """Send the address, and once that is answered, the seconds that each step took."""
    from torch_sparse_kf.running import Server, Settings

    step, marks = make_filter(name, SHAPE), []
    step.register_forward_pre_hook(lambda *_: marks.append(time.perf_counter()))
    step.register_forward_hook(lambda *_: marks.append(time.perf_counter()))
    with Server(Settings(filter=step), port=0) as server:
        pipe.send(server.address)
        pipe.recv()
    pipe.send(np.diff(marks)[::2])


def delay(options):
    """From a frame's last readout to its image, with running maps and a server in its own process.

    The delay is counted in that frame's own step, and in the last column in median steps, which adds the steps' jitter.
    """
    from torch_sparse_kf.running import replay

    print("| Sampling | Step, ms | Skipped | Worst, ms | Median | 99th percentile | After 5 s | In median steps |")
    for sampling in ("lines", "spokes"):
        ours, theirs = multiprocessing.Pipe()
        multiprocessing.get_context("spawn").Process(target=serve_timed, args=(options.filter, theirs)).start()
        with tempfile.TemporaryDirectory() as folder:
            replies = replay(saved(folder, sampling, options.frames), ours.recv(), frame_time=options.frame_time)
            frames, delays = np.array([(reply.repetition, reply.delay) for reply in replies]).T
        ours.send(None)
        steps = ours.recv()[-len(delays) :]
        step, own, later = np.median(steps), delays / steps, frames * options.frame_time > START
        ratios = np.median(own), *(np.percentile(each, 99) for each in (own, own[later], delays / step))
        counts = f"| {sampling} | {1e3 * step:.0f} | {options.frames - len(delays)} | {1e3 * delays.max():.0f} |"
        print(counts, *(f"{ratio:.2f} |" for ratio in ratios))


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
    parser.add_argument("--filter", default=FAST, help="for delay and memory")
    parser.add_argument("--frames", type=int, default=1000, help="for delay")
    parser.add_argument("--frame-time", type=float, default=0.1, help="for delay, in seconds")
    options = parser.parse_args(argv)
    if options.part in ("speed", "steps") and not options.released:
        parser.error("speed needs --released, such as a folder made by: git worktree add ../released 0d54923")
    if options.part != "steps":
        print(parts[options.part].__doc__)
    parts[options.part](options)


if __name__ == "__main__":
    main()
