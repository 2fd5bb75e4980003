"""Other ways to calibrate, in units in which the prior is N(0, I).

Each is given `run`, which turns rows of parameters into rows of residuals in units of the data's
noise. It calls that once for each round, and yields its estimate after each.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import brentq, minimize_scalar

Run = Callable[[Any], Any]
MOST_RUNS = 2500


def kalman(run: Run, size: int, rng: np.random.Generator) -> Iterator[Any]:
    """Ensemble transform Kalman inversion, with two members for each parameter."""
    members = rng.normal(size=(2 * size, size))
    root = np.sqrt(len(members) - 1)
    while True:
        residuals = run(members)
        centre, gap = members.mean(axis=0), residuals.mean(axis=0)
        spread = (residuals - gap) / root
        values, vectors = np.linalg.eigh(np.eye(len(members)) + spread @ spread.T)
        shift = -vectors / values @ vectors.T @ spread @ gap / root
        members = centre + (shift + vectors / np.sqrt(values) @ vectors.T) @ (members - centre)
        yield members.mean(axis=0)


def regression(run: Run, size: int, rng: np.random.Generator) -> Iterator[Any]:
    """One weighted plane through all the runs so far, with no bounds and no rule for stopping.

    The data's noise is twice a run's variance, so a run's own noise is half a unit for each datum.
    """
    centre, radius = np.zeros(size), np.sqrt(size)
    points, residuals = np.zeros((0, size)), []
    while True:
        count = max(4, size // 2, len(points) // 4) if len(points) else size + 3
        moves = [np.zeros(size)] * max(1, count // 8)
        while len(moves) < count:
            frame = np.linalg.qr(rng.normal(size=(size, size)))[0] * rng.choice([-1, 1], size)
            moves += [*frame, *-frame]
        points = np.vstack([points, centre + radius * np.array(moves[:count])])
        residuals += list(run(points[-count:]))
        noise = len(residuals[0]) / 2
        plane, bend = _plane(points - centre, np.array(residuals), noise)
        step = _best_step(plane[0], plane[1:].T, bend, centre)
        centre = centre + step
        balanced = (noise * min(1, (2 * size + 2) / len(points)) / bend) ** 0.25
        wanted = max(balanced, min(np.linalg.norm(step), radius))
        radius = np.clip(wanted, radius / 3, 1.5 * radius)
        yield centre


def _plane(offsets: Any, residuals: Any, noise: float) -> tuple[Any, float]:
    """Fit a plane to runs whose variance is noise + c r⁴, and give it with the likeliest c."""
    count, size = offsets.shape
    design = np.column_stack([np.ones(count), offsets])
    reach = (offsets**2).sum(axis=1) ** 2

    def solve(variances: Any) -> tuple[Any, Any, float]:
        normal = design.T @ (design / variances[:, None]) + 1e-10 * np.eye(size + 1)
        plane = np.linalg.solve(normal, design.T @ (residuals / variances[:, None]))
        misses = ((residuals - design @ plane) ** 2).sum(axis=1)
        deviance = (np.log(variances) + misses / variances).sum() + np.linalg.slogdet(normal)[1]
        return plane, misses, deviance

    def deviance(logarithm: float) -> float:
        return solve(noise + np.exp(logarithm) * reach)[2]

    bend = np.exp(minimize_scalar(deviance, bounds=(-20, 25), method="bounded").x)
    variances = noise + bend * reach * max(1, count / (2 * size + 2))
    plane, misses, _ = solve(variances)
    for _ in range(2):  # an outlier counts for little
        plane, misses, _ = solve(np.maximum(variances, misses / 3))
    return plane, bend


def _best_step(residual: Any, jacobian: Any, bend: float, centre: Any) -> Any:
    """Minimise |residual + jacobian d|² + |centre + d|² + bend |d|⁴."""
    curvatures, axes = np.linalg.eigh(jacobian.T @ jacobian + np.eye(len(centre)))
    gradient = axes.T @ (jacobian.T @ residual + centre)

    def damped(damping: float) -> Any:
        return -axes @ (gradient / (curvatures + damping))

    def excess(damping: float) -> float:
        return damping - 2 * bend * np.sum(damped(damping) ** 2)

    return damped(brentq(excess, 0, 1e-9 - 1.01 * excess(0)))


def cma_es(run: Run, size: int, rng: np.random.Generator) -> Iterator[Any]:
    """Hansen's CMA-ES, with its defaults."""
    import cma

    options = {"seed": int(rng.integers(1, 2**31)), "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(size), 1.0, options)
    while True:
        points = np.array(search.ask())
        search.tell(list(points), (run(points) ** 2).sum(axis=1) + (points**2).sum(axis=1))
        yield search.mean.copy()


def dfo_ls(run: Run, size: int, rng: np.random.Generator) -> Iterator[Any]:
    """DFO-LS of Cartis and others, for noisy objectives, with the prior's deviation as its radius.

    It makes one run at a time, and cannot yield, so `run` must end it by raising.
    """
    import dfols

    def residual(point: Any) -> Any:
        return np.append(run(point[None])[0], point)

    np.random.seed(rng.integers(2**31))
    dfols.solve(residual, np.zeros(size), rhobeg=1.0, maxfun=MOST_RUNS, objfun_has_noise=True)
    return iter(())
