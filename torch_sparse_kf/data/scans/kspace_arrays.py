"""Scans as the arrays `kspace`, and perhaps `mask`, `maps`, `trajectory` and `noise`, in a file of arrays."""

import contextlib
import dataclasses
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from torch_sparse_kf._checks import counted
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.stored import StoredArray, arrays_in, listing, pick
from torch_sparse_kf.data.arrays.variables import array_in, is_complex, named, optional
from torch_sparse_kf.data.scans.bart import MAPS_NAMES, read_maps
from torch_sparse_kf.data.scans.kspace_axes import checked_axes, cmrxrecon_axes, grid_axes, trajectory_axes
from torch_sparse_kf.data.scans.preparation import prepared
from torch_sparse_kf.data.scans.scan import RawFrame, Scan, cut_into_frames, shape_for
from torch_sparse_kf.data.scans.volumes import as_slices, by_partition, stacking_axis

_NAMES = {"t": "frame", "s": "slice", "c": "coil"}
KSPACE_NAMES = ("kspace", "kdata", "ksp", "k_space", "kspace_data")
_OF_CMRXRECON = re.compile(r"kspace(_single)?_(full|sub\d+)|kus")
_COMPANIONS = {
    "mask": ("mask", "masks", "sampling_mask", "mask04", "mask08", "mask10"),
    "maps": MAPS_NAMES,
    "noise": ("noise", "noise_scan"),
    "trajectory": ("trajectory", "traj", "ktraj"),
}


def kspace_among(arrays: dict[str, StoredArray]) -> list[str]:
    """Those with a usual name; or else a complex picture or more that is called `data`, or is the only candidate."""
    if found := named(arrays, KSPACE_NAMES) + [name for name in arrays if _OF_CMRXRECON.fullmatch(name.lower())]:
        return named(arrays, KSPACE_NAMES[:1]) or found
    others = arrays.keys() - {name for usual in _COMPANIONS.values() for name in named(arrays, usual)}
    candidates = named(arrays, ["data"]) or [name for name in others if min(arrays[name].shape[-2:], default=0) > 1]
    return candidates if len(candidates) == 1 and is_complex(arrays[candidates[0]]) else []


def read_kspace_arrays(
    path: Path,
    *,
    axes: str | None = None,
    trajectory: PathLike | None = None,
    maps: PathLike | None = None,
    shape: tuple[int, ...] | None = None,
    spokes: int | None = None,
    kspace_key: str | None = None,
    mask: PathLike | None = None,
    noise_scan: PathLike | None = None,
    **preparation: Any,
) -> Acquisition:
    arrays = arrays_in(path)
    kspace = pick(path, arrays, keys := [kspace_key] if kspace_key else kspace_among(arrays), "kspace", "--kspace-key")
    files = {"mask": mask, "noise": noise_scan, "trajectory": trajectory}
    sampling, stored_maps, noise, places = (
        optional(path, arrays, *usual) if (file := files.get(what)) is None else array_in(file, usual)
        for what, usual in _COMPANIONS.items()
    )
    given = read_maps(maps)[0] if maps is not None else None if stored_maps is None else stored_maps.read()
    if axes is None and _OF_CMRXRECON.fullmatch(key := keys[0].lower()):
        axes = cmrxrecon_axes(kspace, one_coil="single" in key)
    if places is not None:
        if sampling is not None:
            raise ValueError(f"{path} holds a mask and a trajectory; keep the trajectory, and mark lost samples by NaN")
        shape = shape or (None if given is None else given.shape[-2:])
        scan, readouts = _along(kspace, places, axes, shape, given, is_stream=spokes is not None)
    elif spokes is not None:
        raise ValueError(f"--spokes cuts a non-Cartesian scan, but {path} holds no `trajectory`")
    else:
        scan, readouts = _on_grid(kspace, sampling, axes, given), 0
        if shape not in (None, scan.shape):
            raise ValueError(f"--shape {shape} does not fit {kspace.label}, whose images are {scan.shape}")
    if noise is not None and len(noise.shape) == 2 and min(noise.shape) > 1:
        samples = noise.read()
        scan = dataclasses.replace(scan, noise=samples if len(samples) < samples.shape[1] else samples.T)
    scan = as_slices(scan) if "d" in (axes or "").lower() else scan
    notes = [f"Took {kspace.label} {kspace.shape} for k-space."] * (
        kspace_key is None and not named(arrays, ["kspace"])
    )
    used = kspace, sampling, stored_maps, noise, places
    unused = {
        name: each
        for name, each in arrays.items()
        if len(each.shape) > 1 and min(each.shape[-2:]) > 1 and each not in used
    }
    notes += [f"Did not use {listing(unused)}; coil maps would be called {', '.join(MAPS_NAMES[:4])}."] * bool(unused)
    scan = dataclasses.replace(scan, notes=(*notes, *scan.notes))
    return prepared(cut_into_frames(scan, readouts, spokes), **preparation)


def _on_grid(kspace: StoredArray, mask: StoredArray | None, given_axes: str | None, maps: np.ndarray | None) -> Scan:
    if len(kspace.shape) > 1 and kspace.shape[-1] == 2:  # perhaps real and imaginary parts
        with contextlib.closing(kspace.slices(kspace.stream_axis)) as parts:
            _complex(kspace, next(parts))
    if given_axes is None:
        axes = grid_axes(kspace, None if maps is None else maps.shape)
    else:
        axes = checked_axes(given_axes, kspace, on_grid=True)
    sizes = dict(zip(axes, kspace.shape, strict=True))
    mask_axes = None if mask is None else _mask_axes(mask, kspace, axes)

    def frames() -> Iterator[RawFrame]:
        masks = itertools.repeat(None) if mask is None or mask_axes is None else _masks(mask, mask_axes)
        for data, sampled in zip(_frames(kspace, axes, "schw"), masks, strict=False):
            yield RawFrame(_complex(kspace, data), sampled)

    if maps is not None:
        own = "".join(letter for letter in axes if letter in "schw")
        # Maps follow the order of k-space where that fits, and are otherwise (C, H, W).
        fits = maps.shape == tuple(sizes[letter] for letter in own)
        maps = _arranged(maps, own, "schw") if fits else np.array(maps, ndmin=4)
    notes = _notes(axes, sizes) if given_axes is None and axes not in ("hw", "tchw") else ()
    shape = sizes["h"], sizes["w"]
    return Scan(label=kspace.label, frames=frames, length=sizes.get("t", 1), shape=shape, maps=maps, notes=notes)


def _along(
    kspace: StoredArray,
    places: StoredArray,
    given_axes: str | None,
    shape: tuple[int, ...] | None,
    maps: np.ndarray | None,
    *,
    is_stream: bool,
) -> tuple[Scan, int]:
    """The scan, and the number of its readouts."""
    path = places.read()
    if np.iscomplexobj(path) or path.ndim < 2 or path.shape[-1] not in (2, 3):
        raise ValueError(f"{places.label} {path.shape} must be real, with (down, across) on its last axis")
    stacked = stacking_axis(places.label, path) if path[..., 2:].any() else None
    path = (path[..., :2] if stacked is None else path).astype(np.float32)
    shape = shape_for(places.label, [path if stacked is None else np.delete(path, stacked, -1)], shape)
    if given_axes is None:
        coils = None if maps is None else len(maps) if maps.ndim > 2 else 1
        axes = trajectory_axes(kspace, path, coils, is_stream=is_stream)
    else:
        axes = checked_axes(given_axes, kspace, on_grid=False)
    sizes = dict(zip(axes, kspace.shape, strict=True))
    changing, fixed = ("".join(letter for letter in axes if letter in kept) for kept in ("trm", "rm"))
    fitting = [own for own in (changing, fixed) if path.shape[:-1] == tuple(sizes[letter] for letter in own)]
    if not fitting:
        raise ValueError(f"{places.label} {places.shape} does not fit {kspace.label} {kspace.shape} with axes {axes}")
    if is_stream and "r" not in axes:
        raise ValueError(f"--spokes needs spokes and samples on two axes, but {kspace.label} is {kspace.shape}")
    length, paths = sizes.get("t", 1), _arranged(path, fitting[0] + "k", "trmk")

    def frames() -> Iterator[RawFrame]:
        for t, data in enumerate(_frames(kspace, axes, "scrm")):
            frame = RawFrame(_complex(kspace, data), trajectory=paths[t % len(paths)])
            yield frame if stacked is None else by_partition(places.label, frame, stacked)

    maps = None if maps is None else np.array(maps, ndmin=4)
    notes = _notes(axes, sizes) if given_axes is None else ()
    scan = Scan(label=kspace.label, frames=frames, length=length, shape=shape, maps=maps, notes=notes)
    if stacked is None:
        return scan, length * sizes.get("r", 1)
    return as_slices(scan), length * next(frames()).data.shape[2]


def _mask_axes(mask: StoredArray, kspace: StoredArray, axes: str) -> str:
    """A mask has the axes of k-space, or leaves out slices, coils and time. An axis of one entry is repeated."""
    sizes = dict(zip(axes, kspace.shape, strict=True))
    for dropped in ("", "c", "sc", "tc", "tsc"):
        own = "".join(letter for letter in axes if letter not in dropped)
        if len(own) == len(mask.shape) and all(n in (1, sizes[x]) for n, x in zip(mask.shape, own, strict=True)):
            return own
    if len(mask.shape) == 1 and len(lines := [letter for letter in "hw" if mask.shape == (sizes[letter],)]) == 1:
        return lines[0]
    raise ValueError(
        f"{mask.label} {mask.shape} does not fit {kspace.label} {kspace.shape}: expected (H, W) or (T, H, W),"
        " or (H, 1) or (1, W) for whole lines"
    )


def _masks(mask: StoredArray, axes: str) -> Iterator[np.ndarray]:
    def checked(values: np.ndarray) -> np.ndarray:
        if not (np.isin(values, (0, 1)).all() or np.isin(values, (0, 255)).all()):
            raise ValueError(f"{mask.label} must hold only 0 and 1, or 0 and 255")
        return (values != 0).any(1, keepdims=True)

    masks = map(checked, _frames(mask, axes, "schw"))
    return masks if "t" in axes and mask.shape[axes.index("t")] > 1 else itertools.repeat(next(masks))


def _frames(array: StoredArray, axes: str, wanted: str) -> Iterator[np.ndarray]:
    """Frame by frame, with the `wanted` axes. The array streams if time is at one of its ends."""
    if "t" in (axes[0], axes[-1]):
        with contextlib.closing(array.slices(0 if axes[0] == "t" else -1)) as parts:
            yield from (_arranged(part, axes.replace("t", ""), wanted) for part in parts)
    else:
        yield from _arranged(array.read(), axes, "t" + wanted)


def _arranged(values: np.ndarray, axes: str, wanted: str) -> np.ndarray:
    absent = "".join(letter for letter in wanted if letter not in axes)
    return values.reshape(values.shape + (1,) * len(absent)).transpose([(axes + absent).index(x) for x in wanted])


def _complex(kspace: StoredArray, data: np.ndarray) -> np.ndarray:
    if not np.iscomplexobj(data):
        parts = "; for real and imaginary parts, save k[..., 0] + 1j * k[..., 1]" * (2 in kspace.shape)
        raise ValueError(f"{kspace.label} {kspace.shape} must be complex, but holds {data.dtype}{parts}")
    return data


def _notes(axes: str, sizes: dict[str, int]) -> tuple[str, ...]:
    counts = " and ".join(counted(sizes[letter], _NAMES[letter]) for letter in axes if letter in _NAMES)
    return (f"Read kspace as {counts}, which is --axes {axes}.",) if counts else ()
