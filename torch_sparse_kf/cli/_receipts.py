"""How a second run of `track` knows which files the first has finished."""

import hashlib
from argparse import Namespace
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from torch_sparse_kf._files import atomic_output
from torch_sparse_kf.cli._inputs import side_inputs, with_headers

FOLDER = ".finished"
_NO_EFFECT = {"measurements", "output", "std", "device", "devices", "batch_size"}


class Task(NamedTuple):
    source: Path
    output: Path
    std: Path | None


def settings_of(options: Namespace) -> str:
    """All that an estimate depends on, but for its own file."""
    flags = sorted((name, value) for name, value in vars(options).items() if name not in _NO_EFFECT)
    return repr([metadata.version("torch-sparse-kf"), flags, _stamps(side_inputs(options))])


def issue(task: Task, settings: str, warnings: Iterable[str]) -> None:
    """The receipt keeps the run's warnings, so that a later run repeats them."""
    with atomic_output(_receipt(task, settings)) as temporary:
        temporary.write_text("".join(f"{warning}\n" for warning in warnings), encoding="utf-8", errors="replace")


def warnings_if_finished(task: Task, settings: str) -> list[str] | None:
    receipt = _receipt(task, settings)
    return receipt.read_text(encoding="utf-8", errors="replace").splitlines() if receipt.is_file() else None


def _receipt(task: Task, settings: str) -> Path:
    """Its name changes with the flags, the input and the outputs, so a stale one is never found."""
    key = repr([settings, task.source.name, _stamps(with_headers(task))])
    return task.output.parent / FOLDER / hashlib.sha256(key.encode(errors="replace")).hexdigest()


def _stamps(paths: Iterable[Path]) -> list[tuple[int, int] | None]:
    return [(path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None for path in paths]
