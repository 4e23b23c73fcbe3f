"""Gradient delays of a radial scan, from where its spokes cross (RING; Rosenzweig, Holme and Uecker, 2019).

A delay moves every sample of a spoke whose step through k-space is `d` by `S d`, for one symmetric matrix `S` in
samples. Two spokes measure the same value where they cross, so the crossings that the data show give `S`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._tensors import squared
from torch_sparse_kf.data.scans.frames import Frame

_REACH, _FINE = 3.0, 16  # samples on each side of the centre that are searched, and points to a sample
_MARGIN = 6  # samples that a spoke must have on each side of the centre
_NEIGHBOURS = 6  # earlier spokes to pair with; few, since the object may move
_STEEP = 0.5  # the least sine of the angle between two spokes
_ENOUGH_PAIRS, _FEWEST_PAIRS = 256, 3
_REFINEMENTS = 4
_CLEARLY_BETTER = 0.5  # the delays must leave no more than this of the mismatch at the crossings
_NEGLIGIBLE = 0.02  # samples


class _Spoke(NamedTuple):
    """Its point `nearest` to the centre and its `step`, `(2,)`; and `values` `(points, C)` along it from there."""

    nearest: Tensor
    step: Tensor
    values: Tensor


class GradientDelays:
    """A running estimate, from the first few hundred spokes."""

    def __init__(self) -> None:
        self._recent: list[_Spoke] = []
        self._pairs: list[tuple[_Spoke, _Spoke]] = []
        self._offsets = torch.linspace(-_REACH, _REACH, round(2 * _REACH * _FINE) + 1, dtype=torch.float64)

    @property
    def is_full(self) -> bool:
        return len(self._pairs) >= _ENOUGH_PAIRS

    def add(self, frame: Frame) -> None:
        """Readouts that are not whole spokes through the centre are passed over."""
        if frame.trajectory is None or (steps := frame.spacing()) is None:
            return
        # The strongest slice speaks for all, since they share the gradients.
        data = frame.data[squared(frame.data.nan_to_num()).flatten(1).sum(1).argmax()]
        for samples, start, step in zip(data.unbind(1), frame.trajectory[:, 0].double(), steps.double(), strict=True):
            centre, count = float(-start @ step / (step @ step)), samples.shape[1]
            if self.is_full or not _MARGIN <= centre <= count - 1 - _MARGIN:
                continue
            if not samples[:, round(centre) - _MARGIN : round(centre) + _MARGIN].isfinite().all():
                continue
            weights = torch.sinc(centre + self._offsets[:, None] - torch.arange(count)).to(torch.complex128)
            self._pair(_Spoke(start + centre * step, step, weights @ samples.nan_to_num().to(weights).T))

    def estimate(self) -> Tensor | None:
        """`S` `(2, 2)`, down and across; `None` unless it clearly makes the spokes agree."""
        if len(self._pairs) < _FEWEST_PAIRS:
            return None
        first, second = (_Spoke(*map(torch.stack, zip(*side, strict=True))) for side in zip(*self._pairs, strict=True))
        # The spokes cross at the offsets `nominal + slopes @ s` along each, for the three entries `s` of `S`.
        inverse = torch.stack([first.step, -second.step], 2).inverse()
        nominal = (inverse @ (second.nearest - first.nearest)[..., None])[..., 0]
        down, across = (second.step - first.step).unbind(1)
        slopes = inverse @ torch.stack([down, 0 * down, across, 0 * down, across, down], 1).unflatten(1, (2, 3))

        def mismatch(s: Tensor) -> Tensor:
            one, other = (nominal + slopes @ s).unbind(1)
            return torch.view_as_real(self._at(first.values, one) - self._at(second.values, other)).flatten(1)

        apart = torch.cdist(*(torch.view_as_real(side.values).flatten(2) for side in (first, second)))
        seen = self._offsets[torch.stack(torch.unravel_index(apart.flatten(1).argmin(1), apart.shape[1:]), 1)]
        ring = _least_squares(slopes, seen - nominal, torch.ones_like(seen[:, 0]))
        # With one coil or much noise, spokes also agree where they do not cross. The values themselves settle it.
        starts = (ring, *(delay * ring.new_tensor([1, 1, 0]) for delay in (0, -0.5, 0.5, -1, 1, -2, 2)))
        s = min((_refined(mismatch, start) for start in starts), key=lambda s: _typical(mismatch(s)))
        if s.abs().max() < _NEGLIGIBLE or _typical(mismatch(s)) >= _CLEARLY_BETTER * _typical(mismatch(0 * s)):
            return None
        return s[torch.tensor([[0, 2], [2, 1]])].float()

    def _pair(self, spoke: _Spoke) -> None:
        def sine(other: _Spoke) -> float:
            return float(torch.stack([spoke.step, other.step]).det().abs() / spoke.step.norm() / other.step.norm())

        # Spokes that turn in small steps have no steep neighbour, and go back as far as they must.
        steep = [other for other in self._recent if sine(other) > _STEEP][-_NEIGHBOURS:]
        self._pairs += [(spoke, other) for other in sorted(steep, key=sine)[-2:]]
        self._recent = [*self._recent[-_ENOUGH_PAIRS:], spoke]

    def _at(self, values: Tensor, offsets: Tensor) -> Tensor:
        place = ((offsets + _REACH) * _FINE).clamp(0, len(self._offsets) - 1.001)
        below, pairs = place.long(), torch.arange(len(values))
        return values[pairs, below] + place.frac()[:, None] * (values[pairs, below + 1] - values[pairs, below])


def _refined(mismatch: Callable[[Tensor], Tensor], s: Tensor) -> Tensor:
    """Gauss-Newton steps, in which pairs that disagree far more than the others count for little."""
    nudges = torch.eye(3, dtype=s.dtype) / _FINE
    for _ in range(_REFINEMENTS):
        residual = mismatch(s)
        slopes = torch.stack([(mismatch(s + nudge) - mismatch(s - nudge)) * (_FINE / 2) for nudge in nudges], 2)
        power = residual.square().sum(1)
        s = s - _least_squares(slopes, residual, 1 / (power + 4 * power.median() + 1e-300)).clamp(-0.5, 0.5)
    return s


def _least_squares(slopes: Tensor, targets: Tensor, weights: Tensor) -> Tensor:
    """For `slopes` `(pairs, n, 3)`, `targets` `(pairs, n)` and `weights` `(pairs,)`."""
    scale = (weights / weights.max()).sqrt()[:, None]
    return torch.linalg.pinv((slopes * scale[..., None]).flatten(0, 1), rtol=1e-4) @ (targets * scale).flatten()


def _typical(mismatch: Tensor) -> float:
    return float(mismatch.norm(dim=1).mean() ** 2)
