"""From a model and new parameter values to the nonlinear shadow, with time split among ranks."""

import numpy as np

from parlss.core.arrays import Array
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind, messages
from parlss.core.grid import Grid, portion
from parlss.model.dynamics.dynamics import Dynamics
from parlss.results.shadow import Shadow
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record, decode, encode
from parlss.runtime.resources import free_memory
from parlss.shadowing.capacity import Demand, require_memory
from parlss.shadowing.nonlinear.continuation import Continuation
from parlss.shadowing.nonlinear.newton import Newton
from parlss.shadowing.schemes.base import Sizes
from parlss.shadowing.schemes.shooting import Shooting
from parlss.shadowing.trajectory import segment_of
from parlss.studies.study import Study
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem, describe_problem

# The plot shows the first DRAWN_BLOCKS blocks, with DRAWN_POINTS points in each.
DRAWN_BLOCKS, DRAWN_POINTS = 30, 100
NOT_CLOSEST = Finding(
    Kind.NOT_CLOSEST,
    "the shadow is a true trajectory, but the search stopped short of the very closest one; try "
    "a smaller change or a shorter --block",
)


def compute_shadow(study: Study, parameters: Array) -> Shadow:
    """Collective. Find the shadow at these parameters, and give all of it to every rank."""
    problem = study.problem
    team = study.team
    dynamics = problem.dynamics
    if dynamics.dilates and not dynamics.traits.has_field:
        raise InputError(
            "a flow's shadow runs at another pace, and this model's step cannot be stretched; "
            "write it as du/dt in a parlss.Model"
        )
    loop = study.loop()
    pilot = study.survey(loop)
    grid = Grid(problem.timing.steps, pilot.block_steps)
    require_memory(
        Shooting, Demand(Sizes(dynamics.size, 0, 0, True), grid, team.size), free_memory(team)
    )
    active = team.first(grid.blocks)
    own: Record = {}
    with team.together():
        if active is not None:
            with active.guarded():
                own = _own_part(problem, pilot, parameters, study.backend, loop.on(active))
    parts = [part for part in map(decode, team.collect(encode(own))) if part]
    findings = study.findings() + pilot.findings
    return _joined(problem, parameters, grid, parts, findings)


def _own_part(
    problem: Problem, pilot: PilotResult, parameters: Array, backend: str, loop: ChunkedLoop
) -> Record:
    dynamics = pilot.apply(problem.dynamics)
    grid = Grid(problem.timing.steps, pilot.block_steps)
    blocks = portion(grid.blocks, loop.team.size, loop.team.rank)
    with loop.team.together():
        segment = segment_of(problem, pilot, blocks, loop)
    newton = Newton(dynamics, segment, problem.options.alpha, backend, loop.team)
    solver = Continuation(newton, dynamics, loop.progress)
    changed = dynamics.replace(parameters=parameters)
    u, stretches, defect = newton.blocks_of(changed, solver.to(parameters))
    reference, edges, _ = segment.at(blocks)
    drawn = max(0, min(DRAWN_BLOCKS * -(-DRAWN_POINTS // grid.block), blocks.stop) - blocks.start)
    with loop.team.together():
        picture = _picture(dynamics, changed, (reference, u), stretches, edges[: drawn + 1])
    nodes = slice(None if loop.team.is_last else -1)
    arrays = {"u": u[nodes], "reference": reference[nodes], "stretches": stretches}
    figures = {
        "iterations": newton.iterations,
        "defect": defect,
        "is_closest": bool(solver.is_closest),
    }
    return arrays | figures | {"picture": picture}


def _picture(
    dynamics: Dynamics,
    changed: Dynamics,
    states: tuple[Array, Array],
    stretches: Array,
    edges: Array,
) -> Array:
    rows = [np.zeros((0, 5))]
    for j in range(len(edges) - 1):
        points = DRAWN_POINTS if dynamics.traits.is_compiled else 1
        steps = np.unique(np.linspace(edges[j], edges[j + 1], points + 1).round().astype(int))
        paced = changed.replace(dt=dynamics.dt * (1 + stretches[j]))
        both = dynamics.orbit(states[0][j], steps)[0], paced.orbit(states[1][j], steps)[0]
        times = dynamics.clock.time(steps[1:])
        rows.append(np.column_stack([times, *(path[:, [0, -1]] for path in both)]))
    return np.vstack(rows)


def _joined(
    problem: Problem, parameters: Array, grid: Grid, parts: list[Record], findings: list[Finding]
) -> Shadow:
    dynamics = problem.dynamics
    layout = problem.model.layout
    names = ("u", "reference", "picture", "stretches")
    arrays = {name: np.concatenate([part[name] for part in parts]) for name in names}
    times = dynamics.start + grid.edges(range(grid.blocks)) * dynamics.dt
    delays = np.append(0.0, np.cumsum(np.diff(times) * arrays.pop("stretches")))
    moved = parameters != dynamics.parameters
    changed = [name for name, at in layout.slices.items() if moved[at].any()]
    options = describe_problem(problem) | {
        "changed": {name: np.asarray(layout.split(parameters)[name]).tolist() for name in changed},
        "alpha": problem.options.alpha,
        "block": grid.block,
        "is_map": problem.model.discrete,
    }
    if not parts[0]["is_closest"]:
        findings = [*findings, NOT_CLOSEST]
    return Shadow(
        t=times + delays,
        reference_t=times,
        iterations=parts[0]["iterations"],
        defect=parts[0]["defect"],
        warnings=messages(findings),
        options=options,
        **arrays,
    )
