"""Tracking many measurement files, in batches and on several devices."""

import copy
import functools
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_sparse_kf import Tracker
from torch_sparse_kf.data import Acquisition, load_measurements
from torch_sparse_kf.extend import PathLike, atomic_output, check_count
from unrolled.training.devices import share_out
from unrolled.training.recordings import Files, measurement_files

_Job = Sequence[tuple[Path, Path]]  # the sources and targets of one batch


def _track(tracker: Tracker, job: _Job, device: torch.device) -> None:
    files = [load_measurements(source) for source, _ in job]
    estimates = tracker.to(device).stream(Acquisition.joined(files), device=device)
    shares = torch.stack([estimate.x.cpu() for estimate in estimates]).chunk(len(job), 1)
    for (_, target), file, steps in zip(job, files, shares, strict=True):
        with atomic_output(target) as temporary:
            np.save(temporary, torch.cat([file.frames(step) for step in steps]).numpy())


def predict(
    tracker: Tracker,
    files: Files,
    output: PathLike,
    *,
    batch_size: int = 8,
    devices: int = 1,
    accelerator: str = "auto",
) -> list[Path]:
    """Track measurement files, write each estimate `(T, *shape)` to `output/NAME.npy`, and return those paths.

    Files that were measured alike are tracked as one batch, and the batches are shared among the devices.

    Args:
        tracker: Any tracker.
        files: A folder of measurement files, or a list of them.
        output: A folder.
        batch_size: Files a batch, at most.
        devices: GPUs, or CPU processes.
        accelerator: "cpu", "cuda" or "auto".

    Examples:
        >>> predict(pretrained("learned"), "measurements", "estimates", devices=2)  # doctest: +SKIP
    """
    check_count("batch_size", batch_size)
    check_count("devices", devices)
    sources = measurement_files(files)
    targets = [Path(output) / f"{source.stem}.npy" for source in sources]
    if len(set(targets)) < len(targets):
        raise ValueError("files must have different names, since each estimate is named after its file")
    alike: dict[Any, list[tuple[Path, Path]]] = defaultdict(list)
    for source, target in zip(sources, targets, strict=True):
        alike[load_measurements(source).batch_key() or source].append((source, target))
    jobs = [group[i : i + batch_size] for group in alike.values() for i in range(0, len(group), batch_size)]
    share_out(functools.partial(_track, copy.deepcopy(tracker)), jobs, devices, accelerator)  # the copy is moved
    return targets
