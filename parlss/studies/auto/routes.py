"""`--response auto`: each slope by the route that reaches the tolerance soonest.

Without chaos, shadowing is exact, and goes first. Brute force takes what is left, in rounds. Once
it foresees a long wait on a small model, the full response gets a short trial.

Choices rest on the model's nominal speed, and only the budget on the clock. So while the budget
does not bind, any number of ranks gives the same answer.
"""

from dataclasses import replace

from parlss.core.findings import Finding
from parlss.core.options import Options
from parlss.model.system import System
from parlss.results.result import Result
from parlss.runtime.budget import Budget
from parlss.runtime.loop import ChunkedLoop
from parlss.runtime.resources import one_thread
from parlss.shadowing.setup import check_request
from parlss.studies.auto.answers import Answers
from parlss.studies.auto.by_brute_force import BruteForce
from parlss.studies.auto.by_shadowing import Shadowing
from parlss.studies.checkpoints.opening import open_store, with_stored_timing
from parlss.studies.derived import with_derived
from parlss.studies.study import Session
from parlss.survey.problem import Problem, pose
from parlss.survey.survey import shared_pilot

WORTH_A_TRIAL = 2.0  # brute force's wait, over the cost of trying the full response
# Of the pilot's doubts, those that concern the model itself, and not only shadowing.
OF_THE_MODEL = ("unstable set", "attractor")


def compute_auto(model: System, options: Options, session: Session) -> Result:
    """Collective."""
    team = session.team
    budget = Budget(options.budget, team)
    with session.clock.phase("setup"):
        with team.together(alarm=False):
            check_request(model, options, team.is_first)
        problem = with_stored_timing(pose(model, options, team), team)
        problem, finish = with_derived(problem, ChunkedLoop(team, session.progress))
        problem, store = open_store(problem, "auto", "differences", team)
    loop = ChunkedLoop(team, session.progress, store)
    with session.clock.phase("pilot"), one_thread():
        pilot = shared_pilot(problem, loop)()
    answers = Answers(problem, pilot, session)
    answers.findings += problem.findings + _of_the_model(problem, pilot.findings)
    shadowing = Shadowing(problem, pilot, session, budget, answers)
    if not pilot.is_chaotic:
        shadowing.try_exact()
    if answers.open_names():
        with one_thread():
            _by_brute_force(BruteForce(problem, pilot, loop, budget, answers), shadowing, session)
    answers.findings += session.all_findings()
    return finish(answers.result())


def _by_brute_force(brute_force: BruteForce, shadowing: Shadowing, session: Session) -> None:
    for name in brute_force.too_large():
        brute_force.correct(name, shadowing.gradients(name))
    has_tried_full = False
    while True:
        with session.clock.phase("check"):
            if not brute_force.advance():
                break
        waits = brute_force.nominal_waits()
        if (
            not has_tried_full
            and sum(waits.values()) > WORTH_A_TRIAL * shadowing.full_trial_seconds()
        ):
            has_tried_full = True
            shadowing.try_full({name: wait for name, wait in waits.items() if wait})
    with session.clock.phase("check"):
        brute_force.conclude()


def _of_the_model(problem: Problem, findings: list[Finding]) -> list[Finding]:
    """Brute force needs no attractor, and minds no jump. Too large a step spoils it too."""
    kept = [replace(x, voids=False) for x in findings if x.kind in OF_THE_MODEL]
    return kept + [x for x in findings if x.kind == "step" and problem.dynamics.has_field]
