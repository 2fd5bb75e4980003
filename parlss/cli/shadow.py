"""Find the trajectory at other parameter values that stays closest to a given one."""

import argparse

from parlss.api.keywords import ShadowOptions
from parlss.api.shadow import shadow
from parlss.cli.arguments import add_model, keywords, model_of
from parlss.cli.output import Output
from parlss.cli.settings import assignments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, ShadowOptions)
    about = "change a parameter of the reference too; --set changes only the shadow's"
    parser.add_argument("--base", action="append", metavar="NAME=VALUE", help=about)


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    found = shadow(
        model_of(arguments), base=assignments("--base", arguments.base), **keywords(arguments)
    )
    output.show(found, found.warnings)
