"""The warnings of brute force: what its runs have shown against their own slopes."""

import numpy as np

from parlss.core.findings import Finding, Kind
from parlss.runs.looks import Look
from parlss.runs.moves import Moves
from parlss.runs.run import Round
from parlss.runs.runner import Runner, of_drift
from parlss.runs.slopes import Slope
from parlss.survey.problem import Problem


def of_drifts(runner: Runner, centre: Round, moves: dict[str, Moves]) -> list[Finding]:
    """Warn if a parameter's runs have not settled. If the centre has not, none is spared."""
    return [
        of_drift(drifting, runner, [] if centre.drifting else [name])
        for name, own in moves.items()
        if (drifting := runner.drifting(own.at))
    ]


def of_attractors(centre: Round, problem: Problem) -> list[Finding]:
    """Warn if the runs at the centre end on different attractors."""
    is_split = centre.is_split()
    if not is_split.any():
        return []
    near = "your states" if problem.source else "u0"
    message = (
        f"starts within 1 % of {near} end with different means of "
        f"{problem.objectives[is_split.argmax()]}, so its slope is that of a mixture "
        "of attractors; start well inside one basin"
    )
    return [Finding(Kind.MANY_ATTRACTORS, message)]


def of_dying_motion(name: str, span: float) -> Finding:
    message = (
        f"the motion dies out within ±{span:.2g} of this {name}, so the slope is across "
        "that change; give a smaller --span to stay clear of it"
    )
    return Finding(Kind.SPAN, message, subject=name)


def of_corner(name: str, objective: str, slope: Slope, span: float) -> Finding:
    rise, fall = (slope.value[0] + slope.corner * np.array([1, -1])) / slope.look.moves.units[0]
    message = (
        f"<{objective}> has a corner within ±{span:.2g} of this {name}: its slope is about "
        f"{rise:.3g} for a rise and {fall:.3g} for a fall, and the one given lies between"
    )
    return Finding(Kind.SPAN, message, subject=f"<{objective}> {name}")


def of_stair(name: str, objective: str, stair: Look, span: float) -> Finding:
    wide = stair.moves.span(stair.step)
    message = (
        f"<{objective}> does not change at all within ±{span:.2g} of this {name}, but does within "
        f"±{wide:.2g}; if the model rounds {name}, give it more digits, or use a --span that wide"
    )
    return Finding(Kind.SPAN, message, subject=f"stair {name}")


def of_no_event(objective: str) -> Finding:
    message = (
        f"{objective} was zero throughout every run, so its slopes are too; if it counts rare "
        "events, their error bars say nothing, and it needs longer runs or a lower threshold"
    )
    return Finding(Kind.SPAN, message, subject="no event")
