"""Compute means and their slopes over a range of one parameter."""

import argparse

import numpy as np

from parlss.api.keywords import SweepOptions
from parlss.api.sweep import sweep
from parlss.cli.arguments import add_model, keywords, model_of
from parlss.cli.output import Output
from parlss.cli.settings import number
from parlss.core.errors import ComputationError, InputError
from parlss.results.figure import require_plot_format
from parlss.runtime.atomic import require_writable
from parlss.runtime.team import team_of

MOST_POINTS = 100_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    about = "the parameter and its values, as rho=24:32:9 or rho=24,28,32"
    parser.add_argument("--vary", required=True, metavar="NAME=FIRST:LAST:COUNT", help=about)
    parser.add_argument("--csv", metavar="FILE", help="keep the table")
    add_model(parser, SweepOptions, "plot")


def _range(text: str) -> tuple[str, list[float]]:
    name, _, values = text.rpartition("=")
    try:
        if name and ":" not in values:
            return name, [number(value) for value in values.split(",")]
        first, last, count = values.split(":")
        if name and 0 < int(count) <= MOST_POINTS:
            return name, np.linspace(number(first), number(last), int(count)).tolist()
    except ValueError:
        pass
    raise InputError(f"--vary takes NAME=FIRST:LAST:COUNT or NAME=A,B,C, not {text!r}")


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    name, values = _range(arguments.vary)
    options = keywords(arguments)
    model = model_of(arguments)
    plot = options.pop("plot")
    with team_of(None) as team:
        with team.together(alarm=False):
            if plot:
                require_plot_format(plot)
            for path in (plot, arguments.csv):
                if path and team.is_first:
                    require_writable(path)
        found = sweep(model, name, values, **options)
        output.show(found, found.warnings)
        with team.together(alarm=False):
            if team.is_first and arguments.csv:
                found.save_csv(arguments.csv)
            if team.is_first and plot:
                found.plot(plot)
    if found.failures:
        raise ComputationError(
            f"{len(found.failures)} of {len(values)} points failed, as said above"
        )
