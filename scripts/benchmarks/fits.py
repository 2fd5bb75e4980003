"""`fit` on the ring of examples/ring_forcing.py, against ensemble transform Kalman inversion."""

import sys
import time
from typing import Any

import numpy as np

from benchmarks.rivals import kalman
from benchmarks.timing import SCRIPTS, Table

sys.path.append(str(SCRIPTS.parent / "examples"))
import ring_forcing as ring

SEEDS, MOST_ROUNDS = 20, 30


def calibration() -> Table:
    """Means over the seeds: warm seconds and simulated time until the misfit is 1"""
    data, noise = ring.observations()
    ring.calibrate(data, noise)
    rows: dict[str, list[Any]] = {"Kalman": [], "fit, to a misfit of 1": [], "fit, to its end": []}
    routes = set()
    for seed in range(1, SEEDS + 1):
        rows["Kalman"].append(_kalman(data, noise, np.random.default_rng(seed)))
        start = time.perf_counter()
        fit = ring.calibrate(data, noise, seed=seed)
        seconds = time.perf_counter() - start
        first = next((x for x in fit.history if x["misfit"] <= 1), fit.history[-1])
        routes |= {x["route"] for x in fit.history[1:]}
        rows["fit, to a misfit of 1"].append(
            [first["misfit"] <= 1, first["seconds"], first["simulated"], np.nan]
        )
        simulated = sum(fit.simulated.values())
        rows["fit, to its end"].append(
            [fit.misfit <= 1, seconds, simulated, _error(fit.params["F"])]
        )
    table: Table = [["method", "arrived", "seconds", "simulated", "forcing off by", "times sooner"]]
    for name, runs in rows.items():
        arrived, *means = np.mean(runs, axis=0)
        sooner = np.mean(rows["Kalman"], axis=0)[1] / means[0]
        table.append([name, round(SEEDS * arrived), *means, sooner])
    return [*table, ["slopes by", ", ".join(sorted(routes)), "", "", "", ""]]


def _error(forcing: Any) -> float:
    return float(np.sqrt(np.mean((forcing - ring.TRUTH) ** 2)))


def _kalman(data: Any, noise: Any, rng: np.random.Generator) -> list[Any]:
    """Invert with runs in NumPy, until one more run, at the ensemble's mean, has arrived."""
    start = time.perf_counter()
    root = np.linalg.cholesky(ring.PRIOR[1])
    whitening = np.linalg.inv(np.linalg.cholesky(noise))

    def residuals(points: Any) -> Any:
        return (ring.windows((ring.PRIOR[0] + points @ root.T).T, rng).T - data) @ whitening.T

    runs = 0

    def judge(points: Any) -> Any:
        nonlocal runs
        runs += len(points) + 1
        found = residuals(np.vstack([points, points.mean(axis=0)]))
        verdicts.append(np.mean(found[-1] ** 2) <= 1)
        return found[:-1]

    verdicts: list[bool] = []
    centres = [np.zeros(len(root))]
    for centre in kalman(judge, len(root), rng):
        if verdicts[-1] or len(verdicts) == MOST_ROUNDS:
            break
        centres.append(centre)
    error = _error(ring.PRIOR[0] + root @ centres[-1])
    return [verdicts[-1], time.perf_counter() - start, runs * (ring.SPINUP + ring.WINDOW), error]
