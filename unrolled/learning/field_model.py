"""A field's model for given options, by principal components and least squares; its season; and its gaps."""

import itertools
import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.cluster.vq
import scipy.linalg
import scipy.signal
import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from torch_sparse_kf._tensors import divide
from torch_sparse_kf.filters.kalman.augmented import padded
from torch_sparse_kf.operators import Identity
from torch_sparse_kf.state_space.fields import FieldKalman, raised
from torch_sparse_kf.state_space.inference import companion
from torch_sparse_kf.state_space.model import StateSpace
from torch_sparse_kf.tracker import Tracker

MOST_MODES = 128  # unless more are asked for
_SEASONAL_MODES = 24
_LEAST_UNABSORBED = 0.05
_FLOOR = 1e-6  # the share of a variance below which it is taken for rounding
_PERSISTENCE = 0.5, 0.999  # a leftover that fades faster cannot be told from noise
_ADAPTATION = 0.03  # about thirty frames, which measure a variance to a quarter even from one sensor
_LARGEST_ROOT = 0.9999
_POOLED = 20  # pairs of frames, for which the mean over the sites counts in one site's autocorrelation
_PIECE, _SITES_AT_ONCE = 128, 2048  # the frames, and the sites of a whole batch, that are smoothed together
_NEARLY = 0.7  # a multiple of a period explains as much as it does, and by chance a little more
_REPEATS = 4  # that such a multiple needs, as a week of days is, lest it only memorise the data
_LAGS, _MODES = 4, 16  # of the autoregression that a season must improve on
_NEIGHBOURS = 3, 9  # the harmonics and modes over which a spectrum is averaged


class Options(NamedTuple):
    """What a user may fix, and what the search chooses. The defaults are where it starts."""

    modes: int = 16  # that have dynamics
    order: int = 2  # of their autoregression
    shrinkage: float = 0.3  # from 0, where each mode may depend on all, to 1, where it depends on its own past alone
    period: int = 1  # of the season, in frames
    kinds: int = 1  # of cycles
    power: float = 1.0  # to which the readings are raised
    dof: float = math.inf  # of the innovations
    standardise: bool = False  # whether the modes weigh each site by how little it changes from frame to frame
    recency: float = 0.0  # in each site's mean, the last frame counts exp(recency) times as much as the first
    stable: bool = True  # whether forecasts must stay bounded
    tempering: float = 0.3  # as for `FieldKalman`
    denoising: float = 0.0  # the share of the white noise that the modes might hold, which is put down to the sensors


class Training:
    """Series `(T, N)` with gaps, and a guess at what those hide. The first guess is a straight line across each."""

    def __init__(self, series: list[Tensor], noise_var: float | None) -> None:
        y = torch.cat(series)
        self.lengths, self.read, self.noise_var = [*map(len, series)], y.isfinite(), noise_var
        level = y.nanmean(0)
        level = level.nan_to_num(float(level.nanmean()))
        for part in y.split(self.lengths):
            for site in part.isnan().any(0).nonzero()[:, 0]:
                known = np.flatnonzero(np.isfinite(column := part[:, site].numpy()))
                column[:] = np.interp(np.arange(len(part)), known, column[known]) if len(known) else level[site]
        self.y = y
        self._components: dict[tuple[float, bool], tuple[Tensor, ...]] = {}

    def components(self, options: Options) -> tuple[Tensor, ...]:
        """The mean `(N,)`, the principal components' amplitudes `(T, L)` and modes, and each site's weight in those."""
        if (key := (options.power, options.standardise)) not in self._components:
            u = raised(self.y, options.power)
            u = u - (mean := u.mean(0))
            weight = divide(torch.ones_like(mean), u.diff(dim=0).std(0)) if options.standardise else 1 + 0 * mean
            count = max(MOST_MODES, options.modes)
            left, sizes, _ = torch.svd_lowrank(u * weight, min(count + 16, *u.shape), niter=3)
            sizes = sizes[: min(count, int((sizes > _FLOOR * sizes[0]).sum()))].double() / sizes[0]
            left = left[:, : len(sizes)] * len(u) ** 0.5
            self._components[key] = mean, left * sizes, (u.T @ left) / (len(u) * sizes), weight
        return self._components[key]

    def fitted(self, options: Options) -> FieldKalman:
        mean, z, modes, weight = self.components(options)
        season, usual = z.new_zeros(1, 1, z.shape[1]), torch.zeros_like(z)
        if options.period > 1:
            season, usual = _season(list(z.split(self.lengths)), options.period, options.kinds)
        # The modes are turned, so that the first are those in which the field departs most from its season.
        turn = torch.linalg.eigh((z - usual).T @ (z - usual)).eigenvectors.flip(1)
        K = min(options.modes, len(turn))
        # Of the others, only the few directions that hold most of the season are kept.
        seasonal = torch.linalg.svd(season.flatten(0, 1) @ turn[:, K:], full_matrices=False).Vh
        turn = torch.cat([turn[:, :K], turn[:, K:] @ seasonal[: _SEASONAL_MODES * (options.period > 1)].T], 1)
        sizes = ((z - usual) @ turn).square().mean(0).sqrt().clamp(min=_FLOOR)
        z, usual, season = (part @ turn / sizes for part in (z - usual, usual, season))
        modes, z = (modes @ turn * sizes).to(mean), z[:, :K]
        usual[:, :K] += z
        residual = torch.addmm(raised(self.y, options.power), usual.to(mean), modes.T, alpha=-1).sub_(mean)
        recent = torch.linspace(0, options.recency, len(z)).softmax(0).to(mean)
        mean = mean + recent @ residual + modes[:, :K] @ (recent @ z.to(mean))
        leftover_var, persistence, noise_var = self._leftovers(residual, mean, modes[:, :K], weight)
        windows = _lagged(z.split(self.lengths), options.order + 1).flatten(1)
        moments = windows.T @ windows / len(windows) + _FLOOR * torch.eye(windows.shape[1])
        if options.denoising:
            moments, white = _denoised(moments, modes[:, :K].double(), len(windows), options.denoising)
            noise_var = noise_var + white * (self.noise_var is None)
        dynamics = _autoregression(moments, options)
        parts: Any = mean, modes, *dynamics, leftover_var, persistence, noise_var, season
        parts = [part.to(mean).contiguous() for part in parts]
        field = FieldKalman(*parts, power=options.power, dof=options.dof if math.isfinite(options.dof) else None)
        field.tempering, field.adaptation, field.std_with_noise = options.tempering, _ADAPTATION, self.noise_var is None
        return field

    def fill(self, options: Options, deadline: float, most: int) -> None:
        """Fit and refill in turn. EM converges the more slowly, the more is missing."""
        share = float(self.read.sum() / self.read.numel())
        for _ in range(min(most, math.ceil(4 * (1 - share) / share))):
            if time.monotonic() < deadline:
                self.refill(self.fitted(options), deadline)

    def refill(self, field: FieldKalman, deadline: float) -> None:
        """Draw the gaps from their posterior, as stochastic EM does, by Durbin and Koopman's simulation smoother."""
        size = max(_PIECE, 2 * field.season.shape[1])
        whole = zip(self.y.split(self.lengths), self.read.split(self.lengths), strict=True)
        pieces = [pair for y, read in whole for pair in zip(y.split(size), read.split(size), strict=True)]
        pieces, at_once = [(y, read) for y, read in pieces if not read.all()], max(1, _SITES_AT_ONCE // len(field.mean))
        linear = FieldKalman(**dict[str, Any](field.named_buffers()), dof=field.dof, tempering=field.tempering)
        while (batch := pieces[:at_once]) and time.monotonic() < deadline:
            u = pad_sequence([raised(y, field.power).masked_fill(~read, math.nan) for y, read in batch], True, math.nan)
            simulated = _anomalies(field, *u.shape[:2])
            drawn = simulated + Tracker(linear, smooth=True)(u - simulated, Identity(u.shape[2])).x
            for (y, read), values in zip(batch, raised(drawn, 1 / field.power), strict=True):
                y.copy_(torch.where(read, y, values[: len(y)]))
            pieces = pieces[at_once:]
            self._components.clear()

    def _leftovers(self, residual: Tensor, mean: Tensor, modes: Tensor, weight: Tensor) -> tuple[Tensor, ...]:
        """Each site's leftover variance, persistence and noise variance, from the autocovariance of what was read."""
        residual, count = residual.mul_(self.read), self.read.sum(0)
        variance, modal = divide(residual.square().sum(0), count), modes.square().sum(1)
        # The modes have absorbed a share of each site's own leftover, which is its leverage.
        leverage = torch.linalg.qr(weight[:, None] * modes).Q.square().sum(1)
        unit, variance = variance, variance / (1 - leverage).clamp(min=_LEAST_UNABSORBED)
        # A site that was never read may be like any other.
        variance = torch.where(count > 1, variance, (variance + modal)[count > 1].mean() + mean.var(correction=0))
        floor = _FLOOR * torch.where(modal + variance > 0, modal + variance, (modal + variance).mean())

        def correlation(lag: int) -> Tensor:
            products = divide((residual[lag:] * residual[:-lag]).sum(0), unit)
            pairs = (self.read[lag:] & self.read[:-lag]).sum(0)
            return ((products + _POOLED * divide(products.sum(), pairs.sum())) / (pairs + _POOLED)).clamp(0, 1)

        first = correlation(1)
        if self.noise_var is not None:
            lasting = (variance - self.noise_var).clamp(min=0) + floor
            return lasting, (first * variance / lasting).clamp(max=_PERSISTENCE[1]), 0 * variance + self.noise_var
        persistence = divide(correlation(2), first).maximum(first).clamp(*_PERSISTENCE)
        lasting = variance * (first / persistence).clamp(max=1)
        return lasting + floor, persistence, variance - lasting


def _denoised(moments: Tensor, modes: Tensor, count: int, share: float) -> tuple[Tensor, Tensor]:
    """The moments of `count` windows of lags without a `share` of the sites' white noise, and that share `(N,)`."""
    span, precision, analysis = len(moments) // modes.shape[1], moments.inverse(), torch.linalg.pinv(modes)
    blocks = precision.unflatten(0, (span, -1)).unflatten(2, (span, -1)).diagonal(dim1=0, dim2=2).movedim(2, 0)
    # A site's precision, summed over the lags, is about one over its noise.
    shape = divide(torch.ones_like(modes[:, 0]), (blocks @ analysis * analysis).sum((0, 1)))
    white = torch.block_diag(*[analysis * shape @ analysis.T] * span)
    sizes, axes = (torch.from_numpy(part).flip(-1) for part in scipy.linalg.eigh(white, moments))
    # Noise is the mean of the smallest eigenvalues, as many as lie no further apart than Marchenko and Pastur allow.
    values, rank = 1 / sizes.clamp(min=_FLOOR**2 * sizes[0]), torch.arange(1, len(sizes) + 1)
    means = values.cumsum(0) / rank
    last = int((values - values[0] <= 4 * (rank / count).sqrt() * means).nonzero().max())
    kept = torch.where(rank <= last + 1, means[last], values) - share * means[last]
    return (moments @ axes) * (kept / values) @ (moments @ axes).T, share * means[last] * shape


def _autoregression(moments: Tensor, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """`F`, `Q` and the covariance of the lags, by least squares on moments that are shrunk towards each mode's own."""
    K = len(moments) // (span := options.order + 1)
    moments = moments * (1 - options.shrinkage * (1 - torch.eye(K).repeat(span, span).double()))
    F = torch.linalg.solve(moments[K:, K:], moments[K:, :K]).T
    radius = float(torch.linalg.eigvals(companion(F)).abs().max())
    if options.stable and radius > _LARGEST_ROOT:  # this moves every root inwards by one factor
        F = F * (_LARGEST_ROOT / radius) ** torch.arange(1, span).repeat_interleave(K)
    residual = torch.cat([torch.eye(K), -F], 1)
    return F, residual @ moments @ residual.T, moments[K:, K:]


def _anomalies(field: FieldKalman, batch: int, frames: int) -> Tensor:
    """Readings `(B, T, N)` drawn from the model, less its mean and season."""
    (K, S), rho = field.F.shape, field.persistence
    F, Q = companion(field.F), padded(field.process_var[None], K, S)[0]
    amplitudes = StateSpace(F, torch.eye(1, S), Q, 1.0, initial_var=field.initial_var)
    z = amplitudes.sample(frames, batch=batch, seed=int(torch.randint(2**31, ())))[0][..., :K].to(rho)
    e = field.leftover_var.sqrt() * torch.randn(batch, frames, len(rho), dtype=rho.dtype)
    for t in range(1, frames):
        e[:, t] = rho * e[:, t - 1] + (1 - rho.square()).sqrt() * e[:, t]
    return z @ field.modes[:, :K].T + e + field.noise_var.sqrt() * torch.randn_like(e)


def likely_periods(series: list[Tensor]) -> list[int]:
    """Periods worth a trial. A sharp season shows best in the differences, and a slow one in the series itself."""
    sharp, slow = _strong_periods([z.diff(dim=0) for z in series if len(z) > 1]), _strong_periods(series)
    shortest = sorted({min(periods) for periods in (sharp, slow) if periods})
    basic = [period for period in shortest if period == shortest[0] or period % shortest[0]]
    return basic + [period for period in slow[:1] if period not in basic and _REPEATS * period <= max(map(len, series))]


def is_seasonal(series: list[Tensor], period: int) -> bool:
    """Whether the errors of an autoregression on the first modes recur in each cycle, as those of a wave do not."""
    steps = max(1, period // 4)
    series = [z for z in series if len(z) >= _LAGS + steps]
    windows = _lagged(series, _LAGS + 1)
    F = torch.linalg.lstsq(windows[:, 1:, :_MODES].flatten(1), windows[:, 0], driver="gelsd").solution
    past = _lagged([z[:-steps, :_MODES] for z in series], _LAGS)
    for _ in range(steps):
        past = torch.cat([(forecast := past.flatten(1) @ F)[:, None, :_MODES], past[:, :-1]], 1)
    errors = torch.cat([z[_LAGS + steps - 1 :] for z in series]) - forecast
    phase = torch.cat([each[_LAGS + steps - 1 :] for each in _aligned(series, period)]) % period
    recurring = _folded(errors, phase, period)[phase]
    # By Mallows' Cp, a mean cycle pays on new data if it explains twice what it would by chance.
    return bool(recurring.square().sum() * (len(errors) - period) > 2 * period * (errors - recurring).square().sum())


def _lagged(series: Sequence[Tensor], span: int) -> Tensor:
    """Every `span` frames in a row, `(count, span, L)`, with the latest first."""
    return torch.cat([z.unfold(0, span, 1).flip(2).mT for z in series if len(z) >= span])


def _strong_periods(series: list[Tensor]) -> list[int]:
    """Those whose multiples stand highest above the autocovariance around them, best first. Each fits in twice."""
    size = max(map(len, series))
    spectrum = sum(torch.fft.rfft(z - z.mean(0), 2 * size, dim=0).abs().square().sum(1) for z in series)
    pairs = torch.stack([len(z) - torch.arange(size) for z in series]).clamp(min=0).sum(0)
    covariance = torch.fft.irfft(spectrum)[:size] / pairs
    total, height = covariance.cumsum(0), torch.zeros(size // 2 + 2)
    for period in range(2, size // 2 + 1):
        lags = torch.arange(period, size - (period + 1) // 2 + 1, period)
        around = (total[lags + (period - 1) // 2] - total[lags - period // 2 - 1]) / period
        height[period] = ((covariance[lags] - around) * pairs[lags]).sum() / pairs[lags].sum()
    peaks = scipy.signal.find_peaks(height, height=_NEARLY * float(height.max()))[0]
    return sorted(map(int, peaks), key=lambda period: -height[period])


def _season(series: list[Tensor], period: int, kinds: int) -> tuple[Tensor, Tensor]:
    """The table `(kinds, period, L)`, and its row for each frame of all the series."""
    phases = _aligned(series, period)
    z, phase = torch.cat(series), torch.cat(phases) % period
    unrest = _folded((z - _folded(z, phase, period)[phase]).square().sum(1, keepdim=True), phase, period)
    # Cycles are cut where they differ least, as days do at night.
    phases = [each - each[0] + (each[0] - unrest.argmin()) % period for each in phases]
    firsts = itertools.accumulate((int(each[-1]) // period + 1 for each in phases), initial=0)
    cycle = torch.cat([first + each // period for first, each in zip(firsts, phases, strict=False)])
    phase = torch.cat(phases) % period
    table, usual = _shrunk_means(z, cycle, phase, torch.zeros(int(cycle[-1]) + 1).long(), period)
    if kinds == 1:
        return table, usual
    anomaly = z - table[0, phase]
    departures, more = _shrunk_means(anomaly, cycle, phase, _clustered(anomaly, cycle, phase, kinds, period), period)
    return table + departures, table[0, phase] + more


def _folded(z: Tensor, row: Tensor, rows: int) -> Tensor:
    """The mean of the frames in each row, or zero."""
    return divide(z.new_zeros(rows, z.shape[1]).index_add(0, row, z), row.bincount(minlength=rows)[:, None])


def _aligned(series: list[Tensor], period: int) -> list[Tensor]:
    """Each series' frames, counted from the phase at which it best matches the longer ones."""
    phases = [torch.arange(len(z)) for z in series]
    sums, counts = series[0].new_zeros(period, series[0].shape[1]), series[0].new_zeros(period, 1)
    for index in sorted(range(len(series)), key=lambda index: -len(series[index])):
        z, row = series[index], phases[index] % period
        own, count = torch.zeros_like(sums).index_add(0, row, z), row.bincount(minlength=period)[:, None].to(z)
        table = divide(sums, counts)
        # Minus half the squared distance to the table, at every shift.
        energy = table.square().sum(1, keepdim=True)
        spectra = [torch.fft.rfft(torch.cat(pair, 1), dim=0) for pair in ((own, count), (table, -energy / 2))]
        shift = int(torch.fft.irfft((spectra[0].conj() * spectra[1]).sum(1), period).argmax())
        phases[index], sums, counts = phases[index] + shift, sums + own.roll(shift, 0), counts + count.roll(shift, 0)
    return phases


def _clustered(z: Tensor, cycle: Tensor, phase: Tensor, kinds: int, period: int) -> Tensor:
    """Each cycle's kind, by k-means on the first principal components of whole cycles."""
    cycles = z.new_zeros(int(cycle[-1]) + 1, period, z.shape[1]).index_put((cycle, phase), z).flatten(1)
    left, sizes, _ = torch.svd_lowrank(cycles, min(kinds + 8, *cycles.shape))
    points = (left * divide(sizes, sizes[0]))[:, : kinds - 1].numpy()
    centres, _ = scipy.cluster.vq.kmeans(points, min(kinds, len(points)), seed=0)
    return torch.from_numpy(scipy.cluster.vq.vq(points, centres)[0]).unique(return_inverse=True)[1]


def _shrunk_means(z: Tensor, cycle: Tensor, phase: Tensor, kind: Tensor, period: int) -> tuple[Tensor, Tensor]:
    """Each kind's mean cycle, and for each frame that of the other cycles of its kind.

    Both pass a Wiener filter, whose noise is the spectrum of the cycles about their means.
    """
    cycles = z.new_zeros(len(kind), period, z.shape[1]).index_put((cycle, phase), z)
    present = z.new_zeros(len(kind), period, 1).index_put((cycle, phase), z.new_ones(()))
    sums, counts = (torch.tensordot(functional.one_hot(kind).T.to(z), part, 1) for part in (cycles, present))
    means, others = divide(sums, counts), divide(sums[kind] - cycles, counts[kind] - present)
    noise = _spectrum(cycles - present * means[kind]).sum(0) / max(1, len(z) / period - len(means))
    gain = (1 - divide(noise, counts.mean(1, keepdim=True) * _spectrum(means))).clamp(min=0)
    means = torch.fft.irfft(gain * torch.fft.rfft(means, dim=1), period, dim=1)
    others = torch.fft.irfft(gain[kind] * torch.fft.rfft(others, dim=1), period, dim=1)
    return means, others[cycle, phase]


def _spectrum(cycles: Tensor) -> Tensor:
    power, padding = torch.fft.rfft(cycles, dim=1).abs().square(), [size // 2 for size in _NEIGHBOURS]
    return functional.avg_pool2d(power, _NEIGHBOURS, 1, padding)
