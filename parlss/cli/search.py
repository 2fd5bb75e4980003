"""What `parlss fit` and `parlss minimize` share."""

import argparse
from collections.abc import Iterable
from typing import Any

from parlss.api.keywords import SearchOptions
from parlss.cli.arguments import add_model, keywords
from parlss.cli.output import Output
from parlss.cli.settings import value_of
from parlss.core.errors import InputError
from parlss.core.options import Options
from parlss.results.optimum import Fit, Minimum
from parlss.runtime.team import team_of
from parlss.studies.delivery import deliver, require_destinations


def add_search(parser: argparse.ArgumentParser) -> None:
    add_model(parser, SearchOptions)
    parser.add_argument(
        "--bounds",
        action="append",
        metavar="NAME=LOW:HIGH",
        help="each a number, a list or a file, or left out; repeatable",
    )


def search_keywords(arguments: argparse.Namespace) -> dict[str, Any]:
    """Collective. Give a search's keywords, but for the files, which `finish` writes."""
    with team_of(None) as team, team.together(alarm=False):
        require_destinations(_files(arguments), team.is_first)
        bounds = pairs("--bounds", arguments.bounds, "LOW:HIGH")
        return keywords(arguments) | {"bounds": bounds, "output": None, "plot": None}


def pairs(flag: str, words: Iterable[str] | None, form: str) -> dict[str, tuple[Any, Any]]:
    """Parse words of the form NAME=A:B into pairs of values.

    Two numbers may have a comma between.
    """
    found = {}
    for word in words or ():
        name, _, text = word.partition("=")
        mark = ":" if ":" in text or text.count(",") != 1 else ","
        cuts = [(text[:i], text[i + 1 :]) for i, x in enumerate(text) if x == mark]  # FILE:NAME
        valid = (cut for cut in cuts if all(map(_is_value, cut[::-1])))
        first, second = next(valid, (None, None))
        if first is None or second is None:
            raise InputError(f"{flag} takes NAME={form}, each a number or a file, not {word!r}")
        found[name.strip()] = value_of(first), value_of(second)
    return found


def _is_value(text: str) -> bool:
    return not text or value_of(text) is not None


def finish(found: Fit | Minimum, arguments: argparse.Namespace, output: Output) -> None:
    """Collective. Print the answer before writing the files, as the disk may be full."""
    output.show(found, found.warnings)
    with team_of(None) as team:
        deliver(found, _files(arguments), team)


def _files(arguments: argparse.Namespace) -> Options:
    return Options(output=arguments.output, plot=arguments.plot)
