"""Arrays in .npy, .npz, .mat and BART's .cfl files, read and written slice by slice where the storage allows."""

import contextlib
import functools
import itertools
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from numpy.lib import format as npy
from torch import Tensor

from torch_sparse_kf._checks import check_finite
from torch_sparse_kf._files import PathLike, partial_folder
from torch_sparse_kf.data.parsing import Shape, check_fits, existing, package, parsing

ARRAY_SUFFIXES = (".mat", ".npy", ".npz")
_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
_MATLAB_TYPES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {name: name for name in _INTEGERS}
DIMENSIONS, COIL_DIM, TIME_DIM, SLICE_DIM = 16, 3, 10, 13  # BART's
_HEADER_BYTES = 2**20
Frames = Iterator[np.ndarray]
Arrays = dict[str, "StoredArray"]


@dataclass(frozen=True)
class StoredArray:
    """An array whose shape is known and whose values are still on disk. An `axis` is the first, 0, or the last, -1."""

    label: str  # what to call it in messages
    shape: Shape
    itemsize: int
    load: Callable[[], np.ndarray]
    stream: Callable[[], Frames] | None = None  # yields the slices along `stream_axis`
    stream_axis: int = 0  # the axis whose slices lie one after another
    numeric: bool = True
    load_sparse: Callable[[], Any] | None = None  # only a MATLAB sparse matrix has it

    @classmethod
    def in_memory(cls, label: str, values: np.ndarray) -> "StoredArray":
        return cls(label, values.shape, values.itemsize, lambda: values)

    def __str__(self) -> str:
        return f"{self.label} {self.shape}"

    def frame_shape(self, axis: int) -> Shape:
        return self.shape[:-1] if axis else self.shape[1:]

    def read(self) -> np.ndarray:
        check_fits(self.label, self.shape, self.itemsize, "save it time first in an .npy or .npz file, which streams")
        with parsing(self.label, "an array"):
            return self.load()

    def slices(self, axis: int) -> Frames:
        if self.stream is None or axis != self.stream_axis:
            yield from np.moveaxis(self.read(), axis, 0)
            return
        check_fits(f"a frame of {self.label}", self.frame_shape(axis), self.itemsize, "shrink it")
        with parsing(self.label, "an array"):
            yield from self.stream()


def arrays_in(path: Path) -> Arrays:
    """A file's arrays by name. The fields of a MATLAB struct are named `struct.field`."""
    with parsing(path, f"a {(suffix := path.suffix.lower())} file"):
        if suffix == ".npy":
            return {path.stem: _numpy_array(str(path), lambda: path.open("rb"))}
        if suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
            return {name: _numpy_array(f"{name} in {path}", functools.partial(_member, path, name)) for name in names}
        return _matlab_hdf5_arrays(path) if package("h5py").is_hdf5(path) else _matlab_arrays(path)


def _member(path: Path, name: str) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        return archive.open(f"{name}.npy")  # it keeps the file open until it is closed itself


def _numpy_array(label: str, opened: Callable[[], IO[bytes]]) -> StoredArray:
    with opened() as file:
        read_header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        (shape, fortran, dtype), header_size = read_header(file), file.tell()

    def load() -> np.ndarray:
        with opened() as file:
            return npy.read_array(file, allow_pickle=False)

    def stream() -> Frames:
        count, part = (shape[-1], shape[:-1]) if fortran else (shape[0], shape[1:])
        size = math.prod(part) * dtype.itemsize
        with opened() as file:
            file.read(header_size)
            for index in range(count):
                if len(data := file.read(size)) < size:
                    raise EOFError(f"it is truncated after {index} of {count} frames")
                yield np.frombuffer(data, dtype).reshape(part, order="F" if fortran else "C")

    return StoredArray(label, shape, dtype.itemsize, load, stream, -1 if fortran else 0, dtype.kind in "biufc")


def _as_class(kind: str, values: Any) -> Any:
    """MATLAB stores whole doubles as small integers, which must not be mistaken for 8-bit video."""
    return values if np.iscomplexobj(values) else values.astype(_MATLAB_TYPES[kind], copy=False)


def _sparse_array(label: str, shape: Shape, kind: str, columns: Callable[[], Any]) -> StoredArray:
    """`columns` reads the matrix as MATLAB stores it, column by column."""
    import scipy.sparse

    def load_sparse() -> scipy.sparse.csr_array:
        check_fits(f"the row index of {label}", shape[:1], 8, "its header may be damaged")
        with parsing(label, "a sparse matrix"):
            matrix = scipy.sparse.csc_array(columns(), shape)
            matrix.check_format()  # SciPy follows indices without testing them
            return _as_class(kind, matrix.tocsr())

    return StoredArray(label, shape, 8, lambda: load_sparse().toarray(), load_sparse=load_sparse)


def _matlab_arrays(path: Path) -> Arrays:
    import scipy.io
    from scipy.sparse import issparse

    def variable(name: str) -> Any:
        with path.open("rb") as file:
            return scipy.io.loadmat(file, variable_names=[name])[name]

    def array(name: str, shape: Shape, kind: str, load: Callable[[], Any]) -> StoredArray:
        # The listing does not say whether a logical matrix is sparse.
        if kind == "sparse" or (kind == "logical" and len(shape) == 2 and issparse(load())):
            return _sparse_array(f"{name} in {path}", shape, kind, load)
        itemsize = np.dtype(_MATLAB_TYPES[kind]).itemsize
        return StoredArray(f"{name} in {path}", shape, itemsize, lambda: _as_class(kind, load()))

    arrays, listing = Arrays(), []
    with path.open("rb") as file:
        try:
            listing = scipy.io.whosmat(file)
        except TypeError:  # SciPy cannot list an object, such as a figure's handle
            for _, part in scipy.io.matlab.varmats_from_mat(file):
                with contextlib.suppress(TypeError):
                    listing += scipy.io.whosmat(part)
    for name, shape, kind in listing:
        if kind in _MATLAB_TYPES:
            arrays[name] = array(name, shape, kind, functools.partial(variable, name))
        elif kind == "struct" and shape == (1, 1):
            for field in (record := variable(name)).dtype.names or ():
                if (value := record[field].item()).dtype.kind in "biufc":  # it comes without its class
                    key, kind = f"{name}.{field}", "sparse" if issparse(value) else "double"
                    arrays[key] = array(key, value.shape, kind, record[field].item)
    return arrays


def _matlab_hdf5_arrays(path: Path) -> Arrays:
    """Version 7.3 is HDF5 with each array's axes reversed, and complex numbers as records."""
    h5py = package("h5py")

    def visit(name: str, node: Any) -> None:
        def numbers(stored: np.ndarray) -> np.ndarray:
            if stored.dtype.names:
                return (stored["real"] + 1j * stored["imag"]).T
            return (stored.astype(bool) if kind == "logical" and stored.itemsize == 1 else stored).T

        def load(part: str = name) -> np.ndarray:
            with h5py.File(path, "r") as file:
                check_fits(f"{part} in {path}", file[part].shape, file[part].dtype.itemsize, "it may be damaged")
                return numbers(file[part][...])

        def stream() -> Frames:
            with h5py.File(path, "r") as file:
                yield from map(numbers, file[name])

        def columns() -> Any:
            if not (starts := load(f"{name}/jc").ravel().astype(np.int64)).any():
                return shape  # a matrix of zeros is stored without values or rows
            return load(f"{name}/data").ravel(), load(f"{name}/ir").ravel().astype(np.int64), starts

        kind, key = np.bytes_(node.attrs.get("MATLAB_class", "double")).decode(), name.replace("/", ".")
        if name.startswith("#") or kind not in _MATLAB_TYPES or node.attrs.get("MATLAB_empty"):
            return
        if "MATLAB_sparse" in node.attrs:
            shape = int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1
            arrays[key] = _sparse_array(f"{key} in {path}", shape, kind, columns)
        elif isinstance(node, h5py.Dataset) and "MATLAB_sparse" not in node.parent.attrs:
            numeric, itemsize = node.dtype.kind in "biufc" or node.dtype.names == ("real", "imag"), node.dtype.itemsize
            arrays[key] = StoredArray(f"{key} in {path}", node.shape[::-1], itemsize, load, stream, -1, numeric)

    arrays = Arrays()
    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def named(arrays: Arrays, usual: str, *others: str) -> list[str]:
    """`usual`; or else the names that differ from it only in case or by a struct; or else any of the `others`."""
    alike = [name for name in arrays if name.rpartition(".")[2].lower() == usual.lower()]
    return [usual] if usual in arrays else alike or [name for other in others for name in named(arrays, other)]


def describe_arrays(arrays: Arrays) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in list(arrays.items())[:12]) or "no arrays"


def pick(path: Path, arrays: Arrays, candidates: list[str], what: str, flag: str) -> StoredArray:
    """The one array among the candidates' names."""
    if len(found := [arrays[name] for name in candidates if name in arrays]) != 1:
        lack = f"has no variable {candidates[0]!r}" if len(candidates) == 1 else f"does not say which is {what}"
        raise ValueError(f"{path} {lack}: it holds {describe_arrays(arrays)}; name {what} with {flag}")
    if not found[0].numeric:
        raise ValueError(f"{found[0].label} must be a plain array of numbers; objects are never unpickled")
    if 0 in found[0].shape:
        raise ValueError(f"{found[0]} is empty")
    return found[0]


def variable(path: Path, arrays: Arrays, usual: Sequence[str], key: str | None = None, flag: str = "") -> StoredArray:
    """The array that `key` names, or else the one that is alone in its file or has one of the `usual` names."""
    candidates = [key] if key is not None else list(arrays) if len(arrays) == 1 else named(arrays, *usual)
    return pick(path, arrays, candidates, usual[0], flag or f"the key `{usual[0]}`")


def array_in(file: PathLike, usual: Sequence[str]) -> StoredArray:
    return variable(path := existing(file), arrays_in(path), usual)


def as_tensor(values: np.ndarray) -> Tensor:
    """In single precision where that holds every value of the type, or else in double. What is masked becomes NaN."""
    single = np.result_type(values.dtype, np.float32)
    double = np.complex128 if np.iscomplexobj(values) else np.float64
    converted = np.array(values, single if single in (np.float32, np.complex64) else double, order="C", subok=True)
    return torch.from_numpy(np.ma.filled(converted, np.nan))


def as_single(values: np.ndarray, *, is_complex: bool = False) -> Tensor:
    """Single precision is finer than any detector, and halves a filter's time. What is too large becomes infinite."""
    with np.errstate(over="ignore"):
        return torch.from_numpy(np.array(values, "c8" if is_complex or np.iscomplexobj(values) else "f4", order="C"))


def frame_source(y: StoredArray, ndim: int, time_axis: int) -> tuple[int, Callable[[], Iterator[Tensor]]]:
    """The number of frames of `ndim` axes, and what starts a pass over them. `y` may be one frame, and hold NaN."""
    if len(y.shape) == ndim:
        y, time_axis = StoredArray.in_memory(y.label, y.read()[np.newaxis]), 0

    def frames() -> Iterator[Tensor]:
        for t, part in enumerate(y.slices(time_axis)):
            check_finite(f"frame {t} of {y.label}", frame := as_tensor(part), allow_nan=True)
            yield frame

    return y.shape[time_axis], frames


def like_first(frames: Frames) -> Frames:
    """The frames, each with the shape and type of the first."""
    first = next(frames)
    for index, frame in enumerate(itertools.chain([first], frames)):
        if frame.shape != first.shape or not np.can_cast(frame.dtype, first.dtype, "same_kind"):
            got = f"{frame.dtype} {frame.shape}"
            raise ValueError(f"frame {index} must be {first.dtype} {first.shape} like the first, got {got}")
        yield frame.astype(first.dtype, copy=False)


def write_npy(path: Path, frames: Frames) -> None:
    first = next(frames)
    header = npy.header_data_from_array_1_0(np.empty((0, *first.shape), first.dtype))
    with path.open("wb") as file:
        npy.write_array_header_1_0(file, header)  # NumPy leaves room for the count to grow
        for count, frame in enumerate(like_first(itertools.chain([first], frames)), 1):  # noqa: B007
            file.write(frame.tobytes())
        file.seek(0)
        npy.write_array_header_1_0(file, header | {"shape": (count, *first.shape)})


def write_npz(path: Path, name: str, frames: Frames, others: Mapping[str, Any]) -> None:
    with spooled(path, frames) as (spool, _):
        with path.open("wb") as file:
            np.savez(file, **others)
        with zipfile.ZipFile(path, "a", strict_timestamps=False) as archive:
            archive.write(spool, f"{name}.npy")


@contextlib.contextmanager
def spooled(beside: Path, frames: Frames) -> Iterator[tuple[Path, StoredArray]]:
    """Park the frames on disk, for formats that must know all of them before they can write the first."""
    with partial_folder(beside) as folder:
        write_npy(spool := folder / "frames.npy", frames)
        yield spool, arrays_in(spool)["frames"]


class Cfl:
    """BART's array, still on disk: a .hdr of sizes beside a .cfl of complex64, whose first index runs fastest."""

    def __init__(self, path: PathLike) -> None:
        """`path` is either file of the pair, or their name without a suffix, as BART takes it."""
        self.path, header = map(existing, pair_of(path))
        with parsing(header, "a BART header"), header.open(encoding="utf-8", errors="replace") as file:
            _, *after = re.split(r"(?im)^[\ufeff \t]*#[ \t]*dimensions[ \t]*$", file.read(_HEADER_BYTES))
            if len(after) != 1:
                raise ValueError(f"it must have one line '# Dimensions', but has {len(after)}")
            words = after[0].lstrip().partition("\n")[0].split()
            if not words or not all(re.fullmatch(r"0*[1-9][0-9]{0,17}", word) and len(word) < 20 for word in words):
                raise ValueError(f"its sizes must be positive whole numbers, got {' '.join(words)[:60]!r}")
            if any(int(word) > 1 for word in words[DIMENSIONS:]):
                raise ValueError(f"it has more than BART's {DIMENSIONS} dimensions")
        self.dims = (*map(int, words), *[1] * DIMENSIONS)[:DIMENSIONS]
        self.long = [dim for dim, size in enumerate(self.dims) if size > 1]
        if (needed := 8 * math.prod(self.dims)) != (held := self.path.stat().st_size):
            raise ValueError(f"by its header {self} needs {needed:,} bytes, but {self.path} holds {held:,}")

    def __str__(self) -> str:
        return f"{self.path} ({'x'.join(map(str, self.dims[: max(self.long, default=0) + 1]))})"

    def read(self, dims: Sequence[int] = range(DIMENSIONS), fixed: Mapping[int, Any] = {}) -> np.ndarray:
        """The values along these `dims`, in this order. Of each dimension in `fixed`, only those entries are read."""
        index = tuple(fixed.get(dim, slice(None) if dim in dims else 0) for dim in range(DIMENSIONS))
        # Mapped afresh each time: pages that stayed mapped would count as memory in use.
        part = np.memmap(self.path, "<c8", "r", shape=self.dims, order="F")[index]
        check_fits(f"a frame of {self.path}", part.shape, part.itemsize, "cut it with bart extract")
        return np.array(part, np.complex64).transpose([sorted(dims).index(dim) for dim in dims])


def pair_of(path: PathLike) -> tuple[Path, Path]:
    """The .cfl and the .hdr."""
    given = Path(path) if Path(path).suffix.lower() in (".cfl", ".hdr") else Path(f"{path}.cfl")

    def part(suffix: str) -> Path:
        lower, upper = given.with_suffix(suffix), given.with_suffix(suffix.upper())
        return given if given.suffix.lower() == suffix else upper if upper.exists() and not lower.exists() else lower

    return part(".cfl"), part(".hdr")
