"""The error in a whole gradient against seconds, on a ring whose symmetry gives the true one."""

import time
from typing import Any

import numpy as np

import parlss
from benchmarks.timing import Table
from parlss.studies.auto import by_brute_force

SITES, SLOPE = 1024, 0.1351  # the slope of Lorenz 96's mean in a uniform forcing
TOLERANCE = 1e-3  # so that it is the budget which ends the work
BUDGETS = {10: 10, 30: 40, 90: 160}  # seconds, and the adjoint's T beside each


def whole_gradient() -> Table:
    """Lorenz 96 with 1,024 forcings: each method's seconds, and its error over the true norm"""
    ring = parlss.builtin("lorenz96", SITES)
    params = {"F": np.full(SITES, 8.0)}
    model = parlss.Model(ring.f, ring.u0, params, {"mean": lambda u, p: u.mean()}, 0.025, spinup=10)

    def measured(**options: Any) -> list[float]:
        start = time.perf_counter()
        gradient = parlss.sensitivity(model, **options).sensitivity["mean"]["F"]
        error = np.sqrt(np.mean((gradient * SITES / SLOPE - 1) ** 2))
        return [time.perf_counter() - start, error]

    def by_differences(budget: float) -> list[float]:
        share, by_brute_force.JOINT_SHARE = by_brute_force.JOINT_SHARE, np.inf
        try:
            return measured(response="auto", budget=budget, tolerance=TOLERANCE)
        finally:
            by_brute_force.JOINT_SHARE = share

    rows: Table = [["budget", "adjoint", "error", "differences", "error", "auto", "error"]]
    for budget, duration in BUDGETS.items():
        adjoint = measured(time=duration, scheme="subspace", check=False)
        auto = measured(response="auto", budget=budget, tolerance=TOLERANCE)
        rows.append([budget, *adjoint, *by_differences(budget), *auto])
    return rows
