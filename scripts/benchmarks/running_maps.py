"""The MRI protocol with no coil maps given: causal tracking beside `bart rtnlinv`, which also estimates its own.

Maps take up the phase, so magnitudes are compared, at the one scale for each series that fits the truth best. Our time
includes reading the file and all calibration. BART takes minutes for each case.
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

LINE_STEPS, SPOKE_STEPS = 8, 10  # chosen on the validation cine, like the damping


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


def rtnlinv(case, folder, choices, damping):
    """With the best of the `choices` for its number of Newton steps."""
    bart, arrays, (height, width) = Bart(folder), arrays_of(case), case.A.in_shape
    if radial := "trajectory" in arrays:
        bart.put_spokes(*arrays.values())
    else:  # it solves on a field twice as wide, whose grid is twice as fine
        fine = case.y.new_zeros(*case.y.shape[1:3], 2 * height, 2 * width)
        fine[..., ::2, ::2] = arrays["kspace"]
        bart.put("k", fine, (10, 3, 0, 1))
        bart.put("p", (fine != 0).any(1), (10, 0, 1))
    results = []
    for steps in choices or [SPOKE_STEPS if radial else LINE_STEPS]:
        start = children_seconds()
        bart(f"rtnlinv -i {steps} -T {damping} {'-t t' if radial else '-p p'} k wide")
        seconds = children_seconds() - start
        bart(f"resize -c 0 {height} 1 {width} wide x")
        results.append((score(bart.images("x", (height, width))[None], case.truth), seconds))
        print(f"{case.name}: BART has {results[-1][0]:.2f} dB with {steps} steps, in {seconds:.0f} s", flush=True)
    return min(results)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    protocols.add_arguments(parser, "learned-mri-fast,learned-mri,bart")
    parser.add_argument("--steps", type=int, nargs="+", help="BART's Newton steps, of which the best is taken")
    parser.add_argument("--damping", type=float, default=1.0, help="BART's, in time")
    arguments = parser.parse_args(argv)

    def run(contender, case):
        with tempfile.TemporaryDirectory() as folder:
            if contender == "bart":
                figure, seconds = rtnlinv(case, folder, arguments.steps, arguments.damping)
            else:
                figure, seconds = tracked(contender, case, folder)
        return figure, seconds / case.y.shape[1]

    cases = mri.cases(arguments.data, mri.VALIDATION if arguments.validation else mri.REPORTING)
    cases = (case for case in cases if arguments.only in case.name and "1 coil" not in case.name)
    protocols.print_table(cases, protocols.contenders(arguments), run, "NMSE of the magnitude in dB")


if __name__ == "__main__":
    main()
