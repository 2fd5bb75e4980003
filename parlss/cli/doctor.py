"""Say which MPI, PETSc and launcher are in use, and whether they work together."""

import argparse
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from parlss.api.sensitivity import sensitivity
from parlss.cli.output import Output
from parlss.core.errors import ComputationError, ParlssError
from parlss.core.text import table
from parlss.runtime.launch import launch, mpi
from parlss.shadowing.kkt import petsc
from parlss.version import __version__

# What `mpiexec --version` prints, for each family of MPI libraries.
_FAMILIES = {"Open MPI": ("Open MPI", "OpenRTE", "PRRTE"), "MPICH": ("HYDRA", "Intel")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


@dataclass
class _Report:
    found: dict[str, str] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        return {**self.found, "problems": self.problems}

    def __str__(self) -> str:
        return table(
            [*self.found.items(), ("verdict", "PROBLEMS" if self.problems else "all well")]
        )


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    report = _Report()
    MPI = mpi()
    started = launch()
    report.found["parlss"] = f"{__version__} on {sys.executable}"
    report.found["mpi"] = "none: one process only; install the `mpich` extra for more"
    if MPI:
        vendor, number = MPI.get_vendor()
        report.found["mpi"] = (
            f"{vendor} {'.'.join(map(str, number))}, a world of {MPI.COMM_WORLD.size}"
        )
    noun = "tasks" if started.tasks > 1 else "task"
    report.found["launch"] = f"{started.tasks} {noun} by {started.launcher}"
    _check_launcher(report, MPI, matters=started.tasks == 1)
    report.found["petsc"] = "not installed: the solver is `direct`; the `petsc` extra adds it"
    try:
        result = sensitivity("lorenz63", time=100, wrt="z0")
        answer = result.sensitivity["z"]["z0"]
        report.found["test solve"] = (
            f"{answer:.4f} for an exact 1, by {result.solver['backend']} on {result.ranks}"
        )
        if abs(answer - 1) > 0.01:
            report.problems.append("the test solve is wrong; reinstall parlss")
        if "petsc" in result.versions:
            report.found["petsc"] = (
                f"{result.versions['petsc']}, indices up to {petsc.largest_index():.1e}"
            )
    except ParlssError as error:
        report.problems.append(str(error))
        if petsc.is_installed():
            report.found["petsc"] = "installed, but not tested"
    _check_libraries(report)
    output.show(report)
    if report.problems:
        raise ComputationError("; ".join(report.problems))


def _check_launcher(report: _Report, MPI: Any, matters: bool) -> None:
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    launcher = shutil.which("mpiexec", path=path)
    if launcher is None:
        report.found["mpiexec"] = "none on the PATH"
        return
    family = _family(launcher)
    report.found["mpiexec"] = f"{launcher} ({family or 'unknown kind'})"
    ours = MPI and ("Open MPI" if MPI.get_vendor()[0] == "Open MPI" else "MPICH")
    if matters and ours and family and family != ours:
        report.problems.append(
            f"{launcher} belongs to {family}, but mpi4py uses {MPI.get_vendor()[0]}; put that "
            "library's mpiexec first on the PATH"
        )
    other = shutil.which("mpiexec")
    if other and other != launcher and _family(other) != family:
        report.found["not this one"] = f"{other}, first on the PATH, is of another MPI"


def _family(launcher: str) -> str | None:
    # Inside a job, Open MPI's launcher refuses to run at all.
    env = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_", "PMI"))}
    try:
        done = subprocess.run(
            [launcher, "--version"], capture_output=True, text=True, timeout=20, env=env
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    text = done.stdout + done.stderr
    return next((name for name, signs in _FAMILIES.items() if any(s in text for s in signs)), None)


def _check_libraries(report: _Report) -> None:
    """Report a problem if PETSc and mpi4py have loaded different MPI libraries."""
    if not hasattr(psutil.Process, "memory_maps"):
        return
    paths = {Path(mapping.path) for mapping in psutil.Process().memory_maps()}
    loaded = sorted(str(p) for p in paths if p.name.startswith(("libmpi.so", "libmpich.so")))
    if loaded:
        report.found["mpi library"] = ", ".join(loaded)
    if len(loaded) > 1:
        report.problems.append("PETSc and mpi4py use different MPI libraries; build both on one")
