"""The way from a study to its checked estimates, in the order in which the data flows.

Everything here is collective. `jobs.py` shares the trajectories among the ranks, and saves them.
`shadowing/trajectory.py` takes each of them through the method.
"""

from functools import partial

from parlss.shadowing.setup import prepare
from parlss.shadowing.trajectory import plan_for_scheme, shadow_trajectory
from parlss.studies.audit import audit
from parlss.studies.check import with_check
from parlss.studies.jobs import Finished, Job, Jobs
from parlss.studies.solution import Solution, solution_of
from parlss.studies.study import Study


def solve(study: Study) -> Solution:
    """Shadow all the trajectories, average their estimates, and check those by plain runs."""
    with study.stopwatch.phase("setup"):
        setup = prepare(study.problem, study.team, study.backend)
    study = study.with_checkpoint(setup.settings, partial(audit, setup, study.loop(), _estimate))
    jobs = Jobs(setup, study)
    with jobs.running():
        for job in jobs:
            jobs.add(job, job.saved() or _estimate(job))
    estimate, fields = jobs.joined()
    solution = solution_of(setup, estimate, fields, study)
    if study.options.check:
        solution = with_check(solution, setup, bool(estimate.worst["chaotic"]), study)
    return solution


def _estimate(job: Job) -> Finished | None:
    """Pilot one trajectory and shadow it. It gives None on a rank that gets no blocks."""
    pilot = None
    with job.stopwatch.phase("pilot"), job.team.together():
        if job.team.is_first:
            pilot = job.saved_pilot() or plan_for_scheme(job.setup, *job.run_pilot(), job.team)
        else:
            job.rehearse()
    pilot = job.share(pilot)
    finished = None
    with job.on_ranks_with_blocks(pilot) as own:
        if own:
            finished = shadow_trajectory(job.setup, pilot, own.loop, own.stopwatch)
            own.save(finished)
    return finished
