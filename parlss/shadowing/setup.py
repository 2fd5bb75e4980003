"""The choices that hold for all the trajectories of a run: scheme, mode and columns."""

from dataclasses import dataclass, replace
from typing import Any

from parlss.core.errors import InputError
from parlss.core.grid import Grid
from parlss.core.options import Options
from parlss.model.stepper import Stepper
from parlss.model.system import System
from parlss.runtime.resources import free_memory
from parlss.runtime.team import Team
from parlss.shadowing.capacity import Demand, require_indices, require_memory
from parlss.shadowing.response import ShadowingPart
from parlss.shadowing.schemes import SCHEMES, cheapest_scheme, default_scheme
from parlss.shadowing.schemes.base import Scheme, SchemeRequest, Sizes
from parlss.shadowing.schemes.columns import Columns
from parlss.shadowing.unstable.response import UnstablePart
from parlss.shadowing.workspace import Estimator, Method
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem, describe_problem
from parlss.survey.record import FEWEST_BLOCKS, block_length
from parlss.survey.timing import MOST_STEPS

# The parts that each response is the sum of, in order.
RESPONSES: dict[str, tuple[Estimator, ...]] = {
    "shadowing": (ShadowingPart(),),
    "full": (ShadowingPart(), UnstablePart()),
}
# Up to this many entries for each variable, a column each costs less than the unstable part's many
# adjoint passes.
FEW_ENTRIES = 4
PASS_COST = 8  # an adjoint pass for one objective costs about as much as this many columns


@dataclass(frozen=True)
class RunSetup:
    problem: Problem
    scheme: type[Scheme]
    request: SchemeRequest
    method: Method
    parts: tuple[Estimator, ...]
    free_bytes: float  # the memory that a rank may use
    settings: dict[str, Any]  # the options that decide a trajectory's answer, as JSON values

    @property
    def keeps_v(self) -> bool:
        is_read = self.problem.options.fields or self.request.is_scored
        return is_read or not self.method.columns.complete

    def demand(self, pilot: PilotResult, ranks: int) -> Demand:
        dynamics = self.problem.dynamics
        size = int(dynamics.space.max(dynamics.size))
        return Demand(
            Sizes(size, pilot.directions, self.method.columns.count, self.keeps_v),
            Grid(self.problem.timing.steps, pilot.block_steps),
            ranks,
            dynamics.objectives,
            len(dynamics.parameters),
            max(part.copies for part in self.parts),
        )

    def require_room(self, pilot: PilotResult, ranks: int) -> None:
        demand = self.demand(pilot, ranks)
        require_memory(self.scheme, demand, self.free_bytes)
        if self.method.backend == "petsc":
            require_indices(self.scheme, demand)


def refuse_early(model: System, options: Options, team: Team) -> None:
    """Collective. Refuse what can be refused before tracing, which may take a while."""
    free_bytes = free_memory(team)
    scheme = _scheme(model, options, has_every_step=False)
    with team.together(alarm=False):
        scheme.check(_request(model, options))
        dt, time = options.dt or model.dt, options.time or model.time
        steps = time / dt if dt and time else FEWEST_BLOCKS
        is_own = options.trajectory is None
        _require_least_room(scheme, model, options, steps if is_own else 1, team, free_bytes)


def prepare(problem: Problem, team: Team, backend: str) -> RunSetup:
    """Collective. Choose the scheme, mode and columns, and refuse what cannot work with them."""
    model = problem.model
    options = problem.options
    free_bytes = free_memory(team)
    varied = model.layout.subset(problem.varied)
    request = replace(_request(model, options), has_arrays=varied.size > len(varied.shapes))
    scheme = _scheme(model, options, bool(problem.source and not problem.source.is_filled_in))
    scheme.check(request)
    _require_least_room(scheme, model, options, problem.timing.steps, team, free_bytes)
    parts = RESPONSES[options.response]
    for part in parts:
        part.check(scheme, problem.dynamics)
    method = _method(problem, backend)
    settings = _settings(problem, scheme, method)
    return RunSetup(problem, scheme, request, method, parts, free_bytes, settings)


def _request(model: System, options: Options) -> SchemeRequest:
    is_scored = options.response == "full"
    is_open = not options.scheme and not is_scored
    return SchemeRequest(model.has_field, options.block, options.directions, is_open, is_scored)


def _require_least_room(
    scheme: type[Scheme], model: System, options: Options, steps: float, team: Team, free: float
) -> None:
    """Refuse a run that would not fit even with the longest blocks that a pilot could choose."""
    if steps >= MOST_STEPS:  # which is refused as a mistake
        return
    steps = max(1, round(steps))
    block = scheme.block_steps or options.block or block_length(steps, steps)
    size = int(team.space.max(model.u0.size))
    require_memory(scheme, Demand(Sizes(size, 0, 0, False), Grid(steps, block), team.size), free)


def _scheme(model: System, options: Options, has_every_step: bool) -> type[Scheme]:
    if options.scheme == "auto":
        return cheapest_scheme(model, options.response, bool(options.directions))
    if options.space_ranks > 1 and options.scheme and not SCHEMES[options.scheme].splits_space:
        raise InputError(
            f"the {options.scheme} scheme needs the whole state on one rank; drop --scheme"
        )
    if options.scheme:
        return SCHEMES[options.scheme]
    has_every_step &= model.has_field and options.response == "shadowing"
    return default_scheme(isinstance(model, Stepper), has_every_step)


def _method(problem: Problem, backend: str) -> Method:
    options = problem.options
    layout = problem.model.layout
    varied = layout.subset(problem.varied)
    has_more_entries = varied.size > len(problem.objectives)
    adjoint = has_more_entries if options.mode == "auto" else options.mode == "adjoint"
    has_arrays = varied.size > len(varied.shapes)
    has_few_entries = varied.size <= FEW_ENTRIES * problem.dynamics.size
    has_many_objectives = len(problem.objectives) >= max(PASS_COST, varied.size / PASS_COST)
    columns_are_cheaper = has_many_objectives or (has_few_entries and options.response == "full")
    can_pull_back = adjoint and problem.dynamics.derivatives.pull_back is not None
    pulls_back = can_pull_back and has_arrays and not columns_are_cheaper
    columns = Columns(layout, varied, complete=not pulls_back)
    return Method(
        problem.objectives,
        columns,
        options.window,
        options.regularization,
        adjoint,
        backend,
        problem.dynamics.parameters[columns.entries],
    )


def _settings(problem: Problem, scheme: type[Scheme], method: Method) -> dict[str, Any]:
    settings = describe_problem(problem)
    settings["scheme"] = scheme.name
    settings["mode"] = "adjoint" if method.adjoint else "tangent"
    for name in ("alpha", "window", "regularization", "block", "directions", "response"):
        settings[name] = getattr(problem.options, name)
    return settings
