"""Moving points under a blur. Knowing that light is never negative sharpens them."""

import torch

from torch_sparse_kf import BPDN, Tracker
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.evaluation import nmse, side_by_side
from torch_sparse_kf.operators import Convolution
from torch_sparse_kf.solvers import NonNegative

x = moving_targets(frames=2).x.abs().unflatten(2, (24, 24))
taps = torch.exp(-((torch.arange(9) - 4) ** 2) / 4)
A = Convolution(torch.outer(taps, taps) / taps.sum() ** 2, (24, 24))
y = A(x) + 1e-3 * torch.randn(x.shape, generator=torch.Generator().manual_seed(0))

filters = {"l1": BPDN(1e-5, basis="identity"), "non-negative": BPDN(1e-5, basis="identity", penalty=NonNegative())}
estimates = {name: Tracker(step)(y, A).x for name, step in filters.items()}

errors = {name: nmse(each, x).mean().item() for name, each in estimates.items()}
pictures = {"truth": x, "blurred, times 8": 8 * y} | estimates
side_by_side("deblurring.png", {name: each[0, -1:] for name, each in pictures.items()}, levels=(-0.3, 1.5))
