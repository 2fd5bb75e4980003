"""The Lyapunov spectrum, by repeated QR factorisation, with time split among the ranks."""

from dataclasses import replace

import numpy as np

from parlss.core.arrays import TINY, Array, Arrays, clamped
from parlss.core.errors import InputError
from parlss.core.findings import Finding, Kind, findings_of, messages
from parlss.core.grid import Grid, portion
from parlss.model.dynamics.dynamics import Dynamics
from parlss.model.trajectory.integrate import orbit
from parlss.model.trajectory.segment import integrate_segment
from parlss.model.trajectory.tangents import growth, random_frame
from parlss.results.spectrum import Spectrum
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.record import Record, broadcast_record
from parlss.runtime.resources import free_memory
from parlss.shadowing import diagnostics
from parlss.shadowing.average import Average
from parlss.studies.study import Study
from parlss.survey import pilot as pilot_run
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem, describe_problem

OVERLAP = 32  # correlation times in which a rank's frame converges before its segment
# The copies of a frame, in the kernel's panels and stages and in the QR factorisation.
FRAME_COPIES = 8
# The copies of each block's state and logarithms: as computed, as stacked and as weighted.
ROW_COPIES = 3
# The logarithm of the widest ratio of growths that one factorisation resolves to several digits.
EXACT_SPREAD, DIFFERENCED_SPREAD = 16, 5


def compute_spectrum(study: Study, count: int) -> Spectrum:
    """Collective. Compute the leading `count` exponents."""
    problem = study.problem
    loop = study.loop()
    team = loop.team
    m = int(team.space.max(problem.dynamics.size))
    free_numbers = free_memory(team) / 8
    if FRAME_COPIES * m * count > free_numbers:
        raise InputError(f"{count} tangents of {m} variables do not fit in memory; lower --count")
    with team.together():
        pilot = _pilot(problem, count, loop) if team.is_first else None
    pilot = PilotResult.from_record(broadcast_record(team, pilot))
    grid = Grid(problem.timing.steps, pilot.block_steps)
    if ROW_COPIES * grid.blocks / team.size * (m + count) > free_numbers:
        raise InputError(
            "the trajectory does not fit in memory; use a shorter --time or more nodes"
        )
    active = team.first(grid.blocks)
    rates = None
    with team.together():
        if active is not None:
            with active.guarded():
                rates = _rates(problem, pilot, count, loop.on(active))
    return _spectrum(problem, pilot, broadcast_record(team, rates))


def _pilot(problem: Problem, count: int, loop: ChunkedLoop) -> PilotResult:
    pilot, _ = pilot_run.run_pilot(problem, 0, loop)
    block = _resolving_block(pilot.apply(problem.dynamics), pilot, count)
    return replace(pilot, block_steps=block)


def _resolving_block(dynamics: Dynamics, pilot: PilotResult, count: int) -> int:
    """Choose the steps between QR factorisations, so that rounding hides no direction."""
    edges = np.arange(33) * max(1, pilot.block_steps // 32)
    ends, means = orbit(dynamics, pilot.start, edges)
    frame = random_frame(dynamics.size, count, space=dynamics.space)
    logs = growth(dynamics, np.vstack([pilot.start, ends]), edges, means, frame)[0]
    spread = np.ptp(np.append(logs.mean(axis=0), 0.0)) / edges[1]
    widest = EXACT_SPREAD if dynamics.traits.is_compiled else DIFFERENCED_SPREAD
    return clamped(widest / max(spread, TINY), 1, pilot.block_steps)


def _rates(problem: Problem, pilot: PilotResult, count: int, loop: ChunkedLoop) -> Record:
    dynamics = pilot.apply(problem.dynamics)
    team = loop.team
    grid = Grid(problem.timing.steps, pilot.block_steps)
    blocks = portion(grid.blocks, team.size, team.rank)
    overlap = int(OVERLAP * max(pilot.correlation_steps, pilot.natural_steps) / grid.block)
    with team.together():
        segment = integrate_segment(dynamics, pilot.start, grid, blocks, overlap, loop)

        def compute(part: range, frame: Array) -> tuple[Arrays, Array]:
            logs, frame = growth(dynamics, *segment.at(part), frame)
            return {"logs": logs}, frame

        rows, _ = loop.run(
            "exponents",
            segment.known,
            compute,
            random_frame(dynamics.size, count, space=dynamics.space),
        )
    average = Average("taper", grid, blocks, pilot.correlation_steps, team)
    durations = np.diff(grid.edges(blocks))[:, None] * dynamics.dt
    exponents, errors = average.with_error(
        average.weighted(rows["logs"][-len(blocks) :] / durations)
    )
    order = np.argsort(-exponents)
    means = segment.at(blocks)[2]
    findings = diagnostics.length(average, dynamics.dt)
    findings += diagnostics.drift(average, means, pilot.magnitudes, problem.objectives)
    return {"exponents": exponents[order], "errors": errors[order], "findings": findings}


def _spectrum(problem: Problem, pilot: PilotResult, rates: Record) -> Spectrum:
    exponents = rates["exponents"]
    errors = rates["errors"]
    is_complete = len(exponents) == problem.dynamics.whole_size
    findings = problem.findings + pilot.findings + findings_of(rates["findings"])
    if not is_complete and exponents.sum() >= 0:
        message = f"{len(exponents)} exponents are too few to give the dimension; raise --count"
        findings.append(Finding(Kind.FEW_EXPONENTS, message))
    # An exponent is zero if it is within its error, or gives no growth over the whole run.
    threshold = np.fmax(3 * errors, 1 / (problem.timing.steps * problem.timing.dt))
    unstable = exponents > threshold
    if problem.dynamics.dilates and pilot.correlation_steps and exponents[-1] < 0:
        unstable[abs(exponents).argmin()] = False  # the direction of the flow
    return Spectrum(
        exponents=exponents,
        stderr=errors,
        unstable=int(unstable.sum()),
        kaplan_yorke=kaplan_yorke(np.where(abs(exponents) > threshold, exponents, 0), is_complete),
        warnings=messages(findings),
        options=describe_problem(problem),
    )


def kaplan_yorke(exponents: Array, complete: bool) -> float:
    """Give the dimension at which volumes neither grow nor shrink."""
    sums = np.append(0, np.cumsum(exponents))
    if sums[-1] >= 0:
        return float(len(exponents)) if complete else np.nan
    whole_part = int(np.argmax(sums < 0)) - 1
    return float(whole_part - sums[whole_part] / exponents[whole_part])
