"""Operators for signals that are not pictures: an array of sensors, and the taps of an unknown filter."""

import math
from typing import ClassVar, Self

import torch
from torch import Tensor
from torch.nn import functional

from torch_sparse_kf._checks import check_count, check_finite, check_positive
from torch_sparse_kf._tensors import as_dtype, check_tensor, complex_dtype, free_to_inspect, real_dtype
from torch_sparse_kf.operators.base import Operator
from torch_sparse_kf.operators.dense import MatrixOperator
from torch_sparse_kf.operators.properties import Properties


class Steering(Operator):
    """`y[f, m] = sum_k x[f, k] exp(2 pi i frequencies[f] positions[m] . directions[k] / speed)`, for plane waves.

    `x` `(..., F, K)` holds each direction's amplitude at each frequency, and `y` `(..., F, M)` the sensors' spectra,
    with the sign of `torch.stft`. A source has one direction at all frequencies, so `auto` shares the support.

    Args:
        positions: Of the sensors, `(M, D)`, or `(M,)` along a line, which is then the first axis.
        frequencies: `(F,)`, in cycles for each unit of time.
        directions: Unit vectors towards the sources `(K, D)`; or angles `(K,)` in radians, from the first axis
            towards the second.
        speed: Of the waves, in the same units. By default it is that of sound in air, in metres a second.

    Examples:
        >>> A = Steering(0.05 * torch.arange(6), torch.tensor([500.0, 1000.0]), torch.linspace(0, math.pi, 37))
        >>> A(torch.ones(1, 2, 37)).shape
        torch.Size([1, 2, 6])
    """

    is_complex = True
    properties = Properties("array", explicit=True, centred=True, shared_support=True)
    _per_sample: ClassVar = {"vectors": 3}

    def __init__(self, positions: Tensor, frequencies: Tensor, directions: Tensor, *, speed: float = 343.0) -> None:
        check_positive("speed", speed)
        for name, given in dict(positions=positions, frequencies=frequencies, directions=directions).items():
            axes = 1 if name == "frequencies" else 2
            if not 1 <= check_tensor(name, given).ndim <= axes or given.numel() == 0 or given.is_complex():
                raise ValueError(
                    f"{name} must be real, with at most {axes} axes; got {given.dtype} {tuple(given.shape)}"
                )
            check_finite(name, given)
        places, towards = positions.reshape(len(positions), -1).cpu().double(), directions.cpu().double()
        if directions.ndim == 1:
            towards = torch.stack([towards.cos(), towards.sin(), 0 * towards], 1)[:, : places.shape[1]]
        if towards.shape[1] != places.shape[1]:
            raise ValueError(f"positions have {places.shape[1]} coordinates, but directions {towards.shape[1]}")
        super().__init__((len(frequencies), len(towards)), (len(frequencies), len(places)))
        phases = 2j * math.pi / speed * frequencies.cpu().double()[:, None, None] * (places @ towards.T)
        self.vectors = phases.exp()

    def forward(self, x: Tensor) -> Tensor:
        self._leading("x", x, self.in_shape)
        return torch.einsum("...fmk,...fk->...fm", self._constant("vectors", x), as_dtype(x, complex_dtype(x.dtype)))

    def adjoint(self, y: Tensor) -> Tensor:
        self._leading("y", y, self.out_shape)
        conjugates = self._constant("vectors", y).conj()
        return torch.einsum("...fmk,...fm->...fk", conjugates, as_dtype(y, complex_dtype(y.dtype)))

    def matrix(self, like: Tensor) -> Tensor:
        def blocks() -> Tensor:  # one for each frequency, along the diagonal
            diagonal = self._constant("vectors", like).movedim(-3, -1).diag_embed(dim1=-4, dim2=-2)
            return diagonal.reshape(-1, self.out_size, self.in_size)

        return self._cache.get("matrix", like, blocks)

    def row_energy(self, like: Tensor) -> Tensor:
        return like.new_full((1, self.out_size), self.in_shape[1], dtype=real_dtype(like.dtype))


class Taps(MatrixOperator):
    """`y[n] = sum_k x[k] reference[n - k]`: what a channel `x`, such as an echo path, makes of a known signal.

    A frame is `block` successive samples, so `x` is `(..., taps)` and `y` is `(..., block)`.

    Args:
        reference: The known signal, `(samples,)` or `(B, samples)`, real or complex.
        taps: The channel's length.
        block: The samples in a frame. `framed` cuts a recording into such frames.
        past: The reference's samples before these, if it goes on from an earlier piece. They are zero by default.

    Examples:
        >>> import torch
        >>> A = Taps(torch.tensor([1.0, 2.0, 3.0, 4.0]), taps=2, block=2)
        >>> A.at(1)(torch.tensor([[1.0, 10.0]]))
        tensor([[23., 34.]])
    """

    properties = Properties("taps", explicit=True, sequential=True)
    _per_sample: ClassVar = {"samples": 1, "length": max}

    def __init__(self, reference: Tensor, taps: int, *, block: int = 256, past: Tensor | None = None) -> None:
        check_count("taps", taps)
        check_count("block", block)
        if check_tensor("reference", reference).ndim not in (1, 2) or reference.numel() == 0:
            raise ValueError(f"reference must have shape (samples,) or (B, samples), got {tuple(reference.shape)}")
        super().__init__(taps, block)
        self.length, frames = reference.shape[-1], -(-reference.shape[-1] // block)
        samples = functional.pad(self._as_rows(reference), (taps - 1, frames * block - self.length))
        if past is not None:
            if check_tensor("past", past).shape[:-1] != reference.shape[:-1]:
                raise ValueError(f"past must be shaped like the reference but for its length, got {tuple(past.shape)}")
            known = min(past.shape[-1], taps - 1)
            samples[:, taps - 1 - known : taps - 1] = past[..., past.shape[-1] - known :]
        if free_to_inspect(samples):
            check_finite("reference", samples)
        self.samples, self.is_complex = samples, samples.is_complex()
        self.batch, self.frames = len(samples) if len(samples) > 1 else None, frames if frames > 1 else None

    def framed(self, recording: Tensor) -> Tensor:
        """A recording `(samples,)` or `(B, samples)` as frames `(B, T, block)`, the last of them filled up with NaN."""
        if check_tensor("recording", recording).ndim not in (1, 2) or recording.shape[-1] != self.length:
            raise ValueError(
                f"the recording must have the reference's {self.length} samples, got {tuple(recording.shape)}"
            )
        whole = functional.pad(self._as_rows(recording), (0, -self.length % self.out_size), value=math.nan)
        return whole.unflatten(1, (-1, self.out_size))

    def at(self, frame: int) -> Self:
        if self.frames is None:
            return self
        if not 0 <= frame < self.frames:
            raise ValueError(f"the reference covers {self.frames} frames, but frame {frame} was asked for")
        return self._replaced(frames=None, samples=self.samples.narrow(1, frame * self.out_size, self._span))

    def matrix(self, like: Tensor) -> Tensor:
        def rows() -> Tensor:
            newest_first = self._constant("samples", like)[:, : self._span].flip(1)
            return newest_first.unfold(1, self.in_size, 1).contiguous().flip(1)

        return self._cache.get("matrix", like, rows)

    def _as_rows(self, signal: Tensor) -> Tensor:
        """`(B, samples)`, in floating point: sound often comes as integers."""
        rows = signal.reshape(-1, self.length)
        return rows if rows.is_floating_point() or rows.is_complex() else rows.float()

    @property
    def _span(self) -> int:
        return self.in_size - 1 + self.out_size
