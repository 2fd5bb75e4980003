"""Checks the options that a user gives, once, so that all inner code can trust them."""

import math
import os
import shlex
from collections import ChainMap
from collections.abc import Collection, Mapping, Sequence
from dataclasses import fields
from typing import Any

from parlss.core.errors import InputError, require_known, unknown
from parlss.core.options import Options
from parlss.core.values import positive, whole
from parlss.model.simulation import Simulation
from parlss.model.system import System
from parlss.shadowing.schemes import SCHEMES
from parlss.shadowing.setup import RESPONSES

CHOICES: dict[str, Collection[str]] = {
    "scheme": ChainMap[str, Any]({"auto": None}, SCHEMES),  # to which schemes may be added later
    "response": (*RESPONSES, "auto"),
    "mode": ("tangent", "adjoint", "auto"),
    "window": ("none", "hann", "taper"),
    "solver": ("petsc", "direct", "auto"),
}


def checked(
    given: Mapping[str, Any], allowed: Sequence[str] | None = None, model: System | None = None
) -> Options:
    """Check a user's keywords, and make options of them. None stands for the default."""
    allowed = allowed or [option.name for option in fields(Options)]
    require_known("option", given, allowed)
    if model and model.why_no_shadowing and "response" in allowed:
        if given.get("response") in RESPONSES:
            require_shadowing(model, f"--response {given['response']}")
        given = {**given, "response": given.get("response") or "auto"}
    if given.get("executor") is not None and not isinstance(model, Simulation):
        raise InputError("executor= is for a parlss.Simulation; other models run on the MPI ranks")
    has_fixed_length = "response" in allowed and given.get("response") != "auto"
    for name in ("tolerance", "budget", "runs", "span"):
        if has_fixed_length and given.get(name) is not None:
            raise InputError(f"--{name} is for --response auto; add that, or drop --{name}")
    values = {name: _check(name, x) for name, x in given.items() if x is not None}
    if "runs" in values:
        values.setdefault("budget", math.inf)
    return Options(**values)


def require_shadowing(model: System, asked: str) -> None:
    """Refuse what needs tangents, if the model is of a kind that has none."""
    if model.why_no_shadowing:
        raise InputError(f"{asked} needs tangents, but {model.why_no_shadowing}")


def _check(name: str, value: Any) -> Any:
    flag = f"--{name.replace('_', '-')}"
    if name in CHOICES and not (isinstance(value, str) and value in CHOICES[name]):
        raise unknown(name, value, CHOICES[name])
    if name in ("time", "dt", "alpha", "spinup", "tolerance", "budget"):
        return positive(flag, value, zero=name == "spinup")
    if name == "regularization" and not (isinstance(value, str) and value == "auto"):
        return positive(f"{flag}, unless 'auto',", value, zero=True)
    if name == "trajectories" and isinstance(value, str):
        if value == "auto":
            return value
        return whole(f"{flag}, unless 'auto',", int(value) if value.isdecimal() else value)
    if name in ("block", "directions", "trajectories", "seed", "space_ranks", "runs"):
        return whole(flag, value, least=0 if name == "seed" else 1)
    if name in ("set", "span") and not isinstance(value, Mapping):
        raise InputError(f"{name} must map parameter names to values, not {value!r}")
    if name == "span":
        return {key: positive(f"--span {key}", x) for key, x in value.items()}
    if name in ("output", "plot", "checkpoint"):
        if not isinstance(value, str | os.PathLike) or not os.fspath(value):
            raise InputError(f"{flag} must be a path, not {value!r}")
        return os.fspath(value)
    if name == "executor" and not callable(getattr(value, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {value!r}")
    if name == "petsc_options":
        return tuple(shlex.split(value) if isinstance(value, str) else map(str, value))
    return value
