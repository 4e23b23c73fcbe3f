"""One call from measurements to a tracker: it fits each family of dynamics, and keeps the one that validates best."""

import contextlib
import functools
import itertools
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch

from torch_sparse_kf import RWL1, Filter, KalmanFilter, SpikeSlab, Tracker, ViewSharing
from torch_sparse_kf._checks import check_count, check_positive
from unrolled.learning.fields import fit_field
from unrolled.learning.linear import fit_linear
from unrolled.learning.recordings import Arrays, Fitted, Recording, Split, from_arrays, from_files, split, tracked
from unrolled.learning.transport import fit_transport
from unrolled.training.batches import Files

_HIDDEN_SHARE = 0.1  # of the validation readings, by which an estimate is judged without the truth
_MOST_SCORED_FRAMES = 600  # of short recordings; a long one is scored whole, so that a divergence shows
_LINEAR_SHARE = 0.3  # of the time
_SCORING_SHARE = 0.04  # of the time, for each filter that is scored
_NEAR_NOISE = 3.0  # a prediction whose error is within this factor of the noise leaves nothing to learn
Say = Callable[[str], object]


class Score(NamedTuple):
    """Mean squared errors on the validation readings, and the mean square of those."""

    hidden: float  # of the estimate, on readings that it was denied
    ahead: float  # of the prediction, on the next frame's readings
    power: float


def learn_dynamics(
    y: Arrays,
    A: Any = None,
    *,
    x: Arrays | None = None,
    shape: Sequence[int] | None = None,
    validation: tuple[Any, Any] | None = None,
    noise_var: float | None = None,
    field: Mapping[str, Any] | None = None,
    minutes: float = 5.0,
    seed: int = 0,
    say: Say = print,
) -> Tracker:
    """Learn how a real signal moves from its measurements `y_t = A_t x_t + noise`, and return a tracker that knows it.

    It fits linear dynamics, and for a sparse scene a learned transport. Each then tracks the validation data with a
    tenth of its readings hidden, and the one that predicts those best is kept. If none beats a filter with no
    dynamics, that filter is kept. `save_tracker` writes the result.

    Args:
        y: Measurements `(T, M)` or `(B, T, M)`, or a list of sequences of any lengths. NaN marks a missing one.
        A: As a `Tracker` takes it, or a list with one for each sequence. With `None`, `y` reads the signal's own
            entries, such as the sites of a sensor network, and is `(T, *shape)` or `(B, T, *shape)`.
        x: The truth, laid out as `y` is. It is not needed.
        shape: The signal's. Give `(H, W)` for a picture whose `A` holds matrices, and for sites with three axes.
        validation: Another `(y, A)`. By default the last eighth is held out: of the sequences, or of each of a few.
        noise_var: The variance of the measurement noise. By default it is estimated.
        field: With no `A`, options of the field to fix, such as `{"period": 24}`. The others are chosen.
        minutes: The most time to take.
        seed: Of the training, and of the hidden readings.
        say: Gets the sentences that tell what was chosen, and what that gains over no dynamics.

    Examples:
        >>> turn = 0.3 * torch.arange(400.0)[:, None] + torch.arange(6.0)
        >>> y = turn.sin() + 0.05 * torch.randn(400, 6, generator=torch.Generator().manual_seed(0))
        >>> tracker = learn_dynamics(y[:-1], say=len)
        >>> ahead = tracker.forecast(y[None, :-1], torch.eye(6), steps=1)
        >>> torch.allclose(ahead.x[0, 0], turn[-1].sin(), atol=0.1)
        True
    """
    check_positive("minutes", minutes)
    deadline, recordings = time.monotonic() + 60 * minutes, from_arrays(y, A, x, shape)
    held_out = None if validation is None else from_arrays(*validation, None, shape)
    if field and recordings[0].A is not None:
        raise ValueError("a field is learned from readings of the sites themselves; give field or A, but not both")
    return _chosen(split(recordings, held_out), noise_var, deadline, seed, say, field)


def learn_from_files(
    data: Files, val: Files | None, *, reading: Mapping[str, Any], minutes: float, seed: int, say: Say
) -> Tracker:
    """`learn_dynamics` for measurement files, or folders of them."""
    check_positive("minutes", minutes)
    deadline, (recordings, noise_var) = time.monotonic() + 60 * minutes, from_files(data, reading)
    held_out = None if val is None else from_files(val, reading)[0]
    return _chosen(split(recordings, held_out), noise_var, deadline, seed, say)


def _chosen(parts: Split, noise_var: float | None, deadline: float, seed: int, say: Say, field: Any = None) -> Tracker:
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    check_count("seed", seed, minimum=0)
    (train, validation), seconds, scores = parts, deadline - time.monotonic(), dict[Fitted, Score]()
    affordable = sum(end <= _MOST_SCORED_FRAMES for end in itertools.accumulate(len(each.y) for each in validation))
    scored = validation[: max(1, affordable)]

    def fit(family: Callable[..., Fitted | None], share: float) -> None:
        left = min(share * seconds, deadline - time.monotonic() - _SCORING_SHARE * seconds)
        if left > 0 and (found := family(train, validation, noise_var=noise_var, seconds=left, seed=seed)):
            scores[found] = _score(found.filter, scored, seed)

    if train[0].A is None:  # to beat are each site's training mean, and its last reading
        mean = torch.cat([each.y for each in train]).nanmean(0)
        centred = [each._replace(y=each.y - mean.nan_to_num(float(mean.nanmean()))) for each in scored]
        held = _score(ViewSharing(), centred, seed)
        plain = held._replace(hidden=min(held.hidden, held.power))
        fit(functools.partial(fit_field, field or {}), 1.0)
    else:
        for name, filter in (
            ("a spike-and-slab filter", SpikeSlab(noise_var)),  # for a sparse signal that lasts
            ("reweighted l1 on each frame", RWL1(noise_var=noise_var, basis="identity")),  # for one that does not
            ("a Kalman filter", KalmanFilter(noise_var=noise_var)),  # for a dense signal
        ):
            found = Fitted(filter, f"no dynamics, since none helped, and {name}", noise_var or 0.0)
            scores[found] = _score(filter, scored, seed, time.monotonic() + _SCORING_SHARE * seconds)
        plain = Score(*map(min, zip(*scores.values(), strict=True)))
        fit(fit_linear, _LINEAR_SHARE)
    if not any(score.ahead < _NEAR_NOISE * found.noise_var for found, score in scores.items()):
        fit(fit_transport, 1.0)
    if not (stable := [found for found, score in scores.items() if math.isfinite(score.hidden)]):
        raise ValueError("no model could be fitted in the time; give more minutes, or fewer or smaller recordings")
    best = min(stable, key=lambda found: scores[found].hidden)
    for sentence in _report(best, scores[best], plain, noise_var):
        say(sentence)
    return Tracker(best.filter).requires_grad_(False).eval()


@torch.no_grad()
def _score(filter: Filter, recordings: list[Recording], seed: int, deadline: float = math.inf) -> Score:
    """It is infinite for a filter that diverges, or is too large to run."""
    random, share, misses = torch.Generator().manual_seed(seed), torch.tensor([[_HIDDEN_SHARE]]), [torch.empty(3, 0)]
    with contextlib.suppress(MemoryError, TimeoutError):
        for recording in recordings:
            prediction = recording.y.new_zeros(1, *recording.shape)
            for state, y, A, hidden in tracked(filter, [recording], share, random, deadline, len(recording.y) // 4):
                misses.append(torch.stack([y - A(state.x), y - A(prediction), y])[:, hidden].cpu())
                prediction = filter.predict(filter.given(state)).x
    errors = torch.cat(misses, 1).double().square().mean(1)
    if len(misses) <= sum(len(each.y) for each in recordings):  # the frames that it tracked in time stand for all
        errors *= torch.cat([each.y.flatten() for each in recordings]).cpu().double().square().nanmean() / errors[2]
    return Score(*errors.nan_to_num(math.inf, math.inf).tolist())


def _report(best: Fitted, score: Score, plain: Score, noise_var: float | None) -> Iterator[str]:
    def gain(ours: float, theirs: float) -> str:
        decibels = 10 * math.log10(max(theirs, math.ulp(0)) / max(ours, math.ulp(0)))
        return f"{abs(decibels):.1f} dB {'better' if decibels >= 0 else 'worse'}"

    yield f"Chose {best.description}."
    if noise_var is None and best.noise_var:
        yield f"The noise variance is estimated as {best.noise_var:.3g}."
    if math.isfinite(plain.hidden):
        ahead, hidden = gain(score.ahead, min(plain.ahead, plain.power)), gain(score.hidden, plain.hidden)
        yield (
            f"On the validation data it predicts the next frame {ahead} than no dynamics, and hidden readings {hidden}."
        )
