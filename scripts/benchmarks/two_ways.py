"""Ten models, each written in two natural ways, which should take about the same time."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import ndimage

import parlss
from benchmarks.timing import Table, fastest

RNG = np.random.default_rng(0)
MEAN = {"mean": lambda u, p: u.mean()}
# Two functions for du/dt, then the start, the parameters and the step.
Pair = tuple[Callable[..., Any], Callable[..., Any], Any, dict[str, Any], float]


def kinetics() -> Pair:
    """Arrhenius rates from the temperature, or given as factors"""
    barriers = RNG.uniform(1, 3, 30)

    def chain(u: Any, rates: Any) -> Any:
        flux = rates * u * (1 + np.roll(u, 1))
        return np.append(1.0, flux[:-1]) - flux

    def from_temperature(u: Any, p: Any) -> Any:
        return chain(u, 5 * p.T**0.7 * np.exp(-barriers / p.T))

    given = 5 * np.exp(-barriers)
    return from_temperature, lambda u, p: chain(u, p.T * given), np.ones(30), {"T": 1.0}, 0.02


def heated_rod() -> Pair:
    """Conduction by slices, or by a dense matrix"""
    matrix = np.eye(60, k=1) + np.eye(60, k=-1) - 2 * np.eye(60)

    def by_slices(u: Any, p: Any) -> Any:
        return p.D * np.diff(np.concatenate([[0], u, [0]]), 2) + 1 - u**4

    return by_slices, lambda u, p: (p.D * matrix) @ u + 1 - u**4, np.ones(60), {"D": 2.0}, 0.02


def brusselator() -> Pair:
    """A loop over the cells, or whole arrays"""

    def by_cell(u: Any, p: Any) -> Any:
        rates = np.zeros_like(u)
        for i in range(40):
            x, y = u[:, i]
            spread = u[:, i - 1] + u[:, (i + 1) % 40] - 2 * u[:, i]
            rates[:, i] = 1 - (p.b + 1) * x + x * x * y + spread[0], p.b * x - x * x * y + spread[1]
        return rates

    def by_array(u: Any, p: Any) -> Any:
        x, y = u
        spread = np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u
        return np.array([1 - (p.b + 1) * x + x**2 * y, p.b * x - x**2 * y]) + spread

    return by_cell, by_array, 1 + RNG.random((2, 40)), {"b": 2.5}, 0.02


def competition() -> Pair:
    """A matrix product, or a sum of a broadcast product"""
    overlap = np.eye(30) + 0.2 * RNG.random((30, 30))

    def by_sum(u: Any, p: Any) -> Any:
        return 0.01 + u * (1 - (p.c * overlap * u[None, :]).sum(axis=1))

    return lambda u, p: 0.01 + u * (1 - p.c * (overlap @ u)), by_sum, np.ones(30), {"c": 1.0}, 0.05


def tanks() -> Pair:
    """A weir's flow as a power, or with a root"""

    def cascade(flow: Callable[[Any], Any]) -> Callable[..., Any]:
        return lambda u, p: np.append(p.q, flow(u)[:-1]) - flow(u)

    return (
        cascade(lambda u: u**1.5),
        cascade(lambda u: u * np.sqrt(u)),
        np.ones(20),
        {"q": 2.0},
        0.05,
    )


def plate() -> Pair:
    """A two-dimensional Laplacian by shifts, or by SciPy's filter"""

    def by_shifts(u: Any, p: Any) -> Any:
        near = sum(np.roll(u, shift, axis) for shift in (1, -1) for axis in (0, 1))
        return 0.05 * (near - 4 * u) + source * p.q - u**3

    def by_filter(u: Any, p: Any) -> Any:
        return 0.05 * ndimage.laplace(u, mode="wrap") + source * p.q - u**3

    source = 1 + RNG.random((32, 32))
    return by_shifts, by_filter, np.ones((32, 32)), {"q": 1.0}, 0.05


def beam() -> Pair:
    """A mass matrix that is solved for in each call, or inverted beforehand"""
    mass = 4 * np.eye(8) + np.eye(8, k=1) + np.eye(8, k=-1)
    inverse = np.linalg.inv(mass)

    def motion(accelerate: Callable[..., Any]) -> Callable[..., Any]:
        def f(u: Any, p: Any, t: Any) -> Any:
            return [u[1], accelerate(np.cos(t) - u[0] - u[0] ** 3 - u[1], p)]

        return f

    solved = motion(lambda force, p: np.linalg.solve(p.m * mass, force))
    return solved, motion(lambda force, p: inverse @ force / p.m), np.ones((2, 8)), {"m": 1.0}, 0.05


def waves() -> Pair:
    """Complex amplitudes, or their two parts"""

    def as_complex(u: Any, p: Any) -> Any:
        z = u[0] + 1j * u[1]
        rate = p.g * z - (1 + 0.5j) * np.abs(z) ** 2 * z + np.roll(z, 1) + np.roll(z, -1) - 2 * z
        return [rate.real, rate.imag]

    def as_parts(u: Any, p: Any) -> Any:
        x, y = u
        spread = np.roll(u, 1, 1) + np.roll(u, -1, 1) - 2 * u
        return p.g * u - (x * x + y * y) * np.array([x - y / 2, y + x / 2]) + spread

    return as_complex, as_parts, 1 + RNG.random((2, 24)), {"g": 1.0}, 0.05


def neurons() -> Pair:
    """The mean field inside a comprehension, or once"""
    drive = RNG.random(50)

    def in_each(u: Any, p: Any) -> Any:
        return [d - x + p.w * sum(np.tanh(u)) / 50 for x, d in zip(u, drive, strict=True)]

    return in_each, lambda u, p: drive - u + p.w * np.tanh(u).mean(), drive, {"w": 0.5}, 0.05


def terrain() -> Pair:
    """A large field's source from a few Gaussian hills, or as a table"""
    x = np.linspace(0, 1, 1000)

    def hills(width: Any) -> Any:
        return sum(np.exp(-(((x - centre) / width) ** 2)) for centre in np.linspace(0, 1, 8))

    def carried(u: Any, source: Any) -> Any:
        return np.roll(u, 1) - u + source - u * u

    table = hills(0.1)
    ways = lambda u, p: carried(u, hills(p.w)), lambda u, p: carried(u, 10 * p.w * table)
    return *ways, np.ones(1000), {"w": 0.1}, 0.05


PAIRS = kinetics, heated_rod, brusselator, competition, tanks
PAIRS += plate, beam, waves, neurons, terrain


def two_ways() -> Table:
    """Seconds for a solve of 50,000 steps with its check, warm and for the first time"""
    rows: Table = [["ways", "first", "second", "ratio", "first, cold", "second, cold"]]
    for pair in PAIRS:
        *ways, u0, params, dt = pair()
        jobs = [_job(parlss.Model(f, u0, params, MEAN, dt)) for f in ways]
        cold = []
        for job in jobs:
            start = time.perf_counter()
            job()
            cold.append(time.perf_counter() - start)
        first, second = (seconds for seconds, _ in fastest(*jobs, rounds=2))
        rows.append([pair.__doc__, first, second, max(first / second, second / first), *cold])
    return rows


def _job(model: parlss.Model) -> Callable[[], Any]:
    assert model.dt
    return lambda: parlss.sensitivity(model, time=50_000 * model.dt, scheme="auto")
