"""Draw a saved result, or join several into a sweep."""

import argparse
from pathlib import Path

from parlss.cli.output import Output, is_speaker, say
from parlss.core.errors import InputError
from parlss.results.load import load
from parlss.results.result import Result
from parlss.results.sweep import Sweep, point_of


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", nargs="+", metavar="FILE.h5", help="what --output wrote")
    parser.add_argument(
        "--plot", "--output", "-o", metavar="FILE", help="default: the first file's name, as .png"
    )
    parser.add_argument("--against", metavar="NAME", help="the parameter that the files differ in")
    parser.add_argument("--csv", metavar="FILE", help="with --against, keep the table")


def run(arguments: argparse.Namespace) -> None:
    results = [load(file, fields=False) for file in arguments.files]
    path = arguments.plot or Path(arguments.files[0]).with_suffix(".png")
    if not arguments.against and (len(results) > 1 or arguments.csv):
        raise InputError("name the parameter of the sweep, with --against NAME")
    found = _sweep(arguments.files, results, arguments.against) if arguments.against else results[0]
    Output(as_json=False).show(found, found.warnings)
    if is_speaker():
        found.plot(path)
        if isinstance(found, Sweep) and arguments.csv:
            found.save_csv(arguments.csv)
        say(f"wrote {path}")


def _sweep(files: list[str], results: list[Result], name: str) -> Sweep:
    def rest(result: Result) -> tuple[object, ...]:
        return result.options["model"], list(result.mean), result.options["params"] | {name: None}

    for file, result in zip(files, results, strict=True):
        if not isinstance(result, Result):
            kind = type(result).__name__.lower()
            raise InputError(f"{file} holds a {kind}; give the results of `parlss solve`")
        is_scalar = isinstance(result.options["params"].get(name), int | float)
        if name not in result.regularization or not is_scalar:
            raise InputError(
                f"{file} has no derivative in a scalar {name!r}; "
                f"it has {', '.join(result.regularization)}"
            )
        if rest(result) != rest(results[0]):
            raise InputError(
                f"{file} and {files[0]} differ in more than {name}; give the files of one sweep"
            )
    points = sorted((point_of(result, name) for result in results), key=lambda point: point.value)
    return Sweep(results[0].options["model"], name, points)
