"""Scans as the arrays `kspace`, and perhaps `mask`, `maps`, `trajectory` and `noise`, in a file of arrays or in BART's.

Axes have letters: t time, s slices, c coils, and then h and w on a grid, or r readouts of m samples on a trajectory.
A 3-D scan has d, its partitions, in the place of s.
"""

import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from torch_sparse_kf._checks import check_finite, counted
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays import stored
from torch_sparse_kf.data.arrays.stored import COIL_DIM, SLICE_DIM, TIME_DIM, Arrays, Cfl, Frames, StoredArray, named
from torch_sparse_kf.data.parsing import Options, Shape
from torch_sparse_kf.data.scans.preparation import prepared
from torch_sparse_kf.data.scans.raw_data import RawFrame, Scan, as_slices, in_image_plane

_AXIS_NAMES = {"t": "frame", "s": "slice", "c": "coil"}
_KSPACE_NAMES = ("kspace", "kdata", "ksp", "k_space", "kspace_data")
_CMRXRECON_NAME = re.compile(r"kspace(_single)?_(full|sub\d+)|kus", re.IGNORECASE)
_MASK_NAMES = ("mask", "masks", "sampling_mask", "mask04", "mask08", "mask10")
MAPS_NAMES = ("maps", "sens", "smaps", "csm", "sens_maps", "coil_maps", "sensitivities", "sensitivity_maps", "mps")
_COMPANIONS = _MASK_NAMES, MAPS_NAMES, ("noise", "noise_scan"), ("trajectory", "traj", "ktraj")
_MAX_COILS = 128
_PARTS_COMPARED, _PARTS_PER_AXIS = 32, 8  # which tell coils from frames, along one axis and along each of two
_FRAME_CORRELATION, _COIL_CORRELATION = 0.9, 0.6  # frames of one scene stay above the first, coils below the second
_LINE_TOLERANCE = 1e-3
_SAMPLE_DIM, _SPOKE_DIM, _MAP_DIM = 1, 2, 4
_OTHER_DIMS = {4: "sets of maps", 5: "echoes", 6: "coefficients", 11: "a second time axis", 14: "averages"}
_SPOKES_AT_ONCE = 64


def kspace_among(arrays: Arrays) -> list[str]:
    """The arrays with a usual name for k-space; or else one complex array that is called `data` or has no rival."""
    if found := named(arrays, *_KSPACE_NAMES, *filter(_CMRXRECON_NAME.fullmatch, arrays)):
        return found
    others = arrays.keys() - {name for usual in _COMPANIONS for name in named(arrays, *usual)}
    found = named(arrays, "data") or [name for name in others if min(arrays[name].shape[-2:], default=0) > 1]
    if len(found) != 1 or not (array := arrays[found[0]]).numeric or array.load_sparse or not min(array.shape or [0]):
        return []
    return found if np.iscomplexobj(next(array.slices(array.stream_axis))) else []


def read_kspace_arrays(path: Path, given: Options) -> Acquisition:
    def companion(file: Path | None, usual: tuple[str, ...]) -> StoredArray | None:
        if file is None and (found := next(filter(None, (named(arrays, name) for name in usual)), None)):
            return stored.pick(path, arrays, found, usual[0], "one key")
        return stored.array_in(file, usual) if file else None

    arrays, axes = stored.arrays_in(path), given.axes
    keys = [given.kspace_key] if given.kspace_key else kspace_among(arrays)
    kspace = stored.pick(path, arrays, keys, "kspace", "--kspace-key")
    mask, own_maps, noise, places = map(companion, (given.mask, None, given.noise_scan, given.trajectory), _COMPANIONS)
    maps = read_maps(given.maps)[0] if given.maps else own_maps.read() if own_maps else None
    if axes is None and (challenge := _CMRXRECON_NAME.fullmatch(keys[0])):
        axes = ("hwst" if challenge[1] else "hwcst")[: len(kspace.shape)]  # which h5py's users save reversed
        axes = axes if _is_image_first(kspace) else axes[::-1].replace("wh", "hw")
    if places and mask:
        raise ValueError(f"{path} holds a mask and a trajectory; keep the trajectory, and mark lost samples by NaN")
    letters = None if axes is None else _checked_axes(axes, kspace, on_grid=not places)
    scan = _along(places, kspace, letters, maps, given) if places else _on_grid(kspace, mask, letters, maps)
    if noise and len(noise.shape) == 2 and min(noise.shape) > 1:
        scan.noise = noise.read() if noise.shape[0] < noise.shape[1] else noise.read().T
    pictures = {name: each for name, each in arrays.items() if len(each.shape) > 1 and min(each.shape[-2:]) > 1}
    if unused := {name: each for name, each in pictures.items() if each not in (kspace, mask, own_maps, noise, places)}:
        usual = ", ".join(MAPS_NAMES[:4])
        scan.notes += (f"Did not use {stored.describe_arrays(unused)}; coil maps would be called {usual}.",)
    if not (given.kspace_key or named(arrays, "kspace")):
        scan.notes = (f"Took {kspace} for k-space.", *scan.notes)
    return prepared(as_slices(scan) if "d" in (axes or "").lower() else scan, given)


def _on_grid(kspace: StoredArray, mask: StoredArray | None, given_axes: str | None, maps: np.ndarray | None) -> Scan:
    if len(kspace.shape) > 1 and kspace.shape[-1] == 2:  # perhaps real and imaginary parts
        _checked_complex(kspace, next(kspace.slices(kspace.stream_axis)))
    axes = given_axes or _grid_axes(kspace, None if maps is None else maps.shape)
    sizes = dict(zip(axes, kspace.shape, strict=True))

    def frames() -> Iterator[RawFrame]:
        masks = _masks(mask, kspace, sizes) if mask else itertools.repeat(None)
        return map(RawFrame, (_checked_complex(kspace, data) for data in _frames(kspace, axes, "schw")), masks)

    if maps is not None:  # they follow the order of k-space where that fits, and are otherwise (C, H, W)
        fits = maps.shape == tuple(sizes[letter] for letter in axes if letter != "t")
        maps = _with_axes(maps, axes.replace("t", ""), "schw") if fits else np.array(maps, ndmin=4)
    notes = () if given_axes or axes == "tchw" else _notes(sizes)
    return Scan(kspace.label, frames, sizes.get("t", 1), (sizes["h"], sizes["w"]), maps, notes=notes)


def _along(
    places: StoredArray, kspace: StoredArray, given_axes: str | None, maps: np.ndarray | None, given: Options
) -> Scan:
    if np.iscomplexobj(path := places.read()) or path.ndim < 2 or path.shape[-1] not in (2, 3):
        raise ValueError(f"{places} must be real, with (down, across) on its last axis")
    check_finite(places.label, single := stored.as_single(path))
    path, maps = single.numpy(), None if maps is None else np.array(maps, ndmin=4)
    axes = given_axes or _trajectory_axes(kspace, path, maps, is_stream=given.spokes is not None)
    sizes = dict(zip(axes, kspace.shape, strict=True))
    changing, fixed = ("".join(letter for letter in axes if letter in kept) for kept in ("trm", "rm"))
    if not (fitting := [own for own in (changing, fixed) if path.shape[:-1] == tuple(map(sizes.get, own))]):
        raise ValueError(f"{places} does not fit {kspace} with axes {axes}")
    if given.spokes is not None and "r" not in axes:
        raise ValueError(f"--spokes needs spokes and samples on two axes, but {kspace.label} is {kspace.shape}")
    length, paths = sizes.get("t", 1), _with_axes(path, fitting[0] + "k", "trmk")

    def frames() -> Iterator[RawFrame]:
        for t, data in enumerate(_frames(kspace, axes, "scrm")):
            yield RawFrame(_checked_complex(kspace, data), trajectory=paths[t % len(paths)])

    notes = () if given_axes else _notes(sizes)
    scan = Scan(kspace.label, frames, length, maps=maps, readouts=length * sizes.get("r", 1), notes=notes)
    return in_image_plane(scan, paths, given.shape)


def _masks(mask: StoredArray, kspace: StoredArray, sizes: dict[str, int]) -> Frames:
    """A mask has the axes of k-space, or leaves out slices, coils and time. An axis of one entry is repeated."""
    choices = ["".join(letter for letter in sizes if letter not in dropped) for dropped in ("", "c", "sc", "tc", "tsc")]
    lines = [letter for letter in "hw" if mask.shape == (sizes[letter],)]
    for axes in choices + lines * (len(lines) == 1):
        if len(axes) == len(mask.shape) and all(n in (1, sizes[x]) for n, x in zip(mask.shape, axes, strict=True)):
            break
    else:
        raise ValueError(f"{mask} does not fit {kspace}: expected (H, W) or (T, H, W), or (H, 1) or (1, W) for lines")
    changes = "t" in axes and mask.shape[axes.index("t")] > 1
    for values in _frames(mask, axes, "schw"):
        if not (np.isin(values, (0, 1)).all() or np.isin(values, (0, 255)).all()):
            raise ValueError(f"{mask.label} must hold only 0 and 1, or 0 and 255")
        yield from itertools.repeat((values != 0).any(1, keepdims=True), 1 if changes else sizes.get("t", 1))


def _frames(array: StoredArray, axes: str, wanted: str) -> Frames:
    """Frame by frame, with the `wanted` axes. The array streams if time is at one of its ends."""
    if "t" not in (axes[0], axes[-1]):
        return iter(_with_axes(array.read(), axes, "t" + wanted))
    return (_with_axes(part, axes.replace("t", ""), wanted) for part in array.slices(0 if axes[0] == "t" else -1))


def _with_axes(values: np.ndarray, axes: str, wanted: str) -> np.ndarray:
    absent = "".join(letter for letter in wanted if letter not in axes)
    return values.reshape(values.shape + (1,) * len(absent)).transpose([(axes + absent).index(x) for x in wanted])


def _checked_complex(kspace: StoredArray, data: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(data):
        parts = "; for real and imaginary parts, save k[..., 0] + 1j * k[..., 1]" * (2 in kspace.shape)
        raise ValueError(f"{kspace} must be complex, but holds {data.dtype}{parts}")
    return data


def _notes(sizes: dict[str, int]) -> tuple[str, ...]:
    counts = " and ".join(counted(size, _AXIS_NAMES[letter]) for letter, size in sizes.items() if letter in _AXIS_NAMES)
    return (f"Read kspace as {counts}, which is --axes {''.join(sizes)}.",) if counts else ()


def _checked_axes(axes: str, kspace: StoredArray, *, on_grid: bool) -> str:
    (allowed, needed), letters = ("tsdchw", "hw") if on_grid else ("tsdcrm", "m"), axes.lower().replace("d", "s")
    if not len(set(letters)) == len(letters) == len(kspace.shape) or not set(needed) <= set(letters) <= set(allowed):
        raise ValueError(f"--axes {axes} must name each axis of {kspace} once, from {allowed} and with {needed}")
    return letters


def _grid_axes(kspace: StoredArray, maps: Shape | None) -> str:
    """Time, coils and image in this order, unless the energy shows that the image comes first, as in MATLAB."""
    if not 2 <= len(sizes := kspace.shape) <= 4:
        advice = "For slices or 3-D scans, name the axes, as in --axes tschw or --axes tcdhw"
        raise ValueError(f"{kspace} must be (T, C, H, W), or without C or T. {advice}")
    if len(sizes) == 2:
        return "hw"
    image_first = sizes[0] * sizes[1] >= sizes[-2] * sizes[-1] and _is_image_first(kspace)
    if len(sizes) == 3:
        axis, pattern = (-1, "hw{}") if image_first else (0, "{}hw")
        return _time_or_coils(kspace, axis, pattern, None if maps is None else len(maps) > 2 and 1 not in maps)
    if image_first:
        raise ValueError(f"{kspace} has its image on the first two axes; pass --axes hwct or hwtc")
    if maps is not None and len(maps) > 2 and sizes[:2].count(maps[-3]) == 1:
        return "cthw" if maps[-3] == sizes[0] else "tchw"
    inner = next(parts := kspace.slices(0))
    first = _likeness([inner[0], *(part[0].copy() for part in itertools.islice(parts, _PARTS_PER_AXIS - 1))])
    second = _likeness(inner[:_PARTS_PER_AXIS])
    coils_first = (first == "different" and second == "alike" and sizes[0] <= _MAX_COILS) or second == "resampled"
    return "cthw" if coils_first and first != "resampled" else "tchw"


def _trajectory_axes(kspace: StoredArray, path: np.ndarray, maps: np.ndarray | None, *, is_stream: bool) -> str:
    """The axes of k-space, matched to the trajectory's `(M,)`, `(T, M)`, `(R, M)` or `(T, R, M)`."""
    sizes, lead = kspace.shape, path.shape[:-1]
    own = readouts = {1: "m", 2: "rm", 3: "trm"}.get(len(lead), "")
    if own == "rm" and not is_stream:  # a straight line alone could not be a frame
        spread = np.linalg.svd(path - path.mean(1, keepdims=True), compute_uv=False)[:, :2]
        own = "rm" if (spread[:, -1] <= _LINE_TOLERANCE * spread[:, 0]).all() else "tm"
    coils_second, coils_first = sizes[:1] + sizes[2:] == lead and len(sizes) > len(lead), sizes[1:] == lead
    if own and sizes == lead:
        return own
    if coils_second and (own.startswith("t") or (own == "rm" and not coils_first)):
        return f"{own[0]}c{own[1:]}"
    if own and coils_first:
        has_coils = True if own == "trm" or is_stream else None if maps is None else maps.shape[1] > 1
        return _time_or_coils(kspace, 0, "{}" + readouts, has_coils)
    if sizes[2:] == lead and len(own) in (1, 2):
        return f"tc{readouts}"
    expected = "(T, M, 2) or (M, 2) for k-space (T, C, M), where M may be two axes, spokes and samples"
    raise ValueError(f"the trajectory {path.shape} does not fit {kspace}: expected {expected}; --axes names others")


def _is_image_first(kspace: StoredArray) -> bool:
    """Energy gathers at a few entries of an axis of k-space, and is spread along time or coils."""
    along, across, other = [], np.zeros(()), -1 - kspace.stream_axis
    for part in kspace.slices(kspace.stream_axis):
        power = np.moveaxis(np.square(np.abs(np.nan_to_num(part)), dtype=float), other, 0)
        along.append(power.sum())
        across = across + power.reshape(len(power), -1).sum(1)
    shares = [power / (power.max() or 1) for power in (np.array(along), across)]
    spreads = [share.sum() ** 2 / (len(share) * np.square(share).sum() or 1) for share in shares]
    return bool(spreads[kspace.stream_axis] < spreads[other] / 2)


def _time_or_coils(kspace: StoredArray, axis: int, pattern: str, has_coils: bool | None) -> str:
    """The `pattern` with the letter of this axis in its gap. The data decide unless `has_coils` does."""
    if has_coils is not None or not 1 < kspace.shape[axis] <= _MAX_COILS:
        return pattern.format("c" if has_coils else "t")
    if (likeness := _likeness(itertools.islice(kspace.slices(axis), _PARTS_COMPARED))) == "unclear":
        choices = f"--axes {pattern.format('t')} or --axes {pattern.format('c')}"
        raise ValueError(f"are the {kspace.shape[axis]} parts of {kspace} frames or coils? Pass {choices}")
    return pattern.format("c" if likeness == "different" else "t")


def _likeness(parts: Iterable[np.ndarray]) -> str:
    """Frames are "resampled" from one to the next, or "alike". Coils share their sampling, and are "different"."""
    rows = np.nan_to_num([part.ravel() for part in parts], posinf=0, neginf=0)
    if len(rows := rows[rows.any(1)]) < 2:
        return "single"
    if np.mean((rows != 0) != (rows[0] != 0)) > 0.01:
        return "resampled"
    rows = rows / np.abs(rows).max(1, keepdims=True)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    if (correlation := (rows @ rows.conj().T).real).min() > _FRAME_CORRELATION:
        return "alike"
    # Distant frames may correlate little, but adjacent ones still correlate more than adjacent coils do.
    adjacent = np.median(correlation.diagonal(1))
    return "different" if correlation.min() < _COIL_CORRELATION and adjacent < _FRAME_CORRELATION else "unclear"


def read_bart(path: Path, given: Options) -> Acquisition:
    kspace, maps = _bart_array(path, COIL_DIM, TIME_DIM, SLICE_DIM), given.maps and read_maps(given.maps)
    if given.trajectory:
        return prepared(_bart_along(kspace, _bart_array(given.trajectory, TIME_DIM), maps, given), given)
    dims, times = _bart_dims(kspace), range(kspace.dims[TIME_DIM])
    # On a grid the energy gathers at one point. Spokes each pass through the centre, so theirs lies along a line.
    size = np.abs(np.nan_to_num(kspace.read(dims))).max((0, 1))
    along, across = (np.mean(size.max(axis) > size.max() / 3) for axis in (1, 0))
    if kspace.dims[0] == 1 and across > 0.9 and along < 0.2:
        raise ValueError(f"every line of {kspace.path} crosses the centre of k-space; give its --trajectory")
    scan = Scan(str(path), lambda: (RawFrame(kspace.read(dims, {TIME_DIM: t})) for t in times), len(times), size.shape)
    scan.maps = maps
    return prepared(scan if dims[0] == SLICE_DIM else as_slices(scan), given)


def read_maps(path: PathLike) -> np.ndarray:
    """`(S, C, H, W)` from a .cfl, of which the first set is taken, or from an array `(C, H, W)` or `(S, C, H, W)`."""
    if Path(path).suffix.lower() in stored.ARRAY_SUFFIXES:
        return np.array(stored.array_in(path, MAPS_NAMES).read(), ndmin=4)
    return (maps := _bart_array(path, COIL_DIM, _MAP_DIM, SLICE_DIM)).read(_bart_dims(maps))


def _bart_along(kspace: Cfl, trajectory: Cfl, maps: np.ndarray | None, given: Options) -> Scan:
    length, readouts = kspace.dims[TIME_DIM], kspace.dims[_SPOKE_DIM]
    same_readouts = kspace.dims[:3] == (1, *trajectory.dims[1:3])
    if trajectory.dims[0] != 3 or not same_readouts or trajectory.dims[TIME_DIM] not in (1, length):
        expected = "3 x samples x spokes and 1 x samples x spokes x coils, with any time on dimension 10"
        raise ValueError(f"the trajectory {trajectory} does not fit {kspace}: expected {expected}")

    def pieces(source: Cfl, dims: tuple[int, ...], spokes: int) -> Iterator[np.ndarray]:
        for t, first in itertools.product(range(length), range(0, readouts, spokes)):
            yield source.read(dims, {TIME_DIM: t % source.dims[TIME_DIM], _SPOKE_DIM: slice(first, first + spokes)})

    def paths(spokes: int) -> Iterator[np.ndarray]:
        return (piece.real for piece in pieces(trajectory, (_SPOKE_DIM, _SAMPLE_DIM, 0), spokes))

    def frames() -> Iterator[RawFrame]:
        samples = pieces(kspace, (SLICE_DIM, COIL_DIM, _SPOKE_DIM, _SAMPLE_DIM), at_once)
        return (RawFrame(data, trajectory=path) for data, path in zip(samples, paths(at_once), strict=True))

    # One long stream is read in pieces, unless it is a stack: a partition's readouts may lie anywhere in a frame.
    is_stream = given.spokes and not any(path.any((0, 1)).all() for path in paths(_SPOKES_AT_ONCE))
    at_once = _SPOKES_AT_ONCE if is_stream else readouts
    scan = Scan(str(kspace.path), frames, length, maps=maps, readouts=length * readouts)
    return in_image_plane(scan, paths(at_once), given.shape)


def _bart_array(path: PathLike, *handled: int) -> Cfl:
    """An array that uses only the three dimensions of space and those that are `handled`."""
    for dim in sorted(set((array := Cfl(path)).long) - {0, 1, 2, *handled}):
        found = f"{array} has {array.dims[dim]} {_OTHER_DIMS.get(dim, 'entries')} on dimension {dim}"
        raise ValueError(f"{found}, which is not handled; take one with `bart slice {dim} 0`, or make it time, 10")
    return array


def _bart_dims(array: Cfl) -> list[int]:
    """That of the slices, or of a 3-D scan's partitions; that of the coils; and the image's two."""
    if len(used := [dim for dim in array.long if dim < 3]) < 2:
        raise ValueError(f"{array} must have an image on two of the dimensions 0, 1 and 2")
    if len(used) == 3 and SLICE_DIM in array.long:
        raise ValueError(f"{array} is a 3-D scan of several slabs; take one with `bart slice 13 0`")
    return [SLICE_DIM if len(used) == 2 else 2, COIL_DIM, *used[:2]]
