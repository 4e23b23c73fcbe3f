"""`sparse-kf tune`."""

import dataclasses
from argparse import Namespace
from pathlib import Path
from typing import Any

from torch_sparse_kf.cli._console import progress
from torch_sparse_kf.cli._inputs import (
    check_outputs,
    clip_options,
    device_named,
    instrument_files,
    open_clips,
    open_recordings,
    sensing_from,
    with_headers,
)
from torch_sparse_kf.cli._trackers import TrackerSpec, arguments_by_filter
from torch_sparse_kf.evaluation.held_out import HOLDOUT
from torch_sparse_kf.evaluation.tuning import save_tunings, tune


def run(options: Namespace) -> None:
    recordings, device = open_recordings(options), device_named(options.device)
    inputs: dict[Path, Any] = recordings or {clip.path: clip for clip in open_clips(options)}
    check_outputs([options.output], [*with_headers(inputs), *instrument_files(options)])
    clips, sensing = list(inputs.values()), sensing_from(options, options.rate, options.seed)
    search = {name: getattr(options, name) for name in ("trials", "seed", "span", "burn_in", "lag")}
    about: dict[str, Any] = {"clips": [path.name for path in inputs], "search": search}
    if recordings:
        search["holdout"] = options.holdout or HOLDOUT
    else:
        about["reading"] = {name: value for name, value in clip_options(options).items() if value is not None}
        about["sensing"] = dataclasses.asdict(sensing)
    by_filter = arguments_by_filter(options.set, options.filters)
    for name, arguments in by_filter.items():
        arguments |= {"nonnegative": True} if options.nonnegative else {}
        TrackerSpec(name, arguments).build(clips[0].shape, None)  # a mistyped argument fails now, not hours in

    tunings = {}
    for name, arguments in by_filter.items():
        with progress(f"Tuning {name}", options.trials) as advance:
            found = tune(name, clips, sensing=sensing, arguments=arguments, device=device, watch=advance, **search)
        tunings[name] = found
        save_tunings(options.output, tunings, about=about)  # an interruption keeps the filters that are done
        gains = ", ".join(f"{constant} x {gain:.3g}" for constant, gain in found.gains.items()) or "nothing to tune"
        errors = f"{100 * found.default_error:.3g} % to {100 * found.error:.3g} %"
        print(
            f"{name}: {'held-out ' * bool(recordings)}rMSE from {errors} in {found.trials} trials; {gains}", flush=True
        )
    print(f"Wrote {options.output}.")
