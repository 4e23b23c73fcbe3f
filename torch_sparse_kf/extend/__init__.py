"""What a filter, solver or operator of your own is built from. `unrolled` uses nothing else of the core's insides."""

from torch_sparse_kf._checks import check_choice, check_count, check_memory, check_positive, check_shape, check_tensor
from torch_sparse_kf._files import PathLike, atomic_output, read_tensors
from torch_sparse_kf._launch import launched
from torch_sparse_kf._parts import arguments_of
from torch_sparse_kf._tensors import (
    cast_like,
    divide,
    energy,
    inner,
    on_parts,
    per_sample,
    root,
    squared,
    without_autocast,
)
from torch_sparse_kf.catalog import LEARNED_NAMES, load_plugins
from torch_sparse_kf.dynamics.base import DynamicsLike, as_dynamics
from torch_sparse_kf.filters.contract.coefficients import follow
from torch_sparse_kf.filters.contract.constant import Constant
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.filters.contract.sparse_filter import SparseFilter
from torch_sparse_kf.filters.contract.state import State
from torch_sparse_kf.filters.contract.suitability import Suitability, Task
from torch_sparse_kf.filters.contract.surprises import Revision
from torch_sparse_kf.filters.l1.base import L1Filter
from torch_sparse_kf.filters.l1.frame import Frame, L1State
from torch_sparse_kf.operators.balance import balanced, fitted_mean
from torch_sparse_kf.operators.behaviour import is_ill_conditioned
from torch_sparse_kf.operators.dense import as_operator
from torch_sparse_kf.operators.measured import held_out, packed, present_in
from torch_sparse_kf.operators.saving import packed_operator, unpacked_operator
from torch_sparse_kf.operators.scale import Scale
from torch_sparse_kf.operators.transforms.basis import Basis, BasisLike
from torch_sparse_kf.solvers.conjugate_gradients import conjugate_gradients
from torch_sparse_kf.solvers.descent import scheduled_descent

__all__ = [
    "LEARNED_NAMES",
    "Basis",
    "BasisLike",
    "Constant",
    "DynamicsLike",
    "Filter",
    "Frame",
    "L1Filter",
    "L1State",
    "PathLike",
    "Revision",
    "Scale",
    "SparseFilter",
    "State",
    "Suitability",
    "Task",
    "arguments_of",
    "as_dynamics",
    "as_operator",
    "atomic_output",
    "balanced",
    "cast_like",
    "check_choice",
    "check_count",
    "check_memory",
    "check_positive",
    "check_shape",
    "check_tensor",
    "conjugate_gradients",
    "divide",
    "energy",
    "fitted_mean",
    "follow",
    "held_out",
    "inner",
    "is_ill_conditioned",
    "launched",
    "load_plugins",
    "on_parts",
    "packed",
    "packed_operator",
    "per_sample",
    "present_in",
    "read_tensors",
    "root",
    "scheduled_descent",
    "squared",
    "unpacked_operator",
    "without_autocast",
]
