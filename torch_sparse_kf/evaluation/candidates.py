"""A filter as a user names it, and how it becomes a tracker once the instrument is known."""

import copy
import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torch_sparse_kf._checks import check_choice
from torch_sparse_kf._digests import file_digest
from torch_sparse_kf.catalog import LEARNED_NAMES, filter_names, make_filter
from torch_sparse_kf.data.parsing import existing
from torch_sparse_kf.filters.contract.filter import Filter
from torch_sparse_kf.tracker import Tracker

FilterLike = str | Path | Filter | Tracker | Callable[..., Filter | Tracker]
SWITCHES = {"nonnegative", "robust"}
"""The arguments that every filter takes, trained ones too."""
_SET_BY_THE_COMPARISON = {"operator", "lag", "gains"}


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A filter for `compare` or `track_file`, with what a bare name or instance cannot say.

    Attributes:
        filter: A name that `make_filter` knows, "auto" included; the `Path` of a checkpoint; a `Filter` or `Tracker`,
            which is not changed; or a factory that returns one. A factory gets those of `shape`, `noise_var` and `lag`
            that it has as arguments.
        arguments: For the class of a named filter, or for the factory.
        gains: Factors on the filter's constants, as `tune` finds them.
        digest: Any text that changes whenever an instance or a factory does, such as a checkpoint's hash. Without
            one their runs are never reused. A name or a `Path` needs none.

    Examples:
        >>> Candidate("bpdn", arguments={"basis": "dct"}, gains={"lam": 2.0}).filter
        'bpdn'
    """

    filter: FilterLike
    arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    gains: Mapping[str, float] = dataclasses.field(default_factory=dict)
    digest: str | None = None

    def __post_init__(self) -> None:
        is_trained = isinstance(self.filter, Path) or self.filter in LEARNED_NAMES
        if is_trained and self.arguments.keys() - SWITCHES - {"noise_var", "window"}:
            raise ValueError(f"--set is for classical filters, and {self.filter} is a trained one")
        if isinstance(self.filter, Path):
            object.__setattr__(self, "digest", self.digest or file_digest(existing(self.filter)))
        elif isinstance(self.filter, str):
            check_choice("the filter's name", self.filter, filter_names())
            if taken := _SET_BY_THE_COMPARISON & self.arguments.keys():
                raise ValueError(f"{min(taken)} is no argument of {self.filter}; it is an option of its own")
        elif not callable(self.filter):
            kinds = "a name, a Filter, a Tracker or a function that returns one"
            raise TypeError(f"a filter must be {kinds}, got {type(self.filter).__name__}")
        elif self.arguments and isinstance(self.filter, Filter | Tracker):
            raise TypeError(f"arguments are for a name or a factory, but this {label_of(self)} is already built")


def label_of(candidate: Candidate) -> str:
    given = candidate.filter.filter if isinstance(candidate.filter, Tracker) else candidate.filter
    return str(given) if isinstance(given, str | Path) else getattr(given, "__name__", type(given).__name__)


def built(
    candidate: Candidate, shape: Sequence[int], *, noise_var: float | None, lag: int, exact: bool = False
) -> Tracker:
    """A tracker of its own, which lags as far as it can up to `lag`, unless that must be `exact`."""
    source, offered = candidate.filter, {"shape": tuple(shape), "noise_var": noise_var}
    try:
        made = _made(source, offered | {"lag": lag}, candidate.arguments)
    except ValueError:
        if exact or not lag:
            raise
        made = _made(source, offered | {"lag": 0}, candidate.arguments)  # a trained model with no window refuses a lag
    tracker = made if isinstance(made, Tracker) else Tracker(made, lag=lag if exact else min(lag, made.window - 1))
    with_gains(tracker.filter, candidate.gains)
    return tracker.eval()


def with_gains(filter: Filter, gains: Mapping[str, float]) -> Filter:
    constants = filter.constants()
    for name, gain in gains.items():
        if name not in constants:
            raise ValueError(f"{type(filter).__name__} has no constant {name!r}; it has {', '.join(constants)}")
        constants[name].gain = gain
    return filter


def _made(source: FilterLike, offered: dict[str, Any], arguments: Mapping[str, Any]) -> Filter | Tracker:
    if isinstance(source, str | Path):
        return make_filter(source, **(offered | dict(arguments)))
    if not isinstance(source, Filter | Tracker):
        accepted = inspect.signature(source).parameters
        source = source(**({name: value for name, value in offered.items() if name in accepted} | dict(arguments)))
        if not isinstance(source, Filter | Tracker):
            raise TypeError(f"a factory must return a Filter or a Tracker, got {type(source).__name__}")
    return copy.deepcopy(source)
