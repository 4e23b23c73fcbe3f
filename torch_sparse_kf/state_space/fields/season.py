"""The season of several series of amplitudes `(T, L)`, none of which says at which phase it starts."""

import itertools
from collections.abc import Sequence

import scipy.cluster.vq
import scipy.signal
import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._tensors import divide

_NEARLY = 0.7  # a multiple of a period explains as much as it does, and by chance a little more
_REPEATS = 4  # that such a multiple needs, as a week of days is, lest it only memorise the data
_LAGS, _MODES = 4, 16  # of the autoregression that a season must improve on
_NEIGHBOURS = 3, 9  # the harmonics and modes over which a spectrum is averaged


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
    windows = lagged(series, _LAGS + 1)
    F = torch.linalg.lstsq(windows[:, 1:, :_MODES].flatten(1), windows[:, 0], driver="gelsd").solution
    past = lagged([z[:-steps, :_MODES] for z in series], _LAGS)
    for _ in range(steps):
        past = torch.cat([(forecast := past.flatten(1) @ F)[:, None, :_MODES], past[:, :-1]], 1)
    errors = torch.cat([z[_LAGS + steps - 1 :] for z in series]) - forecast
    phase = torch.cat([each[_LAGS + steps - 1 :] for each in _aligned(series, period)]) % period
    recurring = _folded(errors, phase, period)[phase]
    # By Mallows' Cp, a mean cycle pays on new data if it explains twice what it would by chance.
    return bool(recurring.square().sum() * (len(errors) - period) > 2 * period * (errors - recurring).square().sum())


def lagged(series: Sequence[Tensor], span: int) -> Tensor:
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


def fitted_season(series: list[Tensor], period: int, kinds: int) -> tuple[Tensor, Tensor]:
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
