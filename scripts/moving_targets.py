"""Twenty moving targets on 576 pixels, from 80 measurements a frame: what a prediction is worth."""

from torch_sparse_kf import BPDN, BPDNDF, RWL1DF, Tracker
from torch_sparse_kf.data import moving_targets
from torch_sparse_kf.evaluation import error_over_time, nmse

scene = moving_targets(frames=40)
filters = {
    "BPDN, each frame alone": BPDN(),
    "BPDN-DF": BPDNDF(dynamics=scene.dynamics, distance="l1"),
    "RWL1-DF": RWL1DF(dynamics=scene.dynamics),
}
curves = {name: nmse(Tracker(step)(scene.y, scene.A).x, scene.x)[0] for name, step in filters.items()}
errors = {name: curve[20:].mean().item() for name, curve in curves.items()}
error_over_time(curves).savefig("moving_targets.png")
