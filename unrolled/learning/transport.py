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

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from torch_sparse_kf._checks import without_status_warnings
from torch_sparse_kf._tensors import divide
from torch_sparse_kf.dynamics.base import Belief, Inputs
from torch_sparse_kf.filters.bayesian.spike_slab import UNFORESEEN_DEATH, Cavity, mixture_of
from torch_sparse_kf.operators import Dense, Identity
from torch_sparse_kf.solvers.bayesian.evidence import factorise, sparsity_and_quality
from unrolled.layers.spike_slab import UnrolledSpikeSlab
from unrolled.layers.transport import LearnedTransport
from unrolled.learning.recordings import Fitted, Recording

_MOST_ENTRIES, _MOST_WORK = 2**16, 2e9  # of a signal; and M^2 N, the multiply-adds of a sweep
_BATCH, _BATCH_WORK = 8, 5e7  # recordings that are read at once, unless they exceed this work
_REPLAYED_ENTRIES = 2304  # of all the pieces that are replayed at once
_PIECE, _WINDOW = 40, 4  # frames that are tracked from a cold start, and those of one update
_LEAST_KURTOSIS = 6.0  # twice a Gaussian's: half of the entries are active
_FARTHEST, _MOST_MOVES = 8, 48
_READING_SHARE = 0.25  # of the time
_READ_EVERY = 100  # updates, where their number is given
_MOST_HIDDEN = 0.3  # of the rows in training, so that the result also serves fewer measurements
_SHARPEST = 1e4  # the precision of a replayed reading, for active entries of size one
_RATE = 0.01
_TURNED_UNTIL = 0.85  # of the training; the rest learns what depends on the direction, such as a one-way flow
_CHECKS = (0.5, _TURNED_UNTIL, 1.0)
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
    start, shape, random = time.monotonic(), train[0].shape, torch.Generator().manual_seed(seed)
    work = max(0 if each.A is None else each.y.shape[1] ** 2 * math.prod(shape) for each in train)
    if len(shape) > 2 or math.prod(shape) > _MOST_ENTRIES or work > _MOST_WORK:
        return None
    pieces, batch = _pieces(train, random), max(1, min(_BATCH, int(_BATCH_WORK / max(work, 1))))
    if (statistics := _statistics(pieces[:_BATCH], 4 * batch)) is None:
        return None
    density, unit = statistics
    filter = UnrolledSpikeSlab(shape, density=density, slab_var=1.0, seed=seed).to(train[0].y.device)
    reader = _Reader(filter, unit, noise_var, random)
    with torch.no_grad():
        estimates = reader.read_first(pieces[:batch], start + seconds / 2)
    if estimates is None:
        return None
    filter.dynamics = LearnedTransport(shape, moves=_moves(estimates, shape), seed=seed).to(estimates.device)
    optimizers, unread = _optimizers(filter), itertools.cycle(pieces[batch:] + pieces[:batch])

    begun, end = time.monotonic(), start + (1 - 1.5 * _CHECK_SHARE) * seconds
    checks, losses, reading_time, done = list(_CHECKS), iter(list[Tensor]()), 0.0, 0
    best, least_error, frames = None, math.inf, None
    while checks:
        now = time.monotonic()
        progress = 1.0 if now >= end else (now - begun) / (end - begun) if updates is None else done / updates
        if progress >= checks[0]:
            errors = reader.hidden_errors(validation[:batch], frames, now + _CHECK_SHARE * seconds, seed)
            checks, frames = [each for each in checks if each > progress], len(errors)
            if (error := float(errors.nanmean())) < least_error:
                best, least_error = copy.deepcopy(filter), error
            continue
        is_due = reading_time < _READING_SHARE * (now - begun) if updates is None else (done + 1) % _READ_EVERY == 0
        if is_due and progress < _TURNED_UNTIL:
            reader.read(list(itertools.islice(unread, min(batch, len(pieces)))), end)
            reading_time += time.monotonic() - now
        if (loss := next(losses, None)) is None:
            losses = _losses(filter, reader.replayed(turned=progress < _TURNED_UNTIL), random)
            loss = next(losses)
        done += 1
        _descend(filter, optimizers, loss, _RATE * min(done / 10, 1.0, 1.5 * (1 - progress)))
    if best is None:
        return None
    variance = best.noise_var.value * unit**2 if noise_var is None else noise_var
    best.noise_var.value, best.slab_var.value, best.dynamics.scale = variance, unit**2, unit
    description = f"a learned transport along {len(best.dynamics.moves)} moves, with an unrolled spike-and-slab update"
    return Fitted(best.requires_grad_(False).eval(), description, variance)


class _Reader:
    """Runs the filter on recordings, in units in which an active entry has size one, and stores its readings."""

    def __init__(
        self, filter: UnrolledSpikeSlab, unit: float, noise_var: float | None, random: torch.Generator
    ) -> None:
        self.filter, self.unit, self.random, self.knows_noise = filter, unit, random, noise_var is not None
        filter.noise_var.value = None if noise_var is None else noise_var / unit**2
        self.readings: dict[int, Tensor] = {}  # by piece, (T, 4, N): the cavity to go on from, and the one to predict

    def read_first(self, pieces: list[Recording], deadline: float) -> Tensor | None:
        """With no dynamics yet. It returns the estimates `(B, T, N)`, or `None` if there was no time for them."""
        if not self.knows_noise:  # from above, since too little noise would explain itself by active entries
            power = torch.cat([each.y.flatten() for each in pieces]).div(self.unit).square().nanmean()
            self.filter.noise_var.value = 0.1 * float(power)
            for first in range(6):
                self.read([_cut(each, 2 * first % len(each.y), 2) for each in pieces], deadline, store=False)
        estimates = self.read(pieces, deadline, hidden=0.0)
        return estimates if time.monotonic() < deadline else None

    @torch.no_grad()
    def read(
        self, pieces: list[Recording], deadline: float, hidden: float = _MOST_HIDDEN, store: bool = True
    ) -> Tensor:
        shares = hidden * store * torch.rand(len(pieces), 1, generator=self.random)
        frames, noise = [], []
        for state, errors, shown in self._states(pieces, shares, self.random, deadline):
            frames.append(torch.stack([state.z, state.precision, state.shift], 1).float())
            # MacKay's estimate: the misfit, over the number of readings that no entry absorbs.
            spare = shown.sum(1) - (state.variance * state.precision).sum(1)
            noise.append(divide((errors.nan_to_num() * shown).sum(1), spare))
        if not self.knows_noise and len(found := (each := torch.cat(noise))[each > 0]):
            self.filter.noise_var.value = float(found.median())
        estimates, precision, shift = torch.stack(frames, 1).unbind(2)
        blunted = 1 / (1 + precision / _SHARPEST)
        for b, piece in enumerate(pieces if store else []):
            cavity = target = [precision[b] * blunted[b], shift[b] * blunted[b]]
            if piece.x is not None:
                truth = (piece.x[: len(frames)] / self.unit).float()
                estimates[b, : len(truth)] = truth.nan_to_num()
                target = [_SHARPEST * truth.isfinite(), _SHARPEST * truth.nan_to_num()]
            self.readings[id(piece)] = pad_sequence([*cavity, *target])
        return estimates

    @torch.no_grad()
    def hidden_errors(self, recordings: list[Recording], frames: int | None, deadline: float, seed: int) -> Tensor:
        """Each frame's log error on a fifth of its readings, which the filter is denied; infinite if it diverges."""
        shares, random = torch.full((len(recordings), 1), 0.2), torch.Generator().manual_seed(seed)
        found = []
        for state, errors, shown in itertools.islice(
            self._states(recordings, shares, random, deadline if frames is None else math.inf), frames
        ):
            error = errors.masked_fill(shown, torch.nan).nanmean(1).add(1e-12).log().nanmean()
            found.append(error if state.x.isfinite().all() else error.new_tensor(math.inf))
        return torch.stack(found)

    def replayed(self, *, turned: bool) -> Tensor:
        """Some stored readings `(T, B, 4, N)`, each `turned` or mirrored at random."""
        stored, shape = list(self.readings.values()), self.filter.shape
        entries = _symmetries(torch.arange(math.prod(shape), device=stored[0].device).view(shape))
        count = max(1, min(16, _REPLAYED_ENTRIES // math.prod(shape)))
        chosen = torch.randint(len(stored), (count,), generator=self.random).tolist()
        turns = torch.randint(len(entries) if turned else 1, (count,), generator=self.random).tolist()
        return pad_sequence([stored[b][..., entries[turn].flatten()] for b, turn in zip(chosen, turns, strict=True)])

    def _states(
        self, recordings: list[Recording], shares: Tensor, random: torch.Generator, deadline: float
    ) -> Iterator:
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
    return Recording(*(part[first : first + length] if isinstance(part, Tensor) else part for part in recording))


def _pieces(recordings: list[Recording], random: torch.Generator) -> list[Recording]:
    """In random order. The last piece of a recording overlaps the one before, so that it is as long."""
    firsts = [(each, t) for each in recordings for t in range(0, len(each.y), _PIECE)]
    pieces = [_cut(each, max(0, min(t, len(each.y) - _PIECE)), _PIECE) for each, t in firsts]
    pieces = [each for each in pieces if each.y.nan_to_num().any()]
    return [pieces[index] for index in torch.randperm(len(pieces), generator=random)]


def _statistics(pieces: list[Recording], frames: int) -> tuple[float, float] | None:
    """The share of active entries and their root mean square, or `None` if the signal is not sparse.

    The whitened back-projection of a frame holds the share `s = M / N` of each entry, and Gaussian crosstalk. Its
    kurtosis is `3 + s^2 (k - 3)` if the signal's is `k`, and `k = 3 / density` for Gaussian amplitudes.
    """
    sums = torch.zeros(5, dtype=torch.float64)
    for piece in pieces:
        for t in range(0, len(piece.y), max(1, 2 * _PIECE // frames)):
            read = piece.y[t].isfinite()
            white = y = piece.y[t, read].double()
            if not y.any():
                continue
            power, share = y.square().mean(), y.new_ones(())
            if piece.A is not None:
                A = piece.A[t, read].double()[None]
                leverage, back = sparsity_and_quality(A, y[None], factorise(A @ A.mT, 1e-6 * A.square().mean(2)))
                white = back[leverage > 0] / leverage[leverage > 0].sqrt()
                power, share = back.square().sum() / leverage.sum(), leverage[leverage > 0].mean()
            excess = (white / white.square().mean().sqrt()).pow(4).mean() - 3
            sums += torch.stack([power * excess, power * share**2, power, torch.ones_like(power), share]).cpu()
    excess, weight, power, count, share = sums.tolist()
    if not weight or (kurtosis := 3 + excess / weight) < _LEAST_KURTOSIS:
        return None
    return 3 / kurtosis, math.sqrt(power / count * kurtosis / 3)


def _symmetries(grid: Tensor, *, square: bool = True) -> list[Tensor]:
    """The grid itself, and then its mirror images and turns that keep its shape."""
    turned = [grid, grid.T] if square and grid.ndim == 2 and grid.shape[0] == grid.shape[1] else [grid]
    flips = [(), (0,)] if grid.ndim == 1 else [(), (0,), (1,), (0, 1)]
    return [each.flip(axes) for each in turned for axes in flips]


def _moves(estimates: Tensor, shape: tuple[int, ...]) -> list[list[int]]:
    """The nearest moves, and those that stand out in the least-squares kernel that takes a frame to the next."""
    sizes, axes = estimates.abs().cpu(), tuple(range(-len(shape), 0))
    spectra = torch.fft.fftn((sizes - sizes.mean(2, keepdim=True)).unflatten(2, shape), dim=axes)
    cross, power = (spectra[:, 1:] * spectra[:, :-1].conj()).sum((0, 1)), spectra.abs().square().sum((0, 1))
    kernel = torch.fft.ifftn(cross / (power + 0.1 * power.mean())).real.nan_to_num()
    reaches = [min(_FARTHEST, (side - 1) // 2) for side in shape]
    moves = torch.stack(torch.meshgrid([torch.arange(-r, r + 1) for r in reaches], indexing="ij"), -1)
    shares = torch.stack(_symmetries(kernel[moves.unbind(-1)], square=len(set(shape)) == 1)).amax(0)
    distance = moves.abs().amax(-1)
    ranked = (shares * (distance > 0)).flatten().sort(descending=True).values
    least = max(6 * kernel.abs().median(), 0.1 * ranked[0], *ranked[_MOST_MOVES : _MOST_MOVES + 1])
    return moves[(shares > least) | (distance <= 1)].tolist()


def _losses(filter: UnrolledSpikeSlab, readings: Tensor, random: torch.Generator) -> Iterator[Tensor]:
    """Track readings `(T, B, 4, N)`, and yield each window's negative log-likelihood of them.

    Each counts twice: under the prediction, and under that given its neighbours. A few frames in a row are hidden from
    the filter and still predicted, which teaches it to forecast.
    """
    (T, B), zeros = readings.shape[:2], torch.zeros_like(readings[0, :, 0])
    first, length = torch.randint(2 * T, (B,), generator=random), torch.randint(1, 7, (B,), generator=random)
    density, death = filter.density(zeros), zeros.new_tensor(UNFORESEEN_DEATH)
    belief, memory, loss = Belief(zeros, zeros, zeros), None, zeros.new_zeros(())
    for t, frame in enumerate(readings):
        shown = ((t < first) | (t >= first + length)).to(zeros)[:, None]
        cavity, target = Cavity(shown * frame[:, 0], shown * frame[:, 1]), Cavity(frame[:, 2], frame[:, 3])
        predicted, memory = filter.dynamics.predict(belief, memory, Inputs(t))
        prior = mixture_of(predicted, death * density if t else density, death, zeros + 1, zeros)
        conditional = filter.in_context(prior, cavity)
        loss = loss - sum(each.log_joint(target).logsumexp(0).sum() for each in (prior, conditional))
        belief = Belief(*conditional.given(cavity).marginals())
        if (t + 1) % _WINDOW == 0 or t + 1 == T:
            yield loss / (B * _WINDOW)
            belief, memory, loss = Belief(*(each.detach() for each in belief)), memory.detach(), zeros.new_zeros(())


def _optimizers(filter: UnrolledSpikeSlab) -> list[torch.optim.Optimizer]:
    """Muon for the hidden layers, and Adam for the rest."""
    hidden, rest = [], []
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
