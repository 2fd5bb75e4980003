"""Wraps a program that reads and writes files as the step function of a `Stepper`."""

import contextlib
import io
import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError, InputError
from parlss.core.layout import Parameters
from parlss.core.nesting import flattened, plan_of
from parlss.core.values import positive
from parlss.runtime.signals import require_no_signal

# Left in place, these would make a program that uses MPI try to join our job, and make its own
# mpiexec or srun take itself for one of our tasks.
_LAUNCHER_VARIABLES = tuple(
    [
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
    ]
)
SIGNAL_DELAY = 1.0  # seconds by which a job's signal may reach the program before it reaches us


def external(
    command: Sequence[str | os.PathLike[str]],
    *,
    timeout: float | None = None,
    scratch: str | os.PathLike[str] | None = None,
    forced: bool = False,
) -> Callable[..., tuple[Array, Array]]:
    """A step function that runs `command`, with no shell, in a new directory each time.

    The program reads `state.txt`, `params.txt`, `steps.txt` and `time.txt`, and writes
    `new_state.txt` and `history.txt`. `timeout` is in seconds per run. The directories are made
    under `scratch`. Pass `forced=True` if the equations depend on the time.
    """
    if isinstance(command, str | os.PathLike) or not command:
        raise InputError(f"command must be a list, such as ['./solver', '-v'], not {command!r}")
    program = shutil.which(command[0])
    if program is None:
        raise InputError(
            f"cannot run {os.fspath(command[0])!r}: no such executable; check the path"
        )
    if scratch is not None and not os.access(scratch, os.W_OK):
        raise InputError(f"scratch {os.fspath(scratch)!r} is not a directory that can be written")
    words = [os.path.abspath(program), *map(str, command[1:])]
    limit = None if timeout is None else positive("timeout", timeout)

    def step_from(u: Array, p: Parameters, n: int, t: float) -> tuple[Array, Array]:
        return _call(words, limit, scratch, u, p, n, t)

    def step(u: Array, p: Parameters, n: int) -> tuple[Array, Array]:
        return step_from(u, p, n, 0.0)

    chosen: Any = step_from if forced else step
    chosen.__name__ = Path(program).name
    return chosen


def _call(
    words: list[str], limit: float | None, scratch: Any, u: Array, p: Parameters, n: int, t: float
) -> tuple[Array, Array]:
    with tempfile.TemporaryDirectory(prefix="parlss-", dir=scratch) as name:
        folder = Path(name)
        values = [x for value in p for x in flattened(plan_of(value), value).tolist()]
        inputs = {
            "state": u.ravel().tolist(),
            "params": values,
            "steps": [int(n)],
            "time": [float(t)],
        }
        for stem, numbers in inputs.items():
            (folder / f"{stem}.txt").write_text("".join(f"{x!r}\n" for x in numbers))
        try:
            _run(words, folder, limit)
            state = _read(folder / "new_state.txt")
            if not all_finite(state):
                raise ValueError("wrote NaN or infinity in new_state.txt")
            history = _read(folder / "history.txt")
            if state.size != u.size or history.size % n:
                raise ValueError(
                    f"wrote {state.size} state values and {history.size} history values, "
                    f"for {u.size} variables and {n} steps"
                )
        except (OSError, ValueError) as error:
            require_no_signal(SIGNAL_DELAY)  # SLURM signals every process of a step
            raise ComputationError(f"{words[0]} {error}; {_last_words(folder)}") from None
    return state, history.reshape(n, -1)


def _run(words: list[str], folder: Path, timeout: float | None) -> None:
    environment = {k: v for k, v in os.environ.items() if not k.startswith(_LAUNCHER_VARIABLES)}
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
            if process.poll() is None:  # a wrapper script may have started the real program
                for member in [*psutil.Process(process.pid).children(recursive=True), process]:
                    with contextlib.suppress(psutil.NoSuchProcess):
                        member.kill()
    if status:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        raise ValueError(how)


def _read(path: Path) -> Array:
    if not path.exists():
        raise ValueError(f"did not write {path.name}")
    text = re.sub(r"(?<=[\d.])[dD](?=[-+\d])", "e", path.read_text(errors="replace"))
    try:
        numbers = np.array(re.sub("#.*", "", text).split(), dtype=float)
    except ValueError as error:
        raise ValueError(f"wrote more than numbers and spaces in {path.name} ({error})") from None
    return numbers


def _last_words(folder: Path) -> str:
    for name, label in (("stderr", "error output"), ("stdout", "output")):
        with open(folder / name, "rb") as file:
            file.seek(max(0, file.seek(0, io.SEEK_END) - 2000))
            if text := file.read().decode(errors="replace").strip():
                return f"its {label} ends:\n{text}"
    return "it printed nothing"
