"""A beating heart from 13 golden-angle spokes a frame and 8 coils, with error bars."""

import torch

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import beating_heart
from torch_sparse_kf.evaluation import nmse, side_by_side
from torch_sparse_kf.operators import NonCartesianMRI, golden_angle_spokes, ring_coils

shape, frames = (64, 64), 8
x = beating_heart(frames, shape)[None].to(torch.complex64)
A = NonCartesianMRI(golden_angle_spokes(shape, frames, 13), shape, ring_coils(shape, 8))  # sensitivities, then a NUFFT
y = torch.stack([A.at(t)(x[:, t]) for t in range(frames)], 1)

shared = Tracker(make_filter("view-sharing", shape))(y, A)
learned = Tracker(make_filter("auto", shape, operator=A))(y, A, record=["std"])

errors = {"view sharing": nmse(shared.x, x).mean().item(), "auto": nmse(learned.x, x).mean().item()}
pictures = {"truth": x, "view sharing": shared.x, "auto": learned.x, "its error bars, times 40": 40 * learned.std}
side_by_side("radial_mri.png", {name: each[0, -1:].abs() for name, each in pictures.items()})
