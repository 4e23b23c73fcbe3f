"""`sparse-kf track`."""

import functools
import sys
from argparse import Namespace

from torch_sparse_kf._checks import checked_device
from torch_sparse_kf._launch import launched
from torch_sparse_kf.cli._console import say
from torch_sparse_kf.cli._filters import filter_from
from torch_sparse_kf.cli._inputs import file_options, keywords
from torch_sparse_kf.data.arrays.piped_rows import PIPE
from torch_sparse_kf.running import Outcome, Settings, track_file, track_files
from torch_sparse_kf.running.diagnostics import listed
from torch_sparse_kf.running.paths import check_outputs


def run(options: Namespace) -> None:
    chosen, arguments = filter_from(options)
    plain = keywords(options, ("lag", "smooth", "start", "frames", "device", "patient"))
    precision, reading = options.precision.partition("-")[0], file_options(options)
    settings = Settings(filter=chosen, arguments=arguments, reading=reading, precision=precision, **plain)
    path, *others = options.measurements
    if others or path.is_dir():
        _run_many(options, settings)
        return
    if options.format:
        raise ValueError("--format is for many files; the name after -o gives the format of one")
    check_outputs([options.output, options.std, options.save_state], [options.tuned])
    files = keywords(options, ("std", "control", "resume", "save_state"))
    note = functools.partial(print, flush=True, file=sys.stderr if options.output == PIPE else sys.stdout)
    note(track_file(path, options.output, settings, progress=True, on_note=note, **files).summary)


def _run_many(options: Namespace, settings: Settings) -> None:
    if PIPE in (options.output, *options.measurements):
        raise ValueError("a pipe carries one recording; for several files or a folder, name a folder after -o")
    if options.control:
        raise ValueError("--control holds the inputs of one recording; track the files one by one")
    if options.resume or options.save_state:
        raise ValueError("--resume and --save-state are for one file; to go on with many, repeat the command")
    how = {"std": options.std, "format": options.format or "npy", "batch_size": options.batch_size}
    if options.devices > 1 and launched() is None:
        from unrolled.training.devices import share_out  # Lightning is slow to import

        if (device := checked_device(options.device)).index is not None:
            raise ValueError(f"--devices takes the first {options.devices} of a kind; pass --device {device.type}")
        how |= {"devices": options.devices, "share_out": functools.partial(share_out, accelerator=device.type)}
    outcomes = track_files(options.measurements, options.output, settings, progress=True, on_outcome=_report, **how)
    if reused := sum(outcome.reused for outcome in outcomes):
        print(f"{reused} of {len(outcomes)} files were finished by an earlier run.")
    if failed := [outcome.source.name for outcome in outcomes if outcome.error]:
        raise ValueError(f"{len(failed)} of {len(outcomes)} files failed: {listed(failed)}")
    print(f"All {len(outcomes)} estimates are in {options.output}.")


def _report(outcome: Outcome) -> None:
    for warning in outcome.warnings:
        say("warning", f"{outcome.source}: {warning}")
    if outcome.error:
        say("error", outcome.error if str(outcome.source) in outcome.error else f"{outcome.source}: {outcome.error}")
    elif not outcome.reused:  # in one write, since other processes print too
        sys.stdout.write(" ".join([outcome.summary, *outcome.notes]) + "\n")
        sys.stdout.flush()
