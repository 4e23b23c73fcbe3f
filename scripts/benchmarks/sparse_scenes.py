"""Dynamics learned from measurements alone: the paper's moving targets, and real pedestrians under a simulated sensor.

Each figure is the NMSE of frames 20 to 39 in dB, as a ratio of sums, with the mean over the seeds last.
"""

import argparse
import itertools
import statistics
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from matplotlib.figure import Figure

import unrolled
from torch_sparse_kf import Tracker, make_filter
from torch_sparse_kf.data import moving_targets

SIDE, FRAMES, NOISE_VAR = 24, 40, 1e-3
CELL = 0.6  # metres
TEST_SEQUENCES = 20
WITHOUT_DYNAMICS = ("dcs-amp", "rwl1", "rwl1-df", "spike-slab")


def targets(arguments, seed):
    """The training scenes, none set apart for validation, and the test scenes by name."""
    train = moving_targets(FRAMES, batch=40, seed=seed)
    tests = {f"M {M}": moving_targets(FRAMES, batch=TEST_SEQUENCES, measurements=M, seed=1000 + M) for M in (80, 60)}
    return train, None, tests


def pedestrians(arguments, seed):
    scenes = np.load(arguments.data / "fields/pedestrians.npz")
    train = torch.cat([on_grid(scenes[name]) for name in scenes if name.startswith("train_")])
    validation = measured(on_grid(scenes["val_uni"]), 56, 500 + seed)
    tests = {name: measured(on_grid(scenes[f"test_{name}"]), 48, 1000) for name in ("zara03", "eth")}
    return measured(train, 56, seed), (validation.y, validation.A), tests


def on_grid(rows):
    """Rows of frame, person and position as pieces `(B, T, N)`. Each person adds 1, spread over four cells."""
    frame = torch.tensor(rows[:, 0] - rows[:, 0].min()).long()
    place = torch.tensor((rows[:, 2:] - np.median(rows[:, 2:], 0)) / CELL + (SIDE - 1) / 2).float()
    x = torch.zeros(int(frame.max()) + 1, SIDE, SIDE)
    for corner in itertools.product((0, 1), repeat=2):
        cell = place.floor().long() + torch.tensor(corner)
        share, inside = (1 - (place - cell).abs()).prod(1), ((cell >= 0) & (cell < SIDE)).all(1)
        x.index_put_((frame[inside], *cell[inside].T), share[inside], accumulate=True)
    return x[: len(x) // FRAMES * FRAMES].reshape(-1, FRAMES, SIDE**2)


def measured(x, M, seed):
    random = torch.Generator().manual_seed(seed)
    A = torch.randn(*x.shape[:2], M, SIDE**2, generator=random) / M**0.5
    noise = NOISE_VAR**0.5 * torch.randn(A.shape[:3], generator=random)
    return SimpleNamespace(x=x, y=(A @ x[..., None])[..., 0] + noise, A=A, dynamics=None)


def decibels(estimate, scene):
    error, truth = (estimate.flatten(2) - scene.x)[:, FRAMES // 2 :], scene.x[:, FRAMES // 2 :]
    return 10 * (error.square().sum() / truth.square().sum()).log10().item()


def draw(scene, estimates, path):
    """Four of the last frames of the busiest sequence: the truth, and each estimate under it."""
    sample, frames = scene.x.square().sum((1, 2)).argmax(), range(FRAMES - 8, FRAMES, 2)
    rows, limit = {"truth": scene.x} | estimates, 0.7 * scene.x[sample, frames].abs().max()
    figure = Figure(figsize=(1.8 * len(frames), 1.8 * len(rows)), layout="constrained")
    for axes, (name, x) in zip(figure.subplots(len(rows), len(frames)), rows.items(), strict=True):
        for axis, t in zip(axes, frames, strict=True):
            axis.imshow(x[sample, t].view(SIDE, SIDE), cmap="RdBu_r", vmin=-limit, vmax=limit)
            axis.set(xticks=[], yticks=[], title=f"frame {t}" if name == "truth" else None)
        axes[0].set_ylabel(name)
    figure.savefig(path, dpi=100)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", choices=["targets", "pedestrians"])
    parser.add_argument("--data", type=Path, help="the data folder, for the pedestrians")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2], help="of the training and its measurements")
    parser.add_argument("--minutes", type=float, default=5.0, help="for each training")
    parser.add_argument("--estimate-noise", action="store_true", help="do not give the training the noise variance")
    parser.add_argument("--save", type=Path, help="a folder for the last seed's tracker, and a picture")
    arguments = parser.parse_args(argv)
    if arguments.work == "pedestrians" and arguments.data is None:
        parser.error("the pedestrians need --data")

    results = {}

    @torch.no_grad()
    def run(row, test, tracker):
        x = tracker(tests[test].y, tests[test].A).x
        results.setdefault((test, row), []).append(decibels(x, tests[test]))
        return x

    for seed in arguments.seeds:
        train, validation, tests = (targets if arguments.work == "targets" else pedestrians)(arguments, seed)
        options = {"noise_var": None if arguments.estimate_noise else NOISE_VAR, "minutes": arguments.minutes}
        learned = unrolled.learn_dynamics(
            train.y, train.A, shape=(SIDE, SIDE), validation=validation, seed=seed, **options
        )
        estimates = {(test, "learned"): run("learned", test, learned) for test in tests}
    for test, scene in tests.items():
        for name in WITHOUT_DYNAMICS:
            step = make_filter(name, (SIDE**2,), noise_var=NOISE_VAR)
            estimates[test, name] = run(f"{name}, no dynamics", test, Tracker(step))
        if scene.dynamics is not None:
            step = make_filter("rwl1-df", (SIDE**2,), noise_var=NOISE_VAR, dynamics=scene.dynamics)
            run("rwl1-df, told the true tracks", test, Tracker(step))
    for (test, row), figures in sorted(results.items()):
        shown = [*figures, statistics.fmean(figures)] if len(figures) > 1 else figures
        print(f"{test:8}{row:32}", *(f"{figure:6.1f}" for figure in shown))

    if arguments.save is not None:
        arguments.save.mkdir(parents=True, exist_ok=True)
        unrolled.save_tracker(learned, arguments.save / f"{arguments.work}.safetensors")
        test = "M 60" if arguments.work == "targets" else "zara03"
        best = min(WITHOUT_DYNAMICS, key=lambda name: results[test, f"{name}, no dynamics"])
        rows = {"no dynamics": estimates[test, best], "learned": estimates[test, "learned"]}
        draw(tests[test], rows, arguments.save / f"{arguments.work}.png")


if __name__ == "__main__":
    main()
