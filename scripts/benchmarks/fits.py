"""`fit` on the ring of examples/ring_forcing.py, against ensemble transform Kalman inversion."""

import sys
import time
from typing import Any

import numpy as np

import parlss
from benchmarks.timing import SCRIPTS, Table

sys.path.append(str(SCRIPTS.parent / "examples"))
import ring_forcing as ring

SEEDS, FEW_SEEDS, MEMBERS, MOST_ROUNDS = 20, 9, 80, 30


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


def runs() -> Table:
    """Medians over the seeds: the runs' worth of simulation, and the rounds, to a misfit of 1"""
    data, noise = ring.observations()
    seeds = range(1, FEW_SEEDS + 1)
    kalman = np.array([_kalman(data, noise, np.random.default_rng(seed)) for seed in seeds])
    worth = kalman[:, 2] / (ring.SPINUP + ring.WINDOW)
    fresh, own = np.swapaxes([_as_stepper(data, noise, seed) for seed in seeds], 0, 1)
    rows = {
        "Kalman, by one fresh run": np.c_[kalman[:, 0], worth, worth / (MEMBERS + 1)],
        "fit, by one fresh run": fresh,
        "fit, by its history": own,
    }
    table: Table = [["method", "arrived", "runs", "rounds"]]
    return table + [[name, x[:, 0].sum(), *np.median(x[:, 1:], axis=0)] for name, x in rows.items()]


def _as_stepper(data: Any, noise: Any, seed: int) -> list[Any]:
    """Every step counts, the pilot's too. A run in NumPy judges each point of the search."""
    model = ring.model
    dynamics = model.dynamics(model.parameter_values({}), [], model.objectives)[0]
    calls = []

    def step(u: Any, p: Any, n: int) -> Any:
        calls.append(n)
        states, history = dynamics.replace(parameters=p.F, dt=ring.DT).orbit(u, np.arange(n + 1))
        return states[-1], history

    shapes = dict.fromkeys(model.objectives, model.u0.shape)
    keywords = {"spinup": ring.SPINUP, "derived": model.derived}
    box = parlss.Stepper(step, model.u0, model.params, shapes, ring.DT, **keywords)
    named = dict(zip(("x", "deviation"), np.split(data, 2), strict=True))
    fit = parlss.fit(box, named, noise=noise, prior={"F": ring.PRIOR}, seed=seed)
    set_up = sum(calls) * ring.DT - fit.simulated["plain"]
    forcings = np.transpose([row["params"]["F"] for row in fit.history])
    gaps = ring.windows(forcings, np.random.default_rng(seed)) - data[:, None]
    fresh = (gaps * np.linalg.solve(noise, gaps)).mean(axis=0) <= 1
    found = []
    for has_arrived in (fresh, np.array([row["misfit"] <= 1 for row in fit.history])):
        first = int(has_arrived.argmax()) if has_arrived.any() else len(has_arrived) - 1
        worth = (set_up + fit.history[first]["simulated"]) / (ring.SPINUP + ring.WINDOW)
        found.append([has_arrived.any(), worth, 1 + 2 * first])  # a ring and a trial for each step
    return found


def _error(forcing: Any) -> float:
    return float(np.sqrt(np.mean((forcing - ring.TRUTH) ** 2)))


def _kalman(data: Any, noise: Any, rng: np.random.Generator) -> list[Any]:
    """Each round also runs the ensemble's mean, to see whether it has arrived."""
    start = time.perf_counter()
    members = rng.multivariate_normal(np.full(40, ring.PRIOR[0]), ring.PRIOR[1], MEMBERS).T
    whitening = np.linalg.inv(np.linalg.cholesky(noise))
    for rounds in range(1, MOST_ROUNDS + 1):  # noqa: B007
        centre = members.mean(axis=1, keepdims=True)
        gaps = whitening @ (ring.windows(np.hstack([members, centre]), rng) - data[:, None])
        if has_arrived := np.mean(gaps[:, -1] ** 2) <= 1:
            break
        gap = gaps[:, :-1].mean(axis=1, keepdims=True)
        spread = (gaps[:, :-1] - gap) / np.sqrt(MEMBERS - 1)
        values, vectors = np.linalg.eigh(np.eye(MEMBERS) + spread.T @ spread)
        shift = -vectors / values @ vectors.T @ spread.T @ gap / np.sqrt(MEMBERS - 1)
        members = centre + (members - centre) @ (shift + vectors / np.sqrt(values) @ vectors.T)
    simulated = rounds * (MEMBERS + 1) * (ring.SPINUP + ring.WINDOW)
    return [has_arrived, time.perf_counter() - start, simulated, _error(centre[:, 0])]
