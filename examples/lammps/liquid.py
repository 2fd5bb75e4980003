"""A liquid's heat capacity from LAMMPS, and a fit of its potential to an energy and a pressure.

    python examples/lammps/liquid.py

It needs LAMMPS as `lmp`, which Debian's and Ubuntu's package `lammps` gives. `liquid.in` is an
ordinary input deck, but for its placeholders.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import parlss


def read(directory):
    return np.genfromtxt(directory / "series.txt", names=True)


deck = Path(__file__).with_name("liquid.in")
run = parlss.program(["lmp", "-in", deck.name], [deck], read, timeout=600)
model = parlss.Simulation(run, {"T": 1.5, "epsilon": 1.0, "sigma": 1.0}, time=4000)
# The means of one run of 200,000 steps, with epsilon = 1.15 and sigma = 0.97.
data, noise = {"U": -1228.6, "P": 2.31}, {"U": 5.0, "P": 0.1}

if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:  # each thread only waits for its LAMMPS
        print(parlss.sensitivity(model, wrt="T", tolerance=0.1, runs=12, executor=pool))
        print(parlss.fit(model, data, noise=noise, wrt="epsilon,sigma", runs=40, executor=pool))
    U = run(model.params, seed=1, time=60_000)["U"][100:]
    print(f"By the fluctuation formula, d<U>/dT = Var(U) / T² = {U.var() / 1.5**2:.0f}")
