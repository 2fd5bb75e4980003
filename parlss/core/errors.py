"""The errors that parlss raises on purpose. Each message gives a cause and a remedy."""

import difflib
import sysconfig
import traceback
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any


class ParlssError(Exception):
    """Base of the errors below. A collective call raises the same one on every rank."""

    status = 1


class InputError(ParlssError, ValueError):
    """The model, an option or a file cannot be used."""

    status = 2


class TooLarge(InputError):
    """A trajectory needs more memory than its ranks have."""


class ComputationError(ParlssError, RuntimeError):
    """The input was accepted, but the computation failed."""


class TimeIsUsed(ParlssError):
    """A function that had ignored its time has now read it, so the run starts again as forced."""


class Interrupted(ParlssError):
    """A signal stopped the run after it had saved its checkpoint."""

    status = 75  # EX_TEMPFAIL: try again


class ParlssWarning(UserWarning):
    """A reason to doubt a result."""


# What a run raises if the model fails in it. At other parameters, a simulator may well return
# nonsense, or refuse them with an InputError of its own.
RUN_FAILURES = (ComputationError, InputError)


def unknown(kind: str, name: object, valid: Iterable[str], more: str = "") -> InputError:
    """Make the error for a name that is not among the valid ones."""
    names = list(valid)
    close = difflib.get_close_matches(str(name), names, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return InputError(f"unknown {kind} {name!r}{hint}; choose from {', '.join(names)}{more}")


def require_known(kind: str, names: Iterable[Any], valid: Collection[str], more: str = "") -> None:
    """Refuse the first of these names that is not among the valid ones."""
    for name in names:
        if name not in valid:
            raise unknown(kind, name, valid, more)


def describe(error: BaseException) -> str:
    """Describe an exception of the user's code, with the innermost line that the user wrote."""
    if isinstance(error, SyntaxError):
        line = (error.text or "").strip()
        return f"SyntaxError: {error.msg} ({error.filename}, line {error.lineno}: {line})"
    ours = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), "<frozen")
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not frame.filename.startswith(ours) and "-packages" not in frame.filename
    ]
    text = f"{type(error).__name__}: {error}"
    if not frames:
        return text
    frame = frames[-1]
    source = f": {frame.line}" if frame.line else ""
    return f"{text} ({frame.filename}, line {frame.lineno}{source})"
