"""A new network inside each stage of the learned imager, trained for a few steps on generated video."""

import torch
from torch import nn

from torch_sparse_kf import Tracker
from torch_sparse_kf.data import generated_scene
from torch_sparse_kf.evaluation import nmse, side_by_side
from torch_sparse_kf.operators import Noiselet
from unrolled import LearnedImager


class Dilated(nn.Module):
    """A residual block that sees further than the default's one convolution."""

    def __init__(self, channels):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv2d(channels, channels, 3, padding=2, dilation=2), nn.GELU())

    def forward(self, features):
        return features + self.layers(features)


torch.manual_seed(0)
tracker, A = Tracker(LearnedImager(stages=3, channels=16, passes=1, network=Dilated)), Noiselet((32, 32))


def tracked(seeds):
    x = torch.stack([generated_scene(2, (32, 32), seed) for seed in seeds])
    return tracker(torch.stack([A.at(t)(x[:, t]) for t in range(2)], 1), A).x, x


untrained, x = tracked([1000])
optimizer = torch.optim.Adam(tracker.parameters(), 3e-3)
for step in range(40):
    optimizer.zero_grad()
    nmse(*tracked(range(4 * step, 4 * step + 4))).log().mean().backward()
    optimizer.step()

estimates = {"untrained": untrained.detach(), "after 40 steps": tracked([1000])[0].detach()}
errors = {name: nmse(each, x).mean().item() for name, each in estimates.items()}
side_by_side("own_stage_network.png", {name: each[0, -1:] for name, each in ({"truth": x} | estimates).items()})
