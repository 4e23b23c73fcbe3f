"""The plots of `torch_sparse_kf.evaluation`, under their short path."""

from torch_sparse_kf.evaluation.plots import (
    accuracy_against_time,
    error_against_rate,
    error_maps,
    error_over_time,
    side_by_side,
)

__all__ = ["accuracy_against_time", "error_against_rate", "error_maps", "error_over_time", "side_by_side"]
