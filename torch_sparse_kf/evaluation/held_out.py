"""Scoring on a recording that has no ground truth: hide some readings, and see how well an estimate predicts them."""

import collections
import contextlib
import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._checks import status_unspoken
from torch_sparse_kf._tensors import squared, to_device
from torch_sparse_kf.catalog import choose_filter, make_filter
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.evaluation._runs import paired
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.measured import checked_frame, held_out
from torch_sparse_kf.tracker import Estimate, Tracker

HOLDOUT = 0.05
_TRIAL_FRAMES, _TRIAL_HOLDOUT = 3, 0.1
_TRIAL_MARGIN = 10**0.1  # one decibel; the usual choice also has error bars, and gains more from later frames
_TRIAL_READINGS = 30  # hidden ones; fewer could not tell a decibel from chance
_BASIS_FRAMES, _BASIS_READINGS = 8, 2000  # the most that a trial of bases tracks
_SHORTEST_IN_A_BASIS, _FEWEST_FOR_A_BASIS = 32, 10
_BASIS_MARGIN, _WELL_PREDICTED = 2.0, 0.02
RIVALS = {"learned-camera": "tv-window"}
"""What `auto` also tries on a recording, for scenes unlike any that the weights were trained on."""


class Prediction(NamedTuple):
    """One step: its `estimate`, the `seconds` that took, and its hidden readings `(B, M)`, zero elsewhere."""

    estimate: Estimate
    seconds: float
    predicted: Tensor
    measured: Tensor


@dataclasses.dataclass(frozen=True)
class HeldOut:
    """A recording of which the `share` of the readings is hidden. The `seed` chooses which."""

    recording: Acquisition
    share: float = HOLDOUT
    seed: int = 0

    def __post_init__(self) -> None:
        if not 0 < self.share < 1:
            raise ValueError(f"holdout must lie between 0 and 1, got {self.share}")

    def predictions(self, tracker: Tracker, device: torch.device, steps: int | None = None) -> Iterator[Prediction]:
        """Track the first so many `steps`, or all, without the hidden readings."""
        waiting: collections.deque[tuple[Operator, Tensor]] = collections.deque()
        random = torch.Generator().manual_seed(self.seed)

        def shown() -> Iterator[tuple[Tensor, Tensor, Operator]]:
            with contextlib.closing(iter(self.recording)) as frames:
                for y, A in itertools.starmap(checked_frame, itertools.islice(frames, steps)):
                    waiting.append((A, hidden := held_out(y, A, self.share, random)))
                    yield torch.where(hidden, y, 0), y.masked_fill(hidden, math.nan), A

        for estimate, measured, seconds in paired(tracker, shown(), device):
            A, hidden = waiting.popleft()
            yield Prediction(estimate, seconds, A(estimate.x) * hidden.to(device), to_device(measured, device))


@torch.no_grad()
def choose_for_recording(recording: Acquisition, *, lag: int = 0, causal: bool = False) -> str:
    """`auto` for a recording: what `choose_filter` picks, unless a rival clearly predicts hidden readings better.

    The trial tracks the first three frames twice, on the CPU, with a tenth of their readings hidden.

    Args:
        recording: As `load_measurements` returns it.
        lag: The frames that an estimate may wait for.
        causal: Judge by the first frame alone.

    Examples:
        >>> choose_for_recording(Acquisition.of(torch.ones(1, 2, 3), torch.eye(3)))
        'rwl1-df'
    """
    y, A = recording.first()
    usual, steps = choose_filter(A, complex_data=y.is_complex(), lag=lag), 1 if causal else _TRIAL_FRAMES
    if usual not in RIVALS or _TRIAL_HOLDOUT * y.numel() * min(steps, recording.length or steps) < _TRIAL_READINGS:
        return usual

    rival, own = (_error(recording, steps, name)[0] for name in (RIVALS[usual], usual))
    return RIVALS[usual] if _TRIAL_MARGIN * rival < own else usual


@torch.no_grad()
def choose_basis(recording: Acquisition, *, causal: bool = False) -> str:
    """The basis in which a recording of vectors is sparse: "identity", unless another clearly predicts better.

    `rwl1-df` tracks the first frames in each of "identity", "wavelet" and "dct", with a tenth of the readings hidden.

    Args:
        recording: As `load_measurements` returns it, or `Acquisition.of(y, A)`.
        causal: Judge by the first frame alone.

    Examples:
        >>> from torch_sparse_kf.operators import Gaussian
        >>> A, wave = Gaussian(128, rate=0.5), torch.linspace(0, 9, 128).cos()[None]
        >>> choose_basis(Acquisition.of(torch.stack([A.at(t)(wave) for t in range(8)], 1), A)) != "identity"
        True
    """
    y, A = recording.first()
    steps = 1 if causal else min(_BASIS_FRAMES, recording.length or 1, max(1, _BASIS_READINGS // y.numel()))
    is_compressed = len(A.in_shape) == 1 and A.in_size >= _SHORTEST_IN_A_BASIS and A.out_size < A.in_size
    if not is_compressed or _TRIAL_HOLDOUT * y.numel() * steps < _FEWEST_FOR_A_BASIS:
        return "identity"
    own, size = _error(recording, steps, "rwl1-df")
    if own <= _WELL_PREDICTED * size:
        return "identity"
    error, basis = min((_error(recording, steps, "rwl1-df", basis=basis)[0], basis) for basis in ("wavelet", "dct"))
    return basis if _BASIS_MARGIN * error < own else "identity"


def _error(recording: Acquisition, steps: int, name: str, **arguments: Any) -> tuple[float, float]:
    """The energy of what a filter misses of the hidden readings, and of how much those vary."""
    tracker = Tracker(make_filter(name, recording.shape, noise_var=recording.noise_var, **arguments)).eval()
    with status_unspoken():
        found = list(HeldOut(recording, _TRIAL_HOLDOUT).predictions(tracker, recording.first()[0].device, steps))
    measured = torch.cat([each.measured[each.measured != 0] for each in found])
    missed = sum(float(squared(each.predicted - each.measured).sum()) for each in found)
    return missed, float(squared(measured - measured.mean()).sum())
