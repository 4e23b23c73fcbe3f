"""Count what a GPU would do for one warm frame of each filter: kernel launches, waits, and bytes uploaded beside y."""

import argparse
import dataclasses

import torch
from _pretend_device import pretend
from _workloads import FRAMES, WORKLOADS, camera

from torch_sparse_kf import Tracker


@torch.no_grad()
def count(workload, batch=1, side=128, kind="cuda", frames=FRAMES, robust=True):
    """The counts of the last frame, and its estimate. `robust=False` leaves out a robust filter's check."""
    (y, A), tracker, state = workload.problem(batch, side), Tracker(workload.filter(), replay=False), None
    tracker.filter.robust &= robust
    with pretend(kind) as counts:
        y, tracker = y.to(kind), tracker.to(kind)
        for t in range(frames):
            counts.reset()
            x, state = tracker.step(y[:, t], A, state)
        return dataclasses.replace(counts), x.cpu()


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=WORKLOADS, metavar="FILTER", help="; ".join(WORKLOADS))
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 64])
    parser.add_argument("--side", type=int, default=128, help="of an image")
    parser.add_argument("--no-robust", action="store_false", dest="robust", help="leave out the robust check")
    options = parser.parse_args(argv)
    print("| Filter |", *(f"Launches at batch {batch} | Waits | Bytes |" for batch in options.batches))
    for name in options.filters:
        frames = 2 if WORKLOADS[name].problem is camera else FRAMES  # no window has to fill
        counts = [
            count(WORKLOADS[name], batch, options.side, frames=frames, robust=options.robust)[0]
            for batch in options.batches
        ]
        print(f"| {name} |", *(f"{c.launches:,} | {c.waits:,} | {c.uploaded:,} |" for c in counts), flush=True)


if __name__ == "__main__":
    main()
