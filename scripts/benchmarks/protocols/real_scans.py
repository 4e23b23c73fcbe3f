"""A scanner's own k-space, beside BART. Each case returns BART's result and ours, each a figure and a picture."""

import math
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch

from protocols.bart import write
from torch_sparse_kf import Tracker, choose_filter, make_filter
from torch_sparse_kf.cli import main
from torch_sparse_kf.data import load_measurements
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI

CALIBRATION = 20  # samples on each side of the centre, which are never hidden, since the maps come from them
HIDDEN = 0.2
CARTESIAN = [f"-e -i 100 -l1 -r {weight}" for weight in (0.001, 0.002, 0.005, 0.01, 0.02)]
CARTESIAN += [f"-i 100 -R T:3:0:{weight}" for weight in (0.001, 0.003, 0.01)]
RADIAL = [
    f"-t t -i 100 {penalty}{weight}" for penalty in ("-e -l1 -r ", "-R T:3:0:") for weight in (0.002, 0.006, 0.02)
]
SPOKES, FIRST_STEADY, INSIDE = 13, 4, 0.4


class Bart:
    """Runs BART in a folder of its own."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def put(self, name, tensor, dimensions):
        write(self.folder / name, tensor, dimensions)

    def __call__(self, command):
        return subprocess.run(["bart", *command.split()], cwd=self.folder, check=True, capture_output=True).stdout

    def images(self, name, shape):
        values = np.fromfile(self.folder / f"{name}.cfl", np.complex64).reshape(-1, *shape[::-1])
        return torch.from_numpy(values).mT

    def put_spokes(self, kspace, trajectory):
        """`(T, C, R, M)` along `(T, R, M, 2)`, as `k` and `t`."""
        self.put("k", kspace, (10, 3, 2, 1))
        self.put("t", torch.nn.functional.pad(trajectory, (0, 1)), (10, 2, 1, 0))

    def without_delays(self, kspace, trajectory):
        """The trajectory as its RING corrects it."""
        self.put_spokes(kspace, trajectory)
        down, across, shared = map(float, self("estdelay -R t k").split(b":"))
        step = trajectory[:, :, 1:2] - trajectory[:, :, :1]
        return trajectory + step @ torch.tensor([[down, shared], [shared, across]])


def skyra(data):
    return _cartesian(load_measurements(data / "mri/skyra_phantom.h5"))


def brain(data):
    return _cartesian(load_measurements(data / "mri/brain_raw.cfl"))


def radial_heart(data, whole_spokes=False):
    """A fifth of the samples or of the spokes is hidden beyond the centre.

    BART gets the spokes as they are and our coil maps for those, with which it does better than with its own.
    """
    kspace, nominal = _spokes(data / "mri/radial_heart.npz")
    hidden = torch.rand(kspace.shape[2:], generator=torch.Generator().manual_seed(0)) < HIDDEN
    if whole_spokes:
        hidden = (torch.arange(len(hidden)) % round(1 / HIDDEN) == 2)[:, None]
    hidden = hidden & (nominal[0].norm(dim=2) > CALIBRATION)
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(folder)
        for name, samples in (("whole", kspace), ("shown", kspace.masked_fill(hidden, math.nan))):
            np.savez(bart.folder / name, kspace=samples, trajectory=nominal)
        whole, shown = (load_measurements(bart.folder / f"{name}.npz") for name in ("whole", "shown"))
        x, A = _tracked(shown)
        ours = _held_out(A(x), whole.first()[0], shown.first()[0][0, 0].isnan()), x[0].abs()

        # Its samples are one readout, since it would take a hidden one for a zero.
        bart.put_spokes(kspace[..., ~hidden][:, :, None], nominal[:, ~hidden][:, None])
        plain = load_measurements(bart.folder / "shown.npz", delays=False).first()[1]
        bart.put("maps", plain.coils(x)[0], (10, 3, 0, 1))

        def scored(x, maps):
            return _held_out(NonCartesianMRI(nominal.flatten(0, 2), shown.shape, maps)(x), kspace, hidden), x[0].abs()

        return _best(bart, RADIAL, shown.shape, scored), ours


def radial_phantom(data):
    """The figures are the correlation with the fully sampled image, and the flicker."""
    kspace, nominal = _spokes(file := data / "mri/radial_phantom.npz")
    kept, side = kspace.shape[2] // SPOKES * SPOKES, kspace.shape[3]
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(folder)
        trajectory = bart.without_delays(kspace, nominal)
        A = NonCartesianMRI(trajectory.flatten(0, 2), (side, side))
        reference = A.adjoint(A.precondition(kspace[0].flatten(1))).norm(dim=0)

        def scored(x):
            correlation = np.mean([np.corrcoef(frame.flatten(), reference.flatten())[0, 1] for frame in x])
            steady = x[FIRST_STEADY:, reference > INSIDE * reference.max()]
            return (correlation, 100 * float(steady.std(0, correction=0).mean() / steady.mean())), x[-1]

        by_frame = kspace[0, :, :kept].unflatten(1, (-1, SPOKES)).transpose(0, 1)
        bart.put_spokes(by_frame, trajectory[0, :kept].unflatten(0, (-1, SPOKES)))
        bart("rtnlinv -t t k wide")
        bart(f"resize -c 0 {side} 1 {side} wide x")
        main(["track", str(file), "--spokes", str(SPOKES), "--causal", "-o", f"{folder}/x.npy"])
        return scored(bart.images("x", (side, side)).abs()), scored(torch.from_numpy(np.load(f"{folder}/x.npy")).abs())


def _spokes(file):
    """K-space `(1, C, R, M)`, at a size that suits BART, and its trajectory `(1, R, M, 2)`."""
    stored = np.load(file)
    kspace = torch.from_numpy(stored["kspace"])
    return kspace / kspace.abs().max(), torch.from_numpy(stored["trajectory"]).float()


def _cartesian(scan):
    """A fifth of the samples beyond the centre is hidden. Both sides get the k-space as the reader prewhitened it."""
    kspace = scan.first()[0]
    kspace, (height, width) = kspace / kspace.abs().max(), scan.shape
    sampled = (kspace[0] != 0).any(0)
    hidden = sampled & (torch.rand(scan.shape, generator=torch.Generator().manual_seed(0)) < HIDDEN)
    hidden[
        height // 2 - CALIBRATION : height // 2 + CALIBRATION, width // 2 - CALIBRATION : width // 2 + CALIBRATION
    ] = False
    with tempfile.TemporaryDirectory() as folder:
        bart = Bart(folder)
        np.savez(bart.folder / "shown.npz", kspace=kspace * ~hidden)
        ours, A = _tracked(load_measurements(bart.folder / "shown.npz"))
        bart.put("k", kspace * ~hidden, (10, 3, 0, 1))
        bart("ecalib -m1 k maps")

        def scored(x, maps):
            return _held_out(CartesianMRI(sampled, maps)(x), kspace, hidden), x[0].abs()

        return _best(bart, CARTESIAN, scan.shape, scored), scored(ours, A.coils(ours)[0][0])


def _tracked(scan):
    y, A = scan.first()
    return Tracker(make_filter(choose_filter(A), scan.shape, noise_var=scan.noise_var)).eval().step(y, A)[0], A


def _best(bart, choices, shape, scored):
    """BART's regulariser and its weight are chosen on the hidden samples themselves, which can only flatter it."""
    results = []
    for flags in choices:
        bart(f"pics -S {flags} k maps x")
        results.append(scored(bart.images("x", shape), bart.images("maps", shape)))
    return min(results, key=lambda result: result[0])


def _held_out(predicted, kspace, hidden):
    """In dB. BART has a scale of its own, so each prediction is first scaled to the samples that it saw."""
    predicted = predicted.reshape(kspace.shape)
    seen, shown = predicted[..., ~hidden].flatten(), kspace[..., ~hidden].flatten()
    error = predicted[..., hidden] * torch.vdot(seen, shown) / torch.vdot(seen, seen) - kspace[..., hidden]
    return 20 * math.log10(error.norm() / kspace[..., hidden].norm())
