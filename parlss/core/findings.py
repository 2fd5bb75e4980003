"""Reasons to doubt a result."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Finding:
    """A warning. Many trajectories give each `kind` once."""

    kind: str
    message: str  # the cause and the remedy
    voids: bool = False  # the error bars of these derivatives cover nothing
    objectives: Sequence[str] = ()  # those that it concerns; none stands for all
    parameters: Sequence[str] = ()


def messages(findings: Iterable[Finding]) -> list[str]:
    """One message of each kind."""
    return list({finding.kind: finding.message for finding in findings}.values())


def findings_of(stored: Iterable[Finding | dict[str, Any]]) -> list[Finding]:
    """Findings, from the dictionaries that they become in JSON."""
    return [x if isinstance(x, Finding) else Finding(**x) for x in stored]


def is_voided(findings: Iterable[Finding], objective: str, parameter: str) -> bool:
    return any(
        finding.voids
        and objective in (finding.objectives or [objective])
        and parameter in (finding.parameters or [parameter])
        for finding in findings
    )


# Words of those warnings of format 1 that void a result.
_VOIDING = (
    *("unreliable", "too short", "too large", "still drifts", "no attractor", "too few"),
    *("unstable fixed point", "different attractors", "v jumps", "residual of", "departs from"),
    "miss the model",
)


def is_voiding(warning: str) -> bool:
    """Whether a warning that was stored with no verdict means `unreliable`."""
    return any(words in warning for words in _VOIDING)
