"""Plain runs: replicas against C, and a `Simulation`'s runs against a loop and on two workers."""

import functools
import subprocess
import tempfile
import time
import zlib
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import lfilter

import parlss
from benchmarks.timing import SCRIPTS, Table, fastest

SEEDS, NOISE, LENGTH = 200, 10.0, 2000


def replicas() -> Table:
    """Nanoseconds for a step of one replica of Lorenz 96, with its mean, against plain C"""
    ring = parlss.builtin("lorenz96")
    parts = ring.f, ring.u0, ring.params, {"mean": lambda u, p: u.mean()}
    models = {
        "ring.c": parlss.Model(*parts, dt=0.01),
        "noisy_ring.c": parlss.Model(*parts, dt=0.005, diffusion=lambda u, p: 0.5),
    }
    rows: Table = [["yardstick", "C", "parlss", "ratio"]]
    for name, model in models.items():
        p = model.parameter_values({})
        dynamics = model.dynamics(p, [], model.objectives)[0].replace(dt=model.dt)
        count = dynamics.cost.lanes
        edges = 10_000 * np.arange(21)
        starts = np.tile(model.u0, (count, 1))
        job = functools.partial(dynamics.orbits, starts, np.tile(p, (count, 1)), edges)
        times = [(_in_c(name), 1e9 * fastest(job)[0][0] / count / edges[-1]) for _ in range(3)]
        theirs, ours = np.min(times, axis=0)
        rows.append([name, theirs, ours, ours / theirs])
    return rows


def _in_c(name: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "yardstick"
        flags = ["-O3", "-march=native", "-ffp-contract=fast"]
        subprocess.run(["cc", *flags, SCRIPTS / name, "-lm", "-o", program], check=True)
        return float(subprocess.check_output([program], text=True).split()[0])


def _like_chaos(p: Any, seed: int, time: int = LENGTH) -> dict[str, Any]:
    """Its mean is 3a, and any change of a gives other noise, of deviation p.noise / √time."""
    kicks = np.random.default_rng([seed, zlib.crc32(repr(p.a).encode())]).standard_normal(time)
    return {"x": 3 * p.a + lfilter([0.2 * p.noise], [1, -0.8], kicks, zi=[5 * p.noise])[0]}


def loop() -> Table:
    """A Simulation's error, over that of two runs of as much time across the same span"""
    rows: Table = [["what ends it", "length", "span", "ratio", "covered"]]
    cases = {"12 runs": (NOISE, 12), "40 runs": (NOISE, 40), "the tolerance": (NOISE / 5, None)}
    for label, (noise, runs) in cases.items():
        for length in ("fixed", "chosen"):
            found = [_against_two_runs(noise, runs, length, seed) for seed in range(SEEDS)]
            span, square, covered = np.mean(found, axis=0)
            rows.append([label, length, span, np.sqrt(square), covered])
    return rows


def _against_two_runs(noise: float, runs: int | None, length: str, seed: int) -> list[float]:
    times = []

    def run(p: Any, seed: int, time: int = LENGTH) -> dict[str, Any]:
        times.append(time)
        return _like_chaos(p, seed, time)

    own = run if length == "chosen" else lambda p, seed: run(p, seed)
    model = parlss.Simulation(own, {"a": 1.0, "noise": noise})
    result = parlss.sensitivity(model, wrt="a", runs=runs, seed=seed)
    miss, span = result.sensitivity["x"]["a"] - 3, result.span["x"]["a"]
    is_covered = abs(miss) < 2 * result.stderr["x"]["a"]
    return [span, (miss * span / noise) ** 2 * sum(times), is_covered]


def _seconds_of(seed: int) -> float:
    return float(np.random.default_rng(seed).uniform(0.1, 1.0))


def _uneven(log: Path, p: Any, seed: int) -> dict[str, Any]:
    seconds = _seconds_of(seed + zlib.crc32(repr(p.a).encode()))
    time.sleep(seconds)
    with log.open("a") as file:
        print(seconds, file=file)
    return _like_chaos(p, seed)


def workers() -> Table:
    """The share of a whole call for which two processes are busy, with runs of 0.1 to 1 s"""
    rows: Table = [["call", "runs", "busy"]]
    calls = {
        "sensitivity": parlss.sensitivity,
        "fit": functools.partial(parlss.fit, data={"x": 5.0}, noise=0.02),
    }
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(2) as pool:
        for name, call in calls.items():
            log = Path(folder) / name
            model = parlss.Simulation(functools.partial(_uneven, log), {"a": 1.0, "noise": 2.0})
            start = time.perf_counter()
            call(model, wrt="a", executor=pool)
            seconds = time.perf_counter() - start
            rows.append([name, len(np.loadtxt(log)), np.loadtxt(log).sum() / 2 / seconds])
    return rows
