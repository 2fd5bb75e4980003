"""How the sections time their jobs."""

import functools
import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import parlss

PARAMETER = {"lorenz63": "rho", "lorenz96": "F", "ks": "c"}
SCRIPTS = Path(__file__).parents[1]
ENVIRONMENT = dict(os.environ)  # before MPI starts, so that other launches stay apart from it
Table = list[list[Any]]


def fastest(*jobs: Callable[[], Any], rounds: int = 4) -> list[tuple[float, Any]]:
    """Each job's least time, with what it returned then."""
    best = [(np.inf, None)] * len(jobs)
    for _ in range(rounds):
        for i, job in enumerate(jobs):
            start = time.perf_counter()
            value = job()
            best[i] = min(best[i], (time.perf_counter() - start, value), key=lambda pair: pair[0])
    return best


def solver(model: Any, **options: Any) -> Callable[[], parlss.Result]:
    """A job that has already compiled what it needs. It has no check, unless asked."""
    if isinstance(model, str):
        model, options = parlss.builtin(model), {"wrt": PARAMETER[model]} | options
    job = functools.partial(parlss.sensitivity, model, solver="petsc", **{"check": False} | options)
    job()
    return job


def in_new_process(name: str, ranks: int = 1, rounds: int = 3, **options: Any) -> dict[str, float]:
    python = Path(sys.executable)
    launch = [
        python.with_name("mpiexec"),
        "-n",
        str(ranks),
        python,
        SCRIPTS / "benchmark.py",
        "--one",
    ]
    return json.loads(
        subprocess.check_output([*launch, json.dumps([name, rounds, options])], env=ENVIRONMENT)
    )


def one(name: str, rounds: int, options: dict[str, Any]) -> None:
    model = stirred_field(options.pop("size")) if name == "field" else name
    seconds, result = fastest(solver(model, **options), rounds=rounds)[0]
    found = {"seconds": seconds, "mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}
    if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        print(json.dumps(found | {"steps": result.steps}))


def process(*words: Any) -> tuple[float, float]:
    """The seconds and the peak bytes of a whole command."""
    start = time.perf_counter()
    child = subprocess.Popen(
        [str(word) for word in words],
        env=ENVIRONMENT,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, words
    return time.perf_counter() - start, 1024.0 * usage.ru_maxrss


def stirred_field(size: int) -> parlss.Model:
    """Lorenz 63 stirs a diffusing field, so there is one unstable direction at any size."""
    source = np.sin(2 * np.pi * np.arange(size) / 50)

    def f(u: Any, p: Any) -> Any:
        (x, y, z), dye = u[:3], u[3:]
        left = np.roll(dye, 1)
        right = np.roll(dye, -1)
        field = 0.2 * x * (left - right) + left + right - 4 * dye + source * y
        return np.concatenate([[p.sigma * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], field])

    u0 = np.append([1, 1, 20], np.zeros(size))
    return parlss.Model(f, u0, {"sigma": 10}, {"z": lambda u, p: u[2]}, 0.02, spinup=30)
