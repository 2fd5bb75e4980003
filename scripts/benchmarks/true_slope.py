"""The check, and `--response auto` against each of its routes."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import parlss
from benchmarks.solves import TIME
from benchmarks.timing import (
    ENVIRONMENT,
    PARAMETER,
    SCRIPTS,
    Table,
    fastest,
    process,
    solver,
)
from parlss.core.text import measured

sys.path.append(str(SCRIPTS.parent / "tests/support"))
import true_slopes


def check() -> Table:
    """What the check adds to a long warm solve, and to a default one as a whole process"""
    rows: Table = [["model", "steps", "warm s", "share added", "cold s", "seconds added"]]
    for name, parameter in PARAMETER.items():
        long = {"time": 10 * TIME[name], "scheme": "auto"}
        (plain, result), (checked, _) = fastest(
            *(solver(name, check=x, **long) for x in (False, True)), rounds=3
        )
        words = sys.executable, "-m", "parlss", "solve", name, "--wrt", parameter
        runs = [[process(*words, *flag)[0] for flag in (["--no-check"], [])] for _ in range(3)]
        without, whole = np.min(runs, axis=0)
        rows.append([name, result.steps, plain, checked / plain - 1, without, whole - without])
    return rows


def responses() -> Table:
    """What each response gives, with its seconds; an array's is along the first sine"""
    rows: Table = [["case", "T", "shadowing", "full", "auto"]]
    cases = {
        "Lorenz 63, σ": ("lorenz63", 20_000, {"wrt": "sigma"}),
        "Lorenz 96": ("lorenz96", 5000, {"objective": "mean"}),
        "Kuramoto–Sivashinsky, 63 points": (
            parlss.builtin("ks", 63),
            50_000,
            {"objective": "mean"},
        ),
        "one site of Lorenz 96": (true_slopes.one_site(), 3000, {}),
        "a forcing field": (true_slopes.forcing_field(), 20_000, {"objective": "mean"}),
        "forced Lorenz 63": (true_slopes.seasonal(3), 5000, {"wrt": "rho"}),
    }
    for label, (model, duration, options) in cases.items():
        rows.append([label, duration])
        for response, time in (("shadowing", duration), ("full", duration), ("auto", None)):
            result = parlss.sensitivity(model, response=response, time=time, **options)
            rows[-1].append(_first_slope(result))
    return rows


def _first_slope(result: parlss.Result) -> str:
    tables = result.sensitivity, result.stderr, result.trust
    value, error, verdict = (next(iter(next(iter(x.values())).values())) for x in tables)
    along = true_slopes.SINES[:, 0] if np.ndim(value) else 1.0
    slope = measured(np.dot(value, along), float(np.linalg.norm(error * along)))
    return f"{slope} {verdict} {result.seconds['total'] - result.seconds['compile']:.1f} s"


def routes() -> Table:
    """Warm seconds to the tolerance: auto, and each route alone with its settings known"""
    rows: Table = [["case", "auto's route", "auto", "alone", "ratio"]]
    cases = {
        "Lorenz 63, σ to 0.3 %": ("lorenz63", {"wrt": "sigma", "tolerance": 0.003}),
        "Van der Pol": (parlss.builtin("vanderpol"), {}),
        "one site of Lorenz 96": (true_slopes.one_site(), {}),
    }
    for label, (model, options) in cases.items():
        job = solver(model, response="auto", check=True, **options)
        (route, settings), *_ = job().options["routes"].items()
        alone = (
            _differences(model, settings)
            if route == "brute force"
            else solver(model, check=True, **settings)
        )
        (ours, result), (best, found) = fastest(job, alone, rounds=3)
        # As if the route had been run to the tolerance exactly, where its error falls with time.
        errors = found if route == "brute force" else found.stderr
        worst = max(
            errors[j][name] / abs(x)
            for j, row in result.sensitivity.items()
            for name, x in row.items()
        )
        best *= 1.0 if route == "shadowing" else (worst / result.options["tolerance"]) ** 2
        rows.append([label, route, ours, best, ours / best])
    return rows


def _differences(model: parlss.Model, settings: Any) -> Callable[[], Any]:
    """Plain central differences in lanes, at the step and for the time that auto ended with."""
    ((name, by_objective),) = settings.items()
    step, duration = (max(x[key] for x in by_objective.values()) for key in ("step", "brute_time"))
    p = model.parameter_values({})
    dynamics = model.dynamics(p, [], model.objectives)[0].replace(dt=model.dt)
    lanes, batches = dynamics.cost.lanes, 16
    moves = step * np.resize([1, -1], (lanes, 1))
    edges = np.array([0, 1000, 1000 + round(2 * duration / model.dt / lanes / batches)])

    def run() -> Any:
        starts = model.u0 + np.random.default_rng(0).normal(size=(batches, lanes, model.u0.size))
        means = np.vstack([dynamics.orbits(u, p + moves, edges)[1][-1] for u in starts])
        slopes = (means[::2] - means[1::2]) / (2 * step)
        errors = slopes.std(axis=0, ddof=1) / np.sqrt(len(slopes))
        return {j: {name: x} for j, x in zip(model.objectives, errors, strict=True)}

    return run


def gradient() -> Table:
    """All 63 forcings of Kuramoto–Sivashinsky by auto, against plain C with its step known"""
    sine = true_slopes.SINES[:, 0]
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "lanes"
        flags = ["-O3", "-march=native", "-ffast-math"]
        subprocess.run(["cc", *flags, SCRIPTS / "lanes.c", "-lm", "-o", program], check=True)
        job = solver(true_slopes.forcing_field(), response="auto")
        (theirs, _), (ours, result) = fastest(lambda: process(program), job, rounds=2)
    slope = result.sensitivity["mean"]["a"] @ sine
    error = np.linalg.norm(result.stderr["mean"]["a"] * sine)
    return [
        ["C s", "auto s", "ratio", "first sine", "±"],
        [theirs, ours, ours / theirs, slope, error],
    ]


def auto_ranks() -> Table:
    """Whole processes of auto on Lorenz 96: two ranks, against two single ones at once"""
    python = Path(sys.executable)

    def seconds(ranks: int, tolerance: float) -> float:
        words = ["-m", "parlss", "solve", "lorenz96", "--response", "auto", "--json"]
        words += ["--objective", "mean", "--budget", "600", "--tolerance", str(tolerance)]
        launch = [python.with_name("mpiexec"), "-n", str(ranks), python]
        return json.loads(subprocess.check_output([*launch, *words], env=ENVIRONMENT))["seconds"][
            "total"
        ]

    runs = []
    for _ in range(2):
        with ThreadPoolExecutor() as pool:
            both = max(pool.map(seconds, [1, 1], [0.004, 0.004]))
        runs.append([both / 2, seconds(2, 0.004)])
    apart, together = np.min(runs, axis=0)
    return [["half of two at once s", "two ranks s", "share"], [apart, together, apart / together]]
