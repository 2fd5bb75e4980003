"""A neural network learns what a model's small scales do, from its statistics alone.

    mpiexec -n 2 python examples/network_closure.py

The truth is Lorenz's ring with two scales: 8 slow variables, each with 8 fast ones. The closure has
only the slow ones, and a network of 321 weights in place of the rest. It never sees a trajectory.
"""

import numpy as np

import parlss

SLOW, FAST, FORCING, COUPLING = 8, 8, 14.0, 2.0
LEVELS = np.linspace(-3, 9, 7)


def ring(x):
    return (np.roll(x, -1, 0) - np.roll(x, 2, 0)) * np.roll(x, 1, 0) - x + FORCING


def two_scales(u):
    x, y = u[:SLOW], u[SLOW:]
    fast = -100 * np.roll(y, -1, 0) * (np.roll(y, -2, 0) - np.roll(y, 1, 0)) - 10 * y
    drag = COUPLING * y.reshape(SLOW, FAST, -1).sum(axis=1)
    return np.concatenate([ring(x) - drag, fast + COUPLING * np.repeat(x, FAST, 0)])


def softsign(x):
    return x / np.sqrt(1 + x * x)


def closed(x, net):
    h = x[..., None] / 5
    for layer in net[:-1]:
        h = softsign(h @ layer["W"] + layer["b"])
    return ring(x) + (h @ net[-1]["W"] + net[-1]["b"])[..., 0]


# A smooth cumulative histogram of the slow variables, and their products at lags of 0, 1 and 2.
STATISTICS = {
    "below": lambda x, p: softsign(np.subtract.outer(LEVELS, x) / 2).mean(axis=1),
    "products": lambda x, p: [(x * np.roll(x, lag, 0)).mean(axis=0) for lag in range(3)],
}
NOISE = {"below": 0.003, "products": 0.15}

rng = np.random.default_rng(0)
net = [
    {"W": rng.normal(size=(n, m)) / np.sqrt(n), "b": rng.normal(size=m) / 2}
    for n, m in ((1, 16), (16, 16), (16, 1))
]
model = parlss.Model(
    lambda x, p: closed(x, p.net), rng.normal(size=SLOW), {"net": net}, STATISTICS, dt=0.02
)


def simulate(f, size, dt, copies=128, time=40):
    """The statistics of a long run in plain NumPy, with many copies side by side."""
    u = np.random.default_rng(1).normal(size=(size, copies)) / 10
    rows = []
    for step in range(round(time / dt)):
        a = f(u)
        b = f(u + dt / 2 * a)
        c = f(u + dt / 2 * b)
        u = u + dt / 6 * (a + 2 * (b + c) + f(u + dt * c))
        if step * dt > 8 and step % round(0.1 / dt) == 0:
            rows.append({name: J(u[:SLOW], None) for name, J in STATISTICS.items()})
    return {name: np.mean([row[name] for row in rows], axis=(0, 2)) for name in STATISTICS}


def misfit(net, data):
    means = simulate(lambda x: closed(x, net), SLOW, model.dt)
    return np.sqrt(np.mean(np.concatenate([(means[x] - data[x]) / NOISE[x] for x in data]) ** 2))


if __name__ == "__main__":
    from mpi4py import MPI

    data = simulate(two_scales, SLOW * (1 + FAST), dt=0.004)
    fit = parlss.fit(model, data, noise=NOISE, budget=150, progress=True)
    if MPI.COMM_WORLD.rank == 0:
        print(fit)
        before, after = (misfit(x, data) for x in (net, fit.params["net"]))
        print(f"misfit on fresh long runs: {before:.3g} before, {after:.3g} after")
