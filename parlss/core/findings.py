"""Reasons to doubt a result, which users see as warnings."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from enum import Enum
from typing import Any


class Kind(str, Enum):
    """What a finding is about. Checkpoints store the values, so those stay as they are."""

    # The model, and the user's own states and data:
    UNTRACED = "tracing"
    NO_ADJOINT = "no adjoint"
    UNREAD = "unread"
    RESTARTS = "restarts"
    SEED = "seed"
    CORNER = "corner"
    CRUDE_STATES = "given"
    READING = "note"
    DATA = "data"
    # The survey:
    STEP = "step"
    NO_ATTRACTOR = "attractor"
    JUMP = "jump"
    UNSTABLE_SET = "unstable set"
    # Shadowing:
    FASTER_SCHEME = "slow"
    TRAPEZOID_STEP = "trapezoid"
    FEW_DIRECTIONS = "directions"
    MISMATCH = "mismatch"
    SHORT = "short"
    DRIFT = "drift"
    RESIDUAL = "residual"
    SPIKES = "spikes"
    TRACE_DIFFERS = "trace differs"
    DERIVATIVE_DIFFERS = "derivative differs"
    PACE = "pace"
    SHIFT = "shift"
    SLOW_MODE = "slow mode"
    SLIP = "slip"
    UNSETTLED = "unstable"
    MANY_ATTRACTORS = "attractors"
    NOT_CLOSEST = "not closest"
    FEW_EXPONENTS = "count"
    # The check:
    CONTRADICTED = "contradicted"
    NARROW = "narrow"
    FAR_OFF = "far off"
    UNCHECKED = "unchecked"
    # A whole study:
    PETSC = "petsc"
    SERIAL_WAIT = "sweep"
    DAMAGED = "damaged"
    UNRECOGNISED = "anew"
    FAILED_ROUTE = "failed route"
    FAILED_RUNS = "failed runs"
    SPAN = "span"
    STOPPED = "stopped"
    SEARCH = "search"
    OTHER = ""  # from an earlier release or an added diagnostic; its subject tells it apart


@dataclass(frozen=True)
class Finding:
    """A finding is one warning. The user sees only one of those that share a kind and subject."""

    kind: Kind
    message: str  # the cause and the remedy
    voids: bool = False  # True if it makes the derivatives that it concerns `unreliable`
    objectives: Sequence[str] = ()  # the objectives that it concerns; empty means all
    parameters: Sequence[str] = ()
    subject: str = ""

    @property
    def key(self) -> str:
        return f"{self.kind.value} {self.subject}".strip()

    @classmethod
    def from_record(cls, record: "Finding | dict[str, Any]") -> "Finding":
        """Rebuild a finding from its JSON. Before format 4, kind and subject were one text."""
        if isinstance(record, Finding):
            return record
        text = record["kind"]
        starts = [x for x in Kind if f"{text} ".startswith(f"{x.value} ")]
        kind = max(starts, key=lambda x: len(x.value), default=Kind.OTHER)
        subject = record.get("subject", text.removeprefix(kind.value).strip())
        fields: dict[str, Any] = record | {"kind": kind, "subject": subject}
        return cls(**fields)


def messages(findings: Iterable[Finding]) -> list[str]:
    """List the warnings to show, with one for each kind and subject."""
    return list({finding.key: finding.message for finding in findings}.values())


def findings_of(records: Iterable[Finding | dict[str, Any]]) -> list[Finding]:
    return [Finding.from_record(record) for record in records]


def of_kinds(findings: Iterable[Finding], *kinds: Kind) -> list[Finding]:
    return [finding for finding in findings if finding.kind in kinds]


# Words of those warnings of format 1 that void a result.
_VOIDING = (
    *("unreliable", "too short", "too large", "still drifts", "no attractor", "too few"),
    *("unstable fixed point", "different attractors", "v jumps", "residual of", "departs from"),
    "miss the model",
)


def is_voiding(warning: str) -> bool:
    """Tell whether a warning that was stored with no verdict means `unreliable`."""
    return any(words in warning for words in _VOIDING)
