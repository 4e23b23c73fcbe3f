"""Files: their suffixes, tensors with a header, and writing so that a reader never finds half of one."""

import contextlib
import contextvars
import errno
import functools
import hashlib
import json
import os
import re
import shutil
import socket
import time
import uuid
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]
_HOST = f"{zlib.crc32(socket.gethostname().encode()):08x}"
_NO_ROOM = errno.ENOSPC, errno.EFBIG
_SWEEP_EVERY, _ABANDONED = 60, 7 * 24 * 3600  # seconds
_WAITING = contextvars.ContextVar[dict[Path, Path] | None]("outputs that wait for each other", default=None)


def suffix_of(path: Path) -> str:
    """In lower case, and with both parts of a packed file's, such as `.nii.gz`."""
    return (Path(path.stem).suffix + path.suffix if path.suffix.lower() == ".gz" else path.suffix).lower()


def read_tensors(path: PathLike, key: str) -> tuple[Any, dict[str, Any]]:
    """The JSON under `key` in the metadata of the safetensors file at `path`, and its tensors; or a `ValueError`."""
    import safetensors.torch

    content = Path(path).read_bytes()  # safetensors opens only names in UTF-8
    try:
        tensors = safetensors.torch.load(content)
        metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])["__metadata__"]
        return json.loads(metadata[key]), tensors
    except (safetensors.SafetensorError, KeyError) as error:
        raise ValueError(f"{path} holds no {key}") from error


@contextlib.contextmanager
def atomic_output(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` only if the block succeeds."""
    if (target := Path(path)).is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder")
    with _partial(target, suffix_of(target)) as temporary:
        yield temporary
        publish(temporary, target)


def publish(whole: Path, target: Path) -> None:
    """Put a finished file or folder in the place of `target`; inside `together`, when that block ends."""
    if (waiting := _WAITING.get()) is not None:
        waiting[whole.rename(whole.with_name(f"{whole.name}-whole"))] = target
        return
    if whole.is_dir() and target.exists():
        shutil.rmtree(target)
    whole.replace(target)


@contextlib.contextmanager
def together() -> Iterator[None]:
    """The outputs of the block appear only if it succeeds. All that is left then is to rename, which needs no room."""
    token = _WAITING.set(waiting := dict[Path, Path]())
    try:
        yield
        for whole, target in waiting.items():
            contextvars.Context().run(publish, whole, target)  # where nothing waits
    finally:
        _WAITING.reset(token)
        for whole in waiting:
            _remove(whole)


def write_file(path: PathLike, content: str | bytes) -> None:
    with atomic_output(path) as temporary:
        temporary.write_text(content, "utf-8") if isinstance(content, str) else temporary.write_bytes(content)


@contextlib.contextmanager
def partial_folder(beside: Path) -> Iterator[Path]:
    """A hidden folder for the parts of an output. It is removed after the block, unless that has moved it."""
    with _partial(beside, "") as folder:
        folder.mkdir()
        yield folder


@contextlib.contextmanager
def _partial(target: Path, suffix: str) -> Iterator[Path]:
    """Its name says which process it belongs to, and an error names the `target` in its place."""
    temporary = target.with_name(f".partial-{_HOST}-{os.getpid()}-{uuid.uuid4().hex[:8]}{suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        _sweep(target.parent.resolve(), int(time.monotonic() / _SWEEP_EVERY))
        yield temporary
    except (OSError, ValueError) as error:
        is_about_room = getattr(error, "errno", None) in _NO_ROOM and not getattr(error, "filename", None)
        if temporary.name not in str(error) and not is_about_room:
            raise
        cause = getattr(error, "strerror", None) or str(error).replace(str(temporary), str(target))
        builtins = (each for each in type(error).__mro__ if each.__module__ == "builtins")
        kind = next(each for each in builtins if issubclass(each, OSError | ValueError))
        raise kind(f"cannot write {target}: {cause}") from error
    finally:
        _remove(temporary)


@functools.lru_cache(64)
def _sweep(folder: Path, period: int) -> None:
    """Remove what killed runs left: the partial files of processes that are gone, and any that is a week old."""
    import psutil

    for path in folder.glob(".partial-*"):
        with contextlib.suppress(OSError):
            owner = re.match(rf"\.partial-{_HOST}-(\d+)-", path.name)
            if not psutil.pid_exists(int(owner[1])) if owner else time.time() - path.stat().st_mtime > _ABANDONED:
                _remove(path)


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def file_digest(path: Path, algorithm: str = "sha256") -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, algorithm).hexdigest()
