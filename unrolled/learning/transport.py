"""Learn how a sparse scene moves, from its measurements alone.

Expectation propagation turns a frame's `y` into a noisy reading of each entry, its cavity. The gradient of the frame's
log evidence is that of `sum_i log p(reading_i | prior_i)` with the readings held fixed. So training alternates as EM
does: the filter reads some recordings, and the networks then learn to predict the stored readings. No gradient passes
through a matrix, and stored readings can be replayed many times, turned and mirrored.
"""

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

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import Belief, Inputs
from torch_sparse_kf.filters.bayesian.spike_slab import UNFORESEEN_DEATH, Cavity, Marginals, mixture_of
from torch_sparse_kf.operators import Dense, Identity
from unrolled.layers.spike_slab import UnrolledSpikeSlab, UnrolledSpikeSlabState
from unrolled.layers.transport import LearnedTransport
from unrolled.learning.recordings import Fitted, Recording
from unrolled.learning.sparse_scenes import density_and_size, moves_in, symmetries

_MOST_ENTRIES, _MOST_WORK = 2**16, 2e9  # of a signal; and M^2 N, the multiply-adds of a sweep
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
    pieces, batch = _pieces(train, random), max(1, min(_BATCH, int(_BATCH_WORK / max(work, 1))))
    if (statistics := density_and_size(pieces[:_BATCH], stride=2 * _BATCH // batch)) is None:
        return None
    density, unit = statistics
    filter = UnrolledSpikeSlab(shape, density=density, slab_var=1.0, seed=seed).to(train[0].y.device)
    reader = _Reader(filter, unit, noise_var, random)
    estimates = reader.read_first(pieces[:batch], start + seconds / 2)
    if time.monotonic() > start + seconds / 2:
        return None
    filter.dynamics = LearnedTransport(shape, moves=moves_in(estimates, shape), seed=seed).to(estimates.device)
    optimizers, unread = _optimizers(filter), itertools.cycle(pieces[batch:] + pieces[:batch])

    begun, end = time.monotonic(), start + (1 - 1.5 * _CHECK_SHARE) * seconds
    checks, losses, reading_time, done = list(_CHECKS), iter(list[Tensor]()), 0.0, 0
    candidates: list[tuple[UnrolledSpikeSlab, Tensor]] = []
    while checks:
        now = time.monotonic()
        progress = 1.0 if now >= end else (now - begun) / (end - begun) if updates is None else done / updates
        if progress >= checks[0]:
            errors = reader.hidden_errors(validation[:batch], now + _CHECK_SHARE * seconds, seed)
            candidates.append((copy.deepcopy(filter), errors))
            checks = [each for each in checks if each > progress]
            continue
        is_due = reading_time < _READING_SHARE * (now - begun) if updates is None else (done + 1) % _READ_EVERY == 0
        if is_due and progress < _TURNED_UNTIL:
            reader.read(list(itertools.islice(unread, min(batch, len(pieces)))), end, _MOST_HIDDEN)
            reading_time += time.monotonic() - now
        if (loss := next(losses, None)) is None:
            losses = _losses(filter, reader.replayed(turned=progress < _TURNED_UNTIL), random)
            loss = next(losses)
        done += 1
        _descend(filter, optimizers, loss, _RATE * min(done / 10, 1.0, 1.5 * (1 - progress)))

    frames = min(len(errors) for _, errors in candidates)
    stable = {each: float(errors[:frames].nanmean()) for each, errors in candidates[::-1] if not errors.isinf().any()}
    return _in_units(min(stable, key=stable.__getitem__), unit) if stable else None


def _in_units(filter: UnrolledSpikeSlab, unit: float) -> Fitted:
    """For data in which an active entry has the size `unit`."""
    transport, noise_var = cast(LearnedTransport, filter.dynamics), cast(float, filter.noise_var.value) * unit**2
    filter.noise_var.value, filter.slab_var.value, transport.scale = noise_var, unit**2, unit
    filter.calibrated = True  # its variances were fitted to the data, over gaps too
    description = f"a learned transport along {len(transport.moves)} moves, with an unrolled spike-and-slab update"
    return Fitted(filter.requires_grad_(False).eval(), description, noise_var)


class _Reader:
    """Runs the filter on recordings, in units in which an active entry has size one, and stores its readings."""

    def __init__(self, filter: UnrolledSpikeSlab, unit: float, noise_var: float | None, random: Generator) -> None:
        self.filter, self.unit, self.random, self.knows_noise = filter, unit, random, noise_var is not None
        filter.noise_var.value = None if noise_var is None else noise_var / unit**2
        self.readings: dict[int, Tensor] = {}  # by piece, (T, 4, N): the cavity to go on from, and the one to predict

    def read_first(self, pieces: list[Recording], deadline: float) -> Tensor:
        """With no dynamics yet. A noise level is approached from above: too low a one would make all entries active."""
        if not self.knows_noise:
            power = torch.cat([each.y.flatten() for each in pieces]).div(self.unit).square().nanmean()
            self.filter.noise_var.value = 0.1 * float(power)
            for first in range(0, 12, 2):
                self.read([_cut(each, first % len(each.y), 2) for each in pieces], deadline, 0.0)
                self.readings.clear()
        return self.read(pieces, deadline, 0.0)

    def read(self, pieces: list[Recording], deadline: float, most_hidden: float) -> Tensor:
        """Store their readings, and update the noise level. It returns the estimates `(B, T, N)`, or the truth."""
        frames, noise_vars = [], []
        shares = most_hidden * torch.rand(len(pieces), 1, generator=self.random)
        for state, errors, shown in self._run(pieces, shares, self.random, deadline):
            frames.append(torch.stack([state.z, state.precision, state.shift], 1).float())
            # MacKay's estimate: the misfit, over the number of readings that no entry absorbs.
            spare = shown.sum(1) - (state.variance * state.precision).sum(1)
            noise_vars.append(divide((errors.nan_to_num() * shown).sum(1), spare))
        if not self.knows_noise and (found := torch.cat(noise_vars)).any():
            self.filter.noise_var.value = float(found[found > 0].median())
        estimates, precision, shift = torch.stack(frames, 1).unbind(2)
        blunting = 1 / (1 + precision / _SHARPEST)
        for b, piece in enumerate(pieces):
            cavity = target = [precision[b] * blunting[b], shift[b] * blunting[b]]
            if piece.x is not None:
                truth = (piece.x[: len(frames)] / self.unit).float()
                estimates[b, : len(truth)] = truth.nan_to_num()
                target = [_SHARPEST * truth.isfinite(), _SHARPEST * truth.nan_to_num()]
            self.readings[id(piece)] = pad_sequence([*cavity, *target])
        return estimates

    def hidden_errors(self, recordings: list[Recording], deadline: float, seed: int) -> Tensor:
        """Each frame's log error on a fifth of its readings, which the filter is denied; infinite if it diverges."""
        found, shares = [], torch.full((len(recordings), 1), 0.2)
        for state, errors, shown in self._run(recordings, shares, Generator().manual_seed(seed), deadline):
            error = errors.masked_fill(shown, torch.nan).nanmean(1).add(1e-12).log().nanmean()
            found.append(torch.where(state.x.isfinite().all(), error, torch.inf))
        return torch.stack(found)

    def replayed(self, *, turned: bool) -> Tensor:
        """Some stored readings `(T, B, 4, N)`, each `turned` or mirrored at random."""
        stored, shape = list(self.readings.values()), self.filter.shape
        orders = symmetries(torch.arange(math.prod(shape), device=stored[0].device).view(shape), shape)
        count = max(1, min(_BATCH, _REPLAYED_ENTRIES // math.prod(shape)))
        chosen = torch.randint(len(stored), (count,), generator=self.random).tolist()
        turns = torch.randint(len(orders) if turned else 1, (count,), generator=self.random).tolist()
        return pad_sequence([stored[b][..., orders[turn].flatten()] for b, turn in zip(chosen, turns, strict=True)])

    @torch.no_grad()
    def _run(
        self, recordings: list[Recording], shares: Tensor, random: Generator, deadline: float
    ) -> Iterator[tuple[UnrolledSpikeSlabState, Tensor, Tensor]]:
        """Each frame's state, its squared errors `(B, M)`, and which readings it was shown. `shares` are hidden."""
        state, shape = None, self.filter.shape
        for t in range(max(len(each.y) for each in recordings)):
            rows = [each.y[t] if t < len(each.y) else each.y[0] * torch.nan for each in recordings]
            y = pad_sequence(rows, batch_first=True, padding_value=torch.nan) / self.unit
            matrices = [each.A[min(t, len(each.A) - 1)] for each in recordings if each.A is not None]
            A = Dense(pad_sequence(matrices, batch_first=True)[:, None], shape) if matrices else Identity(shape).H
            shown = y.isfinite() & (torch.rand(y.shape, generator=random) >= shares).to(y.device)
            with without_status_warnings():
                state = self.filter(state, y.masked_fill(~shown, torch.nan), A)
            yield state, (y - A(state.x)).square(), shown
            if time.monotonic() > deadline:
                return


def _cut(recording: Recording, first: int, length: int) -> Recording:
    (y, A, shape, x), frames = recording, slice(first, first + length)
    return Recording(y[frames], None if A is None else A[frames], shape, None if x is None else x[frames])


def _pieces(recordings: list[Recording], random: Generator) -> list[Recording]:
    """In random order. The last piece of a recording overlaps the one before, so that it is as long."""
    firsts = [(each, t) for each in recordings for t in range(0, len(each.y), _PIECE)]
    pieces = [_cut(each, max(0, min(t, len(each.y) - _PIECE)), _PIECE) for each, t in firsts]
    pieces = [each for each in pieces if each.y.nan_to_num().any()]
    return [pieces[index] for index in torch.randperm(len(pieces), generator=random)]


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
