"""Where and when a file's frames were taken."""

import numpy as np

from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS
from torch_sparse_kf.data.scans.mrd.layouts import Curves, Grid
from torch_sparse_kf.data.scans.mrd.messages import TICK
from torch_sparse_kf.data.scans.mrd.readouts import Readouts


def number_slices_by_position(raw: Readouts, imaging: np.ndarray) -> None:
    """Scanners count slices in the order of acquisition, which is often interleaved."""
    counters, firsts = np.unique(raw.heads["slice"][imaging], return_index=True)
    positions, normals = (raw.heads[name][imaging][firsts] for name in ("position", "slice_dir"))
    if np.allclose(normals, normals[0], atol=1e-3):
        numbers = np.arange(raw.heads["slice"].max() + 1)
        numbers[counters[np.argsort(positions @ normals[0], kind="stable")]] = counters
        raw.heads["slice"] = numbers[raw.heads["slice"]]


def geometry_of(
    raw: Readouts, imaging: np.ndarray, slices: np.ndarray, layout: Grid | Curves, *, is_volume: bool
) -> Geometry | None:
    """A readout's position is that of the pixel `(H // 2, W // 2)`, and in a volume that of slice `D // 2`."""
    rows = np.flatnonzero(imaging)
    encoding, size = raw.encoding(rows[0]), np.divide(layout.field_of_view, layout.shape)
    firsts = rows[
        np.zeros(len(slices), int) if is_volume else np.unique(raw.heads["slice"][rows], return_index=True)[1]
    ]
    directions = np.stack([raw.heads[name][firsts] for name in ("phase_dir", "read_dir")], 1).astype(float)
    corners = raw.heads["position"][firsts] - (np.array(layout.shape) // 2 * size) @ directions
    if not is_volume:
        return Geometry.of((*size, encoding.recon.field[2]), corners, directions)
    thickness = encoding.encoded.field[2] / len(slices)
    corners += (np.arange(len(slices)) - len(slices) // 2)[:, None] * thickness * raw.heads["slice_dir"][firsts]
    return Geometry.of((*size, thickness), corners, directions)


def fps_of(raw: Readouts, imaging: np.ndarray) -> float:
    """By the time stamps of one slice. Other vendors count in other units, which the format does not record."""
    if raw.header.vendor and "siemens" not in raw.header.vendor:
        return DEFAULT_FPS
    frames = raw.frames(imaging & (raw.heads["slice"] == raw.heads["slice"][imaging][0]))
    stamps = raw.heads["acquisition_time_stamp"].astype(float)
    if len(frames) > 1:
        gaps = np.diff([stamps[rows].mean() for rows in frames])
        ticks = np.median(gaps)
    else:
        ticks = np.ptp(stamps[frames[0]]) * len(frames[0]) / max(len(frames[0]) - 1, 1)
    return float(1 / (TICK * ticks)) if ticks > 0 else DEFAULT_FPS
