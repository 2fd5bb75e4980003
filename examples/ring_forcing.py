"""Finds the forcing at each of a ring's 40 sites, from the sites' means and standard deviations.

    python examples/ring_forcing.py [PICTURE.png]

It is the calibration problem of Gjini, Morzfeld, Dunbar and Schneider (arXiv:2511.15853). The data
are one window of 50 time units, and their noise is twice a window's covariance.
"""

import sys

import numpy as np

import parlss

SITES, DT, SPINUP, WINDOW = np.arange(40), 0.01, 4, 50
TRUTH = 8 + 6 * np.sin(4 * np.pi * SITES / len(SITES))
PRIOR = 8.0, 9 * np.exp(-abs(SITES[:, None] - SITES) / 2)


def ring(u, forcing):
    wide = np.concatenate([u[-2:], u, u[:1]])
    return (wide[3:] - wide[:-3]) * wide[1:-2] - u + forcing


model = parlss.Model(
    lambda u, p: ring(u, p.F),
    u0=2 + 3 * np.sin(SITES**2),
    params={"F": np.full(len(SITES), 8.0)},
    objectives={"x": lambda u, p: u, "square": lambda u, p: u * u},
    derived={"deviation": lambda mean, p: np.sqrt(mean["square"] - mean["x"] ** 2)},
    dt=DT,
    spinup=SPINUP,
    name="ring",
)


def windows(forcing, rng):
    """In plain NumPy: the means, then the deviations, of one window for each column."""
    u = 2 + 3 * rng.normal(size=forcing.shape)
    sums = np.zeros((2, *u.shape))
    for step in range(-round(SPINUP / DT), round(WINDOW / DT)):
        a = ring(u, forcing)
        b = ring(u + DT / 2 * a, forcing)
        c = ring(u + DT / 2 * b, forcing)
        u = u + DT / 6 * (a + 2 * (b + c) + ring(u + DT * c, forcing))
        if step >= 0 and step % 5 == 0:
            sums += u, u * u
    first, second = sums * (5 * DT / WINDOW)
    return np.vstack([first, np.sqrt(second - first**2)])


def observations(count=800):
    """The data, and the covariance of their noise from so many other windows."""
    found = windows(np.tile(TRUTH[:, None], count + 1), np.random.default_rng(0))
    return found[:, 0], 2 * np.cov(found[:, 1:])


def calibrate(data, noise, **options):
    named = dict(zip(("x", "deviation"), np.split(data, 2), strict=True))
    return parlss.fit(model, named, noise=noise, prior={"F": PRIOR}, **options)


if __name__ == "__main__":
    fit = calibrate(*observations(), plot=sys.argv[1] if len(sys.argv) > 1 else "ring.png")
    error = np.sqrt(np.mean((fit.params["F"] - TRUTH) ** 2))
    print(f"misfit {fit.misfit:.2f} after {fit.seconds:.1f} s; the forcing is off by {error:.2f}")
