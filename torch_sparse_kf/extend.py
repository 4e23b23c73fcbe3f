"""What a filter, solver or operator of your own is built from. `unrolled` uses nothing else of the core's insides."""

from torch_sparse_kf._checks import (
    check_choice,
    check_count,
    check_memory,
    check_positive,
    check_shape,
    check_tensor,
    free_to_inspect,
)
from torch_sparse_kf._files import PathLike, atomic_output, read_tensors
from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.pointers import at
from torch_sparse_kf._linalg import solve_factored
from torch_sparse_kf._tensors import cast_like, divide, energy, inner, on_parts, per_sample, root, squared
from torch_sparse_kf.catalog import LEARNED_NAMES, load_plugins
from torch_sparse_kf.dynamics.base import DynamicsLike, as_dynamics
from torch_sparse_kf.dynamics.flow import flow_step, local_mean, resized, shrunk, warp, warp_signal
from torch_sparse_kf.filters._coefficients import coefficient_jacobian, follow, sensing
from torch_sparse_kf.filters._white_noise import white_noise
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.filters.gaussian import check_size, observed_root, running_power
from torch_sparse_kf.filters.l1 import Frame, L1Filter, L1State
from torch_sparse_kf.filters.uncertainty import BasisState, InnovationState
from torch_sparse_kf.operators.balance import balanced, fitted_mean
from torch_sparse_kf.operators.base import array_maps
from torch_sparse_kf.operators.dense import as_operator
from torch_sparse_kf.operators.scale import Scale
from torch_sparse_kf.operators.transforms.basis import Basis, BasisLike
from torch_sparse_kf.solvers._evidence import universal_threshold
from torch_sparse_kf.solvers._gaussian import factorise, sparsity_and_quality, times
from torch_sparse_kf.solvers.descent import scheduled_descent

__all__ = [
    "LEARNED_NAMES",
    "Basis",
    "BasisLike",
    "BasisState",
    "Constant",
    "DynamicsLike",
    "Filter",
    "Frame",
    "InnovationState",
    "L1Filter",
    "L1State",
    "PathLike",
    "Scale",
    "State",
    "array_maps",
    "as_array",
    "as_dynamics",
    "as_operator",
    "at",
    "atomic_output",
    "balanced",
    "cast_like",
    "check_choice",
    "check_count",
    "check_memory",
    "check_positive",
    "check_shape",
    "check_size",
    "check_tensor",
    "coefficient_jacobian",
    "divide",
    "energy",
    "factorise",
    "fitted_mean",
    "flow_step",
    "follow",
    "free_to_inspect",
    "inner",
    "kernel",
    "load_plugins",
    "local_mean",
    "observed_root",
    "on_parts",
    "per_sample",
    "read_tensors",
    "resized",
    "root",
    "run_split",
    "running_power",
    "scheduled_descent",
    "sensing",
    "shrunk",
    "solve_factored",
    "sparsity_and_quality",
    "squared",
    "times",
    "universal_threshold",
    "use_kernels",
    "wants_gradient",
    "warp",
    "warp_signal",
    "white_noise",
]
