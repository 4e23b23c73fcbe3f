"""How a run learns what became of each file: from its other processes, and from an earlier run."""

import dataclasses
import hashlib
import json
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from torch import nn

from torch_sparse_kf._digests import module_digest
from torch_sparse_kf._files import atomic_output
from torch_sparse_kf.evaluation.candidates import label_of
from torch_sparse_kf.running.jobs import Outcome
from torch_sparse_kf.running.paths import with_headers
from torch_sparse_kf.running.settings import Settings, candidate_of, side_inputs

FOLDER = ".finished"


class Task(NamedTuple):
    """One file's paths, and the file of its receipt."""

    source: Path
    output: Path
    std: Path | None
    receipt: Path

    def record(self, outcome: Outcome) -> None:
        fields = {name: getattr(outcome, name) for name in ("summary", "notes", "warnings", "error")}
        with atomic_output(self.receipt) as temporary:
            temporary.write_text(json.dumps({"outputs": _stamps([self.output, self.std]), "outcome": fields}))

    def outcome(self) -> Outcome | None:
        """What was recorded, unless the outputs have changed since."""
        try:
            receipt = json.loads(self.receipt.read_text())
            fields = receipt["outcome"] | {name: tuple(receipt["outcome"][name]) for name in ("notes", "warnings")}
            is_current = receipt["outputs"] == _stamps([self.output, self.std])
            return Outcome(self.source, self.output, **fields) if is_current else None
        except (OSError, ValueError, KeyError, TypeError):
            return None


def receipt_name(source: Path, outputs: Iterable[Path | None], settings: Settings) -> str:
    """It changes with the settings and with the inputs as they are before the work, so a stale one is never found."""
    candidate = candidate_of(settings)
    named = None if settings.filter is None else label_of(candidate)
    made = module_digest(candidate.filter) if isinstance(candidate.filter, nn.Module) else None
    identity = named, made, candidate.digest, candidate.arguments, candidate.gains
    inputs = [source, *side_inputs(settings)]
    paths = [path and str(path.resolve()) for path in (source, *outputs)]
    key = [metadata.version("torch-sparse-kf"), identity, dataclasses.replace(settings, filter=None), paths]
    return hashlib.sha256(repr([key, _stamps(inputs)]).encode(errors="replace")).hexdigest()


def _stamps(paths: Iterable[Path | None]) -> list[list[int] | None]:
    return [[path.stat().st_size, path.stat().st_mtime_ns] if path.exists() else None for path in with_headers(paths)]
