"""The path from a problem to a checked result, in the order in which the data flows.

Everything here is collective. `jobs` keeps the ranks and the checkpoints out of the way.
"""

from dataclasses import replace
from functools import partial

from parlss.core.findings import Finding
from parlss.results.result import Result
from parlss.shadowing.estimate import estimate_trajectory
from parlss.shadowing.setup import RunSetup, prepare
from parlss.shadowing.trajectory import joined, linearise, obtain_segment
from parlss.studies.check import with_check
from parlss.studies.checkpoints.audit import audit
from parlss.studies.checkpoints.opening import open_checkpoint
from parlss.studies.jobs import Finished, Job, Jobs
from parlss.studies.report import summarise, with_findings
from parlss.studies.study import Session
from parlss.survey.plan import PilotResult
from parlss.survey.problem import Problem
from parlss.survey.survey import plan_for_scheme


def solve(problem: Problem, session: Session) -> tuple[Result, list[Finding]]:
    """The result, and the findings behind its warnings."""
    setup = prepare(problem, session)
    solve_again = partial(audit, setup, session, _trajectory)
    checkpoint = open_checkpoint(problem, setup.settings, session.team, solve_again)
    jobs = Jobs(setup, session, checkpoint)
    with jobs.running():
        for job in jobs:
            jobs.add(job, job.saved() or _trajectory(setup, job))
    estimate, fields = jobs.joined()
    result, findings = summarise(setup, estimate, fields, session)
    findings += checkpoint.findings if checkpoint else []
    if problem.options.check:
        is_chaotic = bool(estimate.worst["chaotic"])
        result, gaps = with_check(setup, result, is_chaotic, session, checkpoint)
        findings += gaps
    return replace(with_findings(result, findings), seconds=session.seconds()), findings


def _trajectory(setup: RunSetup, job: Job) -> Finished | None:
    """None on a rank that gets no blocks, which the group's first always does."""
    pilot = None
    with job.clock.phase("pilot"), job.team.together():
        if job.team.is_first:
            pilot = job.saved_pilot() or plan_for_scheme(setup, job.index, job.loop)
        else:
            job.rehearse()
    pilot = job.share(pilot)
    finished = None
    with job.on_ranks_with_blocks(pilot) as own:
        if own:
            finished = _shadow(setup, pilot, own)
            own.save(finished)
    return finished


def _shadow(setup: RunSetup, pilot: PilotResult, job: Job) -> Finished:
    # One body for both, so that a rank starts to linearise while later ones still integrate.
    with job.team.together():
        segment = obtain_segment(setup, pilot, job)
        scheme = linearise(setup, pilot, segment, job)
    scheme = joined(setup, scheme, job)
    with job.clock.phase("solve"):
        return estimate_trajectory(setup.method, setup.parts, scheme, job.loop)
