"""The flags of the options in `api/keywords.py`. The library checks their values."""

import argparse
from typing import Any, get_args

from parlss.api.checking import CHOICES
from parlss.api.keywords import About, SolveOptions, described, sentence
from parlss.cli.settings import assignments
from parlss.core.errors import InputError
from parlss.core.options import Options
from parlss.model.loader import load_model
from parlss.model.system import System
from parlss.runtime.team import team_of


def flag(name: str, about: About) -> str:
    """Write an option's flag as it is typed.

    A switch that is on by default has a flag to turn it off.
    """
    value = about.word or "|".join(CHOICES.get(name, ()))
    prefix = "--no-" if getattr(Options, name, None) is True else "--"
    return f"{prefix}{name.replace('_', '-')} {value}".strip()


def add_model(parser: argparse.ArgumentParser, options: type, *more: str) -> None:
    """Add the model's argument, and a flag for each option of this class and of `more`."""
    parser.add_argument("model", metavar="MODEL", help="a built-in name, or file.py[:name]")
    parser.add_argument("--size", type=int, metavar="N", help="variables of lorenz96 or ks")
    wanted = {*described(options), "json", *more}
    for name, (kind, about) in (described(SolveOptions) | described(options)).items():
        if name in wanted and about.has_flag:
            _add(parser, name, kind, about)
    if "petsc_options" in wanted:
        parser.set_defaults(petsc_options=None)
        parser.epilog = "Anything after -- goes to PETSc, such as `-- -ksp_monitor`."


def _add(parser: argparse.ArgumentParser, name: str, kind: Any, about: About) -> None:
    word, _, value = flag(name, about).partition(" ")
    how: dict[str, Any] = {"dest": name, "help": sentence(about)}
    if word.startswith("--no-"):
        how |= {"action": "store_false", "help": f"leave out {about.meaning}"}
    elif not value:
        how["action"] = "store_true"
    else:
        is_number = kind in (int | None, float | None)
        how |= {"metavar": value, "type": get_args(kind)[0] if is_number else str}
        how["action"] = "append" if name in ("set", "span") else "store"
    parser.add_argument(word, **how)


def model_of(arguments: argparse.Namespace) -> System:
    """Collective. Load the model that the command names."""
    with team_of(None) as team, team.together(alarm=False):
        return load_model(arguments.model, arguments.size)


def keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Turn the flags into the library's keywords, but for `json`, which the command prints."""
    names = described(SolveOptions).keys() - {"json"}
    given = {name: x for name, x in vars(arguments).items() if name in names}
    if given.get("fields") and not given.get("output"):
        raise InputError("--fields says what to keep in --output; give --output FILE.h5 too")
    if given.get("span"):
        given["span"] = assignments("--span", given["span"])
    return given | {"set": assignments("--set", arguments.set), "progress": True}
