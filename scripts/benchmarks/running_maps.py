"""The MRI protocol with no coil maps given: causal tracking beside `bart rtnlinv`, which also estimates its own.

Maps take up the phase, so magnitudes are compared, at the one scale for each series that fits the truth best. BART gets
the number of Newton steps that is best on the very case. Our time includes reading the file and all calibration.
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import protocols
import torch
from protocols import mri
from protocols.bart import children_seconds
from protocols.real_scans import Bart

from torch_sparse_kf.data import load_measurements
from torch_sparse_kf.operators import NonCartesianMRI, golden_angle_spokes

FEWEST_STEPS, MOST_STEPS = 5, 16


def score(x, truth):
    x, truth = x.abs(), truth.abs()
    scored = np.s_[:, mri.FIRST_SCORED :]
    return mri.score(x * (x * truth)[scored].sum() / x[scored].square().sum(), truth)


def arrays_of(case):
    kspace, shape = case.y[0], case.A.in_shape
    if not isinstance(case.A, NonCartesianMRI):
        return {"kspace": kspace}
    kspace = kspace.unflatten(2, (-1, 2 * max(shape)))
    trajectory = golden_angle_spokes(shape, len(kspace), kspace.shape[2])
    return {"kspace": kspace, "trajectory": trajectory.unflatten(1, kspace.shape[2:])}


@torch.no_grad()
def tracked(contender, case, folder):
    np.savez(path := Path(folder, "scan.npz"), **arrays_of(case))
    for _ in range(2):  # the first run loads the kernels
        start, scan = time.process_time(), load_measurements(path, causal=True)
        told = protocols.Case(case.name, case.truth, case.y, scan.first()[1], scan.noise_var)
        x = torch.stack([scan.frames(each.x) for each in protocols.tracker_for(contender, told).stream(scan)], 1)
    return score(x, case.truth), time.process_time() - start


def rtnlinv(case, folder, damping):
    """Add Newton steps for as long as they help."""
    bart, arrays, (height, width) = Bart(folder), arrays_of(case), case.A.in_shape
    if radial := "trajectory" in arrays:
        bart.put_spokes(*arrays.values())
    else:
        bart.put("k", arrays["kspace"], (10, 3, 0, 1))
        bart.put("p", (arrays["kspace"] != 0).any(1), (10, 0, 1))
    results = []
    for steps in range(FEWEST_STEPS, MOST_STEPS + 1):
        start = children_seconds()
        bart(f"rtnlinv -i {steps} -T {damping} {'-t t' if radial else '-p p'} k wide")
        seconds = children_seconds() - start
        bart(f"resize -c 0 {height} 1 {width} wide x")
        results.append((score(bart.images("x", (height, width))[None], case.truth), seconds, steps))
        if min(results) != results[-1]:
            break
    print(f"{case.name}: BART is best with {min(results)[2]} steps")
    return min(results)[:2]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.add_arguments(parser, "learned-mri-fast,learned-mri,bart")
    parser.add_argument("--damping", type=float, default=0.9, help="BART's, in time")
    arguments = parser.parse_args(argv)

    def run(contender, case):
        with tempfile.TemporaryDirectory() as folder:
            is_rival = contender == "bart"
            figure, seconds = rtnlinv(case, folder, arguments.damping) if is_rival else tracked(contender, case, folder)
        return figure, seconds / case.y.shape[1]

    cases = mri.cases(arguments.data, mri.VALIDATION if arguments.validation else mri.REPORTING)
    cases = (case for case in cases if arguments.only in case.name and "1 coil" not in case.name)
    protocols.print_table(cases, protocols.contenders(arguments), run, "NMSE of the magnitude in dB")


if __name__ == "__main__":
    main()
