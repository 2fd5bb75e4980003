"""The runs behind tests/fixtures/released-1, which release 0.1.0 stopped half way.

None is chaotic, so a resumed run ends at the same answer on any CPU.
"""

import math

import numpy as np

import parlss

X2 = {"x2": lambda u, p: u[0] ** 2}


def oscillator(u, p):
    return [u[1], p.mu * (1 - u[0] ** 2) * u[1] - u[0]]


def with_math(u, p):
    return [u[1], p.mu * (1 - math.pow(u[0], 2)) * u[1] - u[0]]


def with_time(u, p, t):
    return oscillator(u, p)


def halving(u, p, n):
    history = np.empty(n)
    for i in range(n):
        u = u / 2 + p.mu**2
        history[i] = u[0]
    return u, history


def flow(f, dt=0.05):
    return parlss.Model(f, [2, 0], {"mu": 1}, X2, dt, time=150, spinup=30)


# The model, its options, and the kind of work at which the run was stopped.
RUNS = {
    "trapezoid": (flow(oscillator), {"scheme": "trapezoid", "time": 100}, "trajectory"),
    "subspace": (flow(oscillator), {"scheme": "subspace", "block": 10}, "subspace"),
    "chosen-step": (flow(oscillator, None), {"block": 20}, "shooting"),
    "untraced": (flow(with_math), {"block": 10}, "shooting"),
    "unused-time": (flow(with_time), {"block": 10}, "shooting"),
    "stepper": (
        parlss.Stepper(halving, [0.5], {"mu": 1}, ["x2"], time=400, spinup=100, discrete=True),
        {},
        "subspace",
    ),
}
