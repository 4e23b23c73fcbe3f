"""Learn how a sparse scene moves, from its measurements alone.

Expectation propagation turns a frame's `y` into a noisy reading of each entry, its cavity. The gradient of the frame's
log evidence is that of `sum_i log p(reading_i | prior_i)` with the readings held fixed. So training alternates as EM
does: the filter reads some recordings, and the networks then learn to predict the stored readings. No gradient passes
through a matrix, and stored readings can be replayed many times, turned and mirrored.
"""

import contextlib
import copy
import itertools
import math
import time
from collections.abc import Iterator
from typing import cast

import torch
from torch import Generator, Tensor, nn
from torch.nn.utils.rnn import pad_sequence
from torch.utils._pytree import tree_map_only

from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import Belief, Inputs
from torch_sparse_kf.filters.bayesian.spike_slab import UNFORESEEN_DEATH, Cavity, Marginals, mixture_of
from torch_sparse_kf.solvers.bayesian.evidence import factorise, sparsity_and_quality
from unrolled.layers.transport import LearnedTransport, UnrolledSpikeSlab
from unrolled.learning.recordings import Fitted, Recording, pieces, tracked

_MOST_ENTRIES, _MOST_WORK = 2**16, 2e9  # of a signal; and M^2 N, the multiply-adds of a sweep
_LEAST_KURTOSIS = 6.0  # twice a Gaussian's, as when half of the entries are active
_FARTHEST, _MOST_MOVES = 8, 48
_BATCH, _BATCH_WORK = 8, 5e7  # recordings that are read at once, unless they exceed this work
_REPLAYED_ENTRIES = 2304  # of all the pieces that are replayed at once
_PIECE, _WINDOW = 40, 4  # frames that are tracked from a cold start, and those of one update
_READING_SHARE = 0.25  # of the time
_READ_EVERY = 100  # updates, where their number is given
_MOST_HIDDEN = 0.3  # of the rows in training, so that the result also serves fewer measurements
_SHARPEST = 1e4  # the precision of a replayed reading, for active entries of size one
_RATE = 0.01
_TURNED_UNTIL = 0.85  # of the training; the rest learns what depends on the direction, such as a one-way flow
_CHECKS = (0.5, _TURNED_UNTIL, 1.0)  # when to validate
_CHECK_SHARE = 0.03  # of the time, for each


@torch.enable_grad()
def fit_transport(
    train: list[Recording],
    validation: list[Recording],
    *,
    noise_var: float | None,
    seconds: float,
    seed: int,
    updates: int | None = None,
) -> Fitted | None:
    """An `UnrolledSpikeSlab` with a `LearnedTransport`, or `None` if the signal is too large, or is not sparse.

    It trains for `seconds`, or for so many `updates` if that is sooner, and keeps the weights that validate best.
    """
    start, shape, random = time.monotonic(), train[0].shape, Generator().manual_seed(seed)
    work = max(0 if each.A is None else each.y.shape[1] ** 2 * math.prod(shape) for each in train)
    if len(shape) > 2 or math.prod(shape) > _MOST_ENTRIES or work > _MOST_WORK:
        return None
    parts = [each for each in pieces(train, _PIECE, random) if each.y.nan_to_num().any()]
    batch = max(1, min(_BATCH, int(_BATCH_WORK / max(work, 1))))
    if (statistics := density_and_size(parts[:_BATCH], stride=2 * _BATCH // batch)) is None:
        return None
    density, unit = statistics
    filter = UnrolledSpikeSlab(shape, density=density, slab_var=1.0, seed=seed).to(train[0].y.device)
    reader = _Reader(filter, unit, noise_var, random)
    try:
        estimates = reader.read_first(parts[:batch], start + seconds / 2)
    except TimeoutError:
        return None
    filter.dynamics = transport = LearnedTransport(shape, moves=moves_in(estimates, shape), seed=seed)
    optimizers, unread = _optimizers(filter.to(estimates.device)), itertools.cycle(parts[batch:] + parts[:batch])

    begun, end = time.monotonic(), start + (1 - 1.5 * _CHECK_SHARE) * seconds
    checks, losses, reading_time, done = list(_CHECKS), iter(list[Tensor]()), 0.0, 0
    candidates: list[tuple[dict[str, Tensor], Tensor]] = []
    while checks:
        now = time.monotonic()
        progress = 1.0 if now >= end else (now - begun) / (end - begun) if updates is None else done / updates
        if progress >= checks[0]:
            errors = reader.hidden_errors(validation[:batch], now + _CHECK_SHARE * seconds, seed)
            candidates.append((copy.deepcopy(filter.state_dict()), errors))
            checks = [each for each in checks if each > progress]
            continue
        is_due = reading_time < _READING_SHARE * (now - begun) if updates is None else (done + 1) % _READ_EVERY == 0
        if is_due and progress < _TURNED_UNTIL:
            with contextlib.suppress(TimeoutError):
                reader.read(list(itertools.islice(unread, min(batch, len(parts)))), end, _MOST_HIDDEN)
            reading_time += time.monotonic() - now
        if (loss := next(losses, None)) is None:
            losses = _losses(filter, reader.replayed(turned=progress < _TURNED_UNTIL), random)
            loss = next(losses)
        done += 1
        _descend(filter, optimizers, loss, _RATE * min(done / 10, 1.0, 1.5 * (1 - progress)))

    frames = min(len(errors) for _, errors in candidates)
    if not (stable := [(weights, errors) for weights, errors in candidates[::-1] if not errors.isinf().any()]):
        return None
    filter.load_state_dict(min(stable, key=lambda each: float(each[1][:frames].nanmean()))[0])
    noise_var = cast(float, filter.noise_var.value) * unit**2
    filter.noise_var.value, filter.slab_var.value, transport.scale = noise_var, unit**2, unit
    filter.calibrated = True  # its variances were fitted to the data, over gaps too
    description = f"a learned transport along {len(transport.moves)} moves, with an unrolled spike-and-slab update"
    return Fitted(filter.requires_grad_(False).eval(), description, noise_var)


def density_and_size(recordings: list[Recording], stride: int) -> tuple[float, float] | None:
    """The share of active entries and their root mean square, from every `stride`th frame; `None` if it is not sparse.

    A frame's whitened back-projection holds the share `s = M / N` of each entry, and crosstalk. Its kurtosis exceeds
    that of a random direction, `3 M / (M + 2)`, by about `s^2 (k - 3)`, where the signal's is `k = 3 / density`.
    """
    frames = []
    for recording in recordings:
        for t in range(0, len(recording.y), stride):
            read = recording.y[t].isfinite()
            if not (y := recording.y[t, read].double()).any():
                continue
            back, leverage = y, torch.ones_like(y)
            if recording.A is not None:
                A = recording.A[t, read].double()[None]
                leverage, back = sparsity_and_quality(A, y[None], factorise(A @ A.mT, 1e-6 * A.square().mean(2)))
                back, leverage = back[leverage > 0], leverage[leverage > 0]
            energies, rank = back.square() / leverage, leverage.sum()
            excess = energies.square().mean() / energies.mean().square() - 3 * rank / (rank + 2)
            frames.append(torch.stack([back.square().sum() / rank, excess, leverage.mean()]))
    if not frames:
        return None
    power, excess, share = torch.stack(frames).unbind(1)
    kurtosis = 3 + float((power * excess).sum() / (power * share.square()).sum())
    return (3 / kurtosis, math.sqrt(power.mean() * kurtosis / 3)) if kurtosis >= _LEAST_KURTOSIS else None


def _symmetries(grid: Tensor, shape: tuple[int, ...]) -> list[Tensor]:
    """A grid itself, and then its images under the mirrorings and turns that keep a signal's `shape`."""
    turned = [grid, grid.T] if len(shape) == 2 and shape[0] == shape[1] else [grid]
    flips = [(), (0,)] if len(shape) == 1 else [(), (0,), (1,), (0, 1)]
    return [each.flip(axes) for each in turned for axes in flips]


def moves_in(estimates: Tensor, shape: tuple[int, ...]) -> list[list[int]]:
    """The nearest moves, and those that stand out in the least-squares kernel from one estimate to the next.

    `estimates` are `(B, T, N)`. The moves are closed under the `_symmetries`.
    """
    sizes, axes = estimates.abs().cpu(), tuple(range(-len(shape), 0))
    spectra = torch.fft.fftn((sizes - sizes.mean(2, keepdim=True)).unflatten(2, shape), dim=axes)
    cross, power = (spectra[:, 1:] * spectra[:, :-1].conj()).sum((0, 1)), spectra.abs().square().sum((0, 1))
    kernel = torch.fft.ifftn(cross / (power + 0.1 * power.mean())).real.nan_to_num()
    reaches = [min(_FARTHEST, (side - 1) // 2) for side in shape]
    moves = torch.stack(torch.meshgrid([torch.arange(-reach, reach + 1) for reach in reaches], indexing="ij"), -1)
    shares, distance = torch.stack(_symmetries(kernel[moves.unbind(-1)], shape)).amax(0), moves.abs().amax(-1)
    ranked = (shares * (distance > 0)).flatten().sort(descending=True).values
    by_chance = 6 * kernel.abs().median()  # four deviations
    least = max(by_chance, 0.1 * ranked[0], *ranked[_MOST_MOVES : _MOST_MOVES + 1])
    return moves[(shares > least) | (distance <= 1)].tolist()


class _Reader:
    """Runs the filter on recordings, in units in which an active entry has size one, and stores its readings."""

    def __init__(self, filter: UnrolledSpikeSlab, unit: float, noise_var: float | None, random: Generator) -> None:
        self.filter, self.unit, self.random, self.knows_noise = filter, unit, random, noise_var is not None
        filter.noise_var.value = None if noise_var is None else noise_var / unit**2
        self.readings: dict[int, Tensor] = {}  # by piece, (T, 4, N): the cavity to go on from, and the one to predict

    def read_first(self, parts: list[Recording], deadline: float) -> Tensor:
        """With no dynamics yet. A noise level is approached from above: too low a one would make all entries active."""
        if not self.knows_noise:
            power = torch.cat([each.y.flatten() for each in parts]).div(self.unit).square().nanmean()
            self.filter.noise_var.value = 0.1 * float(power)
            for first in range(0, 12, 2):
                self.read([each.cut(first % len(each.y), 2) for each in parts], deadline, 0.0)
                self.readings.clear()
        return self.read(parts, deadline, 0.0)

    def read(self, parts: list[Recording], deadline: float, most_hidden: float) -> Tensor:
        """Store their readings, and update the noise level. It returns the estimates `(B, T, N)`, or the truth."""
        frames, noise_vars, shares = [], [], most_hidden * torch.rand(len(parts), 1, generator=self.random)
        for state, y, A, hidden in tracked(self.filter, self._scaled(parts), shares, self.random, deadline):
            frames.append(torch.stack([state.z, state.precision, state.shift], 1).float())
            # MacKay's estimate: the misfit, over the number of readings that no entry absorbs.
            misses = (y - A(state.x)).masked_fill(hidden, math.nan)
            spare = misses.isfinite().sum(1) - (state.variance * state.precision).sum(1)
            noise_vars.append(divide(misses.square().nansum(1), spare))
        if not self.knows_noise and (found := torch.cat(noise_vars)).any():
            self.filter.noise_var.value = float(found[found > 0].median())
        estimates, precision, shift = torch.stack(frames, 1).unbind(2)
        blunting = 1 / (1 + precision / _SHARPEST)
        for b, piece in enumerate(parts):
            cavity = target = [precision[b] * blunting[b], shift[b] * blunting[b]]
            if piece.x is not None:
                truth = (piece.x / self.unit).float()
                estimates[b, : len(truth)] = truth.nan_to_num()
                target = [_SHARPEST * truth.isfinite(), _SHARPEST * truth.nan_to_num()]
            self.readings[id(piece)] = pad_sequence([*cavity, *target])
        return estimates

    def hidden_errors(self, recordings: list[Recording], deadline: float, seed: int) -> Tensor:
        """Each frame's log error on a fifth of its readings, which the filter is denied; infinite if it diverges."""
        found, share, random = [], torch.tensor([[0.2]]), Generator().manual_seed(seed)
        with contextlib.suppress(TimeoutError):
            for state, y, A, hidden in tracked(self.filter, self._scaled(recordings), share, random, deadline):
                error = (y - A(state.x)).where(hidden, math.nan).square().nanmean(1).add(1e-12).log().nanmean()
                found.append(float(error) if state.x.isfinite().all() else math.inf)
        return torch.tensor(found)

    def replayed(self, *, turned: bool) -> Tensor:
        """Some stored readings `(T, B, 4, N)`, each `turned` or mirrored at random."""
        stored, shape = list(self.readings.values()), self.filter.shape
        orders = _symmetries(torch.arange(math.prod(shape), device=stored[0].device).view(shape), shape)
        count = max(1, min(_BATCH, _REPLAYED_ENTRIES // math.prod(shape)))
        chosen = torch.randint(len(stored), (count,), generator=self.random).tolist()
        turns = torch.randint(len(orders) if turned else 1, (count,), generator=self.random).tolist()
        return pad_sequence([stored[b][..., orders[turn].flatten()] for b, turn in zip(chosen, turns, strict=True)])

    def _scaled(self, recordings: list[Recording]) -> list[Recording]:
        return [each._replace(y=each.y / self.unit, x=None) for each in recordings]


def _losses(filter: UnrolledSpikeSlab, readings: Tensor, random: Generator) -> Iterator[Tensor]:
    """Track readings `(T, B, 4, N)`, and yield each window's negative log-likelihood of them.

    Each counts twice: under the prediction, and under that given its neighbours. A few frames in a row are hidden from
    the filter and still predicted, which teaches it to forecast.
    """
    (T, B), zeros = readings.shape[:2], torch.zeros_like(readings[0, :, 0])
    first, length = torch.randint(2 * T, (B,), generator=random), torch.randint(1, 7, (B,), generator=random)
    density, slab_var, death = filter.density(zeros), filter.slab_var(zeros), zeros.new_tensor(UNFORESEEN_DEATH)
    belief, memory, loss = Belief(zeros, zeros, zeros), None, zeros.new_zeros(())
    for t, frame in enumerate(readings):
        shown = ((t < first) | (t >= first + length)).to(zeros)[:, None]
        cavity, target = Cavity(shown * frame[:, 0], shown * frame[:, 1]), Cavity(frame[:, 2], frame[:, 3])
        predicted, memory = filter.dynamics.predict(belief, memory, Inputs(t))
        prior = mixture_of(cast(Marginals, predicted), death * density if t else density, death, slab_var, zeros)
        conditional = filter.in_context(prior, cavity, slab_var)
        loss = loss - sum(each.log_joint(target).logsumexp(0).sum() for each in (prior, conditional))
        belief = Belief(*conditional.given(cavity).marginals())
        if (t + 1) % _WINDOW == 0 or t + 1 == T:
            yield loss / (B * _WINDOW)
            (belief, memory), loss = tree_map_only(Tensor, Tensor.detach, (belief, memory)), zeros.new_zeros(())


def _optimizers(filter: UnrolledSpikeSlab) -> list[torch.optim.Optimizer]:
    """Muon for the hidden layers, and Adam for the rest."""
    hidden, rest = list[Tensor](), list[Tensor]()
    for name, parameter in filter.named_parameters():
        is_hidden = name.endswith("weight") and not name.endswith(("steering.weight", "correction.weight"))
        (hidden if is_hidden else rest).append(parameter)
    return [torch.optim.Muon(hidden, weight_decay=0.1, momentum=0.9), torch.optim.Adam(rest, betas=(0.9, 0.99))]


def _descend(filter: UnrolledSpikeSlab, optimizers: list[torch.optim.Optimizer], loss: Tensor, rate: float) -> None:
    loss.backward()
    if nn.utils.clip_grad_norm_(filter.parameters(), 1.0).isfinite():
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = rate
            optimizer.step()
    filter.zero_grad()
