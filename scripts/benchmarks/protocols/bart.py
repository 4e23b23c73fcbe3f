"""BART's `pics`, the offline rival: it sees a whole series at once, with spatial and temporal total variation."""

import hashlib
import os
import resource
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from torch_sparse_kf.operators import NonCartesianMRI, golden_angle_spokes

_TIME_AXIS = 10


class Weights(NamedTuple):
    temporal: float
    spatial: float
    rho: float


CARTESIAN = Weights(0.002, 0.001, 0.03)
RADIAL = Weights(0.004, 0.001, 0.03)


def reconstruct(case, cache=None, weights=None):
    """The estimate of an MRI case, and the seconds of processor time that it took. `cache` is a folder for both."""
    radial = isinstance(case.A, NonCartesianMRI)
    temporal, spatial, rho = weights or (RADIAL if radial else CARTESIAN)
    options = f"-w 1 -i 200 -u {rho:g} -C 3 -R T:{2**_TIME_AXIS}:0:{temporal:g} -R T:3:0:{spatial:g}"
    key = hashlib.sha256(f"{case.name} {options} {case.y.abs().mean():.4g}".encode()).hexdigest()[:16]
    stored = cache and Path(cache) / f"{key}.npz"
    if stored and stored.exists():
        with np.load(stored) as result:
            return torch.from_numpy(result["x"]), float(result["seconds"])
    x, seconds = _pics(case, options.split(), radial)
    if stored:
        stored.parent.mkdir(parents=True, exist_ok=True)
        np.savez(stored, x=x, seconds=seconds)
    return torch.from_numpy(x), seconds


def _pics(case, options, radial):
    frames, shape = case.y.shape[1], case.A.in_shape
    maps = case.A.at(0).coils(case.y)[0][0]
    with tempfile.TemporaryDirectory() as folder:
        kspace, sensitivities, trajectory, out = (f"{folder}/{name}" for name in ("k", "maps", "t", "x"))
        write(sensitivities, maps[None], (_TIME_AXIS, 3, 0, 1))
        if radial:
            spokes = case.y.shape[-1] // (2 * max(shape))
            points = golden_angle_spokes(shape, frames, spokes).reshape(frames, spokes, -1, 2)
            write(trajectory, torch.nn.functional.pad(points, (0, 1)), (_TIME_AXIS, 2, 1, 0))
            write(kspace, case.y.reshape(frames, len(maps), spokes, -1), (_TIME_AXIS, 3, 2, 1))
            options = [*options, "-t", trajectory]
        else:
            write(kspace, case.y.reshape(frames, len(maps), *shape), (_TIME_AXIS, 3, 0, 1))
        start = children_seconds()
        environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        subprocess.run(
            ["bart", "pics", *options, kspace, sensitivities, out], check=True, capture_output=True, env=environment
        )
        x = np.fromfile(f"{out}.cfl", np.complex64).reshape(1, frames, *shape[::-1]).swapaxes(2, 3)
        return np.ascontiguousarray(x), children_seconds() - start


def write(stem, tensor, dimensions):
    """Write a tensor whose axes are the given dimensions of BART."""
    sizes = [1] * (_TIME_AXIS + 1)
    for dimension, size in zip(dimensions, tensor.shape, strict=True):
        sizes[dimension] = size
    Path(f"{stem}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sizes))}\n")
    tensor.numpy().astype(np.complex64).transpose(np.argsort(dimensions)[::-1]).tofile(f"{stem}.cfl")


def children_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
