"""Finished runs on disk, from which a comparison resumes."""

import dataclasses
import functools
import hashlib
import importlib.util
import json
import platform
import zipfile
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_sparse_kf._digests import file_digest, module_digest, tensor_digest
from torch_sparse_kf._files import atomic_output
from torch_sparse_kf.evaluation._cases import Case
from torch_sparse_kf.evaluation._runs import BY_FRAME, Arrays
from torch_sparse_kf.evaluation.candidates import Candidate
from torch_sparse_kf.tracker import Tracker


class RunStore:
    """Each run is filed under a digest of all that could change its figures."""

    def __init__(self, folder: Path, device: torch.device) -> None:
        self._folder = folder
        self._machine = [platform.node(), str(device), torch.get_num_threads(), torch.__version__, _code_digest()]
        # Of the decoded frames, which covers the file and every option that it was read with.
        self._clip_digest = functools.cache(tensor_digest)

    def path(self, candidate: Candidate, tracker: Tracker, case: Case, first_y: Tensor) -> Path | None:
        """`None` for a candidate that could change unnoticed."""
        name = candidate.filter if isinstance(candidate.filter, str) else None
        if name is None and candidate.digest is None:
            return None
        try:
            arguments = json.dumps(dict(candidate.arguments), sort_keys=True)
        except TypeError:  # such as a tensor or a module
            if candidate.digest is None:
                return None
            arguments = ""
        filter = [name, candidate.digest, arguments, dict(candidate.gains), tracker.lag, module_digest(tracker)]
        # The first measurements stand for the code of an instrument from another package.
        data = [self._clip_digest(case.clip), case.levels, dataclasses.asdict(case.sensing), tensor_digest([first_y])]
        causes = json.dumps([self._machine, filter, data], sort_keys=True, default=repr)
        return self._folder / f"{hashlib.sha256(causes.encode()).hexdigest()[:32]}.npz"

    def load(self, path: Path, *, pictures: bool) -> Arrays | None:
        try:
            with path.open("rb") as file, np.load(file) as stored:
                arrays = dict(stored)
        except (OSError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
            return None
        return arrays if arrays.keys() >= set(BY_FRAME) and ("preview" in arrays or not pictures) else None

    def save(self, path: Path, arrays: Arrays) -> None:
        with atomic_output(path) as temporary:
            np.savez(temporary, **arrays)  # type: ignore[arg-type]


@functools.cache
def _code_digest() -> list[str]:
    """Of this library's sources and weights, since a working copy changes while its version number does not."""
    specs = filter(None, map(importlib.util.find_spec, ("torch_sparse_kf", "unrolled")))
    files = [path for spec in specs for path in sorted(Path(str(spec.origin)).parent.rglob("*.*"))]
    return [file_digest(path) for path in files if path.is_file() and "__pycache__" not in path.parts]
