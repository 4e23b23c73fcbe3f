"""Opening measurements: the options for each kind of recording, and the table that finds a file's reader."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypedDict, Unpack, get_args, get_origin

from torch_sparse_kf._checks import check_choice, check_positive, check_shape
from torch_sparse_kf._files import PathLike
from torch_sparse_kf.catalog import load_plugins
from torch_sparse_kf.data.acquisition import Acquisition
from torch_sparse_kf.data.arrays import matrices
from torch_sparse_kf.data.arrays.csv_tables import PIPE
from torch_sparse_kf.data.arrays.stored import ARRAY_SUFFIXES, arrays_in, named
from torch_sparse_kf.data.cameras import holds_snapshots, read_blurred_images, read_snapshots
from torch_sparse_kf.data.clips.images import visible_entries
from torch_sparse_kf.data.parsing import Options, existing, refuse_vendors_file
from torch_sparse_kf.data.scans.hdf5_scans import read_hdf5_scan
from torch_sparse_kf.data.scans.kspace_arrays import kspace_among, read_bart, read_kspace_arrays
from torch_sparse_kf.data.simulators import measurement_file

_FOR_ANY_FILE = {"causal", "noise_var", "sites"}  # these are passed only to the readers that take them
_FLAGS = {"delays": "--no-delays", "options": "--option", "slice_index": "--slice"}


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


class _AllOptions(ArrayOptions, CameraOptions, ScanOptions, total=False):
    pass


class _Reader(NamedTuple):
    kind: str
    read: Callable[[Path, Options], Acquisition]
    takes: set[str]
    suffixes: tuple[str, ...] = ()  # those that settle it; array files are told apart by what they hold


KEYWORDS = ("causal", "noise_var", *_AllOptions.__annotations__)
_FOR_SCANS = {"causal", "noise_var", "shape", *ScanOptions.__annotations__}
_FOR_MATRICES = {*ArrayOptions.__annotations__, "operator", "options", "pairs", "dark", "photons"}
_SIMULATED = _Reader("one of `sparse-kf measure`", lambda path, _: measurement_file.read_simulated(path), set())
_MATRICES = _Reader("y and A", matrices.read_matrices, _FOR_MATRICES)
_BLURRED = _Reader("blurred pictures", read_blurred_images, {"psf", "boundary", "y_key", "time_axis", "dark", "shape"})
_SNAPSHOTS = _Reader("snapshots", read_snapshots, {"time_axis", "dark", "mask", "subframes"})
_KSPACE = _Reader("k-space", read_kspace_arrays, _FOR_SCANS - {"series", "group"} | {"mask"})
_HDF5 = _Reader("a scan", read_hdf5_scan, _FOR_SCANS - {"axes", "kspace_key"}, (".h5", ".hdf5", ".mrd"))
_BART = _Reader("BART's k-space", read_bart, _HDF5.takes - {"series", "group", "noise_scan"}, (".cfl", ".hdr"))
_READERS = [_BART, _HDF5]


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
    endings, parameters = tuple(map(str.lower, suffixes)), inspect.signature(read).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    takes = {*parameters, *(set(KEYWORDS) - _FOR_ANY_FILE if takes_any else ())}
    _READERS.insert(0, _Reader(f"a {endings[0]} file", lambda path, given: read(path, **vars(given)), takes, endings))


def load_measurements(
    path: PathLike, *, causal: bool | None = None, noise_var: float | None = None, **keywords: Unpack[_AllOptions]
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
        if get_origin(kind := get_args(_AllOptions.__annotations__[name])[0]) is Literal:
            check_choice(name, value, (None, *get_args(kind)))
    check_positive("noise_var", noise_var, allow_zero=True, optional=True)
    reader = _reader_of(found := PIPE if Path(path) == PIPE else existing(path), Options(**given))
    if unused := [name for name in given if name not in reader.takes | _FOR_ANY_FILE]:
        flags = ", ".join(_FLAGS.get(name, f"--{name.replace('_', '-')}") for name in unused)
        raise ValueError(f"{found} is read as {reader.kind}; drop {flags}")
    acquisition = reader.read(found, Options(**{name: given[name] for name in given if name in reader.takes}))
    if not isinstance(acquisition, Acquisition):
        raise TypeError(f"the reader of {found} must return an Acquisition, got {type(acquisition).__name__}")
    if noise_var is not None:
        acquisition = dataclasses.replace(acquisition, noise_var=noise_var / acquisition.unit**2)
    return dataclasses.replace(acquisition, length=None) if found == PIPE else acquisition


def measurements_in(folder: Path) -> list[Path]:
    """The files that some reader may open. A header stands beside its data, and a text file is usually a note."""
    ends = tuple(set(_suffixes()) - {".hdr", ".txt"})
    return sorted(path for path in visible_entries(folder) if path.name.lower().endswith(ends) and not path.is_dir())


def is_recording(path: Path) -> bool:
    """Whether a file says that it holds measurements, where its suffix alone would also fit a clip."""
    if not path.is_file() or not path.name.lower().endswith(_suffixes()):
        return False
    if (reader := _reader_of(path, Options())) is _KSPACE:  # a complex array of another name may as well be a clip
        names = [] if path.suffix.lower() == ".npy" else kspace_among(arrays_in(path))
        return any(name.lower().rpartition(".")[2].startswith("k") for name in names)
    return reader not in (_MATRICES, _BART)


def _suffixes() -> tuple[str, ...]:
    load_plugins()
    return tuple(sorted({*matrices.SUFFIXES, *(suffix for reader in _READERS for suffix in reader.suffixes)}))


def _reader_of(path: Path, given: Options) -> _Reader:
    if given.psf or path == PIPE:
        return _BLURRED if given.psf else _MATRICES
    if not (name := path.name.lower()).endswith(suffixes := _suffixes()):
        refuse_vendors_file(path)
        advice = "`sparse-kf measure` turns a clip into measurements"
        raise ValueError(f"{path} must end in one of {' '.join(suffixes)}; {advice}")
    by_suffix = next((reader for reader in _READERS if name.endswith(reader.suffixes)), None)
    if by_suffix or not name.endswith(ARRAY_SUFFIXES):
        return by_suffix or _MATRICES
    arrays = arrays_in(path)
    if name.endswith(".npz") and all(named(arrays, key) for key in measurement_file.KEYS):
        return _SIMULATED
    if given.matrix or given.y_key or given.a_key or (named(arrays, "y") and named(arrays, "A")):
        return _MATRICES
    may_be_kspace = named(arrays, "kspace") or not (given.operator or named(arrays, "y"))
    if given.kspace_key or (may_be_kspace and kspace_among(arrays)):
        return _KSPACE
    return _SNAPSHOTS if given.mask or (not given.operator and holds_snapshots(arrays)) else _MATRICES
