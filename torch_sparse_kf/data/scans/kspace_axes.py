"""Working out which axis of a `kspace` array is which.

Axes have letters: t time, s slices, c coils, and then h and w on a grid, or r readouts of m samples on a trajectory.
A 3-D scan has d, its partitions, in the place of s.
"""

import contextlib
import itertools
from collections.abc import Iterable

import numpy as np

from torch_sparse_kf.data.arrays.stored import StoredArray

_MOST_COILS = 128
_COMPARED = 32
_ALIKE, _UNLIKE = 0.9, 0.6  # correlations: frames of one scene stay above the first, coils fall below the second
_GLIMPSED = 8  # parts along each of two axes, which tell coils from frames
_STRAIGHT = 1e-3


def checked_axes(axes: str, kspace: StoredArray, *, on_grid: bool) -> str:
    allowed, needed = ("tsdchw", "hw") if on_grid else ("tsdcrm", "m")
    letters = axes.lower()
    if len(set(letters.replace("d", "s"))) != len(letters) or not set(needed) <= set(letters) <= set(allowed):
        raise ValueError(f"--axes must name each axis once, from the letters {allowed} and with {needed}; got {axes!r}")
    if len(letters) != len(kspace.shape):
        raise ValueError(f"--axes {axes} does not fit {kspace.label} {kspace.shape}")
    return letters.replace("d", "s")


def grid_axes(kspace: StoredArray, maps: tuple[int, ...] | None) -> str:
    """Time, coils and image in this order, unless the energy shows that the image comes first, as in MATLAB."""
    sizes = kspace.shape
    if not 2 <= len(sizes) <= 4:
        raise ValueError(
            f"{kspace.label} {sizes} must be (T, C, H, W), or without C or T."
            " For slices or 3-D scans, name the axes, as in --axes tschw or --axes tcdhw"
        )
    if len(sizes) == 2:
        return "hw"
    image_first = sizes[0] * sizes[1] >= sizes[-2] * sizes[-1] and _is_image_first(kspace)
    if len(sizes) == 4 and image_first:
        raise ValueError(f"{kspace.label} {sizes} has its image on the first two axes; pass --axes hwct or hwtc")
    if len(sizes) == 4:
        return "cthw" if _has_coils_first(kspace, maps) else "tchw"
    axis, pattern = (-1, "hw{}") if image_first else (0, "{}hw")
    if maps is not None:
        return pattern.format("c" if len(maps) > 2 and 1 not in maps else "t")
    choices = pattern.format("t"), pattern.format("c")
    return pattern.format(_time_or_coils(kspace, axis, choices))


def cmrxrecon_axes(kspace: StoredArray, *, one_coil: bool) -> str:
    """That challenge stores image, coils, slices and time in MATLAB's order, which h5py's users save reversed."""
    axes = ("hwst" if one_coil else "hwcst")[: len(kspace.shape)]
    return axes if _is_image_first(kspace) else axes[::-1].replace("wh", "hw")


def _has_coils_first(kspace: StoredArray, maps: tuple[int, ...] | None) -> bool:
    first, second = kspace.shape[:2]
    if maps is not None and len(maps) > 2 and first != second and maps[-3] in (first, second):
        return maps[-3] == first
    with contextlib.closing(kspace.slices(0)) as parts:
        inner = next(parts)
        outer = [inner[0], *(part[0].copy() for part in itertools.islice(parts, _GLIMPSED - 1))]
    along_first, along_second = _rows(outer), _rows(inner[:_GLIMPSED])
    if _sampling_varies(along_first) or _sampling_varies(along_second):
        return not _sampling_varies(along_first)
    return first <= _MOST_COILS and _by_likeness(along_first) == "c" and _by_likeness(along_second) == "t"


def trajectory_axes(kspace: StoredArray, trajectory: np.ndarray, coils: int | None, *, is_stream: bool) -> str:
    """By the trajectory's axes, `(M,)`, `(T, M)`, `(R, M)` or `(T, R, M)`, which k-space repeats."""
    sizes, lead = kspace.shape, trajectory.shape[:-1]
    own = {1: "m", 2: "tm", 3: "trm"}.get(len(lead), "")
    own = "rm" if own == "tm" and (is_stream or _are_spokes(trajectory)) else own
    readouts = own.replace("t", "r") if len(own) == 2 else own
    fitting = [own] * (sizes == lead)
    if own.startswith("t") or (own == "rm" and sizes[1:] != lead):
        fitting += [f"{own[0]}c{own[1:]}"] * (sizes[:1] + sizes[2:] == lead and len(sizes) > len(lead))
    if sizes[1:] == lead and own and not fitting:
        if own == "trm" or is_stream:
            return f"c{own}"
        choices = f"t{readouts}", f"c{readouts}"
        return (_time_or_coils(kspace, 0, choices) if coils is None else "c" if coils > 1 else "t") + readouts
    fitting += [f"tc{readouts}"] * (sizes[2:] == lead and len(own) < 3)
    if not own or not fitting:
        raise ValueError(
            f"the trajectory {trajectory.shape} does not fit {kspace.label} {sizes}: expected (T, M, 2) or (M, 2) for"
            " k-space (T, C, M), where M may be two axes, spokes and samples; --axes names others"
        )
    return fitting[0]


def _are_spokes(trajectory: np.ndarray) -> bool:
    """Whether each row of `(R, M, 2)` is a straight line, which alone could not be a frame."""
    spread = np.linalg.svd(trajectory - trajectory.mean(1, keepdims=True), compute_uv=False)
    return bool(np.all(spread[:, -1] <= _STRAIGHT * spread[:, 0]))


def _is_image_first(kspace: StoredArray) -> bool:
    """Energy gathers at a few entries of an axis of k-space, and is spread along time or coils."""
    along, across = [], np.zeros(())
    last = kspace.stream_axis == -1
    for part in kspace.slices(kspace.stream_axis):
        power = np.square(np.abs(np.nan_to_num(part)), dtype=float)
        along.append(power.sum())
        across = across + np.moveaxis(power, 0 if last else -1, 0).reshape(power.shape[0 if last else -1], -1).sum(1)
    first_axis, last_axis = (across, np.array(along)) if last else (np.array(along), across)
    return _spread(first_axis) < _spread(last_axis) / 2


def _spread(power: np.ndarray) -> float:
    """The share of the entries that hold the energy."""
    share = power / (power.max() or 1)
    return float(share.sum() ** 2 / (len(share) * np.square(share).sum() or 1))


def _time_or_coils(kspace: StoredArray, axis: int, choices: tuple[str, str]) -> str:
    """Coils share their sampling and see different things. Frames may differ in their sampling, or look alike."""
    if not 1 < kspace.shape[axis] <= _MOST_COILS:
        return "t"
    with contextlib.closing(kspace.slices(axis)) as parts:
        rows = _rows(itertools.islice(parts, _COMPARED))
    if kind := "t" if len(rows) < 2 or _sampling_varies(rows) else _by_likeness(rows):
        return kind
    raise ValueError(
        f"are the {kspace.shape[axis]} parts of {kspace.label} {kspace.shape} frames or coils?"
        f" Pass --axes {choices[0]} or --axes {choices[1]}"
    )


def _rows(parts: Iterable[np.ndarray]) -> np.ndarray:
    """Those that hold any samples, unrolled."""
    rows = np.nan_to_num([part.ravel() for part in parts], posinf=0, neginf=0)
    return rows[rows.any(1)]


def _sampling_varies(rows: np.ndarray) -> bool:
    return len(rows) > 1 and bool(np.mean((rows != 0) != (rows[0] != 0)) > 0.01)


def _by_likeness(rows: np.ndarray) -> str | None:
    if len(rows) < 2:
        return None
    rows = rows / np.abs(rows).max(1, keepdims=True)
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    likeness = (rows @ rows.conj().T).real
    if likeness.min() > _ALIKE:
        return "t"
    # A slow change adds up over many frames, but leaves neighbours closer than even a dense array of coils has them.
    return "c" if likeness.min() < _UNLIKE and np.median(likeness.diagonal(1)) < _ALIKE else None
