"""The runs behind tests/fixtures/released-1, which the first release stopped half way.

None is chaotic, so a resumed run ends at the same answer on any CPU.
"""

import math

import numpy as np
from scipy.special import expit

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


def gated(u, p):
    coupling = np.array([[1 + u[0] ** 2, 0.1], [0.2, p.mu]])
    return [u[1], expit(p.mu) * np.linalg.det(coupling) * (1 - u[0] ** 2) * u[1] - u[0]]


def branching(u, p):
    du = np.zeros(2)
    du[0] = u[1]
    du[1] = p.mu * (1 - u[0] ** 2) * u[1] - (math.sinh(u[0]) if u[0] > 0 else u[0])
    return du


# Those of tests/fixtures/released-2, by the second release.
SECOND_RUNS = {
    "shooting": (flow(oscillator), {"block": 10, "response": "full"}, "shooting"),
    "subspace": (flow(oscillator), {"scheme": "subspace", "block": 10}, "subspace"),
    "chosen-step": (flow(oscillator, None), {"block": 20}, "shooting"),
    "library-forms": (flow(gated, 0.02), {"block": 25}, "shooting"),
    "branching": (flow(branching), {"block": 10}, "shooting"),
    "stepper": RUNS["stepper"],
}
# Finished, so that nothing chaotic is computed again.
FINISHED = {"wrt": "rho", "time": 300, "response": "full", "trajectories": 3}
