"""Compile fixed-length steps with Inductor from cold, and compare their results and times with the eager ones."""

import argparse
import statistics
import time

import torch
from _workloads import FRAMES, WORKLOADS
from torch._dynamo.utils import counters

from torch_sparse_kf import Tracker, torch_only


def tracked(step, frames, state):
    """The last estimate, and each step's seconds."""
    times = []
    for y, A in frames:
        began = time.perf_counter()
        state = step(state, y, A)
        x = state.x.cpu()
        times.append(time.perf_counter() - began)
    return x, times


@torch.no_grad()
def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=["learned", "unrolled rwl1-df"], metavar="FILTER")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--side", type=int, default=128, help="of an image")
    options = parser.parse_args(argv)
    print("| Filter | Difference | Graphs | Compiling, s | Compiled, ms | Eager | Eager, `torch_only` |")
    for name in options.filters:
        y, A = WORKLOADS[name].problem(1, options.side)
        y, A = y.to(options.device), A.to(options.device)
        eager, cold = (WORKLOADS[name].filter().to(options.device) for _ in range(2))
        state, frames = Tracker(eager)(y[:, :1], A).state, [(y[:, t], A.at(t)) for t in range(1, FRAMES)] * 3
        counters.clear()
        x, compiled = tracked(torch.compile(cold, fullgraph=True), frames, state)
        expected, usual = tracked(eager, frames, state)
        with torch_only():
            plain = tracked(eager, frames, state)[1]
        difference = (x - expected).abs().square().sum() / expected.abs().square().sum()
        times = " | ".join(f"{1e3 * statistics.median(each):.1f}" for each in (compiled, usual, plain))
        print(f"| {name} | {difference:.0e} | {counters['stats']['unique_graphs']} | {sum(compiled):.0f} | {times} |")


if __name__ == "__main__":
    main()
