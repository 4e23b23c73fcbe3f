"""Arrays in .npy, .npz, .mat and BART's .cfl files, read and written slice by slice where the storage allows."""

import contextlib
import functools
import itertools
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._files import PathLike, atomic_output, partial_folder
from torch_sparse_kf.data.parsing import check_fits, existing, parsing

if TYPE_CHECKING:
    import scipy.sparse

ARRAY_SUFFIXES = frozenset({".mat", ".npy", ".npz"})
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
Frames = Iterator[np.ndarray]
"""Each `(N,)`, `(H, W)` or `(H, W, 3)`, or else `(S, H, W)` if `Output.slices` says so."""


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known and whose values are still on disk."""

    label: str  # what to call it in messages
    shape: tuple[int, ...]
    itemsize: int
    load: Callable[[], np.ndarray]
    stream: Callable[[], Iterator[np.ndarray]] | None = None  # yields the slices along `stream_axis`
    stream_axis: int = 0  # the axis whose slices lie one after another
    numeric: bool = True
    load_sparse: "Callable[[], scipy.sparse.csr_array] | None" = None  # only a MATLAB sparse matrix has it

    @classmethod
    def in_memory(cls, label: str, values: np.ndarray) -> "StoredArray":
        return cls(label, values.shape, values.itemsize, lambda: values)

    def read(self) -> np.ndarray:
        check_fits(self.label, self.shape, self.itemsize, "save it time first in an .npy or .npz file, which streams")
        with parsing(self.label, "an array"):
            return self.load()

    def slices(self, axis: int) -> Generator[np.ndarray, None, None]:
        """The slices along the first axis (0) or the last (-1)."""
        if self.stream is None or axis != self.stream_axis:
            yield from np.moveaxis(self.read(), axis, 0)
            return
        check_fits(f"a frame of {self.label}", self.shape[:-1] if axis else self.shape[1:], self.itemsize, "shrink it")
        with parsing(self.label, "an array"):
            yield from self.stream()

    def head(self, axis: int, count: int = 1) -> list[np.ndarray]:
        """The first few of those slices, with no file left open."""
        with contextlib.closing(self.slices(axis)) as parts:
            return list(itertools.islice(parts, count))


def arrays_in(path: Path) -> dict[str, StoredArray]:
    """A file's arrays by name. The fields of a MATLAB struct are named `struct.field`."""
    suffix = path.suffix.lower()
    with parsing(path, f"a {suffix} file"):
        if suffix == ".npy":
            return {path.stem: _numpy_array(str(path), lambda: path.open("rb"))}
        if suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
            return {name: _numpy_array(f"{name} in {path}", functools.partial(_member, path, name)) for name in names}
        import h5py

        return _matlab_hdf5_arrays(path) if h5py.is_hdf5(path) else _matlab_arrays(path)


def describe_arrays(arrays: dict[str, StoredArray]) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:12]) or "no arrays"


def pick(path: Path, arrays: dict[str, StoredArray], candidates: list[str], what: str, flag: str) -> StoredArray:
    """The one array among the candidates' names."""
    found = [arrays[name] for name in candidates if name in arrays]
    if len(found) != 1:
        lack = f"has no variable {candidates[0]!r}" if len(candidates) == 1 else f"does not say which is {what}"
        raise ValueError(f"{path} {lack}: it holds {describe_arrays(arrays)}; name {what} with {flag}")
    if not found[0].numeric:
        raise ValueError(f"{found[0].label} must be a plain array of numbers; objects are never unpickled")
    if 0 in found[0].shape:
        raise ValueError(f"{found[0].label} is empty: its shape is {found[0].shape}")
    return found[0]


def _member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(f"{name}.npy")  # it keeps the file open until it is closed itself


def _numpy_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    first_version = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0)(file)


def _numpy_array(label: str, opened: Callable[[], IO[bytes]]) -> StoredArray:
    with opened() as file:
        shape, fortran, dtype = _numpy_header(file)

    def load() -> np.ndarray:
        with opened() as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    def stream() -> Iterator[np.ndarray]:
        count, part = (shape[-1], shape[:-1]) if fortran else (shape[0], shape[1:])
        size = math.prod(part) * dtype.itemsize
        with opened() as file:
            _numpy_header(file)
            for index in range(count):
                if len(data := file.read(size)) < size:
                    raise EOFError(f"it is truncated after {index} of {count} frames")
                yield np.frombuffer(data, dtype).reshape(part, order="F" if fortran else "C")

    return StoredArray(label, shape, dtype.itemsize, load, stream, -1 if fortran else 0, dtype.kind in "biufc")


def _sparse_array(label: str, shape: tuple[int, ...], columns: Callable[[], Any]) -> StoredArray:
    """`columns` reads the matrix as MATLAB stores it, column by column."""
    import scipy.sparse

    def load_sparse() -> scipy.sparse.csr_array:
        check_fits(f"the row index of {label}", shape[:1], 8, "its header may be damaged")
        with parsing(label, "a sparse matrix"):
            matrix = scipy.sparse.csc_array(columns())
            matrix.check_format()  # SciPy follows indices without testing them
            return matrix.tocsr()

    return StoredArray(label, shape, 8, lambda: load_sparse().toarray(), load_sparse=load_sparse)


def _matlab_arrays(path: Path) -> dict[str, StoredArray]:
    import scipy.io
    import scipy.sparse

    def variable(name: str) -> Any:
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def typed(value: Any, kind: str) -> Any:
        # MATLAB stores whole doubles as small integers, which must not be mistaken for 8-bit video.
        if scipy.sparse.issparse(value):
            value = value.tocsc()
            value.data = typed(value.data, kind)
            return value
        return value if np.iscomplexobj(value) else value.astype(_MATLAB_TYPES[kind], copy=False)

    def load(name: str, kind: str) -> Any:
        return typed(variable(name), kind)

    def add(name: str, shape: tuple[int, ...], kind: str, sparse: bool, loader: Callable[[], Any]) -> None:
        label, itemsize = f"{name} in {path}", np.dtype(_MATLAB_TYPES[kind]).itemsize
        arrays[name] = _sparse_array(label, shape, loader) if sparse else StoredArray(label, shape, itemsize, loader)

    arrays: dict[str, StoredArray] = {}
    for name, shape, kind in _matlab_listing(path):
        if kind in _MATLAB_TYPES:
            # The listing does not say whether a logical matrix is sparse.
            may_be_sparse = kind == "logical" and len(shape) == 2
            sparse = kind == "sparse" or (may_be_sparse and scipy.sparse.issparse(variable(name)))
            add(name, shape, kind, sparse, functools.partial(load, name, kind))
        elif kind == "struct" and shape == (1, 1):
            record = variable(name)[0, 0]
            for field in getattr(getattr(record, "dtype", None), "names", None) or ():
                if (value := record[field]).dtype.kind in "biufc":
                    # Fields come without their class, so their integers are taken as plain numbers.
                    loader = functools.partial(typed, value, "double")
                    add(f"{name}.{field}", value.shape, "double", scipy.sparse.issparse(value), loader)
    return arrays


def _matlab_listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    import scipy.io
    import scipy.sparse

    with path.open("rb") as file:
        with contextlib.suppress(TypeError):  # SciPy cannot list a file that holds an object, but it can load one
            return scipy.io.whosmat(file)
        file.seek(0)
        with warnings.catch_warnings(action="ignore"):
            held = scipy.io.loadmat(file, mat_dtype=True)
    classes = {np.dtype(code): kind for kind, code in _MATLAB_TYPES.items() if kind != "sparse"}
    return [
        (name, value.shape, "sparse" if scipy.sparse.issparse(value) else classes.get(value.dtype, "struct"))
        for name, value in held.items()
        if not name.startswith("__") and name != "None"
    ]


def _matlab_hdf5_arrays(path: Path) -> dict[str, StoredArray]:
    """Version 7.3 is HDF5 with each array's axes reversed, and complex numbers as records."""
    import h5py
    import scipy.sparse

    def numbers(stored: np.ndarray, kind: str) -> np.ndarray:
        if stored.dtype.names:
            return (stored["real"] + 1j * stored["imag"]).T
        return (stored.astype(bool) if kind == "logical" else stored).T

    def load(name: str, kind: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return numbers(file[name][...], kind)

    def stream(name: str, kind: str) -> Iterator[np.ndarray]:
        with h5py.File(path, "r") as file:
            yield from (numbers(part, kind) for part in file[name])

    def columns(name: str, kind: str, shape: tuple[int, ...]) -> scipy.sparse.csc_array:
        with h5py.File(path, "r") as file:
            node = file[name]
            for part in node.values():
                check_fits(f"{part.name} in {path}", part.shape, part.dtype.itemsize, "its header may be damaged")
            starts = node["jc"][...].ravel().astype(np.int64)
            if not starts.any():  # a matrix of zeros is stored without values or rows
                return scipy.sparse.csc_array(shape, dtype=_MATLAB_TYPES[kind])
            values, rows = numbers(node["data"][...], kind).ravel(), node["ir"][...].ravel().astype(np.int64)
        return scipy.sparse.csc_array((values, rows, starts), shape)

    def visit(name: str, node: Any) -> None:
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        if name.startswith("#") or kind not in _MATLAB_TYPES or node.attrs.get("MATLAB_empty"):
            return
        key = name.replace("/", ".")
        label = f"{key} in {path}"
        if "MATLAB_sparse" in node.attrs:
            shape = (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1)
            arrays[key] = _sparse_array(label, shape, functools.partial(columns, name, kind, shape))
        elif isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs:
            readers = functools.partial(load, name, kind), functools.partial(stream, name, kind)
            numeric = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag")
            arrays[key] = StoredArray(label, node.shape[::-1], node.dtype.itemsize, *readers, -1, numeric)

    arrays: dict[str, StoredArray] = {}
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def matching_names(names: Iterable[str], usual: str) -> list[str]:
    """`usual` if it is there, or else the names that differ from it only in case or by the struct that holds them."""
    names = list(names)
    return [usual] if usual in names else [name for name in names if name.rpartition(".")[2].lower() == usual.lower()]


def variable(path: Path, arrays: dict[str, StoredArray], key: str | None, usual: str, flag: str) -> StoredArray:
    """The array that `key` names, or else the one that is called `usual` or is alone in its file."""
    candidates = [key] if key is not None else list(arrays) if len(arrays) == 1 else matching_names(arrays, usual)
    return pick(path, arrays, candidates, usual, flag)


def usual_names(arrays: dict[str, StoredArray], usual: Sequence[str]) -> list[str]:
    """The arrays that have the first of the `usual` names, or if there are none, any of the others."""
    return matching_names(arrays, usual[0]) or [found for name in usual[1:] for found in matching_names(arrays, name)]


def array_in(file: PathLike, usual: Sequence[str]) -> StoredArray:
    """The array that is alone in this file, or has one of the usual names."""
    arrays = arrays_in(path := existing(file))
    candidates = list(arrays) if len(arrays) == 1 else usual_names(arrays, usual)
    return pick(path, arrays, candidates, usual[0], f"the key `{usual[0]}`")


def as_tensor(values: np.ndarray) -> Tensor:
    """In single precision where that holds every value of the type, or else in double. What is masked becomes NaN."""
    single = np.result_type(values.dtype, np.float32)
    double = np.complex128 if np.iscomplexobj(values) else np.float64
    converted = np.array(values, single if single in (np.float32, np.complex64) else double, order="C", subok=True)
    return torch.from_numpy(np.ma.filled(converted, np.nan))


def frame_source(y: StoredArray, ndim: int, time_axis: int) -> tuple[int, Callable[[], Generator[Tensor, None, None]]]:
    """The number of frames of `ndim` axes, and what starts a pass over them. `y` may be one frame, and hold NaN."""
    if len(y.shape) == ndim:
        y, time_axis = StoredArray.in_memory(y.label, y.read()[np.newaxis]), 0

    def frames() -> Generator[Tensor, None, None]:
        with contextlib.closing(y.slices(time_axis)) as parts:
            for t, part in enumerate(parts):
                check_finite(f"frame {t} of {y.label}", frame := as_tensor(part), allow_nan=True)
                yield frame

    return y.shape[time_axis], frames


def write_npy(path: Path, frames: Frames) -> None:
    first = next(frames)
    header = np.lib.format.header_data_from_array_1_0(np.empty((0, *first.shape), first.dtype))
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)  # NumPy leaves room for the count to grow
        for count, frame in enumerate(like_first(itertools.chain([first], frames)), 1):  # noqa: B007
            file.write(frame.tobytes())
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, header | {"shape": (count, *first.shape)})


def write_npz(path: Path, name: str, frames: Frames, others: Mapping[str, Any]) -> None:
    with spooled(path, frames) as (spool, _):
        with path.open("wb") as file:
            np.savez(file, **others)
        with zipfile.ZipFile(path, "a", strict_timestamps=False) as archive:
            archive.write(spool, f"{name}.npy")


def like_first(frames: Frames) -> Frames:
    """The frames, each with the shape and type of the first."""
    first = next(frames)
    for index, frame in enumerate(itertools.chain([first], frames)):
        if frame.shape != first.shape or not np.can_cast(frame.dtype, first.dtype, "same_kind"):
            got = f"{frame.dtype} {frame.shape}"
            raise ValueError(f"frame {index} must be {first.dtype} {first.shape} like the first, got {got}")
        yield frame.astype(first.dtype, copy=False)


@contextlib.contextmanager
def spooled(beside: Path, frames: Frames) -> Iterator[tuple[Path, StoredArray]]:
    """Park the frames on disk, for formats that must know all of them before they can write the first."""
    with partial_folder(beside) as folder:
        spool = Path(folder, "frames.npy")
        write_npy(spool, frames)
        yield spool, arrays_in(spool)["frames"]


DIMENSIONS = 16
COIL_DIM, TIME_DIM, SLICE_DIM = 3, 10, 13
_NUMBER = np.dtype("<c8")
_HEADER_BYTES = 2**20


def parse_header(text: str) -> tuple[int, ...]:
    """The 16 sizes that the header of a .cfl gives."""
    lines = [line.strip() for line in text.lstrip("\ufeff").splitlines() if line.strip()]
    marks = [index for index, line in enumerate(lines) if re.fullmatch(r"#\s*dimensions", line, re.IGNORECASE)]
    if len(marks) != 1:
        raise ValueError(f"it must have one line '# Dimensions', but has {len(marks)}")
    words = " ".join(lines[marks[0] + 1 : marks[0] + 2]).split()
    if not words or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", word) and len(word) < 20 for word in words):
        raise ValueError(f"its sizes must be positive whole numbers, got {' '.join(words)[:60]!r}")
    sizes = [int(word) for word in words]
    if set(sizes[DIMENSIONS:]) - {1}:
        raise ValueError(f"it has more than BART's {DIMENSIONS} dimensions")
    return (*sizes, *[1] * DIMENSIONS)[:DIMENSIONS]


class Cfl:
    """BART's array, still on disk: a .hdr of sizes beside a .cfl of complex64, whose first index runs fastest."""

    def __init__(self, path: PathLike) -> None:
        """`path` is either file of the pair, or their name without a suffix, as BART takes it."""
        data, header = (existing(part) for part in pair_of(path))
        with parsing(header, "a BART header"), header.open("rb") as file:
            self.path, self.dims = data, parse_header(file.read(_HEADER_BYTES).decode(errors="replace"))
        used = max((dim for dim, size in enumerate(self.dims) if size > 1), default=0)
        self.sizes = "x".join(map(str, self.dims[: used + 1]))  # for messages
        if (promised := _NUMBER.itemsize * math.prod(self.dims)) != (held := data.stat().st_size):
            raise ValueError(f"{header} gives sizes {self.sizes}, or {promised:,} bytes, but {data} holds {held:,}")

    def read(self, fixed: dict[int, int | slice] | None = None) -> np.ndarray:
        """The values, with 16 axes. Of each dimension in `fixed`, only that entry or slice is read."""
        index = [slice(None)] * DIMENSIONS
        for dim, chosen in (fixed or {}).items():
            index[dim] = chosen if isinstance(chosen, slice) else slice(chosen, chosen + 1)
        # Mapped afresh each time: pages that stayed mapped would count as memory in use.
        part = np.memmap(self.path, _NUMBER, "r", shape=self.dims, order="F")[tuple(index)]
        check_fits(f"a frame of {self.path}", part.shape, _NUMBER.itemsize, "cut it with bart extract")
        return np.array(part, np.complex64)


def pair_of(path: PathLike) -> tuple[Path, Path]:
    """The .cfl and the .hdr."""
    given = Path(path)
    if given.suffix.lower() not in (".cfl", ".hdr"):
        return Path(f"{given}.cfl"), Path(f"{given}.hdr")

    def part(suffix: str) -> Path:
        spellings = [given] if given.suffix.lower() == suffix else []
        spellings += [given.with_suffix(suffix), given.with_suffix(suffix.upper())]
        return next((each for each in spellings if each.exists()), spellings[0])

    return part(".cfl"), part(".hdr")


def write_cfl(path: PathLike, frames: Iterable[np.ndarray], *, slices: bool = False) -> None:
    """Write frames `(N,)`, `(H, W)` or `(H, W, 3)` on BART's first dimensions, with time on 10, and the .hdr beside.

    With `slices`, frames are `(S, H, W)`. The pair of files appears only when it is whole.
    """
    (data, header), dims = pair_of(path), [1] * DIMENSIONS
    with atomic_output(header) as header_part, atomic_output(data) as data_part, data_part.open("wb") as file:
        if slices:  # BART keeps slices outside time, so a slice's place depends on the number of frames
            with spooled(data, iter(frames)) as (_, stored):
                dims[TIME_DIM], dims[SLICE_DIM], dims[0], dims[1] = stored.shape
                for t, frame in enumerate(stored.slices(0)):
                    for index, image in enumerate(frame.astype(_NUMBER)):
                        file.seek((index * dims[TIME_DIM] + t) * image.nbytes)
                        file.write(image.tobytes(order="F"))
        else:
            for count, frame in enumerate(frames, 1):
                dims[: frame.ndim], dims[TIME_DIM] = frame.shape, count
                file.write(frame.astype(_NUMBER).tobytes(order="F"))
        header_part.write_text(f"# Dimensions\n{' '.join(map(str, dims))}\n")
