"""The path from a problem to a checked result, in the order in which the data flows.

`jobs` keeps the checkpoints, the division of ranks and their failures out of the way.
"""

from dataclasses import replace
from functools import partial

from parlss.findings import Finding
from parlss.pilot.survey import PilotResult
from parlss.pipeline.blocks import joined, linearise, obtain_segment
from parlss.pipeline.check import with_check
from parlss.pipeline.estimate import estimate_trajectory
from parlss.pipeline.jobs import Finished, Job, for_each_trajectory
from parlss.pipeline.pilot_run import plan_for_scheme
from parlss.pipeline.problem import Problem
from parlss.pipeline.report import summarise, with_findings
from parlss.pipeline.session import Session
from parlss.pipeline.setup import RunSetup, prepare
from parlss.result import Result


def solve(problem: Problem, session: Session) -> tuple[Result, list[Finding]]:
    """Collective. The result, and the findings behind its warnings."""
    setup = prepare(problem, session)
    plan = partial(plan_for_scheme, setup)
    estimate, fields = for_each_trajectory(setup, session, plan, partial(_solve, setup))
    result, findings = summarise(setup, estimate, fields, session)
    if problem.options.check:
        result, gaps = with_check(setup, result, bool(estimate.worst["chaotic"]), session)
        findings += gaps
    return replace(with_findings(result, findings), seconds=session.seconds()), findings


def _solve(setup: RunSetup, pilot: PilotResult, job: Job) -> Finished:
    """Collective on the ranks that share this trajectory's time."""
    # One body for both, so that a rank starts to linearise while later ones still integrate.
    with job.team.together():
        segment = obtain_segment(setup, pilot, job)
        scheme = linearise(setup, pilot, segment, job)
    scheme = joined(setup, scheme, job)
    with job.clock.phase("solve"):
        return estimate_trajectory(setup.method, setup.parts, scheme, job.loop)
