"""Finished work on disk, from which `track`, `predict` and `compare` resume."""

import functools
import hashlib
import itertools
import json
import sys
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sparse_kf._files import atomic_output, file_digest
from torch_sparse_kf.dynamics.base import Inputs, as_dynamics, predicted_mean
from torch_sparse_kf.evaluation.scenario import Scenario
from torch_sparse_kf.spec import Candidate, label_of


class Entry:
    """The file of one result. Its name is a digest of all that could change the result, so none is ever stale."""

    def __init__(self, folder: Path, candidate: Candidate, *causes: object) -> None:
        """The entry for this filter, this library's code and the other `causes`: plain values, tensors or modules."""
        source = candidate.filter if isinstance(candidate.filter, nn.Module) else label_of(candidate)
        filter = [source, candidate.digest, dict(candidate.arguments), dict(candidate.gains)]
        text = json.dumps([_package_digest(__name__), filter, causes], sort_keys=True, default=_as_json)
        self.path = folder / f"{hashlib.sha256(text.encode()).hexdigest()[:32]}.npz"

    def load(self) -> dict[str, np.ndarray] | None:
        """`None` if the file is absent or damaged."""
        try:
            with self.path.open("rb") as file, np.load(file) as stored:
                return dict(stored)
        except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, arrays: Mapping[str, Any]) -> None:
        with atomic_output(self.path) as temporary:
            np.savez(temporary, **arrays)


def is_resumable(candidate: Candidate) -> bool:
    """Whether any change of the filter would be noticed: it has a digest, or is a name with plain arguments."""
    try:
        json.dumps(dict(candidate.arguments))
    except TypeError:  # such as a function or a module
        return candidate.digest is not None
    return candidate.digest is not None or isinstance(candidate.filter, str)


@torch.no_grad()
def scenario_digest(scenario: Scenario) -> list[object]:
    """What the operator and the dynamics do to the data stands for their code, which may be another package's."""
    dynamics = as_dynamics(scenario.dynamics)
    steps = (
        (x, y, A.adjoint(y), predicted_mean(dynamics, x, dynamics.initial_memory(x), Inputs(t)))
        for t, (x, y, A) in enumerate(scenario.steps())
    )
    tensors = tensor_digest(itertools.chain.from_iterable(steps))
    return [tensors, str(scenario), scenario.levels, scenario.noise_var, scenario.sequences]


def tensor_digest(tensors: Iterable[Tensor]) -> str:
    digest = hashlib.sha256()
    for tensor in tensors:
        digest.update(f"{tensor.dtype} {tuple(tensor.shape)}".encode())
        entries = tensor.to_dense().resolve_conj().contiguous().flatten()
        digest.update(entries.view(torch.uint8).numpy(force=True).tobytes())
    return digest.hexdigest()


def _as_json(value: object) -> object:
    if isinstance(value, Tensor):
        return tensor_digest([value])
    if isinstance(value, nn.Module):
        return _module_digest(value)
    return getattr(value, "__qualname__", None) or repr(value)  # a function's repr differs in each process


def _module_digest(module: nn.Module) -> list[str]:
    """Of its tensors, its plain settings, and the files and packages that define its classes."""
    parts = list(module.modules())
    names = sorted({type(part).__module__ for part in parts})
    packages = [_package_digest(name) for name in names if not name.startswith("torch.")]
    # Read anew each time, since a notebook may edit and reload them.
    files = [Path(getattr(sys.modules.get(name), "__file__", None) or "") for name in names]
    sources = [file_digest(path) for path in files if path.is_file()]
    values = [value for part in parts for value in (*part._parameters.values(), *part._buffers.values())]
    values += [value for part in parts for name, value in vars(part).items() if not name.startswith(("_", "training"))]
    settings = [repr(value) for value in values if not (isinstance(value, Tensor) or callable(value))]
    return [*packages, *sources, *settings, tensor_digest(value for value in values if isinstance(value, Tensor))]


@functools.cache
def _package_digest(module_name: str) -> str:
    """Of the sources of the package that holds a module. A working copy changes while its version number does not."""
    if "." in module_name:
        return _package_digest(module_name.partition(".")[0])
    folders = getattr(sys.modules.get(module_name), "__path__", [])
    files = [path for folder in folders for path in sorted(Path(folder).rglob("*.py")) if path.is_file()]
    return hashlib.sha256("".join(map(file_digest, files)).encode()).hexdigest()
