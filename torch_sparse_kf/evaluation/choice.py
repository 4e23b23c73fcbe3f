"""What `auto` takes for a recording: filters track its first frames, and are scored on readings that were hidden."""

import contextlib
import itertools
import math
from collections.abc import Iterable

import torch
from torch import Tensor

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf.catalog import choose_filter
from torch_sparse_kf.data import Acquisition
from torch_sparse_kf.operators import Operator
from torch_sparse_kf.operators.measured import checked_frame, held_out
from torch_sparse_kf.spec import Candidate, built

_HOLDOUT, _IMAGE_FRAMES, _VECTOR_FRAMES = 0.1, 3, 20
_IMAGE_MARGIN = 10**0.1  # tv-window must win by 1 dB, since it gains less from later frames
_IMAGE_MIN_HIDDEN = 30  # fewer readings could not tell 1 dB from chance
_CLEAR_GAIN = 2.0  # in standard errors
_FEWEST_READINGS = 8  # in a frame; fewer cannot show that a signal is sparse
_LARGEST_DENSE = 1000  # readings and unknowns together, for the filters that factorise a matrix
_DENSE = ("kalman", "spike-slab", "hb-kalman", "homotopy-kalman")
_BASES = [Candidate("rwl1-df", {"basis": basis}) for basis in ("wavelet", "dct")]


def choose_for_recording(recording: Acquisition, *, lag: int = 0, causal: bool = False) -> str:
    """`auto` for a recording: the usual filter, unless a rival clearly predicts hidden readings better.

    The trial tracks the first 3 images or 20 vectors with each filter, with a tenth of their readings hidden.

    Args:
        recording: As `load_measurements` returns it.
        lag: The frames that an estimate may wait for.
        causal: Judge by the first frame alone, as for a live source.

    Examples:
        >>> choose_for_recording(Acquisition.of(torch.ones(1, 2, 3), torch.eye(3)))
        'kalman'
    """
    return str(choose(recording, lag, causal).filter)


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
    return _best(recording, [Candidate("rwl1-df"), *_BASES], causal).arguments.get("basis", "identity")


def choose(recording: Acquisition, lag: int, causal: bool) -> Candidate:
    """As `choose_for_recording`, with the filter's arguments."""
    y, A = recording.first()
    usual = Candidate(choose_filter(A, complex_data=y.is_complex(), lag=lag))
    if usual.filter in ("rwl1-df", "homotopy-kalman") and len(A.in_shape) == 1:
        first, *rivals = _families(A)
        if lag or A.properties.identity or A.out_size < _FEWEST_READINGS:  # hidden readings would tell nothing
            return usual if lag and first.filter == "rwl1-df" else first
        return _best(recording, [first, *rivals], causal)
    if usual.filter != "learned-camera":
        return usual
    # The scene may be unlike any that the weights were trained on.
    rival, frames = Candidate("tv-window"), 1 if causal else min(_IMAGE_FRAMES, recording.length or 1)
    if _HOLDOUT * y.numel() * frames < _IMAGE_MIN_HIDDEN:
        return usual
    own, other = (_misses(recording, each, [1] * frames).square().sum() for each in (usual, rival))
    return rival if _IMAGE_MARGIN * other < own else usual


def _families(A: Operator) -> list[Candidate]:
    """The filters to try on vectors, the usual one first. Each has a guard, for surprises after the trial."""
    names = ["rwl1-df", "spike-slab", "dcs-amp", "homotopy-kalman", "hb-kalman", "kalman", "sparse-kalman"]
    if not _FEWEST_READINGS <= A.out_size < A.in_size:  # nothing has to be sparse
        names = list(dict.fromkeys(["kalman", "view-sharing", "sparse-kalman", *names]))
    is_small = A.out_size + A.in_size <= _LARGEST_DENSE
    return [Candidate(name, {"robust": True}) for name in names if is_small or name not in _DENSE] + _BASES


def _best(recording: Acquisition, candidates: list[Candidate], causal: bool) -> Candidate:
    """The first, unless a paired test shows that the one with the least error is better. Later frames count more."""
    weights = range(1, 2 if causal or recording.length is None else 1 + _VECTOR_FRAMES)
    best, usual = candidates[0], (least := _misses(recording, candidates[0], weights))
    for rival in candidates[1:]:
        with contextlib.suppress(ValueError, MemoryError):  # it cannot take these data
            if (misses := _misses(recording, rival, weights, float(least.norm()))).norm() < least.norm():
                best, least = rival, misses
    return best if (usual - least).sum() > _CLEAR_GAIN * (usual - least).norm() else candidates[0]


@torch.no_grad()
def _misses(recording: Acquisition, candidate: Candidate, weights: Iterable[int], most: float = math.inf) -> Tensor:
    """`|y - A x|` at the hidden readings, times each frame's weight. It stops once their norm is above `most`."""
    y, A = recording.first()
    filter = built(candidate, recording.shape, noise_var=recording.noise_var, lag=0).filter.to(y.device)
    # Under a fixed matrix, a filter that merely recalls a row's last reading would pass for one that found the signal.
    hides_same_rows = len(A.in_shape) == 1 and A.out_size < A.in_size
    random, state, misses = torch.Generator().manual_seed(0), None, torch.zeros(0, dtype=torch.float64)
    with without_status_warnings():
        for weight, (y, A) in zip(weights, itertools.starmap(checked_frame, recording), strict=False):
            hidden = held_out(y, A, _HOLDOUT, random.manual_seed(0) if hides_same_rows else random)
            state = filter(state, y.masked_fill(hidden, math.nan), A)
            if (misses := torch.cat([misses, weight * (y - A(state.x))[hidden].abs().cpu()])).norm() > most:
                break
    return misses
