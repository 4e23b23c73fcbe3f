"""`sparse-kf tune`."""

import dataclasses
from argparse import Namespace
from typing import Any

from torch_sparse_kf._checks import checked_device
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.cli._filters import arguments_by_filter
from torch_sparse_kf.cli._inputs import are_recordings, clip_options, keywords, open_inputs, sensing_from
from torch_sparse_kf.evaluation.candidates import Candidate, built
from torch_sparse_kf.evaluation.held_out import HOLDOUT
from torch_sparse_kf.evaluation.tuning import save_tunings, tune


def run(options: Namespace) -> None:
    inputs, device = open_inputs(options, [options.output]), checked_device(options.device)
    clips, sensing = list(inputs.values()), sensing_from(options, options.rate, options.seed)
    search = keywords(options, ("trials", "seed", "span", "burn_in", "lag"))
    about: dict[str, Any] = {"clips": [path.name for path in inputs], "search": search}
    if recordings := are_recordings(inputs):
        search["holdout"] = options.holdout or HOLDOUT
    else:
        about["reading"] = clip_options(options)
        about["sensing"] = dataclasses.asdict(sensing)
    val = None
    if options.val:
        val_options = Namespace(**vars(options) | {"clips": options.val, "crop": options.val_crop})
        held_back = open_inputs(val_options, [options.output])
        val, about["val"] = list(held_back.values()), [path.name for path in held_back]
    by_filter = arguments_by_filter(options.set, options.filters)
    for name, arguments in by_filter.items():
        arguments |= {"nonnegative": True} if options.nonnegative else {}
        built(Candidate(name, arguments), clips[0].shape, noise_var=None, lag=0)  # a mistyped one fails now

    tunings = {}
    for name, arguments in by_filter.items():
        with progress_bar(f"Tuning {name}", options.trials) as advance:
            found = tune(
                name, clips, sensing=sensing, arguments=arguments, device=device, watch=advance, val=val, **search
            )
        tunings[name] = found
        save_tunings(options.output, tunings, about=about)  # an interruption keeps the filters that are done
        gains = ", ".join(f"{constant} x {gain:.3g}" for constant, gain in found.gains.items()) or "nothing to tune"
        errors = f"{100 * found.default_error:.3g} % to {100 * found.error:.3g} %"
        print(f"{name}: {'held-out ' * recordings}NMSE from {errors} in {found.trials} trials; {gains}", flush=True)
        if found.validation:
            tuned, default = (f"{100 * error:.3g} %" for error in found.validation)
            is_same = len(set(found.validation)) == 1
            kept = f"the defaults are kept, with {default}" if is_same else f"from {default} to {tuned}"
            print(f"{name}: on the validation data, {kept}", flush=True)
    print(f"Wrote {options.output}.")
