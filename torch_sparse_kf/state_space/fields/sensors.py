"""Where to put a few sensors."""

import torch

from torch_sparse_kf._checks import check_count
from torch_sparse_kf.state_space.fields.filter import FieldKalman
from torch_sparse_kf.tracker import Tracker

_EXCHANGES = 3  # rounds


@torch.no_grad()
def choose_sensors(model: Tracker | FieldKalman, budget: int) -> list[int]:
    """The sites whose readings most reduce the squared error of a field, summed over all its sites.

    Each is added where it removes the most variance, and then exchanged if another removes more beside the rest.

    Args:
        model: A `FieldKalman` or its tracker, as `fit_field` and `learn_dynamics` return them.
        budget: How many sites to choose. They are numbered as in the flattened field.

    Examples:
        >>> one, ones, mode = torch.ones(1, 1), torch.ones(3), torch.tensor([[1.0], [3.0], [2.0]])
        >>> choose_sensors(FieldKalman(0 * ones, mode, 0.9 * one, one, one, ones, 0 * ones, 0 * ones), 1)
        [1]
    """
    field = model.filter if isinstance(model, Tracker) else model
    if not isinstance(field, FieldKalman):
        raise TypeError(f"sensors are chosen for a model of sites, such as fit_field's; got {type(field).__name__}")
    check_count("budget", budget)
    if budget > len(field.mean):
        raise ValueError(f"the budget is {budget} sensors, but there are only {len(field.mean)} sites")
    parts = field.mean, field.modes, field.season, field.initial_var, field.leftover_var + field.noise_var
    mean, modes, season, P, local = (part.cpu().double() for part in parts)
    K = len(field.F)
    # An error in a power of the value counts by the square of its slope.
    weight = (mean + season.flatten(0, 1) @ modes.T).abs().pow(2 / field.power - 2).mean(0)
    modes, P = modes[:, :K], P[:K, :K]
    cost, own = modes.T @ (weight[:, None] * modes), weight * local

    def best_beside(others: list[int]) -> int:
        rows = modes[others] / local[others, None].sqrt()
        covariance = modes @ torch.linalg.solve(torch.eye(K) + P @ rows.T @ rows, P)  # of each site with the modes
        modal = (covariance * modes).sum(1)
        variance = modal + local
        unread = cost - modes[others].T @ (weight[others, None] * modes[others])
        removed = ((covariance @ unread * covariance).sum(1) + own * (modal + variance)) / variance
        return int(removed.index_fill(0, torch.tensor(others, dtype=torch.long), -1).argmax())

    chosen: list[int] = []
    for _ in range(budget):
        chosen.append(best_beside(chosen))
    for _ in range(_EXCHANGES * budget):
        chosen = [*chosen[1:], best_beside(chosen[1:])]
    return chosen
