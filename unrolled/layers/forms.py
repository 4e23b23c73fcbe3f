"""A classical filter's two forms of fixed length: cut short, and unrolled."""

import copy
from typing import Any

from torch_sparse_kf import Filter, HBKalman, HomotopyKalman
from torch_sparse_kf._checks import check_count
from torch_sparse_kf.solvers import FISTA
from unrolled.layers.hb_kalman import UnrolledHBKalman
from unrolled.layers.solvers import UnrolledFISTA


def unroll(filter: Filter, layers: int = 10) -> Filter:
    """A copy of a classical filter, with trainable constants and with `layers` trainable layers in place of its solver.

    An `HBKalman` becomes an `UnrolledHBKalman`. A filter with a `solver`, such as `BPDNDF`, `RWL1DF` or
    `HomotopyKalman`, gets `UnrolledFISTA`. Its noise variance, basis, dynamics and guard stay, and are not trained.

    Args:
        filter: It is not changed.
        layers: Of each call of the solver. `RWL1DF` makes one call for each reweighting.

    Examples:
        >>> unroll(HomotopyKalman(window=3), layers=4).solver
        UnrolledFISTA(layers=4)
    """
    step = _copied(filter).requires_grad_(False)
    basis = None if step.basis.is_default else step.basis.transform or step.basis.name
    if not isinstance(step, HBKalman):
        step.solver = UnrolledFISTA(layers, thresholds="layer" if basis is None else "subband")
        return step.learn(*(name for name in step.constants() if not name.startswith("dynamics")))
    layered = UnrolledHBKalman(layers, noise_var=step.noise_var.value, basis=basis, dynamics=step.dynamics)
    layered.guard, layered.nonnegative, layered.calibrated = step.guard, step.nonnegative, step.calibrated
    layered.noise_var.gain = step.noise_var.gain
    return layered


def cut_short(filter: Filter, iterations: int) -> Filter:
    """A copy that stops after so many steps of FISTA in each call of its solver, or of HB-Kalman's search."""
    check_count("iterations", iterations)
    if isinstance(step := _copied(filter), HBKalman):
        step.max_iter = iterations
    else:
        step.solver = FISTA(iterations=iterations)
    return step


def _copied(filter: Filter) -> Any:
    if not (isinstance(filter, HBKalman) or (isinstance(filter, Filter) and hasattr(filter, "solver"))):
        advice = "take hb-kalman, or a filter with a solver, such as bpdn-df, rwl1-df or homotopy-kalman"
        raise TypeError(f"{type(filter).__name__} has no unrolled form; {advice}")
    return copy.deepcopy(filter)


def hb_kalman(layers: int = 8, basis: str | None = None) -> Filter:
    return unroll(HBKalman(basis=basis), layers)


def homotopy_kalman(layers: int = 10, window: int = 5, basis: str | None = None) -> Filter:
    return unroll(HomotopyKalman(window=window, basis=basis), layers)
