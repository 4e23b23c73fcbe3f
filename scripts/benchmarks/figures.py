"""Run the command behind every table in the docs, one after another, and keep what each printed.

It takes many hours, and a second call goes on where the first stopped. It needs BART, and the extras `bench`, `samples`
and `test`.
"""

import argparse
import os
import platform
import shlex
import subprocess
import sys
from pathlib import Path

import torch

SCRIPTS = Path(__file__).parents[1]
FOREMAN = "bpdn,rwl1,bpdn-df,tv-window,modcs,wl1p,dcs-amp,rwl1-df,rwl1-df-motion"
FOREMAN += ",rwl1-df-learned,learned-fast,learned,learned-camera"
ON_ALL_CORES = ("live", "performance", "recordings", "scans")  # the other pages give their times on one core
COMMANDS = {
    "accuracy": [
        "sparse-kf train --recipe rwl1-df --data {data}/train --val {data}/val -o runs/rwl1-df --resume",
        f"sparse-kf compare {{data}}/test/foreman_qcif.264 --crop 128 --frames 200 --filters {FOREMAN} -o foreman"
        " --checkpoint runs/rwl1-df/tracker.safetensors",
        "benchmarks/imagers.py cameras --data {data}",
        "benchmarks/mri.py --data {data} --filters rwl1-df,tv-window,learned-mri-fast,learned-mri,bart",
        "benchmarks/mri.py --data {data} --filters learned-mri --smooth",
        "benchmarks/mri.py --data {data} --filters learned-mri,bart --validation",
        "benchmarks/snapshot.py --data {data} --filters tv-window,learned-snapshot",
        "papers/vector_filters.py",
        "benchmarks/error_bars.py --data {data}",
    ],
    "cameras": [
        "benchmarks/photons.py {data}/test/foreman_cif.mp4 tv-window",
        "benchmarks/captures.py {data} captures",
    ],
    "fields": ["benchmarks/fields.py --data {data}", "benchmarks/fields.py --data {data} --work memory"],
    "gpus": ["benchmarks/batches.py", "benchmarks/launches.py --side 32 --no-robust", "benchmarks/compiled.py"],
    "live": ["benchmarks/live.py delay", "benchmarks/running_maps.py --data {data}"],
    "models": ["benchmarks/imagers.py intervals spot recovery drift --data {data}"],
    "papers": [
        "papers/charles.py --data {data}",
        "papers/asif.py --trials 3 --frames 200",
        "papers/hb_kalman.py --figures 1",
        "papers/hb_kalman.py --figures 2 --printed-trials 1",
    ],
    "performance": [
        "benchmarks/speed.py",
        "benchmarks/lean.py",
        "benchmarks/scaling.py sizes",
        "benchmarks/scaling.py memory",
    ],
    "recordings": ["benchmarks/recordings.py --data {data} --pictures recordings"],
    "scans": ["benchmarks/scans.py {data} --filter tv-window"],
    "signals": ["benchmarks/signals.py --data {data}"],
    "state-space": ["papers/lorenz.py --seed 0", "papers/moving_mnist.py"],
    "study": [
        "benchmarks/vector_study.py",
        "benchmarks/sparse_scenes.py targets --estimate-noise --save sparse-scenes",
        "benchmarks/sparse_scenes.py pedestrians --data {data} --estimate-noise --save sparse-scenes",
        "benchmarks/permutation.py --minutes 2.5",
        "benchmarks/study.py video --data {data}",
        "benchmarks/study.py mri --data {data} --dynamics none corrected",
        "benchmarks/study.py lines --data {data} --seeds 0",
    ],
    "training": ["benchmarks/learning.py no-truth --minutes 6 --data {data}"],
}


def arguments_of(command, data):
    program, *words = (word.format(data=data.resolve()) for word in shlex.split(command))
    return [sys.executable, *(["-m", "torch_sparse_kf.cli"] if program == "sparse-kf" else [SCRIPTS / program]), *words]


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", default=COMMANDS, metavar="PAGE", help=f"any of {', '.join(COMMANDS)}")
    parser.add_argument("--data", type=Path, required=True, help="the data folder")
    parser.add_argument("-o", "--output", type=Path, default=Path("runs/figures"), help="for the logs and pictures")
    options, failed = parser.parse_args(argv), 0
    options.output.mkdir(parents=True, exist_ok=True)
    machine = (
        f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}, torch {torch.__version__}"
    )
    for page in options.pages:
        environment = os.environ | ({} if page in ON_ALL_CORES else {"OMP_NUM_THREADS": "1"})
        for index, command in enumerate(COMMANDS[page]):
            if not (log := options.output / f"{page}-{index}.txt").exists():
                print(command, flush=True)
                arguments = arguments_of(command, options.data)
                ran = subprocess.run(arguments, cwd=options.output, env=environment, stdout=subprocess.PIPE, text=True)
                failed += bool(ran.returncode)
                log.with_suffix(".failed" if ran.returncode else ".txt").write_text(
                    f"{machine}\n{command}\n{ran.stdout}"
                )
    return int(bool(failed))


if __name__ == "__main__":
    raise SystemExit(main())
