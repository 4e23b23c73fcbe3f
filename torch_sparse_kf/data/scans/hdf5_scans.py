"""Scans in .h5 and .mrd files: ISMRMRD, as HDF5 or as a stream, or the arrays of fastMRI."""

import contextlib
from collections.abc import Callable, Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.clips.frames import chosen_series
from torch_sparse_kf.data.geometry import Geometry
from torch_sparse_kf.data.parsing import DEFAULT_FPS, Options, check_fits, existing, hdf5_file, refuse_vendors_file
from torch_sparse_kf.data.scans.kspace_arrays import read_maps
from torch_sparse_kf.data.scans.mrd import layouts
from torch_sparse_kf.data.scans.mrd.messages import TICK, begins_a_stream, roles
from torch_sparse_kf.data.scans.mrd.readouts import Encoding, Header, Readouts, check_stored
from torch_sparse_kf.data.scans.preparation import prepared
from torch_sparse_kf.data.scans.raw_data import RawFrame, Scan, as_slices, chosen_slices

_MAX_ACCELERATION = 8  # the highest undersampling of partitions; a header that implies more is damaged


def read_hdf5_scan(path: Path, given: Options) -> Acquisition:
    scan = _ismrmrd_scan(path, groups, given) if (groups := groups_in(path)) else _fastmri_scan(path, given)
    scan.maps, scan.has_chosen_slice = given.maps and read_maps(given.maps), True
    return prepared(scan, given)


def groups_in(path: Path) -> dict[str, Readouts]:
    """The data sets of an ISMRMRD file of either kind; none for any other HDF5 file."""
    with path.open("rb") as file:
        if begins_a_stream(file.read(1)):
            return {"dataset": Readouts.in_stream_file(path)}
    with hdf5_file(path, "an HDF5 file") as file:
        names = [name for name in file if f"{name}/xml" in file and f"{name}/data" in file]
    return {name: Readouts.in_hdf5(path, name) for name in names}


def _fastmri_scan(path: Path, given: Options) -> Scan:
    """`kspace` is `(S, C, H, W)` or `(S, H, W)`, with the readout down, and `mask` marks its columns."""
    with hdf5_file(path, "ISMRMRD raw data or a fastMRI file") as file:
        if not (key := next((name for name in file if name.lower() == "kspace"), None)):
            refuse_vendors_file(path)
            raise ValueError(f"it has neither readouts nor `kspace`, but {', '.join(list(file)[:12]) or 'nothing'}")
        label, sizes, dtype = f"{key} in {path}", file[key].shape, file[key].dtype
        check_stored(file[key])
        if "mask" in file and file["mask"].shape not in (sizes[-1:], sizes[-2:], (1, *sizes[-1:])):
            raise ValueError(f"its mask {file['mask'].shape} does not fit its kspace {sizes}")
        mask = file["mask"][()] != 0 if "mask" in file else None
        xml = file["ismrmrd_header"][()] if "ismrmrd_header" in file else b"<none/>"
        rows = int(ElementTree.fromstring(xml).findtext(".//{*}reconSpace/{*}matrixSize/{*}x") or 0)
    if given.spokes or given.series is not None or given.trajectory or given.group or given.noise_scan:
        raise ValueError(f"{path} is a fastMRI file; drop --spokes, --series, --trajectory, --group and --noise-scan")
    if len(sizes) not in (3, 4) or dtype.kind != "c" or 0 in sizes:
        raise ValueError(f"{label} must be complex, (slices, coils, H, W) or (slices, H, W); got {dtype} {sizes}")
    chosen = range(sizes[0])[chosen_slices(label, sizes[0], given.slice_index)]
    check_fits(label, (len(chosen), *sizes[1:]), dtype.itemsize, "take one slice with --slice")
    rows = rows if 0 < rows < sizes[-2] and (mask is None or mask.size == sizes[-1]) else sizes[-2]

    def frames() -> Iterator[RawFrame]:
        with hdf5_file(path, "a fastMRI file") as file:
            slices = (file[key][index].reshape(-1, *sizes[-2:]) for index in chosen)
            data = np.stack([layouts.without_oversampling(each.mT, rows).mT for each in slices])
        yield RawFrame(data, mask)

    scan = Scan(label, frames, 1, (rows, sizes[-1]))
    with contextlib.suppress(ValueError):  # fastMRI keeps no positions, and its header may have been cut down
        across, down, thickness = Header(path, xml).encodings[0].encoded.field
        scan.geometry = Geometry.of((down / sizes[-2], across / sizes[-1], thickness))
    return scan


def _ismrmrd_scan(path: Path, groups: dict[str, Readouts], given: Options) -> Scan:
    """Converters put a scanner's noise and adjustment scans into groups of their own."""
    scans = [name for name, raw in groups.items() if roles(raw.heads["flags"])[0].any()]
    if not scans:
        raise ValueError(f"{path} holds no imaging readouts, only noise, calibration or navigators")
    if (name := given.group or (scans[0] if len(scans) == 1 else "dataset")) not in scans:
        raise ValueError(f"{path} holds the ISMRMRD scans {', '.join(scans[:12])}; choose one with --group")
    raw = groups[name]
    imaging, reference = roles(raw.heads["flags"])
    keys = np.stack([raw.heads[name] for name in ("encoding_space_ref", "contrast", "set")], 1)
    series = np.unique(keys[imaging], axis=0)
    imaging &= (keys == series[chosen_series(path, len(series), given.series, "contrasts, sets or encodings")]).all(1)
    encoding = raw.encoding(np.flatnonzero(imaging)[0])
    if is_volume := encoding.encoded.matrix[2] > 1 or np.ptp(raw.heads["kspace_encode_step_2"][imaging]) > 0:
        slices = _partitions_as_slices(raw, imaging, encoding)
    else:
        slices = _slices_by_position(raw, imaging)
        slices = slices[chosen_slices(raw.label, len(slices), given.slice_index)]
    if given.trajectory:
        if encoding.trajectory == "cartesian":  # as converters label every scan whose trajectory they do not know
            encoding.trajectory = "other"
        layouts.assign_trajectory(raw, imaging, str(given.trajectory))
    imaging, reference = (rows & np.isin(raw.heads["slice"], slices) for rows in (imaging, reference))
    layouts.check_coils(raw, imaging | reference)
    layout = layouts.layout_of(raw, imaging, slices, given, streaming=False)
    for_frames, for_maps = layouts.split_references(raw, imaging, reference)

    def frames_of(chosen: np.ndarray) -> Callable[[], Iterator[RawFrame]]:
        return lambda: (layout.frame(raw, rows, slices) for rows in raw.frames(chosen))

    sources = [*groups_in(existing(given.noise_scan)).values()] if given.noise_scan else [*groups.values(), raw]
    noises = (source.noise_for(raw, imaging, layout.averages) for source in reversed(sources))
    if (noise := next((each for each in noises if each is not None), None)) is None and given.noise_scan:
        raise ValueError(f"{given.noise_scan} holds no noise scan with as many coils as {path}")
    scan = Scan(
        label=raw.label,
        frames=frames_of(for_frames),
        length=len(raw.frames(for_frames)),
        shape=layout.shape,
        readouts=int(imaging.sum()) // len(slices),
        calibration=None if for_maps is None else frames_of(for_maps),
        oversampling=layout.oversampling,
        noise=noise,
        notes=layout.notes + ("The samples that the pilot tone spoils are left out.",) * raw.header.has_pilot_tone,
        fps=_frame_rate(raw, imaging),
        geometry=_geometry(raw, imaging, slices, layout, is_volume=is_volume),
        patient=raw.header.patient,
    )
    return as_slices(scan, given.slice_index) if is_volume else scan


def _partitions_as_slices(raw: Readouts, imaging: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Number the readouts' slices by their partitions, with the centre in the middle. Return all those numbers."""
    steps = raw.heads["kspace_encode_step_2"].astype(int)
    taken, depth = np.unique(steps[imaging]), encoding.encoded.matrix[2]
    if len(np.unique(raw.heads["slice"][imaging])) > 1:
        raise ValueError(f"{raw.label} is a 3-D scan of several slabs, which is not handled")
    is_stack = encoding.trajectory != "cartesian"
    if len(taken) < (depth if is_stack else max(2, depth / _MAX_ACCELERATION)):
        raise ValueError(f"{raw.label} is a 3-D scan that holds only {len(taken)} of its {depth} partitions")
    steps -= encoding.centre_partition or max(depth, len(taken)) // 2
    depth = max(depth, -2 * steps[imaging].min(), 2 * steps[imaging].max() + 1)
    raw.heads["slice"] = steps + depth // 2
    return np.unique(raw.heads["slice"][imaging]) if is_stack else np.arange(depth)


def _slices_by_position(raw: Readouts, imaging: np.ndarray) -> np.ndarray:
    """Number the slices anew, and return the numbers. Scanners count them as acquired, which is often interleaved."""
    counters, firsts = np.unique(raw.heads["slice"][imaging], return_index=True)
    positions, normals = (raw.heads[name][imaging][firsts] for name in ("position", "slice_dir"))
    if np.allclose(normals, normals[0], atol=1e-3):
        numbers = np.arange(raw.heads["slice"].max() + 1)
        numbers[counters[np.argsort(positions @ normals[0], kind="stable")]] = counters
        raw.heads["slice"] = numbers[raw.heads["slice"]]
    return counters


def _geometry(
    raw: Readouts, imaging: np.ndarray, slices: np.ndarray, layout: layouts.Layout, *, is_volume: bool
) -> Geometry | None:
    """A readout's position is that of the pixel `(H // 2, W // 2)`, and in a volume that of slice `D // 2`."""
    rows = np.flatnonzero(imaging)
    encoding, size = raw.encoding(rows[0]), np.divide(layout.field_of_view, layout.shape)
    firsts = rows[[0] * len(slices) if is_volume else np.unique(raw.heads["slice"][rows], return_index=True)[1]]
    directions = np.stack([raw.heads[name][firsts] for name in ("phase_dir", "read_dir")], 1).astype(float)
    corners = raw.heads["position"][firsts] - (np.array(layout.shape) // 2 * size) @ directions
    if not is_volume:
        return Geometry.of((*size, encoding.recon.field[2]), corners, directions)
    thickness = encoding.encoded.field[2] / len(slices)
    corners += (np.arange(len(slices)) - len(slices) // 2)[:, None] * thickness * raw.heads["slice_dir"][firsts]
    return Geometry.of((*size, thickness), corners, directions)


def _frame_rate(raw: Readouts, imaging: np.ndarray) -> float:
    """By the time stamps of one slice. Other vendors count in other units, which the format does not record."""
    if raw.header.vendor and "siemens" not in raw.header.vendor:
        return DEFAULT_FPS
    frames = raw.frames(imaging & (raw.heads["slice"] == raw.heads["slice"][imaging][0]))
    stamps = raw.heads["acquisition_time_stamp"].astype(float)
    if len(frames) > 1:
        ticks = np.median(np.diff([stamps[rows].mean() for rows in frames]))
    else:
        ticks = np.ptp(stamps[frames[0]]) * len(frames[0]) / max(len(frames[0]) - 1, 1)
    return float(1 / (TICK * ticks)) if ticks > 0 else DEFAULT_FPS
