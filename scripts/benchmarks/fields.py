"""Fields and sensor networks: a few fixed, roving or chosen sensors beside the rivals, and the gaps of AQI-36."""

import argparse
import json
import math
import resource
import time
from collections import defaultdict
from pathlib import Path

import numpy as np
import torch
from protocols import field_rivals as rivals

from torch_sparse_kf import Tracker, choose_sensors
from torch_sparse_kf.operators import Identity
from unrolled import learn_dynamics

FIELDS = {"era5": "era5_uk_t2m", "hangzhou": "hangzhou_metro", "los-loop": "los_loop"}
FIXED, ROVING, HORIZON = 10, 5, 12
TEST_MONTHS = (3, 6, 9, 12)


def shown(x, sites):
    """The frames `(T, N)` with NaN but at `sites`, which are `(M,)` or `(T, M)`."""
    sites = torch.as_tensor(sites).expand(len(x), -1)
    return torch.full_like(x, math.nan).scatter(1, sites, x.gather(1, sites))


def draws(x, count, roving):
    frames, budget = (len(x), ROVING) if roving else (1, FIXED)
    return torch.stack([shown(x, torch.rand(frames, x.shape[1]).argsort(1)[:, :budget]) for _ in range(count)])


def decibels(estimates, y, x):
    """The squared error at the unread sites over that of the training mean, which has been taken from `x`."""
    return 10 * math.log10((estimates - x)[y.isnan()].square().sum() / x.expand_as(y)[y.isnan()].square().sum())


def coverage(track, x, scored):
    return 100 * ((track.x - x).abs() < 1.645 * track.std)[scored].double().mean().item()


def tuned(rival, settings, train, validation, roving):
    """With the setting that validates best, and then fitted to both parts."""
    y, modes = draws(validation, 4, roving), rivals.principal_modes(train)
    best = min(settings, key=lambda each: decibels(applied(rival(train, modes, *each), y), y, validation))
    both = torch.cat([train, validation])
    estimate = rival(both - (mean := both.mean(0)), rivals.principal_modes(both - mean), *best)
    return lambda y: mean + estimate(y - mean)


def applied(estimate, y):
    return torch.stack([estimate(each) for each in y])


def shred_figure(name, seed, parts, y, seconds, cache):
    file = cache and cache / f"shred-{name}-{seed}.json"
    if file and file.exists() and (kept := json.loads(file.read_text()))["seconds"] >= seconds:
        return kept["figure"]
    estimate = rivals.shred(*parts[:2], y[0].isfinite().nonzero()[:, 0], seconds)
    figure = decibels(estimate(y), y, parts[2])
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps({"seconds": seconds, "figure": figure}))
    return figure


def learned(y, seed, options, **arguments):
    start = time.process_time()
    tracker = learn_dynamics(y, minutes=options.minutes, seed=seed, **arguments)
    return tracker, time.process_time() - start


def field(name, options):
    x = torch.from_numpy(np.load(options.data / f"fields/{FIELDS[name]}.npz")["x"]).flatten(1)
    train, validation, test = x.tensor_split([int(0.7 * len(x)), int(0.8 * len(x))])
    mean, A, figures = train.mean(0), Identity(x.shape[1]), defaultdict(list)
    parts = [(part - mean).double() for part in (train, validation, test)]
    torch.manual_seed(0)
    others = {
        roving: {label: tuned(*rival, *parts[:2], roving) for label, rival in rivals.LINEAR.items()}
        for roving in (False, True)
    }
    for seed in options.seeds:
        tracker, seconds = learned(train, seed, options, validation=(validation, None))
        torch.manual_seed(seed)
        found, fixed = {"seconds of training": seconds}, draws(test, options.draws, False)
        for label, y in ("fixed", fixed), ("roving", draws(test, 2, True)):
            track = tracker(y, A, record=["std"])
            found[f"{label}: ours"] = decibels(track.x - mean, y, parts[2])
            for rival, estimate in others[label == "roving"].items():
                found[f"{label}: {rival}"] = decibels(applied(estimate, (y - mean).double()), y, parts[2])
            found[f"{label}: % in the 90 % intervals"] = coverage(track, test, y.isnan())
            if label == "fixed":
                found["first fixed draw: ours"] = decibels(track.x[0] - mean, y[0], parts[2])
        if options.shred:
            found["first fixed draw: SHRED"] = shred_figure(name, seed, parts, fixed[0] - mean, seconds, options.cache)
        placed = choose_sensors(tracker, FIXED), rivals.qr_pivots(rivals.principal_modes(parts[0]), FIXED)
        y = torch.stack([shown(test, sites) for sites in placed])
        for label, estimates, each in zip(("chosen", "QR pivoting"), tracker(y, A).x, y, strict=True):
            found[f"placed: {label}"] = decibels(estimates - mean, each, parts[2])
        # Each draw is blacked out at other times, so that the forecasts start from many frames.
        frames = torch.arange(len(test)) + 4 * HORIZON * torch.arange(options.draws)[:, None] // options.draws
        ahead = (frames % (4 * HORIZON) >= 3 * HORIZON)[..., None].expand_as(fixed)
        track = tracker(fixed.masked_fill(ahead, math.nan), A, record=["std"])
        found[f"forecasts of 1 to {HORIZON} steps: % in the 90 % intervals"] = coverage(track, test, ahead)
        for label, figure in found.items():
            figures[label].append(figure)
        print(name, seed, {label: round(figure, 2) for label, figure in found.items()}, flush=True)
    return figures


def aqi(name, options):
    stored, figures = np.load(options.data / "fields/aqi36.npz"), defaultdict(list)
    x, hidden = torch.from_numpy(stored["x"]), torch.from_numpy(stored["eval_mask"])
    is_test = np.isin(stored["time"].astype("datetime64[M]").astype(int) % 12 + 1, TEST_MONTHS)
    y, runs = x.masked_fill(hidden, math.nan), np.split(np.arange(len(x)), np.flatnonzero(np.diff(is_test)) + 1)
    for seed in options.seeds:
        tracker, seconds = learned([y[run] for run in runs if not is_test[run[0]]], seed, options)
        smoother = Tracker(tracker.filter, smooth=True)
        errors = [(smoother(y[None, run], Identity(36)).x[0] - x[run])[hidden[run]] for run in runs if is_test[run[0]]]
        figures["seconds of training"].append(seconds)
        figures[f"mean absolute error of {sum(map(len, errors))} readings"].append(
            torch.cat(errors).abs().mean().item()
        )
        print(name, seed, dict(figures), flush=True)
    return figures


def memory(name, options):
    """10,000 generated sites and 5,000 steps. Run it alone, since the peak is that of the process."""
    turns = torch.arange(5000.0)[:, None] * torch.rand(6, generator=torch.manual_seed(0)) / 5
    x = (turns.sin() @ torch.randn(6, 10_000)).add_(torch.randn(5000, 10_000), alpha=0.1)
    tracker, seconds = learned(x, 0, options)
    start = time.process_time()
    Tracker(tracker.filter, smooth=True)(x[None], Identity(10_000), record=["std"])
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return {"seconds of training": [seconds], "seconds of smoothing": [time.process_time() - start], "GB": [peak]}


@torch.no_grad()
def main(argv=None):
    works = dict.fromkeys(FIELDS, field) | {"aqi": aqi, "memory": memory}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("--work", nargs="+", default=[*FIELDS, "aqi"], choices=list(works))
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--draws", type=int, default=6, help="of fixed sensors, for each seed; SHRED gets the first")
    parser.add_argument("--minutes", type=float, default=5.0, help="the most for one training")
    parser.add_argument("--shred", action=argparse.BooleanOptionalAction, default=True, help="whether to train SHRED")
    parser.add_argument("--cache", type=Path, help="a folder that keeps SHRED's figures")
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    for name in options.work:
        for label, values in works[name](name, options).items():
            print(f"| {name} | {label} | {np.mean(values):.2f} |", flush=True)


if __name__ == "__main__":
    main()
