"""Checks of a filter against its data: outliers, changes of level and refuted predictions, and the fit of an estimate.

None of this is in the papers. A `Guard` works before the update, and `explains` judges the estimate after it.
"""

import math
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from torch_sparse_kf._checks import MisfitWarning
from torch_sparse_kf._tensors import (
    cast_like,
    divide,
    energy,
    free_to_inspect,
    inner,
    magnitude,
    median,
    per_sample,
    squared,
    without_autocast,
)
from torch_sparse_kf.dynamics.base import Belief, is_static
from torch_sparse_kf.operators.base import Operator, is_snapshot
from torch_sparse_kf.operators.measured import (
    Masked,
    flat_response,
    observed_rows,
    packed,
    seen_flat_response,
    unpacked,
)
from torch_sparse_kf.state import GuardState, State

if TYPE_CHECKING:
    from torch_sparse_kf.filters.base import Filter

S = TypeVar("S", bound=State)

_FEWEST_READINGS = 8  # fewer say nothing of a frame's level or its noise
# Outliers
_FEWEST_FOR_OUTLIERS = 16
_MOST_OUTLIERS = 0.005  # of a frame's readings, and three more
_OUTLIER_MARGIN = 16.0  # in power, over the largest reading that cannot be an outlier: 11 deviations of white noise
_FEW_READINGS = 40  # with fewer, that largest reading may be small by chance, and the margin grows
_OWN_CHANGE = 0.5  # a reading may change by this share of itself, however quiet the others are
_ONE_ENTRY = 0.7  # if one entry of the signal explains more of a reading's power, it may be a new target
_NEW_DETAIL = 2.0  # times the edges of a prediction's strongest reading, which a new line of k-space may bring
_LEAST_SPREAD = 0.2  # a lens puts this share of a point of light on a neighbouring pixel, or more
# Pauses of the input
_FAINT = 0.01  # of a column's usual energy
_FADING = 0.995  # that energy's decay in each silent frame, so that a lasting change is accepted in the end
# Changes of level
_FALSE_ALARM = 1e-5  # the chance that a fitted gain seems to explain a frame of noise
_LEAST_RATIO = 4.0  # of two powers, to count as different; ordinary motion stays below it
_MOST_UNEXPLAINED = 0.8  # a prediction that leaves more of a frame's power is not worth keeping
_LEAST_CHANGE = 0.1  # of the level; filters follow less by themselves
_LOUDER = 1.5  # errors of a prediction only ever shrink its fitted gain, so a gain above this is real
_DISTINCT = math.log(1.5)  # two expected powers that are nearer cannot be told apart from one frame
_AGREEMENT_MEMORY = 0.65  # about three frames
_LEAST_AGREEMENT = 0.9  # that is remembered, so that one good prediction wins the trust back
# The fit
_NOISE_FACTOR, _SPARE_READINGS = 10, 30  # a misfit is 10 dB over the noise, with room for the tail of a few readings
_MISFIT_BESIDE_NOISE, _MISFIT_WITH_NOISE = 0.25, 0.4  # shares of |y|^2, where the noise is known and where it is not
_ROUNDING = 1.001


class Revision(NamedTuple):
    """A change of level: the prediction `p` becomes `gain * p + offset`. Each field is `(B,)`.

    `Filter.revised` applies its methods to the fields of a state, each according to its units.

    Attributes:
        gain: 1 where nothing changed, and 0 where the prediction is let go. It is complex for a complex signal.
        offset: For pictures, whose black need not be zero.
        power_gain: The factor on the signal's power: 1 across a cut to a scene as bright, and 0 where it is unknown.
        before: The usual mean square of the innovation until now.
        after: That of this frame, once the prediction is revised.
    """

    gain: Tensor
    offset: Tensor
    power_gain: Tensor
    before: Tensor
    after: Tensor

    def of_amplitude(self, field: Tensor) -> Tensor:
        return per_sample(self.gain, field) * field

    def of_picture(self, x: Tensor) -> Tensor:
        return self.of_amplitude(x) + per_sample(self.offset, x)

    def of_deviation(self, field: Tensor) -> Tensor:
        return per_sample(self.gain.abs(), field) * field

    def of_variance(self, field: Tensor) -> Tensor:
        return per_sample(squared(self.gain), field) * field

    def of_belief(self, belief: Belief, x: Tensor) -> Belief:
        """The dynamics' belief about the revised prediction `x`. Once it is let go, all entries are alike."""
        assert belief.variance is not None
        let_go = per_sample(self.gain == 0, x)

        def average(field: Tensor) -> Tensor:
            return per_sample(field.flatten(1).mean(1), x)

        power = average(belief.variance + squared(belief.mean))
        variance = torch.where(let_go, power, self.of_variance(belief.variance))
        activity = None if belief.activity is None else torch.where(let_go, average(belief.activity), belief.activity)
        return Belief(x, variance, activity)

    def of_noise(self, noise_var: Tensor) -> Tensor:
        """An estimate of the noise variance. It follows the level, unless the innovation shows that it has stayed."""
        power_gain, before, after = (per_sample(part, noise_var) for part in (self.power_gain, self.before, self.after))
        # The innovation power to expect, if the noise has changed with the signal and if it has not.
        if_scaled, if_stayed = power_gain * before, noise_var.minimum(before).lerp(before, power_gain)
        apart, found = (if_stayed / if_scaled).log(), (after / if_scaled).log()
        stayed = (apart.abs() > _DISTINCT) & (found / apart > 0.5)
        return torch.where(stayed, 1, power_gain) * noise_var


class Guard(nn.Module):
    """Checks a filter's prediction `p` and a frame's readings `y` against each other, before the update.

    It treats outliers as missing, unless they recur as stripes do, and so too a frame in which the operator falls
    silent. It then fits `y = gain * A p + offset * A 1`. If that explains the frame far better than `A p` does, the
    filter's state is rescaled. If nothing explains it, the prediction is let go, unless a gradient is on its way to the
    dynamics. So is that of a sparse signal, for as long as the filter's `agreement` says that it does better without.
    In any other frame it changes nothing. What it found is in `state.guard`.

    Any filter takes one as its `guard`, and `make_filter` gives one to those that gain from it.

    Examples:
        >>> from torch_sparse_kf import KalmanFilter
        >>> kalman, x = KalmanFilter(), torch.arange(10.0)[None]
        >>> kalman.guard = Guard()
        >>> kalman(x, 3 * x, torch.eye(10)).prediction_gain
        tensor([3.])
    """

    def forward(self, filter: "Filter[S]", predicted: S, y: Tensor, A: Operator) -> tuple[S, Tensor, Operator]:
        """The predicted state, the readings `(B, M)` and their operator, less whatever the rest refutes."""
        if not A.properties.linear:
            return predicted, y, A
        last = predicted.guard or GuardState()
        is_learning = predicted.x.requires_grad and torch.is_grad_enabled() and not is_static(filter.dynamics)
        with torch.no_grad(), without_autocast(y):
            readings, L, rows = packed(y, A)
            present, expected = observed_rows(readings, L), filter.readings(predicted.x, L)
            innovation, count = readings - expected, present.sum(1, keepdim=True, dtype=y.real.dtype)
            if is_snapshot(L) and L.out_size == math.prod(L.in_shape[1:]):
                outliers = _hot_pixels(readings, L, count)
            else:
                outliers = _outliers(innovation, expected, L, count, y.shape[1])
            suspect_pattern, column_power = None, last.column_power
            if not (A.properties.mixes or A.properties.disjoint_rows):  # no stripes show in a few such readings
                recurring, suspect_pattern = _recurring(outliers, readings, innovation, L, last.suspect_pattern)
                outliers = _unless(recurring, outliers)
            unused, compared = outliers, torch.stack([readings, expected, innovation], 1)
            if A.properties.explicit and len(A.in_shape) == 1:
                silent, column_power = _silent_frames(readings, innovation, L, column_power)
                outliers, unused = _unless(silent, outliers), outliers | silent
            if has_unused := not free_to_inspect(y) or bool(unused.any()):
                present = _unless(unused, present)
                compared, L = compared * present[:, None], Masked(L.unmasked(), present)
                count = present.sum(1, keepdim=True, dtype=y.real.dtype)
            agreement_of: Any = getattr(filter, "agreement", None)  # sparse filters have it
            agreement = agreement_of and agreement_of(predicted, compared[:, 0], L)
            revision, innovation_power, agreement = _revision(
                _fit(compared, L), count[:, 0], last, agreement, filter.tolerates_sparse_errors, is_learning
            )
        found = GuardState(
            outliers=unpacked(outliers, rows, y),
            prediction_gain=y.new_ones(len(y)) if revision is None else revision.gain,
            innovation_power=innovation_power,
            column_power=column_power,
            suspect_pattern=suspect_pattern,
            agreement=agreement,
        )
        if has_unused:
            y, A = torch.where(unpacked(unused, rows, y), 0, y), Masked(A.unmasked(), unpacked(present, rows, y))
        predicted = predicted.replace(guard=found)
        if revision is None:
            return predicted, y, A
        revised = filter.revised(predicted, revision)
        return revised.replace(prior=predicted.prior and revision.of_belief(predicted.prior, revised.x)), y, A


def _unless(exception: Tensor, flags: Tensor) -> Tensor:
    """`flags & ~exception`, in one operation. An accelerator runs every check at every frame, so each one counts."""
    return torch.where(exception, False, flags)


def standing_out(power: Tensor, count: Tensor | int, readings: int | None = None) -> Tensor:
    """Which powers `(..., B, M)` are far above all but a few, when `count` of all the `readings` were measured."""
    few = 4 + int(_MOST_OUTLIERS * (readings or power.shape[-1]))
    reference = power.topk(min(few, power.shape[-1])).values[..., -1:]
    return power > reference * (_OUTLIER_MARGIN + _OUTLIER_MARGIN * _FEW_READINGS**2 * count**-2.0)


def _outliers(innovation: Tensor, expected: Tensor, A: Operator, count: Tensor, readings: int) -> Tensor:
    """The outliers `(B, M)`, given the `expected` readings and the `count` `(B, 1)` of those that are present.

    An outlier misses its prediction by far more than the other readings do, and the pattern that it would add to the
    signal has far more edges than theirs. The second test spares the centre of k-space and the coarsest patterns,
    where real changes show. `readings` is their number before they were `packed`.
    """
    power = squared(innovation)
    if free_to_inspect(power) and not (suspects := standing_out(power, count, readings)).any():
        return suspects
    is_scan = A.properties.instrument == "mri"
    pattern, edges = _edges(torch.stack([innovation, expected]) if is_scan else innovation, A.unmasked())
    suspects = standing_out(torch.stack([power, edges[0] if is_scan else edges]), count, readings).all(0)
    if is_scan:  # a line that was never sampled is not predicted, however still the scene
        pattern, suspects = pattern[0], suspects & (edges[0] > _NEW_DETAIL * edges[1].amax(1, keepdim=True))
    if free_to_inspect(power) and not suspects.any():
        return suspects
    column = A.row_energy(innovation).sum(1, keepdim=True) * (_ONE_ENTRY / A.in_size)
    by_one_entry = squared(pattern).flatten(1).amax(1, keepdim=True) / column
    # 0/1 patterns all repeat the signal's mean, which is no part of a reading's own size.
    own_power = squared(expected.sub(expected.sum(1, keepdim=True), alpha=1 / readings))
    testable = (count >= _FEWEST_FOR_OUTLIERS) & own_power.any(1, keepdim=True)
    return suspects & testable & (power > by_one_entry.maximum(_OWN_CHANGE**2 * own_power))


def _edges(y: Tensor, A: Operator) -> tuple[Tensor, Tensor]:
    """The pattern `A^H y`, and each reading's share of the energy of that pattern's gradient."""
    pattern = A.adjoint(y)
    first, *others = (
        pattern.diff(2, axis, prepend=pattern.narrow(axis, 0, 1), append=pattern.narrow(axis, -1, 1))
        for axis in (-2, -1)[-len(A.in_shape) :]
    )
    return pattern, (y * A(sum(others, first))).abs()


def _recurring(
    suspects: Tensor, y: Tensor, innovation: Tensor, A: Operator, last: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The readings `(B, M)` that measure the `last` suspect pattern again, and the pattern to remember now.

    Stripes show in few readings, as a glitch does, but they are still there when they are next measured. So is a stuck
    sensor, whose pattern is not remembered: its spectrum has no peak that white noise would not reach.
    """
    last = y.new_zeros(len(y), *A.in_shape) if last is None else last
    if free_to_inspect(y) and not (suspects.any() or last.any()):
        return suspects, last
    by_chance = math.log(A.in_size / _FALSE_ALARM) / A.in_size  # the most of noise's energy in one of N directions
    seen, last_energy, pattern = A(last), energy(last), A.unmasked().adjoint(innovation * suspects)
    recurring = squared(seen) > by_chance * A.row_energy(y) * last_energy[:, None]
    is_gone = recurring.any(1) & (2 * inner(y, seen).abs() < last_energy)
    pattern = pattern - per_sample(pattern.flatten(1).mean(1), pattern)  # 0/1 patterns all repeat the mean
    spectrum = squared(torch.fft.fftn(pattern, dim=tuple(range(1, pattern.ndim)))).flatten(1)
    is_periodic = spectrum.amax(1) > by_chance * spectrum.sum(1)
    last = torch.where(per_sample(is_gone, last), 0, last)
    return recurring, torch.where(per_sample(is_periodic, last), pattern, last)


def _hot_pixels(y: Tensor, A: Operator, count: Tensor) -> Tensor:
    """A snapshot is a picture, so each pixel's neighbours predict it, in the first frame too.

    A hot pixel is alone. A light, however small, reaches a neighbour.
    """
    if y.is_complex():
        return torch.zeros_like(y, dtype=torch.bool)
    exposure = flat_response(A, y)
    still = torch.where(exposure > 0, divide(y, exposure), math.nan).reshape(len(y), 1, *A.in_shape[1:])
    around = functional.unfold(functional.pad(still, (1, 1, 1, 1), value=math.nan), 3)
    typical = median(around, 1).nan_to_num()
    expected = exposure * typical
    miss = (y - expected).abs()
    suspects = standing_out(miss.square(), count) & (miss > _OWN_CHANGE * expected.abs().amax(1, keepdim=True))
    if free_to_inspect(y) and not suspects.any():
        return suspects
    is_lit = energy(expected) > energy(miss * ~suspects)  # on a dark ground, single bright pixels are the scene
    largest, second = (around - typical[:, None]).abs().nan_to_num().topk(2, 1).values.unbind(1)
    return suspects & (second < _LEAST_SPREAD * largest) & is_lit[:, None] & (count >= _FEWEST_FOR_OUTLIERS)


def _silent_frames(y: Tensor, innovation: Tensor, A: Operator, usual: Tensor | None) -> tuple[Tensor, Tensor]:
    """The samples `(B, 1)` whose readings say nothing of the signal, and the new `usual` energy of each column.

    In system identification `A` holds the system's input. While that pauses, every column is far fainter than usual,
    and readings that the prediction does not explain are noise.
    """
    power = _column_power(y, A)
    usual = power if usual is None else usual
    faint, explained = power <= _FAINT * usual, (math.sqrt(2) * magnitude(innovation) < magnitude(y))[:, None]
    all_faint = faint.all(1, keepdim=True)
    fading = torch.where(_unless(all_faint & explained, faint), _FADING * usual, power.sqrt() * usual.sqrt())
    return _unless(explained, all_faint), torch.maximum(power, fading)


def unexcited_columns(y: Tensor, A: Operator, usual: Tensor) -> Tensor:
    """Columns with too little energy to inform their entries, `(B, N)`, as some have while a pause begins or ends."""
    return _column_power(y, A) < _FAINT * usual


def _column_power(y: Tensor, A: Operator) -> Tensor:
    whole = A.unmasked()
    return whole._derived("column power", y, lambda: squared(whole.matrix(y)).sum(1)).expand(len(y), -1)


class _Fit(NamedTuple):
    """The least-squares fit of `y = gain * expected + offset * A 1`. The energies leave out what `A 1` explains."""

    gain: Tensor
    levels: Tensor | None  # the multiples of `A 1` in `y` and `expected`, (B, 2); a vector has no offset
    energies: Tensor  # of `y` and `expected`, (B, 2)
    varies: Tensor  # whether they are more than rounding, (B, 2)
    residual: Tensor  # the energy of `y - expected`
    fitted_residual: Tensor


def _fit(compared: Tensor, A: Operator) -> _Fit:
    """`compared` `(B, 3, M)` holds `y`, the expected readings and their difference."""
    rounding: Tensor | float = 0.0
    levels, precision = None, torch.finfo(compared.dtype)
    if len(A.in_shape) > 1:
        flat = seen_flat_response(A, compared[:, 0]).to(compared.dtype)[:, None]
        rounding = precision.eps * magnitude(compared[:, :2]).square()  # all that centring leaves of a flat frame
        means = compared @ flat.mH / (flat @ flat.mH).real.clamp(min=precision.tiny)
        compared, levels = compared.addcmul(means, flat, value=-1), means[:, :2, 0]
    gram = compared @ compared.mH
    energies = gram.diagonal(dim1=1, dim2=2).real
    gain = (gram[:, 0, 1] / energies[:, 1]).nan_to_num(0.0)
    fitted_residual = magnitude(compared[:, 0].addcmul(gain[:, None], compared[:, 1], value=-1)).square()
    return _Fit(gain, levels, energies[:, :2], energies[:, :2] > rounding, energies[:, 2], fitted_residual)


def _revision(
    fit: _Fit, count: Tensor, last: GuardState, agreement: Tensor | None, tolerant: bool, keep: bool
) -> tuple[Revision | None, Tensor, Tensor | None]:
    """What to do about the `fit` of `count` `(B,)` readings, the usual innovation power, and the mean agreement.

    A `tolerant` filter outlasts one frame in which the largest entries move, and with `keep` no prediction is let go.
    The revision is `None` if it would change nothing.
    """
    usual = torch.zeros_like(count) if last.innovation_power is None else last.innovation_power
    measured, is_first = fit.energies[:, 0], usual == 0
    # An F-test: on noise, a fit shrinks the residual's energy by `ratio` with a chance of about ratio^(-dof / 2).
    ratio = ((1 / _FALSE_ALARM**2) ** (count - 3).reciprocal()).clamp(min=_LEAST_RATIO)
    far_less = fit.residual / ratio
    fit_is_better, surprising = fit.fitted_residual < far_less, _unless(is_first, count * usual < far_less)

    def followed(power: Tensor, starts_anew: Tensor) -> Tensor:
        return torch.where(fit.varies[:, 0], torch.where(starts_anew, power, power.sqrt() * usual.sqrt()), usual)

    if agreement is None and free_to_inspect(count) and not (fit_is_better | surprising).any():
        return None, followed(fit.residual / count.clamp(min=1), is_first), None
    testable = (count >= _FEWEST_READINGS) & fit.varies.all(1)
    explained = fit.fitted_residual < _MOST_UNEXPLAINED * measured
    changed = torch.where(fit_is_better, (fit.gain - 1).abs() > _LEAST_CHANGE, surprising & (fit.gain.abs() > _LOUDER))
    rescaled, refuted = testable & explained & changed, _unless(explained, fit_is_better | surprising)
    dimmer, brighter = fit.energies.aminmax(dim=1)
    as_bright = brighter < _LEAST_RATIO * dimmer
    if agreement is not None:
        refuted = _unless(as_bright if tolerant else as_bright & (agreement >= 1), refuted)
        # In a geometric mean, one frame with no agreement at all weighs as much as several with too little.
        before = torch.ones_like(agreement) if last.agreement is None else last.agreement.clamp(min=_LEAST_AGREEMENT)
        agreement = torch.where(testable, before**_AGREEMENT_MEMORY * agreement ** (1 - _AGREEMENT_MEMORY), before)
        refuted = _unless(rescaled, refuted | (agreement < 1))
    refuted = torch.zeros_like(rescaled) if keep else testable & refuted
    revised = rescaled | refuted

    left = torch.where(rescaled, fit.fitted_residual, torch.where(refuted, measured, fit.residual))
    power = left / count.clamp(min=1)
    new_usual = followed(power, revised | is_first)
    if free_to_inspect(count) and not revised.any():
        return None, new_usual, agreement
    gain = torch.where(rescaled, fit.gain, ~refuted)
    offset = torch.zeros_like(gain) if fit.levels is None else (fit.levels[:, 0] - gain * fit.levels[:, 1]) * rescaled
    return Revision(gain, offset, torch.where(refuted, as_bright, squared(gain)), usual, power), new_usual, agreement


def explains(
    readings: Tensor,
    y: Tensor,
    observed: Callable[[Tensor], Any],
    noise_var: Callable[[Tensor], Any],
    share: float | None,
) -> Tensor:
    """Whether `|y - readings|^2` is within reach of the noise and a `share` of `|y|^2`; `(B,)` or `(T, B)`.

    `observed` and `noise_var` are functions of `y`, since a close fit needs neither.
    """
    misfit, size = magnitude(readings - y), magnitude(y)
    allowed = _MISFIT_BESIDE_NOISE if share is None else _ROUNDING * share
    if free_to_inspect(y) and (close := misfit <= math.sqrt(allowed) * size).all():
        return close
    present, noise = observed(y), noise_var(y)
    count = torch.full_like(size, y.shape[-1]) if present is None else present.sum(-1, dtype=size.dtype)
    if noise is None:
        limit = math.sqrt(_MISFIT_WITH_NOISE if share is None else allowed) * size
        return misfit <= limit.masked_fill((size == 0) | (count < _FEWEST_READINGS), torch.finfo(size.dtype).max)
    if isinstance(noise, Tensor):  # its largest entry, for each sample if each has its own
        sizes = cast_like(noise, y).abs()
        noise = sizes.flatten(1).amax(1) if sizes.ndim == 3 or sizes.shape[1:] == (1,) else sizes.max()
    return misfit.square() <= allowed * size.square() + noise * (_NOISE_FACTOR * count + _SPARE_READINGS)


def warn_of_misfit(fits: Tensor) -> None:
    """It reads the flags, and so waits for the device."""
    if not all(fits.flatten().tolist()):
        causes = "a wrong shape, pixel order, sign or offset, too low a noise_var, or a filter that does not suit A"
        message = f"an estimate does not fit its measurements; `fits` says which. Likely causes are {causes}"
        warnings.warn(message, MisfitWarning, stacklevel=2)
