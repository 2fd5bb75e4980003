"""Counts the runs and rounds that `fit` and its rivals need. It takes the `benchmarks` extra.

The problems follow Gjini, Morzfeld, Dunbar and Schneider (arXiv:2511.15853): find a ring's forcing
from the means and deviations of one window. An estimate has arrived once a fresh run there matches.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import parlss
from benchmarks import rivals
from benchmarks.fits import ring
from benchmarks.timing import Table

SEEDS, BUDGET, TRIES = 9, 15, 16
EDGES = np.array([0, ring.SPINUP, ring.SPINUP + ring.WINDOW]) * round(1 / ring.DT)
PLACES = np.linspace(-5, 5, 100)[:, None]
RIVALS = {
    "one regression": rivals.regression,
    "Kalman inversion": rivals.kalman,
    "DFO-LS": rivals.dfo_ls,
    "CMA-ES": rivals.cma_es,
}


class Ended(Exception):
    """A rival has arrived, or has used up its runs."""


@dataclass
class Calibration:
    forcing: Callable[[Any], Any]  # at each site, from the parameters
    truth: Any
    prior: tuple[Any, Any]  # the mean and the covariance
    misfit: float  # that counts as having arrived
    observed: tuple[Any, Any] | None = None  # the data and their covariance; else they are made

    def __post_init__(self) -> None:
        forcing = self.forcing(self.truth)
        self.u0 = 2 + 3 * np.sin(np.arange(len(forcing)) ** 2)
        moments = {"x": lambda u, p: u, "square": lambda u, p: u * u}
        model = parlss.Model(ring.model.f, self.u0, {"F": forcing}, moments, ring.DT)
        self.dynamics = model.dynamics(forcing, [], model.objectives)[0]
        if not self.observed:
            found = self.windows([self.truth] * (20 * len(forcing)), np.random.default_rng(0))
            self.observed = found[0], 2 * np.cov(found[1:].T)
        self.data, self.noise = self.observed
        self.whitening = np.linalg.inv(np.linalg.cholesky(self.noise))

    def windows(self, points: Any, rng: np.random.Generator) -> Any:
        forcings = np.array([self.forcing(point) for point in points])
        lanes = self.dynamics.cost.lanes
        found = []
        for batch in np.split(forcings, range(lanes, len(forcings), lanes)):
            starts = rng.normal(2, 3, batch.shape)
            first, second = np.hsplit(self.dynamics.orbits(starts, batch, EDGES)[1][1], 2)
            found.append(np.hstack([first, np.sqrt(np.maximum(second - first**2, 0.0))]))
        return np.vstack(found)

    def residuals(self, points: Any, rng: np.random.Generator) -> Any:
        """A run that blows up counts as very far off."""
        gaps = (self.windows(points, rng) - self.data) @ self.whitening.T
        return np.clip(np.nan_to_num(gaps, nan=100.0), -1000.0, 1000.0)

    def has_arrived(self, residuals: Any) -> bool:
        return bool(np.mean(residuals**2) <= self.misfit**2)


def network(w: Any) -> Any:
    return 8 + 6 * (np.tanh(PLACES * w[:20] + w[20:40]) @ w[40:60] + w[60])


def problems() -> dict[str, Calibration]:
    rng = np.random.default_rng(7)
    weights = np.append(rng.normal(size=40), rng.normal(size=21) / 6)
    weak = np.random.default_rng(0).normal(size=61) / 10, np.eye(61)
    by_site = np.full(40, ring.PRIOR[0]), ring.PRIOR[1]
    return {
        "a forcing for each site": Calibration(
            lambda F: F, ring.TRUTH, by_site, 1.0, ring.observations()
        ),
        "a network, weak prior": Calibration(network, weights, weak, 1.2),
    }


def runs() -> Table:
    """Medians over the seeds: the runs' worth of simulation, and the rounds, until it arrives"""
    table: Table = [["problem", "method", "arrived", "runs", "rounds"]]
    for name, problem in problems().items():
        found = {"fit": [_by_fit(problem, seed) for seed in range(1, SEEDS + 1)]}
        for method, rival in RIVALS.items():
            found[method] = [_by_rival(problem, rival, seed) for seed in range(1, SEEDS + 1)]
        for method, rows in found.items():
            arrived = np.isfinite(rows)[:, 0].sum()
            table.append([name, method, arrived, *np.median(rows, axis=0)])
    return table


def _by_rival(problem: Calibration, rival: Callable[..., Any], seed: int) -> list[float]:
    rng = np.random.default_rng(seed)
    mean, root = problem.prior[0], np.linalg.cholesky(problem.prior[1])
    counts = np.zeros(2)

    def judge(residuals: Any) -> None:
        if problem.has_arrived(residuals):
            raise Ended

    def run(points: Any) -> Any:
        counts[:] += len(points), 1
        if counts[0] >= rivals.MOST_RUNS:
            counts[:] = np.inf
            raise Ended
        residuals = problem.residuals(mean + points @ root.T, rng)
        if len(points) == 1:  # a method that makes one run at a time is judged by those
            judge(residuals)
        return residuals

    with contextlib.suppress(Ended):
        for estimate in rival(run, len(mean), rng):
            judge(problem.residuals([mean + root @ estimate], rng))
        counts[:] = np.inf
    return counts.tolist()


def _by_fit(problem: Calibration, seed: int) -> list[float]:
    """Fit the ring as a `Stepper`. Every step counts, the spin-ups' and the pilot's too."""
    calls = []

    def step(u: Any, p: Any, n: int) -> Any:
        calls.append(n)
        dynamics = problem.dynamics.replace(parameters=problem.forcing(p.w))
        states, history = dynamics.orbit(u, np.arange(n + 1))
        return states[-1], history

    shapes = dict.fromkeys(("x", "square"), problem.u0.shape)
    keywords = {"spinup": ring.SPINUP, "derived": ring.model.derived}
    box = parlss.Stepper(step, problem.u0, {"w": problem.prior[0]}, shapes, ring.DT, **keywords)
    data = dict(zip(("x", "deviation"), np.split(problem.data, 2), strict=True))
    options = {"noise": problem.noise, "prior": {"w": problem.prior}, "budget": BUDGET}
    fit = parlss.fit(box, data, seed=seed, **options)
    set_up = sum(calls) * ring.DT - fit.simulated["plain"]
    points = [row["params"]["w"] for row in fit.history]
    worths = [(set_up + row["simulated"]) / (ring.SPINUP + ring.WINDOW) for row in fit.history]
    # A rival goes on until a fresh run passes, so a finished fit's answer gets more tries too.
    points += [fit.params["w"]] * TRIES
    worths += list(sum(calls) * ring.DT / (ring.SPINUP + ring.WINDOW) + np.arange(TRIES))
    fresh = problem.residuals(np.array(points), np.random.default_rng(seed))
    for trial, (worth, residuals) in enumerate(zip(worths, fresh, strict=True)):
        if problem.has_arrived(residuals):
            return [worth, 1 + 2 * trial]  # each step takes a ring of runs and a trial
    return [np.inf, np.inf]
