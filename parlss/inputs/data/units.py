"""Tells a physical unit from a name, in the header of a table. Nothing is converted."""

import re

_SYMBOLS = (
    "m|s|g|K|A|N|J|W|V|Pa|Hz|mol|bar|L|l|M|eV|cal|rad|Sv|S|Ω|ohm|h|hr|d|sec|min|day|days|yr|year"
    "|deg|degC|degK|degrees?|°[CFK]?|C|kelvin|Kelvin|celsius|Celsius|met(?:er|re)s?|seconds?"
    "|%|percent|ppm|ppb|psu|PSU|atm|psi|rpm|ft|Å|a\\.u\\.|none|1|-+"
)
_FACTOR = rf"\(?[GMkhdcmuµμnpf]?(?:{_SYMBOLS})(?:(?:\^|\*\*)?\(?-?\d\)?|[⁻¹²³⁴]+)?\)?"
_UNIT = re.compile(rf"{_FACTOR}(?:\s?[/*.· ]\s?{_FACTOR})*")
_LONGEST = 40  # characters
_IN_BRACKETS = re.compile(r"(.+?)(?:\s+\[([^][]*)\]|\[([^][]*[^][\d, ][^][]*)\])")
_AFTER_NAME = re.compile(r"(.+?)(?:\s*\((.*)\)|\s+/\s*(.+))")


def is_unit(cell: str) -> bool:
    """Tell whether the whole cell is a unit, such as `m/s`, or anything in brackets."""
    is_bracketed = cell[:1] + cell[-1:] in ("[]", "()")
    return is_bracketed or (len(cell) <= _LONGEST and bool(_UNIT.fullmatch(cell)))


def name_and_unit(cell: str) -> tuple[str, str]:
    """Split `T [K]`, `T (K)` or `T / K` into T and K. `T[0]` and `T (rms)` are names with no
    unit.
    """
    if len(cell) > 4 * _LONGEST:
        return cell, ""
    if match := _IN_BRACKETS.fullmatch(cell):
        return match[1], (match[2] or match[3] or "").strip()
    match = _AFTER_NAME.fullmatch(cell)
    unit = (match[2] or match[3] or "").strip() if match else ""
    return (match[1], unit) if match and is_unit(unit) else (cell, "")
