"""Whether torchrun or SLURM's srun started this process as one of several."""

import os
from typing import NamedTuple


class Launch(NamedTuple):
    """This process's place among all that were started together."""

    processes: int
    nodes: int
    local_rank: int
    rank: int


def launched() -> Launch | None:
    """`None` for a process on its own, as in the shell of a SLURM job, however many tasks that job has room for."""
    env = os.environ
    if "TORCHELASTIC_RUN_ID" in env:
        processes = int(env["WORLD_SIZE"])
        launch = Launch(processes, processes // int(env["LOCAL_WORLD_SIZE"]), int(env["LOCAL_RANK"]), int(env["RANK"]))
    elif "SLURM_PROCID" in env and ({"SLURM_STEP_ID", "MASTER_ADDR"} & env.keys() or env["SLURM_PROCID"] != "0"):
        processes = int(env.get("SLURM_STEP_NUM_TASKS", env.get("SLURM_NTASKS", 1)))
        nodes = int(env.get("SLURM_STEP_NUM_NODES", env.get("SLURM_NNODES", 1)))
        is_shell = env.get("SLURM_JOB_NAME") in ("bash", "interactive")
        launch = Launch(1 if is_shell else processes, nodes, int(env.get("SLURM_LOCALID", 0)), int(env["SLURM_PROCID"]))
    else:
        return None
    return launch if launch.processes > 1 else None
