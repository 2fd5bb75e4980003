"""The options that several commands share. The library checks their values."""

import argparse
from collections.abc import Iterable
from typing import Any

from parlss.cli.settings import assignments
from parlss.errors import InputError
from parlss.model.loader import load_model
from parlss.model.system import System
from parlss.pipeline.options import CHOICES
from parlss.runtime.team import team_of

_CHOSEN = "(default: the model's, else chosen and reported)"
_OPTIONS: dict[str, tuple[str | None, Any, str]] = {
    "wrt": ("A,B", str, "which parameters (default: all)"),
    "objective": ("J,K", str, "which objectives (default: all)"),
    "set": (
        "NAME=VALUE",
        list,
        "change a parameter; repeatable; an array takes F=1,2,3, F[3]=8 or F=FILE",
    ),
    "time": ("T", float, f"length of each trajectory {_CHOSEN}"),
    "dt": ("H", float, f"time step {_CHOSEN}"),
    "spinup": ("T0", float, f"time discarded at the start {_CHOSEN}"),
    "response": (None, str, "auto finds the true slope; full adds to shadowing (the default)"),
    "tolerance": ("R", float, "under auto, the relative standard error to stop at (default: 0.02)"),
    "budget": ("SECONDS", float, "under auto, when to stop in any case (default: 60)"),
    "check": (None, bool, "leave out the short brute force that checks each derivative"),
    "alpha": ("A", float, "weight of the time dilation (default: 100)"),
    "scheme": (None, str, "default: shooting; trapezoid with --trajectory; subspace for a Stepper"),
    "mode": (None, str, "default: auto, the one with fewer solves"),
    "window": (None, str, "default: taper, which fades the two ends"),
    "regularization": ("GAMMA", str, "γ, or auto (the default)"),
    "solver": (None, str, "default: auto, PETSc where it is installed"),
    "block": ("K", int, "steps in a block (default: from the measured growth)"),
    "directions": ("M", int, "tangents of the subspace scheme (default: from the spectrum)"),
    "trajectories": ("N", str, "independent trajectories, or auto to fill the ranks (default: 1)"),
    "space_ranks": ("K", int, "ranks for each copy of a distributed simulator (default: 1)"),
    "seed": ("S", int, "perturbs their starts (default: 0)"),
    "trajectory": ("FILE", str, "use these states: text, .npy, or .npz, .mat, HDF5, NetCDF[:name]"),
    "output": ("FILE.h5", str, "keep the result"),
    "fields": (None, bool, "also keep u, v and η in --output"),
    "plot": ("FILE", str, "draw the result, as .png, .pdf or .svg"),
    "checkpoint": ("DIR", str, "save work here, and resume from it"),
}
SOLVE_OPTIONS = (*_OPTIONS, "petsc_options")


def add_model(parser: argparse.ArgumentParser, names: Iterable[str]) -> None:
    parser.add_argument("model", metavar="MODEL", help="a built-in name, or file.py[:name]")
    parser.add_argument("--size", type=int, metavar="N", help="variables of lorenz96 or ks")
    for name in names:
        if name == "petsc_options":
            parser.set_defaults(petsc_options=None)
            parser.epilog = "Anything after -- goes to PETSc, such as `-- -ksp_monitor`."
        elif name == "check":
            parser.add_argument(
                "--no-check", dest=name, action="store_false", help=_OPTIONS[name][2]
            )
        elif name in _OPTIONS:
            metavar, kind, about = _OPTIONS[name]
            how: dict[str, Any] = {"metavar": metavar or "|".join(CHOICES.get(name, ()))}
            how |= {"action": "append"} if kind is list else {"type": kind}
            parser.add_argument(
                f"--{name.replace('_', '-')}",
                help=about,
                **{"action": "store_true"} if kind is bool else how,
            )
    parser.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else"
    )


def model_of(arguments: argparse.Namespace) -> System:
    """Collective."""
    with team_of(None) as team, team.together(alarm=False):
        return load_model(arguments.model, arguments.size)


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """The shared options that this command has, for the library."""
    given = {name: x for name, x in vars(arguments).items() if name in SOLVE_OPTIONS}
    if given.get("fields") and not given.get("output"):
        raise InputError("--fields says what to keep in --output; give --output FILE.h5 too")
    return given | {"set": assignments("--set", arguments.set), "progress": True}
