"""Checks of the pretrained imagers. Each prints a table."""

import argparse
import itertools
import math
import warnings
from pathlib import Path

import numpy as np
import torch
from protocols import Case, mri, snapshot

from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import read_clip
from torch_sparse_kf.evaluation import coverage, nmse
from torch_sparse_kf.operators import Blocks, CodedExposure, Dense, Hadamard, Noiselet, PixelMask
from unrolled import load_tracker

SIDE, FRAMES, FIRST_SCORED = 64, 16, 8
SHAPE = (SIDE, SIDE)
QUIET, LOUD = 0.005, 0.1  # noise deviations, for video in [0, 1]
FOR_SCANS = ("learned-mri", "learned-mri-fast")
WEIGHTS = {}  # checkpoints that stand in for the shipped weights


def track(name, case, *, lag=0, told=True, record=()):
    noise_var = case.noise_var if told else None
    if name in WEIGHTS:
        tracker = load_tracker(WEIGHTS[name], noise_var=noise_var, lag=lag)
    else:
        tracker = Tracker(make_filter(name, case.A.in_shape, noise_var=noise_var, operator=case.A, lag=lag), lag=lag)
    return tracker.eval()(case.y, case.A, record=record)


def decibels(x, truth):
    return 10 * nmse(x, truth).mean().log10().item()


def row(*cells):
    print("|", " | ".join(f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def measured(name, x, A, deviation):
    y = torch.stack([A.at(t)(frame[None]) for t, frame in enumerate(x)], 1)
    noise = deviation * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    return Case(name, x[None], y + noise, A, deviation**2)


def validation_clip(data, frames=FRAMES):
    return (read_clip(data / "val/silent.mp4", shrink=4, frames=frames)[:, 4 : 4 + SIDE, 12 : 12 + SIDE] + 1) / 2


def blocks(rate):
    return Blocks(torch.randn(round(256 * rate), 256, generator=torch.Generator().manual_seed(0)) / 16, SHAPE)


def camera_cases(data):
    x = validation_clip(data)
    yield measured("The coarsest Hadamard patterns, fixed, rate 1/8", x, Hadamard(SHAPE, 1 / 8), QUIET)
    yield measured("Hadamard, rate 1/8, the 64 coarsest fixed", x, Hadamard(SHAPE, 1 / 8, fixed=64), QUIET)
    still = x[:1].expand_as(x)
    yield measured("Hadamard, rate 1/4, 256 fixed; still and noisy", still, Hadamard(SHAPE, fixed=256), LOUD)
    yield measured("Pixel mask, redrawn, rate 1/4", x, PixelMask(SHAPE), QUIET)
    yield measured("16x16 blocks, rate 1/4", x, blocks(1 / 4), QUIET)


def cameras(data):
    """The NMSE in dB of the validation clip's later frames, on cameras that do not mix."""
    names = ("rwl1-df", "tv-window", "learned", "learned-camera")
    row("Camera", *names, "with lag 3", "noise unknown")
    for case in (*camera_cases(data), measured("Noiselets, rate 1/4", validation_clip(data), Noiselet(SHAPE), QUIET)):
        runs = [
            *(track(name, case) for name in names),
            track(names[-1], case, lag=3),
            track(names[-1], case, told=False),
        ]
        row(case.name, *(decibels(run.x[:, FIRST_SCORED:], case.truth[:, FIRST_SCORED:]) for run in runs))


def hadamard(data):
    """Decibels by which `auto` is ahead of `learned`, on a plain matrix of an eighth of the Hadamard patterns."""
    clips = {
        "silent": validation_clip(data, 8),
        "Foreman": (read_clip(data / "test/foreman_qcif.264", shrink=2, crop=SIDE, frames=8) + 1) / 2,
    }
    orders = {"coarsest": {}, "64 coarsest, and random ones": {"fixed": 64}, "natural order": {"order": "natural"}}
    row("Patterns", *clips)
    for name, options in orders.items():
        A = Dense(SIDE * Hadamard(SHAPE, 1 / 8, **options).at(0).matrix(torch.ones(()))[0], SHAPE)
        cases = [measured(name, x, A, SIDE * QUIET) for x in clips.values()]
        row(
            name,
            *(
                decibels(track("learned", each).x, each.truth) - decibels(track("auto", each).x, each.truth)
                for each in cases
            ),
        )


def intervals(data):
    """The share of pixels inside the 90 % intervals."""

    def held(name, case):
        run = track(name, case, record=["std"])
        return coverage(run.x, case.truth, run.records["std"]).mean().item()

    x, rates = validation_clip(data, 10), (1 / 16, 1 / 4, 1 / 2)
    kinds = {
        "Noiselets": lambda rate: Noiselet(SHAPE, rate),
        "Fixed noiselets": lambda rate: Noiselet(SHAPE, rate, redraw=False),
        "Coarsest Hadamard": lambda rate: Hadamard(SHAPE, rate),
        "Redrawn Hadamard": lambda rate: Hadamard(SHAPE, rate, fixed=64),
        "Pixel mask": lambda rate: PixelMask(SHAPE, rate),
        "Blocks": blocks,
    }
    settings = list(itertools.product(rates, (QUIET, 0.05)))
    row("Rate, noise deviation", *(f"{rate:g}, {deviation:g}" for rate, deviation in settings))
    for name, kind in kinds.items():
        row(name, *(held("learned-camera", measured(name, x, kind(rate), noise)) for rate, noise in settings))
    series, shares = cine(data)[:8], (1e-4, 1e-3, 1e-2)
    row("Noise share", *map(str, shares))
    for tracker, (name, scan) in itertools.product(FOR_SCANS, mri.SCANS.items()):
        cases = (mri.simulate(name, series, **scan, noise_share=share) for share in shares)
        row(f"{tracker}, {name}", *(held(tracker, case) for case in cases))
    clip = (read_clip(data / "val/silent.mp4", shrink=2, crop=128, frames=32) + 1) / 2
    row("Noise deviation", 0, 0.05)
    for count in (4, 8, 16):
        A = CodedExposure(torch.rand(count, 128, 128, generator=torch.Generator().manual_seed(0)) < 0.5)
        cases = (measured("", clip.unflatten(0, (-1, count))[:2], A, deviation) for deviation in (0, 0.05))
        row(f"Snapshots of {count}", *(held("learned-snapshot", case) for case in cases))


def cine(data, name=mri.VALIDATION[0]):
    return torch.from_numpy(np.load(data / "mri" / f"{name}.npy"))[: mri.FRAMES]


def spot_scans(data):
    """A name, the series, the scan, and the corner of the spot. The small scans have eight lines a frame."""
    for name, scan in mri.SCANS.items():
        yield name, cine(data, "human_cine")[:11], scan, (40, 85)
    for series, coils, corner in itertools.product(mri.REPORTING, (1, 8), ((20, 42), (30, 30))):
        name = f"{series} at 64x64, {coils} coil{'s' * (coils > 1)}, R 8"
        yield name, cine(data, series)[:11, ::2, ::2], {"coils": coils, "acceleration": 8}, corner


def spot(data):
    """The share of its contrast that a spot of 3x3 pixels keeps, when it appears in frames 8 to 10."""
    names, heights = ("tv-window", *FOR_SCANS), torch.tensor([0, 0.2, 0.5])
    row("Scan", "Spot's corner", "Spot's brightness", *names)
    for name, plain, scan, (top, left) in spot_scans(data):
        spots = torch.zeros_like(plain)
        spots[8:, top : top + 3, left : left + 3] = plain.max()
        cases = [mri.simulate(name, plain + height * spots, **scan) for height in heights]
        batch = Case(name, None, torch.cat([case.y for case in cases]), cases[0].A, cases[0].noise_var)
        levels = torch.stack([track(filter, batch).x.abs()[:, spots > 0].mean(1) for filter in names], 1)
        for height, gains in zip(heights[1:], levels[1:] - levels[0], strict=True):
            row(name, (top, left), height.item(), *(gains / (height * plain.max())).tolist())


def rates(data):
    """The NMSE in dB of `auto` and of rwl1-df, on noiselets."""
    clips = {
        "Foreman": read_clip(data / "test/foreman_qcif.264", crop=128, frames=40),
        "silent": read_clip(data / "val/silent.mp4", shrink=2, crop=128, frames=40),
    }
    row("Clip", "Rate", "rwl1-df", "auto")
    for (name, x), rate in itertools.product(clips.items(), (0.01, 0.03, 0.1, 0.5)):
        case = measured(name, x, Noiselet((128, 128), rate), 0.01)
        row(name, rate, *(decibels(track(filter, case).x, case.truth) for filter in ("rwl1-df", "auto")))


def recovery(data):
    """Decibels above an undisturbed run, on each of the first frames after a cut; the mean of six places."""
    silent = read_clip(data / "val/silent.mp4", shrink=2)[:, 8:136, 24:152]
    foreman, excess = read_clip(data / "test/foreman_qcif.264", frames=200, crop=128), []
    for (x, other), first in itertools.product(((foreman, silent), (silent, foreman)), (10, 70, 130)):
        piece = x[first : first + 38]
        cases = [
            measured("", clip, Noiselet((128, 128)), 0.01) for clip in (torch.cat([other[:30], piece[30:]]), piece)
        ]
        cut, whole = (nmse(track("learned-camera", case).x, case.truth)[0, 30:] for case in cases)
        excess.append(10 * (cut / whole).log10())
    row("Frame after the cut", *range(1, 9))
    row("dB", *torch.stack(excess).mean(0).tolist())


def drift(data, frames=1000):
    """The NMSE in dB of each fifth of 1,000 frames, through a piece that is played to and fro."""

    def looped(x):
        return torch.cat([x, x.flip(0)]).repeat(math.ceil(frames / 2 / len(x)), 1, 1)[:frames]

    video, series = looped(validation_clip(data, 100)), looped(cine(data)[:10, 16:80, 48:112])
    A = CodedExposure(torch.rand(snapshot.FRAMES_A_SNAPSHOT, *SHAPE, generator=torch.Generator().manual_seed(0)) < 0.5)
    for name, case in (
        ("learned-camera", measured("noiselets", video, Noiselet(SHAPE), QUIET)),
        ("learned-camera", measured("fixed Hadamard patterns", video, Hadamard(SHAPE), QUIET)),
        *((name, mri.simulate("1 coil, R 4", series, coils=1, acceleration=4)) for name in FOR_SCANS),
        ("learned-mri-fast", mri.simulate("8 coils, 7 spokes", series, coils=8, spokes=7)),
        ("learned-snapshot", measured("snapshots", video.unflatten(0, (-1, len(A.masks))), A, 0)),
    ):
        row(name, case.name, *map(decibels, track(name, case).x.chunk(5, 1), case.truth.chunk(5, 1)))


CHECKS = {check.__name__: check for check in (cameras, hadamard, intervals, spot, rates, recovery, drift)}


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checks", nargs="+", choices=CHECKS)
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument(
        "--weights", action="append", default=[], metavar="NAME=FILE", help="a checkpoint to try instead"
    )
    arguments = parser.parse_args(argv)
    WEIGHTS.update(pair.split("=", 1) for pair in arguments.weights)
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        for name in arguments.checks:
            print(CHECKS[name].__doc__)
            CHECKS[name](arguments.data)


if __name__ == "__main__":
    main()
