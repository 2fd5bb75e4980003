"""Starts MPI, and checks it against what the launcher meant to start."""

import os
from dataclasses import dataclass
from typing import Any

from parlss.errors import InputError


@dataclass(frozen=True)
class Launch:
    launcher: str
    tasks: int
    task: int


def launch() -> Launch:
    """What the environment says about how this process was started."""
    env = os.environ
    sources = [
        ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
        ("a PMI launcher, such as MPICH's mpiexec", "PMI_SIZE", "PMI_RANK"),
        ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ]
    # A batch script has SLURM_NTASKS too, yet is one process; only a step has a step's id.
    if "SLURM_STEP_ID" in env or env.get("SLURM_PROCID", "0") != "0":
        sources.append(("srun", "SLURM_NTASKS", "SLURM_PROCID"))
    for launcher, tasks, task in sources:
        if env.get(tasks, "").isdigit():
            index = env.get(task, "")
            return Launch(launcher, int(env[tasks]), int(index) if index.isdigit() else 0)
    return Launch("no launcher", 1, 0)


def mpi() -> Any:
    """mpi4py's MPI module, or None where there is no MPI library."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


def world() -> Any:
    """The communicator of all ranks, or None for one process without MPI."""
    MPI = mpi()
    started = launch()
    if started.tasks > 1 and MPI is None:
        raise InputError(
            f"{started.launcher} started {started.tasks} tasks, but mpi4py finds no MPI library; "
            "load your site's MPI, or install parlss with its `mpich` extra"
        )
    if started.tasks > 1 and MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{started.launcher} started {started.tasks} tasks, but each sees an MPI world of one "
            f"rank: the launcher does not match {MPI.get_vendor()[0]}, which mpi4py uses. Use that "
            "library's own mpiexec, or `srun --mpi=pmix` for Open MPI, `srun --mpi=pmi2` for MPICH"
        )
    return None if MPI is None else MPI.COMM_WORLD
