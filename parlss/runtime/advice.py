"""Tells the user each warning once, and those that could save a wait as soon as they are known."""

import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from parlss.core.errors import ParlssWarning

PACKAGE = str(Path(__file__).parents[1])


def _warn(message: str) -> None:
    """From the line that called parlss."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ParlssWarning, stacklevel=level)


@dataclass
class _Adviser:
    say: Callable[[str], None]
    speaks: bool
    holds_final: bool  # a command prints those after its table
    said: set[str] = field(default_factory=set)


_adviser: ContextVar[_Adviser | None] = ContextVar("adviser", default=None)


@contextmanager
def advising(speaks: bool, say: Callable[[str], None] | None = None) -> Iterator[None]:
    """In the body, `advise` issues Python warnings on the rank that `speaks`.

    A command gives its own `say`, which then serves the functions that it calls.
    """
    outer = _adviser.get()
    is_held = outer is not None and outer.holds_final
    token = _adviser.set(outer if is_held else _Adviser(say or _warn, speaks, say is not None))
    try:
        yield
    finally:
        _adviser.reset(token)


def advise(*messages: str, is_final: bool = False, seconds_left: float = 0.0) -> None:
    """Say those that have not been said. A result's own are final."""
    adviser = _adviser.get()
    if adviser is None or not adviser.speaks or (is_final and adviser.holds_final):
        return
    for message in messages:
        if any(earlier in message for earlier in adviser.said):
            continue
        left = f" (as it is, this run has about {duration(seconds_left)} to go)"
        try:
            adviser.say(message + left if seconds_left else message)
        except ParlssWarning:  # the user has made it an error, which must wait for the other ranks
            if is_final:
                raise
        else:
            adviser.said |= {message} if seconds_left else set()


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
