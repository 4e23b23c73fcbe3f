"""The central study for vectors: four families, classical and unrolled, on the papers' three scenes.

Each pair is raced at several depths, and then tested away from the rate and the noise that it was fitted at. A pair's
rows are kept in --output, so a second call goes on where the first stopped, or only draws.
"""

import argparse
import dataclasses
import functools
import itertools
import json
import multiprocessing
import os
import time
import warnings
from pathlib import Path

import torch
from PIL import Image

from torch_sparse_kf import KalmanFilter, make_filter
from torch_sparse_kf.data import Scene
from torch_sparse_kf.evaluation import Row, compare, error_against
from unrolled import race

FAMILIES = {
    "BPDN-DF": ("bpdn-df", {}),
    "RWL1-DF": ("rwl1-df", {"reweightings": 2}),
    "HB-Kalman": ("hb-kalman", {}),
    "Homotopy": ("homotopy-kalman", {"window": 3}),
}
# The rate and the noise variance of each paper. That of the last has no noise, and 0.2 is about 30 dB.
SCENES = {"moving-targets": (80 / 576, 1e-3), "drifting-support": (0.5, 1e-2), "sparse-innovations": (0.5, 0.2)}
FACTORS = {"rate": (0.5, 0.75, 1, 1.5), "noise_var": (0.1, 1, 10, 100)}
LAYERS, USUAL_LAYERS = (3, 10, 30), 10
FITTED_SEQUENCES, TEST_SEQUENCES = 2, 4
SLOW = ("Homotopy", "moving-targets"), ("HB-Kalman", "moving-targets")  # each frame moves dense 576 x 576 matrices
ORDER = "unrolled", "equal time", "exact", "oracle", "equal iterations"


def oracle_of_changes(simulation):
    """This scene's signal is dense, so its oracle is the Kalman filter that is told which entries change."""
    changes = simulation.x.diff(dim=1, prepend=simulation.initial[:, None]) != 0
    return KalmanFilter(torch.diag_embed(changes.float()), initial_var=1.0)


def run_pair(options, pair):
    """Writes the pair's rows against each quantity."""
    began, (family, name) = time.monotonic(), pair
    warnings.simplefilter("ignore")  # the searches' notes would bury the tables
    fitted_at = dict(zip(FACTORS, SCENES[name], strict=True))
    scene = functools.partial(Scene, name, frames=options.frames, **fitted_at)
    test, burn_in = scene(batch=TEST_SEQUENCES), options.frames // 2
    classical = make_filter(FAMILIES[family][0], (), **FAMILIES[family][1])
    classical.calibrated = True  # no error bars are wanted, and their check would double the tests' time
    # A slow pair would learn nothing in so short a time, so it spends that of all its seeds on one.
    seconds, seeds = (options.seconds * options.seeds, 1) if pair in SLOW else (options.seconds, options.seeds)
    how = {"seconds": seconds, "seeds": seeds, "burn_in": burn_in, "sweep": {"layers": LAYERS}}
    found = race(classical, scene(batch=FITTED_SEQUENCES), test=test, **how)

    rows, filters = {"layers": list(found.rows)}, {"classical": found.filters["classical"][0]}
    filters |= {label: found.filters[label][USUAL_LAYERS][0] for label in ("unrolled", "equal time")}
    if name == "sparse-innovations":
        filters["oracle"] = oracle_of_changes(test())
        (oracle,) = compare({"oracle": filters["oracle"]}, test, burn_in=burn_in, references=["oracle"]).rows
        rows["layers"] += [dataclasses.replace(oracle, point={"layers": K}) for K in LAYERS]
    for quantity, factors in FACTORS.items():
        how = {"sweep": {quantity: [factor * fitted_at[quantity] for factor in factors]}, "burn_in": burn_in}
        rows[quantity] = compare(filters, test, baseline="unrolled", references=["classical"], **how).rows

    unfinished = path_of(options, pair).with_suffix(".part")
    unfinished.write_text(json.dumps({key: list(map(dataclasses.asdict, each)) for key, each in rows.items()}))
    unfinished.replace(path_of(options, pair))
    fit, took = found.settings["seconds to fit"], time.monotonic() - began
    print(f"{family}, {name}: {fit:.1f} s a fit, {took:.0f} s in all", found, "", sep="\n", flush=True)


def path_of(options, pair):
    return options.output / f"{'-'.join(pair).lower()}.json"


def draw(options, pairs):
    stored = {", ".join(pair): json.loads(path_of(options, pair).read_text()) for pair in pairs}
    for quantity in ("layers", *FACTORS):
        panels = {}
        for title, by_quantity in stored.items():
            rows = [
                Row(**row | {"filter": row["filter"].replace("classical", "exact")}) for row in by_quantity[quantity]
            ]
            panels[title] = sorted(rows, key=lambda row: ORDER.index(row.filter))
        path = options.output / f"study-{quantity.removesuffix('_var')}.png"
        error_against(quantity, panels, columns=len(options.scenes)).savefig(path, dpi=90)
        Image.open(path).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE).save(path, optimize=True)
        print(f"Wrote {path}.")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/vector-study"), help="for the rows and plots")
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--scenes", nargs="+", choices=SCENES, default=list(SCENES))
    parser.add_argument("--seconds", type=float, default=3.0, help="for each training and each tuning")
    parser.add_argument("--seeds", type=int, default=3, help="how often each is repeated")
    parser.add_argument("--frames", type=int, default=24, help="of a sequence; the second half is scored")
    parser.add_argument("--workers", type=int, default=2, help="processes, of one thread each")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)
    pairs = list(itertools.product(options.families, options.scenes))
    due = [pair for pair in pairs if not path_of(options, pair).exists()]
    due.sort(key=lambda pair: pair not in SLOW)  # so that the workers end together
    if due:
        os.environ["OMP_NUM_THREADS"] = "1"
        with multiprocessing.get_context("spawn").Pool(min(options.workers, len(due))) as pool:
            list(pool.imap_unordered(functools.partial(run_pair, options), due))
    draw(options, pairs)


if __name__ == "__main__":
    main()
