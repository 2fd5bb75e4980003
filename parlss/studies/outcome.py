"""Makes the `Result` that the user gets, once, from a study's solution."""

import platform
import re
import sys
from collections import Counter
from typing import Any

import numpy as np

from parlss.core.arrays import Array, Arrays
from parlss.core.findings import messages
from parlss.core.table import Table
from parlss.results.nested import attributes_of
from parlss.results.result import Result
from parlss.runtime.launch import started_mpi
from parlss.shadowing.kkt import petsc
from parlss.studies.solution import Solution
from parlss.studies.study import Study
from parlss.survey.problem import Problem, describe_problem
from parlss.version import __version__

# The options that a result reports as they were given.
_AS_GIVEN = ("space_ranks", "output", "plot", "checkpoint", "fields", "check")


def result_of(solution: Solution, study: Study) -> Result:
    """Collective. Make the result, which shows only the objectives that were asked for."""
    shown = study.problem.shown
    table = solution.table.only(shown)
    options = _options(solution, table, study.problem)
    rows = solution.table.objectives.entries(shown)
    runs = {
        name: x[:, rows] if name in ("mean", "stderr") else x for name, x in solution.runs.items()
    }
    return Result(
        **attributes_of(table),
        regularization=dict.fromkeys(table.names, 0.0) | solution.regularization,
        warnings=_without_repeats(messages(solution.findings), options.get("shapes", {})),
        ranks=study.ranks,
        steps=solution.steps,
        solver=solution.solver,
        seconds=study.seconds(),
        options=options,
        versions=versions(solution.solver["backend"]),
        stopped=solution.stopped,
        runs=runs,
        _history=_history(solution.history, rows),
        _fields=solution.fields,
    )


def _options(solution: Solution, table: Table, problem: Problem) -> dict[str, Any]:
    """Give every setting of the run, as JSON values."""
    options = describe_problem(problem)
    options |= {name: x for name, x in solution.settings.items() if name not in options}
    options |= {name: getattr(problem.options, name) for name in _AS_GIVEN}
    options["objective"] = problem.shown
    options["dt"] = options["dt"] if problem.dynamics.traits.has_state else None
    options["trajectories"] = solution.trajectories
    options["trajectory"] = problem.source and problem.source.name
    options["petsc_options"] = list(problem.options.petsc_options)
    if shapes := {name: list(x) for name, x in table.objectives.shapes.items() if x}:
        options["shapes"] = shapes
    if table.parameters.plans:
        options["nesting"] = table.parameters.plans
    return options


def _history(history: Arrays, rows: Array) -> Arrays:
    """Give the history of these rows, as far as it goes. It holds only the first few objectives."""
    kept = dict(history)
    for name in history.keys() & {"running", "by_lag", "lag"}:
        count = history[name].shape[-2]
        beyond = np.flatnonzero(rows >= count)
        held = rows[: beyond[0]] if len(beyond) else rows
        kept[name] = history[name][..., held, :]
    return kept


def _without_repeats(warnings: list[str], arrays: dict[str, Any]) -> list[str]:
    """Keep the first of those warnings that differ only in an array's entry and in numbers."""
    firsts: dict[str, str] = {}
    counts: Counter[str] = Counter()
    for warning in warnings:
        names_an_entry = any(f"{name}[" in warning for name in arrays)
        form = re.sub(r"-?[\d.]+(e[-+]?\d+)?", "", warning) if names_an_entry else warning
        firsts.setdefault(form, warning)
        counts[form] += 1
    return [
        f"{first} (and likewise for {counts[form] - 1} more entries)" if counts[form] > 1 else first
        for form, first in firsts.items()
    ]


def versions(backend: str) -> dict[str, str]:
    found = {"parlss": __version__, "python": platform.python_version(), "numpy": np.__version__}
    found |= {n: sys.modules[n].__version__ for n in ("scipy", "llvmlite") if n in sys.modules}
    if MPI := started_mpi():
        vendor, number = MPI.get_vendor()
        found["mpi"] = f"{vendor} {'.'.join(map(str, number))}"
    return found | ({"petsc": petsc.version()} if backend == "petsc" else {})
