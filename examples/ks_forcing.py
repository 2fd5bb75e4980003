"""The steady forcing that lowers the energy of Kuramoto–Sivashinsky most, for what it costs.

    mpiexec -n 2 parlss minimize examples/ks_forcing.py cost --plot forcing.png

Shadowing misses nearly all of this gradient, so the search takes it from an ensemble.
"""

import numpy as np

import parlss

POINTS, PRICE = 63, 300.0


def ks(u, p):
    """Between walls, with advection, at unit grid spacing."""
    w = np.concatenate([[u[0], 0], u, [0, u[-1]]])
    west, east = w[1:-3], w[3:-1]
    advection = (east - west) * ((east + west) / 4 + 0.25)
    return p.f - advection - (w[:-4] + w[4:] - 3 * (west + east) + 4 * u)


model = parlss.Model(
    ks,
    u0=np.sin(np.arange(POINTS) ** 2),
    params={"f": np.zeros(POINTS)},
    objectives={"energy": lambda u, p: np.mean(u**2) / 2},
    derived={"cost": lambda mean, p: mean["energy"] + PRICE * np.mean(p.f**2)},
    dt=0.1,
    spinup=300,
)
