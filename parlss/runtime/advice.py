"""Tells the user each warning once, and those that could save a wait as soon as they are known."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path

from parlss.core.errors import ParlssWarning

# The files whose frames can lie between the user's call and a warning.
INNER_FILES = (str(Path(__file__).parents[1]), contextlib.__file__)


def _warn(message: str) -> None:
    """Issue a Python warning that points at the line of the user's code that called parlss."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_code.co_filename.startswith(INNER_FILES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, ParlssWarning, stacklevel=level)


@dataclass
class _Adviser:
    say: Callable[[str], None]
    speaks: bool
    holds_final: bool  # True in a command, which prints a result's warnings after its table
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
    """Give the user each of these warnings, unless it has been given before.

    `is_final` marks the warnings of a finished result. `seconds_left` is how long the run would
    still take, which tells the user whether to stop and take the advice.
    """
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
            if seconds_left:  # early advice, which the result's own warnings would repeat
                adviser.said.add(message)


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
