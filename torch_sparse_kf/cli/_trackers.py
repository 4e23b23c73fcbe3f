"""From names, tuning files and checkpoints to trackers."""

import dataclasses
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch_sparse_kf.catalog import LEARNED_NAMES, make_filter
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.tracker import Tracker

Settings = Sequence[tuple[str, Any]]


@dataclasses.dataclass(frozen=True)
class TrackerSpec:
    """A tracker that can be built once the signal's shape and the noise are known."""

    name: str = ""
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    gains: dict[str, float] = dataclasses.field(default_factory=dict)
    checkpoint: Path | None = None
    nonnegative: bool = False
    robust: bool | None = None

    def __post_init__(self) -> None:
        if self.arguments and (self.checkpoint or self.name in LEARNED_NAMES):
            raise ValueError(f"--set is for classical filters, and {self.checkpoint or self.name} is a trained one")

    def chosen(self, name: str) -> "TrackerSpec":
        """With `auto` replaced by the filter that it picks."""
        if self.arguments and name in LEARNED_NAMES:
            raise ValueError(f"--set is for classical filters, but auto picks {name}; name one with --filter")
        return dataclasses.replace(self, name=name)

    def build(
        self, shape: Sequence[int], noise_var: float | None, *, operator: Operator | None = None, lag: int = 0
    ) -> Tracker:
        if self.checkpoint is not None:
            import unrolled

            tracker = unrolled.load_tracker(self.checkpoint, noise_var=noise_var, lag=lag)
            tracker.filter.nonnegative = self.nonnegative
            tracker.filter.robust = tracker.filter.robust if self.robust is None else self.robust
            return tracker
        if taken := {"operator", "lag", "gains"} & self.arguments.keys():
            raise ValueError(f"--set {taken.pop()} is no argument of {self.name}; see sparse-kf track --help")
        arguments: dict[str, Any] = {
            "noise_var": noise_var,
            "nonnegative": self.nonnegative,
            "robust": self.robust,
        } | self.arguments
        step = make_filter(self.name, shape, gains=self.gains, operator=operator, lag=lag, **arguments)
        return Tracker(step, lag=lag).eval()


def spec_from(options: Namespace, default: str) -> TrackerSpec:
    """The one tracker that the flags of `track` name."""
    switches = {"nonnegative": options.nonnegative, "robust": options.robust}
    if options.checkpoint:
        if options.tuned or options.filter not in (None, *LEARNED_NAMES):
            warnings.warn(f"{options.checkpoint} is a whole tracker, so --filter and --tuned are unused", stacklevel=1)
        return TrackerSpec(checkpoint=options.checkpoint, arguments=dict(options.set), **switches)
    spec = TrackerSpec(options.filter or default)
    if options.tuned:
        specs = tuned_specs(options.tuned)
        if options.filter not in specs and (options.filter or len(specs) != 1):
            raise ValueError(f"{options.tuned} holds tunings of {', '.join(specs)}; choose one with --filter")
        spec = specs[options.filter or next(iter(specs))]
    (arguments,) = arguments_by_filter(options.set, [spec.name]).values()
    gains = {name: gain for name, gain in spec.gains.items() if name not in arguments}  # a given value is meant as is
    return TrackerSpec(spec.name, spec.arguments | arguments, gains, **switches)


def tuned_specs(path: Path) -> dict[str, TrackerSpec]:
    from torch_sparse_kf.evaluation.tuning import load_tunings

    return {
        name: TrackerSpec(name, tuning.arguments_for(name), tuning.gains) for name, tuning in load_tunings(path).items()
    }


def arguments_by_filter(settings: Settings, names: Sequence[str]) -> dict[str, dict[str, Any]]:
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
