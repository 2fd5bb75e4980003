"""How often ±2 standard errors cover the right value, over many seeds.

    .venv/bin/python scripts/error_coverage.py shadowing|full|rough [SEEDS]

shadowing: the long-run shadowing value, on Lorenz 63 at T = 200.
full: brute force, in the `complete` runs of Lorenz 63 and of Lorenz 96 with 12 variables.
rough: the verdicts on systems that have no derivative, or none that parlss can reach.
"""

import collections
import functools
import sys
import warnings
from typing import Any

import numpy as np

import parlss

NAMES = ["sigma", "rho", "beta"]
# The model, its options, and the brute-force slopes by objective.
FULL = {
    "lorenz63": (parlss.builtin("lorenz63"), {"wrt": "sigma", "time": 10_000}, {"z": 0.1473}),
    "lorenz96": (parlss.builtin("lorenz96", 12), {"time": 3000}, {"mean": 0.1407, "energy": 1.740}),
}


def _model(f: Any, u0: list[float], a: float, index: int, dt: float, time: float) -> parlss.Model:
    objectives = {"J": lambda u, p: u[index]}
    return parlss.Model(
        lambda u, p: f(*u, p.a), u0, {"a": a}, objectives, dt, time=time, discrete=dt == 1
    )


ROUGH = {
    "Hénon": _model(lambda x, y, a: [1 - a * x * x + y, 0.3 * x], [0.1, 0.1], 1.4, 0, 1, 1e5),
    "Lozi": _model(lambda x, y, a: [1 - a * abs(x) + y, 0.5 * x], [0.1, 0.1], 1.7, 0, 1, 1e5),
    "Rössler": _model(
        lambda x, y, z, a: [-y - z, x + 0.2 * y, 0.2 + z * (x - a)], [1, 1, 0.1], 5.7, 0, 0.02, 3e4
    ),
    "Lorenz 84": _model(
        lambda x, y, z, a: [
            (a - x) / 4 - y * y - z * z,
            x * (y - 4 * z) - y + 1,
            x * (4 * y + z) - z,
        ],
        *([1, 1, 1], 8, 0, 0.01, 1e4),
    ),
    "Chen": _model(
        lambda x, y, z, a: [a * (y - x), (28 - a - z) * x + 28 * y, x * y - 3 * z],
        *([-3, 2, 20], 35, 2, 0.002, 2000),
    ),
    "Shimizu–Morioka": _model(
        lambda x, y, z, a: [y, x - a * y - x * z, x * x - 0.4 * z], [0.1] * 3, 0.9, 2, 0.02, 3e4
    ),
}


@functools.cache
def long_run() -> dict[str, float]:
    result = parlss.sensitivity("lorenz63", time=50_000, trajectories=8, wrt=NAMES, seed=10**6)
    return result.sensitivity["z"]


def measure(mode: str, seeds: int) -> dict[str, tuple[float, float]]:
    """By parameter: the share of runs covered, and the median error bar over the true scatter."""
    model = parlss.builtin("lorenz63")
    runs = [parlss.sensitivity(model, time=200, wrt=NAMES, mode=mode, seed=s) for s in range(seeds)]
    found = {}
    for name in NAMES:
        misses = np.array([run.sensitivity["z"][name] for run in runs]) - long_run()[name]
        errors = np.array([run.stderr["z"][name] for run in runs])
        found[name] = (np.mean(abs(misses) <= 2 * errors), np.median(errors) / misses.std())
    return found


def shadowing(seeds: int = 200) -> None:
    for mode in ("tangent", "adjoint"):
        for name, (covered, width) in measure(mode, seeds).items():
            print(f"{mode} {name:5} covered {covered:.1%}, error bar / scatter {width:.2f}")


def full(seeds: int = 100) -> None:
    for name, (model, options, slopes) in FULL.items():
        runs = [parlss.sensitivity(model, response="full", seed=s, **options) for s in range(seeds)]
        for j, slope in slopes.items():
            (p,) = runs[0].regularization
            complete = [run for run in runs if run.trust[j][p] == "complete"]
            covered = [abs(x.sensitivity[j][p] - slope) <= 2 * x.stderr[j][p] for x in complete]
            print(f"{name} {j}: {len(complete)} complete, of which {sum(covered)} cover {slope}")


def rough(seeds: int = 10) -> None:
    for name, model in ROUGH.items():
        runs = [parlss.sensitivity(model, response="full", seed=s) for s in range(seeds)]
        print(name, dict(collections.Counter(run.trust["J"]["a"] for run in runs)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)
    kinds = {kind.__name__: kind for kind in (shadowing, full, rough)}
    if sys.argv[1:2] and sys.argv[1] not in kinds:
        sys.exit(__doc__)
    kinds[sys.argv[1] if sys.argv[1:] else "shadowing"](*map(int, sys.argv[2:]))
