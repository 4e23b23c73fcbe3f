"""A simulated instrument: which operator measures a clip, through what detector, and with how much noise."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_count, check_positive, counted
from torch_sparse_kf._tensors import complex_dtype
from torch_sparse_kf.data.photons import PHOTON_NOISE_VAR, for_photon_counts
from torch_sparse_kf.data.simulators import instruments
from torch_sparse_kf.operators import Dense, Operator, Properties
from torch_sparse_kf.operators.algebra import Compound

VIDEO_NOISE_VAR = 1e-4
_VIDEO_LEVELS = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True)
class Sensing:
    """How frames are measured: `y_t = A_t x_t + noise`.

    Attributes:
        operator: One of `instrument_names()`. `None` is `noiselet` for a pixel count that is a power of two, and
            `scrambled` for any other. In Python it may also be an operator or a matrix, which sets the `rate`.
        rate: Measurements per pixel. For MRI it is the share of lines, and for `snapshot` one over the frames a step.
        noise_var: Of a reading, in the clip's units. `None` is 1e-4 for video in [-1, 1], and as much in proportion
            for other ranges.
        seed: Of the operator and of the noise.
        redraw: Whether each frame has its own operator.
        options: The instrument's own, such as `{"coils": 4}`. `settled` reads in the .npy file that `pattern` names.
        pairs: Show each pattern of `hadamard` or `noiselet` as its positive and its negative part, in two readings.
        dark: The reading with no light, in the clip's units or in counts. Signed patterns then come in pairs.
        photons: Count photons, with Poisson noise and no other: the mean count of a pair or a pixel, on a white scene.
        levels: The clip's black and white. `settled` keeps them for light and MRI, which are never negative.

    Examples:
        >>> sensing = Sensing(rate=0.5).settled((8, 8), levels=(0.0, 200.0))
        >>> sensing.operator, sensing.noise_var
        ('noiselet', 1.0)
        >>> truth, y, A = next(Sensing(operator="snapshot", rate=1 / 8).simulate(torch.ones(16, 4, 6)))
        >>> truth.shape, y.shape
        (torch.Size([1, 8, 4, 6]), torch.Size([1, 4, 6]))
    """

    operator: str | Operator | Tensor | None = None
    rate: float = 0.25
    noise_var: float | None = None
    seed: int = 0
    redraw: bool = True
    options: Mapping[str, Any] = field(default_factory=dict, hash=False)
    pairs: bool = False
    dark: float = 0.0
    photons: float | None = None
    levels: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "options", dict(self.options))
        if isinstance(self.operator, Tensor):
            object.__setattr__(self, "operator", Dense(self.operator))
        if isinstance(A := self.operator, Operator):
            object.__setattr__(self, "rate", float(f"{A.out_size / A.in_size:.3g}"))
        if self.levels is not None:
            object.__setattr__(self, "levels", tuple(self.levels))
        check_positive("noise_var", self.noise_var, allow_zero=True, optional=True)
        check_positive("rate", self.rate)
        check_count("seed", self.seed, minimum=0)
        check_positive("dark", self.dark, allow_zero=True)
        check_positive("photons", self.photons, optional=True)
        if self.photons and self.noise_var:
            raise ValueError("photon counts have Poisson noise and no other; give photons or noise_var, not both")
        if self.operator is not None:
            instruments.check_options(self.operator, self.options)
            if self._has_detector and not (self._instrument.signed if self.pairs else self._instrument.counts_light):
                able = "hadamard and noiselet, and the last two for pixel-mask"
                raise ValueError(f"pairs, dark and photons are simulated for {able}; not for {self.operator}")

    def __str__(self) -> str:
        """The instrument and its noise, once it is settled."""
        extras = {**self.options, **{name: value for name in ("pairs", "dark") if (value := getattr(self, name))}}
        settings = [f"{name}={instruments.for_display(value)}" for name, value in extras.items()]
        noise = f"{self.photons:g} photons" if self.photons else f"noise variance {self.noise_var or 0:.3g}"
        return ", ".join([instruments.for_display(self.operator), *settings, noise])

    def settled(self, shape: Sequence[int], levels: tuple[float, float]) -> "Sensing":
        """A copy with each `None` decided for frames of this shape, whose black and white are `levels`."""
        operator = self.operator or ("noiselet" if math.prod(shape).bit_count() == 1 else "scrambled")
        instrument = instruments.find_instrument(operator)
        in_proportion = 0.0 if self.photons else VIDEO_NOISE_VAR * ((levels[1] - levels[0]) / 2) ** 2
        options = dict(self.options)
        if instrument.takes_patterns and isinstance(pattern := options.get("pattern"), str):
            options["pattern"] = instruments.pattern_as_text(pattern)
        return replace(
            self,
            options=options,
            operator=operator,
            noise_var=in_proportion if self.noise_var is None else self.noise_var,
            pairs=self.pairs or (self._has_detector and instrument.signed),
            levels=self.levels or (levels if self._has_detector or instrument.has_phase else None),
        )

    def build(self, shape: Sequence[int]) -> Operator:
        """The operator of a settled sensing, for frames of this shape. Its `in_shape` is that of one step's signal."""
        shared = {"rate": self.rate, "seed": self.seed, "redraw": self.redraw}
        return self._instrument.operator(shape, shared | dict(self.options))

    def simulate(
        self, frames: Iterable[Tensor], shape: Sequence[int] | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Operator]]:
        """Yield each step's truth `(B, *A.in_shape)`, with the `y` and `A` that `track` would read from its file.

        A snapshot's truth is its `K` frames, and that of MRI is complex. The noise is `entry_noise_var`;
        complex noise has half of the variance in each part.

        Args:
            frames: A `Clip`, or frames `(H, W)` or `(B, H, W)`. For those of another range than [-1, 1], settle first.
            shape: Of one frame, such as `(N,)` for vectors. By default it is the last two axes.
        """
        for truth, reading, decode in self.recorded(frames, shape):
            y, A = decode(reading)
            yield truth.to(complex_dtype(truth.dtype)) if y.is_complex() else truth, y, A

    def entry_noise_var(self, *, real: bool) -> float | None:
        """The variance that a filter sees, for a clip that is `real` or complex."""
        if self.photons:
            return PHOTON_NOISE_VAR
        if not self.noise_var or self.operator is None:
            return self.noise_var
        if self.pairs or (self.dark and self._instrument.signed):
            return 2 * self.noise_var
        return self.noise_var / 2 if real and self._instrument.real_parts else self.noise_var

    def truth_levels(self, levels: tuple[float, float]) -> tuple[float, float]:
        """Black and white of the truth, for a clip with these `levels`: MRI moves a negative black to zero."""
        if self.operator is None or not self._instrument.has_phase:
            return levels
        return 0.0, levels[1] - min(levels[0], 0)

    def for_filter(self, reading: Tensor, A: Operator, *, real: bool) -> tuple[Tensor, Operator]:
        """From one step's reading and operator to the `y` and `A` that a filter takes, for a `real` or complex clip."""
        if real and self._instrument.real_parts:  # a reading that is missing is missing in both parts
            return _parts(torch.where(reading.isnan(), complex(math.nan, math.nan), reading)), RealParts(A)
        if not self._has_detector:
            return reading, A
        positive, negative = reading.unbind(1) if self.pairs else (reading, None)
        if self.photons:
            y, A = for_photon_counts(positive, self._gain(A) * A, negative=negative, dark=self.dark)
        else:
            y = positive - (self.dark if negative is None else negative)
        return y + A(y.new_full((1, *A.in_shape), self._black)), A

    @property
    def _instrument(self) -> instruments.Instrument:
        return instruments.find_instrument(self.operator)

    @property
    def _has_detector(self) -> bool:
        return bool(self.pairs or self.dark or self.photons)

    @property
    def _black(self) -> float:
        """The value that stands for no light or no signal."""
        return min((self.levels or _VIDEO_LEVELS)[0], 0.0)

    def _light(self, A: Operator, x: Tensor) -> Tensor:
        """`|A| x`: all the light that a pattern passes, in its positive and its negative part."""
        total = x.flatten(1).sum(1, keepdim=True) / math.sqrt(A.in_size)
        return total.expand(-1, A.out_size) if self._instrument.signed else A(x)

    def _gain(self, A: Operator) -> float:
        """Counts for each unit of `A x`."""
        white = torch.full((1, *A.in_shape), (self.levels or _VIDEO_LEVELS)[1] - self._black, dtype=torch.float64)
        return (self.photons or 1) / float(self._light(A, white).mean())

    def recorded(
        self, frames: Iterable[Tensor], shape: Sequence[int] | None = None
    ) -> Iterator[tuple[Tensor, Tensor, Callable[[Tensor], Any]]]:
        """Each step's signal, its reading as a file stores it, and what turns that into a filter's `y` and `A`."""
        levels = getattr(frames, "levels", _VIDEO_LEVELS)
        if isinstance(frames, Iterator) and self.options.get("phase") == "rough":
            frames = list(frames)  # it takes two passes
        rest = iter(frames)
        if (first := next(rest, None)) is None:
            return
        shape = tuple(shape or first.shape[-2:])
        sensing, real = self.settled(shape, levels), not first.is_complex()
        A, random = sensing.build(shape), np.random.default_rng(self.seed)
        frames = itertools.chain([first], rest) if rest is frames else frames
        del rest
        scene: Iterable[Tensor] = (x.reshape(-1, *shape) for x in frames)
        if sensing._instrument.has_phase:
            black, phase = sensing._black if real else 0, self.options.get("phase", "smooth")
            scene = instruments.with_phase(lambda: (x.reshape(-1, *shape) - black for x in frames), phase)
        for t, x in enumerate(_steps(scene, A)):
            fixed = A.at(t)
            yield x, sensing._reading(x, fixed, random), functools.partial(sensing.for_filter, A=fixed, real=real)

    def _reading(self, x: Tensor, A: Operator, random: np.random.Generator) -> Tensor:
        if not self._has_detector:
            y = A(x)
        elif x.is_complex():
            raise ValueError("pairs, dark and photons are for light, but the clip is complex")
        else:
            y = A(x - self._black)
            if self.pairs:
                y = (self._light(A, x - self._black)[:, None] + torch.stack([y, -y], 1)) / 2
            if self.photons:
                expected = (self._gain(A) * y).clamp(min=0) + self.dark
                return torch.from_numpy(random.poisson(expected.numpy(force=True))).to(y)
            y = y + self.dark
        noise = random.standard_normal(y.shape)
        if y.is_complex():
            noise = (noise + 1j * random.standard_normal(y.shape)) / math.sqrt(2)
        y = y + torch.from_numpy(noise * math.sqrt(self.noise_var or 0)).to(y)
        return y if (sampled := A.observed(y)) is None else y * sampled.reshape(-1, *A.out_shape)


def _steps(frames: Iterable[Tensor], A: Operator) -> Iterator[Tensor]:
    """Frames `(B, H, W)` as the signals of `A`, which may take several at once."""
    if len(A.in_shape) < 3:
        yield from frames
        return
    remaining, count, started = iter(frames), A.in_shape[0], False
    while len(group := list(itertools.islice(remaining, count))) == count:
        started = True
        yield torch.stack(group, 1)
    if not started:
        raise ValueError(f"a step measures {count} frames, but the clip has only {len(group)}")
    if group:
        left = counted(len(group), "frame")
        warnings.warn(f"left out the last {left}, too few to fill a step of {count}", stacklevel=2)


class RealParts(Compound):
    """`y = [Re A x, Im A x]`. With it any filter, also one that refuses complex data, estimates a real `x`."""

    def __init__(self, A: Operator) -> None:
        super().__init__(A.in_shape, 2 * A.out_size, A.flattened())
        self.is_complex, self.properties = False, Properties(A.properties.instrument)

    def forward(self, x: Tensor) -> Tensor:
        return _parts(self.parts[0](x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.parts[0].adjoint(torch.complex(*y.chunk(2, -1))).real.contiguous()

    def norm(self, like: Tensor) -> Tensor:
        return self.parts[0].norm(like)

    def row_energy(self, like: Tensor) -> Tensor:
        return self.parts[0].row_energy(like).repeat(1, 2) / 2


def _parts(y: Tensor) -> Tensor:
    return torch.cat([y.real, y.imag], -1)
