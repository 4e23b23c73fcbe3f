import torch

from torch_sparse_kf import KalmanFilter
from unrolled import LinearDynamics
from unrolled.training.checkpoints import restore_settings


def test_dynamics_that_were_trained_before_the_bound_may_still_grow():
    kalman = KalmanFilter(1.0, 1.0, initial_var=1.0, dynamics=LinearDynamics(2))
    with torch.no_grad():
        kalman.dynamics.change.copy_(0.5 * torch.eye(2))
    restore_settings(kalman, {"version": 2})
    assert kalman.dynamics(torch.ones(1, 2), None, 0)[0].tolist() == [[1.5, 1.5]]
