"""Plain integration, checked for blow-up, and the start of each independent trajectory."""

from functools import cached_property

import numpy as np

from parlss.compiler.llvm.noise import key_of
from parlss.core.arrays import Array, all_finite
from parlss.core.errors import ComputationError
from parlss.model.dynamics.dynamics import Dynamics

PERTURBATION = 0.01


def orbit(dynamics: Dynamics, u: Array, edges: Array) -> tuple[Array, Array]:
    """Follow an orbit. If it stops being finite, find the step by bisection, and raise an error."""
    ends, means = dynamics.orbit(u, edges)
    if all_finite(ends) and all_finite(means):
        return ends, means
    j = int(np.argmin(np.isfinite(ends).all(axis=1) & np.isfinite(means).all(axis=1)))
    u = ends[j - 1] if j else u
    first = int(edges[j])
    last = int(edges[j + 1])
    end = ends[j]
    objectives = means[j]
    while last - first > 1:
        middle = (first + last) // 2
        state, mean = dynamics.orbit(u, np.array([first, middle]))
        if all_finite(state) and all_finite(mean):
            u = state[0]
            first = middle
        else:
            last = middle
            end = state[0]
            objectives = mean[0]
    when = f"at t = {dynamics.clock.time(last):g}"
    if all_finite(end) and abs(u).max() < 1e30:
        labels = dynamics.statistics.labels()
        label = labels[min(np.isfinite(objectives).argmin(), len(labels) - 1)]
        raise ComputationError(
            f"the objective {label} is not finite {when}; look for a logarithm, root or division "
            "in it that leaves its domain"
        )
    remedy = f"try a smaller --dt than {dynamics.dt:g}, or " if dynamics.traits.has_field else ""
    if dynamics.traits.is_noisy and not dynamics.traits.is_costly_to_start:
        remedy = (
            "write a root in the diffusion as np.sqrt(np.maximum(x, 0)), try a smaller --dt, or "
        )
    elif np.isnan(end).any() and abs(u).max() < 1e30:
        remedy = f"look for a root or logarithm that leaves its domain, {remedy}"
    variable = np.argmax(np.nan_to_num(abs(end), nan=np.inf))
    raise ComputationError(
        f"the trajectory left the finite range {when} (variable {variable}); "
        f"{remedy}check the model, its parameters and u0"
    )


class Starts:
    """Gives each trajectory's start. The first of seed 0 is u0, and the others are near it.

    `origins` has u0 in its first row. If it has more, the starts take turns among them. Noise parts
    the runs by itself, so a noisy model starts at the origins, which may be whole counts.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        origins: Array,
        seed: int,
        time: float = 0.0,
        spares_calls: bool = False,
    ) -> None:
        self._calls = 2 if spares_calls else 8  # that show how far each variable moves
        self._dynamics = dynamics.replace(start=time)
        self._origins = origins
        self._u0 = origins[0]
        self._seed = seed

    def noise(self, index: int) -> float:
        """Give the key of the noise that goes with this start."""
        return key_of(self._seed, index)

    def near(self, origin: Array) -> "Starts":
        """Give starts like these, near another state."""
        return Starts(self._dynamics, origin[None], self._seed, self._dynamics.start, True)

    def __getitem__(self, index: int) -> Array:
        origin = self._origins[index % len(self._origins)]
        if self._dynamics.traits.is_noisy or (not self._seed and not index):
            return origin.copy()
        noise = self._dynamics.space.generator(self._seed, index).standard_normal(len(origin))
        sizes = self._sizes
        if len(self._origins) > 1:  # no variable changes sign at this origin either
            sizes = np.minimum(sizes, abs(origin))
        change = PERTURBATION * sizes * noise
        return origin + np.where(self._amounts, abs(change), change)

    @cached_property
    def _path(self) -> Array:
        return orbit(self._dynamics, self._u0, np.arange(self._calls + 1) * 16)[0]

    @cached_property
    def _sizes(self) -> Array:
        """The size of each variable's perturbation, at which it keeps its sign and range."""
        u0 = self._u0
        spread = self._path.std(axis=0)
        moves = spread > 1e-9 * abs(u0)
        size = np.where(u0 == 0, spread, np.where(moves, np.minimum(spread, abs(u0)), abs(u0)))
        size[size == 0] = size[size > 0].min() if size.any() else 1.0
        return size

    @cached_property
    def _amounts(self) -> Array:
        """Marks the variables that start at zero and never fall below it, like a concentration.

        They are perturbed upwards only, unless f does not depend on their sign.
        """
        amounts = (self._u0 == 0) & (self._path >= 0).all(axis=0)
        space = self._dynamics.space
        if not space.any(amounts) or space.any(self._path[:, amounts]):
            return amounts
        change = PERTURBATION * self._sizes * space.generator(0).standard_normal(len(amounts))
        mirrored = np.where(amounts, -change, change)
        f = abs(self._dynamics.evaluate(self._u0 + np.array([change, mirrored]))[0])
        return amounts & space.any(not np.allclose(f[0], f[1], rtol=1e-12, atol=0.0))


def step_error(dynamics: Dynamics, states: Array, edges: Array, scale: Array) -> float:
    """Estimate the error of one RK4 step relative to `scale`, from two steps of half the length."""
    errors = []
    halves = dynamics.replace(dt=dynamics.dt / 2)
    groups = [(states, 0)] if dynamics.dilates else zip(states[:, None], edges, strict=False)
    for starts, first in groups:  # an autonomous flow takes all the states at once
        steps = first + np.arange(len(starts) + 1)
        errors.append(dynamics.advance(starts, steps)[0] - halves.advance(starts, 2 * steps)[0])
    with np.errstate(all="ignore"):
        return float(np.nan_to_num(np.sqrt(np.mean((np.vstack(errors) / scale) ** 2)), nan=np.inf))
