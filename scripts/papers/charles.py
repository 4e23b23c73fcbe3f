"""Figs. 3 to 8 and Table I of Charles, Balavoine and Rozell: moving targets, Foreman, and other video."""

import argparse
import itertools
import json
from pathlib import Path

import torch
from _figures import curves, errors_of, new_figure
from _footage import held_out_clips

from torch_sparse_kf import BPDN, BPDNDF, RWL1, RWL1DF, ImageSteps, Tracker, load_tunings, tune
from torch_sparse_kf.data import Scene, Sensing, generated_scene, moving_targets, read_clip
from torch_sparse_kf.evaluation import Candidate, Scenario, compare, nmse
from torch_sparse_kf.solvers import FISTA, Homotopy

TABLE_FILTERS = ("bpdn", "rwl1", "bpdn-df", "rwl1-df", "dcs-amp", "wl1p", "modcs")
UNTOLD_FILTERS = ("bpdn", "bpdn-df", "rwl1-df", "wl1p", "modcs", "hb-kalman", "sbl-df", "kf-cs")
VIDEO_NOISE, TARGETS = 1e-4, 20
TARGET_FILTERS = {
    "BPDN": BPDN(solver=Homotopy()),
    "RWL1": RWL1(solver=Homotopy()),
    "BPDN-DF, l2": BPDNDF(),
    "BPDN-DF, l1": BPDNDF(distance="l1"),
    "RWL1-DF": RWL1DF(solver=Homotopy()),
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


def figure_3(scene, tunings, reweightings=10):
    changes = {}
    for name, kind in {"RWL1": RWL1, "RWL1-DF": RWL1DF}.items():
        step = kind(noise_var=scene.noise_var, dynamics=scene.dynamics, solver=Recording(), reweightings=reweightings)
        Tracker(step := tunings[name].apply(step))(scene.y, scene.A)
        z = torch.stack(step.solver.solutions).unflatten(0, (-1, reweightings)).flatten(2)
        changes[name] = nmse(z[:, 1:], z[:, :-1]).mean(0).tolist()
    return changes


def targets(output, quick):
    frames, trials, budget = (2, 2, 2) if quick else (40, 40, 16)
    counts, errors = ([110], [0]) if quick else ([50, 60, 70, 80, 90, 110], [0, 2.5, 5, 7.5, 10, 12.5])
    other = moving_targets(frames // 2, batch=max(1, trials // 8), seed=1)
    tunings = {name: tune(step, other, trials=budget, burn_in=frames // 4) for name, step in TARGET_FILTERS.items()}
    filters = {name: tunings[name].apply(step) for name, step in TARGET_FILTERS.items()}
    filters |= {"RWL1-DF, guarded": tunings["RWL1-DF"].apply(filters["RWL1-DF"]), "oracle": "oracle"}
    filters["RWL1-DF, guarded"].robust = True

    def swept(sweep, **fixed):
        scene = Scene("moving-targets", frames=frames, batch=trials // 2, **fixed)
        rows = compare(filters, scene, sweep=sweep, burn_in=frames // 2).rows
        return {name: [row.nmse for row in rows if row.filter == name] for name in filters}

    changes = figure_3(moving_targets(5 * frames), tunings)
    printed = {"RWL1-DF, printed constants": Candidate(RWL1DF(1.1e-3, 0.99, solver=Homotopy()), withheld={"noise_var"})}
    by_frame = errors_of(filters | printed, moving_targets(frames, batch=trials))
    over_time = {name: by_frame[name].mean(0) for name in filters}
    by_count = swept({"measurements": counts})
    by_errors = swept({"turn_probability": [wrong / (2 * TARGETS) for wrong in errors]}, measurements=70)

    figure, (axes,) = new_figure(1)
    curves(axes, range(2, 11), changes, xlabel="solve", ylabel="relative squared change", yscale="log")
    figure.savefig(output / "charles-fig3.png")
    figure, panels = new_figure(3)
    log_error = {"ylabel": "NMSE", "yscale": "log"}
    curves(panels[0], range(frames), over_time, xlabel="frame", title="(a) M = 80", legend=False, **log_error)
    curves(panels[1], counts, by_count, xlabel="M", title="(b) 2Sp = 5", legend=False, **log_error)
    curves(panels[2], errors, by_errors, xlabel="2Sp", title="(c) M = 70", legend=False, **log_error)
    figure.legend(panels[0].lines, list(over_time), loc="outside right upper", frameon=False)
    figure.savefig(output / "charles-fig4.png")
    steady = {name: error[:, frames // 2 :].mean().item() for name, error in by_frame.items()}
    return {"fig3": changes, "fig4a": steady, "fig4b": {"M": counts} | by_count, "fig4c": {"2Sp": errors} | by_errors}


def unknown_motion(sequences, frames):
    """Not in the paper: the NMSE in dB of each named filter when it is told no dynamics, on the later frames."""
    filters = {
        name + suffix: Candidate(name, {"robust": not suffix}, withheld={"dynamics"})
        for name, suffix in itertools.product(UNTOLD_FILTERS, ("", ", no guard"))
    }
    scene = moving_targets(frames, batch=sequences)
    energy, errors = scene.x.square().sum(2)[:, frames // 2 :], errors_of(filters, scene)
    return {
        name: 10 * ((error[:, frames // 2 :] * energy).sum() / energy.sum()).log10().item()
        for name, error in errors.items()
    }


def tuned_filters(tuned, names=TABLE_FILTERS, **arguments):
    tunings = load_tunings(tuned)
    return {name: Candidate(name, tunings[name].arguments | arguments, tunings[name].gains) for name in names}


def video_errors(x, filters):
    """Each filter's NMSE in percent, `(clips, T)`."""
    clips = Scenario.of(x, Sensing(noise_var=VIDEO_NOISE), shape=x.shape[2:])
    return {name: 100 * error for name, error in errors_of(filters, clips).items()}


def convergence(x, tuned, iterations):
    """Mean errors on the usual budget of steps, and with solves so long that the warm start no longer matters."""
    runs = {}
    for kind, solver in {"budget": None, "long solves": FISTA(iterations=iterations)}.items():
        filters = tuned_filters(tuned, ("wl1p", "modcs"), solver=solver, passes=3)
        runs[kind] = video_errors(x[None], filters | tuned_filters(tuned, ("rwl1-df",), solver=solver))
    return {kind: {name: error.mean().item() for name, error in run.items()} for kind, run in runs.items()}


def foreman(output, x, tuned):
    steps = ImageSteps(first_frame=False)  # the paper starts from zero
    step = RWL1DF(0.012, 1.0, 1.0, basis="dual-tree", image_steps=steps)
    printed = {"rwl1-df, printed constants": Candidate(step, withheld={"noise_var"})}
    errors = {name: error[0] for name, error in video_errors(x[None], tuned_filters(tuned) | printed).items()}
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
    errors = video_errors(x, tuned_filters(tuned))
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
