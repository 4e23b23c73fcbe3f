"""Figs. 3 to 8 and Table I of Charles, Balavoine and Rozell: moving targets, Foreman, and other video."""

import argparse
import functools
import itertools
import json
from pathlib import Path

import torch
from _figures import curves, new_figure
from _footage import held_out_clips

from torch_sparse_kf import (
    BPDN,
    BPDNDF,
    RWL1,
    RWL1DF,
    ImageSteps,
    OracleLeastSquares,
    Tracker,
    load_tunings,
    make_filter,
    tune,
)
from torch_sparse_kf.data import Sensing, generated_scene, moving_targets, read_clip
from torch_sparse_kf.evaluation import nmse
from torch_sparse_kf.solvers import FISTA, Homotopy

TABLE_FILTERS = ("bpdn", "rwl1", "bpdn-df", "rwl1-df", "dcs-amp", "wl1p", "modcs")
UNTOLD_FILTERS = ("bpdn", "bpdn-df", "rwl1-df", "wl1p", "modcs", "hb-kalman", "sbl-df", "kf-cs")
TARGET_NOISE, VIDEO_NOISE, TARGETS = 1e-3, 1e-4, 20
TARGET_FILTERS = {
    "BPDN": functools.partial(BPDN, solver=Homotopy()),
    "RWL1": functools.partial(RWL1, solver=Homotopy()),
    "BPDN-DF, l2": BPDNDF,
    "BPDN-DF, l1": functools.partial(BPDNDF, distance="l1"),
    "RWL1-DF": functools.partial(RWL1DF, solver=Homotopy()),
}


class Recording(Homotopy):
    """Keeps the solution of every solve."""

    def __init__(self):
        super().__init__()
        self.solutions = []

    def forward(self, problem, start=None):
        solution = super().forward(problem, start)
        self.solutions.append(solution.z)
        return solution


def target_filter(name, scene, tunings=None, **arguments):
    step = TARGET_FILTERS[name](noise_var=TARGET_NOISE, dynamics=scene.dynamics, **arguments)
    return step if tunings is None else tunings[name].apply(step)


def target_errors(scene, tunings):
    """Each filter's mean NMSE at each frame."""
    filters = {name: target_filter(name, scene, tunings) for name in TARGET_FILTERS}
    filters["RWL1-DF, guarded"] = target_filter("RWL1-DF", scene, tunings)
    filters["RWL1-DF, guarded"].robust = True
    filters["oracle"] = OracleLeastSquares(scene.x != 0)
    return {name: nmse(Tracker(step)(scene.y, scene.A).x, scene.x).mean(0) for name, step in filters.items()}


def steady(errors):
    return {name: error[len(error) // 2 :].mean().item() for name, error in errors.items()}


def figure_3(scene, tunings, reweightings=10):
    changes = {}
    for name in ("RWL1", "RWL1-DF"):
        step = target_filter(name, scene, tunings, solver=Recording(), reweightings=reweightings)
        Tracker(step)(scene.y, scene.A)
        z = torch.stack(step.solver.solutions).unflatten(0, (-1, reweightings)).flatten(2)
        changes[name] = nmse(z[:, 1:], z[:, :-1]).mean(0).tolist()
    return changes


def targets(output, quick):
    frames, trials, budget = (2, 2, 2) if quick else (40, 40, 16)
    counts, errors = ([110], [0]) if quick else ([50, 60, 70, 80, 90, 110], [0, 2.5, 5, 7.5, 10, 12.5])
    other = moving_targets(frames // 2, batch=max(1, trials // 8), seed=1)
    data = other.x, other.y, other.A
    tunings = {
        name: tune(target_filter(name, other), data, trials=budget, burn_in=frames // 4) for name in TARGET_FILTERS
    }

    changes = figure_3(moving_targets(5 * frames), tunings)
    scene = moving_targets(frames, batch=trials)
    over_time = target_errors(scene, tunings)
    printed = Tracker(RWL1DF(1.1e-3, 0.99, dynamics=scene.dynamics, solver=Homotopy()))(scene.y, scene.A).x
    sweep = functools.partial(moving_targets, frames, batch=trials // 2)
    by_count = [steady(target_errors(sweep(measurements=count), tunings)) for count in counts]
    turns = [wrong / (2 * TARGETS) for wrong in errors]
    by_errors = [steady(target_errors(sweep(measurements=70, turn_probability=p), tunings)) for p in turns]

    figure, (axes,) = new_figure(1)
    curves(axes, range(2, 11), changes, xlabel="solve", ylabel="relative squared change", yscale="log")
    figure.savefig(output / "charles-fig3.png")
    figure, panels = new_figure(3)
    log_error = {"ylabel": "NMSE", "yscale": "log"}
    curves(panels[0], range(frames), over_time, xlabel="frame", title="(a) M = 80", legend=False, **log_error)
    curves(panels[1], counts, by_name(by_count), xlabel="M", title="(b) 2Sp = 5", legend=False, **log_error)
    curves(panels[2], errors, by_name(by_errors), xlabel="2Sp", title="(c) M = 70", legend=False, **log_error)
    figure.legend(panels[0].lines, list(over_time), loc="outside right upper", frameon=False)
    figure.savefig(output / "charles-fig4.png")
    return {
        "fig3": changes,
        "fig4a": steady(over_time | {"RWL1-DF, printed constants": nmse(printed, scene.x).mean(0)}),
        "fig4b": dict(zip(counts, by_count, strict=True)),
        "fig4c": dict(zip(errors, by_errors, strict=True)),
    }


def unknown_motion(sequences, frames):
    """Not in the paper: the NMSE in dB of each named filter when it is told no dynamics, on the later frames."""
    scene, errors = moving_targets(frames, batch=sequences), {}
    for name, robust in itertools.product(UNTOLD_FILTERS, (True, False)):
        step = make_filter(name, scene.x.shape[2:], noise_var=TARGET_NOISE, robust=robust)
        x, truth = (each[:, frames // 2 :].flatten() for each in (Tracker(step)(scene.y, scene.A).x, scene.x))
        errors[name + ("" if robust else ", no guard")] = (
            10 * ((x - truth).square().sum() / truth.square().sum()).log10().item()
        )
    return errors


def by_name(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def tuned_filters(x, tuned, names=TABLE_FILTERS, **arguments):
    tunings, shared = load_tunings(tuned), {"noise_var": VIDEO_NOISE, **arguments}
    return {
        name: make_filter(name, x.shape[-2:], gains=tunings[name].gains, **tunings[name].arguments, **shared)
        for name in names
    }


def video_errors(x, filters):
    """Each filter's NMSE in percent, `(clips, T)`."""
    sensing = Sensing().settled(x.shape[2:], (-1.0, 1.0))
    A = sensing.build(x.shape[2:])
    y = torch.stack([y for _, y, _ in sensing.simulate(x.unbind(1))], 1)
    return {name: 100 * nmse(Tracker(step)(y, A).x, x) for name, step in filters.items()}


def convergence(x, tuned, iterations):
    """Mean errors on the usual budget of steps, and with solves so long that the warm start no longer matters."""
    runs = {}
    for kind, solver in {"budget": None, "long solves": FISTA(iterations=iterations)}.items():
        filters = tuned_filters(x, tuned, ("wl1p", "modcs"), solver=solver, passes=3)
        runs[kind] = video_errors(x[None], filters | tuned_filters(x, tuned, ("rwl1-df",), solver=solver))
    return {kind: {name: error.mean().item() for name, error in run.items()} for kind, run in runs.items()}


def foreman(output, x, tuned):
    steps = ImageSteps(first_frame=False)  # the paper starts from zero
    printed = {"rwl1-df, printed constants": RWL1DF(0.012, 1.0, 1.0, basis="dual-tree", image_steps=steps)}
    errors = {name: error[0] for name, error in video_errors(x[None], tuned_filters(x, tuned) | printed).items()}
    figure, panels = new_figure(2)
    for axes, number, names in zip(panels, (5, 6), (TABLE_FILTERS[:4], TABLE_FILTERS[3:]), strict=True):
        shown = {name: errors[name] for name in names}
        curves(axes, range(len(x)), shown, xlabel="frame", ylabel="NMSE (%)", yscale="log", title=f"Fig. {number}")
    figure.savefig(output / "charles-fig5-6.png")
    figure, panels = new_figure(len(TABLE_FILTERS), sharex=True, sharey=True)
    for axes, name in zip(panels, TABLE_FILTERS, strict=True):
        axes.hist(errors[name], torch.logspace(-1, 1, 40))
        axes.axvline(errors[name].mean(), color="green", linestyle="--")
        axes.axvline(errors[name].median(), color="red")
        axes.set(title=name, xlabel="NMSE (%)", xscale="log")
    figure.savefig(output / "charles-fig7.png")
    return {name: {"mean": error.mean().item(), "median": error.median().item()} for name, error in errors.items()}


def database(output, x, tuned):
    errors = video_errors(x, tuned_filters(x, tuned))
    ours, hard = errors.pop("rwl1-df"), errors["bpdn"].mean(1) > 1
    figure, panels = new_figure(2, sharey=True)
    result = {}
    for axes, (title, chosen) in zip(panels, {"all": torch.ones_like(hard), "hard": hard}.items(), strict=True):
        gains = {name: 100 * ((error - ours) / error.mean(1, keepdim=True))[chosen] for name, error in errors.items()}
        summary = {
            kind: {name: getattr(gain, kind)().item() for name, gain in gains.items()} for kind in ("mean", "median")
        }
        for offset, (kind, values) in zip((-0.2, 0.2), summary.items(), strict=True):
            axes.bar(torch.arange(len(gains)) + offset, list(values.values()), 0.4, label=kind)
        axes.set_xticks(range(len(gains)), list(gains))
        axes.set(title=f"{title}: {int(chosen.sum())} sequences", ylabel="improvement by rwl1-df (%)")
        result[title] = {"sequences": int(chosen.sum()), **summary}
    panels[0].legend(frameon=False)
    figure.savefig(output / "charles-fig8.png")
    return result


@torch.no_grad()
def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="the footage folder; without it, generated scenes stand in")
    parser.add_argument(
        "--tuned", type=Path, default=Path(__file__).with_name("tuned.json"), help="from sparse-kf tune"
    )
    parts = "targets", "unknown-motion", "foreman", "convergence", "database"
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("-o", "--output", type=Path, default=Path("results/charles"))
    parser.add_argument("--quick", action="store_true", help="small problems and few trials")
    options = parser.parse_args(arguments)
    options.output.mkdir(parents=True, exist_ok=True)
    if options.data is None:
        print("No --data: generated scenes stand in for the footage.")
        clips = torch.stack([generated_scene(48, (128, 128), seed) for seed in range(2)])
        single = clips[0]
    else:
        single, clips = (
            read_clip(options.data / "test/foreman_qcif.264", frames=200, crop=128),
            held_out_clips(options.data),
        )
    if options.quick:
        single, clips = single[:3, :32, :32], clips[:2, :3, :32, :32]
    runs = {
        "targets": lambda: targets(options.output, options.quick),
        "unknown-motion": lambda: unknown_motion(*((1, 2) if options.quick else (8, 20))),
        "foreman": lambda: foreman(options.output, single, options.tuned),
        "convergence": lambda: convergence(single[:40], options.tuned, 20 if options.quick else 2000),
        "database": lambda: database(options.output, clips, options.tuned),
    }
    for part in options.parts:
        text = json.dumps(runs[part](), indent=1)
        (options.output / f"charles-{part}.json").write_text(text)
        print(part, text)


if __name__ == "__main__":
    main()
