"""The built-in models, written as a user would write them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from parlss.core.errors import InputError, unknown
from parlss.model.model import Model

_FIELD_OBJECTIVES = {"mean": lambda u, p: np.mean(u), "energy": lambda u, p: np.mean(u**2) / 2}


def lorenz63() -> Model:
    """Lorenz's convection model, with z shifted by z0"""

    def lorenz63(u: Any, p: Any) -> Any:
        x, y, z = u
        return [p.sigma * (y - x), x * (p.rho - (z - p.z0)) - y, x * y - p.beta * (z - p.z0)]

    params = {"sigma": 10, "rho": 28, "beta": 8 / 3, "z0": 0}
    objectives = {"z": lambda u, p: u[2]}
    return Model(lorenz63, [1, 1, 20], params, objectives, dt=0.01, time=1000, spinup=30)


def lorenz96(size: int = 40) -> Model:
    """Lorenz's ring of weather variables"""

    def lorenz96(u: Any, p: Any) -> Any:
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + p.F

    u0 = np.sin(np.arange(size) ** 2)
    return Model(lorenz96, u0, {"F": 8}, _FIELD_OBJECTIVES, dt=0.01, time=500, spinup=30)


def ks(size: int = 127) -> Model:
    """Kuramoto–Sivashinsky with advection c, between walls, at unit grid spacing"""

    def ks(u: Any, p: Any) -> Any:
        # u = 0 on each wall, and the mirrored point behind it makes du/dx = 0.
        w = np.concatenate([[u[0], 0], u, [0, u[-1]]])
        west = w[1:-3]
        east = w[3:-1]
        advection = (east - west) * ((east + west) / 4 + p.c / 2)
        # u_xx + u_xxxx on five points.
        return -advection - (w[:-4] + w[4:] - 3 * (west + east) + 4 * u)

    u0 = np.sin(np.arange(size) ** 2)
    return Model(ks, u0, {"c": 0.5}, _FIELD_OBJECTIVES, dt=0.1, time=1000, spinup=300)


def vanderpol() -> Model:
    """Van der Pol's oscillator, a limit cycle"""

    def vanderpol(u: Any, p: Any) -> Any:
        x, y = u
        return [y, p.mu * (1 - x**2) * y - x]

    objectives = {"x2": lambda u, p: u[0] ** 2}
    return Model(vanderpol, [2, 0], {"mu": 1}, objectives, dt=0.01, time=500, spinup=50)


MODELS: dict[str, Callable[..., Model]] = {
    f.__name__: f for f in (lorenz63, lorenz96, ks, vanderpol)
}


def builtin(name: str, size: int | None = None) -> Model:
    """A built-in model by name. `size` changes the number of variables of lorenz96 and ks."""
    if name not in MODELS:
        raise unknown("model", name, MODELS, ", or give a file as model.py[:name]")
    if size is None:
        return MODELS[name]()
    if name not in ("lorenz96", "ks"):
        raise InputError(f"{name} has a fixed size; only lorenz96 and ks take --size")
    if not isinstance(size, int | np.integer) or not 4 <= size <= 10**7:
        raise InputError(f"--size must be a whole number from 4 to 10000000, not {size!r}")
    return MODELS[name](size)
