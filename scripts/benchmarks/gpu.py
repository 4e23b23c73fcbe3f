"""Check a device against the CPU on every filter, and print the time of a warm frame on each.

It needs only the library, and exits with 1 if any filter fails or disagrees.
"""

import argparse
import statistics
import time

import torch
from _workloads import FRAMES, WORKLOADS

from torch_sparse_kf import Tracker

AGREEMENT = 1e-4  # of the estimate's energy. TF32 convolutions, and a support that differs by an entry, stay below it


def wait(device):
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def tracked(workload, batch, side, device, rounds):
    """The last frame's estimate, and its median time in ms."""
    y, A = workload.problem(batch, side)
    y, tracker, times = y.to(device), Tracker(workload.filter()).to(device), []
    state = tracker(y[:, :-1], A).state
    for _ in range(rounds):
        wait(device)
        began = time.perf_counter()
        x, _ = tracker.step(y[:, FRAMES - 1], A, state)
        wait(device)
        times.append(1e3 * (time.perf_counter() - began))
    return x.cpu(), statistics.median(times)


@torch.no_grad()
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=WORKLOADS, metavar="FILTER", help="; ".join(WORKLOADS))
    parser.add_argument("--device", type=torch.device, default=torch.accelerator.current_accelerator(True))
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--side", type=int, default=128, help="of an image")
    parser.add_argument("--rounds", type=int, default=5)
    options, failures = parser.parse_args(argv), 0
    if (device := options.device) is None:
        parser.error("torch finds no GPU here; --device cpu only tries the script")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads; ms a frame")
    print(f"| Filter | Difference | CPU | {device} | {device}, each of {options.batch} |")
    for name in options.filters:
        runs = (1, torch.device("cpu")), (1, device), (options.batch, device)
        try:
            (x, cpu), (alone, one), (_, together) = (
                tracked(WORKLOADS[name], batch, options.side, where, options.rounds) for batch, where in runs
            )
        except (RuntimeError, TypeError, MemoryError) as error:
            print(f"| {name} | FAILS: {str(error).splitlines()[0]} |", flush=True)
            failures += 1
            continue
        difference = float((alone - x).abs().square().sum() / x.abs().square().sum())
        verdict, failures = "" if difference <= AGREEMENT else " DISAGREES", failures + (not difference <= AGREEMENT)
        print(
            f"| {name} | {difference:.0e}{verdict} | {cpu:.1f} | {one:.1f} | {together / options.batch:.2f} |",
            flush=True,
        )
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
