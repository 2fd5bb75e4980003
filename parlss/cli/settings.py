"""NAME=VALUE on the command line: a number, a list of them, or a file of them."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from parlss.core.errors import InputError
from parlss.inputs.states.arrays import read_array


def assignments(flag: str, words: Iterable[str] | None) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for word in words or ():
        name, _, text = word.rpartition("=")
        if (value := _numbers(text)) is None:
            name, _, text = word.partition("=")
            value = value_of(text)
        if not name or value is None:
            raise InputError(
                f"{flag} takes NAME=NUMBER, or for an array NAME=1,2,3, NAME[3]=8 or NAME=FILE, "
                f"not {word!r}"
            )
        found.pop(name.strip(), None)  # so that the later of two settings comes later
        found[name.strip()] = value
    return found


def value_of(text: str) -> Any:
    """Parse a number, a list of numbers or the name of a file of them. Anything else gives None."""
    if (numbers := _numbers(text)) is not None:
        return numbers
    path = text.removeprefix("@")
    is_file = any(Path(x).is_file() for x in (path, path.rpartition(":")[0]))
    return read_array(path) if is_file else None


def _numbers(text: str) -> float | list[float] | None:
    try:
        numbers = [number(part) for part in text.strip("[] ").split(",")]
    except ValueError:
        return None
    return numbers[0] if len(numbers) == 1 else numbers


def number(text: str) -> float:
    """Parse a number, or a fraction such as 8/3."""
    top, slash, bottom = text.partition("/")
    if slash and not float(bottom):
        raise ValueError(text)
    return float(top) / float(bottom) if slash else float(text)
