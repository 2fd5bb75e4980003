"""Runs another program, with no shell, in a directory that also gets its output."""

import contextlib
import io
import os
import shutil
import subprocess
import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import psutil

from parlss.core.errors import InputError

# Left in place, these would make a program that uses MPI try to join our job, and make its own
# mpiexec or srun take itself for one of our tasks.
_LAUNCHER_VARIABLES = (
    "OMPI_COMM",
    "OMPI_UNIVERSE",
    "OMPI_APP",
    "OMPI_NUM_APP",
    "OMPI_FIRST",
    "OMPI_ARGV",
    "OMPI_FILE",
    "OMPI_MCA_ess",
    "OMPI_MCA_orte_",
    "OMPI_MCA_pmix",
    "OMPI_MCA_initial_wdir",
    "OMPI_MCA_num_procs",
    "OMPI_MCA_shmem_RUNTIME",
    "OMPI_MCA_mpi_oversubscribe",
    "PRTE_LAUNCHED",
    "PMI_",
    "PMIX_",
    "HYDI_",
    "MPI_LOCAL",
    "MPIR_CVAR_CH3_INTERFACE_HOSTNAME",
    "SLURM_STEP",
    "SLURM_PROCID",
    "SLURM_LOCALID",
    "SLURM_NODEID",
    "SLURM_GTIDS",
    "SLURM_TASK_PID",
    "SLURM_CPU_BIND",
    "SLURM_PMIX",
    "SLURM_SRUN_COMM",
)
_MARK = "PARLSS_LAUNCH"  # by which a program's descendants are known, even if their parent has gone


def words_of(command: Any, own_files: Sequence[str] = ()) -> list[str]:
    """Check a command, and find its executable, unless that is among the run's own files."""
    if isinstance(command, str | os.PathLike) or not command:
        raise InputError(f"command must be a list, such as ['./solver', '-v'], not {command!r}")
    first, *rest = map(str, command)
    if os.path.normpath(first) in own_files:
        return [os.path.join(os.curdir, os.path.normpath(first)), *rest]
    if not (executable := shutil.which(first)):
        raise InputError(f"cannot run {first!r}: no such executable; check the path")
    return [os.path.abspath(executable), *rest]


def require_scratch(scratch: Any) -> None:
    if scratch is not None and not (os.path.isdir(scratch) and os.access(scratch, os.W_OK)):
        raise InputError(f"scratch {os.fspath(scratch)!r} is not a directory that can be written")


def run_command(words: Sequence[str], folder: Path, timeout: float | None) -> None:
    """Run a command to its end. If it fails, raise a ValueError that says how."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
    environment[_MARK] = uuid.uuid4().hex
    if "SLURM_JOB_ID" in environment:  # our own step holds the cores, and waits
        environment.setdefault("SLURM_OVERLAP", "1")
    with (
        open(folder / "stdout", "wb") as out,
        open(folder / "stderr", "wb") as err,
        subprocess.Popen(
            words, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=out, stderr=err
        ) as process,
    ):
        try:
            status = process.wait(timeout)
        except subprocess.TimeoutExpired:
            raise ValueError(f"timed out after {timeout:g} s") from None
        finally:
            if process.poll() is None:
                _end(psutil.Process(process.pid), environment[_MARK])
    if status:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        raise ValueError(how)


def _end(process: Any, mark: str) -> None:
    """Kill a process that we started, and all that it has started."""
    family = [process, *process.children(recursive=True)]
    for other in psutil.process_iter():
        with contextlib.suppress(psutil.Error):
            if other.create_time() >= process.create_time() and other.environ().get(_MARK) == mark:
                family.append(other)
    for member in family:
        with contextlib.suppress(psutil.NoSuchProcess):
            member.kill()


def last_words(folder: Path) -> str:
    for name, label in (("stderr", "error output"), ("stdout", "output")):
        with open(folder / name, "rb") as file:
            file.seek(max(0, file.seek(0, io.SEEK_END) - 2000))
            if text := file.read().decode(errors="replace").strip():
                return f"its {label} ends:\n{text}"
    return "it printed nothing"
