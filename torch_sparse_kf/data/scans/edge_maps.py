"""Coil maps for an object that reaches the image's edges, where ESPIRiT's periodic maps blend opposite sides.

Polynomial maps and the image are fitted to k-space in turn, as in JSENSE (Ying and Sheng, 2007).
"""

import math

import torch
from torch import Tensor

from torch_sparse_kf._tensors import divide, energy, squared
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.solvers.conjugate_gradients import conjugate_gradients

_AT_THE_EDGE = 0.1  # the mean modulus along the brightest edge, as a share of the image's
_LEAST_SURPLUS = 1.5  # samples for each pixel; with fewer, wrong maps fit as well as right ones
_DEGREES = (1, 2, 3, 3, 4, 4, 5, 5, 6, 6)  # low ones first, which cannot follow the blend
_STEPS = 8
_REACH = 24  # samples on each side of the centre, to which the polynomials are fitted
_CLEARLY_BETTER = 0.9  # motion between pooled frames leaves a misfit that no maps remove


def mended_at_the_edges(maps: Tensor, kspace: Tensor) -> Tensor:
    """Polynomial maps if they explain `kspace` `(C, H, W)`, NaN where not sampled, clearly better; or else `maps`."""
    mask, y = kspace.isfinite().all(0), kspace.nan_to_num()[None]
    if len(maps) * mask.sum() < _LEAST_SURPLUS * mask.numel():
        return maps
    x, misfit = _image(y, mask, maps, torch.zeros_like(y[:, 0]), 2 * _STEPS)
    size = x[0].abs()
    if max(edge.mean() for edge in (size[0], size[-1], size[:, 0], size[:, -1])) < _AT_THE_EDGE * size.mean():
        return maps
    # Take the phase of the strongest mixture of coils, so that the maps keep none of the object's.
    strongest = torch.linalg.eigh(y[0].flatten(1) @ y[0].flatten(1).mH)[1][:, -1]
    x = x * torch.tensordot(strongest.conj(), maps, 1).sgn()
    (rows, down), (columns, across) = (_central_waves(side, x) for side in mask.shape)
    central = mask[rows, columns]
    target = y[0, :, rows, columns][:, central].T
    for degree in _DEGREES:
        vertical, horizontal = (_polynomials(side, degree).to(x) for side in mask.shape)
        # Terms and waves are both products of a function of each axis.
        spectra = (vertical[:, None] * down).flatten(0, 1) @ x @ (horizontal[:, None] * across).flatten(0, 1).T
        design = spectra.view(degree + 1, len(down), degree + 1, -1).permute(1, 3, 0, 2)[central].flatten(1)
        weights = torch.linalg.pinv(design.mH @ design, hermitian=True) @ (design.mH @ target)
        fitted = vertical.T @ weights.T.unflatten(1, (degree + 1, -1)) @ horizontal
        length = squared(fitted).sum(0).sqrt()
        fitted = divide(fitted, length)
        x, left = _image(y, mask, fitted, x * length, _STEPS)
    return fitted if left < _CLEARLY_BETTER * misfit else maps


def _polynomials(side: int, degree: int) -> Tensor:
    """Chebyshev's, `(degree + 1, side)`."""
    return (torch.arange(degree + 1)[:, None] * torch.linspace(-1, 1, side).acos()).cos()


def _central_waves(side: int, like: Tensor) -> tuple[slice, Tensor]:
    """The central samples along one axis, and their rows of the centred orthonormal DFT."""
    central, places = slice(max(side // 2 - _REACH, 0), side // 2 + _REACH), torch.arange(side).double() - side // 2
    return central, (torch.exp(-2j * math.pi / side * places[central, None] * places) / math.sqrt(side)).to(like)


def _image(y: Tensor, mask: Tensor, maps: Tensor, x: Tensor, steps: int) -> tuple[Tensor, float]:
    """Conjugate gradients from `x`, and the squared misfit that is left."""
    A = CartesianMRI(mask, maps)
    x = x + conjugate_gradients(A.normal, A.adjoint(y) - A.normal(x), steps)
    return x, float(energy(y - A(x)))
