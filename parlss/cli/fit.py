"""Find the parameters whose long-time means match data."""

import argparse
from typing import Any

from parlss.api.search import fit
from parlss.cli.arguments import model_of
from parlss.cli.output import Output
from parlss.cli.search import add_search, finish, pairs, search_keywords
from parlss.cli.settings import assignments, value_of
from parlss.core.errors import InputError
from parlss.inputs.data.statistics import Observed, read_statistics
from parlss.runtime.advice import advise
from parlss.runtime.resources import memory_per_rank
from parlss.runtime.team import team_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_search(parser)
    parser.add_argument("data", metavar="DATA", help="a table or a file of arrays, by objective")
    parser.add_argument(
        "--noise",
        action="append",
        metavar="[NAME=]SD",
        help="a standard deviation, or a file of them or of a covariance; repeatable; "
        "by default the data file's own",
    )
    parser.add_argument(
        "--prior",
        action="append",
        metavar="NAME=MEAN:SD",
        help="each a number, a list or a file, and SD may be a covariance; repeatable",
    )


def run(arguments: argparse.Namespace) -> None:
    output = Output(arguments.json)
    model = model_of(arguments)
    with team_of(None) as team, team.together(alarm=False):
        names = [*model.objectives, *model.derived]
        observed = read_statistics(arguments.data, names, memory_per_rank(1) / 2)
        noise = _noise(arguments.noise or [], observed)
        prior = pairs("--prior", arguments.prior, "MEAN:SD")
        keywords = search_keywords(arguments)
        if team.is_first:
            advise(*observed.warnings(arguments.data))
    finish(fit(model, observed.data, noise=noise, prior=prior, **keywords), arguments, output)


def _noise(words: list[str], observed: Observed) -> Any:
    plain = [word for word in words if "=" not in word]
    named = observed.noise | assignments("--noise", [word for word in words if "=" in word])
    if not plain:
        return named or observed.covariance
    value = value_of(plain[0])
    if value is None or len(words) > 1:
        raise InputError("--noise takes one number or file for all, or NAME=SD for each name")
    return value
