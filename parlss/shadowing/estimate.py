"""One trajectory's estimate: its means, each part of its response, and then the diagnostics."""

from collections.abc import Sequence

import numpy as np

from parlss.core.arrays import clamped
from parlss.core.fields import Fields
from parlss.runtime.loop import ChunkedLoop
from parlss.shadowing.average import BINS, Average
from parlss.shadowing.diagnostics import DIAGNOSTICS
from parlss.shadowing.schemes.base import Scheme
from parlss.shadowing.workspace import Estimator, Method, TrajectoryEstimate, Workspace

WATCHED = 16  # the most variables whose means tell attractors apart
# The most numbers in the bins, which every rank holds; a huge gradient gets fewer bins.
BINNED_NUMBERS = 2**22
FEWEST_BINS = 64  # twice the modes that an error bar uses


def estimate_trajectory(
    method: Method, parts: Sequence[Estimator], scheme: Scheme, loop: ChunkedLoop
) -> tuple[TrajectoryEstimate, Fields | None]:
    """Collective. Measure the means, run each estimator, and then run the diagnostics."""
    work = Workspace(method, scheme, _average(method, scheme, loop), loop)
    work.estimate.findings += scheme.given.pilot.findings
    _measure_means(work)
    for part in parts:
        part.measure(work)
    for diagnostic in DIAGNOSTICS:
        work.estimate.findings += diagnostic(work)
    work.estimate.worst["iterations"] = np.array(work.report.iterations)
    work.estimate.worst["residual"] = np.array(work.report.residual)
    work.estimate.settings = {
        "block": scheme.given.pilot.block_steps,
        "directions": scheme.given.pilot.directions,
        "ksp": work.report.method,
    }
    return work.estimate, work.fields


def _average(method: Method, scheme: Scheme, loop: ChunkedLoop) -> Average:
    pilot = scheme.given.pilot
    derivatives = method.columns.varied.size * len(method.objectives)
    return Average(
        method.window,
        scheme.segment.grid,
        scheme.segment.blocks,
        pilot.correlation_steps,
        loop.team,
        bins=clamped(BINNED_NUMBERS // derivatives, FEWEST_BINS, BINS),
        skip=0.5 if pilot.at_rest else 0.0,  # on the way to rest, all the error is at the start
    )


def _measure_means(work: Workspace) -> None:
    average = work.average
    dynamics = work.scheme.dynamics
    states, edges, _ = work.scheme.segment.at(average.blocks)
    is_unbounded = np.zeros(dynamics.size, dtype=bool)
    is_unbounded[work.scheme.given.pilot.unbounded] = True
    watched = slice(None, None, -(-dynamics.size // WATCHED))
    centres = average.weighted(states[1:, watched])
    centres[:, is_unbounded[watched]] = 0.0
    estimate = work.estimate
    estimate.measured["mean"] = average.with_error(average.weighted(work.scheme.rows.means))
    estimate.measured["centre"] = average.with_error(centres)
    estimate.worst["centre_scale"] = dynamics.scale[watched]
    estimate.history["times"] = average.largest(dynamics.clock.time(edges[1:]))
    estimate.history["attractor"] = work.scheme.given.pilot.attractor
