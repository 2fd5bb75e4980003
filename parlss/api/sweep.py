"""Means and their slopes over a range of one parameter, with the points spread over the ranks."""

import json
import os
from collections.abc import Iterable
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from parlss.api.checking import checked
from parlss.api.keywords import SweepOptions, described, takes
from parlss.api.sensitivity import compute
from parlss.core.errors import ComputationError, unknown
from parlss.core.options import Options
from parlss.core.values import real_array
from parlss.model.loader import as_model
from parlss.model.simulation import Simulation
from parlss.model.system import System, UndefinedAtStart
from parlss.results.sweep import Point, Sweep, point_of
from parlss.runtime.advice import advise, advising
from parlss.runtime.groups import groups
from parlss.runtime.team import Team, team_of
from parlss.studies.ranks import on_layers
from parlss.studies.study import open_study

if TYPE_CHECKING:
    from typing_extensions import Unpack


@takes(SweepOptions)
def sweep(
    model: System | str,
    parameter: str,
    values: Iterable[float],
    *,
    comm: Any = None,
    **options: "Unpack[SweepOptions]",
) -> Sweep:
    """Collective. `sensitivity` at each value of a scalar parameter.

    A point whose computation fails keeps its error message, and the others go on.
    """
    with team_of(comm) as team, advising(team.is_first):
        with team.together(alarm=False):
            model = as_model(model)
            settings = checked(options, list(described(SweepOptions)), model)
            scalars = [name for name, shape in model.layout.shapes.items() if not shape]
            if parameter not in scalars:
                raise unknown("scalar parameter", parameter, scalars)
            listed = list(values) if isinstance(values, Iterable) else values
            numbers = real_array("the values of the sweep", listed).ravel().tolist()
            settings = replace(settings, wrt=[parameter])
        points = _points(model, settings, team, parameter, numbers)
        result = Sweep(model.name, parameter, points)
        advise(*result.warnings, is_final=True)
    return result


@on_layers
def _points(
    model: System, options: Options, team: Team, parameter: str, values: list[float]
) -> list[Point]:
    """Collective. Share the points among groups of ranks. Every rank gets all the results."""
    options = replace(options, progress=options.progress and team.is_first)
    group, indices = groups(team, len(values))
    # Its own study refuses bad input once, not at every point, and starts PETSc on all ranks.
    # A Simulation needs neither, and would spend runs on it.
    opened = nullcontext() if isinstance(model, Simulation) else open_study(model, options, team)
    with opened, team.together(), group.guarded():
        own = {i: _point(model, options, parameter, values[i], group) for i in indices}
    every: dict[str, Any] = {}
    for data in team.collect(json.dumps(own if group.is_first else {}, default=vars).encode()):
        every |= json.loads(data)
    return [Point(**every[str(i)]) for i in range(len(values))]


def _point(model: System, options: Options, parameter: str, value: float, group: Team) -> Point:
    folder = options.checkpoint and os.path.join(options.checkpoint, f"at-{value!r}")
    options = replace(options, set={**options.set, parameter: value}, checkpoint=folder)
    group.pause()
    try:
        # A team of its own, so that this point's failure does not alarm the other groups.
        with team_of(group.comm, group.space) as team:
            return point_of(compute(model, options, team), parameter)
    except (ComputationError, UndefinedAtStart) as error:
        return Point(value, {}, 0.0, [], error=str(error))
