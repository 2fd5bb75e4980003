"""Checks that dynamics are what the user's functions compute."""

import numpy as np

from parlss.arrays import Array
from parlss.errors import ComputationError, InputError
from parlss.model.dynamics import Dynamics


def same_values(compiled: Dynamics, plain: Dynamics, u0: Array) -> bool:
    """Whether both give the same f and J, at u0 and at a state with nothing special about it."""
    other = u0 + 0.01 * np.where(u0, u0, 1.0) * np.random.default_rng(0).random(len(u0))
    for u in (u0, other):
        got = np.hstack(compiled.field.advance(u[None], np.arange(1, 3)))
        try:
            wanted = np.hstack(plain.field.advance(u[None], np.arange(1, 3)))
        except ComputationError:  # the made-up state is outside the function's domain
            continue
        # Where terms cancel, as at an equilibrium, only their size bounds the rounding.
        nearby = np.hstack(compiled.field.advance(other[None], np.arange(1, 3)))
        slack = 1e-9 * np.nan_to_num(abs(wanted) + abs(nearby) + 1e-3 * abs(nearby).max())
        if (abs(got - wanted) > slack).any() or (np.isnan(got) != np.isnan(wanted)).any():
            return False
    return True


def require_determinism(dynamics: Dynamics, u0: Array, steps: int) -> None:
    first, second = (np.hstack(dynamics.advance(u0[None], np.array([0, steps]))) for _ in range(2))
    if np.isfinite(first).all() and not (abs(first - second) <= 1e-14 * abs(first)).all():
        raise InputError(
            "the model is not deterministic: two runs from the same state differ by "
            f"{abs(first - second).max():.1e}, which finite differences cannot survive; remove "
            "its random numbers, and pass everything that it remembers in the state"
        )
