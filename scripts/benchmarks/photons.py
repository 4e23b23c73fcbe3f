"""Photon counts against the plain inverse, on 16 frames of 64x64. It takes `CLIP [FILTER]`."""

import sys

import torch

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import Clip, Sensing
from torch_sparse_kf.metrics import psnr

CASES = [("hadamard", 4096), ("hadamard", 65536), ("pixel-mask", 2), ("pixel-mask", 20)]

clip, name = Clip(sys.argv[1], frames=16, shrink=4, crop=64), (sys.argv[2:] or ["auto"])[0]
for operator, photons in CASES:
    sensing = Sensing(operator=operator, rate=1, photons=photons, dark=0.01 * photons)
    truths, readings, operators = zip(*sensing.simulate(clip), strict=True)
    # Every pattern is measured, so this is the inverse transform of the counts.
    plain = [A.adjoint(A.precondition(y)) for y, A in zip(readings, operators, strict=True)]
    tracker = Tracker(make_filter(name, clip.shape, noise_var=1.0, operator=operators[0]))
    with torch.no_grad():
        tracked = [estimate.x for estimate in tracker.stream(zip(readings, operators, strict=True))]
    inverse, ours = (psnr(torch.stack(x, 1), torch.stack(truths, 1), data_range=2)[0] for x in (plain, tracked))
    print(f"{operator}, {photons}: inverse {inverse.mean():.1f} dB, first {ours[0]:.1f}, all frames {ours.mean():.1f}")
