"""A bank of diagonal Kalman filters, over one frame's rows in turn. The names are those of `SparseKalman`."""

import numpy as np

from torch_sparse_kf._kernels.dispatch import kernel
from torch_sparse_kf._kernels.pointers import at, copy

QUICK, SLOW = 0.97, 0.999  # memories, for each reading: about 30 and 1,000 of them
FLOOR = 0.1  # of the mean square entry, so that an entry at zero can come to life
FIRST_SHARE = 0.05  # of the signal's power as the readings' energy gives it
RESTART = 4.0  # the fall in that power which shows that the readings so far were noise
SHARPNESS = 3  # of the weights, as a power of the members' errors
BEHIND = 1.3  # the ratio of errors at which a member takes over from a more agile one

STEADY = 3  # so many members come first that take their recent peak error for the noise; the others are agile
CREST = 8.0  # that peak over the variance, for Gaussian noise
FROZEN_ROWS, CHANCE_GAIN, PROOF = 256, 0.2, 400.0  # of the test for an echo; gains are logarithms of energy ratios
VOICE_GAIN = 10.0  # what an agile member may gain on the steady ones by predicting a voice; more means a new path
ECHO_MEMORY, HOLD = 0.9999, 0.9998  # of the echo's power, and of the peak of what may be a voice
DOUBLE_TALK, MOST_DOUBT = 0.2, 100.0  # the ratio of those two at which the doubt is one, and where it stops growing


@kernel
def take_rows(
    start: int, stop: int, rows: np.ndarray, y: np.ndarray, present: np.ndarray, members: np.ndarray, bank: tuple
) -> None:
    """`bank` holds the arrays of a `SparseKalmanState`, which are overwritten, and then room for the innovations."""
    means, variances, errors, energies, previous, talk, innovations = bank
    (_, count, size), real = means.shape, y.dtype.type
    white, costs, tiny = np.empty(size, y.dtype), np.empty(count), np.finfo(y.dtype).tiny
    for b in range(start, stop):
        before, (row_energy, reading_energy, peak, lag0, lag1) = at(previous[b], 0), energies[b]
        age, evidence, loudness, echo, held = talk[b]
        for m in range(y.shape[1]):
            row, reading, own, both = at(rows[b % len(rows), m], 0), y[b, m], real(0), real(0)
            for i in range(size):
                own, both = own + row[i] * row[i], both + row[i] * before[i]
            if present[b, m]:
                has_echo = evidence >= PROOF
                row_energy, reading_energy = row_energy + own, reading_energy + real(not has_echo) * reading * reading
                lag0, lag1 = real(SLOW * lag0 + own), real(SLOW * lag1 + both)
                power, novelty = (reading_energy / row_energy, own / row_energy) if row_energy > 0 else (0, 0)
                doubt = min((held / (DOUBLE_TALK * echo)) ** 4, MOST_DOUBT) if echo > 0 else 0
                for k in range(count):
                    costs[k] = (errors[b, k, 1] + doubt * errors[b, k, 2]) * (1 + doubt * (k >= STEADY)) + tiny
                least, total, mixed = costs.min(), 0.0, 0.0
                for k in range(count):
                    x, p, (share, whitening) = at(means[b, k], 0), at(variances[b, k], 0), members[k]
                    rho = real(whitening * lag1 / lag0 if lag0 > 0 else 0)
                    if k == 0 or whitening != members[k - 1, 1]:
                        for i in range(size):
                            white[i] = row[i] - rho * before[i]
                    predicted = whitened = spread = square = real(0)
                    for i in range(size):
                        predicted, whitened = predicted + row[i] * x[i], whitened + white[i] * x[i]
                        spread, square = spread + white[i] * p[i] * white[i], square + x[i] * x[i]
                    e, e_white = reading - predicted, reading - rho * previous[b, size] - whitened
                    weight = (least / costs[k]) ** SHARPNESS
                    total, mixed = total + weight, mixed + weight * predicted
                    errors[b, k, 0] = max(e_white**2 / (1 if k < STEADY else CREST), SLOW * errors[b, k, 0])
                    errors[b, k, 1] += (1 - QUICK) * (e * e - errors[b, k, 1])
                    errors[b, k, 2] += (1 - SLOW) * (e * e - errors[b, k, 2])
                    learns = (has_echo or k >= STEADY) and spread + errors[b, k, 0] > tiny
                    trust = real(1 / (spread + errors[b, k, 0]) if learns else 0)
                    floor = real(share * FLOOR * square / size + FIRST_SHARE * power * novelty)
                    for i in range(size):
                        gain = p[i] * white[i] * trust
                        x[i] += gain * e_white
                        p[i] = p[i] * max(real(1) - gain * white[i], real(0)) + share * x[i] * x[i] + floor
                prediction = real(mixed / total)
                innovations[b, m], peak = reading - has_echo * prediction, real(max(peak, power))
                loudness = real(QUICK * loudness + (1 - QUICK) * reading * reading)
                echo = real(echo + max(1 - ECHO_MEMORY, novelty) * (prediction * prediction - echo))
                age = real((age + 1) % FROZEN_ROWS)
                if has_echo:
                    voice = min(errors[b, :STEADY, 1].min(), VOICE_GAIN * errors[b, STEADY:, 1].min())
                    held = real(max(HOLD * held, voice))
                    reading_energy += min(reading * reading, prediction * prediction)
                else:
                    gained = np.log(loudness + tiny) - np.log(errors[b, 0, 1] + tiny)
                    evidence = real(max(evidence + gained - CHANCE_GAIN, 0))
                    if RESTART * power < peak:
                        means[b], variances[b], peak = 0, FIRST_SHARE * power, real(power)
                best = STEADY + errors[b, STEADY:, 2].argmin()
                for k in range(count):
                    is_behind = errors[b, k, 2] > BEHIND * errors[b, best, 2] and members[k, 0] < members[best, 0]
                    if is_behind if k >= STEADY else age == 0 and not has_echo:
                        copy(at(means[b, k], 0), at(means[b, best], 0), size)
                        copy(at(variances[b, k], 0), at(variances[b, best], 0), size)
                        if k >= STEADY:
                            copy(at(errors[b, k], 0), at(errors[b, best], 0), 3)
            copy(before, row, size)
            previous[b, size] = reading
        energies[b], talk[b] = (row_energy, reading_energy, peak, lag0, lag1), (age, evidence, loudness, echo, held)
