"""Filters by name, and the one that `auto` picks. Importing this module does not import torch."""

from __future__ import annotations

import dataclasses
import functools
import importlib
import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata
from typing import TYPE_CHECKING, Any

import torch_sparse_kf

if TYPE_CHECKING:
    from torch_sparse_kf.filters.contract.filter import Filter
    from torch_sparse_kf.operators.base import Operator

AUTO = "auto"
PLUGIN_GROUP = "torch_sparse_kf.plugins"


@dataclasses.dataclass(frozen=True)
class _Entry:
    """What builds a filter, or the public name of its class; and the basis that it uses for images."""

    build: str | Callable[..., Filter]
    image_basis: str | None = None


_FILTERS = {
    "zero-filling": _Entry("ZeroFilling"),
    "view-sharing": _Entry("ViewSharing"),
    "tv-window": _Entry("TVWindow"),
    "bpdn": _Entry("BPDN", "dual-tree"),
    "rwl1": _Entry("RWL1", "dual-tree"),
    "bpdn-df": _Entry("BPDNDF", "dual-tree"),
    "rwl1-df": _Entry("RWL1DF", "dual-tree"),
    "rwl1-df-motion": _Entry("RWL1DF", "dual-tree"),
    "wl1p": _Entry("WL1P", "dual-tree"),
    "modcs": _Entry("ModifiedCS", "dual-tree"),
    "dcs-amp": _Entry("DCSAMP", "dual-tree"),
    "kalman": _Entry("KalmanFilter"),
    "l1-kalman": _Entry("L1Kalman", "wavelet"),
    "homotopy-kalman": _Entry("HomotopyKalman", "wavelet"),
    "hb-kalman": _Entry("HBKalman", "wavelet"),
    "sbl-df": _Entry("SBLDF", "wavelet"),
    "kf-cs": _Entry("KFCS", "wavelet"),
    "spike-slab": _Entry("SpikeSlab", "wavelet"),
}
FILTER_NAMES = tuple(_FILTERS)
"""The classical filters."""
LEARNED_NAMES = ("learned", "learned-fast", "learned-camera", "learned-mri", "learned-snapshot")
_SNAPSHOT_FRAMES = range(4, 17)
_SMALLEST_LEARNED_SIDE = 16


def register_filter(name: str, build: Callable[..., Filter], *, image_basis: str | None = None) -> None:
    """Give a filter of your own a name, by which `make_filter`, `tune`, `compare` and `track` know it.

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
    _FILTERS[name] = _Entry(build, image_basis)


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
    return AUTO, *_FILTERS, *LEARNED_NAMES


def choose_filter(A: Operator, *, complex_data: bool = False, lag: int = 0) -> str:
    """The name of the filter that suits an operator best, by what that declares and does. This is `auto`.

    Args:
        A: The operator.
        complex_data: Whether `y` is complex although the operator is real.
        lag: The frames that an estimate may wait for.

    Examples:
        >>> from torch_sparse_kf.operators import Gaussian
        >>> choose_filter(Gaussian(100))
        'rwl1-df'
    """
    from torch_sparse_kf.operators import behaviour

    shape, is_complex = A.in_shape, complex_data or A.is_complex
    if len(shape) == 1:
        return "homotopy-kalman" if lag else "rwl1-df"
    is_large = min(shape[-2:]) >= _SMALLEST_LEARNED_SIDE
    if behaviour.is_snapshot(A):
        fits = is_large and shape[0] in _SNAPSHOT_FRAMES and not (is_complex or lag)
        return "learned-snapshot" if fits else "tv-window"
    if len(shape) > 2 or not A.properties.linear or behaviour.is_ill_conditioned(A.at(0)):
        return "tv-window"
    if is_large and not is_complex:
        return "learned-camera"
    if is_large and behaviour.samples_kspace(A.at(0)):
        return "learned-mri"
    # On random mixtures of pixels, total variation falls behind rwl1-df wherever much moves, and `auto` must not.
    return "rwl1-df" if (A.properties.mixes or A.properties.explicit) and not lag else "tv-window"


def make_filter(
    name: str,
    shape: Sequence[int],
    *,
    noise_var: float | None = None,
    gains: Mapping[str, float] | None = None,
    operator: Operator | None = None,
    lag: int = 0,
    nonnegative: bool = False,
    robust: bool | None = None,
    **arguments: Any,
) -> Filter:
    """The filter that the command line knows as `name`, with a basis that suits signals of `shape`.

    Args:
        name: Such as "rwl1-df", "learned-mri" or "auto"; see `filter_names`.
        shape: `(N,)` for a vector that is sparse as it is, `(H, W)` for an image, or `(K, H, W)` for several.
        noise_var: The variance of the measurement noise, if known.
        gains: Factors on the filter's constants, as `tune` finds them.
        operator: What "auto" chooses by.
        lag: That of the `Tracker` it is for. A filter with a window gets one that is long enough.
        nonnegative: Keep the estimate at zero or above; see `Filter.nonnegative`.
        robust: Switch `Filter.robust` on or off, whatever the filter's own choice.
        **arguments: Passed to the filter's class.

    Examples:
        >>> make_filter("rwl1-df", (128, 128), gains={"lam": 2.0}).basis
        Basis(dual-tree)
    """
    from torch_sparse_kf._checks import check_choice

    check_choice("the filter's name", name, filter_names())
    if name == AUTO:
        if operator is None:
            raise ValueError("auto chooses by the operator; pass operator=A")
        name = choose_filter(operator, lag=lag)
    entry = _pretrained(name) if name in LEARNED_NAMES else _FILTERS[name]
    build = getattr(torch_sparse_kf, entry.build) if isinstance(entry.build, str) else entry.build
    accepted = inspect.signature(build).parameters
    for argument in arguments:
        check_choice(f"an argument of {name}", argument, accepted)
    chosen: dict[str, Any] = {"noise_var": noise_var, "basis": entry.image_basis if len(shape) >= 2 else None}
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


def _pretrained(name: str) -> _Entry:
    def build(noise_var: float | None = None, window: int = 1) -> Filter:
        # `unrolled` builds on this package, which therefore names it only here.
        return importlib.import_module("unrolled").pretrained(name, noise_var=noise_var, lag=window - 1).filter

    return _Entry(build)
