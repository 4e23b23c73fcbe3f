"""Filters by name, and the one that `auto` picks. Importing this module does not import torch."""

from __future__ import annotations

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import torch_sparse_kf

if TYPE_CHECKING:
    from torch import Tensor

    from torch_sparse_kf.filters.contract.filter import Filter
    from torch_sparse_kf.filters.contract.suitability import Suitability, Task
    from torch_sparse_kf.operators.base import Operator

AUTO = "auto"
PLUGIN_GROUP = "torch_sparse_kf.plugins"


_CLASSES = {
    "zero-filling": "ZeroFilling",
    "view-sharing": "ViewSharing",
    "tv-window": "TVWindow",
    "bpdn": "BPDN",
    "rwl1": "RWL1",
    "bpdn-df": "BPDNDF",
    "rwl1-df": "RWL1DF",
    "rwl1-df-motion": "RWL1DF",
    "wl1p": "WL1P",
    "modcs": "ModifiedCS",
    "dcs-amp": "DCSAMP",
    "kalman": "KalmanFilter",
    "l1-kalman": "L1Kalman",
    "homotopy-kalman": "HomotopyKalman",
    "hb-kalman": "HBKalman",
    "sbl-df": "SBLDF",
    "kf-cs": "KFCS",
    "spike-slab": "SpikeSlab",
    "sparse-kalman": "SparseKalman",
}
FILTER_NAMES = tuple(_CLASSES)
"""The classical filters."""
LEARNED_NAMES = (
    "learned",
    "learned-fast",
    "learned-camera",
    "learned-mri",
    "learned-snapshot",
    "rwl1-df-learned",
    "learned-mri-fast",
)


class _Entry(NamedTuple):
    build: Callable[..., Filter]
    image_basis: str | None
    suits: Callable[[Task], Suitability]


_REGISTERED: dict[str, _Entry] = {}


def register_filter(name: str, build: Callable[..., Filter], *, image_basis: str | None = None) -> None:
    """Give a filter of your own a name, by which `make_filter`, `tune`, `compare` and `track` know it.

    If `build` is a class, `auto` asks its `suits`.
    For the command to see it, list the module that calls this as an entry point in `torch_sparse_kf.plugins`.

    Args:
        name: One that is not taken.
        build: The filter's class, or a function that returns one. It gets `noise_var` and `basis` if it takes them.
        image_basis: The `basis` for images.

    Examples:
        >>> register_filter("my-bpdn", torch_sparse_kf.BPDN, image_basis="dct")
        >>> make_filter("my-bpdn", (8, 8)).basis
        Basis(dct)
    """
    if name in (AUTO, *FILTER_NAMES, *LEARNED_NAMES):
        raise ValueError(f"the name {name!r} belongs to one of the library's own filters")
    if not callable(build):
        raise TypeError(f"build must be a Filter class or a function that returns a filter, got {build!r}")
    _REGISTERED[name] = _Entry(build, image_basis, getattr(build, "suits", torch_sparse_kf.Filter.suits))


@functools.cache
def load_plugins() -> None:
    """Import the installed packages that register filters, models, instruments or readers."""
    for plugin in metadata.entry_points(group=PLUGIN_GROUP):
        plugin.load()


def filter_names() -> tuple[str, ...]:
    """Every name that `make_filter` takes.

    Examples:
        >>> filter_names()[:2]
        ('auto', 'zero-filling')
    """
    load_plugins()
    return AUTO, *FILTER_NAMES, *_REGISTERED, *LEARNED_NAMES


def choose_filter(A: Operator | Tensor, *, complex_data: bool = False, lag: int = 0) -> str:
    """The name of the filter that suits an operator best, by its own `Filter.suits`. This is `auto`.

    Args:
        A: The operator, or a matrix.
        complex_data: Whether `y` is complex although the operator is real.
        lag: The frames that an estimate may wait for.

    Examples:
        >>> from torch_sparse_kf.operators import Gaussian
        >>> choose_filter(Gaussian(100))
        'rwl1-df'
    """
    from torch_sparse_kf.filters.contract.suitability import Task
    from torch_sparse_kf.operators.dense import as_operator

    load_plugins()
    task = Task(operator := as_operator(A), complex_data or operator.is_complex, lag)
    return max((*FILTER_NAMES, *LEARNED_NAMES, *_REGISTERED), key=lambda name: _entry(name).suits(task))


def make_filter(
    name: str | Path,
    shape: Sequence[int],
    *,
    noise_var: float | None = None,
    gains: Mapping[str, float] | None = None,
    operator: Operator | Tensor | None = None,
    lag: int = 0,
    nonnegative: bool = False,
    robust: bool | None = None,
    **arguments: Any,
) -> Filter:
    """The filter that the command line knows as `name`, with a basis that suits signals of `shape`.

    Args:
        name: Such as "rwl1-df", "learned-mri" or "auto"; see `filter_names`. Or the `Path` of a checkpoint.
        shape: `(N,)` for a vector that is sparse as it is, `(H, W)` for an image, or `(K, H, W)` for several.
        noise_var: The variance of the measurement noise, if known.
        gains: Factors on the filter's constants, as `tune` finds them.
        operator: What "auto" chooses by. If it declares a `shared_support`, an l1 filter gets `GroupL1`.
        lag: That of the `Tracker` it is for. A filter with a window gets one that is long enough.
        nonnegative: Keep the estimate at zero or above; see `Filter.nonnegative`.
        robust: Switch `Filter.robust` on or off, whatever the filter's own choice.
        **arguments: Passed to the filter's class.

    Examples:
        >>> make_filter("rwl1-df", (128, 128), gains={"lam": 2.0}).basis
        Basis(dual-tree)
    """
    from torch_sparse_kf._checks import check_choice

    if not isinstance(name, Path):
        check_choice("the filter's name", name, filter_names())
    if name == AUTO:
        if operator is None:
            raise ValueError("auto chooses by the operator; pass operator=A")
        name = choose_filter(operator, lag=lag)
    build, image_basis, _ = _entry(name)
    accepted = inspect.signature(build).parameters
    for argument in arguments:
        check_choice(f"an argument of {name}", argument, accepted)
    chosen: dict[str, Any] = {"noise_var": noise_var, "basis": image_basis if len(shape) >= 2 else None}
    if getattr(getattr(operator, "properties", None), "shared_support", False):
        chosen["basis"] = "identity"
        if "image_steps" in accepted:  # of the l1 filters
            chosen["penalty"] = importlib.import_module("torch_sparse_kf.solvers").GroupL1("channels")
    if name == "rwl1-df-motion":
        chosen["dynamics"] = torch_sparse_kf.MotionCompensation()
    if "window" in accepted and isinstance(usual := accepted["window"].default, int) and lag >= usual:
        chosen["window"] = lag + 1
    filter = build(**({key: value for key, value in chosen.items() if key in accepted} | arguments))
    filter.nonnegative = filter.nonnegative or nonnegative
    filter.robust = filter.robust if robust is None else robust
    constants = filter.constants()
    for constant, gain in (gains or {}).items():
        check_choice(f"a constant of {name}", constant, constants)
        constants[constant].gain = gain
    return filter


def _entry(name: str | Path) -> _Entry:
    if isinstance(name, str) and name not in LEARNED_NAMES:
        kind: Any = name in _CLASSES and getattr(torch_sparse_kf, _CLASSES[name])
        return _Entry(kind, kind.image_basis, kind.suits) if kind else _REGISTERED[name]
    shipped = importlib.import_module("unrolled.shipped")  # it builds on this package, which names it only here

    def trained(noise_var: float | None = None, window: int = 1) -> Filter:
        return shipped.load_tracker(shipped.located(name), noise_var=noise_var, lag=window - 1).filter

    return _Entry(trained, None, functools.partial(shipped.suits, name))
