"""Coil maps from the scan itself, by ESPIRiT (Uecker et al., 2014)."""

import itertools
import math

import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._linalg import conjugate_gradients
from torch_sparse_kf._tensors import check_tensor, complex_dtype, divide, energy, largest_part, squared
from torch_sparse_kf.data.scans.gradient_delays import GradientErrors
from torch_sparse_kf.data.scans.raw_data import Frame
from torch_sparse_kf.operators.mri.cartesian import CartesianMRI
from torch_sparse_kf.operators.mri.non_cartesian import NonCartesianMRI

_CALIBRATION_SIZE, _KERNEL = 24, 6  # samples along each axis
_MIN_CALIBRATION_SIZE = 3
_KERNEL_THRESHOLD = 0.02  # of the largest singular value; kernels below it are taken for noise
_NOISE_MARGIN = 1.5  # times the median singular value, which is noise in a scan that has much
_POWER_STEPS = 12
_CHUNK = 2**21  # entries of the pixels' matrices that are held at once
_GRID = 40  # the side of the small images that are fitted to a trajectory's centre
_ENOUGH_SAMPLES = 2**15
_FIT_STEPS = 15
_ROUGH_SIZE, _JSENSE_SIZE = 5, 48  # the central samples that give rough maps, and those that polynomials are fitted to
_EDGE_BRIGHTNESS = 0.1  # the brightest edge's mean modulus, as a share of the image's
_MIN_SAMPLES_A_PIXEL = 1.5  # samples for each pixel; with fewer, wrong maps fit as well as right ones
_DEGREES = (1, 2, 3, 3, 4, 4, 5, 5, 6, 6)  # low degrees first, which cannot fit ESPIRiT's wrap-around
_SENSE_STEPS = 8
_MISFIT_RATIO = 0.9  # motion between pooled frames leaves a misfit that no maps remove


def estimate_maps(kspace: Tensor) -> Tensor:
    """Coil maps `(C, H, W)` from the centre of k-space, pooled over the frames.

    Each pixel's map is the leading eigenvector of ESPIRiT's operator, so their root sum of squares is one. They take
    up the image's smooth phase, so compare what they give by magnitude. Pooling looks ahead in time: for a causal run
    pass only the first frames, `kspace[:n]`. An object that reaches the edges gets polynomial maps if they fit better.

    Args:
        kspace: Centred, `(T, C, H, W)` or `(C, H, W)`, and zero or NaN where it was not sampled. Together the frames
            must fill a patch at the centre.

    Examples:
        >>> from torch_sparse_kf.operators import CartesianMRI, ring_coils
        >>> maps = ring_coils((32, 32), 4)
        >>> kspace = CartesianMRI(torch.ones(32, 32), maps)(torch.ones(1, 32, 32))
        >>> bool((estimate_maps(kspace).conj() * maps).sum(0).abs().median() > 0.99)
        True
    """
    if check_tensor("kspace", kspace).ndim not in (3, 4) or not kspace.is_complex() or not kspace.numel():
        got = f"{kspace.dtype} {tuple(kspace.shape)}"
        raise ValueError(f"kspace must be complex, with shape (T, C, H, W) or (C, H, W); got {got}")
    check_finite("kspace", kspace, allow_nan=True)
    pool = KspacePool()
    for frame in kspace.reshape(-1, 1, *kspace.shape[-3:]):
        pool.add(Frame(torch.where((frame != 0).any(1, keepdim=True), frame, math.nan)))
    return espirit(pool.kspace()[0], tuple(kspace.shape[-2:]), on_grid=True).to(complex_dtype(kspace.dtype))


class KspacePool:
    """On a grid, each sample's mean over the frames. Along a trajectory, the first frames' samples near the centre."""

    def __init__(self) -> None:
        self._total = self._count = torch.zeros(())
        self._parts: list[tuple[Tensor, Tensor, Tensor]] = []  # samples, their places, and their steps along a spoke
        self.on_grid, self.is_full = True, False

    def add(self, frame: Frame) -> None:
        data, places = frame
        if places is None:
            sampled = ~largest_part(data, 1).isnan()[:, None]
            self._total, self._count = self._total + data.nan_to_num() * sampled, self._count + sampled
            return
        steps = torch.zeros_like(places) if (spacing := frame.spacing()) is None else spacing[:, None].expand_as(places)
        near = (places.abs().amax(2) < _GRID / 2 - 1) & data.isfinite().flatten(0, 1).all(0)
        self._parts.append((data[..., near], places[near], steps[near]))
        self._count = self._count + near.sum()
        self.on_grid, self.is_full = False, bool(self._count >= _ENOUGH_SAMPLES)

    def kspace(self, errors: GradientErrors | None = None) -> Tensor:
        """`(S, C, h, w)`, and NaN where it is not known. A trajectory's samples are fitted, without their `errors`."""
        if self.on_grid:
            return torch.where(self._count > 0, self._total / self._count.clamp(min=1), math.nan)
        if not self._count:
            raise ValueError("the trajectory never comes near the centre of k-space, so it cannot give coil maps")
        samples, places, steps = zip(*self._parts, strict=True)
        y, place = torch.cat(samples, -1), torch.cat(places)
        y, place = (y, place) if errors is None else errors.corrected(y, place, torch.cat(steps))
        images = _least_squares(_normalised(y).flatten(0, 1), place)
        grid = torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(images, (1, 2))), (1, 2))
        radius = (torch.arange(_GRID, device=y.device) - _GRID // 2).abs()
        covered = (radius[:, None] ** 2 + radius**2).sqrt()
        return torch.where(covered <= place.norm(dim=1).max(), grid, math.nan).unflatten(0, y.shape[:2])


def rough_maps(kspace: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Low-resolution maps from the centre of `kspace` `(C, h, w)`, until it is filled well enough for ESPIRiT."""
    rows, columns = (_central(side, _ROUGH_SIZE) for side in kspace.shape[1:])
    images = _low_resolution_images(_normalised(kspace).nan_to_num(), rows, columns, shape) + 1e-6
    return images / squared(images).sum(0).sqrt()


def espirit(kspace: Tensor, shape: tuple[int, ...], *, on_grid: bool) -> Tensor:
    """Maps `(C, *shape)` from centred k-space `(C, h, w)` that is NaN where it was not sampled."""
    if len(kspace) == 1:
        return kspace.new_ones(1, *shape)
    kspace = _normalised(kspace)
    rows, columns = _calibration_region(kspace)
    region = kspace[:, rows, columns]
    taps = _operator_taps(region)
    lags = [torch.arange(count) - count // 2 for count in taps.shape[:2]]
    down, across = (_fourier_basis(lag, side, region) for lag, side in zip(lags, shape, strict=True))
    along_rows = torch.einsum("wj,ijcd->iwcd", across, taps)
    blurred = _low_resolution_images(kspace, rows, columns, shape).permute(1, 2, 0)[..., None]
    maps, chunk = [], max(1, _CHUNK // along_rows[0].numel())
    for waves, start in zip(down.split(chunk), blurred.split(chunk), strict=True):
        matrices, vectors = torch.tensordot(waves, along_rows, 1), start + start.abs().mean() * 1e-3 + 1e-20
        for _ in range(_POWER_STEPS):
            vectors = matrices @ vectors
            vectors = divide(vectors, squared(vectors).sum(2, keepdim=True).sqrt())
        maps.append(vectors[..., 0])
    periodic = torch.cat(maps).permute(2, 0, 1).contiguous()
    return _jsense_if_better(periodic, kspace) if on_grid else periodic


def _normalised(values: Tensor) -> Tensor:
    """Divided by their peak, so that their squares neither overflow nor vanish."""
    if (peak := values.nan_to_num().abs().max()) == 0:
        raise ValueError("k-space is empty at its centre, so it cannot give coil maps")
    return torch.view_as_complex(torch.view_as_real(values.resolve_conj()) / peak)


def _calibration_region(kspace: Tensor) -> tuple[slice, slice]:
    """Grow a box from the strongest sample near the middle, side by side, for as long as all of it was sampled."""
    sampled = kspace.isfinite().all(0).cpu()
    down, across = ((torch.arange(side) - side // 2).abs() for side in sampled.shape)
    nearness = 1 / (1 + (down[:, None] ** 2 + across**2) / _KERNEL) ** 2  # a spike further out must not win
    peak = divmod(int((squared(kspace.nan_to_num()).sum(0).cpu() * nearness).argmax()), kspace.shape[2])
    box = [slice(index, index + 1) for index in peak]
    for _, (before, after), axis in itertools.product(range(_CALIBRATION_SIZE), ((1, 0), (0, 1)), (0, 1)):
        start, stop = box[axis].start - before, box[axis].stop + after
        grown = [slice(start, stop) if index == axis else side for index, side in enumerate(box)]
        if start >= 0 and stop <= min(sampled.shape[axis], start + _CALIBRATION_SIZE) and sampled[tuple(grown)].all():
            box = grown
    if min(sides := [side.stop - side.start for side in box]) < _MIN_CALIBRATION_SIZE:
        found = "coil maps need a fully sampled patch at the centre of k-space, but the largest is {}x{}".format(*sides)
        raise ValueError(f"{found}; give the maps (--maps), or pool more frames (--calibration-frames)")
    return box[0], box[1]


def _operator_taps(region: Tensor) -> Tensor:
    """The convolution `(2 kh - 1, 2 kw - 1, C, C)` that projects k-space onto the span of the region's patches."""
    coils, (height, width) = len(region), (min(_KERNEL, (side + 1) // 2) for side in region.shape[1:])
    patches = region.unfold(1, height, 1).unfold(2, width, 1).permute(3, 4, 0, 1, 2).flatten(3).flatten(0, 2)
    kernels, singular, _ = torch.linalg.svd(patches, full_matrices=False)
    # With few patches every singular value is signal, so the median says nothing of the noise.
    noise = _NOISE_MARGIN * singular.median() if len(singular) > 3 * height * width else 0
    kernels = kernels[:, singular >= min(max(_KERNEL_THRESHOLD * singular[0], noise), singular[0])]
    projection = (kernels @ kernels.mH).reshape(height, width, coils, height, width, coils).permute(0, 1, 3, 4, 2, 5)
    taps = region.new_zeros(2 * height - 1, 2 * width - 1, coils, coils)
    for i, j in itertools.product(range(height), range(width)):
        taps[i : i + height, j : j + width] += projection[i, j].flip(0, 1)
    return taps / (height * width)


def _low_resolution_images(kspace: Tensor, rows: slice, columns: slice, shape: tuple[int, ...]) -> Tensor:
    """Each coil's image from the region alone. The maps start from these, and so take their phase."""
    sides = []
    for part, stored, side in zip((rows, columns), kspace.shape[1:], shape, strict=True):
        taper = torch.hann_window(part.stop - part.start + 2, periodic=False)[1:-1].to(kspace.device)
        sides.append(_fourier_basis(torch.arange(part.start, part.stop) - stored // 2, side, kspace) * taper)
    return sides[0] @ kspace[:, rows, columns] @ sides[1].T


def _fourier_basis(frequencies: Tensor, side: int, like: Tensor) -> Tensor:
    return torch.exp(2j * math.pi / side * torch.outer(torch.arange(side) - side // 2, frequencies)).to(like)


def _least_squares(y: Tensor, places: Tensor) -> Tensor:
    """Each coil's small image, by the density-weighted normal equations, which are one convolution."""
    A, doubled = NonCartesianMRI(places, (_GRID, _GRID)), (2 * _GRID, 2 * _GRID)
    spread = NonCartesianMRI(2 * places, doubled).adjoint(A.precondition(torch.ones_like(y[0]))) * (2 / _GRID)
    response = torch.fft.fft2(torch.fft.ifftshift(spread)).real

    def normal(x: Tensor) -> Tensor:
        return torch.fft.ifft2(torch.fft.fft2(x, doubled) * response)[:, :_GRID, :_GRID]

    return conjugate_gradients(normal, A.adjoint(A.precondition(y)), _FIT_STEPS)


def _jsense_if_better(maps: Tensor, kspace: Tensor) -> Tensor:
    """Polynomial maps if they fit `kspace` `(C, H, W)`, NaN where not sampled, clearly better; or else `maps`.

    Where an object reaches the image's edges, ESPIRiT's periodic maps blend opposite sides. So polynomial maps and the
    image are fitted to k-space in turn, as in JSENSE (Ying and Sheng, 2007).
    """
    mask, y = kspace.isfinite().all(0), kspace.nan_to_num()[None]
    if len(maps) * mask.sum() < _MIN_SAMPLES_A_PIXEL * mask.numel():
        return maps
    x, misfit = _sense_image(y, mask, maps, torch.zeros_like(y[:, 0]), 2 * _SENSE_STEPS)
    size = x[0].abs()
    edges = size[0], size[-1], size[:, 0], size[:, -1]
    if max(edge.mean() for edge in edges) < _EDGE_BRIGHTNESS * size.mean():
        return maps
    # Take the phase of the strongest mixture of coils, so that the maps keep none of the object's.
    strongest = torch.linalg.eigh(y[0].flatten(1) @ y[0].flatten(1).mH)[1][:, -1]
    x = x * torch.tensordot(strongest.conj(), maps, 1).sgn()
    rows, columns = (_central(side, _JSENSE_SIZE) for side in mask.shape)
    frequencies = (torch.arange(side).double()[_central(side, _JSENSE_SIZE)] - side // 2 for side in mask.shape)
    down, across = (_fourier_basis(-k, side, x).T / side**0.5 for k, side in zip(frequencies, mask.shape, strict=True))
    central = mask[rows, columns]
    target = y[0, :, rows, columns][:, central].T
    for degree in _DEGREES:
        angles = (torch.arange(degree + 1)[:, None] * torch.linspace(-1, 1, side).acos() for side in mask.shape)
        vertical, horizontal = (each.cos().to(x) for each in angles)  # Chebyshev's polynomials, (degree + 1, side)
        # The polynomials and the DFT are both separable.
        spectra = (vertical[:, None] * down).flatten(0, 1) @ x @ (horizontal[:, None] * across).flatten(0, 1).T
        design = spectra.view(degree + 1, len(down), degree + 1, -1).permute(1, 3, 0, 2)[central].flatten(1)
        weights = torch.linalg.pinv(design.mH @ design, hermitian=True) @ (design.mH @ target)
        fitted = vertical.T @ weights.T.unflatten(1, (degree + 1, -1)) @ horizontal
        length = squared(fitted).sum(0).sqrt()
        fitted = divide(fitted, length)
        x, fitted_misfit = _sense_image(y, mask, fitted, x * length, _SENSE_STEPS)
    return fitted if fitted_misfit < _MISFIT_RATIO * misfit else maps


def _central(side: int, count: int) -> slice:
    return slice(max(side // 2 - count // 2, 0), side // 2 - count // 2 + count)


def _sense_image(y: Tensor, mask: Tensor, maps: Tensor, x: Tensor, steps: int) -> tuple[Tensor, float]:
    """Conjugate gradients from `x`, and the squared misfit that is left."""
    A = CartesianMRI(mask, maps)
    x = x + conjugate_gradients(A.normal, A.adjoint(y) - A.normal(x), steps)
    return x, float(energy(y - A(x)))
