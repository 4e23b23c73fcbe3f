"""One call from measurements to a tracker: it fits each family of dynamics, and keeps the one that validates best."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf import RWL1, Filter, KalmanFilter, SpikeSlab, Tracker
from torch_sparse_kf._checks import check_count, check_positive, without_status_warnings
from torch_sparse_kf._tensors import squared
from unrolled.learning.fields import fit_sites
from unrolled.learning.linear import fit_linear
from unrolled.learning.recordings import Arrays, Fitted, Recording, from_arrays, from_files, operator_of, split
from unrolled.learning.transport import fit_transport
from unrolled.training.batches import Files

_HIDDEN_SHARE = 0.1  # of the validation readings, by which an estimate is judged without the truth
_MOST_SCORED_FRAMES = 600  # of short recordings; a long one is scored whole, so that a divergence shows
_LINEAR_SHARE = 0.3  # of the time
_SCORING_SHARE = 0.04  # of the time, for each filter that is scored
_NEAR_NOISE = 3.0  # a prediction whose error is within this factor of the noise leaves nothing to learn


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
    minutes: float = 5.0,
    seed: int = 0,
    say: Callable[[str], object] = print,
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
    deadline = _deadline(minutes)
    recordings = from_arrays(y, A, x, shape)
    held_out = None if validation is None else from_arrays(*validation, None, shape)
    return _chosen(*split(recordings, held_out), noise_var, deadline, seed, say)


def learn_from_files(
    data: Files,
    val: Files | None,
    *,
    reading: Mapping[str, Any],
    minutes: float,
    seed: int,
    say: Callable[[str], object],
) -> Tracker:
    """`learn_dynamics` for measurement files, or folders of them."""
    deadline = _deadline(minutes)
    recordings, noise_var = from_files(data, reading)
    return _chosen(
        *split(recordings, None if val is None else from_files(val, reading)[0]), noise_var, deadline, seed, say
    )


def _deadline(minutes: float) -> float:
    check_positive("minutes", minutes)
    return time.monotonic() + 60 * minutes


def _chosen(
    train: list[Recording],
    validation: list[Recording],
    noise_var: float | None,
    deadline: float,
    seed: int,
    say: Callable[[str], object],
) -> Tracker:
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    check_count("seed", seed, minimum=0)
    seconds = deadline - time.monotonic()
    scored = _affordable(validation)
    scores: dict[Fitted, Score] = {}

    def fit(family: Callable[..., Fitted | None], share: float) -> None:
        left = min(share * seconds, deadline - time.monotonic() - _SCORING_SHARE * seconds)
        if left > 0 and (found := family(train, validation, noise_var=noise_var, seconds=left, seed=seed)):
            scores[found] = _score(found.filter, scored, seed)

    is_sites = train[0].A is None
    if is_sites:
        plain = _score_of_holding(train, scored, seed)
    else:
        for found in _without_dynamics(noise_var):
            scores[found] = _score(found.filter, scored, seed, time.monotonic() + _SCORING_SHARE * seconds)
        plain = Score(*map(min, zip(*scores.values(), strict=True)))
    fit(fit_sites, 1.0) if is_sites else fit(fit_linear, _LINEAR_SHARE)
    if not any(score.ahead < _NEAR_NOISE * found.noise_var for found, score in scores.items()):
        fit(fit_transport, 1.0)
    if not (stable := [found for found, score in scores.items() if math.isfinite(score.hidden)]):
        raise ValueError("no model could be fitted in the time; give more minutes, or fewer or smaller recordings")
    best = min(stable, key=lambda found: scores[found].hidden)
    for sentence in _report(best, scores[best], plain, noise_var):
        say(sentence)
    return Tracker(best.filter).requires_grad_(False).eval()


def _without_dynamics(noise_var: float | None) -> Iterator[Fitted]:
    """The filters to beat: for a sparse signal that lasts, for one that does not, and for a dense signal."""
    filters: dict[str, Filter] = {
        "a spike-and-slab filter": SpikeSlab(noise_var),
        "reweighted l1 on each frame": RWL1(noise_var=noise_var, basis="identity"),
        "a Kalman filter": KalmanFilter(noise_var=noise_var),
    }
    for name, filter in filters.items():
        yield Fitted(filter, f"no dynamics, since none helped, and {name}", noise_var or 0.0)


def _affordable(validation: list[Recording]) -> list[Recording]:
    count = max(1, int((torch.tensor([len(each.y) for each in validation]).cumsum(0) <= _MOST_SCORED_FRAMES).sum()))
    return validation[:count]


def _hidden(recording: Recording, seed: int) -> Tensor:
    """The readings to hide, `(T, M)`. The first quarter of the frames lets a filter settle, and is not scored."""
    drawn = torch.rand(recording.y.shape, generator=torch.Generator().manual_seed(seed)) < _HIDDEN_SHARE
    drawn[: len(drawn) // 4] = False
    return drawn.to(recording.y.device) & recording.y.isfinite()


@torch.no_grad()
def _score(filter: Filter, recordings: list[Recording], seed: int, deadline: float = math.inf) -> Score:
    """On the frames that it tracks in time. It is infinite for a filter that diverges, or is too large to run."""
    estimated, predicted = [], []
    with without_status_warnings(), contextlib.suppress(MemoryError):
        for estimate, prediction in _readings(filter, recordings, seed):
            estimated.append(estimate)
            predicted.append(prediction)
            if time.monotonic() > deadline:
                break
    if not estimated:
        return Score(math.inf, math.inf, math.inf)
    return _errors(torch.cat(estimated), torch.cat(predicted), recordings, seed)


def _readings(filter: Filter, recordings: list[Recording], seed: int) -> Iterator[tuple[Tensor, Tensor]]:
    """What each frame's estimate and prediction would read, when the filter is denied the hidden readings."""
    for recording in recordings:
        state = None
        for t, y in enumerate(recording.y.masked_fill(_hidden(recording, seed), torch.nan)):
            A = operator_of(recording, t)
            predicted = torch.zeros_like(y) if state is None else A(filter.predict(filter.given(state)).x)[0]
            state = filter(state, y[None], A)
            yield A(state.x)[0], predicted


def _score_of_holding(train: list[Recording], recordings: list[Recording], seed: int) -> Score:
    """Sites with no dynamics: the better of each site's training mean, and its last reading."""
    readings = torch.cat([each.y for each in train])
    mean, held = readings.nanmean(0).nan_to_num(float(readings.nanmean())), []
    for recording in recordings:
        last = mean
        for y in recording.y.masked_fill(_hidden(recording, seed), torch.nan):
            held.append(last)
            last = torch.where(y.isnan(), last, y)
    guesses = torch.cat(held), mean.repeat(len(held))
    return Score(*map(min, zip(*(_errors(each, each, recordings, seed) for each in guesses), strict=True)))


def _errors(estimated: Tensor, predicted: Tensor, recordings: list[Recording], seed: int) -> Score:
    """The guesses may cover only the first readings. Their errors are then scaled to the power of all."""
    y = torch.cat([each.y.flatten() for each in recordings]).double()
    hidden = torch.cat([_hidden(each, seed).flatten() for each in recordings])
    power, y, hidden = squared(y[hidden]).mean(), y[: len(estimated)], hidden[: len(estimated)]

    def error(guess: Tensor) -> float:
        share = squared(y - guess)[hidden].sum() / squared(y[hidden]).sum()
        return float((power * share).nan_to_num(math.inf, math.inf))

    return Score(error(estimated), error(predicted), float(power))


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
