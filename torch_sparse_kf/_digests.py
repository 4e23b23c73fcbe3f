"""Hashes by which finished work is known again."""

import hashlib
import sys
from collections.abc import Iterable
from pathlib import Path

import torch
from torch import Tensor, nn


def tensor_digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype} {tuple(tensor.shape)}".encode())
        entries = tensor.to_dense().resolve_conj().contiguous().flatten()
        digest.update(entries.view(torch.uint8).numpy(force=True).tobytes())
    return digest.hexdigest()


def module_digest(module: nn.Module) -> list[str]:
    """Of its tensors, its plain settings, and the files that define its classes, which may have been edited."""
    parts = list(module.modules())
    files = {getattr(sys.modules.get(type(part).__module__), "__file__", None) for part in parts}
    sources = [file_digest(path) for path in sorted(map(Path, filter(None, files))) if path.is_file()]
    values = [value for part in parts for value in (*part._parameters.values(), *part._buffers.values())]
    values += [value for part in parts for name, value in vars(part).items() if not name.startswith(("_", "training"))]
    settings = [repr(value) for value in values if not (isinstance(value, Tensor) or callable(value))]
    return [*sources, *settings, tensor_digest(value for value in values if isinstance(value, Tensor))]


def file_digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
