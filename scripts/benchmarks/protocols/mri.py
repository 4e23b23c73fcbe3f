"""Dynamic MRI. The series are real magnitude images; their phase, coils, sampling and noise are simulated."""

import zlib
from pathlib import Path

import numpy as np
import torch

from protocols import Case
from torch_sparse_kf.metrics import nmse
from torch_sparse_kf.operators import CartesianMRI, NonCartesianMRI, golden_angle_spokes, random_lines, ring_coils

REPORTING, VALIDATION = ("human_cine", "pincat"), ("val_cine",)
FRAMES, FIRST_SCORED = 16, 4
NOISE_SHARE = 1e-3
SCANS = {
    "1 coil, R 4": {"coils": 1, "acceleration": 4},
    "8 coils, R 4, rough phase": {"coils": 8, "acceleration": 4, "rough": True},
    "8 coils, R 8": {"coils": 8, "acceleration": 8},
    "8 coils, 13 spokes": {"coils": 8, "spokes": 13},
}


def cases(data, series=REPORTING):
    """Yield every scan of each series in `data`/mri."""
    for name in series:
        magnitude = torch.from_numpy(np.load(Path(data) / "mri" / f"{name}.npy"))[:FRAMES]
        for scan, settings in SCANS.items():
            yield simulate(f"{name}, {scan}", magnitude, **settings)


def simulate(name, magnitude, *, coils, acceleration=None, spokes=None, rough=False, noise_share=NOISE_SHARE):
    """Scan a series `(T, H, W)`. The name seeds the masks and the noise. With one coil, `y` has no coil axis."""
    frames, *shape = magnitude.shape
    seed = zlib.crc32(name.encode())
    truth = magnitude * torch.exp(1j * phase(magnitude, rough))
    maps = ring_coils(shape, coils) if coils > 1 else None
    if spokes:
        A = NonCartesianMRI(golden_angle_spokes(shape, frames, spokes), shape, maps)
    else:
        A = CartesianMRI(random_lines(shape, frames, acceleration, seed=seed), maps)
    noise_var = noise_share * magnitude.square().mean().item()
    return _scanned(name, truth, A, noise_var)


def along(case, lines):
    """The same series and noise level, scanned along the rows that `LearnedLines.save` wrote to the file `lines`."""
    rows = torch.from_numpy(np.load(lines)).bool()
    maps = ring_coils(case.A.in_shape, case.A.out_shape[0])
    masks = rows[torch.arange(FRAMES) % len(rows), :, None].expand(case.truth[0].shape)
    return _scanned(case.name, case.truth[0], CartesianMRI(masks, maps), case.noise_var)


def _scanned(name, truth, A, noise_var):
    generator, y = torch.Generator().manual_seed(zlib.crc32(name.encode())), []
    for t, frame in enumerate(truth):
        clean = A.at(t)(frame[None])
        noise = noise_var**0.5 * torch.randn(clean.shape, dtype=clean.dtype, generator=generator)
        sampled = A.at(t).observed(clean)
        y.append(clean + (noise if sampled is None else noise * sampled.reshape(clean.shape)))
    return Case(name, truth[None], torch.stack(y, 1), A, noise_var)


def phase(magnitude, rough):
    """In radians, `(H, W)`."""
    u, v = torch.linspace(-1, 1, magnitude.shape[1])[:, None], torch.linspace(-1, 1, magnitude.shape[2])
    smooth = u + 0.7 * v**2 + 0.5 * u * v
    return smooth + 6 * v + torch.sin(9 * u) + 2 * magnitude.mean(0) if rough else smooth


def score(x, truth):
    """The complex NMSE in dB, averaged over the frames from the fifth on."""
    return 10 * nmse(x, truth)[:, FIRST_SCORED:].mean().log10().item()
