"""For a compiled CPU kernel under your torch code."""

from torch_sparse_kf._kernels.dispatch import as_array, kernel, run_split, use_kernels, wants_gradient
from torch_sparse_kf._kernels.pointers import at
from torch_sparse_kf._kernels.winograd import convolve
from torch_sparse_kf.operators.base import array_maps

__all__ = ["array_maps", "as_array", "at", "convolve", "kernel", "run_split", "use_kernels", "wants_gradient"]
