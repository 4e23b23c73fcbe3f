"""A position and its velocity from noisy readings with a gap: the Kalman filter, its smoother and their error bars."""

import torch
from matplotlib.figure import Figure

from torch_sparse_kf import KalmanFilter, Tracker

time = torch.arange(120.0)
position = 10 * torch.sin(time / 15)
y = position + torch.randn(120, generator=torch.Generator().manual_seed(0))
y[55:80] = torch.nan  # NaN marks a missing reading

F, A = torch.tensor([[1.0, 1.0], [0.0, 1.0]]), torch.tensor([[1.0, 0.0]])
kalman = KalmanFilter(torch.tensor([0.0, 0.005]), noise_var=1.0, initial_var=100.0, dynamics=F)

figure, errors = Figure((9, 3), dpi=90, layout="constrained"), {}
for axes, name in zip(figure.subplots(1, 2, sharey=True), ("filtered", "smoothed"), strict=True):
    track = Tracker(kalman, smooth=name == "smoothed")(y[None, :, None], A, record=["std"])
    mean, reach = track.x[0, :, 0], 1.645 * track.std[0, :, 0]
    errors[name] = (mean - position).square().mean().item()
    axes.fill_between(time, mean - reach, mean + reach, alpha=0.3)
    axes.plot(time, mean, time, position, "k--", time, y, "k.", markersize=2)
    axes.set(title=f"{name}, with a 90 % interval", xlabel="time")
figure.savefig("kalman_with_gaps.png")
