"""Checks a trace's derivatives against differences of the user's own functions.

Equal values are not enough. At eps = 0, `if p.eps != 0:` takes a branch in which eps does not
occur. Such a parameter's derivatives are taken just above its value, in the other branch.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import ComputationError
from parlss.core.findings import Finding, Kind
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.dynamics.fidelity import nearby

# These are the relative increments of the differences. The first settles nearly every case, and the
# others are for steep or cancelling terms.
INCREMENTS = (1e-6, 1e-4, 1e-8, 1e-10, 1e-2)
# A parameter on a branch of its own is raised by these shares in turn. The larger ones serve a
# general branch that cancels near the special value, as (eˣ − 1)/x does.
NUDGES = (1e-15, 1e-8, 1e-5)
TOLERANCE = 1e-4  # the relative difference that is allowed between derivatives
ROUNDING = 1e-14  # the relative rounding of a value
SPILL = 0.1  # a transform spreads this share of the largest variable's rounding over all of them
# A state this many times the size of the start is skipped, as no increment suits all its terms.
RUNAWAY = 1e6
STEPS_APART = 100  # the steps between the states at which the start of a run is checked


@dataclass(frozen=True)
class _Differences:
    """Holds the one-sided slopes of a step's end and objectives, with the uncertainty of each."""

    above: Array
    below: Array
    above_error: Array
    below_error: Array
    jumps: bool

    @property
    def is_corner(self) -> Array:
        slack = 10 * (self.above_error + self.below_error) + TOLERANCE * abs(self.above)
        return abs(self.above - self.below) > slack

    def refutes(self, slope: Array) -> Array:
        return ~(abs(slope - self.above) <= 10 * self.above_error + TOLERANCE * abs(self.above))


class _Direction:
    """Differentiates one step along a random change of a parameter, or else of the state."""

    def __init__(self, plain: Dynamics, u: Array, step: int, name: str | None) -> None:
        self._plain = plain
        self._u = u
        self._edges = np.array([step, step + 1])
        scale = plain.scale if plain.scale.size else u  # which is known once the survey has run
        self.du = np.zeros_like(u) if name else 100 * (nearby(scale, step) - scale)
        self.dp = np.zeros_like(plain.parameters)
        if name:
            at = plain.layout.at(name)
            self.dp[at] = 100 * abs(nearby(plain.parameters[at]) - plain.parameters[at])

    def slope(self, compiled: Dynamics) -> Array:
        found = compiled.propagate(self._u[None], self._edges, self.du[:, None], self.dp[:, None])
        return np.concatenate(found, axis=1)[0, :, 0]

    def _at(self, distance: float) -> Array:
        plain = self._plain.replace(parameters=self._plain.parameters + distance * self.dp)
        try:
            return np.hstack(plain.advance((self._u + distance * self.du)[None], self._edges))[0]
        except ComputationError:  # outside its domain
            return np.full(plain.size + plain.objectives, np.nan)

    def differences(self, expected: Array | None = None) -> _Differences | None:
        """Take differences at every increment.

        Give None if the first already shows the expected slope.
        """
        here = self._at(0.0)

        def rises_by(h: float) -> Array:
            return np.array([self._at(h) - here, here - self._at(-h)])

        first = rises_by(INCREMENTS[0])
        wanted = first.mean(axis=0) if expected is None else expected * INCREMENTS[0]
        sizes = abs(here) + SPILL * abs(here[: len(self._u)]).max()
        if (abs(first - wanted) <= TOLERANCE * abs(wanted) + ROUNDING * sizes).all():
            return None
        rises = {h: rises_by(h) for h in INCREMENTS[1:]}
        rises[INCREMENTS[0]] = first
        increments = np.array(sorted(rises))[:, None, None]
        ladder = np.array([rises[h] for h in sorted(rises)])
        slopes = ladder / increments
        sizes += np.nan_to_num(abs(ladder[-1])).max(axis=0)
        errors = abs(np.diff(slopes, axis=0)) + ROUNDING * sizes / increments[:-1]
        errors = np.nan_to_num(errors, nan=np.inf, posinf=np.inf)
        best = errors.argmin(axis=0)[None]
        sides = np.nan_to_num(np.take_along_axis(slopes, best, axis=0)[0])
        # A rise that is the same over four decades of the increment is a jump.
        is_level = abs(ladder[0] - ladder[2]) < abs(ladder[0]) / 100
        jumps = is_level & (abs(ladder[0]) > 1e3 * ROUNDING * sizes)
        least = errors.min(axis=0)
        return _Differences(sides[0], sides[1], least[0], least[1], bool(jumps.any()))


@np.errstate(all="ignore")
def wrong_derivatives(
    compiled: Dynamics, states: Array, steps: Sequence[int], varied: Sequence[str]
) -> list[str | None]:
    """List the parameters whose derivatives are wrong at these states.

    None stands for the state.
    """
    assert compiled.plain
    plain = replace(compiled.plain, clock=compiled.clock, scales=compiled.scales)
    wrong: list[str | None] = []
    for name in (None, *varied):
        for u, step in zip(states, steps, strict=True):
            direction = _Direction(plain, u, step, name)
            slope = direction.slope(compiled)
            found = direction.differences(slope)
            if found is None or found.jumps:
                continue
            # A slope that is not finite is reported by the run, and a kink by its own check.
            counts = np.isfinite(found.above_error)
            if name is None:
                counts &= np.isfinite(slope) & ~found.is_corner
            if (found.refutes(slope) & counts).any():
                wrong.append(name)
                break
    return wrong


def with_right_derivatives(
    compiled: Dynamics, varied: Sequence[str], u0: Array
) -> tuple[Dynamics, list[Finding]] | None:
    """Give the dynamics with any nudge that mends their derivatives, and warnings; or else None."""
    plain = compiled.plain
    assert plain
    with np.errstate(all="ignore"):
        later = compiled.orbit(nearby(u0), STEPS_APART * np.arange(3))[0]
    largest = RUNAWAY * abs(nearby(u0)).max()
    states = np.array([u for u in (nearby(u0), *later) if abs(u).max() < largest])
    steps = range(1, len(states) * STEPS_APART, STEPS_APART)
    nudge = np.zeros(len(plain.parameters))
    for size in (*NUDGES, None):
        nudged = replace(compiled, derivatives=replace(compiled.derivatives, nudge=nudge.copy()))
        wrong = wrong_derivatives(nudged, states, steps, varied)
        if not wrong:
            may_branch = compiled.traits.may_have_kinks
            return nudged, _corners(plain, varied if may_branch else [], states, steps)
        if size is None or not any(wrong):
            break
        at = plain.layout.entries(filter(None, wrong))
        nudge[at] = size * np.where(plain.parameters, abs(plain.parameters), 1.0)[at]
    return None


def parameter_corners(plain: Dynamics, varied: Sequence[str], u0: Array) -> list[Finding]:
    """Warn of corners in a model that runs in Python, whose differences give the upper slope."""
    return _corners(plain, varied, nearby(u0)[None], [1])


@np.errstate(all="ignore")
def _corners(
    plain: Dynamics, varied: Sequence[str], states: Array, steps: Sequence[int]
) -> list[Finding]:
    findings = {}
    for name in varied:
        places = zip(states, steps, strict=True)
        each = (_Direction(plain, u, step, name).differences() for u, step in places)
        found = [differences for differences in each if differences]
        if any(x.jumps for x in found):
            message = (
                f"the model jumps as {name} leaves its value, so it has no derivative there; "
                f"move {name} off that value, or leave it out of --wrt"
            )
            findings[name] = Finding(
                Kind.CORNER, message, voids=True, parameters=[name], subject=name
            )
        elif any(x.is_corner.any() for x in found):
            message = (
                f"the model has a corner at this value of {name}: the derivative is that for a "
                f"rise of {name}, and a fall has another"
            )
            findings[name] = Finding(Kind.CORNER, message, parameters=[name], subject=name)
    return list(findings.values())
