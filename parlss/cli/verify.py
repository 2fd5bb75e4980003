"""Check the derivatives against central differences of long means."""

import argparse

from parlss.api.keywords import SolveOptions
from parlss.api.verify import verify
from parlss.cli.arguments import add_model, keywords, model_of
from parlss.cli.output import Output
from parlss.cli.settings import assignments


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, SolveOptions)
    parser.description = f"{__doc__} A compiled model gets 8 trajectories unless you say otherwise."
    parser.add_argument(
        "--step", action="append", metavar="NAME=H", help="half-width of a difference; repeatable"
    )
    parser.add_argument("--brute-time", type=float, metavar="T", help="time simulated on each side")


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    step = assignments("--step", arguments.step)
    found = verify(
        model_of(arguments), step=step, brute_time=arguments.brute_time, **keywords(arguments)
    )
    output.show(found, found.result.warnings)
