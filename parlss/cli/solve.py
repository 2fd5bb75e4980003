"""Compute the derivatives of a model's long-time means."""

import argparse

from parlss.api.checking import checked
from parlss.api.keywords import SolveOptions
from parlss.api.sensitivity import compute
from parlss.cli.arguments import add_model, keywords, model_of
from parlss.cli.output import Output
from parlss.runtime.team import team_of
from parlss.studies.delivery import deliver


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser, SolveOptions)


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    given = keywords(arguments)
    model = model_of(arguments)
    options = checked(given, model=model)
    with team_of(None) as team:
        result = compute(model, options, team)
        output.show(result, result.warnings)  # first, so that a full disk does not lose it
        deliver(result, options, team)
