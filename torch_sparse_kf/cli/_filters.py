"""From flags to filters."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_sparse_kf.catalog import LEARNED_NAMES
from torch_sparse_kf.evaluation import Candidate, load_tunings


def filter_from(options: Namespace) -> tuple[Candidate | None, dict[str, Any]]:
    """The one filter that the flags of `track` name, if they name one, and the arguments for it."""
    switches = {"nonnegative": options.nonnegative or None, "robust": options.robust}
    switches = {name: value for name, value in switches.items() if value is not None}
    if options.checkpoint:
        if options.tuned or options.filter not in (None, *LEARNED_NAMES):
            warnings.warn(f"{options.checkpoint} is a whole tracker, so --filter and --tuned are unused", stacklevel=1)
        return Candidate(options.checkpoint), switches | dict(options.set)
    name = options.filter
    chosen = None if name is None else Candidate(name)
    if options.tuned:
        tuned = tuned_candidates(options.tuned)
        if name not in tuned and (name or len(tuned) != 1):
            raise ValueError(f"{options.tuned} holds tunings of {', '.join(tuned)}; choose one with --filter")
        chosen = tuned[name := name or next(iter(tuned))]
    name = name or next((key.rpartition(":")[0] for key, _ in options.set if ":" in key), None)
    if name is None:
        return None, switches | dict(options.set)
    chosen = chosen or Candidate(name)
    arguments = arguments_by_filter(options.set, [name])[name]
    gains = {key: gain for key, gain in chosen.gains.items() if key not in arguments}  # a given value is meant as is
    return dataclasses.replace(chosen, gains=gains), switches | arguments


def tuned_candidates(path: Path) -> dict[str, Candidate]:
    return {name: Candidate(name, each.arguments_for(name), each.gains) for name, each in load_tunings(path).items()}


def arguments_by_filter(settings: Sequence[tuple[str, Any]], names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Share out `--set`: `lam=1` goes to every filter, and `bpdn:lam=1` to one."""
    arguments: dict[str, dict[str, Any]] = {name: {} for name in names}
    for key, value in settings:
        owner, _, argument = key.rpartition(":")
        owners = [owner] if owner else [name for name in names if name not in LEARNED_NAMES]
        if not owners or not set(owners) <= set(names):
            raise ValueError(f"--set {key} fits none of the classical filters that were named")
        for name in owners:
            arguments[name][argument] = value
    return arguments
