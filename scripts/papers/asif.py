"""Fig. 1 and Table 1 of Asif, Charles, Romberg and Rozell, on the sliding-window l1 Kalman filter."""

import argparse
import itertools
import json
from pathlib import Path

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torch_sparse_kf import HomotopyKalman, Tracker
from torch_sparse_kf.data import sparse_innovations
from torch_sparse_kf.operators import Window
from torch_sparse_kf.solvers import homotopy

TAU = 0.1  # the paper gives none
WINDOWS, CHANGES = (1, 2, 5, 10), (1, 5, 10)
# Steps from scratch and by update, for each (P, K).
TABLE_1 = {
    (1, 1): (4, 5),
    (1, 5): (28, 29),
    (1, 10): (79, 80),
    (2, 1): (6, 6),
    (2, 5): (37, 40),
    (2, 10): (99, 99),
    (5, 1): (16, 8),
    (5, 5): (105, 71),
    (5, 10): (281, 170),
    (10, 1): (38, 11),
    (10, 5): (265, 108),
    (10, 10): (575, 207),
}
# The noise's share of the measurements' power, and tau; the default suits 30 dB.
SETTINGS = {"noiseless": (0.0, TAU), "30 dB": (1e-3, None)}


def step_counts(window: int, changes: int, trials: int, frames: int, seed: int) -> tuple[float, float]:
    """The mean steps from scratch and by update, over every shift of a full window."""
    data = sparse_innovations(
        frames, batch=trials, changes=changes, initial_sparsity=changes, seed=seed, dtype=torch.float64
    )
    states = Tracker(HomotopyKalman(TAU, window)).states(data.y, data.A)
    counts = []
    for previous, state in itertools.islice(itertools.pairwise(states), window - 1, None):
        held, operator = previous.smoothed[:, :1], Window(state.rows)
        scratch = homotopy(operator, state.y.flatten(1) - operator.measure(held), TAU)
        counts.append(torch.stack([scratch.iterations, state.steps]))
    from_scratch, by_update = torch.cat(counts, 1).double().mean(1).tolist()
    return from_scratch, by_update


def ser(truth: Tensor, estimate: Tensor) -> float:
    """The signal to error ratio in dB, averaged over frames and trials."""
    return float(20 * (truth.norm(dim=2) / (truth - estimate).norm(dim=2)).log10().mean())


def accuracy(setting: str, changes: int, trials: int, frames: int, seed: int) -> list[dict]:
    """The ratios of the newest and of the oldest frame of each window."""
    noise_share, tau = SETTINGS[setting]
    data, rows = sparse_innovations(frames, batch=trials, changes=changes, noise_share=noise_share, seed=seed), []
    for window in WINDOWS:
        track = Tracker(HomotopyKalman(tau, window))(data.y, data.A, record=["smoothed"])
        oldest = track.records["smoothed"][:, window - 1 :, 0]
        ratios = {"newest": ser(data.x, track.x), "oldest": ser(data.x[:, : oldest.shape[1]], oldest)}
        rows.append({"setting": setting, "P": window, "K": changes} | ratios)
    return rows


def plot_accuracy(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(8.4, 3.6), layout="constrained")
    for axes, setting in zip(figure.subplots(1, 2), SETTINGS, strict=True):
        for colour, window in enumerate(WINDOWS):
            chosen = [row for row in rows if (row["setting"], row["P"]) == (setting, window)]
            across = [row["K"] for row in chosen]
            axes.plot(across, [row["newest"] for row in chosen], f"C{colour}o-", label=f"P = {window}")
            axes.plot(across, [row["oldest"] for row in chosen], f"C{colour}.--")
        axes.set(title=setting, xlabel="changes a frame, K", ylabel="SER (dB)", xticks=across)
        axes.grid(alpha=0.3)
    figure.axes[0].legend(title="solid: newest frame\ndashed: oldest frame", ncols=2, fontsize=9, title_fontsize=9)
    figure.savefig(path, dpi=100)


def plot_steps(rows: list[dict], path: Path) -> None:
    figure = Figure(figsize=(4.6, 3.8), layout="constrained")
    axes = figure.subplots()
    ends = 2.0, 800.0
    across = torch.arange(*ends)
    margin = (0.2 * across).clamp(min=3)
    axes.fill_between(across, across - margin, across + margin, color="0.9", label="within 20 % or 3 steps")
    for column, (label, style) in enumerate({"from scratch": "o", "by update": "x"}.items()):
        axes.loglog(*([row[source][column] for row in rows] for source in ("paper", "ours")), style, label=label)
    axes.set(xlabel="steps in Table 1", ylabel="our steps", xlim=ends, ylim=ends)
    axes.legend()
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/asif"), metavar="FOLDER")
    parser.add_argument("--quick", action="store_true", help="one short trial of each")
    parser.add_argument("--trials", type=int, default=10, help="of Fig. 1")
    parser.add_argument("--frames", type=int, default=500, help="of Fig. 1")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    table_size, figure_size = ((1, 14), (1, 12)) if options.quick else ((3, 100), (options.trials, options.frames))
    if options.trials < 1 or options.frames < max(WINDOWS):
        parser.error(f"--trials must be at least 1, and --frames at least {max(WINDOWS)}")
    options.output.mkdir(parents=True, exist_ok=True)

    table = []
    for (window, changes), paper in TABLE_1.items():
        ours = step_counts(window, changes, *table_size, options.seed)
        table.append({"P": window, "K": changes, "paper": paper, "ours": ours})
        print(
            f"P {window:2} K {changes:2}: {ours[0]:5.1f} / {ours[1]:5.1f} steps; the paper has {paper[0]} / {paper[1]}"
        )
    plot_steps(table, options.output / "asif-steps.png")

    figure = []
    for setting, changes in itertools.product(SETTINGS, CHANGES):
        for row in accuracy(setting, changes, *figure_size, options.seed):
            figure.append(row)
            print("{setting}, K {K:2} P {P:2}: {newest:.1f} dB newest, {oldest:.1f} dB oldest".format(**row))
    plot_accuracy(figure, options.output / "asif-ser.png")
    (options.output / "asif.json").write_text(json.dumps({"table_1": table, "figure_1": figure}, indent=1))


if __name__ == "__main__":
    main()
