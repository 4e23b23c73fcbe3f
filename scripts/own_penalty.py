"""A new penalty: the minimax concave one, which shrinks small coefficients and leaves large ones alone."""

import torch

from torch_sparse_kf import BPDN, Tracker
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.evaluation import error_over_time, nmse
from torch_sparse_kf.solvers import Penalty


class MinimaxConcave(Penalty):
    """Firm thresholding: as l1 near zero, and no shrinkage beyond `reach` times the threshold."""

    def __init__(self, reach):
        super().__init__()
        self.reach = reach

    def prox(self, z, thresholds, W):
        shrunk = torch.relu(z.abs() - thresholds) * self.reach / (self.reach - 1)
        return z.sgn() * torch.minimum(shrunk, z.abs())


scene = moving_targets(frames=10)
filters = {"l1": BPDN(0.05), "minimax concave": BPDN(0.05, penalty=MinimaxConcave(200.0))}
curves = {name: nmse(Tracker(step)(scene.y, scene.A).x, scene.x)[0] for name, step in filters.items()}
errors = {name: curve.mean().item() for name, curve in curves.items()}
error_over_time(curves).savefig("own_penalty.png")
