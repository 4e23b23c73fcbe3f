"""Gradient delays and eddy currents of a radial scan, from the centre of k-space, where its spokes overlap.

A delay moves every sample of a spoke whose step through k-space is `d` by `S d`, for one symmetric matrix `S` in
samples (Rosenzweig, Holme and Uecker, 2019). An eddy current in the main field turns the whole spoke's phase by
`b . d / |d|`. An object within the field of view makes samples at `k` and `l` correlate as `sinc(k - l)`, and only the
right `S` and `b` make the spokes agree with that. The estimate maximises this likelihood.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.scans.raw_data import Frame

_RADIUS = 4.0  # cycles per field of view; further out, spokes hardly overlap
_SAMPLES_A_SPOKE = 10
_FEWEST_SPOKES, _MAX_SPOKES, _GROUPS = 3, 32, 4  # spokes in a group, which sees one image
_ENOUGH_TO_SEARCH = 80  # samples, from about ten spokes
_MODEL_ERRORS = (0.1, 1e-3)  # of a sample's power. The first makes the likelihood's peak broad enough to find
_STARTS = np.linspace(-2.5, 2.5, 11)  # samples, along each axis
_MISFIT_RATIO = 1 / 3  # of the misfit; if more is left, its cause is something that delays only mimic
_ROUGH_FIT = {"ftol": 1e-3, "gtol": None, "max_nfev": 12}
_NEGLIGIBLE = 0.02  # samples, or radians


class GradientErrors(NamedTuple):
    """The `delays` `S` `(2, 2)` in samples and the eddy currents' `phase` `b` `(2,)` in radians, down and across."""

    delays: Tensor
    phase: Tensor

    def corrected(self, values: Tensor, places: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        """Samples without that phase, and where they lie. The axes of `places` and `steps` end those of `values`."""
        angle = functional.normalize(steps, dim=-1) @ self.phase
        return values * torch.polar(torch.ones_like(angle), -angle), places + steps @ self.delays

    def note(self) -> str:
        sizes = f"{self.delays[0, 0]:.2f} samples down and {self.delays[1, 1]:.2f} across"
        sizes += f", and an eddy current's phase of up to {self.phase.norm():.2f} rad" if self.phase.any() else ""
        return f"Corrected gradient delays of {sizes}; --no-delays takes the spokes as they are."


class _Spoke(NamedTuple):
    """Its central samples' `values` `(C, n)`, their nominal `places` `(n, 2)`, and its step at each, `(n, 2)`."""

    values: Tensor
    places: Tensor
    steps: Tensor


class GradientDelays:
    """A running estimate, from about the first hundred spokes."""

    def __init__(self) -> None:
        self._groups: list[list[_Spoke]] = [[]]
        self._estimate: GradientErrors | None = None
        self._fits, self._searched, self._is_stale, self.is_full = list[np.ndarray](), 0, False, False

    def add(self, frame: Frame) -> None:
        """Readouts that are not whole spokes through the centre are passed over."""
        if frame.trajectory is None or (steps := frame.spacing()) is None:
            return
        # The slices share their gradients, so the strongest is enough.
        data = frame.data[squared(frame.data.nan_to_num()).flatten(1).sum(1).argmax()]
        for index in torch.linspace(0, len(steps) - 1, min(len(steps), _MAX_SPOKES)).round().long():
            places, values = frame.trajectory[index].double(), data[:, index].to(torch.complex128)
            near = places.norm(dim=1) <= _RADIUS
            if near.any() and not (near[0] or near[-1]):
                kept = (near & values.isfinite().all(0)).nonzero()[:: -(-int(near.sum()) // _SAMPLES_A_SPOKE), 0]
                step = steps[index].double().expand(len(kept), 2)
                self._groups[-1].append(_Spoke(values[:, kept], places[kept], step))
                self._is_stale = True
        if 2 * len(self._groups[-1]) > _MAX_SPOKES:
            self._groups.append([])
        self.is_full = len(self._groups) > _GROUPS

    def estimate(self) -> GradientErrors | None:
        """`None` unless correcting the errors clearly makes the spokes agree."""
        if not self._is_stale:
            return self._estimate
        parts = (zip(*group, strict=True) for group in self._groups if len(group) >= _FEWEST_SPOKES)
        joined = [_Spoke(torch.cat(values, 1), torch.cat(places), torch.cat(steps)) for values, places, steps in parts]
        joined, self._is_stale = [each for each in joined if each.values.any()], False
        if not joined:
            return None
        if self._searched < min(len(joined[0].places), _ENOUGH_TO_SEARCH):
            starts = (np.array([down, across, 0]) for down in _STARTS for across in _STARTS)
            delays = _fitted(joined, min(starts, key=lambda start: _misfit(start, joined[:1], _MODEL_ERRORS[0])))
            self._fits, self._searched = [delays, _fitted(joined, np.append(delays, [0, 0]))], len(joined[0].places)
        else:  # the search is most of the work, and more spokes only refine what it found
            self._fits = [_fitted(joined, parameters, _MODEL_ERRORS[-1:]) for parameters in self._fits]
        best = np.zeros(3)  # no error, delays alone, or delays and a phase: each must fit clearly better than the last
        for found in self._fits:
            if np.abs(found).max() >= _NEGLIGIBLE and _misfit(found, joined) <= _MISFIT_RATIO * _misfit(best, joined):
                best = found
        self._estimate = _as_errors(best.astype(np.float32)) if best.any() else None
        return self._estimate


def _fitted(groups: list[_Spoke], parameters: np.ndarray, errors: tuple[float, ...] = _MODEL_ERRORS) -> np.ndarray:
    for error in errors:
        parameters = scipy.optimize.least_squares(_residuals, parameters, args=[groups, error], **_ROUGH_FIT).x
    return parameters


def _misfit(parameters: np.ndarray, groups: list[_Spoke], model_error: float = _MODEL_ERRORS[-1]) -> float:
    return np.square(_residuals(parameters, groups, model_error)).sum()


def _residuals(parameters: np.ndarray, groups: list[_Spoke], model_error: float) -> np.ndarray:
    """Their sum of squares falls as the likelihood rises, whatever the size of the samples."""
    errors, residuals = _as_errors(parameters), []
    for values, places in (errors.corrected(*group) for group in groups):
        # torch's own sinc is not vectorised.
        down, across = ((along[:, None] - along).abs_().clamp_(min=1e-9) for along in math.pi * places.T)
        covariance = down.sin() * across.sin() / (down * across)
        covariance.diagonal().add_(model_error)
        root, parts = torch.linalg.cholesky(covariance), torch.view_as_real(values.T).flatten(1)
        whitened = torch.linalg.solve_triangular(root, parts / parts.norm(), upper=False)
        residuals.append((whitened * root.diagonal().log().mean().exp()).flatten())
    return torch.cat(residuals).numpy()


def _as_errors(parameters: np.ndarray) -> GradientErrors:
    """From the diagonal of `S`, its other entry, and any `b`."""
    padded = np.pad(parameters, (0, 5 - len(parameters)))
    return GradientErrors(torch.from_numpy(padded[[[0, 2], [2, 1]]]), torch.from_numpy(padded[3:]))
