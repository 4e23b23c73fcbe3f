"""Figs. 1 and 2 of the HB-Kalman paper: exact recovery without noise, and tracking a drifting support."""

import argparse
import functools
import json
from pathlib import Path

import torch
from _figures import curves, errors_of, new_figure
from torch import Tensor

from torch_sparse_kf import Filter, HBKalman, KalmanFilter, Tracker
from torch_sparse_kf.data import drifting_support
from torch_sparse_kf.solvers import bsp, fmlm
from unrolled import UnrolledHBKalman

NOISE_VAR, PROCESS_VAR = 0.01, 0.1
EXACT = 1e-6  # relative error
RULES = ("likelihood", "amplitude", "precision", "correlation")
SEARCHES = "fmlm", "bsp"
KALMAN_PROCESS_VARS = (0.003, 0.01, 0.03, 0.1)
KNOWN_SUPPORT, BEST_KALMAN = "Kalman, known support", "Kalman, best process variance"


def exact_recovery(rows: int, sparsities: list[int], trials: int, seed: int) -> dict[str, list[float]]:
    """The share of signals that each solver recovers, at each sparsity."""
    solvers = {f"FMLM, {rule}": functools.partial(fmlm, rule=rule) for rule in RULES} | {"BSP": bsp}
    rates: dict[str, list[float]] = {name: [] for name in solvers}
    for active in sparsities:
        sizes = {"size": 2 * rows, "measurements": rows, "active": active}
        data = drifting_support(batch=trials, frames=1, noise_var=0.0, seed=seed + active, dtype=torch.float64, **sizes)
        for name, solve in solvers.items():
            error = (solve(data.A[:, 0], data.y[:, 0], 0.0).z - data.x[:, 0]).norm(dim=1)
            rates[name].append((error < EXACT * data.x[:, 0].norm(dim=1)).double().mean().item())
    return rates


def squared_errors(filters: dict[str, Filter], x: Tensor, y: Tensor, A: Tensor) -> dict[str, Tensor]:
    """Each `(B, T)`."""
    return {name: error * x.square().sum(2) for name, error in errors_of(filters, (x, y, A)).items()}


def known_support_error(x: Tensor, y: Tensor, A: Tensor, initial_var: float) -> Tensor:
    """The Kalman filter of the true model, on the columns that are ever active."""
    errors = []
    for signal, measured, matrices in zip(x, y, A, strict=True):
        ever = (signal != 0).any(0)
        active = (signal[:, ever] != 0).to(x.dtype)
        stays = torch.diag_embed(active * torch.cat([active[:1], active[:-1]]))
        kalman = KalmanFilter(PROCESS_VAR, NOISE_VAR, initial_var=initial_var - PROCESS_VAR, dynamics=stays)
        columns = matrices[..., ever] * active[:, None]
        errors.append((Tracker(kalman)(measured[None], columns).x - signal[:, ever]).square().sum(2))
    return torch.cat(errors)


def tracking(
    sizes: dict[str, int], trials: int, printed_trials: int, initial_var: float, seed: int
) -> dict[str, Tensor]:
    """Each filter's squared error, `(trials, T)`. The plain Kalman filter is tuned on these very sequences."""
    data = drifting_support(batch=trials, initial_var=initial_var, seed=seed, **sizes)
    sequences = data.x, data.y, data.A
    first = initial_var * sizes["active"] / sizes["size"]
    kalman = {str(each): KalmanFilter(each, NOISE_VAR, initial_var=first) for each in KALMAN_PROCESS_VARS}
    ours = {f"HB-Kalman, {each.upper()}": HBKalman(NOISE_VAR, search=each) for each in SEARCHES}
    ours["Unrolled, untrained"] = UnrolledHBKalman(noise_var=NOISE_VAR)
    as_printed = functools.partial(HBKalman, NOISE_VAR, variant="printed", rule="amplitude")
    printed = {f"As printed, {each.upper()}": as_printed(search=each) for each in SEARCHES}
    return {
        KNOWN_SUPPORT: known_support_error(*sequences, initial_var),
        BEST_KALMAN: min(squared_errors(kalman, *sequences).values(), key=torch.mean),
        **squared_errors(ours, *sequences),
        **(squared_errors(printed, *(each[:printed_trials] for each in sequences)) if printed_trials else {}),
    }


def plot(path: Path, positions: list[int], lines: dict[str, list[float]], **labels: str) -> None:
    figure, (axes,) = new_figure(1)
    curves(axes, positions, lines, legend=False, **labels)
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(path)


@torch.no_grad()
def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/hb-kalman"), help="the folder to write")
    parser.add_argument("--quick", action="store_true", help="small problems and few trials")
    parser.add_argument("--figures", type=int, nargs="+", choices=(1, 2), default=(1, 2))
    parser.add_argument("--initial-var", type=float, choices=(1.0, 0.1), default=1.0, help="of Fig. 2's first frame")
    parser.add_argument("--printed-trials", type=int, choices=range(11), default=2, help="for the slow printed filter")
    parser.add_argument("--trials", type=int, default=100, help="at each sparsity of Fig. 1")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)

    if 1 in options.figures:
        rows, sparsities, trials = (
            (32, [4, 12, 24], 8) if options.quick else (128, list(range(10, 71, 10)), options.trials)
        )
        rates = exact_recovery(rows, sparsities, trials, options.seed)
        plot(options.output / "hb-fig1.png", sparsities, rates, xlabel="non-zeros K", ylabel="share recovered")
        result = {"trials": trials, "sparsities": sparsities, "recovered": rates}
        (options.output / "hb-fig1.json").write_text(json.dumps(result, indent=1))
        for name, shares in rates.items():
            print(f"{name:32}", *(f"{share:5.2f}" for share in shares))

    if 2 in options.figures:
        frames, rows, active, trials = (20, 32, 5, 2) if options.quick else (200, 128, 30, 10)
        sizes = {"frames": frames, "size": 2 * rows, "measurements": rows, "active": active}
        errors = tracking(sizes, trials, options.printed_trials, options.initial_var, options.seed)
        means = {name: error.mean(0).tolist() for name, error in errors.items()}
        labels = {"xlabel": "frame", "ylabel": "squared error", "yscale": "log"}
        plot(options.output / "hb-fig2.png", list(range(frames)), means, **labels)
        summary = {
            name: {"trials": len(error), "mean": error.mean().item(), "late": error[:, frames // 2 :].mean().item()}
            for name, error in errors.items()
        }
        (options.output / "hb-fig2.json").write_text(json.dumps({"summary": summary, "curves": means}, indent=1))
        for name, row in summary.items():
            print(f"{name:32} all frames {row['mean']:8.3f}   second half {row['late']:8.3f}")


if __name__ == "__main__":
    main()
