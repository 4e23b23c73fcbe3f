"""Signals that are not pictures, each beside its field's own tool. Times are the best of three, on the processor."""

import argparse
import sys
import time
import warnings
from pathlib import Path

import numba
import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d

from torch_sparse_kf import StateSpace, deconvolve
from unrolled import LearnedDeconvolution

sys.path.insert(0, str(Path(__file__).parents[1]))
import echo

TAPS, NLMS_STEPS = 1024, (0.05, 0.2, 0.5, 1.0)


def timed(function, runs=3):
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        result = function()
        seconds.append(time.process_time() - start)
    return result, min(seconds)


def smoothing(options):
    """50,000 steps of 3 states, a tenth of them missing, with error bars."""
    from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother

    F, A = np.array([[1, 1, 0.5], [0, 1, 1], [0, 0, 0.9]]), np.array([[1.0, 0, 0]])
    model = StateSpace(F, A, 0.01, 1.0, initial_var=10.0)
    y = np.where(np.random.default_rng(0).random((50_000, 1)) < 0.1, np.nan, model.sample(50_000)[1])
    peer = KalmanSmoother(
        1, 3, transition=F, design=A, selection=np.eye(3), state_cov=0.01 * np.eye(3), obs_cov=[[1.0]]
    )
    peer.bind(y)
    peer.initialize_known(np.zeros(3), 10 * np.eye(3))
    theirs, their_time = timed(lambda: peer.smooth(SMOOTHER_STATE | SMOOTHER_STATE_COV))
    ours, our_time = timed(lambda: model.smooth(y))
    difference = np.abs((ours.x.numpy() - theirs.smoothed_state.T) / ours.std.numpy()).max()
    print(f"{our_time:.3f} s against statsmodels' {their_time:.3f} s: {their_time / our_time:.1f} times as fast")
    print(f"The states differ by at most {difference:.0e} deviations.")


def fitting(options):
    """A trend and a season of the CO2 series. Both likelihoods are by statsmodels' own function."""
    from statsmodels.datasets import co2
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    weekly = co2.load_pandas().data["co2"]
    for name, y, period, harmonics in ("monthly", weekly.resample("MS").mean(), 12, None), ("weekly", weekly, 52.18, 3):
        season = {"freq_seasonal": [{"period": period, "harmonics": harmonics}]} if harmonics else {"seasonal": period}
        peer, guess = (
            UnobservedComponents(y, "local linear trend", **season),
            StateSpace.structural(2, period, harmonics),
        )
        with warnings.catch_warnings(action="ignore"):
            theirs, their_time = timed(lambda peer=peer: peer.fit(disp=False))
        ours, our_time = timed(lambda guess=guess, y=y: guess.fit(y).model)
        value = peer.loglike([ours.noise_var.item(), *ours.process_var.diagonal()[:3].tolist()])
        print(f"{name}: {value:.3f} in {our_time:.2f} s, against statsmodels' {theirs.llf:.3f} in {their_time:.2f} s")


def correlation(estimates, cells):
    """With the recorded spikes, after a blur of 3 frames, at the best delay of 0 to 6 frames for all cells alike."""
    pairs = [
        [gaussian_filter1d(np.asarray(part, float)[np.isfinite(trace)], 3) for part in (estimate, spikes)]
        for estimate, trace, spikes in zip(estimates, cells["traces"], cells["spikes"], strict=True)
    ]
    return max(np.mean([np.corrcoef(a[delay:], b[: len(b) - delay])[0, 1] for a, b in pairs]) for delay in range(7))


def calcium(options):
    """The correlation with the recorded spikes. The learned model sees only the training cells."""
    from oasis.functions import deconvolve as oasis

    known = dict(np.load(options.data / "signals/calcium_train.npz"))
    cells = known if options.validation else dict(np.load(options.data / "signals/calcium_test.npz"))

    def by_oasis(traces):
        spikes = np.zeros(traces.shape)
        for row, trace in zip(spikes, traces, strict=True):
            row[np.isfinite(trace)] = oasis(trace[np.isfinite(trace)].astype(float), penalty=1)[1]
        return spikes

    batch = np.tile(cells["traces"], (25, 1))
    with warnings.catch_warnings(action="ignore"):
        theirs, their_time = timed(lambda: by_oasis(batch)[: len(cells["traces"])])
    ours, our_time = timed(lambda: deconvolve(batch).spikes[: len(cells["traces"])])
    print(f"OASIS: {correlation(theirs, cells):.3f}, {their_time:.2f} s for {len(batch)} traces")
    print(f"deconvolve: {correlation(ours, cells):.3f}, {our_time:.2f} s: {their_time / our_time:.1f} times as fast")
    print(f"with a lag of 10: {correlation(deconvolve(cells['traces'], lag=10).spikes, cells):.3f}")
    if not options.validation:
        model, seconds = timed(lambda: LearnedDeconvolution().fit(known["traces"], known["spikes"]), runs=1)
        found = model(torch.from_numpy(cells["traces"]).float()).detach()
        print(f"learned, with a lag of {model.lag}: {correlation(found, cells):.3f}, trained in {seconds:.0f} s")


@numba.njit(fastmath=True)
def nlms(far, mic, step):
    taps, left, far = np.zeros(TAPS), np.zeros(len(mic)), np.concatenate((np.zeros(TAPS - 1), far))
    for t in range(len(mic)):
        row = far[t : t + TAPS]
        left[t] = mic[t] - row @ taps
        taps += step * left[t] / (row @ row + 0.01) * row
    return left


def echoes(options):
    """The echo removed from the last two thirds, in dB."""
    for name in ("val",) if options.validation else ("val", "test"):
        (rate, far), (_, mic) = (echo.read(options.data / f"signals/echo_{name}_{part}.wav") for part in ("far", "mic"))
        left, seconds = timed(lambda far=far, mic=mic: echo.cancel(far, mic, TAPS).numpy())
        far, mic, first = far.double().numpy(), mic.double().numpy(), len(mic) // 3
        ours, *theirs = (
            10 * np.log10(np.sum(mic[first:] ** 2) / np.sum(each[first:] ** 2))
            for each in (left, *(nlms(far, mic, step) for step in NLMS_STEPS))
        )
        print(f"{name}: {ours:.1f} against NLMS's {max(theirs):.1f}; {len(mic) / rate / seconds:.1f} times real time")


def main(argv=None):
    parts = {"smoothing": smoothing, "fitting": fitting, "calcium": calcium, "echo": echoes}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--validation", action="store_true", help="use only the recordings that are for choosing")
    options = parser.parse_args(argv)
    if unknown := set(options.parts) - parts.keys():
        parser.error(f"no part is named {min(unknown)}")
    torch.set_num_threads(1)
    for name in options.parts:
        print(parts[name].__doc__)
        parts[name](options)


if __name__ == "__main__":
    main()
