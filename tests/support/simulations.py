"""Simulators that are run whole. Other processes can import them from here."""

import os
import time as clock
import zlib
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import parlss

DT = 0.1


def relaxing(p, seed, time=500):
    """An Ornstein–Uhlenbeck process from far away, stepped exactly: <x²> = s² / 2k."""
    a = np.exp(-p.k * DT)
    kicks = np.random.default_rng(seed).standard_normal(round(time / DT))
    x = lfilter([p.s * np.sqrt((1 - a * a) / (2 * p.k))], [1, -a], kicks, zi=[10.0])[0]
    return {"x2": x * x}


def fixed(p, seed):
    return relaxing(p, seed)


def averaged(p, seed):
    return {"x2": relaxing(p, seed)["x2"][100:].mean()}


def like_chaos(p, seed, time=2000):
    """Its mean is 3a. As in chaos, any change of a gives other noise, of p.noise / √time."""
    rng = np.random.default_rng([seed, zlib.crc32(repr(p.a).encode())])
    kicks = rng.standard_normal(int(time))
    return {"x": 3 * p.a + lfilter([0.2 * p.noise], [1, -0.8], kicks, zi=[5 * p.noise])[0]}


def logged(p, seed):
    """Note each finished run in the file $LOG. It sleeps for up to $SLEEP seconds, by its seed."""
    start = clock.time()
    clock.sleep(float(os.environ.get("SLEEP", 0)) * np.random.default_rng(seed).random() ** 2)
    series = relaxing(p, seed)
    with Path(os.environ["LOG"]).open("a") as file:
        file.write(f"{p.k!r},{p.s!r},{seed} {os.getpid()} {start} {clock.time()}\n")
    return series


PARAMS = {"k": 1.0, "s": 1.0}
model = parlss.Simulation(fixed, PARAMS)
with_log = parlss.Simulation(logged, PARAMS)
