"""A new instrument: a sensor that reads every fourth row, and other rows each frame. `auto` finds its tracker."""

import torch

from torch_sparse_kf import Tracker, choose_filter, make_filter
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.evaluation import nmse, side_by_side
from torch_sparse_kf.operators import Operator, PerFrame


class Interlaced(Operator):
    """The forward model is all that an operator needs. Autograd gives its adjoint."""

    def __init__(self, shape, first_row):
        super().__init__(shape, (shape[0] // 4, shape[1]))
        self.first_row = first_row

    def forward(self, x):
        return x[..., self.first_row :: 4, :]


shape, frames = (64, 64), 8
A = PerFrame(lambda t: Interlaced(shape, first_row=(0, 2, 1, 3)[t % 4]))
x = generated_scene(frames, shape, seed=2)[None]
y = torch.stack([A.at(t)(x[:, t]) for t in range(frames)], 1)

picked = choose_filter(A)
estimates = {name: Tracker(make_filter(name, shape))(y, A).x for name in ("view-sharing", "tv-window", picked)}

errors = {name: nmse(each, x)[:, 4:].mean().item() for name, each in estimates.items()}
side_by_side("own_instrument.png", {name: each[0, -1:] for name, each in ({"truth": x} | estimates).items()})
