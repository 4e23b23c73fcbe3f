"""`sparse-kf tune`."""

import dataclasses
from argparse import Namespace
from typing import Any

from torch_sparse_kf._checks import checked_device
from torch_sparse_kf._progress import progress_bar
from torch_sparse_kf.cli._inputs import arguments_by_filter, open_inputs
from torch_sparse_kf.cli.arguments import given
from torch_sparse_kf.data import Acquisition, Clip, Sensing
from torch_sparse_kf.evaluation.scenario import HOLDOUT
from torch_sparse_kf.evaluation.tuning import save_tunings, tune
from torch_sparse_kf.spec import Candidate, built


def run(flags: Namespace) -> None:
    clips = list((inputs := open_inputs(flags, [flags.output])).values())
    how: dict[str, Any] = {"device": checked_device(flags.device)}
    search = given(flags, ("trials", "seed", "span", "burn_in", "lag"))
    about: dict[str, Any] = {"clips": [path.name for path in inputs], "search": search}
    if recordings := isinstance(clips[0], Acquisition):
        search["holdout"] = flags.holdout or HOLDOUT
    elif isinstance(clips[0], Clip):
        how["sensing"] = Sensing(**given(flags, Sensing))
        about |= {"reading": given(flags, Clip), "sensing": dataclasses.asdict(how["sensing"])}
    if flags.val:
        val_flags = Namespace(**vars(flags) | {"clips": flags.val, "crop": flags.val_crop})
        held_back = open_inputs(val_flags, [flags.output])
        how["val"], about["val"] = list(held_back.values()), [path.name for path in held_back]
    by_filter = arguments_by_filter(flags.set, flags.filters)
    for name, arguments in by_filter.items():
        arguments |= given(flags, ["nonnegative"])
        built(Candidate(name, arguments), getattr(clips[0], "shape", (1,)), noise_var=None, lag=0)  # a typo fails now

    tunings = {}
    for name, arguments in by_filter.items():
        with progress_bar(f"Tuning {name}", flags.trials) as advance:
            found = tunings[name] = tune(name, clips, arguments=arguments, watch=advance, **search, **how)
        save_tunings(flags.output, tunings, about=about)  # an interruption keeps the filters that are done
        gains = ", ".join(f"{constant} x {gain:.3g}" for constant, gain in found.gains.items()) or "nothing to tune"
        errors = f"{100 * found.default_error:.3g} % to {100 * found.error:.3g} %"
        print(f"{name}: {'held-out ' * recordings}NMSE from {errors} in {found.trials} trials; {gains}", flush=True)
        if found.validation:
            tuned, default = (f"{100 * error:.3g} %" for error in found.validation)
            is_same = len(set(found.validation)) == 1
            kept = f"the defaults are kept, with {default}" if is_same else f"from {default} to {tuned}"
            print(f"{name}: on the validation data, {kept}", flush=True)
    print(f"Wrote {flags.output}.")
