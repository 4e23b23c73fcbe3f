"""Every name that builds a filter, and the one that `auto` picks. Importing this module does not import torch."""

from __future__ import annotations

import functools
import pkgutil
from collections.abc import Callable, Mapping
from importlib import metadata
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from torch import Tensor

    from torch_sparse_kf.filters.base import Filter
    from torch_sparse_kf.filters.suitability import Suitability, Task
    from torch_sparse_kf.operators.base import Operator

AUTO = "auto"
CHECKPOINT = "file:"
"""The entry that opens a checkpoint. Names with a colon, as this and "model:NAME", are not those of `filter_names`."""
PLUGIN_GROUP, _LIBRARY_GROUP = "torch_sparse_kf.plugins", "torch_sparse_kf.library"


class Entry(NamedTuple):
    """What a name stands for.

    Attributes:
        build: A filter's class or a function that returns a filter; or its "module:name", to be imported when used.
        arguments: What the name fixes, as a description holds it; `{"robust": True}` gives the filter a guard.
        trained: Whether it brings its weights, and so takes no constants.
        image_basis: The `basis` for images.
        suits: What `auto` asks; by default the method of that name of `build`.
    """

    build: Callable[..., Filter] | str
    arguments: Mapping[str, Any] = {}
    trained: bool = False
    image_basis: str | None = None
    suits: Callable[[Task], Suitability] | None = None

    def builder(self) -> Callable[..., Filter]:
        return pkgutil.resolve_name(self.build) if isinstance(self.build, str) else self.build


def _classical(kind: str, image_basis: str | None = None, **arguments: Any) -> Entry:
    return Entry(f"torch_sparse_kf:{kind}", arguments, image_basis=image_basis)


LIBRARY = {
    "zero-filling": _classical("ZeroFilling"),
    "view-sharing": _classical("ViewSharing"),
    "tv-window": _classical("TVWindow", robust=True),
    "bpdn": _classical("BPDN", "dual-tree", robust=True),
    "rwl1": _classical("RWL1", "dual-tree", robust=True),
    "bpdn-df": _classical("BPDNDF", "dual-tree", robust=True),
    "rwl1-df": _classical("RWL1DF", "dual-tree", robust=True),
    "rwl1-df-motion": _classical(
        "RWL1DF", "dual-tree", robust=True, dynamics={"part": "torch_sparse_kf.MotionCompensation", "arguments": {}}
    ),
    "wl1p": _classical("WL1P", "dual-tree", robust=True),
    "modcs": _classical("ModifiedCS", "dual-tree", robust=True),
    "dcs-amp": _classical("DCSAMP", "dual-tree"),
    "kalman": _classical("KalmanFilter", robust=True),
    "l1-kalman": _classical("L1Kalman", "wavelet", robust=True),
    "homotopy-kalman": _classical("HomotopyKalman", "wavelet"),
    "hb-kalman": _classical("HBKalman", "wavelet", robust=True),
    "sbl-df": _classical("SBLDF", "wavelet", robust=True),
    "kf-cs": _classical("KFCS", "wavelet", robust=True),
    "spike-slab": _classical("SpikeSlab", "wavelet"),
    "sparse-kalman": _classical("SparseKalman"),
}
"""The library's own names. Its package of learned parts adds to them through an entry point."""
FILTER_NAMES = tuple(LIBRARY)
"""The classical filters."""
PACKAGES = ["torch_sparse_kf", "torch_sparse_kf.solvers", "torch_sparse_kf.operators", "torch.nn"]
"""Those whose public classes a description may name."""
_REGISTERED: dict[str, Entry] = {}


@functools.cache
def _load(group: str) -> None:
    for plugin in metadata.entry_points(group=group):
        plugin.load()


def load_plugins() -> None:
    """Import the installed packages that register filters, models, instruments or readers."""
    _load(_LIBRARY_GROUP)
    _load(PLUGIN_GROUP)


def entries() -> dict[str, Entry]:
    load_plugins()
    return LIBRARY | _REGISTERED


def register(name: str, entry: Entry) -> None:
    _load(_LIBRARY_GROUP)
    if name in (AUTO, *LIBRARY):
        raise ValueError(f"the name {name.rpartition(':')[2]!r} belongs to one of the library's own filters or models")
    if not callable(entry.build):
        raise TypeError(f"build must be a Filter class or a function that returns a filter, got {entry.build!r}")
    _REGISTERED[name] = entry


def register_filter(name: str, build: Callable[..., Filter], *, image_basis: str | None = None) -> None:
    """Give a filter of your own a name, by which `make_filter`, `tune`, `compare` and `track` know it.

    If `build` is a class, `auto` asks its `suits`.
    For the command to see it, list the module that calls this as an entry point in `torch_sparse_kf.plugins`.

    Args:
        name: One that is not taken.
        build: The filter's class, or a function that returns one. It gets `noise_var` and `basis` if it takes them.
        image_basis: The `basis` for images.

    Examples:
        >>> from torch_sparse_kf import BPDN, make_filter
        >>> register_filter("my-bpdn", BPDN, image_basis="dct")
        >>> make_filter("my-bpdn", (8, 8)).basis
        Basis(dct)
    """
    register(name, Entry(build, image_basis=image_basis))


def filter_names() -> tuple[str, ...]:
    """Every name that `make_filter` takes.

    Examples:
        >>> filter_names()[:2]
        ('auto', 'zero-filling')
    """
    return AUTO, *(name for name in entries() if ":" not in name)


def trained_names() -> tuple[str, ...]:
    """The filters that come with their weights."""
    _load(_LIBRARY_GROUP)
    return tuple(name for name, entry in LIBRARY.items() if entry.trained and ":" not in name)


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
    from torch_sparse_kf.filters.base import Filter
    from torch_sparse_kf.filters.suitability import Task
    from torch_sparse_kf.operators.measured import as_operator

    task, known = Task(operator := as_operator(A), complex_data or operator.is_complex, lag), entries()

    def suitability(name: str) -> Suitability:
        return (known[name].suits or getattr(known[name].builder(), "suits", Filter.suits))(task)

    return max(filter_names()[1:], key=suitability)
