"""Check a device against the CPU on every filter, and make the manual's table of times, eager and replayed.

It needs no extra, and exits with 1 if anything fails or disagrees.
"""

import argparse
import functools
import itertools
import logging
import re
import statistics
import time
from pathlib import Path

import lean
import torch
from _workloads import WORKLOADS

from torch_sparse_kf import BPDNDF, Tracker
from torch_sparse_kf.solvers import homotopy
from unrolled import UnrolledISTA

AGREEMENT = 1e-4  # of the estimate's energy. TF32 convolutions, and a support that differs by an entry, stay below it
WARM_UP = 10  # frames, by which every window is full and every graph has been captured and checked
CPU = torch.device("cpu")


def timed(results, device, skipped):
    """The last of some `results`, and the median ms that one takes once the first few are `skipped`."""
    marks = []
    for last in results:  # noqa: B007
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        marks.append(1e3 * time.perf_counter())
    return last.cpu(), statistics.median(later - earlier for earlier, later in itertools.pairwise(marks[skipped - 1 :]))


@torch.no_grad()
def tracking(workload, options, batch, device, replay):
    y, A = workload.problem(batch, options.side, WARM_UP + options.rounds)
    tracker = Tracker(workload.filter(), replay=replay).to(device)
    return timed((state.x for state in tracker.states(y.to(device), A)), device, WARM_UP)


@torch.no_grad()
def exact_lasso(options, batch, device, replay):
    _, y, A = (part.to(device) for part in lean.problem(batch))
    return timed((homotopy(A, y[:, 0], lean.LAM).z for _ in range(1 + options.rounds)), device, 1)


def training(options, batch, device, replay):
    x, y, A = (part.to(device) for part in lean.problem(batch))
    tracker = Tracker(BPDNDF(solver=UnrolledISTA(lean.LAYERS))).to(device)
    update = lean.training(tracker, lambda: tracker(y[:, :WARM_UP], A).x, x[:, :WARM_UP])
    estimates, ms = timed((update() for _ in range(1 + options.rounds)), device, 1)
    return estimates, ms / WARM_UP


WORK = {name: functools.partial(tracking, workload) for name, workload in WORKLOADS.items()}
WORK |= {"homotopy, 80x576": exact_lasso, "training, 10 layers": training}


def row(name, options):
    """The table's cells, and the largest difference between the device and the CPU."""
    run, replays = functools.partial(WORK[name], options), name in WORKLOADS and WORKLOADS[name].fixed_length
    (expected, on_cpu), times, differences = run(1, CPU, False), [], []
    for batch in (1, options.batch):
        found = [run(batch, options.device, replay) for replay in (False, True)[: 1 + replays]]
        expected = expected if batch == 1 else found[0][0]  # one core would take too long over the batch
        differences += [float((x - expected).abs().square().sum() / expected.abs().square().sum()) for x, _ in found]
        times.append([ms / batch for _, ms in found])
    cells = [f"{ms:.3g}" if ms else "" for each in times for ms in (*each, None)[:2]]
    difference = float(torch.tensor(differences).max())  # NaN if any is
    return [f"{on_cpu:.3g}", *cells, f"{on_cpu / times[1][-1]:.3g}"], difference


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", nargs="*", default=WORK, metavar="WORK", help="; ".join(WORK))
    parser.add_argument("--device", type=torch.device, default=torch.accelerator.current_accelerator(True))
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--side", type=int, default=128, help="of an image")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--write", type=Path, metavar="PAGE", help="put the table into this page, docs/gpus.md")
    options, failures, threads = parser.parse_args(argv), 0, torch.get_num_threads()
    if options.device is None:
        parser.error("torch finds no GPU here; --device cpu only tries the script")
    name = torch.cuda.get_device_name(options.device) if options.device.type == "cuda" else options.device
    headings = "One CPU core", "Eager", "Replayed", f"Eager, batch {options.batch}", "Replayed", "Cores' worth"
    lines = [
        f"Times are ms for each frame of one stream, on {name} with torch {torch.__version__}.\n",
        f"| Work | {' | '.join(headings)} | Difference |",
        "|---|" + "--:|" * 7,
    ]
    logging.basicConfig()
    logging.getLogger("torch_sparse_kf.replay").setLevel(logging.INFO)  # it says why a step stays eager
    print(*lines, sep="\n")
    torch.set_num_threads(1)
    for work in options.work:
        try:
            cells, difference = row(work, options)
            cells.append(f"{difference:.0e}" + ("" if difference <= AGREEMENT else " DISAGREES"))
        except (RuntimeError, TypeError, ValueError, MemoryError) as error:
            cells, difference = [f"FAILS: {str(error).splitlines()[0]}"], torch.inf
        failures += not difference <= AGREEMENT
        lines.append(f"| {work} | {' | '.join(cells)} |")
        print(lines[-1], flush=True)
    torch.set_num_threads(threads)
    if options.write:
        before, _, after = re.split("(?s)(?<=<!-- times -->\n)(.*)(?=<!-- end of times -->)", options.write.read_text())
        options.write.write_text(before + "\n".join(lines) + "\n" + after)
    return int(failures > 0)


if __name__ == "__main__":
    raise SystemExit(main())
