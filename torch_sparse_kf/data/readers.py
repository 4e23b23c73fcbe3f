"""Opening measurements: the options for each kind of recording, and the table that finds a file's reader."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypedDict, Unpack, get_args, get_origin

from torch_sparse_kf._checks import check_choice, check_positive, check_shape
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.catalog import load_plugins
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays.csv_tables import CSV_SUFFIXES, PIPE
from torch_sparse_kf.data.arrays.matrices import read_matrices
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, StoredArray, arrays_in, matching_names
from torch_sparse_kf.data.blurred import read_blurred_images
from torch_sparse_kf.data.cameras import holds_snapshots, read_snapshots
from torch_sparse_kf.data.clips.images import visible_entries
from torch_sparse_kf.data.parsing import existing, refuse_vendors_file
from torch_sparse_kf.data.scans.bart import read_bart
from torch_sparse_kf.data.scans.hdf5_scans import read_hdf5_scan
from torch_sparse_kf.data.scans.kspace_arrays import kspace_among, read_kspace_arrays
from torch_sparse_kf.data.scans.preparation import prepared
from torch_sparse_kf.data.simulators import measurement_file

_FOR_ANY_FILE = {
    "causal",
    "noise_var",
    "sites",
}  # accepted for every file, and passed only to the readers that take them
_FLAGS = {"delays": "--no-delays", "options": "--option", "slice_index": "--slice"}
_OWN_ARRAYS = {"matrix", "y_key", "a_key"}  # these say that the file is y and A, whatever else it holds
_SIMULATED = "one of `sparse-kf measure`, which describes itself"


class ArrayOptions(TypedDict, total=False):
    """For your own `y` and `A`, in array files or CSV tables.

    Attributes:
        matrix: Holds `A`, if `path` does not: `(M, N)`, `(T, M, N)`, `(M, N, T)`, or patterns `(M, H, W)`, `(H, W, M)`.
        y_key: The name of `y`.
        a_key: The name of `A`.
        time_axis: `"first"` or `"last"`, where both fit.
        shape: Of the image that a row of `A`, a named `operator` or a `trajectory` measures.
        order: Whether that image is unrolled by `"row"`, as in NumPy, or by `"column"`, as in MATLAB.
        decimal: `"point"` or `"comma"`, where a CSV file fits both.
        header: Whether a first CSV row of 0, 1, 2, ... or 1, 2, 3, ... only numbers the columns.
        empty_rows: Whether rows of empty cells in a CSV `y` are gaps to `"skip"`, or `"missing"` measurements.
        zeros: Whether a zero in `y` is `"missing"` or `"measured"`.
        sites: If there is no `A`, `y` `(T, N)` or `(T, H, W)` is the signal itself, with NaN where it was not read.
    """

    matrix: PathLike | None
    y_key: str | None
    a_key: str | None
    time_axis: Literal["first", "last"] | None
    shape: tuple[int, ...] | None
    order: Literal["row", "column"] | None
    decimal: Literal["point", "comma"] | None
    header: bool | None
    empty_rows: Literal["skip", "missing"] | None
    zeros: Literal["missing", "measured"] | None
    sites: bool | None


class CameraOptions(TypedDict, total=False):
    """For a camera's readings, beside the `ArrayOptions` that say how they are stored.

    Attributes:
        operator: The instrument that took `y`, instead of a matrix; for `"blocks"`, `A` is the matrix of one block.
        options: That instrument's, or those of a reader of your own (`--option`).
        pairs: `y` has a positive and a negative reading of each pattern, which `"alternate"` or fill its `"halves"`.
        dark: The reading with no light.
        photons: Whether `y` holds photon counts, with Poisson noise.
        psf: The file of the point spread function that blurred `y`. Both may be pictures, also in colour.
        boundary: Beyond the picture the scene is `"open"`, dark (`"cropped"`) or `"circular"`; see `Convolution`. By
            default it is open, unless the point spread function covers the sensor as a lensless camera's does.
        mask: The file of a coded exposure's masks, or of the sampling of k-space, if `path` does not hold them.
        subframes: A snapshot holds only the first so many masks.
    """

    operator: str | None
    options: Mapping[str, Any] | None
    pairs: Literal["alternate", "halves"] | None
    dark: float | None
    photons: bool | None
    psf: PathLike | None
    boundary: Literal["open", "cropped", "circular"] | None
    mask: PathLike | None
    subframes: int | None


class ScanOptions(TypedDict, total=False):
    """For MRI k-space. A non-Cartesian scan also takes the `shape` of `ArrayOptions`.

    Attributes:
        trajectory: The file of a non-Cartesian scan's trajectory, in cycles per field of view. For an ISMRMRD file
            it may be the order of its spokes: "golden-angle", "tiny-golden-angle-N", "uniform-180" or "uniform-360".
        maps: The file of the coil maps. Without any, they are estimated.
        axes: A letter for each axis of `kspace`: t time, s slices, c coils; h and w, or r readouts and m samples.
            A 3-D scan has d, its partitions.
        centred: What has its origin mid-array: `"both"`, only the `"kspace"`, only the `"image"`, or `"none"`.
        spokes: Cut the readouts of a non-Cartesian scan into frames of so many.
        series: Which contrast, set or encoding of an ISMRMRD file, counted from 0.
        slice_index: The one slice to take, counted from 0 (`--slice`). Otherwise slices are the batch.
        calibration_frames: Estimate maps from only the first so many frames, so that the rest are causal.
        virtual_coils: Compress to so many coils; by default to at most 16.
        delays: False takes spokes as they are (`--no-delays`). Otherwise delays and eddy currents are corrected.
        field_of_view: Solve a non-Cartesian scan on a field so many times as wide as the image, and crop it. By default
            the field grows as far as the object reaches.
        kspace_key: The name of the array of k-space.
        group: Which data set of an ISMRMRD file that holds several scans.
        noise_scan: The file of the noise scan: ISMRMRD for an ISMRMRD scan, or else an array `(C, n)`.
    """

    trajectory: PathLike | None
    maps: PathLike | None
    axes: str | None
    centred: Literal["both", "kspace", "image", "none"] | None
    spokes: int | None
    series: int | None
    slice_index: int | None
    calibration_frames: int | None
    virtual_coils: int | None
    delays: bool | None
    field_of_view: float | None
    kspace_key: str | None
    group: str | None
    noise_scan: PathLike | None


class Options(ArrayOptions, CameraOptions, ScanOptions, total=False):
    """All of them."""


KEYWORDS = ("causal", "noise_var", *Options.__annotations__)


@dataclasses.dataclass(frozen=True)
class _Reader:
    kind: str
    read: Callable[..., Acquisition]
    suffixes: Sequence[str]
    keys: Sequence[str] = ()
    fits: Callable[[dict[str, StoredArray], Mapping[str, Any]], bool] | None = None


def _is_kspace(arrays: dict[str, StoredArray], given: Mapping[str, Any]) -> bool:
    is_named = bool(matching_names(arrays, "kspace"))
    return "kspace_key" in given or (
        (is_named or not ("operator" in given or matching_names(arrays, "y"))) and bool(kspace_among(arrays))
    )


def _is_snapshot(arrays: dict[str, StoredArray], given: Mapping[str, Any]) -> bool:
    return "mask" in given or ("operator" not in given and holds_snapshots(arrays))


_MATRICES = _Reader("y and A", read_matrices, sorted(ARRAY_SUFFIXES | CSV_SUFFIXES))
_BLURRED = _Reader("blurred pictures", read_blurred_images, sorted(ARRAY_SUFFIXES))
_READERS = [  # the first that fits is taken
    _Reader(_SIMULATED, measurement_file.read_simulated, [".npz"], measurement_file.KEYS),
    dataclasses.replace(_MATRICES, suffixes=(".npz", ".mat"), keys=("y", "A")),
    _Reader("k-space", read_kspace_arrays, sorted(ARRAY_SUFFIXES), fits=_is_kspace),
    _Reader("snapshots", read_snapshots, sorted(ARRAY_SUFFIXES), fits=_is_snapshot),
    _Reader("BART's k-space", read_bart, [".cfl", ".hdr"]),
    _Reader("a scan", read_hdf5_scan, [".h5", ".hdf5", ".mrd"]),
    _MATRICES,
]


def register_reader(read: Callable[..., Acquisition], *suffixes: str) -> None:
    """Teach `load_measurements` and `sparse-kf track` a file format of your own. It is tried before the library's.

    For the command to see it, list the module that calls this as an entry point in `torch_sparse_kf.plugins`.

    Args:
        read: `read(path, **options)` returns an `Acquisition`. It gets the options of `load_measurements` that were
            given, such as `shape`, or `options` for the pairs of `--option`. One that it does not take is refused.
        *suffixes: How the files' names end, such as ".scan".

    Examples:
        >>> import numpy as np, torch
        >>> def read_levels(path):
        ...     y = torch.from_numpy(np.loadtxt(path, ndmin=2))
        ...     return Acquisition.of(y[None], torch.eye(y.shape[1]))
        >>> register_reader(read_levels, ".levels")
        >>> np.savetxt(path := getfixture("tmp_path") / "run.levels", np.ones((5, 3)))
        >>> load_measurements(path).length
        5
    """
    if not callable(read):
        raise TypeError(f"read must be a function that returns an Acquisition, got {read!r}")
    if not suffixes or not all(isinstance(suffix, str) and suffix.startswith(".") for suffix in suffixes):
        raise ValueError(f'a reader needs suffixes that begin with a dot, such as ".scan"; got {suffixes}')
    endings = [suffix.lower() for suffix in suffixes]
    _READERS.insert(0, _Reader(f"a {endings[0]} file", read, endings))


def load_measurements(
    path: PathLike, *, causal: bool | None = None, noise_var: float | None = None, **keywords: Unpack[Options]
) -> Acquisition:
    """Open a scan, snapshots, a camera's readings, your own `y` and `A`, or a file of `sparse-kf measure`.

    Scans and snapshots come in single precision, and other values as they are stored. NaN marks a missing measurement.
    Error messages name each option by its flag in `sparse-kf track`.

    Args:
        path: A .cfl, an ISMRMRD or fastMRI .h5, or an .npz, .mat, .npy or CSV file with `kspace`, with `meas` and
            `mask`, or with `y`, `(T, M)` or `(M, T)`. Or "-" for rows of `y` on standard input, as a live source.
        causal: Calibrate each frame by the frames up to it, and never by later ones.
        noise_var: The noise variance, in the units of the file, in place of what the file gives or shows.
        **keywords: The `ArrayOptions`, `CameraOptions` or `ScanOptions` of its kind of recording. Any other is refused.

    Examples:
        >>> import numpy as np
        >>> np.savez(path := getfixture("tmp_path") / "own.npz", y=np.ones((4, 7)), A=np.ones((4, 9)))
        >>> measurements = load_measurements(path, shape=(3, 3))
        >>> y, A = next(iter(measurements))
        >>> measurements.length, y.shape, A.in_shape
        (7, torch.Size([1, 4]), (3, 3))
    """
    if unknown := sorted(keywords.keys() - KEYWORDS):
        raise TypeError(f"load_measurements got an unexpected keyword argument {unknown[0]!r}")
    given: dict[str, Any] = {**keywords, "causal": causal, "noise_var": noise_var}
    given = {name: value for name, value in given.items() if value is not None}
    if "shape" in given:
        given["shape"] = check_shape("shape", given["shape"])
    for name, value in keywords.items():
        if get_origin(kind := get_args(Options.__annotations__[name])[0]) is Literal:
            check_choice(name, value, (None, *get_args(kind)))
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    reader = _reader_of(found := PIPE if Path(path) == PIPE else existing(path), given)
    given = {name: value for name, value in given.items() if name not in _FOR_ANY_FILE or _names(reader.read, name)}
    if unused := [name for name in given if not _takes(reader.read, name)]:
        flags = ", ".join(_FLAGS.get(name, f"--{name.replace('_', '-')}") for name in unused)
        raise ValueError(f"{found} is read as {reader.kind}; drop {flags}")
    if not isinstance(acquisition := reader.read(found, **given), Acquisition):
        raise TypeError(f"the reader of {found} must return an Acquisition, got {type(acquisition).__name__}")
    if found == PIPE:
        acquisition = dataclasses.replace(acquisition, length=None)
    if noise_var is None:
        return acquisition
    return dataclasses.replace(acquisition, noise_var=noise_var / acquisition.unit**2)


def measurements_in(folder: Path) -> list[Path]:
    """The files that some reader may open. A header stands beside its data, and a text file is usually a note."""
    suffixes = tuple(_suffixes() - {".hdr", ".txt"})
    return sorted(
        path for path in visible_entries(folder) if path.name.lower().endswith(suffixes) and not path.is_dir()
    )


def is_recording(path: Path) -> bool:
    """Whether a file says that it holds measurements, where its suffix alone would also fit a clip."""
    if not path.is_file() or not path.name.lower().endswith(tuple(_suffixes())):
        return False
    reader = _reader_of(path, {})
    if reader.read is read_kspace_arrays:  # a complex array of another name may as well be a clip
        names = [] if path.suffix.lower() == ".npy" else kspace_among(arrays_in(path))
        return any(name.lower().rpartition(".")[2].startswith("k") for name in names)
    return reader is not _MATRICES and reader.read is not read_bart


def _suffixes() -> set[str]:
    load_plugins()
    return {suffix for reader in _READERS for suffix in reader.suffixes}


def _names(read: Callable[..., Acquisition], option: str) -> bool:
    """The library's readers of scans hand their further keywords to `prepared`."""
    parameters = inspect.signature(read).parameters
    return option in parameters or ("preparation" in parameters and _names(prepared, option))


def _takes(read: Callable[..., Acquisition], option: str) -> bool:
    others = (each for name, each in inspect.signature(read).parameters.items() if name != "preparation")
    return _names(read, option) or any(each.kind is each.VAR_KEYWORD for each in others)


def _reader_of(path: Path, given: Mapping[str, Any]) -> _Reader:
    if "psf" in given:
        return _BLURRED
    if path == PIPE:
        return _MATRICES
    load_plugins()
    arrays = functools.cache(lambda: arrays_in(path))
    for reader in _READERS:
        if not path.name.lower().endswith(tuple(reader.suffixes)) or (reader.fits and given.keys() & _OWN_ARRAYS):
            continue
        if all(matching_names(arrays(), key) for key in reader.keys) and (
            reader.fits is None or reader.fits(arrays(), given)
        ):
            return reader
    refuse_vendors_file(path)
    suffixes = " ".join(sorted(_suffixes()))
    raise ValueError(f"{path} must end in one of {suffixes}; `sparse-kf measure` turns a clip into measurements")
