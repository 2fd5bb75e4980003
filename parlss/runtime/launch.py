"""Starts MPI, and checks it against what the launcher meant to start."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from parlss.core.errors import InputError

# The step ids from here on are SLURM's own, such as that of the shell that salloc starts.
SPECIAL_STEPS = 0xFFFFFFF0
# Variables of launchers that do not say how many tasks they started, in a way that we know.
OTHER_LAUNCHERS = (
    "PMI_",
    "PMIX_RANK",
    "PALS_",
    "ALPS_APP",
    "FLUX_TASK",
    "JSM_",
    "MV2_COMM",
    "MP_CHILD",
)


@dataclass(frozen=True)
class Launch:
    launcher: str
    tasks: int
    task: int


def launch() -> Launch:
    """Read from the environment how this process was started."""
    env = os.environ
    sources = [
        ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
        ("a PMI launcher, such as MPICH's mpiexec", "PMI_SIZE", "PMI_RANK"),
    ]
    step = env.get("SLURM_STEP_ID", "")
    is_shell = bool(step) and not (step.isdigit() and int(step) < SPECIAL_STEPS)
    if not is_shell:
        sources.append(("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"))
    # A batch script has SLURM_NTASKS too, yet is one process; only a step has a step's id.
    if (step and not is_shell) or env.get("SLURM_PROCID", "0") != "0":
        sources.append(("srun", "SLURM_NTASKS", "SLURM_PROCID"))
    for launcher, tasks, task in sources:
        if env.get(tasks, "").isdigit():
            index = env.get(task, "")
            return Launch(launcher, int(env[tasks]), int(index) if index.isdigit() else 0)
    return Launch("no launcher", 1, 0)


def mpi() -> Any:
    """Start MPI and give mpi4py's module, or give None where there is no MPI library."""
    if started_mpi():
        return started_mpi()
    # Inside a step, Open MPI takes even one process for a task of srun's, and aborts.
    hidden = {k: x for k, x in os.environ.items() if k.startswith("SLURM_") and _is_alone()}
    for name in hidden:
        del os.environ[name]
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    finally:
        os.environ.update(hidden)
    return MPI


def started_mpi() -> Any:
    """Give mpi4py's module if something has already started MPI, and otherwise None."""
    return sys.modules.get("mpi4py.MPI")


def _is_alone() -> bool:
    is_launched = any(name.startswith(OTHER_LAUNCHERS) for name in os.environ)
    return launch().tasks == 1 and not is_launched


def world() -> Any:
    """Give the communicator of all ranks, or None for a lone process that has not started MPI."""
    if not started_mpi() and _is_alone():
        return None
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
