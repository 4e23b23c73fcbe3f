"""Sharing work among devices through Lightning."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning import Fabric
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch.multiprocessing import ProcessRaisedException

from torch_sparse_kf import Tracker, evaluation, running
from torch_sparse_kf._checks import check_count
from torch_sparse_kf._files import PathLike
from torch_sparse_kf._launch import launched
from unrolled.training.batches import Files, measurement_files

_Work = Callable[[Any, torch.device], object]


def accelerator_for(accelerator: str, devices: int) -> str:
    """A Mac has one GPU, which Lightning would pick for "auto" even when several devices are asked for."""
    check_count("devices", devices)
    if devices == 1:
        return accelerator
    if accelerator == "mps" or (accelerator == "gpu" and MPSAccelerator.is_available()):
        raise ValueError(f"mps is one device, but devices is {devices}; take 1, or the cpu for several processes")
    return "cpu" if accelerator == "auto" and MPSAccelerator.is_available() else accelerator


def placement(accelerator: str, devices: int, *plugins: Any) -> dict[str, Any]:
    """A Trainer's arguments for the processes that torchrun or srun started, or else for `devices` of its own."""
    if (launch := launched()) is None:
        strategy = "ddp_spawn_find_unused_parameters_true" if devices > 1 else "auto"
        where = {"accelerator": accelerator_for(accelerator, devices), "devices": devices}
        return where | {"strategy": strategy, "plugins": [*plugins, LightningEnvironment()]}
    if launch.processes % launch.nodes or devices not in (1, each := launch.processes // launch.nodes):
        raise ValueError(
            f"{launch.processes} processes were started on {launch.nodes} nodes, but devices is {devices};"
            " start one process for each device, equally many on each node"
        )
    if "SLURM_NTASKS" in os.environ:  # srun leaves this out after --ntasks alone, and Lightning insists on it
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", str(each))
    where = {"accelerator": accelerator_for(accelerator, launch.processes), "devices": each, "num_nodes": launch.nodes}
    return where | {"strategy": "ddp_find_unused_parameters_true", "plugins": list(plugins)}


def share_out(work: _Work, jobs: Sequence[Any], devices: int, accelerator: str) -> None:
    """Call `work(job, device)` once for each job. With several devices each gets a process, so both must pickle."""
    devices = min(devices, len(jobs))
    where = {"accelerator": accelerator_for(accelerator, devices), "strategy": "ddp_spawn" if devices > 1 else "auto"}
    with quiet_lightning():  # without the plugin, it would take its ranks from a SLURM job around it
        Fabric(**where, devices=devices, plugins=LightningEnvironment()).launch(_own_share, work, jobs)  # type: ignore[arg-type]


@torch.no_grad()
def _own_share(fabric: Fabric, work: _Work, jobs: Sequence[Any]) -> None:
    fabric.barrier()  # the first process hosts the others' meeting, so it must not end before they have come
    for job in jobs[fabric.global_rank :: fabric.world_size]:
        work(job, fabric.device)


@contextlib.contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners and its advice about deliberate choices, and put a process's failure in one line."""
    with warnings.catch_warnings(), contextlib.ExitStack() as restore:
        warnings.filterwarnings("ignore", module=r"lightning\.")
        for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric")):
            restore.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        try:
            yield
        except ProcessRaisedException as error:  # another process's traceback, as text
            raise ChildProcessError(error.msg.strip().splitlines()[-1]) from error


def predict(
    tracker: Tracker,
    files: Files,
    output: PathLike,
    *,
    batch_size: int = 8,
    devices: int = 1,
    accelerator: str = "auto",
    std: PathLike | None = None,
    resume: bool = False,
) -> list[Path]:
    """Track measurement files, write each estimate `(T, *shape)` to `output/NAME.npy`, and return those paths.

    This is `track_files`, with its batches shared among devices. If files fail, it raises once the others are done.

    Args:
        tracker: Any tracker.
        files: A folder of measurement files, or a list of them.
        output: A folder.
        batch_size: Files a batch, at most.
        devices: GPUs, or CPU processes.
        accelerator: "cpu", "cuda" or "auto".
        std: A folder for the error bars.
        resume: Skip the files that an earlier call finished with the same tracker. Under torchrun or srun, whose
            processes share the files, that is always so.

    Examples:
        >>> predict(pretrained("learned"), "measurements", "estimates", devices=2)  # doctest: +SKIP
    """
    is_launched = launched() is not None
    device = "cuda" if is_launched and accelerator != "cpu" and torch.cuda.is_available() else "cpu"
    candidate = evaluation.Candidate(tracker, digest=repr(tracker) if resume or is_launched else None)
    settings, paths = running.Settings(filter=candidate, device=device), measurement_files(files)
    sharing: dict[str, Any] = {"devices": devices, "share_out": functools.partial(share_out, accelerator=accelerator)}
    outcomes = running.track_files(paths, output, settings, std=std, batch_size=batch_size, **sharing)
    for outcome in outcomes:
        for warning in outcome.warnings:
            warnings.warn(f"{outcome.source}: {warning}", stacklevel=2)
    if failures := [f"{outcome.source}: {outcome.error}" for outcome in outcomes if outcome.error]:
        raise ValueError(f"{len(failures)} of {len(outcomes)} files failed. {'; '.join(failures)}")
    return [outcome.output for outcome in outcomes]
