"""Instruments by name. Measurement files rebuild their operators from here, so a name's values never change."""

import base64
import dataclasses
import functools
import inspect
import io
import math
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf import operators
from torch_sparse_kf._checks import check_choice, check_count, check_memory
from torch_sparse_kf.catalog import load_plugins
from torch_sparse_kf.data.parsing import existing, parsing
from torch_sparse_kf.operators import Operator, PerFrame, seeded

Shape = tuple[int, ...]
Built = Operator | Callable[[int], Operator]  # or a function that gives the operator of frame t
SHARED_OPTIONS = ("rate", "seed", "redraw")
_NOT_OPTIONS = (*SHARED_OPTIONS, "mask")
_PREFIX, _MAX_BYTES = "npy+zlib+base64:", 2**28  # of a pattern as text
_DOUBLE = torch.empty(0, dtype=torch.float64, device="cpu")


@dataclasses.dataclass(frozen=True)
class Instrument:
    """How to build an instrument's operator, and what else a simulation must know."""

    build: Callable[..., Built]  # build(shape, rate=, seed=, redraw=, **options) gets those that it takes
    has_phase: bool = False  # whether it sees a brightness, 0 for black, `with_phase`
    counts_light: bool = False  # whether it can have a dark level and count photons
    signed: bool = False  # whether its patterns have a negative part, which light shows as a second pattern
    real_parts: bool = False  # whether a real clip's complex measurements reach filters as two real halves
    takes_patterns: bool = False  # whether its option `pattern` names an array of the user's own

    @functools.cached_property
    def keywords(self) -> list[str]:
        parameters = list(inspect.signature(self.build).parameters.values())[1:]
        return [each.name for each in parameters if each.kind in (each.POSITIONAL_OR_KEYWORD, each.KEYWORD_ONLY)]

    def operator(self, shape: Sequence[int], settings: Mapping[str, Any]) -> Operator:
        A = self.build(tuple(shape), **{name: settings[name] for name in self.keywords if name in settings})
        return A if isinstance(A, Operator) else PerFrame(A) if settings["redraw"] else A(0)


def register_instrument(name: str, build: Callable[..., Operator]) -> None:
    """Give an instrument of your own a name, by which `Sensing`, measurement files and `--operator` know it.

    For the command to see it, list the module that calls this as an entry point in `torch_sparse_kf.plugins`.

    Args:
        name: One that is not the library's.
        build: An operator's class, or a function that returns an operator, for frames of the shape `(H, W)` that it
            is given first. It gets `rate`, `seed` and `redraw` if it takes them. Its other keywords are the
            instrument's options, and take numbers or strings. The same arguments must always give the same map. An
            operator of signals `(K, H, W)` measures `K` frames a step.

    Examples:
        >>> from torch_sparse_kf.data import Sensing
        >>> register_instrument("dim-mask", lambda shape, rate, gain=0.5: gain * operators.PixelMask(shape, rate))
        >>> Sensing(operator="dim-mask", options={"gain": 2}).build((2, 2))(torch.ones(1, 2, 2))
        tensor([[2.]])
    """
    if name in _BUILT_IN:
        raise ValueError(f"the name {name!r} belongs to one of the library's own instruments")
    if not callable(build):
        raise TypeError(f"build must be an Operator class or a function that returns an operator, got {build!r}")
    _INSTRUMENTS[name] = Instrument(build)


def instrument_names() -> tuple[str, ...]:
    """Every name that `Sensing` and `--operator` take."""
    load_plugins()
    return tuple(_INSTRUMENTS)


def _fitted(A: Operator, shape: Shape) -> Operator:
    """An operator of the user's own. A matrix takes the frames' shape."""
    if type(A) is operators.Dense and A.in_shape == (math.prod(shape),):
        return operators.Dense(A.weight, shape)
    if A.in_shape[-2:] != shape:
        raise ValueError(f"the operator measures signals {A.in_shape}, but the frames have shape {shape}")
    return A


def find_instrument(name: object) -> Instrument:
    if isinstance(name, Operator):
        return Instrument(functools.partial(_fitted, name))
    if name not in _INSTRUMENTS:
        check_choice("operator", name, instrument_names())
    return _INSTRUMENTS[str(name)]


def check_options(name: object, options: Mapping[str, Any]) -> None:
    instrument = find_instrument(name)
    known = [key for key in instrument.keywords + ["phase"] * instrument.has_phase if key not in _NOT_OPTIONS]
    for option, value in options.items():
        if option not in known:
            raise ValueError(f"{name} has no option {option!r}; it takes {', '.join(known) or 'none'}")
        if not isinstance(value, int | float | str | None):
            raise TypeError(f"the option {option} must be a number or a string, got {type(value).__name__}")


def _check_rate(rate: float) -> None:
    if rate > 1:
        raise ValueError(f"rate must be at most 1, got {rate:g}")


def _blocks(shape: Shape, rate: float, seed: int, block: int = 16) -> Built:
    """One matrix with random orthonormal rows, for every square block of side `block`."""
    _check_rate(rate)
    check_count("block", block)
    check_memory(f"a matrix for blocks of side {block}", 4 * block**4, _DOUBLE, "take smaller blocks")
    rows = max(1, round(rate * block**2))

    def at(t: int) -> Operator:
        columns, triangle = np.linalg.qr(seeded.normal(rows * block**2, seed, t).numpy().reshape(-1, rows))
        return operators.Blocks(torch.from_numpy((columns * np.sign(triangle.diagonal())).T.copy()), shape)

    return at


def _snapshot(shape: Shape, rate: float, seed: int, subframes: int | None = None, pattern: str | None = None) -> Built:
    """`subframes` frames an exposure, by default `1 / rate`, behind masks that are half open."""
    if pattern is not None:
        return _cycled(pattern, (subframes, *shape), operators.CodedExposure)
    _check_rate(rate)
    check_count("subframes", count := round(1 / rate) if subframes is None else subframes)
    size = count * math.prod(shape)
    check_memory(f"{count} masks of shape {shape}", 4 * size, _DOUBLE, "take fewer frames a snapshot")
    return lambda t: operators.CodedExposure(seeded.signs(size, seed, t).reshape(count, *shape) > 0)


def _cartesian(shape: Shape, rate: float, seed: int, coils: int = 8, pattern: str | None = None) -> Built:
    """A share `rate` of the rows of k-space."""
    _check_rate(rate)
    maps = _maps(shape, coils)
    if pattern is not None:
        return _cycled(pattern, shape[:1], lambda rows: operators.CartesianMRI(rows[:, None].expand(shape), maps))
    return lambda t: operators.CartesianMRI(operators.random_lines(shape, 1, 1 / rate, seed=seed, first=t), maps)


def _radial(
    shape: Shape, rate: float, seed: int, coils: int = 8, spokes: int | None = None, pattern: str | None = None
) -> Built:
    """`spokes` golden-angle spokes a frame, by default `rate` times the longer side. The seed is the first frame."""
    check_count("spokes", count := max(1, round(rate * max(shape))) if spokes is None else spokes)
    check_memory(f"a frame of {count} spokes", 8 * count * max(shape), _DOUBLE, "take fewer")
    scan = functools.partial(operators.NonCartesianMRI, shape=shape, maps=_maps(shape, coils))
    if pattern is not None:
        return _cycled(pattern, (None, 2), scan)
    return lambda t: scan(operators.golden_angle_spokes(shape, 1, count, first=seed + t))


def _binary(shape: Shape, rate: float, seed: int, pattern: str | None = None) -> Built:
    """Patterns of random signs, as a matrix whose rows have unit length."""
    if pattern is not None:
        return _cycled(pattern, (None, *shape), lambda patterns: operators.Dense(patterns.flatten(1), shape))
    rows = max(1, round(rate * (size := math.prod(shape))))
    check_memory(f"{rows} patterns of shape {shape}", 4 * rows * size, _DOUBLE, "take noiselet")
    return lambda t: operators.Dense(seeded.signs(rows * size, seed, t).reshape(rows, size) / math.sqrt(size), shape)


def _maps(shape: Shape, coils: int) -> Tensor:
    check_count("coils", coils)
    check_memory(f"{coils} maps of shape {shape}", 8 * coils * math.prod(shape), _DOUBLE, "take fewer")
    return operators.ring_coils(shape, coils)


def with_phase(frames: Callable[[], Iterable[Tensor]], phase: str | None) -> Iterator[Tensor]:
    """Give real frames a phase, as every scan has. A rough one follows their mean image, so it takes two passes."""
    check_choice("phase", phase := phase or "none", ("smooth", "rough", "none"))  # the command reads none as None
    rotation = None
    for x in frames():
        if rotation is None:
            u, v = torch.meshgrid(*(torch.linspace(-1, 1, side) for side in x.shape[-2:]), indexing="ij")
            angle = (u + 0.7 * v**2 + 0.5 * u * v) * (phase != "none")
            if phase == "rough":
                angle = angle + 6 * v + torch.sin(9 * u) + 2 * _mean_of_peak_one(frames())
            rotation = torch.polar(torch.ones_like(angle), angle).to(x.device)
        yield x if x.is_complex() else x * rotation


def _mean_of_peak_one(frames: Iterable[Tensor]) -> Tensor:
    total, peak, count = torch.zeros(()), 0.0, 0
    for x in frames:
        total, peak, count = total + x.abs().cpu(), max(peak, float(x.abs().max())), count + 1
    return total / (count * (peak or 1))


_INSTRUMENTS = {
    "noiselet": Instrument(operators.Noiselet, counts_light=True, signed=True),
    "scrambled": Instrument(operators.Scrambled),
    "pixel-mask": Instrument(operators.PixelMask, counts_light=True),
    "fourier": Instrument(operators.Fourier, real_parts=True),
    "gaussian": Instrument(operators.Gaussian),
    "hadamard": Instrument(operators.Hadamard, counts_light=True, signed=True),
    "wavelet": Instrument(operators.WaveletPatterns),
    "blocks": Instrument(_blocks),
    "snapshot": Instrument(_snapshot, takes_patterns=True),
    "cartesian-mri": Instrument(_cartesian, has_phase=True, takes_patterns=True),
    "radial-mri": Instrument(_radial, has_phase=True, takes_patterns=True),
    "binary": Instrument(_binary, takes_patterns=True),
}
_BUILT_IN = tuple(_INSTRUMENTS)


def pattern_as_text(pattern: str) -> str:
    """The contents of the .npy file that `pattern` names, as a text that a measurement file can hold."""
    if pattern.startswith(_PREFIX):
        return pattern
    return _PREFIX + base64.b64encode(zlib.compress(existing(pattern).read_bytes())).decode()


def for_display(value: object) -> str:
    text = type(value).__name__ if isinstance(value, Operator) else str(value)
    return "default" if value is None else "given" if text.startswith(_PREFIX) else text


def _cycled(pattern: str, shape: tuple[int | None, ...], build: Callable[[Tensor], Operator]) -> Operator:
    """Frame `t` gets entry `t` of the array, modulo its length. Entries have this `shape`, where `None` is any size."""
    with parsing("the option pattern", "an .npy array"):
        if not pattern.startswith(_PREFIX):  # a measurement file must not make us open a path
            raise ValueError("it still names a file; settle the Sensing first")
        stored = zlib.decompressobj().decompress(base64.b64decode(pattern.removeprefix(_PREFIX)), _MAX_BYTES)
        array = torch.from_numpy(np.load(io.BytesIO(stored)).astype(np.float32, casting="same_kind"))
    sizes = array.shape[1:]
    fits = len(sizes) == len(shape) and all(wanted in (None, size) for wanted, size in zip(shape, sizes, strict=True))
    if not fits or not array.numel():
        expected = ", ".join(str(size or "any") for size in shape)
        raise ValueError(f"the option pattern must have shape (frames, {expected}), got {tuple(array.shape)}")
    return PerFrame(lambda frame: build(array[frame % len(array)])) if len(array) > 1 else build(array[0])
