"""The time of some filters as a share of `rwl1-df`'s 60 FISTA steps, on 128x128 frames and one core."""

import collections
import statistics
import time

import torch
from _workloads import FRAMES, WORKLOADS, camera

from torch_sparse_kf import Tracker

NAMES, ROUNDS = ("rwl1-df", "unrolled rwl1-df", "dcs-amp"), 9


@torch.no_grad()
def main():
    y, A = camera(1, 128)
    trackers = {name: Tracker(WORKLOADS[name].filter()) for name in NAMES}
    warm, times = {name: tracker(y[:, :1], A).state for name, tracker in trackers.items()}, {name: [] for name in NAMES}
    frames = [(y[:, t], A.at(t)) for t in range(1, FRAMES)]  # as in `compare`, drawing patterns is not timed
    for _ in range(ROUNDS):
        for name, tracker in trackers.items():
            began = time.process_time()
            collections.deque(tracker.stream(frames, warm[name]), 0)
            times[name].append((time.process_time() - began) / (FRAMES - 1))
    for name, spent in times.items():
        share = statistics.median(spent) / statistics.median(times["rwl1-df"])
        print(f"{name:18} {1e3 * statistics.median(spent):6.1f} ms a frame  {share:.2f}")


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
