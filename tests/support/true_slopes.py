"""Ordinary models on which shadowing is far from the true slope, with that slope."""

import functools

import numpy as np

import parlss

Z = {"z": lambda u, p: u[2]}
X = {"x": lambda u, p: u[0]}
SINES = np.sin(np.pi * np.outer(np.arange(1, 64) / 64, [1, 2, 3, 4]))
TONES = 0.3 * np.array([1, (1 + 5**0.5) / 2, 2**0.5])


def lorenz(u, rho=28, sigma=10):
    return [sigma * (u[1] - u[0]), u[0] * (rho - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]]


def seasonal(amplitude):
    """d<z>/drho is 1.0019 for an amplitude of 0.5, and 0.975 for 3."""

    def f(u, p, t):
        return lorenz(u, p.rho + amplitude * np.sin(t))

    return parlss.Model(f, [1, 1, 20], {"rho": 28}, Z, dt=0.01)


def one_site():
    """d<u0>/ds = 0.1748 and d<u2>/ds = −0.1643, each ± 0.0009."""

    def f(u, p):
        return (np.roll(u, -1) - np.roll(u, 2)) * np.roll(u, 1) - u + 8 + p.s * np.eye(40)[0]

    objectives = {"u0": lambda u, p: u[0], "u2": lambda u, p: u[2]}
    return parlss.Model(f, np.sin(np.arange(40) ** 2), {"s": 0.0}, objectives, dt=0.025)


def forcing_field():
    """Along the first sine, d<mean>/da = 41.0 ± 0.2 and d<energy>/da = −18.85 ± 0.11."""

    def f(u, p):
        w = np.concatenate([[u[0], 0], u, [0, u[-1]]])
        west, east = w[1:-3], w[3:-1]
        advection = (east - west) * ((east + west) / 4 + 0.25)
        return p.a - advection - (w[:-4] + w[4:] - 3 * (west + east) + 4 * u)

    objectives = {"mean": lambda u, p: u.mean(), "energy": lambda u, p: (u * u).mean() / 2}
    return parlss.Model(f, np.sin(np.arange(63) ** 2), {"a": np.zeros(63)}, objectives, dt=0.125)


def three_tones():
    """d<x>/db is 11.3 ± 0.2, all but 3 of it from hops between the wells."""

    def f(u, p, t):
        return [u[0] - u[0] ** 3 + p.b + 0.25 * np.cos(TONES * t).sum()]

    return parlss.Model(f, [1.0], {"b": 0.0}, X)


def noisy_well(seed):
    noise = np.random.default_rng(seed).standard_normal(220_000)
    times = np.arange(len(noise), dtype=float)

    def step(u, p, t):
        return [u[0] + 0.1 * (u[0] - u[0] ** 3 + p.b) + 0.02**0.5 * np.interp(t, times, noise)]

    return parlss.Model(step, [1.0], {"b": 0.0}, X, discrete=True)


@functools.cache
def noisy_wells_slope(span):
    """From its stationary density."""
    x = np.linspace(-2.6, 2.6, 301)

    def mean(b):
        moves = np.exp(-((x[:, None] - (x + 0.1 * (x - x**3 + b))) ** 2) / 0.04)
        balance = moves / moves.sum(axis=0) - np.eye(len(x))
        balance[0] = 1
        return x @ np.linalg.solve(balance, np.eye(len(x))[0])

    return (mean(span) - mean(-span)) / (2 * span)


def periodic_window():
    """Kawczynski and Strizhak's reaction: −152 within ±0.001 % of beta, and 0.92 across ±3 %."""

    def f(u, p):
        x, y, z = u
        return [0.49 * (y - x**3 + 6.3 * x), -4.2 * x - y - z + p.beta, 0.2 * (x - z)]

    u0 = [-1.160501, 5.8636902, -1.2031947]
    return parlss.Model(f, u0, {"beta": -0.4}, {"x2": lambda u, p: u[0] ** 2})


def slow_filter():
    """<w> = <z>, so every objective has the slope 0.1473 ± 0.0003."""

    def f(u, p):
        return [*lorenz(u, sigma=p.sigma), 0.01 * (u[2] - u[3])]

    objectives = {f"{x}": lambda u, p, x=x: (u[2] + x * u[3]) / (1 + x) for x in (0, 0.3, 1, -0.4)}
    return parlss.Model(f, [1, 1, 20, 23.55], {"sigma": 10.0}, objectives, dt=0.01)


def burke_shaw():
    """<x²> = e/n exactly, while <y²> is rough."""

    def f(u, p):
        x, y, z = u
        return [-p.n * (x + y), y - p.n * x * z, p.n * x * y + p.e]

    objectives = {"x2": lambda u, p: u[0] ** 2, "y2": lambda u, p: u[1] ** 2}
    return parlss.Model(f, [-0.8, 0.65, 0.2], {"e": 13.0, "n": 10.0}, objectives)
