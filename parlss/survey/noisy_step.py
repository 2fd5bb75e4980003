"""Chooses and checks the step of a noisy flow, from the bias that it would leave in the means.

Heun's step errs by about (rate × h)² / 4 of a variance, which two half steps of the drift show. A
diffusion that depends on the state adds about g′² h / 4, which a kick from a kicked state shows.
"""

import numpy as np

from parlss.core.arrays import TINY, Array, all_finite, rms
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.core.values import rounded_down
from parlss.model.dynamics.dynamics import Dynamics

OF_TOLERANCE = 0.05  # a chosen step's bias may be this share of the tolerance
LOOSEST = 0.02  # tolerance, as that of a fit is not relative to the means
NOTABLE, TOO_LARGE = 0.01, 0.05  # the biases that draw a warning, and that void the answer
SAMPLES = 32
SPACING = {True: 256, False: 32}  # the steps between them, by whether the model is compiled
MOST_TRIES = 40
TYPICAL = 0.75  # this quantile of the states counts, as g′ may be infinite at a boundary


@np.errstate(all="ignore")
def bias(dynamics: Dynamics, states: Array, edges: Array) -> float:
    """Estimate the relative bias of the means, from these states at these steps."""
    halves = dynamics.silent.replace(dt=dynamics.dt / 2)
    rows = []
    for u, step in zip(states[:, None], edges.tolist(), strict=True):
        one = np.array([step, step + 1])
        drifted = dynamics.silent.advance(u, one)[0]
        kick = dynamics.advance(u, one)[0] - drifted
        next_kick = dynamics.advance(u + kick, one)[0] - dynamics.silent.advance(u + kick, one)[0]
        miss = halves.advance(u, 2 * one)[0] - drifted
        rows.append(np.vstack([drifted - u, miss, kick, np.nan_to_num(next_kick - kick)]))
    moves, misses, kicks, changes = np.swapaxes(rows, 0, 1)
    rounding = 1e-9 * abs(states).max(axis=0) + TINY
    of_drift = 2 * rms(misses, axis=0) / (rms(moves, axis=0) + rounding)
    roots = np.quantile(abs(changes), TYPICAL, axis=0) / (rms(kicks, axis=0) + rounding)
    return float(np.nan_to_num(of_drift + roots**2 / 4, nan=np.inf).max())


def choose(dynamics: Dynamics, u0: Array, tolerance: float) -> float:
    """Give a round step whose bias is small beside the tolerance."""
    allowed = OF_TOLERANCE * min(tolerance, LOOSEST)
    edges = SPACING[dynamics.traits.is_compiled] * np.arange(SAMPLES + 1)
    dt = rounded_down(dynamics.dt)
    may_grow = True
    for _ in range(MOST_TRIES):
        trial = dynamics.replace(dt=dt)
        with np.errstate(all="ignore"):
            states = trial.orbit(u0, edges)[0]
        excess = bias(trial, states, edges[1:]) / allowed if all_finite(states) else np.inf
        if excess <= 1 and not (may_grow and 1e-9 < excess < 0.02):
            return dt
        may_grow &= excess <= 1
        dt = rounded_down(dt * float(np.clip(0.9 / np.sqrt(excess), 0.1, 5.0)))
    raise ComputationError(
        "no step keeps the noisy trajectory finite and accurate; write a root in the diffusion as "
        "np.sqrt(np.maximum(x, 0)), check the model and u0, or give --dt"
    )


def findings(dynamics: Dynamics, states: Array, edges: Array) -> list[Finding]:
    """Warn if the step is too large for the noise."""
    stride = -(-len(states) // SAMPLES)
    found = bias(dynamics, states[::stride], edges[::stride])
    if found <= NOTABLE:
        return []
    message = (
        f"the step {dynamics.dt:g} may bias the means of this noisy model by {min(found, 1):.0%}; "
        "give a smaller --dt, or none, so that parlss chooses it"
    )
    return [Finding(Kind.STEP, message, voids=found > TOO_LARGE)]
