"""The runs behind tests/fixtures/released-1, which the first release stopped half way.

None is chaotic, so a resumed run ends at the same answer on any CPU.
"""

import math

import numpy as np
from scipy.ndimage import laplace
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


def diffusing(u, p):
    return 0.3 * laplace(u, mode="wrap") - u**3 + p.F


def switching(u, p):
    return [p.F - u[0] if u[0] > 0 else p.F - 2 * u[0], u[0] - u[1], u[1] - u[2]]


def settling(f, F=0.5):
    """With no time and no spin-up, whose defaults depend on whether the model is traced."""
    return parlss.Model(f, [0.1, 0.5, 0.2], {"F": F}, {"m": lambda u, p: u.mean()}, dt=0.1)


def gated_lorenz(u, p):
    x, y, z = u
    return [10 * (y - x), x * (p.rho - z) - y, x * y - 8 / 3 * z + expit(x) / 10]


def gated_chaos(f=gated_lorenz):
    return parlss.Model(f, [1, 1, 20], {"rho": 28}, {"z": lambda u, p: u[2]}, 0.01, spinup=50)


# Those of tests/fixtures/traced-anew: models that today's tracer takes otherwise than the release
# that stopped them did. With no kind of work, the run was finished.
TRACED_ANEW = {
    "1-switching": (settling(switching), {"time": 40, "block": 4}, "shooting"),
    "2-filter": (settling(diffusing), {"time": 40, "block": 4}, "shooting"),
    "2-filter-finished": (settling(diffusing), {}, None),
    "2-filter-adjoint": (settling(diffusing, [0.5] * 3), {"time": 40, "block": 4}, "shooting"),
    "2-gated-finished": (flow(gated, 0.02), {"trajectories": 2}, None),
    "2-chaos-finished": (gated_chaos(), {"time": 200, "trajectories": 2}, None),
}


def two_rates(u, p):
    return [p.a[0] - u[0], p.a[1] * u[0] - p.k * u[1]]


def state(u, p):
    return u


def ratio(mean, p):
    return mean["u"][1] / mean["u"][0]


def cost(mean, p):
    return (mean["u"][1] - 2) ** 2 + p.k


PROFILE = parlss.Model(
    two_rates,
    [0.3, 0.2],
    {"a": [1.0, 2.0], "k": 0.7},
    {"u": state},
    0.1,
    time=100,
    spinup=60,
    **({"derived": {"ratio": ratio, "cost": cost}} if parlss.__version__ >= "0.3" else {}),
)
OBSERVED = {"u": [1.2, 3.0]}


def in_jax(forcing):
    import jax

    jax.config.update("jax_enable_x64", True)
    table = jax.numpy.linspace(0, 2, 200) * forcing / 200
    timing = {"dt": 0.2, "time": 40, "spinup": 30}
    return parlss.Model(
        lambda u, p: p.mu + table.sum() - u, [0.5], {"mu": 1.0}, X2, backend="jax", **timing
    )


# Those of tests/fixtures/released-3, by the third release.
THIRD_RUNS = {
    "shooting": (flow(gated, 0.02), {"block": 25, "response": "full"}, "shooting"),
    "subspace": (flow(oscillator), {"scheme": "subspace", "block": 10}, "subspace"),
    "check": (PROFILE, {"block": 10}, "differences"),
    "auto": (flow(oscillator), {"response": "auto", "block": 10}, "shooting"),
    "stepper": RUNS["stepper"],
}
THIRD_SEARCHES = {
    "fit": lambda **more: parlss.fit(PROFILE, OBSERVED, noise=0.01, wrt="a", **more),
    "minimize": lambda **more: parlss.minimize(PROFILE, "cost", wrt="k", **more),
}
