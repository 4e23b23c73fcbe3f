"""Gradient delays of a radial scan, from the centre of k-space, where its spokes overlap.

A delay moves every sample of a spoke whose step through k-space is `d` by `S d`, for one symmetric matrix `S` in
samples (Rosenzweig, Holme and Uecker, 2019). An object within the field of view makes samples at `k` and `l` correlate
as `sinc(k - l)`, and only the right `S` makes the spokes agree with that. The estimate maximises this likelihood.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.scans.frames import Frame

_RADIUS = 4.0  # cycles per field of view; further out, spokes hardly overlap
_SAMPLES_A_SPOKE = 10
_FEWEST_SPOKES, _MOST_SPOKES, _GROUPS = 3, 32, 4  # spokes in a group, which sees one image
_MODEL_ERRORS = (0.1, 1e-3)  # of a sample's power. The first makes the likelihood's peak broad enough to find
_STARTS = np.linspace(-2.5, 2.5, 11)  # samples, along each axis
_CLEARLY_BETTER = 1 / 3  # of the disagreement; if more is left, its cause is something else that delays only mimic
_NEGLIGIBLE = 0.02  # samples


class _Spoke(NamedTuple):
    """Its central samples' `values` `(n, C)`, their nominal `places` `(n, 2)`, and its step at each, `(n, 2)`."""

    values: Tensor
    places: Tensor
    steps: Tensor


class GradientDelays:
    """A running estimate, from about the first hundred spokes."""

    def __init__(self) -> None:
        self._groups: list[list[_Spoke]] = [[]]
        self._estimate: Tensor | None = None
        self._is_stale = False

    @property
    def is_full(self) -> bool:
        return len(self._groups) > _GROUPS

    def add(self, frame: Frame) -> None:
        """Readouts that are not whole spokes through the centre are passed over."""
        if self.is_full or frame.trajectory is None or (steps := frame.spacing()) is None:
            return
        # The strongest slice speaks for all, since they share the gradients.
        data = frame.data[squared(frame.data.nan_to_num()).flatten(1).sum(1).argmax()]
        for index in torch.linspace(0, len(steps) - 1, min(len(steps), _MOST_SPOKES)).round().long():
            places, values = frame.trajectory[index].double(), data[:, index].T.to(torch.complex128)
            near = places.norm(dim=1) <= _RADIUS
            if near.any() and not (near[0] or near[-1]):
                kept = (near & values.isfinite().all(1)).nonzero()[:: -(-int(near.sum()) // _SAMPLES_A_SPOKE), 0]
                self._groups[-1].append(_Spoke(values[kept], places[kept], steps[index].double().expand(len(kept), 2)))
                self._is_stale = True
        if 2 * len(self._groups[-1]) > _MOST_SPOKES:
            self._groups.append([])

    def estimate(self) -> Tensor | None:
        """`S` `(2, 2)`, down and across; `None` unless it clearly makes the spokes agree."""
        if self._is_stale:
            groups = (group for group in self._groups if len(group) >= _FEWEST_SPOKES)
            joined = [_Spoke(*map(torch.cat, zip(*group, strict=True))) for group in groups]
            self._estimate, self._is_stale = _most_likely([each for each in joined if each.values.any()]), False
        return self._estimate


def _most_likely(groups: list[_Spoke]) -> Tensor | None:
    def residuals(entries: np.ndarray, model_error: float) -> np.ndarray:
        return np.concatenate([_whitened(group, _symmetric(entries), model_error) for group in groups])

    def disagreement(entries: np.ndarray) -> float:
        return np.square(residuals(entries, _MODEL_ERRORS[-1])).sum()

    if not groups:
        return None
    starts = (np.array([down, across, 0]) for down in _STARTS for across in _STARTS)
    found = min(
        starts, key=lambda entries: np.square(_whitened(groups[0], _symmetric(entries), _MODEL_ERRORS[0])).sum()
    )
    for model_error in _MODEL_ERRORS:
        found = scipy.optimize.least_squares(residuals, found, ftol=1e-3, gtol=None, max_nfev=12, args=[model_error]).x
    if np.abs(found).max() < _NEGLIGIBLE or disagreement(found) > _CLEARLY_BETTER * disagreement(np.zeros(3)):
        return None
    return _symmetric(found).float()


def _whitened(group: _Spoke, delays: Tensor, model_error: float) -> np.ndarray:
    """Residuals whose sum of squares falls as the likelihood rises, whatever the size of the samples."""
    places = group.places + group.steps @ delays
    covariance = torch.sinc(places[:, None] - places).prod(2) + model_error * torch.eye(len(places))
    root = torch.linalg.cholesky(covariance)
    values = torch.view_as_real(group.values / group.values.norm()).flatten(1)
    return (
        (torch.linalg.solve_triangular(root, values, upper=False) * root.diagonal().log().mean().exp())
        .flatten()
        .numpy()
    )


def _symmetric(entries: np.ndarray) -> Tensor:
    return torch.from_numpy(entries[[[0, 2], [2, 1]]])
