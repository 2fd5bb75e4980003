"""Draws the two figures of Chater, Ni, Blonigan and Wang, from this code's own results.

.venv/bin/python scripts/paper_figures.py [FOLDER]      (default: docs/figures)
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import parlss
from parlss.results.figure import figure

MODEL = parlss.builtin("lorenz63")
CASE = {"set": {"rho": 25}, "dt": 0.02, "wrt": "z0"}
PAPER = {"scheme": "trapezoid", "window": "none", "regularization": 0}
METHODS = {
    "trapezoid, α = 100": PAPER,
    "trapezoid, α = 1e16": PAPER | {"alpha": 1e16},
    "shooting with the taper": {},
}
TITLE = "Lorenz 63, ρ = 25, h = 0.02"


def error_against_time(path: Path) -> None:
    times, note = np.logspace(1, 4, 7), "Lines are medians of 20 seeds; bands span the middle half."
    with figure(path, TITLE, 1, 1, [note]) as ((axes,),):
        for label, method in METHODS.items():
            runs = [
                [parlss.sensitivity(MODEL, time=t, seed=s, **CASE, **method) for t in times]
                for s in range(20)
            ]
            errors = [[abs(run.sensitivity["z"]["z0"] - 1) for run in row] for row in runs]
            low, middle, high = np.percentile(errors, [25, 50, 75], axis=0)
            axes.loglog(times, middle, "o-", ms=4, label=label)
            axes.fill_between(times, low, high, alpha=0.2)
        axes.set(xlabel="T", ylabel="|d<z>/dz0 − 1|")
        axes.legend()


def errors_along_the_trajectory(path: Path) -> None:
    note = "The trapezoid scheme at T = 100. The exact shadow is v = (0, 0, 1), η = 0."
    with figure(path, TITLE, 1, 2, [note]) as (row,):
        for axes, alpha in zip(row, (100, 1e16), strict=True):
            result = parlss.sensitivity(MODEL, time=100, alpha=alpha, **CASE, **PAPER)
            t = result.t - result.t[0]
            axes.semilogy(
                t,
                np.linalg.norm(result.v["z0"] - [0, 0, 1], axis=1),
                lw=0.7,
                label="|v − (0, 0, 1)|",
            )
            axes.semilogy(t[1:], abs(result.eta["z0"]), lw=0.7, color="C3", label="|η|")
            axes.set(
                xlabel="t", title=f"α = {alpha:g}: d<z>/dz0 = {result.sensitivity['z']['z0']:.4f}"
            )
            axes.legend()


if __name__ == "__main__":
    warnings.simplefilter("ignore", parlss.ParlssWarning)  # T = 10 is too short for error bars
    folder = Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "docs/figures"
    folder.mkdir(parents=True, exist_ok=True)
    error_against_time(folder / "error-against-time.png")
    errors_along_the_trajectory(folder / "errors-along-trajectory.png")
