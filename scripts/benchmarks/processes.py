"""Whole processes, with their imports and their compiling."""

import functools
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import baseline
import numpy as np

from benchmarks.timing import (
    ENVIRONMENT,
    PARAMETER,
    SCRIPTS,
    Table,
    fastest,
    in_new_process,
    process,
)

TINY = 200  # steps


def length() -> Table:
    """Growth with T; memory is the whole process's peak"""
    rows: Table = [["model", "steps", "seconds", "MB", "MB under full"]]
    for name, times in {"lorenz63": (1e3, 1e4, 1e5), "lorenz96": (500, 5000)}.items():
        for duration in times:
            found = in_new_process(name, time=duration)
            full = in_new_process(name, rounds=1, time=duration, response="full")
            rows.append([name, found["steps"], found["seconds"], found["mb"], full["mb"]])
    return rows


def startup() -> Table:
    """The paper's case as a whole process"""
    script = SCRIPTS / "run"
    jobs = (
        functools.partial(subprocess.check_output, [script, "-n", n], env=ENVIRONMENT) for n in "12"
    )
    return [["ranks", "seconds"], *([n, x[0]] for n, x in zip((1, 2), fastest(*jobs), strict=True))]


def cold() -> Table:
    """Whole processes against the baseline's, and the same less those of tiny runs"""
    rows: Table = [
        [
            "model",
            "scheme",
            "solver",
            "steps",
            "seconds",
            "ratio",
            "less a tiny run",
            "bytes per step",
        ]
    ]
    # SuperLU cannot factor all those steps of Lorenz 96, so its time is scaled up from fewer.
    for name, (steps, fewer) in {"lorenz63": (10**6, 10**6), "lorenz96": (50_000, 10_000)}.items():
        tiny, whole = (
            min(process(sys.executable, baseline.__file__, name, n)[0] for _ in range(2))
            for n in (TINY, fewer)
        )
        theirs = (whole - tiny) * (steps - TINY) / (fewer - TINY)
        for scheme, back_end in (
            ("trapezoid", "petsc"),
            ("trapezoid", "direct"),
            ("shooting", "petsc"),
        ):
            words = [sys.executable, "-m", "parlss", "solve", name, "--wrt", PARAMETER[name]]
            words += ["--scheme", scheme, "--solver", back_end, "--no-check", "--time"]
            runs = [[process(*words, n / 100) for n in (TINY, steps)] for _ in range(2)]
            least = np.min(runs, axis=0)
            more, memory = least[1] - least[0]
            figures = [least[1, 0], (theirs + tiny) / least[1, 0], theirs / more, memory / steps]
            rows.append([name, scheme, back_end, steps, *figures])
    return rows


def cold_ranks() -> Table:
    """Whole processes on Lorenz 96: two ranks, and two independent processes of half the work"""
    rows: Table = [["axis", "two independent s", "two ranks s", "share"]]
    python = Path(sys.executable)

    def solve(ranks: int, duration: float, count: int) -> float:
        words = ("-m", "parlss", "solve", "lorenz96", "--time", duration, "--trajectories", count)
        return process(python.with_name("mpiexec"), "-n", ranks, python, *words)[0]

    cases = {"short time": (6000, 1), "time": (16_000, 1), "trajectories": (2000, 8)}
    for axis, (duration, count) in cases.items():
        half = (1, duration / 2, 1) if count == 1 else (1, duration, count // 2)
        runs = []
        for _ in range(4):
            with ThreadPoolExecutor() as pool:
                apart = max(pool.map(lambda job: solve(*job), [half, half]))
            runs.append([apart, solve(2, duration, count)])
        apart, together = np.min(runs, axis=0)
        rows.append([axis, apart, together, apart / together])
    return rows
