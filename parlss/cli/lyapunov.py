"""Compute the Lyapunov exponents and the Kaplan–Yorke dimension."""

import argparse

from parlss.api.keywords import LyapunovOptions
from parlss.api.lyapunov import lyapunov
from parlss.cli.arguments import add_model, keywords, model_of
from parlss.cli.output import Output


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, LyapunovOptions)
    parser.add_argument(
        "--count",
        type=int,
        metavar="N",
        help="how many (default: all up to 128 variables, else 32)",
    )


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    spectrum = lyapunov(model_of(arguments), count=arguments.count, **keywords(arguments))
    output.show(spectrum, spectrum.warnings)
