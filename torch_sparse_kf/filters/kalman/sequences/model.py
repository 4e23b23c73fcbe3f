"""The model as arrays, and what filtering it gives."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torch_sparse_kf._tensors import root
from torch_sparse_kf.filters.kalman import gaussian

_ROUNDING = 16  # times the precision: what a scan may leave a singular covariance indefinite by


class LinearModel(NamedTuple):
    """`B` samples, in `G` equal groups that share a covariance. The axes `G` and `T` may have one entry for all.

    Attributes:
        mean: Before the first frame, `(B, N)`.
        root: Of its covariance, `(G, N, N)`.
        y: `(B, T, M)`.
        control: `(B, T, N)`.
        F: `(G, T, N, N)`. With no groups at all it is the identity.
        Q: `(G, T, ., .)`, in the forms of `gaussian`; and so is `R`.
        A: `(G, T, M, N)`.
        present: Which readings are, `(G, T, M)`.
        predicts_first: False if `mean` and `root` are already the first frame's prediction, but for the control.
    """

    mean: Tensor
    root: Tensor
    y: Tensor
    control: Tensor | None
    F: Tensor
    Q: Tensor
    A: Tensor
    R: Tensor
    present: Tensor
    predicts_first: bool = True

    @property
    def transitions(self) -> Tensor:
        return self.F if len(self.F) else torch.eye(self.mean.shape[1]).to(self.mean)[None, None]


@dataclass
class Filtered:
    """The means `(B, T, N)`, the innovations `(B, T, M)`, and the covariances of both `(G, T, ., .)` or their roots.

    Under heavy tails, each reading's noise variance was multiplied by its entry of `noise_factors` `(B, T, M)`, and
    `refused` counts the outliers in a row.
    """

    x: Tensor
    innovation: Tensor
    spreads: tuple[Tensor, Tensor]
    are_roots: bool
    noise_factors: Tensor | None = None
    refused: Tensor | None = None

    @functools.cached_property
    def root(self) -> Tensor:
        return (self.spreads[0] if self.are_roots else root_of(self.spreads[0])).to(self.x.dtype)

    @functools.cached_property
    def innovation_root(self) -> Tensor:
        return (self.spreads[1] if self.are_roots else root_of(self.spreads[1])).to(self.x.dtype)

    @property
    def covariance(self) -> Tensor:
        return gaussian.covariance(self.spreads[0]) if self.are_roots else self.spreads[0].to(self.x.dtype)


def full(variance: Tensor, size: int) -> Tensor:
    return gaussian.as_matrix(variance.flatten(0, 1), size).unflatten(0, variance.shape[:2])


def root_of(covariance: Tensor) -> Tensor:
    """The upper triangular root of each matrix, which may be singular."""
    if (size := covariance.shape[-1]) == 1:
        return root(covariance)
    lifted = gaussian.lifted(covariance.reshape(-1, size, size), _ROUNDING * torch.finfo(covariance.dtype).eps)
    return gaussian.triangular(lifted.new_zeros(1, 1, size), lifted).reshape(covariance.shape)


def by_group(vectors: Tensor, groups: int) -> Tensor:
    """`(B, T, N)` as `(G, T, B / G, N)`."""
    return vectors.unflatten(0, (groups, -1)).transpose(1, 2)


def by_sample(rows: Tensor) -> Tensor:
    return rows.transpose(1, 2).flatten(0, 1).contiguous()
