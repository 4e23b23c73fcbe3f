"""For filters that carry a covariance."""

from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf.filters.contract.coefficients import coefficient_jacobian, sensing
from torch_sparse_kf.filters.kalman.gaussian import check_size, observed_root, running_power
from torch_sparse_kf.filters.kalman.uncertainty import BasisState, InnovationState
from torch_sparse_kf.filters.kalman.white_noise import white_noise
from torch_sparse_kf.solvers.bayesian.evidence import universal_threshold
from torch_sparse_kf.solvers.bayesian.posterior import factorise, sparsity_and_quality, times

__all__ = [
    "BasisState",
    "InnovationState",
    "check_size",
    "coefficient_jacobian",
    "factorise",
    "observed_root",
    "running_power",
    "sensing",
    "solve_factored",
    "sparsity_and_quality",
    "times",
    "universal_threshold",
    "white_noise",
]
