"""List the built-in models."""

import argparse
from typing import Any

from parlss.cli.output import Output
from parlss.core.text import table
from parlss.model.builtin import MODELS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print one JSON object")


class _Catalogue:
    def to_dict(self) -> dict[str, Any]:
        return {
            name: {"about": make.__doc__, "size": model.u0.size}
            | {key: getattr(model, key) for key in ("params", "objectives", "dt", "time", "spinup")}
            for name, make in MODELS.items()
            for model in [make()]
        }

    def __str__(self) -> str:
        rows = [["name", "size", "parameters", "objectives", "dt", "time", ""]]
        for name, x in self.to_dict().items():
            params = " ".join(f"{key}={value:.4g}" for key, value in x["params"].items())
            timing = (f"{x[key]:g}" for key in ("dt", "time"))
            rows.append(
                [name, str(x["size"]), params, " ".join(x["objectives"]), *timing, x["about"]]
            )
        return table(rows)


def run(arguments: argparse.Namespace) -> None:
    Output(arguments.json).show(_Catalogue())
