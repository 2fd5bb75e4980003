"""How a user's function wants to be called."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from parlss.errors import InputError


@dataclass(frozen=True)
class Signed:
    """A user's function, which is always called with the time as its last argument."""

    label: str  # for messages
    function: Callable[..., Any]
    takes_time: bool

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments) if self.takes_time else self.function(*arguments[:-1])


def signed(what: str, function: Any, usual: str) -> Signed:
    """`usual` names the arguments that come before the time."""
    if not callable(function):
        raise InputError(f"{what} must be a function of ({usual}), not {function!r}")
    count = usual.count(",") + 1
    try:
        signature = inspect.signature(function)
    except ValueError:  # compiled functions may have none
        return Signed(what, function, False)
    extra = list(signature.parameters.values())[count:]
    timed = bool(extra) and extra[0].kind <= extra[0].POSITIONAL_OR_KEYWORD
    timed = timed and (extra[0].default is extra[0].empty or extra[0].name in ("t", "time"))
    try:
        signature.bind(*[None] * (count + timed))
    except TypeError:
        raise InputError(f"{what} must take ({usual}) or ({usual}, t), not {signature}") from None
    return Signed(what, function, timed)
