"""A stack in a temporary file, for passes that go back through a recording of any length."""

import contextlib
import pickle
import tempfile
import types
from collections.abc import Iterator
from typing import IO, Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

T = TypeVar("T")


@contextlib.contextmanager
def writing_temporary(file: IO[bytes]) -> Iterator[None]:
    """A write that fails names the temporary folder, or else it would be blamed on the output that is being made."""
    try:
        yield
        file.flush()
    except OSError as error:
        with contextlib.suppress(OSError):
            file.close()  # later it would try the write again
        cause = f"cannot write to this temporary folder ({error.strerror or error}); set TMPDIR to one with more room"
        raise OSError(error.errno, cause, tempfile.gettempdir()) from error


class DiskStack(contextlib.ExitStack, Generic[T]):
    """`append` and `pop`, as a list has them.

    What two items in a row share, such as a matrix or coil maps, stays in memory and is stored once. So does anything
    that cannot be written: a function, or a tensor with a gradient.
    """

    def __init__(self) -> None:
        super().__init__()
        self._file = self.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        self._starts: list[int] = []
        self._kept: dict[int, Any] = {}
        self._last: dict[int, Any] = {}

    def __len__(self) -> int:
        return len(self._starts)

    def append(self, item: T) -> None:
        self._starts.append(self._file.seek(0, 2))
        writer = _Writer(self._file, self._kept, self._last)
        with writing_temporary(self._file):
            try:
                writer.dump(item)
            except (pickle.PicklingError, TypeError, AttributeError):  # a user's operator may hold anything
                self._file.truncate(self._file.seek(self._starts[-1]))
                self._kept[id(item)] = item
                _Writer(self._file, self._kept, {}).dump(item)
        self._last = writer.written

    def pop(self) -> T:
        self._file.seek(start := self._starts.pop())
        item = _Reader(self._file, self._kept).load()
        self._file.truncate(start)
        return item


class _Writer(pickle.Pickler):
    def __init__(self, file: IO[bytes], kept: dict[int, Any], last: dict[int, Any]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.kept, self.last, self.written = kept, last, dict[int, Any]()

    def persistent_id(self, part: Any) -> int | None:
        if id(part) not in self.kept:
            if not hasattr(part, "__dict__") or isinstance(part, type):
                return None
            unwritable = isinstance(part, types.FunctionType) or (isinstance(part, Tensor) and part.requires_grad)
            if not unwritable and id(part) not in self.last:
                self.written[id(part)] = part
                return None
            self.kept[id(part)] = part
        return id(part)

    def reducer_override(self, part: Any) -> Any:
        """A view would take its whole storage along."""
        if type(part) is Tensor and part.layout == torch.strided and part.untyped_storage().nbytes() > part.nbytes:
            return part.clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
        return NotImplemented


class _Reader(pickle.Unpickler):
    def __init__(self, file: IO[bytes], kept: dict[int, Any]) -> None:
        super().__init__(file)
        self.kept = kept

    def persistent_load(self, key: int) -> Any:
        return self.kept[key]


class Spool:
    """Tensors parked on disk, until their turn to be written comes."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        self._file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115

    def append(self, tensor: Tensor) -> None:
        with writing_temporary(self._file):
            np.save(self._file, tensor.numpy(force=True))

    def __iter__(self) -> Iterator[Tensor]:
        end = self._file.tell()
        self._file.seek(0)
        while self._file.tell() < end:
            yield torch.from_numpy(np.load(self._file))
