"""Find the parameters at which a long-time mean is least."""

import argparse

from parlss.api.search import minimize
from parlss.cli.arguments import model_of
from parlss.cli.output import Output
from parlss.cli.search import add_search, finish, search_keywords
from parlss.core.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_search(parser)
    about = "the objective or derived value, unless the model has only one"
    parser.add_argument("least", nargs="?", metavar="OBJECTIVE", help=about)
    parser.add_argument("--objective", dest="named", metavar="OBJECTIVE", help="the same")


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    model = model_of(arguments)
    names = [*model.objectives, *model.derived]
    name = arguments.least or arguments.named or (names[0] if len(names) == 1 else None)
    if name is None:
        raise InputError(f"name what to minimize after the model, from {', '.join(names)}")
    finish(minimize(model, name, **search_keywords(arguments)), arguments, output)
